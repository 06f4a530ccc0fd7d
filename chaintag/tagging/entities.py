"""The spans that a model finds, for programs."""

from __future__ import annotations

from itertools import islice
from typing import Any

from chaintag.corpora.arguments import listed, plain_strings
from chaintag.corpora.formats import Record
from chaintag.corpora.formats.jsonl import span_objects
from chaintag.corpora.formats.prose import Prose
from chaintag.corpora.formats.source import lines_with_ends
from chaintag.corpora.from_programs import text_of_tokens
from chaintag.corpora.text import Text
from chaintag.tagging.choices import Decoding
from chaintag.tagging.column_model import ColumnModel

Spans = list[dict[str, Any]]


def spans_in_sentences(model: ColumnModel, sentences: object, confidence: bool) -> list[Spans]:
    text = text_of_tokens(sentences, model.settings.features)
    return _spans(model, text, [Record(words) for words, _ in text], confidence)


def spans_in_prose(model: ColumnModel, texts: object, confidence: bool) -> list[Spans]:
    """The spans in each text. Its tokens are counted from its start, through all its sentences."""
    prose = Prose(model.counts.frequency_of)
    texts = plain_strings(listed(texts, "a list of texts"), "text")
    documents = [list(prose.read(enumerate(lines_with_ends(text), 1))) for text in texts]
    sentences = [record for records in documents for record in records]
    by_sentence = iter(_spans(model, text_of_tokens([record.words for record in sentences]), sentences, confidence))

    results: list[Spans] = []
    for records in documents:
        results.append([])
        tokens_before = 0
        for record, spans in zip(records, islice(by_sentence, len(records)), strict=True):
            for span in spans:
                results[-1].append(span | {"start": span["start"] + tokens_before, "end": span["end"] + tokens_before})
            tokens_before += len(record.words)
    return results


def _spans(model: ColumnModel, text: Text, records: list[Record], confidence: bool) -> list[Spans]:
    tagging = model.tagging_of(text, Decoding(confidence=confidence, spans=True))
    return list(map(span_objects, records, tagging.spans()))
