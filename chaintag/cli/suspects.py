"""`--suspects`: judging the training files by cross-validation, or INPUT by a saved model."""

from __future__ import annotations

import logging
from argparse import Namespace
from typing import Any

from chaintag.api import suspecting
from chaintag.cli.flags import given
from chaintag.cli.saved_model import model_flags
from chaintag.cli.tagging import flagged_reading, training_reading
from chaintag.corpora.formats.record_files import as_json
from chaintag.runtime import files, processes
from chaintag.runtime.ranges import flag_of
from chaintag.scoring.suspects import Suspect

log = logging.getLogger(__name__)


def write_suspects(judge: Any, args: Namespace) -> None:
    """Judge the training files by new models of a class, or else INPUT by a saved model."""
    if args.train:
        _judge_training_files(judge, args)
    else:
        _write(suspecting.by_model(args.input, flagged_reading(args), judge), args.suspects)


def _judge_training_files(cls: Any, args: Namespace) -> None:
    """Cross-validate with the model that the flags ask for. If they ask for none, that is the feature CRF."""
    from chaintag.models.awesome_crf import AwesomeCRF
    from chaintag.training.options import OPTION_NAMES

    if cls.kind == "hmm":
        cls = AwesomeCRF
        args = _without_flags_for_the_hmm(args)
    options = (
        {"kind": cls.kind} | model_flags(cls, args) | given(args, [*OPTION_NAMES, "loss", "allowed_tags", "device"])
    )
    _write(suspecting.by_cross_validation(args.train, training_reading(args), options), args.suspects)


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
    if processes.is_first():
        files.write(path, "".join(as_json(suspect) + "\n" for suspect in ranking))
    if path != "-":
        log.info(f"Wrote them to {path}, the likeliest mistake first")
