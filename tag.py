#!/usr/bin/env python3
"""Train a tagger or load one, tag a file, and report. Run with --help for the flags.

Each step imports what it needs, so that --help is instant, and a run that only tags never waits for torch.
"""

from __future__ import annotations

import logging
import sys
from argparse import Namespace
from collections.abc import Sequence

from chaintag.cli import flags, paths, terminal
from chaintag.runtime import extras, processes

__all__ = ["main"]

log = logging.getLogger("chaintag.tag")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""

    def program() -> None:
        rank = processes.rank_under_torchrun() if argv is None else None  # called from a user's script, we work alone
        terminal.mute(bool(rank))
        args = _checked_flags(argv)
        if args.score is None:
            _run(args, launched_by_torchrun=rank is not None)
        else:
            _score(args)

    return terminal.run(program)


def _checked_flags(argv: Sequence[str] | None) -> Namespace:
    args = flags.parse(argv)
    terminal.set_verbosity(args.verbose, args.quiet)
    if args.report and args.score is None:
        extras.require("report", "--report")
    if args.pretrained:
        extras.require("pretrained", "--pretrained")
    paths.resolve(args)
    args.kind = None if args.start else flags.chosen_kind(args)
    if not args.train:
        for name in flags.given(args, flags.TRAINING_FLAGS):
            log.warning(f"{flags.TRAINING_FLAGS[name]} does not apply without --train, and is ignored")
    return args


def _run(args: Namespace, launched_by_torchrun: bool) -> None:
    from chaintag.cli import model_choice, results, tagging
    from chaintag.frozen.loading import frozen_table, obstacle_to_freezing
    from chaintag.tagging.content import ModelFile

    model_choice.read_word_lists(args)
    saved = None
    needs_torch = "torchrun" if launched_by_torchrun else model_choice.flag_that_needs_torch(args)
    if not needs_torch:
        saved = ModelFile.read(args.start)
        obstacle = obstacle_to_freezing(saved)
        needs_torch = obstacle and f"{args.start}, which holds {obstacle},"

    if needs_torch:
        extras.require_torch(needs_torch)
        with terminal.importing_torch():
            from chaintag.cli import with_torch
        with_torch.run(args, saved, launched_by_torchrun)
        return

    assert saved
    model = frozen_table(saved)
    model_choice.check_against_flags(model, args)
    model_choice.set_outside_penalty(model, args)
    if args.suspects:
        from chaintag.cli import suspects

        suspects.judge_input(model, args)
    results.report(tagging.tag_input(model, args), args)


def _score(args: Namespace) -> None:
    from chaintag.api.scoring import compare
    from chaintag.cli import results, tagging

    results.report(compare(args.input, args.score, tagging.flagged_reading(args)), args)


if __name__ == "__main__":
    sys.exit(terminal.as_whole_process(main))
