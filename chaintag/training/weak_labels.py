"""Learning from labels that leave some tags open: the matches of --patterns, and the files of --partial.

Both are the handout's τ. A token is given the set of tags that it may have, and training takes two rounds:

1. A feature CRF is trained briefly on those sets, and then chooses a tag from each.
2. The user's model, of any kind, is trained on the result as if people had tagged it.
"""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from chaintag.corpora.corpus import Corpus
from chaintag.corpora.counts import WordCounts
from chaintag.corpora.offsets import OUTSIDE
from chaintag.corpora.partial import spans_by_type, with_other_types_open
from chaintag.corpora.spans import Span, SpanTags
from chaintag.corpora.tags import ANY_TAG, NO_TAG, TagSets, abbreviate_list, can_measure, numbered_tags
from chaintag.corpora.text import TokenTable
from chaintag.devices import CPU, seeded
from chaintag.errors import ChaintagError
from chaintag.features.patterns import Match, Matcher, Pattern, as_name
from chaintag.features.templates import is_in_characters
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.pipeline import PLAIN, Pipeline
from chaintag.layers.embeddings import Lexicon
from chaintag.models.awesome_crf import AwesomeCRF
from chaintag.models.kinds import new_model
from chaintag.models.pipeline import TrainablePipeline
from chaintag.scoring.scorer import headline_score
from chaintag.training.fit import DataSources, fit
from chaintag.training.likely_names import LikelyNames
from chaintag.training.teacher import tagged_elsewhere
from chaintag.training.validation import DevSplit

log = logging.getLogger(__name__)

_BY_PATTERNS = "its patterns"  # in a model's record, as the name of its teacher

# The first round has seen O far more often than the spans that it is to find, so it pays these outside penalties.
_PENALTY_FOR_PARTIAL, _PENALTY_FOR_PATTERNS = 1.5, 4.0
_PASSES_FOR_PARTIAL, _PASSES_FOR_PATTERNS = 4, 2
_SAMPLE = 1000  # tokens, whose loss is logged
_ENOUGH_TO_TEACH = 3  # matches of one name
_BALANCING_ROUNDS = 20
_GREATEST_FACTOR = 5  # on the probability of a type, so that balancing never overrules a sure answer
_PSEUDO_COUNT = 5  # names of each type
_OUTNUMBER = 3  # times the given spans; so that guesses never swamp many true labels


@dataclass
class WeakLabels:
    """One run's `patterns` and `partial` files. The first round shares the run's other options that are given here."""

    patterns: Sequence[Pattern]
    partial: Any  # paths, or a program's own data
    lexicon: Lexicon | None
    seed: int
    device: str | torch.device

    def __post_init__(self) -> None:
        self.rules = list(self.patterns)  # those that the model is to keep
        self._matcher = Matcher(self.patterns)
        self._have_taught = False  # the patterns

    # --partial

    def joined(
        self, whole: Sequence[TokenTable], partial: Sequence[TokenTable], known_tags: Sequence[str]
    ) -> TokenTable:
        """Join the training files. An O in a `partial` one may be any type that it lacks, and that another has."""
        texts = [*whole, *partial]
        if partial and any(text.targets for text in texts):
            raise ChaintagError("--partial is for one column of spans, so --column may name only one")
        tags = list(dict.fromkeys([*known_tags, *(tag for text in texts for tag in text.tag_names)]))
        if partial and not SpanTags(tags).look_like_span_tags():
            raise ChaintagError("--partial is for tags that mark spans, as B-PER and I-PER would")
        opened = [with_other_types_open(text, spans_by_type(text), tags) for text in partial]
        if partial and not any(text.sets for text in opened):
            log.warning("Each --partial file has every type, so it is read as any other training file")
        return TokenTable.join([*whole, *opened])

    def with_partial_files_completed(self, text: TokenTable) -> TokenTable:
        if not (self.partial and text.sets):
            return text
        tagging = self._first_round(text, text, _PASSES_FOR_PARTIAL, _PENALTY_FOR_PARTIAL)
        completed = _with_tags(text, tagging)
        _log_guesses(spans_by_type(completed) - spans_by_type(text), "the --partial files")
        return replace(completed, guessed=text.count_by_sentence(text.sets.is_given) > 0)

    # --patterns

    def may_teach(self, saved: Pipeline[Any] | None) -> bool:
        """Whether there are patterns, and no model that has had better teaching than theirs."""
        return bool(self.patterns) and not (saved and {run["teacher"] for run in saved.runs} != {_BY_PATTERNS})

    def labelled_if_all_raw(self, text: TokenTable) -> TokenTable:
        """Return the text with the tags that the patterns teach, if it has no spans of its own."""
        if text.targets or set(text.tag_names) - {OUTSIDE}:
            return text
        text = text.untagged()  # it may be an export whose every record has an empty list of spans
        matches = self._matches_in_raw(text)
        if not matches:
            raise ChaintagError(
                "no pattern matches the training text, and it has no tags, so there is nothing to learn"
            )
        self._keep_untaught_as_rules(matches)
        return self._labelled(text, matches)

    def labelled_if_that_helps(self, corpus: Corpus, dev: TokenTable | None) -> Corpus:
        """Return a corpus that has some tags, with the patterns' for its raw sentences unless those would harm it.

        Tagged `dev` data decides. Without it, the matches must far outnumber the given spans.
        """
        text = corpus.text
        if self._have_taught or text.targets or not text.raw.any():
            return corpus
        is_repeat = text.raw & tagged_elsewhere(text, [dev] if dev else [])
        text = text.select(~is_repeat)
        untaught = Corpus(text)
        matches, given_spans = self._matches_in_raw(text), spans_by_type(text)
        if not given_spans or given_spans.keys() - set(map(self._matcher.type_of, matches)):
            log.info("The patterns do not match every type of the tagged text, so they are only rules")
            return untaught
        if dev and not can_measure(dev.given_tags(), text.tag_names):
            dev = None
        if not dev and len(matches) <= _OUTNUMBER * given_spans.total():
            log.info("The patterns are only rules; beside this much tagged text, they teach only if dev data approves")
            return untaught

        taught = Corpus(self._labelled(text, matches))
        if dev:
            log.info("Next, two trial models show whether those guesses help")
            with_guesses, without = self._dev_f1(taught, dev), self._dev_f1(untaught, dev)
            log.info(f"The dev F1 is {with_guesses:.2%} with the guesses, and {without:.2%} without")
            if with_guesses < without:
                log.info("So the patterns are only rules")
                return untaught
        self._keep_untaught_as_rules(matches)
        return taught

    def _matches_in_raw(self, text: TokenTable) -> list[Match]:
        is_raw = text.per_token(text.raw)
        return [match for match in self._matcher(text) if is_raw[match.start]]

    def _keep_untaught_as_rules(self, matches: Sequence[Match]) -> None:
        """Leave a name that has taught to the context. The model knows too little of any other, which stays a rule."""
        times_matched = Counter(match.pattern for match in matches if as_name(self.patterns[match.pattern]))
        taught = {number for number, count in times_matched.items() if count >= _ENOUGH_TO_TEACH}
        self.rules = [pattern for number, pattern in enumerate(self.patterns) if number not in taught]
        self._have_taught = True

    def _dev_f1(self, corpus: Corpus, dev: TokenTable) -> float:
        """The F1 of a feature CRF that is trained on the corpus, and stops on `dev`."""
        model = fit(lambda: self._new_feature_crf(corpus), corpus, dev, {"seed": self.seed})
        return _f1(model, dev)

    def _labelled(self, text: TokenTable, matches: list[Match]) -> TokenTable:
        """Return the text with guessed tags for its raw sentences."""
        if is_in_characters(text):
            log.warning("In text without spaces, patterns teach little but their own names; label some texts instead")
        log.info(f"The patterns match {len(matches):,} times in the raw text")
        with seeded(self.seed, CPU):
            return replace(self._guess_tags(text, matches), guessed=~text.labelled)

    def _guess_tags(self, text: TokenTable, matches: list[Match]) -> TokenTable:
        """Give the matches their types, and O to the words that are unlike them. The first round decides the rest."""
        matcher = self._matcher
        is_raw, counts = text.per_token(text.raw), _counts_of_tags(text)
        matched = _tags_of_matches(text, matcher, matches, counts)
        names = [match for match in matches if as_name(self.patterns[match.pattern])]
        name_types = list(dict.fromkeys(map(matcher.type_of, names)))
        name_tags = sorted(set(counts.tags_of_types(name_types)))

        is_in_span = _is_in_span(text.tag_names, text.tags)
        for match in names:
            is_in_span[match.start : match.end] = True
        likely = LikelyNames(text, is_in_span)
        is_open = likely.possible() & is_raw & (not is_in_characters(text))  # a character by itself is like no name
        is_open &= ~_is_in_span(*numbered_tags(matched))
        is_certain = likely.certain() & is_open

        tokens = zip(text.tag_of_each_token(), matched, is_open.tolist(), strict=True)
        tag_names, tags = numbered_tags([None if is_open else given or match for given, match, is_open in tokens])
        tags[~is_raw & (text.tags == NO_TAG)] = NO_TAG  # a gap in a partly tagged sentence
        known = replace(text, tag_names=list(dict.fromkeys([*tag_names, OUTSIDE, *name_tags])), tags=tags)
        if not is_open.any():
            return known

        sets = [ANY_TAG, (*name_tags, OUTSIDE), tuple(name_tags)]
        to_learn = replace(known, sets=TagSets(sets, is_open.astype(np.int32)))
        to_label = replace(known, sets=TagSets(sets, is_open.astype(np.int32) + is_certain))
        tagging = self._first_round(to_learn, to_label, _PASSES_FOR_PATTERNS, _PENALTY_FOR_PATTERNS)
        found = SpanTags(tagging.tagset).find(tagging.tags, text.lengths)
        guesses = sorted(span for span in found if is_open[span.start : span.end].all())

        types = _balanced_types(guesses, tagging, _expected_shares(names, matcher, name_types))
        numbers = {tag: number for number, tag in enumerate(tagging.tagset)}
        for (start, end, _), type in zip(guesses, types, strict=True):
            tagging.tags[start:end] = [numbers[tag] for tag in counts.tags_of_span(type, end - start)]
        _log_guesses(Counter(types), "the raw text")
        return _with_tags(to_label, tagging)

    # Both

    def _first_round(self, to_learn: TokenTable, to_label: TokenTable, passes: int, penalty: float) -> Tagging:
        """Train a feature CRF on one text's τ, and return its best tagging within another's, with marginals."""
        log.info("First, a quick model guesses the tags that are left open")
        corpus = Corpus(to_learn)
        model = self._new_feature_crf(corpus)
        options = {"seed": self.seed, "rounds": passes, "is_brief": True, "no_early_stopping": True}
        sample = to_learn.head(_SAMPLE)  # with no dev data, nothing is calibrated or scored
        fit(lambda: model, corpus, None, options, lambda trained: trained.first_model.cross_entropy(sample))
        choices = DecodeOptions(keep_tags=True, marginals=True, outside_penalty=penalty)
        with model.suitable_threads():
            return model.tag_columns(to_label, choices)[PLAIN]

    def _new_feature_crf(self, corpus: Corpus) -> TrainablePipeline:
        return new_model(AwesomeCRF, corpus, self.lexicon, seed=self.seed).to(self.device)

    @property
    def has_guessed(self) -> bool:
        """Whether any tags of the training data may be guesses."""
        return self._have_taught or bool(self.partial)

    def with_guesses_noted(self, sources: DataSources, split: DevSplit) -> DataSources:
        """Return the sources of the model's training, marked if the patterns taught or the dev tags are guesses."""
        teacher = _BY_PATTERNS if self._have_taught else sources.teacher
        return sources._replace(teacher=teacher, has_guessed_dev=split.is_guessed)

    def conclude(self, pipeline: Pipeline[Any], split: DevSplit) -> None:
        """Log whether a model that the patterns taught is any better than they are alone."""
        if not self._have_taught:
            return
        if not split.uses_offered_tags:
            log.info("No given tags have measured this model; label a few texts, and score it on those")
            return
        model, dev, matcher = pipeline.first_model, split.dev, self._matcher
        by_patterns = Tagging(dev, *numbered_tags(_tags_of_matches(dev, matcher, matcher(dev), model.counts)))
        _, alone = headline_score(model, dev, by_patterns)
        learned = _f1(pipeline, dev)
        if learned < alone:
            scores = f"its F1 on the dev data is {learned:.2%}, and theirs {alone:.2%}"
            log.warning(f"The model is worse than the patterns alone: {scores}")
        else:
            log.info(f"On the dev data, the patterns alone have an F1 of {alone:.2%}, and the model {learned:.2%}")


def _f1(pipeline: Pipeline[Any], dev: TokenTable) -> float:
    _, f1 = headline_score(pipeline.first_model, dev, pipeline.tag_columns(dev, DecodeOptions())[PLAIN])
    return f1


def _with_tags(text: TokenTable, tagging: Tagging) -> TokenTable:
    """Return the text with a tagging's tags in place of its sets. Any other token with no tag still has none."""
    assert text.sets
    tags = np.where(text.sets.is_given | (text.tags != NO_TAG), tagging.tags, NO_TAG).astype(np.int32)
    return replace(tagging.as_text(), tags=tags)


def _log_guesses(spans: Counter[str], place: str) -> None:
    by_type = abbreviate_list([f"{type} {count:,}" for type, count in spans.most_common()])
    log.info(f"It adds {spans.total():,} spans to {place}" + (f": {by_type}" if spans else ""))


# Labelling raw text by patterns


def _counts_of_tags(text: TokenTable) -> WordCounts:
    """Count any tags that the text has, so that new spans can be tagged in their scheme."""
    counts = WordCounts()
    counts.extend(text.tag_names or [OUTSIDE], ())
    counts.count(text)
    return counts


def _tags_of_matches(
    text: TokenTable, matcher: Matcher, matches: Sequence[Match], counts: WordCounts
) -> list[str | None]:
    """(N,) the tags that the patterns give by themselves."""
    tags: list[str | None] = [OUTSIDE] * len(text.words)
    for match in matches:
        tags[match.start : match.end] = counts.tags_of_span(matcher.type_of(match), match.end - match.start)
    return tags


def _is_in_span(tag_names: Sequence[str], tags: np.ndarray) -> np.ndarray:
    """(N,) whether each of the `tags` (N,) is given, and belongs to a span."""
    return ~SpanTags(tag_names).outside[tags + 1]  # bordered, so NO_TAG becomes the boundary


def _expected_shares(names: Sequence[Match], matcher: Matcher, types: Sequence[str]) -> dict[str, int]:
    """Return how common each type should be among new names: as it is among those matched once (Good-Turing)."""
    times_matched = Counter(match.pattern for match in names)
    matched_once = Counter(matcher.type_of(match) for match in names if times_matched[match.pattern] == 1)
    return {type: matched_once[type] + _PSEUDO_COUNT for type in types}


def _balanced_types(guesses: Sequence[Span], tagging: Tagging, shares: dict[str, int]) -> list[str]:
    """Choose a type for each guessed span, so that the types come nearer to these `shares` of them.

    Left alone, a model gives most new names the type that was matched most. All the spans that end in one word get
    one type, by the sum of their probabilities.
    """
    assert tagging.marginals is not None
    types, text = list(shares), tagging.text
    is_of_type = np.array(SpanTags(tagging.tagset).type_of_each_tag)[:, None] == types  # (K, types)
    probs = tagging.marginals[[span.start for span in guesses]] @ is_of_type + 1e-6  # (spans, types)
    wanted = np.array(list(shares.values())) / sum(shares.values())  # (types,)
    factors = np.ones(len(types))
    for _ in range(_BALANCING_ROUNDS if guesses else 0):  # iterative scaling
        found = _normalised(probs * factors).mean(0)
        factors = (factors * wanted / found).clip(1 / _GREATEST_FACTOR, _GREATEST_FACTOR)

    last_words = [text.forms[text.words[span.end - 1]] for span in guesses]
    votes: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(types)))
    for word, row in zip(last_words, _normalised(probs * factors), strict=True):
        votes[word] += row
    return [types[votes[word].argmax()] for word in last_words]


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / rows.sum(1, keepdims=True)
