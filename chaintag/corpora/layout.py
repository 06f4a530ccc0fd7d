"""What a model remembers of its training files, so as to read other files the same way."""

from __future__ import annotations

from typing import Any, NamedTuple

from chaintag.corpora.cutting.rules import Rules


class Layout(NamedTuple):
    """Where the files that a text came from had their words and tags."""

    conllu: str | None = None  # the tags' column of CoNLL-U, or their key in MISC
    word_name: str | None = None  # in a header
    tag_name: str | None = None
    table: tuple[int, int, int] | None = None  # the word's column and the tag's, from 0, and how many there were
    features: dict[str, tuple[str, ...]] | None = None  # the columns of --features, each with its usual values
    rules: Rules | None = None  # by which their running text was cut
    spans_layer: str | None = None  # how an export spelled its spans, as JSON
    labels: tuple[str, ...] | None = None  # the names of the tags 0, 1, ...

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> Layout:
        layout = cls(**saved)
        return layout._replace(rules=layout.rules and Rules(*layout.rules))

    def updated(self, later: Layout) -> Layout:
        return self._replace(**{name: value for name, value in later._asdict().items() if value is not None})
