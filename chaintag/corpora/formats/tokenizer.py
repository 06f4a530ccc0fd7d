"""Cutting English prose into sentences and tokens, in the style of a model's training data."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from chaintag.runtime.extras import require

# One character for one, so that offsets still hold.
_PLAINER = str.maketrans("“”„‘’\r\n\ufeff", '"""\'\'   ')
_CLITIC = re.compile(r"n't|'(s|m|d|re|ve|ll)", re.IGNORECASE)
# NLTK would cut up web and mail addresses, and would not tell an opening ' from a closing one.
_ADDRESS = re.compile(r"""(?<![\w.+-])(?:https?://|www\.|[\w.+-]+@)[^\s<>"()]*[\w/]""")
_OPENING_QUOTE = re.compile(r"(?<![^\s(])'(?=[^\W\d])")
_HELD_ADDRESS = "\0address"  # stand-ins that no text can hold
_HELD_QUOTE = "\0quote"
_AS_WRITTEN = {"``": "\"|``|''", "''": "\"|''", _HELD_QUOTE: "'"}  # what the text may have where NLTK has these
_BRACKETS = dict(zip("()[]{}", ["-LRB-", "-RRB-", "-LSB-", "-RSB-", "-LCB-", "-RCB-"], strict=True))


class Token(NamedTuple):
    word: str  # as the training data would spell it
    start: int
    end: int


class Tokenizer:
    """Cuts prose as the training data was cut, judging by each word's `frequency` there.

    Where that does not tell, clitics are split off if `split_clitics`.
    """

    def __init__(self, frequency: Callable[[str], float], purpose: str, split_clitics: bool = False) -> None:
        require("text", purpose)
        from nltk.tokenize import NLTKWordTokenizer
        from sentencex import segment

        self._segment = segment
        self._tokenize = NLTKWordTokenizer().tokenize
        apart = frequency("n't") + frequency("'s")
        joined = frequency("don't") + frequency("it's")
        self._split_clitics = split_clitics if apart == joined else apart > joined

        self._spelling = {_HELD_QUOTE: "`" if frequency("`") else "'"}
        if sum(map(frequency, _BRACKETS.values())) > sum(map(frequency, _BRACKETS)):
            self._spelling |= _BRACKETS
        if frequency("``") <= frequency('"'):
            self._spelling |= {"``": '"', "''": '"'}
        for mark, plain in (("—", "--"), ("…", "...")):
            if frequency(plain) > frequency(mark):
                self._spelling[mark] = plain

    def sentences(self, paragraph: str) -> Iterator[list[Token]]:
        plain = paragraph.translate(_PLAINER)
        place = 0
        for sentence in self._segment("en", paragraph.replace("\r", " ").replace("\n", " ")):
            tokens: list[Token] = []
            for word in self._words(sentence.translate(_PLAINER)):
                start, place = _locate(word, plain, place)
                self._add(Token(word, start, place), tokens)
            if tokens:
                yield tokens

    def ends_sentence(self, line: str) -> bool:
        end = line[-80:].rstrip()
        if not end.translate(_PLAINER).rstrip("\"')").endswith((".", "!", "?")):
            return False
        return list(self._segment("en", f"{end} Smith ran."))[-1].strip() == "Smith ran."  # not after "Dr."

    def _words(self, sentence: str) -> list[str]:
        sentence = re.sub("[—…]", r" \g<0> ", sentence)
        addresses = iter(_ADDRESS.findall(sentence))
        sentence = _ADDRESS.sub(f" {_HELD_ADDRESS} ", sentence)
        sentence = _OPENING_QUOTE.sub(f"{_HELD_QUOTE} ", sentence)
        return [next(addresses, word) if word == _HELD_ADDRESS else word for word in self._tokenize(sentence)]

    def _add(self, token: Token, tokens: list[Token]) -> None:
        if tokens and not self._split_clitics and _CLITIC.fullmatch(token.word):
            host = tokens[-1]
            tokens[-1] = Token(host.word + token.word, host.start, token.end)
        else:
            tokens.append(token._replace(word=self._spelling.get(token.word, token.word)))


def _locate(word: str, text: str, place: int) -> tuple[int, int]:
    """The start and end of the word's next occurrence, which is at once, as tokenising only adds spaces."""
    if word in _AS_WRITTEN:
        match = re.compile(_AS_WRITTEN[word]).search(text, place)
        return match.span() if match else (place, place)
    start = text.find(word, place)
    return (start, start + len(word)) if start >= 0 else (place, place)
