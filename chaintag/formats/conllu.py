"""CoNLL-U, the format of Universal Dependencies, with CoNLL-U Plus and files that have a column or two more."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from chaintag.corpora.offsets import Bounds, Passage
from chaintag.formats.base import BadLine, Format, Line, Record, Roles, Tagged, TagRole, TokenPerLine, unwritable

# How CoNLL-U shows running text: by `# text`, `SpaceAfter=No`, and a range such as `3-4 du` over `de` and `le`.


_NO_SPACE = "SpaceAfter=No"
_TEXT = re.compile(r"#\s*text\s*=(.*)")
_NEW_PARAGRAPH = re.compile(r"#\s*new(par|doc)\b")
_UNFILLED = "\t_" * 7  # the cells between FORM and MISC


class _Token(NamedTuple):
    form: str
    words: Bounds  # the range of those that it is written for
    has_space_after: bool


def passage_of_lines(lines: Sequence[str], words: Sequence[str], misc: int | None) -> Passage:
    """A sentence as it was written, with any space that follows it. `misc` is the number of that column."""
    tokens = list(_tokens(lines, misc))
    forms = [token.form for token in tokens]
    comment = next((match[1].strip() for line in lines if (match := _TEXT.match(line))), "")
    written = Passage.locate(forms, comment + " " * tokens[-1].has_space_after)
    written = written or Passage.locate(forms, "".join(token.form + " " * token.has_space_after for token in tokens))
    assert written

    bounds: list[Bounds] = []
    for token, (start, end) in zip(tokens, written.bounds, strict=True):
        bounds += _bounds_of_words(words[slice(*token.words)], token.form, start, end)
    multiword = [token.words for token in tokens if token.words[1] - token.words[0] > 1]
    opens_paragraph = any(map(_NEW_PARAGRAPH.match, lines))
    return Passage(written.text, 0, words, bounds, multiword, opens_paragraph=opens_paragraph)


def _tokens(lines: Sequence[str], misc: int | None) -> Iterator[_Token]:
    covered = 0  # words
    for line in lines:
        cells = [cell.strip(" ") for cell in line.strip(" \t").split("\t")]
        first, _, last = cells[0].partition("-")
        if first.isdecimal() and int(first) > covered:
            stop = max(int(first), int(last or first))
            yield _Token(cells[1], (covered, stop), misc is None or _NO_SPACE not in cells[misc].split("|"))
            covered = stop


def _bounds_of_words(words: Sequence[str], form: str, start: int, end: int) -> Sequence[Bounds]:
    """Each word's own characters if the words spell the token, and otherwise the whole token's for each."""
    if len(words) > 1 and (parts := Passage.locate(words, form)):
        return [(start + low, start + high) for low, high in parts.bounds]
    return [(start, end)] * len(words)


def lines_of_passage(passage: Passage, number: int) -> tuple[list[str], list[int]]:
    """A sentence's lines with no tags, ending in a blank one, and which of them have its words."""

    def written(first: int, stop: int) -> str:
        return " ".join(passage.slice(*passage.characters(first, stop)).split()) or "_"

    lines = [f"# sent_id = {number}", f"# text = {written(0, len(passage.words))}"]
    rows = []
    for first, stop in passage.tokens():
        misc = _NO_SPACE if passage.touches_next(stop - 1) else "_"
        if stop == first + 1:
            rows.append(len(lines))
            lines.append(f"{stop}\t{written(first, stop)}{_UNFILLED}\t{misc}")
            continue
        lines.append(f"{first + 1}-{stop}\t{written(first, stop)}{_UNFILLED}\t{misc}")
        rows += range(len(lines), len(lines) + stop - first)
        lines += [f"{word + 1}\t{passage.words[word]}{_UNFILLED}\t_" for word in range(first, stop)]
    return [*lines, ""], rows


# CoNLL-U, the format of Universal Dependencies, with CoNLL-U Plus and files that have a column or two more.


STANDARD = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
ID = re.compile(r"[0-9]{1,9}([-.][0-9]{1,9})?")  # a word, a range of words, or an empty node
GLOBAL_COLUMNS = re.compile(r"#\s*global\.columns\s*=(.*)")  # by which CoNLL-U Plus names its columns
EMPTY = "_"


class Conllu(TokenPerLine):
    """A CoNLL-U file. After its `width` columns, each key of MISC that is in `names` counts as one more.

    A `ragged` file, as in Universal PropBank, has the standard's columns and then any number of others.
    """

    name = "conllu"

    def __init__(self, names: Sequence[str] = STANDARD, ragged: bool = False) -> None:
        self._ragged = ragged
        self.names: list[str] = list(names)
        self.width = len(names)
        self._id = self.names.index("id") if "id" in names else None
        self._misc = self.names.index("misc") if "misc" in names else None
        self._sentences_written = 0

    @classmethod
    def for_writing(cls, tag_columns: Sequence[str]) -> Conllu:
        """The format of a new file. Each of the `tag_columns` is one of the standard's, or else a key of MISC."""
        format = cls()
        roles = []
        for name in tag_columns:
            column = STANDARD.index(name.lower()) if name.lower() in STANDARD else format.add_key(name)
            roles.append(TagRole(column, {} if name in ("feats", "lemma") else {EMPTY: None}, name))
        format.roles = Roles(STANDARD.index("form"), tuple(roles))
        return format

    @property
    def has_misc(self) -> bool:
        return self._misc is not None

    def add_key(self, key: str) -> int:
        """Make a key of MISC a column, and return its number."""
        if key not in self.names[self.width :]:
            self.names.append(key)
        return self.names.index(key, self.width)

    def keys_in(self, record: Record) -> list[str]:
        """The keys that a sentence has in MISC."""
        cells = () if self._misc is None else self.column(record, self._misc) or ()
        return [key for cell in cells for key, value in _items(cell).items() if value is not None]

    def column(self, record: Record, index: int) -> Sequence[str] | None:
        if index < self.width or not record.columns:
            return super().column(record, index)
        if self._misc is None or index >= len(self.names):
            return None
        return [_items(cell).get(self.names[index]) or EMPTY for cell in record.columns[self._misc]]

    def place_of(self, column: int) -> str:
        return super().place_of(column) if column < self.width else f"MISC's {self.names[column]}"

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        line = line.strip(" \t")
        if line.startswith("#") and (self._id == 0 or "\t" not in line):
            return Line.BREAK if not position and GLOBAL_COLUMNS.match(line) else Line.COMMENT
        cells = self._cells(line)
        if len(cells) < self.width or (len(cells) > self.width and not self._ragged):
            found = f"but this line has {len(cells)}"
            raise BadLine(number, f"CoNLL-U has {self.width} columns with tabs between them, {found}")
        if " " in line:
            cells = [cell.strip(" ") for cell in cells]
        if self._id is not None and (given := cells[self._id]) != str(position + 1):
            if (match := ID.fullmatch(given)) and match[1]:  # a range, or an empty node
                return Line.COMMENT
            found = f"found {given[:20]!r}; is a line missing or astray?"
            raise BadLine(number, f"expected word number {position + 1}, {found}")
        if self.roles and self.roles.word < self.width and not cells[self.roles.word]:
            raise BadLine(number, f"the {self.names[self.roles.word].upper()} column is empty")
        return cells

    def fill(self, line: str, tags: Sequence[str | None], confidences: Sequence[float | None]) -> str:
        assert self.roles
        cells = self._cells(line.lstrip(" \t"))
        for role, tag in zip(self.roles.tags, tags, strict=True):
            if role.column < self.width:
                cells[role.column] = tag or EMPTY
            elif tag and "|" in tag and self.has_misc:
                raise self.refuse(cells[self.roles.word], tag)
            else:
                self._set_key(cells, self.names[role.column], tag)
        for i, (role, confidence) in enumerate(zip(self.roles.tags, confidences, strict=True)):
            if confidence is not None:
                self._set_key(cells, f"Confidence{role.name.title() if i else ''}", f"{confidence:.4f}")
        return "\t".join(cells)

    def _cells(self, line: str) -> list[str]:
        cells = line.split("\t")
        if self._ragged and len(cells) >= len(STANDARD):
            cells += [EMPTY] * (self.width - len(cells))
        return cells

    def _set_key(self, cells: list[str], key: str, value: str | None) -> None:
        """Put a value in MISC, or if the file has no MISC, in a new column."""
        if self._misc is None:
            cells.append(value or EMPTY)
            return
        items = _items(cells[self._misc].strip(" "))
        if value is None:
            items.pop(key, None)
        else:
            items[key] = value
        written = [name if setting is None else f"{name}={setting}" for name, setting in items.items()]
        cells[self._misc] = "|".join(written) or EMPTY

    def is_frame(self, record: Record) -> bool:
        return bool(GLOBAL_COLUMNS.match(record.source[-1]))

    def passage_of(self, record: Record) -> Passage | None:
        is_standard = tuple(self.names[:2]) == STANDARD[:2]
        return passage_of_lines(record.source, record.words, self._misc) if is_standard else None

    def write(self, record: Record, tagged: Tagged) -> str:
        """A sentence from anywhere. One from running text also gets its id, its text and its spacing, and is in NFC."""
        if record.passage is None:
            return super().write(record, tagged)
        self._sentences_written += 1
        lines, rows = lines_of_passage(record.passage, self._sentences_written)
        for column in tagged.columns:
            self._check_tags(record.words, column.tags)
        return unicodedata.normalize("NFC", self.rewrite(Record(source=lines, rows=rows), tagged))

    def _check_tags(self, words: Sequence[str], tags: Sequence[str | None]) -> None:
        if unwritable("word", "".join(filter(None, tags)) or None):
            raise next(self.refuse(word, tag) for word, tag in zip(words, tags, strict=True) if unwritable("word", tag))

    def new_line(self, word: str, position: int) -> str:
        return "\t".join([str(position + 1), word, *[EMPTY] * (self.width - 2)])


def is_treebank_column(format: Format, role: TagRole, *names: str) -> bool:
    """Whether the file is CoNLL-U, and has these tags in a column with one of the `names`."""
    return isinstance(format, Conllu) and role.column < format.width and format.names[role.column] in names


def _items(misc: str) -> dict[str, str | None]:
    """The keys and values in a MISC cell. An item that has no `=` has the value None."""
    parts = [] if misc == EMPTY else [item.partition("=") for item in misc.split("|")]
    return {key: value if equals else None for key, equals, value in parts}
