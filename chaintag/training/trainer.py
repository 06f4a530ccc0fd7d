"""The stages of one training run, which are the same for every model, whether it fills one column or several."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from chaintag import compiled
from chaintag.core import model_file
from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel
from chaintag.core.probability import cross_entropy
from chaintag.corpora.batches import Dataset
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.text import Text
from chaintag.optimization.recipe import Recipe
from chaintag.runtime import distributed, files
from chaintag.runtime.devices import seeded
from chaintag.runtime.files import StrPath
from chaintag.training import diagnosis
from chaintag.training.column import ColumnTraining
from chaintag.training.lemmas import train_lemmatiser
from chaintag.training.loop import Run, Stopped
from chaintag.training.options import checked_options, revised_recipe
from chaintag.training.stopping import WatchedLoss

log = logging.getLogger(__name__)

_SAVED_BY_TOKEN, _SAVED_BY_TOKEN_OF_HMM = 3e-6, 0.7e-6  # seconds
_LONGEST_FOR_SGD, _PIECE = 1000, 32  # tokens. A text with no breaks would otherwise give one step for each pass


class Trainer:
    """Trains `model` further on `corpus`, and keeps the parameters with the least `loss(model)`.

    By default that is the cross-entropy of `dev`, or else of `corpus`. Checkpoints go beside `save_path`.
    """

    def __init__(
        self,
        model: Model | MultiModel,
        corpus: Corpus,
        options: dict[str, Any],
        loss: Callable[[Any], Any] | None = None,
        dev: Text | None = None,
        save_path: StrPath | None = None,
    ) -> None:
        self._model = model
        self._multi = MultiModel.of(model)
        self._text = corpus.text
        self._dev = dev
        self._loss = loss
        self._save_path = save_path
        self._columns = [
            ColumnTraining(name, its_model, corpus.of_column(name), None if dev is None else dev.of_column(name))
            for name, its_model in self._multi.models.items()
        ]
        self._fingerprint = _fingerprint(corpus.text)
        self._untrained = not any(each.generative or each.counts.by_tag.any() for each in self._multi.models.values())
        self.watched_the_loss = False  # a model that only counts never does
        self._interrupted_run = model.interrupted_run
        self._recipe = self._choose_recipe(checked_options(options))

    @torch.inference_mode(False)
    def train(self) -> None:
        recipe = self._recipe
        with seeded(recipe.seed, self._multi.device), compiled.settled(self._saving_of_compiled_loops()):
            datasets = self._prepare()
            try:
                if datasets:
                    self._fit(datasets)
                self._train_lemmatiser()
            except Stopped:
                self._finish()
                raise
            self._finish()
        for column in self._columns:
            column.warn_if_below_baseline(recipe)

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
        model = self._multi.first
        if model is None:
            return Recipe(seed=options.get("seed", 0), max_steps=options.get("max_steps"))
        if run := self._interrupted_run:
            method = run["recipe"]["method"]
            if run["data"] == self._fingerprint and options.get("method", method) == method:
                return revised_recipe(Recipe(**run["recipe"]), options, model)
            log.warning("The checkpoint had other training data or another method, so only its best model is used")
            self._interrupted_run = None
        return revised_recipe(model.recipe_for(self._text), options, model)

    def _saving_of_compiled_loops(self) -> float:
        """In seconds, if the run stops as early as it can."""
        recipe = self._recipe
        sentences = max(1, int(self._text.piece_counts(_LONGEST_FOR_SGD, _PIECE).sum()))
        if not (self._multi.first and self._multi.first.methods):
            return 0
        fewest = min(recipe.limit(sentences), (recipe.patience + 2) * recipe.interval(sentences))
        tokens = fewest * len(self._text.words) / sentences
        return tokens * (_SAVED_BY_TOKEN_OF_HMM if self._multi.first.generative else _SAVED_BY_TOKEN)

    def _prepare(self) -> list[Dataset]:
        """For each column, the sentences to learn from."""
        for column in self._columns:
            column.check_learnable()
        datasets = [column.prepare(self._recipe, bool(self._interrupted_run)) for column in self._columns]
        self._multi.learn_from_counts(self._text, bool(self._interrupted_run))
        if self._multi.first and not self._multi.first.generative:
            datasets = self._without_raw_sentences(datasets)
        if self._recipe.method == "sgd" and any(data.text.lengths.max() > _LONGEST_FOR_SGD for data in datasets):
            log.info(f"Training takes each sentence of over {_LONGEST_FOR_SGD:,} tokens in pieces of {_PIECE}")
            datasets = [data.in_pieces(_LONGEST_FOR_SGD, _PIECE) for data in datasets]
        for column, data in zip(self._columns, datasets, strict=True):
            column.check_memory(data)
        return datasets

    def _without_raw_sentences(self, datasets: list[Dataset]) -> list[Dataset]:
        raw = np.logical_and.reduce([data.text.raw for data in datasets])  # (S,)
        if raw.any():
            if self._columns[0].model.has_word_vectors:
                log.info(f"{raw.sum():,} raw sentences teach it which words are alike; the steps use the tagged ones")
            else:
                log.info(f"{raw.sum():,} raw sentences give this CRF no gradient; an --awesome one learns from them")
            datasets = [column.model.dataset(column.text.select(~raw)) for column in self._columns]
        for data in datasets:
            data.is_counted = True
            data.weights[:] = 1
        return datasets

    def _fit(self, datasets: list[Dataset]) -> None:
        multi, recipe = self._multi, self._recipe
        with seeded(recipe.seed, multi.device):  # so that a resumed run, which skips `before_training`, builds the same
            method = multi.training_method(datasets, recipe)
        if method is None:
            return

        run = Run(multi.network, method, self._watched_loss, recipe, len(datasets[0].text), self._untrained)
        self._model.interrupted_run = None
        if self._interrupted_run:
            run.restore(self._interrupted_run["state"])
            log.info(f"Resuming the interrupted run at sentence {run.progress.seen:,}")
        for model in multi.models.values():
            model.state.history = run.progress.history
        self.watched_the_loss = True
        run.fit(lambda: self._save_checkpoint(run))
        if multi.lemmatiser:  # so that an interruption there loses none of this
            self._save_checkpoint(run)

        if self._columns and not self._columns[0].model.generative:  # an HMM has learned from its counts already
            diagnosis.warn_of_useless_run(run.progress, self._untrained)
        if run.reached_limit:
            diagnosis.warn_if_cut_short(run.progress, recipe)

    def _train_lemmatiser(self) -> None:
        multi, recipe = self._multi, self._recipe
        if multi.lemmatiser and multi.lemma_examples(self._text):
            dev = multi.lemma_examples(self._dev) if self._dev else []
            most_passes = recipe.max_steps and recipe.max_steps / len(self._text)
            with seeded(recipe.seed, multi.device):
                train_lemmatiser(multi.lemmatiser, dev, recipe.seed, most_passes)

    def _watched_loss(self) -> float:
        if self._loss is None:
            value = sum(cross_entropy(column.model, column.cross_entropy_text()) for column in self._columns)
            description = "cross-entropy"
        else:
            value = float(self._loss(self._model))
            description = self._loss.description if isinstance(self._loss, WatchedLoss) else "the program's own loss"
        for model in self._multi.models.values():
            model.state.watched = description
        return value

    def _save_checkpoint(self, run: Run) -> None:
        if self._save_path is not None and distributed.is_first():
            about = {"data": self._fingerprint, "recipe": asdict(self._recipe), "state": run.state()}
            model_file.save_checkpoint(self._model, files.checkpoint_path(self._save_path), run.best_parameters, about)

    def _finish(self) -> None:
        for column in self._columns:
            column.finish(self._recipe)


def _fingerprint(text: Text) -> int:
    arrays = (text.words, text.tags, text.lengths, *(answer.tags for answer in text.answers.values()))
    return zlib.crc32(b"".join(array.tobytes() for array in arrays))
