"""A token on each line, in columns: CoNLL files and spreadsheets' exports."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass

from chaintag.corpora.formats.base import BadLine, Record, Row, Tagged, TokenPerLine, tokens

DOCSTART = "-DOCSTART-"


def cells(line: str, separator: str, quoted: bool) -> list[str]:
    """A line's cells, trimmed. Raises csv.Error for a quote that is left open."""
    if separator == " ":
        return tokens(line)
    if quoted and '"' in line:
        parts = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True, strict=True))
    else:
        parts = line.split(separator)
    return [part.strip(" \t") for part in parts]


@dataclass
class Columns(TokenPerLine):
    separator: str = "\t"
    width: int = 2
    word: int = 0  # which column, from 0
    tag: int = 1  # or `width`, for a column that is added to the output
    quoted: bool = False
    header: int = 0  # the header's line number; it and any title above it are not tokens
    sentence: int | None = None  # a column of sentence numbers
    missing: frozenset[str] = frozenset()  # placeholders for a tag
    name = "columns"

    def __post_init__(self) -> None:
        self._number = self._previous_number = ""
        self._heading: list[str] = []

    def parse(self, number: int, line: str, position: int) -> tuple[str, str | None] | Row:
        if 0 < number < self.header:
            return Row.COMMENT
        if line.lstrip(" \t").startswith(DOCSTART):
            return Row.BREAK
        if self._is_comment(line):
            return Row.COMMENT
        row = self._cells(number, line)
        if number and number == self.header:
            self._heading = row
        tag = row[self.tag] if self.tag < self.width and row[self.tag] not in self.missing else ""
        if not (row[self.word] or tag) or row == self._heading:  # joined files repeat their header
            return Row.BREAK
        if self.sentence is not None:
            self._previous_number, self._number = self._number, row[self.sentence] or self._number
        if not row[self.word]:
            raise BadLine(number, f"the word, in column {self.word + 1}, is missing")
        return row[self.word], tag or None

    def opens_sentence(self) -> bool:
        return self._number != self._previous_number

    def fill(self, line: str, tag: str | None, confidence: float | None) -> str:
        row = self._cells(0, line)
        row[self.tag : self.tag + 1] = [tag or ""]
        if self.separator == " " and tag and " " in tag:
            raise self.refuse(row[self.word], tag)
        if confidence is not None:
            row.append(f"{confidence:.4f}")
        if not self.quoted:
            return self.separator.join(row)
        out = io.StringIO()
        csv.writer(out, delimiter=self.separator, lineterminator="").writerow(row)
        return out.getvalue()

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        if self.tag == self.width and 0 <= (row := self.header - record.line) < len(record.source):
            name = "predicted" if "tag" in map(str.lower, self._heading) else "tag"
            record.source = [*record.source[:row], self.fill(record.source[row], name, None), *record.source[row + 1 :]]
        return super().rewrite(record, tagged)

    def untagged(self, word: str, position: int) -> str:
        return word + self.separator

    def _is_comment(self, line: str) -> bool:
        """`# text` is a comment where it is not a row. `#tag` and a lone `#` are tokens."""
        if not line.startswith("# ") or not line[2:].strip(" \t"):
            return False
        if self.separator == " ":
            return len(tokens(line)) != self.width or " = " in line
        return self.separator not in line

    def _cells(self, number: int, line: str) -> list[str]:
        """Exactly `width` cells."""
        try:
            row = cells(line, self.separator, self.quoted)
        except csv.Error as error:
            raise BadLine(number, f'bad quoting ({error}); a quotation mark as a word is written """"') from error
        if len(row) == self.width:
            return row
        if not any(row[self.width :]) and (len(row) > self.width or not any(row)):  # trailing separators
            return (row + [""] * self.width)[: self.width]
        if self.separator == "\t" and len(filled := list(filter(None, row))) == self.width:  # doubled tabs
            return filled
        if len(row) == 1 and self.word == 0 and " " not in row[0] and not self.quoted:  # a word with no tag
            return row + [""] * (self.width - 1)
        between = {"\t": "tabs", " ": "spaces"}.get(self.separator, repr(self.separator))
        raise BadLine(number, f"expected {self.width} columns with {between} between them, found {len(row)}")
