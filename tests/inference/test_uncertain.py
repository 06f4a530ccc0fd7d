"""--uncertain and model.uncertain."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import pytest

import chaintag
from chaintag.inference.uncertain import Candidate, UncertaintySampler

TRAIN = "Ada/B-PER rode/O to/O York/B-LOC ./O\nMax/B-PER walked/O to/O Hull/B-LOC ./O\nwe/O rode/O home/O ./O\n"
TEXTS = [
    "Max rode to York .",
    "Zork Quux met Blip Blop",
    "we rode .",
    "Ping sold Pong Pang",
    "Max rode home .",
]
UNSURE = [1, 3]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uncertain")
    (folder / "train").write_text(TRAIN)
    chaintag.train(folder / "train", save_path=folder / "m")
    return folder / "m"


def best(n, *sentences, at_once=100):
    """Each sentence is a string and the doubt of each of its words."""
    choice = UncertaintySampler(n)
    candidates = [Candidate(i, text.split(), [doubt] * len(text.split())) for i, (text, doubt) in enumerate(sentences)]
    for start in range(0, len(candidates), at_once):
        choice.add(candidates[start : start + at_once])
        assert len(choice._kept) <= 2 * n
    return choice.best()


def test_length_alone_is_no_merit():
    assert best(1, (" ".join(f"w{chr(i)}" for i in range(200, 260)), 0.2), ("a b c d e f", 0.5)) == [1]


def test_near_duplicates_come_last_and_copies_never():
    orders = [(f"order {i} was sent to the depot today", 0.9) for i in range(500)]
    others = [("quite another matter", 0.1), ("quite another matter", 0.1), ("and a third", 0.01)]
    assert best(3, *orders, *others) == [0, 500, 502] and best(3, *others, *orders) == [3, 0, 2]
    assert best(9, *others) == [0, 2] and len(best(9, *orders)) == 9


def test_a_word_is_worth_learning_once():
    assert best(2, ("Zork ran", 0.6), ("saw Zork", 0.5), ("Quux sat", 0.4)) == [0, 2]


def test_from_python(saved):
    model = chaintag.load(saved, frozen=True)
    assert sorted(model.uncertain([text.split() for text in TEXTS], 2)) == UNSURE
    assert model.uncertain([[], ["Zork"], ["Zork"]], 5) == [1]


def rows(text, row):
    return "".join(row.format(i=i, word=word) + "\n" for i, word in enumerate(text.split(), 1))


def records():
    return [{"id": f"r{i}", "text": text, "label": []} for i, text in enumerate(TEXTS)]


def ids_in_blocks(written):
    return [block.split("\n")[0].split()[-1] for block in written.strip().split("\n\n")]


# name: (the file, how to find the ids in it)
FILES = {
    "jsonl": ("\n".join(map(json.dumps, records())), lambda out: [json.loads(s)["id"] for s in out.splitlines()]),
    "array": (json.dumps({"data": records()}), lambda out: [each["id"] for each in json.loads(out)["data"]]),
    "tokens": (
        json.dumps([{"id": f"r{i}", "tokens": text.split()} for i, text in enumerate(TEXTS)]),
        lambda out: [each["id"] for each in json.loads(out)],
    ),
    "csv": (
        "sentence_id,word\n" + "".join(rows(text, f"r{i},{{word}}") for i, text in enumerate(TEXTS)),
        lambda out: list(dict.fromkeys(row["sentence_id"] for row in csv.DictReader(out.splitlines()))),
    ),
    "conllu": (
        "".join(f"# sent_id = r{i}\n" + rows(text, "{i}\t{word}" + "\t_" * 8) + "\n" for i, text in enumerate(TEXTS)),
        ids_in_blocks,
    ),
    "plus": (
        "# global.columns = ID FORM NER\n"
        + "".join(f"# sent_id = r{i}\n" + rows(text, "{i}\t{word}\t_") + "\n" for i, text in enumerate(TEXTS)),
        lambda out: ids_in_blocks(out.split("ID FORM NER\n")[1]),
    ),
    "xml": (
        '<?xml version="1.0"?>\n<all>\n'
        + "".join(f'  <s id="r{i}">{text.replace("Ada", "<PER>Ada</PER>")}</s>\n' for i, text in enumerate(TEXTS))
        + "</all>\n",
        lambda out: [each.get("id") for each in ElementTree.fromstring(out)],
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_the_records_are_written_as_they_came_with_guesses(cli, saved, monkeypatch, name):
    monkeypatch.setattr("chaintag.formats.reader._PIECE", 7)
    content, ids_in = FILES[name]
    Path("pool").write_text(content)
    written = cli("pool --uncertain 2 -o - -m", saved).out
    assert ids_in(written) == [f"r{i}" for i in UNSURE] and "PER" in written and "onfidence" not in written
    assert cli("pool --uncertain 9 -o - -m", saved).out == cli("pool -o - -m", saved).out


def test_a_text_of_several_sentences_is_one_record(cli, saved, monkeypatch):
    monkeypatch.setattr("chaintag.formats.reader._PIECE", 3)
    texts = ["Ada rode to York. Max rode home.", "Zork Quux met Blip. Ping sold Pong Pang."]
    Path("pool").write_text("\n".join(json.dumps({"text": text}) for text in texts))
    assert json.loads(cli("pool --uncertain 1 -o - -m", saved).out)["text"] == texts[1]
    assert chaintag.load(saved).uncertain(texts, 1, format="text") == [1]
