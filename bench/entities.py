"""Entities, chunks and fields, beside CRFsuite."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import crfsuite_peer as crfsuite
import torch
from accuracy import SEEDS, Job, results
from common import CORPORA, CRF, DATA, NEURAL, main, score, table
from seqeval.metrics import accuracy_score, f1_score

import chaintag
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.spans import SpanTags
from chaintag.sklearn import SequenceTagger
from corpus import TaggedCorpus

_FOLDER = tempfile.TemporaryDirectory()
WORK = Path(_FOLDER.name)


class Task(NamedTuple):
    train: Path
    scored: Path
    features: tuple[str, ...] = ()
    dictionaries: Callable[..., list[dict[str, str]]] = crfsuite.dictionaries


DUTCH = Task(DATA / "conll2002-nl/train.txt", DATA / "conll2002-nl/dev.txt")
CHUNKS = Task(DATA / "conll2000/train.txt", DATA / "conll2000/test.txt", features=("2",))
TASKS = {
    "Citations": Task(DATA / "cora/train.txt", DATA / "cora/dev.txt"),
    "Addresses": Task(DATA / "usaddress/train.txt", DATA / "usaddress/dev.txt"),
    "Film trivia": Task(DATA / "mit-trivia/train.txt", DATA / "mit-trivia/dev.txt"),
    "Japanese": Task(
        DATA / "ja-wikipedia/train.json", DATA / "ja-wikipedia/dev.json", dictionaries=crfsuite.character_dictionaries
    ),
    "Dutch": DUTCH,
    "WNUT": Task(DATA / "wnut17/train.conll", DATA / "wnut17/dev.conll"),
    "CoNLL-2000": CHUNKS,
}


def _arguments(task: Task) -> tuple[str | Path, ...]:
    """CoNLL-2000 has no dev file, so every tenth training sentence is held out to stop on."""
    if task is not CHUNKS:
        return task.scored, "--train", task.train
    blocks = task.train.read_text().strip().split("\n\n")
    rest, held = WORK / "rest", WORK / "held"
    rest.write_text("\n\n".join(sentence for i, sentence in enumerate(blocks) if i % 10))
    held.write_text("\n\n".join(blocks[::10]))
    return task.scored, "--train", rest, "--dev", held, "--features 2"


def _over_seeds(scores: Sequence[float]) -> str:
    """The mean, and half the range."""
    return f"{mean(scores):.2f} ± {(max(scores) - min(scores)) / 2:.2f}"


def _report(title: str, jobs: dict[str, tuple[str | Path, ...]]) -> None:
    groups = [[Job((*arguments, f"--seed {seed}")) for seed in SEEDS] for arguments in jobs.values()]
    cells = (_over_seeds(list(map(score, found))) for found in results(groups))
    table(title, ["Corpus", "Score"], zip(jobs, cells, strict=True))


def crf() -> None:
    _report(f"`{CRF}`", {name: (*_arguments(task), CRF) for name, task in TASKS.items()})


def neural() -> None:
    _report(f"`{NEURAL}`", {name: (*_arguments(task), NEURAL) for name, task in TASKS.items()})


def sentences(path: Path, change: Callable[[str], str] = str) -> list[list[tuple[str, Any]]]:
    """The file's (word, tag) pairs, with any `change` to the words. These have no marks of documents."""
    return [list(zip(map(change, words), tags, strict=True)) for words, tags in TaggedCorpus(path).text]


def casing() -> None:
    def row(name: str, train: Path, dev: Path) -> Sequence[object]:
        models = [chaintag.train(sentences(train), sentences(dev), seed=seed) for seed in SEEDS]
        versions = (sentences(dev, change) for change in (str, str.lower, str.upper, lambda w: w[0].upper() + w[1:]))
        return [name, *(_over_seeds([score(chaintag.evaluate(model, each)) for model in models]) for each in versions)]

    files = {"Dutch F1": DUTCH[:2], "WNUT F1": TASKS["WNUT"][:2], "endev": CORPORA["endev"]}
    header = ["", "As written", "Lower", "Upper", "Each word capitalised"]
    table(f"`{CRF}` in any casing", header, (row(name, *paths) for name, paths in files.items()))


def _names(corpus: Corpus) -> set[str]:
    text = corpus.text
    spans = SpanTags(text.tag_names).find(text.tags, text.lengths)
    return {" ".join(text.types[word] for word in text.words[span.start : span.end]) for span in spans}


def gazetteer() -> None:
    names = WORK / "names"
    names.write_text("\n".join(_names(TaggedCorpus(DUTCH.train))), "utf-8")
    _report("With a gazetteer of the training names", {"Dutch": (*_arguments(DUTCH), CRF, "--gazetteer", names)})


def _dictionaries(path: Path, task: Task) -> tuple[list[list[dict[str, str]]], list[list[Any]]]:
    """The peer's features, and the tags."""
    text = TaggedCorpus(path, features=task.features).text
    columns = [text.split([column.values[cell] for cell in column.cells]) for column in text.columns.values()]
    X = [task.dictionaries(words, *others) for (words, _), *others in zip(text, *columns, strict=True)]
    return X, [tags for _, tags in text]


def _score(gold: list[list[str]], predicted: list[list[str]]) -> float:
    """By seqeval: span F1, or else accuracy, in percent."""
    has_spans = any(tag.startswith("B-") for tag in chain(*gold))
    return 100 * float((f1_score if has_spans else accuracy_score)(gold, predicted))


def _race(name: str, task: Task) -> Sequence[object]:
    (X, y), (X_test, y_test) = _dictionaries(task.train, task), _dictionaries(task.scored, task)
    start = time.perf_counter()
    crfsuite.fit(zip(X, y, strict=True), str(WORK / "peer"), "lbfgs")
    their_seconds = time.perf_counter() - start
    theirs = _score(y_test, list(map(crfsuite.load(str(WORK / "peer")).tag, X_test)))

    start = time.perf_counter()
    taggers = [SequenceTagger(seed=seed).fit(X, y) for seed in SEEDS]
    our_seconds = (time.perf_counter() - start) / len(SEEDS)
    ours = _over_seeds([_score(y_test, tagger.predict(X_test)) for tagger in taggers])
    return [name, theirs, ours, f"{their_seconds:.1f}", f"{our_seconds:.1f}", f"{their_seconds / our_seconds:.1f}×"]


def peer() -> None:
    torch.set_num_threads(1)
    SequenceTagger().fit(*_dictionaries(TASKS["Addresses"].scored, TASKS["Addresses"]))  # loads the compiled loops
    header = ["Corpus", "CRFsuite", "Ours", "CRFsuite, s", "Ours, s", "Ratio"]
    table("The same dictionaries of features, and no dev data", header, (_race(*item) for item in TASKS.items()))


if __name__ == "__main__":
    main(__doc__, [peer, crf, casing, gazetteer, neural])
