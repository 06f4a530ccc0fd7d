"""The tags are read from, and written to, the right column."""

import logging
from pathlib import Path

import pytest
from conftest import SAMPLE

from chaintag.formats import source
from corpus import TaggedCorpus
from crf import CRF
from eval import evaluate, model_cross_entropy

ROWS = [("Boats", "NOUN", "NNS", "Number=Plur"), ("from", "ADP", "IN", "_"), ("Oslo", "PROPN", "NNP", "Number=Sing")]
CHUNKS = "The DT B-NP\ndog NN I-NP\nran VBD B-VP\n. . O\n\nA DT B-NP\ncat NN I-NP\nsat VBD B-VP\n. . O\n\n" * 3
POS_ONLY = "".join(" ".join(line.split()[:2]) + "\n" for line in CHUNKS.splitlines())


def treebank(rows):
    return "".join(f"{i}\t{w}\t_\t{u}\t{x}\t{f}\t_\t_\t_\t_\n" for i, (w, u, x, f) in enumerate(rows, 1)) + "\n"


@pytest.mark.parametrize("column", ["feats", "6"])
def test_no_features_is_a_value(cli, column):
    Path("train").write_text(treebank(ROWS))
    Path("blank").write_text(treebank((*row[:3], "_") for row in ROWS))
    Path("other").write_text(treebank([ROWS[0], (*ROWS[2][:3], "_")]))
    cli("train -t train --baseline -m m --column", column)
    assert cli("blank -m m -o -").out == treebank(ROWS) and cli.metrics("blank -m m")["accuracy"]["all"] is None
    assert cli.metrics("other -m m")["accuracy"]["all"] == 0.5
    Path("words").write_text("Boats from Oslo\n")
    assert cli("words -m m --output_format conllu -o -").out == treebank((w, "_", "_", f) for w, _, _, f in ROWS)


def test_features_that_first_appear_late_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_HEAD", 1)
    (tmp_path / "f").write_text(treebank(ROWS[1:2]) * 5000 + treebank(ROWS))
    assert all(sentence.is_supervised() for sentence in TaggedCorpus(tmp_path / "f", column="feats"))


@pytest.mark.parametrize("flags", ["", "--crf", "--crf --awesome", "--crf --column 3"])
def test_a_file_without_the_models_column_gets_a_new_one(cli, flags):
    Path("train").write_text(CHUNKS)
    Path("input").write_text(POS_ONLY)
    run = cli("input -t train -m m -o -", flags)
    assert run.out == CHUNKS and "they go in a new one" in run.err and "accuracy" not in run.err
    assert cli.metrics("train -m m")["spans"]["f1"] == 1


def test_a_new_column_gets_a_heading_and_placeholders_are_filled(cli):
    Path("train").write_text(CHUNKS)
    Path("sheet").write_text("word,pos\nThe,DT\ndog,NN\n")
    assert cli("sheet -t train -o -").out == "word,pos,tag\nThe,DT,B-NP\ndog,NN,I-NP\n"
    Path("blank").write_text("The\tDT\t_\ndog\tNN\t_\n")
    assert cli("blank -t train -o -").out == "The\tDT\tB-NP\ndog\tNN\tI-NP\n"


def test_a_numbered_column_is_remembered(cli):
    Path("treebank").write_text(treebank(ROWS))
    Path("blank").write_text(treebank((w, u, "_", f) for w, u, _, f in ROWS))
    cli("treebank -t treebank --column 5 --baseline -m m")
    assert cli("blank -m m -o -").out == treebank(ROWS) and cli.metrics("treebank -m m")["accuracy"]["all"] == 1

    Path("table").write_text(CHUNKS)
    cli("table -t table --column 2 --baseline -m pos")
    assert cli("table -m pos -o -").out == CHUNKS and cli.metrics("table -m pos")["accuracy"]["all"] == 1
    cli("table -t table -m pos")
    assert "B-NP" not in cli.jsonl("table -m pos")[0]["tags"]


def test_a_column_chosen_in_python_is_remembered(cli):
    Path("treebank").write_text(treebank(ROWS))
    Path("blank").write_text(treebank((w, "_", "_", "_") for w, *_ in ROWS))
    corpus = TaggedCorpus("treebank", column="xpos")
    CRF(corpus.tagset, corpus.vocab).train(corpus, save_path="m")
    assert cli("blank -m m -o -").out == treebank((w, "_", x, "_") for w, _, x, _ in ROWS)


def test_the_models_tags_are_found_in_another_column_of_conllu(cli):
    Path("train").write_text("Boats/NNS from/IN Oslo/NNP\n")
    Path("treebank").write_text(treebank(ROWS))
    assert cli("treebank -t train --baseline -o -").out == treebank(ROWS)


def test_input_in_another_tagset_does_not_steer_training(cli):
    Path("train").write_text((SAMPLE / "ensup").read_text())
    Path("dev").write_text((SAMPLE / "endev").read_text())
    Path("foreign").write_text((SAMPLE / "endev").read_text().replace("/", "/x"))
    assert "Holding out" in cli("foreign -t train --crf -m m").err
    assert cli.metrics("dev -m m")["accuracy"]["all"] > 0.8
    assert "cannot measure" in cli.fails("dev -t train --crf --dev foreign")
    assert "are not those met so far" in cli("dev -t train foreign --baseline").err


@pytest.mark.parametrize("through_loss", [False, True])
def test_an_untagged_dev_in_python_does_not_leave_a_crf_untrained(caplog, through_loss):
    train, raw, dev = (TaggedCorpus(SAMPLE / name) for name in ("ensup", "enraw", "endev"))
    model = CRF(train.tagset, train.vocab)
    with caplog.at_level(logging.WARNING):
        model.train(train, lambda m: model_cross_entropy(m, raw)) if through_loss else model.train(train, dev=raw)
    assert evaluate(model, dev)["accuracy"]["all"] > 0.8 and "none of this" in caplog.text
