import math
import runpy
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, ROOT, SAMPLE, python


def learn(train, words, tags):
    return python(ROOT / "scripts/learnhmm.py", train, words, tags, "init", "emit", "trans", text=True)


def predict(validation, words, tags):
    return python(
        ROOT / "scripts/forwardbackward.py",
        validation,
        words,
        tags,
        "init",
        "emit",
        "trans",
        "predicted",
        "metrics",
        text=True,
    )


def in_this_process(monkeypatch, script, *argv):
    monkeypatch.syspath_prepend(ROOT / "scripts")  # as Python does for a script that it runs
    monkeypatch.setattr(sys, "argv", [script, *map(str, argv)])
    runpy.run_path(str(ROOT / "scripts" / script))["main"]()


def metrics():
    return [float(line.split(": ")[1]) for line in Path("metrics").read_text().splitlines()]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_cmu_programs():
    for name, content in {
        "words": "a\nb\nc",
        "tags": "Y\nX\n",
        "train": "a\tX\nb\tY\n\na\tY\nb\tX",
        "dev": "c\tX\n\na\tY\nb\tY\n",
    }.items():
        Path(name).write_text(content)
    assert learn("train", "words", "tags").returncode == predict("dev", "words", "tags").returncode == 0
    assert Path("init").read_text() == "5.000000000000000000e-01\n" * 2
    assert np.loadtxt("emit").tolist() == [[0.4, 0.4, 0.2]] * 2 and np.loadtxt("trans").tolist() == [
        [1 / 3, 2 / 3],
        [2 / 3, 1 / 3],
    ]
    assert Path("predicted").read_text() == "c\tY\n\na\tY\nb\tY\n\n"  # every tag is a tie
    assert metrics() == pytest.approx([(math.log(0.2) + math.log(0.16)) / 2, 2 / 3], rel=1e-14)

    Path("dev").write_text("a\tX\n\nb\tX\nd\tY\n")
    run = predict("dev", "words", "tags")
    assert (run.returncode, run.stderr) == (2, "Error: dev, line 4: the word 'd' is not in words\n")
    Path("dev").write_text("a\tZ\n")
    assert "line 1: the tag 'Z' is not in tags" in learn("dev", "words", "tags").stderr


def test_the_cmu_toy_outputs(real):
    toy = real / "wikiann-toy"
    indices = toy / "index_to_word.txt", toy / "index_to_tag.txt"
    learn(toy / "train.txt", *indices)
    predict(toy / "validation.txt", *indices)
    for ours, theirs in {
        "init": "hmminit",
        "emit": "hmmemit",
        "trans": "hmmtrans",
        "predicted": "predicted",
        "metrics": "metrics",
    }.items():
        assert Path(ours).read_text() == (toy / "expected" / f"{theirs}.txt").read_text()


@pytest.mark.parametrize(
    ("size", "figures"),
    [
        (10, [-80.54, -87.97]),
        (100, [-74.99, -80.83]),
        (1000, [-67.59, -70.46]),
        (10_000, [-60.61, -61.09]),
        (None, [-59.82, -60.09]),
    ],
)
def test_the_cmu_table(monkeypatch, real, size, figures):
    data = real / "wikiann-en"
    indices = data / "index_to_word.txt", data / "index_to_tag.txt"
    Path("train").write_text("\n\n".join((data / "train.txt").read_text("utf-8").split("\n\n")[:size]), "utf-8")
    in_this_process(monkeypatch, "learnhmm.py", "train", *indices, "init", "emit", "trans")
    for scored, figure in zip((data / "train.txt", data / "validation.txt"), figures, strict=True):
        in_this_process(
            monkeypatch, "forwardbackward.py", scored, *indices, "init", "emit", "trans", "predicted", "metrics"
        )
        assert metrics()[0] == pytest.approx(figure, abs=0.005)
    assert size or metrics() == pytest.approx([-60.08787393729927, 0.7773844442196824], rel=1e-12)


@pytest.mark.slow
def test_the_bundle_tags_on_its_own(tmp_path):
    script = ROOT / "scripts/make_submission.py"
    shutil.copytree(SAMPLE, "course")
    assert "lacks icdev, icraw, icsup" in python(script, "course", text=True).stderr
    for name in ("icsup", "icdev", "icraw"):
        shutil.copy(DATA / name, "course")
    python(script, "course", check=True)
    zipfile.ZipFile("submission.zip").extractall("bundle")
    assert len(list(Path("bundle").glob("*.pkl"))) == 9
    python(
        "-E", "tag.py", tmp_path / "course/endev", "-m", "en_hmm_awesome.pkl", "-o", "again", cwd="bundle", check=True
    )
    assert Path("bundle/again").read_text() == Path("endev.output").read_text()
    assert not list(Path("bundle").glob("*.output"))
