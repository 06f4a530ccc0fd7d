"""Running a decoder over a whole text, batch by batch."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from . import ChaintagError, distributed, trellis
from .batches import Batch, Dataset
from .formats import Tagged
from .text import Text
from .trellis import Potentials

log = logging.getLogger(__name__)

_LAST_RESORT = 100.0  # nats: a cost that is paid only where it must be

_Part = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]  # tokens, sentences, and values for a `Tagging`


@dataclass(frozen=True)
class Decoding:
    decoder: str = "viterbi"  # or posterior, or sample
    confidence: bool = False
    marginals: bool = False
    nbest: int = 0
    keep_tags: bool = False
    generator: torch.Generator | None = None  # for sampling

    def __post_init__(self) -> None:
        if self.decoder not in ("viterbi", "posterior", "sample"):
            raise ChaintagError(f"the decoder is viterbi, posterior or sample, not {self.decoder!r}")


@dataclass
class Tagging:
    """A text's N tokens in S sentences, tagged. Tag -1 marks a sentence that no tagging explains."""

    tags: np.ndarray  # (N,)
    confidence: np.ndarray | None  # (N,)
    marginals: np.ndarray | None  # (N, K)
    nbest: np.ndarray  # (N, n)
    logprobs: np.ndarray  # (S, n)

    def names(self, text: Text, tagset: Sequence[str]) -> list[list[str | None]]:
        return text.split(_named(self.tags, tagset).tolist())

    def sentences(self, text: Text, tagset: Sequence[str]) -> list[Tagged]:
        results = list(map(Tagged, self.names(text, tagset)))
        if self.confidence is not None:
            for result, confidence in zip(results, text.split(self.confidence.tolist()), strict=True):
                result.confidence = confidence
        if self.nbest.shape[1]:
            taggings = np.split(_named(self.nbest, tagset), text.offsets[1:-1])
            for result, tags, logprobs in zip(results, taggings, self.logprobs.tolist(), strict=True):
                result.nbest = [pair for pair in zip(tags.T.tolist(), logprobs, strict=True) if pair[1] > -math.inf]
        return results


def _named(tags: np.ndarray, tagset: Sequence[str]) -> np.ndarray:
    return np.array([*tagset, None], dtype=object)[tags]


def check_keepable(tags: Iterable[str], tagset: Iterable[str]) -> None:
    if foreign := sorted(set(tags) - set(tagset)):
        raise ChaintagError(f"--keep_tags cannot keep {' '.join(foreign[:8])}: the model has no such tag")


@torch.no_grad()
def decode(data: Dataset, score: Callable[[Batch, float], Potentials], how: Decoding, size: int) -> Tagging:
    """Tag `data` in batches of `size` tokens. Spans come out well formed.

    `score` takes a batch, and the cost of a tag outside the model's tag dictionary, if it has one.
    """
    census, n, sentences = data.census, len(data.text.words), len(data.text)
    check_keepable(data.text.tag_names, census.tags)
    size //= max(1, how.nbest)

    def attempt(batch: Batch, outside_dictionary: float, ill_formed: float) -> _Part:
        potentials, allowed = score(batch, outside_dictionary), None
        if how.keep_tags:
            potentials = trellis.restrict(potentials, batch.tags)
        if census.scheme:
            allowed = batch.tensor(np.where(census.allowed_bigrams, 0, -ill_formed).astype(np.float32))
            potentials = trellis.forbid(potentials, allowed)
        return batch.tokens, batch.sentences, _decode_batch(potentials, allowed, how)

    parts = []
    for batch in data.batches(size, distributed.share(np.arange(sentences))):
        parts.append(attempt(batch, math.inf, math.inf))
        # Where the constraints contradict each other, the dictionary yields, and span rules yield to given tags.
        if len(stuck := batch.sentences_of(parts[-1][2]["tags"] < 0)):
            parts.append(attempt(Batch(data, stuck), _LAST_RESORT, 2 * _LAST_RESORT if how.keep_tags else math.inf))

    result = Tagging(
        np.empty(n, np.int64),
        np.empty(n, np.float32) if how.confidence else None,
        np.empty((n, len(census.tags)), np.float32) if how.marginals else None,
        np.empty((n, how.nbest), np.int16),
        np.empty((sentences, how.nbest), np.float32),
    )
    for tokens, members, found in chain.from_iterable(distributed.gather(parts)):
        for name, values in found.items():
            getattr(result, name)[members if name == "logprobs" else tokens] = values
    if (untagged := result.tags < 0).any():
        first = data.text.sentence(int(np.searchsorted(data.text.offsets, untagged.argmax(), "right")) - 1)[0]
        log.warning(f"No tagging explains some sentences, so they are left untagged; the first: {' '.join(first)[:60]}")
        result.tags[untagged] = data.tag_ids[untagged]
    return result


def _decode_batch(potentials: Potentials, allowed: Tensor | None, how: Decoding) -> dict[str, np.ndarray]:
    """Values for the fields of a `Tagging`."""
    if how.decoder == "posterior":
        tags = trellis.posterior(potentials, allowed)
    elif how.decoder == "sample":
        tags = trellis.sample(potentials, how.generator)
    else:
        tags = trellis.viterbi(potentials)
    found = {"tags": tags}
    if how.confidence:
        found["confidence"] = trellis.marginals(potentials).gather(1, tags.clamp(min=0)[:, None])[:, 0]
    if how.marginals:
        found["marginals"] = trellis.marginals(potentials)
    if how.nbest:
        found["nbest"], found["logprobs"] = trellis.nbest(potentials, how.nbest)
    return {name: values.cpu().numpy() for name, values in found.items()}
