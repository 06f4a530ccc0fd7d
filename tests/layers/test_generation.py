"""model.generate"""

import math
from collections import Counter

import pytest
import torch
from conftest import DATA, SAMPLE

import chaintag
from chaintag import ChaintagError
from corpus import Sentence, TaggedCorpus

SHORT = [[("a", "D"), ("Can", "N")], [("fish", "V")], [("a", "D"), ("fish", "N"), ("can", "V")], [("a", "N")]]


def test_counting_the_sentences_recovers_the_hmm():
    hmm = chaintag.train(DATA / "icsup", kind="hmm", method="em", smoothing=0)
    corpus = TaggedCorpus.from_sentences(hmm.generate(4000, seed=0))
    again = type(hmm)(hmm.tagset, hmm.vocab)
    again.train(corpus, method="em", smoothing=0)
    torch.testing.assert_close((again.A, again.B), (hmm.A, hmm.B), atol=0.02, rtol=0)


@pytest.mark.parametrize("kind", ["hmm", "hmm-awesome"])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.slow
def test_a_sentence_is_drawn_as_often_as_its_probability_says(kind, order):
    hmm, n = chaintag.train(SHORT * 25, kind=kind, order=order, method="em"), 20_000
    commonest = Counter(map(tuple, hmm.generate(n, seed=1))).most_common(6)
    for sentence, count in commonest:
        p = hmm.log_prob(Sentence.of([word for word, _ in sentence], [tag for _, tag in sentence])).exp().item()
        assert count == pytest.approx(n * p, abs=4 * math.sqrt(n * p))


def test_seeds():
    hmm = chaintag.train(SAMPLE / "ensup", kind="hmm-awesome")
    assert hmm.generate(5, seed=1) == hmm.generate(9, seed=1)[:5] != hmm.generate(5, seed=2)
    assert hmm.generate(5) != hmm.generate(5)


def test_what_cannot_generate_says_so(monkeypatch):
    with pytest.raises(ChaintagError, match="only an HMM"):
        chaintag.train(SHORT, kind="baseline").generate(1)
    hmm = chaintag.train(DATA / "icsup", kind="hmm")
    with pytest.raises(ChaintagError, match="positive"):
        hmm.generate(0)
    monkeypatch.setattr("chaintag.layers.hmm_estimation._LONGEST_SENTENCE", 100)
    hmm.A[:] = torch.tensor([0.5, 0.5, 0, 0])
    with pytest.raises(ChaintagError, match="without ending"):
        hmm.generate(1)
