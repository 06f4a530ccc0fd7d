"""The labelling loop, simulated: how well --suspects finds spoiled labels, and what --uncertain saves."""

from __future__ import annotations

import json
import random
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from statistics import mean

import numpy as np
from common import CORPORA, CRF, DATA, ROOT, main, process, score, table

import chaintag
from corpus import TaggedCorpus

Sentence = list[tuple[str, str]]

TASKS = {
    "Dutch": (DATA / "conll2002-nl/train.txt", DATA / "conll2002-nl/dev.txt"),
    "WNUT": (DATA / "wnut17/train.conll", DATA / "wnut17/dev.conll"),
    "endev": CORPORA["endev"],
}
SEEDS = range(3)
_SPOILED = 0.05  # of the sentences
_FIRST_SENTENCES, _IN_A_ROUND, _BUDGET = 50, 1500, 20_000  # the last two are tokens


def _sentences(path: Path) -> list[Sentence]:
    return [list(zip(words, map(str, tags), strict=True)) for words, tags in TaggedCorpus(path).text]


def _spans(tags: list[str]) -> list[range]:
    edges = [i for i, tag in enumerate([*tags, "O"]) if not tag.startswith("I-")]
    return [range(start, stop) for start, stop in pairwise(edges) if tags[start] != "O"]


def _spoiled(tags: list[str], types: list[str], rng: random.Random) -> list[str]:
    """The tags with one span given the wrong type, a wrong boundary, or missed."""
    span = rng.choice(_spans(tags))
    type = tags[span.start][2:]
    tags = ["O" if i in span else tag for i, tag in enumerate(tags)]
    moved = [range(span.start + left, span.stop + right) for left, right in ((-1, 0), (1, 0), (0, -1), (0, 1))]
    moved = [each for each in moved if each and each.start >= 0 and tags[each.start : each.stop] == ["O"] * len(each)]
    fault = rng.choice(["type", "missed", "boundary"] if moved else ["type", "missed"])
    if fault == "type":
        type = rng.choice([other for other in types if other != type])
    elif fault == "boundary":
        span = rng.choice(moved)
    for i in span if fault != "missed" else ():
        tags[i] = f"{'B' if i == span.start else 'I'}-{type}"
    return tags


def with_spoiled_labels(path: Path, seed: int) -> list[dict[str, object]]:
    """The file's sentences as records, of which those that have been spoiled have the id 1."""
    rng, sentences = random.Random(seed), _sentences(path)
    taggings = [[tag for _, tag in sentence] for sentence in sentences]
    types = sorted({tag[2:] for tags in taggings for tag in tags} - {""})
    chosen = set(rng.sample([i for i, tags in enumerate(taggings) if _spans(tags)], round(_SPOILED * len(sentences))))
    return [
        {
            "id": int(i in chosen),
            "words": [word for word, _ in sentence],
            "tags": _spoiled(tags, types, rng) if i in chosen else tags,
        }
        for i, (sentence, tags) in enumerate(zip(sentences, taggings, strict=True))
    ]


def suspects() -> None:
    files = {"Dutch": TASKS["Dutch"][0], "WNUT": TASKS["WNUT"][0], "CoNLL-2000": DATA / "conll2000/train.txt"}

    def row(name: str) -> list[object]:
        with tempfile.TemporaryDirectory() as folder:
            train, found = Path(folder, "train"), Path(folder, "found")
            records = with_spoiled_labels(files[name], seed=1)
            train.write_text("".join(json.dumps(record) + "\n" for record in records))
            seconds, _ = process(ROOT / "tag.py", "-t", train, CRF, "--suspects", found)
            ranking = [json.loads(line)["id"] for line in found.read_text("utf-8").split("\n")[:-1]]
        spoiled = sum(record["id"] == 1 for record in records)
        return [name, spoiled, sum(ranking[:100]), sum(ranking[:spoiled]), round(seconds)]

    table("Suspects", ["", "Spoiled", "Of the first 100", "Of as many as that", "Seconds"], map(row, files))


def learning_curve(name: str, seed: int, by_doubt: bool) -> Iterator[tuple[int, float]]:
    """The tokens labelled and the dev score, after each round. The dev data plays no part in training."""
    pool, dev = map(_sentences, TASKS[name])
    random.Random(seed).shuffle(pool)
    labelled, pool = pool[:_FIRST_SENTENCES], pool[_FIRST_SENTENCES:]
    while True:
        model, tokens = chaintag.train(labelled, seed=seed), sum(map(len, labelled))
        yield tokens, score(chaintag.evaluate(model, dev))
        if tokens >= _BUDGET:
            return
        order = list(range(len(pool)))
        if by_doubt:
            order = model.uncertain([[word for word, _ in sentence] for sentence in pool], _IN_A_ROUND // 3)
        enough = np.cumsum([len(pool[i]) for i in order]).searchsorted(min(_IN_A_ROUND, _BUDGET - tokens)) + 1
        chosen = set(order[:enough])
        labelled += [pool[i] for i in sorted(chosen)]
        pool = [sentence for i, sentence in enumerate(pool) if i not in chosen]


def uncertain() -> None:
    sizes = np.arange(2000, _BUDGET + 1, 100)

    def mean_curve(name: str, by_doubt: bool) -> np.ndarray:
        curves = (np.array(list(learning_curve(name, seed, by_doubt))).T for seed in SEEDS)
        return np.array(list(map(mean, zip(*(np.interp(sizes, *curve) for curve in curves), strict=True))))

    def row(name: str) -> list[object]:
        at_random, chosen = mean_curve(name, by_doubt=False), mean_curve(name, by_doubt=True)
        enough = sizes[chosen >= at_random[-1]]
        return [name, float(at_random[-1]), float(chosen[-1]), int(enough[0]) if len(enough) else "none"]

    table("Choosing what to label", ["", "At random", "Chosen", "Tokens to match random"], map(row, TASKS))


if __name__ == "__main__":
    main(__doc__, [suspects, uncertain])
