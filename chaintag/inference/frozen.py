"""Frozen models: a finished HMM or CRF as a few numpy arrays, which tags without torch.

`FrozenTagger` is the public class. It holds a pipeline, read from a model file, with a `FrozenColumn` for each column.
Each subclass of `FrozenColumn` turns one kind of trainable model's parameters into the same scores as that model
gives. Last comes the most-frequent-tag baseline, which needs only a model's counts.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, SupportsIndex

import numpy as np

import chaintag
from chaintag import starter
from chaintag.corpora.counts import OOV, WordCounts
from chaintag.corpora.tags import (
    BOUNDARY,
    CANDIDATES,
    MANY_TAGS,
    NO_TAG,
    has_missing_tags,
    is_one_tagging,
    part_membership,
    shortlist_size,
    with_border,
)
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError, has_torch
from chaintag.features.spelling import UNKNOWN_WORD_TEMPLATES, template_keys, word_attributes
from chaintag.features.word_vectors import WordVectors
from chaintag.files import StrPath
from chaintag.inference.base import FEATURE_SETTINGS, USUAL_SETTINGS, ColumnModel, Settings, describe_custom_code
from chaintag.inference.decode import (
    INFINITE_COSTS,
    Costs,
    DecodeOptions,
    Tagging,
    check_keepable,
    outside_penalties,
    span_probabilities,
)
from chaintag.inference.explain import Explainer, Explanation, Feature, named_features
from chaintag.inference.frozen_scores import FrozenFeatures, Parameters, WordScores, matmul_in_float64
from chaintag.inference.info import Info, info_of, shows_matrices
from chaintag.inference.methods import TaggingMethods
from chaintag.inference.model_file import Content, ModelFile, restore_model, settings_in
from chaintag.inference.numpy_trellis import (
    Scores,
    best_path,
    best_tags,
    costs_outside,
    log_z_of,
    log_z_of_windows,
    marginals_of,
    round_to_grid,
    safe_leads,
    score_of_path,
    viterbi_where_unsure,
)
from chaintag.inference.pipeline import PLAIN, Pipeline
from chaintag.inference.tokenizer import LearnedTokenizer

_SCORES_AT_ONCE = 2**23
_ASSIGNABLE = ("outside_penalty", "patterns")  # neither changes a weight


class FrozenTagger(TaggingMethods):
    """A finished model with fixed weights, which needs only numpy. `chaintag.load(path, frozen=True)` gives one.

    It owns its arrays, so it may be pickled, and shared among threads and processes.
    """

    _model: Pipeline[Any]
    _file: bytes | None = None  # None if it was pickled by chaintag 0.3, which did not keep the file

    def __init__(self, file: bytes, name: StrPath) -> None:
        vars(self).update(_model=frozen_pipeline(ModelFile.of_bytes(name, file)), _file=file)

    @property
    def _pipeline(self) -> Pipeline[Any]:
        return self._model

    @property
    def kind(self) -> str:
        """The kind of each column's model, such as `hmm` or `crf-awesome`."""
        return self._model.kind

    @property
    def info(self) -> Info:
        """What the model is and how it was made, as a dictionary of all that `--info` prints."""
        if self._file is None:
            return {"kind": self.kind, "can_be_frozen": True, "runs": []}
        return file_info(ModelFile.of_bytes("the model", self._file))

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle the model as its file, so that later releases can open it whatever they have moved."""
        if self._file is None:
            return super().__reduce_ex__(protocol)
        return chaintag._unpickle, (self._file,), (None, {name: getattr(self, name) for name in _ASSIGNABLE})

    def __setattr__(self, name: str, value: object) -> None:
        if name not in _ASSIGNABLE:
            raise AttributeError(f"a frozen model cannot be changed; to set {name}, load it without frozen=True")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a frozen model cannot be changed")

    def __repr__(self) -> str:
        return f"<frozen {self.kind} model of {', '.join(self.columns)}>"


# Reading a model file


def frozen_pipeline(saved: ModelFile) -> Pipeline[FrozenColumn]:
    """Return the file's model, frozen, or raise if it is of a kind that cannot be frozen."""
    if obstacle := obstacle_to_freezing(saved):
        raise ChaintagError(
            f"{saved.name} holds {obstacle}, which needs torch; "
            "only a first-order HMM, a plain CRF and --crf --awesome can be frozen, as they are released"
        )
    with saved.reporting_damage():
        models = {}
        for i, (name, description) in enumerate(saved.descriptions.items()):
            parameters = Parameters(saved.content["parameters"], prefix="" if name == PLAIN else f"{i}.")
            models[name] = _frozen_column(description, parameters)
        pipeline = Pipeline(saved.columns, models)
        pipeline.tokenizer = saved.content["tokenizer"] and LearnedTokenizer.restore(saved.content["tokenizer"])
        pipeline.runs = json.loads(saved.content["runs"])
        if not pipeline.is_plain:
            pipeline.agreement.met = saved.content["combinations"]
        return pipeline


def _frozen_column(description: Content, parameters: Parameters) -> FrozenColumn:
    settings = settings_in(description)
    lexicon = WordVectors.restore(description["lexicon"]) if description["lexicon"] else None
    model = restore_model(
        description, lambda tagset, vocab, names: ColumnModel(tagset, vocab, lexicon, settings, names)
    )
    cls = frozen_class(description["kind"], settings)
    assert cls
    return cls(model, parameters)


def frozen_class(kind: str, settings: Settings) -> type[FrozenColumn] | None:
    """The class that freezes a model of this kind and these settings, or None if there is none."""
    if settings.order > 1:
        return None
    if kind == "hmm" and settings.states:
        return FrozenInducedHMM
    return {"hmm": FrozenHMM, "crf": FrozenCRF, "crf-awesome": FrozenFeatureCRF}.get(kind)


def obstacle_to_freezing(saved: ModelFile) -> str | None:
    """A phrase for what the file holds that cannot be frozen, or None if all of it can be."""
    with saved.reporting_damage():
        if len(saved.descriptions) < len(saved.columns):
            return "a lemmatiser"
        for description in saved.descriptions.values():
            kind, settings = description["kind"], settings_in(description)
            if frozen_class(kind, settings) is None:
                return "an HMM of order 2" if kind == "hmm" else f"a model of the kind {kind}"
            if custom := describe_custom_code(description["subclass"], description["edited"] or _edited_since(kind)):
                return custom
    return None


def _edited_since(kind: str) -> str | None:
    """The name of the top-level file that scores this kind of model, if the user has edited it."""
    if kind not in starter.HANDOUT_KINDS:
        return None
    module, _ = starter.HANDOUT_KINDS[kind]
    return f"{module}.py" if starter.is_edited(starter.path_of(module)) else None


def reason_for_torch(saved: ModelFile) -> str | None:
    """A phrase for why tagging with this file should use torch, or None if the frozen model should serve.

    The handout's models are scored by the code in hmm.py and crf.py wherever that can run.
    """
    if obstacle := obstacle_to_freezing(saved):
        return f"{saved.name}, which holds {obstacle},"
    is_handouts = any(description["kind"] in starter.HANDOUT_KINDS for description in saved.descriptions.values())
    return str(saved.name) if is_handouts and has_torch() else None


def file_info(saved: ModelFile) -> Info:
    """What the file holds and how it was made."""
    obstacle = obstacle_to_freezing(saved)
    with saved.reporting_damage():
        log_tables = {name: description["log_tables"] for name, description in saved.descriptions.items()}
        if saved.content["version"] <= 3 and not obstacle:  # it has no tables, but its frozen form works them out
            log_tables = {name: model.tables_to_show() for name, model in frozen_pipeline(saved).models.items()}
        return info_of(saved, obstacle, log_tables)


# Inference


class FrozenColumn(ColumnModel):
    """Inference for one column of a frozen model, by the same rules as models/decoding.py.

    A subclass reads its parameters into a bordered `table` of transitions, and gives `unary` scores.
    """

    table: np.ndarray
    candidates: int | None = None  # if set, inference tries only so many tags for a token

    def __init__(self, model: ColumnModel, parameters: Parameters) -> None:
        """Share everything with `model` but its parameters."""
        self.tagset, self.vocab, self.counts = model.tagset, model.vocab, model.counts
        self.settings, self.state, self.job = model.settings, model.state, model.job
        self.lexicon, self.gazetteers = model.lexicon, model.gazetteers
        self.tokenizer, self.casing_check = model.tokenizer, model.casing_check
        self._block_size = _SCORES_AT_ONCE // len(self.counts.tags)  # tokens
        self.read(parameters)
        self._safe_leads = safe_leads(self.table)

    def read(self, parameters: Parameters) -> None:
        """Set `table`, and whatever `unary` needs."""
        raise NotImplementedError

    def unary(self, text: TokenTable, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return scores (rows, K), and each token's row (N,). In a closed vocabulary, an unknown word is just OOV."""
        raise NotImplementedError

    def features(self, text: TokenTable) -> Iterator[Feature]:
        """The parts of the `unary` scores, by name."""
        unary, rows = self.unary(text, closed_vocabulary=False)
        yield Feature([f"word={text.types[word]}" for word in text.words.tolist()], unary[rows])

    def tables_to_show(self) -> list[np.ndarray] | None:
        """log A and log Bᵀ, if the model has them, and is so small that --info prints them."""
        words = list(self.counts.words)
        is_small = shows_matrices(len(self.counts.tags), len(words), self.settings)
        if self.kind not in starter.HANDOUT_KINDS or not is_small:
            return None
        scores = self._scores(TokenTable.of_words([words]), closed_vocabulary=True)
        return [scores.table * scores.sharpness, scores.unary[scores.rows] * scores.sharpness]

    def frozen(self) -> FrozenColumn:
        return self

    def tagging_of(self, text: TokenTable, options: DecodeOptions) -> Tagging:
        if options.needs_torch:
            raise ChaintagError("a frozen model's decoder is viterbi or posterior; to sample, load it in full")
        self.check_input(text)
        if options.keep_tags:
            check_keepable(text, self.counts.tags)
        self.job.count(text.lengths)
        if len(text.words) <= self._block_size:
            return self._tag_block(text, options)
        return Tagging.join(text, [self._tag_block(block, options) for block in text.blocks(self._block_size)])

    def log_prob_of(self, text: TokenTable) -> float:
        self.check_input(text)
        return math.fsum(map(self._log_prob_of_block, self.visible(text).blocks(self._block_size)))

    def explain(self, text: TokenTable, tags: np.ndarray, options: DecodeOptions) -> list[Explanation]:
        """Why each of the `tags` (N,) that were chosen beat its runner-up."""
        scores = self._penalised(self._constrained(text, self._scores(text), INFINITE_COSTS, options), options)
        return Explainer(text, self.counts.tags, scores, tags).explanations(self.features(self.as_read(text)))

    def _scores(self, text: TokenTable, closed_vocabulary: bool = False) -> Scores:
        unary, rows = self.unary(self.as_read(text), closed_vocabulary)
        return Scores(unary, rows, text.offsets, self.table, 1 / self.state.temperature)

    def _log_prob_of_block(self, text: TokenTable) -> float:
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

    def _tag_block(self, text: TokenTable, options: DecodeOptions) -> Tagging:
        """Tag a block of text. A sentence whose constraints contradict each other is tagged again, at finite costs."""
        scores = self._scores(text)
        tagging = self._attempt(text, scores, INFINITE_COSTS, options)
        if has_missing_tags(tagging.tags):
            is_stuck = tagging.tags == NO_TAG
            second = self._attempt(text, scores, Costs.last_resort(options.keep_tags), options)
            for found, better in zip(tagging.arrays().values(), second.arrays().values(), strict=True):
                found[is_stuck] = better[is_stuck]
            tagging.report_unexplained(self.counts.tag_ids(options.to_keep(text)))
        return tagging

    def _attempt(self, text: TokenTable, scores: Scores, costs: Costs, options: DecodeOptions) -> Tagging:
        """Decode once, at these `costs` of breaking a constraint."""
        scores = self._constrained(text, scores, costs, options)
        tagset = self.counts.tags
        if options.decoder == "viterbi" and not (options.confidence or options.marginals):
            return Tagging(text, tagset, self._best_tags(scores, options))

        chain = scores.chain()
        probs = marginals_of(chain.shortlist(self.candidates), len(tagset))
        tags = self._best_tags(scores, options) if options.decoder == "viterbi" else self._likeliest_tags(probs, scores)
        tagging = Tagging(text, tagset, tags, marginals=probs if options.marginals else None)
        if options.confidence:
            tagging.confidence = probs[np.arange(len(tags)), tags]
        if options.confidence and options.spans and self.counts.span_rules:
            tagging.span_confidence = span_probabilities(tags, text.lengths, tagset, partial(log_z_of_windows, chain))
        return tagging

    def _constrained(self, text: TokenTable, scores: Scores, costs: Costs, options: DecodeOptions) -> Scores:
        """The scores under the tag dictionary, the tags to keep, and the rules of spans."""
        counts = self.counts
        if self.has_dictionary:
            tau = options.to_keep(text).tau(counts.tags)
            scores = scores.with_costs(self.dictionary_costs(text, text.words, tau, costs.outside_dictionary))
        if options.keep_tags:
            scores = scores.with_costs(costs_outside(text.tau(counts.tags), len(counts.tags)))
        if counts.span_rules:
            scores = scores._replace(constraints=counts.span_rules.scores(costs.ill_formed_span))
        return scores

    def _penalised(self, scores: Scores, options: DecodeOptions) -> Scores:
        """The scores with the outside penalty. Only Viterbi's choice pays it, so probabilities stay true."""
        penalty = self.state.outside_penalty if options.outside_penalty is None else options.outside_penalty
        if not penalty or scores.constraints is None or options.decoder != "viterbi":
            return scores
        return scores._replace(constraints=scores.constraints - outside_penalties(self.counts.tags, penalty))

    def _best_tags(self, scores: Scores, options: DecodeOptions) -> np.ndarray:
        scores = self._penalised(scores, options)
        if self.candidates:
            return best_path(scores.chain().shortlist(self.candidates))
        kernels = self.job.kernels
        if kernels or scores.constraints is not None or self._safe_leads is None:
            return best_tags(kernels, scores)
        return viterbi_where_unsure(scores, self._safe_leads)

    def _likeliest_tags(self, probs: np.ndarray, scores: Scores) -> np.ndarray:
        """Each token's likeliest tag (section E). For spans, the well-formed tagging with the most expected right."""
        if scores.constraints is None:
            return np.where(probs.any(1), round_to_grid(probs).argmax(1), NO_TAG)
        gains = np.where(probs > 0, probs, np.float32(-np.inf))
        expected_right = Scores(gains, np.arange(len(gains)), scores.offsets, scores.constraints, 1.0)
        return best_tags(self.job.kernels, expected_right)


# The kinds of model that can be frozen


class FrozenHMM(FrozenColumn):
    """The first-order HMM of hmm.py."""

    kind = "hmm"
    generative = True

    def read(self, parameters: Parameters) -> None:
        k = len(self.counts.tags)
        self._words = WordScores(parameters.within("words"), self, k)
        logits = self._words.of_vocabulary()
        if not self.has_oov:
            logits[OOV] = -np.inf
        self.table = _log_softmax(_transitions(parameters, k, self.settings), axis=1)  # log A
        self.emissions = _log_softmax(logits, axis=0)  # (V, K) log Bᵀ

    def unary(self, text: TokenTable, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        words = self.counts.word_ids(text.forms)
        by_type = self.emissions.take(words, 0)
        if not closed_vocabulary and (unknown := np.flatnonzero(words == OOV).tolist()):
            by_type[unknown] += self._gain_over_oov([text.forms[i] for i in unknown])
        return by_type, text.words.astype(np.int64)

    def _gain_over_oov(self, forms: list[str]) -> np.ndarray | float:
        """(len(forms), K) what each of these unknown words adds to the scores of OOV."""
        return self._words.gain_over_oov(forms) if self.lexicon else 0.0


class FrozenInducedHMM(FrozenHMM):
    """The HMM of `--states`, which judges an unknown word by its spelling."""

    induces_tags = True
    accepts = (*USUAL_SETTINGS, "states")

    def read(self, parameters: Parameters) -> None:
        super().read(parameters)
        k = len(self.counts.tags)
        self._kin = parameters.table("unknown_words.guesser.kin", dtype=np.int32)
        self._by_spelling = parameters.table("unknown_words.guesser.weights", k)
        self._of_oov = parameters.array("unknown_words.of_oov", k)

    def _gain_over_oov(self, forms: list[str]) -> np.ndarray | float:
        """log p(t | spelling) - log p(t | OOV), and whatever a lexicon adds."""
        gain = super()._gain_over_oov(forms)
        if self._by_spelling.is_empty:
            return gain
        logits = self._by_spelling.of(template_keys(word_attributes(forms, self._kin), UNKNOWN_WORD_TEMPLATES)).sum(1)
        return gain + _log_softmax(logits, axis=1) - self._of_oov


class FrozenCRF(FrozenColumn):
    """The CRF of crf.py."""

    kind = "crf"

    def read(self, parameters: Parameters) -> None:
        k = len(self.counts.tags)
        self.table = _transitions(parameters, k, self.settings)
        self._words = WordScores(parameters.within("words"), self, k)

    def unary(self, text: TokenTable, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        return self._words.of_types(text.forms), text.words.astype(np.int64)


class FrozenFeatureCRF(FrozenColumn):
    """The CRF of `--crf --awesome`. It scores *labels*: the tags, or in a large tagset the parts of the tags."""

    kind = "crf-awesome"
    accepts = (*USUAL_SETTINGS, *FEATURE_SETTINGS)
    tunes_recall = True
    may_lack_words = True

    def read(self, parameters: Parameters) -> None:
        k = len(self.counts.tags)
        self._has_part = part_membership(self.counts.tags, self.settings.tag_parts)  # (K, labels)
        labels = k if self._has_part is None else self._has_part.shape[1]
        self._features = FrozenFeatures(parameters.within("features"), self, labels)
        self._words = WordScores(parameters.within("words"), self, labels)
        self.table = _transitions(parameters, labels, self.settings)
        self.candidates = shortlist_size(self.settings.tag_parts, has_spans=bool(self.counts.span_rules))
        if self._has_part is not None:
            self._bias = parameters.array("transitions.bias", k)
            bordered = with_border(self._has_part)
            self.table = matmul_in_float64(matmul_in_float64(bordered, self.table), bordered.T)

    def unary(self, text: TokenTable, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        scores = self._features(text, self.job.kernels)
        if self.lexicon or self.settings.problex:
            scores += self._words.of_types(text.forms).take(text.words, 0)
        if self._has_part is not None:
            scores = self._of_tags(scores) + self._bias
        return scores, np.arange(len(scores))

    def features(self, text: TokenTable) -> Iterator[Feature]:
        for names, weights, amounts in named_features(self._features, text, self.counts.tags):
            yield Feature(names, self._of_tags(weights), amounts)
        if self.lexicon or self.settings.problex:
            names = [f"lexicon or counts of word={text.types[word]}" for word in text.words.tolist()]
            yield Feature(names, self._of_tags(self._words.of_types(text.forms))[text.words])
        if self._has_part is not None:
            yield Feature(["bias"] * len(text.words), np.broadcast_to(self._bias, (len(text.words), len(self._bias))))

    def _of_tags(self, of_labels: np.ndarray) -> np.ndarray:
        """(n, K) from (n, labels): a tag gets the sum of its parts."""
        return of_labels if self._has_part is None else of_labels @ self._has_part.T


def _transitions(parameters: Parameters, labels: int, settings: Settings) -> np.ndarray:
    """The bordered table of layers/transitions.py. A unigram model's one row serves every previous tag."""
    size = labels + 1
    history = [size] * settings.order
    if settings.tag_dim:
        left = parameters.array("transitions.left", *history, settings.tag_dim)
        scores = matmul_in_float64(left, parameters.array("transitions.right", size, settings.tag_dim).T)
    else:
        scores = parameters.array("transitions.free", *history, size)
    return np.broadcast_to(scores, (size, size)).copy()


def _log_softmax(logits: np.ndarray, axis: int) -> np.ndarray:
    shifted = logits - logits.max(axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis, keepdims=True))  # summed in float32, as in training


# The baseline that every model must beat (section I.3)


_UNSEEN = 0.01  # tokens, shared among the tags that a word was never seen with, so that nothing is ruled out
_TIE_BREAK = 1e-3  # nats


def baseline_tagging(model: ColumnModel, text: TokenTable) -> Tagging:
    """The tagging that `--baseline` would give, if it had this model's training data."""
    return _FrozenBaseline(model, Parameters({})).tagging_of(text, DecodeOptions(outside_penalty=0))


class _FrozenBaseline(FrozenColumn):
    kind = "baseline"
    may_lack_words = True

    def read(self, parameters: Parameters) -> None:
        self.table = np.zeros(self.counts.tag_bigrams.shape, np.float32)
        self.candidates = baseline_candidates(self.counts)

    def unary(self, text: TokenTable, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        return most_frequent_tag(self.counts, self.counts.word_ids(text.forms)), text.words.astype(np.int64)


def most_frequent_tag(counts: WordCounts, words: np.ndarray) -> np.ndarray:
    """(n, K) scores that favour each word's most frequent tag, or the most frequent of all."""
    of_word = counts.by_tag[words]  # (n, K)
    overall = counts.by_tag.sum(0) + 1  # (K,)
    scores = np.log(np.where(of_word > 0, of_word, _UNSEEN * overall / overall.sum()))
    is_usual = counts.usual_tag[words, None] == np.arange(len(counts.tags))
    scores += np.where(is_usual, _TIE_BREAK, 0)  # of equals, the tag first seen with the word
    return scores


def baseline_candidates(counts: WordCounts) -> int | None:
    """The size of the baseline's shortlist, or None if it has none."""
    return CANDIDATES if len(counts.tags) > MANY_TAGS and not counts.span_rules else None
