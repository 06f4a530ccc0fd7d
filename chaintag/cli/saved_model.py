"""Loading the model that the flags name, and holding it against them. Only a model that needs torch imports it."""

from __future__ import annotations

import filecmp
import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from chaintag import files
from chaintag.cli.flags import check_new_model, given
from chaintag.cli.terminal import import_torch
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.options import ALL, ReadOptions
from chaintag.inference.base import SETTING_NAMES, ColumnModel, cannot_explain, without_folder
from chaintag.inference.frozen import frozen_class, frozen_pipeline, reason_for_torch
from chaintag.inference.model_file import ModelFile
from chaintag.inference.pipeline import PLAIN, Pipeline

log = logging.getLogger(__name__)


# Keeping the small English sample out of real models, although it has the names of the course's files.


_NAMES = ("ensup", "enraw")


def must_begin_anew(model: Pipeline[Any], args: Namespace) -> bool:
    """Whether the saved model is the sample's, and the course's own files have now come in the sample's place."""
    real = [path for path in args.train if not _is_sample(path)]
    if not real:
        _refuse_if_trained_on_namesakes(model, args)
    if not (real and _is_of_the_sample(model)):
        return False
    if namesakes := [path for path in real if os.path.basename(path).startswith(_NAMES)]:
        log.warning(f"{args.start} was trained on the sample, and {namesakes[0]} is not that, so training begins anew")
        return True
    log.warning(f"{args.start} was trained on the sample; to keep that out of your model, add --fresh")
    return False


def _is_sample(path: str) -> bool:
    """Whether the file is one of the sample's, or a copy of one."""
    sample_files = [files.FILES[name] for name in (*_NAMES, "endev")]
    return not files.is_stream(path) and any(
        filecmp.cmp(path, each, shallow=False) for each in sample_files if each.exists()
    )


def _is_of_the_sample(model: Pipeline[Any]) -> bool:
    """Whether most of the sentences that it has been trained on are the sample's."""
    if not (model.is_plain and files.FILES["ensup"].exists()):
        return False
    counts = model.lead.counts
    sample = model.lead.visible(TokenTable.of(_sample_sentences()))
    return counts.has_counted(sample).sum() > counts.distinct_sentences / 2


def _sample_sentences() -> Iterator[tuple[list[str], list[str | None]]]:
    """The words and tags of each of the sample's training sentences. The usual reader would log that it read them."""
    for line in files.FILES["ensup"].read_text("utf-8").splitlines():
        pairs = [token.rsplit("/", 1) for token in line.split()]
        yield [word for word, _ in pairs], [tag for _, tag in pairs]
    for line in files.FILES["enraw"].read_text("utf-8").splitlines():
        yield line.split(), [None] * len(line.split())


def _refuse_if_trained_on_namesakes(model: Pipeline[Any], args: Namespace) -> None:
    """Refuse to train on the sample a model that was trained on real files of the same names."""
    digests = {os.path.basename(path): files.sha256(path) for path in args.train}
    for run in model.runs:
        for file in run["files"]:
            if file["role"] == "train" and digests.get(file["name"], file["sha256"]) != file["sha256"]:
                raise ChaintagError(
                    f"{args.start} was trained on a real {file['name']}, and this one is the sample; "
                    "name the real file, or to replace the model add --fresh"
                )


# Loading the model that the flags name, and holding it against them. Only a model that needs torch imports it.


_CHOOSE_THE_CLASS = ("rnn_dim", "encoder", "states", "pretrained")  # so on another class they are not just idle


def load(args: Namespace) -> Any:
    """The saved model to start from, frozen if that will serve, or None if the run is to make a new one."""
    if not args.start:
        return None
    saved = ModelFile.read(args.start)
    if reason := args.needs_torch or reason_for_torch(saved):
        import_torch(reason)
        from chaintag.models.kinds import open_pipeline

        model: Pipeline[Any] = open_pipeline(saved).to(args.device)
    else:
        model = frozen_pipeline(saved)

    if args.train and not args.checkpoint and must_begin_anew(model, args):
        args.start = None
        check_new_model(args)
        return None
    check_against_flags(model, args)
    if not args.train:
        set_outside_penalty(model, args)
    return model


def check_against_flags(model: Pipeline[Any], args: Namespace) -> None:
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


def fit_to_flags(model: Pipeline[Any], args: Namespace) -> None:
    """Before any training, give a new or a saved model the --allowed_tags, and refuse --explain unless it is linear."""
    if args.allowed_tags:
        model.allow(args.allowed_tags)
    if args.explain and not (model.models and frozen_class(model.kind, model.lead.settings)):
        raise ChaintagError(cannot_explain(model.lead))
    if args.explain and model.lead.custom_code:
        raise ChaintagError(cannot_explain(model.lead))


def filled_columns(model: Pipeline[Any], args: Namespace) -> list[str]:
    """The model's columns that --column names. As many other names say where a file has them all."""
    columns = model.columns
    asked = ReadOptions(column=args.column).columns
    by_name = [name for name in columns if name.lower() in map(str.lower, asked)]
    if len(by_name) == len(asked) > 0:
        return by_name
    if len(asked) in (0, len(columns)) or args.column == ALL or (args.train and not args.start):
        return columns
    has = "one column" if columns == [PLAIN] else f"the columns {','.join(columns)}"
    remedy = "; add --fresh to start anew" if args.train else ""
    raise ChaintagError(f"--column {args.column} does not fit the saved model, which fills {has}{remedy}")


def set_outside_penalty(model: Pipeline[Any], args: Namespace) -> None:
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
