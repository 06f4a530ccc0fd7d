"""The columns that --word_column and --column name."""

from __future__ import annotations

from typing import NamedTuple

from chaintag.corpora.formats.conllu import STANDARD, Conllu
from chaintag.corpora.formats.exports import Exports
from chaintag.corpora.reading import names
from chaintag.corpora.reading.sample import Sample


class Flagged(NamedTuple):
    """The columns that the flags name as the word and as tags."""

    word: int | None
    tags: frozenset[int]

    def covers(self, column: int) -> bool:
        return column == self.word or column in self.tags


def flagged_column(sample: Sample, flag: str, column: str | None, to_tag: bool) -> int | None:
    """The column that a flag names, or None if it was not given, or is meant for other files."""
    if column is None:
        return None
    format = sample.format
    if isinstance(format, Exports) and column in format.keys:  # which it has already followed
        return None
    found = int(column) - 1 if column.isdecimal() else names.column_named(column, format.names)
    if found is None and isinstance(format, Conllu) and format.has_misc and flag == "--column":
        if not to_tag:  # a rare key may yet come, and a raw file has none
            sample.warnings.append(f"--column {column} is no column of {sample.file}, nor a MISC key near its start")
        return format.add_key(column)
    exists = found is not None and found < (format.width if column.isdecimal() else len(format.names))
    has_only_words = format.width == 2 and sample[1].is_blank
    if exists and not sample.is_fixed and not (flag == "--word_column" and has_only_words and found == 1):
        return found

    for_other_files = sample.is_fixed or has_only_words or column.lower() in STANDARD
    if for_other_files:
        sample.warnings.append(f"{flag} {column} does not apply to {sample.file}, which is in the {format.name} format")
    elif not to_tag:
        has = f"the columns are {', '.join(format.names)}" if format.names else "the file has no header"
        cause = f"there are only {format.width} columns" if column.isdecimal() else has
        raise sample.error(f"{flag} {column} is no column of this file: {cause}")
    return None
