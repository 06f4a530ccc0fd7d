"""The vectorized feature machinery against plain Python."""

import random
from itertools import groupby

import numpy as np
import pytest
import torch
from conftest import SAMPLE, corpus_of

import chaintag
from chaintag.batches import Batch, Dataset
from chaintag.compiled.constants import Cut
from chaintag.corpora.counts import ngrams
from chaintag.corpora.text import TokenTable
from chaintag.features.hashing import KeyIndex, Strings, code_points
from chaintag.features.spelling import cut_words, rarities, word_attributes
from chaintag.layers.sparse import SparseWeights
from chaintag.optimization.optimizer import Optimizer, StepRule
from corpus import TaggedCorpus
from crf import AwesomeCRF


def same_partition(keys, strings):
    return len(set(keys.tolist())) == len(set(strings)) == len(set(zip(keys.tolist(), strings, strict=True)))


def test_keys_are_equal_exactly_when_the_substrings_are():
    rng = random.Random(0)
    words = ["".join(rng.choices("ab-é日\0", k=rng.randint(0, 6))) for _ in range(500)]
    ways = [(Cut.PREFIX, 2), (Cut.SUFFIX, 3), (Cut.STEM, 1), (Cut.AFTER_LAST, ord("-")), (Cut.COLLAPSED, 0)]
    lengths, table = np.array([list(map(len, words))]), np.array([(0, how, n) for how, n in ways])
    keys = np.append(Strings.of(words).whole(), cut_words(None, code_points("".join(words)), lengths, table))
    cuts = [
        lambda w: w,
        lambda w: w[:2],
        lambda w: w[-3:],
        lambda w: w[:-1],
        lambda w: w.rpartition("-")[2] * ("-" in w),
        lambda w: "".join(letter for letter, _ in groupby(w)),
    ]
    assert same_partition(keys, [cut(word) for cut in cuts for word in words])


def test_shapes():
    words = {
        "Hello": "Xx",
        "Žluť": "Xx",
        "McCoy": "XxXx",
        "": "",
        "dog": "x",
        "ßé": "x",
        "3.14": "d.d",
        "١٢": "d",
        "7": "d",
        "日本": "o",
    }
    assert same_partition(word_attributes(list(words))["shape"], list(words.values()))


@pytest.mark.parametrize("size", [0, 1, 3000])
def test_the_index_finds_what_a_dict_finds(size):
    rng = np.random.default_rng(0)
    pool = np.append(
        rng.integers(0, 2**64, 4000, dtype=np.uint64), np.array([0, 1, 2, 2**63 - 1, 2**63, 2**64 - 1], np.uint64)
    )
    keys = rng.permutation(pool)[:size]
    rows = {key: i + 1 for i, key in enumerate(keys.tolist())}
    assert KeyIndex(keys).find(pool).tolist() == [rows.get(key, 0) for key in pool.tolist()]


def test_sparse_weights_match_a_dense_sum():
    table = SparseWeights(3, std=1.0)
    table.learn((np.array([7, 8, 9, 9, 5, 5, 7], np.uint64), 0.5))
    rows = table.rows(np.array([[7, 8, 7], [9, 7, 1]], np.uint64))
    assert len(table.keys) == 3 and (rows == 0).tolist() == [[False, True, False], [False, False, True]]
    dense = torch.nn.functional.embedding(torch.from_numpy(rows), table.values, padding_idx=0).sum(1)
    torch.testing.assert_close(table(rows), dense)
    sparse, plain = (torch.autograd.grad(out.square().sum(), table.values)[0] for out in (table(rows), dense))
    torch.testing.assert_close(sparse.to_dense(), plain)


@pytest.mark.parametrize("n", [2, 3])
def test_ngrams_and_neighbours_stop_at_the_edges(n):
    sentences = [[1, 2, 3], [], [4], [5, 6]]
    padded = [[0] * (n - 1) + s + [0] for s in sentences]
    assert ngrams(np.arange(1, 7), np.array([3, 0, 1, 2]), n).tolist() == [
        p[i : i + n] for p in padded for i in range(len(p) - n + 1)
    ]
    text = TokenTable.of((list(map(str, s)), None) for s in sentences)
    for offset in (1 - n, n - 1):
        want = [s[i + offset] if 0 <= i + offset < len(s) else 0 for s in sentences for i in range(len(s))]
        assert text.neighbours(np.arange(1, 7), offset, 0).tolist() == want


def test_features_sum_the_same_by_type_as_by_token(monkeypatch):
    corpus = TaggedCorpus(SAMPLE / "endev")
    model = AwesomeCRF(corpus.tagset, corpus.vocab)
    model.train(corpus, max_steps=200)
    monkeypatch.setattr(model.features.plan, "dropout", 0)
    batch = Batch(Dataset(TaggedCorpus(SAMPLE / "enraw").text, model.counts, model.device), np.arange(50))
    torch.testing.assert_close(model.features.eval()(batch), model.features.train()(batch))


def test_adam_is_torchs():
    ours, theirs = (torch.ones(4, 2, requires_grad=True) for _ in range(2))
    optimizer, reference = Optimizer({ours: StepRule(0.1)}), torch.optim.Adam([theirs], 0.1, (0.9, 0.99))
    for gradient in torch.randn(10, 4, 2, generator=torch.Generator().manual_seed(0)):
        optimizer.step([gradient])
        theirs.grad = gradient
        reference.step()
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("power", [0, 2])
def test_the_lazy_average_is_the_average(power):
    weights, rng, seen = torch.zeros(5, 2), torch.Generator().manual_seed(0), []
    optimizer = Optimizer({weights: StepRule(0.5, adagrad=True)}, average=power)
    for _ in range(8):
        optimizer.step([(torch.randn(5, 2, generator=rng) * (torch.rand(5, 1, generator=rng) < 0.5)).to_sparse(1)])
        seen.append(weights.clone())
    shares = (torch.arange(9.0) / 8).pow(power + 1).diff()
    with optimizer.averaged():
        torch.testing.assert_close(weights, torch.einsum("s,sij->ij", shares, torch.stack(seen)))
    assert torch.equal(weights, seen[-1])


def test_a_training_token_is_as_rare_as_it_would_be_in_new_text():
    corpus = corpus_of("once/A twice/A twice/A")
    counts = chaintag.train(corpus, max_steps=1).counts
    in_training, in_new_text = rarities(["once", "twice"], counts, True), rarities(["never", "once"], counts, False)
    assert in_training.tolist() == in_new_text.tolist() and in_training[0, 0] != in_training[0, 1]
