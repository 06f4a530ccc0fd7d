"""JSON Lines: an object for each sentence, whose lists of equal length are the columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from chaintag.corpora.formats.base import BadLine, Format, FoundSpan, Lines, Record, Roles, Tagged, TagRole, is_blank

_NOT_TO_WRITE_RAW = re.compile("[\x85\u2028\u2029\ud800-\udfff]")  # some readers end a line at the first three
_RESULTS = ("confidence", "nbest", "spans")  # our own keys, which a new tagging outdates


def parse_line(line: str, number: int) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is nested too deeply")
        raise BadLine(number, f"this is not valid JSON ({cause}); JSON Lines has one object on each line") from None


def as_line(value: object) -> str:
    line = json.dumps(value, ensure_ascii=False)
    return _NOT_TO_WRITE_RAW.sub(lambda match: f"\\u{ord(match[0]):04x}", line) + "\n"


def is_column(value: object) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list | dict) for item in value)


def span_objects(record: Record, spans: Sequence[FoundSpan]) -> list[dict[str, Any]]:
    """As the output and `Tagger.spans` give them."""
    objects = []
    for span in spans:
        fields: dict[str, Any] = {"type": span.type, "start": span.start, "end": span.end}
        if record.passage is None:
            fields["text"] = " ".join(record.words[span.start : span.end])
        else:
            start, _ = record.passage.tokens[span.start]
            _, end = record.passage.tokens[span.end - 1]
            fields |= {"text": record.passage.slice(start, end), "start_char": start, "end_char": end}
        if span.confidence is not None:
            fields["confidence"] = round(span.confidence, 6)
        objects.append(fields)
    return objects


class JsonLines(Format):
    """`names` are the keys that hold columns. A record's `source` is its object."""

    name = "jsonl"

    def __init__(self, names: Sequence[str] = ("words", "tags")) -> None:
        self.names = list(names)
        self.width = len(names)
        self._with_numbers: set[str] = set()  # the keys whose tags are numbers

    @classmethod
    def for_writing(cls, tag_columns: Sequence[str]) -> JsonLines:
        format = cls()
        format.roles = Roles(tags=tuple(TagRole(name=name) for name in tag_columns))
        return format

    def cut(self, lines: Lines) -> Iterator[Record]:
        for number, line in lines:
            if is_blank(line):
                yield Record(line=number)
            else:
                sentence = parse_line(line, number)
                yield Record(line=number, columns=self._columns(sentence, number), source=sentence)

    def _columns(self, sentence: Any, number: int) -> list[list[str]]:
        word_key = self.names[self.roles.word if self.roles else 0]
        if not (isinstance(sentence, dict) and is_column(sentence.get(word_key))):
            raise BadLine(number, f'expected an object with a list of words in "{word_key}"')
        words = sentence[word_key]
        for key in [
            self.names[role.column] for role in (self.roles.tags if self.roles else ()) if role.column < self.width
        ]:
            tags = sentence.get(key) or []
            if not is_column(tags) or len(tags) not in (0, len(words)):
                found = f"{len(tags)} tags" if is_column(tags) else "no list of tags"
                raise BadLine(number, f'the sentence has {len(words)} words, but "{key}" has {found}')
            if tags and type(tags[0]) is int:
                self._with_numbers.add(key)
        if None in words:
            raise BadLine(number, "one of the words is null")

        def cells(values: Any) -> list[str]:
            if not is_column(values) or len(values) != len(words):
                return [""] * len(words)
            return ["" if value is None else str(value) for value in values]

        return [cells(sentence.get(name)) for name in self.names]

    def writes(self, name: str) -> bool:
        """Asked for by name, it has our own keys."""
        return name == "same"

    def write(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        named = {
            self.name_for(role): column.tags
            for role, column in zip(self.roles.tags, tagged.columns, strict=True)
            if role.name
        }
        return as_line({"words": record.words, "tags": tagged.tags} | named | self._results(record, tagged))

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        if not record.words:
            return "\n" if record.source is None else as_line(record.source)
        is_our_own = self.names[:2] == ["words", "tags"]
        sentence = {key: value for key, value in record.source.items() if not (is_our_own and self._is_result(key))}
        for role, column in zip(self.roles.tags, tagged.columns, strict=True):
            key = self.names[role.column] if role.column < self.width else self.name_for(role)
            sentence[key] = list(map(_as_number, column.tags)) if key in self._with_numbers else column.tags
        if is_our_own and self.roles.tags[0].name and all(role.column != 1 for role in self.roles.tags):
            sentence["tags"] = tagged.tags
        return as_line(sentence | self._results(record, tagged))

    def name_for(self, role: TagRole) -> str:
        if role.name:
            return super().name_for(role)
        return "predicted" if "tags" in self.names else "tags"

    def _prefixes(self) -> list[str]:
        """Of each column's results."""
        assert self.roles
        return ["", *(f"{role.name}_" for role in self.roles.tags[1:])]

    def _is_result(self, key: str) -> bool:
        return any(key == prefix + result for prefix in self._prefixes() for result in _RESULTS)

    def _results(self, record: Record, tagged: Tagged) -> dict[str, object]:
        return {
            prefix + key: value
            for prefix, column in zip(self._prefixes(), tagged.columns, strict=True)
            for key, value in _results(record, column).items()
        }


def _as_number(tag: str | None) -> object:
    return int(tag) if tag and re.fullmatch(r"-?[0-9]+", tag) else tag


def _results(record: Record, tagged: Tagged) -> dict[str, object]:
    results: dict[str, object] = {}
    if tagged.confidence is not None:
        results["confidence"] = [round(p, 6) for p in tagged.confidence]
    if tagged.spans is not None:
        results["spans"] = span_objects(record, tagged.spans)
    if tagged.nbest is not None:
        results["nbest"] = [{"tags": tags, "logprob": round(logprob, 6)} for tags, logprob in tagged.nbest]
    return results
