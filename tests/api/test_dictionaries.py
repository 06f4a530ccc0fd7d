"""Tokens as dictionaries of features, and the scikit-learn estimator."""

import pickle
import random

import made_up
import numpy as np
import pytest
import torch
from conftest import SAMPLE
from pretend_device import pretend
from seqeval.metrics import f1_score
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score

import chaintag
from chaintag import ChaintagError
from chaintag.layers.sparse import SparseWeights
from chaintag.sklearn import SequenceTagger
from corpus import TaggedCorpus


def problem(seed, token, size=300):
    """Each tag is A or B as a uniform number is high or low, and `token` makes the features from that number."""
    rng = random.Random(seed)
    numbers = [[rng.random() for _ in range(6)] for _ in range(size)]
    return [[token(x) for x in row] for row in numbers], [["A" if x > 0.5 else "B" for x in row] for row in numbers]


TOKENS = {
    "string": lambda x: {"bias": 1.0, "level": "high" if x > 0.5 else "low"},
    "boolean": lambda x: {"high": np.bool_(x > 0.5)},
    "absent": lambda x: {"high": 1} if x > 0.5 else {},
    "none": lambda x: {"high": "yes" if x > 0.5 else None},
    "year": lambda x: {"bias": 1, "year": 1900 + 100 * x},
    "tiny": lambda x: {"x": np.float32(x - 0.5) / 1000},
    "nested": lambda x: {"a": {"b": ["c", "d"] if x > 0.5 else ["c"]}},
    "list": lambda x: ["bias", "word" if x > 0.5 else "low"],
    "array": lambda x: {"vector": np.array([x, 0.3, 1 - x], "f4")},
    "list of numbers": lambda x: {"vector": [0.3, x]},
    "tuple": lambda x: {"vector": (x, 2)},
    "tensor": lambda x: {"vector": torch.tensor([x, 2])},
    "crowded": lambda x: {f"copy {i}": x > 0.5 for i in range(50)},
    "with a word": lambda x: {"word": "same", "high": x > 0.5},
    "only a word": lambda x: {"word": "high" if x > 0.5 else "low"},
}


@pytest.mark.parametrize("name", TOKENS)
def test_each_kind_of_value_is_learned_and_saved(tmp_path, name):
    tagger = SequenceTagger().fit(*problem(0, TOKENS[name]))
    X, y = problem(1, TOKENS[name], 50)
    assert tagger.score(X, y) > 0.96
    tagger.model_.save(tmp_path / "m")
    assert chaintag.load(tmp_path / "m").marginals(X) == tagger.predict_marginals(X)
    assert pickle.loads(pickle.dumps(tagger)).predict([X[0], []]) == [tagger.predict(X)[0], []]


def test_the_few_passes_are_no_fault_unless_the_user_set_the_limit(caplog):
    X, y = problem(0, lambda x: {"hundredth": str(int(100 * x))}, 60)
    SequenceTagger(lr=0.02).fit(X, y, X, y)
    assert "still improving" not in caplog.text
    SequenceTagger(lr=0.02, max_steps=100).fit(X, y, X, y)
    assert "still improving" in caplog.text


def test_without_words_every_parameter_still_takes_steps():
    X, y = problem(0, TOKENS["string"], 20)
    sentences = [list(zip(tokens, tags, strict=True)) for tokens, tags in zip(X, y, strict=True)]
    model = chaintag.train(sentences, problex=True, max_steps=20)
    assert set(model.step_rules(model.train_config)) == set(model.network.parameters())


def test_weighted_rows_have_the_gradient_of_a_dense_product():
    table = SparseWeights(2, std=1.0)
    table.learn((np.arange(1, 5, dtype=np.uint64), 1))
    rows, amounts = np.array([[1, 0, 3], [3, 4, 3]]), np.arange(6, dtype="f4").reshape(2, 3) - 2
    dense = (table.values[rows] * torch.from_numpy(amounts)[..., None]).sum(1)
    ours, theirs = (torch.autograd.grad((s**2).sum(), table.values)[0] for s in (table.weighted(rows, amounts), dense))
    torch.testing.assert_close(ours.to_dense()[1:], theirs[1:])


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_on_a_gpu(device):
    X, y = problem(0, lambda x: {"word": "a", "x": x}, 20)
    with pretend(device):
        assert SequenceTagger("neural-awesome", rnn_dim=4, max_steps=40, device=device).fit(X, y).predict(X)


def test_it_works_in_scikit_learns_searches():
    sentences = list(TaggedCorpus(SAMPLE / "ensup"))[:150]
    X, y = [s.words for s in sentences], [s.tags for s in sentences]
    assert cross_val_score(SequenceTagger("hmm"), X, y, cv=3).min() > 0.6
    search = GridSearchCV(SequenceTagger(max_steps=300), {"reg": [1000.0, 0.0]}, cv=2).fit(X, y)
    assert search.best_params_ == {"reg": 0.0} and set(search.classes_) == {tag for tags in y for tag in tags}


@pytest.mark.parametrize("lengths", [[3, 3, 3, 3, 3, 3], [3, 3, 1, 2, 4, 4]])
def test_cross_val_predict_gives_each_sentence_the_tags_of_its_fold(lengths):
    X = [[f"w{(i + j) % 3}" for j in range(length)] for i, length in enumerate(lengths)]
    y = [[word.upper() for word in words] for words in X]
    expected = []
    for train, test in KFold(3).split(X):
        tagger = SequenceTagger("hmm").fit([X[i] for i in train], [y[i] for i in train])
        expected += tagger.predict([X[i] for i in test])
    assert list(cross_val_predict(SequenceTagger("hmm"), X, y, cv=3)) == expected


def test_numpy_takes_predictions_for_a_plain_list():
    predicted = SequenceTagger("hmm").fit([["a", "b"]], [["A", "B"]]).predict([["a", "b"]] * 3)
    assert np.array(predicted).shape == np.shape(predicted) == (3, 2)
    assert np.concatenate(predicted).tolist() == ["A", "B"] * 3 and np.unique(predicted).tolist() == ["A", "B"]


def test_a_list_of_strings_is_the_dictionary_that_python_crfsuite_takes_it_for():
    X, y = problem(0, lambda x: {"level": "high" if x > 0.5 else "low"}, 50)
    as_lists = [[[f"level:{token['level']}"] for token in tokens] for tokens in X]
    tagger = SequenceTagger().fit(X, y)
    assert tagger.predict_marginals(as_lists) == tagger.predict_marginals(X)


@pytest.mark.parametrize("number", [int, np.int64])
def test_tags_that_are_numbers_come_back_as_numbers(number):
    X, letters = problem(0, TOKENS["list"], 50)
    y = [[number(tag == "A") for tag in tags] for tags in letters]
    tagger = pickle.loads(pickle.dumps(SequenceTagger().fit(X, [[-100, *tags[1:]] for tags in y])))
    assert tagger.predict(X) == y and tagger.score(X, y) == 1
    assert sorted(tagger.classes_) == sorted(tagger.predict_marginals(X)[0][0]) == [0, 1]


def test_a_number_that_the_labels_lack_is_refused():
    with pytest.raises(ChaintagError, match="the tag 2 has no name"):
        chaintag.train([[("a", 0), ("b", 2)]], labels=["O", "B-X"])


def test_the_score_of_spans_is_f1():
    (_, train), (_, dev) = made_up.corpus(0, 100), made_up.corpus(1, 50)
    X, y, X_dev, y_dev = ([[pair[i] for pair in s] for s in part] for part in (train, dev) for i in (0, 1))
    tagger = SequenceTagger().fit(X, y, X_dev, y_dev)
    assert 0 < tagger.score(X_dev, y_dev) == pytest.approx(f1_score(y_dev, tagger.predict(X_dev)))


@pytest.mark.parametrize(
    ("kind", "X", "y", "message"),
    [
        ("crf-awesome", [[{"x": float("nan")}]], [["A"]], "'x' is nan"),
        ("crf-awesome", [[{"x": np.zeros((3, 2))}]], [["A"]], "the feature 'x'"),
        ("crf-awesome", [[{"x": ["a", 1]}]], [["A"]], "the feature 'x'"),
        ("crf-awesome", [[{"x": [0.5, float("inf")]}]], [["A"]], "'x:1' is inf"),
        ("crf-awesome", [[["a", 0.5]]], [["A"]], "must hold strings, not 0.5"),
        ("crf-awesome", [[["a", ["b"]]]], [["A"]], r"must hold strings, not \['b'\]"),
        ("crf-awesome", [["a"]], [[0.5]], "a tag must be a string"),
        ("crf-awesome", [[{"x": 1}, "b"]], [["A", "B"]], "all must be"),
        ("crf-awesome", [["a", {"x": 1}]], [["A", "B"]], "must be a string"),
        ("crf-awesome", [[{"x": 1}]], [["A", "B"]], r"X\[0\] has 1 tokens"),
        ("crf-awesome", [["a"]], [], "but y has 0"),
        ("crf-awesome", [[{}]], [["A"]], 'the key "word"'),
        ("hmm", [[{"word": "a", "x": 1}]], [["A"]], "cannot learn from dictionaries"),
        ("neural-awesome", [[{"x": 1}]], [["A"]], 'the key "word"'),
    ],
)
def test_bad_training_data(kind, X, y, message):
    with pytest.raises(ChaintagError, match=message):
        SequenceTagger(kind).fit(X, y)


def test_a_model_must_be_given_what_it_was_trained_on(caplog):
    with pytest.raises(NotFittedError):
        SequenceTagger().predict([["a"]])
    with pytest.raises(ChaintagError, match="trained on dictionaries"):
        SequenceTagger(max_steps=1).fit([[{"x": 1}]], [["A"]]).predict([["a"]])
    with pytest.raises(ChaintagError, match='the key "word"'):
        SequenceTagger(max_steps=1).fit([["a"]], [["A"]]).predict([[{"x": 1}]])
    SequenceTagger(max_steps=9).fit([[{"x": 1}, {"z": 1}]], [["A", "B"]]).predict([[{"y": 1}] * 30])
    assert "none of the features" in caplog.text


def test_fit_stops_on_the_dev_data_that_it_is_given():
    X, y = problem(0, TOKENS["boolean"], size=100)
    opposite = [["A" if tag == "B" else "B" for tag in tags] for tags in y]
    assert SequenceTagger().fit(X, y, X, y).score(X, y) == 1
    assert SequenceTagger().fit(X, y, X, opposite).score(X, y) < 0.7  # there, training only ever makes things worse


def test_a_wild_number_counts_only_as_a_large_one():
    tagger = SequenceTagger(max_steps=3).fit(*problem(0, TOKENS["year"]))
    large, wild = (tagger.predict_marginals([[{"bias": 1, "year": year}]]) for year in (3000, 3e6))
    assert large == wild != tagger.predict_marginals([[{"bias": 1, "year": 1950}]])


def test_more_data_does_not_rescale_a_number_that_has_weights():
    first, second = (
        TaggedCorpus.from_sentences(list(zip(*pair, strict=True)) for pair in zip(*problem(0, token, 50), strict=True))
        for token in (lambda x: {"x": x}, lambda x: {"x": 50 + 9 * x})
    )
    model = chaintag.train(first, max_steps=50)
    scales = model.features.dictionaries.scales.values.clone()
    model.train(second, max_steps=1)
    assert torch.equal(model.features.dictionaries.scales.values, scales) and len(scales) == 2
