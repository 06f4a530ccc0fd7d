"""An encoder as --lexicon: what it gains, and what it costs."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, median
from typing import Any

from accuracy import SEEDS
from common import CORPORA, COURSE, CRF, ROOT, Args, main, metrics, process, score, table
from entities import DUTCH, TASKS, sentences

import chaintag

CASED, UNCASED = "google-bert/bert-base-cased", "google-bert/bert-base-uncased"
MULTILINGUAL, SMALL = "google-bert/bert-base-multilingual-cased", "sentence-transformers/all-MiniLM-L6-v2"
FEW, RAW, DEV = (COURSE / name for name in ("ensup4k", "enraw", "endev"))
_FOLDER = tempfile.TemporaryDirectory()
WORK = Path(_FOLDER.name)


def gains() -> None:
    """Sentences given as lists have no marks of documents."""

    def row(name: str, kind: str, train: Any, dev: Any, lexicons: Sequence[str | None]) -> Sequence[object]:
        def mean_score(lexicon: str | None) -> float:
            models = (chaintag.train(train, dev, kind, lexicon=lexicon, seed=seed) for seed in SEEDS)
            return mean(score(chaintag.evaluate(model, dev)) for model in models)

        return [name, *(mean_score(each) if each in lexicons else "" for each in everything)]

    everything = [None, CASED, MULTILINGUAL, UNCASED, SMALL]
    wnut, dutch = (list(map(sentences, task[:2])) for task in (TASKS["WNUT"], DUTCH))
    wikiann = list(map(sentences, CORPORA["WikiANN F1"]))
    jobs: list[tuple[Any, ...]] = [
        ("endev from ensup4k", "crf-awesome", FEW, DEV, everything),
        ("endev from ensup, the handout's HMM", "hmm", *CORPORA["endev"], everything[:2]),
        ("WNUT F1", "crf-awesome", *wnut, everything),
        ("WikiANN F1 from 500 sentences", "crf-awesome", wikiann[0][:500], wikiann[1], everything[:2]),
        ("Dutch F1 from 500 sentences", "crf-awesome", dutch[0][:500], dutch[1], everything[:3]),
        ("Dutch F1", "crf-awesome", *dutch, [None, MULTILINGUAL]),
    ]
    table("The mean of three seeds", ["", "Without", *map(str, everything[1:])], (row(*job) for job in jobs))


def costs() -> None:
    """ensup4k's model, trained and used by whole processes. One word in twenty of the long texts is new."""
    chaintag.train(FEW, lexicon=CASED, max_steps=10)  # which caches the table
    words = [line.split() for line in RAW.read_text().splitlines()]
    for copies in (10, 40):
        lines = (
            [f"{w}{copy}x" if i % 20 == 19 else w for i, w in enumerate(s)] for copy in range(copies) for s in words
        )
        (WORK / f"long{copies}").write_text("\n".join(map(" ".join, lines)))

    def row(flags: str) -> Sequence[object]:
        path = WORK / "model"
        outputs: tuple[Args, ...] = ("-m", path, "-o", WORK / "output")
        training = median(
            process(ROOT / "tag.py", DEV, "-t", FEW, CRF, flags, "--fresh", *outputs)[0] for _ in range(3)
        )

        def seconds() -> float:
            model, start = chaintag.load(path, frozen=True), time.perf_counter()
            model.tag(words)
            return time.perf_counter() - start

        speed = sum(map(len, words)) / median(seconds() for _ in range(7))
        long = ("{:.1f} s, {:.0f} MB".format(*process(ROOT / "tag.py", WORK / f"long{n}", *outputs)) for n in (10, 40))
        return [flags or "Without", training, path.stat().st_size / 1e6, f"{speed:,.0f}", *long]

    header = ["", "Training, s", "File, MB", "Tokens a second", "1M tokens", "4M tokens"]
    table(f"`{CRF}` on ensup4k", header, map(row, ["", f"--lexicon {CASED}"]))


def student() -> None:
    """Both students have the same teacher, which the first run fine-tunes."""

    def row(flags: str) -> Sequence[object]:
        found = metrics(DEV, "-t", FEW, RAW, CRF, flags, "--teacher", SMALL, "--fresh -m", WORK / "student")
        return [flags or "Without", score(found), score(metrics(DEV, "-m", WORK / "student.teacher"))]

    table("endev from ensup4k and enraw", ["", "Student", "Teacher"], map(row, ["", f"--lexicon {CASED}"]))


if __name__ == "__main__":
    main(__doc__, [gains, costs, student])
