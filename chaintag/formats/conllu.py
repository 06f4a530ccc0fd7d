"""CoNLL-U, the format of Universal Dependencies."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .base import BadLine, Row, TokenPerLine

COLUMNS = {"upos": 3, "xpos": 4, "feats": 5}
ID = re.compile(r"[0-9]{1,9}([-.][0-9]{1,9})?")  # a word, a range of words, or an empty node
_FORM, _MISC = 1, 9


@dataclass
class Conllu(TokenPerLine):
    column: int = COLUMNS["upos"]
    name = "conllu"

    def parse(self, number: int, line: str, position: int) -> tuple[str, str | None] | Row:
        line = line.strip(" \t")
        if line.startswith("#"):
            return Row.COMMENT
        row = line.split("\t")
        if len(row) != 10:
            raise BadLine(number, f"CoNLL-U has 10 columns with tabs between them, but this line has {len(row)}")
        key, word, tag = row[0].strip(" "), row[_FORM].strip(" "), row[self.column].strip(" ")
        if key != str(position + 1):
            if (match := ID.fullmatch(key)) and match[1]:
                return Row.COMMENT
            raise BadLine(
                number, f"expected word number {position + 1}, found {key[:20]!r}; is a line missing or astray?"
            )
        if not word:
            raise BadLine(number, "the FORM column is empty")
        return word, tag if tag not in ("_", "") else None

    def fill(self, line: str, tag: str | None, confidence: float | None) -> str:
        row = line.lstrip(" \t").split("\t")
        row[self.column] = tag or "_"
        if confidence is not None:
            misc = [
                item for item in row[_MISC].strip(" ").split("|") if item != "_" and not item.startswith("Confidence=")
            ]
            row[_MISC] = "|".join([*misc, f"Confidence={confidence:.4f}"])
        return "\t".join(row)

    def untagged(self, word: str, position: int) -> str:
        return f"{position + 1}\t{word}" + "\t_" * 8
