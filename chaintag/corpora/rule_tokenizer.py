"""What every way of cutting shares: text is parted into paragraphs, and each of those is cut by itself."""

from __future__ import annotations

import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

from chaintag.corpora.offsets import Bounds, Label, Passage
from chaintag.errors import require_extra

# What every way of cutting shares: text is parted into paragraphs, and each of those is cut by itself.


_LONGEST_PARAGRAPH = 2**16  # characters held back while waiting for a blank line


class Paragraph(NamedTuple):
    text: str
    start: int = 0  # in the whole text
    line: int = 1


class Tokenizer:
    """Cuts running text into sentences of words."""

    finds_sentences = True  # if not, a document is one sequence, and so is a line of prose
    characters_at_once = 0  # that it likes to be given

    def sentences(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        """The sentences of each paragraph."""
        raise NotImplementedError

    def ends_sentence(self, line: str) -> bool:
        """Whether a sentence ends with this line, whatever comes next."""
        raise NotImplementedError

    def paragraphs(self, lines: Iterable[tuple[int, str]]) -> Iterator[Paragraph]:
        """Part lines, which have their ends, at each blank one, and after a sentence, so that a pipe need not wait."""
        held: list[str] = []
        first_line = 1
        start = end = 0  # of the held lines, in characters
        for number, line in lines:
            held.append(line)
            end += len(line)
            is_over = not (line.strip() and self.finds_sentences) or end - start > _LONGEST_PARAGRAPH
            if is_over or self.ends_sentence(line):
                yield Paragraph("".join(held), start, first_line)
                held, start, first_line = [], end, number + 1
        if held:
            yield Paragraph("".join(held), start, first_line)

    def documents(self, texts: Sequence[str]) -> list[list[Passage]]:
        """The sentences of each text."""
        by_text = list(map(self._paragraphs_of, texts))
        found = iter(self.sentences(list(chain.from_iterable(by_text))))
        return [list(chain.from_iterable(islice(found, len(paragraphs)))) for paragraphs in by_text]

    def _paragraphs_of(self, text: str) -> list[Paragraph]:
        if self.finds_sentences and ("\n" in text or "\r" in text):
            return list(self.paragraphs(enumerate(io.StringIO(text, newline=""), 1)))
        return [Paragraph(text)]


# What the writing systems say about where a token may end.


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


# The rules for English sentences and words, which are those of sentencex and NLTK.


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


# Cutting by rule, for a model that has learned no tokeniser.


class Rules(NamedTuple):
    """How to cut. At every grain, a script without spaces is cut into characters.

    spaces       Lee's | X-2.
    words        Lee | 's | X-2 | .
    pieces       Lee | ' | s | X | - | 2 | .
    characters   L | e | e | ' | s | X | - | 2 | .
    """

    grain: str = "words"
    finds_sentences: bool = True

    def __str__(self) -> str:
        tokens = {"spaces": "at spaces", "pieces": "into runs of letters, runs of digits, and single marks"}
        sentences = "" if self.finds_sentences else ", and not into sentences"
        return tokens.get(self.grain, f"into {self.grain}") + sentences


FOR_FIELDS = Rules("spaces", finds_sentences=False)
FOR_LETTERS = Rules("characters", finds_sentences=False)


class RuleTokenizer(Tokenizer):
    """Follows some `rules`. `frequency` and `split_clitics` are for `EnglishWords`."""

    def __init__(self, rules: Rules, frequency: Callable[[str], float], split_clitics: bool = True) -> None:
        self._needs_sentences = rules.finds_sentences or rules.grain == "words"  # whose last stop is a word
        if self._needs_sentences:
            require_extra("text", "Cutting running text by rule")
        self.finds_sentences = rules.finds_sentences
        self._grain = rules.grain
        self._tokens = EnglishWords(frequency, split_clitics) if rules.grain == "words" else self._matches

    def sentences(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        return [list(self._sentences_of(paragraph)) for paragraph in paragraphs]

    def ends_sentence(self, line: str) -> bool:
        return ends_sentence(line)

    def _sentences_of(self, paragraph: Paragraph) -> Iterator[Passage]:
        text = paragraph.text
        parts = sentence_bounds(text) if self._needs_sentences else [(0, len(text))]
        sentences = [
            [token.shifted(paragraph.start + start) for token in self._tokens(text[start:end])] for start, end in parts
        ]
        for tokens in filter(None, sentences if self.finds_sentences else [list(chain.from_iterable(sentences))]):
            yield Passage(text, paragraph.start, [token.word for token in tokens], [token[1:] for token in tokens])

    def _matches(self, sentence: str) -> list[Token]:
        return [Token(match[0], *match.span()) for match in token_pattern(self._grain).finditer(sentence)]


# Choosing the rules under which the tokens can express the training data's spans.


# Each change makes tagging harder, so it must rescue at least this share of the spans.
_CHANGES: list[tuple[dict[str, Any], float]] = [
    ({"grain": "pieces"}, 0.02),
    ({"grain": "characters"}, 0.1),
    ({"finds_sentences": False}, 0.02),
]
_FEWEST_RESCUED = 3  # spans; fewer may be slips of the mouse


def choose_rules(texts: Sequence[str], labels: Sequence[Sequence[Label]], frequency: Callable[[str], float]) -> Rules:
    """The usual rules, unless the `labels` of these texts often end inside words, or cross sentences."""

    def expressed_under(rules: Rules) -> int:
        return sum(map(_expressed, RuleTokenizer(rules, frequency).documents(texts), labels))

    total = sum(map(len, labels))
    rules = Rules()
    expressed = expressed_under(rules)
    for change, worth in _CHANGES:
        needed = expressed + max(_FEWEST_RESCUED, worth * total)
        rival = rules._replace(**change)
        if needed <= total and (by_rival := expressed_under(rival)) >= needed:
            rules, expressed = rival, by_rival
    return rules


def _expressed(sentences: Sequence[Passage], labels: Sequence[Label]) -> int:
    """How many of the labels start and end where tokens of one sentence do."""
    sentence_at_start = {start: i for i, sentence in enumerate(sentences) for start, _ in sentence.bounds}
    sentence_at_end = {end: i for i, sentence in enumerate(sentences) for _, end in sentence.bounds}
    return sum(sentence_at_start.get(label.start, -1) == sentence_at_end.get(label.end) for label in labels)
