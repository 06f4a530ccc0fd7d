"""--gazetteer: lists of names."""

import random
from pathlib import Path

import made_up
import pytest
from made_up import table

import chaintag
from chaintag.corpora.text import TokenTable
from chaintag.features.gazetteer import Gazetteer


def roles(names, *sentences):
    """As written, and in any case."""
    found = Gazetteer.of(names).roles(TokenTable.of((sentence.split(), None) for sentence in sentences))
    return ["".join("-SBIE"[role] for role in column) for column in found.tolist()]


def test_the_longest_name_wins_and_none_crosses_a_sentence():
    names = ["York", "New York", "New York Times"]
    assert roles(names, "the New York Times in new york , York New", "York") == ["-BIE----S-S", "-BIE-BE-S-S"]


def test_a_name_matches_however_it_is_split_but_only_whole_words():
    assert roles(["St. John's"], "St. John 's", "St . John's")[0] == "BIEBIE"
    assert roles(["北京", "Zu\u0308rich"], "在 北 京 北京 Zürich")[0] == "-BESS"
    assert roles(["Ina", "New York"], "In a NewYork Inas New")[1] == "-----"


def test_matching_agrees_with_a_plain_search():
    rng = random.Random(0)
    names = {tuple(rng.choices(["a", "b", "ab"], k=rng.randint(2, 5))) for _ in range(9)}
    words = rng.choices(["a", "b", "ab"], k=300)
    matches = [(i, i + len(name)) for name in names for i in range(300) if tuple(words[i : i + len(name)]) == name]
    covered = {i for start, end in matches for i in range(start, end)}
    found, _ = roles([" ".join(name) for name in names], " ".join(words))
    assert {i for i, role in enumerate(found) if role != "-"} == covered and 0 < len(covered) < 300


def test_it_finds_names_that_training_never_saw_and_the_file_keeps_them(cli):
    (old, train), (new, dev) = made_up.corpus(0, 300), made_up.corpus(1, 60)
    Path("train").write_text(table(train, "{w} {t}"))
    Path("dev").write_text(table(dev, "{w} {t}"))
    Path("names").write_text("\r\n".join([*old, "", *new]), "utf-8-sig")
    Path("other").write_text("No Such\tTHING\n")
    command = "dev -t train --crf --awesome"
    assert cli.metrics(command)["spans"]["f1"] < 0.5
    log = cli(command, "--gazetteer other --gazetteer names -m m").err
    assert "No name in other" in log and "No name in names" not in log
    assert "contradicts" not in cli("dev -m m --gazetteer other --gazetteer names").err
    assert "contradicts" in cli("dev -m m --gazetteer other").err
    assert "is an input file" in cli.fails(command, "--gazetteer names -o names")
    Path("names").unlink()
    assert cli.metrics("dev -m m")["spans"]["f1"] > 0.95
    assert chaintag.evaluate(chaintag.train(train, gazetteer=[old + new]), dev)["spans"]["f1"] > 0.95


def test_a_list_of_just_the_training_names_is_given_no_weight(caplog):
    (old, train), (new, dev) = made_up.corpus(0, 100), made_up.corpus(1, 30)

    def weights(names):
        return len(chaintag.train(train, dev, gazetteer=[names], max_steps=300).features.clues.of_names.keys)

    assert weights(old + new) > 0 and "adds nothing" not in caplog.text
    assert weights(old) == 0 and "adds nothing" in caplog.text


@pytest.mark.parametrize(("content", "message"), [(" \n", "holds no names"), (None, "no such file")])
def test_a_bad_list(cli, content, message):
    if content:
        Path("names").write_text(content)
    assert message in cli.fails("icdev -t icsup --crf --awesome --gazetteer names")


def test_the_model_also_learns_to_do_without_the_list():
    def capitalised(sentences):
        return [[(word if tag == "O" else word.title(), tag) for word, tag in sentence] for sentence in sentences]

    (old, train), (new, _), (_, unlisted) = (made_up.corpus(seed, 200) for seed in range(3))
    model = chaintag.train(capitalised(train), gazetteer=[[name.title() for name in old + new]], max_steps=2000)
    assert chaintag.evaluate(model, capitalised(unlisted))["spans"]["recall"] > 0.95


def test_training_hides_the_list_from_half_of_the_sentences():
    (old, train), (new, _) = made_up.corpus(0, 400), made_up.corpus(1, 400)
    model = chaintag.train(train, gazetteer=[old + new], max_steps=400)
    batch = model.dataset(TokenTable.of(tuple(zip(*sentence, strict=True)) for sentence in train)).whole()

    def share_shown():
        return (batch.packing.total(model.features.clues(batch).abs().sum(1)) > 0).float().mean()

    assert share_shown() == 1
    model.network.train()
    assert 0.4 < share_shown() < 0.6
