#!/usr/bin/env python3
"""Train a tagger or load one, tag a file, and report. Run with --help for the flags.

Each step imports what it needs, so that --help is instant, and a model that needs no torch never waits for it.
"""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from importlib.util import find_spec
from typing import Any

if not find_spec("chaintag"):
    sys.exit("tag.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

from chaintag import starter
from chaintag.cli import setup, terminal

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""

    def program() -> None:
        with setup.prepared(argv) as args:  # the flags are in chaintag/cli/flags.py
            from chaintag.cli import results

            if args.info:
                results.show_info(args)
            elif args.score is not None:
                results.score_outputs(args)
            else:
                train_and_tag(args)

    return terminal.run(program)


def train_and_tag(args: Namespace) -> None:
    """Load a model or choose a new one, train it, save it, tag INPUT, and report."""
    from chaintag.cli import results, saved_model, tagging

    model = saved_model.load(args)  # None if there is none to start from
    if args.suspects:
        results.write_suspects(model_class(args) if args.train else model, args)

    if args.train or args.save_path:
        from chaintag.cli import training

    if args.train and (args.input or args.save_path):
        model = training.train(model or model_class(args), args)

    with training.saved(model, args) if args.save_path else nullcontext():
        scores = tagging.tag_input(model, args) if args.input else None
    if scores:
        results.report(scores, args)


def model_class(args: Namespace) -> Any:
    """Return the class of a new model. To train a subclass of your own, return it here."""
    from chaintag.models.induced_hmm import InducedHMM

    # The files beside this one, even if some other package has the same name
    hmm, crf, crf_neural = map(starter.imported, ["hmm", "crf", "crf_neural"])

    if args.baseline:
        return hmm.Baseline
    if args.states:
        return InducedHMM
    if args.pretrained:
        return crf_neural.PretrainedCRF

    if args.crf and args.rnn_dim:
        return crf_neural.AwesomeNeuralCRF if args.awesome else crf_neural.ConditionalRandomFieldNeural
    if args.crf:
        return crf.AwesomeCRF if args.awesome else crf.ConditionalRandomField
    return hmm.AwesomeHMM if args.awesome else hmm.HiddenMarkovModel


if __name__ == "__main__":
    sys.exit(terminal.as_whole_process(main))
