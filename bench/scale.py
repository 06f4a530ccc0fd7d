"""Time and memory at scale, each in a process of its own. Leave the machine otherwise idle."""

from __future__ import annotations

import random
import tempfile
from collections.abc import Iterator
from functools import cache
from itertools import cycle
from pathlib import Path

from common import BEST, COURSE, CRF, HMM, ROOT, Args, main, process, table

_FOLDER = tempfile.TemporaryDirectory()
WORK = Path(_FOLDER.name)


def _run(*args: Args) -> str:
    return "{:.1f} s, {:,.0f} MB".format(*process(ROOT / "tag.py", *args, "-o", WORK / "output"))


def _name(flags: str) -> str:
    return f"`{flags}`" if flags else "(none)"


@cache
def _model(flags: str) -> Path:
    """Trained for a pass over ensup: more would not change its size."""
    path = WORK / f"{flags}.pkl"
    _run(COURSE / "endev", "-t", COURSE / "ensup", flags, "--max_steps 4000 -m", path)
    return path


def _lines(source: str, tokens: int) -> Iterator[str]:
    """The file over and over, with one word in twenty made new each time."""
    rng, count = random.Random(0), 0
    for line in cycle((COURSE / source).read_text().splitlines()):
        words = line.split()
        yield " ".join(f"{rng.getrandbits(32):x}{word}" if rng.random() < 0.05 else word for word in words)
        if (count := count + len(words)) >= tokens:
            return


@cache
def _file(source: str, tokens: int, end: str = "\n") -> Path:
    path = WORK / f"{source}{tokens}{ord(end)}"
    path.write_text(end.join(_lines(source, tokens)))
    return path


def streaming() -> None:
    rows = (
        [_name(flags), *(_run(_file("enraw", n), "-m", _model(flags)) for n in (10**6, 10**7))]
        for flags in ("", HMM, CRF)
    )
    table("Tagging, while new words keep arriving", ["Flags", "1M tokens", "10M tokens"], rows)


def training() -> None:
    def run(flags: str, tokens: int) -> str:
        path = _file("ensup", tokens)
        passes = 2 * len(path.read_text().splitlines())
        return _run(COURSE / "endev", "-t", path, flags, f"--max_steps {passes}")

    rows = ([_name(flags), *(run(flags, n) for n in (10**5, 3 * 10**5, 10**6))] for flags in ("", HMM, "--crf", CRF))
    table("Two passes of training", ["Flags", "100k tokens", "300k tokens", "1M tokens"], rows)


def long_input() -> None:
    (WORK / "token").write_text("a " + "Xy-1" * 25_000 + " .")
    models = ["", "--order 2", "--crf", "--crf --rnn_dim 16", *BEST, f"{BEST[2]} --encoder attention"]
    rows = (
        [_name(flags), *(_run(path, "-m", _model(flags)) for path in (_file("enraw", 10**5, " "), WORK / "token"))]
        for flags in models
    )
    table("Long input", ["Flags", "A 100,000-token sentence", "A 100,000-character token"], rows)


def many_tags() -> None:
    """ensup with each word's tag split by its spelling, into 1,000 in all."""
    tags: dict[tuple[str, str], int] = {}
    sentences = [
        [token.rpartition("/") for token in line.split()] for line in (COURSE / "ensup").read_text().splitlines()
    ]
    lines = [
        " ".join(f"{w}/T{tags.setdefault((tag, w[-2:]), len(tags)) % 1000}" for w, _, tag in tokens)
        for tokens in sentences
    ]
    (WORK / "many").write_text("\n".join(lines[100:]))
    (WORK / "few").write_text("\n".join(lines[:100]))
    rows = (
        [_name(flags), _run(WORK / "few", "-t", WORK / "many", flags, "--max_steps 4000")] for flags in ("", HMM, CRF)
    )
    table("A pass of training on ensup with 1,000 tags", ["Flags", "Whole process"], rows)


if __name__ == "__main__":
    main(__doc__, [streaming, training, long_input, many_tags])
