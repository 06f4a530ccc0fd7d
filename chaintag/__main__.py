"""`python -m chaintag` and the `chaintag` command, which are both tag.py."""

from __future__ import annotations

import sys

from chaintag import starter
from chaintag.cli import terminal


def main() -> int:
    return terminal.as_whole_process(starter.get("tag", "main"))


if __name__ == "__main__":
    sys.exit(main())
