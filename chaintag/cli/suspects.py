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
from chaintag.scoring.suspects import Suspect

log = logging.getLogger(__name__)


def write(judge: Any, args: Namespace) -> None:
    """Judge the training files by new models of a class, or else INPUT by a saved model."""
    if args.train:
        _judge_training_files(judge, args)
    else:
        _write(suspecting.by_model(args.input, flagged_reading(args), judge), args.suspects)


def _judge_training_files(cls: Any, args: Namespace) -> None:
    """Cross-validate with the model that the flags ask for. If they ask for none, that is the feature CRF."""
    from chaintag.training.options import OPTION_NAMES

    options = {"kind": "crf-awesome"} | given(args, ["seed", "features", "gazetteer"])
    if cls.kind != "hmm":
        options = {"kind": cls.kind} | model_flags(cls, args) | given(args, OPTION_NAMES)
    options |= given(args, ["allowed_tags", "device"])
    _write(suspecting.by_cross_validation(args.train, training_reading(args), options), args.suspects)


def _write(ranking: list[Suspect], path: str) -> None:
    if processes.is_first():
        files.write(path, "".join(as_json(suspect) + "\n" for suspect in ranking))
    if path != "-":
        log.info(f"Wrote them to {path}, the likeliest mistake first")
