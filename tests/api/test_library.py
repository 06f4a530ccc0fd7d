"""The front door: chaintag.train, load and evaluate."""

import itertools
import math
import os
from pathlib import Path

import pytest
from conftest import KINDS, ROOT, python

import chaintag
from chaintag import ChaintagError
from corpus import Sentence, TaggedCorpus

SUP, RAW, DEV = map(chaintag.sample_path, ("ensup", "enraw", "endev"))
WORDS = [sentence.words for sentence in TaggedCorpus(DEV)]
PAIRS = [[("a", "X"), ("b", "Y")], [("b", "Y"), ("c", "X"), ("a", None)], [("c", "Y")]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dev", [DEV, None])
@pytest.mark.slow
def test_it_trains_as_the_command_line_does(cli, monkeypatch, kind, dev):
    options = {"rnn_dim": 4} if kind.startswith("neural") else {}
    model = chaintag.train([SUP, str(RAW)], dev, kind, max_steps=300, seed=3, save_path="saved", **options)
    Path("nothing").write_text("a\n")
    monkeypatch.setattr("chaintag.files.is_stream", lambda path: path in ("-", "nothing"))  # so it is no dev
    cli("nothing -t", SUP, RAW, KINDS[kind], "--max_steps 300 --seed 3 -m m -o out", *(["--dev", DEV] if dev else []))
    assert model.kind == kind and isinstance(model, chaintag.Tagger)
    assert chaintag.evaluate(model, DEV) == chaintag.evaluate(chaintag.load("saved"), DEV) == cli.metrics(DEV, "-m m")


def test_data_may_be_sentences_a_corpus_or_a_generator():
    expected = chaintag.evaluate(chaintag.train(SUP, kind="baseline"), DEV)
    for convert in (TaggedCorpus, lambda path: (sentence[1:-1] for sentence in TaggedCorpus(path))):
        assert chaintag.evaluate(chaintag.train(convert(SUP), kind="baseline"), convert(DEV)) == expected


def test_options_reach_the_constructor_the_reader_and_the_trainer(tmp_path):
    (tmp_path / "table").write_bytes("žluť\tA\tX\nkůň\tN\tY\n".encode("iso-8859-2"))
    (tmp_path / "vectors").write_text("a 1 0\nb 0 1\n")
    options = {"column": 2, "encoding": "iso-8859-2", "lexicon": tmp_path / "vectors", "unigram": True, "λ": 0.5}
    model = chaintag.train(tmp_path / "table", kind="hmm", loss="cross_entropy", **options)
    assert model.tag([["žluť", "kůň"]]) == [["A", "N"]] and model.unigram and model.lexicon
    assert chaintag.evaluate(model, tmp_path / "table", encoding="iso-8859-2")["accuracy"]["all"] == 1
    assert chaintag.train(PAIRS, kind="hmm", states=3).tagset[:-2] == ["S1", "S2", "S3"]


@pytest.mark.parametrize("kind", ["hmm", "crf-awesome"])
def test_marginals_and_nbest_equal_enumeration(kind):
    model, words = chaintag.train(PAIRS, kind=kind), ["a", "new", "c"]
    joint = {
        tags: model.log_forward(Sentence.of(words, tags)).exp().item() for tags in itertools.product("XY", repeat=3)
    }
    want = {tags: p / sum(joint.values()) for tags, p in joint.items()}
    found, empty = model.nbest([words, []], 20)
    assert {tuple(tags): math.exp(logprob) for tags, logprob in found} == pytest.approx(want, abs=1e-5)
    assert found[0].tags == model.tag([words])[0] and empty == [([], 0)]
    by_token, empty = model.marginals([words, []])
    for j, distribution in enumerate(by_token):
        assert distribution == pytest.approx(
            {t: sum(p for ts, p in want.items() if ts[j] == t) for t in "XY"}, abs=1e-5
        )
    assert len(by_token) == 3 and empty == []


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: chaintag.train(PAIRS, kind="bert"), "the kinds are hmm, crf"),
        (lambda: chaintag.train(PAIRS, epochs=3), "no keyword 'epochs'"),
        (lambda: chaintag.train(PAIRS, kind="crf", rnn_dim=3), "--rnn_dim 3 does not apply"),
        (lambda: chaintag.train(PAIRS, loss="f2"), "the loss is"),
        (lambda: chaintag.train(PAIRS, dev=RAW), "dev has no tags"),
        (lambda: chaintag.train([]), "empty"),
        (lambda: chaintag.train("nowhere"), "cannot read nowhere"),
        (lambda: chaintag.train(PAIRS[0]), "pair, but got 'a'"),
        (lambda: chaintag.evaluate(PAIRS, PAIRS), "takes a model"),
        (lambda: chaintag.train(PAIRS).nbest([["a"]], 0), "positive"),
        (lambda: chaintag.sample_path("czsup"), "the samples are"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ChaintagError, match=message):
        mistake()


BESIDE_OTHER_FILES = """
import chaintag, hmm
from chaintag import Tagger

for kind in ("hmm-awesome", "crf-awesome", "neural-awesome", "hmm", "crf", "neural", "baseline"):
    options = {"rnn_dim": 4} if kind.startswith("neural") else {}
    chaintag.train([[("a", "X"), ("b", "Y")]] * 3, kind=kind, **options).save("m.pkl")
    model = chaintag.load("m.pkl")
    assert isinstance(model, Tagger) and model.tag([["a", "b"]]) == [["X", "Y"]], kind
assert hmm.MINE
"""


@pytest.mark.slow
def test_beside_a_users_own_files_of_the_starters_names(tmp_path):
    for name in ("corpus", "lexicon", "crf", "crf_neural", "eval", "tagger", "tag", "logsumexp_safe"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the package imported a user\\'s file')")
    (tmp_path / "hmm.py").write_text("MINE = True")
    (tmp_path / "script.py").write_text(BESIDE_OTHER_FILES)
    (tmp_path / "input").write_text("b a\n")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    run = python("script.py", **options)
    assert run.returncode == 0, run.stderr
    assert python("-m", "chaintag", "input", "-m", "m.pkl", "-o", "-", **options).stdout == "b/Y a/X\n"
