"""--pretrained and --teacher: accuracy, time and memory. Each part with a base-size encoder takes an hour or two."""

from __future__ import annotations

import json
import random
import tempfile
import time
from pathlib import Path

import transformers_peer
from common import CORPORA, COURSE, CRF, DATA, ROOT, Args, calibration_error, main, metrics, process, score, table

import chaintag
from corpus import TaggedCorpus

SMALL = "sentence-transformers/all-MiniLM-L6-v2"
SMALL_MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
BASE = "FacebookAI/roberta-base"
BASE_MULTILINGUAL = "FacebookAI/xlm-roberta-base"

WNUT = DATA / "wnut17/train.conll", DATA / "wnut17/dev.conll"
TURKISH = DATA / "imst/train.conllu", DATA / "imst/dev.conllu"

_FOLDER = tempfile.TemporaryDirectory()
MODEL, TEACHER, OUTPUT, METRICS = (Path(_FOLDER.name, name) for name in ("m", "m.teacher", "output", "metrics"))
_COSTS = ["Whole run, s", "Peak MB", "File, MB", "Tokens a second"]
_TAGGED_SENTENCES = 500


def _run(dev: Path, *flags: Args) -> list[int]:
    """Train, save and tag in a process of its own, and return the `_COSTS`."""
    outputs = ("--fresh -m", MODEL, "--metrics", METRICS, "--confidence --output_format jsonl -o", OUTPUT)
    seconds, memory = process(ROOT / "tag.py", dev, *flags, *outputs)
    model, sentences = chaintag.load(MODEL), [words for words, _ in TaggedCorpus(dev).text]
    start = time.perf_counter()
    model.tag(sentences)
    speed = sum(map(len, sentences)) / (time.perf_counter() - start)
    return [round(seconds), round(memory), round(MODEL.stat().st_size / 1e6), round(speed)]


def _one_column(title: str, train: Path, dev: Path, *encoders: str) -> None:
    def row(encoder: str) -> list[object]:
        costs = _run(dev, "-t", train, "--pretrained", encoder)
        return [encoder, score(json.loads(METRICS.read_text())), calibration_error(OUTPUT, dev), *costs]

    table(title, ["Encoder", "Score", "Calibration error", *_COSTS], map(row, encoders))


def ensup() -> None:
    _one_column("endev", *CORPORA["endev"], SMALL)


def ewt() -> None:
    _one_column("EWT dev", *CORPORA["EWT dev"], SMALL)


def wnut() -> None:
    _one_column("WNUT dev F1", *WNUT, SMALL, BASE)


def turkish() -> None:
    def row(encoder: str) -> list[object]:
        costs = _run(TURKISH[1], "-t", TURKISH[0], "--column upos,feats --pretrained", encoder)
        return [encoder, *map(score, json.loads(METRICS.read_text())["columns"].values()), *costs]

    table("Turkish", ["Encoder", "UPOS", "FEATS", *_COSTS], map(row, [SMALL_MULTILINGUAL, BASE_MULTILINGUAL]))


def peer() -> None:
    start = time.perf_counter()
    scores = transformers_peer.run(BASE_MULTILINGUAL, *map(str, TURKISH))
    row = [*scores.values(), round(time.perf_counter() - start)]
    table("Turkish, by a plain token classifier on XLM-R", ["UPOS", "FEATS", "Whole run, s"], [row])


def _teach(title: str, tagged: Path, raw: Path, dev: Path, *encoders: str) -> None:
    without = [score(metrics(dev, "-t", *files, CRF)) for files in ([tagged], [tagged, raw])]

    def row(encoder: str) -> list[object]:
        costs = _run(dev, "-t", tagged, raw, CRF, "--teacher", encoder)
        return [encoder, *without, score(json.loads(METRICS.read_text())), score(metrics(dev, "-m", TEACHER)), *costs]

    table(title, ["Teacher", "Alone", "With the raw text", "Student", "Teacher", *_COSTS], map(row, encoders))


def english_student() -> None:
    _teach("endev from ensup4k and enraw", COURSE / "ensup4k", COURSE / "enraw", COURSE / "endev", SMALL)


def dutch_student() -> None:
    """A random 500 sentences keep their tags. No file marks documents, since shuffling has broken those up."""

    def written(name: str, sentences: list[tuple[list[str], list[str | None]]], with_tags: bool = True) -> Path:
        path = Path(_FOLDER.name, name)
        records = ({"words": words} | ({"tags": tags} if with_tags else {}) for words, tags in sentences)
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
        return path

    train, dev = (list(TaggedCorpus(DATA / "conll2002-nl" / name).text) for name in ("train.txt", "dev.txt"))
    random.Random(0).shuffle(train)
    files = written("few", train[:_TAGGED_SENTENCES]), written("raw", train[_TAGGED_SENTENCES:], with_tags=False)
    scored = written("dev", dev)
    table("Dutch dev F1, given all the true tags", ["F1"], [[score(metrics(scored, "-t", written("all", train), CRF))]])
    _teach("Dutch dev F1 from 500 sentences", *files, scored, SMALL_MULTILINGUAL, BASE_MULTILINGUAL)


if __name__ == "__main__":
    main(__doc__, [ensup, ewt, wnut, turkish, peer, english_student, dutch_student])
