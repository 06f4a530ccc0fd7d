"""`--suspects`: judging the training files by cross-validation, or INPUT by a saved model."""

from __future__ import annotations

import logging
from argparse import Namespace
from typing import Any

from chaintag.api import suspecting
from chaintag.cli.flags import given
from chaintag.cli.tagging import flagged_reading, training_reading
from chaintag.corpora.formats.record_files import as_json
from chaintag.runtime import files, processes
from chaintag.scoring.suspects import Suspect
from chaintag.tagging.table_model import TableModel

log = logging.getLogger(__name__)


def judge_input(model: TableModel[Any], args: Namespace) -> None:
    _write(suspecting.by_model(args.input, flagged_reading(args), model), args.suspects)


def judge_training_files(args: Namespace) -> None:
    """Cross-validate with the model that the flags ask for. If they ask for none, that is the feature CRF."""
    from chaintag.cli.flags import chosen_kind
    from chaintag.cli.model_choice import model_flags
    from chaintag.models.kinds import model_class
    from chaintag.training.options import OPTION_NAMES

    kind = chosen_kind(args)
    options = {"kind": "crf-awesome"} | given(args, ["seed", "features", "gazetteer"])
    if kind != "hmm":
        options = {"kind": kind} | model_flags(model_class(kind), args) | given(args, OPTION_NAMES)
    options |= given(args, ["allowed_tags", "device"])
    _write(suspecting.by_cross_validation(args.train, training_reading(args), options), args.suspects)


def _write(ranking: list[Suspect], path: str) -> None:
    if processes.is_first():
        files.write(path, "".join(as_json(suspect) + "\n" for suspect in ranking))
    if path != "-":
        log.info(f"Wrote them to {path}, the likeliest mistake first")
