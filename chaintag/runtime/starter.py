"""Reaching the top-level modules from inside the package.

They have the starter's names, such as hmm.py, and a user's own file of that name may come first on the path.
Then ours is imported as chaintag.runtime.starter.hmm, a name by which another process can unpickle its classes.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

from chaintag.errors import ChaintagError

_BESIDE_THE_PACKAGE = Path(__file__).resolve().parents[2]
__path__ = [str(_BESIDE_THE_PACKAGE)]  # makes this module a package of the files there


def get(module: str, name: str) -> Any:
    """`from module import name`, where the module is ours whatever else goes by its name."""
    path = _BESIDE_THE_PACKAGE / f"{module}.py"
    if not path.is_file():
        raise ChaintagError(f"chaintag's {path} is missing; reinstall chaintag")
    found = importlib.import_module(module if _import_would_find(module, path) else f"{__name__}.{module}")
    if not hasattr(found, name):
        raise ChaintagError(f"{path} is not chaintag's {module}.py; another package has replaced it, so reinstall")
    return getattr(found, name)


def _import_would_find(module: str, path: Path) -> bool:
    if module in sys.modules:
        origin = getattr(sys.modules[module], "__file__", None)
    else:
        spec = importlib.util.find_spec(module)
        origin = spec.origin if spec else None
    return origin is not None and Path(origin).resolve() == path
