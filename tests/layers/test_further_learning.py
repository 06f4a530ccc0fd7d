"""Trained weights depend on what the feature layers have learned, so more text must not pull that from under them."""

import numpy as np
import pytest
import torch
from conftest import SAMPLE

from chaintag.layers.context_vectors import ContextVectors
from chaintag.layers.sparse import SparseWeights
from chaintag.layers.word_classes import WordClasses
from corpus import TaggedCorpus

RAW = list(TaggedCorpus(SAMPLE / "enraw"))


def text_of(sentences):
    return TaggedCorpus.from_sentences(sentences).text


def test_word_classes_keep_their_numbers():
    more = [[(f"{word}{i % 3}", None) for word in sentence.words] for i, sentence in enumerate(RAW)]
    classes = WordClasses()
    classes.learn(text_of(more))
    first = classes.values.clone()
    classes.learn(text_of(more[::-1]))
    assert classes.induced and torch.equal(classes.values, first)


def test_new_word_vectors_face_as_the_old_do():
    torch.manual_seed(0)
    vectors = ContextVectors()
    vectors.learn(text_of(RAW[::2]))
    before = vectors.of(["the", "of", "and", "in", "."])
    vectors.learn(text_of(RAW))
    after = vectors.of(["the", "of", "and", "in", "."])
    assert not torch.equal(before, after) and torch.cosine_similarity(before, after).min() > 0.8


@pytest.mark.parametrize(("gently", "left"), [(False, [1]), (True, [1, 0.02])])
def test_gentle_pruning_keeps_the_small_weights_that_rare_names_are_known_by(gently, left):
    weights = SparseWeights(1)
    weights.replace(np.array([1, 2], np.uint64), torch.tensor([[1.0], [0.02]]))
    weights.prune(gently)
    assert weights.values[1:, 0].tolist() == pytest.approx(left, abs=0.01)
