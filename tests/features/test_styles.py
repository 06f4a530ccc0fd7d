"""The templates that a corpus gets, and what they see: runs, tallies and a document's earlier mentions."""

import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from conftest import ROOT, corpus_of

import chaintag
from chaintag.corpora.metadata import Mention
from chaintag.corpora.text import TokenTable
from chaintag.features import places
from chaintag.features.places import AFTER_RUN, BEFORE_RUN, RUN_END, RUN_START, surroundings_of
from chaintag.features.templates import CHARACTERS, FIELDS, IN_DOCUMENTS, NARROW, STYLES, WIDE
from corpus import TaggedCorpus

SPANS = "we/O met/O Ada/B-PER Byron/I-PER today/O"
CORPORA = {
    "parts of speech": ("the/D dog/N saw/V the/D cat/N", NARROW),
    "spans": (SPANS, WIDE),
    "numbered spans": ("we/0 all/0 met/0 Ada/1 Byron/2 today/0 again/0", WIDE),
    "fields": ("Ann/author Lee./author On/title bees./title (1990)/date", FIELDS),
    "fields as spans": ("Ann/B-author Lee./I-author On/B-title bees./I-title", FIELDS),
    "one word to a record": ("bees/N", NARROW),
    "characters": ("私/O は/O 東/B-LOC 京/I-LOC へ/O", CHARACTERS),
}


def style_of(model):
    return STYLES[int(model.features.style)]


def seen_from_each_token(sentence, place, rule=None):
    around = surroundings_of(TokenTable.of_words([["first"], sentence.split()]), (0, place), rule)
    return " ".join(around.words[word] or "-" for word in around.types[1:, 1])


@pytest.mark.parametrize("name", CORPORA)
def test_the_data_chooses_the_templates_and_a_frozen_model_has_the_same(tmp_path, both_paths, on_the_trellis, name):
    line, templates = CORPORA[name]
    corpus = corpus_of(line, line)
    model = chaintag.train(corpus, max_steps=40)
    assert style_of(model) is templates

    model.save(tmp_path / "m")
    words = next(iter(corpus)).words
    sentences = [words, words[::-1], ["new", "(", "カ"], []]
    for ours, frozen in zip(
        *(m.marginals(sentences) for m in (model, chaintag.load(tmp_path / "m", frozen=True))), strict=True
    ):
        assert frozen == [pytest.approx(token, abs=1e-4) for token in ours]


def test_further_training_keeps_the_templates():
    model = chaintag.train(corpus_of(SPANS), max_steps=1)
    model.train(corpus_of(CORPORA["characters"][0]), max_steps=1)
    assert style_of(model) is WIDE


@pytest.mark.parametrize(
    ("rule", "sentence", "place", "expected"),
    [
        (places.capitalised, "in New York today", BEFORE_RUN, "- in in -"),
        (places.capitalised, "New York", RUN_END, "York York"),
        (places.of_one_script, "の カ ナ 東 京 1", RUN_START, "の カ カ 東 東 1"),
        (places.of_one_script, "の カ ナ 東 京", AFTER_RUN, "カ 東 東 - -"),
        (places.between_marks, "Ann Lee, On bees (in part) 1990", RUN_START, "Ann Ann On On (in (in 1990"),
        (None, "a b c d e", "tenths gone", "0 2 4 6 8"),
        (None, "A. Lee. Bees. x", "stops before", "0 0 1 2"),
        (None, "a (b c) [1] d", "brackets before", "0 0 1 2 4"),
    ],
)
def test_what_is_seen_at_a_place(rule, sentence, place, expected):
    assert seen_from_each_token(sentence, place, rule) == expected


def test_transitions_start_from_their_counts_once():
    corpus = corpus_of(SPANS)
    model = chaintag.train(corpus, max_steps=1, lr=1e-9)
    counts = model.counts.tag_bigrams + 0.1
    start = model.transitions().detach().clone()
    assert np.allclose(start.exp(), counts / counts.sum(1, keepdims=True), atol=1e-4)

    model.train(corpus_of("Ada/B-PER Bo/B-PER Cy/B-PER"), max_steps=1, lr=1e-9)
    torch.testing.assert_close(model.transitions().detach(), start)


def documents(seed, count, mark="-DOCSTART- O"):
    """Each mentions a name twice. Any name may have either type, and only the first mention shows which."""
    rng = random.Random(seed)
    lines = []
    for name in rng.choices(["Lincoln", "Paris", "Victoria", "York"], k=count):
        title, kind = rng.choice([("doctor", "PER"), ("near", "LOC")])
        lines += [mark, "we O", f"{title} O", f"{name} B-{kind}", ". O", "", "so O", f"{name} B-{kind}", "is O", ""]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("mark", ["-DOCSTART- O", "-DOCSTART- O\n", "# newdoc id = 1", '<doc id="1">'])
def test_a_document_recalls_its_own_earlier_sentences(tmp_path, mark):
    sentences = ["Now met Ada King Byron and Bo", "Byron or King or Met or Bo or Now or Cy", "Ada"]
    first, second, third = ("".join(f"{word} O\n" for word in each.split()) for each in sentences)
    (tmp_path / "f").write_text(f"{mark}\n{first}\n{second}\n{mark}\n{third}")
    values, cells = TaggedCorpus(tmp_path / "f").text.mentions
    recalled = {i: Mention.from_cell(values[cell]) for i, cell in enumerate(cells) if values[cell]}
    assert recalled == {
        7: ("last", "Ada", "met"),
        9: ("middle", "Ada", "met"),
        11: ("lower", "", ""),
        13: ("alone", "Bo", "and"),
    }


def test_an_earlier_mention_tells_a_names_type(cli, tmp_path):
    (tmp_path / "train").write_text(documents(0, 200))
    (tmp_path / "dev").write_text(documents(1, 100))
    (tmp_path / "unmarked").write_text(documents(3, 20, mark=""))
    assert cli.metrics("dev -t train unmarked --crf --awesome -m m.pkl")["spans"]["f1"] > 0.97
    assert style_of(chaintag.load(tmp_path / "m.pkl")) is IN_DOCUMENTS

    (tmp_path / "new").write_text(documents(2, 100))
    (tmp_path / "unmarked").write_text(documents(2, 100, mark=""))
    assert cli.metrics("new -m m.pkl")["spans"]["f1"] > 0.97
    assert chaintag.evaluate(chaintag.load(tmp_path / "m.pkl"), tmp_path / "new")["spans"]["f1"] > 0.97
    assert 0.6 < cli.metrics("unmarked -m m.pkl")["spans"]["f1"] < 0.9


def test_a_pipe_is_answered_sentence_by_sentence_with_the_tags_of_a_file(cli, tmp_path):
    (tmp_path / "train").write_text(documents(0, 200))
    (tmp_path / "dev").write_text(documents(1, 6))
    expected = cli("dev -t train --crf --awesome -m m.pkl -o -").out

    command = [sys.executable, ROOT / "tag.py", "-", "-m", tmp_path / "m.pkl", "-o", "-", "--format", "columns"]
    answered = ""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        for sentence in documents(1, 6).split("\n\n")[:-1]:
            print(sentence, end="\n\n", file=process.stdin, flush=True)
            answered += "".join(process.stdout.readline() for _ in range(sentence.count("\n") + 2))
    assert answered == expected


@pytest.mark.slow
@pytest.mark.parametrize(("corpus", "least"), [("cora", 0.95), ("usaddress", 0.938)])
def test_real_fields(cli, real, corpus, least):
    metrics = cli.metrics(real / corpus / "dev.txt", "--crf --awesome -t", real / corpus / "train.txt")
    assert metrics["accuracy"]["all"] > least
