"""What a caller asks of a decoder, and the constraints that every decoder keeps to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tagsets import some_of
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError

LAST_RESORT = 100.0  # nats: a cost that is paid only where it must be


@dataclass(frozen=True)
class Decoding:
    """How to choose tags, and what else to find."""

    decoder: str = "viterbi"  # or posterior, or sample
    confidence: bool = False
    marginals: bool = False
    nbest: int = 0
    spans: bool = False  # if the model's tags mark them; with `confidence`, their probabilities too
    keep_tags: bool = False
    explain: bool = False
    outside_penalty: float | None = None  # for Viterbi; by default the model's own
    generator: Any = None  # torch's, for sampling

    def __post_init__(self) -> None:
        if self.decoder not in ("viterbi", "posterior", "sample"):
            raise ChaintagError(f"the decoder is viterbi, posterior or sample, not {self.decoder!r}")

    def to_keep(self, text: Text) -> Text:
        """The text with only those of its tags that bind the decoder."""
        return text if self.keep_tags else text.untagged()

    @property
    def is_plain(self) -> bool:
        """Whether it asks only for the best tagging."""
        asks_for_more = self.confidence or self.marginals or self.nbest or self.keep_tags or self.explain
        return self.decoder == "viterbi" and not asks_for_more

    @property
    def needs_torch(self) -> bool:
        """Whether it asks for more than a frozen model can give."""
        return self.decoder == "sample" or self.nbest > 0


class Costs(NamedTuple):
    """What it costs to break each kind of constraint, in nats."""

    outside_dictionary: float = math.inf
    ill_formed_span: float = math.inf

    @classmethod
    def last_resort(cls, keep_tags: bool) -> Costs:
        """The costs where constraints clash. The dictionary yields first, and the span rules only to given tags."""
        return cls(LAST_RESORT, 2 * LAST_RESORT if keep_tags else math.inf)


INFINITE_COSTS = Costs()


def outside_penalties(tags: Sequence[str], penalty: float) -> np.ndarray:
    """The (K + 1, K + 1) table of what each transition pays: `penalty` for O after O, and otherwise 0."""
    return _outside_pairs(tuple(tags)) * penalty


@lru_cache(16)
def _outside_pairs(tags: tuple[str, ...]) -> np.ndarray:
    outside = SpanTags(tags).outside
    return np.outer(outside, outside).astype(np.float32)


def check_keepable(text: Text, tagset: Sequence[str]) -> None:
    """Refuse a text with a tag, or a whole set of tags, that no tagging from this tagset could keep to."""
    is_foreign = text.foreign_to(tagset)
    if foreign := sorted({text.tag_names[tag] for tag in text.tags[is_foreign & (text.tags != NO_TAG)].tolist()}):
        raise ChaintagError(f"--keep_tags cannot keep {some_of(foreign)}: the model has no such tag")
    if text.sets and is_foreign.any():
        token = int(is_foreign.argmax())
        word, tags = text.types[text.words[token]], text.sets.each()[token]
        raise ChaintagError(f"{word!r} may only be {some_of(tags)}, but the model's tags are {some_of(tagset)}")
