"""The trellis as a layer for a network of one's own. `from chaintag.nn import CRF` replaces pytorch-crf's.

Shapes: a padded batch is (L, B), or (B, L) if `batch_first`. Its N unmasked tokens have K tags to choose from.
"""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from itertools import islice
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import trellis
from chaintag.compiled import Job
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.strings import NO_TAG_NUMBER, checked_list, plain_strings, positive_count
from chaintag.corpora.tags import NO_TAG, abbreviate_list
from chaintag.corpora.text import offsets_of
from chaintag.errors import ChaintagError
from chaintag.trellis import Chain, Packing, Potentials

__all__ = ["CRF"]

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

_UNKNOWN_TAG = int(NO_TAG_NUMBER)
_REDUCTIONS = ("none", "sum", "mean", "token_mean")
_OTHER_NAMES_OF_SCHEMES = {"BIO": "IOB2", "IOBES": "BIOES", "BILOU": "BIOES", "BILUO": "BIOES", "BMES": "BIOES"}

_JOB = Job(math.inf)  # a network trains for long enough to repay compiling the kernels


def _not_compiled(method: F) -> F:
    """Have `torch.compile` run the method as it is. The trellis's loops depend on the lengths, so cannot be traced."""

    @wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # Asked for each time, since `disable` would import the compiler, which takes seconds.
        is_in_use = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (torch.compiler.disable(method) if is_in_use else method)(*args, **kwargs)

    return cast(F, wrapper)


class CRF(nn.Module):
    """A linear-chain conditional random field over a network's scores.

    A `mask` may have holes. The tokens on either side of one are then neighbours.

    Args:
        num_tags: How many tags there are.
        batch_first: Whether padded tensors are (batch, length, ...), and not (length, batch, ...).
        labels: The names of span tags, such as O, B-PER and I-PER. Only well-formed taggings are then possible.
        scheme: Their scheme, if it is not the usual one for those names: "IOB1" or "IOE1".
    """

    _has_warned = False

    def __init__(
        self,
        num_tags: int,
        batch_first: bool = False,
        *,
        labels: Sequence[str] | None = None,
        scheme: str | None = None,
    ) -> None:
        if num_tags <= 0:
            raise ChaintagError(f"invalid number of tags: {num_tags}")
        super().__init__()
        self.num_tags = num_tags
        self.batch_first = batch_first
        self.start_transitions = nn.Parameter(torch.empty(num_tags))
        self.end_transitions = nn.Parameter(torch.empty(num_tags))
        self.transitions = nn.Parameter(torch.empty(num_tags, num_tags))  # [from, to]
        self._is_ill_formed = _ill_formed_bigrams(num_tags, labels, scheme)  # no buffer, so pytorch-crf's weights load
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw every parameter uniformly from -0.1 to 0.1."""
        for parameter in (self.start_transitions, self.end_transitions, self.transitions):
            nn.init.uniform_(parameter, -0.1, 0.1)

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    @_not_compiled
    def forward(self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum") -> Tensor:
        """The log-likelihood of the tags, log p(t | w). A loss is its negative.

        Args:
            emissions: (L, B, K) the network's score for each tag of each token.
            tags: (L, B) each token's tag, or -100 if that is unknown; or (L, B, K) booleans for a set of tags.
                The likelihood is summed over whatever they leave open.
            mask: (L, B) which tokens count.
            reduction: "none" for each sentence's (B,), or their "sum", "mean" or "token_mean".
        """
        if reduction not in _REDUCTIONS:
            raise ChaintagError(f"invalid reduction: {reduction}; it is one of {', '.join(_REDUCTIONS)}")
        tokens = self._tokens(emissions, mask)
        tau = self._tau(tags, emissions, tokens)
        chain = self._chain(emissions, tokens)
        log_likelihood = trellis.log_z(chain, tau) - trellis.log_z(chain)  # (B,) equation 34
        if self._is_ill_formed is not None:
            _refuse(log_likelihood.isneginf(), "has tags that are impossible; do they keep to the scheme of spans?")

        if reduction == "none":
            return log_likelihood
        if reduction == "token_mean":
            return log_likelihood.sum() / max(1, len(tau))
        return log_likelihood.sum() if reduction == "sum" else log_likelihood.mean()

    @_not_compiled
    @torch.no_grad()
    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:
        """The best tagging of each sentence, with a tag for each unmasked token. The arguments are `forward`'s."""
        tokens = self._tokens(emissions, mask)
        tags = trellis.viterbi(self._chain(emissions, tokens))
        _refuse(tokens.packing.total((tags == NO_TAG).float()) > 0, "has no possible tagging, or a score that is NaN")
        return tokens.by_sentence(tags)

    @_not_compiled
    @torch.inference_mode(False)  # marginals are gradients, which that mode rules out
    @torch.no_grad()
    def marginals(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """p(t_j = t | w), in the shape of `emissions`, with 0 for a masked token. It has no gradient."""
        tokens = self._tokens(emissions, mask)
        return tokens.padded(trellis.marginals(self._chain(emissions, tokens)))

    @_not_compiled
    @torch.no_grad()
    def nbest(self, emissions: Tensor, n: int, mask: Tensor | None = None) -> list[list[tuple[list[int], float]]]:
        """For each sentence, up to n pairs (tags, log p(t | w)), the best first."""
        tokens = self._tokens(emissions, mask)
        tags, log_probs = trellis.nbest(self._chain(emissions, tokens), positive_count(n))  # (N, n) and (B, n)
        taggings = zip(*map(tokens.by_sentence, tags.T), strict=True)
        return [
            [(its_tags, log_prob) for its_tags, log_prob in zip(*found, strict=True) if log_prob > -math.inf]
            for found in zip(taggings, log_probs.tolist(), strict=True)
        ]

    def _tokens(self, emissions: Tensor, mask: Tensor | None) -> _Tokens:
        if emissions.dim() != 3:
            raise ChaintagError(f"emissions must have dimension of 3, got {emissions.dim()}")
        if emissions.size(2) != self.num_tags:
            raise ChaintagError(f"expected last dimension of emissions is {self.num_tags}, got {emissions.size(2)}")
        if mask is None:
            return _Tokens(np.ones(emissions.shape[:2], bool), self.batch_first, emissions.device)
        _check_shape("mask", mask.shape, emissions)
        cells = mask.bool().cpu().numpy()
        if not self._has_warned and _looks_transposed(cells if self.batch_first else cells.T):
            self._has_warned = True
            remedy = "leave out" if self.batch_first else "give"
            log.warning(
                f"The CRF's mask looks transposed, with its padding across the sentences; {remedy} batch_first=True"
            )
        return _Tokens(cells, self.batch_first, emissions.device)

    def _tau(self, tags: Tensor, emissions: Tensor, tokens: _Tokens) -> Tensor:
        """Return the given tags as the trellis takes them: (N,) numbers, or (N, K) booleans for sets."""
        if tags.dtype == torch.bool and tags.shape == emissions.shape:
            return tokens.packed(tags)
        _check_shape("tags", tags.shape, emissions)
        numbers = tokens.packed(tags).cpu().numpy()
        is_unknown = numbers == _UNKNOWN_TAG
        is_valid = is_unknown | ((numbers >= 0) & (numbers < self.num_tags))
        if tags.is_floating_point() or not is_valid.all():
            wrong = numbers[is_valid.argmin()]
            raise ChaintagError(f"a tag is an integer from 0 to {self.num_tags - 1}, or {_UNKNOWN_TAG}, not {wrong}")
        return torch.from_numpy(np.where(is_unknown, NO_TAG, numbers.astype(np.int64))).to(emissions.device)

    def _chain(self, emissions: Tensor, tokens: _Tokens) -> Potentials:
        dtype = torch.promote_types(emissions.dtype, torch.float32)  # half precision is too coarse for long sums
        scores = tokens.packed(emissions), self.transitions, self.start_transitions, self.end_transitions
        chain = Chain.of(tokens.packing, *(each.to(dtype) for each in scores))
        if self._is_ill_formed is None:
            return chain
        is_ill_formed = torch.from_numpy(self._is_ill_formed).to(emissions.device)
        return trellis.forbid(chain, chain.unary.new_zeros(is_ill_formed.shape).masked_fill_(is_ill_formed, -math.inf))


class _Tokens:
    """Where the unmasked tokens of a padded batch lie, and the order in which the trellis takes them."""

    def __init__(self, mask: np.ndarray, batch_first: bool, device: torch.device) -> None:
        self._shape = mask.shape
        cells = np.arange(mask.size).reshape(mask.shape)
        if not batch_first:
            mask, cells = mask.T, cells.T
        self.packing = Packing(mask.sum(1), device, _JOB.kernels)
        in_packed_order = cells[mask][self.packing.locate(offsets_of(self.packing.lengths))]
        self._cells = torch.from_numpy(in_packed_order).to(device)  # (N,) in the flattened batch

    def packed(self, padded: Tensor) -> Tensor:
        """(L, B, ...) -> (N, ...)"""
        return padded.flatten(0, 1).index_select(0, self._cells)

    def padded(self, packed: Tensor) -> Tensor:
        """(N, K) -> (L, B, K), with 0 for a masked token."""
        flat = packed.new_zeros(math.prod(self._shape), packed.size(1))
        return flat.index_copy_(0, self._cells, packed).unflatten(0, self._shape)

    def by_sentence(self, tags: Tensor) -> list[list[int]]:
        """(N,) -> a list for each sentence."""
        each = iter(self.packing.unpack(tags).tolist())
        return [list(islice(each, length)) for length in self.packing.lengths.tolist()]


def _ill_formed_bigrams(num_tags: int, labels: Sequence[str] | None, scheme: str | None) -> np.ndarray | None:
    """The bordered table of the tag bigrams that the labels' scheme forbids, or None if there are no labels."""
    if labels is None:
        if scheme:
            raise ChaintagError("a scheme needs labels=, the names of the tags")
        return None
    names = plain_strings(checked_list(labels, "a list of labels"), "label")
    if len(names) != num_tags:
        raise ChaintagError(f"there are {num_tags} tags, but {len(names)} labels")
    spans = SpanTags(names)
    fitting = spans.schemes_of_its_roles()
    if not fitting:
        raise ChaintagError(
            f"the labels are not those of any scheme of spans, as B-PER and I-PER are: {abbreviate_list(names)}"
        )
    chosen = _OTHER_NAMES_OF_SCHEMES.get(scheme.upper(), scheme.upper()) if scheme else fitting[0]
    if chosen not in fitting:
        raise ChaintagError(f"the scheme of these labels is {' or '.join(fitting)}, not {scheme}")
    return ~spans.well_formed(chosen)


def _looks_transposed(mask: np.ndarray) -> bool:
    """Whether a mask (B, L) is padding at the ends of its columns, and not at the ends of its rows."""

    def is_padding(rows: np.ndarray) -> bool:
        return bool(rows[:, :1].all() and (rows[:, 1:] <= rows[:, :-1]).all())

    return is_padding(mask.T) and not is_padding(mask)


def _check_shape(name: str, shape: torch.Size, emissions: Tensor) -> None:
    if shape != emissions.shape[:2]:
        shapes = f"{tuple(emissions.shape[:2])} and {tuple(shape)}"
        raise ChaintagError(f"the first two dimensions of emissions and {name} must match, got {shapes}")


def _refuse(is_wrong: Tensor, fault: str) -> None:
    """Raise an error for the first sentence of the batch for which `is_wrong` (B,) is true."""
    if is_wrong.any():
        raise ChaintagError(f"sentence {is_wrong.tolist().index(True)} of the batch {fault}")
