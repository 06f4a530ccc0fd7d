"""Tags scored through their parts, a shortlist for each token, and small model files."""

import itertools
import math
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import treebank

import chaintag
from chaintag import archive, trellis
from chaintag.corpora.tags import choose_tag_split, part_membership
from chaintag.optimization.objectives import conditional
from chaintag.trellis import Chain, Packing
from chaintag.trellis.potentials import shortlist
from corpus import TaggedCorpus

TRAIN, DEV = treebank.sentences(0, 400), treebank.sentences(1, 200)


def pairs(sentences):
    return [[(token["word"], token["feats"]) for token in sentence] for sentence in sentences]


def random_chain(seed):
    torch.manual_seed(seed)
    return Chain.bordered(
        Packing([4, 0, 1, 6]), torch.randn(11, 9).requires_grad_(), torch.randn(10, 10).requires_grad_()
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_shortlist_is_the_whole_trellis_with_the_other_tags_ruled_out(seed):
    chain = random_chain(seed)
    third_best = chain.unary.topk(3).values[:, -1:]
    short, masked = (
        replace(chain, candidates=3),
        replace(chain, unary=chain.unary.masked_fill(chain.unary < third_best, -math.inf)),
    )
    gradients = [torch.autograd.grad(trellis.log_z(each).sum(), chain.transitions) for each in (short, masked)]
    torch.testing.assert_close(*gradients)
    for function in (
        trellis.log_z,
        trellis.marginals,
        trellis.viterbi,
        trellis.posterior,
        lambda c: trellis.nbest(c, 5),
    ):
        torch.testing.assert_close(function(short), function(masked))
    assert masked.unary.gather(1, trellis.sample(short)[:, None]).isfinite().all()


def test_gold_tags_are_on_the_shortlist_so_no_probability_exceeds_1():
    chain = random_chain(0)
    worst = chain.unary.argmin(1)
    chain.transitions.data[worst[:, None], worst] += 20
    assert (conditional(replace(chain, candidates=2), worst) >= -1e-4).all()
    assert (shortlist(replace(chain, candidates=2), keep=worst).tags == worst[:, None]).any(1).all()


def test_on_a_shortlist_ties_still_go_to_the_earlier_tag():
    unary = torch.tensor([[0.0, 1, 0, 2, 3], [3, 0, 2, 0, 1]])
    table = torch.zeros(6, 6)
    table[1:, 1:] = -unary[0, :, None] - unary[1]  # so every path scores 0
    chain = replace(Chain.bordered(Packing([2]), unary, table), candidates=3)
    assert trellis.viterbi(chain).tolist() == [1, 0]


def test_to_have_a_feature_at_all_is_a_part():
    dative, genitive, verb = part_membership(["Case=Dat", "Case=Gen", "Tense=Past"], "|")
    assert (dative @ genitive, dative @ verb) == (1, 0)


@pytest.mark.parametrize(
    "pattern, way",
    [("A={}|B={}", "|"), ("N;{};{}", ";"), ("n:{}:{}", ":"), ("N{:x}-{:x}", "letters"), ("{}x{}", "whole")],
)
def test_how_tags_are_split_and_that_new_ones_leave_the_old_parts_in_place(pattern, way):
    tags = [pattern.format(i, j) for i in range(15) for j in range(15)]
    assert choose_tag_split(tags) == way and choose_tag_split(tags[:100]) == "none"
    if way != "whole":
        old, new = part_membership(tags[:150], way), part_membership(tags, way)
        assert np.array_equal(new[:150, : old.shape[1]], old) and len(np.unique(new, axis=0)) == len(tags)


def test_rare_bundles_learn_from_common_ones():
    rng = random.Random(0)

    def sentences(bundles):
        return [[(f"{a}{rng.getrandbits(30):09}{b}", f"First={a}|Last={b}")] for a, b in bundles]

    every = list(itertools.product("abcdefghijklmn", repeat=2))
    train, dev = sentences(rng.sample(every, 30) * 30 + every), sentences(every)
    by_parts, whole = (chaintag.evaluate(chaintag.train(train, dev, tag_parts=way), dev) for way in (None, "whole"))
    assert by_parts["accuracy"]["all"] > whole["accuracy"]["all"] + 0.2


def test_a_large_tagset_has_a_small_file_and_trains_further(tmp_path):
    by_parts = chaintag.train(pairs(TRAIN), pairs(DEV))
    accuracy = chaintag.evaluate(by_parts, pairs(DEV))["accuracy"]["all"]
    by_parts.save(tmp_path / "m")
    weights = by_parts.features.weights.values
    assert (tmp_path / "m").stat().st_size < weights.nbytes / 4
    assert chaintag.load(tmp_path / "m").marginals(treebank.words(DEV[:9])) == by_parts.marginals(
        treebank.words(DEV[:9])
    )

    new = [[("zzz", "Case=Voc|Number=Plur"), (".", "_")]] * 5
    by_parts.train(TaggedCorpus.from_sentences(pairs(TRAIN) + new), max_steps=2000)
    assert by_parts.tag([["zzz", "."]]) == [["Case=Voc|Number=Plur", "_"]]
    assert chaintag.evaluate(by_parts, pairs(DEV))["accuracy"]["all"] > accuracy - 0.02 > 0.85


def test_of_too_many_bundles_the_commonest_are_learned(cli):
    sentences = [
        [token | {"feats": f"N={i}"} for token in sentence[:1]] + sentence[1:] for i, sentence in enumerate(TRAIN * 6)
    ]
    Path("train").write_text(treebank.conllu(sentences))
    assert "only the commonest 2,000 are learned" in cli("train -t train --column feats --baseline -m m").err
    assert chaintag.load("m").tag([["."]]) == [["_"]]


@pytest.mark.parametrize(
    "values",
    [
        [0, 1 / 32, -3.5],
        [0, 700.25],
        [0, 5.0],
        [0, -3 / 256],
        [0, 0.1],
        [0, -math.inf, math.nan],
        [1e9, 0],
        [-5, 0, 2**40],
    ],
    ids=str,
)
def test_compression_loses_nothing(values):
    tensor = torch.tensor(values).repeat(3000, 1).T
    saved = archive.compress_table(tensor.numpy())
    assert isinstance(saved, dict)
    torch.testing.assert_close(torch.from_numpy(archive.expand_table(saved)), tensor, rtol=0, atol=0, equal_nan=True)
