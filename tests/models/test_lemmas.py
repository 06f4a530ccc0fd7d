"""The lemmatiser and its copy network."""

import itertools
import math
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import treebank
from conftest import at_step
from pretend_device import pretend

import chaintag
from chaintag.devices import CPU, seeded
from chaintag.inference.pipeline import LemmaInput
from chaintag.layers.lemma_network import END, MOST_ADDED, best_lemmas
from chaintag.models import lemmatiser as speller
from chaintag.models.lemmatiser import LemmaHeuristics, Lemmatiser, Speller
from chaintag.training.lemmatiser import CONFIG, train_lemmatiser


def examples(sentences):
    return [(LemmaInput(t["word"], (t["upos"], t["feats"])), t["lemma"]) for sentence in sentences for t in sentence]


def with_examples(*rows):
    lemmatiser = Lemmatiser()
    lemmatiser.add([(LemmaInput(word, tuple(tags)), lemma) for word, *tags, lemma in map(str.split, rows)])
    lemmatiser.speller = Speller(lemmatiser.examples, seed=0)
    return lemmatiser


@pytest.fixture(scope="module")
def trained():
    lemmatiser = Lemmatiser()
    lemmatiser.add(examples(treebank.sentences(0, 400)))
    with seeded(0, CPU):
        train_lemmatiser(lemmatiser, dev=[], seed=0, most_passes=8)
    return lemmatiser


def test_each_steps_probabilities_sum_to_1_over_the_alphabet_and_the_words_own_characters():
    lemmatiser = with_examples("ab N a", "ba V b")
    words = lemmatiser.speller.numbering.words([LemmaInput("aΩbΩж", ("N",)), LemmaInput("b", ("new",))], CPU)
    network = lemmatiser.speller.network
    memory, state = network.encode(words)
    probs, _ = network.decode(memory, torch.tensor([[END, 4, 1], [END, 2, 2]]), state)
    assert probs.sum(2).flatten().tolist() == pytest.approx([1] * 6)
    assert [row.nonzero()[:, 0].tolist() for row in probs[:, 1]] == [[0, 1, 2, 4, 7], [0, 1, 2]]


def test_the_probabilities_of_all_lemmas_sum_to_1_and_the_search_finds_the_best():
    lemmatiser = with_examples("a N a")
    network, numbering, case = lemmatiser.speller.network, lemmatiser.speller.numbering, LemmaInput("aΩ", ("N",))
    network.generate.bias.data[END] = 3  # so that little is left for long ones
    lemmas = ["".join(letters) for n in range(11) for letters in itertools.product("aΩ", repeat=n)]
    with torch.no_grad():
        words = numbering.words([case] * len(lemmas), CPU)
        log_probs = network.log_prob(words, *numbering.lemmas([(case, lemma) for lemma in lemmas], CPU))
    assert 0.995 < log_probs.exp().sum() < 1.0001

    beam, scores = best_lemmas(network, numbering.words([case], CPU))
    found = [numbering.spelled(numbers, case.word) for numbers in beam[0].tolist()]
    assert found[0] == lemmas[log_probs.argmax()]
    assert scores[0].tolist() == pytest.approx([log_probs[lemmas.index(lemma)].item() for lemma in found], abs=1e-4)


def test_it_lemmatises_new_words_and_copies_characters_that_it_never_saw(trained):
    cases, lemmas = zip(*examples(treebank.sentences(1, 100)), strict=True)
    assert sum(map(str.__eq__, trained.lemmas(cases), lemmas)) > 0.95 * len(cases)
    odd = [
        LemmaInput("paΩetga", ("NOUN", "Case=Dat|Number=Sing")),
        LemmaInput("kжføpulor", ("NOUN", "Case=Acc|Number=Plur")),
    ]
    assert trained.lemmas(odd) == ["paΩet", "kжføp"]


def test_a_words_lemma_does_not_depend_on_its_batch(trained):
    cases = [case for case, _ in examples(treebank.sentences(2, 10))]
    assert trained.lemmas(cases) == [trained.lemmas([case])[0] for case in cases]


def test_the_dictionary_comes_first_and_each_other_case_is_decoded_once(monkeypatch):
    lemmatiser = with_examples("saw V Past see", "saw V Past see", "saw V Pres saw", "saw N _ tool")
    lemmatiser.is_trained = True
    decoded = []

    def counting(network, words):
        decoded.append(len(words.characters))
        return best_lemmas(network, words)

    monkeypatch.setattr(speller, "best_lemmas", counting)
    known = [LemmaInput("saw", tags) for tags in [("V", "Past"), ("V", "Pres"), ("V", "Fut"), ("N", "Past")]]
    lemmas = lemmatiser.lemmas([*known, *[LemmaInput("saw", ("ADJ", "_")), LemmaInput("was", ("V", "Past"))] * 50])
    assert lemmas[:4] == ["see", "saw", "see", "tool"] and decoded == [2]


@pytest.mark.parametrize("bias", [-30, -math.inf, 30])
def test_a_lemma_is_bounded_and_never_empty(bias):
    lemmatiser = with_examples("ab N a")
    lemmatiser.is_trained = True
    lemmatiser.speller.network.switch.bias.data[:] = -math.inf
    lemmatiser.speller.network.generate.bias.data[END] = bias
    words = ["b", "abab", "a" * 5000, "日本"]
    lemmas = lemmatiser.lemmas([LemmaInput(word, ("N",)) for word in words])
    assert all(0 < len(lemma) <= len(word) + MOST_ADDED for word, lemma in zip(words, lemmas, strict=True))
    assert lemmas[2:] == words[2:]


@pytest.mark.slow
def test_lemmas_alone(cli):
    Path("train").write_text(treebank.conllu(treebank.sentences(0, 300)))
    Path("dev").write_text(treebank.conllu(treebank.sentences(1, 30)))
    accuracy = cli.metrics("dev -t train --column lemma -m m --max_steps 3000 --report r.html")["accuracy"]
    assert accuracy["novel"] > 0.8 and accuracy["known"] == 1
    assert chaintag.load("m").tag([["patekga", "."]]) == [["patek", "."]]
    with pretend("mps"):
        assert cli.metrics("dev -m m --device mps")["accuracy"] == accuracy
        cli("dev -t dev --column lemma --device mps --max_steps 30")


def test_a_network_that_has_learned_nothing_is_not_used(cli):
    Path("train").write_text(treebank.conllu(treebank.sentences(0, 100)))
    assert "no better than copying the word" in cli("train -t train --column lemma -m m --max_steps 1").err
    assert chaintag.load("m").tag([["patekga"]]) == [["patekga"]]


@pytest.fixture(scope="module")
def good_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lemmas")
    (folder / "train").write_text(treebank.conllu(treebank.sentences(0, 300)))
    chaintag.train(folder / "train", kind="baseline", column="upos,lemma", max_steps=3000, save_path=folder / "m")
    return folder / "m"


@pytest.fixture
def more_data(cli, good_model):
    """A good model, and a few sentences whose characters it has not met."""
    shutil.copy(good_model, "m")
    Path("few").write_text(treebank.conllu(treebank.sentences(2, 20)).replace("p", "ж"))
    Path("dev").write_text(treebank.conllu(treebank.sentences(1, 40)))
    return lambda: cli.metrics("dev -m m")["columns"]["lemma"]["accuracy"]["all"]


@pytest.mark.parametrize("command", ["dev -t few", "-t few"])
@pytest.mark.slow
def test_a_little_more_training_keeps_a_good_network_and_all_the_examples(cli, more_data, command):
    before = more_data()
    assert "keeps its earlier network" in cli(command, "-m m --max_steps 10").err
    assert more_data() == before > 0.6
    words = {token["word"] for sentence in treebank.sentences(0, 300) for token in sentence}
    assert chaintag.load("m")._pipeline.lemmatiser.words > words


@pytest.mark.slow
def test_an_interruption_keeps_a_good_network(cli, more_data, monkeypatch):
    before = more_data()
    at_step(monkeypatch, 1, lambda: signal.raise_signal(signal.SIGINT))
    cli("dev -t few -m m", status=130)
    assert more_data() == before


@pytest.mark.slow
def test_a_better_network_replaces_a_poor_one(cli):
    Path("few").write_text(treebank.conllu(treebank.sentences(2, 8)))
    Path("many").write_text(treebank.conllu(treebank.sentences(0, 300)))
    Path("dev").write_text(treebank.conllu(treebank.sentences(1, 40)))
    before = cli.metrics("dev -t few --column lemma -m m --max_steps 300")["accuracy"]["novel"]
    assert chaintag.load("m")._pipeline.lemmatiser.is_trained
    assert cli.metrics("dev -t many -m m --max_steps 3000")["accuracy"]["novel"] > max(0.8, before + 0.1)


def test_max_steps_only_caps_the_passes(cli, monkeypatch):
    monkeypatch.setattr("chaintag.training.lemmatiser.CONFIG", replace(CONFIG, rounds=2, fewest_steps=1))
    Path("few").write_text("word,lemma\ndogs,dog\ncats,cat\nran,run\n")
    assert "Trained for 6 words" in cli("few -t few --column lemma --max_steps 50000").err
    assert "Trained for 3 words" in cli("few -t few --column lemma --max_steps 1").err


@pytest.mark.slow
def test_numbers_are_not_rewritten_as_known_ones(cli):
    def table(numbers):
        nouns = itertools.cycle(["boat", "hour", "day", "week"])
        rows = [
            f"took,V,take\n{number},NUM,{number}\n{noun}s,N,{noun}\n\n"
            for number, noun in zip(numbers, nouns, strict=False)
        ]
        return "word,pos,lemma\n" + "".join(rows)

    Path("train.csv").write_text(table([*range(1, 13), 15, 20, 100, 200]))
    Path("test.csv").write_text(table([30, 77, 110, 1000, 2001]))
    assert (
        cli.metrics("test.csv -t train.csv --column pos,lemma --baseline")["columns"]["lemma"]["accuracy"]["all"] == 1
    )


def habits_of(*rows):
    return LemmaHeuristics([(LemmaInput(word, ()), lemma) for word, lemma in map(str.split, rows)])


def test_only_kinds_of_word_that_training_leaves_alone_are_copied():
    habits = habits_of("7 7", "1,000 1000", "www.a.org www.a.org", "I I")
    assert all(map(habits.is_own_lemma, ["77", "3.5", "https://b.org/Dogs", "me@c.org", "?!"]))
    assert not any(map(habits.is_own_lemma, ["2,500", "A", "dogs", "1990s"]))


def test_a_lemma_keeps_its_words_digits_unless_training_does_not():
    habits = habits_of("1990'da 1990")
    assert habits.allow("2001'de", "2001") and not habits.allow("2001'de", "200") and habits.allow("second", "2")
    assert habits_of("7 @card@", "12 @card@").allow("77", "@card@")


def test_the_bonus_for_a_known_lemma_cannot_drop_a_digit(monkeypatch):
    lemmatiser = with_examples("200'de N 200", "12'de N 12", "evde N ev")
    lemmatiser.is_trained = True
    beams = {"2001'de": {"2001": -0.1, "200": -2.0}, "evden": {"evd": -0.1, "ev": -2.0}}
    monkeypatch.setattr(Speller, "_candidates", lambda self, cases: [beams[case.word] for case in cases])
    assert lemmatiser.lemmas([LemmaInput(word, ("N",)) for word in beams]) == ["2001", "ev"]


@pytest.mark.parametrize("row", ["{i}\t{word}\t{lemma}\tX" + "\t_" * 6, "{word}\t{lemma}\tX"])
def test_lemmas_that_list_a_words_parts_are_not_doubted(cli, row):
    pairs = [
        ("우리는", "우리+는"),
        ("어제", "어제"),
        ("사과를", "사과+를"),
        ("서울에서", "서울에+서"),
        ("보냈다고", "보냈다+었+고"),
    ]
    Path("f").write_text("".join(row.format(i=i, word=w, lemma=m) + "\n" for i, (w, m) in enumerate(pairs, 1)) + "\n")
    assert "--word_column" not in cli("f -t f --baseline --max_steps 1 --column", "3,4" if "{i}" in row else "2,3").err
