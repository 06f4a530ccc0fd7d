"""python-crfsuite as people use it. As a program: MODEL INPUT OUTPUT tags a file of raw sentences."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import groupby, pairwise
from typing import Any

import pycrfsuite


@cache
def _shape(word: str) -> str:
    return re.sub(
        r"(.)\1+",
        r"\1",
        "".join("X" if c.isupper() else "x" if c.islower() else "d" if c.isdigit() else c for c in word),
    )


def features(words: Sequence[str]) -> list[list[str]]:
    lower = ["<s>", "<s>", *map(str.lower, words), "</s>", "</s>"]
    shapes = ["<s>", *map(_shape, words), "</s>"]
    return [
        [
            "w=" + word, "l=" + low,
            "s1=" + low[-1:], "s2=" + low[-2:], "s3=" + low[-3:], "s4=" + low[-4:],
            "p1=" + low[:1], "p2=" + low[:2], "p3=" + low[:3],
            "h-1=" + shapes[i], "h=" + shapes[i + 1], "h+1=" + shapes[i + 2],
            "l-2=" + lower[i], "l-1=" + lower[i + 1], "l+1=" + lower[i + 3], "l+2=" + lower[i + 4],
            "s-1=" + lower[i + 1][-3:], "s+1=" + lower[i + 3][-3:],
        ]
        for i, (word, low) in enumerate(zip(words, lower[2:-2], strict=True))
    ]  # fmt: skip


def dictionaries(words: Sequence[str], *columns: Sequence[str]) -> list[dict[str, str]]:
    """The same features as sklearn-crfsuite's users write them, with a window and bigrams of any other columns."""
    tokens = [dict(feature.split("=", 1) for feature in token) for token in features(words)]
    for c, column in enumerate(columns):
        padded = ["<s>", "<s>", *column, "</s>", "</s>"]
        for i, token in enumerate(tokens):
            window = padded[i : i + 5]
            token |= {f"c{c}[{offset}]": cell for offset, cell in enumerate(window, -2)}
            token |= {f"c{c}[{offset}+]": "|".join(pair) for offset, pair in enumerate(pairwise(window), -2)}
    return tokens


def _script(character: str) -> str:
    return unicodedata.name(character[0], "?").split()[0] if character.isalnum() else character


def character_dictionaries(characters: Sequence[str]) -> list[dict[str, str]]:
    """Rich features for characters: n-grams of them and of their scripts, and runs of a script."""
    padded = [*"␂␂␂", *characters, *"␃␃␃"]
    scripts = list(map(_script, padded))
    runs = [list(run) for _, run in groupby(range(len(padded)), key=scripts.__getitem__)]
    tokens = []
    for run in runs:
        first, last = run[0], run[-1]
        for i in range(max(first, 3), min(last + 1, len(padded) - 3)):
            windows = [(start, start + n) for n in (1, 2, 3) for start in range(-3, 5 - n)]
            token = {f"c[{a}:{b}]": "".join(padded[i + a : i + b]) for a, b in windows}
            token |= {f"s[{a}:{b}]": "|".join(scripts[i + a : i + b]) for a, b in windows if a >= -2 and b <= 3}
            ends = {"first": first, "last": last, "before": first - 1, "after": last + 1}
            token |= {name: padded[place] for name, place in ends.items()}
            token |= {
                "last two": "".join(padded[last - 1 : last + 1]),
                "next two": "".join(padded[last + 1 : last + 3]),
            }
            tokens.append(token)
    return tokens


def train(sentences: Iterable[tuple[Sequence[str], Sequence[str | None]]], path: str, algorithm: str) -> None:
    fit(((features(words), tags) for words, tags in sentences), path, algorithm)


def fit(sentences: Iterable[tuple[Sequence[Any], Sequence[str | None]]], path: str, algorithm: str) -> None:
    settings = {"lbfgs": {"c1": 0.1, "c2": 0.1, "max_iterations": 100}, "ap": {"max_iterations": 10}}[algorithm]
    trainer = pycrfsuite.Trainer(algorithm, settings, verbose=False)
    for tokens, tags in sentences:
        trainer.append(tokens, tags)
    trainer.train(path)


def load(path: str) -> Any:
    _shape.cache_clear()
    tagger = pycrfsuite.Tagger()
    tagger.open(path)
    return tagger


def tag_file(model: str, source: str, target: str) -> None:
    tagger = load(model)
    with open(source, encoding="utf-8") as lines, open(target, "w", encoding="utf-8") as output:
        for words in map(str.split, lines):
            output.write(" ".join(map("/".join, zip(words, tagger.tag(features(words)), strict=True))) + "\n")


if __name__ == "__main__":
    tag_file(*sys.argv[1:])
