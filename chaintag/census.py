"""What a model remembers of its training data: the words, the tags, and how often each went with each."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterable, Sequence
from itertools import pairwise, repeat
from typing import Any

import numpy as np
import torch

from .counts import ngrams, tally
from .memory import check_fits
from .spans import SpanTags
from .text import BOS_WORD, EOS_WORD, OOV_WORD, Text

log = logging.getLogger(__name__)

OOV = 0


class Census:
    """V words, of which word 0 is OOV, and K tags. Both only ever grow at the end."""

    def __init__(self) -> None:
        self.words: dict[str, int] = {OOV_WORD: OOV}
        self.tags: list[str] = []
        self.counts = np.zeros((1, 0), np.float32)  # (V, K) tagged tokens
        self.usual = np.full(1, -1, np.int32)  # (V,) the commonest tag; of equals, the first seen with the word
        # Repeating a file gives it more weight but is no more evidence, so these skip repeated sentences.
        self.support = np.zeros(1, np.float32)  # (V,) tagged tokens
        self.frequency = np.zeros(1, np.float32)  # (V,) all tokens
        self.bigrams = np.zeros((1, 1), np.float32)  # (K + 1, K + 1) of tags, bordered
        self.scheme: str | None = None  # of span tags, judged from the bigrams
        self.allowed_bigrams = np.ones((1, 1), bool)  # under that scheme
        self._fingerprints = np.zeros(0, np.int64)  # of the sentences counted

    def extend(self, tags: Iterable[str], words: Iterable[str]) -> bool:
        """Add those that are new, and say if any was."""
        tags = list(dict.fromkeys([*self.tags, *tags]))
        new = [word for word in words if word not in self.words and word not in (BOS_WORD, EOS_WORD)]
        size = len(self.words) + len(new)
        if (size, len(tags)) == self.counts.shape:
            return False
        check_fits(16 * size * len(tags), f"counting {size:,} words with {len(tags):,} tags")
        self.counts = np.pad(self.counts, [(0, len(new)), (0, len(tags) - len(self.tags))])
        self.bigrams = np.pad(self.bigrams, (0, len(tags) - len(self.tags)))
        self.support, self.frequency = np.pad(self.support, (0, len(new))), np.pad(self.frequency, (0, len(new)))
        self.usual = np.pad(self.usual, (0, len(new)), constant_values=-1)
        self.words.update(zip(new, range(len(self.words), size), strict=True))
        self.tags = tags
        return True

    def word_ids(self, forms: Sequence[str]) -> np.ndarray:
        return np.fromiter(map(self.words.get, forms, repeat(OOV)), np.int64, len(forms))

    def tag_ids(self, text: Text) -> np.ndarray:
        """(N,) with -1 for a tag that is missing, or is not one of ours."""
        index = {tag: i for i, tag in enumerate(self.tags)}
        return np.array([*(index.get(name, -1) for name in text.tag_names), -1])[text.tags]

    def count(self, text: Text) -> np.ndarray:
        """Count the sentences that no earlier run counted, and return which (S,) they are."""
        tokens = np.stack([self.word_ids(text.forms)[text.words], self.tag_ids(text)], 1)  # (N, 2)
        hashes = [hashlib.blake2b(tokens[a:b].tobytes(), digest_size=8).digest() for a, b in pairwise(text.offsets)]
        prints = np.frombuffer(b"".join(hashes), "<i8")
        fresh, distinct = ~np.isin(prints, self._fingerprints), np.zeros(len(text), bool)
        distinct[np.unique(prints, return_index=True)[1]] = True
        self._fingerprints = np.union1d(self._fingerprints, prints)

        self.counts += tally(tokens[np.repeat(fresh, text.lengths)], self.counts.shape)
        words, tags = tokens[tokens[:, 1] >= 0].T
        leading = self.counts[words, tags] == self.counts.max(1)[words]
        changed, first = np.unique(words[leading], return_index=True)
        self.usual[changed] = tags[leading][first]
        words, tags = tokens[np.repeat(fresh & distinct, text.lengths)].T
        self.support += np.bincount(words[tags >= 0], minlength=len(self.words))
        self.frequency += np.bincount(words, minlength=len(self.words))

        tags = bordered(tokens[np.repeat(fresh, text.lengths), 1])
        self.bigrams += tally(ngrams(tags, text.lengths[fresh], 2), self.bigrams.shape)
        self._warn_of_strays(self._judge_scheme())
        return fresh

    def _judge_scheme(self) -> SpanTags:
        spans = SpanTags(self.tags)
        self.scheme = spans.scheme(self.bigrams)
        if self.scheme:
            self.allowed_bigrams = spans.allowed(self.scheme, self.bigrams)
        return spans

    def _warn_of_strays(self, spans: SpanTags) -> None:
        if self.scheme is None:
            if spans.has_pair():
                log.warning("Some tags look like span tags, but too many do not, so spans are not scored")
        elif strays := spans.strays(self.scheme, self.bigrams):
            log.warning(
                f"The tags mark spans in the {self.scheme} scheme, in which these are strays: {' '.join(strays[:8])}; "
                "any that is no span tag counts as O"
            )

    def evidence(self, words: np.ndarray) -> np.ndarray:
        """The `counts` of these words, with each row scaled to sum to its `support`."""
        counts = self.counts[words]
        return counts * (self.support[words] / counts.sum(1).clip(min=1))[:, None]

    def usual_tags(self, text: Text) -> np.ndarray:
        """(N,) each word's most frequent tag, or else the most frequent of all."""
        usual = self.usual[self.word_ids(text.forms)]
        return np.where(usual >= 0, usual, self.counts.sum(0).argmax())[text.words]

    def frequency_of(self, word: str) -> float:
        return float(self.frequency[self.words[word]]) if word in self.words else 0.0

    def rare(self, most: int) -> np.ndarray:
        """The words with from 1 to `most` tagged tokens, or if there are none, the rarest."""
        known = self.support > 0
        return np.flatnonzero(known & (self.support <= max(most, self.support[known].min())))

    def unseen_mass(self, each: float) -> np.ndarray:
        """(V,) pseudo-counts of the words never seen tagged: `each` for one seen in raw text.

        OOV has as many as there are words seen once, which is how many new words to expect (Good-Turing).
        """
        mass = each * ((self.support == 0) & (self.frequency > 0))
        mass[OOV] = np.count_nonzero(self.support == 1)
        return mass

    def state(self) -> dict[str, Any]:
        """Everything but the words and tags, as tensors and plain values."""
        cells, bigram_cells = np.flatnonzero(self.counts), np.flatnonzero(self.bigrams)
        arrays = {
            "cells": cells,
            "counts": self.counts.flat[cells],
            "bigram_cells": bigram_cells,
            "bigrams": self.bigrams.flat[bigram_cells],
            "usual": self.usual,
            "support": self.support,
            "frequency": self.frequency,
            "fingerprints": self._fingerprints,
        }
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def restore(self, state: dict[str, Any]) -> None:
        self.counts.flat[state["cells"].numpy()] = state["counts"].numpy()
        for name in ("usual", "support", "frequency"):
            getattr(self, name)[:] = state[name].numpy()
        self.bigrams.flat[state["bigram_cells"].numpy()] = state["bigrams"].numpy()
        self._judge_scheme()
        self._fingerprints = state["fingerprints"].numpy()


def bordered(tags: np.ndarray) -> np.ndarray:
    """Tag t becomes t + 1, its index in a bordered table. A missing tag stays -1."""
    return tags + (tags >= 0)
