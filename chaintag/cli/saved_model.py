"""Loading the model that the flags name, and holding it against them. Only a model that needs torch imports it."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from chaintag.cli import samples
from chaintag.cli.flags import check_new_model, given
from chaintag.cli.terminal import import_torch
from chaintag.corpora.reading.options import ALL, Reading
from chaintag.errors import ChaintagError
from chaintag.frozen.loading import frozen_table, reason_for_torch
from chaintag.frozen.models import frozen_class
from chaintag.tagging.column_model import ColumnModel, cannot_explain
from chaintag.tagging.content import ModelFile
from chaintag.tagging.settings import SETTING_NAMES, without_folder
from chaintag.tagging.table_model import PLAIN, TableModel

log = logging.getLogger(__name__)

_CHOOSE_THE_CLASS = ("rnn_dim", "encoder", "states", "pretrained")  # so on another class they are not just idle


def load(args: Namespace) -> Any:
    """The saved model to start from, frozen if that will serve, or None if the run is to make a new one."""
    if not args.start:
        return None
    saved = ModelFile.read(args.start)
    if reason := args.needs_torch or reason_for_torch(saved):
        import_torch(reason)
        from chaintag.models.loading import open_table

        model: TableModel[Any] = open_table(saved).to(args.device)
    else:
        model = frozen_table(saved)

    if args.train and not args.checkpoint and samples.must_begin_anew(model, args):
        args.start = None
        check_new_model(args)
        return None
    check_against_flags(model, args)
    if not args.train:
        set_outside_penalty(model, args)
    return model


def check_against_flags(model: TableModel[Any], args: Namespace) -> None:
    """Say that a model has been loaded. A flag that contradicts it is a warning, or when training an error."""
    purpose = ", to train it further" if args.train else ""
    log.info(f"Loaded the {model.kind} model {args.start}{purpose}")
    filled_columns(model, args)
    fit_to_flags(model, args)
    for flag in _contradictions(model.lead, args) if model.models else ():
        contradiction = f"{flag} contradicts the saved {model.kind} model"
        if args.train:
            raise ChaintagError(f"{contradiction} {args.start}; add --fresh to start anew")
        log.warning(f"{contradiction}, and is ignored")


def fit_to_flags(model: TableModel[Any], args: Namespace) -> None:
    """Before any training, give a new or a saved model the --allowed_tags, and refuse --explain unless it is linear."""
    if args.allowed_tags:
        model.allow(args.allowed_tags)
    if args.explain and not (model.models and frozen_class(model.kind, model.lead.settings)):
        raise ChaintagError(cannot_explain(model.lead))
    if args.explain and model.lead.custom_code:
        raise ChaintagError(cannot_explain(model.lead))


def filled_columns(model: TableModel[Any], args: Namespace) -> list[str]:
    """The model's columns that --column names. As many other names say where a file has them all."""
    columns = model.columns
    asked = Reading(column=args.column).columns
    by_name = [name for name in columns if name.lower() in map(str.lower, asked)]
    if len(by_name) == len(asked) > 0:
        return by_name
    if len(asked) in (0, len(columns)) or args.column == ALL or (args.train and not args.start):
        return columns
    has = "one column" if columns == [PLAIN] else f"the columns {','.join(columns)}"
    remedy = "; add --fresh to start anew" if args.train else ""
    raise ChaintagError(f"--column {args.column} does not fit the saved model, which fills {has}{remedy}")


def set_outside_penalty(model: TableModel[Any], args: Namespace) -> None:
    """Give the model the --outside_penalty. It keeps that if it is then saved."""
    if args.outside_penalty is None:
        return
    takers = [each for each in model.models.values() if each.takes_outside_penalty]
    if takers and args.decoder == "viterbi":
        for each in takers:
            each.state.outside_penalty = args.outside_penalty
    else:
        log.warning("--outside_penalty is only for Viterbi decoding of spans by an --awesome CRF, and is ignored")


def _contradictions(model: ColumnModel, args: Namespace) -> Iterator[str]:
    family, _, awesome = model.kind.partition("-")
    if args.crf and family not in ("crf", "neural", "pretrained"):
        yield "--crf"
    if args.awesome and not (awesome or family == "pretrained"):
        yield "--awesome"
    if args.baseline and family != "baseline":
        yield "--baseline"
    for name, value in model_flags(type(model), args).items():
        if name == "lexicon":
            agrees = model.state.lexicon_name == os.path.basename(value)
        elif name == "pretrained":
            agrees = model.settings.pretrained in (value, without_folder(value))
        elif name == "gazetteer":
            agrees = [new.names for new in value] == [old.names for old in model.gazetteers]
            value = [new.label for new in value]
        else:
            agrees = getattr(model.settings, name) == value
        if not agrees:
            shown = ",".join(value) if isinstance(value, list | tuple) else value
            yield f"--{name}" if value is True else f"--{name} {shown}"


def model_flags(cls: type[ColumnModel], args: Namespace) -> dict[str, Any]:
    """The flags that shape a model. One that this class has no use for is named, and left out."""
    flags = given(args, [*SETTING_NAMES, "lexicon", "gazetteer"])
    for name in sorted(flags.keys() - {*cls.accepts, *_CHOOSE_THE_CLASS}):
        log.warning(f"--{name} does not apply to the {cls.kind} model, and is ignored")
        del flags[name]
    return flags
