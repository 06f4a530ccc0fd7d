"""Finding the files that the flags name, and making sure before any work that writing will harm none."""

from __future__ import annotations

import argparse
import logging
import os
from pathlib import Path

from . import ChaintagError
from .files import check_outputs, checkpoint_path, is_stream

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parent
_SHIPPED = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"  # in a wheel, or a checkout


def resolve(args: argparse.Namespace) -> None:
    """Replace names by the paths found for them, and set `args.start` (a model to load) and `args.save_path`."""
    args.output_file = args.output_file or ("-" if is_stream(args.input) else f"{args.input}.output")
    found = {name: _find(name) for name in [args.input, *(args.train or ()), *filter(None, [args.dev])]}
    _check_samples(found)
    args.input, args.dev = found[args.input], found.get(args.dev)
    args.train = [found[name] for name in args.train or ()]
    args.lexicon = _find(args.lexicon) if args.lexicon and args.train else args.lexicon

    goes_on = args.model and (not args.train or (os.path.exists(args.model) and not args.fresh))
    args.start = args.checkpoint or (args.model if goes_on else None)
    args.save_path = args.save_path or (args.model if args.train or args.checkpoint else None)
    if args.start and not os.path.exists(args.start):
        raise ChaintagError(f"there is no model {args.start}" + "; add --train to make one" * (not args.train))
    _check_outputs(args)


def _find(name: str) -> str:
    """A bare name that is not here is looked for in data/, then in data/sample/."""
    if name == "-" or os.path.exists(name):
        return name
    if name and os.path.basename(name) == name:
        for folder in (Path("data"), _SHIPPED, Path("data", "sample"), _SHIPPED / "sample"):
            if (folder / name).is_file():
                return str(folder / name)
    raise ChaintagError(f"cannot read {name}: no such file")


def _check_samples(found: dict[str, str]) -> None:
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


def _check_outputs(args: argparse.Namespace) -> None:
    texts = [args.input, *args.train, args.dev]
    if sum(path == "-" for path in (args.input, args.dev, "-" * ("-" in args.train))) > 1:
        raise ChaintagError("standard input can be read only once")
    if "-" in (args.model, args.save_path, args.checkpoint, args.eval_file):
        raise ChaintagError("a model or --eval_file must be a file, not -")
    inputs = [path for path in (*texts, args.lexicon) if path]
    saved = [args.save_path, *([checkpoint_path(args.save_path)] if args.train else [])] if args.save_path else []
    results = [path for path in (args.output_file, args.eval_file, args.metrics, args.report) if path]
    check_outputs(saved, inputs)
    check_outputs(results, inputs, models=[path for path in (*saved, args.model, args.checkpoint) if path])
