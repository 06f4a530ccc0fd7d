"""The stages of one training run, and the checking of its options.

The stages are the same for every model, whether it fills one column or several.
"""

from __future__ import annotations

import logging
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from difflib import get_close_matches
from functools import cache
from typing import Any, cast

import numpy as np
import torch

import chaintag
from chaintag import files, process
from chaintag.batches import Dataset
from chaintag.compiled import Job
from chaintag.corpora.casing import relies_on_capitals, sentences_to_copy
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.text import TokenTable
from chaintag.devices import seeded
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.inference.decode import DecodeOptions
from chaintag.inference.info import Info
from chaintag.models import serialization
from chaintag.models.base import Model
from chaintag.models.pipeline import TrainablePipeline
from chaintag.optimization.config import DIRECT_METHODS, TrainConfig
from chaintag.ranges import checked_value, flag_of
from chaintag.training import diagnosis
from chaintag.training.column import ColumnTraining
from chaintag.training.lemmatiser import train_lemmatiser
from chaintag.training.loop import Progress, TrainingInterrupted, TrainingLoop
from chaintag.training.validation import StartingModel, WatchedLoss

log = logging.getLogger(__name__)

OPTION_NAMES = [field.name for field in fields(TrainConfig)]
_ALIASES = {"λ": "smoothing", "eval_interval": "evalbatch_size"}  # the later starters' names

_WORK_OF_A_TOKEN, _WORK_OF_AN_HMMS_TOKEN = 3, 0.7  # in training, where tagging one counts 1
_LONGEST_FOR_SGD, _PIECE = 1000, 32  # tokens. A text with no breaks would otherwise give one step for each pass


class Trainer:
    """Trains `pipeline` further on `corpus`, and keeps the parameters with the least `loss(pipeline)`.

    Checkpoints go beside `save_path`. `record` is what the model is to remember of where the data came from.
    """

    def __init__(
        self,
        pipeline: TrainablePipeline,
        corpus: Corpus,
        options: dict[str, Any],
        loss: Callable[[TrainablePipeline], Any],
        dev: TokenTable | None,
        save_path: StrPath | None,
        record: Info,
    ) -> None:
        self._pipeline = pipeline
        self._text = corpus.text
        self._dev = dev
        self._loss = loss
        self._save_path = save_path
        self._columns = [
            ColumnTraining(name, model, corpus.of_column(name), None if dev is None else dev.of_column(name))
            for name, model in pipeline.models.items()
        ]
        self._fingerprint = _fingerprint(corpus.text)
        self._untrained = not any(model.is_trained for model in pipeline.models.values())
        self.took_steps = False  # a model that only counts never does
        self._starting_model: StartingModel | None = None
        self._went_back = False  # to the starting model
        self._record: Info = record | {
            "version": chaintag.__version__,
            "flags": record["flags"] | {flag_of(name): value for name, value in options.items()},
            "sentences": len(corpus),
            "dev_scores": [],
            "finished": False,
        }
        self._interrupted_run: dict[str, Any] | None = None
        self._config = TrainConfig(seed=options.get("seed", 0), max_steps=options.get("max_steps"))  # enough for lemmas
        self._work = 0.0
        if self._columns:
            self._plan(self._columns[0].model, options)

    @torch.inference_mode(False)
    def train(self, is_measured: bool = True) -> None:
        """Prepare each column, take the steps, train any lemmatiser, and if it `is_measured`, record the scores."""
        config = self._config
        # The kernels round differently, and a seed must always give one model, so their use is decided beforehand.
        job = Job(self._work, is_training=True)
        with self._pipeline.caching_encodings():
            with seeded(config.seed, self._pipeline.device), self._pipeline.using_job(job):
                self._run_stages()
            tag_dev = cache(lambda: self._pipeline.tag_columns(cast(TokenTable, self._dev), DecodeOptions()))
            scores = {column.name: column.measure(config, tag_dev) for column in self._columns if is_measured}
        for name, score in scores.items():
            if score and self._dev is not self._text:
                self._record["dev_scores"].append({"column": name or None, "measure": score[0], "value": score[1]})
        self._record["finished"] = True

    def _run_stages(self) -> None:
        self._remember_starting_model()
        datasets = self._prepare()
        self._pipeline.runs = [*self._pipeline.runs, self._record]
        try:
            if datasets:
                self._fit(datasets)
            self._train_lemmatiser()
        except TrainingInterrupted:
            self._finish()
            raise
        self._finish()

    def _remember_starting_model(self) -> None:
        """Copy a trained model, if the run will choose between it and later ones."""
        pipeline = self._pipeline
        if (
            self._untrained
            or self._interrupted_run
            or self._config.no_early_stopping
            or not pipeline.first_model.methods
        ):
            return
        for column in self._columns:
            column.check_learnable()
        # A cross-entropy is over the model's own words and tags, so it cannot be compared across a change in those.
        loss = self._loss if isinstance(self._loss, WatchedLoss) and self._loss.counts_errors else None
        self._starting_model = StartingModel(pipeline, loss(pipeline) if loss else None)

    def _plan(self, model: Model, options: dict[str, Any]) -> None:
        """Choose the config of the first column's `model`, or of the run that it resumes, and estimate the work."""
        config = model.config_for(self._text)
        if run := model.interrupted_run:
            method = run["recipe"]["method"]
            if run["data"] == self._fingerprint and options.get("method", method) == method:
                self._interrupted_run, config = run, TrainConfig(**run["recipe"])
            else:
                log.warning("The checkpoint had other training data or another method, so only its best model is used")
        self._config = _config_with_options(config, options, model, has_lemmatiser=bool(self._pipeline.lemmatiser))
        if model.methods:
            self._work = self._fewest_tokens() * (_WORK_OF_AN_HMMS_TOKEN if model.generative else _WORK_OF_A_TOKEN)

    def _fewest_tokens(self) -> float:
        """The number of tokens that the run trains on if it stops as early as it can."""
        config = self._config
        sentences = max(1, int(self._text.piece_counts(_LONGEST_FOR_SGD, _PIECE).sum()))
        fewest_sentences = min(config.limit(sentences), (config.patience + 2) * config.interval(sentences))
        return fewest_sentences * len(self._text.words) / sentences

    def _prepare(self) -> list[Dataset]:
        """Take in the corpus, and return the sentences that each column is to learn from."""
        for column in self._columns:
            column.check_learnable()
        to_copy = self._copies_for_casing()
        datasets = [column.prepare(self._config, bool(self._interrupted_run), to_copy) for column in self._columns]
        self._pipeline.learn_from_counts(self._text, bool(self._interrupted_run))
        if any(not column.model.generative for column in self._columns):
            datasets = self._without_raw_sentences(datasets)
        if self._config.method == "sgd" and any(data.text.lengths.max() > _LONGEST_FOR_SGD for data in datasets):
            log.info(f"Training takes each sentence of over {_LONGEST_FOR_SGD:,} tokens in pieces of {_PIECE}")
            datasets = [data.split_long_sentences(_LONGEST_FOR_SGD, _PIECE) for data in datasets]
        for column, data in zip(self._columns, datasets, strict=True):
            column.check_memory(data)
        return datasets

    def _copies_for_casing(self) -> np.ndarray:
        """(S,) the sentences to train on in upper case too, if the model is to do without capitals."""
        text, models = self._text, self._pipeline.models.values()
        if self._untrained and all(model.learns_any_casing and not model.settings.dictionaries for model in models):
            is_needed = any(relies_on_capitals(column.text) for column in self._columns)
            for model in models:
                model.state.reads_any_casing = is_needed
        if not any(model.state.reads_any_casing for model in models):
            return np.zeros(len(text), bool)
        to_copy = sentences_to_copy(text, self._config.seed)
        log.info(f"To do without capitals, it also trains on {to_copy.sum():,} of the sentences in upper case")
        return to_copy

    def _without_raw_sentences(self, datasets: list[Dataset]) -> list[Dataset]:
        """Drop the sentences that have no tag in any column, since they give a CRF no gradient."""
        raw = np.logical_and.reduce([data.text.raw for data in datasets])  # (S,)
        if raw.any():
            if self._columns[0].model.has_word_vectors:
                log.info(f"{raw.sum():,} raw sentences teach it which words are alike; the steps use the tagged ones")
            else:
                log.info(f"{raw.sum():,} raw sentences give this CRF no gradient; an --awesome one learns from them")
            tagged = [data.as_written.select(~raw) for data in datasets]
            datasets = [column.model.dataset(text) for column, text in zip(self._columns, tagged, strict=True)]
        for data in datasets:
            data.is_counted = True
            data.weights[:] = 1
        return datasets

    def _fit(self, datasets: list[Dataset]) -> None:
        """Run the training loop, unless the model only counts, and warn of anything that went wrong in it."""
        pipeline, config = self._pipeline, self._config
        # Seed again, so that a resumed run, which skips `before_training`, builds the same method.
        with seeded(config.seed, pipeline.device):
            method = pipeline.training_method(datasets, config)
        if method is None:
            start = self._starting_model
            if start and start.loss is not None:
                diagnosis.warn_if_worse(start.loss, self._loss(pipeline))
            return

        text = datasets[0].text
        dev_size = len((self._dev or text).words) / max(1, text.lengths.mean())
        is_blank = self._untrained and not pipeline.first_model.generative  # an HMM has learned from its counts already
        run = TrainingLoop(
            pipeline.network,
            method,
            self._watched_loss,
            config,
            len(text),
            is_blank,
            dev_size=dev_size,
            name_of_loss=lambda: pipeline.first_model.state.watched,
        )
        if self._interrupted_run:
            run.restore(self._interrupted_run["state"])
            log.info(f"Resuming the interrupted run at sentence {run.progress.seen:,}")
        for model in pipeline.models.values():
            model.interrupted_run = None
            model.state.history = run.progress.history
        self.took_steps = True
        users_parameters = diagnosis.copy_users_parameters(pipeline.first_model)
        try:
            run.fit(lambda: self._save_checkpoint(run))
        except TrainingInterrupted:
            self._go_back_if_no_better(run.progress)
            raise
        if pipeline.lemmatiser:  # so that an interruption there loses none of this
            self._save_checkpoint(run)

        self._go_back_if_no_better(run.progress)
        run.report(self._what_was_kept(run.progress))
        if not self._went_back:
            diagnosis.warn_of_idle_parameters(pipeline.first_model, users_parameters, config)
        if is_blank or not self._untrained:
            diagnosis.warn_of_useless_run(run.progress, is_blank, self._went_back)
        if run.reached_limit and not self._went_back:
            diagnosis.warn_if_cut_short(run.progress, config)

    def _go_back_if_no_better(self, progress: Progress) -> None:
        """Restore the starting model, unless this one is better. An HMM gains by the new counts even with no step."""
        start = self._starting_model
        if start is None:
            return
        is_worse = start.loss is not None and progress.best > start.loss
        if is_worse or not (progress.best_seen or self._pipeline.first_model.generative):
            start.restore()
            self._went_back = True

    def _what_was_kept(self, progress: Progress) -> str | None:
        """Describe the model that was kept, or return None if the run's own description will not mislead."""
        if self._went_back:
            has_other_parts = self._pipeline.lemmatiser or self._pipeline.tokenizer
            return "the tagger that it began with" if has_other_parts else "the starting model"
        if progress.best_seen or self._untrained:
            return None
        return "the model from before the first step, with the new counts"

    def _train_lemmatiser(self) -> None:
        pipeline, config = self._pipeline, self._config
        if pipeline.lemmatiser and pipeline.lemma_examples(self._text):
            dev = pipeline.lemma_examples(self._dev) if self._dev else []
            most_passes = config.max_steps and config.max_steps / len(self._text)
            with seeded(config.seed, pipeline.device):
                train_lemmatiser(pipeline.lemmatiser, dev, config.seed, most_passes)

    def _watched_loss(self) -> float:
        value = float(self._loss(self._pipeline))
        description = self._loss.description if isinstance(self._loss, WatchedLoss) else "the program's own loss"
        for model in self._pipeline.models.values():
            model.state.watched = description
            model.apply_edits()  # a loss that has looked at A or B must see them afresh next time
        return value

    def _save_checkpoint(self, run: TrainingLoop) -> None:
        if self._save_path is not None and process.is_first():
            path = files.checkpoint_path(self._save_path)
            about = {"data": self._fingerprint, "recipe": asdict(self._config), "state": run.state()}
            serialization.save_checkpoint(self._pipeline, path, run.best_parameters, about)

    def _finish(self) -> None:
        if not self._went_back:
            for column in self._columns:
                column.finish(self._config)


def _fingerprint(text: TokenTable) -> int:
    """A checksum of the training data, which tells whether a checkpoint was made with the same."""
    arrays = (text.words, text.tags, text.lengths, *(target.tags for target in text.targets.values()))
    arrays += (text.sets.cells,) if text.sets else ()
    return zlib.crc32(b"".join(array.tobytes() for array in arrays))


# Options


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are not None, as plain values under their names in a `TrainConfig`. λ becomes a list."""
    checked = {}
    for keyword, value in options.items():
        name = _ALIASES.get(keyword, keyword)
        if name not in OPTION_NAMES:
            close = get_close_matches(keyword, [*OPTION_NAMES, *_ALIASES, "dev", "loss", "save_path"], 1)
            suggestion = f"; did you mean {close[0]!r}?" if close else ""
            raise ChaintagError(f"train() has no keyword {keyword!r}{suggestion}")
        if value is None:
            continue
        if name in checked:
            aliases = [alias for alias, meaning in _ALIASES.items() if meaning == name]
            raise ChaintagError(f"{' and '.join([*aliases, name])} are the same option; give only one")
        if name == "smoothing":
            values = value if isinstance(value, list | tuple) and value else [value]
            checked[name] = [checked_value(name, each) for each in values]
        else:
            checked[name] = checked_value(name, value)
    return checked


def _config_with_options(
    config: TrainConfig, options: dict[str, Any], model: Model, has_lemmatiser: bool
) -> TrainConfig:
    """Apply the user's options. One that the model cannot honour is an error, and one with no effect gets a warning."""
    for name, choices in (("method", model.methods), ("objective", model.objectives)):
        if name in options and options[name] not in choices:
            offer = f"it takes {' or '.join(choices)}" if choices else "it only counts"
            raise ChaintagError(f"--{name} {options[name]} does not apply to the {model.kind} model; {offer}")

    config = replace(config, **options)
    if config.method != "sgd" and config.objective != "likelihood":
        raise ChaintagError(f"--objective {config.objective} needs --method sgd")

    if config.method in DIRECT_METHODS and model.state.estimated_size != (0, 0):
        raise ChaintagError(f"--method {config.method} cannot go on from a trained model; use em, or add --fresh")

    with_method = f" with --method {config.method}" if model.generative else ""
    ignored = _ignored_options(config, model) - ({"max_steps"} if has_lemmatiser else set())
    if config.no_early_stopping and "tolerance" in options:
        log.warning("--tolerance does not apply with --no_early_stopping, and is ignored")
    for name in sorted(options.keys() & ignored):
        log.warning(f"--{flag_of(name)} does not apply to the {model.kind} model{with_method}, and is ignored")
    return config


def _ignored_options(config: TrainConfig, model: Model) -> set[str]:
    """The names of the options that have no effect on this model, when it is trained by this config's method."""
    if not model.methods:
        return set(OPTION_NAMES) - {"seed"}
    if not model.generative:
        return {"smoothing", "raw_weight"}
    only_for_sgd = {"lr", "reg", "anchor", "minibatch_size"}
    if config.method in DIRECT_METHODS:
        return only_for_sgd | {"max_steps", "evalbatch_size", "tolerance", "no_early_stopping"}
    if config.method != "sgd":
        return only_for_sgd
    return set()
