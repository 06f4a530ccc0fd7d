"""`from tagger import Tagger`, the same class as `chaintag.Tagger`."""

from chaintag.models.tagger import Tagger

__all__ = ["Tagger"]
