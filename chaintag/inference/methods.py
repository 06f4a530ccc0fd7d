"""The public methods that tag sentences. Every kind of model has them, trainable or frozen.

A method is given *items*: sentences of tokens, texts that must first be split into sentences, or records that hold
either. It tags the sentences, and returns one result for each item.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from heapq import nlargest
from itertools import chain, islice, product
from typing import Any, TypeVar, cast

from chaintag.corpora.from_python import text_of_tokens
from chaintag.corpora.offsets import Passage, redact
from chaintag.corpora.strings import checked_list, is_pandas, plain_strings, positive_count
from chaintag.corpora.text import TargetColumn, TokenTable
from chaintag.errors import ChaintagError
from chaintag.features.patterns import Pattern, read_patterns
from chaintag.formats.base import FoundSpan, Record
from chaintag.formats.documents import found_labels
from chaintag.formats.jsonl import span_objects
from chaintag.formats.load import is_record, source_of_records, text_of_records
from chaintag.formats.options import PROSE, ReadOptions
from chaintag.formats.reader import Reader
from chaintag.formats.redaction import redacted_output
from chaintag.inference.base import ColumnModel
from chaintag.inference.decode import Alternative, DecodeOptions, Tagging
from chaintag.inference.pipeline import PLAIN, Pipeline
from chaintag.inference.uncertain import Candidate, UncertaintySampler, are_labelled, token_uncertainties
from chaintag.ranges import checked_value

T = TypeVar("T")

_Token = str | Mapping[Any, Any] | list[str]  # a word, or its features
Tokens = Sequence[_Token | tuple[_Token, AbstractSet[str] | None]]  # any may come with the tags that it may have
_Spans = list[dict[str, Any]]


class TaggingMethods:
    """The methods that tag. Each takes many sentences at once, which is far quicker than one by one."""

    @property
    def _pipeline(self) -> Pipeline[Any]:
        """The model behind these methods."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the model fills, as `annotate` gives them."""
        return _public_names(self._pipeline)

    def tag(
        self, sentences: Iterable[Tokens], decoder: str = "viterbi", column: str | None = None, format: str = "words"
    ) -> list[list[str | None]]:
        """The tags of each sentence.

        Args:
            sentences: Each is a list of words, or of dictionaries of features. Here and in the other methods, a
                pair such as ("can", {"N", "V"}) keeps a token to some tags. They may also be a Series of texts, a
                DataFrame, or records as for `train`.
            decoder: "viterbi" for the best tagging, "posterior" for each token's likeliest tag, or "sample".
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model splits as `tokenize` does.
                "lines" is the same, but each line is one sentence. The other methods take it too.

        Returns:
            A list of tags for each sentence. One that no tagging explains gets a warning, and None for each token.
        """
        pipeline = self._pipeline
        name = _checked_column(pipeline, column)
        fill = pipeline.tag_columns if name in pipeline.models else pipeline.annotate
        items = items_of(sentences, format, pipeline)
        return items.by_token(fill(items.text, items.decoding(decoder))[name].names())

    def annotate(
        self, sentences: Iterable[Tokens], decoder: str = "viterbi", format: str = "words"
    ) -> list[list[dict[str, Any]]]:
        """Every column of every token.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            decoder: As for `tag`.
            format: "words", or "text" if each item is a string of prose, which the model splits as `tokenize` does.

        Returns:
            For each token of each sentence, a dictionary from each column's name to its tag. For prose it also
            has the token's `word`, the number of its `sentence`, and its `start_char` and `end_char`.
        """
        pipeline = self._pipeline
        items = items_of(sentences, format, pipeline)
        taggings = pipeline.annotate(items.text, items.decoding(decoder))
        columns = [tagging.tag_of_each_token() for tagging in taggings.values()]
        names = _public_names(pipeline)
        tokens = [dict(zip(names, tags, strict=True)) for tags in zip(*columns, strict=True)]
        return items.annotations(items.text.split(tokens))

    def marginals(
        self, sentences: Iterable[Tokens], column: str | None = None, format: str = "words"
    ) -> list[list[dict[str, float]]]:
        """The posterior probability of each tag at each token.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model splits as `tokenize` does.

        Returns:
            For each token of each sentence, a dictionary from tag to probability.
        """
        items = items_of(sentences, format, self._pipeline)
        return items.by_token(self._tagging(items.text, column, items.decoding(marginals=True)).distributions())

    def spans(
        self, sentences: Iterable[Tokens], confidence: bool = False, format: str = "words", column: str | None = None
    ) -> list[list[dict[str, Any]]]:
        """The spans, such as named entities, in each sentence.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            confidence: Whether to give each span's probability too.
            format: "words", or "text" if each item is a string of prose, which the model splits as `tokenize` does.
            column: Which of a model's several columns. The default is the first that marks spans.

        Returns:
            For each sentence, a dictionary for each span: its `type` and `text`, its `start` and `end` in tokens,
            and for prose its `start_char` and `end_char`.
        """
        pipeline = self._pipeline
        column = _column_of_spans(pipeline, column)
        items = items_of(sentences, format, pipeline)
        options = items.decoding(confidence=confidence, spans=True)
        return items.spans(self._tagging(items.text, column, options).spans())

    def explain(
        self, sentences: Iterable[Tokens], column: str | None = None, format: str = "words"
    ) -> list[list[dict[str, Any]]]:
        """Why each token's tag beat the runner-up. It is for the kinds of model that can be frozen.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model splits as `tokenize` does.

        Returns:
            For each token of each sentence, a dictionary with its `tag`, the `runner_up`, the `margin` between
            their scores, and the `terms` that add up to that, each a `feature` and its `weight`, the largest first.
        """
        pipeline = self._pipeline
        _model_of(pipeline, column).explainer()  # raises if it cannot explain
        items = items_of(sentences, format, pipeline)
        tagging = pipeline.tag_columns(items.text, items.decoding(explain=True))[_checked_column(pipeline, column)]
        assert tagging.explanations is not None
        return items.by_token(items.text.split(tagging.explanations))

    def uncertain(self, sentences: Iterable[Tokens], n: int, format: str = "words") -> list[int]:
        """Choose the sentences that are most worth labelling.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            n: How many to choose. Of several copies of a sentence, only one is chosen.
            format: "words", or "text" if each item is a string of prose, which the model splits as `tokenize` does.

        Returns:
            Their places in `sentences`, counted from 0, the best first.
        """
        choice: UncertaintySampler[int] = UncertaintySampler(positive_count(n))
        items = items_of(sentences, format, self._pipeline)
        pipeline, text = self._pipeline, items.text
        uncertainties = token_uncertainties(pipeline.tag_columns(text, items.decoding(confidence=True))).tolist()
        labelled = text.per_token(are_labelled(text, pipeline, pipeline.models)).tolist()
        by_item = (items.by_token(text.split(values)) for values in (text.token_keys(), uncertainties, labelled))
        numbered = enumerate(zip(*by_item, strict=True))
        choice.add(
            Candidate(i, words, uncertainties, all(labelled)) for i, (words, uncertainties, labelled) in numbered
        )
        return choice.best()

    def redact(self, texts: Iterable[Any], format: str = "text") -> list[Any]:
        """Replace each span by its type in brackets, as `--redact` does. A model misses some spans.

        Args:
            texts: Strings of prose, or records as for `train`.
            format: "text", or "lines" if each line of a string is one sentence, as in a list of names.

        Returns:
            Each string or record, redacted. It is None for one that could not be tagged.
        """
        pipeline = self._pipeline
        items = _prose_of(texts, format, pipeline)
        return items.redacted(self._tagging(items.text, _column_of_spans(pipeline), items.decoding(spans=True)))

    @property
    def outside_penalty(self) -> float:
        """What Viterbi pays for each O after an O. More finds more spans, and 0 gives the likeliest tagging."""
        return next((model.state.outside_penalty for model in _models_with_penalty(self._pipeline)), 0.0)

    @outside_penalty.setter
    def outside_penalty(self, penalty: float) -> None:
        penalty = checked_value("outside_penalty", penalty)
        models = _models_with_penalty(self._pipeline)
        if penalty and not models:
            raise ChaintagError("an outside penalty is for an --awesome or --pretrained CRF whose tags mark spans")
        for model in models:
            model.state.outside_penalty = penalty

    @property
    def patterns(self) -> list[Pattern]:
        """A copy of the patterns that are the model's rules. Assign a path, a list of paths and patterns, or None."""
        return self._pipeline.patterns

    @patterns.setter
    def patterns(self, sources: Any) -> None:
        self._pipeline.patterns = read_patterns(sources)

    def tokenize(self, texts: Iterable[str], format: str = "text") -> list[list[list[str]]]:
        """Split prose as the model does: with its learned tokeniser, or else by rule.

        Args:
            texts: Strings of prose.
            format: "text", or "lines" if each line is one sentence.

        Returns:
            For each text its sentences, and for each of those its words. With `format="text"`, the other methods give
            one result for each text, which runs through all its words.
        """
        items = _prose_of(texts, format, self._pipeline)
        return [[list(passage.words) for passage in passages] for passages in items.documents]

    def _tagging(self, text: TokenTable, column: str | None, options: DecodeOptions) -> Tagging:
        """The tagging by one column's model alone, with no agreement among columns."""
        name = _checked_column(self._pipeline, column)
        alone = Pipeline([PLAIN], {PLAIN: _model_of(self._pipeline, column)})
        return alone.tag_columns(text.of_column(name), options)[PLAIN]


def _public_names(pipeline: Pipeline[Any]) -> list[str]:
    """The columns' names in the API. A plain model's has the name that its training files gave it, or `tag`."""
    if not pipeline.is_plain:
        return list(pipeline.columns)
    layout = pipeline.first_model.state.layout
    return [layout.conllu or layout.tag_name or "tag"]


def _checked_column(pipeline: Pipeline[Any], column: object) -> str:
    """The pipeline's own name for the column that a program asks for. The default is the first."""
    if not column:
        return pipeline.columns[0]
    names = _public_names(pipeline)
    if str(column) not in names:
        raise ChaintagError(f"this model has no column {column!r}; its columns are {', '.join(names)}")
    return pipeline.columns[names.index(str(column))]


def _column_of_spans(pipeline: Pipeline[Any], column: str | None = None) -> str | None:
    """Check that a column marks spans, and return it. The default is the first that does."""
    column = column or next((name for name, model in pipeline.models.items() if model.counts.span_rules), None)
    if not _model_of(pipeline, column).counts.span_rules:
        raise ChaintagError("this model's tags do not mark spans, as B-PER and I-PER would")
    return column


def _models_with_penalty(pipeline: Pipeline[Any]) -> list[ColumnModel]:
    return [model for model in pipeline.models.values() if model.takes_outside_penalty]


def _model_of(pipeline: Pipeline[Any], column: str | None) -> ColumnModel:
    name = _checked_column(pipeline, column)
    if name not in pipeline.models:
        raise ChaintagError("lemmas have no probabilities or spans; name another column")
    return pipeline.models[name]


# Items


def items_of(given: object, format: str, pipeline: Pipeline[Any]) -> _Sentences:
    """Wrap the sentences, the texts or the records that a method was given."""
    if format not in ("words", *PROSE):
        raise ChaintagError(f"the format is words, text or lines, not {format!r}")
    if format in PROSE and isinstance(given, str):
        raise ChaintagError(f"expected a list of texts, but got the string {given[:40]!r}; put it in a list")
    items = checked_list(given, "a list of texts" if format in PROSE else "a list of sentences")
    if items and _is_a_record(items[0]):
        return _Records(items, pipeline)
    if is_pandas(given) and not any(isinstance(item, Iterable) and not isinstance(item, str) for item in items):
        return _Texts(["" if item is None else str(item) for item in items], pipeline, format)  # a Series of texts
    return _Texts(items, pipeline, format) if format in PROSE else _Sentences(items, pipeline)


def _prose_of(given: object, format: str, pipeline: Pipeline[Any]) -> _Texts:
    if format not in PROSE:
        raise ChaintagError(f"the format of prose is text or lines, not {format!r}")
    return cast(_Texts, items_of(given, format, pipeline))


def _is_a_record(item: Any) -> bool:
    """Whether an item is a record, as `train` takes them. A sentence of two tokens may look like spaCy's pair."""
    return is_record(item) and (isinstance(item, Mapping) or "entities" in item[1])


class _Sentences:
    """Items that are already tokens. Each method turns a result for each sentence of `text` into one for each item."""

    def __init__(self, sentences: object, pipeline: Pipeline[Any]) -> None:
        self.text = text = text_of_tokens(sentences, pipeline.features)
        self._has_sets = text.sets is not None
        if text.sets and not pipeline.is_plain:
            target = TargetColumn([], text.tags, text.layout, are_lemmas=False, sets=text.sets)
            self.text = text.with_targets({pipeline.column_of(text.sets): target})

    def decoding(self, decoder: str = "viterbi", **choices: Any) -> DecodeOptions:
        """The options with these choices, which keep to any sets of tags that the tokens came with."""
        return DecodeOptions(decoder, keep_tags=self._has_sets, **choices)

    def by_token(self, results: list[list[T]]) -> list[list[T]]:
        return results

    def annotations(self, results: list[list[dict[str, Any]]]) -> list[list[dict[str, Any]]]:
        return results

    def alternatives(self, results: list[list[Alternative]], n: int) -> list[list[Alternative]]:
        return results

    def spans(self, results: Sequence[Sequence[FoundSpan]]) -> list[_Spans]:
        return [span_objects(Record(words), spans) for (words, _), spans in zip(self.text, results, strict=True)]


class _Texts(_Sentences):
    """Items of prose. A result runs through all the sentences of its text."""

    def __init__(self, texts: list[Any], pipeline: Pipeline[Any], format: str) -> None:
        self._texts = texts = plain_strings(texts, "text")
        self.documents: list[list[Passage]] = pipeline.hints.tokenizer_or_rules(None, format).documents(texts)
        self.text = TokenTable.of_passages(list(chain.from_iterable(self.documents)))
        self._has_sets = False

    def by_token(self, results: list[list[T]]) -> list[list[T]]:
        return [list(chain.from_iterable(result for _, result in each)) for each in self._by_text(results)]

    def annotations(self, results: list[list[dict[str, Any]]]) -> list[list[dict[str, Any]]]:
        """The tags of each token, with its word and its position in its text."""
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

    def spans(self, results: Sequence[Sequence[FoundSpan]]) -> list[_Spans]:
        found: list[_Spans] = []
        for sentences in self._by_text(results):
            found.append([])
            before = 0  # tokens
            for passage, spans in sentences:
                for span in span_objects(Record(passage=passage), spans):
                    found[-1].append(span | {"start": span["start"] + before, "end": span["end"] + before})
                before += len(passage.words)
        return found

    def redacted(self, tagging: Tagging) -> list[Any]:
        redacted: list[Any] = []
        for text, sentences in zip(self._texts, self._by_text(tagging.for_writing(with_spans=True)), strict=True):
            labels = found_labels([(Record(passage=passage), tagged) for passage, tagged in sentences])
            redacted.append(None if any(None in tagged.tags for _, tagged in sentences) else redact(text, labels))
        return redacted

    def _by_text(self, results: Sequence[T]) -> list[list[tuple[Passage, T]]]:
        each = iter(results)
        return [list(zip(passages, islice(each, len(passages)), strict=True)) for passages in self.documents]


class _Records(_Texts):
    """Items that are records, as the lines of JSON Lines are. Their own labels play no part."""

    def __init__(self, records: list[Any], pipeline: Pipeline[Any]) -> None:
        options = ReadOptions("jsonl", to_tag=True, to_redact=True, unlabelled="outside")
        self._reader = reader = Reader(source_of_records(records), options)
        self._by_item: list[list[Record]] = [[] for _ in records]
        for record in reader.records(pipeline.hints):
            self._by_item[record.line - 1].append(record)
        self.text = text_of_records(chain.from_iterable(self._by_item), reader, pipeline.features).untagged()
        self._has_sets = False
        self.documents = [[self._passage(record) for record in each if record.words] for each in self._by_item]

    def _passage(self, record: Record) -> Passage:
        return record.passage or self._reader.format.passage_of(record) or Passage.of_words(record.words)

    def redacted(self, tagging: Tagging) -> list[Any]:
        output = redacted_output(self._reader.format)
        results = iter(tagging.for_writing(with_spans=True))
        lines = [b"".join(content for _, content in output.spell(records, results)) for records in self._by_item]
        return [json.loads(line) if line else None for line in lines]
