"""Word classes induced by Gibbs sampling. They need no tags, so they tell most where tagged text is scarce."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from chaintag.corpora.text import Text
from chaintag.features.keys import word_keys
from chaintag.features.plan import GRAINS
from chaintag.features.spelling import attribute_of, spell
from chaintag.induction.bigrams import Bigrams
from chaintag.induction.gibbs import SWEEPS, Sampler
from chaintag.layers.features.tables import Table

_SPELLING = ("suffix2 & initial", "suffix3", "shape")  # the features that a class has a taste in
_QUICK_SWEEPS = 12
_RAW_FOR_EACH_TAGGED = 2  # tokens; with less raw text, classes are not worth their time
_WORDS_FOR_A_CLASS = 10


def sample_classes(bigrams: Bigrams, forms: Sequence[str], k: int, seed: int, sweeps: int = SWEEPS) -> np.ndarray:
    """(W,) a class for each word of `bigrams`, whose `ids` index `forms`."""
    spelling = spell([forms[word] for word in bigrams.ids])
    features = np.stack([np.unique(attribute_of(spelling, name), return_inverse=True)[1] for name in _SPELLING], 1)
    return Sampler(bigrams, features, k, seed).anneal(sweeps)


class WordClasses(Table):
    """Each word's class at each grain, from 1."""

    def __init__(self) -> None:
        super().__init__(torch.zeros(1, len(GRAINS), dtype=torch.int32))

    @property
    def induced(self) -> bool:
        return not self.is_empty

    def learn(self, text: Text) -> None:
        """Induce the classes, if there is enough raw text. Only once, since trained weights depend on their numbers."""
        raw_tokens, tagged_tokens = text.lengths[text.lacks_tags].sum(), text.lengths[~text.lacks_tags].sum()
        if self.induced or raw_tokens < _RAW_FOR_EACH_TAGGED * tagged_tokens:
            return
        forms, word_of_type = np.unique(np.array(text.forms, object), return_inverse=True)
        bigrams = Bigrams.of(word_of_type[text.words], text.lengths)
        if len(bigrams.ids) < _WORDS_FOR_A_CLASS * max(GRAINS.values()):
            return
        seed = int(torch.randint(2**31, (), device="cpu"))
        classes = [sample_classes(bigrams, forms.tolist(), k, seed, _QUICK_SWEEPS) + 1 for k in GRAINS.values()]
        self.replace(word_keys(forms[bigrams.ids].tolist()), torch.from_numpy(np.stack(classes, 1)))

    def indicators(self, forms: Sequence[str]) -> Tensor:
        """(len(forms), classes) one-hot classes, for a model that takes vectors. With no classes it has no columns."""
        classes = self.keyed_rows().of(word_keys(forms)).T
        columns = [
            own[:, None] == np.arange(1, 1 + k * self.induced) for own, k in zip(classes, GRAINS.values(), strict=True)
        ]
        return torch.from_numpy(np.hstack(columns)).to(self.values.device, torch.float32)
