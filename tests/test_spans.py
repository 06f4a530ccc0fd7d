import random
import re
from collections import Counter

import numpy as np
import pytest
from conftest import KINDS
from seqeval.metrics import classification_report

from chaintag.spans import are_span_tags
from chaintag.text import Text
from eval import span_counts, span_scores


@pytest.mark.parametrize("seed", range(20))
def test_scores_equal_seqevals(seed):
    rng = random.Random(seed)
    tagset = ["O", "O", *(f"{p}-{kind}" for p in ("BI" if seed % 2 else "BIES") for kind in ("PER", "ARGM-LOC"))][1:]
    gold = [rng.choices(tagset, k=rng.randint(1, 8)) for _ in range(30)]
    found = [[tag if rng.random() < 0.7 else rng.choice(tagset) for tag in tags] for tags in gold]
    ids = np.array([tagset.index(tag) for tags in found for tag in tags])
    ours = span_scores(span_counts(Text.of((tags, tags) for tags in gold), tagset, ids))
    theirs = classification_report(gold, found, output_dict=True, zero_division=0)
    for kind, scores in [("micro avg", ours), *ours["by_type"].items()]:
        want = [theirs[kind][key] for key in ("precision", "recall", "f1-score")]
        assert [scores[key] for key in ("precision", "recall", "f1")] == pytest.approx(want)
    assert len(ours["by_type"]) == 2 and span_scores(Counter())["f1"] == 0


def test_span_tags_are_told_from_others():
    assert are_span_tags(["O", "I-ORG"]) and are_span_tags(["B", "I", "O"])
    assert not are_span_tags(["I", "S", "E"]) and not are_span_tags(["B-X", "N"]) and not are_span_tags(["O"])


SCHEMES = {  # how a span of n tokens is tagged, and what a well-formed sentence looks like
    "IOB2": (lambda n, again: "B" + "I" * (n - 1), r"(O|B(.)(I\2)*)*"),
    "IOB1": (lambda n, again: "IB"[again] + "I" * (n - 1), r"(O|I(.)([IB]\2)*)*"),
    "BIOES": (lambda n, again: "S" if n == 1 else "B" + "I" * (n - 2) + "E", r"(O|S.|B(.)(I\2)*E\2)*"),
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("flags", [*KINDS.values(), "--unigram"])
def test_every_decoder_gives_well_formed_spans(cli, tmp_path, flags, scheme):
    rng, (prefixes, pattern), lines = random.Random(0), SCHEMES[scheme], []
    for _ in range(60):
        tags = []
        for kind in rng.choices("XY.", k=4):
            again = bool(tags) and tags[-1].endswith(kind)
            tags += ["O"] if kind == "." else [f"{p}-{kind}" for p in prefixes(rng.randint(1, 3), again)]
        lines.append(" ".join(f"{tag.lower()}/{tag}" for tag in tags))
    words = sorted({token.split("/")[0] for line in lines for token in line.split()})
    (tmp_path / "train").write_text("\n".join(lines))
    (tmp_path / "jumbled").write_text("\n".join(" ".join(rng.choices(words, k=6)) for _ in range(40)))
    spans = cli.metrics("train -t train -m m --max_steps 300", flags)["spans"]
    assert spans["f1"] > 0 and set(spans["by_type"]) == {"X", "Y"}
    for decoder in ("viterbi", "posterior", "sample"):
        for sentence in cli.jsonl("jumbled -m m --nbest 3 --decoder", decoder):
            for tags in (sentence["tags"], *(other["tags"] for other in sentence["nbest"])):
                assert re.fullmatch(pattern, "".join(tags).replace("-", ""))


def test_early_stopping_watches_f1(cli, tmp_path):
    (tmp_path / "train").write_text("a/B-X b/I-X c/O\n")
    (tmp_path / "dev").write_text("a/B-X b/O c/O\nb/O a/B-X\n")
    run = cli("dev -t train -v --method em --metrics -")
    assert "sentences 0, watched 0.6\n" in run.err and "F1: 40.000%" in run.err and "all: 40.000%" not in run.err
