"""The model that the flags ask for: a saved one, or a new one."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from chaintag.cli.flags import given
from chaintag.core.model import Model
from chaintag.core.multi_model import PLAIN, MultiModel
from chaintag.core.settings import SETTING_NAMES
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.reading.options import ALL, Reading
from chaintag.errors import ChaintagError
from chaintag.layers.features.gazetteer import read_gazetteers
from chaintag.models.annotator import Annotator
from chaintag.models.creation import new_model
from chaintag.models.kinds import model_class
from chaintag.models.tagger import Tagger

log = logging.getLogger(__name__)

AnyModel = Tagger | Annotator

_CHOOSE_THE_CLASS = ("rnn_dim", "encoder", "states", "pretrained")  # so on another class they are not just idle


def saved_model(args: Namespace) -> AnyModel | None:
    """The model to start from, if there is one."""
    if not args.start:
        return None
    model = Tagger.load(args.start, args.device)
    purpose = ", to train it further" if args.train else ""
    log.info(f"Loaded the {model.kind} model {args.start}{purpose}")
    filled_columns(model, args)
    first = MultiModel.of(model).first
    for flag in _contradictions(first, args) if first else ():
        if args.train:
            raise ChaintagError(
                f"{flag} contradicts the saved {model.kind} model {args.start}; add --fresh to start anew"
            )
        log.warning(f"{flag} contradicts the saved {model.kind} model, and is ignored")
    return model


def filled_columns(model: AnyModel, args: Namespace) -> list[str]:
    """Those of its columns that --column names. As many other names say where a file has them all."""
    columns = MultiModel.of(model).columns
    asked = Reading(column=args.column).columns
    by_name = [name for name in columns if name.lower() in map(str.lower, asked)]
    if len(by_name) == len(asked) > 0:
        return by_name
    if len(asked) in (0, len(columns)) or args.column == ALL or (args.train and not args.start):
        return columns
    has = "one column" if columns == [PLAIN] else f"the columns {','.join(columns)}"
    remedy = "; add --fresh to start anew" if args.train else ""
    raise ChaintagError(f"--column {args.column} does not fit the saved model, which fills {has}{remedy}")


def class_of(saved: AnyModel | None, args: Namespace) -> type[Model]:
    """Of each column's model."""
    if saved is None:
        return model_class(args.kind, vars(args))
    first = MultiModel.of(saved).first
    return type(first) if first else model_class("baseline")


def fresh_model(corpus: Corpus, args: Namespace) -> AnyModel:
    cls = model_class(args.kind, vars(args))
    model = new_model(cls, corpus, encoding=args.encoding, seed=args.seed or 0, **_model_flags(cls, args))
    return model.to(args.device)


def set_outside_penalty(model: AnyModel, args: Namespace) -> None:
    """Before the model is saved, so that it keeps it."""
    if args.outside_penalty is None:
        return
    takers = [each for each in MultiModel.of(model).models.values() if each.takes_outside_penalty]
    if takers and args.decoder == "viterbi":
        for each in takers:
            each.state.outside_penalty = args.outside_penalty
    else:
        log.warning("--outside_penalty is only for Viterbi decoding of spans by an --awesome CRF, and is ignored")


def _contradictions(model: Model, args: Namespace) -> Iterator[str]:
    family, _, awesome = model.kind.partition("-")
    if args.crf and family not in ("crf", "neural", "pretrained"):
        yield "--crf"
    if args.awesome and not (awesome or family == "pretrained"):
        yield "--awesome"
    if args.baseline and family != "baseline":
        yield "--baseline"
    for name, value in _model_flags(type(model), args).items():
        if name == "lexicon":
            agrees = model.state.lexicon_name == os.path.basename(value)
        elif name == "gazetteer":
            agrees = [new.names for new in read_gazetteers(value, args.encoding)] == [
                old.names for old in model.gazetteers
            ]
        else:
            agrees = getattr(model.settings, name) == value
        if not agrees:
            shown = ",".join(value) if isinstance(value, list | tuple) else value
            yield f"--{name}" if value is True else f"--{name} {shown}"


def _model_flags(cls: type[Model], args: Namespace) -> dict[str, Any]:
    """The flags that shape a model. One that this class has no use for is named, and left out."""
    flags = given(args, [*SETTING_NAMES, "lexicon", "gazetteer"])
    for name in sorted(flags.keys() - {*cls.accepts, *_CHOOSE_THE_CLASS}):
        log.warning(f"--{name} does not apply to the {cls.kind} model, and is ignored")
        del flags[name]
    return flags
