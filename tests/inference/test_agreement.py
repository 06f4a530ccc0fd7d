"""Which combinations of a token's tags clash, and what the lemmatiser is told of them."""

from types import SimpleNamespace

import numpy as np

from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.inference.pipeline import Agreement, LemmaInput, Pipeline


def agreement_of(*lessons):
    agreement = Agreement()
    for rows in lessons:
        agreement.learn(np.array(rows * 20))
    return agreement


def test_a_tag_that_was_met_only_beside_a_gap_goes_with_anything():
    agreement = agreement_of([(0, 0), (1, 1), (2, NO_TAG)])
    assert agreement.clashes(np.array([(0, 0), (0, 1), (2, 0), (2, 1)])).tolist() == [1]


def test_further_training_keeps_the_earlier_combinations():
    agreement = agreement_of([(0, 0), (1, 1)], [(2, 2)])
    assert agreement.clashes(np.array([(0, 0), (1, 1), (2, 2), (0, 2)])).tolist() == [3]


def test_the_lemmatiser_gets_composed_words_and_the_part_of_speech_first():
    column = SimpleNamespace(counts=SimpleNamespace(span_rules=None))
    table = Pipeline(["feats", "UPOS"], {"feats": column, "UPOS": column}, SimpleNamespace(words=set()))
    cases = table.lemma_inputs(TokenTable.of_words([["cafe\u0301s"]]), {"feats": ["Number=Plur"], "UPOS": ["NOUN"]})
    assert cases == [LemmaInput("caf\u00e9s", ("NOUN", "Number=Plur"))]


def test_a_tag_that_is_ruled_out_is_never_chosen_however_well_it_agrees():
    agreement = agreement_of([(0, 0), (1, 1)])
    marginals = [np.array([[0.0, 0.5]]), np.array([[1.0, 0.0]])]
    anything, only_the_second = np.ones((1, 2), bool), np.array([[False, True]])
    assert agreement.likeliest(marginals, [anything, anything]).tolist() == [[0, 0]]
    assert agreement.likeliest(marginals, [only_the_second, anything]).tolist() == [[1, 1]]
