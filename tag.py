#!/usr/bin/env python3
"""Train a tagger or load one, tag a file, and report. Run with --help for the flags.

Whatever needs torch is imported after the flags are checked, so that --help and usage errors are instant.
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
from chaintag.runtime import extras, files, launch

if TYPE_CHECKING:
    from chaintag.scoring.columns import ColumnScorers

__all__ = ["main"]

log = logging.getLogger("chaintag.tag")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""

    def program() -> None:
        rank = launch.rank_under_torchrun() if argv is None else None  # called from a user's script, we work alone
        terminal.mute(bool(rank))
        _run(_checked_flags(argv), launched_by_torchrun=rank is not None)

    return terminal.run(program)


def _checked_flags(argv: Sequence[str] | None) -> Namespace:
    args = flags.parse(argv)
    terminal.set_verbosity(args.verbose, args.quiet)
    if args.report:
        extras.require("report", "--report")
    if args.format == "text":
        extras.require("text", "--format text")
    if args.pretrained:
        extras.require("pretrained", "--pretrained")
    paths.resolve(args)
    args.kind = None if args.start else flags.chosen_kind(args)
    if not args.train:
        for name in flags.given(args, flags.TRAINING_FLAGS):
            log.warning(f"{flags.TRAINING_FLAGS[name]} does not apply without --train, and is ignored")
    return args


def _run(args: Namespace, launched_by_torchrun: bool) -> None:
    with terminal.importing_torch():
        from chaintag.cli import model_choice, processes, saving, tagging, training
        from chaintag.runtime import devices, distributed

    args.device = devices.find_device(args.device)
    with processes.sharing_work(args, launched_by_torchrun):
        saving.check_replaceable(args)
        model = model_choice.saved_model(args)
        if args.train:
            model = training.train(model, args)
        assert model  # the flags have been checked to give one or the other
        model_choice.set_outside_penalty(model, args)

        with saving.unless_it_fails(model, args), devices.threads(model.gains_from_threads):
            scorer = tagging.tag_input(model, args) if args.input else None
        if scorer and distributed.is_first():
            _report(scorer, args)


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
    sys.exit(main())
