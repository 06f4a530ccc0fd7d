"""The shape of every model: a tagger for each column that it fills, and perhaps a lemmatiser.

A `Pipeline` tags each column, makes a token's tags agree by its `Agreement`, and then finds the lemmas.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from chaintag.compiled import Job
from chaintag.corpora.characters import fold
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import NO_TAG, TagSets, numbered_tags
from chaintag.corpora.text import TargetColumn, TokenTable
from chaintag.errors import ChaintagError
from chaintag.features.patterns import Pattern, as_json, from_json
from chaintag.formats.allowed_tags import AllowedTags, check_allowed_tags
from chaintag.formats.options import ModelHints
from chaintag.inference.base import ColumnModel
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.fixed_matches import FixedMatches

M = TypeVar("M", bound=ColumnModel)

PLAIN = ""  # the name of the one column of an ordinary model

_MARGINALS_AT_ONCE = 2**23


class Pipeline(Generic[M]):
    """The `models` of some `columns`, all of one kind. A column that has no model is the lemmatiser's."""

    def __init__(self, columns: Sequence[str], models: dict[str, M], lemmatiser: LemmaModel | None = None) -> None:
        self.columns = list(columns)
        self.models = models
        self.lemmatiser = lemmatiser
        self.agreement = Agreement()

    @property
    def is_plain(self) -> bool:
        """Whether the pipeline fills just one column, which then has no name."""
        return self.columns == [PLAIN]

    @property
    def first_model(self) -> Any:
        """The first column's model, or the lemmatiser if there is no other. It holds what they all share."""
        return next(iter(self.models.values()), self.lemmatiser)

    @property
    def kind(self) -> str:
        return self.first_model.kind

    @property
    def tokenizer(self) -> Any:
        """The learned tokeniser, or None."""
        return self.first_model.tokenizer

    @tokenizer.setter
    def tokenizer(self, tokenizer: Any) -> None:
        self.first_model.tokenizer = tokenizer

    @property
    def runs(self) -> list[dict[str, Any]]:
        """The record of each training run, the earliest first."""
        return list(self.first_model.runs)

    @runs.setter
    def runs(self, runs: Sequence[dict[str, Any]]) -> None:
        self.first_model.runs = runs

    @property
    def lemma_column(self) -> str:
        """The name of the lemmatiser's column."""
        return next(name for name in self.columns if name not in self.models)

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that the models read besides the words."""
        return self.first_model.settings.features if self.models else ()

    @property
    def hints(self) -> ModelHints:
        """The hints for reading a file for this pipeline."""
        if self.is_plain:
            return self.first_model.hints
        parts: dict[str, Any] = {name: self.models.get(name, self.lemmatiser) for name in self.columns}
        return replace(
            self.first_model.hints, are_lemmas=False, columns={name: part.hints for name, part in parts.items()}
        )

    @property
    def word_columns(self) -> list[str]:
        """The columns whose tags describe a word, and do not mark spans. The part of speech comes first."""
        names = [name for name, model in self.models.items() if not model.counts.span_rules]
        return sorted(names, key=lambda name: name.lower() != "upos")

    def column_of(self, sets: TagSets) -> str:
        """The column that these sets of tags are meant for: the earliest whose tagset fits the most of them."""
        if not self.models:
            raise ChaintagError("this model gives only lemmas, so it has no tags to allow")
        return min(self.models, key=lambda name: sets.foreign_to(self.models[name].counts.tags).sum())

    def allow(self, allowed: AllowedTags) -> None:
        """Restrict each word to its `allowed` tags from now on, in place of any earlier restriction."""
        column = self.column_of(TagSets.of(allowed.values()))
        if allowed:
            if self.models[column].induces_tags:
                raise ChaintagError("--states induces tags of its own, so it cannot have --allowed_tags")
            check_allowed_tags(allowed, self.models[column].counts.tags)
        for name, model in self.models.items():
            model.state.allowed_tags = allowed if name == column else {}

    @property
    def patterns(self) -> list[Pattern]:
        """The patterns that are rules. They belong to the first column that marks spans."""
        return [pattern for model in self.models.values() for pattern in from_json(model.state.patterns)]

    @patterns.setter
    def patterns(self, patterns: Sequence[Pattern]) -> None:
        def marks_spans(model: M) -> bool:
            is_untrained = not model.counts.by_tag.any()
            return SpanTags(model.counts.tags).look_like_span_tags() if is_untrained else bool(model.counts.span_rules)

        if span_model := next(filter(marks_spans, self.models.values()), None):
            span_model.state.patterns = as_json(patterns)
        elif patterns:
            raise ChaintagError("--patterns needs a model whose tags mark spans, as B-PER and I-PER would")

    @contextmanager
    def using_job(self, job: Job) -> Iterator[None]:
        """A context in which all the work of the models and the tokeniser is part of `job`."""
        parts = [*self.models.values(), *filter(None, [self.tokenizer])]
        before = [part.job for part in parts]
        try:
            for part in parts:
                part.start(job)
            yield
        finally:
            for part, earlier in zip(parts, before, strict=True):
                part.start(earlier)

    def suitable_threads(self) -> AbstractContextManager[None]:
        """A context in which torch, if the model uses it, has only as many threads as help."""
        return nullcontext()

    def caching_encodings(self) -> AbstractContextManager[None]:
        """A context for going over some text more than once. The first column owns any shared encoder."""
        return self.first_model.caching_encodings() if self.models else nullcontext()

    def annotate(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        """The tagging of every column, lemmas included."""
        taggings = self.tag_columns(text, options)
        if self.lemmatiser:
            tags = {name: tagging.tag_of_each_token() for name, tagging in taggings.items()}
            lemmas = self.lemmatiser.lemmas(self.lemma_inputs(text, tags))
            if options.keep_tags:
                given = text.of_column(self.lemma_column).tag_of_each_token()
                lemmas = [kept or lemma for kept, lemma in zip(given, lemmas, strict=True)]
            taggings[self.lemma_column] = Tagging(text, *numbered_tags(lemmas))
        return {name: taggings[name] for name in self.columns}

    def tag_columns(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        """The tagging of every column but the lemmas, around the matches of any patterns."""
        name = next((name for name, model in self.models.items() if model.state.patterns), None)
        if name is None:
            return self._tag_and_explain(text, options)
        text = options.to_keep(text)
        matches = FixedMatches(self.models[name], text.of_column(name))
        column = matches.constrained()
        target = TargetColumn(column.tag_names, column.tags, column.layout, False, column.sets)
        text = column if self.is_plain else text.with_targets({**text.targets, name: target})
        taggings = self._tag_and_explain(text, replace(options, keep_tags=True))
        return taggings | {name: matches.renamed(taggings[name])}

    def _tag_and_explain(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        taggings = self._tag(text, options)
        for name, tagging in taggings.items() if options.explain else ():
            tagging.explanations = self.models[name].explainer().explain(text.of_column(name), tagging.tags, options)
        return taggings

    def _tag(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        """The models' own taggings, with each token's tags made to agree."""
        if self.is_plain:
            return {PLAIN: self.models[PLAIN].tagging_of(text, options)}
        if not (self.agreement.has_learned and len(self.word_columns) > 1):
            return self.tag_independently(text, options)
        blocks = [self._tag_in_agreement(block, options) for block in self.blocks_for_marginals(text)]
        return {name: Tagging.join(text.of_column(name), [block[name] for block in blocks]) for name in self.models}

    def blocks_for_marginals(self, text: TokenTable) -> Iterator[TokenTable]:
        """The text in blocks so small that the marginals of all the columns fit in memory."""
        tags_in_all = sum(len(model.counts.tags) for model in self.models.values())
        return text.blocks(_MARGINALS_AT_ONCE // tags_in_all)

    def tag_independently(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        """Each column's own best tagging, whether or not the columns agree."""
        return {name: model.tagging_of(text.of_column(name), options) for name, model in self.models.items()}

    def _tag_in_agreement(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        taggings = self.tag_independently(text, replace(options, marginals=True))
        given, linked = options.to_keep(text), self.word_columns
        possible = [self.models[name].possible_tags(given.of_column(name)) for name in linked]
        self.agreement.reconcile([taggings[name] for name in linked], possible)
        return {name: replace(tagging, marginals=None) for name, tagging in taggings.items()}

    def lemma_inputs(self, text: TokenTable, tags: Mapping[str, Sequence[str | None]]) -> list[LemmaInput]:
        """The lemmatiser's input for each token, given the `tags` of the tokens in each column."""
        assert self.lemmatiser
        known = self.lemmatiser.words  # which before 0.4 were not folded
        forms = [word if word in known else fold(word) for word in text.types]
        words = [forms[word] for word in text.words.tolist()]
        rows = zip(words, *(tags[name] for name in self.word_columns), strict=True)
        return [LemmaInput(word, tuple(its_tags)) for word, *its_tags in rows]


class LemmaModel(Protocol):
    """What tagging and scoring need of a lemmatiser."""

    kind: ClassVar[str]
    words: set[str]  # the words that had a lemma in training

    @property
    def hints(self) -> ModelHints: ...

    def lemmas(self, cases: Sequence[LemmaInput]) -> list[str]: ...


class LemmaInput(NamedTuple):
    """What a lemma is predicted from."""

    word: str
    tags: tuple[str | None, ...]  # one for each column, with the part of speech first

    def parts(self) -> Iterator[tuple[int, str]]:
        """Each feature of each tag, with its column."""
        return ((column, part) for column, tag in enumerate(self.tags) if tag for part in tag.split("|"))


# Agreement among columns


_LINKED = 0.8  # columns are linked if they have under this share of the combinations that chance would give
_LEAST_PROBABILITY = 1e-12
_TOKENS_AT_ONCE = 2048


class Agreement:
    """Makes a token's tags agree with each other, so that a comma has no tense.

    It holds the combinations of tags that training saw in C columns. There are none if the columns are unrelated.
    """

    def __init__(self) -> None:
        self.met = np.zeros((0, 0), np.int64)  # (combinations, C), with NO_TAG where a token lacked one

    @property
    def has_learned(self) -> bool:
        return self.met.size > 0

    @property
    def combinations(self) -> np.ndarray:
        """(M, C) the combinations in which no tag was missing."""
        return _complete(self.met)

    def learn(self, tags: np.ndarray) -> None:
        """Add the combinations in some tokens' `tags` (N, C), unless the columns look unrelated."""
        if self.met.shape[1] == tags.shape[1]:
            self.met = np.unique(np.concatenate([self.met, tags]), axis=0)
            return
        met = np.unique(tags, axis=0)
        shuffled = np.random.default_rng(0).permuted(_complete(tags), axis=0)  # each column by itself
        if len(_complete(met)) < _LINKED * len(np.unique(shuffled, axis=0)):
            self.met = met

    def reconcile(self, taggings: Sequence[Tagging], possible: Sequence[np.ndarray]) -> None:
        """Give each token whose tags clash the likeliest combination of its `possible` tags (N, K_c), in place."""
        tokens = self.clashes(np.stack([tagging.tags for tagging in taggings], 1))
        if not len(tokens):
            return
        marginals = [cast(np.ndarray, tagging.marginals)[tokens] for tagging in taggings]
        likeliest = self.likeliest(marginals, [each[tokens] for each in possible])
        for tagging, probs, tags in zip(taggings, marginals, likeliest.T, strict=True):
            is_mended = tags != NO_TAG
            tagging.tags[tokens[is_mended]] = tags[is_mended]
            if tagging.confidence is not None:
                tagging.confidence[tokens[is_mended]] = probs[is_mended, tags[is_mended]]

    def clashes(self, tags: np.ndarray) -> np.ndarray:
        """The tokens whose `tags` (N, C) were never seen together.

        A tag that was seen only with another column missing might go with anything.
        """
        if self.met.shape[1] != tags.shape[1]:
            return np.zeros(0, np.int64)
        combinations = self.combinations
        is_free = (tags == NO_TAG).any(1)
        for own, met, in_combinations in zip(tags.T, self.met.T, combinations.T, strict=True):
            is_free |= np.isin(own, np.setdiff1d(met, in_combinations))
        return np.flatnonzero(~is_free & ~np.isin(_as_scalars(tags), _as_scalars(combinations)))

    def likeliest(self, marginals: Sequence[np.ndarray], possible: Sequence[np.ndarray]) -> np.ndarray:
        """(n, C) the combination with the greatest Π_c p(t_c), from each column's `marginals` (n, K_c).

        It has only tags that are `possible` (n, K_c). Where no combination does, the row is NO_TAG.
        """
        combinations = self.combinations
        best = np.full((len(possible[0]), len(possible)), NO_TAG)
        for low in range(0, len(best), _TOKENS_AT_ONCE):
            rows = slice(low, low + _TOKENS_AT_ONCE)
            scores = np.zeros((len(best[rows]), len(combinations)), np.float32)  # (n, M)
            for probs, is_possible, tags in zip(marginals, possible, combinations.T, strict=True):
                log_probs = np.log(probs[rows].clip(min=_LEAST_PROBABILITY))
                scores += np.where(is_possible[rows], log_probs, -np.inf)[:, tags]
            best[rows] = np.where(np.isfinite(scores.max(1, keepdims=True)), combinations[scores.argmax(1)], NO_TAG)
        return best


def _complete(rows: np.ndarray) -> np.ndarray:
    """The rows that have no NO_TAG."""
    return rows[(rows != NO_TAG).all(1)]


def _as_scalars(rows: np.ndarray) -> np.ndarray:
    """(n,) each of the `rows` (n, C) as one value, so that rows can be compared whole."""
    rows = np.ascontiguousarray(rows, np.int64)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
