#!/usr/bin/env python3
"""Train a tagger or load one, tag a file, and report. Run with --help for the flags.

Whatever needs torch is imported where it is used, so that --help and usage errors are instant.
"""

from __future__ import annotations

import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any

from chaintag import ChaintagError, console, extras, files, launch, options, paths
from chaintag.settings import Settings, given

if TYPE_CHECKING:
    from chaintag.formats import Reading, Record
    from chaintag.text import Layout
    from corpus import TaggedCorpus
    from eval import Evaluation
    from tagger import Tagger

__all__ = ["main"]

log = logging.getLogger("chaintag.tag")

_PIECE = 2**18  # tokens of INPUT held at once
_LARGEST_DEV = 200_000  # tokens of INPUT that early stopping looks at


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    return console.run(lambda: _run(argv))


def _run(argv: Sequence[str] | None) -> None:
    launched = argv is None and launch.rank_under_torchrun() is not None  # as a program, and not by a user's script
    console.mute(launched and launch.rank_under_torchrun() != 0)
    args = _checked_flags(argv)
    with console.importing():
        from chaintag import distributed
        from chaintag.devices import find_device, threads

    args.device = find_device(args.device)
    with distributed.joined(sys.argv[1:]) if launched else nullcontext():
        console.mute(distributed.rank() != 0)
        if distributed.size() > 1 and any(map(files.is_stream, [args.input, *args.train])):
            raise ChaintagError("under torchrun every process reads the files, so none can be a pipe")
        model = _load(args)
        if args.train:
            model = _train(model, args)
        assert model
        with _saving(model, args), threads(model.wide):
            evaluation = _tag(model, args)
        if distributed.rank() == 0:
            _report(evaluation, args)


def _checked_flags(argv: Sequence[str] | None) -> Namespace:
    args = options.parse(argv)
    console.set_verbosity(args.verbose, args.quiet)
    if args.report:
        extras.require("report", "--report")
    if args.format == "text":
        extras.require("text", "--format text")
    paths.resolve(args)
    args.kind = None if args.start else options.chosen_kind(args)
    for name, flag in options.TRAINING_FLAGS.items():
        if not args.train and getattr(args, name) is not None and getattr(args, name) is not False:
            log.warning(f"{flag} does not apply without --train, and is ignored")
    return args


# The model


def _load(args: Namespace) -> Tagger | None:
    """The model to start from, if there is one. Only a model of ours is ever overwritten without --fresh."""
    from chaintag import store
    from tagger import Tagger

    if args.save_path and os.path.isfile(args.save_path) and not (args.fresh and args.train):
        try:
            store.load(args.save_path)
        except ChaintagError as error:
            remedy = "to replace it, add --fresh" if args.train else "remove it, or save elsewhere"
            raise ChaintagError(f"{error}; {remedy}") from error
    model = Tagger.load(args.start, args.device) if args.start else None
    if model:
        log.info(f"Loaded the {model.kind} model {args.start}" + ", to train it further" * bool(args.train))
        for flag in _contradictions(model, args):
            if args.train:
                raise ChaintagError(
                    f"{flag} contradicts the saved {model.kind} model {args.start}; add --fresh to start anew"
                )
            log.warning(f"{flag} contradicts the saved {model.kind} model, and is ignored")
    return model


def _contradictions(model: Tagger, args: Namespace) -> list[str]:
    family = model.kind.removesuffix("-awesome")
    agree = {
        "--crf": not args.crf or family in ("crf", "neural"),
        "--awesome": not args.awesome or family != model.kind,
        "--baseline": not args.baseline or family == "baseline",
    }
    for name, value in _model_flags(type(model), args).items():
        saved = model.notes.get(name) if name == "lexicon" else getattr(model.settings, name)
        flag = f"--{name}" if value is True else f"--{name} {value}"
        agree[flag] = saved == (os.path.basename(value) if name == "lexicon" else value)
    return [flag for flag, fits in agree.items() if not fits]


def _model_flags(model_class: type[Tagger], args: Namespace) -> dict[str, Any]:
    """The flags that shape a model. One that this class has no use for is named, and left out."""
    flags = given(args, Settings) | ({"lexicon": args.lexicon} if args.lexicon else {})
    for name in sorted(flags.keys() - {*model_class.accepts, "rnn_dim", "encoder", "states"}):
        log.warning(f"--{name} does not apply to the {model_class.kind} model, and is ignored")
        del flags[name]
    return flags


def _create(corpus: TaggedCorpus, args: Namespace) -> Tagger:
    from corpus import BOS_TAG, EOS_TAG
    from integerize import Integerizer
    from lexicon import Lexicon
    from tagger import model_class

    cls = model_class(args.kind)
    flags, tagset = _model_flags(cls, args), corpus.tagset
    if args.states:
        tagset = Integerizer([*(f"S{i}" for i in range(1, args.states + 1)), EOS_TAG, BOS_TAG])
    path = flags.pop("lexicon", None)
    model = cls(tagset, corpus.vocab, path and Lexicon.read(path, args.encoding), seed=args.seed or 0, **flags)
    model.notes["lexicon"] = path and os.path.basename(path)
    sizes = f"{len(corpus):,} sentences, {len(corpus.vocab) - 3:,} words, {len(tagset) - 2} tags"
    log.info(f"Training a new {model.kind} model: {sizes}")
    return model.to(args.device)


def _reading(args: Namespace, learned: Layout) -> Reading:
    """For training files. Only INPUT can be prose."""
    from chaintag.formats import Reading

    return Reading("auto" if args.format == "text" else args.format, args.column, args.encoding, learned)


def _input_reading(args: Namespace, learned: Layout, induced: bool) -> Reading:
    """Induced states are scored against whatever tags INPUT has."""
    from chaintag.formats import Reading

    return Reading(args.format, args.column, args.encoding, learned, to_tag=not induced)


@contextmanager
def _saving(model: Tagger, args: Namespace) -> Iterator[None]:
    """Write the model now, but let it replace an earlier one only if the rest of the run does not fail."""
    from chaintag import distributed, store

    if not args.save_path or distributed.rank() != 0:
        yield
        return
    stopped = None
    try:
        with files.replacing(args.save_path) as stream:
            stream.write(store.serialised(model._content()).getbuffer())
            stream.flush()
            try:
                yield
            except (BrokenPipeError, KeyboardInterrupt) as error:  # no fault of the run's
                stopped = error
    except Exception:
        if args.train:
            _rescue(model, args.save_path)
        raise
    if args.train:
        files.checkpoint_path(args.save_path).unlink(missing_ok=True)
        log.info(f"Saved the model to {args.save_path}")
    if stopped:
        raise stopped


def _rescue(model: Tagger, save_path: str) -> None:
    """Keep the training that a failed run has done, without replacing anything."""
    path = f"{save_path}.{os.getpid()}.new" if os.path.exists(save_path) else save_path
    with suppress(ChaintagError):  # the disk may be the trouble
        model.save(path)
        log.warning(f"The run failed after training; the trained model is in {path}")


# Training


def _train(saved: Tagger | None, args: Namespace) -> Tagger:
    """Train once for each --lambda, and keep the best."""
    from chaintag.devices import threads
    from chaintag.training import Recipe, Stopped
    from eval import watched_loss

    corpus, dev, dev_path = _training_data(saved, args)
    loss, lambdas = watched_loss(dev.text, args.loss), args.lambdas or [None]
    save_path = args.save_path if len(lambdas) == 1 else None
    models: list[Tagger] = []
    earlier = saved.notes["history"] if saved else []
    try:
        for smoothing in lambdas:
            models.append(model := (_load(args) if models else saved) or _create(corpus, args))
            with threads(model.wide):
                model._train(corpus, loss, dev, save_path, given(args, Recipe) | {"smoothing": smoothing})
    except Stopped:
        _explain_interruption(model if save_path else min(models, key=loss), save_path, args)
        raise
    if len(models) > 1:
        losses = list(map(loss, models))
        model, tried = models[losses.index(min(losses))], ", ".join(map("{:g}: {:.4f}".format, lambdas, losses))
        log.info(f"Chose λ = {lambdas[models.index(model)]:g}; the loss for each was {tried}")
    stopped_early = model.notes["history"] and model.notes["history"] is not earlier
    if any(files.same(args.input, path) for path in args.train) and corpus.text.tagged.any():
        log.info(f"{args.input} is also training data, so its score is very flattering")
    elif dev_path and files.same(args.input, dev_path) and (stopped_early or len(models) > 1):
        log.info(f"{args.input} was also the early-stopping data, so its score is a little flattering; see --dev")
    return model


def _training_data(saved: Tagger | None, args: Namespace) -> tuple[TaggedCorpus, TaggedCorpus, str | None]:
    """The corpus to learn from, the one to stop on, and the file of that one, if it has its own.

    A broken INPUT is found now, not after training.
    """
    from chaintag.decoding import check_keepable
    from chaintag.text import Layout
    from corpus import TaggedCorpus, read_text
    from tagger import can_measure, model_class

    cls, known = type(saved) if saved else model_class(args.kind), saved.census.tags if saved else []
    induced, layout = bool(saved.settings.states if saved else args.states), saved.layout if saved else Layout()
    corpus = TaggedCorpus.from_text(read_text(args.train, _reading(args, layout), [] if induced else known))
    if induced and corpus.text.tagged.any():
        log.warning("--states learns from the words alone; the training files' tags are ignored")
    known, layout = [*known, *corpus.text.tag_names], layout.updated(corpus.text.layout)
    dev = None
    if not files.is_stream(args.input):
        reading = _input_reading(args, layout, induced)
        dev = read_text([args.input], reading, [] if induced else known, lambda word: word in corpus.vocab)
        if args.keep_tags and not induced:
            check_keepable(dev.tag_names, known)
        dev = dev.select(dev.offsets[:-1] < _LARGEST_DEV)
    if args.dev:
        dev = read_text([args.dev], _reading(args, layout), [] if induced else known)

    measures = dev is not None and (dev.tagged.any() if induced else can_measure(dev, known))
    needs_tags = bool(cls.methods) and (not cls.generative or args.loss == "viterbi_error")
    if dev is not None and (measures or not needs_tags):
        if measures:
            return corpus, corpus.with_text(dev), args.dev or args.input
        return corpus, corpus.with_text(dev.untagged()), None
    if not needs_tags:
        return corpus, corpus, None
    if args.dev:
        raise ChaintagError(f"--dev {args.dev} has no tags of the training data's, so it cannot measure this model")
    corpus, held = corpus.hold_out()
    if held is not corpus:
        log.info(f"Holding out {len(held):,} training sentences for early stopping; --dev names others")
    return corpus, held, None


def _explain_interruption(model: Tagger, saved_at: str | None, args: Namespace) -> None:
    from chaintag import distributed

    path = args.save_path or f"interrupted-{os.getpid()}.pkl"
    if distributed.rank() == 0:
        model.save(path)
    resume = files.checkpoint_path(path) if saved_at else path
    log.warning(f"Interrupted. The best model so far is in {path}; to go on, run again with --checkpoint {resume}")


# Tagging and reporting


def _tag(model: Tagger, args: Namespace) -> Evaluation:
    """Tag INPUT piece by piece, writing each as it is done."""
    import torch

    from chaintag import distributed
    from chaintag.decoding import Decoding
    from chaintag.formats import Reader, writer
    from chaintag.text import Text
    from eval import Evaluation, Report

    generator = torch.Generator().manual_seed((args.seed or 0) + distributed.rank())
    how = Decoding(**given(args, Decoding), generator=generator)
    reader = Reader(args.input, _input_reading(args, model.layout, bool(model.settings.states)), eager=True)
    records = reader.records(model.census.tags, model.census.frequency_of)
    write, evaluation = writer(args.output_format, reader), (Report if args.report else Evaluation)(model)

    def handle(piece: list[Record]) -> None:
        text = Text.of((record.words, record.tags) for record in piece if record.words)
        tagging = model.decode(text, how)
        evaluation.add_tagging(text.untagged() if how.keep_tags else text, tagging.tags)
        evaluation.add_probability(text)
        output.write(write(piece, tagging.sentences(text, model.census.tags)).encode())
        output.flush()

    with files.replacing(args.output_file if distributed.rank() == 0 else os.devnull) as output:
        reader.feed(records, handle, _PIECE)
        if not evaluation.sentences and not reader.source.is_stream:
            raise ChaintagError(f"{args.input} is empty: it holds no sentences")
    if args.output_file != "-":
        log.info(f"Wrote the tags of {evaluation.tokens:,} tokens to {args.output_file}")
    return evaluation


def _report(evaluation: Evaluation, args: Namespace) -> None:
    from eval import Report

    evaluation.warn_of_foreign_tags()
    if args.keep_tags:
        log.info("--keep_tags copies the given tags, so there is no accuracy to report")
    lines = evaluation.lines()
    for line in lines:
        console.result(line)
    if args.eval_file:
        with open(args.eval_file, "a", encoding="utf-8") as stream:
            stream.writelines(line + "\n" for line in lines)
    if args.metrics:
        files.write(args.metrics, json.dumps(evaluation.metrics(), indent=2, ensure_ascii=False) + "\n")
    if isinstance(evaluation, Report):
        files.write(args.report, evaluation.page(os.path.basename(args.input)))
        log.info(f"Wrote the report to {args.report}")


if __name__ == "__main__":
    sys.exit(main())
