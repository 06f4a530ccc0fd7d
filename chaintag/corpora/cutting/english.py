"""The rules for English sentences and words, which are those of sentencex and NLTK."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from chaintag.corpora.cutting.scripts import UNSPACED, unspaced_character
from chaintag.corpora.passage import Bounds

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
_PLAIN_MARKS = {"``": '"', "''": '"', "`": "'", "—": "--", "…": "..."} | {
    name: mark for mark, name in _BRACKETS.items()
}


class Token(NamedTuple):
    word: str  # as the training data would spell it
    start: int
    end: int

    def shifted(self, by: int) -> Token:
        return Token(self.word, self.start + by, self.end + by)


def plain_spelling(word: str) -> str:
    """One form for all the ways in which these rules may spell a word, such as a quote or a bracket."""
    word = word.translate(_PLAINER)
    return _PLAIN_MARKS.get(word, word)


def sentence_bounds(paragraph: str) -> Iterator[Bounds]:
    """Where each sentence lies. Between them they cover the whole paragraph."""
    from sentencex import segment

    on_one_line = paragraph.replace("\r", " ").replace("\n", " ")
    start = 0
    for sentence in map(str.strip, segment("en", on_one_line)):
        if (found := on_one_line.find(sentence, start)) >= 0:
            yield start, found + len(sentence)
            start = found + len(sentence)
    yield start, len(paragraph)


def ends_sentence(line: str) -> bool:
    """Whether the line ends with a stop that is no abbreviation's."""
    from sentencex import segment

    end = line[-80:].rstrip()
    if not end.translate(_PLAINER).rstrip("\"')」』）").endswith(tuple(".!?。！？")):
        return False
    return list(segment("en", f"{end} Smith ran."))[-1].strip() == "Smith ran."  # not after "Dr."


class EnglishWords:
    """Cuts a sentence as the training data was cut, judging by each word's `frequency` there.

    Where that does not tell, clitics are split off if `split_clitics`.
    """

    def __init__(self, frequency: Callable[[str], float], split_clitics: bool) -> None:
        from nltk.tokenize import NLTKWordTokenizer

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

    def __call__(self, sentence: str) -> list[Token]:
        plain = sentence.translate(_PLAINER)
        tokens: list[Token] = []
        place = 0
        for word in self._words(plain):
            start, place = _locate(word, plain, place)
            self._add(Token(word, start, place), tokens)
        return tokens

    def _words(self, sentence: str) -> list[str]:
        if UNSPACED.search(sentence):
            sentence = unspaced_character().sub(r" \g<0> ", sentence)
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
