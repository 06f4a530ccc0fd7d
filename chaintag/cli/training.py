"""Training as the flags say: once for each --lambda, keeping the best."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Callable

from chaintag.cli import saving
from chaintag.cli.data import training_and_dev
from chaintag.cli.flags import given
from chaintag.cli.model_choice import check_against_flags, fit_to_flags, model_flags
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.corpus import Corpus
from chaintag.hardware.devices import threads
from chaintag.models.creation import new_model
from chaintag.models.kinds import model_class
from chaintag.models.loading import open_table
from chaintag.runtime import files
from chaintag.tagging.content import ModelFile
from chaintag.teaching.lesson import Lesson
from chaintag.training.loop import Stopped
from chaintag.training.options import OPTION_NAMES
from chaintag.training.stopping import Split, WatchedLoss
from chaintag.training.trainer import Trainer

log = logging.getLogger(__name__)


def load_trainable(saved: ModelFile, args: Namespace) -> MultiModel:
    """The saved model, on the device that the flags name."""
    model = open_table(saved).to(args.device)
    check_against_flags(model, args)
    return model


def train(saved: MultiModel | None, args: Namespace, lesson: Lesson | None) -> MultiModel:
    """Train the `saved` model further, or a new one."""
    split, tokenizer = training_and_dev(saved, args, lesson)
    loss = WatchedLoss(split.dev, args.loss)
    lambdas = args.lambdas or [None]
    checkpoint_beside = args.save_path if len(lambdas) == 1 else None  # a checkpoint holds only one run

    def starting_model(is_first: bool) -> MultiModel:
        if saved is None:
            return _fresh_model(split.training, args)
        if is_first:
            return saved
        return load_trainable(ModelFile.read(args.start), args)  # the first λ has changed the copy in memory

    models: list[MultiModel] = []
    stopped_early = False
    for smoothing in lambdas:
        models.append(starting_model(is_first=not models))
        models[-1].tokenizer = tokenizer
        options = given(args, OPTION_NAMES) | {"smoothing": smoothing}
        trainer = Trainer(models[-1], split.training, options, loss, split.dev, checkpoint_beside)
        try:
            with threads(models[-1].gains_from_threads):
                trainer.train()
        except Stopped:
            best = models[0] if len(models) == 1 else min(models, key=loss)
            saving.after_interruption(
                best, args.save_path, has_checkpoint=bool(checkpoint_beside) and trainer.watched_the_loss
            )
            raise
        stopped_early |= trainer.watched_the_loss

    model = models[0] if len(models) == 1 else _best_of(models, lambdas, loss)
    if args.input:
        _note_flattery(args, split, chose_on_dev=stopped_early or len(models) > 1)
    return model


def _fresh_model(corpus: Corpus, args: Namespace) -> MultiModel:
    cls = model_class(args.kind, args.states)
    model = new_model(cls, corpus, encoding=args.encoding, seed=args.seed or 0, **model_flags(cls, args))
    fit_to_flags(model, args)
    return model.to(args.device)


def _best_of(models: list[MultiModel], lambdas: list[float], loss: Callable[[MultiModel], float]) -> MultiModel:
    losses = [loss(model) for model in models]
    best = losses.index(min(losses))
    tried = ", ".join(f"{smoothing:g}: {value:.4f}" for smoothing, value in zip(lambdas, losses, strict=True))
    log.info(f"Chose λ = {lambdas[best]:g}; the loss for each was {tried}")
    return models[best]


def _note_flattery(args: Namespace, split: Split, chose_on_dev: bool) -> None:
    """Say so if INPUT's score is flattered by its part in training."""
    if split.training.text.has_tags and any(files.same(args.input, path) for path in args.train):
        log.info(f"{args.input} is also training data, so its score is very flattering")
    elif chose_on_dev and split.uses_offered_tags and files.same(args.input, args.dev or args.input):
        log.info(f"{args.input} was also the early-stopping data, so its score is a little flattering; see --dev")
