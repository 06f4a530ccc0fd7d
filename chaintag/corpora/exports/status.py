"""The signs that a record has been labelled, or has not. An empty list of spans does not say."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_REFUSED = {"answer": ("reject", "ignore"), "was_cancelled": ("true",), "status": ("discarded", "draft", "skipped")}
_WAITING = {"status": ("default", "pending", "new", "unlabeled", "unlabelled")}
_DONE = {"answer": ("accept",), "status": ("validated", "submitted", "completed", "done")}
_SIGNATURES = ("annotator", "annotation_id")  # only a finished record has one


def is_refused(node: Any) -> bool:
    """Whether someone has set this record or annotation aside, so that its spans mean nothing."""
    return _shows(node, _REFUSED)


def is_waiting(node: Any) -> bool:
    return _shows(node, _WAITING)


def is_done(node: Any) -> bool:
    """Whether someone has finished it, so that no spans means no entities."""
    is_signed = isinstance(node, dict) and any(node.get(key) not in (None, "") for key in _SIGNATURES)
    return is_signed or _shows(node, _DONE)


def _shows(node: Any, signs: Mapping[str, tuple[str, ...]]) -> bool:
    return isinstance(node, dict) and any(str(node.get(key)).lower() in values for key, values in signs.items())
