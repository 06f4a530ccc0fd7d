"""CoNLL-U, the format of Universal Dependencies, with CoNLL-U Plus and files that have a column or two more.

`Conllu` reads and writes it, and `detect_conllu` recognises it. The last part converts between a sentence's lines and
its running text, which CoNLL-U shows by `# text`, `SpaceAfter=No`, and a range such as `3-4 du` over `de` and `le`.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from chaintag.corpora.metadata import Layout
from chaintag.corpora.offsets import Bounds, Passage
from chaintag.corpora.paragraphs import on_one_line
from chaintag.formats.base import (
    HALF,
    ROWS_TO_JUDGE,
    BadLine,
    Line,
    Record,
    Roles,
    Tagged,
    TagRole,
    TokenPerLine,
    is_blank,
    is_unwritable,
    share,
    split_at_spaces,
)
from chaintag.formats.table import Dialect, has_width_by_sentence

STANDARD = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
EMPTY = "_"

_ID = re.compile(r"[0-9]{1,9}([-.][0-9]{1,9})?")  # a word, a range of words, or an empty node
_RANGE = re.compile(r"([0-9]+)-([0-9]+)\t(?=.*\t)")  # the start of a multiword token's line
_GLOBAL_COLUMNS = re.compile(r"#\s*global\.columns\s*=(.*)")  # by which CoNLL-U Plus names its columns
_MOST_KEYS = 12  # of MISC, that are made columns without being asked for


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

    # Reading

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        line = line.strip(" \t")
        if line.startswith("#") and (self._id == 0 or "\t" not in line):
            return Line.BREAK if not position and _GLOBAL_COLUMNS.match(line) else Line.COMMENT
        cells = self._cells(line)
        if len(cells) < self.width or (len(cells) > self.width and not self._ragged):
            found = f"but this line has {len(cells)}"
            raise BadLine(number, f"CoNLL-U has {self.width} columns with tabs between them, {found}")
        if " " in line:
            cells = [cell.strip(" ") for cell in cells]
        if self._id is not None and (given := cells[self._id]) != str(position + 1):
            if (match := _ID.fullmatch(given)) and match[1]:  # a range, or an empty node
                return Line.COMMENT
            found = f"found {given[:20]!r}; is a line missing or astray?"
            raise BadLine(number, f"expected word number {position + 1}, {found}")
        if self.roles and self.roles.word < self.width and not cells[self.roles.word]:
            raise BadLine(number, f"the {self.names[self.roles.word].upper()} column is empty")
        return cells

    def _cells(self, line: str) -> list[str]:
        cells = line.split("\t")
        if self._ragged and len(cells) >= len(STANDARD):
            cells += [EMPTY] * (self.width - len(cells))
        return cells

    def column(self, record: Record, index: int) -> Sequence[str] | None:
        if index < self.width or not record.columns:
            return super().column(record, index)
        if self._misc is None or index >= len(self.names):
            return None
        return [_misc_items(cell).get(self.names[index]) or EMPTY for cell in record.columns[self._misc]]

    def is_header_or_footer(self, record: Record) -> bool:
        return bool(_GLOBAL_COLUMNS.match(record.source[-1]))

    def passage_of(self, record: Record) -> Passage | None:
        is_standard = tuple(self.names[:2]) == STANDARD[:2]
        return _passage_of_lines(record.source, record.words, self._misc) if is_standard else None

    # Columns

    def place_of(self, column: int) -> str:
        return super().place_of(column) if column < self.width else f"MISC's {self.names[column]}"

    @property
    def has_misc(self) -> bool:
        return self._misc is not None

    def add_key(self, key: str) -> int:
        """Make a column of a key in MISC, and return its number."""
        if key not in self.names[self.width :]:
            self.names.append(key)
        return self.names.index(key, self.width)

    def add_keys_of(self, records: Sequence[Record]) -> None:
        if self._misc is None:
            return
        cells = (cell for record in records for cell in self.column(record, self._misc) or ())
        keys = dict.fromkeys(key for cell in cells for key, value in _misc_items(cell).items() if value is not None)
        for key in list(keys)[:_MOST_KEYS]:
            self.add_key(key)

    def column_for_key(self, key: str) -> int | None:
        return self.add_key(key) if self.has_misc else None

    def treebank_name(self, column: int) -> str | None:
        return self.names[column] if column < self.width else None

    def index_columns(self) -> list[int]:
        return [column for column, name in enumerate(self.names) if name == "id"]

    @property
    def may_hold_predictions(self) -> bool:
        return super().may_hold_predictions and self.width != len(STANDARD)

    def layout_of(self, word: int, tag: int) -> Layout:
        return Layout(conllu=self.name_of(tag), word_name=self.name_of(word))

    def remembered_columns(self, layout: Layout) -> tuple[None, None]:
        return None, None  # the columns are found by their names

    # Writing

    def write(self, record: Record, tagged: Tagged) -> str:
        """Write a sentence that any format read. One from running text is in NFC, with its id, text and spacing."""
        if record.passage is None:
            return super().write(record, tagged)
        self._sentences_written += 1
        lines, rows = _lines_of_passage(record.passage, self._sentences_written)
        for column in tagged.columns:
            if is_unwritable("word", "".join(filter(None, column.tags)) or None):  # one search for the whole sentence
                pairs = zip(record.words, column.tags, strict=True)
                raise next(self.refuse(word, tag) for word, tag in pairs if is_unwritable("word", tag))
        return unicodedata.normalize("NFC", self.rewrite(Record(source=lines, rows=rows), tagged))

    def new_line(self, word: str, position: int) -> str:
        return "\t".join([str(position + 1), word, *[EMPTY] * (self.width - 2)])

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

    def join(self, line: str, cells: Sequence[str]) -> str:
        return "\t".join([*cells, *self._cells(line.lstrip(" \t"))[len(cells) :]])

    def redacted_cell(self, column: int, cell: str, word: str, new: str) -> str:
        """The lemma goes with the word, and MISC keeps only its spacing and tags, since it may have a gloss."""
        name = self.names[column]
        if name == "misc":
            assert self.roles
            tag_keys = [self.names[role.column] for role in self.roles.tags if role.column < len(self.names)]
            kept = [item for item in cell.split("|") if item.partition("=")[0] in ("SpaceAfter", *tag_keys)]
            return "|".join(kept) or EMPTY
        if name == "lemma" and cell != EMPTY:
            return new
        return cell if name in STANDARD else super().redacted_cell(column, cell, word, new)

    def respell(self, record: Record, columns: Sequence[Sequence[str]]) -> str:
        """A multiword token changes with any of its words, and `# text` is made anew from the tokens."""
        assert self.roles
        lines = self._respelled_lines(record, columns)
        if not record.words or columns == record.columns or self.passage_of(record) is None:
            return "\n".join(lines) + "\n"
        words = columns[self.roles.word]
        for i, line in enumerate(record.source):
            if span := _RANGE.match(line):
                covered = range(int(span[1]) - 1, min(int(span[2]), len(words)))
                new_form = next((words[word] for word in covered if words[word] != record.words[word]), None)
                id, form, rest = line.split("\t", 2)
                lines[i] = "\t".join([id, new_form or form, rest])
        text = "".join(token.form + " " * token.has_space_after for token in _surface_tokens(lines, self._misc))
        return "".join(f"# text = {text.strip()}\n" if _TEXT.match(line) else f"{line}\n" for line in lines)

    def _set_key(self, cells: list[str], key: str, value: str | None) -> None:
        """Put a value in MISC, or if the file has no MISC, in a new column."""
        if self._misc is None:
            cells.append(value or EMPTY)
            return
        items = _misc_items(cells[self._misc].strip(" "))
        if value is None:
            items.pop(key, None)
        else:
            items[key] = value
        written = [name if setting is None else f"{name}={setting}" for name, setting in items.items()]
        cells[self._misc] = "|".join(written) or EMPTY


def _misc_items(misc: str) -> dict[str, str | None]:
    """The keys and values in a MISC cell. An item that has no `=` has the value None."""
    parts = [] if misc == EMPTY else [item.partition("=") for item in misc.split("|")]
    return {key: value if equals else None for key, equals, value in parts}


# Detection


_OPENING_COMMENTS = 10  # lines among which CoNLL-U Plus names its columns
_MOST_COLUMNS = 12  # with more it may be CoNLL-2009 or the like, which is an ordinary table
_UNIVERSAL_TAG = re.compile("ADJ|ADP|ADV|AUX|C?CONJ|DET|INTJ|NOUN|NUM|PART|PRON|PROPN|PUNCT|SCONJ|SYM|VERB|X")


def detect_conllu(head: list[str], forced: bool) -> Conllu | None:
    """Return the file's format if it is CoNLL-U, or else None. If `forced`, the user has said that it is."""
    for line in head[:_OPENING_COMMENTS]:
        if match := _GLOBAL_COLUMNS.match(line.strip(" \t")):
            return Conllu(match[1].lower().split() or STANDARD)

    rows = [line.strip(" \t") for line in head if not is_blank(line)][:ROWS_TO_JUDGE]
    rows = [row for row in rows if not row.startswith("#")]
    if not (forced or share(rows, _is_row) >= HALF):
        return None
    widths = Counter(row.count("\t") + 1 for row in rows)
    usual_width = widths.most_common(1)[0][0] if widths else 0
    is_ragged = usual_width > len(STANDARD) + 1 or has_width_by_sentence(head, Dialect("\t"))
    width = min(widths) if is_ragged else usual_width
    return Conllu([*STANDARD, *(str(number) for number in range(len(STANDARD) + 1, width + 1))], is_ragged)


def _is_row(line: str) -> bool:
    """Whether a line looks like a row of CoNLL-U."""
    cells = split_at_spaces(line)  # so that one whose tabs have become spaces gets CoNLL-U's error
    width = line.count("\t") + 1
    if len(cells) < len(STANDARD) or not _ID.fullmatch(cells[0]):
        return False
    if width == 1:
        return "_" in cells and len(cells) == len(STANDARD)
    if width > _MOST_COLUMNS:
        row = dict(zip(STANDARD, line.split("\t"), strict=False))
        return bool(_UNIVERSAL_TAG.fullmatch(row["upos"])) or (row["head"].isdigit() and not row["deprel"].isdigit())
    return width == len(STANDARD) or "_" in cells


# Running text


_NO_SPACE = "SpaceAfter=No"
_TEXT = re.compile(r"#\s*text\s*=(.*)")
_NEW_PARAGRAPH = re.compile(r"#\s*new(par|doc)\b")
_UNFILLED = "\t_" * 7  # the cells between FORM and MISC


class _SurfaceToken(NamedTuple):
    """A token as the running text has it. It may stand for several words."""

    form: str
    words: Bounds  # the range of words that it stands for
    has_space_after: bool


def _passage_of_lines(lines: Sequence[str], words: Sequence[str], misc: int | None) -> Passage:
    """Return a sentence's running text, with any space that follows it. `misc` is the number of the MISC column."""
    surface = list(_surface_tokens(lines, misc))
    forms = [token.form for token in surface]
    comment = next((match[1].strip() for line in lines if (match := _TEXT.match(line))), "")
    written = Passage.locate(forms, comment + " " * surface[-1].has_space_after)
    written = written or Passage.locate(forms, "".join(token.form + " " * token.has_space_after for token in surface))
    assert written

    bounds: list[Bounds] = []
    for token, (start, end) in zip(surface, written.bounds, strict=True):
        bounds += _bounds_of_words(words[slice(*token.words)], token.form, start, end)
    multiword = [token.words for token in surface if token.words[1] - token.words[0] > 1]
    opens_paragraph = any(map(_NEW_PARAGRAPH.match, lines))
    return Passage(written.text, 0, words, bounds, multiword, opens_paragraph=opens_paragraph)


def _surface_tokens(lines: Sequence[str], misc: int | None) -> Iterator[_SurfaceToken]:
    covered = 0  # words
    for line in lines:
        cells = [cell.strip(" ") for cell in line.strip(" \t").split("\t")]
        first, _, last = cells[0].partition("-")
        if first.isdecimal() and int(first) > covered:
            stop = max(int(first), int(last or first))
            yield _SurfaceToken(cells[1], (covered, stop), misc is None or _NO_SPACE not in cells[misc].split("|"))
            covered = stop


def _bounds_of_words(words: Sequence[str], form: str, start: int, end: int) -> Sequence[Bounds]:
    """Each word's own characters if the words spell the token, and otherwise the whole token's for each."""
    if len(words) > 1 and (parts := Passage.locate(words, form)):
        return [(start + low, start + high) for low, high in parts.bounds]
    return [(start, end)] * len(words)


def _lines_of_passage(passage: Passage, number: int) -> tuple[list[str], list[int]]:
    """Return a sentence's untagged lines, ending in a blank one, and the indices of the lines that have its words."""

    def written(first: int, stop: int) -> str:
        return " ".join(on_one_line(passage.slice(*passage.characters(first, stop))).split()) or "_"

    lines = [f"# sent_id = {number}", "# text = "]
    rows = []
    for first, stop in passage.tokens():
        form, has_space = written(first, stop), not passage.touches_next(stop - 1)
        misc = "_" if has_space else _NO_SPACE
        lines[1] += form + " " * (has_space and stop < len(passage.words))
        if stop == first + 1:
            rows.append(len(lines))
            lines.append(f"{stop}\t{form}{_UNFILLED}\t{misc}")
            continue
        lines.append(f"{first + 1}-{stop}\t{form}{_UNFILLED}\t{misc}")
        rows += range(len(lines), len(lines) + stop - first)
        lines += [f"{word + 1}\t{passage.words[word]}{_UNFILLED}\t_" for word in range(first, stop)]
    return [*lines, ""], rows
