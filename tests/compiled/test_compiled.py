"""The compiled loops against their vectorized twins, and when they are used."""

import math
import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import made_up
import numba
import numpy as np
import pytest
import torch
from conftest import ROOT, SAMPLE, python

import chaintag
from chaintag import compiled, trellis
from chaintag.batches import rows_of, sums_of_rows
from chaintag.compiled import kernels
from chaintag.corpora.counts import WordCounts
from chaintag.corpora.text import TokenTable
from chaintag.features import spelling
from chaintag.features.places import surroundings_of
from chaintag.features.templates import STYLES
from chaintag.formats.slash import RawLines
from chaintag.inference.decode import DecodeOptions
from chaintag.inference.numpy_trellis import Scores, best_tags
from chaintag.layers.encoders import paired_scores
from chaintag.layers.sparse import AmbiguityClasses, SparseWeights
from chaintag.models.decoding import decode
from chaintag.optimization.optimizer import Optimizer, StepRule
from chaintag.trellis import Chain, Packing
from corpus import TaggedCorpus
from crf import AwesomeCRF

GIVE_UP = compiled._give_up
RAW = [words for words, _ in TaggedCorpus(SAMPLE / "enraw").text]
ODD = [["İstanbul", "ΟΔΟΣ", "straße", "x-", "-", "a--b", "", "\0", "e\u0301", "_OOV_", "😀", "A" * 300], [], ["Lone"]]


def on_both_paths(monkeypatch, function):
    results = []
    for choice in "01":
        monkeypatch.setattr(compiled, "choice", choice)
        results.append(function())
    return results


def current_kernels():
    """Those of the path that `on_both_paths` is on."""
    return compiled.Job().kernels


def random_scores(rng, shape, kind):
    """Few values make ties, and wide ones underflow."""
    values = rng.choice([0.1, 0.2, 0.3], shape) if kind == "ties" else rng.normal(0, 60 if kind == "wide" else 2, shape)
    values[rng.random(shape) < 0.3 * (kind == "holes")] = -math.inf
    return torch.from_numpy(values).float().requires_grad_()


@pytest.fixture(params=["plain", "ties", "wide", "holes"])
def kind(request, monkeypatch):
    """Mild scores must not be redone in log space, which would hide a fault in the loops."""
    if request.param in ("plain", "ties"):
        monkeypatch.delattr("chaintag.trellis.forward_backward._sum_exactly")
    return request.param


@pytest.mark.parametrize("k", [1, 3, 32, 33, 70])
def test_the_trellis(monkeypatch, k, kind):
    monkeypatch.setattr("chaintag.process._TOKENS_FOR_A_THREAD", 100)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    rng = np.random.default_rng(k)
    lengths = [0, 300, 1, *rng.integers(20, size=9)]
    packing, unary, table = (
        Packing(lengths),
        random_scores(rng, (sum(lengths), k), kind),
        random_scores(rng, (k + 1, k + 1), kind),
    )

    def results():
        packing.kernels = current_kernels()
        chain = Chain.bordered(packing, packing.pack(unary), table)
        log_z = trellis.log_z(chain)
        all_weights = [torch.ones(12), torch.full((12,), -2.0), torch.arange(12.0)]
        gradients = [torch.autograd.grad(log_z, [unary, table], weights, retain_graph=True) for weights in all_weights]
        return packing.unpack(trellis.viterbi(chain)), log_z, gradients

    vectorized, compiled_version = on_both_paths(monkeypatch, results)
    torch.testing.assert_close(compiled_version, vectorized, atol=1e-4, rtol=1e-4)
    scores = Scores(
        unary.detach().numpy(), np.arange(len(unary)), np.cumsum([0, *lengths]), table.detach().numpy(), 1.0
    )
    assert best_tags(None, scores).tolist() == best_tags(current_kernels(), scores).tolist() == vectorized[0].tolist()
    monkeypatch.setattr("chaintag.inference.numpy_trellis._ONE_BY_ONE", 1)
    assert best_tags(None, scores).tolist() == vectorized[0].tolist()


def test_spelling(monkeypatch):
    rng = random.Random(0)
    words = ["".join(rng.choices("aB-éİΣß日7\0\ud800", k=rng.randint(0, 8))) for _ in range(300)]
    counts = WordCounts()
    text = TokenTable.of([(words[:150], rng.choices("NV", k=150))])
    counts.extend(text.tag_names, text.forms)
    counts.count(text)
    kin = AmbiguityClasses()
    kin.learn(counts)
    vectorized, compiled_version = on_both_paths(
        monkeypatch, lambda: spelling.attribute_table(words, kin.keyed_rows(), current_kernels())
    )
    assert vectorized[-1].any()
    monkeypatch.setattr(compiled, "choice", "0")
    one_by_one = np.hstack([spelling.attribute_table([word], kin.keyed_rows()) for word in words])
    assert np.array_equal(vectorized, compiled_version) and np.array_equal(vectorized, one_by_one)


@pytest.mark.parametrize("adagrad", [True, False])
@pytest.mark.parametrize("width", [5, 40])
def test_sparse_gradients_and_steps(monkeypatch, adagrad, width):
    def trained():
        rng, table = np.random.default_rng(0), SparseWeights(width)
        table.learn((np.arange(1, 30, dtype=np.uint64), 1))
        optimizer = Optimizer({table.values: StepRule(0.1, adagrad, eps=0.3)}, average=2, kernels=current_kernels())
        for _ in range(5):
            sums = table(rng.integers(25, size=(7, 3), dtype=np.int32), kernels=current_kernels())
            optimizer.step(torch.autograd.grad((sums - torch.arange(width)).square().sum(), table.values))
        with optimizer.averaged():
            average = table.values.detach().clone()
        return table.values.detach(), average

    torch.testing.assert_close(*on_both_paths(monkeypatch, trained))


@pytest.mark.parametrize("spread", [1, 25, 200])
def test_the_neural_crfs_last_layer(monkeypatch, spread):
    torch.manual_seed(0)
    inputs = [(spread * torch.rand(shape) - spread / 2).requires_grad_() for shape in [(9, 5), (7, 6, 5), (5,)]]
    weights = torch.randn(9, 7, 6)

    def results():
        scores = paired_scores(*inputs, current_kernels())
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
    assert together == alone == [decode(model, TokenTable.of_words(sentences), DecodeOptions()).names()] * 2


def test_tagging_from_several_threads(both_paths, model):
    with ThreadPoolExecutor(4) as pool:
        assert [tags for (tags,) in pool.map(model.tag, [[words] for words in RAW[:100]])] == model.tag(RAW[:100])


def test_a_programs_calls_add_up_but_a_settled_job_keeps_its_choice(monkeypatch):
    monkeypatch.setattr(compiled, "choice", None)
    calls, training = compiled.Job(), compiled.Job(10, is_training=True)
    chosen = []
    for _ in range(2000):
        calls.count(np.array([24]))
        training.count(np.array([24]))
        chosen.append(bool(calls.kernels))
    assert chosen == sorted(chosen) and 1000 < chosen.index(True) < 2000 and not training.kernels


def test_a_job_is_judged_by_its_size_or_by_one_long_sentence(monkeypatch):
    monkeypatch.setattr(compiled, "choice", None)
    job = compiled.Job(900_000)
    job.count(np.full(30_000, 30))
    assert compiled.Job(1_000_000).kernels and not job.kernels
    job.count(np.array([40_000]))
    assert job.kernels


@pytest.mark.slow
def test_a_short_run_does_not_import_numba(tmp_path):
    program = (
        "import sys, tag; assert not tag.main('endev -t ensup --crf -a -o out'.split()); print('numba' in sys.modules)"
    )
    environment = {name: value for name, value in os.environ.items() if name != "CHAINTAG_FAST"}
    assert python("-c", program, cwd=tmp_path, env=environment | {"PYTHONPATH": str(ROOT)}).stdout == b"False\n"


FIND_A_KEY = (
    "import numpy as np; from chaintag import compiled; from chaintag.features.hashing import KeyIndex;"
    "index, loops = KeyIndex(np.array([9, 5])), compiled.Job(1e9).kernels;"
    "print(index.find(np.array([5]), loops), index.find(np.array([9]), loops))"
)


@pytest.fixture
def find_a_key(tmp_path):
    """Runs one loop in a copy of the package that has no cache yet, and returns what it logs."""
    shutil.copytree(ROOT / "chaintag", tmp_path / "chaintag", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "integerize.py", tmp_path)
    environment = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "CHAINTAG_FAST")}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def run(before="", after="", **variables):
        done = python("-c", before + FIND_A_KEY + after, cwd=tmp_path, env=environment | variables, text=True)
        assert done.stdout == "[2] [1]\n" and done.returncode == 0, done.stderr
        return done.stderr.splitlines()

    return run


@pytest.mark.slow
def test_an_install_that_cannot_be_written_compiles_once_and_says_so(tmp_path, find_a_key):
    (tmp_path / "chaintag/compiled/__pycache__").touch()  # a file in the folder's place stops even root
    assert "Compiling the fast loops" in find_a_key()[0] and not find_a_key()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["compiled/simd.py", "compiled/jit.py", "compiled/constants.py"])
def test_a_change_to_any_source_outdates_the_cache(tmp_path, find_a_key, source):
    find_a_key()
    with open(tmp_path / "chaintag" / source, "a") as file:
        file.write("# changed\n")
    assert "Compiling the fast loops" in find_a_key()[0]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_warning_and_is_made_again(tmp_path, find_a_key, suffix):
    find_a_key()
    for path in tmp_path.glob(f"chaintag/compiled/__pycache__/*.{suffix}"):
        path.write_bytes(b"")
    (warning,) = find_a_key()
    assert "cannot run" in warning and "Compiling" in find_a_key()[0] and not find_a_key()


def test_a_numba_that_is_switched_off_or_broken_costs_one_warning(tmp_path, find_a_key):
    (warning,) = find_a_key(NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT" in warning
    (tmp_path / "numba.py").write_text("raise OSError('no such library')")
    (warning,) = find_a_key()
    assert "no such library" in warning


def test_the_users_own_numba_functions_are_left_alone(caplog):
    assert current_kernels()
    function = eval("lambda x: 2 * x", {})
    function.__module__ = None  # as sympy.lambdify leaves it
    assert numba.njit(function)(4) == 8


@pytest.mark.parametrize("name", sorted(set(kernels.__all__) - {"discard_damaged_cache"}))
def test_whichever_loop_fails_its_twin_takes_over(cli, monkeypatch, name):
    def fail(*arguments):
        raise TypeError("it does not compile")

    fail.signatures = []
    monkeypatch.setattr(kernels, name, fail)
    monkeypatch.setattr(kernels, "discard_damaged_cache", lambda error: None)
    monkeypatch.setattr(compiled, "_give_up", GIVE_UP)
    monkeypatch.setattr(compiled, "_has_failed", False)
    Path("train").write_text("a/X b/Y\nb/Y a/X c/Y\n" * 5)
    Path("input").write_text("a b\n\nb a c\n")
    is_neural = name.startswith(("paired", "adam", "add_to")) or name.endswith("by_token")
    run = cli(
        "input -t train -o - --crf --max_steps 400",
        ("-r 2 -a" if name == "add_to_rows" else "-r 2") if is_neural else "-a",
    )
    assert run.out == "a/X b/Y\n\nb/Y a/X c/Y\n" and run.err.count("The fast loops cannot run") == 1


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
    monkeypatch.setattr("chaintag.formats.source._CHUNK", 200)
    monkeypatch.setattr("chaintag.formats.source._HEAD", 1000)
    monkeypatch.setattr("chaintag.formats.reader._PIECE", 60)

    def run(lines, flags="", status=0):
        Path("in").write_text("\r\n".join([*map(" ".join, RAW[:20]), *lines]), encoding="utf-8", newline="")
        with patch.object(RawLines, "rewrite", autospec=True, side_effect=RawLines.rewrite) as rewrite:
            vectorized, compiled_version = on_both_paths(
                monkeypatch, lambda: cli("in -m m.pkl -o -", flags, status=status)
            )
        return vectorized, compiled_version, rewrite.call_count

    return run


def test_raw_lines_are_read_and_written_as_slash_does_it(tag_lines):
    lines = random.Random(0).choices(LINES, k=200)
    lines[70:70] = ["The/N ferry left/V"]
    vectorized, compiled_version, pieces = tag_lines(lines, "--metrics -")
    assert vectorized == compiled_version and pieces > 10
    assert "were left whole" in compiled_version.err and "accuracy" in compiled_version.err


@pytest.mark.parametrize("flags", ["--confidence", "--output_format columns", "--output_format jsonl --nbest 2"])
def test_raw_lines_serve_only_plain_output(tag_lines, flags):
    assert tag_lines(LINES, flags)[2] == 0


def test_raw_lines_keep_the_limits_and_the_line_numbers(tag_lines):
    _, compiled_version, pieces = tag_lines([*LINES * 9, "a " + "x" * 100_001], status=2)
    assert pieces and "line 84: a token of over" in compiled_version.err


def test_the_score_of_given_tags(monkeypatch, kind):
    rng = np.random.default_rng(0)
    packing = Packing([0, 1, *rng.integers(4, size=20)])
    tags = torch.from_numpy(rng.integers(5, size=sum(packing.sizes)))
    inputs = [random_scores(rng, shape, kind) for shape in [(len(tags), 5), (6, 6)]]

    def results():
        packing.kernels = current_kernels()
        scores = trellis.log_z(Chain.bordered(packing, *inputs), tags)
        return scores, torch.autograd.grad(scores, inputs, torch.arange(22.0))

    torch.testing.assert_close(*on_both_paths(monkeypatch, results))


@pytest.mark.parametrize("poisoned", [0, 1])
def test_a_score_that_is_not_a_number_shows(both_paths, poisoned):
    scores = [torch.zeros(3, 4), torch.zeros(5, 5)]
    scores[poisoned][1, 2] = math.nan
    assert trellis.log_z(Chain.bordered(Packing([3], kernels=current_kernels()), *scores)).isnan().all()


@pytest.mark.parametrize(("look_up", "shape"), [(rows_of, 5), (sums_of_rows, (5, 3))])
def test_rows_of_a_table(monkeypatch, look_up, shape):
    table, weights = torch.randn(6, 40, requires_grad=True), torch.randn(5, 40)

    def results():
        rows = look_up(table, np.random.default_rng(0).integers(4, size=shape), current_kernels())
        return rows, torch.autograd.grad(rows, table, weights)

    torch.testing.assert_close(*on_both_paths(monkeypatch, results))


@pytest.mark.parametrize("templates", STYLES)
def test_the_types_at_each_place(templates):
    rng = random.Random(0)
    words = ["a", "b,", "(C", "D", "", "カ", "字"]
    text = TokenTable.of_words([rng.choices(words, k=rng.randint(0, 9)) for _ in range(200)])
    plain, compiled_version = (
        surroundings_of(text, tuple(templates.singles), templates.runs, each) for each in (None, current_kernels())
    )
    assert np.array_equal(plain.types, compiled_version.types)


def test_tagging_follows_the_model_as_it_trains(monkeypatch):
    corpus, seen = TaggedCorpus(SAMPLE / "endev"), []
    model = AwesomeCRF(corpus.tagset, corpus.vocab)

    def loss(model):
        vectorized, compiled_version = on_both_paths(monkeypatch, lambda: model.tag(RAW[:30]))
        seen.append(compiled_version)
        assert compiled_version == vectorized
        return -len(seen)

    model.train(corpus, loss, max_steps=200)
    model.train(TaggedCorpus(SAMPLE / "ensup"), loss, max_steps=500)
    loss(model)
    assert seen[-1] == decode(model, TokenTable.of_words(RAW[:30]), DecodeOptions()).names()
    assert seen[0] != seen[2] != seen[-1]


@pytest.mark.parametrize("k", [1, 3, 33])
def test_transitions_that_vary_by_token(monkeypatch, k, kind):
    rng = np.random.default_rng(k)
    packing = Packing([0, 1, 2, *rng.integers(20, size=9)])
    n = sum(packing.sizes)
    inputs = [random_scores(rng, shape, kind) for shape in [(n, k), (n, k, k)]]

    def results():
        packing.kernels = current_kernels()
        log_z = trellis.log_z(Chain(packing, *inputs))
        return log_z, torch.autograd.grad(log_z, inputs, torch.arange(12.0))

    torch.testing.assert_close(*on_both_paths(monkeypatch, results), atol=1e-4, rtol=1e-4)
