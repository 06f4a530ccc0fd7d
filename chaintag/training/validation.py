"""What early stopping needs: the dev data, the loss to watch on it, and a copy of the model to go back to."""

from __future__ import annotations

import copy
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

from chaintag.corpora.corpus import Corpus
from chaintag.corpora.tags import can_measure
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.inference.decode import DecodeOptions
from chaintag.models.base import Model
from chaintag.models.pipeline import TrainablePipeline
from chaintag.models.serialization import unsaved_attributes
from chaintag.scoring.scorer import headline_score
from chaintag.training.calibration import CachedPotentials, best_f1

log = logging.getLogger(__name__)

_LOSS_NAMES = ("cross_entropy", "viterbi_error")


class DevSplit(NamedTuple):
    """The corpus to learn from, and the text to stop on."""

    training: Corpus
    dev: TokenTable
    uses_offered_tags: bool = False  # whether early stopping looks at the tags of the dev file or INPUT
    is_held_out: bool = False  # whether `dev` was taken from the training data
    is_guessed: bool = False  # whether a model gave any of its tags


def choose_dev(
    model_class: type[Model],
    corpus: Corpus,
    tagset: Sequence[str],
    offered: TokenTable | None,
    loss_name: str | None,
    dev_name: str | None = None,
) -> DevSplit:
    """Choose the text to stop on: the offered one if it can measure the model, or else some of the training data.

    Args:
        model_class: The class of the model to be trained.
        corpus: The training data.
        tagset: The tags that the model will have.
        offered: The dev file's text, or INPUT's.
        loss_name: The loss that the user asked for, if any.
        dev_name: Set if the user named the dev file. A file with no usable tags is then an error.
    """
    if corpus.text.has_only_lemmas:  # a lemmatiser needs no dev data
        return DevSplit(corpus, corpus.text if offered is None else offered)
    if model_class.induces_tags:
        if loss_name == "viterbi_error":
            log.warning("--loss viterbi_error needs gold tags, which play no part in induction, so it is ignored")
        return DevSplit(corpus, (corpus.text if offered is None else offered).untagged())
    if offered is not None:
        gold = offered.given_tags()
        if gold and can_measure(gold, tagset):
            return DevSplit(corpus, offered, uses_offered_tags=True)

    needs_tags = bool(model_class.methods) and (not model_class.generative or loss_name == "viterbi_error")
    if not needs_tags:
        return DevSplit(corpus, corpus.text if offered is None else offered.untagged())
    if dev_name:
        raise ChaintagError(f"{dev_name} has no tags of the training data's, so it cannot measure this model")

    rest, held_out = corpus.hold_out()
    if held_out is not corpus:
        log.info(f"Holding out {len(held_out):,} training sentences for early stopping; --dev names others")
    return DevSplit(rest, held_out.text, is_held_out=True)


class WatchedLoss:
    """The loss that early stopping watches, unless the user has written one.

    It is the named loss, or by default the error rate if the dev data has tags. For spans, the error rate is 1 - F1.
    """

    def __init__(self, dev: TokenTable, name: str | None) -> None:
        if name not in (None, *_LOSS_NAMES):
            raise ChaintagError(f"the loss is {' or '.join(_LOSS_NAMES)}, or a function of the model, not {name!r}")
        self._dev = dev
        self._name = name
        self.description = "cross-entropy"  # of the loss that was last measured

    @property
    def counts_errors(self) -> bool:
        """Whether the loss is an error rate, as opposed to a cross-entropy."""
        return self._name != "cross_entropy" and self._dev.has_tags

    def __call__(self, pipeline: TrainablePipeline) -> float:
        """Return the loss of a model. For several columns, that is the mean over those that the dev data has."""
        columns = [(model, self._dev.of_column(name)) for name, model in pipeline.models.items()]
        columns = [(model, dev) for model, dev in columns if not dev.raw.all()] or columns
        losses = [self._loss_of_column(model, dev) for model, dev in columns]
        if len(losses) > 1 and self.description != "cross-entropy":
            self.description = "mean error of the columns"
        return sum(losses) / max(1, len(losses))

    def _loss_of_column(self, model: Model, dev: TokenTable) -> float:
        text = model.visible(dev)
        if self._name == "cross_entropy" or not text.has_tags:
            return model.cross_entropy(text)
        if model.takes_outside_penalty and text.fully_tagged.any():
            self.description = "1 − span F1"
            return 1 - best_f1(CachedPotentials(model, text))
        measure, score = headline_score(model, text, model.tagging_of(text, DecodeOptions()))
        self.description = "1 − span F1" if measure == "F1" else "error rate"
        return 1 - score


class StartingModel:
    """A copy of a trained model, so that further training which does no good does no harm.

    A new corpus changes a model before any step: it gains words and tags, and its features follow its counts.
    So going back takes more than the parameters. `loss` is the model's watched loss before training, or None if
    new words or tags will make that incomparable.
    """

    def __init__(self, pipeline: TrainablePipeline, loss: float | None) -> None:
        self.loss = loss
        self._pipeline = pipeline
        shared: list[Any] = []  # what training does not change
        for model in pipeline.models.values():
            model.apply_edits()
            shared += [model, model.lexicon, model.gazetteers, model.tokenizer, model.job, model.runs]
            shared += unsaved_attributes(model).values()
        attributes = [vars(model) for model in pipeline.models.values()]
        not_to_copy = {id(each): each for each in shared}
        self._attributes, self._agreement = copy.deepcopy((attributes, pipeline.agreement), not_to_copy)

    def restore(self) -> None:
        """Make each column's model as it was, except for its record of training."""
        for model, attributes in zip(self._pipeline.models.values(), self._attributes, strict=True):
            runs, state = model.runs, model.state
            vars(model).clear()
            vars(model).update(attributes, runs=runs)
            model.state.history, model.state.watched = state.history, state.watched
        self._pipeline.agreement = self._agreement
