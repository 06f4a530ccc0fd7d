"""What a program gives a tagging method: sentences, or texts that must be cut into sentences. Each gets one result."""

from __future__ import annotations

from collections.abc import Sequence
from heapq import nlargest
from itertools import chain, islice, product
from typing import Any, TypeVar

from chaintag.corpora.answer import Answer
from chaintag.corpora.arguments import listed, plain_strings
from chaintag.corpora.formats.base import FoundSpan, Record
from chaintag.corpora.formats.jsonl import span_objects
from chaintag.corpora.from_programs import text_of_tokens
from chaintag.corpora.passage import Passage
from chaintag.errors import ChaintagError
from chaintag.tagging.choices import Decoding
from chaintag.tagging.results import Alternative
from chaintag.tagging.table_model import TableModel

T = TypeVar("T")

Spans = list[dict[str, Any]]


class Sentences:
    """Items that are already tokens. Each method turns a result for each sentence of `text` into one for each item."""

    def __init__(self, sentences: object, table: TableModel[Any]) -> None:
        self.text = text = text_of_tokens(sentences, table.features)
        self._has_sets = text.sets is not None
        if text.sets and not table.is_plain:
            answer = Answer([], text.tags, text.layout, are_lemmas=False, sets=text.sets)
            self.text = text.with_answers({table.column_of(text.sets): answer})

    def decoding(self, decoder: str = "viterbi", **choices: Any) -> Decoding:
        """These choices, keeping to any sets of tags that the tokens came with."""
        return Decoding(decoder, keep_tags=self._has_sets, **choices)

    def by_token(self, results: list[list[T]]) -> list[list[T]]:
        return results

    def annotations(self, results: list[list[dict[str, Any]]]) -> list[list[dict[str, Any]]]:
        return results

    def alternatives(self, results: list[list[Alternative]], n: int) -> list[list[Alternative]]:
        return results

    def spans(self, results: Sequence[Sequence[FoundSpan]]) -> list[Spans]:
        return [span_objects(Record(words), spans) for (words, _), spans in zip(self.text, results, strict=True)]


class Texts(Sentences):
    """Items of prose. A result runs through all the sentences of its text."""

    def __init__(self, texts: object, table: TableModel[Any]) -> None:
        if isinstance(texts, str):
            raise ChaintagError(f"expected a list of texts, but got the string {texts[:40]!r}; put it in a list")
        texts = plain_strings(listed(texts, "a list of texts"), "text")
        self.documents: list[list[Passage]] = table.known.cutter(usual_rules=None).documents(texts)
        super().__init__([passage.words for passage in chain.from_iterable(self.documents)], table)

    def by_token(self, results: list[list[T]]) -> list[list[T]]:
        return [list(chain.from_iterable(result for _, result in each)) for each in self._by_text(results)]

    def annotations(self, results: list[list[dict[str, Any]]]) -> list[list[dict[str, Any]]]:
        """The tags of each token, after its word and its place."""
        return [
            [
                {"word": word, "sentence": number, "start_char": start, "end_char": end} | tags
                for number, (passage, tokens) in enumerate(sentences)
                for word, (start, end), tags in zip(passage.words, passage.bounds, tokens, strict=True)
            ]
            for sentences in self._by_text(results)
        ]

    def alternatives(self, results: list[list[Alternative]], n: int) -> list[list[Alternative]]:
        """The n best taggings of each text, which are made of its sentences' n best."""
        found = []
        for sentences in self._by_text(results):
            best = [Alternative([], 0.0)]
            for _, alternatives in sentences:
                pairs = nlargest(n, product(best, alternatives), lambda pair: pair[0].logprob + pair[1].logprob)
                best = [Alternative(start.tags + end.tags, start.logprob + end.logprob) for start, end in pairs]
            found.append(best)
        return found

    def spans(self, results: Sequence[Sequence[FoundSpan]]) -> list[Spans]:
        found: list[Spans] = []
        for sentences in self._by_text(results):
            found.append([])
            before = 0  # tokens
            for passage, spans in sentences:
                for span in span_objects(Record(passage=passage), spans):
                    found[-1].append(span | {"start": span["start"] + before, "end": span["end"] + before})
                before += len(passage.words)
        return found

    def _by_text(self, results: Sequence[T]) -> list[list[tuple[Passage, T]]]:
        each = iter(results)
        return [list(zip(passages, islice(each, len(passages)), strict=True)) for passages in self.documents]


def items_of(given: object, format: str, table: TableModel[Any]) -> Sentences:
    if format not in ("words", "text"):
        raise ChaintagError(f"the format is words or text, not {format!r}")
    return Texts(given, table) if format == "text" else Sentences(given, table)
