"""`python -m chaintag` and the `chaintag` command, which are both tag.py."""

import sys

from chaintag.runtime import starter


def main() -> int:
    return starter.get("tag", "main")()


if __name__ == "__main__":
    sys.exit(main())
