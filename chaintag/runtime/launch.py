"""Whether `torchrun` started this process as one of several. Nothing here imports torch."""

from __future__ import annotations

import os


def rank_under_torchrun() -> int | None:
    """None in a lone process. Other launchers set RANK too, for processes that are meant to work apart."""
    if "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        return int(os.environ["RANK"])
    return None
