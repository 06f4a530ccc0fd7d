import json
import random
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import KINDS, corpus_of, raw_content
from seqeval.metrics import classification_report

from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import TokenTable
from chaintag.scoring.metrics import SpanCounts
from hmm import AwesomeHMM
from tagger import Tagger


@pytest.mark.parametrize("seed", range(20))
def test_scores_equal_seqevals(seed):
    rng = random.Random(seed)
    tagset = ["O", "O", *(f"{p}-{kind}" for p in ("BI" if seed % 2 else "BIES") for kind in ("PER", "ARGM-LOC"))][1:]
    gold = [rng.choices(tagset, k=rng.randint(1, 8)) for _ in range(30)]
    found = [[tag if rng.random() < 0.7 else rng.choice(tagset) for tag in tags] for tags in gold]
    counts = SpanCounts()
    counts.add(TokenTable.of((tags, tags) for tags in gold), TokenTable.of(zip(gold, found, strict=True)))
    ours = counts.scores()
    theirs = classification_report(gold, found, output_dict=True, zero_division=0)
    for kind, scores in [("micro avg", ours), *ours["by_type"].items()]:
        want = [theirs[kind][key] for key in ("precision", "recall", "f1-score")]
        assert [scores[key] for key in ("precision", "recall", "f1")] == pytest.approx(want)
    assert len(ours["by_type"]) == 2 and SpanCounts().scores()["f1"] == 0


@pytest.mark.parametrize(
    ("tags", "spans"),
    [
        *(
            (tags, True)
            for tags in ("O I-ORG", "B I O", "B M E S", "B_X I_X", "X-B X-I O", "b-x i-x o", "B-X I-X Other")
        ),
        *((tags, False) for tags in ("I S E", "B-X N", "O", "N-S N-M V-S", "C D E I L M N S U W", "NN NN-TL IN-HL")),
    ],
)
def test_span_tags_are_told_from_others(tags, spans):
    assert SpanTags(tags.split()).mark_spans(np.ones(len(tags.split()))) == spans


SCHEMES = {  # how a span of n tokens is tagged, and what a well-formed sentence looks like
    "IOB2": (lambda n, again: "B" + "I" * (n - 1), r"(O|B(.)(I\2)*)*"),
    "IOB1": (lambda n, again: "IB"[again] + "I" * (n - 1), r"(O|I(.)([IB]\2)*)*"),
    "IOE2": (lambda n, again: "I" * (n - 1) + "E", r"(O|E.|I(.)(I\2)*E\2)*"),
    "BIOES": (lambda n, again: "S" if n == 1 else "B" + "I" * (n - 2) + "E", r"(O|S.|B(.)(I\2)*E\2)*"),
}


def entities(seed, count, letters=SCHEMES["IOB2"][0], spell="{}-{}".format):
    """Sentences in which each word tells its span's type, and its place there."""
    rng, lines = random.Random(seed), []
    for _ in range(count):
        tokens = []
        for kind in rng.choices(["PER", "ARGM-LOC"], k=2):
            n = rng.randint(1, 3)
            tokens += [f"{kind}{n}{i}/{spell(letter, kind)}" for i, letter in enumerate(letters(n, False))]
            tokens.append("and/O")
        lines.append(" ".join(tokens) + "\n")
    return "".join(lines)


@pytest.mark.parametrize("spell", ["{}-{}", "{}_{}", "{1}-{0}"])
@pytest.mark.parametrize("letters", ["IIII", "BBII", "EIIE", "SBIE", "UBIL", "SBME"])
def test_every_scheme_in_every_notation(cli, letters, spell):
    single, first, middle, last = letters

    def tags(n, again):
        return single if n == 1 else first + middle * (n - 2) + last

    Path("train").write_text(entities(0, 30, tags, spell.format))
    Path("dev").write_text(entities(1, 10, tags, spell.format))
    run = cli("dev -t train --awesome --metrics -")
    spans = json.loads(run.out)["spans"]
    assert spans["f1"] == 1 and set(spans["by_type"]) == {"PER", "ARGM-LOC"} and "Warning" not in run.err


def test_ioe1():
    model = trained("a/I-X b/E-X a/I-X c/O", "a/I-X b/I-X c/O", "c/O a/I-X")
    assert model.counts.span_rules.scheme == "IOE1" and model.tag([["a", "b", "a", "c"]]) == [
        ["I-X", "E-X", "I-X", "O"]
    ]


def trained(*lines):
    corpus = corpus_of(*lines)
    model = AwesomeHMM(corpus.tagset, corpus.vocab)
    model.train(corpus)
    return model


@pytest.mark.parametrize(("old", "new"), [("/I-PER", "/E-PER"), ("/O", "/0"), ("/B-PER", "/PER"), ("/B-PER", "/S-PER")])
def test_a_stray_tag_gets_a_warning_and_changes_nothing(cli, old, new):
    Path("train").write_text(entities(0, 100).replace(old, new, 1))
    Path("dev").write_text(entities(1, 20))
    run = cli("dev -t train --awesome")
    assert "F1: 100.000%" in run.err and f"IOB2 scheme, in which these are strays: {new[1:]};" in run.err


def test_span_tags_among_too_many_others_get_a_warning(caplog):
    assert trained("a/B-X b/I-X c/N d/V e/D").counts.span_rules is None and "spans are not scored" in caplog.text


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_training_further_keeps_the_scheme(cli, scheme, version):
    Path("train").write_text(entities(0, 50, SCHEMES[scheme][0]) + "PER10/I-PER PER10/B-PER\n" * (scheme == "IOB1"))
    Path("more").write_text("It/O rained/O\n")
    cli("train -t train --awesome -m m")
    if version == 1:  # which kept only its verdict, and took IOE for BIOES
        content = raw_content("m") | {"version": 1}
        content["census"] = {key: value for key, value in content["census"].items() if "bigram" not in key}
        content["census"]["scheme"] = scheme.replace("IOE2", "BIOES")
        content["notes"] = {"sharpness": 1.0, "history": []}
        torch.save(content, "m")
    before = cli.metrics("train -m m")["spans"]["f1"]
    assert cli.metrics("train -t more -m m")["spans"]["f1"] == before > 0.98
    assert Tagger.load("m").counts.span_rules.scheme == scheme


def test_a_transition_that_is_common_in_training_is_allowed():
    model = trained(*["a/B-X b/I-X c/O"] * 30, *["c/O d/I-X c/O"] * 8)
    assert model.counts.span_rules.scheme == "IOB2" and model.tag([["c", "d", "c"]]) == [["O", "I-X", "O"]]


@pytest.mark.parametrize("flags", [flags for kind, flags in KINDS.items() if kind != "baseline"])
def test_a_tag_dictionary_yields_only_where_it_must(cli, flags):
    Path("train").write_text("New/B-LOC York/I-LOC sleeps/O\n" * 5)
    Path("input").write_text("sleeps York sleeps\nNew York\n")
    first, second = (s["tags"] for s in cli.jsonl("input -t train --tag_dict --max_steps 50", flags))
    assert first in (["O", "B-LOC", "O"], ["O", "O", "O"], ["B-LOC", "I-LOC", "O"]) and second == ["B-LOC", "I-LOC"]


def test_beside_a_given_tag_the_dictionary_yields_before_the_span_rules(cli):
    Path("train").write_text("New/B-LOC York/I-LOC sleeps/O\n" * 5)
    Path("input").write_text("sleeps/O York sleeps/O\n")
    (found,) = cli.jsonl("input -t train --tag_dict --keep_tags")
    assert found["tags"] in (["O", "B-LOC", "O"], ["O", "O", "O"])


def test_given_tags_that_break_the_scheme_are_kept_and_the_rest_filled_in(cli):
    Path("train").write_text("New/B-LOC York/I-LOC sleeps/O\n" * 5)
    Path("input").write_text("sleeps/O York/I-LOC sleeps\n")
    assert cli("input -t train --keep_tags -o -").out == "sleeps/O York/I-LOC sleeps/O\n"


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("flags", [*KINDS.values(), "--unigram"])
@pytest.mark.slow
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
    assert (
        "sentence 0: watched 1 − span F1 0.6\n" in run.err
        and "F1: 40.000%" in run.err
        and "all: 40.000%" not in run.err
    )
