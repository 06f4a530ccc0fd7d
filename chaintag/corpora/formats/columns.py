"""A token on each line, in columns: CoNLL files and spreadsheets' exports."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence

from chaintag.corpora.formats.base import BadLine, Lines, Record, Roles, Tagged, TagRole
from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.formats.comments import MARKS, Comments, opens_document
from chaintag.corpora.formats.vertical import Line, TokenPerLine
from chaintag.corpora.mentions import Mentions

_MAY_OPEN_NO_TOKEN = frozenset({"<", "-", " ", "\t", *(mark[0] for mark in MARKS)})


class Columns(TokenPerLine):
    """A table with a token on each line.

    `header` is the number of the line that has the `names`. It and any title above it are not tokens. A `ragged` table,
    as in OntoNotes, has more columns in some sentences. Only the first `width` can have a role.
    """

    name = "columns"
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
        self._comments = Comments(dialect, width, head[header:])
        filled = [line for line in head if line.strip(" \t")]
        self._indented = 2 * sum(line[0] in " \t" for line in filled) > len(filled)
        self._start()

    @classmethod
    def for_writing(cls, tag_columns: int) -> Columns:
        format = cls(Dialect("\t"), 1 + tag_columns)
        format.roles = Roles(tags=tuple(TagRole(1 + i) for i in range(tag_columns)))
        return format

    def _start(self) -> None:
        self._ids: dict[int, str] = {}  # the latest in each column of ids
        self._had_sentence_id = True  # whether the row before had one
        self._index = -1  # of the token before
        self._blank_words: list[int] = []  # their lines
        self._comment_count = 0

    def cut(self, lines: Lines) -> Iterator[Record]:
        self._start()
        return super().cut(lines)

    def read(self, lines: Lines) -> Iterator[Record]:
        """Read records, each with what its document has said before it."""
        mentions = None  # until a document opens
        for record in super().read(lines):
            if opens_document(record.source[0]):  # a comment heads its sentence
                mentions = Mentions()
            if mentions:
                record.mentions = mentions.recall(record.words)
                mentions.remember(record.words)
            if opens_document(record.source[-1]):  # a break trails the sentence before
                mentions = Mentions()
            yield record

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        if 0 < number <= self.header:
            return Line.BREAK if number == self.header else Line.COMMENT
        if line[0] in _MAY_OPEN_NO_TOKEN and (kind := self._comments.classify(line, position)):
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

    def opens_sentence(self, cells: Sequence[str]) -> bool:
        has_new_id, restarts = self._has_new_id(cells), self._index_restarts(cells)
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

    def is_frame(self, record: Record) -> bool:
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
        word = self.roles.word if self.roles else len(cells) - 1
        return len(cells) == word + 1 and " " not in cells[word] and not self.dialect.quoted
