import itertools

import numpy as np
import pytest
import torch
from conftest import SAMPLE, corpus_of

from chaintag import ChaintagError
from corpus import Sentence, TaggedCorpus
from eval import model_cross_entropy, viterbi_error_rate
from hmm import AwesomeHMM, Baseline, HiddenMarkovModel

MIXED = TaggedCorpus(SAMPLE / "ensup", SAMPLE / "enraw")
RAW = TaggedCorpus(SAMPLE / "enraw")
TINY = corpus_of("a/X b/Y a/X", "b/Y c/X", "c/X a/Y b/Y d/Y")


def trained(corpus, cls=HiddenMarkovModel, lexicon=None, settings=(), **options):
    model = cls(corpus.tagset, corpus.vocab, lexicon, **dict(settings))
    model.train(corpus, **options)
    return model


def test_the_matrices_have_the_structural_zeros():
    hmm, k = trained(TINY), len(TINY.tagset)
    assert hmm.A.shape == (k, k) and hmm.B.shape == (k, len(TINY.vocab) - 2)
    assert not hmm.A[:, -1].any() and not hmm.A[-2].any() and not hmm.B[-2:].any()
    torch.testing.assert_close(hmm.A.sum(1), torch.tensor([1.0, 1, 0, 1]))
    torch.testing.assert_close(hmm.B.sum(1), torch.tensor([1.0, 1, 0, 0]))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_log_prob_is_equation_1(order):
    hmm = trained(TINY, settings={"order": order})
    sentence = Sentence.of(["b", "unknown", "a"], "YXX")
    ids = TINY.integerize_sentence(sentence)
    tags = [ids[0][1]] * (order == 2) + [tag for _, tag in ids]
    n = hmm.A.dim()
    product = np.prod([hmm.A[tuple(tags[i : i + n])] for i in range(4)] + [hmm.B[t, w] for w, t in ids[1:-1]])
    assert hmm.log_prob(sentence).exp().item() == pytest.approx(product, rel=1e-4)
    assert order or torch.equal(hmm.A[0], hmm.A[1])


def test_a_lexicon_from_python_gives_equation_17():
    lexicon = torch.randn(len(TINY.vocab), 2, generator=torch.Generator().manual_seed(0))
    hmm = trained(TINY, lexicon=lexicon)
    theta = hmm.words.theta.detach() * hmm.lexicon.scale
    assert hmm.words.own is None
    torch.testing.assert_close(hmm.B[:2], (lexicon[:-2] @ theta).T.softmax(1))


def test_assigned_matrices_are_used_checked_and_saved(tmp_path, capsys):
    hmm = HiddenMarkovModel(TINY.tagset, TINY.vocab)
    hmm.A = torch.tensor([[0, 0.5, 0.5, 0], [1, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]])
    hmm.B[0] = torch.tensor([0.6, 0.1, 0.1, 0.1, 0.1])
    hmm.save(tmp_path / "m")
    for model in (hmm, HiddenMarkovModel.load(tmp_path / "m")):
        assert model.log_prob(Sentence.of(["a"])).exp().item() == pytest.approx(0.3)
    hmm.printAB()
    assert "X\t0.600\t0.100" in capsys.readouterr().out
    with pytest.raises(ChaintagError, match=r"shape \(4, 4\), got \(2, 2\)"):
        hmm.A = torch.eye(2)
    with pytest.raises(ChaintagError, match="probability distribution"):
        hmm.A = torch.ones(4, 4)


def test_a_sentence_that_no_tagging_explains_is_reported(caplog):
    assert trained(TINY, smoothing=0).tag([["a", "never"], ["c"]]) == [[None, None], ["X"]]
    assert "No tagging explains" in caplog.text and "a never" in caplog.text


@pytest.mark.parametrize("settings", [{}, {"order": 0}, {"tag_dim": 3}])
def test_the_likelihood_never_falls_under_em(settings):
    hmm = trained(MIXED, settings=settings, max_steps=1)
    hmm.network.double()
    hmm.train(RAW, method="em", smoothing=0, tolerance=0, max_steps=8 * len(RAW))
    losses = [point.watched for point in hmm.state.history]
    assert losses[-1] < losses[0] and all(b <= a + 1e-9 for a, b in itertools.pairwise(losses))


@pytest.mark.parametrize("method", ["hard-em", "mc-em"])
@pytest.mark.parametrize("cls", [HiddenMarkovModel, AwesomeHMM])
def test_em_by_guessing_learns_from_raw_text(cls, method):
    history = trained(MIXED, cls, method=method, dev=RAW).state.history
    assert history[1].watched < history[0].watched


def test_hard_em_counts_the_viterbi_tagging():
    hmm, raw = trained(TINY, method="em"), corpus_of("a b a d", "c b", "c a")
    guessed = TaggedCorpus.from_sentences(map(hmm.viterbi_tagging, raw))
    values = iter([1, 0])  # so that the one step is kept
    hmm.train(raw, lambda m: next(values), method="hard-em", smoothing=0, max_steps=1)
    counted = HiddenMarkovModel(TINY.tagset, TINY.vocab)
    counted.train(guessed, method="em", smoothing=0)
    torch.testing.assert_close((hmm.A, hmm.B), (counted.A, counted.B))


def test_anchor_and_reg_pull_as_they_should():
    def moved(**options):
        hmm, clock = trained(MIXED, max_steps=1), itertools.count(1e6, -1e4)
        start = hmm.A.clone()
        hmm.train(RAW, lambda m: next(clock), max_steps=3000, **options)
        return (hmm.A - start).abs().sum(), hmm.A.square().sum()

    free = moved()
    assert moved(anchor=100.0)[0] < free[0] / 2 and moved(reg=100.0)[1] < 0.9 * free[1]


def test_the_conditional_objective_raises_the_conditional_likelihood():
    tagged = TaggedCorpus(SAMPLE / "ensup")

    def conditional(hmm):
        return hmm.log_prob_of(tagged.text.untagged()) - hmm.log_prob_of(tagged.text)

    joint = trained(MIXED, loss=conditional, max_steps=2000)
    assert conditional(trained(MIXED, loss=conditional, max_steps=2000, objective="conditional")) < 0.8 * conditional(
        joint
    )


def test_a_file_named_three_times_counts_three_times():
    hmm = trained(corpus_of("a/X", "a/X", "a/X", "b/X"), method="em", smoothing=0)
    assert hmm.B[0, :2].tolist() == pytest.approx([0.75, 0.25])
    thrice = trained(TaggedCorpus(*[SAMPLE / "ensup"] * 3), method="em")
    assert viterbi_error_rate(thrice, TaggedCorpus(SAMPLE / "endev")) < 0.12  # it still knows which words are rare


def test_training_further_remembers_words_that_the_new_text_lacks():
    hmm, values = trained(corpus_of(*["a/X b/Y"] * 9, "a/X old/X a/X b/Y"), method="em"), iter([1, 0])
    hmm.train(corpus_of("a b", "a a b"), lambda m: next(values), method="em", max_steps=1)
    assert hmm.B[0, hmm.vocab.index("old")] > 50 * hmm.B[1, hmm.vocab.index("old")]


def test_a_tag_dictionary_binds_known_words_only():
    corpus = corpus_of(*["a/X b/Y"] * 50, "b/Y b/Y")
    free, bound = (trained(corpus, settings={"tag_dict": d}, smoothing=100.0, method="em") for d in (False, True))
    assert {tuple(tags) for tags in bound.tag([["b", "a"]] * 50, "sample")} == {("Y", "X")}
    assert len({tuple(tags) for tags in free.tag([["b", "a"]] * 50, "sample")}) > 1


@pytest.mark.parametrize("cls", [HiddenMarkovModel, AwesomeHMM])
def test_second_order_sees_two_tags_back(cls):
    corpus = corpus_of(*["a/A m/M x/P", "b/B m/M x/Q"] * 10)
    assert viterbi_error_rate(trained(corpus, cls, settings={"order": 2}), corpus) == 0
    assert viterbi_error_rate(trained(corpus, cls, settings={"order": 1}), corpus) > 0.1


def test_the_awesome_hmm_is_a_proper_distribution():
    corpus = corpus_of(*["the/D cat/N"] * 25, "the/N", "Tom/N", "a/D cat/D", "raw the")
    hmm = trained(corpus, AwesomeHMM)
    moves = hmm.transitions
    assert moves.table.shape[1] > 3  # some words have states of their own
    torch.testing.assert_close((moves.table + moves.prior).exp().sum(1), torch.ones(len(moves.table)))
    # Over the vocabulary with OOV, the one-word sentences that open with a state share that state's probability.
    words = [*corpus.vocab[:-3], "unknown"]
    total = sum(hmm.log_prob(Sentence.of([word], [tag])).exp().item() for word in words for tag in "DN")
    step = (moves.table + moves.prior).exp()
    assert total == pytest.approx(
        (step[moves.history[0, 0], 1:] * step[moves.history[0, 1:], 0]).sum().item(), rel=1e-4
    )
    assert model_cross_entropy(hmm, corpus_of("Walking/N")) == model_cross_entropy(hmm, corpus_of("42/N"))


def test_the_awesome_hmm_reads_spelling():
    hmm = trained(TaggedCorpus(SAMPLE / "ensup"), AwesomeHMM)
    assert hmm.tag([["Glorbs", "zinkled", "frumpily", "."]]) == [["N", "V", "R", "."]]


def test_the_baseline_breaks_ties_by_first_sight():
    assert trained(corpus_of("a/X b/Y b/X c/Y c/Y"), Baseline).tag([["a", "b", "new"]]) == [["X", "Y", "Y"]]
