"""The runs that a frozen model cannot serve: those that train, save, sample, or use a network or a GPU."""

from __future__ import annotations

from argparse import Namespace

import torch

from chaintag.cli import model_choice, paths, results, saving, suspects, tagging, teaching, torchrun, training
from chaintag.cli.trellis_file import trellis_writer
from chaintag.core.multi_model import MultiModel
from chaintag.hardware import devices
from chaintag.runtime import processes
from chaintag.scoring.columns import ColumnScorers
from chaintag.tagging.content import ModelFile


def run(args: Namespace, saved: ModelFile | None, launched_by_torchrun: bool) -> None:
    """Load or train a model, save it, tag any INPUT, and report. `saved` is its file, if that has been read."""
    args.device = devices.find_device(args.device)
    with torchrun.sharing_work(args, launched_by_torchrun):
        saving.check_replaceable(args)
        model = training.load_trainable(saved or ModelFile.read(args.start), args) if args.start else None
        if args.suspects and args.train:
            suspects.judge_training_files(args)
        elif args.suspects and model:
            suspects.judge_input(model, args)
        if paths.is_only_for_suspects(args):
            return

        with teaching.any_lesson(args) as lesson:
            if args.train:
                model = training.train(model, args, lesson)
            assert model  # the flags have been checked to give one or the other
            model_choice.set_outside_penalty(model, args)

            with saving.unless_it_fails(model, args):
                scorers = _tag_input(model, args) if args.input else None
            if scorers and processes.is_first():
                results.report(scorers, args)
            if lesson:
                with devices.threads(model.gains_from_threads):
                    lesson.conclude(model, args.save_path)


def _tag_input(model: MultiModel, args: Namespace) -> ColumnScorers:
    generator = torch.Generator().manual_seed((args.seed or 0) + processes.rank())
    with devices.threads(model.gains_from_threads), trellis_writer(model, args) as write_trellises:
        return tagging.tag_input(model, args, generator, write_trellises)
