"""What a run reports: scores, on the terminal and in the files that the flags name; `--info`; and `--suspects`."""

from __future__ import annotations

import json
import logging
import os
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from chaintag import api, files, process
from chaintag.cli import terminal
from chaintag.cli.flags import ANNOTATION_TOOLS, given
from chaintag.cli.saved_model import model_flags
from chaintag.cli.tagging import keeping_earlier_choice, read_options_for_training, read_options_of_flags
from chaintag.formats.options import ModelHints
from chaintag.formats.record_files import as_json
from chaintag.inference.frozen import file_info
from chaintag.inference.info import info_text
from chaintag.inference.model_file import ModelFile
from chaintag.ranges import flag_of
from chaintag.scoring.scorer import ColumnScorers

if TYPE_CHECKING:
    from chaintag.scoring.compare import Comparison

log = logging.getLogger(__name__)


def report(scores: ColumnScorers | Comparison, args: Namespace) -> None:
    """Show the scores, and write them to any --eval_file, --metrics and --report."""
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
        files.write(args.report, _report_page(os.path.basename(args.input), scores))
        log.info(f"Wrote the report to {args.report}")


def show_info(args: Namespace) -> None:
    """`--info`: print what the model is, and how it was made."""
    files.show(info_text(file_info(ModelFile.read(args.start))))


def score_outputs(args: Namespace) -> None:
    """`--score`: report on files that have already been tagged."""
    report(api.compare(args.input, args.score, read_options_of_flags(args)), args)


def write_suspects(judge: Any, args: Namespace) -> None:
    """`--suspects`: write the sentences whose tags seem wrong.

    With --train, `judge` is the class of the models that cross-validate those files. Otherwise it is a saved model,
    which judges INPUT.
    """
    is_for_tool = args.output_format in ANNOTATION_TOOLS
    if args.train:
        read_options = replace(read_options_for_training(args), as_documents=is_for_tool)
        found = api.suspects_by_cross_validation(args.train, read_options, _judge_options(judge, args))
    else:
        found = api.suspects_by_model(args.input, replace(read_options_of_flags(args), as_documents=is_for_tool), judge)
    if process.is_first() and is_for_tool:
        parts, is_folder = found.for_tool(
            args.output_format, ModelHints() if args.train else judge.hints, args.suspects
        )
        with keeping_earlier_choice(args.suspects), files.writing_parts(args.suspects, is_folder) as write:
            write(parts)
    elif process.is_first():
        files.write(args.suspects, "".join(as_json(suspect) + "\n" for suspect in found.ranking()))
    if args.suspects != "-":
        log.info(f"Wrote them to {args.suspects}, the likeliest mistake first")


def _report_page(name: str, scores: ColumnScorers | Comparison) -> str:
    if not isinstance(scores, ColumnScorers):
        from chaintag.scoring.compare import comparison_page

        return comparison_page(name, scores)
    from chaintag.scoring.report import model_page  # needs matplotlib

    return model_page(name, scores)


def _judge_options(cls: Any, args: Namespace) -> dict[str, Any]:
    """Return `train`'s keywords for cross-validation. The feature CRF replaces the default model, the plain HMM."""
    from chaintag.models.awesome_crf import AwesomeCRF
    from chaintag.training.trainer import OPTION_NAMES

    if cls.kind == "hmm":
        cls = AwesomeCRF
        args = _without_hmm_flags(args)
    return {"kind": cls.kind} | model_flags(cls, args) | given(args, [*OPTION_NAMES, "loss", "allowed_tags", "device"])


def _without_hmm_flags(args: Namespace) -> Namespace:
    """Return the flags without those that were meant for an HMM, and warn of each one that is left out."""
    hmm_flags = {
        "smoothing": args.smoothing,
        "raw_weight": args.raw_weight,
        "order": args.order == 2,
        "method": args.method not in (None, "sgd"),
        "objective": args.objective == "likelihood",
    }
    if args.input or args.save_path:  # the run also trains an HMM, which these were chosen for
        hmm_flags |= given(args, ["lr", "reg", "anchor", "minibatch_size", "objective"])
    left_out = [name for name, is_given in hmm_flags.items() if is_given]
    for name in left_out:
        log.warning(f"--{flag_of(name)} does not apply to the judge of --suspects, which is --crf --awesome")
    return Namespace(**vars(args) | dict.fromkeys(left_out))
