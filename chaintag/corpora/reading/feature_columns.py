"""Finding in a file the columns that `--features` named, or that a model remembers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from chaintag.corpora.formats.base import Roles, tokens
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reading.profile import Profile, share
from chaintag.corpora.reading.sample import Sample
from chaintag.corpora.reading.wanted import holds_lemmas
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.token_data import Column

_USUAL_VALUES = 200


def usual_values(column: Column) -> tuple[str, ...]:
    """Those to know it by in another file. There are none if its values are open-ended, as lemmas are."""
    counts = Counter(dict(enumerate(np.bincount(column.cells).tolist())))
    commonest = counts.most_common(_USUAL_VALUES)
    covered = sum(count for _, count in commonest if count > 1)
    return tuple(column.values[value] for value, _ in commonest) if covered >= 0.9 * len(column.cells) else ()


def shows_usual_values(lines: Sequence[str], known: Known) -> bool:
    """Whether these are rows of a table with the model's columns. A few such rows could pass for sentences."""
    usual = {value for values in (known.layout.features or {}).values() for value in values}
    rows = [row for row in map(tokens, lines[:200]) if row] if usual else []
    return len(set(map(len, rows))) == 1 and share(rows, lambda row: usual.intersection(row[1:])) > 0.8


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
    settles_the_tag = len(pairs) <= 1.1 * profile.distinct
    return not settles_the_tag


def _is_id_or_parse(sample: Sample, column: int) -> bool:
    named = names.find([*names.ROW_ID, *names.DOCUMENT_ID, *names.PARSE], [sample.name(column) or ""])
    has_brackets = share(sample[column].values, lambda cell: "*" in cell) > 0.9  # as in `(S(NP*`
    return named is not None or has_brackets


def find_feature_columns(sample: Sample, known: Known) -> tuple[int, ...]:
    found: list[int] = []
    for name, usual in (known.layout.features or {}).items() if sample.records else ():
        free = [] if sample.is_fixed else [column for column in sample.columns if column not in found]
        found.append(_find(sample, known, name, usual, free))
    return tuple(found)


def _find(sample: Sample, known: Known, name: str, usual: Sequence[str], free: list[int]) -> int:
    """Where its name or number says, unless another column has its values and that one has not."""
    header = sample.format.names
    named = int(name) - 1 if name.isdecimal() else names.find_exactly(name, header)
    expected = named if named in free else None

    def likeness(column: int) -> float:
        return share(sample[column].cells, set(usual).__contains__)

    if expected is not None and (likeness(expected) >= 0.5 or not sample[expected].cells):
        return expected
    alike = [column for column in free if likeness(column) >= 0.9 and not _holds_something_else(sample[column], known)]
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
    """Nothing, or the tags. A column that resembled the tags in training too has been found by its values."""
    if not profile.values or (profile.is_blank and bool(known.tags)):
        return True
    return bool(known.tags) and come_from(profile.values, known.tags)
