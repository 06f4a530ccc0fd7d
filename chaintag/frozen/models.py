"""The kinds of model that can be frozen. Each turns a trainable model's parameters into the same scores."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import OOV
from chaintag.features.spelling import OF_AN_UNKNOWN_WORD, conjoin, spell
from chaintag.features.tag_parts import membership, shortlist_size, with_border
from chaintag.frozen.column import FrozenColumn
from chaintag.frozen.explanation import Feature
from chaintag.frozen.feature_scores import FrozenFeatures
from chaintag.frozen.named_features import named_features
from chaintag.frozen.parameters import Parameters, product
from chaintag.frozen.word_scores import WordScores
from chaintag.tagging.settings import FEATURE_SETTINGS, USUAL_SETTINGS, Settings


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

    def unary(self, text: Text, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        words = self.counts.word_ids(text.forms)
        by_type = self.emissions.take(words, 0)
        if not closed_vocabulary and (unknown := np.flatnonzero(words == OOV).tolist()):
            by_type[unknown] += self._gain_over_oov([text.forms[i] for i in unknown])
        return by_type, text.words.astype(np.int64)

    def _gain_over_oov(self, forms: list[str]) -> np.ndarray | float:
        """(len(forms), K) what is known of each of these unknown words, beyond that it is OOV."""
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
        logits = self._by_spelling.of(conjoin(spell(forms, self._kin), OF_AN_UNKNOWN_WORD)).sum(1)
        return gain + _log_softmax(logits, axis=1) - self._of_oov


class FrozenCRF(FrozenColumn):
    """The CRF of crf.py."""

    kind = "crf"

    def read(self, parameters: Parameters) -> None:
        k = len(self.counts.tags)
        self.table = _transitions(parameters, k, self.settings)
        self._words = WordScores(parameters.within("words"), self, k)

    def unary(self, text: Text, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        return self._words.of_types(text.forms), text.words.astype(np.int64)


class FrozenFeatureCRF(FrozenColumn):
    """The CRF of `--crf --awesome`. It scores *labels*: the tags, or in a large tagset the parts of the tags."""

    kind = "crf-awesome"
    accepts = (*USUAL_SETTINGS, *FEATURE_SETTINGS)
    tunes_recall = True
    may_lack_words = True

    def read(self, parameters: Parameters) -> None:
        k = len(self.counts.tags)
        self._has_part = membership(self.counts.tags, self.settings.tag_parts)  # (K, labels)
        labels = k if self._has_part is None else self._has_part.shape[1]
        self._features = FrozenFeatures(parameters.within("features"), self, labels)
        self._words = WordScores(parameters.within("words"), self, labels)
        self.table = _transitions(parameters, labels, self.settings)
        self.candidates = shortlist_size(self.settings.tag_parts, has_spans=bool(self.counts.span_rules))
        if self._has_part is not None:
            self._bias = parameters.array("transitions.bias", k)
            bordered = with_border(self._has_part)
            self.table = product(product(bordered, self.table), bordered.T)

    def unary(self, text: Text, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        scores = self._features(text, self.job.loops)
        if self.lexicon or self.settings.problex:
            scores += self._words.of_types(text.forms).take(text.words, 0)
        if self._has_part is not None:
            scores = self._of_tags(scores) + self._bias
        return scores, np.arange(len(scores))

    def features(self, text: Text) -> Iterator[Feature]:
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


def frozen_class(kind: str, settings: Settings) -> type[FrozenColumn] | None:
    """The class that freezes such a model, or None if none does."""
    if settings.order > 1:
        return None
    if kind == "hmm" and settings.states:
        return FrozenInducedHMM
    return {"hmm": FrozenHMM, "crf": FrozenCRF, "crf-awesome": FrozenFeatureCRF}.get(kind)


def _transitions(parameters: Parameters, labels: int, settings: Settings) -> np.ndarray:
    """The bordered table of layers/transitions.py. A unigram model's one row serves every previous tag."""
    size = labels + 1
    history = [size] * settings.order
    if settings.tag_dim:
        left = parameters.array("transitions.left", *history, settings.tag_dim)
        scores = product(left, parameters.array("transitions.right", size, settings.tag_dim).T)
    else:
        scores = parameters.array("transitions.free", *history, size)
    return np.broadcast_to(scores, (size, size)).copy()


def _log_softmax(logits: np.ndarray, axis: int) -> np.ndarray:
    shifted = logits - logits.max(axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis, keepdims=True))  # summed in float32, as in training
