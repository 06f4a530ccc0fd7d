"""What 0db5609 pickled opens, and tags as it did. Those pickles name the private modules of that release."""

import gzip
import io
import json
import pickle

import joblib
import pytest
import torch
from conftest import FIXTURES, SAMPLE

import chaintag
from corpus import TaggedCorpus

FOLDER = FIXTURES / "pickles"
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))
MODELS = [name for name in EXPECTED if not name.startswith("estimator")]
LOADERS = {"pickle": pickle.load, "joblib": joblib.load, "torch": lambda file: torch.load(file, weights_only=False)}


def unpickled(name):
    return LOADERS[name.split(".")[1]](io.BytesIO(gzip.decompress((FOLDER / name).read_bytes())))


def assert_tags_as_it_did(model, name):
    expected = EXPECTED[name]
    sentences, format = expected["sentences"], expected["format"]
    assert model.annotate(sentences, format=format) == expected["annotations"]
    confidence = [max(token.values()) for token in model.marginals(sentences, format=format)[0]]
    assert confidence == pytest.approx(expected["confidence"], abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_it_tags_as_it_did_and_can_be_pickled_again(name):
    model = unpickled(name)
    assert isinstance(model, chaintag.FrozenTagger) == name.startswith("frozen")
    assert_tags_as_it_did(model, name)
    assert_tags_as_it_did(pickle.loads(pickle.dumps(model)), name)


@pytest.mark.parametrize("name", [name for name in MODELS if not name.startswith("frozen")])
def test_it_can_be_saved_as_a_file(tmp_path, name):
    unpickled(name).save(tmp_path / "model.pkl")
    assert_tags_as_it_did(chaintag.load(tmp_path / "model.pkl"), name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hmm-rich", "hmm-awesome", "crf-rich", "crf-awesome", "neural"])
def test_it_trains_further(kind):
    model = unpickled(f"{kind}.pickle.gz")
    before = chaintag.evaluate(model, SAMPLE / "endev")["accuracy"]["all"]
    model.train(TaggedCorpus(SAMPLE / "ensup"), max_steps=600)
    assert chaintag.evaluate(model, SAMPLE / "endev")["accuracy"]["all"] > before


def test_the_estimator():
    expected = EXPECTED["estimator.pickle.gz"]
    estimator = unpickled("estimator.pickle.gz")
    assert estimator.predict(expected["sentences"]) == expected["tags"]
    assert estimator.state_features_
