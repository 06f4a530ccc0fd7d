"""The lines of a table that are not tokens: comments and markup."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from chaintag.corpora.formats.base import is_blank, tokens
from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.formats.vertical import Line

DOCSTART = "-DOCSTART-"
MARKS = ("#", "%%", "//", ";;")  # that may open a comment

_MARKUP = re.compile(r"<[?!][^<>]*>|<(?P<closing>/?)(?P<element>[A-Za-z][\w:.-]*)(?P<rest>\s[^<>]*|/)?>")
_STRUCTURE = {"s", "p", "sentence", "seg", "u", "doc", "document", "text", "corpus", "div", "head"}
_NEW_DOCUMENT = re.compile(rf"\s*({DOCSTART}|#\s?(newdoc|begin document)\b|<doc(ument)?(\s[^<>]*)?>\s*$)")
_METADATA = re.compile(r"#[ \t]?((newdoc|newpar|begin document|end document)\b|(sent_id|doc_id|text|id)[ =:])")


def may_be_no_token(line: str) -> bool:
    """Whether a line might be blank, a comment or markup, and so would mislead a guess at the file's layout."""
    line = line.strip(" \t")
    return not line or line.startswith((*MARKS, DOCSTART)) or bool(_MARKUP.fullmatch(line))


def opens_document(line: str) -> bool:
    return bool(_NEW_DOCUMENT.match(line))


def ends_sentence(line: str) -> bool:
    markup = _MARKUP.fullmatch(line.strip(" \t"))
    return not line.strip(" \t,;") or bool(markup and markup["closing"] and markup["element"].lower() in _STRUCTURE)


class Comments:
    """Tells comments from tokens such as `#`, `#rain` and `<unk>`, by how the rows in a file's `head` look."""

    def __init__(self, dialect: Dialect, width: int, head: Sequence[str] = ()) -> None:
        self._dialect = dialect
        self._width = width
        rows = [dialect.try_split(line) for line in head if not may_be_no_token(line)]
        rows = [row for row in rows if row]
        self._last_cells = {row[-1] for row in rows}
        self._rows_are_full = width > 1 and len(rows) > 1 and all(len(row) > 1 for row in rows)
        self._first_is_number = len(rows) > 1 and width > 2 and all(row[0].isdigit() for row in rows[1:])

        openers = [line for before, line in pairwise(["", *head]) if is_blank(before) and not is_blank(line)]
        marked = sum(line.startswith(("# ", "#\t")) for line in openers)
        self._heads_sentences = marked >= 2 and 2 * marked >= len(openers)

    def classify(self, line: str, position: int) -> Line | None:
        """What a line is, or None if it is a token. It follows `position` tokens of its sentence."""
        line = line.strip(" ")
        if line.lstrip("\t").startswith(DOCSTART):
            return Line.BREAK
        if line.startswith("<"):
            return self._classify_markup(line.rstrip("\t"))
        if line.startswith(MARKS) and (self._is_plainly_comment(line) or (position == 0 and self._is_heading(line))):
            return Line.COMMENT
        return None

    def _classify_markup(self, line: str) -> Line | None:
        markup = _MARKUP.fullmatch(line)
        if markup is None or (self._dialect.separator == "\t" and "\t" in line):
            return None
        if (markup["element"] or "").lower() in _STRUCTURE:
            return Line.BREAK
        may_be_a_word = markup["element"] and not (markup["closing"] or markup["rest"] or self._rows_are_full)
        return None if may_be_a_word else Line.COMMENT

    def _is_plainly_comment(self, line: str) -> bool:
        """Whether a line is `# text`, and could not be a row."""
        if not line.startswith("# ") or is_blank(line[2:]):
            return False
        if self._dialect.separator == " ":
            return len(tokens(line)) != self._width or " = " in line
        return self._dialect.separator not in line

    def _is_heading(self, line: str) -> bool:
        """Whether a marked line before a sentence is a comment. There, less proof will do."""
        cells = self._dialect.try_split(line)
        if self._first_is_number:
            return True
        if len(cells) != self._width:
            return self._rows_are_full or len(cells) > self._width or (line.startswith("###") and len(line) > 3)
        if not line.startswith(("# ", "#\t")):
            return False
        signs = [cells[-1] not in self._last_cells, self._heads_sentences, bool(_METADATA.match(line))]
        return sum(signs) >= 2
