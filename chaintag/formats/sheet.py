"""A sheet of texts: CSV with a header, and a whole text in one cell of each row.

Each row is a record, as a line of JSON Lines is, and exports.py reads and writes its spans. A table whose cells have a
tag for each word is no such sheet; see sentence_rows.py.
"""

from __future__ import annotations

import ast
import csv
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

from chaintag.corpora.characters import UNSPACED
from chaintag.corpora.rule_tokenizer import FOR_LETTERS
from chaintag.formats.base import BadLine, Lines, most, nearly_all, share
from chaintag.formats.column_stats import ROW_ID_NAMES, TAG_NAMES, WORD_NAMES, column_named, column_named_like
from chaintag.formats.export_names import find_names
from chaintag.formats.export_schema import TEXT_KEYS, find_layers, is_done, places_for_spans, text_path
from chaintag.formats.export_spans import is_column
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.record_files import RecordFile, Verbatim, as_json, check_depth
from chaintag.formats.sentence_rows import has_item_for_each_word
from chaintag.formats.table import Dialect

Row = list[str]

_SEPARATORS = ",\t;"
_TITLE_ROWS = 10  # among which the header must be
_ROWS_TO_JUDGE = 500
_LONGEST_CELL = 2**31 - 1  # characters; the csv module's default is too few for a document
_LONGEST_NAME = 4  # words, in a header's cell
_SHORTEST_TEXT = 3  # words, on average
_UNTOKENISED = re.compile(r"[^\W\d]{2}[,.!?:;](\s|$)|[，。！？]")
_SOME_ROWS = 0.3


class CsvFile(RecordFile):
    """A sheet with this `header`, under any title rows. Any cell but the text may hold a list, in JSON or Python.

    Its lines include their line ends, since offsets count those within a cell, and count a CRLF as two.
    A sheet with no header has a row of empty names.
    """

    name = "csv"

    def __init__(self, separator: str, header: Row, text_column: int) -> None:
        self._dialect = Dialect(separator, quoted=True)
        self._header = header
        self.keys = _distinct_keys(header)
        self.text_key = self.keys[text_column]
        self.added_keys: Sequence[str] = ()  # of the columns that only the output has

    def entries(self, lines: Lines) -> Iterator[tuple[int, Any]]:
        is_above_header = any(self._header)
        for number, cells in _rows(lines, self._dialect.separator, strict=True):
            if cells == self._header and any(cells):  # joined files repeat it
                is_above_header = False
                yield number, Verbatim(self._dialect.join([*cells, *self.added_keys]) + "\n")
            elif is_above_header or not any(map(str.strip, cells)):
                yield number, Verbatim(self._dialect.join(cells) + "\n")
            else:
                yield number, self._record(cells, number)

    def _record(self, cells: Row, number: int) -> dict[str, Any]:
        width = len(self.keys)
        if any(cells[width:]):
            raise BadLine(number, f"expected {width} columns with {self._dialect} between them, found {len(cells)}")
        pairs = zip(self.keys, cells + [""] * width, strict=False)
        return {key: cell if key == self.text_key else _parse_cell(cell) for key, cell in pairs}

    def _spell_record(self, record: Any) -> str:
        return self._dialect.join([_write_cell(record.get(key, "")) for key in [*self.keys, *self.added_keys]]) + "\n"


def _rows(lines: Lines, separator: str, strict: bool = False) -> Iterator[tuple[int, Row]]:
    """Yield each row's cells, with their spaces, and the line on which it starts."""
    csv.field_size_limit(_LONGEST_CELL)
    reader = csv.reader((line for _, line in lines), delimiter=separator, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise BadLine(number, f"bad quoting ({error})") from error


def _distinct_keys(header: Row) -> list[str]:
    """Return a key for each column: its name, or if that is empty or repeated, its number."""
    return [name if name and name not in header[:i] else f"column {i + 1}" for i, name in enumerate(header)]


# A list or object that was read from a cell remembers that cell, so that it is written back as it came.


class _ListCell(list[Any]):
    cell: str


class _ObjectCell(dict[str, Any]):
    cell: str


def _parse_cell(cell: str) -> Any:
    """Return the list or object that a cell spells in JSON or Python, or else the cell itself."""
    for parse in (json.loads, ast.literal_eval) if cell.lstrip().startswith(("[", "{")) else ():
        with suppress(SyntaxError, TypeError, ValueError, RecursionError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python warns of an invalid escape
            value = check_depth(json.loads(json.dumps(parse(cell.strip()))), cell)  # so that tuples become lists
            parsed = _ListCell(value) if isinstance(value, list) else _ObjectCell(value)
            parsed.cell = cell
            return parsed
    return cell


def _write_cell(value: Any) -> str:
    if isinstance(value, _ListCell | _ObjectCell):
        return value.cell
    return value if isinstance(value, str) else as_json(value)


# Detection


def detect_sheet(head: list[str], options: ReadOptions, hints: ModelHints) -> CsvFile | None:
    """Return the file as a sheet of texts if it is one, or if --format says so. Otherwise return None."""
    is_forced = options.format == "csv"
    lines = [(number, f"{line}\n") for number, line in enumerate(head[: 20 * _ROWS_TO_JUDGE], 1)]
    for find_header in (_named_header, _unnamed_header, *[_no_header] * is_forced):
        for separator in _SEPARATORS:
            with suppress(BadLine):
                file = _sheet(lines, separator, find_header, options)
                if file and (is_forced or _holds_texts(file, lines, options, hints)):
                    return file
    if is_forced:
        which = f"named {options.word_column}" if options.word_column else "of texts; name one with --word_column"
        raise BadLine(1, f"--format csv needs rows of one width, with a column {which}")
    return None


def _sheet(lines: Lines, separator: str, find_header: Any, options: ReadOptions) -> CsvFile | None:
    """Return the file as a sheet with this separator, if it has a header, rows that fit that, and a column of text."""
    rows = (cells for _, cells in _rows(lines, separator) if any(map(str.strip, cells)))
    top = list(islice(rows, _TITLE_ROWS))
    header = find_header(top, options)
    if header is None:
        return None
    body = [*top[top.index(header) + 1 if any(header) else 0 :], *islice(rows, _ROWS_TO_JUDGE)]
    if not nearly_all(body, lambda cells: not any(cells[len(header) :])):
        return None

    keys = _distinct_keys(header)
    requested = options.word_column
    column = requested and (int(requested) - 1 if requested.isdecimal() else column_named(requested, header))
    if isinstance(column, int) and column < len(keys):
        return CsvFile(separator, header, column)
    if requested and options.format == "csv":
        return None
    records = [dict(zip(keys, map(_parse_cell, cells), strict=False)) for cells in body]
    path = text_path([{key: cell for key, cell in each.items() if isinstance(cell, str)} for each in records])
    return CsvFile(separator, header, keys.index(str(path[0]))) if path else None


def _named_header(top: list[Row], options: ReadOptions) -> Row | None:
    """Return the first row that has a usual name for texts or for spans, or the one that --word_column gives."""
    widest = max(map(_filled, top), default=0)
    for cells in top:
        is_requested = options.word_column and column_named(options.word_column, cells) is not None
        is_named = any(cell in TEXT_KEYS or cell.lower() in ("label", "entities") for cell in cells)
        is_a_title = _filled(cells) == 1 < widest
        is_prose = _has_space_after_separator(cells) and column_named_like([*ROW_ID_NAMES, *TAG_NAMES], cells) is None
        is_named = is_named and all(_is_short(cell) or cell.endswith("?") for cell in cells)  # as in a survey
        if (is_requested or is_named) and not (is_a_title or is_prose):
            return cells
    return None


def _unnamed_header(top: list[Row], options: ReadOptions) -> Row | None:
    """Return the first row that fills the width of the rows below it, if its cells could be names."""
    is_forced = options.format == "csv"
    width = len(top[-1]) if top else 0
    cells = next((cells for cells in top[:-1] if len(cells) == width and 2 * _filled(cells) > width), None)
    if cells is None or _has_space_after_separator(cells) or not (width > 1 or is_forced):
        return None
    are_names = all(_is_short(cell) and not re.fullmatch(r"[\d\W]{2,}|\d|.*\w[.!]", cell) for cell in cells)
    return cells if are_names and most(top[top.index(cells) :], lambda row: len(row) == width) else None


def _no_header(top: list[Row], options: ReadOptions) -> Row | None:
    return (
        [""] * len(top[0]) if len(set(map(len, top))) == 1 and not any(map(_has_space_after_separator, top)) else None
    )


def _filled(cells: Row) -> int:
    return sum(map(bool, cells))


def _is_short(cell: str) -> bool:
    return len(cell.split()) <= _LONGEST_NAME


def _has_space_after_separator(cells: Row) -> bool:
    return any(cell.startswith(" ") for cell in cells[1:])


def _holds_texts(file: CsvFile, lines: Lines, options: ReadOptions, hints: ModelHints) -> bool:
    """Whether the rows have running text, and not sentences that are already split into tokens."""
    rows = list(islice(file.records(lines), _ROWS_TO_JUDGE))
    path = (file.text_key,)
    if find_layers(rows, path) or find_names(rows, path):
        return True
    texts = [row[file.text_key] for row in rows]
    if _has_tokens(file, rows, texts):
        return False
    has_empty_lists = any(row.get(key) == [] for row in rows for key, *_ in places_for_spans(rows))
    if has_empty_lists or (file.text_key in TEXT_KEYS and most(rows, is_done)):
        return True
    if options.format != "auto" or not _is_prose(texts, file.text_key):
        return False

    # With no sign of spans, it depends on what the model learned from.
    layout = hints.layout
    if layout.rules == FOR_LETTERS or (layout.table and layout.word_name == file.text_key and not layout.spans_layer):
        return False
    return bool(layout.spans_layer or layout.rules or hints.tokenizer) or share(texts, _UNTOKENISED.search) > _SOME_ROWS


def _has_tokens(file: CsvFile, rows: Sequence[dict[str, Any]], texts: Sequence[str]) -> bool:
    """Whether some column has the words, or a tag for each of them."""
    for key in file.keys:
        cells = [_write_cell(row[key]) for row in rows]
        if key == file.text_key:
            if most(cells, lambda cell: cell and is_column(_parse_cell(cell))):
                return True
        elif column_named_like(WORD_NAMES, [key]) is not None and not most(cells, str.isdecimal):
            is_beside_each_token = most(pairwise(texts), lambda pair: pair[1] in (pair[0], ""))
            if is_beside_each_token or most(cells, lambda cell: " " in cell or cell.startswith("[")):
                return True
        elif has_item_for_each_word(cells, texts, is_named_as_tags=column_named_like(TAG_NAMES, [key]) is not None):
            return True
    return False


def _is_prose(texts: Sequence[str], key: str) -> bool:
    """Whether a column has texts of several words. The less that its name says so, the more its cells must."""
    lengths = [len(text.split()) + len(UNSPACED.findall(text)) // 4 for text in texts]
    if key.lower() == "text":
        return not most(filter(None, lengths), lambda length: length == 1)
    return most(lengths, lambda length: length > 1) and (
        key in TEXT_KEYS or sum(lengths) >= _SHORTEST_TEXT * len(lengths)
    )
