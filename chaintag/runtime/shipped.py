"""The small data files that come with chaintag."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_IN_A_WHEEL = _PACKAGE / "data"
_IN_A_CHECKOUT = _PACKAGE.parent / "data"

DATA = _IN_A_WHEEL if _IN_A_WHEEL.is_dir() else _IN_A_CHECKOUT
FILES = {
    **{name: DATA / name for name in ("icsup", "icdev", "icraw")},
    **{name: DATA / "sample" / name for name in ("ensup", "endev", "enraw")},
}
