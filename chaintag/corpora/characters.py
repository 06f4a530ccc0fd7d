"""Characters by their Unicode classes, in any writing system, and the one form in which words are looked up.

A word is *folded* before it is looked up: it is put in NFC, its quotes and hyphens become plain ones, and its
invisible characters go. Output keeps the word as it was written.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from functools import cache
from itertools import chain, groupby

# Folding


SINGLE_QUOTES, DOUBLE_QUOTES, HYPHENS = "'‘’‚‛", '"“”„‟', "-\u2010\u2011"  # the first of each is the plain one
_PLAIN = {other: marks[0] for marks in (SINGLE_QUOTES, DOUBLE_QUOTES, HYPHENS) for other in marks[1:]}

SOFT_HYPHEN, ZERO_WIDTH_SPACE, _JOINERS = "\xad", "\u200b", "\u200c\u200d"
_MARKS_OF_DIRECTION = "\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
INVISIBLE = f"{SOFT_HYPHEN}{ZERO_WIDTH_SPACE}{_JOINERS}{_MARKS_OF_DIRECTION}\u2060\u2061\u2062\u2063\u2064\ufeff"

EMOJI = "\u2600-\u27bf\u2b00-\u2bff\U0001f000-\U0001faff"

# A joiner is part of the spelling within a word of these scripts, or between two emoji.
_JOINED = (
    "\u0620-\u065f\u066e-\u06d3\u06d5-\u08ff"  # the letters of Arabic, Persian and their neighbours
    "\u0900-\u0963\u0970-\u0dff\u1000-\u109f\u1780-\u18af"  # the Indic scripts, Burmese, Khmer, Mongolian
    f"{EMOJI}\ufe0f"
)
_VIRAMAS = "\u094d\u09cd\u0ccd\u0d4d\u0dca"  # after one of these, a joiner counts even at the end of a word
_MEANINGFUL_JOINER = rf"(?<=[{_JOINED}][{_JOINERS}])(?=[{_JOINED}])|(?<=[{_VIRAMAS}]\u200d)"
IDLE_INVISIBLE = f"[{INVISIBLE}](?!{_MEANINGFUL_JOINER})"  # a pattern

_FOLDABLE = "".join(_PLAIN) + INVISIBLE


def fold(word: str, keep: str = "") -> str:
    """Return the word in the form for looking up, apart from any characters to `keep`. It is never made empty."""
    if word.isascii():
        return word
    folded = _to_fold().sub(lambda found: found[0] if found[0] in keep else _PLAIN.get(found[0], ""), word)
    return unicodedata.normalize("NFC", folded or word)


def is_folded(text: str) -> bool:
    """Whether `fold` would leave the text as it is."""
    return text.isascii() or (not any(each in text for each in _FOLDABLE) and unicodedata.is_normalized("NFC", text))


def unfolded_characters(words: list[str]) -> str:
    """Return the characters that `fold` would change in any of the words."""
    if is_folded("".join(words)):
        return ""
    return "".join({each for word in words if fold(word) != word for each in _to_fold().findall(word)})


@cache
def _to_fold() -> re.Pattern[str]:
    return re.compile(f"[{''.join(_PLAIN)}]|{IDLE_INVISIBLE}")


# Where a token may end


# The scripts that put no spaces between words, with their punctuation. Full-width letters and digits make words.
UNSPACED_SCRIPTS = (
    "\u0e00-\u109f"  # Thai, Lao, Tibetan, Burmese
    "\u1780-\u17ff\u1950-\u19ff\u1a20-\u1aaf"  # Khmer and the Tai scripts
    "\u1b00-\u1b7f\ua980-\ua9df\ua000-\ua4cf"  # Balinese, Javanese, Yi
    "\u2e80-\u2fdf\u3001-\u312f\u3190-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"  # Chinese and Japanese
    "\ufe30-\ufe4f\uff01-\uff0f\uff1a-\uff20\uff3b-\uff40\uff5b-\uff9f"  # their wide and narrow forms
)
UNSPACED = re.compile(f"[{UNSPACED_SCRIPTS}]")

# The marks that end a sentence: Latin, Chinese, Indic, Arabic, Armenian, Ethiopic, Burmese and Khmer
STOPS = ".!?。！？।॥؟۔։።፧။។"

# A web or mail address, or a bare domain name
ADDRESS = (
    r"(?<![A-Za-z0-9.+-])"
    r"(?:(?:(?i:https?://|www\.)|[A-Za-zÀ-ɏ0-9][A-Za-zÀ-ɏ0-9_.+'-]*@|[a-z0-9.-]+\.[a-z]{2,}(?=/))"
    r"[!#-'*-;=?-\\^-{}~À-ԯ]*(?:[A-Za-zÀ-ԯ0-9/]|(?<=_)\(\w+\))"  # which may end as Wikipedia's do: Gent_(stad)
    r"|[a-z0-9][a-z0-9-]+(?:\.[a-z0-9-]+)*\.[a-z]{2,}(?![\w'’@-]|\.\w))"
)

# Joiners, the later letters of a Korean syllable, narrow voicing marks, and the skin tones and flags of emoji
_LIKE_MARKS = "\u200c\u200d\u1160-\u11ff\uff9e\uff9f\U0001f3fb-\U0001f3ff\U000e0020-\U000e007f"
_OUTSIDE_IDEOGRAPHS = (
    range(0x3100),
    range(0xA490, 0xAC00),
    range(0xFB00, 0x12000),
    range(0x16A00, 0x17000),
    range(0x1BC00, 0x1F000),
    range(0xE0100, 0xE01F0),
)


@cache
def one_character() -> str:
    """Return a pattern for a character with its combining marks, or for a flag or emoji that are joined into one."""
    return rf"[\U0001f1e6-\U0001f1ff]{{2}}|\S(?:\u200d[^\s\w]|{combining_mark()})*"


@cache
def combining_mark() -> str:
    """Return a pattern for any character that `is_mark` accepts."""
    return f"[{_LIKE_MARKS}{characters_of('M')}]"


def is_mark(character: str) -> bool:
    """Whether a character combines with the one before it."""
    return unicodedata.category(character).startswith("M") or bool(re.match(f"[{_LIKE_MARKS}]", character))


def is_inside_word(text: str, position: int) -> bool:
    """Whether this position has letters or digits on both sides, in a script that has spaces."""
    around = text[max(0, position - 1) : position + 1]
    return len(around) == 2 and around.isalnum() and not UNSPACED.search(around)


def characters_of(category: str, but_for: str = "") -> str:
    """Return the inside of a regex class for a Unicode category, such as `P`. Python's `re` has no \\p{P}."""
    characters = map(chr, chain(*_OUTSIDE_IDEOGRAPHS))
    found = [each for each in characters if unicodedata.category(each)[0] == category and each not in but_for]
    runs = [list(run) for _, run in groupby(enumerate(found), lambda numbered: ord(numbered[1]) - numbered[0])]
    return "".join(f"{re.escape(run[0][1])}-{re.escape(run[-1][1])}" for run in runs)


class TranslationTable(dict[int, str]):
    """A table for `str.translate` that is filled as characters are met."""

    def __init__(self, translate: Callable[[str], str]) -> None:
        self._translate = translate

    def __missing__(self, code: int) -> str:
        self[code] = self._translate(chr(code))
        return self[code]
