"""--explain, model.explain, and the estimator's weights by name."""

import itertools
import json
import pickle
from pathlib import Path

import made_up
import numpy as np
import pytest
import treebank
from conftest import FIXTURES, SAMPLE, corpus_of

import chaintag
from chaintag.corpora.text import TokenTable
from chaintag.features.templates import STYLES
from chaintag.inference.frozen import obstacle_to_freezing
from chaintag.inference.model_file import ModelFile
from corpus import TaggedCorpus

DEV = [words for words, _ in TaggedCorpus(SAMPLE / "endev").text][:8]
LINEAR = [path for path in sorted(FIXTURES.glob("v*/*.pkl")) if not obstacle_to_freezing(ModelFile.read(path))]


def assert_adds_up(model, sentences, **options):
    explanations = model.explain(sentences, **options)
    assert [[token["tag"] for token in each] for each in explanations] == model.tag(sentences, **options)
    contested = [token for token in itertools.chain(*explanations) if token["runner_up"]]
    for token in contested:
        assert token["runner_up"] != token["tag"]
        assert token["margin"] == pytest.approx(token["score"] - token["runner_up_score"], abs=1e-5)
        assert sum(term["weight"] for term in token["terms"]) == pytest.approx(token["margin"], abs=1e-3)
    assert contested
    return {term["feature"] for token in contested for term in token["terms"]}


@pytest.mark.parametrize("path", LINEAR, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_terms_add_up_for_every_linear_model(path):
    assert_adds_up(chaintag.load(path, frozen=True), [*DEV, [], ["Zork"]])


def test_the_runner_up_is_the_best_tagging_with_another_tag():
    model = chaintag.train(corpus_of("Ada/B-PER Byron/I-PER left/O", "to/O New/B-LOC York/I-LOC", "Max/B-PER left/O"))
    words = ["to", "Nora", "York", "left"]
    (taggings,), (explanations,) = model.nbest([words], 100), model.explain([words])
    assert not model.state.outside_penalty and any(token["also_changes"] for token in explanations)
    for place, token in enumerate(explanations):
        rival = next(each for each in taggings if each.tags[place] != token["tag"])
        changes = dict([*token["also_changes"], (place, token["runner_up"])])
        assert rival.tags == [changes.get(i, tag) for i, tag in enumerate(taggings[0].tags)]
        assert token["margin"] == pytest.approx(taggings[0].logprob - rival.logprob, abs=1e-3)


def test_features_have_plain_names():
    model = chaintag.train([SAMPLE / "ensup", SAMPLE / "enraw"], max_steps=800)
    names = assert_adds_up(model, [["We", "want", "to", "go", "rowing", "."]])
    assert {"suffix3=ing", "word[-1]=to", "shape=x", "word[-1]=(none)", "vector of word[+1]=to"} <= names
    assert any(name.startswith("transition start → P, not start → ") for name in names)


def test_columns_gazetteers_dictionaries_and_the_outside_penalty():
    names, sentences = made_up.corpus(0, 60)

    def token(word, tag):
        return {"word": word, "hint": tag[0], "size": len(word) + (tag == "O"), "first": word[0]}

    data = [[(token(word, tag), tag) for word, tag in sentence] for sentence in sentences]
    model = chaintag.train(data, features=["hint"], gazetteer=[names], max_steps=300)
    model.state.outside_penalty = 0.5
    found = assert_adds_up(model, [[each for each, _ in sentence] for sentence in data[:9]])
    wanted = {"hint=B", "hint[-1]=B & hint=I", "the list of names=first", "first:a", "size (standardised)"}
    assert wanted | {"outside penalty"} <= found


def test_a_large_tagset_and_several_columns(cli):
    Path("train").write_text(treebank.conllu(treebank.sentences(0, 300)))
    cli("-t train --column upos,feats --crf -a --max_steps 300 -m m")
    sentences = treebank.words(treebank.sentences(1, 4))
    assert "bias" in assert_adds_up(chaintag.load("m"), sentences, column="feats")
    Path("input").write_text("\n".join(map(" ".join, sentences)))
    written = cli.jsonl("input -m m --explain")
    assert [each["feats_explanation"] for each in written] == chaintag.load("m").explain(sentences, "feats")


@pytest.mark.parametrize("style", range(len(STYLES)))
def test_one_name_is_one_feature_in_every_style(monkeypatch, style):
    monkeypatch.setattr("chaintag.layers.feature_scores.templates_for", lambda *_: STYLES[style])
    model = chaintag.train(SAMPLE / "ensup", max_steps=400).frozen()
    text = TokenTable.of_words([*DEV, ["X-Rays", "McCoy", "1,200", "(", "aa", "a"]])
    weights_of, total = {}, 0
    for names, weights, _ in model.features(text):
        total += weights
        for name, row in zip(names, weights.tolist(), strict=True):
            assert weights_of.setdefault(name, row) == row, name
    np.testing.assert_allclose(total, model.unary(text, False)[0], atol=1e-4)


def test_the_flag(cli):
    Path("input").write_text("The/N ferry left\n")
    (sentence,) = cli.jsonl("input -t", SAMPLE / "ensup", "--explain --keep_tags")
    kept, free, _ = sentence["explanation"]
    assert kept == {"tag": "N", "runner_up": None, "terms": []}
    assert "word=ferry" in [term["feature"] for term in free["terms"]]
    assert "needs --output_format jsonl" in cli.fails("icdev -t icsup --explain --output_format slash")
    log = cli("icdev -t icsup --crf -r 2 --explain", status=2).err
    assert "this model is neural" in log and "Trained" not in log


@pytest.mark.parametrize("output_format", ["same", "jsonl"])
def test_only_our_own_explanation_is_outdated_by_a_new_tagging(cli, output_format):
    cli("icdev -t icsup -m m --explain -o explained")
    users = [{"words": ["1"], "tags": ["C"], "explanation": value} for value in ("why", [], [{"tag": "C"}])]
    Path("input").write_text(Path("explained").read_text() + "".join(json.dumps(each) + "\n" for each in users))
    written = map(json.loads, cli("input -m m -o - --output_format", output_format).out.splitlines())
    assert [each["explanation"] for each in written if "explanation" in each] == ["why", [], [{"tag": "C"}]]


def test_the_estimators_weights_give_its_probabilities():
    sklearn = pytest.importorskip("chaintag.sklearn")
    X = [[{"w": word, "long": len(word) > 2} for word in line.split()] for line in ("a dog ran", "dog ran", "a cat")]
    estimator = sklearn.SequenceTagger().fit(X, [[0, 1, 2], [1, 2], [0, 1]])
    states, transitions = estimator.state_features_, estimator.transition_features_
    assert states["w:dog", 1] > 0 > states["w:dog", 0] and transitions[0, 1] > transitions[1, 0]

    def score(tag):
        return transitions[0, tag] + transitions[tag, 2] + states.get(("w:dog", tag), 0) + states.get(("long", tag), 0)

    logprobs = {tuple(tags): logprob for tags, logprob in estimator.model_.nbest(X[:1], 27)[0]}
    assert score(1) - score(0) == pytest.approx(logprobs["0", "1", "2"] - logprobs["0", "0", "2"], abs=1e-3)
    assert pickle.loads(pickle.dumps(estimator)).state_features_ == states

    of_words = sklearn.SequenceTagger().fit([["to", "rowing"], ["a", "boat"]], [["T", "V"], ["D", "N"]])
    assert of_words.state_features_["suffix3=ing", "V"] > 0
    assert not hasattr(pickle.loads(pickle.dumps(of_words)), "state_features_")
