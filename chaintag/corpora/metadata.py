"""What is known of a corpus besides its words and tags.

Layout     how the training files were laid out, which a model keeps so as to read other files the same way
Origin     where a sentence came from, so that a person can find it again
Mentions   how a document has used each name so far
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from chaintag.corpora.rule_tokenizer import Rules

# What a record's own id may be called, the likeliest first
_ID_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in ("_?id", r"sent(ence)?[ _-]*(#|ids?|no\.?|nr|number)", r"(\w+[ _-])?(id|uu?id|guid)|_task_hash")
]
_MOST_WORDS = 50_000  # that `Mentions` holds, so that memory stays flat in an endless document


class Layout(NamedTuple):
    """Where a corpus's files had their words and tags, and how those were read."""

    conllu: str | None = None  # the tags' column of CoNLL-U, or their key in MISC
    word_name: str | None = None  # this and `tag_name` are as a header spells them
    tag_name: str | None = None
    table: tuple[int, int, int] | None = None  # the word's column and the tag's, from 0, and how many there were
    features: dict[str, tuple[str, ...]] | None = None  # the columns of --features, each with its usual values
    rules: Rules | None = None  # by which running text was tokenised
    spans_layer: str | None = None  # how an export spelled its spans, as JSON
    labels: tuple[str, ...] | None = None  # the names of the tags 0, 1, ...

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> Layout:
        """Rebuild a layout from the dictionary in a model file."""
        layout = cls(**saved)
        return layout._replace(rules=layout.rules and Rules(*layout.rules))

    def updated(self, later: Layout) -> Layout:
        """Return this layout, overridden by each field of `later` that is not None."""
        return self._replace(**{name: value for name, value in later._asdict().items() if value is not None})


class Origin(NamedTuple):
    """The file and line that a sentence came from."""

    file: str | None  # None for a program's own data
    line: int  # where its record starts
    rows: Sequence[int] = ()  # with a token on each line, how far each is from `line`
    id: str | int | None = None  # the id that the file gives its record
    as_read: Any = None  # its (format, record), if it is to be written again

    def line_of(self, token: int) -> int:
        return self.line + (self.rows[token] if self.rows else 0)


def record_id(fields: Mapping[Any, Any]) -> str | int | None:
    """Return the value of the field that is a record's id, or None if it has no such field."""
    for pattern in _ID_NAMES:
        for name, value in fields.items():
            if isinstance(value, str | int) and value != "" and pattern.fullmatch(str(name)):
                return value
    return None


class Mention(NamedTuple):
    """An earlier use of a word. A *name* is a run of capitalised words that does not open its sentence."""

    role: str = ""  # the word's place in a name, or that it was in lower case
    first_word: str = ""  # of that name
    word_before: str = ""  # the word before that name

    def as_cell(self) -> str:
        return "\t".join(self)

    @classmethod
    def from_cell(cls, cell: str) -> Mention:
        return cls(*cell.split("\t", 2))


_IN_LOWER_CASE = Mention("lower").as_cell()


class Mentions:
    """How one document has used each name so far. After `Laurent Jalabert`, a lone `Jalabert` is that person.

    Only earlier sentences count, so a pipe is answered at once, and with the tags that a file would get.
    """

    def __init__(self) -> None:
        self._in_names: dict[str, tuple[int, str]] = {}  # each word's longest name: its length, and the mention
        self._words: set[str] = set()

    def recall(self, words: Sequence[str]) -> list[str]:
        """Return each word's earlier `Mention` as a cell, which is empty if it has none or is not capitalised."""
        return [self._cell_of(word) if word[:1].isupper() else "" for word in words]

    def _cell_of(self, word: str) -> str:
        if word in self._in_names:
            return self._in_names[word][1]
        return _IN_LOWER_CASE if word.lower() in self._words else ""

    def remember(self, words: Sequence[str]) -> None:
        """Record a sentence's words and names."""
        if len(self._words) > _MOST_WORDS:
            self._in_names, self._words = {}, set()
        self._words.update(words)
        for is_capitalised, run in groupby(range(1, len(words)), lambda i: words[i][:1].isupper()):
            if is_capitalised:
                positions = list(run)
                self._remember_name([words[i] for i in positions], word_before=words[positions[0] - 1])

    def _remember_name(self, name: list[str], word_before: str) -> None:
        roles = ["alone"] if len(name) == 1 else ["first", *["middle"] * (len(name) - 2), "last"]
        for word, role in zip(name, roles, strict=True):
            if word not in self._in_names or len(name) > self._in_names[word][0]:
                self._in_names[word] = len(name), Mention(role, name[0], word_before).as_cell()
