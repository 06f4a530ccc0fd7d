"""JSON with an object for each sentence, whose lists of equal length are the columns.

This is also the `jsonl` output format, which can add confidences, spans, n-best lists and explanations.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from chaintag.corpora.offsets import Passage, splice
from chaintag.formats.base import (
    BadLine,
    BadRecords,
    Format,
    FoundSpan,
    Lines,
    Record,
    Roles,
    Tagged,
    TagRole,
    replace_words,
)
from chaintag.formats.export_schema import without_labels
from chaintag.formats.export_spans import is_column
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
        self.bad_records = bad_records = BadRecords()
        for number, sentence in self._file.entries(lines):
            if isinstance(sentence, Verbatim):
                yield Record(line=number, source=sentence)
                continue
            bad_records.total += 1
            words: Any = sentence.get(word_key) if isinstance(sentence, dict) else None
            if is_column(words) and None not in words:
                columns = self._columns(sentence, len(words), number)
                yield Record(line=number, columns=columns, source=sentence, other_keys=self._other_keys(sentence))
            else:
                cause = f'expected an object with a list of words, none of them null, in "{word_key}"'
                bad_records.add(number, cause, is_serious=not self._to_tag)
                yield Record(line=number, source=sentence, other_keys=sentence if isinstance(sentence, dict) else None)
        bad_records.refuse_many()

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

    def respell(self, record: Record, columns: Sequence[Sequence[str]]) -> str:
        """Any `text` changes with its words, and lists of spans are emptied. A record with no words is left out."""
        assert self.roles
        if not record.words:
            return self._file.spell(record.source) if isinstance(record.source, Verbatim) else ""
        sentence = without_labels(self._without_results(record.source), keep=self.names)
        changed = zip(self.names, record.columns, columns, strict=False)
        sentence |= {key: list(new) for key, old, new in changed if old != new}
        words = list(zip(record.words, columns[self.roles.word], strict=True))
        if passage := self.passage_of(record):
            edits = [(bounds, new) for bounds, (old, new) in zip(passage.bounds, words, strict=True) if old != new]
            sentence["text"] = splice(passage.text, edits)
        elif isinstance(sentence.get("text"), str):
            sentence["text"] = replace_words(sentence["text"], {old: new for old, new in words if old != new})
        return self._file.spell(sentence)

    def ending(self) -> bytes:
        return self._file.ending()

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
