"""Optional dependencies."""

from __future__ import annotations

from importlib.util import find_spec

from chaintag.errors import ChaintagError

_PACKAGES = {
    "report": ["matplotlib"],
    "text": ["nltk", "sentencex"],
    "pretrained": ["transformers"],
    "sklearn": ["sklearn"],
}
_ON_PYPI = {"sklearn": "scikit-learn"}


class MissingExtra(ChaintagError):
    """A package is not installed."""


def require_torch(purpose: str) -> None:
    """Say that `purpose` needs the full install, if this is the light one."""
    if missing := [package for package in ("torch", "tqdm", "typeguard") if find_spec(package) is None]:
        raise MissingExtra(f"{purpose} needs torch; run: python -m pip install {' '.join(missing)}")


def require(extra: str, flag: str) -> None:
    """Say how to install `extra`, which `flag` needs, if it is missing."""
    if missing := [_ON_PYPI.get(package, package) for package in _PACKAGES[extra] if find_spec(package) is None]:
        raise MissingExtra(f"{flag} needs {' and '.join(missing)}; run: python -m pip install {' '.join(missing)}")
