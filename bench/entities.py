"""Entities and chunks, beside CRFsuite. About half an hour on two cores."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import crfsuite_peer as crfsuite
from accuracy import SEEDS, Job, results
from common import CRF, DATA, NEURAL, main, score, table
from seqeval.metrics import f1_score

from chaintag.corpora.corpus import Corpus
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import Text
from chaintag.sklearn import SequenceTagger
from corpus import TaggedCorpus

_FOLDER = tempfile.TemporaryDirectory()
WORK = Path(_FOLDER.name)


class Task(NamedTuple):
    train: Path
    scored: Path
    features: tuple[str, ...] = ()


DUTCH = Task(DATA / "conll2002-nl/train.txt", DATA / "conll2002-nl/dev.txt")
WNUT = Task(DATA / "wnut17/train.conll", DATA / "wnut17/dev.conll")
CHUNKS = Task(DATA / "conll2000/train.txt", DATA / "conll2000/test.txt", features=("2",))
TASKS = {"Dutch dev": DUTCH, "WNUT dev": WNUT, "CoNLL-2000 test": CHUNKS}


def _arguments(task: Task) -> tuple[str | Path, ...]:
    """CoNLL-2000 has no dev file, so every tenth training sentence is held out to stop on."""
    if task is not CHUNKS:
        return task.scored, "--train", task.train
    sentences = task.train.read_text().strip().split("\n\n")
    rest, held = WORK / "rest", WORK / "held"
    rest.write_text("\n\n".join(sentence for i, sentence in enumerate(sentences) if i % 10))
    held.write_text("\n\n".join(sentences[::10]))
    return task.scored, "--train", rest, "--dev", held, "--features 2"


def _report(title: str, jobs: dict[str, tuple[str | Path, ...]]) -> None:
    groups = [[Job((*arguments, f"--seed {seed}")) for seed in SEEDS] for arguments in jobs.values()]
    scores = (list(map(score, found)) for found in results(groups))
    rows = ([name, mean(each), " ".join(f"{f1:.2f}" for f1 in each)] for name, each in zip(jobs, scores, strict=True))
    table(title, ["Scored", "F1", "By seed"], rows)


def crf() -> None:
    _report(f"`{CRF}`", {name: (*_arguments(task), CRF) for name, task in TASKS.items()})


def neural() -> None:
    _report(f"`{NEURAL}`", {name: (*_arguments(task), NEURAL) for name, task in TASKS.items()})


def _names(corpus: Corpus) -> set[str]:
    text = corpus.text
    spans = SpanTags(text.tag_names).find(text.tags, text.lengths)
    return {" ".join(text.types[word] for word in text.words[span.start : span.end]) for span in spans}


def gazetteer() -> None:
    names = WORK / "names"
    names.write_text("\n".join(_names(TaggedCorpus(DUTCH.train))), "utf-8")
    _report("With a gazetteer of the training names", {"Dutch dev": (*_arguments(DUTCH), CRF, "--gazetteer", names)})


def _dictionaries(text: Text) -> tuple[list[list[dict[str, Any]]], list[list[Any]]]:
    """The peer's features, and the tags."""
    columns = [text.split([column.values[cell] for cell in column.cells]) for column in text.columns.values()]
    X = [crfsuite.dictionaries(words, *others) for (words, _), *others in zip(text, *columns, strict=True)]
    return X, [tags for _, tags in text]


def _race(name: str, task: Task) -> Sequence[object]:
    (X, y), (X_test, y_test) = (_dictionaries(TaggedCorpus(path, features=task.features).text) for path in task[:2])
    start = time.perf_counter()
    crfsuite.fit(zip(X, y, strict=True), str(WORK / "peer"), "lbfgs")
    middle = time.perf_counter()
    ours = SequenceTagger().fit(X, y)
    end = time.perf_counter()
    taggings = list(map(crfsuite.load(str(WORK / "peer")).tag, X_test)), ours.predict(X_test)
    times = [f"{middle - start:.1f}", f"{end - middle:.1f}", f"{(middle - start) / (end - middle):.1f}×"]
    return [name, *(100 * float(f1_score(y_test, tagging)) for tagging in taggings), *times]


def peer() -> None:
    header = ["Scored", "CRFsuite F1", "Ours", "CRFsuite, s", "Ours, s", "Ratio"]
    table("The same dictionaries of features, and no dev data", header, (_race(*item) for item in TASKS.items()))


if __name__ == "__main__":
    main(__doc__, [peer, crf, gazetteer, neural])
