"""The lemmatiser and its copy network."""

import itertools
import math
from pathlib import Path

import pytest
import torch
import treebank
from pretend_device import pretend

import chaintag
from chaintag.lemmas import lemmatiser as lemmatiser_module
from chaintag.lemmas.copy_network import END
from chaintag.lemmas.lemmatiser import Lemmatiser
from chaintag.lemmas.numbering import Case
from chaintag.lemmas.search import MOST_ADDED, best_lemmas
from chaintag.runtime.devices import CPU, seeded
from chaintag.training.lemmas import train_lemmatiser


def examples(sentences):
    return [(Case(t["word"], (t["upos"], t["feats"])), t["lemma"]) for sentence in sentences for t in sentence]


def with_examples(*rows):
    lemmatiser = Lemmatiser()
    lemmatiser.add([(Case(word, tuple(tags)), lemma) for word, *tags, lemma in map(str.split, rows)], seed=0)
    return lemmatiser


@pytest.fixture(scope="module")
def trained():
    lemmatiser = Lemmatiser()
    lemmatiser.add(examples(treebank.sentences(0, 400)), seed=0)
    with seeded(0, CPU):
        train_lemmatiser(lemmatiser, seed=0, passes=8)
    return lemmatiser


def test_each_steps_probabilities_sum_to_1_over_the_alphabet_and_the_words_own_characters():
    lemmatiser = with_examples("ab N a", "ba V b")
    words = lemmatiser.numbering.words([Case("aΩbΩж", ("N",)), Case("b", ("new",))], CPU)
    network = lemmatiser.network
    memory, state = network.encode(words)
    probs, _ = network.decode(memory, torch.tensor([[END, 4, 1], [END, 2, 2]]), state)
    assert probs.sum(2).flatten().tolist() == pytest.approx([1] * 6)
    assert [row.nonzero()[:, 0].tolist() for row in probs[:, 1]] == [[0, 1, 2, 4, 7], [0, 1, 2]]


def test_the_probabilities_of_all_lemmas_sum_to_1_and_the_search_finds_the_best():
    lemmatiser = with_examples("a N a")
    network, numbering, case = lemmatiser.network, lemmatiser.numbering, Case("aΩ", ("N",))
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
    odd = [Case("paΩetga", ("NOUN", "Case=Dat|Number=Sing")), Case("kжføpulor", ("NOUN", "Case=Acc|Number=Plur"))]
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

    monkeypatch.setattr(lemmatiser_module, "best_lemmas", counting)
    known = [Case("saw", tags) for tags in [("V", "Past"), ("V", "Pres"), ("V", "Fut"), ("N", "Past")]]
    lemmas = lemmatiser.lemmas([*known, *[Case("saw", ("ADJ", "_")), Case("was", ("V", "Past"))] * 50])
    assert lemmas[:4] == ["see", "saw", "see", "tool"] and decoded == [2]


@pytest.mark.parametrize("bias", [-30, -math.inf, 30])
def test_a_lemma_is_bounded_and_never_empty(bias):
    lemmatiser = with_examples("ab N a")
    lemmatiser.is_trained = True
    lemmatiser.network.switch.bias.data[:] = -math.inf
    lemmatiser.network.generate.bias.data[END] = bias
    words = ["b", "abab", "a" * 5000, "日本"]
    lemmas = lemmatiser.lemmas([Case(word, ("N",)) for word in words])
    assert all(0 < len(lemma) <= len(word) + MOST_ADDED for word, lemma in zip(words, lemmas, strict=True))
    assert lemmas[2:] == words[2:]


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
