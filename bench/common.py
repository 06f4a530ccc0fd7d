"""What the benchmarks share: the corpora, running the command line, and printing tables."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

DATA = Path(os.environ.get("CHAINTAG_DATA", "")).resolve()
COURSE = DATA / "course"
# name: (training file, scored file)
CORPORA = {
    "endev": (COURSE / "ensup", COURSE / "endev"),
    "czdev": (COURSE / "czsup", COURSE / "czdev"),
    "EWT dev": (DATA / "ewt/train.conllu", DATA / "ewt/dev.conllu"),
    "WikiANN F1": (DATA / "wikiann-en/train.txt", DATA / "wikiann-en/validation.txt"),
}
HMM, CRF, NEURAL = BEST = ("--awesome", "--crf --awesome", "--crf --awesome --rnn_dim 128")

Args = str | Path  # a string is split at spaces, and a path is kept whole


def main(doc: str | None, parts: Sequence[Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {' '.join(named)} (default: all)")
    chosen = parser.parse_args().parts or list(named)
    if unknown := set(chosen) - set(named):
        parser.error(f"no such part: {' '.join(sorted(unknown))}")
    if not COURSE.is_dir():
        parser.error("set CHAINTAG_DATA to the folder that data/README.md describes")
    print(hardware())
    for name in chosen:
        named[name]()


def hardware() -> str:
    import torch

    info = Path("/proc/cpuinfo")
    names = (
        [line.split(": ")[1] for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    )
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, torch {torch.__version__}"


def argv(parts: Iterable[Args]) -> list[str]:
    return [arg for part in parts for arg in (part.split() if isinstance(part, str) else [str(part)])]


def metrics(*parts: Args) -> dict[str, Any]:
    """Run tag.py in this process, quietly, and return its --metrics."""
    import tag

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as log:
        path = Path(folder, "metrics")
        if tag.main(argv(["-o", Path(os.devnull), "--metrics", path, *parts])):
            raise RuntimeError(log.getvalue())
        return json.loads(path.read_text())


def score(found: dict[str, Any]) -> float:
    """Span F1, or else accuracy, in percent."""
    return 100 * (found["spans"]["f1"] if "spans" in found else found["accuracy"]["all"])


def calibration_error(output: Path, gold: Path) -> float:
    """In percent: Σ over ten equal bins of confidence of |right tokens - expected right tokens|, over all tokens."""
    from corpus import TaggedCorpus

    tagged = [json.loads(line) for line in output.read_text("utf-8").split("\n")[:-1]]
    confidence = np.concatenate([sentence["confidence"] for sentence in tagged])
    right = np.concatenate(
        [np.array(s["tags"]) == tags for s, (_, tags) in zip(tagged, TaggedCorpus(gold).text, strict=True)]
    )
    return 100 * np.abs(np.bincount((confidence * 10).astype(int).clip(max=9), right - confidence)).sum() / len(right)


def process(*parts: Args) -> tuple[float, float]:
    """Run Python in a process of its own. Returns the seconds and the peak memory in MB. POSIX only."""
    # A child's peak starts at its parent's size, so a small process stands between it and us.
    between = (
        "import os, subprocess, sys; _, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0);"
        "print(usage.ru_maxrss); sys.exit(status > 0)"
    )
    start = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-SIc", between, sys.executable, *argv(parts)], capture_output=True, text=True
    )
    if run.returncode:
        raise RuntimeError(run.stderr)
    return time.perf_counter() - start, int(run.stdout.split()[-1]) / (2**20 if sys.platform == "darwin" else 2**10)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)
