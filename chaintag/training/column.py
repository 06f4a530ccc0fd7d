"""What is done to one column's model before the steps of training, and after them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import nn

from chaintag.batches import Dataset
from chaintag.corpora.casing import with_upper_case_copies
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.strings import real_tags
from chaintag.corpora.tags import can_measure
from chaintag.corpora.text import TokenTable
from chaintag.devices import check_fits_on
from chaintag.errors import ChaintagError
from chaintag.inference.decode import Tagging
from chaintag.models.base import Model
from chaintag.optimization.config import TrainConfig
from chaintag.process import FLOAT_BYTES, TRAINING_COPIES
from chaintag.scoring.scorer import headline_score
from chaintag.training.calibration import CachedPotentials, fit_outside_penalty, fit_temperature
from chaintag.training.diagnosis import warn_if_below_baseline, warn_of_doubtful_inputs
from integerize import Integerizer

log = logging.getLogger(__name__)

_UNCALIBRATED = 1.0, 0.0  # a temperature and an outside penalty
_FEWEST_TO_REFIT = 200  # dev sentences


class ColumnTraining:
    """One column's part in a training run. `corpus` and `dev` have this column as their tags."""

    def __init__(self, name: str, model: Model, corpus: Corpus, dev: TokenTable | None) -> None:
        self.name = name
        self.model = model
        self.text = model.visible(corpus.text)
        self._in_column = f" in column {name}" if name else ""  # for messages
        self._corpus = corpus
        self._dev = dev
        self._earlier_calibration = _UNCALIBRATED

    def check_learnable(self) -> None:
        """Refuse data that this model cannot learn from."""
        model, text = self.model, self.text
        if text.has_own_features and not model.settings.dictionaries:
            raise ChaintagError(
                f"this {model.kind} model cannot learn from dictionaries of features; "
                "give them to chaintag.train, for an awesome or pretrained CRF"
            )
        for name, value in vars(model).items():
            if isinstance(value, nn.Module | nn.Parameter) and name != "network" and not model.has_layer(name):
                log.warning(f"self.{name} will be neither trained nor saved, since it was not made in build_layers")
        for given in filter(None, (text, self._dev)):
            model.check_input(given)
        if model.generative and not len(text.words):
            raise ChaintagError(f"the training data has no words for the {model.kind} model to learn from")
        if not model.generative and text.raw.all():
            raise ChaintagError(
                f"the training data has no tags{self._in_column} for the {model.kind} model to learn from"
            )

    def prepare(self, config: TrainConfig, is_resumed: bool, to_copy: np.ndarray) -> Dataset:
        """Add the corpus's words, tags and counts to the model, and return the sentences to train on.

        A model that reads any casing also gets upper-case copies of the sentences `to_copy` (S,). They are not counted.
        """
        model, text = self.model, self.text
        model.apply_edits()
        self._grow(config.seed)
        fresh = model.counts.count(text)
        model.state.layout = model.state.layout.updated(text.layout)
        if to_copy.any():
            text = with_upper_case_copies(text, to_copy)
            fresh = np.append(fresh, fresh[to_copy])

        data = model.dataset(text, closed_vocabulary=True)
        data.is_counted = True
        warn_of_doubtful_inputs(model, data)
        if text.has_tags:
            data.weights[text.lacks_tags] = config.raw_weight
        if not is_resumed:
            with torch.no_grad():
                model.before_training(data, fresh, config)

        if not model.generative and model.methods and self._dev is not None and not self._dev_has_our_tags():
            log.warning(
                f"The dev data has none of this model's tags{self._in_column}, so it cannot measure it, and is ignored"
            )
            self._dev = None
        self._earlier_calibration = model.state.temperature, model.state.outside_penalty
        model.state.temperature, model.state.outside_penalty = _UNCALIBRATED
        return data

    def check_memory(self, data: Dataset) -> None:
        """Raise if the parameters and the longest sentence would not fit on the model's device."""
        model = self.model
        for_parameters = sum(
            weights.numel() * (TRAINING_COPIES if weights.requires_grad else 1)
            for weights in model.network.parameters()
        )
        for_longest_sentence = int(data.text.lengths.max()) * model.floats_per_token(data)
        size = FLOAT_BYTES * (for_parameters + for_longest_sentence)
        check_fits_on(model.device, size, f"training this {model.kind} model")

    def finish(self, config: TrainConfig) -> None:
        """Prune the model, and fit its temperature and its outside penalty on the dev data."""
        model = self.model
        model.apply_edits()
        model.after_training()
        if self._earlier_calibration != _UNCALIBRATED and not self._has_enough_dev_to_refit():
            temperature, model.state.outside_penalty = self._earlier_calibration
            model.state.temperature = temperature if config.needs_temperature else 1.0
            return
        if self._dev is None:
            return
        dev = CachedPotentials(model, self._dev)
        if config.needs_temperature:
            model.state.temperature = fit_temperature(dev)
        if model.takes_outside_penalty:
            model.state.outside_penalty = penalty = fit_outside_penalty(dev)
            if penalty:
                log.info(f"Chose --outside_penalty {penalty:g}, for the best F1{self._in_column} on the dev data")

    def measure(self, config: TrainConfig, tag_dev: Callable[[], Mapping[str, Tagging]]) -> tuple[str, float] | None:
        """Return the name and value of the trained model's score on any dev data, and warn if it is poor."""
        model, dev = self.model, self._dev
        if not dev:
            return None
        if not (dev.has_tags and self._dev_has_our_tags()):
            return ("cross-entropy", model.cross_entropy(dev)) if model.generative else None
        measure, score = headline_score(model, dev, tag_dev()[self.name])
        if model.methods:
            warn_if_below_baseline(model, score, dev, config, self._in_column)
        return measure, score

    def _has_enough_dev_to_refit(self) -> bool:
        """Whether the dev data is a fair reason to replace a saved temperature and outside penalty."""
        return self._dev is not None and len(self._dev) >= _FEWEST_TO_REFIT and self._dev is not self._corpus.text

    def _grow(self, seed: int) -> None:
        """Give the model parameters for the corpus's new words and tags."""
        model = self.model
        tags = [] if model.induces_tags else [*real_tags(self._corpus.tagset), *self.text.tag_names]
        words = self._corpus.vocab
        if model.counts.unfolded:
            forms = zip(model.counts.forms_of(self.text), self.text.forms, strict=True)
            words = Integerizer(form for form, folded in forms if folded in words)
        if model.grow(tags, words, seed):
            sizes = f"{len(model.counts.words) - 1:,} words and {len(model.counts.tags):,} tags"
            log.info(f"The model now has {sizes}{self._in_column}")

    def _dev_has_our_tags(self) -> bool:
        dev = self._dev
        if dev is None:
            return False
        in_sets = dev.sets.tags if dev.sets else []
        return can_measure(dev.given_tags() or in_sets, self.model.counts.tags)
