"""Tagging accuracy (section I.1). Every figure that we report comes from one table of counts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.text import Text

CATEGORIES = ("known", "seen", "novel")  # of words: tagged in training; only in raw training text; in neither
KNOWN, SEEN, NOVEL = range(3)


class Confusion:
    """Counts of (category of word, gold tag, predicted tag). Tokens with no gold tag are left out."""

    def __init__(self, is_induced: bool = False) -> None:
        self.is_induced = is_induced  # then each predicted tag is scored as the gold one that it meets most often
        self._counts: Counter[tuple[str, str, str | None]] = Counter()

    def __bool__(self) -> bool:
        return bool(self._counts)

    def add(self, gold: Text, categories: np.ndarray, predicted: np.ndarray, tagset: Sequence[str]) -> None:
        """Count a text, given its types' `categories` (T,), and the `predicted` (N,) indices into `tagset`."""
        if not gold.has_tags:
            return
        names: list[str | None] = [*tagset, None]
        predicted = np.where(predicted == NO_TAG, len(tagset), predicted)
        events = np.stack([categories[gold.words], gold.tags, predicted])[:, gold.tags != NO_TAG]  # (3, tokens)

        shape = (len(CATEGORIES), len(gold.tag_names), len(names))
        cells, counts = np.unique(np.ravel_multi_index(tuple(events), shape), return_counts=True)
        for category, tag, guess, count in zip(*np.unravel_index(cells, shape), counts.tolist(), strict=True):
            self._counts[CATEGORIES[category], gold.tag_names[tag], names[guess]] += count

    def pairs(self, renamed: Mapping[str | None, str] = {}) -> Counter[tuple[str, str | None]]:
        """Counts of (gold tag, predicted tag), with some predicted tags `renamed`."""
        pairs: Counter[tuple[str, str | None]] = Counter()
        for (_, gold, guess), count in self._counts.items():
            pairs[gold, renamed.get(guess, guess)] += count
        return pairs

    def table(self) -> np.ndarray:
        """The counts as a matrix, with a row for each gold tag and a column for each predicted one."""
        pairs = self.pairs()
        rows, columns = (
            np.unique([str(tag) for tag in tags], return_inverse=True)[1] for tags in zip(*pairs, strict=True)
        )
        table = np.zeros((rows.max() + 1, columns.max() + 1))
        table[rows, columns] = list(pairs.values())
        return table

    def many_to_one(self) -> dict[str | None, str]:
        """The gold tag that each predicted tag meets most often."""
        best: dict[str | None, str] = {}
        for (gold, guess), _ in self.pairs().most_common():
            if guess is not None:
                best.setdefault(guess, gold)
        return best

    def renaming(self) -> dict[str | None, str]:
        """The gold tag that each predicted tag is scored as, if that is not itself."""
        return self.many_to_one() if self.is_induced else {}

    def right_and_total(self) -> tuple[Counter[str], Counter[str]]:
        """The tokens that are right, and all the tokens, under "all" and under each category."""
        renamed = self.renaming()
        right: Counter[str] = Counter()
        total: Counter[str] = Counter()
        for (category, gold, guess), count in self._counts.items():
            for key in ("all", category):
                total[key] += count
                right[key] += count if renamed.get(guess, guess) == gold else 0
        return right, total

    def accuracy(self) -> dict[str, float | None]:
        """The share of tokens right, under "all" and under each category. It is None where there are no tokens."""
        right, total = self.right_and_total()
        return {key: right[key] / total[key] if total[key] else None for key in ("all", *CATEGORIES)}

    def line(self, by_category: bool = True) -> str:
        accuracy = self.accuracy() if by_category else {"all": self.accuracy()["all"]}
        return accuracy_line(accuracy) + (" (many-to-one)" if self.is_induced else "")


def accuracy_line(accuracy: Mapping[str, float | None]) -> str:
    """The line that reports the accuracies, in the starter's words."""
    parts = [f"{key}: {math.nan if share is None else share:.3%}" for key, share in accuracy.items()]
    return "Tagging accuracy: " + ", ".join(parts)
