"""What all formats share: the `Record` that a sentence is read into, and the `Format` that reads and writes it.

`Roles` says which of a record's columns are its words and tags, and `Tagged` is the result that is written back.
`TokenPerLine` is the base class of the formats with a token on each line. Real files have stray lines, so a rule
that detects a format asks only that some `share` of a sample agree; the thresholds are here too.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from chaintag.corpora.characters import is_inside_word
from chaintag.corpora.metadata import Layout, record_id
from chaintag.corpora.offsets import Label, Passage
from chaintag.errors import ChaintagError

MOST_TOKENS = 1_000_000  # in a sentence
LONGEST_TOKEN = 100_000  # characters
MAX_DEPTH = 100  # levels of JSON or XML
ROWS_TO_JUDGE = 200  # at the start of a file

# How much of a sample must show something for a rule to believe it. Real files have strays.
HALF = 0.5
WELL_OVER_HALF = 0.6
LARGE_MAJORITY = 0.8
NEARLY_ALL = 0.9
ALL_BUT_STRAYS = 0.95

_STEM = 3  # letters that a word and its lemma have in common
_SEVERAL_BAD = 3  # records
_MANY_BAD = 0.1  # of the records

_UNWRITABLE = re.compile("[\n\r\t\0\ud800-\udfff]|^\ufeff")
_ID_IN_A_COMMENT = re.compile(r"#\s*(?:sent_)?id\s*[=\s]\s*(\S+)")

Lines = Iterable[tuple[int, str]]  # numbered from 1
T = TypeVar("T")


# Sentences, and the roles of their columns


@dataclass(slots=True)
class Record:
    """A sentence as it was read. One with no words carries only blank lines or comments."""

    words: Sequence[str] = ()
    tags: Sequence[str | None] | None = None  # None if there are none at all
    line: int = 0
    columns: Sequence[Sequence[str]] = ()  # all its cells, with "" for an empty one
    source: Any = None  # what its format needs to write it back
    rows: Sequence[int] = ()  # with a token on each line, how far each is from `line`
    passage: Passage | None = None
    other_keys: Mapping[str, Any] | None = None  # of the JSON object that it came from, for jsonl output to keep
    features: Sequence[Sequence[str]] = ()  # the columns of --features
    more_tags: Sequence[Sequence[str | None] | None] = ()  # like `tags`, for each further column of --column
    mentions: Sequence[str] = ()  # what its document has said of each word, if the file marks documents

    def line_of(self, token: int) -> int:
        """The number of the line that holds this token."""
        return self.line + (self.rows[token] if self.rows else 0)


class FoundSpan(NamedTuple):
    """A span of tokens that a tagger found."""

    start: int
    end: int  # the token after its last
    type: str
    confidence: float | None = None


@dataclass(slots=True)
class Tagged:
    """A tagger's result for one sentence. A tag is None if no tagging explains the sentence."""

    tags: Sequence[str | None]
    confidence: Sequence[float] | None = None
    nbest: Sequence[tuple[Sequence[str | None], float]] | None = None
    spans: Sequence[FoundSpan] | None = None
    explanation: Sequence[Mapping[str, Any]] | None = None
    more: Sequence[Tagged] = ()  # for a model's further columns
    kept: Sequence[Label] = ()  # in a document's first sentence, any of its own labels that the guesses add to

    @property
    def columns(self) -> list[Tagged]:
        return [self, *self.more]


@dataclass(frozen=True)
class TagRole:
    """How to read one column of tags. The column may lie past the file's last, and is then added on output."""

    column: int = 1
    meanings: Mapping[str, str | None] = field(default_factory=dict)  # of cells such as `_`; None is no tag
    name: str = ""  # what the model calls it, if it fills several columns or gives lemmas
    are_lemmas: bool = False
    numbered: tuple[str, ...] = ()  # the tags that the file's numbers 0, 1, ... stand for

    def read(self, cells: Sequence[str] | None) -> list[str | None] | None:
        """The tags that these cells mean, or None if there are none at all."""
        if not cells:
            return None
        tags = list(map({"": None, **self.meanings}.get, cells, cells))
        return tags if any(tags) else None

    def as_written(self, tagged: Tagged) -> Tagged:
        """Return the result with its tags as this column writes them, which may be as numbers."""
        if not self.numbered:
            return tagged
        numbers: dict[str | None, str] = {tag: str(number) for number, tag in enumerate(self.numbered)}
        return replace(tagged, tags=[numbers.get(tag, tag) for tag in tagged.tags])


@dataclass(frozen=True)
class Roles:
    """What each of a file's columns is for. Columns count from 0."""

    word: int = 0
    tags: tuple[TagRole, ...] = (TagRole(),)
    sentence_ids: tuple[int, ...] = ()  # a change in any of these starts a sentence
    index: int | None = None  # of a token in its sentence; starting again starts a sentence
    features: tuple[int, ...] = ()
    blank_lines_are_strays: bool = False  # then only the ids part the sentences

    @property
    def tag(self) -> int:
        """The number of the first column of tags."""
        return self.tags[0].column


# Formats


class BadLine(Exception):
    """An error in a file, with the arguments (line number, cause). The reader adds the file's name."""


class BadRecords:
    """Counts the records of a file that have a fault. One does not stop the run, but many do."""

    def __init__(self) -> None:
        self.total = 0  # all the records, good and bad
        self._faults: list[tuple[int, str]] = []  # (line, cause) of the first
        self.count = 0
        self._serious: list[tuple[int, str]] = []  # likewise, of those that suggest that the whole file is misread
        self._serious_count = 0

    def add(self, line: int, cause: str, is_serious: bool = True) -> None:
        self.count += 1
        self._faults = self._faults or [(line, cause)]
        if is_serious:
            self._serious_count += 1
            self._serious = self._serious or [(line, cause)]

    def refuse_many(self) -> None:
        """Raise if half the records have a serious fault, or if several do and those are over a tenth."""
        count = self._serious_count
        if count and (count >= HALF * self.total or (count >= _SEVERAL_BAD and count > _MANY_BAD * self.total)):
            line, cause = self._serious[0]
            raise BadLine(line, f"{cause} ({count:,} of its {self.total:,} records are bad)")

    def notes(self, place: Callable[[int], str], are_passed_through: bool) -> Iterator[tuple[int, str]]:
        for line, cause in self._faults:
            what = f"{self.count:,} records have a fault" + ", and are passed through" * are_passed_through
            yield logging.WARNING, f"{what}; the first is on {place(line)}: {cause}"


class Format:
    """One way to spell a table. It splits lines into records, and writes them back with new tags."""

    name: str
    holds_several_columns = True  # whether it has room for several columns of tags
    holds_spans = False  # whether it writes the spans that tags mark
    may_lack_breaks = False  # whether columns of ids may separate its sentences, in place of blank lines
    width = 2  # how many columns it has
    names: Sequence[str] = ()  # of the columns, if the file gives them
    bad_records: BadRecords | None = None  # of the latest reading, if the format can pass over one
    roles: Roles | None = None  # the reader sets this from a sample, unless the format leaves no choice
    column_of_letters: int | None = None  # the column of words, if each of its characters is a token

    # Reading

    def read(self, lines: Lines) -> Iterator[Record]:
        """Read lines into records that have their words and tags, as `roles` says."""
        roles = self.roles or Roles()
        first, *more = roles.tags
        for record in self.cut(lines):
            record.words = self.column(record, roles.word) or ()
            record.tags = first.read(self.column(record, first.column))
            if more:
                record.more_tags = [role.read(self.column(record, role.column)) for role in more]
            if roles.features:
                record.features = [self.column(record, i) or [""] * len(record.words) for i in roles.features]
            yield record

    def cut(self, lines: Lines) -> Iterator[Record]:
        """Split lines into records that have their `columns`, and as yet no words or tags."""
        raise NotImplementedError

    def column(self, record: Record, index: int) -> Sequence[str] | None:
        """A record's cells in one column, or None if it lacks that column."""
        return record.columns[index] if index < self.width and index < len(record.columns) else None

    def passage_of(self, record: Record) -> Passage | None:
        """The running text that a sentence came from, if the file shows its spacing."""
        return None

    def id_of(self, record: Record) -> str | int | None:
        """The id that the file gives a sentence: under a key, or in a column."""
        if record.other_keys:
            return record_id(record.other_keys)
        if self.roles and self.roles.sentence_ids:
            return record.columns[self.roles.sentence_ids[-1]][0] or None
        return None

    def is_last_of_its_text(self, record: Record) -> bool:
        """Whether this sentence ends its document or JSON object, which may hold several sentences."""
        return True

    def is_header_or_footer(self, record: Record) -> bool:
        """Whether any selection from the file needs this wordless record, as it does a header."""
        return False

    def notes(self) -> Iterator[tuple[int, str]]:
        """Messages for the user once the file has been read, each with its logging level."""
        return iter(())

    @property
    def needs_tagset(self) -> bool:
        """Whether the file is mostly untagged, so that other files' tags decide where a slash splits a token."""
        return False

    # What the format knows of its columns. These defaults suit a plain table.

    def name_of(self, column: int) -> str | None:
        return (self.names[column] or None) if column < len(self.names) else None

    def place_of(self, column: int) -> str:
        """Where a person would find a column in the file."""
        return f"column {column + 1}"

    def treebank_name(self, column: int) -> str | None:
        """A column's name in CoNLL-U, such as `feats`. It is None for a key of MISC, and in any other format."""
        return None

    def index_columns(self) -> list[int] | None:
        """The columns that number the tokens, or None if only their values can tell."""
        return None

    def add_keys_of(self, records: Sequence[Record]) -> None:
        """Make a column of each key in these records, if the format has cells of `key=value` items."""

    def column_for_key(self, key: str) -> int | None:
        """Make a column of this key and return its number, if the format has cells of `key=value` items."""
        return None

    @property
    def may_hold_predictions(self) -> bool:
        """Whether there is room for a system's tags beside the words and the gold tags."""
        return self.width >= 3

    def layout_of(self, word: int, tag: int) -> Layout:
        """What a model should remember in order to find these two columns in another file."""
        return Layout(word_name=self.name_of(word), tag_name=self.name_of(tag), table=(word, tag, self.width))

    def remembered_columns(self, layout: Layout) -> tuple[int, int] | tuple[None, None]:
        """The training files' columns for the word and the tag, if this file is as wide as they were."""
        if layout.table is None:
            return None, None
        word, tag, width = layout.table
        return (word, tag) if width == self.width else (None, None)

    # Writing

    def writes(self, name: str) -> bool:
        """Whether `rewrite` gives the output format of this name."""
        return name in ("same", self.name)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        """Write a record that this format read, with nothing changed but its tags."""
        return self.write(record, tagged)

    def write(self, record: Record, tagged: Tagged) -> str:
        """Write a sentence that any format read."""
        raise NotImplementedError

    def write_wordless(self, record: Record) -> str:
        """Write a record that any format read, and that has no words."""
        return ""

    def respell(self, record: Record, columns: Sequence[Sequence[str]]) -> str:
        """Write a record that this format read, with these cells in place of its `columns`. It is for --redact."""
        raise NotImplementedError

    def redacted_cell(self, column: int, cell: str, word: str, new: str) -> str:
        """Return a cell of a token whose `word` is redacted. One that holds or resembles the word becomes `new` too."""
        is_a_copy = cell.casefold() == word.casefold() and not (column == 0 and cell.isdecimal())
        resembles = len(word) > _STEM and (cell[:_STEM].casefold() == word[:_STEM].casefold() or word in cell)
        return new if is_a_copy or resembles else cell

    def ending(self) -> bytes:
        """What the file needs after its last record has been rewritten."""
        return b""

    def refuse(self, word: str, tag: str | None) -> ChaintagError:
        """The error to raise for a token that this format cannot write."""
        return ChaintagError(
            f"the {self.name} format cannot hold the word {word[:40]!r} with the tag {tag!r}; use --output_format jsonl"
        )

    def name_for(self, role: TagRole) -> str:
        """A name that the header does not have yet, for a new column of tags."""
        if role.name:
            choices = [f"tag{role.name}" if role.name.isdecimal() else role.name, f"predicted_{role.name}"]
        else:
            choices = ["tag", "predicted"]
        taken = {name.lower() for name in self.names}
        return next((name for name in choices if name.lower() not in taken), f"chaintag{role.name}")


class Line(Enum):
    """What a line is when it is not a token."""

    COMMENT = auto()
    BREAK = auto()


class TokenPerLine(Format):
    """A format with a token on each line. A record's `source` is its lines."""

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        """Return the cells on a line that is not blank, which follows `position` tokens of its sentence."""
        raise NotImplementedError

    def parse_blank(self) -> Line:
        """What a blank line means."""
        return Line.BREAK

    def opens_sentence(self, cells: Sequence[str]) -> bool:
        """Whether this token begins a sentence even with no break before it. It is asked of every token in turn."""
        return False

    def fill(self, line: str, tags: Sequence[str | None], confidences: Sequence[float | None]) -> str:
        """Return a token's line with a new tag in each column of tags."""
        raise NotImplementedError

    def join(self, line: str, cells: Sequence[str]) -> str:
        """Return a token's line with these cells in place of its own."""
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
            if any(is_unwritable(word, tag) for tag in tags) or not self._reads_back(line, position, word, tags):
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

    def respell(self, record: Record, columns: Sequence[Sequence[str]]) -> str:
        return "\n".join(self._respelled_lines(record, columns)) + "\n"

    def _respelled_lines(self, record: Record, columns: Sequence[Sequence[str]]) -> list[str]:
        """The record's lines with new cells. A word that has changed also changes in the comments."""
        assert self.roles
        new_words = columns[self.roles.word] if record.words else ()
        changed = {old: new for old, new in zip(record.words, new_words, strict=True) if old != new}
        lines = [replace_words(line, changed) for line in record.source]
        old_rows, new_rows = zip(*record.columns, strict=True), zip(*columns, strict=True)
        for row, old, new in zip(record.rows, old_rows, new_rows, strict=True):
            lines[row] = record.source[row] if old == new else self.join(record.source[row], new)
        return lines

    def _reads_back(self, line: str, position: int, word: str, tags: Sequence[str | None]) -> bool:
        """Whether a new line, once filled with these tags, would be read as the same word and tags."""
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


def is_unwritable(word: str, tag: str | None) -> bool:
    """Whether no line-based format could hold this token."""
    return not word or tag == "" or bool(_UNWRITABLE.search(word + (tag or "")))


def split_at_spaces(line: str) -> list[str]:
    """Split at ASCII spaces and tabs alone. `str.split` would also split at U+00A0 and its kin."""
    found = line.replace("\t", " ").split(" ")
    return found if all(found) else [token for token in found if token]


def replace_words(text: str, replacements: Mapping[str, str]) -> str:
    """Replace each of some words wherever it stands whole in a text."""
    words = sorted(filter(has_letters, replacements), key=len, reverse=True)

    def replacement(match: re.Match[str]) -> str:
        return match[0] if any(is_inside_word(text, edge) for edge in match.span()) else replacements[match[0]]

    return re.sub("|".join(map(re.escape, words)), replacement, text) if words else text


def has_letters(text: str) -> bool:
    return any(map(str.isalnum, text))


def is_blank(line: str) -> bool:
    return not line.strip(" \t")


# Judging a sample


def share(items: Iterable[T], test: Callable[[T], object]) -> float:
    """The fraction of the items that pass a test."""
    results = [bool(test(item)) for item in items]
    return sum(results) / max(1, len(results))


def most(items: Iterable[T], test: Callable[[T], object]) -> bool:
    return share(items, test) > HALF


def large_majority(items: Iterable[T], test: Callable[[T], object]) -> bool:
    return share(items, test) > LARGE_MAJORITY


def nearly_all(items: Iterable[T], test: Callable[[T], object]) -> bool:
    return share(items, test) > NEARLY_ALL


def are_several(parts: Sized, wholes: Sized) -> bool:
    """Whether there are on average at least two parts to a whole, such as tokens to a sentence."""
    return len(parts) >= 2 * len(wholes)
