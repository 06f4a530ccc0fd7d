"""Scores that once came out wrong, or were refused, with exit status 0 or no good reason."""

import csv
import json
from pathlib import Path

import pytest
from conftest import SAMPLE

import chaintag
from corpus import TaggedCorpus
from eval import tagger_error_rate, viterbi_error_rate, viterbi_tagger

CHUNKS = """\
The DT B-NP O
old JJ I-NP O
ferry NN I-NP O
has VBZ B-VP O
left VBN I-VP O
for IN B-PP O
Hull NNP B-NP B-LOC

"""


def tags_read(cli, text):
    Path("file").write_text(text)
    return cli.jsonl("file -t file --baseline --keep_tags")[0]["tags"]


def test_entities_after_chunks_are_the_tags(cli):
    assert tags_read(cli, CHUNKS * 3) == [*"OOOOOO", "B-LOC"]


def test_a_sparse_inner_layer_of_the_same_types_is_not(cli):
    words = ["Bank", "of", "the", "West", "Riding", "of", "York"]
    rows = [f"{word}\t{'I' if i else 'B'}-ORG\t{'B-LOC' if word == 'York' else 'O'}\n" for i, word in enumerate(words)]
    assert tags_read(cli, "".join(rows) + "\nin\tO\tO\nHull\tB-LOC\tO\n")[0] == "B-ORG"


@pytest.mark.parametrize("names", ["predicted,gold", "y_pred,y_true", "prediction,label", "tag,Gold tag"])
def test_a_header_says_which_column_is_gold(cli, names):
    Path("both.csv").write_text(f"token,{names}\nWe,O,O\nsaw,O,O\nLeeds,B-LOC,B-LOC\nand,O,O\nHull,O,B-LOC\n")
    spans = json.loads(cli("both.csv --score --metrics -").out)["spans"]
    assert (spans["precision"], spans["recall"]) == (1, 0.5)


def test_a_model_is_not_trained_on_the_predictions_beside_gold_tags(cli):
    assert tags_read(cli, "token,gold,predicted\nWe,O,O\nsaw,O,O\nHull,B-LOC,O\nYork,B-LOC,B-LOC\n")[2] == "B-LOC"


def test_each_system_has_all_its_lines(cli):
    for name, text in {"gold": "a/N b/V\n", "one": "a/N b/N\n", "other": "a/V b/V\n"}.items():
        Path(name).write_text(text)
    assert cli("gold --score one other").err.count("Tagging accuracy: all: 50.000%") == 2


def test_our_output_is_scored_though_it_respells_quotes_and_brackets(cli):
    Path("train").write_text("``/O Ada/B-PER ''/O rode/O -LRB-/O far/O -RRB-/O --/O\n")
    Path("gold").write_text(json.dumps({"text": '"Ada" rode (far) —', "label": [[1, 4, "PER"]]}))
    cli("gold -t train --output_format slash -o out")
    assert "``" in Path("out").read_text() and chaintag.score("gold", "out")["spans"]["f1"] == 1


@pytest.mark.parametrize("output", ["b.ann.output", "elsewhere"])
def test_our_brat_output_is_scored(cli, output):
    Path("b.txt").write_text("Ada rode to Leeds.")
    Path("b.ann").write_text("T1\tPER 0 3\tAda\nT2\tLOC 12 17\tLeeds\n")
    Path("train").write_text("Ada/B-PER rode/O to/O Leeds/O ./O\n")
    expected = json.loads(cli("b.ann -t train --metrics - -o", output).out)["spans"]["f1"]
    assert json.loads(cli("b.ann --metrics - --score", output).out)["spans"]["f1"] == expected == pytest.approx(2 / 3)


def test_the_teacher_labels_no_copy_of_a_dev_sentence_however_it_is_spaced(cli):
    Path("train").write_text("the/D dog/N barks/V\n")
    Path("dev").write_text("``/Q Do/V n't/R bark/V ,/P dog/N ''/Q\n")
    Path("raw").write_text("\"Don't bark, dog\"\n`` Do n ' t bark , dog ''\na dog barks\n")
    cli("-t train -m teacher")
    log = cli("-t train raw --dev dev --teacher teacher -m student").err
    assert "Leaving out 2 raw sentences" in log and "labels 1 sentences" in log


def test_what_is_labelled_already_is_not_chosen_for_labelling(cli, monkeypatch):
    monkeypatch.setattr("chaintag.formats.reader._PIECE", 3)
    Path("train").write_text("Ada/B-PER rode/O\n")
    records = [
        {"text": "Zork Quux met Blip", "spans": [{"start": 0, "end": 4, "label": "PER"}], "answer": "accept"},
        {"text": "Ping sold Pong Pang", "spans": [], "answer": "accept"},
        {"text": "Eve rode", "spans": []},
        {"text": "Max rode"},
    ]
    Path("pool").write_text("\n".join(map(json.dumps, records)))
    chosen = cli("pool -t train --uncertain 4 -o -").out.splitlines()
    assert [json.loads(line)["text"] for line in chosen] == ["Eve rode", "Max rode"]
    assert "Every record is labelled already" in cli("train -t train --uncertain 1 -o -").err


def test_an_induced_model_has_one_accuracy():
    model, dev = chaintag.train(SAMPLE / "enraw", kind="hmm", states=6, max_steps=500), TaggedCorpus(SAMPLE / "endev")
    accuracy = chaintag.evaluate(model, dev)["accuracy"]["all"]
    errors = viterbi_error_rate(model, dev), tagger_error_rate(viterbi_tagger(model, dev), dev)
    assert accuracy > 0.3 and errors == pytest.approx([1 - accuracy] * 2)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_offsets_count_the_line_ends_in_a_csv_cell(cli, end):
    text = f"Dear Megan,{end}{end}Thanks,{end}Steven Price from here"
    spans = [[5, 10, "NAME"], [text.index("Steven"), text.index(" from"), "NAME"]]
    with open("f.csv", "w", newline="") as file:
        csv.writer(file).writerows([["id", "text", "label"], [1, text, json.dumps(spans)]])
    cli("f.csv -t f.csv --baseline --keep_tags -o out.csv")
    with open("out.csv", newline="") as file:
        assert list(csv.reader(file))[1] == ["1", text, json.dumps(spans)]


def test_a_header_says_which_column_of_a_systems_file_has_its_tags(cli):
    Path("gold.csv").write_text("token,gold\na,N\nb,V\n")
    Path("system.csv").write_text("token,predicted,gold\na,N,N\nb,N,V\n")
    assert "accuracy: all: 50.000%" in cli("gold.csv --score system.csv").err


@pytest.mark.parametrize("header", ["word,model,human,conf", "Token,Prediction,Label,conf"])
def test_other_names_for_gold_and_predicted(cli, header):
    Path("f.csv").write_text(f"{header}\nAda,B-PER,B-PER,0.9\nrode,O,O,0.8\nMax,O,B-PER,0.6\n")
    cli("f.csv --metrics metrics --score")
    spans = json.loads(Path("metrics").read_text())["spans"]
    assert (spans["precision"], spans["recall"]) == (1, 0.5)


def test_what_the_model_learned_from_is_not_chosen_for_labelling(cli):
    Path("train").write_text("a/X b/Y\na/Y b/X\nc/X\nc/X\n")
    Path("pool").write_text("a b\nc c\n")
    assert cli("pool -t train -m m --uncertain 1 -o -").out.startswith("c/")
    assert chaintag.load("m").uncertain([["a", "b"], ["c", "c"]], 1) == [1]
