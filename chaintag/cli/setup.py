"""Setting up a run: its flags, files and word lists, and where they are needed, torch, torchrun and a teacher."""

from __future__ import annotations

import logging
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from chaintag import files, process, starter
from chaintag.cli import flags, paths, terminal
from chaintag.errors import ChaintagError, require_extra

if TYPE_CHECKING:
    from chaintag.training.distillation import Distillation

log = logging.getLogger(__name__)


@contextmanager
def prepared(argv: Sequence[str] | None) -> Iterator[Namespace]:
    """Yield the checked flags, with everything that they need made ready for the block."""
    rank = process.rank_under_torchrun() if argv is None else None  # a call from a user's script works alone
    terminal.mute(bool(rank))
    args = _checked_flags(argv)
    args.distillation = None
    _check_read_options(args)
    if args.score is not None or args.info:
        yield args
        return

    _read_word_lists(args)
    args.needs_torch = "torchrun" if rank is not None else _flag_that_needs_torch(args)
    if not args.needs_torch:
        yield args
        return

    terminal.import_torch(args.needs_torch)
    from chaintag.devices import find_device

    args.device = find_device(args.device)
    with ExitStack() as stack:
        if rank is not None:
            stack.enter_context(_sharing_work(args))
        if args.teacher and args.train and not paths.is_only_for_suspects(args):
            args.distillation = stack.enter_context(_distillation(args))
        yield args


def _checked_flags(argv: Sequence[str] | None) -> Namespace:
    """Parse the flags, find their files, and warn of whatever will have no effect."""
    args = flags.parse(argv)
    terminal.set_verbosity(args.verbose, args.quiet)
    if args.report and args.score is None:
        require_extra("report", "--report")
    if args.pretrained:
        require_extra("pretrained", "--pretrained")
    paths.resolve(args)
    if not args.start:
        flags.check_new_model(args)
    for path in starter.unused_edited_copies():
        log.warning(f"This program does not run the edited {path} in this folder; `python tag.py` here would")
    if not args.train:
        for name in flags.given(args, flags.TRAINING_FLAGS):
            log.warning(f"{flags.TRAINING_FLAGS[name]} does not apply without --train, and is ignored")
    return args


def _check_read_options(args: Namespace) -> None:
    """Refuse a bad column or encoding before any file is read."""
    from chaintag.formats.options import ReadOptions

    ReadOptions.from_python(args.format, args.column, args.encoding, args.word_column, args.labels, args.unlabelled)
    ReadOptions.from_python(column=args.features)


def _read_word_lists(args: Namespace) -> None:
    """Replace each word list's path by its content. Several models may need one list, and it may be a pipe."""
    from chaintag.features.gazetteer import read_gazetteers
    from chaintag.features.patterns import read_patterns
    from chaintag.formats.allowed_tags import read_allowed_tags

    args.word_lists = {"gazetteer": args.gazetteer or [], "allowed_tags": [args.allowed_tags]}  # paths, for Sources
    args.word_lists["patterns"] = args.patterns or []
    args.patterns = read_patterns(args.patterns, args.encoding)
    args.gazetteer = args.gazetteer and read_gazetteers(args.gazetteer, args.encoding)
    args.allowed_tags = args.allowed_tags and read_allowed_tags(args.allowed_tags, args.encoding)


def _flag_that_needs_torch(args: Namespace) -> str | None:
    """Return the first request for more than tagging and scoring on the CPU, or None."""
    asked = {
        "--train": args.train,
        "Saving a model": args.save_path,
        "A GPU": args.device != "cpu",
        "--nbest": args.nbest,
        "--decoder sample": args.decoder == "sample",
        "--trellis": args.trellis,
    }
    return next((flag for flag, is_given in asked.items() if is_given), None)


@contextmanager
def _sharing_work(args: Namespace) -> Iterator[None]:
    """Share the block's work with torchrun's other processes."""
    from chaintag import devices

    with devices.process_group(sys.argv[1:]):
        terminal.mute(not process.is_first())
        if process.world_size() > 1 and any(map(files.is_stream, filter(None, [args.input, *args.train]))):
            raise ChaintagError("under torchrun every process reads the files, so none can be a pipe")
        yield


@contextmanager
def _distillation(args: Namespace) -> Iterator[Distillation]:
    """Set up the --teacher for the block's training, and afterwards compare the student with the teacher."""
    from chaintag import devices
    from chaintag.training.distillation import Distillation
    from chaintag.training.teacher import SharedOptions, UntunedEncoder, find_teacher, teacher_path

    shared = SharedOptions(args.device, args.seed or 0, args.features or (), args.gazetteer or ())
    teacher = find_teacher(args.teacher, shared)
    is_temporary = isinstance(teacher, UntunedEncoder) and not (args.save_path or args.checkpoint)
    if is_temporary:
        log.warning("With no --model, neither the student nor its teacher will be kept")
    # Even a run with no --model needs a path, so that the teacher's work survives an interruption.
    student_path = args.save_path or args.checkpoint or devices.all_gather(paths.path_for_interruptions())[0]

    distillation = Distillation(teacher, student_path)
    try:
        yield distillation
        distillation.conclude(args.save_path)
    except KeyboardInterrupt:
        if not distillation.is_taught:  # otherwise the student's training has said how to go on
            command = "the same command" if args.save_path or args.checkpoint else f"again with --model {student_path}"
            log.warning(f"Interrupted. The teacher's work so far is kept; to go on, run {command}")
        raise
    if is_temporary and process.is_first():
        teacher_path(student_path).unlink()
