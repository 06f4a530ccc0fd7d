"""Reporting scores: on the terminal, and in the files that the flags name."""

from __future__ import annotations

import json
import logging
import os
from argparse import Namespace
from typing import TYPE_CHECKING

from chaintag.cli import terminal
from chaintag.cli.tagging import flagged_reading
from chaintag.frozen.loading import file_info
from chaintag.runtime import files, processes
from chaintag.scoring.columns import ColumnScorers
from chaintag.tagging.content import ModelFile
from chaintag.tagging.info import info_text

if TYPE_CHECKING:
    from chaintag.scoring.systems.scores import Comparison

log = logging.getLogger(__name__)


def show_info(args: Namespace) -> None:
    """`--info`: print what the model is."""
    files.show(info_text(file_info(ModelFile.read(args.start))))


def score_outputs(args: Namespace) -> None:
    """`--score`: report on files that were tagged before."""
    from chaintag.api.scoring import compare

    report(compare(args.input, args.score, flagged_reading(args)), args)


def report(scores: ColumnScorers | Comparison, args: Namespace) -> None:
    if not processes.is_first():
        return
    if isinstance(scores, ColumnScorers):
        scores.warn_of_foreign_tags()
    if args.keep_tags:
        log.info("--keep_tags copies the given tags, so there is no accuracy to report")
    lines = scores.lines()
    for line in lines:
        terminal.result(line)
    if args.eval_file:
        with open(args.eval_file, "a", encoding="utf-8") as stream:
            stream.writelines(line + "\n" for line in lines)
    if args.metrics:
        files.write(args.metrics, json.dumps(scores.metrics(), indent=2, ensure_ascii=False) + "\n")
    if args.report:
        files.write(args.report, _page(os.path.basename(args.input), scores))
        log.info(f"Wrote the report to {args.report}")


def _page(name: str, scores: ColumnScorers | Comparison) -> str:
    if not isinstance(scores, ColumnScorers):
        from chaintag.scoring.report.systems_page import comparison_page

        return comparison_page(name, scores)
    from chaintag.scoring.report.model_page import model_page  # needs matplotlib

    return model_page(name, scores)
