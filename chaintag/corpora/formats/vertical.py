"""What the formats with a token on each line share."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto

from chaintag.corpora.formats.base import MOST_TOKENS, BadLine, Format, Lines, Record, Tagged, unwritable

_ID_IN_A_COMMENT = re.compile(r"#\s*(?:sent_)?id\s*[=\s]\s*(\S+)")


class Line(Enum):
    """What a line is when it is not a token."""

    COMMENT = auto()
    BREAK = auto()


class TokenPerLine(Format):
    """A format with a token on each line. A record's `source` is its lines."""

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        """The cells on a line that is not blank, which follows `position` tokens of its sentence."""
        raise NotImplementedError

    def parse_blank(self) -> Line:
        return Line.BREAK

    def opens_sentence(self, cells: Sequence[str]) -> bool:
        """Whether this token begins a sentence even with no break before it. It is asked of every token in turn."""
        return False

    def fill(self, line: str, tags: Sequence[str | None], confidences: Sequence[float | None]) -> str:
        """A token's line, with a new tag for each of the roles."""
        raise NotImplementedError

    def new_line(self, word: str, position: int) -> str:
        """The line of a token that has no tag yet."""
        return word

    def id_of(self, record: Record) -> str | int | None:
        comments = filter(None, map(_ID_IN_A_COMMENT.match, record.source[: record.rows[0]]))
        return next((match[1] for match in comments), super().id_of(record))

    def cut(self, lines: Lines) -> Iterator[Record]:
        source: list[str] = []
        table: list[Sequence[str]] = []
        rows: list[int] = []
        first_line = 1
        may_open = bool(self.roles and (self.roles.sentence_ids or self.roles.index is not None))

        def finish() -> Record:
            nonlocal source, table, rows, first_line
            record = Record(line=first_line, columns=list(zip(*table, strict=False)), source=source, rows=rows)
            first_line += len(source)
            source, table, rows = [], [], []
            return record

        for number, line in lines:
            cells = self.parse(number, line, len(rows)) if line.strip(" \t") else self.parse_blank()
            if not isinstance(cells, Line):
                if may_open and self.opens_sentence(cells) and rows:
                    yield finish()
                table.append(cells)
                rows.append(len(source))
            source.append(line)
            if cells is Line.BREAK or len(rows) > MOST_TOKENS:  # the reader refuses the long one
                yield finish()
        if source:
            yield finish()

    def write(self, record: Record, tagged: Tagged) -> str:
        lines = [self.new_line(word, position) for position, word in enumerate(record.words)]
        tags_by_token = zip(*(column.tags for column in tagged.columns), strict=True)
        for position, (line, word, tags) in enumerate(zip(lines, record.words, tags_by_token, strict=True)):
            if any(unwritable(word, tag) for tag in tags) or not self._reads_back(line, position, word, tags):
                raise self.refuse(word, tags[0])
        return self.rewrite(Record(source=[*lines, ""], rows=range(len(lines))), tagged)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        lines = list(record.source)
        no_confidence: Sequence[float | None] = [None] * len(record.rows)
        tags = zip(*(column.tags for column in tagged.columns), strict=True)
        confidences = zip(*(column.confidence or no_confidence for column in tagged.columns), strict=True)
        for row, token_tags, token_confidences in zip(record.rows, tags, confidences, strict=True):
            lines[row] = self.fill(lines[row], token_tags, token_confidences)
        return "\n".join(lines) + "\n"

    def _reads_back(self, line: str, position: int, word: str, tags: Sequence[str | None]) -> bool:
        assert self.roles
        try:
            cells = self.parse(0, self.fill(line, tags, [None] * len(tags)), position)
        except BadLine:
            return False
        if isinstance(cells, Line) or cells[self.roles.word] != word:
            return False
        record = Record(columns=[[cell] for cell in cells])
        written = [role.read(self.column(record, role.column)) for role in self.roles.tags]
        return all(tag is None or [tag] == found for tag, found in zip(tags, written, strict=True))
