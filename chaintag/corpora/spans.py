"""Tags that mark spans, such as named entities, in any of the usual schemes and notations.

Every tag plays one of five roles: it Begins a span, is Inside one, Ends one, is a Single-token
span, or is Outside. A scheme says which roles may follow which. Tables here are bordered: index 0
is the sentence's boundary, and acts as O.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from chaintag.corpora.tags import abbreviate_list

log = logging.getLogger(__name__)

# The roles that each scheme uses. Of two schemes that fit the data equally well, the earlier is chosen.
SCHEMES = {"IO": "I", "IOB2": "BI", "IOB1": "BI", "IOE2": "IE", "IOE1": "IE", "BIOES": "BIES"}

# BILOU, BMES and BMEWO have other letters for the same roles.
_ROLES = {"B": "B", "I": "I", "M": "I", "E": "E", "L": "E", "S": "S", "U": "S", "W": "S"}
_LETTER = f"(?P<letter>[{''.join(_ROLES)}])"
_PREFIXED = re.compile(f"{_LETTER}[-_](?P<type>.+)", re.DOTALL | re.IGNORECASE | re.ASCII)
_SUFFIXED = re.compile(f"(?P<type>.+)[-_]{_LETTER}", re.DOTALL | re.IGNORECASE | re.ASCII)
_NO_TYPE = "_"  # of a bare B or I
_OUTSIDE = ("O", "")  # the role and type of a tag that is in no span

_FEW_STRAYS = 0.1  # the share of the tokens that may have tags outside the scheme
# An ill-formed bigram is a mistake in the data if its count is at most _MISTAKES + _MISTAKE_RATE * the rarer tag's.
_MISTAKES, _MISTAKE_RATE = 2, 0.02


class Span(NamedTuple):
    start: int  # its first token
    end: int  # the token after its last
    type: str


class SpanRules(NamedTuple):
    """The span scheme of the training data, and the tag bigrams that it allows."""

    scheme: str
    allowed: np.ndarray  # (K + 1, K + 1) the tag bigrams that a decoder may use

    def scores(self, cost: float) -> np.ndarray:
        """Return a bordered table that is 0 for each allowed bigram, and -`cost` for the others."""
        return np.where(self.allowed, np.float32(0), np.float32(-cost))

    @classmethod
    def infer(cls, tags: Sequence[str], bigrams: np.ndarray, warn: bool = False) -> SpanRules | None:
        """Infer the rules from bordered counts of tag bigrams. Return None if the tags do not mark spans."""
        spans = SpanTags(tags)
        scheme = spans.scheme(bigrams)
        if scheme is None:
            if warn and spans.has_pair():
                log.warning("Some tags look like span tags, but too many do not, so spans are not scored")
            return None
        if warn and (strays := spans.strays(scheme, bigrams)):
            log.warning(
                f"The tags mark spans in the {scheme} scheme, in which these are strays: {abbreviate_list(strays)}; "
                "any that is no span tag counts as O"
            )
        return cls(scheme, spans.allowed(scheme, bigrams))


class SpanTags:
    """A tagset read as span tags. Any tag that is not one counts as O."""

    def __init__(self, tags: Sequence[str]) -> None:
        self._tags = list(tags)
        roles, types = zip(_OUTSIDE, *_roles_and_types(tags), strict=True)
        self._role = np.array(roles)  # (K + 1,)
        self._type = np.array(types, dtype=object)  # (K + 1,)
        self._inside = self._role != "O"
        self.types: set[str] = set(self._type[self._inside])

        # (K + 1, K + 1) tables, [before, after]
        type_ids = np.unique(self._type, return_inverse=True)[1]
        self._same_type = (type_ids[:, None] == type_ids) & self._inside
        self._continues = self._same_type & self._has_role("BI")[:, None] & self._has_role("IE")

    @property
    def outside(self) -> np.ndarray:
        """(K + 1,) whether each tag is outside any span."""
        return ~self._inside

    @property
    def type_of_each_tag(self) -> list[str]:
        """(K,) each tag's type of span, such as PER, or the empty string for O."""
        return self._type[1:].tolist()

    @property
    def type_numbers(self) -> np.ndarray:
        """(K,) a number for each tag's type of span, and one for O."""
        return np.unique(self._type[1:], return_inverse=True)[1]

    def find(self, tags: np.ndarray, lengths: np.ndarray) -> set[Span]:
        """Return the spans in `tags` (N,), as conlleval reads them."""
        tags = tags + 1  # bordered; a missing tag becomes the boundary
        joined = np.append(self._continues[np.roll(tags, 1), tags], False)  # (N + 1,) to the token before
        joined[lengths.cumsum() - lengths] = False
        firsts = np.flatnonzero(self._inside[tags] & ~joined[:-1])
        lasts = np.flatnonzero(self._inside[tags] & ~joined[1:])
        return set(map(Span, firsts.tolist(), (lasts + 1).tolist(), self._type[tags[firsts]].tolist()))

    def tags_of_span(self, type: str, length: int, scheme: str) -> list[str]:
        """Return the tags of a span, spelled as this tagset spells its own. The type need not be among its own."""
        roles = ["I"] * length
        if scheme in ("IOB2", "BIOES"):
            roles[0] = "B"
        if scheme in ("IOE2", "BIOES"):
            roles[-1] = "S" if scheme == "BIOES" and length == 1 else "E"
        return [self._spelled(role, type) for role in roles]

    def _spelled(self, role: str, type: str) -> str:
        for tag, its_role, its_type in zip(self._tags, self._role[1:], self._type[1:], strict=True):
            if its_role == role and its_type != _NO_TYPE:
                return tag[:2] + type if tag[2:] == its_type else type + tag[-2:]
        return f"{role}-{type}"

    def neighbours_apart(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """(K,) each: the tags that may precede a span's `first` tag, and follow its `last`, without joining it."""
        return ~self._continues[1:, first + 1], ~self._continues[last + 1, 1:]

    def ways_to_tag(self, span: Span, start: int, end: int) -> Iterator[np.ndarray]:
        """Yield masks (end - start, K) on the tokens around a span. A tagging with that span fits exactly one."""

        def of_its_type(roles: str) -> np.ndarray:
            return (self._has_role(roles) & (self._type == span.type))[1:]

        first, last = span.start - start, span.end - 1 - start
        for opening, closing in product(("BS", "IE"), ("ES", "BI")):
            mask = np.ones((end - start, len(self._tags)), bool)
            mask[first:last] &= of_its_type("BI")  # each goes on into the next
            mask[first + 1 : last + 1] &= of_its_type("IE")
            mask[first] &= of_its_type(opening)
            mask[last] &= of_its_type(closing)
            if opening == "IE" and first > 0:  # it would join a span left open before it
                mask[first - 1] &= ~of_its_type("BI")
            if closing == "BI" and span.end < end:  # it would take in the token after it
                mask[last + 1] &= ~of_its_type("IE")
            if mask.any(1).all():
                yield mask

    def scheme(self, bigrams: np.ndarray) -> str | None:
        """Return the scheme that the bordered bigram counts violate least, or None if the tags do not mark spans."""
        if not self.mark_spans(bigrams.sum(0)[1:]):
            return None

        def violations(scheme: str) -> float:
            fits = self.well_formed(scheme) & self._has_role(SCHEMES[scheme] + "O")
            return bigrams[~fits].sum()

        return min(SCHEMES, key=violations)

    def schemes_of_its_roles(self) -> list[str]:
        """Return the schemes that use exactly the roles that these tags play, the more usual first."""
        roles = set(self._role[self._inside])
        return [scheme for scheme, its_roles in SCHEMES.items() if set(its_roles) == roles]

    def allowed(self, scheme: str, bigrams: np.ndarray) -> np.ndarray:
        """(K + 1, K + 1) the bigrams that a decoder may use: the well-formed ones, and any common in training."""
        tokens = bigrams.sum(0)
        of_the_rarer_tag = np.minimum(tokens[:, None], tokens)
        return self.well_formed(scheme) | (bigrams > _MISTAKES + _MISTAKE_RATE * of_the_rarer_tag)

    def well_formed(self, scheme: str) -> np.ndarray:
        """(K + 1, K + 1) the bigrams that the scheme allows."""
        opens_with_b = self._continues | ~self._has_role("IE")
        closes_with_e = self._continues | ~self._has_role("BI")[:, None]
        return {
            "IO": np.ones_like(self._continues),
            "IOB2": opens_with_b,
            "IOB1": self._same_type | ~self._has_role("B"),  # B only separates two spans of one type
            "IOE2": closes_with_e,
            "IOE1": self._same_type | ~self._has_role("E")[:, None],  # and here E does
            "BIOES": opens_with_b & closes_with_e,
        }[scheme]

    def strays(self, scheme: str, bigrams: np.ndarray) -> list[str]:
        """Return the tags that are not span tags at all, or are rare and have no role in the scheme."""
        tokens = bigrams.sum(0)
        rare = tokens < _FEW_STRAYS * tokens[self._inside].sum()
        odd_role = rare & ~self._has_role(SCHEMES[scheme] + "O")
        stray = odd_role[1:] | self._not_span_tags()
        return [tag for tag, is_stray in zip(self._tags, stray, strict=True) if is_stray]

    def mark_spans(self, tokens: np.ndarray) -> bool:
        """Whether these are span tags, given how many `tokens` (K,) each has."""
        others = self._not_span_tags()
        few_tokens = tokens[others].sum() <= _FEW_STRAYS * tokens.sum()
        if not self._has_type().any():  # single letters might as well be parts of speech
            return bool(few_tokens and self._has_role("B").any() and self._has_role("IE").any() and others.sum() <= 2)
        if few_tokens:
            return "O" in self._tags or bool((self._has_type() & self._has_role("B")).any())
        few_tags = 2 * others.sum() <= self._inside.sum()  # such as another name for O
        return bool(few_tags and self.has_pair())

    def look_like_span_tags(self) -> bool:
        """Whether these look like span tags, with no counts to go by."""
        return self.mark_spans(np.ones(len(self._tags)))

    def has_pair(self) -> bool:
        """Whether two tags of one type belong together as B-PER and I-PER do, which is hardly chance."""
        pairs = self._continues & (self._role[:, None] != self._role) & self._has_type()
        return bool(pairs.any())

    def count(self, roles: str, tokens: np.ndarray) -> float:
        """Count the tokens that play these roles, given how many `tokens` (K,) each tag has."""
        return float(tokens[self._has_role(roles)[1:]].sum())

    def _not_span_tags(self) -> np.ndarray:
        """(K,) whether each tag is neither a span tag nor O."""
        return ~self._inside[1:] & np.array([tag not in ("O", "o") for tag in self._tags], bool)

    def _has_type(self) -> np.ndarray:
        return self._inside & (self._type != _NO_TYPE)

    def _has_role(self, roles: str) -> np.ndarray:
        """(K + 1,) whether each tag plays one of these roles."""
        return np.isin(self._role, list(roles))


def _roles_and_types(tags: Sequence[str]) -> list[tuple[str, str]]:
    """Split each tag into its role and type. `S-B` reads from either end, so the notation that fits more tags wins."""

    def tags_that_fit(notation: re.Pattern[str]) -> int:
        return sum(1 for tag in tags if notation.fullmatch(tag))

    notations = sorted([_PREFIXED, _SUFFIXED], key=tags_that_fit, reverse=True)

    def role_and_type(tag: str) -> tuple[str, str]:
        for notation in notations:
            if match := notation.fullmatch(tag):
                return _ROLES[match["letter"].upper()], match["type"]
        return (_ROLES[tag], _NO_TYPE) if tag in _ROLES else _OUTSIDE

    return [role_and_type(tag) for tag in tags]
