"""Reporting scores: on the terminal, and in the files that the flags name."""

from __future__ import annotations

import json
import logging
import os
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from chaintag import files, process
from chaintag.api import by_cross_validation, by_model
from chaintag.cli import terminal
from chaintag.cli.flags import given
from chaintag.cli.saved_model import model_flags
from chaintag.cli.tagging import read_options_for_training, read_options_of_flags
from chaintag.formats.record_files import as_json
from chaintag.inference.frozen import file_info
from chaintag.inference.info import info_text
from chaintag.inference.model_file import ModelFile
from chaintag.ranges import flag_of
from chaintag.scoring.scorer import ColumnScorers
from chaintag.scoring.suspects import Suspect

if TYPE_CHECKING:
    from chaintag.scoring.compare import Comparison

log = logging.getLogger(__name__)


# Reporting scores: on the terminal, and in the files that the flags name.


def show_info(args: Namespace) -> None:
    """`--info`: print what the model is."""
    files.show(info_text(file_info(ModelFile.read(args.start))))


def score_outputs(args: Namespace) -> None:
    """`--score`: report on files that were tagged before."""
    from chaintag.api import compare

    report(compare(args.input, args.score, read_options_of_flags(args)), args)


def report(scores: ColumnScorers | Comparison, args: Namespace) -> None:
    if not process.is_first():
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
        from chaintag.scoring.compare import comparison_page

        return comparison_page(name, scores)
    from chaintag.scoring.report import model_page  # needs matplotlib

    return model_page(name, scores)


# `--suspects`: judging the training files by cross-validation, or INPUT by a saved model.


def write_suspects(judge: Any, args: Namespace) -> None:
    """Judge the training files by new models of a class, or else INPUT by a saved model."""
    if args.train:
        _judge_training_files(judge, args)
    else:
        _write(by_model(args.input, read_options_of_flags(args), judge), args.suspects)


def _judge_training_files(cls: Any, args: Namespace) -> None:
    """Cross-validate with the model that the flags ask for. If they ask for none, that is the feature CRF."""
    from chaintag.models.awesome_crf import AwesomeCRF
    from chaintag.training.trainer import OPTION_NAMES

    if cls.kind == "hmm":
        cls = AwesomeCRF
        args = _without_flags_for_the_hmm(args)
    options = (
        {"kind": cls.kind} | model_flags(cls, args) | given(args, [*OPTION_NAMES, "loss", "allowed_tags", "device"])
    )
    _write(by_cross_validation(args.train, read_options_for_training(args), options), args.suspects)


def _without_flags_for_the_hmm(args: Namespace) -> Namespace:
    """The flags for the feature CRF that judges in the plain HMM's place. Those that it cannot take are named."""
    of_an_hmm = {
        "smoothing": args.smoothing,
        "raw_weight": args.raw_weight,
        "order": args.order == 2,
        "method": args.method not in (None, "sgd"),
        "objective": args.objective == "likelihood",
    }
    if args.input or args.save_path:  # the run also trains an HMM, which these were chosen for
        of_an_hmm |= given(args, ["lr", "reg", "anchor", "minibatch_size", "objective"])
    left_out = [name for name, is_for_the_hmm in of_an_hmm.items() if is_for_the_hmm]
    for name in left_out:
        log.warning(f"--{flag_of(name)} does not apply to the judge of --suspects, which is --crf --awesome")
    return Namespace(**vars(args) | dict.fromkeys(left_out))


def _write(ranking: list[Suspect], path: str) -> None:
    if process.is_first():
        files.write(path, "".join(as_json(suspect) + "\n" for suspect in ranking))
    if path != "-":
        log.info(f"Wrote them to {path}, the likeliest mistake first")
