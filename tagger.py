"""`from tagger import Tagger`, the same class as `chaintag.Tagger`."""

from importlib.util import find_spec

if not find_spec("chaintag"):
    raise SystemExit("tagger.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

from chaintag.models.tagger import Tagger

__all__ = ["Tagger"]
