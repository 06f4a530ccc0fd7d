import json
import logging
import os
import random
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import chaintag
import tag
from chaintag import compiled
from chaintag.models import awesome_crf
from chaintag.training import loop
from chaintag.training.validation import WatchedLoss
from chaintag.trellis.packing import Packing
from corpus import TaggedCorpus

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "data"
SAMPLE = DATA / "sample"
FIXTURES = ROOT / "tests/fixtures"

# The flags that choose each kind of model.
KINDS = {
    "baseline": "--baseline",
    "hmm": "",
    "hmm-awesome": "--awesome",
    "crf": "--crf",
    "crf-awesome": "--crf --awesome",
    "neural": "--crf --rnn_dim 4",
    "neural-awesome": "--crf --awesome --rnn_dim 4",
}

torch.set_num_threads(1)  # these problems are too small to share
compiled.choice = compiled.choice or "1"  # so that no test's path depends on the tests before it
logging.getLogger("chaintag.compiled.jit").disabled = True  # or whichever test compiles first would log one more line
os.environ["HF_HUB_OFFLINE"] = "1"  # for child processes too


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        if compiled.choice == "0" and ("both_paths" in item.fixturenames or item.path.parent.name == "compiled"):
            item.add_marker(pytest.mark.skip("it chooses its own path, whatever CHAINTAG_FAST says"))


def corpus_of(*lines):
    """From word/TAG lines."""
    tokens = [[token.partition("/") for token in line.split()] for line in lines]
    return TaggedCorpus.from_sentences([(word, tag or None) for word, _, tag in line] for line in tokens)


def python(*argv, **options):
    """Run a program in a process of its own."""
    return subprocess.run([sys.executable, *map(str, argv)], capture_output=True, timeout=300, **options)


def raw_content(path):
    """A model file as torch itself reads it, for a test to spoil and `torch.save` again."""
    return torch.load(path, weights_only=True)


def assert_same_metrics(found, expected):
    """The same counts, and the same probabilities but for rounding."""
    sums = {name: pytest.approx(expected[name], rel=1e-4, abs=1e-6) for name in ("cross_entropy", "perplexity")}
    assert found == expected | sums


def error_on(dev):
    """What the command line stops on, as a loss for `model.train`."""
    return lambda model: WatchedLoss(dev.text, None)(model._pipeline)


def packed(lengths):
    """A packing with the loops of the path that the test is on."""
    return Packing(lengths, kernels=compiled.Job().kernels)


def at_step(monkeypatch, number, action):
    step, calls = loop.TrainingLoop._step, iter(range(1, 10**6))

    def stepping(self):
        if next(calls) == number:
            action()
        return step(self)

    monkeypatch.setattr(loop.TrainingLoop, "_step", stepping)


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("a test tried to use the network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)


@pytest.fixture(autouse=True)
def loops_never_fail(monkeypatch):
    """Otherwise a broken loop would only hand over to its twin."""

    def give_up(error):
        raise error

    monkeypatch.setattr(compiled, "_give_up", give_up)


@pytest.fixture(params=["vectorized", "compiled"])
def both_paths(request, monkeypatch):
    monkeypatch.setattr(compiled, "choice", "0" if request.param == "vectorized" else "1")
    assert bool(compiled.Job().kernels) == (request.param == "compiled")


@pytest.fixture
def on_the_trellis(monkeypatch):
    """Keeps a full feature CRF from tagging by a frozen copy, so that it can be compared with one."""
    monkeypatch.setattr(awesome_crf, "CPU", None)  # as on any other device


@pytest.fixture(scope="session")
def real():
    """The folder of real corpora."""
    if not os.environ.get("CHAINTAG_DATA"):
        pytest.skip("CHAINTAG_DATA is not set")
    return Path(os.environ["CHAINTAG_DATA"]).resolve()


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs tag.py in an empty folder. Strings are split into arguments, and paths are kept whole."""
    monkeypatch.chdir(tmp_path)

    def run(*parts, status=0):
        argv = [arg for part in parts for arg in (part.split() if isinstance(part, str) else [str(part)])]
        capfd.readouterr()
        got = tag.main(argv)
        out, err = capfd.readouterr()
        assert got == status, err
        return SimpleNamespace(out=out, err=err)

    def fails(*parts):
        """The one line of error."""
        (line,) = [line for line in run(*parts, status=2).err.splitlines() if line.startswith("Error: ")]
        return line

    run.fails = fails
    run.metrics = lambda *parts: json.loads(run(*parts, "-o tagged --metrics -").out)
    run.jsonl = lambda *parts: [json.loads(s) for s in run(*parts, "--output_format jsonl -o -").out.split("\n")[:-1]]
    return run


@pytest.fixture(scope="session")
def names_model(tmp_path_factory):
    """The file of a model that finds the people and places of `exports.NAMES`, wherever they stand."""
    import exports

    path = tmp_path_factory.mktemp("names") / "model"
    documents = [exports.random_document(random.Random(seed)) for seed in range(200)]
    documents += [(text.removesuffix(", then."), spans) for text, spans in documents[:100]]
    chaintag.train([{"text": text, "label": spans} for text, spans in documents], max_steps=2000, save_path=path)
    return path
