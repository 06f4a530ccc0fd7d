"""What a model remembers of its training data: the words, the tags, and how often each went with each.

Also `ngrams` and `tally`, which count any events in flat integer arrays.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import pairwise, repeat

import numpy as np

from chaintag.corpora.characters import unfolded_characters
from chaintag.corpora.spans import SpanRules, SpanTags
from chaintag.corpora.strings import BOS_WORD, EOS_WORD, OOV_WORD, lookup_forms
from chaintag.corpora.tags import NO_TAG, TagSets, to_bordered
from chaintag.corpora.text import TokenTable
from chaintag.process import check_fits

OOV = 0


class WordCounts:
    """Counts of V words, of which word 0 is OOV, and K tags. New words and tags are only ever added at the end."""

    _labelled = np.zeros(0, np.int64)  # a fingerprint of the words of each sentence that had all its tags

    def __init__(self) -> None:
        self.words: dict[str, int] = {OOV_WORD: OOV}
        self.tags: list[str] = []
        self.by_tag = np.zeros((1, 0), np.float32)  # (V, K) tokens of each word with each tag
        self.usual_tag = np.full(1, NO_TAG, np.int32)  # (V,) each word's commonest; ties go to the first seen
        self.tag_bigrams = np.zeros((1, 1), np.float32)  # (K + 1, K + 1) bordered
        self.span_rules: SpanRules | None = None  # if the tags mark spans

        # Repeating a file gives it more weight but is no more evidence, so these two skip repeated sentences.
        self.times_tagged = np.zeros(1, np.float32)  # (V,)
        self.times_seen = np.zeros(1, np.float32)  # (V,) with or without a tag
        self._fingerprints = np.zeros(0, np.int64)  # of the sentences counted

    def extend(self, tags: Iterable[str], words: Iterable[str]) -> bool:
        """Add any tags and words that are new, and return whether there were any."""
        old_tags = set(self.tags)
        new_tags = [tag for tag in dict.fromkeys(tags) if tag not in old_tags]
        new_words = [word for word in words if word not in self.words and word not in (BOS_WORD, EOS_WORD)]
        if not (new_tags or new_words):
            return False
        v, k = len(self.words) + len(new_words), len(self.tags) + len(new_tags)
        check_fits(16 * v * k, f"counting {v:,} words with {k:,} tags")

        self.words.update(zip(new_words, range(len(self.words), v), strict=True))
        self.tags = [*self.tags, *new_tags]
        more_words, more_tags = (0, len(new_words)), (0, len(new_tags))
        self.by_tag = np.pad(self.by_tag, [more_words, more_tags])
        self.usual_tag = np.pad(self.usual_tag, more_words, constant_values=NO_TAG)
        self.tag_bigrams = np.pad(self.tag_bigrams, more_tags)
        self.times_tagged = np.pad(self.times_tagged, more_words)
        self.times_seen = np.pad(self.times_seen, more_words)
        return True

    @cached_property
    def unfolded(self) -> str:
        """The characters that this model never folds, such as curly quotes. One from before 0.4 knows them as such."""
        return unfolded_characters(list(self.words))

    def forms_of(self, text: TokenTable) -> list[str]:
        """(T,) the key under which these counts hold each of the text's types."""
        return lookup_forms(text.types, keep=self.unfolded) if self.unfolded else text.forms

    def word_ids(self, forms: Sequence[str]) -> np.ndarray:
        return np.fromiter(map(self.words.get, forms, repeat(OOV)), np.int64, len(forms))

    def tag_ids(self, text: TokenTable) -> np.ndarray:
        """(N,) the text's tags as indices into `self.tags`, with NO_TAG for one that is missing or unknown."""
        return text.tags_among(self.tags)

    def count(self, text: TokenTable) -> np.ndarray:
        """Count the sentences that no earlier run counted, and return a mask (S,) of them."""
        tokens = self._tokens(text)
        words, tags = tokens.T
        is_new, is_first_copy = self._remember_sentences(tokens, text.offsets)
        self._labelled = np.union1d(self._labelled, _fingerprints(words, text.offsets)[text.labelled])

        counted = text.per_token(is_new)
        self.by_tag += tally(tokens[counted], self.by_tag.shape)
        bigrams = ngrams(to_bordered(tags[counted]), text.lengths[is_new], 2)
        self.tag_bigrams += tally(bigrams, self.tag_bigrams.shape)

        distinct = text.per_token(is_new & is_first_copy)
        tagged = tags != NO_TAG
        self.times_seen += np.bincount(words[distinct], minlength=len(self.words))
        self.times_tagged += np.bincount(words[distinct & tagged], minlength=len(self.words))
        if text.sets:
            self._count_sets(text.sets.select(distinct), words[distinct])

        self._update_usual_tags(words[tagged], tags[tagged])
        self.span_rules = SpanRules.infer(self.tags, self.tag_bigrams, warn=True)
        return is_new

    def _count_sets(self, sets: TagSets, words: np.ndarray) -> None:
        """For a word that has never had a tag, share each token's count evenly among the tags in its set."""
        is_needed = sets.is_given & (self.times_tagged[words] == 0) & ~sets.foreign_to(self.tags)
        is_in_set = sets.select(is_needed).among(self.tags)  # (n, K)
        np.add.at(self.by_tag, words[is_needed], is_in_set / is_in_set.sum(1, keepdims=True, dtype=np.float32))
        np.add.at(self.times_tagged, words[is_needed], 1)

    @property
    def distinct_sentences(self) -> int:
        """The number of different sentences in the training data."""
        return len(self._fingerprints)

    def has_counted(self, text: TokenTable) -> np.ndarray:
        """(S,) whether each sentence was in the training data, with the same tags."""
        return np.isin(_fingerprints(self._tokens(text), text.offsets), self._fingerprints)

    def has_met_labelled(self, text: TokenTable) -> np.ndarray:
        """(S,) whether each sentence was in the training data with a tag on every word."""
        return np.isin(_fingerprints(self._tokens(text)[:, 0], text.offsets), self._labelled)

    def _tokens(self, text: TokenTable) -> np.ndarray:
        """(N, 2) each token's word and tag, in our numbering."""
        return np.stack([self.word_ids(self.forms_of(text))[text.words], self.tag_ids(text)], 1)

    def _remember_sentences(self, tokens: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Record the sentences. Return masks (S,) of the new ones, and of first copies in this text."""
        fingerprints = _fingerprints(tokens, offsets)
        is_new = ~np.isin(fingerprints, self._fingerprints)
        self._fingerprints = np.union1d(self._fingerprints, fingerprints)

        is_first_copy = np.zeros(len(fingerprints), bool)
        is_first_copy[np.unique(fingerprints, return_index=True)[1]] = True
        return is_new, is_first_copy

    def _update_usual_tags(self, words: np.ndarray, tags: np.ndarray) -> None:
        is_commonest = self.by_tag[words, tags] == self.by_tag.max(1)[words]
        changed, first_token = np.unique(words[is_commonest], return_index=True)
        self.usual_tag[changed] = tags[is_commonest][first_token]

    def distinct_by_tag(self, words: np.ndarray) -> np.ndarray:
        """(n, K) the rows of `by_tag` for these words, each scaled to sum to its `times_tagged`."""
        counts = self.by_tag[words]
        return counts * (self.times_tagged[words] / counts.sum(1).clip(min=1))[:, None]

    def as_attributes(self, words: np.ndarray) -> np.ndarray:
        """(n, 1 + K) how often each word was seen in all, and with each tag (section C.2)."""
        return np.column_stack([self.times_seen[words], self.distinct_by_tag(words)])

    def tags_seen_with(self, words: np.ndarray) -> np.ndarray:
        """(N, K) the tags that each word had in training. A word that had none may have any."""
        is_known = (self.times_tagged[words] > 0) & (words != OOV)
        return (self.by_tag[words] > 0) | ~is_known[:, None]

    def tags_of_span(self, type: str, length: int) -> list[str]:
        """Return the tags for a span of any type, in the scheme of these counts, or else in IOB2."""
        return list(
            _tags_of_span(tuple(self.tags), type, length, self.span_rules.scheme if self.span_rules else "IOB2")
        )

    def tags_of_types(self, types: Iterable[str]) -> list[str]:
        """Return the tags that spans of these types may need. Spans of one token and of three show them all."""
        return [tag for type in types for length in (1, 3) for tag in self.tags_of_span(type, length)]

    def frequency_of(self, word: str) -> float:
        return float(self.times_seen[self.words[word]]) if word in self.words else 0.0

    @property
    def raw_only(self) -> np.ndarray:
        """(V,) whether each word was seen, but never with a tag."""
        return (self.times_tagged == 0) & (self.times_seen > 0)

    def rare(self, most: int) -> np.ndarray:
        """Return the words with from 1 to `most` tagged tokens, or if there are none, the rarest tagged words."""
        known = self.times_tagged > 0
        limit = max(most, self.times_tagged[known].min())
        return np.flatnonzero(known & (self.times_tagged <= limit))

    def unseen_mass(self, each: float) -> np.ndarray:
        """(V,) pseudo-counts of the words never seen tagged: `each` for one seen in raw text.

        OOV has as many as there are words seen once, which is how many new words to expect (Good-Turing).
        """
        mass = np.where(self.raw_only, each, 0.0)
        mass[OOV] = np.count_nonzero(self.times_tagged == 1)
        return mass

    def state(self) -> dict[str, np.ndarray]:
        """Return the counts, under their names in a model file. The two tables are mostly zeros, so are kept sparse."""
        cells = np.flatnonzero(self.by_tag)
        bigram_cells = np.flatnonzero(self.tag_bigrams)
        return {
            "cells": cells,
            "counts": self.by_tag.flat[cells],
            "bigram_cells": bigram_cells,
            "bigrams": self.tag_bigrams.flat[bigram_cells],
            "usual": self.usual_tag,
            "support": self.times_tagged,
            "frequency": self.times_seen,
            "fingerprints": self._fingerprints,
            "labelled": self._labelled,
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Load the counts that `state` returned, once `extend` has added the words and tags."""
        self.by_tag.flat[arrays["cells"]] = arrays["counts"]
        self.tag_bigrams.flat[arrays["bigram_cells"]] = arrays["bigrams"]
        self.usual_tag[:] = arrays["usual"]
        self.times_tagged[:] = arrays["support"]
        self.times_seen[:] = arrays["frequency"]
        self._fingerprints = arrays["fingerprints"]
        self._labelled = arrays.get("labelled", self._labelled)  # older files do not say
        self.span_rules = SpanRules.infer(self.tags, self.tag_bigrams)


@lru_cache(1024)
def _tags_of_span(tagset: tuple[str, ...], type: str, length: int, scheme: str) -> list[str]:
    return SpanTags(tagset).tags_of_span(type, length, scheme)


def _fingerprints(tokens: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(S,) a 64-bit hash of each sentence."""
    import hashlib  # it loads OpenSSL, which a model that only tags can do without

    sentences = (tokens[start:stop].tobytes() for start, stop in pairwise(offsets))
    digests = b"".join(hashlib.blake2b(sentence, digest_size=8).digest() for sentence in sentences)
    return np.frombuffer(digests, "<i8")


# Counting events in flat integer arrays


def ngrams(values: np.ndarray, lengths: np.ndarray, n: int) -> np.ndarray:
    """(N + S, n) the n-gram that ends at each token and at each EOS, with 0 for the boundary.

    `values` (N,) are positive, or negative where unknown.
    """
    # Put n - 1 zeros before each sentence, and after the last.
    edges = np.append(0, lengths.cumsum())
    padded = np.insert(values.astype(np.int64), np.repeat(edges, n - 1), 0)
    # Sentence s and its EOS own lengths[s] + 1 windows. The n - 2 after them straddle two sentences, and are skipped.
    sentence = np.repeat(np.arange(len(lengths)), lengths + 1)
    starts = np.arange(len(sentence)) + sentence * (n - 2)
    return padded[starts[:, None] + np.arange(n)]


def tally(events: np.ndarray, shape: tuple[int, ...], weights: np.ndarray | None = None) -> np.ndarray:
    """Count the rows of `events` (n, len(shape)) into a float64 table, skipping any row with a negative value."""
    known = (events >= 0).all(1)
    cells = np.ravel_multi_index(tuple(events[known].T), shape)
    totals = np.bincount(cells, None if weights is None else weights[known], math.prod(shape))
    return totals.reshape(shape).astype(np.float64, copy=False)
