"""Published numbers: the ice cream spreadsheet, and three small trellises."""

import math

import pytest
import torch
from conftest import DATA, packed

from chaintag import trellis
from chaintag.inference.decode import DecodeOptions
from chaintag.trellis import Chain
from corpus import Sentence, TaggedCorpus
from eval import model_cross_entropy
from hmm import HiddenMarkovModel

A = [[0.8, 0.1, 0.1, 0], [0.1, 0.8, 0.1, 0], [0, 0, 0, 0], [0.5, 0.5, 0, 0]]  # C, H, EOS, BOS
B = {"C": [0.7, 0.2, 0.1], "H": [0.1, 0.2, 0.7]}
# p(1|C) p(2|C) p(1|H) p(2|H) p(C|C) p(H|C) p(C|H) p(H|H) p(H|start)
AFTER_EM = {
    1: [0.67650238, 0.21881944, 0.05837230, 0.42508654, 0.87574097, 0.10896020, 0.09251703, 0.86515797, 0.87094213],
    10: [0.64070410, 0.14808710, 0.00015766, 0.53413167, 0.93372279, 0.06627721, 0.07184143, 0.86500846, 1.0],
}
ICSUP = TaggedCorpus(DATA / "icsup", add_oov=False)
ICRAW = TaggedCorpus(DATA / "icraw", tagset=ICSUP.tagset, vocab=ICSUP.vocab)
(DAYS,) = ICRAW
CONES = [ICSUP.vocab.index(cones) for cones in "123"]

pytestmark = pytest.mark.usefixtures("both_paths")


def figures(hmm):
    a, b = hmm.A, hmm.B[:, CONES]
    return [x.item() for x in (*b[:2, :2].flatten(), *a[:2, :2].flatten(), a[3, 1])]


def assert_is_spreadsheet(hmm, tolerance):
    torch.testing.assert_close(hmm.A.float(), torch.tensor(A), atol=tolerance, rtol=0)
    torch.testing.assert_close(hmm.B[:2, CONES].float(), torch.tensor(list(B.values())), atol=tolerance, rtol=0)


@pytest.fixture
def hmm():
    model = HiddenMarkovModel(ICSUP.tagset, ICSUP.vocab)
    model.network.double()
    model.train(ICSUP, method="em", smoothing=0)
    return model


def hot(hmm, words):
    text = TaggedCorpus.from_sentences([Sentence.of(words)]).text
    return hmm.tagging_of(text, DecodeOptions(marginals=True)).marginals[:, 1]


def test_counting_icsup_gives_the_spreadsheet(hmm):
    assert_is_spreadsheet(hmm, 1e-7)


def test_forward_probabilities(hmm):
    alphas = [(0.1, 0.1), (0.009, 0.063), (0.00135, 0.03591)]
    for day, pair in enumerate(alphas, 1):
        for tag, alpha in zip("CH", pair, strict=True):
            prefix = Sentence.of(DAYS.words[:day], [None] * (day - 1) + [tag])
            assert hmm.log_forward(prefix).exp().item() / 0.1 == pytest.approx(alpha)  # less p(EOS | tag)
    assert hmm.log_prob(DAYS, ICRAW).exp().item() == pytest.approx(9.12756490829306e-19, rel=1e-12, abs=0)


def test_posteriors(hmm):
    assert hot(hmm, DAYS.words)[[0, 1, 32]] == pytest.approx([0.870942, 0.976926, 0.775424], abs=1e-6)
    assert hot(hmm, ["1", *DAYS.words[1:]])[:2] == pytest.approx([0.491, 0.918], abs=5e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_viterbi_breaks_the_tie_on_day_27_as_the_spreadsheet_does(hmm, dtype):
    hmm.network.to(dtype)
    assert "".join(hmm.viterbi_tagging(DAYS, ICRAW).tags) == "H" * 13 + "C" * 14 + "H" * 6


def test_the_command_line_gives_the_spreadsheet(cli):
    (tagged,) = cli.jsonl("icdev --train icsup --lambda 0 --confidence")
    assert "".join(tagged["tags"]) == "H" * 13 + "C" * 14 + "H" * 6
    assert [tagged["confidence"][day] for day in (0, 1, 32)] == pytest.approx([0.870942, 0.976926, 0.775424], abs=2e-6)


@pytest.mark.parametrize("iterations", AFTER_EM)
def test_em(hmm, iterations):
    hmm.train(ICRAW, method="em", smoothing=0, max_steps=iterations, tolerance=0)
    assert figures(hmm) == pytest.approx(AFTER_EM[iterations], abs=1e-7)


def test_icdev_has_the_weather_that_em_finds(hmm):
    hmm.train(ICRAW, method="em", smoothing=0, max_steps=10, tolerance=0)
    assert [hmm.posterior_tagging(DAYS)] == list(TaggedCorpus(DATA / "icdev"))


@pytest.mark.slow
def test_sgd_reaches_the_counts_of_icsup_from_far_away():
    model = HiddenMarkovModel(ICSUP.tagset, ICSUP.vocab)
    model.A = model.A  # assigned values are a starting point, in place of the counts
    assert figures(model)[0] == pytest.approx(1 / 3, abs=0.02)
    model.train(ICSUP, lambda m: model_cross_entropy(m, ICSUP), 1e-5, 10, 500, 0.05)
    assert_is_spreadsheet(model, 0.01)


@pytest.mark.slow
def test_sgd_reaches_the_same_place_as_em_on_icraw(hmm):
    hmm.train(ICRAW, lambda m: model_cross_entropy(m, ICRAW), tolerance=1e-4, evalbatch_size=100, lr=0.2, smoothing=0)
    assert figures(hmm) == pytest.approx(AFTER_EM[10], abs=0.01)


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_a_zero_stays_zero(hmm, method):
    hmm.B[1, CONES] = torch.tensor([0, 0.3, 0.7], dtype=torch.float64)
    hmm.train(ICRAW, method=method, smoothing=0, max_steps=10, reg=0.01 if method == "sgd" else None)
    assert figures(hmm)[2] == 0 and figures(hmm)[3] != pytest.approx(0.3)
    assert hmm.A.isfinite().all() and hmm.B.isfinite().all()


def test_they_can_fish():
    unary = torch.tensor([[-2.0, -10], [-3, -1], [-3, -3]])  # N, V
    chain = Chain.bordered(packed([3]), unary, torch.tensor([[-math.inf, -1, -2], [-1, -3, -1], [-1, -1, -3]]))
    best = trellis.viterbi(chain)
    assert best.tolist() == [0, 1, 0] and trellis.log_z(chain, best).item() == -10


def test_posterior_decoding_may_choose_an_impossible_tagging():
    n, v, det, adj = range(4)
    pairs = torch.zeros(4, 4)
    pairs[n, v], pairs[det, adj], pairs[det, n] = 0.45, 0.35, 0.2
    chain = Chain(packed([2]), torch.zeros(2, 4), pairs.log())
    assert trellis.viterbi(chain).tolist() == [n, v] and trellis.posterior(chain).tolist() == [det, v]


def test_walk_walk_shop_clean():
    unary = torch.tensor([[0.5, 0.75, 0.25, 0], [1 / 12, 0.25, 0.375, 0.375]], dtype=torch.float64).T  # rainy, sunny
    moves = torch.tensor([[[2 / 3, 1 / 3], [0, 1]]] * 3 + [[[0, 1], [0, 1]]], dtype=torch.float64)
    chain = Chain(packed([4]), unary.log(), moves.log())
    assert trellis.log_z(chain).exp().item() == pytest.approx(0.0361328125)
    assert trellis.marginals(chain)[:, 0].tolist() == pytest.approx([0.91891892, 0.75675676, 0.43243243, 0])
    assert trellis.viterbi(chain).tolist() == [0, 0, 0, 1] and trellis.posterior(chain).tolist() == [0, 0, 1, 1]
