"""What training leaves in a model, besides its counts and its parameters."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from chaintag.corpora.allowed_tags import AllowedTags, as_json, from_json
from chaintag.corpora.layout import Layout


@dataclass(frozen=True)
class CurvePoint:
    """One evaluation during training."""

    sentences: int  # trained on so far
    watched: float  # the loss that early stopping watches
    training: float | None = None  # the objective per token, since the evaluation before


@dataclass
class State:
    """What training has settled in a model, besides its counts and its parameters."""

    temperature: float = 1.0  # divides every score
    outside_penalty: float = 0.0  # what Viterbi decoding pays for each O that follows an O
    history: list[CurvePoint] = field(default_factory=list)  # of the last run
    watched: str = "loss"  # what that run stopped on
    layout: Layout = field(default_factory=Layout)
    lexicon_name: str | None = None
    estimated_size: tuple[int, int] = (0, 0)  # the words and tags that an HMM's probabilities are set for
    set_by_hand: bool = False  # whether a CRF's A and B were assigned, so that even an untagged word's row counts
    lesson: str | None = None  # of a teacher that was fine-tuned for a student: a digest of all that it was given
    allowed_tags: AllowedTags = field(default_factory=dict)

    def plain(self) -> dict[str, Any]:
        """The state in plain types, as a model file holds it."""
        history, allowed = list(map(asdict, self.history)), as_json(self.allowed_tags)
        return vars(self) | {"history": history, "layout": self.layout._asdict(), "allowed_tags": allowed}

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> State:
        state = cls(**saved)
        state.history = [CurvePoint(**point) for point in saved["history"]]
        state.layout = Layout.from_plain(saved["layout"])
        state.allowed_tags = from_json(saved.get("allowed_tags", "[]"))
        return state
