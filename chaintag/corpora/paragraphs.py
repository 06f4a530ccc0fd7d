"""`Tokenizer`, the base of every tokeniser, learned or not. It splits text into paragraphs, and cleans each.

A subclass cuts the clean text, which has no invisible characters and no word that is broken across a line end.
The offsets that it finds are then carried back to the text as it was written.
"""

from __future__ import annotations

import io
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from chaintag.corpora.characters import HYPHENS, IDLE_INVISIBLE, INVISIBLE, SOFT_HYPHEN, ZERO_WIDTH_SPACE
from chaintag.corpora.offsets import Bounds, Passage

NO_CHARACTER = re.compile("[\0\ud800-\udfff]")  # a NUL, or half of a surrogate pair. Either counts as a space
_LONGEST_PARAGRAPH = 2**16  # characters held back while waiting for a blank line


class Paragraph(NamedTuple):
    text: str
    start: int = 0  # in the whole text
    line: int = 1


class Tokenizer:
    """Splits running text into sentences of words."""

    finds_sentences = True  # if not, a document is one sequence, and so is a line of prose
    characters_at_once = 0  # how much text it is most efficient to give it in one call

    def cut(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        """Return the sentences of each clean paragraph."""
        raise NotImplementedError

    def ends_sentence(self, line: str) -> bool:
        """Whether a sentence ends with this line, whatever comes next."""
        raise NotImplementedError

    def with_vocabulary(self, frequency: Callable[[str], float]) -> Tokenizer:
        """Return this tokeniser, helped by each word's `frequency` in the tagger's training data."""
        return self

    def sentences(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        """Return the sentences of each paragraph."""
        cleanings = {i: _Cleaning(each) for i, each in enumerate(paragraphs) if _needs_cleaning(each.text)}
        found = self.cut([cleanings[i].clean if i in cleanings else each for i, each in enumerate(paragraphs)])
        for i, cleaning in cleanings.items():
            found[i] = list(map(cleaning.as_written, found[i]))
        return found

    def paragraphs(self, lines: Iterable[tuple[int, str]]) -> Iterator[Paragraph]:
        """Group numbered lines, which include their line ends, into paragraphs.

        A paragraph ends at a blank line, and also at a line that ends a sentence, so that a pipe need not wait.
        """
        pending: list[str] = []
        first_line = 1
        start = end = 0  # of the pending lines, in characters
        for number, line in lines:
            pending.append(line)
            end += len(line)
            visible = line if line.isascii() else _IDLE_INVISIBLE.sub("", line)
            is_over = not (visible.strip() and self.finds_sentences) or end - start > _LONGEST_PARAGRAPH
            if is_over or self.ends_sentence(visible):
                yield Paragraph("".join(pending), start, first_line)
                pending, start, first_line = [], end, number + 1
        if pending:
            yield Paragraph("".join(pending), start, first_line)

    def documents(self, texts: Sequence[str]) -> list[list[Passage]]:
        """Return the sentences of each text."""
        by_text = list(map(self._paragraphs_of, texts))
        found = iter(self.sentences(list(chain.from_iterable(by_text))))
        return [list(chain.from_iterable(islice(found, len(paragraphs)))) for paragraphs in by_text]

    def _paragraphs_of(self, text: str) -> list[Paragraph]:
        if text.isprintable():  # the usual case, and a quick test
            return [Paragraph(text)]
        text = NO_CHARACTER.sub(" ", text)
        if self.finds_sentences and ("\n" in text or "\r" in text):
            return list(self.paragraphs(enumerate(io.StringIO(text, newline=""), 1)))
        return [Paragraph(text)]


class LineTokenizer(Tokenizer):
    """Takes each line as one sentence, and has another tokeniser find its words. It serves `--format lines`."""

    def __init__(self, of_words: Tokenizer) -> None:
        self._of_words = of_words
        self.characters_at_once = of_words.characters_at_once

    def cut(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        return [[Passage.join(sentences)] if sentences else [] for sentences in self._of_words.cut(paragraphs)]

    def ends_sentence(self, line: str) -> bool:
        return True


# Cleaning


_IDLE_INVISIBLE = re.compile(IDLE_INVISIBLE)
_LONGEST_ADDRESS = 200  # characters
_LINE_END = r"[ \t]*(?:\r\n?|\n)[ \t]*"
_BROKEN_WORD = re.compile(rf"[{SOFT_HYPHEN}{HYPHENS[1:]}-](?<=[^\W\d_].){_LINE_END}(?=[^\W\d_])")
_NOT_TEXT = re.compile(f"(?P<broken>{_BROKEN_WORD.pattern})|{IDLE_INVISIBLE}")


def _needs_cleaning(text: str) -> bool:
    if text.isprintable():
        return False
    return any(each in text for each in INVISIBLE) or bool(_BROKEN_WORD.search(text))


def on_one_line(text: str) -> str:
    """Return the text with each word that is hyphenated across a line end made whole."""
    return _BROKEN_WORD.sub(_what_stays, text)


def _what_stays(hyphen_and_line_end: re.Match[str]) -> str:
    """Return the hyphen of a compound, as in `Noord-|Holland`, or nothing for one that only breaks a word."""
    text, (start, end) = hyphen_and_line_end.string, hyphen_and_line_end.span()
    if "/" in text[max(0, start - _LONGEST_ADDRESS) : start].split()[-1]:  # a web address may end there, or go on
        return hyphen_and_line_end[0]
    is_compound = text[start] != SOFT_HYPHEN and text[start - 1].isupper() != text[end].isupper()
    return text[start] if is_compound else ""


class _Cleaning:
    """A paragraph's `clean` form, and the way back from there."""

    def __init__(self, paragraph: Paragraph) -> None:
        self._written = paragraph
        self._places: list[int] = []  # in the clean text, at which something was taken out
        self._lost_before = [0]  # how many characters are gone before the first of those, and then after each

        def cleaned(found: re.Match[str]) -> str:
            if found[0] == ZERO_WIDTH_SPACE:
                return " "
            stays = _what_stays(found) if found["broken"] else ""
            lost = self._lost_before[-1] + len(found[0]) - len(stays)
            self._lost_before.append(lost)
            self._places.append(paragraph.start + found.end() - lost)
            return stays

        self.clean = paragraph._replace(text=_NOT_TEXT.sub(cleaned, paragraph.text))

    def as_written(self, clean: Passage) -> Passage:
        """Return a sentence of the clean paragraph as it lies in the written one."""
        written = clean._replace(text=self._written.text, bounds=list(map(self._written_bounds, clean.bounds)))
        words = [
            on_one_line(written.slice(*its_bounds)) if word == clean.slice(*clean_bounds) else word
            for word, clean_bounds, its_bounds in zip(clean.words, clean.bounds, written.bounds, strict=True)
        ]
        return written._replace(words=words)

    def _written_bounds(self, bounds: Bounds) -> Bounds:
        first, last = bounds[0], bounds[1] - 1
        return self._written_place(first), self._written_place(last) + 1

    def _written_place(self, place: int) -> int:
        return place + self._lost_before[bisect_right(self._places, place)]
