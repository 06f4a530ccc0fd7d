"""Optional dependencies."""

from __future__ import annotations

from importlib.util import find_spec

from chaintag.errors import MissingCode

_PACKAGES = {
    "report": ["matplotlib"],
    "text": ["nltk", "sentencex"],
    "pretrained": ["transformers"],
    "sklearn": ["sklearn"],
}
_FULL_INSTALL = ("torch", "tqdm", "typeguard")
_ON_PYPI = {"sklearn": "scikit-learn"}


def has_torch() -> bool:
    """Whether this is the full install, and not the one with numpy alone."""
    return all(map(find_spec, _FULL_INSTALL))


def require_torch(purpose: str) -> None:
    """Say that `purpose` needs the full install, if this is the light one."""
    if missing := [package for package in _FULL_INSTALL if find_spec(package) is None]:
        raise MissingCode(f"{purpose} needs torch; run: python -m pip install {' '.join(missing)}")


def require_extra(extra: str, flag: str) -> None:
    """Say how to install `extra`, which `flag` needs, if it is missing."""
    if missing := [_ON_PYPI.get(package, package) for package in _PACKAGES[extra] if find_spec(package) is None]:
        raise MissingCode(f"{flag} needs {' and '.join(missing)}; run: python -m pip install {' '.join(missing)}")
