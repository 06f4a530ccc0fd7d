"""How CoNLL-U shows running text: by `# text`, `SpaceAfter=No`, and a range such as `3-4 du` over `de` and `le`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from chaintag.corpora.passage import Bounds, Passage

_NO_SPACE = "SpaceAfter=No"
_TEXT = re.compile(r"#\s*text\s*=(.*)")
_NEW_PARAGRAPH = re.compile(r"#\s*new(par|doc)\b")
_UNFILLED = "\t_" * 7  # the cells between FORM and MISC


class _Token(NamedTuple):
    form: str
    words: Bounds  # the range of those that it is written for
    has_space_after: bool


def passage_of_lines(lines: Sequence[str], words: Sequence[str], misc: int | None) -> Passage:
    """A sentence as it was written, with any space that follows it. `misc` is the number of that column."""
    tokens = list(_tokens(lines, misc))
    forms = [token.form for token in tokens]
    comment = next((match[1].strip() for line in lines if (match := _TEXT.match(line))), "")
    written = Passage.locate(forms, comment + " " * tokens[-1].has_space_after)
    written = written or Passage.locate(forms, "".join(token.form + " " * token.has_space_after for token in tokens))
    assert written

    bounds: list[Bounds] = []
    for token, (start, end) in zip(tokens, written.bounds, strict=True):
        bounds += _bounds_of_words(words[slice(*token.words)], token.form, start, end)
    multiword = [token.words for token in tokens if token.words[1] - token.words[0] > 1]
    opens_paragraph = any(map(_NEW_PARAGRAPH.match, lines))
    return Passage(written.text, 0, words, bounds, multiword, opens_paragraph=opens_paragraph)


def _tokens(lines: Sequence[str], misc: int | None) -> Iterator[_Token]:
    covered = 0  # words
    for line in lines:
        cells = [cell.strip(" ") for cell in line.strip(" \t").split("\t")]
        first, _, last = cells[0].partition("-")
        if first.isdecimal() and int(first) > covered:
            stop = max(int(first), int(last or first))
            yield _Token(cells[1], (covered, stop), misc is None or _NO_SPACE not in cells[misc].split("|"))
            covered = stop


def _bounds_of_words(words: Sequence[str], form: str, start: int, end: int) -> Sequence[Bounds]:
    """Each word's own characters if the words spell the token, and otherwise the whole token's for each."""
    if len(words) > 1 and (parts := Passage.locate(words, form)):
        return [(start + low, start + high) for low, high in parts.bounds]
    return [(start, end)] * len(words)


def lines_of_passage(passage: Passage, number: int) -> tuple[list[str], list[int]]:
    """A sentence's lines with no tags, ending in a blank one, and which of them have its words."""

    def written(first: int, stop: int) -> str:
        return " ".join(passage.slice(*passage.characters(first, stop)).split()) or "_"

    lines = [f"# sent_id = {number}", f"# text = {written(0, len(passage.words))}"]
    rows = []
    for first, stop in passage.tokens():
        misc = _NO_SPACE if passage.touches_next(stop - 1) else "_"
        if stop == first + 1:
            rows.append(len(lines))
            lines.append(f"{stop}\t{written(first, stop)}{_UNFILLED}\t{misc}")
            continue
        lines.append(f"{first + 1}-{stop}\t{written(first, stop)}{_UNFILLED}\t{misc}")
        rows += range(len(lines), len(lines) + stop - first)
        lines += [f"{word + 1}\t{passage.words[word]}{_UNFILLED}\t_" for word in range(first, stop)]
    return [*lines, ""], rows
