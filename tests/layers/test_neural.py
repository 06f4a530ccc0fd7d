import random

import numpy as np
import pytest
import torch
from conftest import corpus_of, error_on

from chaintag import trellis
from chaintag.batches import Batch, Dataset
from chaintag.layers import encoders
from chaintag.layers.encoders import ENCODERS
from chaintag.models.decoding import log_prob
from chaintag.trellis import Packing
from corpus import TaggedCorpus
from crf import CRF
from crf_neural import ConditionalRandomFieldNeural
from eval import viterbi_error_rate

CORPUS = corpus_of("a/X b/Y c/Z a/Y", "b/Z", "", "c/X a/X")


@pytest.fixture
def model():
    model = ConditionalRandomFieldNeural(CORPUS.tagset, CORPUS.vocab, None, 3)
    model.train(CORPUS, max_steps=8)
    model.network.double()
    return model


def handout_score(model, words, tags):
    """log of equation 39, one vector at a time."""
    n, rnn, zero = len(words), model.encoder, torch.zeros(3, dtype=torch.float64)
    one = zero.new_ones(1)
    bos, eos = model.embeddings["boundary"]
    w = [bos, *(model.words.own[model.counts.words[word]] for word in words), eos]
    t = [model.embeddings["tags"][i] for i in [0, *(model.counts.tags.index(tag) + 1 for tag in tags), 0]]
    bias, by_state, by_word = rnn.weights()
    M, M_ = torch.cat([bias[0], by_state[0], by_word[0]]).T, torch.cat([bias[1], by_word[1], by_state[1]]).T
    h, h_ = {-1: zero}, {n + 1: zero}
    for j in range(n + 2):
        h[j] = torch.sigmoid(M @ torch.cat([one, h[j - 1], w[j]]))
    for j in range(n + 1, -1, -1):
        h_[j - 1] = torch.sigmoid(M_ @ torch.cat([one, w[j], h_[j]]))

    A, B = model.A, model.B
    U_A = torch.cat(
        [A.context.bias[:, None], A.context.weight[:, :3], A.tags[0].weight, A.tags[1].weight, A.context.weight[:, 3:]],
        1,
    )
    U_B = torch.cat([B.context.bias[:, None], B.context.weight[:, :3], B.tags[0].weight, B.context.weight[:, 3:]], 1)
    arcs = [A.theta @ torch.sigmoid(U_A @ torch.cat([one, h[i - 2], t[i - 1], t[i], h_[i]])) for i in range(1, n + 2)]
    emits = [B.theta @ torch.sigmoid(U_B @ torch.cat([one, h[i - 1], t[i], w[i], h_[i]])) for i in range(1, n + 1)]
    return sum(arcs) + sum(emits)


def test_the_potentials_are_the_handouts(model):
    rng = random.Random(0)
    for _ in range(5):
        sentences = [[(word, rng.choice("XYZ")) for word in s.words] for s in CORPUS]
        text = TaggedCorpus.from_sentences(sentences).text
        batch = Batch(Dataset(text, model.counts, model.device), np.arange(len(text)))
        want = torch.stack([handout_score(model, *sentence) for sentence in text])
        torch.testing.assert_close(trellis.log_z(model.potentials(batch), batch.tau), want)


def test_gradcheck(model, monkeypatch):
    embedding = torch.nn.functional.embedding  # gradcheck takes only dense gradients
    monkeypatch.setattr(torch.nn.functional, "embedding", lambda rows, table, sparse: embedding(rows, table))
    batch = Batch(Dataset(CORPUS.text, model.counts, model.device), np.arange(len(CORPUS)))
    assert torch.autograd.gradcheck(lambda *_: log_prob(model, batch), list(model.network.parameters()), fast_mode=True)


def test_paired_scores_in_pieces(monkeypatch):
    monkeypatch.setattr(encoders, "_UNITS_AT_ONCE", 30)
    rng = torch.Generator().manual_seed(0)
    inputs = [
        torch.randn(shape, generator=rng, dtype=torch.float64, requires_grad=True)
        for shape in ((5, 3), (2, 2, 3), (3,))
    ]
    torch.testing.assert_close(
        encoders.paired_scores(*inputs), (inputs[0][:, None, None] + inputs[1]).sigmoid() @ inputs[2]
    )
    assert torch.autograd.gradcheck(encoders.paired_scores, inputs)


@pytest.mark.parametrize("name", ENCODERS)
def test_an_encoder_reads_both_ways_and_only_its_own_sentence(name):
    torch.manual_seed(0)
    encoder, lengths = ENCODERS[name](5, 6), [3, 200, 1, 70]
    words, packing = torch.randn(sum(lengths), 5, requires_grad=True), Packing(lengths)
    together = packing.unpack(encoder(packing.pack(words), packing))
    alone = [encoder(part, Packing([len(part)])) for part in words.split(lengths)]
    torch.testing.assert_close(together, torch.cat(alone), atol=1e-5, rtol=0)
    (reach,) = torch.autograd.grad(together[1].sum(), words)
    assert reach.any(1).nonzero().flatten().tolist() == [0, 1, 2]


def next_word(rng):
    words = rng.choices("abcd", k=rng.randint(3, 10))
    return zip(words, [*map(str.upper, words[1:]), "END"], strict=True)


def period_four(rng):
    return [("x", "AABB"[i % 4]) for i in range(rng.randint(4, 16))]


@pytest.mark.parametrize("task", [next_word, period_four])
def test_context_solves_what_stationary_potentials_cannot(task):
    rng = random.Random(0)
    train, dev, test = (TaggedCorpus.from_sentences(task(rng) for _ in range(n)) for n in (640, 100, 200))
    models = [CRF(train.tagset, train.vocab), ConditionalRandomFieldNeural(train.tagset, train.vocab, None, 8)]
    for model in models:
        model.train(train, error_on(dev))
    assert viterbi_error_rate(models[0], test) > 0.1 and viterbi_error_rate(models[1], test) <= 0.01
