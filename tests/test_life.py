"""Every kind of model through a user's life, by the command line and by Python, with each score counted again."""

import json
import re
import shutil
from pathlib import Path

import made_up
import pytest
import treebank
from conftest import KINDS, SAMPLE
from tiny_encoders import tiny_encoder

import chaintag
from corpus import TaggedCorpus

STEPS = 300


def write_words():
    lines = (SAMPLE / "ensup").read_text().splitlines(keepends=True)
    parts = {"train": lines[:80], "more": lines[80:140], "dev": lines[140:170], "test": lines[170:200]}
    for name, its_lines in parts.items():
        Path(name).write_text("".join(its_lines[::-1]))


def write_spans():
    names, sentences = made_up.corpus(0, 60)
    for i, name in enumerate(["train", "more", "dev", "test"]):
        again = made_up.sentences_with(names[: 60 - 10 * i], made_up.random.Random(i))
        Path(name).write_text(made_up.table(sentences if i == 0 else again, "{w}\t{t}"))


def write_treebank():
    for seed, name in enumerate(["train", "more", "dev", "test"]):
        Path(name).write_text(treebank.conllu(treebank.sentences(seed, 30)))


# name: (writes the files, flags, keywords of train)
LIVES = {
    **{
        kind: (write_words, flags, {"kind": kind, "rnn_dim": 4 if "neural" in kind else None})
        for kind, flags in KINDS.items()
    },
    "order 2": (write_words, "--order 2 --method em", {"kind": "hmm", "order": 2, "method": "em"}),
    "induced": (write_words, "--states 4", {"kind": "hmm", "states": 4}),
    "spans": (write_spans, "--crf -a", {}),
    "columns": (write_treebank, "--crf -a --column upos,xpos", {"column": ["upos", "xpos"]}),
    "pretrained": (write_spans, "--pretrained encoder", {"pretrained": "encoder"}),
}
QUICK = ("hmm", "spans")
CAN_BE_FROZEN = ("hmm", "crf", "crf-awesome", "induced", "spans", "columns")


def tagged_sentences(path):
    """A file's (word, tag) pairs, read without our readers. In CoNLL-U the tag is UPOS."""
    text = Path(path).read_text()
    if "\t" not in text:
        return [[tuple(token.rsplit("/", 1)) for token in line.split()] for line in text.splitlines()]
    blocks = [[line.split("\t") for line in block.splitlines() if "\t" in line] for block in text.strip().split("\n\n")]
    return [[(row[1], row[3]) if len(row) == 10 else tuple(row) for row in block] for block in blocks]


def tags_in(path):
    return [[tag for _, tag in sentence] for sentence in tagged_sentences(path)]


def counted_accuracy(gold, predicted, is_induced):
    pairs = [pair for sentences in zip(gold, predicted, strict=True) for pair in zip(*sentences, strict=True)]
    if not is_induced:
        return sum(a == b for a, b in pairs) / len(pairs)
    states = {state for _, state in pairs}
    return sum(max(pairs.count((tag, state)) for tag, _ in set(pairs)) for state in states) / len(pairs)


def check_scores(cli, model, name):
    """Tag the test file in every way, and return its tags."""
    run = cli("test -m cli.pkl -o out --metrics -")
    gold, predicted = tags_in("test"), tags_in("out")
    words = [[word for word, _ in sentence] for sentence in tagged_sentences("test")]
    assert model.tag(words) == predicted

    accuracy = counted_accuracy(gold, predicted, is_induced=name == "induced")
    found = [json.loads(run.out), chaintag.evaluate(model, "test")]
    assert re.search(r"all: ([\d.]+%)", run.err)[1] == f"{accuracy:.3%}"
    if name != "induced":
        found += [json.loads(cli("test --score out --metrics -").out), chaintag.score("test", "out")]
    assert [each["accuracy"]["all"] for each in found] == pytest.approx([accuracy] * len(found))
    if "spans" in found[0]:
        f1 = pytest.importorskip("seqeval.metrics").f1_score(gold, predicted)
        assert [each["spans"]["f1"] for each in found] == pytest.approx([f1] * 4) and f"F1: {f1:.3%}" in run.err
    return words, predicted


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in LIVES]
)
def test_a_models_life(cli, name):
    write_files, flags, keywords = LIVES[name]
    write_files()
    if name == "pretrained":
        shutil.copytree(tiny_encoder("wordpiece"), "encoder")
    inputs = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    cli(f"-t train --dev dev -m cli.pkl --seed 1 --max_steps {STEPS} {flags}")
    model = chaintag.train("train", "dev", seed=1, max_steps=STEPS, save_path="python.pkl", **keywords)
    check_scores(cli, model, name)

    first = Path("cli.pkl").read_bytes()
    cli(f"-t more --dev dev -m cli.pkl --seed 2 --max_steps {STEPS}")
    model = chaintag.load("python.pkl")
    more = TaggedCorpus("more", column=keywords.get("column"))
    loss = "cross_entropy" if name == "induced" else "viterbi_error"
    model.train(more, loss, dev="dev", seed=2, max_steps=STEPS, save_path="python.pkl")
    words, tags = check_scores(cli, model, name)

    assert Path("cli.pkl.previous").read_bytes() == first and Path("python.pkl.previous").exists()
    for path in ("cli.pkl", "python.pkl"):
        reloaded = chaintag.load(path)
        assert reloaded.tag(words) == tags and len(reloaded.info["runs"]) == 2
        assert reloaded.info["can_be_frozen"] == (name in CAN_BE_FROZEN)
        if name in CAN_BE_FROZEN:
            assert chaintag.load(path, frozen=True).tag(words) == tags
    assert {path: path.read_bytes() for path in inputs} == inputs
