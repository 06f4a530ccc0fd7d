"""A dataset's sentences, as training takes them."""

import numpy as np
from conftest import corpus_of

from crf import ConditionalRandomField


def test_the_pieces_of_a_long_sentence_keep_its_weight():
    corpus = corpus_of("a/A b/B", "a b a b a b a")
    data = ConditionalRandomField(corpus.tagset, corpus.vocab).dataset(corpus.text)
    data.weights = np.array([1.0, 0.25])
    pieces = data.split_long_sentences(longest=4, piece=3)
    assert pieces.text.lengths[0] == 2 and pieces.text.lengths[1:].sum() == 7 and len(pieces.text) > 2
    assert pieces.weights.tolist() == [1.0] + [0.25] * (len(pieces.text) - 1)
