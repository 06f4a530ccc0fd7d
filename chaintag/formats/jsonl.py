"""JSON with an object for each sentence, whose lists of equal length are the columns.

This is also the `jsonl` output format, which can add confidences, spans, n-best lists and explanations.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any

from chaintag.corpora.offsets import Passage
from chaintag.formats.base import BadLine, Format, FoundSpan, Lines, Record, Roles, Tagged, TagRole
from chaintag.formats.record_files import RecordFile, Verbatim

_RESULT_KEYS = ("confidence", "nbest", "spans")  # our own keys, which a new tagging outdates


class JsonLines(Format):
    """The objects of a `file`, with columns under the keys in `names`. A record's `source` is its object."""

    holds_spans = True

    def __init__(self, file: RecordFile, names: Sequence[str] = ("words", "tags"), to_tag: bool = False) -> None:
        self.name = file.name
        self._file = file
        self._to_tag = to_tag
        self.names = list(names)
        self.width = len(names)
        self._numbered_keys: set[str] = set()  # the keys whose tags are numbers

    @classmethod
    def for_writing(cls, tag_columns: Sequence[str]) -> JsonLines:
        format = cls(RecordFile())
        format.roles = Roles(tags=tuple(TagRole(name=name) for name in tag_columns))
        return format

    def place_of(self, column: int) -> str:
        return f'"{self.names[column]}"'

    def cut(self, lines: Lines) -> Iterator[Record]:
        word_key = self.names[self.roles.word if self.roles else 0]
        self._wordless = WordlessRecords(f'"{word_key}"', may_pass=self._to_tag)
        for number, sentence in self._file.entries(lines):
            if isinstance(sentence, Verbatim):
                yield Record(line=number, source=sentence)
                continue
            words: Any = sentence.get(word_key) if isinstance(sentence, dict) else None
            if is_column(words) and None not in words:
                columns = self._columns(sentence, len(words), number)
                yield Record(line=number, columns=columns, source=sentence, other_keys=self._other_keys(sentence))
            else:
                self._wordless.add(number, "a list of words, none of them null,")
                yield Record(line=number, source=sentence, other_keys=sentence if isinstance(sentence, dict) else None)

    def notes(self) -> Iterator[tuple[int, str]]:
        return self._wordless.notes()

    def is_header_or_footer(self, record: Record) -> bool:
        return isinstance(record.source, Verbatim) and not record.source.isspace()

    def passage_of(self, record: Record) -> Passage | None:
        text = record.source.get("text")
        return Passage.locate(record.words, text) if isinstance(text, str) else None

    def _tag_keys(self) -> list[str]:
        """Return the keys that hold the given tags. There are none until the columns have their roles."""
        roles = self.roles.tags if self.roles else ()
        return [self.names[role.column] for role in roles if role.column < self.width]

    def _other_keys(self, sentence: dict[str, Any]) -> dict[str, Any]:
        """Return the object without its given tags and an earlier run's results, which a new tagging outdates."""
        if self.roles is None:
            return sentence
        outdated = self._tag_keys()
        return {key: value for key, value in self._without_results(sentence).items() if key not in outdated}

    def _columns(self, sentence: dict[str, Any], length: int, number: int) -> list[list[str]]:
        """Check the sentence's lists of tags, and return every column's cells. An unusable column is blank."""
        for key in self._tag_keys():
            tags = sentence.get(key) or []
            if not is_column(tags) or len(tags) not in (0, length):
                found = f"{len(tags)} tags" if is_column(tags) else "no list of tags"
                raise BadLine(number, f'the sentence has {length} words, but "{key}" has {found}')
            if tags and type(tags[0]) is int:
                self._numbered_keys.add(key)

        def cells(values: Any) -> list[str]:
            if not is_column(values) or len(values) != length:
                return [""] * length
            return ["" if value is None else str(value) for value in values]

        return [cells(sentence.get(name)) for name in self.names]

    def writes(self, name: str) -> bool:
        """Whether `rewrite` gives this output format. It does not give `jsonl`, which has our own keys."""
        return name == "same"

    def write(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        named = {
            self.name_for(role): column.tags
            for role, column in zip(self.roles.tags, tagged.columns, strict=True)
            if role.name
        }
        ours = {"words": record.words, "tags": tagged.tags} | named | self._results(record, tagged)
        return self._file.spell({**(record.other_keys or {}), **ours})

    def write_wordless(self, record: Record) -> str:
        return self._file.spell({**record.other_keys, "words": [], "tags": []}) if record.other_keys else ""

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        if not record.words:
            return self._file.spell(record.source)
        is_our_own = self.names[:2] == ["words", "tags"]
        sentence = self._without_results(record.source)
        for role, column in zip(self.roles.tags, tagged.columns, strict=True):
            key = self.names[role.column] if role.column < self.width else self.name_for(role)
            sentence[key] = list(map(_as_number, column.tags)) if key in self._numbered_keys else column.tags
        if is_our_own and self.roles.tags[0].name and all(role.column != 1 for role in self.roles.tags):
            sentence["tags"] = tagged.tags
        return self._file.spell(sentence | self._results(record, tagged))

    def name_for(self, role: TagRole) -> str:
        if role.name:
            return super().name_for(role)
        return "predicted" if "tags" in self.names else "tags"

    def _prefixes(self) -> list[str]:
        """Return the prefix on the keys of each column's results."""
        assert self.roles
        return ["", *(f"{role.name}_" for role in self.roles.tags[1:])]

    def _without_results(self, sentence: dict[str, Any]) -> dict[str, Any]:
        """Return the object without the keys that our own output has beside its words and tags."""
        if not ("words" in self.names and "tags" in self.names):
            return dict(sentence)
        results = {prefix + result for prefix in self._prefixes() for result in _RESULT_KEYS}
        explanations = [prefix + "explanation" for prefix in self._prefixes()]  # users have keys of this name too
        results |= {key for key in explanations if _is_our_explanation(sentence.get(key))}
        return {key: value for key, value in sentence.items() if key not in results}

    def _results(self, record: Record, tagged: Tagged) -> dict[str, object]:
        return {
            prefix + key: value
            for prefix, column in zip(self._prefixes(), tagged.columns, strict=True)
            for key, value in _column_results(record, column).items()
        }


class WordlessRecords:
    """Counts the records that have no words or text. In a file to tag they pass through, and elsewhere are errors."""

    def __init__(self, location: str, may_pass: bool) -> None:
        self._location = location
        self._may_pass = may_pass
        self._count = self._first_line = 0

    def add(self, number: int, expected: str) -> None:
        if not self._may_pass:
            raise BadLine(number, f"expected an object with {expected} in {self._location}")
        self._count += 1
        self._first_line = self._first_line or number

    def notes(self) -> Iterator[tuple[int, str]]:
        if self._count:
            what = f"{self._count:,} records have nothing to tag in {self._location}, and are passed through"
            yield logging.WARNING, f"{what}; the first is on line {self._first_line}"


def is_column(value: object) -> bool:
    """Whether a JSON value is a flat list."""
    return isinstance(value, list) and not any(isinstance(item, list | dict) for item in value)


def span_objects(record: Record, spans: Sequence[FoundSpan]) -> list[dict[str, Any]]:
    """Return the spans as dictionaries, in the form that the output and `Tagger.spans` give."""
    objects = []
    for span in spans:
        fields: dict[str, Any] = {"type": span.type, "start": span.start, "end": span.end}
        if record.passage is None:
            fields["text"] = " ".join(record.words[span.start : span.end])
        else:
            start, end = record.passage.characters(span.start, span.end)
            fields |= {"text": record.passage.slice(start, end), "start_char": start, "end_char": end}
        if span.confidence is not None:
            fields["confidence"] = round(span.confidence, 6)
        objects.append(fields)
    return objects


def _column_results(record: Record, tagged: Tagged) -> dict[str, object]:
    results: dict[str, object] = {}
    if tagged.confidence is not None:
        results["confidence"] = [round(p, 6) for p in tagged.confidence]
    if tagged.spans is not None:
        results["spans"] = span_objects(record, tagged.spans)
    if tagged.nbest is not None:
        results["nbest"] = [{"tags": tags, "logprob": round(logprob, 6)} for tags, logprob in tagged.nbest]
    if tagged.explanation is not None:
        results["explanation"] = tagged.explanation
    return results


def _is_our_explanation(value: object) -> bool:
    tokens = value if isinstance(value, list) else []
    return bool(tokens) and all(isinstance(token, dict) and "runner_up" in token for token in tokens)


def _as_number(tag: str | None) -> object:
    return int(tag) if tag and re.fullmatch(r"-?[0-9]+", tag) else tag
