"""Training as the flags say: once for each --lambda, keeping the best."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from chaintag.cli import saving
from chaintag.cli.data import training_and_dev
from chaintag.cli.flags import given
from chaintag.cli.saved_model import fit_to_flags, load, model_flags, set_outside_penalty
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.corpus import Corpus
from chaintag.models.baseline import Baseline
from chaintag.models.creation import new_model
from chaintag.models.tagger import Tagger
from chaintag.runtime import files
from chaintag.tagging.info import file_records
from chaintag.training.loop import Stopped
from chaintag.training.options import OPTION_NAMES
from chaintag.training.stopping import Split, WatchedLoss
from chaintag.training.trainer import Sources, Trainer

log = logging.getLogger(__name__)

# A model remembers these of each run, beside its options for training. It holds its other settings anyway.
_RECORDED_FLAGS = (
    *("crf", "awesome", "baseline", "rnn_dim", "loss", "tokenizer"),
    *("column", "word_column", "labels", "unlabelled", "encoding"),
)


def train(start: MultiModel | type[Tagger], args: Namespace) -> MultiModel:
    """Train a saved model further, or a new one of this class."""
    saved = start if isinstance(start, MultiModel) else None
    cls = _class_of(start)
    split, tokenizer = training_and_dev(cls, saved, args)
    sources = _sources(split, args)
    loss = WatchedLoss(split.dev, args.loss)
    lambdas = args.lambdas or [None]
    checkpoint_beside = args.save_path if len(lambdas) == 1 else None  # a checkpoint holds only one run

    def starting_model(is_first: bool) -> MultiModel:
        if saved is None:
            return _fresh_model(cls, split.training, args)
        if is_first:
            return saved
        return load(args)  # the first λ has changed the copy in memory

    models: list[MultiModel] = []
    stopped_early = False
    for smoothing in lambdas:
        models.append(starting_model(is_first=not models))
        models[-1].tokenizer = tokenizer
        options = given(args, OPTION_NAMES) | {"smoothing": smoothing}
        trainer = Trainer(models[-1], split.training, options, loss, split.dev, checkpoint_beside, sources)
        try:
            with models[-1].suitable_threads():
                trainer.train()
        except Stopped:
            best = models[0] if len(models) == 1 else min(models, key=loss)
            saving.after_interruption(
                best, args.save_path, has_checkpoint=bool(checkpoint_beside) and trainer.took_steps
            )
            raise
        stopped_early |= trainer.took_steps and not args.no_early_stopping

    model = models[0] if len(models) == 1 else _best_of(models, lambdas, loss)
    if args.input:
        _note_flattery(args, split, chose_on_dev=stopped_early or len(models) > 1)
    set_outside_penalty(model, args)
    if args.lesson:
        args.lesson.student = model
    return model


def _class_of(start: MultiModel | type[Tagger]) -> Any:
    """The class of each column's model. A lemmatiser alone asks as little of the data as the baseline does."""
    if isinstance(start, MultiModel):
        return type(start.lead) if start.models else Baseline
    return start


def _sources(split: Split, args: Namespace) -> Sources:
    dev = args.dev or (args.input if split.dev is not split.training.text and not split.is_held_out else None)
    paths = {"train": args.train, "dev": [dev], "lexicon": [args.lexicon], **args.word_lists}
    flags = given(args, _RECORDED_FLAGS) | ({} if args.format == "auto" else {"format": args.format})
    if args.lesson:
        return Sources(file_records(**paths, teacher=[args.lesson.teacher_file]), flags, args.lesson.teacher_name)
    return Sources(file_records(**paths), flags)


def _fresh_model(cls: type[Tagger], corpus: Corpus, args: Namespace) -> MultiModel:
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
