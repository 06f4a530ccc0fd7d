"""--suspects and chaintag.suspects."""

import json
import random
from collections import Counter
from pathlib import Path

import pytest
import treebank

import chaintag
from chaintag import ChaintagError
from chaintag.scoring.suspects import similar_tag_remarks
from chaintag.training import train as cross_validation

PEOPLE, PLACES = ["Ada", "Max", "Nora", "Kurt", "Emmy", "Alan"], ["York", "Hull", "Ghent", "Leeds", "Turin"]


def sentences(count=90):
    rng = random.Random(0)

    def sentence(number):
        verb = rng.choice(["rode", "walked", "sailed"])
        return [
            (rng.choice(PEOPLE), "B-PER"),
            (verb, "O"),
            ("to", "O"),
            (rng.choice(PLACES), "B-LOC"),
            (str(number), "O"),
        ]

    return list(map(sentence, range(count)))


def spoiled():
    found = sentences()
    found[7][0] = (found[7][0][0], "B-LOC")
    found[40][3] = (found[40][3][0], "O")
    found[61][0] = (found[61][0][0], "B-PERSON")
    return found


def write_table(name, data):
    blocks = (f"# sent_id = s{i}\n" + "".join(f"{w}\t{t}\n" for w, t in each) for i, each in enumerate(data))
    Path(name).write_text("\n".join(blocks))


def found_in(path="found"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


@pytest.mark.slow
def test_spoiled_sentences_come_first_with_their_places(cli):
    write_table("train", spoiled())
    log = cli("-t train --suspects found").err
    found = found_in()
    assert {each["id"] for each in found} == {"s7", "s40", "s61"}
    assert [each["doubt"] for each in found] == sorted((each["doubt"] for each in found), reverse=True)
    (missed,) = (each for each in found if each["id"] == "s40")
    assert (missed["file"], missed["line"], missed["token"]) == ("train", 40 * 7 + 2, 3) and missed["doubt"] > 0.8
    assert list(zip(missed["words"], missed["tags"], strict=True)) == spoiled()[40]
    assert missed["suggested"] == [tag for _, tag in sentences()[40]]
    assert "The rare type PERSON resembles PER" in log
    assert f"Cross-validated F1: {2 * 177 / (179 + 180):.2%}" in log
    assert sorted(path.name for path in Path().iterdir()) == ["found", "train"]


def test_no_model_judges_what_it_trained_on(monkeypatch):
    data = [*spoiled(), *[spoiled()[7]] * 6, [("raw", None)]]
    trained_on, train = [], cross_validation.train
    monkeypatch.setattr(
        cross_validation, "train", lambda corpus, **options: trained_on.append(corpus) or train(corpus, **options)
    )
    found = chaintag.suspects(data, kind="baseline")
    copies = {each["line"]: [copy["line"] for copy in each.get("copies", ())] for each in found}
    assert (copies[8], copies[41], copies[62]) == (list(range(91, 97)), [], []) and found[0]["file"] is None
    folds = Counter(key for corpus in trained_on for key in set(corpus.text.sentence_keys()))
    assert folds.pop(("raw",)) == 5 and set(folds.values()) == {4}


def test_a_long_title_is_less_suspect_than_one_wrong_name():
    model = chaintag.train(sentences(200)[100:])
    title = [("Zork", "B-PER"), ("walked", "I-PER"), ("to", "I-PER"), ("York", "I-PER")]
    title = [("Ada", "B-PER"), ("rode", "O"), ("to", "O"), *title]
    assert [each["line"] for each in chaintag.suspects([title, spoiled()[40], *sentences()], model)] == [2, 1]


def test_a_saved_model_judges_input(cli):
    write_table("clean", sentences(200)[100:])
    records = (
        {"id": 100 + i, "tokens": [w for w, _ in each], "ner": [t for _, t in each]} for i, each in enumerate(spoiled())
    )
    Path("input").write_text("\n".join(map(json.dumps, records)))
    cli("-t clean --crf -a -m m")
    assert "trained on" not in cli("input -m m --suspects found").err
    assert {(each["id"], each["line"]) for each in found_in()} == {(107, 8), (140, 41), (161, 62)}
    assert chaintag.suspects("input", chaintag.load("m", frozen=True)) == found_in()
    assert "was trained on this data" in cli("clean -m m --suspects found").err


def test_an_export_is_judged_by_its_records(cli):

    def record(number, sentence):
        text = " ".join(word for word, _ in sentence)
        spans = [[text.index(word), text.index(word) + len(word), tag[2:]] for word, tag in sentence if tag != "O"]
        return {"id": f"r{number}", "text": text, "label": spans}

    Path("train").write_text(json.dumps([record(*each) for each in enumerate(spoiled())], indent=1))
    cli("-t train --suspects found --baseline -m m")
    assert {each["id"] for each in found_in()} == {"r7", "r40", "r61"} and chaintag.load("m").kind == "baseline"


@pytest.mark.slow
def test_several_columns_of_plain_tags(cli):
    data = treebank.sentences(0, 60)
    data[5][-1] = data[5][-1] | {"xpos": "V"}
    Path("train").write_text(treebank.conllu(data))
    log = cli("-t train --column upos,xpos,lemma --crf -a --max_steps 300 --suspects found").err
    first = found_in()[0]
    assert (first["id"], first["column"], first["suggested"][-1]) == ("5", "xpos", "Stop")
    assert "Cross-validated accuracy in column xpos" in log


def test_what_cannot_be_judged(cli):
    Path("few").write_text("a/X\nb/Y\n")
    cli("-t few --baseline -m m")
    assert "at least 5" in cli.fails("-t few --suspects found")
    assert "nothing to judge" in cli.fails("icraw -m m --suspects found")
    assert "will not write" in cli.fails("-t few --suspects few")
    with pytest.raises(ChaintagError, match="save_path does not apply"):
        chaintag.suspects(sentences(), save_path="m")


@pytest.mark.parametrize(
    ("pairs", "named"),
    [
        ({("B-PER", "B-PER"): 50, ("B-Per", "O"): 2, ("B-LOC", "B-LOC"): 3, ("O", "O"): 99}, ["Per resembles PER"]),
        ({("B-MISC", "O"): 50, ("I-MSIC", "O"): 2, ("B-ORG", "O"): 40, ("B-ORGAN", "O"): 30}, ["MSIC resembles MISC"]),
        ({("NN", "NN"): 90, ("NNS", "NNS"): 9, ("NN.", "NN"): 2}, ["NN. resembles NN"]),
    ],
)
def test_look_alikes(pairs, named):
    assert [" ".join(remark.split()[3:6]) for remark in similar_tag_remarks(Counter(pairs))] == named
