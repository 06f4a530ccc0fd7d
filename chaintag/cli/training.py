"""Training a model as the flags say, and saving it."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from chaintag import files
from chaintag.cli import saved_model
from chaintag.cli.flags import given
from chaintag.cli.paths import path_for_interruptions
from chaintag.cli.tagging import read_options_for_input, read_options_for_training
from chaintag.corpora.text import TokenTable
from chaintag.formats.load import read_files
from chaintag.formats.options import PROSE, ModelHints
from chaintag.inference.decode import check_keepable
from chaintag.inference.pipeline import PLAIN
from chaintag.layers.embeddings import Lexicon
from chaintag.models.baseline import Baseline
from chaintag.models.kinds import new_model
from chaintag.models.pipeline import TrainablePipeline
from chaintag.models.tagger import Tagger
from chaintag.training.fit import DataSources, SaveOptions, fit, saved_unless_it_fails
from chaintag.training.loop import TrainingInterrupted
from chaintag.training.train import TrainingData, read_training_data
from chaintag.training.trainer import OPTION_NAMES
from chaintag.training.validation import DevSplit
from chaintag.training.weak_labels import WeakLabels

log = logging.getLogger(__name__)

_MUCH_OVERLAP = 0.1  # of the dev tokens

# The flags that a model records of each run, beside the training options. The others are among its settings.
_RECORDED_FLAGS = (
    *("crf", "awesome", "baseline", "rnn_dim", "loss", "tokenizer"),
    *("column", "word_column", "labels", "unlabelled", "encoding"),
)


def train(start: TrainablePipeline | type[Tagger], args: Namespace) -> TrainablePipeline:
    """Train a saved model further, or train a new model of the class `start`."""
    saved = start if isinstance(start, TrainablePipeline) else None
    cls = _class_of(start)
    lexicon = saved.first_model.lexicon if saved and saved.models else _read_lexicon(cls, args)
    weak_labels = WeakLabels(args.patterns, args.partial, lexicon, args.seed or 0, args.device)
    split, tokenizer = _read_files(cls, saved, weak_labels, args)
    unused = [saved] if saved else []

    def starting_model() -> TrainablePipeline:
        if saved and not unused:  # training with the first λ has changed the copy in memory
            unused.append(saved_model.load(args))
        model = unused.pop() if saved else _new_model(cls, split, lexicon, args)
        model.tokenizer = tokenizer
        model.patterns += weak_labels.rules
        return model

    path = args.save_path or path_for_interruptions()
    save_options = SaveOptions(path, when_finished=False, has_checkpoints=bool(args.save_path), is_fresh=args.fresh)
    options = given(args, OPTION_NAMES)
    sources = weak_labels.with_guesses_noted(_sources(split, args), split)
    try:
        model = fit(starting_model, split.training, split.dev, options, args.loss, sources, save_options)
    except TrainingInterrupted as stop:
        resume = files.checkpoint_path(path) if stop.has_checkpoint else path
        log.warning(f"Interrupted. The best model so far is in {path}; to go on, run again with --checkpoint {resume}")
        raise

    weak_labels.conclude(model, split)
    if args.input:
        _note_optimistic_score(model, split, args)
    saved_model.set_outside_penalty(model, args)
    if args.distillation:
        args.distillation.student = model
    return model


def saved(model: TrainablePipeline, args: Namespace) -> AbstractContextManager[None]:
    """Save the model before a block that tags with it. If the block fails, the earlier file is put back."""
    return saved_unless_it_fails(model, args.save_path, was_trained=bool(args.train))


def _class_of(start: TrainablePipeline | type[Tagger]) -> Any:
    """Return the class of each column's model. A lone lemmatiser needs as little from the data as the baseline."""
    if isinstance(start, TrainablePipeline):
        return type(start.first_model) if start.models else Baseline
    return start


def _read_lexicon(cls: type[Tagger], args: Namespace) -> Lexicon | None:
    return Lexicon.read(args.lexicon, args.encoding) if args.lexicon and "lexicon" in cls.accepts else None


def _read_files(
    cls: type[Tagger], saved: TrainablePipeline | None, weak_labels: WeakLabels, args: Namespace
) -> TrainingData:
    return read_training_data(
        cls,
        _whole_files(args),
        args.dev,
        read_options_for_training(args),
        features=(args.features or ()) if "features" in cls.accepts else (),
        tokenizer=args.tokenizer,
        allowed_tags=args.allowed_tags,
        loss=args.loss,
        seed=args.seed or 0,
        saved=saved,
        weak_labels=weak_labels,
        distillation=args.distillation,
        read_input=lambda hints: _whole_input(args, hints),
    )


def _whole_files(args: Namespace) -> list[str]:
    """Return the training files that are not --partial."""
    return [path for path in args.train if path not in args.partial]


def _whole_input(args: Namespace, hints: ModelHints) -> TokenTable | None:
    """Read all of INPUT, so that a fault in it is found before training. Return None for a pipe, or for no INPUT."""
    if not args.input or files.is_stream(args.input):
        if args.input and args.format in PROSE:
            hints.tokenizer_or_rules(default_rules=None)  # a pipe cannot be tried, but a missing package can be found
        return None
    text = read_files([args.input], replace(read_options_for_input(args), with_spacing=bool(hints.tokenizer)), hints)
    for name, column_hints in (hints.columns or {PLAIN: hints}).items():
        if args.keep_tags and column_hints.tags:
            check_keepable(text.of_column(name), list(column_hints.tags))
    is_partial = args.input_is_partial or any(files.same(args.input, path) for path in args.partial)
    return None if is_partial else text  # early stopping on that would learn to miss the types that it lacks


def _new_model(cls: type[Tagger], split: DevSplit, lexicon: Lexicon | None, args: Namespace) -> TrainablePipeline:
    flags = saved_model.model_flags(cls, args) | {"lexicon": lexicon}
    model = new_model(cls, split.training, seed=args.seed or 0, **flags)
    saved_model.apply_flags(model, args)
    return model.to(args.device)


def _sources(split: DevSplit, args: Namespace) -> DataSources:
    """Return the files and flags that the model is to record of this run."""
    stopped_on_input = split.dev is not split.training.text and not split.is_held_out
    dev = args.dev or (args.input if stopped_on_input else None)
    whole = _whole_files(args)
    paths = {"train": whole, "partial": args.partial, "dev": [dev], "lexicon": [args.lexicon], **args.word_lists}
    flags = given(args, _RECORDED_FLAGS) | ({} if args.format == "auto" else {"format": args.format})
    return args.distillation.with_teacher(DataSources(paths, flags)) if args.distillation else DataSources(paths, flags)


def _note_optimistic_score(model: TrainablePipeline, split: DevSplit, args: Namespace) -> None:
    """Log a note if INPUT took part in training, which makes its score too high."""
    stopped_early = bool(model.models and model.first_model.state.history) and not args.no_early_stopping
    chose_on_dev = stopped_early or len(args.smoothing or ()) > 1
    if split.training.text.has_tags and any(files.same(args.input, path) for path in args.train):
        log.info(f"{args.input} is also training data, so its score is very flattering")
    elif share := _leaked_share(model, split):
        log.warning(
            f"{share:.0%} of {args.dev or args.input} is in sentences that the model was trained on, "
            "so its score is too high for new text; keep the two apart"
        )
    elif chose_on_dev and split.uses_offered_tags and files.same(args.input, args.dev or args.input):
        log.info(f"{args.input} was also the early-stopping data, so its score is a little flattering; see --dev")


def _leaked_share(model: TrainablePipeline, split: DevSplit) -> float:
    """The share of the dev tokens that are in sentences of the training data, or 0 if chance could explain that."""
    if not (model.models and split.uses_offered_tags):
        return 0
    is_met = model.first_model.counts.has_met_labelled(split.dev)
    share = float(split.dev.per_token(is_met).mean())
    if share <= _MUCH_OVERLAP:
        return 0
    # New text repeats the training data about as often as that repeats itself (Good-Turing).
    text = split.training.text
    copies = Counter(text.select(text.labelled).sentence_keys())
    by_chance = sum(count for count in copies.values() if count > 1) / max(1, copies.total())
    return share if share - by_chance > _MUCH_OVERLAP else 0
