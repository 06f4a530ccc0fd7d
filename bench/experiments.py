"""The handout's experiments with the bigram HMM, all scored on endev."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import COURSE, Args, main, metrics, score, table

from corpus import TaggedCorpus
from eval import viterbi_error_rate
from hmm import HiddenMarkovModel

SUP, RAW, DEV = COURSE / "ensup", COURSE / "enraw", COURSE / "endev"
HEADER = ["all", "known", "seen", "novel", "perplexity"]


def _row(name: str, *args: Args) -> list[object]:
    found = metrics(DEV, *args)
    return [name, *("" if p is None else 100 * p for p in found["accuracy"].values()), f"{found['perplexity']:,.0f}"]


def raw_text() -> None:
    def rows(model: Path) -> Iterator[list[object]]:
        yield _row("ensup", "-t", SUP, "-m", model)
        yield _row("ensup enraw", "-t", SUP, RAW)
        for method in ("em", "hard-em", "mc-em"):
            yield _row(f"ensup enraw, `--method {method}`", "-t", SUP, RAW, "--method", method)
        yield _row("ensup enraw, `--objective conditional`", "-t", SUP, RAW, "--objective conditional")
        yield _row("ensup enraw, `--raw_weight 1`", "-t", SUP, RAW, "--raw_weight 1")
        yield _row("ensup three times and enraw, `--raw_weight 1`", "-t", SUP, SUP, SUP, RAW, "--raw_weight 1")
        yield _row("ensup, then both", "-c", model, "-t", SUP, RAW)
        yield _row("ensup, then enraw", "-c", model, "-t", RAW)
        yield _row("ensup, then enraw, `--anchor 1`", "-c", model, "-t", RAW, "--anchor 1")

    with tempfile.TemporaryDirectory() as folder:
        table("Ways to use raw text", ["Training", *HEADER], rows(Path(folder, "model")))


def merialdo() -> None:
    """Count some tagged sentences, then run EM on the raw text alone, with no early stopping."""
    tagged, raw, dev, shown = list(TaggedCorpus(SUP)), TaggedCorpus(RAW), TaggedCorpus(DEV), (0, 1, 2, 3, 5, 10)

    def curve(size: int) -> list[object]:
        corpus = TaggedCorpus.from_sentences(tagged[:size])
        model = HiddenMarkovModel(corpus.tagset, corpus.vocab)
        model.train(corpus, method="em")
        accuracies = []

        def error_rate(model: HiddenMarkovModel) -> float:
            error = viterbi_error_rate(model, dev)
            accuracies.append(100 - 100 * error)
            return error

        model.train(raw, error_rate, method="em", max_steps=max(shown) * len(raw), no_early_stopping=True)
        return [f"{size:,}", *(accuracies[i] for i in shown)]

    table(
        "Accuracy after each iteration of EM",
        ["Tagged sentences", *map(str, shown)],
        map(curve, (10, 100, 1000, len(tagged))),
    )


def decoders() -> None:
    flags = ["--decoder viterbi", "--decoder posterior", "--decoder sample", "--unigram", "--order 2"]
    table("Decoders and orders", ["Flags", *HEADER], (_row(f"`{flag}`", "-t", SUP, flag) for flag in flags))


def embeddings() -> None:
    lexicon = COURSE / "words-gs-50.txt"
    rows = (_row(f"`--lexicon {only}`", "-t", SUP, "--lexicon", lexicon, only) for only in ("", "--lexicon_only"))
    table("Word embeddings", ["Flags", *HEADER], rows)


def learning_curve() -> None:
    names, models = ["ensup4k", "ensup10k", "ensup25k"], ["--baseline", "", "--crf"]
    rows = (
        [f"`{flags}`" if flags else "(none)", *(score(metrics(DEV, "-t", COURSE / name, flags)) for name in names)]
        for flags in models
    )
    table("Learning curve", ["Flags", *names], rows)


if __name__ == "__main__":
    main(__doc__, [raw_text, merialdo, decoders, embeddings, learning_curve])
