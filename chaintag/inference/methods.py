"""The public methods that tag sentences. Every kind of model has them, trainable or frozen."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from heapq import nlargest
from itertools import chain, islice, product
from typing import Any, TypeVar

from chaintag.corpora.from_python import text_of_tokens
from chaintag.corpora.offsets import Passage
from chaintag.corpora.strings import listed, plain_strings, positive_count
from chaintag.corpora.text import TargetColumn, TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.base import FoundSpan, Record
from chaintag.formats.jsonl import span_objects
from chaintag.inference.base import ColumnModel
from chaintag.inference.decode import Alternative, DecodeOptions, Tagging
from chaintag.inference.pipeline import Pipeline
from chaintag.inference.uncertain import Candidate, Choice, are_labelled, token_uncertainties

# What a program gives a tagging method: sentences, or texts that must be cut into sentences. Each gets one result.


T = TypeVar("T")

Spans = list[dict[str, Any]]


class Sentences:
    """Items that are already tokens. Each method turns a result for each sentence of `text` into one for each item."""

    def __init__(self, sentences: object, table: Pipeline[Any]) -> None:
        self.text = text = text_of_tokens(sentences, table.features)
        self._has_sets = text.sets is not None
        if text.sets and not table.is_plain:
            answer = TargetColumn([], text.tags, text.layout, are_lemmas=False, sets=text.sets)
            self.text = text.with_targets({table.column_of(text.sets): answer})

    def decoding(self, decoder: str = "viterbi", **choices: Any) -> DecodeOptions:
        """These choices, keeping to any sets of tags that the tokens came with."""
        return DecodeOptions(decoder, keep_tags=self._has_sets, **choices)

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

    def __init__(self, texts: object, table: Pipeline[Any]) -> None:
        if isinstance(texts, str):
            raise ChaintagError(f"expected a list of texts, but got the string {texts[:40]!r}; put it in a list")
        texts = plain_strings(listed(texts, "a list of texts"), "text")
        self.documents: list[list[Passage]] = table.hints.tokenizer_or_rules(usual_rules=None).documents(texts)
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


def items_of(given: object, format: str, table: Pipeline[Any]) -> Sentences:
    if format not in ("words", "text"):
        raise ChaintagError(f"the format is words or text, not {format!r}")
    return Texts(given, table) if format == "text" else Sentences(given, table)


# The public methods that tag sentences. Every kind of model has them, trainable or frozen.


Token = str | Mapping[Any, Any] | list[str]  # a word, or its features
Tokens = Sequence[Token | tuple[Token, AbstractSet[str] | None]]  # any may come with the tags that it may have


class TaggingMethods:
    """The methods that tag. Each takes many sentences at once, which is far quicker than one by one."""

    @property
    def _pipeline(self) -> Pipeline[Any]:
        """The model behind these methods."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it fills, as `annotate` gives them."""
        return _public_names(self._pipeline)

    def tag(
        self, sentences: Iterable[Tokens], decoder: str = "viterbi", column: str | None = None, format: str = "words"
    ) -> list[list[str | None]]:
        """The tags of each sentence.

        Args:
            sentences: Each is a list of words, or of dictionaries of features. Here and in the other methods, a
                pair such as ("can", {"N", "V"}) keeps a token to some tags.
            decoder: "viterbi" for the best tagging, "posterior" for each token's likeliest tag, or "sample".
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.

        Returns:
            A list of tags for each sentence. One that no tagging explains gets a warning, and None for each token.
        """
        table = self._pipeline
        name = _checked_column(table, column)
        fill = table.tag_columns if name in table.models else table.annotate
        items = items_of(sentences, format, table)
        return items.by_token(fill(items.text, items.decoding(decoder))[name].names())

    def annotate(
        self, sentences: Iterable[Tokens], decoder: str = "viterbi", format: str = "words"
    ) -> list[list[dict[str, Any]]]:
        """Every column of every token.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            decoder: As for `tag`.
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.

        Returns:
            For each token of each sentence, a dictionary from each column's name to its tag. For prose it also
            has the token's `word`, the number of its `sentence`, and its `start_char` and `end_char`.
        """
        table = self._pipeline
        items = items_of(sentences, format, table)
        columns = [
            tagging.tag_of_each_token() for tagging in table.annotate(items.text, items.decoding(decoder)).values()
        ]
        names = _public_names(table)
        tokens = [dict(zip(names, tags, strict=True)) for tags in zip(*columns, strict=True)]
        return items.annotations(items.text.split(tokens))

    def marginals(
        self, sentences: Iterable[Tokens], column: str | None = None, format: str = "words"
    ) -> list[list[dict[str, float]]]:
        """The posterior probability of each tag at each token.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.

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
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.
            column: Which of a model's several columns. The default is the first that marks spans.

        Returns:
            For each sentence, a dictionary for each span: its `type` and `text`, its `start` and `end` in tokens,
            and for prose its `start_char` and `end_char`.
        """
        table = self._pipeline
        with_spans = next((name for name, model in table.models.items() if model.counts.span_rules), None)
        if not _model_of(table, column or with_spans).counts.span_rules:
            raise ChaintagError("this model's tags do not mark spans, as B-PER and I-PER would")
        items = items_of(sentences, format, table)
        options = items.decoding(confidence=confidence, spans=True)
        return items.spans(self._tagging(items.text, column or with_spans, options).spans())

    def explain(
        self, sentences: Iterable[Tokens], column: str | None = None, format: str = "words"
    ) -> list[list[dict[str, Any]]]:
        """Why each token's tag beat the runner-up. It is for the kinds of model that can be frozen.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.

        Returns:
            For each token of each sentence, a dictionary with its `tag`, the `runner_up`, the `margin` between
            their scores, and the `terms` that add up to that, each a `feature` and its `weight`, the largest first.
        """
        table = self._pipeline
        explainer = _model_of(table, column).explainer()
        items = items_of(sentences, format, table)
        name, options = _checked_column(table, column), items.decoding()
        tags = table.tag_columns(items.text, options)[name].tags
        return items.by_token(items.text.split(explainer.explain(items.text.of_column(name), tags, options)))

    def uncertain(self, sentences: Iterable[Tokens], n: int, format: str = "words") -> list[int]:
        """Choose the sentences that are most worth labelling.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            n: How many to choose. Of several copies of a sentence, only one is chosen.
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.

        Returns:
            Their places in `sentences`, counted from 0, the best first.
        """
        choice: Choice[int] = Choice(positive_count(n))
        items = items_of(sentences, format, self._pipeline)
        text = items.text
        doubts = token_uncertainties(self._pipeline.tag_columns(text, items.decoding(confidence=True))).tolist()
        labelled = text.per_token(are_labelled(text, self._pipeline, self._pipeline.models)).tolist()
        by_item = (items.by_token(text.split(values)) for values in (text.token_keys(), doubts, labelled))
        for_items = enumerate(zip(*by_item, strict=True))
        choice.add(Candidate(place, words, doubts, all(labelled)) for place, (words, doubts, labelled) in for_items)
        return choice.best()

    def tokenize(self, texts: Iterable[str]) -> list[list[list[str]]]:
        """Cut prose as the model does: with its learned tokeniser, or else by rule.

        Args:
            texts: Strings of prose.

        Returns:
            For each text its sentences, and for each of those its words. With `format="text"`, the other methods give
            one result for each text, which runs through all its words.
        """
        return [[list(passage.words) for passage in passages] for passages in Texts(texts, self._pipeline).documents]

    def _tagging(self, text: TokenTable, column: str | None, options: DecodeOptions) -> Tagging:
        """What one column's model finds by itself."""
        table = self._pipeline
        return _model_of(table, column).tagging_of(text.of_column(_checked_column(table, column)), options)


def _public_names(table: Pipeline[Any]) -> list[str]:
    """What a program calls the columns. A plain model's has the name that its training files gave it, or `tag`."""
    if not table.is_plain:
        return list(table.columns)
    layout = table.lead.state.layout
    return [layout.conllu or layout.tag_name or "tag"]


def _checked_column(table: Pipeline[Any], column: object) -> str:
    """The table's own name for the column that a program asks for."""
    if not column:
        return table.columns[0]
    names = _public_names(table)
    if str(column) not in names:
        raise ChaintagError(f"this model has no column {column!r}; its columns are {', '.join(names)}")
    return table.columns[names.index(str(column))]


def _model_of(table: Pipeline[Any], column: str | None) -> ColumnModel:
    name = _checked_column(table, column)
    if name not in table.models:
        raise ChaintagError("lemmas have no probabilities or spans; name another column")
    return table.models[name]
