#!/usr/bin/env python3
"""Train a tagger or load one, tag a file, and report. Run with --help for the flags.

Each step imports what it needs, so that --help is instant, and a run that only tags never waits for torch.
"""

from __future__ import annotations

import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from chaintag.cli import flags, paths, terminal
from chaintag.runtime import extras, files, processes

if TYPE_CHECKING:
    from chaintag.scoring.columns import ColumnScorers

__all__ = ["main"]

log = logging.getLogger("chaintag.tag")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""

    def program() -> None:
        rank = processes.rank_under_torchrun() if argv is None else None  # called from a user's script, we work alone
        terminal.mute(bool(rank))
        _run(_checked_flags(argv), launched_by_torchrun=rank is not None)

    return terminal.run(program)


def _checked_flags(argv: Sequence[str] | None) -> Namespace:
    args = flags.parse(argv)
    terminal.set_verbosity(args.verbose, args.quiet)
    if args.report:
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
    from chaintag.cli import model_choice, tagging
    from chaintag.frozen.loading import frozen_table, obstacle_to_freezing
    from chaintag.tagging.content import ModelFile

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
        with_torch.run(args, saved, launched_by_torchrun, lambda scorers: _report(scorers, args))
        return

    assert saved
    model = frozen_table(saved)
    model_choice.check_against_flags(model, args)
    model_choice.set_outside_penalty(model, args)
    _report(tagging.tag_input(model, args), args)


def _report(scorer: ColumnScorers, args: Namespace) -> None:
    scorer.warn_of_foreign_tags()
    if args.keep_tags:
        log.info("--keep_tags copies the given tags, so there is no accuracy to report")
    lines = scorer.lines()
    for line in lines:
        terminal.result(line)
    if args.eval_file:
        with open(args.eval_file, "a", encoding="utf-8") as stream:
            stream.writelines(line + "\n" for line in lines)
    if args.metrics:
        files.write(args.metrics, json.dumps(scorer.metrics(), indent=2, ensure_ascii=False) + "\n")
    if args.report:
        from chaintag.scoring.report import page  # needs matplotlib

        files.write(args.report, page.render(os.path.basename(args.input), scorer))
        log.info(f"Wrote the report to {args.report}")


if __name__ == "__main__":
    sys.exit(terminal.as_whole_process(main))
