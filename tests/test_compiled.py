"""The compiled loops against their vectorized twins, and when they are used."""

import math
import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import made_up
import numpy as np
import pytest
import torch
from conftest import ROOT, SAMPLE, python

import chaintag
from chaintag import compiled, trellis
from chaintag.core import shortcut
from chaintag.corpora.formats.raw_lines import RawLines
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import WordCounts
from chaintag.layers.encoders import paired_scores
from chaintag.layers.features import spelling
from chaintag.layers.features.keys import mix
from chaintag.layers.features.places import types_at
from chaintag.layers.features.tables import SparseWeights
from chaintag.layers.features.templates import WIDE
from chaintag.layers.rows import rows_of, sums_of_rows
from chaintag.optimization.optimizer import Optimizer, StepRule
from chaintag.trellis import Chain, Packing
from chaintag.trellis.flat import FlatChain, flat_viterbi
from corpus import TaggedCorpus
from crf import AwesomeCRF

RAW = [words for words, _ in TaggedCorpus(SAMPLE / "enraw").text]
ODD = [["İstanbul", "ΟΔΟΣ", "straße", "x-", "-", "a--b", "", "\0", "e\u0301", "_OOV_", "😀", "A" * 300], [], ["Lone"]]


def on_both_paths(monkeypatch, function):
    results = []
    for choice in "01":
        monkeypatch.setattr(compiled, "choice", choice)
        results.append(function())
    return results


def random_scores(rng, shape, kind):
    """Few values make ties, and wide ones underflow."""
    values = rng.choice([0.1, 0.2, 0.3], shape) if kind == "ties" else rng.normal(0, 60 if kind == "wide" else 2, shape)
    values[rng.random(shape) < 0.3 * (kind == "holes")] = -math.inf
    return torch.from_numpy(values).float().requires_grad_()


@pytest.fixture(params=["plain", "ties", "wide", "holes"])
def kind(request, monkeypatch):
    """Mild scores must not be redone in log space, which would hide a fault in the loops."""
    if request.param in ("plain", "ties"):
        monkeypatch.delattr(trellis.sums, "_sum_exactly")
    return request.param


@pytest.mark.parametrize("k", [1, 3, 32, 33, 70])
def test_the_trellis(monkeypatch, k, kind):
    monkeypatch.setattr("chaintag.compiled.jit._TOKENS_FOR_A_THREAD", 100)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    rng = np.random.default_rng(k)
    lengths = [0, 300, 1, *rng.integers(20, size=9)]
    packing, unary, table = (
        Packing(lengths),
        random_scores(rng, (sum(lengths), k), kind),
        random_scores(rng, (k + 1, k + 1), kind),
    )

    def results():
        chain = Chain.bordered(packing, packing.pack(unary), table)
        log_z = trellis.log_z(chain)
        all_weights = [torch.ones(12), torch.full((12,), -2.0), torch.arange(12.0)]
        gradients = [torch.autograd.grad(log_z, [unary, table], weights, retain_graph=True) for weights in all_weights]
        return packing.unpack(trellis.viterbi(chain)), log_z, gradients

    vectorized, looped = on_both_paths(monkeypatch, results)
    torch.testing.assert_close(looped, vectorized, atol=1e-4, rtol=1e-4)
    flat = FlatChain(unary.detach().numpy(), np.arange(len(unary)), np.cumsum([0, *lengths]), table.detach().numpy())
    for loops in (None, compiled.loops(0)):
        assert flat_viterbi(flat, loops).tolist() == vectorized[0].tolist()


def test_three_ways_to_spell(monkeypatch):
    rng = random.Random(0)
    words = ["".join(rng.choices("aB-éİΣß日7\0\ud800", k=rng.randint(0, 8))) for _ in range(300)]
    counts = WordCounts()
    text = Text.of([(words[:150], rng.choices("NV", k=150))])
    counts.extend(text.tag_names, text.forms)
    counts.count(text)
    kin = spelling.AmbiguityClasses()
    kin.learn(counts)
    vectorized, looped = on_both_paths(monkeypatch, lambda: spelling.attribute_table(words, kin.numbers()))
    assert vectorized[-1].any()
    monkeypatch.setattr(compiled, "choice", "0")
    one_by_one = np.hstack([spelling.attribute_table([word], kin.numbers()) for word in words])
    assert np.array_equal(vectorized, looped) and np.array_equal(vectorized, one_by_one)


@pytest.mark.parametrize("adagrad", [True, False])
@pytest.mark.parametrize("width", [5, 40])
def test_sparse_gradients_and_steps(monkeypatch, adagrad, width):
    def trained():
        rng, table = np.random.default_rng(0), SparseWeights(width)
        table.learn((np.arange(1, 30, dtype=np.uint64), 1))
        optimizer = Optimizer({table.values: StepRule(0.1, adagrad, eps=0.3)}, average=2)
        for _ in range(5):
            sums = table(rng.integers(25, size=(7, 3), dtype=np.int32))
            optimizer.step(torch.autograd.grad((sums - torch.arange(width)).square().sum(), table.values))
        with optimizer.averaged():
            average = table.values.detach()
        return table.values.detach(), average

    torch.testing.assert_close(*on_both_paths(monkeypatch, trained))


@pytest.mark.parametrize("spread", [1, 25, 200])
def test_the_neural_crfs_last_layer(monkeypatch, spread):
    torch.manual_seed(0)
    inputs = [(spread * torch.rand(shape) - spread / 2).requires_grad_() for shape in [(9, 5), (7, 6, 5), (5,)]]
    weights = torch.randn(9, 7, 6)

    def results():
        scores = paired_scores(*inputs)
        return scores, torch.autograd.grad(scores, inputs, weights)

    torch.testing.assert_close(*on_both_paths(monkeypatch, results), atol=1e-4, rtol=1e-4)


@pytest.fixture(scope="module", params=["tags", "spans", "hmm", "vectors"])
def model(request):
    if request.param == "vectors":
        return chaintag.train([SAMPLE / "endev", SAMPLE / "enraw"], max_steps=200)
    if request.param != "spans":
        return chaintag.train(SAMPLE / "ensup", kind="hmm" if request.param == "hmm" else "crf-awesome", max_steps=600)
    sentences = [[(w if t == "O" else w.title(), t) for w, t in sentence] for sentence in made_up.corpus(0, 200)[1]]
    model = chaintag.train(sentences, max_steps=600)
    model.outside_penalty = 2.5
    return model


def test_the_same_tags_by_every_route(monkeypatch, model):
    sentences = [*RAW[:60], *ODD]
    together, alone = (
        on_both_paths(monkeypatch, tag)
        for tag in (lambda: model.tag(sentences), lambda: [model.tag([words])[0] for words in sentences])
    )
    monkeypatch.setattr(shortcut, "_MOST_SCORES", 0)
    assert together == alone == [model.tag(sentences)] * 2


def test_tagging_from_several_threads(both_paths, model):
    with ThreadPoolExecutor(4) as pool:
        assert [tags for (tags,) in pool.map(model.tag, [[words] for words in RAW[:100]])] == model.tag(RAW[:100])


def test_small_savings_add_up_but_training_goes_by_its_own(monkeypatch):
    monkeypatch.setattr(compiled, "choice", None)
    monkeypatch.setattr(compiled, "_forgone", 0.0)
    assert [bool(compiled.loops(0.4)) for _ in range(3)] == [False, False, True]
    with compiled.settled(0.1):
        assert not compiled.loops(100)


def test_a_file_is_judged_by_its_size_or_by_one_large_saving(monkeypatch):
    monkeypatch.setattr(compiled, "choice", None)
    monkeypatch.setattr(compiled, "_forgone", 0.0)
    with compiled.foreseen(0.9):
        assert [bool(compiled.loops(saving)) for saving in (0.6, 0.6, 5, 0)] == [False, False, True, True]


def test_a_short_run_does_not_import_numba(tmp_path):
    program = (
        "import sys, tag; assert not tag.main('endev -t ensup --crf -a -o out'.split()); print('numba' in sys.modules)"
    )
    environment = {name: value for name, value in os.environ.items() if name != "CHAINTAG_FAST"}
    assert python("-c", program, cwd=tmp_path, env=environment | {"PYTHONPATH": str(ROOT)}).stdout == b"False\n"


def test_an_install_that_cannot_be_written_compiles_once_and_says_so(tmp_path):
    shutil.copytree(ROOT / "chaintag", tmp_path / "chaintag", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "chaintag/compiled/__pycache__").touch()  # a file in the folder's place stops even root
    program = (
        "import numpy as np; from chaintag import compiled;"
        "print(compiled.loops(9).find_keys(np.array([5]), (np.array([5, 9]), np.array([7, 0]), np.zeros(2, int), 1)))"
    )
    environment = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "CHAINTAG_FAST")
    }
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    first, second = (python("-c", program, cwd=tmp_path, env=environment) for _ in range(2))
    assert first.stdout == second.stdout == b"[7]\n"
    assert b"Compiling the fast loops" in first.stderr and not second.stderr


@pytest.mark.parametrize("flags", ["--crf --awesome", "--crf"])
def test_a_text_with_no_breaks_trains_as_well_as_one_with(cli, flags):
    Path("one").write_text(" ".join((SAMPLE / "ensup").read_text().split()) + "\n")
    accuracies = [
        cli.metrics(SAMPLE / "endev", flags, "-t", train)["accuracy"]["all"] for train in ("one", SAMPLE / "ensup")
    ]
    assert accuracies[0] > accuracies[1] - 0.03
    assert "in pieces of 32" in cli(SAMPLE / "endev", flags, "--max_steps 1 -t one").err


LINES = ["The ferry left .", "", " \t", "  a\tb  ", "1/2 and/or x/ /x /", "é\u00a0e\u0301 日本 😀 _OOV_ ###", "x" * 300]


@pytest.fixture
def tag_lines(cli, monkeypatch):
    """Tags a file on both paths, a few lines at a time, and says how many pieces the loops read."""
    cli(SAMPLE / "endev", "--baseline -m m.pkl -t", SAMPLE / "ensup")
    monkeypatch.setattr("chaintag.corpora.formats.source._BLOCK", 200)
    monkeypatch.setattr("chaintag.corpora.reading.reader._HEAD", 1000)
    monkeypatch.setattr("chaintag.corpora.reading.reader._PIECE", 60)

    def run(lines, flags="", status=0):
        Path("in").write_text("\r\n".join([*map(" ".join, RAW[:20]), *lines]), encoding="utf-8", newline="")
        with patch.object(RawLines, "rewrite", autospec=True, side_effect=RawLines.rewrite) as rewrite:
            vectorized, looped = on_both_paths(monkeypatch, lambda: cli("in -m m.pkl -o -", flags, status=status))
        return vectorized, looped, rewrite.call_count

    return run


def test_raw_lines_are_read_and_written_as_slash_does_it(tag_lines):
    lines = random.Random(0).choices(LINES, k=200)
    lines[70:70] = ["The/N ferry left/V"]
    vectorized, looped, pieces = tag_lines(lines, "--metrics -")
    assert vectorized == looped and pieces > 10
    assert "were left whole" in looped.err and "accuracy" in looped.err


@pytest.mark.parametrize("flags", ["--confidence", "--output_format columns", "--output_format jsonl --nbest 2"])
def test_raw_lines_serve_only_plain_output(tag_lines, flags):
    assert tag_lines(LINES, flags)[2] == 0


def test_raw_lines_keep_the_limits_and_the_line_numbers(tag_lines):
    _, looped, pieces = tag_lines([*LINES * 9, "a " + "x" * 100_001], status=2)
    assert pieces and "line 84: a token of over" in looped.err


def test_the_score_of_given_tags(monkeypatch, kind):
    rng = np.random.default_rng(0)
    packing = Packing([0, 1, *rng.integers(4, size=20)])
    tags = torch.from_numpy(rng.integers(5, size=sum(packing.sizes)))
    inputs = [random_scores(rng, shape, kind) for shape in [(len(tags), 5), (6, 6)]]

    def results():
        scores = trellis.log_z(Chain.bordered(packing, *inputs), tags)
        return scores, torch.autograd.grad(scores, inputs, torch.arange(22.0))

    torch.testing.assert_close(*on_both_paths(monkeypatch, results))


@pytest.mark.parametrize("poisoned", [0, 1])
def test_a_score_that_is_not_a_number_shows(both_paths, poisoned):
    scores = [torch.zeros(3, 4), torch.zeros(5, 5)]
    scores[poisoned][1, 2] = math.nan
    assert trellis.log_z(Chain.bordered(Packing([3]), *scores)).isnan().all()


@pytest.mark.parametrize(("look_up", "shape"), [(rows_of, 5), (sums_of_rows, (5, 3))])
def test_rows_of_a_table(monkeypatch, look_up, shape):
    table, weights = torch.randn(6, 40, requires_grad=True), torch.randn(5, 40)

    def results():
        rows = look_up(table, np.random.default_rng(0).integers(4, size=shape))
        return rows, torch.autograd.grad(rows, table, weights)

    torch.testing.assert_close(*on_both_paths(monkeypatch, results))


def test_the_types_at_each_place():
    rng = random.Random(0)
    text = Text.of_words([rng.choices(["a", "b", "C", "D", ""], k=rng.randint(0, 9)) for _ in range(200)])
    places = tuple(WIDE.singles)
    assert np.array_equal(types_at(text, places), types_at(text, places, compiled.loops(9)))


def test_tagging_follows_the_model_as_it_trains(monkeypatch):
    corpus, seen = TaggedCorpus(SAMPLE / "endev"), []
    model = AwesomeCRF(corpus.tagset, corpus.vocab)

    def loss(model):
        vectorized, looped = on_both_paths(monkeypatch, lambda: model.tag(RAW[:30]))
        seen.append(looped)
        assert looped == vectorized
        return -len(seen)

    monkeypatch.setattr(compiled, "settled", lambda saving: nullcontext())
    model.train(corpus, loss, max_steps=200)
    model.train(TaggedCorpus(SAMPLE / "ensup"), loss, max_steps=500)
    loss(model)
    assert seen[0] != seen[2] != seen[-1]


def test_the_same_features_earn_a_row(monkeypatch):
    rng = np.random.default_rng(0)
    groups = [(mix(rng.integers(300, size=(90, 3))), counts) for counts in (0.5, rng.integers(3, size=(90, 1)) / 2)]

    def keys():
        table = SparseWeights(1)
        table.learn(*groups)
        return table.keys.tolist()

    vectorized, looped = on_both_paths(monkeypatch, keys)
    assert vectorized == looped and 100 < len(looped) < 250


@pytest.mark.parametrize("k", [1, 3, 33])
def test_transitions_that_vary_by_token(monkeypatch, k, kind):
    rng = np.random.default_rng(k)
    packing = Packing([0, 1, 2, *rng.integers(20, size=9)])
    n = sum(packing.sizes)
    inputs = [random_scores(rng, shape, kind) for shape in [(n, k), (n, k, k)]]

    def results():
        log_z = trellis.log_z(Chain(packing, *inputs))
        return log_z, torch.autograd.grad(log_z, inputs, torch.arange(12.0))

    torch.testing.assert_close(*on_both_paths(monkeypatch, results), atol=1e-4, rtol=1e-4)
