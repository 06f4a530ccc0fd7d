"""Importing the top-level modules from inside the package, and telling whether a student has edited them.

Those modules have the starter code's names, such as hmm.py, so another file of the same name may come first on the
path. If that file is a student's copy of ours, it is used. If it is unrelated, ours is imported as
chaintag.starter.hmm.
"""

from __future__ import annotations

import importlib
import importlib.util
import re
import sys
import zlib
from pathlib import Path
from typing import Any

from chaintag.errors import ChaintagError

_BESIDE_THE_PACKAGE = Path(__file__).resolve().parents[1]
__path__ = [str(_BESIDE_THE_PACKAGE)]  # makes this module a package of the files there

# Each kind of model by its name in a model file, and the public name of its class: (top-level module, class)
KINDS = {
    "hmm": ("hmm", "HiddenMarkovModel"),
    "crf": ("crf", "ConditionalRandomField"),
    "neural": ("crf_neural", "ConditionalRandomFieldNeural"),
    "hmm-awesome": ("hmm", "AwesomeHMM"),
    "crf-awesome": ("crf", "AwesomeCRF"),
    "neural-awesome": ("crf_neural", "AwesomeNeuralCRF"),
    "baseline": ("hmm", "Baseline"),
    "pretrained": ("crf_neural", "PretrainedCRF"),
}
HANDOUT_KINDS = {kind: KINDS[kind] for kind in ("hmm", "crf", "neural")}  # whose code is in those modules

# The `checksum` of each of those modules as it is released. A test gives the new value after a change.
RELEASED_CHECKSUMS = {"hmm": "d54ee6c9", "crf": "c76407e3", "crf_neural": "d07f9d02"}


def imported(module: str) -> Any:
    """Import chaintag's top-level `module`, or a student's copy of it, whatever else goes by its name."""
    path = path_of(module)
    if not path.is_file():
        raise ChaintagError(f"chaintag's {path} is missing; reinstall chaintag")
    return importlib.import_module(module if path == _first_on_the_path(module) else f"{__name__}.{module}")


def get(module: str, name: str) -> Any:
    """Return `name` from the module that `imported` finds."""
    found = imported(module)
    if not hasattr(found, name):
        raise ChaintagError(f"{found.__file__} is not chaintag's {module}.py; it has been replaced, so reinstall")
    return getattr(found, name)


def path_of(module: str) -> Path:
    """Return the file that `imported` runs for this module."""
    first = _first_on_the_path(module)
    return first if first and _is_a_copy(first, module) else _BESIDE_THE_PACKAGE / f"{module}.py"


def unused_edited_copies() -> list[Path]:
    """Return the edited copies in the current folder that this process does not run."""
    here = {module: Path(f"{module}.py") for module in RELEASED_CHECKSUMS}
    copies = {module: path for module, path in here.items() if path.is_file() and _is_a_copy(path, module)}
    return [path for module, path in copies.items() if is_edited(path) and path.resolve() != path_of(module)]


def usual_name(module: str) -> str:
    """Return the module's name, without the prefix that `imported` may have given it."""
    return module.removeprefix(f"{__name__}.")


def is_edited(path: Path) -> bool:
    """Whether the code in this hmm.py, crf.py or crf_neural.py differs from the release's."""
    return path.is_file() and checksum(path) != RELEASED_CHECKSUMS.get(path.stem)


def checksum(path: Path) -> str:
    """Return a checksum of a file's code, ignoring its comments, docstrings, blank lines and line ends."""
    code = re.sub(r'(?s:""".*?""")|#.*', "", _source(path))
    lines = filter(None, map(str.rstrip, code.splitlines()))
    joined = "\n".join(lines).encode()
    return f"{zlib.crc32(joined):08x}"


def _first_on_the_path(module: str) -> Path | None:
    """Return the file that a plain `import` of this module would use, or None."""
    if module in sys.modules:
        origin = getattr(sys.modules[module], "__file__", None)
    else:
        spec = importlib.util.find_spec(module)
        origin = spec.origin if spec else None
    return Path(origin).resolve() if origin else None


def _is_a_copy(path: Path, module: str) -> bool:
    """Whether the file defines that module's model on top of this package. The file is read, and not run."""
    name = dict(HANDOUT_KINDS.values()).get(module)
    source = _source(path) if name and path.suffix == ".py" else ""
    return f"\nclass {name}(" in source and "\nfrom chaintag." in source


def _source(path: Path) -> str:
    return path.read_text("utf-8-sig", errors="replace")
