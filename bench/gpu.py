"""Each model on a GPU, beside the same machine's CPU. Leave the machine otherwise idle."""

from __future__ import annotations

import json
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import torch
from common import BEST, COURSE, ROOT, Args, main, process, score, table

import chaintag
from chaintag import compiled
from corpus import TaggedCorpus

SUP, RAW, DEV = (COURSE / name for name in ("ensup", "enraw", "endev"))
ENCODER = os.environ.get("CHAINTAG_ENCODER", "sentence-transformers/all-MiniLM-L6-v2")
HEADER = ["Flags", "Device", "Accuracy", "Training, s", "Tagging, tokens a second"]


def _tokens_a_second(model: chaintag.Tagger) -> float:
    """The median of three taggings of enraw, after one that warms the device up."""
    sentences = [words for words, _ in TaggedCorpus(RAW).text]
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        model.tag(sentences)
        seconds.append(time.perf_counter() - start)
    return sum(map(len, sentences)) / median(seconds[1:])


def _rows(flags: str, *more_training: Path) -> Iterator[list[object]]:
    name = (f"`{flags}`" if flags else "(none)") + ", with enraw" * len(more_training)
    for device in ("cpu", "cuda"):
        with tempfile.TemporaryDirectory() as folder:
            model, metrics = Path(folder, "model"), Path(folder, "metrics")
            outputs: list[Args] = ["-m", model, "--metrics", metrics, "-o", Path(os.devnull)]
            seconds, _ = process(ROOT / "tag.py", DEV, "-t", SUP, *more_training, flags, "--device", device, *outputs)
            speed = _tokens_a_second(chaintag.load(model, device))
            yield [name, device, score(json.loads(metrics.read_text())), f"{seconds:.1f}", f"{speed:,.0f}"]


def taggers() -> None:
    runs = [_rows(""), _rows("", RAW), *map(_rows, ["--crf", "--crf --rnn_dim 16", *BEST])]
    table(f"Each model, on {torch.cuda.get_device_name()}", HEADER, (row for run in runs for row in run))


def encoder() -> None:
    table(f"An encoder, on {torch.cuda.get_device_name()}", HEADER, _rows(f"--pretrained {ENCODER}"))


if __name__ == "__main__":
    compiled.choice = "1"
    main(__doc__, [taggers, encoder])
