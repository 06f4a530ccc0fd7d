"""A model's patterns as rules: each match is fixed in the trellis by its τ, and the model tags around it.

A model has no scores for a type that only its patterns know. Such a match is fixed as O, and renamed afterwards.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import ANY_TAG, NO_TAG, TagSets, as_sets
from chaintag.corpora.text import TokenTable
from chaintag.features.patterns import matcher_of
from chaintag.inference.base import ColumnModel
from chaintag.inference.decode import Tagging


class FixedMatches:
    """The matches of a `model`'s patterns in a text. Any tags that the text has must be kept, and come first."""

    def __init__(self, model: ColumnModel, text: TokenTable) -> None:
        self._own_tags, self._all_tags = model.counts.tags, model.all_tags
        self._text = text
        self._spans = SpanTags(self._all_tags)
        matcher = matcher_of(model.state.patterns)
        numbers = {tag: number for number, tag in enumerate(self._all_tags)}
        self._matches: list[tuple[slice, list[int]]] = []  # each one's tokens, and its tags among `all_tags`
        for match in matcher(text):
            tags = model.counts.tags_of_span(matcher.type_of(match), match.end - match.start)
            self._matches.append((slice(match.start, match.end), [numbers[tag] for tag in tags]))
        if text.has_tags or text.sets:
            is_possible = as_sets(text.tau(self._all_tags), len(self._all_tags))  # (N, all tags)
            self._matches = [
                (tokens, tags) for tokens, tags in self._matches if is_possible[tokens, tags].diagonal().all()
            ]

    def constrained(self) -> TokenTable:
        """Return the text with each match's tags as its τ. Nor may the token to either side join its span."""
        text, k = self._text, len(self._own_tags)
        sets = text.sets.each() if text.sets else [ANY_TAG] * len(text.words)
        sentence_starts = set(text.offsets.tolist())
        fixed: dict[int, int] = {}
        for tokens, tags in self._matches:
            in_trellis = tags if max(tags) < k else [self._outside] * len(tags)
            fixed.update(zip(range(tokens.start, tokens.stop), in_trellis, strict=True))
            may_precede, may_follow = self._spans.neighbours_apart(in_trellis[0], in_trellis[-1])  # (all tags,) each
            for token, edge, is_apart in (
                (tokens.start - 1, tokens.start, may_precede),
                (tokens.stop, tokens.stop, may_follow),
            ):
                if edge not in sentence_starts and text.tags[token] == NO_TAG:
                    apart = [tag for tag in compress(self._own_tags, is_apart) if tag in (sets[token] or [tag])]
                    sets[token] = tuple(sorted(apart)) or sets[token]
        for token, tag in fixed.items():
            sets[token] = (self._own_tags[tag],)
        return replace(text, sets=TagSets.of(sets))

    @property
    def _outside(self) -> int:
        """The model's own tag for a token in no span. If it has none, any tag will do."""
        return int(self._spans.outside[1:].argmax())

    def renamed(self, tagging: Tagging) -> Tagging:
        """Return the tagging of the `constrained` text, with the true tags for the matches that were fixed as O."""
        tagging = replace(tagging, tagset=self._all_tags, rule_matches=len(self._matches))
        if tagging.marginals is not None:
            tagging.marginals = np.pad(tagging.marginals, [(0, 0), (0, len(self._all_tags) - len(self._own_tags))])
        for tokens, tags in self._matches:
            if NO_TAG in tagging.tags[tokens]:  # no tagging explains its sentence
                continue
            tagging.tags[tokens] = tags
            if tagging.marginals is not None:
                tagging.marginals[tokens] = np.eye(len(self._all_tags))[tags]
            if tagging.nbest is not None:
                tagging.nbest[tokens] = np.array(tags)[:, None]
            if tagging.span_confidence is not None:
                tagging.span_confidence[tokens.start] = 1
            if tagging.explanations is not None:
                tagging.explanations[tokens] = [
                    {"tag": self._all_tags[tag], "runner_up": None, "terms": [], "pattern": True} for tag in tags
                ]
        return tagging
