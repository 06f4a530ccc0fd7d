"""CoNLL-U, the format of Universal Dependencies."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from chaintag.corpora.formats.base import BadLine, Row, TokenPerLine

COLUMNS = {"upos": 3, "xpos": 4, "feats": 5}
ID = re.compile(r"[0-9]{1,9}([-.][0-9]{1,9})?")  # a word, a range of words, or an empty node
_FORM, _MISC = 1, 9


@dataclass
class Conllu(TokenPerLine):
    column: int = COLUMNS["upos"]
    has_features: bool = False  # then `_` in FEATS is the value for no features, and not a missing tag
    name = "conllu"

    @classmethod
    def named(cls, column: str) -> Conllu:
        """With its tags in the column of that name or number."""
        if column in COLUMNS:
            return cls(COLUMNS[column])
        if not 3 <= int(column) <= 9:
            raise BadLine(1, f"column {column} of CoNLL-U holds no tags; use --column upos, xpos or feats")
        return cls(int(column) - 1)

    @property
    def column_name(self) -> str:
        return next((name for name, column in COLUMNS.items() if column == self.column), str(self.column + 1))

    def look_for_features(self, lines: Iterable[str]) -> None:
        if self.column == COLUMNS["feats"]:
            rows = (line.strip(" \t").split("\t") for line in lines if not line.startswith("#"))
            self.has_features = any(len(row) == 10 and row[self.column].strip(" ") not in ("_", "") for row in rows)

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
        if tag == "_":
            return word, tag if self.has_features else None
        self.has_features |= bool(tag) and self.column == COLUMNS["feats"]  # a pipe cannot be searched beforehand
        return word, tag or None

    def _round_trips(self, line: str, position: int, word: str, tag: str | None) -> bool:
        if self.column == COLUMNS["feats"] and tag in ("_", None):  # FEATS has one spelling for both
            tag = "any"
        return super()._round_trips(line, position, word, tag)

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
