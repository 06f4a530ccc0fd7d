"""No next step damages a model, and nothing that we write destroys a file."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import made_up
import pytest
from conftest import KINDS, ROOT, SAMPLE, at_step, corpus_of
from variants import DEV, WORDS

import chaintag
from chaintag import ChaintagError
from chaintag.cli import tagging
from corpus import TaggedCorpus
from eval import write_tagging

CORPUS = "the/D dog/N barks/V\na/D bark/N\n"


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture
def trained(cli):
    Path("train").write_text(CORPUS)
    Path("gold").write_text(CORPUS)
    cli("train -t train -m m")


# Further training


@pytest.mark.parametrize(
    "kind", [kind if "neural" not in kind else pytest.param(kind, marks=pytest.mark.slow) for kind in list(KINDS)[1:]]
)
def test_keeping_the_starting_model_keeps_every_tag_and_probability(cli, kind):
    chaintag.train(SAMPLE / "ensup", DEV, kind, max_steps=1500, save_path="m", rnn_dim=4 if "neural" in kind else None)
    before = chaintag.load("m").marginals(WORDS)
    words = {word for sentence in WORDS for word in sentence}
    Path("wrong").write_text("".join(f"{word}/NEW {word}/NEW\n" * 3 for word in sorted(words)))
    Path("dev").write_text("".join(f"{sentence}\n" for sentence in DEV))
    log = cli("-t wrong --dev dev -m m --max_steps 600").err
    if kind == "hmm-awesome":  # it only counts
        assert "error on the dev data rose" in log and chaintag.load("m.previous").marginals(WORDS) == before
        return
    assert "kept the starting model" in log and "never improved" in log
    assert chaintag.load("m").marginals(WORDS) == before


def test_in_python_too():
    model = chaintag.train(SAMPLE / "ensup", DEV, max_steps=1500)
    before = model.marginals(WORDS)
    model.train(corpus_of(*(" ".join(f"{word}/N" for word in words) for words in WORDS)), dev=DEV, max_steps=200)
    assert model.marginals(WORDS) == before and len(model.info["runs"]) == 2


def test_the_tickets_model_survives_a_new_type(cli, real):
    tickets = real / "tickets"
    cli("--crf -a -m m -t", tickets / "train.jsonl", "--dev", tickets / "dev.jsonl")
    before = cli.metrics(tickets / "test.jsonl", "-m m")
    cli("-m m -t", tickets / "new-type.jsonl")
    assert cli.metrics(tickets / "test.jsonl", "-m m")["spans"]["f1"] >= before["spans"]["f1"]


@pytest.mark.parametrize(("size", "is_kept"), [(20, True), (250, False)])
def test_a_saved_outside_penalty_is_refitted_only_on_enough_sentences(size, is_kept):
    model = chaintag.train(made_up.corpus(0, 60)[1], max_steps=200)
    model.outside_penalty = 1.3
    more, dev = (TaggedCorpus.from_sentences(made_up.corpus(seed, size)[1]) for seed in (1, 2))
    model.train(more, dev=dev, max_steps=200, no_early_stopping=True)
    assert (model.outside_penalty == 1.3) == is_kept


def test_the_model_that_was_loaded_is_kept_as_previous(cli, trained):
    assert not Path("m.previous").exists()
    for _ in range(2):
        before = Path("m").read_bytes()
        assert "kept as m.previous" in cli("-t train -m m").err
        assert Path("m.previous").read_bytes() == before != Path("m").read_bytes()
    cli("-t train -m m --save_path other")
    assert not Path("other.previous").exists() and not list(Path().glob(".*"))


@pytest.mark.parametrize("flags", ["-m m", "-m new"])
def test_a_model_that_another_run_saved_meanwhile_is_not_lost(cli, trained, monkeypatch, flags):
    name = flags.split()[1]
    other = chaintag.train([[("other", "X")]], kind="baseline")
    at_step(monkeypatch, 1, lambda: other.save(name))
    assert f"Another run has changed {name} meanwhile; its model is kept as {name}.1" in cli("-t train", flags).err
    assert (chaintag.load(name).kind, chaintag.load(f"{name}.1").kind) == ("hmm", "baseline")


# Signals


@pytest.fixture(autouse=True)
def hang_ups_are_heard():
    """The tests themselves may be run under nohup."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM])
def test_the_model_is_saved_before_tagging(cli, monkeypatch, number):
    def hang_up(*arguments):
        assert chaintag.load("m").kind == "hmm"
        signal.raise_signal(number)

    monkeypatch.setattr(tagging._PieceTagger, "tag_all", hang_up)
    cli("icdev -t icsup -m m", status=128 + number)
    assert os.listdir() == ["m"]


def test_a_hang_up_in_training_keeps_the_best_model_unless_it_is_ignored(cli, monkeypatch):
    at_step(monkeypatch, 2, lambda: [signal.raise_signal(signal.SIGHUP) for _ in range(2)])
    assert "--checkpoint m.checkpoint" in cli("icdev -t icsup -m m", status=129).err

    at_step(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGHUP))
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)  # as nohup does
    try:
        cli("icdev -t icsup -m other")
    finally:
        signal.signal(signal.SIGHUP, before)


# The guard


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("train -m m -o other", "a model"),
        ("train -m m -e other", "a model"),
        ("train -m m --metrics other", "a model"),
        ("train -m m --suspects gold", "not what --suspects writes"),
        ("-t train --suspects gold", "not what --suspects writes"),
        ("train -m m --metrics gold", "not what --metrics writes"),
        ("train -m m --report gold", "not what --report writes"),
        ("train -m m --trellis gold", "not what --trellis writes"),
        ("b.ann -m m -e train", "the model learned from"),
        ("b.ann -m m -o b.txt", "an input file"),
        ("train -t b.ann --fresh -m b.txt", "an input file"),
    ],
)
def test_the_command_line_refuses(cli, trained, flags, cause):
    Path("other").write_bytes(Path("m").read_bytes())
    Path("b.txt").write_text("Ada rode")
    Path("b.ann").write_text("T1\tPER 0 3\tAda\n")
    before = contents()
    assert cause in cli.fails(flags) and contents() == before


def test_last_times_outputs_are_replaced(cli, trained):
    Path("wrong").write_text("the/N dog/D barks/V\n")
    for _ in range(2):
        cli("wrong -m m --metrics metrics --report report --trellis trellis --suspects suspects -e log")
    assert Path("suspects").read_text() and len(os.listdir()) == 11


def test_the_file_behind_standard_input_is_an_input(trained):
    with open("gold") as gold:
        run = subprocess.run(
            [sys.executable, ROOT / "tag.py", "-", "-m", "m", "-o", "gold"], stdin=gold, capture_output=True
        )
    assert b"an input file" in run.stderr and Path("gold").read_text() == CORPUS


@pytest.mark.parametrize(
    "write",
    [
        lambda model: chaintag.train("train", save_path="train"),
        lambda model: chaintag.train([[("a", "X")]], "gold", save_path="gold"),
        lambda model: chaintag.train("train", teacher="m", save_path="m"),
        lambda model: model.train(TaggedCorpus("train"), save_path="train"),
        lambda model: model.save("gold"),
        lambda model: write_tagging(model, TaggedCorpus("gold"), "gold"),
        lambda model: write_tagging(model, TaggedCorpus("gold"), "m"),
    ],
)
def test_python_refuses(trained, write):
    before = contents()
    with pytest.raises(ChaintagError, match="will not write to"):
        write(chaintag.load("m"))
    assert contents() == before


def test_a_second_choice_of_what_to_label_keeps_the_corrected_first(cli, trained):
    Path("pool").write_text("a dog barks\nthe cat\n")
    for round in (1, 2):
        Path("next.txt").write_text(f"corrected/X{round}\n")
        assert f"kept as next.{round}.txt" in cli("pool -m m --uncertain 1 -o next.txt").err
    assert [Path(f"next.{round}.txt").read_text() for round in (1, 2)] == ["corrected/X1\n", "corrected/X2\n"]
    assert json.loads(cli("next.txt -m m -o - --output_format jsonl").out)["words"] == ["the", "cat"]


def test_a_file_that_the_model_learned_from_is_kept(cli, trained):
    Path("other").write_text("a dog\n")
    assert "kept as train.1" in cli("other -m m -o train").err
    write_tagging(chaintag.load("m"), TaggedCorpus("other"), "gold")
    assert Path("train.1").read_text() == Path("gold.1").read_text() == CORPUS != Path("gold").read_text()
