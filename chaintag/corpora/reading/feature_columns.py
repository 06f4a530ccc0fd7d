"""Finding in a file the columns that `--features` named, or that a model remembers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from chaintag.corpora.formats.base import Roles, tokens
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reading.profile import Profile
from chaintag.corpora.reading.sample import Sample
from chaintag.corpora.reading.shape import ROWS_TO_JUDGE
from chaintag.corpora.reading.wanted import holds_lemmas
from chaintag.corpora.shares import HALF, NEARLY_ALL, nearly_all, share, the_bulk
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.token_data import Column

_USUAL_VALUES = 200
_TAGS_TO_A_VALUE = 1.1  # at most, on average, in a column that gives the tag away


def usual_values(column: Column) -> tuple[str, ...]:
    """The values to know a column by in another file. It has none if they are open-ended, as lemmas are."""
    counts = Counter(dict(enumerate(np.bincount(column.cells).tolist())))
    commonest = counts.most_common(_USUAL_VALUES)
    covered = sum(count for _, count in commonest if count > 1)
    return tuple(column.values[value] for value, _ in commonest) if covered >= NEARLY_ALL * len(column.cells) else ()


def shows_usual_values(lines: Sequence[str], known: Known) -> bool:
    """Whether these are rows of a table with the model's columns. A few such rows could pass for sentences."""
    usual = {value for values in (known.layout.features or {}).values() for value in values}
    rows = [row for row in map(tokens, lines[:ROWS_TO_JUDGE]) if row] if usual else []
    return len(set(map(len, rows))) == 1 and the_bulk(rows, lambda row: usual.intersection(row[1:]))


def is_worth_suggesting(sample: Sample, column: int, roles: Roles) -> bool:
    """Whether a column might help as a feature, and would not leak the answers.

    Annotation is added from left to right, so new text will not have the columns that come after the tag.
    """
    profile, tags = sample[column], sample[roles.tag]
    if column > roles.tag or profile.is_filler or profile.measures_something or profile.numbers_sentences:
        return False
    if holds_lemmas(sample, column, roles.word) or _is_id_or_parse(sample, column):
        return False
    if isinstance(sample.format, Conllu):  # a word's own columns give each other away
        return tags.marks_spans and sample.name(column) in ("upos", "xpos")
    pairs = set(zip(profile.cells, tags.cells, strict=True))
    settles_the_tag = len(pairs) <= _TAGS_TO_A_VALUE * profile.distinct
    return not settles_the_tag


def _is_id_or_parse(sample: Sample, column: int) -> bool:
    named = names.column_named_like(
        [*names.ROW_ID_NAMES, *names.DOCUMENT_ID_NAMES, *names.PARSE_NAMES], [sample.name(column) or ""]
    )
    has_brackets = nearly_all(sample[column].values, lambda cell: "*" in cell)  # as in `(S(NP*`
    return named is not None or has_brackets


def find_feature_columns(sample: Sample, known: Known) -> tuple[int, ...]:
    """The place in this file of each column that the model reads besides the words."""
    found: list[int] = []
    for name, usual in (known.layout.features or {}).items() if sample.records else ():
        free = [] if sample.is_fixed else [column for column in sample.columns if column not in found]
        found.append(_find(sample, known, name, usual, free))
    return tuple(found)


def _find(sample: Sample, known: Known, name: str, usual: Sequence[str], free: list[int]) -> int:
    """The column that a feature's name or number points to, unless only another has the feature's usual values."""
    header = sample.format.names
    named = int(name) - 1 if name.isdecimal() else names.column_named(name, header)
    expected = named if named in free else None

    def likeness(column: int) -> float:
        return share(sample[column].cells, set(usual).__contains__)

    if expected is not None and (likeness(expected) >= HALF or not sample[expected].cells):
        return expected
    alike = [column for column in free if likeness(column) >= NEARLY_ALL]
    alike = [column for column in alike if not _holds_something_else(sample[column], known)]
    if alike:
        return max(alike, key=likeness)

    such_as = f", with values such as {', '.join(usual[:3])}" if usual else ""
    if expected is None or _holds_something_else(sample[expected], known):
        has = f"; its columns are {', '.join(header)}" if header and named is None else ""
        raise sample.error(f"this file lacks the model's --features column {name}{such_as}{has}")
    if usual:
        doubt = f"the --features column {name} is unlike that of the training data{such_as}"
        sample.warnings.append(f"{sample.file}: {doubt}")
    return expected


def _holds_something_else(profile: Profile, known: Known) -> bool:
    """Whether a column holds nothing, or holds the tags."""
    if not profile.values or (profile.is_blank and bool(known.tags)):
        return True
    return bool(known.tags) and come_from(profile.values, known.tags)
