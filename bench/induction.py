"""--states: accuracy and time."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import mean

import numpy as np
from accuracy import SEEDS
from common import COURSE, Args, main, metrics, table

TASKS: dict[str, tuple[Args, ...]] = {
    "endev": (COURSE / "endev", "--states 24 -t", COURSE / "enraw"),
    "czdev": (COURSE / "czdev", "--states 65 -t", COURSE / "czsup", COURSE / "czraw"),
}


def _row(name: str, method: str, seeds: Sequence[int]) -> list[object]:
    start = time.perf_counter()
    runs = [metrics(*TASKS[name], f"--method {method} --seed {seed}") for seed in seeds]
    seconds = (time.perf_counter() - start) / len(seeds)
    scores = [100 * mean(run["induction"][key] for run in runs) for key in ("many_to_one", "one_to_one", "v_measure")]
    return [name, method, *scores, round(mean(run["perplexity"] for run in runs)), round(seconds)]


def methods() -> None:
    runs = [("gibbs", SEEDS), ("spectral", [0]), ("em", [0])]
    header = ["Scored", "Method", "Many-to-one", "One-to-one", "V-measure", "Perplexity", "Seconds"]
    table("Induction", header, (_row(name, method, seeds) for name in TASKS for method, seeds in runs))


def scale() -> None:
    """The text is enraw over and over, with one word in twenty made new."""
    random = np.random.default_rng(0)
    lines = (COURSE / "enraw").read_text().splitlines()

    def row(copies: int) -> list[object]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "raw")
            with path.open("w") as file:
                for copy in range(copies):
                    for line in lines:
                        print(
                            *(f"{'x' * copy}{word}" if random.random() < 0.05 else word for word in line.split()),
                            file=file,
                        )
            start = time.perf_counter()
            metrics(COURSE / "endev", "--states 24 -t", path)
            return [copies, time.perf_counter() - start]

    table("Time", ["Copies of enraw", "Seconds"], map(row, (1, 3, 10)))


if __name__ == "__main__":
    main(__doc__, [methods, scale])
