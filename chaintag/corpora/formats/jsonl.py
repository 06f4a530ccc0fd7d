"""JSON Lines: an object for each sentence, whose lists of equal length are the columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from chaintag.corpora.formats.base import BadLine, Format, FoundSpan, Lines, Record, Tagged, is_blank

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
        self._tags_are_numbers = False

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
        if self.roles and self.roles.tag < self.width:
            tags = sentence.get(self.names[self.roles.tag]) or []
            if not is_column(tags) or len(tags) not in (0, len(words)):
                found = f"{len(tags)} tags" if is_column(tags) else "no list of tags"
                raise BadLine(
                    number, f'the sentence has {len(words)} words, but "{self.names[self.roles.tag]}" has {found}'
                )
            self._tags_are_numbers |= bool(tags) and type(tags[0]) is int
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
        return as_line({"words": record.words, "tags": tagged.tags, **_results(record, tagged)})

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        if not record.words:
            return "\n" if record.source is None else as_line(record.source)
        tags: Sequence[object] = tagged.tags
        if self._tags_are_numbers:
            tags = [int(tag) if tag and re.fullmatch(r"-?[0-9]+", tag) else tag for tag in tagged.tags]
        is_our_own = self.names[:2] == ["words", "tags"]
        sentence = {key: value for key, value in record.source.items() if not (is_our_own and key in _RESULTS)}
        key = self.names[self.roles.tag] if self.roles.tag < self.width else self.name_for_tags()
        return as_line(sentence | {key: tags} | _results(record, tagged))

    def name_for_tags(self) -> str:
        return "predicted" if "tags" in self.names else "tags"


def _results(record: Record, tagged: Tagged) -> dict[str, object]:
    results: dict[str, object] = {}
    if tagged.confidence is not None:
        results["confidence"] = [round(p, 6) for p in tagged.confidence]
    if tagged.spans is not None:
        results["spans"] = span_objects(record, tagged.spans)
    if tagged.nbest is not None:
        results["nbest"] = [{"tags": tags, "logprob": round(logprob, 6)} for tags, logprob in tagged.nbest]
    return results
