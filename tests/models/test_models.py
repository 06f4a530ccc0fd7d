"""The invariants that every model keeps."""

import itertools
import math
import random
from unittest.mock import patch

import numpy as np
import pytest
import torch
from conftest import corpus_of, error_on
from variants import DEV, TRAIN, VARIANTS, WORDS, build, name_of, train

from chaintag import ChaintagError, compiled
from chaintag.batches import Batch, Dataset
from chaintag.inference.decode import DecodeOptions
from chaintag.models.kinds import model_class
from corpus import Sentence, TaggedCorpus
from eval import evaluate, model_cross_entropy, viterbi_error_rate
from lexicon import build_lexicon
from tagger import Tagger

# Every variant runs with the compiled loops, and the plain ones without them too.
PLAIN = [variant for variant in VARIANTS if variant[1].keys() <= {"rnn_dim"}]
CASES = [*((variant, "1") for variant in VARIANTS), *((variant, "0") for variant in PLAIN)]


def behaviour(model):
    return model.tag(WORDS), model.log_prob_of(DEV.text)


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{name_of(case[0])}-fast={case[1]}")
def case(request):
    return request.param


@pytest.fixture
def variant(case, monkeypatch):
    monkeypatch.setattr(compiled, "choice", case[1])
    return case[0]


@pytest.fixture(scope="module")
def trained(case):
    with patch.object(compiled, "choice", case[1]):
        return train(build(case[0]))


@pytest.fixture
def model(trained, variant):
    return trained


@pytest.fixture
def copy(model, tmp_path):
    model.save(tmp_path / "model.pkl")
    return Tagger.load(tmp_path / "model.pkl")


def test_it_learns(model):
    assert viterbi_error_rate(model, DEV) < 0.62  # always guessing the commonest tag is wrong 72% of the time
    assert 0 < model_cross_entropy(model, DEV) < 10


def test_a_saved_model_is_the_same_model(model, copy):
    assert type(copy) is type(model) and (copy.tagset, copy.vocab) == (model.tagset, model.vocab)
    assert behaviour(copy) == behaviour(model) and evaluate(copy, DEV) == evaluate(model, DEV)


def test_alone_and_batched(model):
    assert model.tag([[], *WORDS, []]) == [[], *(model.viterbi_tagging(s, DEV).tags for s in DEV), []]
    assert model.tag(WORDS, "posterior") == [model.posterior_tagging(s, DEV).tags for s in DEV]
    assert model.log_prob_of(DEV.text) == pytest.approx(sum(model.log_prob(s, DEV).item() for s in DEV), rel=1e-4)


def test_nothing_to_tag(model):
    assert model.tag([]) == [] and model.tag([[]]) == [[]]
    assert model.log_prob(Sentence.of([])).item() <= 0


@pytest.mark.slow
def test_the_same_seed_gives_the_same_model(variant, model):
    torch.manual_seed(123)  # the caller's random numbers neither matter nor change
    before = torch.get_rng_state()
    assert behaviour(train(build(variant))) == behaviour(model)
    assert torch.equal(before, torch.get_rng_state())


def test_gold_tags_do_not_leak(model):
    rng = random.Random(0)
    wrong = TaggedCorpus.from_sentences(Sentence.of(w, rng.choices(model.counts.tags, k=len(w))) for w in WORDS)
    results = [
        model.tagging_of(text, DecodeOptions(confidence=True)) for text in (DEV.text, wrong.text, DEV.text.untagged())
    ]
    assert all((r.tags == results[0].tags).all() and (r.confidence == results[0].confidence).all() for r in results)
    assert "fishermen" in model.vocab and "willows" not in model.vocab  # from the raw text, and only in DEV


@pytest.mark.slow
def test_only_real_tags_are_predicted(model):
    odd = [["_EOS_WORD_", "_OOV_", "_BOS_WORD_", "", "日本語", "x" * 5000, "\ud800"]]
    for decoder in ("viterbi", "posterior", "sample"):
        assert {tag for tags in model.tag(odd + WORDS, decoder) for tag in tags} <= set(model.tagset[:-2])


def test_kept_tags_are_kept_and_nbest_starts_with_viterbi(model):
    text = corpus_of("The/V dog barks/D ./.").text
    result = model.tagging_of(text, DecodeOptions(keep_tags=True, nbest=3, confidence=True))
    (tagged,) = result.for_writing()
    assert tagged.tags[::2] == ["V", "D"] and tagged.confidence[::2] == pytest.approx([1, 1])
    assert tagged.nbest[0][0] == tagged.tags and sum(math.exp(p) for _, p in tagged.nbest) <= 1.0001


@pytest.mark.slow
def test_a_saved_model_trains_further_with_new_words_and_tags(copy):
    before = viterbi_error_rate(copy, DEV)
    more = TaggedCorpus.from_sentences(
        [*TRAIN, *corpus_of(*(f"The/D zorp/NEW {verb}/V ./." for verb in ("left", "rose", "sang") * 20))]
    )
    copy.train(more, max_steps=1000)
    assert copy.tag([["The", "zorp", "left", "."]])[0][1] == "NEW"
    assert "zorp" in copy.vocab and copy.tagset[-3:] == ["NEW", "_EOS_TAG_", "_BOS_TAG_"]
    assert viterbi_error_rate(copy, DEV) < before + 0.1


def test_training_again_on_the_same_corpus_counts_nothing_twice(model, copy):
    train(copy, steps=20)
    assert (copy.counts.by_tag == model.counts.by_tag).all()
    assert viterbi_error_rate(copy, DEV) < viterbi_error_rate(model, DEV) + 0.02


@pytest.mark.slow
def test_a_little_more_data_does_not_wreck_it(copy):
    before = viterbi_error_rate(copy, DEV)
    train(copy, corpus_of("The/D zorp/N left/V the/D town/N ./.", "The zorp was in the box ."), steps=20)
    assert viterbi_error_rate(copy, DEV) < before + 0.02


@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device(variant, model, tmp_path):
    with torch.device("meta"):
        other = train(build(variant))
        other.save(tmp_path / "model.pkl")
        loaded = Tagger.load(tmp_path / "model.pkl", device="cpu")
        for decoder in ("posterior", "sample"):
            loaded.tagging_of(DEV.text, DecodeOptions(decoder, confidence=True, nbest=2, keep_tags=True))
        found = behaviour(loaded)
    assert found == behaviour(model)


def test_probabilities_sum_over_taggings(variant):
    corpus = corpus_of("a/X b/Y a/X", "b/Y c/Z", "c/X a b/Y", "a/Z d/Y")
    model, words = build(variant, corpus), ["a", "new", "b"]
    model.train(corpus, max_steps=20)
    total = sum(model.log_prob(Sentence.of(words, tags)).exp().item() for tags in itertools.product("XYZ", repeat=3))
    marginal = model.log_prob(Sentence.of(words)).exp().item()
    assert total == pytest.approx(marginal, rel=0.02 if model.settings.order == 2 else 1e-4)  # order 2 prunes
    assert model.generative or marginal == pytest.approx(1)
    assert model.log_prob(Sentence.of(words, "XYQ")).item() == -math.inf


@pytest.mark.parametrize("kind", ["crf", "crf-awesome"])
@pytest.mark.parametrize("objective", ["conditional", "perceptron", "svm"])
def test_each_objective_learns_from_partly_tagged_sentences(kind, objective):
    partial = TaggedCorpus.from_sentences(
        [(w, t if (i + j) % 3 else None) for j, (w, t) in enumerate(s[1:-1])] for i, s in enumerate(TRAIN)
    )
    model = build((kind, {}), partial)
    model.train(partial, error_on(DEV), objective=objective, max_steps=1500)
    assert viterbi_error_rate(model, DEV) < 0.35


def test_count_features_hide_a_training_token_from_itself():
    corpus = corpus_of("once/X twice/X", "twice/Y")
    model = build(("crf", {"problex": True}), corpus)
    model.train(corpus, max_steps=2)
    model.words.own.data.zero_()
    model.words.by_count.data = torch.tensor([[0.0, 0], [1, 0], [0, 1]])
    batch = Batch(Dataset(corpus.text, model.counts, model.device), np.arange(1))
    assert model.words(batch).expm1().round().tolist() == [[1, 0], [1, 1]]
    assert model.words.train()(batch).expm1().round().tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize("flags", ["", "--awesome", "--crf", "--crf --awesome", "--crf -r 4", "--crf -a -r 4"])
def test_a_word_known_only_to_the_lexicon_is_tagged_by_its_vector(cli, tmp_path, flags):
    rng = random.Random(0)
    words = {f"w{i:03}": rng.choice("XY") for i in range(240)}
    (tmp_path / "vectors").write_text("".join(f"{w} {int(t == 'X')} {int(t == 'Y')}\n" for w, t in words.items()))
    tokens = [f"{word}/{tag}" for word, tag in words.items()]
    for name, part in (("train", tokens[:200]), ("test", tokens[200:])):
        (tmp_path / name).write_text("".join(f"{a} {b}\n" for a, b in zip(part[::2], part[1::2], strict=True)))
    cli("test -t train -l vectors -m model.pkl --loss viterbi_error --max_steps 3000", flags)
    (tmp_path / "vectors").unlink()
    assert cli.metrics("test -m model.pkl")["accuracy"]["novel"] >= 0.9


@pytest.mark.parametrize("kind", ["hmm", "hmm-awesome", "crf", "neural"])
@pytest.mark.parametrize(
    "columns", [{"one_hot": True}, {"log_counts": True, "affixes": True}, {"one_hot": True, "log_counts": True}]
)
def test_lexicons_from_build_lexicon(kind, columns, monkeypatch, tmp_path):
    monkeypatch.setattr("lexicon._LARGEST_DENSE", 100_000)
    model = model_class(kind)(TRAIN.tagset, TRAIN.vocab, build_lexicon(TRAIN, **columns), *[4] * (kind == "neural"))
    train(model).save(tmp_path / "model.pkl")
    assert viterbi_error_rate(type(model).load(tmp_path / "model.pkl"), DEV) == viterbi_error_rate(model, DEV) < 0.62


def test_mistakes_in_python_are_named():
    model = build(("crf", {}))
    with pytest.raises(ChaintagError, match="split it first"):
        model.tag(["The dog barks"])
    with pytest.raises(ChaintagError, match="--order 2 does not apply"):
        build(("crf", {"order": 2}))
    with pytest.raises(ChaintagError, match=r"rows, one a word, got shape \(3, 2\)"):
        model_class("crf")(TRAIN.tagset, TRAIN.vocab, torch.ones(3, 2))
    with pytest.raises(ChaintagError, match="minibatch_size must be at least 1"):
        model.train(TRAIN, minibatch_size=0)
    with pytest.raises(ChaintagError, match="no tags"):
        model.train(corpus_of("only raw words"))
