"""From running text: the learned tokeniser, tagging after it, and its speed."""

from __future__ import annotations

import io
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from common import CRF, DATA, ROOT, main, metrics, process, table
from udtools import udeval

import chaintag

_FOLDER = tempfile.TemporaryDirectory()
FOLDER = Path(_FOLDER.name)
TREEBANKS = {"French": "sequoia", "Turkish": "imst", "EWT": "ewt", "Chinese": "gsd-zh"}
SEEDS = (0, 1, 2)


def _file(name: str, part: str) -> Path:
    return DATA / TREEBANKS[name] / f"{part}.conllu"


@cache
def _prose(name: str, part: str = "dev") -> Path:
    """The file's text, in its paragraphs, or in runs of ten sentences if it marks none."""
    sentences = _file(name, part).read_text("utf-8").strip().split("\n\n")
    has_paragraphs = any("# newpar" in sentence for sentence in sentences)
    pieces = []
    for i, sentence in enumerate(sentences):
        opens = "# newpar" in sentence or "# newdoc" in sentence if has_paragraphs else i % 10 == 0
        text = next(line.removeprefix("# text = ") for line in sentence.split("\n") if line.startswith("# text = "))
        pieces += ["\n\n" if opens else "" if name == "Chinese" else " ", text]
    path = FOLDER / f"{name}-{part}.txt"
    path.write_text("".join(pieces).strip() + "\n", "utf-8")
    return path


def _loaded(path: Path) -> Any:
    """The file as UD's scorer holds it. That needs a tree, so each word is made to hang from the first."""
    rows = [line.split("\t") for line in path.read_text("utf-8").split("\n")]
    for row in rows:
        if row[0].isdigit():
            row[6:9] = ["0" if row[0] == "1" else "1", "dep", "_"]
    return udeval.load_conllu(io.StringIO("\n".join(map("\t".join, rows))), path.name, {})


def _from_prose(name: str, model: Path, *scores: str) -> list[float]:
    output = FOLDER / "output"
    metrics(_prose(name), "--format text --output_format conllu -m", model, "-o", output)
    found = udeval.evaluate(_loaded(_file(name, "dev")), _loaded(output))
    return [100 * found[score].f1 for score in scores]


def _seconds_to_train(name: str, path: Path, **options: Any) -> float:
    start = time.perf_counter()
    chaintag.train(_file(name, "train"), kind="baseline", save_path=path, **options)
    return time.perf_counter() - start


def cutting() -> None:
    def row(name: str) -> Sequence[object]:
        model = FOLDER / "cutting.pkl"
        without = _seconds_to_train(name, model), model.stat().st_size
        by_rule = _from_prose(name, model, "Tokens", "Sentences")
        runs = []
        for seed in SEEDS:
            seconds = _seconds_to_train(name, model, tokenizer=True, seed=seed) - without[0]
            runs.append([*_from_prose(name, model, "Tokens", "Sentences", "Words"), seconds])
        means = [sum(column) / len(runs) for column in zip(*runs, strict=True)]
        return [name, *by_rule, *means, (model.stat().st_size - without[1]) / 2**20]

    header = ["", "Tokens, by rule", "Sentences, by rule", "Tokens", "Sentences", "Words", "Seconds", "MB"]
    table("F1 of `--tokenizer` on dev, by UD's scorer; the mean of three seeds", header, map(row, TREEBANKS))


def tagging() -> None:
    def rows() -> Iterator[Sequence[object]]:
        model = FOLDER / "all.pkl"
        for name in ("French", "Turkish", "EWT"):
            found = metrics(_file(name, "dev"), "-t", _file(name, "train"), "--column all", CRF, "--fresh -m", model)
            on_gold = 100 * found["accuracy"]["all"]
            (on_prose,) = _from_prose(name, model, "UPOS")
            yield [name, on_gold, on_prose, on_gold - on_prose]

    table(f"UPOS of `--column all {CRF}`", ["", "Gold tokens", "Raw text", "Loss"], rows())


def speed() -> None:
    """The whole process, on EWT's training text five times over."""
    text = FOLDER / "long.txt"
    text.write_text((_prose("EWT", "train").read_text("utf-8") + "\n") * 5, "utf-8")
    rows = []
    for name, flag in (("By rule", ""), ("`--tokenizer`", "--tokenizer")):
        model, output = FOLDER / "speed.pkl", FOLDER / "output"
        process(ROOT / "tag.py", "-t", _file("EWT", "train"), CRF, flag, "--fresh -m", model)
        seconds = min(process(ROOT / "tag.py", text, "--format text -m", model, "-o", output)[0] for _ in range(2))
        rows.append([name, f"{len(output.read_text('utf-8').split()) / seconds:,.0f}"])
    table("Cutting and tagging prose", ["", "Tokens a second"], rows)


if __name__ == "__main__":
    main(__doc__, [cutting, tagging, speed])
