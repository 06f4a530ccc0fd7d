"""A token on each line, in columns: CoNLL files and spreadsheets' exports.

`TableFormat` is the format, and table_sniffing.py detects it. A `Dialect` splits one line into cells and joins them
again. `_Comments` and the functions after it recognise the lines that are not tokens: comments, markup and document
marks.
"""

from __future__ import annotations

import csv
import io
import logging
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from chaintag.corpora.metadata import Mentions
from chaintag.formats.base import (
    BadLine,
    Line,
    Lines,
    Record,
    Roles,
    Tagged,
    TagRole,
    TokenPerLine,
    are_several,
    is_blank,
    split_at_spaces,
)

DOCSTART = "-DOCSTART-"

_COMMENT_MARKS = ("#", "%%", "//", ";;")
_NON_TOKEN_INITIALS = frozenset({"<", "-", " ", "\t", *(mark[0] for mark in _COMMENT_MARKS)})
_MARKUP = re.compile(r"<[?!][^<>]*>|<(?P<closing>/?)(?P<element>[A-Za-z][\w:.-]*)(?P<rest>\s[^<>]*|/)?>")
_STRUCTURAL_ELEMENTS = {"s", "p", "sentence", "seg", "u", "doc", "document", "text", "corpus", "div", "head"}
_NEW_DOCUMENT = re.compile(rf"\s*({DOCSTART}|#\s?(newdoc|begin document)\b|<doc(ument)?(\s[^<>]*)?>\s*$)")
_METADATA = re.compile(r"#[ \t]?((newdoc|newpar|begin document|end document)\b|(sent_id|doc_id|text|id)[ =:])")


class TableFormat(TokenPerLine):
    """A table with a token on each line.

    `header` is the number of the line that has the `names`. It and any title above it are not tokens. A `ragged` table,
    as in OntoNotes, has more columns in some sentences. Only the first `width` can have a role.
    """

    name = "columns"
    may_lack_breaks = True
    header_is_a_guess = False

    def __init__(
        self,
        dialect: Dialect,
        width: int,
        head: Sequence[str] = (),
        header: int = 0,
        names: Sequence[str] = (),
        ragged: bool = False,
    ) -> None:
        self.dialect = dialect
        self.width = width
        self.header = header
        self.names = list(names)
        self._ragged = ragged
        self._comments = _Comments(dialect, width, head[header:])
        filled = [line for line in head if line.strip(" \t")]
        self._indented = 2 * sum(line[0] in " \t" for line in filled) > len(filled)
        self._reset()

    @classmethod
    def for_writing(cls, tag_columns: int) -> TableFormat:
        """The format of a new file: the word and then this many columns of tags, with tabs between them."""
        format = cls(Dialect("\t"), 1 + tag_columns)
        format.roles = Roles(tags=tuple(TagRole(1 + i) for i in range(tag_columns)))
        return format

    def _reset(self) -> None:
        self._ids: dict[int, str] = {}  # the latest in each column of ids
        self._had_sentence_id = True  # whether the row before had one
        self._index = -1  # of the token before
        self._blank_words: list[int] = []  # the lines that have a tag but no word
        self._comment_count = 0

    def cut(self, lines: Lines) -> Iterator[Record]:
        self._reset()
        return super().cut(lines)

    def read(self, lines: Lines) -> Iterator[Record]:
        """Read records, each with the mentions of its words earlier in its document."""
        mentions = None  # until a document opens
        for record in super().read(lines):
            if _opens_document(record.source[0]):  # a comment heads its sentence
                mentions = Mentions()
            if mentions:
                record.mentions = mentions.recall(record.words)
                mentions.remember(record.words)
            if _opens_document(record.source[-1]):  # a break trails the sentence before
                mentions = Mentions()
            yield record

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        if 0 < number <= self.header:
            return Line.BREAK if number == self.header else Line.COMMENT
        if line[0] in _NON_TOKEN_INITIALS and (kind := self._comments.classify(line, position)):
            self._comment_count += kind is Line.COMMENT
            return kind
        cells = self._cells(line, number)
        if cells == self.names:  # joined files repeat their header
            return Line.BREAK
        if self.roles is None:
            return cells if any(cells) else Line.BREAK
        if cells[self.roles.word]:
            return cells
        if self.roles.tag < self.width and cells[self.roles.tag]:  # a tokeniser has tagged some white space
            self._blank_words.append(number)
            return Line.COMMENT
        return self.parse_blank()

    def parse_blank(self) -> Line:
        return Line.COMMENT if self.roles and self.roles.blank_lines_are_strays else Line.BREAK

    def _cells(self, line: str, number: int) -> list[str]:
        """The cells of a line: exactly `width` of them, or in a ragged table at least that many."""
        cells = self.dialect.split(line, number)
        width = self.width
        if len(cells) == width or (self._ragged and len(cells) > width):
            return cells
        only_trailing_separators_differ = not any(cells[width:]) and (len(cells) > width or not any(cells))
        if only_trailing_separators_differ:
            return (cells + [""] * width)[:width]
        filled = [cell for cell in cells if cell]
        if self.dialect.separator == "\t" and len(filled) == width:  # doubled tabs
            return filled
        if self.dialect.separator == " " and len(cells) == width - 1 and line[0] in " \t" and not self._indented:
            return ["", *cells]  # the word is white space
        if self._lacks_only_its_tag(cells):
            return cells + [""] * (width - len(cells))
        hint = "; does a word or a tag hold a space?" if self.dialect.separator == " " and len(cells) > width else ""
        raise BadLine(number, f"expected {width} columns with {self.dialect} between them, found {len(cells)}{hint}")

    def _lacks_only_its_tag(self, cells: Sequence[str]) -> bool:
        """Whether a short row stops just after its word, as in a partly tagged file."""
        word = self.roles.word if self.roles else len(cells) - 1
        return len(cells) == word + 1 and " " not in cells[word] and not self.dialect.quoted

    def opens_sentence(self, cells: Sequence[str]) -> bool:
        has_new_id = self._has_new_id(cells)  # both must run, since each remembers this row
        restarts = self._index_restarts(cells)
        return has_new_id or restarts

    def _has_new_id(self, cells: Sequence[str]) -> bool:
        """Whether an id has changed. Some files give one only on a sentence's first row, and there it may repeat."""
        assert self.roles
        if not self.roles.sentence_ids:
            return False
        given = {column: cells[column] for column in self.roles.sentence_ids if cells[column]}
        has_sentence_id = self.roles.sentence_ids[-1] in given
        is_new = not given.items() <= self._ids.items() or (has_sentence_id and not self._had_sentence_id)
        self._ids |= given
        self._had_sentence_id = has_sentence_id
        return is_new

    def _index_restarts(self, cells: Sequence[str]) -> bool:
        assert self.roles
        if self.roles.index is None or not cells[self.roles.index].isdecimal():
            return False
        before, self._index = self._index, int(cells[self.roles.index])
        return self._index <= min(before, 1)

    def notes(self) -> Iterator[tuple[int, str]]:
        if self.header_is_a_guess:
            yield logging.WARNING, f"line {self.header} is unlike the rows below it, so it is taken for a header"
        if blanks := self._blank_words:
            count = f"{len(blanks):,} rows have a tag but no word, and are"
            yield logging.WARNING, f"{count} kept but not tagged; the first is on line {blanks[0]}"
        if self._comment_count:
            yield logging.INFO, f"{self._comment_count:,} lines of comments or markup are kept, and not tagged"

    def fill(self, line: str, tags: Sequence[str | None], confidences: Sequence[float | None]) -> str:
        assert self.roles
        cells = self._cells(line, 0)
        for role, tag in zip(self.roles.tags, tags, strict=True):
            if self.dialect.separator == " " and tag and " " in tag:
                raise self.refuse(cells[self.roles.word], tag)
            if role.column < self.width:
                cells[role.column] = tag or ""
            else:
                cells.append(tag or "")
        cells += [f"{confidence:.4f}" for confidence in confidences if confidence is not None]
        return self.dialect.join(cells)

    def join(self, line: str, cells: Sequence[str]) -> str:
        return self.dialect.join([*cells, *self._cells(line, 0)[len(cells) :]])

    def is_header_or_footer(self, record: Record) -> bool:
        return record.line <= self.header

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        header_row = self.header - record.line
        added = [role for role in self.roles.tags if role.column >= self.width]
        if self.header and 0 <= header_row < len(record.source) and added:
            names = [*self._cells(record.source[header_row], 0), *map(self.name_for, added)]
            record.source[header_row] = self.dialect.join(names)
        return super().rewrite(record, tagged)

    def new_line(self, word: str, position: int) -> str:
        return word + self.dialect.separator * (self.width - 1)


class Dialect(NamedTuple):
    """A table's separator, and whether its cells may be in quotation marks."""

    separator: str = "\t"
    quoted: bool = False

    def split(self, line: str, number: int = 0) -> list[str]:
        """The cells of a line, without the spaces around them."""
        if self.separator == " ":
            return split_at_spaces(line)
        if not (self.quoted and '"' in line):
            return [cell.strip(" \t") for cell in line.split(self.separator)]
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=self.separator, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise BadLine(number, f'bad quoting ({error}); a quotation mark as a word is written """"') from error
        return [cell.strip(" \t") for cell in cells]

    def try_split(self, line: str) -> list[str]:
        """The cells up to the last that is filled, or none if the quoting is broken."""
        try:
            cells = self.split(line)
        except BadLine:
            return []
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def join(self, cells: Sequence[str]) -> str:
        if not self.quoted:
            return self.separator.join(cells)
        out = io.StringIO()
        csv.writer(out, delimiter=self.separator).writerow(cells)
        return out.getvalue().removesuffix("\r\n")

    def __str__(self) -> str:
        return {"\t": "tabs", " ": "spaces"}.get(self.separator, repr(self.separator))


# The lines that are not tokens


class _Comments:
    """Tells comments from tokens such as `#`, `#rain` and `<unk>`, by how the rows in a file's `head` look."""

    def __init__(self, dialect: Dialect, width: int, head: Sequence[str] = ()) -> None:
        self._dialect = dialect
        self._width = width
        rows = [dialect.try_split(line) for line in head if not may_be_non_token(line)]
        rows = [row for row in rows if row]
        self._last_cells = {row[-1] for row in rows}
        self._rows_are_full = width > 1 and len(rows) > 1 and all(len(row) > 1 for row in rows)
        self._first_is_number = len(rows) > 1 and width > 2 and all(row[0].isdigit() for row in rows[1:])

        openers = [line for before, line in pairwise(["", *head]) if is_blank(before) and not is_blank(line)]
        marked = sum(line.startswith(("# ", "#\t")) for line in openers)
        self._heads_sentences = marked >= 2 and 2 * marked >= len(openers)

    def classify(self, line: str, position: int) -> Line | None:
        """Return what kind of line this is, or None for a token. It follows `position` tokens of its sentence."""
        line = line.strip(" ")
        if line.lstrip("\t").startswith(DOCSTART):
            return Line.BREAK
        if line.startswith("<"):
            return self._classify_markup(line.rstrip("\t"))
        if line.startswith(_COMMENT_MARKS) and (
            self._is_plainly_comment(line) or (position == 0 and self._is_heading(line))
        ):
            return Line.COMMENT
        return None

    def _classify_markup(self, line: str) -> Line | None:
        markup = _MARKUP.fullmatch(line)
        if markup is None or (self._dialect.separator == "\t" and "\t" in line):
            return None
        if (markup["element"] or "").lower() in _STRUCTURAL_ELEMENTS:
            return Line.BREAK
        may_be_a_word = markup["element"] and not (markup["closing"] or markup["rest"] or self._rows_are_full)
        return None if may_be_a_word else Line.COMMENT

    def _is_plainly_comment(self, line: str) -> bool:
        """Whether a line is `# text`, and could not be a row."""
        if not line.startswith("# ") or is_blank(line[2:]):
            return False
        if self._dialect.separator == " ":
            return len(split_at_spaces(line)) != self._width or " = " in line
        return self._dialect.separator not in line

    def _is_heading(self, line: str) -> bool:
        """Whether a line with a comment mark, before a sentence, is a comment. There, less proof will do."""
        cells = self._dialect.try_split(line)
        if self._first_is_number:
            return True
        if len(cells) != self._width:
            return self._rows_are_full or len(cells) > self._width or (line.startswith("###") and len(line) > 3)
        if not line.startswith(("# ", "#\t")):
            return False
        signs = [cells[-1] not in self._last_cells, self._heads_sentences, bool(_METADATA.match(line))]
        return sum(signs) >= 2


def may_be_non_token(line: str) -> bool:
    """Whether a line might be blank, a comment or markup, and so would mislead a guess at the file's layout."""
    line = line.strip(" \t")
    return not line or line.startswith((*_COMMENT_MARKS, DOCSTART)) or bool(_MARKUP.fullmatch(line))


def ends_sentence(line: str) -> bool:
    """Whether a line is blank, has only separators, or closes an element such as `<s>`."""
    markup = _MARKUP.fullmatch(line.strip(" \t"))
    return not line.strip(" \t,;") or bool(
        markup and markup["closing"] and markup["element"].lower() in _STRUCTURAL_ELEMENTS
    )


def _opens_document(line: str) -> bool:
    return bool(_NEW_DOCUMENT.match(line))


def has_width_by_sentence(head: list[str], dialect: Dialect) -> bool:
    """Whether the number of columns changes, but only from one sentence to the next."""
    sentences = [list(lines) for is_gap, lines in groupby(head, may_be_non_token) if not is_gap]
    widths = [{len(dialect.try_split(line)) for line in lines} for lines in sentences]
    has_long_sentences = are_several([line for lines in sentences for line in lines], sentences)
    return has_long_sentences and all(len(each) == 1 for each in widths) and len(set().union(*widths)) > 1
