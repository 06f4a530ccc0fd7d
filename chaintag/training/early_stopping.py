"""What early stopping watches, on which data, when the user has not written a loss of their own."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

from chaintag.corpora.corpus import Corpus
from chaintag.corpora.tags import can_measure
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.inference.decode import DecodeOptions
from chaintag.models.base import Model
from chaintag.models.multi import TrainablePipeline
from chaintag.scoring.scorer import Scorer
from chaintag.training.calibration import ScoredText, best_f1

log = logging.getLogger(__name__)

LOSS_NAMES = ("cross_entropy", "viterbi_error")


class Split(NamedTuple):
    """The corpus to learn from, and the text to stop on."""

    training: Corpus
    dev: TokenTable
    uses_offered_tags: bool = False
    is_held_out: bool = False  # whether `dev` was taken from the training data


class WatchedLoss:
    """The named loss, or else the error rate where there are tags to go by. For spans, that is 1 - F1."""

    def __init__(self, dev: TokenTable, name: str | None) -> None:
        if name not in (None, *LOSS_NAMES):
            raise ChaintagError(f"the loss is {' or '.join(LOSS_NAMES)}, or a function of the model, not {name!r}")
        self._dev = dev
        self._name = name
        self.description = "cross-entropy"  # of what it last measured

    @property
    def counts_errors(self) -> bool:
        """Whether it compares taggings, and is no cross-entropy."""
        return self._name != "cross_entropy" and self._dev.has_tags

    def __call__(self, multi: TrainablePipeline) -> float:
        """The loss of a model. For several columns, it is the mean over those that the dev data has."""
        columns = [(each, self._dev.of_column(name)) for name, each in multi.models.items()]
        columns = [(each, dev) for each, dev in columns if not dev.raw.all()] or columns
        losses = [self._of_one(each, dev) for each, dev in columns]
        if len(losses) > 1 and self.description != "cross-entropy":
            self.description = "mean error of the columns"
        return sum(losses) / max(1, len(losses))

    def _of_one(self, model: Model, dev: TokenTable) -> float:
        text = model.visible(dev)
        if self._name == "cross_entropy" or not text.has_tags:
            return model.cross_entropy(text)
        if model.takes_outside_penalty and text.fully_tagged.any():
            self.description = "1 − span F1"
            return 1 - best_f1(ScoredText(model, text))
        measure, score = Scorer.of(text, model.tagging_of(text, DecodeOptions()), model).headline()
        self.description = "1 − span F1" if measure == "F1" else "error rate"
        return 1 - score


def choose_dev(
    model_class: type[Model],
    corpus: Corpus,
    tagset: Sequence[str],
    offered: TokenTable | None,
    loss_name: str | None,
    insisted: str | None = None,
) -> Split:
    """Stop on the `offered` text if it can measure the model, and otherwise on some of the training data.

    If the user `insisted` on that text, this is its name, and it is an error that it cannot.
    """
    if corpus.text.has_only_lemmas:  # a lemmatiser can do without
        return Split(corpus, corpus.text if offered is None else offered)
    if model_class.induces_tags:
        if loss_name == "viterbi_error":
            log.warning("--loss viterbi_error needs gold tags, which play no part in induction, so it is ignored")
        return Split(corpus, (corpus.text if offered is None else offered).untagged())
    if offered is not None:
        gold = offered.given_tags()
        if gold and can_measure(gold, tagset):
            return Split(corpus, offered, uses_offered_tags=True)

    needs_tags = bool(model_class.methods) and (not model_class.generative or loss_name == "viterbi_error")
    if not needs_tags:
        return Split(corpus, corpus.text if offered is None else offered.untagged())
    if insisted:
        raise ChaintagError(f"{insisted} has no tags of the training data's, so it cannot measure this model")

    rest, held = corpus.hold_out()
    if held is not corpus:
        log.info(f"Holding out {len(held):,} training sentences for early stopping; --dev names others")
    return Split(rest, held.text, is_held_out=True)
