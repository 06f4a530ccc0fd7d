"""Inference for one column of a frozen model. It keeps to the same rules as core/decoding.py."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from chaintag.corpora.numbering import BOUNDARY, NO_TAG, has_gaps, is_one_tagging
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.frozen.chain import Scores, costs_outside
from chaintag.frozen.explanation import Explainer, Explanation, Feature
from chaintag.frozen.parameters import Parameters
from chaintag.frozen.sums import log_z_of, log_z_of_windows, marginals_of, score_of_path
from chaintag.frozen.sure_tags import safe_leads, viterbi_where_unsure
from chaintag.frozen.viterbi import best_path, best_tags, on_grid
from chaintag.runtime import starter
from chaintag.tagging.choices import INFINITE_COSTS, Costs, Decoding, check_keepable, outside_penalties
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.info import shows_matrices
from chaintag.tagging.results import Tagging
from chaintag.tagging.span_probability import span_probabilities

_SCORES_AT_ONCE = 2**23


class FrozenColumn(ColumnModel):
    """A subclass reads its `parameters` into a bordered `table` of transitions, and gives `unary` scores."""

    table: np.ndarray
    candidates: int | None = None  # if set, inference tries only so many tags for a token

    def __init__(self, model: ColumnModel, parameters: Parameters) -> None:
        """It shares with `model` all that that knows besides its parameters."""
        self.tagset, self.vocab, self.counts = model.tagset, model.vocab, model.counts
        self.settings, self.state, self.job = model.settings, model.state, model.job
        self.lexicon, self.gazetteers = model.lexicon, model.gazetteers
        self.tokenizer = model.tokenizer
        self._block_size = _SCORES_AT_ONCE // len(self.counts.tags)  # tokens
        self.read(parameters)
        self._safe_leads = safe_leads(self.table)

    def read(self, parameters: Parameters) -> None:
        raise NotImplementedError

    def unary(self, text: Text, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        """Scores (rows, K), and the row of each token (N,)."""
        raise NotImplementedError

    def features(self, text: Text) -> Iterator[Feature]:
        """The parts of the `unary` scores, by name."""
        unary, rows = self.unary(text, closed_vocabulary=False)
        yield Feature([f"word={text.types[word]}" for word in text.words.tolist()], unary[rows])

    def tables_to_show(self) -> list[np.ndarray] | None:
        """log A and log Bᵀ, if the model has them, and is so small that --info prints them."""
        words = list(self.counts.words)
        if self.kind not in starter.HANDOUT_KINDS or not shows_matrices(
            len(self.counts.tags), len(words), self.settings
        ):
            return None
        scores = self._scores(Text.of_words([words]), closed_vocabulary=True)
        return [scores.table * scores.sharpness, scores.unary[scores.rows] * scores.sharpness]

    def frozen(self) -> FrozenColumn:
        return self

    def tagging_of(self, text: Text, how: Decoding) -> Tagging:
        if how.needs_torch:
            raise ChaintagError("a frozen model's decoder is viterbi or posterior; to sample, load it in full")
        self.check_input(text)
        if how.keep_tags:
            check_keepable(text, self.counts.tags)
        self.job.count(text.lengths)
        if len(text.words) <= self._block_size:
            return self._tag_block(text, how)
        return Tagging.join(text, [self._tag_block(block, how) for block in text.blocks(self._block_size)])

    def log_prob_of(self, text: Text) -> float:
        self.check_input(text)
        return math.fsum(map(self._log_prob_of_block, self.visible(text).blocks(self._block_size)))

    def explain(self, text: Text, tags: np.ndarray, how: Decoding) -> list[Explanation]:
        """Why each of the `tags` (N,) that were chosen beat its runner-up."""
        scores = self._penalised(self._constrained(text, self._scores(text), INFINITE_COSTS, how), how)
        explainer = Explainer(text, self.counts.tags, scores, tags)
        contested = np.flatnonzero(explainer.rivals != tags)

        def differences(feature: Feature) -> np.ndarray:
            weights, found = feature.weights, np.zeros(len(tags))
            found[contested] = weights[contested, tags[contested]] - weights[contested, explainer.rivals[contested]]
            return found * feature.amounts

        return explainer.explanations((feature.names, differences(feature)) for feature in self.features(text))

    def _scores(self, text: Text, closed_vocabulary: bool = False) -> Scores:
        return Scores(*self.unary(text, closed_vocabulary), text.offsets, self.table, 1 / self.state.temperature)

    def _log_prob_of_block(self, text: Text) -> float:
        scores = self._scores(text, closed_vocabulary=True)
        chain, tau = scores.chain(), text.tau(self.counts.tags)
        if is_one_tagging(tau):
            log_prob = score_of_path(chain, tau)
        else:
            log_prob = log_z_of(chain.agreeing_with(tau).shortlist(self.candidates)).sum()
        if not self.generative:
            return log_prob - log_z_of(chain.shortlist(self.candidates, keep=tau)).sum()  # equation 34
        of_an_empty_sentence = float(self.table[BOUNDARY, BOUNDARY]) * scores.sharpness
        return log_prob + math.fsum(np.where(text.lengths == 0, of_an_empty_sentence, 0))

    def _tag_block(self, text: Text, how: Decoding) -> Tagging:
        """Any sentence in which the constraints contradict each other is tagged again, with finite costs."""
        scores = self._scores(text)
        tagging = self._attempt(text, scores, INFINITE_COSTS, how)
        if has_gaps(tagging.tags):
            is_stuck = tagging.tags == NO_TAG
            second = self._attempt(text, scores, Costs.last_resort(how.keep_tags), how)
            for found, better in zip(tagging.arrays().values(), second.arrays().values(), strict=True):
                found[is_stuck] = better[is_stuck]
            tagging.report_unexplained(self.counts.tag_ids(how.to_keep(text)))
        return tagging

    def _attempt(self, text: Text, scores: Scores, costs: Costs, how: Decoding) -> Tagging:
        scores = self._constrained(text, scores, costs, how)
        tagset = self.counts.tags
        if how.decoder == "viterbi" and not (how.confidence or how.marginals):
            return Tagging(text, tagset, self._best_tags(scores, how))

        chain = scores.chain()
        probs = marginals_of(chain.shortlist(self.candidates), len(tagset))
        tags = self._best_tags(scores, how) if how.decoder == "viterbi" else self._likeliest_tags(probs, scores)
        tagging = Tagging(text, tagset, tags, marginals=probs if how.marginals else None)
        if how.confidence:
            tagging.confidence = probs[np.arange(len(tags)), tags]
        if how.confidence and how.spans and self.counts.span_rules:
            tagging.span_confidence = span_probabilities(tags, text.lengths, tagset, partial(log_z_of_windows, chain))
        return tagging

    def _constrained(self, text: Text, scores: Scores, costs: Costs, how: Decoding) -> Scores:
        """The scores under the tag dictionary, the tags to keep, and the rules of spans."""
        counts = self.counts
        if self.has_dictionary:
            tau = how.to_keep(text).tau(counts.tags)
            scores = scores.with_costs(self.dictionary_costs(text.forms, text.words, tau, costs.outside_dictionary))
        if how.keep_tags:
            scores = scores.with_costs(costs_outside(text.tau(counts.tags), len(counts.tags)))
        if counts.span_rules:
            scores = scores._replace(constraints=counts.span_rules.scores(costs.ill_formed_span))
        return scores

    def _penalised(self, scores: Scores, how: Decoding) -> Scores:
        """The scores with the outside penalty. Only Viterbi's choice pays it, so probabilities stay true."""
        penalty = self.state.outside_penalty if how.outside_penalty is None else how.outside_penalty
        if not penalty or scores.constraints is None or how.decoder != "viterbi":
            return scores
        return scores._replace(constraints=scores.constraints - outside_penalties(self.counts.tags, penalty))

    def _best_tags(self, scores: Scores, how: Decoding) -> np.ndarray:
        scores = self._penalised(scores, how)
        if self.candidates:
            return best_path(scores.chain().shortlist(self.candidates))
        loops = self.job.loops
        if loops or scores.constraints is not None or self._safe_leads is None:
            return best_tags(loops, scores)
        return viterbi_where_unsure(scores, self._safe_leads)

    def _likeliest_tags(self, probs: np.ndarray, scores: Scores) -> np.ndarray:
        """Each token's likeliest tag (section E). For spans, the well-formed tagging with the most expected right."""
        if scores.constraints is None:
            return np.where(probs.any(1), on_grid(probs).argmax(1), NO_TAG)
        gains = np.where(probs > 0, probs, np.float32(-np.inf))
        return best_tags(self.job.loops, Scores(gains, np.arange(len(gains)), scores.offsets, scores.constraints, 1.0))
