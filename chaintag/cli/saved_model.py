"""Loading the model that the flags name, checking it against them, and applying them to it.

torch is imported only for a model that needs it. The last section keeps the small English sample out of real models,
since its files have the same names as the course's.
"""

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
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import abbreviate_list
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.options import ALL, ReadOptions
from chaintag.inference.base import SETTING_NAMES, ColumnModel, cannot_explain_message, name_of_lexicon, without_folder
from chaintag.inference.frozen import frozen_class, frozen_pipeline, reason_for_torch
from chaintag.inference.model_file import ModelFile
from chaintag.inference.pipeline import PLAIN, Pipeline

log = logging.getLogger(__name__)

# These choose the model's class, so on a model of another class they are contradictions, and not merely unused.
_CLASS_FLAGS = ("rnn_dim", "encoder", "states", "pretrained")
_SAMPLE_NAMES = ("ensup", "enraw", "endev")


def load(args: Namespace) -> Any:
    """Return the saved model to start from, frozen if that is enough, or None if the run is to make a new one."""
    if not args.start:
        return None
    saved = ModelFile.read(args.start)
    if reason := args.needs_torch or reason_for_torch(saved):
        import_torch(reason)
        from chaintag.models.kinds import open_pipeline

        model: Pipeline[Any] = open_pipeline(saved).to(args.device)
    else:
        model = frozen_pipeline(saved)

    if args.train and not args.checkpoint and _must_begin_anew(model, args):
        args.start = None
        check_new_model(args)
        return None
    _check_against_flags(model, args)
    if not args.train:
        _warn_if_the_sample_meets_the_course(model, args)
        set_outside_penalty(model, args)
        _add_patterns(model, args)
    return model


def _add_patterns(model: Pipeline[Any], args: Namespace) -> None:
    if not args.patterns:
        return
    model.patterns += args.patterns
    own_types = {type for each in model.models.values() for type in SpanTags(each.counts.tags).types}
    new_types = sorted({pattern["label"] for pattern in args.patterns} - own_types)
    of_new_types = f", with the new types {abbreviate_list(new_types)}" if new_types else ""
    kept = f"{args.save_path} keeps them" if args.save_path else "to keep them, leave out INPUT or give --save_path"
    log.info(f"The patterns are now rules{of_new_types}; {kept}")


def model_flags(cls: type[ColumnModel], args: Namespace) -> dict[str, Any]:
    """Return the given flags that describe a model. Any that this class does not accept is dropped with a warning."""
    flags = given(args, [*SETTING_NAMES, "lexicon", "gazetteer"])
    for name in sorted(flags.keys() - {*cls.accepts, *_CLASS_FLAGS}):
        log.warning(f"--{name} does not apply to the {cls.kind} model, and is ignored")
        del flags[name]
    return flags


def apply_flags(model: Pipeline[Any], args: Namespace) -> None:
    """Give a new or saved model the --allowed_tags, and refuse --explain unless the model is linear."""
    if args.allowed_tags:
        model.allow(args.allowed_tags)
    if args.explain:
        is_linear = model.models and frozen_class(model.kind, model.first_model.settings)
        if not is_linear or model.first_model.custom_code:
            raise ChaintagError(cannot_explain_message(model.first_model))


def filled_columns(model: Pipeline[Any], args: Namespace) -> list[str]:
    """Return the model's columns that the run is to fill.

    --column may choose some of them by name. Or it may give one other name for each, to say where a file has them.
    """
    columns = model.columns
    asked = ReadOptions(column=args.column).columns
    by_name = [name for name in columns if name.lower() in map(str.lower, asked)]
    if len(by_name) == len(asked) > 0:
        return by_name
    if len(asked) in (0, len(columns)) or args.column == ALL or (args.train and not args.start):
        return columns
    filled = "one column" if columns == [PLAIN] else f"the columns {','.join(columns)}"
    remedy = "; add --fresh to start anew" if args.train else ""
    raise ChaintagError(f"--column {args.column} does not fit the saved model, which fills {filled}{remedy}")


def set_outside_penalty(model: Pipeline[Any], args: Namespace) -> None:
    """Give the model the --outside_penalty, which is then saved along with it."""
    if args.outside_penalty is None:
        return
    span_models = [each for each in model.models.values() if each.takes_outside_penalty]
    if span_models and args.decoder == "viterbi":
        for each in span_models:
            each.state.outside_penalty = args.outside_penalty
    else:
        log.warning("--outside_penalty is only for Viterbi decoding of spans by an --awesome CRF, and is ignored")


def _check_against_flags(model: Pipeline[Any], args: Namespace) -> None:
    """Log that the model was loaded. A flag that contradicts it gets a warning, or an error if it is to be trained."""
    purpose = ", to train it further" if args.train else ""
    log.info(f"Loaded the {model.kind} model {args.start}{purpose}")
    filled_columns(model, args)  # raises if --column does not fit
    apply_flags(model, args)
    for flag in _contradictions(model.first_model, args) if model.models else ():
        contradiction = f"{flag} contradicts the saved {model.kind} model"
        if args.train:
            raise ChaintagError(f"{contradiction} {args.start}; add --fresh to start anew")
        log.warning(f"{contradiction}, and is ignored")


def _contradictions(model: ColumnModel, args: Namespace) -> Iterator[str]:
    """Yield each given flag, as it was typed, that describes some other model than this one."""
    family, _, awesome = model.kind.partition("-")
    if args.crf and family not in ("crf", "neural", "pretrained"):
        yield "--crf"
    if args.awesome and not (awesome or family == "pretrained"):
        yield "--awesome"
    if args.baseline and family != "baseline":
        yield "--baseline"
    for name, value in model_flags(type(model), args).items():
        if name == "lexicon":
            agrees = model.state.lexicon_name == name_of_lexicon(value)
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


# Keeping the sample out of real models


def _must_begin_anew(model: Pipeline[Any], args: Namespace) -> bool:
    """Whether the saved model was trained on the sample, and --train names the course's real files instead."""
    real = [path for path in args.train if not _is_sample(path)]
    if not real:
        _refuse_if_trained_on_real_files(model, args)
    if not (real and _was_trained_on_the_sample(model)):
        return False
    if course_files := [path for path in real if os.path.basename(path).startswith(_SAMPLE_NAMES)]:
        log.warning(
            f"{args.start} was trained on the sample, and {course_files[0]} is not that, so training begins anew"
        )
        return True
    log.warning(f"{args.start} was trained on the sample; to keep that out of your model, add --fresh")
    return False


def _warn_if_the_sample_meets_the_course(model: Pipeline[Any], args: Namespace) -> None:
    """Warn if INPUT is one of the course's real files, and the model was trained on the sample."""
    is_course_file = os.path.basename(args.input or "").startswith(_SAMPLE_NAMES) and not _is_sample(args.input)
    if is_course_file and _was_trained_on_the_sample(model):
        log.warning(f"{args.start} was trained on the small sample, so it will do poorly; train it on the real ensup")


def _is_sample(path: str) -> bool:
    """Whether the file is one of the sample's, or a copy of one."""
    sample_files = [files.SAMPLE_FILES[name] for name in _SAMPLE_NAMES]
    return not files.is_stream(path) and any(
        filecmp.cmp(path, each, shallow=False) for each in sample_files if each.exists()
    )


def _was_trained_on_the_sample(model: Pipeline[Any]) -> bool:
    """Whether most of the model's training sentences are the sample's."""
    if not (model.is_plain and files.SAMPLE_FILES["ensup"].exists()):
        return False
    counts = model.first_model.counts
    sample = model.first_model.visible(TokenTable.of(_sample_sentences()))
    return counts.has_counted(sample).sum() > counts.distinct_sentences / 2


def _sample_sentences() -> Iterator[tuple[list[str], list[str | None]]]:
    """Yield the words and tags of the sample's training sentences, without the usual reader's log line."""
    for line in files.SAMPLE_FILES["ensup"].read_text("utf-8").splitlines():
        pairs = [token.rsplit("/", 1) for token in line.split()]
        yield [word for word, _ in pairs], [tag for _, tag in pairs]
    for line in files.SAMPLE_FILES["enraw"].read_text("utf-8").splitlines():
        yield line.split(), [None] * len(line.split())


def _refuse_if_trained_on_real_files(model: Pipeline[Any], args: Namespace) -> None:
    """Refuse to train a model on the sample if it was trained on real files of the same names."""
    digests = {os.path.basename(path): files.sha256(path) for path in args.train}
    for run in model.runs:
        for file in run["files"]:
            if file["role"] == "train" and digests.get(file["name"], file["sha256"]) != file["sha256"]:
                raise ChaintagError(
                    f"{args.start} was trained on a real {file['name']}, and this one is the sample; "
                    "name the real file, or to replace the model add --fresh"
                )
