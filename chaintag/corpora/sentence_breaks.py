"""Finding by rule where sentences end, in any language.

A sentence ends at a stop, with any quotes, brackets or footnote after it, unless the stop belongs to an abbreviation.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from chaintag.corpora.characters import STOPS
from chaintag.errors import require_extra

# What may follow a sentence's last stop, and still be part of it. Markdown closes emphasis with * or _.
CLOSING = r"""(?:[)\]}>"'”’“»」』）*_¹²³⁰⁴-⁹]|\[\w[\w ,.–-]{0,14}\])"""

_WIDE_STOPS = "。！？।॥؟"  # these need no space after them
_ENDING = re.compile(
    rf"(?P<stops>[{STOPS}][{STOPS}]*)(?P<closing>(?:{CLOSING}|\s[»”])*)"
    rf"(?:\s+|(?<=[{_WIDE_STOPS}])|(?<=[{_WIDE_STOPS}].))(?=(?P<next>\S))"
)
_OPENING = re.compile(r"""[(\[{"'“‘„«/*_]""")
_LONGEST_WORD = 40  # characters that are looked at

# Other abbreviations are known by their form, or from the training data.
_ABBREVIATION = re.compile("etc|vs|cf|inc|corp|co|bros|prof|gen|gov|sen|rep|rev|capt|mme|sra", re.IGNORECASE)
_BEFORE_NUMBER = re.compile(
    "jan|feb|mar|apr|jun|jul|aug|sept?|oct|nov|dec|no|nr|fig|vol|art|pp|ca|tel|ext", re.IGNORECASE
)
_HAS_NO_VOWEL = re.compile("[B-DF-HJ-NP-TV-Z][b-df-hj-np-tv-xz]{1,3}")  # Mr, St, Ltd
_HAS_INNER_STOPS = re.compile(r"(?:[^\W\d]{1,2}\.-?)+[^\W\d]{1,2}")  # U.S, e.g, Ph.D
_SHORT = 4  # letters
_NAMES_WITH_EXCLAMATION_MARK = ("Yahoo", "Jeopardy", "Wham")


class SentenceBreaks:
    """The rules, helped by each word's `frequency` in the training data."""

    def __init__(self, frequency: Callable[[str], float]) -> None:
        self._frequency = frequency

    def __call__(self, paragraph: str) -> list[int]:
        """Return where each sentence but the first starts."""
        return [ending.end() for ending in self._endings(paragraph)]

    def _endings(self, paragraph: str) -> Iterator[re.Match[str]]:
        sentence_start = 0
        for ending in _ENDING.finditer(paragraph):
            before = paragraph[max(sentence_start, ending.start() - _LONGEST_WORD) : ending.start()]
            if self._ends_sentence(ending, before):
                sentence_start = ending.end()
                yield ending

    def _ends_sentence(self, ending: re.Match[str], before: str) -> bool:
        stops, closing, following = ending.groups()
        if following in ".,;:)]" or not before.strip():
            return False
        is_mixed_case = before != before.lower()
        may_go_on = closing or stops.startswith("..") or (stops != "." and is_mixed_case)  # "Why?" he asked
        if may_go_on and (following.islower() or following == "—"):
            return "[" in closing
        if stops == "!" and not closing:
            return _last_word(before) not in _NAMES_WITH_EXCLAMATION_MARK
        if stops != "." or closing:
            return True
        word = _last_word(before)
        if word.isdigit():  # it may number an item of a list, or be an ordinal, as in German
            return not (word == before.splitlines()[-1].strip() or following.islower())
        return not (word and self._is_abbreviation(word, following))

    def _is_abbreviation(self, word: str, following: str) -> bool:
        """Whether a word owns the stop after it, given the `following` word's first character."""
        if (with_stop := self._frequency(f"{word}.")) and with_stop > self._frequency(word):
            return True
        if len(word) > _SHORT:
            return "." in word and bool(_HAS_INNER_STOPS.fullmatch(word))
        is_initial = len(word) == 1 and word.lower() != word.upper()
        is_listed = _ABBREVIATION.fullmatch(word) or (following.isdigit() and _BEFORE_NUMBER.fullmatch(word))
        has_the_form = _HAS_NO_VOWEL.fullmatch(word) or _HAS_INNER_STOPS.fullmatch(word)
        return bool(is_initial or is_listed or has_the_form)


def _last_word(text: str) -> str:
    """Return the word at the very end of the text, without any bracket or quote before it."""
    word = "" if text[-1].isspace() else text.rsplit(None, 1)[-1]
    return word if word.isalpha() else _OPENING.split(word)[-1]


class SentencexBreaks(SentenceBreaks):
    """The breaks of a model from before version 0.4: sentencex's for English, and ours where its rules see none."""

    def __init__(self, frequency: Callable[[str], float]) -> None:
        require_extra("text", "Cutting running text for a model from before chaintag 0.4")
        super().__init__(frequency)

    def __call__(self, paragraph: str) -> list[int]:
        from sentencex import segment

        on_one_line = paragraph.replace("\r", " ").replace("\n", " ")
        starts, end = [], 0
        for sentence in filter(None, map(str.strip, segment("en", on_one_line))):
            if (start := on_one_line.find(sentence, end)) >= 0:
                starts.append(start)
                end = start + len(sentence)
        missed = list(filter(_is_missed_by_sentencex, self._endings(paragraph)))
        too_soon = {place for ending in missed for place in range(*ending.span())}  # before a footnote
        return sorted((set(starts[1:]) - too_soon) | {ending.end() for ending in missed})


def _is_missed_by_sentencex(ending: re.Match[str]) -> bool:
    """Whether a bracket, a footnote or Markdown's emphasis follows the stop of a word, and a capital comes next."""
    last_letters = ending.string[max(0, ending.start() - 2) : ending.start()]
    return last_letters.isalpha() and ending["next"].isupper() and bool(ending["closing"].strip("\"'”’“» "))
