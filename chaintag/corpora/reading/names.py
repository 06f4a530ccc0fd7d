"""What people call the columns."""

from __future__ import annotations

import re
from collections.abc import Sequence


def _any_of(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE) for pattern in patterns]


# In each list, the likeliest comes first.
WORD_NAMES = _any_of(r"(word|token|form)s?", r"(word|token)[ _-]?(form|text)s?|surface|orth|tok")
TEXT_NAMES = _any_of(r"texts?|sentences?")  # the words, if nothing else is
TAG_NAMES = _any_of(
    r"(tag|label)s?",
    r"ner[ _-]?tags",
    r"([ux]?pos|ner)([ _-]?tags?)?",
    r"(\w+[ _-])?(tag|label)s?|entity|entities|ne|i?ob2?|bio|chunks?|class|category|target",
)
_OF_TAGS = r"(.*[ _-])?({})([ _-]?(tag|label|standard)s?|[ _-].*)?"
GOLD_NAMES = _any_of(
    _OF_TAGS.format("gold|true|truth|actual|reference|expected|correct|human|manual")
)  # beside predictions
PREDICTED_NAMES = _any_of(_OF_TAGS.format("pred(ict(ed|ion))?s?|guess(ed|es)?|hyp(othesis)?|sys(tem)?|output|model"))
LEMMA_NAMES = _any_of(r"lemma(s|ta)?")
ROW_ID_NAMES = _any_of(r"(\w+[ _-])?(id|index)")
DOCUMENT_ID_NAMES = _any_of(
    r"(doc(ument)?|article|file|par(agraph)?|story|post)[ _-]*(#|ids?|idx|no\.?|nr|num|number|name)?"
)
PARSE_NAMES = _any_of(r"head|dep(rel|s)?|parse|tree")
SENTENCE_ID_NAMES = _any_of(r"sent(ence)?[ _-]*(#|ids?|idx|index|no\.?|nr|num|number)?")


def column_named_like(patterns: Sequence[re.Pattern[str]], names: Sequence[str]) -> int | None:
    """The column whose name fits best."""
    for pattern in patterns:
        for column, name in enumerate(names):
            if pattern.fullmatch(name):
                return column
    return None


def column_named_as_tags(names: Sequence[str]) -> int | None:
    """The column whose name says that it has the tags. Beside predictions, those are the gold ones."""
    has_predictions = column_named_like(PREDICTED_NAMES, names) is not None
    return column_named_like([*GOLD_NAMES, *TAG_NAMES] if has_predictions else TAG_NAMES, names)


def column_named(name: str, names: Sequence[str]) -> int | None:
    """The column that has just this name, or else has it in another case."""
    if name in names:
        return names.index(name)
    return column_named_like(_any_of(re.escape(name)), names)
