"""`--info` and `model.info`."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
from conftest import DATA, FIXTURES, KINDS, ROOT, SAMPLE, python
from tiny_encoders import tiny_encoder

import chaintag
from chaintag.models import serialization
from corpus import TaggedCorpus


def test_each_run_is_recorded(cli):
    first = cli.metrics("endev -t ensup -m m --method em -λ 0.5 --tag_dict")
    cli("-t enraw -m m --raw_weight 0.2 --max_steps 50 --seed 3")
    info, text = chaintag.load("m").info, cli("--info -m m").out
    assert json.loads(json.dumps(info)) == chaintag.load("m", frozen=True).info
    assert (info["kind"], info["class"], info["can_be_frozen"]) == ("hmm", "hmm.HiddenMarkovModel", True)

    one, two = info["runs"]
    content = (SAMPLE / "ensup").read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    assert one["files"][0] == {"role": "train", "name": "ensup", "size": len(content), "sha256": digest}
    assert [file["name"] for file in one["files"]] == ["ensup", "endev"] and one["version"] == chaintag.__version__
    assert one["dev_scores"] == [{"column": None, "measure": "accuracy", "value": first["accuracy"]["all"]}]
    assert two["flags"] == {"seed": 3, "raw_weight": 0.2, "max_steps": 50} and not two["dev_scores"]
    for part in ("--tag_dict", "--method em --lambda 0.5", digest, f"{first['accuracy']['all']:.3%}", "Run 2"):
        assert part in text
    assert "Transition matrix" not in text


def test_runs_from_python_are_recorded_too():
    model = chaintag.train(SAMPLE / "ensup", [[("a", "D")]], kind="crf", max_steps=40)
    model.train(TaggedCorpus(SAMPLE / "endev"), max_steps=20, dev=TaggedCorpus(SAMPLE / "ensup"))
    files = [[(file["role"], file["name"]) for file in run["files"]] for run in model.info["runs"]]
    assert files == [[("train", "ensup")], [("train", "endev"), ("dev", "ensup")]]


def test_the_teacher_is_recorded(cli):
    cli("endev -t ensup enraw -m m --max_steps 50 --teacher", FIXTURES / "v3/crf.pkl")
    assert "Taught by: the crf model crf.pkl" in cli("--info -m m").out


@pytest.mark.parametrize("flags", ["-λ 0", "--crf", "--unigram"])
def test_a_tiny_model_shows_the_matrices_that_printab_does(cli, flags):
    cli("icdev -t icsup -m m", flags)
    model = chaintag.load("m")
    (column,), tag, word = model.info["columns"], model.tagset.index, model.vocab.index
    assert column["A"]["_BOS_TAG_"]["H"] == pytest.approx(model.A[tag("_BOS_TAG_"), tag("H")].item())
    assert column["A"]["C"]["_EOS_TAG_"] == pytest.approx(model.A[tag("C"), tag("_EOS_TAG_")].item())
    assert column["B"]["H"]["3"] == pytest.approx(model.B[tag("H"), word("3")].item())
    assert "\t".join(["H", *(f"{p:.3f}" for p in column["B"]["H"].values())]) in cli("--info -m m").out


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.pkl")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_released_file_says_what_it_knows(cli, path):
    text = cli("--info -m", path).out
    assert "Tags (" in text and ("records no runs" in text) != ("Run 1" in text)


def test_it_needs_no_torch():
    code = "import sys, tag; assert tag.main(sys.argv[1:]) == 0 and 'torch' not in sys.modules"
    assert (
        b"Kind: neural" in python("-c", code, "--info", "-m", FIXTURES / "v3/neural.pkl", cwd=ROOT, check=True).stdout
    )


def test_it_does_nothing_else(cli):
    assert "needs the --model" in cli.fails("--info")
    assert "takes no INPUT" in cli.fails("m.pkl --info -m m")
    assert "excludes --train" in cli.fails("--info -m m -t icsup")


@pytest.mark.parametrize("flags", ["", "--crf -a --gazetteer {}/names", "--pretrained {}/encoder"])
def test_the_file_does_not_depend_on_the_folder(cli, tmp_path, flags):
    for folder in (tmp_path / "one", tmp_path / "other"):
        shutil.copytree(DATA, folder, ignore=shutil.ignore_patterns("en*"))
        (folder / "names").write_text("2 3\n")
        if "pretrained" in flags:
            shutil.copytree(tiny_encoder("wordpiece"), folder / "encoder")
        command = f"{folder}/icdev -t {folder}/icsup -m {folder}/m --max_steps 8 {flags.format(folder)}"
        cli(command)
    assert Path("one/m").read_bytes() == Path("other/m").read_bytes()
    cli(command)  # repeating its flags is fine


@pytest.mark.parametrize("path", [*(f"v3/{kind}" for kind in KINDS), "v3/hmm-states", "spans/v3-pretrained"])
def test_our_own_classes_declare_all_their_attributes(path):
    """Otherwise a file would hold them as if they were a user's."""
    model = chaintag.load(FIXTURES / f"{path}.pkl")
    assert serialization._users_attributes(model) == {}
