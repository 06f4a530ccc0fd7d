"""Bringing the content of a model file from an earlier format version up to the present one."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from .spans import SpanTags
from .text import BOS_TAG, EOS_TAG


def migrate(content: dict[str, Any]) -> None:
    if content["version"] == 1:
        _add_tag_bigrams(content)


def _add_tag_bigrams(content: dict[str, Any]) -> None:
    """Version 1 kept a span scheme, but not the tag bigrams behind it. Make up counts that keep to the scheme."""
    census = content["census"]
    tags = [tag for tag in content["tagset"] if tag not in (BOS_TAG, EOS_TAG)]
    tokens = np.bincount(census["cells"].numpy() % len(tags), census["counts"].numpy(), len(tags))
    spans = SpanTags(tags)

    bordered = np.append(0, tokens)
    bigrams = np.outer(bordered, bordered)
    if spans.mark_spans(tokens):
        bigrams *= spans.well_formed(_true_scheme(census["scheme"], spans, tokens))
        bigrams *= bordered / bigrams.sum(0).clip(min=1)  # each tag follows as often as it occurs
    else:
        bigrams = np.diag(bordered)
    cells = np.flatnonzero(bigrams)
    census["bigram_cells"] = torch.from_numpy(cells)
    census["bigrams"] = torch.from_numpy(bigrams.flat[cells])


def _true_scheme(saved: str | None, spans: SpanTags, tokens: np.ndarray) -> str:
    """Version 1 took any tagset with an E for BIOES, and knew few notations. The tags' counts say more."""
    if saved in ("IOB1", "IOB2"):
        return saved
    begins, insides, ends = (spans.count(role, tokens) for role in "BIE")
    if ends > 2 * begins:
        return "IOE2" if ends > 0.1 * insides else "IOE1"
    if begins > 2 * ends:
        return "IOB2" if begins > 0.1 * insides else "IOB1"
    return "BIOES" if begins else "IO"
