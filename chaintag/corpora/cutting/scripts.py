"""What the writing systems say about where a token may end."""

from __future__ import annotations

import re
import unicodedata
from functools import cache
from itertools import chain

# The scripts that put no spaces between words, with their punctuation. Full-width letters and digits make words.
_UNSPACED = (
    "\u0e00-\u109f"  # Thai, Lao, Tibetan, Burmese
    "\u1780-\u17ff\u1950-\u19ff\u1a20-\u1aaf"  # Khmer and the Tai scripts
    "\u1b00-\u1b7f\ua980-\ua9df\ua000-\ua4cf"  # Balinese, Javanese, Yi
    "\u2e80-\u2fdf\u3001-\u312f\u3190-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"  # Chinese and Japanese
    "\ufe30-\ufe4f\uff01-\uff0f\uff1a-\uff20\uff3b-\uff40\uff5b-\uff9f"  # their wide and narrow forms
)
# Joiners, the later letters of a Korean syllable, narrow voicing marks, and the skin tones and flags of emoji
_LIKE_MARKS = "\u200c\u200d\u1160-\u11ff\uff9e\uff9f\U0001f3fb-\U0001f3ff\U000e0020-\U000e007f"
_PLANES_WITH_MARKS = (range(0x300, 0x3100), range(0xA000, 0xAC00), range(0xFB00, 0x1F000), range(0xE0100, 0xE01F0))

UNSPACED = re.compile(f"[{_UNSPACED}]")


def is_mark(character: str) -> bool:
    """Whether a character belongs to the one before it."""
    return unicodedata.category(character).startswith("M") or bool(re.match(f"[{_LIKE_MARKS}]", character))


@cache
def _marks() -> str:
    """All such characters, as the inside of a pattern's brackets."""
    characters = map(chr, chain(*_PLANES_WITH_MARKS))
    return _LIKE_MARKS + "".join(each for each in characters if unicodedata.category(each).startswith("M"))


@cache
def unspaced_character() -> re.Pattern[str]:
    """Matches one character of a script without spaces, with its combining marks."""
    return re.compile(f"[{_UNSPACED}][{_marks()}]*")


@cache
def token_pattern(grain: str) -> re.Pattern[str]:
    """Matches each token of the grain `spaces`, `pieces` or `characters`."""
    mark = f"[{_marks()}]"
    character = rf"[^\s\ufeff](?:\u200d[^\s\w]|{mark})*"
    runs = {
        "spaces": rf"[^\s\ufeff{_UNSPACED}]+|",
        "pieces": rf"(?:[^\W\d_{_UNSPACED}]{mark}*)+|(?:[^\D{_UNSPACED}]{mark}*)+|",
        "characters": "",
    }
    return re.compile(runs[grain] + character)


def is_inside_word(text: str, place: int) -> bool:
    """Whether this place has letters or digits on both sides, in a script that has spaces."""
    around = text[max(0, place - 1) : place + 1]
    return len(around) == 2 and around.isalnum() and not UNSPACED.search(around)
