"""Models saved by earlier releases open whole, and tag as they did.

Run this file as a program to add the fixtures of a new format version. Never change those of an old one.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import pytest

FIXTURES = Path(__file__).resolve().parent / "fixtures"
MODELS = sorted(FIXTURES.glob("v*/*.pkl"))
SPANS = FIXTURES / "spans"  # models of its `input`, named for their version


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.slow
def test_it_trains_further(cli, path):
    assert cli.metrics("endev -t ensup --max_steps 100 -c", path)["accuracy"]["all"] > 0.3


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_it_tags_as_it_did(cli, both_paths, path):
    expected = json.loads(path.with_suffix(".json").read_text("utf-8"))
    for got, want in zip(cli.jsonl(FIXTURES / "input", "--confidence -m", path), expected["sentences"], strict=True):
        assert got["tags"] == want["tags"] and got["confidence"] == pytest.approx(want["confidence"], abs=1e-4)
    metrics = cli.metrics(FIXTURES / "input", "-m", path)
    assert metrics["accuracy"] == expected["metrics"]["accuracy"]
    assert metrics["cross_entropy"] == pytest.approx(expected["metrics"]["cross_entropy"], rel=1e-4)


@pytest.mark.parametrize("path", sorted(SPANS.glob("*.pkl")), ids=lambda path: path.stem)
def test_it_finds_the_spans_that_it_did(cli, both_paths, path):
    expected = map(json.loads, path.with_suffix(".jsonl").read_text("utf-8").splitlines())
    for got, want in zip(cli.jsonl(SPANS / "input", "--confidence -m", path), expected, strict=True):
        assert got["tags"] == want["tags"] and got["confidence"] == pytest.approx(want["confidence"], abs=1e-4)
    assert cli.metrics(SPANS / "input", "--max_steps 100 -t", SPANS / "input", "-c", path)["spans"]["f1"] > 0.5


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("styles/*.pkl")), ids=lambda path: path.stem)
def test_each_style_of_templates_scores_as_it_did(cli, both_paths, path):
    expected = map(json.loads, path.with_suffix(".jsonl").read_text("utf-8").splitlines())
    for got, want in zip(
        cli.jsonl(path.with_name(path.stem.split("-")[1]), "--confidence -m", path), expected, strict=True
    ):
        assert got["tags"] == want["tags"] and got["confidence"] == pytest.approx(want["confidence"], abs=1e-4)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("columns/*.pkl")), ids=lambda path: path.stem)
def test_it_fills_the_columns_as_it_did(cli, path):
    expected = path.with_suffix(".conllu")
    assert cli(expected, "-o - -m", path).out == expected.read_text()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("prose/*.pkl")), ids=lambda path: path.stem)
def test_it_cuts_prose_as_it_did(cli, both_paths, path):
    tagged = cli(FIXTURES / "prose" / "input", "--format text --output_format conllu -o - -m", path).out
    assert tagged == path.with_suffix(".conllu").read_text("utf-8")


def test_every_kind_has_a_fixture_in_the_present_version():
    from conftest import KINDS

    from chaintag.archive import VERSION

    assert set(KINDS) <= {path.stem for path in MODELS if path.parent.name == f"v{VERSION}"}


def add_fixtures():
    sys.path.insert(0, str(FIXTURES.parents[1]))
    from conftest import KINDS, SAMPLE

    import tag
    from chaintag.archive import VERSION

    folder = FIXTURES / f"v{VERSION}"
    folder.mkdir()
    with tempfile.TemporaryDirectory() as work:
        train, vectors, output, metrics = (Path(work, name) for name in ("train", "vectors", "output", "metrics"))
        lines = [(SAMPLE / name).read_text().splitlines(keepends=True) for name in ("ensup", "enraw")]
        train.write_text("".join(lines[0][:12] + lines[1][:3]))
        vectors.write_text("the 1 0\nferry 0 1\npier 0.1 0.9\nfishermen 0.2 0.8\n")
        rich = f"--lexicon {vectors} --problex --finetune --tag_dim 3 --tag_dict"
        more = {"hmm-rich": rich, "hmm-order2": "--order 2", "hmm-states": "--states 3", "crf-rich": f"--crf {rich}"}
        more |= {f"neural-{name}": f"--crf -r 4 --encoder {name}" for name in ("cnn", "attention")}
        for name, flags in (KINDS | more).items():
            argv = f"-t {train} {flags} -m {folder / name}.pkl -o {output} --output_format jsonl --confidence"
            assert tag.main([str(FIXTURES / "input"), *argv.split(), "--metrics", str(metrics), "-q"]) == 0
            sentences = list(map(json.loads, output.read_text("utf-8").splitlines()))
            expected = {"sentences": sentences, "metrics": json.loads(metrics.read_text())}
            (folder / f"{name}.json").write_text(json.dumps(expected) + "\n", "utf-8")


def add_span_fixtures():
    from tiny_encoders import tiny_encoder

    import tag
    from chaintag.archive import VERSION

    knowledge = f"-t {SPANS / 'train'} --features 2 --gazetteer {SPANS / 'names'} --outside_penalty 1"
    os.chdir(Path(tiny_encoder("wordpiece")).parent)  # so that the file names no folder of ours
    encoder = Path(tiny_encoder("wordpiece")).name
    for name, flags in {"neural": "--crf -a -r 4", "pretrained": f"--pretrained {encoder}"}.items():
        stem = SPANS / f"v{VERSION}-{name}"
        argv = f"{knowledge} {flags} --fresh -m {stem}.pkl -o {stem}.jsonl --output_format jsonl --confidence -q"
        assert tag.main([str(SPANS / "input"), *argv.split()]) == 0


def add_style_fixtures():
    import tag
    from chaintag.archive import VERSION

    for name in ("fields", "characters", "documents"):
        data, stem = FIXTURES / "styles" / name, FIXTURES / "styles" / f"v{VERSION}-{name}"
        argv = f"{data} -t {data} --crf -a --max_steps 4 --fresh -m {stem}.pkl -o {stem}.jsonl --output_format jsonl"
        assert tag.main([*argv.split(), "--confidence", "-q"]) == 0


def add_annotator_fixture():
    import treebank

    import tag
    from chaintag.archive import VERSION

    stem = FIXTURES / "columns" / f"v{VERSION}"
    stem.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as work:
        Path(work, "train").write_text(treebank.conllu(treebank.sentences(0, 250)))
        argv = f"-t {work}/train --column all --crf -a -r 4 --max_steps 1500 --fresh -m {stem}.pkl -o {stem}.conllu -q"
        Path(work, "input").write_text(treebank.conllu(treebank.sentences(1, 10)))
        assert tag.main([f"{work}/input", *argv.split()]) == 0


def add_prose_fixture():
    from frozen.test_tokenizer import TRAIN, conllu

    import tag
    from chaintag.archive import VERSION

    stem = FIXTURES / "prose" / f"v{VERSION}"
    with tempfile.TemporaryDirectory() as work:
        Path(work, "train").write_text("".join(map(conllu, TRAIN)), "utf-8")
        assert tag.main(f"-t {work}/train --tokenizer --fresh -m {stem}.pkl -q".split()) == 0
    argv = f"--format text --output_format conllu -m {stem}.pkl -o {stem}.conllu"
    assert tag.main([str(FIXTURES / "prose" / "input"), *argv.split()]) == 0


if __name__ == "__main__":
    add_fixtures()
    add_span_fixtures()
    add_style_fixtures()
    add_annotator_fixture()
    add_prose_fixture()
