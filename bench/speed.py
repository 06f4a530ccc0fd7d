"""Our speed beside the peers', on the same data in the same run. Leave the machine otherwise idle."""

from __future__ import annotations

import compileall
import gc
import logging
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import crfsuite_peer as crfsuite
import numpy as np
import spacy
import torch
import torchcrf
from common import BEST, COURSE, CRF, DATA, HMM, ROOT, Args, main, process, table
from hmmlearn.hmm import CategoricalHMM
from nltk.tag import DefaultTagger, tnt

import chaintag
import chaintag.nn
from chaintag import compiled
from chaintag.devices import threads
from chaintag.inference.decode import DecodeOptions
from chaintag.optimization.config import TrainConfig
from chaintag.training.validation import WatchedLoss
from corpus import TaggedCorpus
from crf import AwesomeCRF
from hmm import HiddenMarkovModel
from tagger import Tagger

SUP, RAW, DEV = (COURSE / name for name in ("ensup", "enraw", "endev"))
_FOLDER = tempfile.TemporaryDirectory()
WORK = Path(_FOLDER.name)
HEADER = ["Work", "Peer", "Peer, s", "With `fast`, s", "Ratio", "Without, s", "Ratio"]

Timed = Callable[[], float]  # does the work once, and says how long the part that counts took


def clock(work: Callable[[], object]) -> float:
    gc.collect()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@contextmanager
def _without_fast() -> Iterator[None]:
    with patch.object(compiled, "choice", "0"), patch.dict(os.environ, CHAINTAG_FAST="0"):
        yield


def race(name: str, peer_name: str, peer: Timed, ours: Timed, runs: int = 7) -> list[object]:
    """Median times, and the median ratio of runs taken in turn. In this process, numba has started already."""
    times = []
    with patch.object(compiled, "choice", "1"):
        ours()
        for _ in range(runs):
            row = [peer(), ours()]
            with _without_fast():
                times.append([*row, ours()])

    def cells(side: int) -> list[str]:
        ratio = median(row[0] / row[side] for row in times)
        return [f"{median(row[side] for row in times):.3g}", f"{ratio:.2g}×" if ratio < 10 else f"{ratio:.0f}×"]

    return [name, peer_name, cells(0)[0], *cells(1), *cells(2)]


@cache
def corpus(*paths: Path) -> TaggedCorpus:
    return TaggedCorpus(*paths)


@cache
def trained(flags: str, *more: Path) -> tuple[Path, float, float]:
    """A model of ensup, with the seconds and MB of the whole process that made it."""
    path = WORK / f"{len(list(WORK.glob('*.pkl')))}.pkl"
    return path, *process(ROOT / "tag.py", DEV, "-t", SUP, *more, flags, "-m", path, "-o", WORK / "output")


@cache
def trained_peer(algorithm: str) -> tuple[str, float, float]:
    """A CRFsuite model of ensup, its training time with features, and its error rate on endev."""
    path, sentences = str(WORK / algorithm), list(corpus(SUP).text)
    seconds, tagger = clock(lambda: crfsuite.train(sentences, path, algorithm)), crfsuite.load(path)
    wrong = [
        a != b
        for words, tags in corpus(DEV).text
        for a, b in zip(tagger.tag(crfsuite.features(words)), tags, strict=True)
    ]
    return path, seconds, sum(wrong) / len(wrong)


def _loss_and_gradient() -> list[object]:
    torch.manual_seed(0)
    k, all_lengths = 24, np.random.default_rng(0).permutation(corpus(SUP).text.lengths)
    batches = []
    for lengths in np.array_split(all_lengths, len(all_lengths) // 32 + 1):
        mask = torch.arange(lengths.max())[:, None] < torch.from_numpy(lengths)
        batches.append((torch.randn(*mask.shape, k, requires_grad=True), torch.randint(k, mask.shape), mask))

    def one_pass(layer: torch.nn.Module) -> None:
        for batch in batches:
            (-layer(*batch)).backward()

    theirs, ours = (partial(clock, partial(one_pass, layer(k))) for layer in (torchcrf.CRF, chaintag.nn.CRF))
    return race("`chaintag.nn.CRF`: loss and gradient, a pass over ensup's lengths", "pytorch-crf", theirs, ours)


def _hmm_rows() -> Iterator[list[object]]:
    both = corpus(SUP, RAW)
    model = HiddenMarkovModel(both.tagset, both.vocab)
    model.train(both, method="em", max_steps=1)
    text, k = corpus(RAW).text, len(model.counts.tags)
    a, b = model.A.double().numpy(), model.B.double().numpy()[:k]
    tokens = np.array([both.integerize_word(word) for word in text.types])[text.words, None]

    def peer() -> CategoricalHMM:
        hmm = CategoricalHMM(k, n_features=b.shape[1], n_iter=1, init_params="", implementation="scaling")
        hmm.startprob_, hmm.transmat_, hmm.emissionprob_ = (
            p / p.sum(-1, keepdims=True) for p in (a[-1, :k], a[:k, :k], b)
        )
        return hmm

    def viterbi() -> float:
        assert len(text.forms)  # the peer too is given its words in their final form
        with threads(model.gains_from_threads):
            return clock(lambda: model.tagging_of(text, DecodeOptions()))

    yield race(
        "Viterbi over enraw",
        "hmmlearn",
        lambda: clock(partial(peer().decode, tokens, text.lengths)),
        viterbi,
    )

    def em_step() -> float:
        em = model.training_method(
            model.dataset(text, closed_vocabulary=True), TrainConfig(method="em", smoothing=0.001)
        )
        assert em
        with threads(model.gains_from_threads):
            em.step()  # the first also numbers the words
            return clock(em.step)

    yield race(
        "One EM iteration on enraw",
        "hmmlearn",
        lambda: clock(partial(peer().fit, tokens, text.lengths)),
        em_step,
    )


def _time_to_pass(error: float) -> float:
    """Seconds of training, features and evaluations included, until the error on endev is below `error`."""

    def watch(model: Tagger) -> float:
        if (now := WatchedLoss(corpus(DEV).text, None)(model._pipeline)) < error:
            raise StopIteration
        return now

    train, start = corpus(SUP), time.perf_counter()
    model = AwesomeCRF(train.tagset, train.vocab)
    try:
        with threads(model.gains_from_threads):
            model.train(train, watch)
    except StopIteration:
        return time.perf_counter() - start
    raise RuntimeError("never passed the peer")


@cache
def _gazetteer() -> Path:
    """The names in every other sentence of ensup and enraw: runs of words that are only ever capitalised."""
    path, sentences = WORK / "names", [words for words, _ in corpus(SUP, RAW).text][::2]
    vocab = corpus(SUP, RAW).vocab
    runs = (groupby(words, lambda word: word.istitle() and word.lower() not in vocab) for words in sentences)
    path.write_text("\n".join(" ".join(run) for each in runs for is_name, run in each if is_name))
    return path


def _tagging(flags: str, sentences: list[list[str]], together: bool = True, again: bool = False) -> float:
    model = Tagger.load(trained(flags)[0])
    if again:
        for words in sentences:
            model.tag([words])
    return clock(lambda: model.tag(sentences) if together else [model.tag([words]) for words in sentences])


def _crfsuite_rows() -> Iterator[list[object]]:
    for algorithm, name in (("lbfgs", "CRFsuite, L-BFGS"), ("ap", "CRFsuite, perceptron")):
        _, seconds, error = trained_peer(algorithm)
        again = partial(crfsuite.train, list(corpus(SUP).text), str(WORK / "again"), algorithm)
        yield race(
            f"`{CRF}`: training until past the peer's {100 - 100 * error:.2f}%",
            name,
            partial(clock, again) if algorithm == "ap" else partial(float, seconds),  # L-BFGS is too slow to repeat
            partial(_time_to_pass, error),
            5,
        )

    path, sentences = trained_peer("lbfgs")[0], [words for words, _ in corpus(RAW).text]

    def peer() -> float:
        tagger = crfsuite.load(path)
        return clock(lambda: [tagger.tag(crfsuite.features(words)) for words in sentences])

    def peer_on_features() -> float:
        tagger, extracted = crfsuite.load(path), list(map(crfsuite.features, sentences))
        return clock(lambda: list(map(tagger.tag, extracted)))

    yield race(f"`{CRF}`: tagging enraw, freshly loaded", "CRFsuite", peer, partial(_tagging, CRF, sentences))
    yield race("The same", "CRFsuite, features given", peer_on_features, partial(_tagging, CRF, sentences))
    yield race("The same, a sentence at a time", "CRFsuite", peer, partial(_tagging, CRF, sentences, False), 3)
    yield race("The same, a second time", "CRFsuite", peer, partial(_tagging, CRF, sentences, False, again=True), 3)
    with_names = f"{CRF} --gazetteer {_gazetteer()}"
    yield race(
        "A sentence at a time, with a gazetteer",
        "CRFsuite, with none",
        peer,
        partial(_tagging, with_names, sentences, False),
        3,
    )

    big, output = WORK / "big", WORK / "output"
    big.write_bytes(RAW.read_bytes() * 21)
    yield race(
        f"`{CRF}`: whole process, 2M tokens from file to file",
        "CRFsuite script",
        lambda: process(Path(crfsuite.__file__), Path(path), big, output)[0],
        lambda: process(ROOT / "tag.py", big, "-m", trained(CRF)[0], "-o", output)[0],
        3,
    )


def _tnt() -> list[object]:
    peer, sentences = tnt.TnT(unk=DefaultTagger("N"), Trained=True), [words for words, _ in corpus(RAW).text]
    peer.train([list(zip(words, tags, strict=True)) for words, tags in corpus(SUP).text])
    return race(
        f"`{HMM}`: tagging enraw, freshly loaded",
        "NLTK TnT",
        partial(clock, lambda: list(map(peer.tag, sentences))),
        partial(_tagging, HMM, sentences),
        5,
    )


def _without_breaks() -> Iterator[list[object]]:
    pairs = [list(zip(words, tags, strict=True)) for words, tags in corpus(SUP, SUP, DEV).text]
    pairs = pairs[: np.searchsorted(corpus(SUP, SUP, DEV).text.offsets, 200_000)]
    joined = [[pair for sentence in pairs for pair in sentence]]

    def tagging(sentences: list[list[Any]]) -> Timed:
        return partial(_tagging, CRF, [[word for word, _ in sentence] for sentence in sentences])

    def training(sentences: list[list[Any]]) -> Timed:
        return partial(clock, lambda: chaintag.train(sentences, pairs[:500], rounds=3))

    yield race(
        f"`{CRF}`: tagging 200,000 tokens with no break",
        "Ourselves with `fast`, in sentences",
        tagging(pairs),
        tagging(joined),
        3,
    )
    yield race("Three passes of training on them", "The same", training(pairs), training(joined), 1)


def _running_text() -> list[object]:
    """Dutch text to spans. spaCy's pipeline is its default for entities, whose speed needs no real training."""
    dutch = DATA / "conll2002-nl"
    path = WORK / "dutch"
    chaintag.train(dutch / "train.txt", dutch / "dev.txt", save_path=path)
    dev = [words for words, _ in TaggedCorpus(dutch / "dev.txt").text]
    sentences = [re.sub(r" ([.,:;!?)])|(\() ", r"\1\2", " ".join(words)) for words in dev]
    texts = [" ".join(sentences[first : first + 10]) for first in range(0, len(sentences), 10)]

    nlp = spacy.blank("nl")
    entities: Any = nlp.add_pipe("ner")
    for label in ("LOC", "MISC", "ORG", "PER"):
        entities.add_label(label)
    nlp.initialize()

    def ours() -> float:
        model = chaintag.load(path, frozen=True)
        return clock(lambda: model.spans(texts, format="text"))

    peer = partial(clock, lambda: [doc.ents for doc in nlp.pipe(texts)])
    return race(f"`{CRF}`: running text to spans, freshly loaded", "spaCy", peer, ours)


def prose() -> None:
    table("Running text", HEADER, [_running_text()])


def trellises() -> None:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    table("The trellis", HEADER, [_loss_and_gradient(), *_hmm_rows()])


def taggers() -> None:
    table("Taggers", HEADER, [*_crfsuite_rows(), _tnt(), *_without_breaks()])


def one_sentence() -> None:
    """A process that tags one sentence, beside one that only imports torch."""
    compileall.compile_dir(ROOT / "chaintag", quiet=1)  # as installing does
    one = WORK / "one"
    one.write_text("This is one sentence .\n")
    script = WORK / "script.py"
    script.write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); import chaintag\n"
        "chaintag.load(sys.argv[1], frozen=True).tag([['This', 'is', 'one', 'sentence', '.']])"
    )
    (WORK / "only_torch.py").write_text("import torch")

    def row(name: str, *arguments: Args) -> list[object]:
        runs = [(*process(*arguments), process(WORK / "only_torch.py")[0]) for _ in range(9)]
        seconds, memory, _ = map(median, zip(*runs, strict=True))
        return [name, seconds, round(memory), median(ours / theirs for ours, _, theirs in runs)]

    rows = [row(f"`tag.py {flags}`", ROOT / "tag.py", one, "-m", trained(flags)[0]) for flags in ("", "--crf", CRF)]
    rows.append(row(f"A script with the `{CRF}` model frozen", script, trained(CRF)[0]))
    rows.append(row("A CRFsuite script", Path(crfsuite.__file__), Path(trained_peer("lbfgs")[0]), one, WORK / "output"))
    table("A process that tags one sentence", ["Process", "Seconds", "Peak MB", "Share of `import torch`"], rows)


def short_runs() -> None:
    """Around the sizes at which numba starts."""

    def row(name: str, *arguments: Args) -> list[object]:
        def seconds() -> float:
            return process(ROOT / "tag.py", *arguments, "-o", WORK / "output")[0]

        times = []
        for _ in range(3):
            with_fast = seconds()
            with _without_fast():
                times.append((with_fast, seconds()))
        return [name, *(f"{median(side):.1f}" for side in zip(*times, strict=True))]

    def rows() -> Iterator[list[object]]:
        for copies in (1, 8, 10):
            path = WORK / "copies"
            path.write_bytes(RAW.read_bytes() * copies)
            yield row(f"Tagging {path.stat().st_size / 1e6:.1f} MB", path, "-m", trained(CRF)[0])
        for name in ("ensup25k", "ensup"):
            yield row(f"Training on {name}", DEV, "-t", COURSE / name, CRF)

    table(f"Whole processes of `{CRF}`", ["Work", "With `fast`, s", "Without, s"], rows())


def models() -> None:
    sentences, one = [words for words, _ in corpus(RAW).text], WORK / "one"
    one.write_text("This is one sentence .\n")

    def row(flags: str, *more: Path) -> list[object]:
        path, seconds, memory = trained(flags, *more)
        with patch.object(compiled, "choice", "1"):
            tagging = median(clock(partial(Tagger.load(path).tag, sentences)) for _ in range(5))
        speed = len(corpus(RAW).text.words) / tagging
        start_up = median(process(ROOT / "tag.py", one, "-m", path)[0] for _ in range(3))
        name = (f"`{flags}`" if flags else "(none)") + ", with enraw" * len(more)
        return [
            name,
            f"{seconds:.1f}",
            f"{memory:.0f}",
            f"{path.stat().st_size / 2**20:.1f}",
            f"{speed / 1000:,.0f}k",
            f"{start_up:.1f}",
        ]

    header = [
        "Flags",
        "Training, s",
        "Peak MB",
        "File, MB",
        "Tagging, tokens/s",
        "A process for one sentence, s",
    ]
    table(
        "Each model, trained on ensup",
        header,
        [row(""), row("", RAW), *map(row, ["--crf", "--crf --rnn_dim 16", *BEST])],
    )
    print(
        f"\n--help: {median(process(ROOT / 'tag.py', '--help')[0] for _ in range(3)):.2f} s;",
        f"CRFsuite's file: {os.path.getsize(trained_peer('lbfgs')[0]) / 2**20:.1f} MB",
    )


if __name__ == "__main__":
    main(__doc__, [trellises, taggers, prose, one_sentence, short_runs, models])
