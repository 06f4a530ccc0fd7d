"""Reporting scores: on the terminal, and in the files that the flags name."""

from __future__ import annotations

import json
import logging
import os
from argparse import Namespace
from typing import TYPE_CHECKING

from chaintag.cli import terminal
from chaintag.runtime import files
from chaintag.scoring.columns import ColumnScorers

if TYPE_CHECKING:
    from chaintag.scoring.systems.scores import Comparison

log = logging.getLogger(__name__)


def report(scores: ColumnScorers | Comparison, args: Namespace) -> None:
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
        from chaintag.scoring.report import systems_page

        return systems_page.render(name, scores)
    from chaintag.scoring.report import model_page  # needs matplotlib

    return model_page.render(name, scores)
