"""With numpy alone, the command line writes the tags that torch finds, byte for byte.

CHAINTAG_LIGHT names the Python of such an install, as .ci/run makes. Otherwise the other packages are hidden.
"""

import gzip
import json
import os
import pickle
import subprocess
import sys

import pytest
from conftest import FIXTURES, ROOT, assert_same_metrics, python

import chaintag

HIDE = "import sys; sys.modules.update(dict.fromkeys(['torch', 'numba', 'tqdm', 'typeguard'])); "
MAIN = "import runpy; runpy.run_module('chaintag', run_name='__main__')"
NAMES = ("hmm", "hmm-rich", "hmm-states", "crf", "crf-rich", "crf-awesome")
LINEAR = [f"v{version}/{name}" for version in (1, 2, 3, 4) for name in NAMES]


def light(code, *argv):
    if installed := os.environ.get("CHAINTAG_LIGHT"):
        command = [installed, "-I", "-c", code]
    else:
        command = [sys.executable, "-c", f"{HIDE}sys.path.insert(0, {str(ROOT)!r}); {code}"]
    return subprocess.run([*command, *map(str, argv)], capture_output=True, encoding="utf-8", timeout=300)


@pytest.mark.parametrize("name", [*LINEAR, "spans/v1-crf"])
@pytest.mark.slow
def test_the_same_output_and_scores(cli, tmp_path, on_the_trellis, name):
    text = FIXTURES / ("spans/input" if name.startswith("spans") else "input")
    flags = [text, "-m", FIXTURES / f"{name}.pkl"]
    expected = cli(*flags, "-o full --metrics - --save_path copy.pkl")  # saving needs the full model
    run = light(MAIN, *flags, "-o", "light", "--metrics", "-")
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "light").read_bytes() == (tmp_path / "full").read_bytes()
    assert_same_metrics(json.loads(run.stdout), json.loads(expected.out))


def test_marginals(on_the_trellis):
    path, words = FIXTURES / "v2/crf-awesome.pkl", ["The", "ferry", "left"]
    run = light(
        f"import chaintag, json; print(json.dumps(chaintag.load({str(path)!r}, frozen=True).marginals([{words}])))"
    )
    (expected,), (found,) = chaintag.load(path).marginals([words]), json.loads(run.stdout)
    assert found == [pytest.approx(each, abs=1e-5) for each in expected]


def test_a_pickled_frozen_model_opens(tmp_path):
    (tmp_path / "new").write_bytes(pickle.dumps(chaintag.load(FIXTURES / "v4/crf-awesome.pkl", frozen=True)))
    (tmp_path / "old").write_bytes(gzip.decompress((FIXTURES / "pickles/frozen-crf-awesome.pickle.gz").read_bytes()))
    code = "import pickle, sys; print([pickle.load(open(path, 'rb')).tag([['The']]) for path in sys.argv[1:]])"
    assert light(code, tmp_path / "new", tmp_path / "old").stdout == "[[['D']], [['D']]]\n"


@pytest.mark.parametrize(
    ("model", "flags", "cause"),
    [("neural", "", "neural"), ("crf", "--nbest 2 --output_format jsonl", "--nbest"), ("crf", "-t ensup", "--train")],
)
def test_what_needs_torch_says_so(tmp_path, model, flags, cause):
    saving = ["--save_path", tmp_path / "new.pkl"] if "-t" in flags else []
    run = light(MAIN, "endev", "-c", FIXTURES / f"v2/{model}.pkl", "-o", tmp_path / "out", *flags.split(), *saving)
    assert run.returncode == 2 and "Traceback" not in run.stderr
    assert cause in run.stderr and "pip install" in run.stderr


def test_a_full_install_does_not_import_torch_just_to_tag(tmp_path):
    argv = ["endev", "-m", str(FIXTURES / "v2/crf-awesome.pkl"), "-o", str(tmp_path / "out")]
    python(
        "-c", f"import sys, tag; assert tag.main({argv}) == 0; assert 'torch' not in sys.modules", cwd=ROOT, check=True
    )
