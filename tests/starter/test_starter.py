"""The names that scripts written for the course's starter rely on."""

import itertools
import math

import pytest
import torch
from conftest import DATA, SAMPLE, corpus_of
from typeguard import TypeCheckError

import eval as evaluation
import logsumexp_safe
from corpus import BOS_TAG, BOS_WORD, EOS_TAG, EOS_WORD, OOV_WORD, Sentence, TaggedCorpus
from crf import CRF, ConditionalRandomField
from crf_neural import ConditionalRandomFieldNeural
from hmm import HiddenMarkovModel
from integerize import Integerizer
from lexicon import build_lexicon


def test_integerizer():
    numbers = Integerizer("abca")
    assert (len(numbers), numbers.index("c"), numbers.index("z"), numbers.index("z", add=True)) == (3, 2, None, 3)
    numbers.add("a")
    numbers.update("yz")
    assert list(numbers) == list("abczy") and numbers[1] == "b" and numbers[-2:] == ["z", "y"] and "y" in numbers
    assert numbers == Integerizer("abczy") != Integerizer("bacz")


def test_safe_logsumexp_has_a_gradient_at_minus_infinity():
    x = torch.tensor([[-math.inf, -math.inf], [0.0, -math.inf]], requires_grad=True)
    for total in (
        torch.logsumexp(x, 1, safe_inf=True),
        x.logsumexp(dim=1, safe_inf=True),
        torch.logaddexp(*x.T, safe_inf=True),
    ):
        assert total.tolist() == [-math.inf, 0]
        assert torch.autograd.grad(total.sum(), x)[0].tolist() == [[0, 0], [1, 0]]
    assert torch.autograd.gradcheck(
        logsumexp_safe.logsumexp, (torch.arange(6.0).double().view(2, 3).requires_grad_(), 0)
    )


@pytest.mark.filterwarnings("ignore:.*jit.*")
def test_other_callers_of_logsumexp_see_no_change():
    def total(x):
        return torch.logsumexp(x, 0)

    x = torch.full((2,), -math.inf, requires_grad=True)
    assert torch.autograd.grad(total(x), x)[0].isnan().all()
    assert torch.jit.script(total)(torch.zeros(2)).item() == pytest.approx(math.log(2))


def test_corpus(tmp_path):
    (tmp_path / "f").write_text("b/Y a/X b\n\nc/X b/Y\n")
    corpus = TaggedCorpus(str(tmp_path / "f"))
    first, second = corpus
    assert list(corpus.tagset) == ["Y", "X", EOS_TAG, BOS_TAG]
    assert list(corpus.vocab) == ["b", "a", "c", OOV_WORD, EOS_WORD, BOS_WORD]
    assert first == [(BOS_WORD, BOS_TAG), ("b", "Y"), ("a", "X"), ("b", None), (EOS_WORD, EOS_TAG)]
    assert (str(first), str(first.desupervise())) == ("b/Y a/X b", "b a b") and first.desupervise()[0] == first[0]
    assert second.is_supervised() and not first.is_supervised()
    assert len(corpus) == 2 and corpus.num_tokens() == len(list(corpus.get_tokens())) == 7
    assert corpus.integerize_sentence(first) == [(5, 3), (0, 0), (1, 1), (0, None), (4, 2)]
    assert (corpus.integerize_word("new"), corpus.integerize_word(EOS_WORD), corpus.integerize_tag("X")) == (3, 4, 1)
    assert list(itertools.islice(corpus.draw_sentences_forever(False), 4)) == [*corpus.get_sentences()] * 2
    assert sorted(map(str, itertools.islice(corpus.draw_sentences_forever(), 2))) == sorted(map(str, corpus))

    common = TaggedCorpus(tmp_path / "f", vocab_threshold=2, add_oov=False)
    assert list(common.vocab) == ["b", EOS_WORD, BOS_WORD] and list(common) == list(corpus)
    with pytest.raises(KeyError, match="no OOV"):
        common.integerize_word("a")
    with pytest.raises(TypeCheckError, match="vocab"):
        TaggedCorpus(tmp_path / "f", vocab=["a"])


def test_a_word_spelled_like_a_reserved_one_is_ordinary():
    corpus = corpus_of("_OOV_/N _EOS_WORD_/V")
    assert [word for word, _ in corpus.integerize_sentence(next(iter(corpus)))] == [4, 0, 1, 3]


def test_build_lexicon(tmp_path):
    corpus = corpus_of("The/D cat/N the/D", "cat/V dog")
    (tmp_path / "v").write_text("4 2\nOOV\t1\t1\nOOL\t2\t2\nthe\t3\t3\ncat\t4\t4\n")
    assert torch.equal(build_lexicon(corpus, one_hot=True), torch.eye(7))
    assert build_lexicon(corpus, embeddings_file=tmp_path / "v")[:5, 0].tolist() == [3, 4, 3, 2, 1]
    counts = build_lexicon(corpus, log_counts=True).expm1().round()
    assert counts[:5].tolist() == [[1, 0, 0, 1], [0, 1, 1, 2], [1, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]]
    rhymes = build_lexicon(corpus_of("bat cat hat mat rat dog"), affixes=True)  # -t and -at
    assert rhymes.sum(1).tolist() == [2] * 5 + [0] * 4
    large = build_lexicon(corpus_of(" ".join(f"w{i}" for i in range(20_000))), one_hot=True)
    assert large.is_sparse and large.shape == (20_003, 20_003) and large[7, 7] == 1


@pytest.mark.parametrize("cls", [HiddenMarkovModel, ConditionalRandomField, ConditionalRandomFieldNeural])
def test_a_starter_script(cls, tmp_path):
    icsup = TaggedCorpus(DATA / "icsup", add_oov=False)
    icdev = TaggedCorpus(DATA / "icdev", tagset=icsup.tagset, vocab=icsup.vocab)
    arguments = {"rnn_dim": 3} if cls is ConditionalRandomFieldNeural else {}
    model = cls(icsup.tagset, icsup.vocab, lexicon=build_lexicon(icsup, one_hot=True), unigram=False, **arguments)
    before = evaluation.model_cross_entropy(model, icsup)
    model.train(
        corpus=icsup,
        loss=lambda m: evaluation.model_cross_entropy(m, eval_corpus=icsup),
        minibatch_size=10,
        evalbatch_size=100,
        max_steps=400,
        lr=0.05,
        reg=0.1,
        tolerance=0.0001,
        save_path=tmp_path / "m.pkl",
    )
    model = cls.load(str(tmp_path / "m.pkl"), device="cpu")
    assert evaluation.model_cross_entropy(model, icsup) < 0.8 * before and CRF is ConditionalRandomField

    (gold,) = icdev
    conditional = model.log_forward(gold, icdev) - model.log_forward(gold.desupervise(), icdev)
    assert model.logprob(gold, icdev).item() == pytest.approx(
        (model.log_forward(gold, icdev) if model.generative else conditional).item()
    )
    tagger = evaluation.viterbi_tagger(model, icdev)
    assert (
        evaluation.viterbi_error_rate(model, icdev, known_vocab=icsup.vocab)
        == evaluation.tagger_error_rate(tagger, icdev)
        < 0.4
    )
    for source in (model, tagger):
        evaluation.write_tagging(source, icdev, tmp_path / "out")
        assert (tmp_path / "out").read_text() == f"{model.viterbi_tagging(gold, icdev)}\n"


def test_known_seen_and_novel():
    known, entrain = corpus_of("a/X"), corpus_of("a/X", "b")
    (gold,) = entrain.with_text(corpus_of("a/X a/Y b/X c/X d").text)
    counts = evaluation.eval_tagging(Sentence.of(gold.words, "XXXYY"), gold, known.vocab)
    assert [(counts["NUM", key], counts["DENOM", key]) for key in ("ALL", "KNOWN", "SEEN", "NOVEL")] == [
        (2, 4),
        (1, 2),
        (1, 1),
        (0, 1),
    ]


def test_the_starters_figures_are_the_command_lines(caplog):
    train, sup = TaggedCorpus(SAMPLE / "ensup", SAMPLE / "enraw"), TaggedCorpus(SAMPLE / "ensup")
    dev = TaggedCorpus(SAMPLE / "endev", tagset=train.tagset, vocab=train.vocab)
    model = HiddenMarkovModel(train.tagset, train.vocab)
    model.train(train, method="em", max_steps=1)
    with caplog.at_level("INFO"):
        evaluation.viterbi_error_rate(model, dev, sup.vocab)
    accuracy = evaluation.evaluate(model, dev)["accuracy"]
    assert (
        "Tagging accuracy: all: {all:.3%}, known: {known:.3%}, seen: {seen:.3%}, novel: {novel:.3%}".format(**accuracy)
        in caplog.text
    )
