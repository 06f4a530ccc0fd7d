"""--patterns, --partial and a ready-made --teacher. No dev label plays any part in training."""

from __future__ import annotations

import json
import random
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import SEEDS
from common import DATA, main, score, table
from entities import DUTCH, TASKS, sentences
from lexicons import CASED, MULTILINGUAL

import chaintag

_FOLDER = tempfile.TemporaryDirectory()
WORK = Path(_FOLDER.name)
IBAN = {"label": "IBAN", "regex": r"[A-Z]{2}[0-9]{2}[A-Z0-9]{11,30}"}


def _raw(tagged: Sequence[Sequence[tuple[str, Any]]]) -> list[list[tuple[str, None]]]:
    return [[(word, None) for word, _ in pairs] for pairs in tagged]


def _mean(run: Callable[[int], Any]) -> Any:
    return np.mean(list(map(run, SEEDS)), 0).tolist()


def _new_and_others(model: Any, dev: Any, new: str) -> list[float]:
    """The F1 of the new type, and of all the others together."""
    by_type = chaintag.evaluate(model, dev)["spans"]["by_type"]
    others = [counts for type, counts in by_type.items() if type != new]
    spans = sum(counts["gold"] + counts["predicted"] for counts in others)
    return [100 * by_type[new]["f1"], 200 * sum(counts["correct"] for counts in others) / spans]


def patterns() -> None:
    def row(name: str, raw: Any, dev: Any, path: Path, lexicon: str) -> Sequence[object]:
        def taught(seed: int, lexicon: str | None) -> list[float]:
            model = chaintag.train(raw, patterns=path, lexicon=lexicon, seed=seed)
            scores = []
            for rules in (model.patterns, None, path):
                model.patterns = rules
                scores.append(score(chaintag.evaluate(model, dev)))
            return scores

        blank = chaintag.train([[("a", "O")], [("\0", "B-X")]], kind="baseline", patterns=path)
        alone = score(chaintag.evaluate(blank, dev))
        return [name, alone, *_mean(lambda seed: taught(seed, None)), _mean(lambda seed: taught(seed, lexicon))[0]]

    dutch, drugs = sentences(DUTCH.train), DATA / "drugs"
    texts = [{"text": json.loads(line)["text"]} for line in (drugs / "train.jsonl").read_text("utf-8").splitlines()]
    jobs: list[tuple[Any, ...]] = [
        (
            "Dutch",
            _raw(dutch[: len(dutch) // 2]),
            sentences(DUTCH.scored),
            DUTCH.train.with_name("patterns.jsonl"),
            MULTILINGUAL,
        ),
        ("drugs", texts, drugs / "dev.jsonl", drugs / "patterns.jsonl", CASED),
    ]
    header = ["", "The patterns alone", "The model", "With no rules", "With every name a rule", "With `--lexicon`"]
    table("Dev F1 from patterns and raw text", header, (row(*job) for job in jobs))


def partial() -> None:
    train, dev = sentences(DUTCH.train), sentences(DUTCH.scored)

    def run(seed: int, way: str, lexicon: str | None) -> list[float]:
        shuffled = random.Random(seed).sample(train, len(train))
        old = [[(word, "O" if tag.endswith("MISC") else tag) for word, tag in pairs] for pairs in shuffled[:2000]]
        new = [pairs for pairs in shuffled[2000:] if any(tag == "B-MISC" for _, tag in pairs)][:30]
        data, more = {"The old alone": (old, None), "Both as `--train`": (old + new, None)}.get(way, (new, old))
        return _new_and_others(chaintag.train(data, partial=more, lexicon=lexicon, seed=seed), dev, "MISC")

    def row(way: str) -> Sequence[object]:
        return [way, *_mean(lambda seed: run(seed, way, None)), *_mean(lambda seed: run(seed, way, MULTILINGUAL))]

    header = ["", "MISC", "The others", "MISC, with `--lexicon`", "The others"]
    table("Dutch dev F1", header, map(row, ["The old alone", "Both as `--train`", "The old as `--partial`"]))


def tickets() -> None:
    old = DATA / "tickets/train.jsonl"
    lines = old.with_name("new-type.jsonl").read_text("utf-8").splitlines(keepends=True)
    new, scored = WORK / "new.jsonl", WORK / "scored.jsonl"
    new.write_text("".join(lines[:15]), "utf-8")
    scored.write_text("".join(lines[15:]), "utf-8")

    def row(name: str, data: Path, **options: Any) -> Sequence[object]:
        def run(seed: int) -> list[float]:
            model = chaintag.train(data, seed=seed, **options)
            return [
                *_new_and_others(model, scored, "IBAN"),
                score(chaintag.evaluate(model, old.with_name("test.jsonl"))),
            ]

        return [name, *_mean(run)]

    rows = row("Before", old), row("`--partial`", new, partial=old), row("`--patterns`", old, patterns=[IBAN])
    table("F1 on the other half of new-type.jsonl", ["", "IBAN", "The others", "test.jsonl"], rows)


def teacher() -> None:
    """The teacher's types are CoNLL's, so only people and places are scored, under each corpus's names for them."""
    train, dev = TASKS["WNUT"][:2]
    renamed = {"person": "PER", "location": "LOC"}
    gold = [[(w, tag[:2] + renamed[tag[2:]] if tag[2:] in renamed else "O") for w, tag in s] for s in sentences(dev)]
    model = chaintag.train(_raw(sentences(train)), teacher="dslim/bert-base-NER", lexicon=CASED)
    by_type = chaintag.evaluate(model, gold)["spans"]["by_type"]
    table("WNUT dev F1 of the student", list(renamed), [[100 * by_type[type]["f1"] for type in renamed.values()]])


if __name__ == "__main__":
    main(__doc__, [patterns, partial, tickets, teacher])
