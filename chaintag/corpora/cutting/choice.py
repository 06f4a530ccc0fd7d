"""Choosing the rules under which the tokens can express the training data's spans."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from chaintag.corpora.cutting.rules import RuleCutter, Rules
from chaintag.corpora.passage import Label, Passage

# Each change makes tagging harder, so it must rescue at least this share of the spans.
_CHANGES: list[tuple[dict[str, Any], float]] = [
    ({"grain": "pieces"}, 0.02),
    ({"grain": "characters"}, 0.1),
    ({"finds_sentences": False}, 0.02),
]
_FEWEST_RESCUED = 3  # spans; fewer may be slips of the mouse


def choose_rules(texts: Sequence[str], labels: Sequence[Sequence[Label]], frequency: Callable[[str], float]) -> Rules:
    """The usual rules, unless the `labels` of these texts often end inside words, or cross sentences."""

    def expressed_under(rules: Rules) -> int:
        return sum(map(_expressed, RuleCutter(rules, frequency).documents(texts), labels))

    total = sum(map(len, labels))
    rules = Rules()
    expressed = expressed_under(rules)
    for change, worth in _CHANGES:
        needed = expressed + max(_FEWEST_RESCUED, worth * total)
        rival = rules._replace(**change)
        if needed <= total and (by_rival := expressed_under(rival)) >= needed:
            rules, expressed = rival, by_rival
    return rules


def _expressed(sentences: Sequence[Passage], labels: Sequence[Label]) -> int:
    """How many of the labels start and end where tokens of one sentence do."""
    sentence_at_start = {start: i for i, sentence in enumerate(sentences) for start, _ in sentence.bounds}
    sentence_at_end = {end: i for i, sentence in enumerate(sentences) for _, end in sentence.bounds}
    return sum(sentence_at_start.get(label.start, -1) == sentence_at_end.get(label.end) for label in labels)
