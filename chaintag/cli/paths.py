"""Finding the files that the flags name, and checking before any work that no output will destroy one."""

from __future__ import annotations

import argparse
import logging
import os
from pathlib import Path

from chaintag import files
from chaintag.cli.flags import ANNOTATION_TOOLS
from chaintag.errors import ChaintagError

log = logging.getLogger(__name__)

_DATA_FOLDERS = (Path("data"), files.DATA_FOLDER, Path("data", "sample"), files.DATA_FOLDER / "sample")


def resolve(args: argparse.Namespace) -> None:
    """Replace file names by their paths, set `args.start` (the model to load) and `args.save_path`, and check them."""
    if args.input is not None and args.score is None and not args.output_file:
        args.output_file = "-" if files.is_stream(args.input) else f"{_without_slash(args.input)}.output"
    _find_data_files(args)
    _find_models(args)
    _check_outputs(args)


def path_for_interruptions() -> str:
    """Return where a run with no model to save keeps its work if it is interrupted."""
    return f"interrupted-{os.getpid()}.pkl"


def is_only_for_suspects(args: argparse.Namespace) -> bool:
    """Whether the run only looks for suspects in its training files, and has nothing to tag or save."""
    return bool(args.suspects and not (args.input or args.save_path))


def _without_slash(path: str) -> str:
    """Return a folder's path so that it ends in its name, which `docs/` and `.` do not."""
    path = os.path.normpath(path) if os.path.isdir(path) else path
    return os.path.abspath(path) if os.path.basename(path) in (".", "..") else path


def _find_data_files(args: argparse.Namespace) -> None:
    train = args.train or []
    found = {name: _find(name) for name in [args.input, *train, args.dev] if name is not None}
    _check_samples(found)
    args.input = found.get(args.input)
    args.train = [found[name] for name in train]
    args.partial = [found[name] for name in args.partial]
    args.dev = found.get(args.dev)
    args.patterns = args.patterns and list(map(_find, args.patterns))
    if args.lexicon and train:
        args.lexicon = _find(args.lexicon, or_encoder=True)
    args.gazetteer = args.gazetteer and list(map(_find, args.gazetteer))
    args.allowed_tags = args.allowed_tags and _find(args.allowed_tags)
    args.score = args.score and list(map(_find, args.score))


def _find(name: str, or_encoder: bool = False) -> str:
    """Return a file's path. A bare name that is not in this folder is looked for in data/, then in data/sample/."""
    if name == "-" or os.path.exists(name):
        return name
    if name and os.path.basename(name) == name:
        for folder in _DATA_FOLDERS:
            if (folder / name).is_file():
                return str(folder / name)
    if or_encoder and files.may_name_encoder(name):
        return name
    raise ChaintagError(f"cannot read {name}: no such file")


def _check_samples(found: dict[str, str]) -> None:
    """Warn that the sample is in use, and refuse to mix it with the user's own files."""
    samples = [name for name, path in found.items() if path != name and Path(path).parent.name == "sample"]
    own = [name for name in found if name not in samples and name != "-"]
    if samples and own:
        raise ChaintagError(
            f"cannot read {samples[0]}: no such file (the sample of that name is not mixed with {own[0]})"
        )
    if samples:
        log.warning(
            f"Using the small model-labelled sample for {', '.join(samples)}; its scores say nothing of real text"
        )


def _find_models(args: argparse.Namespace) -> None:
    starts_anew = args.train and (args.fresh or not args.model or not os.path.exists(args.model))
    args.start = args.checkpoint or (None if starts_anew else args.model)
    if args.start and not os.path.exists(args.start):
        hint = "" if args.train else "; add --train to make one"
        raise ChaintagError(f"there is no model {args.start}{hint}")
    only_adds_patterns = args.patterns and not args.input
    if not args.save_path and (args.train or args.checkpoint or only_adds_patterns) and not args.info:
        args.save_path = args.model


def _check_outputs(args: argparse.Namespace) -> None:
    """Refuse a pipe where a file is needed, and any output that would replace a file that it should not."""
    word_lists = [*(args.gazetteer or ()), *(args.patterns or ()), args.allowed_tags]
    texts = [args.input, args.dev, *set(args.train), *word_lists, *(args.score or ())]
    if texts.count("-") > 1:
        raise ChaintagError("standard input can be read only once")
    judged = (args.train or [args.input]) if args.suspects else []
    if not is_only_for_suspects(args) and any(map(files.is_stream, judged)):
        raise ChaintagError("--suspects reads its data apart from the rest of this run, so that cannot be a pipe")
    if args.input_is_partial and files.is_stream(args.input):
        raise ChaintagError("a --partial INPUT is read first to see which types it holds, so it cannot be a pipe")
    if "-" in (args.model, args.save_path, args.checkpoint, args.eval_file):
        raise ChaintagError("a model or --eval_file must be a file, not -")

    _check_replaceable(args)
    model_kind = "fresh model" if args.fresh and args.train else "model"
    is_for_brat = args.output_format == "brat"
    is_folder = is_for_brat or (args.output_format == "same" and args.input and os.path.isdir(args.input))
    outputs = [
        (model_kind, args.save_path),
        ("folder" if is_folder else "tags", args.output_file),
        ("log", args.eval_file),
    ]
    if args.save_path and args.train:
        outputs.insert(1, (model_kind, files.checkpoint_path(args.save_path)))
    if args.save_path and args.start and files.same(args.start, args.save_path):
        outputs.insert(1, (model_kind, files.previous_path(args.save_path)))
    outputs += [(f"--{name}", getattr(args, name)) for name in ("metrics", "report", "trellis")]
    kind_of_suspects = "folder" if is_for_brat else "tags" if args.output_format in ANNOTATION_TOOLS else "--suspects"
    outputs.append((kind_of_suspects, args.suspects))
    files.check_outputs(outputs, [*texts, args.lexicon, args.teacher], models=[args.model, args.checkpoint])


def _check_replaceable(args: argparse.Namespace) -> None:
    """Refuse to save over anything but an intact chaintag model, unless --fresh was given."""
    path = args.save_path
    if not (path and os.path.isfile(path)) or (args.fresh and args.train):
        return
    if any(files.same(path, other) for other in (args.input, *args.train) if other):
        return  # `files.check_outputs` has a better message, since --fresh would not help
    from chaintag import archive

    try:
        archive.load(path)
    except ChaintagError as error:
        remedy = "name another file, or add --fresh to erase it" if args.train else "remove it, or save elsewhere"
        raise ChaintagError(f"{error}; {remedy}") from error
