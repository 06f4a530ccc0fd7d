"""The penalty on O changes which spans are chosen, and no probability."""

import copy
import random
from itertools import pairwise, product
from pathlib import Path

import made_up
import pytest
from conftest import corpus_of

import chaintag
from chaintag import ChaintagError


def sentences(seed):
    """Only one `may` in three is a name, so the likeliest tagging finds none."""
    rng = random.Random(seed)
    return [[("so", "O"), ("may", rng.choice(["O", "O", "B-X"])), ("left", "O")] for _ in range(300)]


@pytest.fixture(scope="module")
def model():
    return chaintag.train(sentences(0), sentences(1), max_steps=800)


def test_it_is_fitted_saved_and_overridden(cli, model):
    Path("test").write_text(made_up.table(sentences(2), "{w} {t}"))
    model.save("m")
    fitted, without = cli.metrics("test -m m"), cli.metrics("test -m m --outside_penalty 0")
    assert model.outside_penalty > 0 and fitted["spans"]["f1"] > without["spans"]["f1"] + 0.05
    assert fitted["cross_entropy"] == without["cross_entropy"]
    assert cli.metrics("test -m m --decoder posterior")["spans"]["f1"] < fitted["spans"]["f1"]


def test_the_tagging_is_the_best_under_it_and_the_confidence_is_true(cli, model):
    model.save("m")
    for words in product(["so", "may", "left"], repeat=3):
        Path("input").write_text(" ".join(words))
        (found,) = cli.jsonl("input -m m --confidence")

        def penalised(alternative):
            pairs = list(pairwise(["O", *alternative.tags, "O"]))
            return alternative.logprob - model.outside_penalty * pairs.count(("O", "O"))

        assert found["tags"] == max(model.nbest([words], 81)[0], key=penalised).tags
        marginals = [p[tag] for p, tag in zip(model.marginals([words])[0], found["tags"], strict=True)]
        assert found["confidence"] == pytest.approx(marginals, abs=1e-5)


def test_other_models_have_none(cli):
    assert "is ignored" in cli("icdev -t icsup --crf --awesome --outside_penalty 1").err
    plain = chaintag.train(corpus_of("a/B-X b/I-X c/O"), kind="crf", max_steps=5)
    assert plain.outside_penalty == 0
    with pytest.raises(ChaintagError, match="outside penalty"):
        plain.outside_penalty = 1


def test_further_training_starts_with_no_penalty_or_temperature(model):
    model, seen = copy.deepcopy(model), []
    model.state.temperature = 2.0

    def loss(model):
        seen.append((model.state.temperature, model.outside_penalty))
        return 1.0

    model.train(corpus_of("so/O may/B-X"), loss, max_steps=1)
    assert set(seen) == {(1.0, 0.0)}
