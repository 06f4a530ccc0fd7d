"""Cutting one line into cells, and joining them again."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import NamedTuple

from chaintag.corpora.formats.base import BadLine, tokens


class Dialect(NamedTuple):
    """A table's separator, and whether its cells may be in quotation marks."""

    separator: str = "\t"
    quoted: bool = False

    def split(self, line: str, number: int = 0) -> list[str]:
        """The cells of a line, without the spaces around them."""
        if self.separator == " ":
            return tokens(line)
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
