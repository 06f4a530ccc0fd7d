"""A driver script in the style of each year's starter."""

import logging
import math

import pytest
import torch
from conftest import DATA, SAMPLE, corpus_of

from chaintag import ChaintagError
from corpus import Sentence, TaggedCorpus, desupervise, sentence_str
from crf import ConditionalRandomField
from eval import model_cross_entropy, model_error_rate, tagger_write_output, viterbi_error_rate, write_tagging
from hmm import HiddenMarkovModel
from lexicon import build_lexicon


@pytest.fixture
def english():
    train = TaggedCorpus(SAMPLE / "ensup", SAMPLE / "enraw")
    return train, *(TaggedCorpus(SAMPLE / n, tagset=train.tagset, vocab=train.vocab) for n in ("ensup", "endev"))


def test_2021(english, tmp_path):
    train, sup, dev = english
    hmm = HiddenMarkovModel(train.tagset, train.vocab, build_lexicon(train, one_hot=True))
    hmm.train(
        corpus=sup,
        loss=lambda model: model_cross_entropy(model, eval_corpus=sup),
        minibatch_size=30,
        evalbatch_size=1000,
        lr=0.0001,
        reg=1,
        save_path=tmp_path / "en_hmm.pkl",
    )
    assert model_error_rate(hmm, eval_corpus=dev, known_vocab=sup.vocab) < 0.15
    tagger_write_output(hmm, dev, tmp_path / "out")
    gold = next(iter(dev))
    assert sentence_str(desupervise(gold)) == " ".join(gold.words)
    assert sentence_str(hmm.viterbi_tagging(desupervise(gold), dev)) == (tmp_path / "out").read_text().splitlines()[0]


def test_2023(tmp_path, capsys):
    icsup = TaggedCorpus(DATA / "icsup", add_oov=False)
    crf = ConditionalRandomField(icsup.tagset, icsup.vocab, build_lexicon(icsup, one_hot=True))
    crf.train(icsup, lambda model: model_cross_entropy(model, icsup), 0.0001, 10, 500, 0.01, save_path=tmp_path / "m")
    crf = ConditionalRandomField.load(tmp_path / "m", gpu=False)
    crf.updateAB()
    crf.printAB()
    assert f"\nC\t{crf.B[0, 0]:.3f}\t" in capsys.readouterr().out
    assert crf.A.shape == (4, 4) and crf.B.shape == (4, 3) and not crf.A[:, 3].any() and not crf.B[2:].any()
    three, one = map(icsup.integerize_word, "31")
    product = crf.A[3, 1] * crf.B[1, three] * crf.A[1, 0] * crf.B[0, one] * crf.A[0, 2]
    assert crf.log_forward(Sentence.of(["3", "1"], "HC")).item() == pytest.approx(math.log(product), abs=1e-4)
    assert ConditionalRandomField.load(tmp_path / "m", False).device.type == "cpu"


def test_a_crf_given_an_hmms_matrices_is_that_hmm(tmp_path):
    icsup = TaggedCorpus(DATA / "icsup", add_oov=False)
    hmm, crf = (cls(icsup.tagset, icsup.vocab) for cls in (HiddenMarkovModel, ConditionalRandomField))
    hmm.train(icsup, λ=0)
    crf.A, crf.B = hmm.A, hmm.B
    crf.save(tmp_path / "m")
    days = list(TaggedCorpus(DATA / "icraw"))
    torch.testing.assert_close(crf.load(tmp_path / "m").log_forward(days), hmm.log_forward(days))
    with pytest.raises(ChaintagError, match="at least 0"):
        crf.A = -hmm.A


def test_2024_english(english, tmp_path, caplog):
    train, sup, dev = english

    def loss(model):
        return viterbi_error_rate(model, eval_corpus=dev, known_vocab=sup.vocab, show_cross_entropy=True)

    hmm = HiddenMarkovModel(train.tagset, train.vocab, unigram=False)
    with caplog.at_level(logging.INFO):
        hmm.train(corpus=sup, loss=loss, λ=1.0, save_path=tmp_path / "ensup_hmm.pkl")
    assert "Cross-entropy" in caplog.text and loss(HiddenMarkovModel.load(tmp_path / "ensup_hmm.pkl")) < 0.3

    crf = ConditionalRandomField(train.tagset, train.vocab, unigram=True)
    crf.train(corpus=sup, loss=loss, reg=1.0, lr=0.05, minibatch_size=10, eval_interval=500, max_steps=2000)
    assert crf.unigram and not hmm.unigram and loss(crf) < 0.3
    write_tagging(crf, dev, tmp_path / "out")
    assert len(TaggedCorpus(tmp_path / "out")) == len(dev)


def test_2024_ice_cream_ends_where_em_does():
    icsup = TaggedCorpus(DATA / "icsup", add_oov=False)
    icraw = TaggedCorpus(DATA / "icraw", tagset=icsup.tagset, vocab=icsup.vocab)
    by_default, by_em = (HiddenMarkovModel(icsup.tagset, icsup.vocab) for _ in range(2))
    for hmm in (by_default, by_em):
        hmm.train(corpus=icsup, loss=lambda model: model_cross_entropy(model, icsup), tolerance=0.0001)
    by_default.train(corpus=icraw, loss=lambda model: model_cross_entropy(model, icraw), tolerance=0.0001)
    by_em.train(icraw, method="em", λ=0, max_steps=10, tolerance=0)
    torch.testing.assert_close((by_default.A, by_default.B), (by_em.A, by_em.B), atol=0.01, rtol=0)


def test_2025_flags(cli):
    assert "Training a new crf model" in cli("icdev -t icsup --crf --rnn_dim 0 --max_steps 4").err
    assert cli.metrics("-t icsup -λ 1 icdev") == cli.metrics("icdev -t icsup -λ 1") != cli.metrics("icdev -t icsup")
    assert "got 'x'" in cli.fails("icdev -t icsup -λ 1 x") and "before --train" in cli.fails("-t icsup icdev")


@pytest.mark.parametrize("cls", [HiddenMarkovModel, ConditionalRandomField])
def test_a_list_of_sentences_gives_a_result_for_each(cls):
    corpus = corpus_of("a/X b/Y", "b/Y a/X b/X")
    model, sentences = cls(corpus.tagset, corpus.vocab), list(corpus_of("a", "", "b/Y a a/X", "a/Q"))
    model.train(corpus, max_steps=10)
    for method in (model.log_prob, model.log_forward):
        torch.testing.assert_close(method(sentences, corpus), torch.stack([method(s, corpus) for s in sentences]))
        assert method([]).shape == (0,) and method(sentences).requires_grad
    for method in (model.viterbi_tagging, model.posterior_tagging):
        assert method(sentences, corpus) == [method(sentence, corpus) for sentence in sentences]


@pytest.mark.parametrize("spelling", ["--rnn-dim", "--rnn_dim", "--rnn"])
def test_2025_spells_rnn_dim_with_a_hyphen(cli, spelling):
    assert "new neural model" in cli("icdev -t icsup --crf --max_steps 4", spelling, "2").err


def test_2024_lexicon_takes_in_the_input_words_that_have_embeddings(tmp_path):
    (tmp_path / "vectors").write_text("a 1 0\nb 0 1\nnew 2 0\nother 0 2\n")
    train, test = corpus_of("a/X b/Y", "b/Y a/X"), corpus_of("new b unknown")
    lexicon = build_lexicon(train, embeddings_file=tmp_path / "vectors", newvocab=test.vocab, problex=True)
    assert list(train.vocab) == ["a", "b", "_OOV_", "new", "_EOS_WORD_", "_BOS_WORD_"]
    assert lexicon[train.vocab.index("new")].tolist() == [2, 0, 0, 0, 0]
    assert lexicon[:, 2:].equal(build_lexicon(train, log_counts=True))
    crf = ConditionalRandomField(train.tagset, train.vocab, lexicon)
    crf.train(train)
    assert crf.tag([["b", "new"]]) == [["Y", "X"]]
