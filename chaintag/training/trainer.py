"""The stages of one training run, which are the same for every model."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch

from chaintag.core import model_file
from chaintag.core.model import Model
from chaintag.corpora.batches import Dataset
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.reserved import real_tags
from chaintag.corpora.tagsets import can_measure
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.optimization.recipe import Recipe
from chaintag.runtime import distributed, files
from chaintag.runtime.devices import seeded
from chaintag.runtime.files import StrPath
from chaintag.runtime.memory import FLOAT_BYTES, TRAINING_COPIES, check_fits
from chaintag.training import diagnosis
from chaintag.training.calibration import fit_temperature
from chaintag.training.inputs import warn_of_doubtful_inputs
from chaintag.training.loop import Run, Stopped
from chaintag.training.options import checked_options, revised_recipe
from chaintag.training.outside_penalty import fit_outside_penalty
from chaintag.training.scored import ScoredText
from chaintag.training.stopping import WatchedLoss

log = logging.getLogger(__name__)


class Trainer:
    """Trains `model` further on `corpus`, and keeps the parameters with the least `loss(model)`.

    By default that is the cross-entropy of `dev`, or else of `corpus`. Checkpoints go beside `save_path`.
    """

    def __init__(
        self,
        model: Model,
        corpus: Corpus,
        options: dict[str, Any],
        loss: Callable[[Any], Any] | None = None,
        dev: Text | None = None,
        save_path: StrPath | None = None,
    ) -> None:
        self._model = model
        self._corpus = corpus
        self._loss = loss
        self._dev = dev
        self._save_path = save_path
        self._fingerprint = _fingerprint(corpus.text)
        self._untrained = not (model.generative or model.counts.by_tag.any())
        self.watched_the_loss = False  # a model that only counts never does
        self._recipe = self._choose_recipe(checked_options(options))

    @torch.inference_mode(False)
    def train(self) -> None:
        with seeded(self._recipe.seed, self._model.device):
            data = self._prepare()
            try:
                self._fit(data)
            except Stopped:
                self._finish()
                raise
            self._finish()
        if self._dev is not None and self._model.methods and self._dev_has_our_tags():
            diagnosis.warn_if_below_baseline(self._model, self._dev, self._recipe)

    def train_and_save(self) -> None:
        """Save to `save_path`, if there is one, even if training is interrupted."""
        if self._save_path is None:
            self.train()
            return
        files.check_writable(self._save_path)
        try:
            self.train()
        except Stopped:
            model_file.save(self._model, self._save_path)
            raise
        model_file.save(self._model, self._save_path)
        files.checkpoint_path(self._save_path).unlink(missing_ok=True)

    def _choose_recipe(self, options: dict[str, Any]) -> Recipe:
        model = self._model
        if run := model.interrupted_run:
            method = run["recipe"]["method"]
            if run["data"] == self._fingerprint and options.get("method", method) == method:
                return revised_recipe(Recipe(**run["recipe"]), options, model)
            log.warning("The checkpoint had other training data or another method, so only its best model is used")
            model.interrupted_run = None
        return revised_recipe(model.recipe_for(self._corpus.text), options, model)

    def _prepare(self) -> Dataset:
        """Take in the corpus's words, tags and counts, and return the sentences to learn from."""
        model = self._model
        text = model.visible(self._corpus.text)
        self._check_learnable(text)
        model.take_in_edits()
        self._grow(text)
        fresh = model.counts.count(text)
        model.state.layout = model.state.layout.updated(text.layout)

        data = model.dataset(text, closed_vocabulary=True)
        data.is_counted = True
        warn_of_doubtful_inputs(model, text)
        if text.has_tags:
            data.weights[text.raw] = self._recipe.raw_weight
        if not model.interrupted_run:
            with torch.no_grad():
                model.before_training(data, fresh, self._recipe)

        if not model.generative:
            if text.raw.any():
                log.info(f"{text.raw.sum():,} raw sentences give a CRF no gradient, and are skipped in training")
                data = model.dataset(text.select(~text.raw))
                data.is_counted = True
            if model.methods and self._dev is not None and not self._dev_has_our_tags():
                log.warning("The dev data has none of this model's tags, so it cannot measure it, and is ignored")
                self._dev = None
        self._check_memory(data)
        return data

    def _check_learnable(self, text: Text) -> None:
        if text.has_own_features and not self._model.settings.dictionaries:
            raise ChaintagError(
                f"this {self._model.kind} model cannot learn from dictionaries of features; "
                "give them to chaintag.train, for an awesome or pretrained CRF"
            )
        for given in filter(None, (text, self._dev)):
            self._model.check_input(given)
        if self._model.generative and not len(text.words):
            raise ChaintagError(f"the training data has no words for the {self._model.kind} model to learn from")
        if not (self._model.generative or text.has_tags):
            raise ChaintagError(f"the training data has no tags for the {self._model.kind} model to learn from")

    def _grow(self, text: Text) -> None:
        model = self._model
        tags = [] if model.induces_tags else [*real_tags(self._corpus.tagset), *text.tag_names]
        if model.grow(tags, self._corpus.vocab, self._recipe.seed):
            log.info(f"The model now has {len(model.counts.words) - 1:,} words and {len(model.counts.tags):,} tags")

    def _check_memory(self, data: Dataset) -> None:
        model = self._model
        for_parameters = TRAINING_COPIES * sum(parameter.numel() for parameter in model.network.parameters())
        for_longest_sentence = int(data.text.lengths.max()) * model.floats_per_token(data)
        size = FLOAT_BYTES * (for_parameters + for_longest_sentence)
        check_fits(size, f"training this {model.kind} model", model.device)

    def _fit(self, data: Dataset) -> None:
        model, recipe = self._model, self._recipe
        model.state.temperature, model.state.outside_penalty = 1.0, 0.0
        with seeded(recipe.seed, model.device):  # so that a resumed run, which skips `before_training`, builds the same
            method = model.training_method(data, recipe)
        if method is None:
            return

        run = Run(model.network, method, self._watched_loss, recipe, len(data.text), self._untrained)
        if model.interrupted_run:
            run.restore(model.interrupted_run["state"])
            model.interrupted_run = None
            log.info(f"Resuming the interrupted run at sentence {run.progress.seen:,}")
        model.state.history = run.progress.history
        self.watched_the_loss = True
        run.fit(lambda: self._save_checkpoint(run))

        if not model.generative:  # an HMM has learned from its counts already
            diagnosis.warn_of_useless_run(run.progress, self._untrained)
        if run.reached_limit:
            diagnosis.warn_if_cut_short(run.progress, recipe)

    def _watched_loss(self) -> float:
        loss = self._loss or WatchedLoss(self._dev or self._corpus.text, "cross_entropy")
        value = float(loss(self._model))
        self._model.state.watched = loss.description if isinstance(loss, WatchedLoss) else "the program's own loss"
        return value

    def _save_checkpoint(self, run: Run) -> None:
        if self._save_path is not None and distributed.is_first():
            about = {"data": self._fingerprint, "recipe": asdict(self._recipe), "state": run.state()}
            model_file.save_checkpoint(self._model, files.checkpoint_path(self._save_path), run.best_parameters, about)

    def _finish(self) -> None:
        model = self._model
        model.take_in_edits()
        model.after_training()
        if self._dev is None:
            return
        dev = ScoredText(model, self._dev)
        if self._recipe.needs_temperature:
            model.state.temperature = fit_temperature(dev)
        if model.takes_outside_penalty:
            model.state.outside_penalty = fit_outside_penalty(dev)
            if model.state.outside_penalty:
                log.info(f"Chose --outside_penalty {model.state.outside_penalty:g}, for the best F1 on the dev data")

    def _dev_has_our_tags(self) -> bool:
        return self._dev is not None and can_measure(self._dev.given_tags(), self._model.counts.tags)


def _fingerprint(text: Text) -> int:
    return zlib.crc32(b"".join(array.tobytes() for array in (text.words, text.tags, text.lengths)))
