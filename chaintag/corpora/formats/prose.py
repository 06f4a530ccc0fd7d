"""Ordinary prose, cut into sentences and tokens in the style of a model's training data."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from chaintag.corpora.formats.base import Lines, Record
from chaintag.corpora.formats.slash import Slash
from chaintag.runtime.extras import require

_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_CLITIC = re.compile(r"n't|'(s|m|d|re|ve|ll)", re.IGNORECASE)
# NLTK would cut up web and mail addresses, and would not tell an opening ' from a closing one.
_ADDRESS = re.compile(r"""(?<![\w.+-])(?:https?://|www\.|[\w.+-]+@)[^\s<>"()]*[\w/]""")
_OPENING_QUOTE = re.compile(r"(?<![^\s(])'(?=[^\W\d])")
_HELD, _OPEN = "\0address", "\0quote"  # stand-ins that no text can hold
_BRACKETS = dict(zip("()[]{}", ["-LRB-", "-RRB-", "-LSB-", "-RSB-", "-LCB-", "-RCB-"], strict=True))
_LONGEST_PARAGRAPH = 2**16  # characters held back while waiting for a blank line


class Prose(Slash):
    """Reads prose and writes word/TAG. `frequency` says how often training saw a word."""

    name = "text"

    def __init__(self, frequency: Callable[[str], float]) -> None:
        super().__init__()
        require("text", "--format text")
        from nltk.tokenize import NLTKWordTokenizer
        from sentencex import segment

        self._segment, self._tokenize = segment, NLTKWordTokenizer().tokenize
        self._split_clitics = frequency("n't") + frequency("'s") > frequency("don't") + frequency("it's")
        self._spelling = {_OPEN: "`" if frequency("`") else "'"}
        if sum(map(frequency, _BRACKETS.values())) > sum(map(frequency, _BRACKETS)):
            self._spelling |= _BRACKETS
        if frequency("``") <= frequency('"'):
            self._spelling |= {"``": '"', "''": '"'}
        self._spelling |= {
            mark: plain for mark, plain in (("—", "--"), ("…", "...")) if frequency(plain) > frequency(mark)
        }

    def read(self, lines: Lines) -> Iterator[Record]:
        """A blank line ends a sentence. So does a line that ends like one, so that a pipe need not wait."""
        held: list[str] = []
        first = size = 0
        for number, line in lines:
            first, size = first if held else number, size + len(line)
            held.append(line)
            if not line.strip() or size > _LONGEST_PARAGRAPH or self._ends_sentence(line):
                yield from self._sentences(" ".join(held), first)
                held, size = [], 0
        yield from self._sentences(" ".join(held), first)

    def _ends_sentence(self, line: str) -> bool:
        end = line[-80:].rstrip()
        if not end.translate(_QUOTES).rstrip("\"')").endswith((".", "!", "?")):
            return False
        return list(self._segment("en", f"{end} Smith ran."))[-1].strip() == "Smith ran."  # not after "Dr."

    def _sentences(self, paragraph: str, line: int) -> Iterator[Record]:
        for sentence in self._segment("en", paragraph):
            if words := self._words(sentence):
                yield Record(words, None, line)

    def _words(self, sentence: str) -> list[str]:
        words: list[str] = []
        sentence = re.sub("[—…]", r" \g<0> ", sentence.translate(_QUOTES))
        addresses = iter(_ADDRESS.findall(sentence))
        sentence = _OPENING_QUOTE.sub(f"{_OPEN} ", _ADDRESS.sub(f" {_HELD} ", sentence))
        for word in self._tokenize(sentence):
            word = next(addresses, word) if word == _HELD else word
            if words and not self._split_clitics and _CLITIC.fullmatch(word):
                words[-1] += word
            else:
                words.append(self._spelling.get(word, word))
        return words
