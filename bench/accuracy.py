"""Accuracy of every model: the main table, raw text, ablations and calibration."""

from __future__ import annotations

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from common import BEST, CORPORA, COURSE, CRF, HMM, Args, calibration_error, main, metrics, score, table

import crf
from chaintag.features import spelling
from chaintag.features.extract import FeaturePlan
from chaintag.features.templates import NARROW
from chaintag.formats import writer
from chaintag.formats.base import Record, Tagged
from corpus import TaggedCorpus

SEEDS = (0, 1, 2)
ENSUP, ENDEV = CORPORA["endev"]


def _templates(**changes: Any) -> dict[str, object]:
    plan = FeaturePlan(NARROW._replace(**changes), has_classes=False)
    users = ("chaintag.layers.feature_scores", "chaintag.inference.frozen_scores")
    return {f"{module}.plan_for": lambda *args, **kwargs: plan for module in users}


def _own_features(keep: Callable[[str], bool]) -> dict[str, object]:
    return _templates(singles={offset: tuple(filter(keep, names)) for offset, names in NARROW.singles.items()})


def _no_classes(forms: Sequence[str]) -> np.ndarray:
    return np.zeros(len(forms), np.int64)


# (flags, what is changed): flags to add, or attributes to replace
ABLATIONS: dict[tuple[str, str], str | dict[str, object]] = {
    (HMM, "nothing"): "",
    (HMM, "`--order 1`"): "--order 1",
    (HMM, "no states for common words"): {"chaintag.models.awesome_hmm._WORDS": 0},
    (HMM, "no states for capitals"): {
        "chaintag.models.awesome_hmm.case_classes": _no_classes,
    },
    (HMM, "unknown words: no kindred words"): {
        "chaintag.layers.hmm_estimation.Guesser.templates": (*spelling.AFFIXES, *spelling.SHAPES)
    },
    (HMM, "unknown words: shape alone"): {"chaintag.layers.hmm_estimation.Guesser.templates": ("shape",)},
    (HMM, "rare known words unsmoothed, `-λ 0`"): "--lambda 0",
    (CRF, "nothing"): "",
    (CRF, "`--objective perceptron`"): "--objective perceptron",
    (CRF, "`--objective svm`"): "--objective svm",
    (CRF, "`--unigram`"): "--unigram",
    (CRF, "no affixes"): _own_features(lambda name: "fix" not in name),
    (CRF, "no kindred words"): _own_features(lambda name: "kin" not in name),
    (CRF, "no word pairs"): _templates(joint=()),
    (CRF, "no context at all"): _templates(joint=(), singles={0: NARROW.singles[0]}),
    (CRF, "no feature dropout"): _templates(dropout=0.0),
    (CRF, "no cost inside log Z"): {"crf.AwesomeCRF.train_config": replace(crf.AwesomeCRF.train_config, cost=0.0)},
    (CRF, "no weight averaging"): {"crf.AwesomeCRF.train_config": replace(crf.AwesomeCRF.train_config, average=None)},
}


class Job(NamedTuple):
    args: tuple[Args, ...]
    ablation: tuple[str, str] | None = None


_DONE: dict[Job, dict[str, Any]] = {}


def _run(job: Job) -> dict[str, Any]:
    torch.set_num_threads(1)
    change = ABLATIONS[job.ablation] if job.ablation else ""
    with ExitStack() as stack, tempfile.TemporaryDirectory() as folder:
        for name, value in change.items() if isinstance(change, dict) else ():
            stack.enter_context(patch(name, value))
        output = Path(folder, "output")
        found = metrics(
            *job.args, change if isinstance(change, str) else "", "--confidence --output_format jsonl -o", output
        )
        return found | {"ece": calibration_error(output, Path(job.args[0]))}


def results(groups: Sequence[Sequence[Job]]) -> Iterator[list[dict[str, Any]]]:
    """Each group's results, in order. Jobs run on one thread each, on all cores, and none runs twice."""
    with multiprocessing.get_context("spawn").Pool() as pool:
        pending = {
            job: pool.apply_async(_run, [job])
            for job in dict.fromkeys(job for group in groups for job in group)
            if job not in _DONE
        }
        for group in groups:
            _DONE.update({job: pending[job].get() for job in group if job in pending})
            yield [_DONE[job] for job in group]


def _job(scored: Path, train: Sequence[Path], flags: str, seed: int, *more: Args) -> Job:
    return Job((scored, "--train", *train, flags, f"--seed {seed}", *more))


def _grid(title: str, columns: Sequence[str], cells: dict[str, list[list[Job]]]) -> None:
    found = results([jobs for row in cells.values() for jobs in row])
    table(
        title,
        ["Flags", *columns],
        (
            [f"`{flags}`" if flags else "(none)", *(mean(map(score, next(found))) for _ in row)]
            for flags, row in cells.items()
        ),
    )


def best() -> None:
    cells = {
        flags: [[_job(dev, [train], flags, seed) for seed in SEEDS] for train, dev in CORPORA.values()]
        for flags in BEST
    }
    _grid("Early stopping on the scored file; mean of three seeds", list(CORPORA), cells)


def held_out() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cells: dict[str, list[list[Job]]] = {flags: [] for flags in BEST}
        for i, (train, dev) in enumerate(CORPORA.values()):
            rest, held = Path(folder, f"rest{i}"), Path(folder, f"held{i}")
            for path, part in zip((rest, held), TaggedCorpus(train).hold_out(), strict=True):
                path.write_text(
                    writer("columns")((Record(s.words) for s in part), (Tagged(s.tags) for s in part)), "utf-8"
                )
            for flags in BEST:
                cells[flags].append([_job(dev, [rest], flags, 0, "--dev", held)])
        _grid("With --dev on a tenth of the training file; one seed", list(CORPORA), cells)
        rows = [
            [
                f"`{flags}`",
                *(next(results([[job]]))[0]["ece"] for job in (_job(ENDEV, [ENSUP], flags, 0), cells[flags][0][0])),
            ]
            for flags in BEST
        ]
    table("Expected calibration error on endev, in percent", ["Flags", "--dev endev", "--dev on a slice"], rows)


def raw() -> None:
    trainings = [
        [COURSE / name for name in names.split()] for names in ("ensup4k", "ensup4k enraw", "ensup", "ensup enraw")
    ]
    cells = {flags: [[_job(ENDEV, train, flags, seed) for seed in SEEDS] for train in trainings] for flags in BEST}
    _grid(
        "Raw text, on endev; mean of three seeds", [" ".join(path.name for path in train) for train in trainings], cells
    )


def ablations() -> None:
    def jobs(key: tuple[str, str]) -> list[Job]:
        corpora = list(CORPORA.values())[: {HMM: 4, CRF: 2}[key[0]]]  # fewer for the slower model
        return [
            _job(dev, [train], key[0], 0)._replace(ablation=key if ABLATIONS[key] else None) for train, dev in corpora
        ]

    for flags in (HMM, CRF):
        keys = [key for key in ABLATIONS if key[0] == flags]
        rows = ([key[1], *map(score, found)] for key, found in zip(keys, results(list(map(jobs, keys))), strict=True))
        table(f"`{flags}`; one seed", ["Changed", *list(CORPORA)[: len(jobs(keys[0]))]], rows)


def plain() -> None:
    models = ["--baseline", "", "--order 2", "--tag_dict", "--crf", "--crf --rnn_dim 16"]
    lexicons: list[tuple[Args, ...]] = [(), ("--lexicon", COURSE / "words-gs-50.txt")]
    cells = {flags: [[_job(ENDEV, [ENSUP], flags, 0, *lexicon)] for lexicon in lexicons] for flags in models}
    _grid("The handout's models on endev; one seed", ["no lexicon", "words-gs-50.txt"], cells)


if __name__ == "__main__":
    main(__doc__, [best, raw, held_out, ablations, plain])
