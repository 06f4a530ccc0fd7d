"""Telling a file's format from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import pairwise
from typing import TypeVar

from chaintag.corpora.formats.base import BadLine, Format, tokens
from chaintag.corpora.formats.columns import DOCSTART, Columns, cells
from chaintag.corpora.formats.conllu import ID
from chaintag.corpora.formats.reading import Reading
from chaintag.corpora.formats.slash import SEPARATORS, Slash, SlashPerLine, Splitter
from chaintag.corpora.formats.tag_column import choose_in_conllu, choose_in_table

T = TypeVar("T")

_WORD = re.compile(r"(word|token|form)s?", re.IGNORECASE)
_TAGS = [re.compile(pattern, re.IGNORECASE) for pattern in (r"(tag|label)s?", r"([ux]?pos|ner)([ _-]?tags?)?")]
_SENTENCE = re.compile(r"sent(ence)?[ _]*(#|id|no\.?|number)?", re.IGNORECASE)
_TITLE_LINES = 8  # how far down a spreadsheet's header may be


def detect(head: list[str], reading: Reading, known_tags: Collection[str]) -> Format:
    """The format of a file that opens with the lines `head`."""
    name = reading.format
    filled = [line for line in head if line.strip(" \t")]
    rows = [line for line in filled if not line.startswith(("# ", DOCSTART)) and line.strip(" \t") not in SEPARATORS]
    if name == "conllu" or (name == "auto" and _is_conllu(filled)):
        return choose_in_conllu(head, reading, known_tags)
    if name == "auto" and filled and re.match(r'\{"\w+": ?[\["]', filled[0]):
        raise BadLine(head.index(filled[0]) + 1, "this looks like JSON, which is an output format only")

    tagged = _share((token for line in rows for token in tokens(line)), _is_tagged) >= 0.5
    if name != "slash":
        table = _with_header(head) or _without_header(head, rows, tagged, known_tags, forced=name == "columns")
        if table:
            return choose_in_table(table, head, reading, known_tags)
    split = Splitter(None if tagged or name == "slash" else known_tags)
    return SlashPerLine(split) if _is_vertical(head) else Slash(split)


def is_telling(head: list[str]) -> bool:
    """Whether the first lines of a pipe settle its format, so that tagging need not wait for more."""
    filled = [i for i, line in enumerate(head) if tokens(line) and not line.startswith(("#", DOCSTART))]
    if not filled:
        return False
    ended = any(not line.strip(" \t,;") or line in SEPARATORS for line in head[filled[0] :])
    parts = tokens(head[filled[-1]])
    # A row of a table has tabs, or has few cells of which the last is written like a tag.
    sentence = "\t" not in head[filled[-1]] and len(parts) > 1 and (len(parts) > 4 or not parts[-1].isupper())
    return ended or sentence or len(filled) > 1000


def _share(items: Iterable[T], test: Callable[[T], object]) -> float:
    results = [bool(test(item)) for item in items]
    return sum(results) / max(1, len(results))


def _is_tagged(token: str) -> bool:
    return 0 < token.rfind("/") < len(token) - 1


def _is_conllu(lines: list[str]) -> bool:
    def fits(line: str) -> bool:
        row = tokens(line)  # so that one whose tabs have become spaces gets CoNLL-U's error
        return len(row) >= 10 and bool(ID.fullmatch(row[0])) and (line.count("\t") == 9 or "_" in row)

    rows = [line for line in lines[:200] if not line.lstrip(" \t").startswith("#")]
    return _share(rows, fits) >= 0.5


def _is_vertical(head: list[str]) -> bool:
    """One token a line, with breaks. With no breaks, those are sentences of one word."""
    rows = [tokens(line) for line in head]
    breaks = [not row or row[0] in SEPARATORS for row in rows]
    has_break = any(row and row[0] in SEPARATORS for row in rows) or (False, True) in pairwise(breaks)
    return has_break and _share(filter(None, rows), lambda row: len(row) == 1) > 0.95


def _split(line: str, separator: str, quoted: bool) -> list[str]:
    """The cells up to the last that is filled, or none if the quoting is broken."""
    try:
        row = cells(line, separator, quoted)
    except csv.Error:
        return []
    while row and not row[-1]:
        row.pop()
    return row


def _with_header(head: list[str]) -> Columns | None:
    def find(pattern: re.Pattern[str], row: list[str]) -> int | None:
        return next((i for i, cell in enumerate(row) if pattern.fullmatch(cell)), None)

    filled = [(number, line) for number, line in enumerate(head[:200], 1) if line.strip(" \t,;")]
    for number, line in filled[:_TITLE_LINES]:
        for separator in "\t,;|":
            row = _split(line, separator, quoted=True)
            word = find(_WORD, row)
            tag = next((i for pattern in _TAGS if (i := find(pattern, row)) is not None), None)
            # "word<TAB>POS" deep in a plain file is a token, not a header: a title fills one cell.
            titled = all(len(_split(above, separator, True)) <= 1 for n, above in filled if n < number)
            if word is not None and tag is not None and (titled or separator != "\t"):
                quoted = separator != "\t" or line.startswith('"') or any('""""' in row for row in head)
                return Columns(separator, len(row), word, tag, quoted, number, find(_SENTENCE, row))
    return None


def _without_header(
    head: list[str], rows: list[str], tagged: bool, known_tags: Collection[str], forced: bool
) -> Columns | None:
    """Try each separator. Tabs mean columns; commas and spaces also occur in sentences, so they need more proof."""
    for separator in "\t,; ":
        quoted = separator in ",;" or (separator == "\t" and _all_quoted(rows))
        table = list(filter(None, (_split(line, separator, quoted) for line in rows[:2000])))
        widths = Counter(len(row) for row in table if len(row) > 1)
        if not widths:
            continue
        width, count = widths.most_common(1)[0]
        full, even = [row for row in table if len(row) == width], count / widths.total()
        like_tags = _share(full, lambda row: _is_like_tag(row[-1], known_tags)) > 0.5
        mostly = count >= 0.5 * len(table) and (forced or not tagged)
        if separator == "\t":
            fits = forced or (even >= 0.6 and not _are_sentences(table))
        elif separator == " ":
            fits = forced or (mostly and even >= 0.9 and _are_spaced_columns(head, full, like_tags))
        else:
            fits = mostly and even >= 0.6 and like_tags and _share(full, lambda row: " " not in row[0] + row[-1]) > 0.8
        if fits:
            return Columns(separator, width, 0, width - 1, quoted)
    words_only = not tagged and _is_vertical(head) and not any(line.strip(" \t") in SEPARATORS for line in head)
    return Columns() if forced or words_only else None


def _are_sentences(table: list[list[str]]) -> bool:
    """Whether these lines, cut at tabs, are sentences after all: of word/TAG tokens, or with spaces for a tag."""
    slashed = _share((token for row in table for token in tokens(" ".join(row))), _is_tagged) > 0.9
    return slashed or _share(table, lambda row: " " in row[-1]) > 0.5


def _are_spaced_columns(head: list[str], rows: list[list[str]], like_tags: bool) -> bool:
    """Whether lines of equal length are tokens. Their mark is to come in runs, with blank lines between."""
    if any(line.startswith(DOCSTART) for line in head):
        return True
    runs, width = sum(bool(tokens(a)) and not tokens(b) for a, b in pairwise(head[:2000])), len(rows[0])
    in_runs = 0 < runs <= len(rows) / 2 and width <= 16
    return len(rows) > 1 and (in_runs or width <= 4) if like_tags else in_runs and runs > 1 and len(rows) >= 20


def _all_quoted(rows: list[str]) -> bool:
    """A quotation mark in a file of tabs is ordinary text, unless a spreadsheet has put them around every cell."""
    return len(rows) > 1 and all(re.fullmatch(r'"(.+"\t".*|"\t")"', row.strip(" \t")) for row in rows[:200])


def _is_like_tag(cell: str, known_tags: Collection[str]) -> bool:
    return any(map(str.isalpha, cell)) and (cell in known_tags or cell.isupper() or cell[:2] in ("B-", "I-"))
