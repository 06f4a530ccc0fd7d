"""What people call the columns."""

from __future__ import annotations

import re
from collections.abc import Sequence


def _any_of(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE) for pattern in patterns]


# In each list, the likeliest comes first.
WORD = _any_of(r"(word|token|form)s?", r"(word|token)[ _-]?(form|text)s?|surface|orth|tok")
TEXT = _any_of(r"texts?|sentences?")  # the words, if nothing else is
TAG = _any_of(
    r"(tag|label)s?",
    r"ner[ _-]?tags",
    r"([ux]?pos|ner)([ _-]?tags?)?",
    r"(\w+[ _-])?(tag|label)s?|entity|entities|ne|i?ob2?|bio|chunks?|class|category|target",
)
_OF_TAGS = r"(.*[ _-])?({})([ _-]?(tag|label|standard)s?|[ _-].*)?"
GOLD = _any_of(_OF_TAGS.format("gold|true|truth|actual|reference|expected|correct|human|manual"))  # beside predictions
PREDICTED = _any_of(_OF_TAGS.format("pred(ict(ed|ion))?s?|guess(ed|es)?|hyp(othesis)?|sys(tem)?|output|model"))
LEMMA = _any_of(r"lemma(s|ta)?")
ROW_ID = _any_of(r"(\w+[ _-])?(id|index)")
DOCUMENT_ID = _any_of(r"(doc(ument)?|article|file|par(agraph)?|story|post)[ _-]*(#|ids?|idx|no\.?|nr|num|number|name)?")
PARSE = _any_of(r"head|dep(rel|s)?|parse|tree")
SENTENCE_ID = _any_of(r"sent(ence)?[ _-]*(#|ids?|idx|index|no\.?|nr|num|number)?")


def find(patterns: Sequence[re.Pattern[str]], names: Sequence[str]) -> int | None:
    """The column whose name fits best."""
    for pattern in patterns:
        for column, name in enumerate(names):
            if pattern.fullmatch(name):
                return column
    return None


def tag_column(names: Sequence[str]) -> int | None:
    """The column whose name says that it has the tags. Beside predictions, those are the gold ones."""
    has_predictions = find(PREDICTED, names) is not None
    return find([*GOLD, *TAG] if has_predictions else TAG, names)


def find_exactly(name: str, names: Sequence[str]) -> int | None:
    """The column that has just this name, or else has it in another case."""
    if name in names:
        return names.index(name)
    return find(_any_of(re.escape(name)), names)
