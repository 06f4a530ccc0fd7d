"""--column all on two treebanks, a large tagset, and what copying is worth."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

from common import CRF, DATA, NEURAL, ROOT, Args, main, metrics, process, table
from pretrained import SMALL

from chaintag.layers.lemma_network import CopyNetwork
from corpus import TaggedCorpus

_FOLDER = tempfile.TemporaryDirectory()
MODEL, OUTPUT, METRICS = (Path(_FOLDER.name, name) for name in ("model", "output", "metrics"))
TREEBANKS = {"Turkish": DATA / "imst", "EWT": DATA / "ewt"}
HEADER = ["", "UPOS", "XPOS", "FEATS", "Lemma", "Training, s", "Peak MB", "File, MB"]


def _files(name: str) -> tuple[Args, ...]:
    return TREEBANKS[name] / "dev.conllu", "-t", TREEBANKS[name] / "train.conllu"


def _row(name: str, *flags: Args) -> Sequence[object]:
    seconds, memory = process(
        ROOT / "tag.py", *_files(name), *flags, "--fresh -m", MODEL, "-o", OUTPUT, "--metrics", METRICS
    )
    found = json.loads(METRICS.read_text())
    accuracies = [100 * column["accuracy"]["all"] for column in found.get("columns", {"": found}).values()]
    return [name, *accuracies, round(seconds), round(memory), round(MODEL.stat().st_size / 2**20)]


def feats() -> None:
    table(f"`--column feats {CRF}`", ["", "FEATS", *HEADER[5:]], [_row("Turkish", "--column feats", CRF)])


def crf() -> None:
    table(f"`--column all {CRF}`", HEADER, (_row(name, "--column all", CRF) for name in TREEBANKS))


def neural() -> None:
    table(f"`--column all {NEURAL}`", HEADER, (_row(name, "--column all", NEURAL) for name in TREEBANKS))


def pretrained() -> None:
    table("`--column all --pretrained`", HEADER, [_row("EWT", "--column all --pretrained", SMALL)])


def _words_and_lemmas(path: Path) -> list[tuple[str, str | None]]:
    text = TaggedCorpus(path, column="lemma").text.of_column("lemma")
    return [pair for words, lemmas in text for pair in zip(words, lemmas, strict=True)]


def _copying(title: str, sentences: int | None) -> None:
    def row(name: str, copies: bool) -> list[object]:
        train, dev = Path(_FOLDER.name, "train"), TREEBANKS[name] / "dev.conllu"
        whole = (TREEBANKS[name] / "train.conllu").read_text("utf-8")
        train.write_text("\n\n".join(whole.split("\n\n")[:sentences]), "utf-8")
        with patch.object(CopyNetwork, "copies", copies):
            found = metrics(dev, "-t", train, "--column upos,lemma", CRF, "-o", OUTPUT)

        alphabet = {letter for word, lemma in _words_and_lemmas(train) for letter in word + (lemma or "")}
        pairs = zip(_words_and_lemmas(dev), _words_and_lemmas(OUTPUT), strict=True)
        right = [
            gold == guess
            for (word, gold), (_, guess) in pairs
            if gold and set(word) - alphabet and set(word) & alphabet
        ]
        return [name, copies, 100 * found["columns"]["lemma"]["accuracy"]["novel"], f"{sum(right)} of {len(right)}"]

    rows = (row(name, copies) for name in TREEBANKS for copies in (True, False))
    table(f"Lemmas from {title}", ["", "Copying", "Novel words", "Words with some unseen characters"], rows)


def copying() -> None:
    _copying("all the training data", None)


def copying_when_scarce() -> None:
    _copying("200 sentences", 200)


if __name__ == "__main__":
    main(__doc__, [feats, crf, neural, copying, copying_when_scarce, pretrained])
