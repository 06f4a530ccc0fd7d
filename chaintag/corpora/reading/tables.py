"""Whether a file is a table, and with what separator, width and header."""

from __future__ import annotations

from collections.abc import Collection
from itertools import pairwise

from chaintag.corpora.formats.base import Format, is_blank, tokens
from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.comments import DOCSTART, ends_sentence, may_be_no_token
from chaintag.corpora.formats.slash import SENTENCE_MARKS
from chaintag.corpora.reading.headers import guess_header, has_known_name, table_with_named_header
from chaintag.corpora.reading.letter_tables import table_of_letters
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.sentence_tables import table_of_sentences
from chaintag.corpora.reading.shape import Shape, is_all_quoted
from chaintag.corpora.shares import ALL_BUT_STRAYS, nearly_all, share

_LINES = 2000  # that a table is judged from
_LONGEST_LINE = 20_000  # characters of each


def find_table(head: list[str], reading: Reading, known: Known, has_inline_tags: bool) -> Format | None:
    """The file's format if it is a table, or else None."""
    head = [line[:_LONGEST_LINE] for line in head[:_LINES]]
    return (
        table_of_sentences(head, reading)
        or table_of_letters(head, known)
        or table_with_named_header(head)
        or _table_by_shape(head, reading, known.tags, has_inline_tags)
    )


def is_vertical(head: list[str]) -> bool:
    """Whether there is a token on each line, with breaks. With no breaks, those are sentences of one word."""
    is_break = [is_blank(line) or line.strip(" \t") in SENTENCE_MARKS or _closes(line) for line in head]
    has_break = any(line.strip(" \t") in SENTENCE_MARKS for line in head) or (False, True) in pairwise(is_break)
    rows = [line for line in head if not may_be_no_token(line)] or [line for line in head if not is_blank(line)]
    return has_break and share(rows, lambda line: len(tokens(line)) == 1) > ALL_BUT_STRAYS


def _closes(line: str) -> bool:
    return line.startswith("</") and ends_sentence(line)


def _table_by_shape(
    head: list[str], reading: Reading, known_tags: Collection[str], has_inline_tags: bool
) -> Columns | None:
    """The table that the first separator makes whose cuts look like columns."""
    lines = [line for line in head if not may_be_no_token(line)]
    lines = lines or [line for line in head if not is_blank(line) and not line.startswith(("# ", DOCSTART))]
    forced = reading.format == "columns"
    only_tabs = nearly_all(lines, lambda line: "\t" in line.strip(" ")) if forced else has_inline_tags
    for separator in "\t" if only_tabs else "\t,; ":
        quoted = separator in ",;" or (separator == "\t" and is_all_quoted(lines))
        shape = Shape(head, lines, Dialect(separator, quoted), known_tags)
        if shape.width and shape.is_table(forced):
            header = guess_header(head, shape, reading, known_tags)
            cells = shape.dialect.split(head[header - 1])[: shape.width] if header else []
            table = Columns(shape.dialect, shape.width, head, header, cells, shape.is_ragged)
            table.header_is_a_guess = bool(header) and not has_known_name(cells, reading)
            return table
    return None
