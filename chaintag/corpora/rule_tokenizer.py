"""Tokenising running text by rule, for a model that has not learned a tokeniser.

`Tokenizer` is the base of every tokeniser, learned or not: it splits text into paragraphs, which are tokenised one
by one. `RuleTokenizer` follows a set of `Rules`, which `choose_rules` picks so that the tokens can express the
training data's spans. The rules for English sentences are sentencex's, and those for English words are NLTK's.
"""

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

NO_CHARACTER = re.compile("[\0\ud800-\udfff]")  # a NUL, or half of a surrogate pair. Either counts as a space
_LONGEST_PARAGRAPH = 2**16  # characters held back while waiting for a blank line


class Rules(NamedTuple):
    """How to tokenise. At every grain, a script without spaces is split into characters.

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


class Paragraph(NamedTuple):
    text: str
    start: int = 0  # in the whole text
    line: int = 1


class Token(NamedTuple):
    word: str  # as the training data would spell it
    start: int
    end: int


class Tokenizer:
    """Splits running text into sentences of words."""

    finds_sentences = True  # if not, a document is one sequence, and so is a line of prose
    characters_at_once = 0  # how much text it is most efficient to give it in one call

    def sentences(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        """Return the sentences of each paragraph."""
        raise NotImplementedError

    def ends_sentence(self, line: str) -> bool:
        """Whether a sentence ends with this line, whatever comes next."""
        raise NotImplementedError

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
            is_over = not (line.strip() and self.finds_sentences) or end - start > _LONGEST_PARAGRAPH
            if is_over or self.ends_sentence(line):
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
        text = NO_CHARACTER.sub(" ", text)
        if self.finds_sentences and ("\n" in text or "\r" in text):
            return list(self.paragraphs(enumerate(io.StringIO(text, newline=""), 1)))
        return [Paragraph(text)]


class RuleTokenizer(Tokenizer):
    """A tokeniser that follows `rules`. `frequency` and `split_clitics` are passed to `EnglishWords`."""

    def __init__(self, rules: Rules, frequency: Callable[[str], float], split_clitics: bool = True) -> None:
        # English words need sentences too, since only a sentence's last stop is a word of its own.
        self._needs_sentences = rules.finds_sentences or rules.grain == "words"
        if self._needs_sentences:
            require_extra("text", "Cutting running text by rule")
        self.finds_sentences = rules.finds_sentences
        self._grain = rules.grain
        self._tokens = EnglishWords(frequency, split_clitics) if rules.grain == "words" else self._matches

    def sentences(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        return [list(self._sentences_of(paragraph)) for paragraph in paragraphs]

    def ends_sentence(self, line: str) -> bool:
        """Whether the line ends with a stop that does not belong to an abbreviation."""
        from sentencex import segment

        end = line[-80:].rstrip()
        if not end.translate(_TO_ASCII).rstrip("\"')」』）").endswith(tuple(".!?。！？")):
            return False
        return list(segment("en", f"{end} Smith ran."))[-1].strip() == "Smith ran."

    def _sentences_of(self, paragraph: Paragraph) -> Iterator[Passage]:
        text = paragraph.text
        sentences = []
        for start, end in _sentence_bounds(text) if self._needs_sentences else [(0, len(text))]:
            shift = paragraph.start + start
            tokens = self._tokens(text[start:end])
            sentences.append([Token(token.word, token.start + shift, token.end + shift) for token in tokens])
        if not self.finds_sentences:
            sentences = [list(chain.from_iterable(sentences))]
        for tokens in filter(None, sentences):
            yield Passage(text, paragraph.start, [token.word for token in tokens], [token[1:] for token in tokens])

    def _matches(self, sentence: str) -> list[Token]:
        return [Token(match[0], *match.span()) for match in token_pattern(self._grain).finditer(sentence)]


# Choosing the rules for a corpus


# Each change makes tagging harder, so it must rescue at least this share of the spans.
_CHANGES: list[tuple[dict[str, Any], float]] = [
    ({"grain": "pieces"}, 0.02),
    ({"grain": "characters"}, 0.1),
    ({"finds_sentences": False}, 0.02),
]
_FEWEST_RESCUED = 3  # spans; fewer may be slips of the mouse


def choose_rules(texts: Sequence[str], labels: Sequence[Sequence[Label]], frequency: Callable[[str], float]) -> Rules:
    """Return the default rules, or finer ones if the texts' `labels` often end inside words or cross sentences."""

    def expressible_under(rules: Rules) -> int:
        return sum(map(_count_expressible, RuleTokenizer(rules, frequency).documents(texts), labels))

    total = sum(map(len, labels))
    rules = Rules()
    expressible = expressible_under(rules)
    for change, least_share in _CHANGES:
        needed = expressible + max(_FEWEST_RESCUED, least_share * total)
        candidate = rules._replace(**change)
        if needed <= total and (under_candidate := expressible_under(candidate)) >= needed:
            rules, expressible = candidate, under_candidate
    return rules


def _count_expressible(sentences: Sequence[Passage], labels: Sequence[Label]) -> int:
    """Count the labels that start and end at token boundaries within one sentence."""
    sentence_at_start = {start: i for i, sentence in enumerate(sentences) for start, _ in sentence.bounds}
    sentence_at_end = {end: i for i, sentence in enumerate(sentences) for _, end in sentence.bounds}
    return sum(sentence_at_start.get(label.start, -1) == sentence_at_end.get(label.end) for label in labels)


# English sentences and words


# Plain quotes and spaces. Each character becomes exactly one, so that offsets still hold.
_TO_ASCII = str.maketrans("“”„‘’\r\n\ufeff", '"""\'\'   ')
_CLITIC = re.compile(r"n't|'(s|m|d|re|ve|ll)", re.IGNORECASE)
# NLTK would cut up web and mail addresses, and would not tell an opening ' from a closing one.
_ADDRESS = re.compile(r"""(?<![\w.+-])(?:https?://|www\.|[\w.+-]+@)[^\s<>"()]*[\w/]""")
_OPENING_QUOTE = re.compile(r"(?<![^\s(])'(?=[^\W\d])")
_ADDRESS_PLACEHOLDER = "\0address"  # no text can hold a NUL
_QUOTE_PLACEHOLDER = "\0quote"
_AS_WRITTEN = {"``": "\"|``|''", "''": "\"|''", _QUOTE_PLACEHOLDER: "'"}  # patterns for NLTK's tokens in the text
_BRACKETS = dict(zip("()[]{}", ["-LRB-", "-RRB-", "-LSB-", "-RSB-", "-LCB-", "-RCB-"], strict=True))
_PLAIN_MARKS = {"``": '"', "''": '"', "`": "'", "—": "--", "…": "..."} | {
    name: mark for mark, name in _BRACKETS.items()
}


_AFTER_BRACKETED_SENTENCE = re.compile(r"(?<=[^\W\d]{2}[.!?][)\]])\s+(?=[A-ZÀ-ÞΑ-ΩА-Я])")  # sentencex misses these


def _sentence_bounds(paragraph: str) -> Iterator[Bounds]:
    """Yield the range of characters in each sentence. Together they cover the whole paragraph."""
    from sentencex import segment

    on_one_line = paragraph.replace("\r", " ").replace("\n", " ")
    start = 0
    sentences = chain.from_iterable(map(_AFTER_BRACKETED_SENTENCE.split, segment("en", on_one_line)))
    for sentence in map(str.strip, sentences):
        if (found := on_one_line.find(sentence, start)) >= 0:
            yield start, found + len(sentence)
            start = found + len(sentence)
    yield start, len(paragraph)


class EnglishWords:
    """Splits a sentence into words as the training data does, judging by each word's `frequency` there.

    If the frequencies do not show whether clitics such as `n't` are split off, `split_clitics` decides.
    """

    def __init__(self, frequency: Callable[[str], float], split_clitics: bool) -> None:
        from nltk.tokenize import NLTKWordTokenizer

        self._tokenize = NLTKWordTokenizer().tokenize
        apart = frequency("n't") + frequency("'s")
        joined = frequency("don't") + frequency("it's")
        self._split_clitics = split_clitics if apart == joined else apart > joined

        self._spelling = {_QUOTE_PLACEHOLDER: "`" if frequency("`") else "'"}
        if sum(map(frequency, _BRACKETS.values())) > sum(map(frequency, _BRACKETS)):
            self._spelling |= _BRACKETS
        if frequency("``") <= frequency('"'):
            self._spelling |= {"``": '"', "''": '"'}
        for mark, plain in (("—", "--"), ("…", "...")):
            if frequency(plain) > frequency(mark):
                self._spelling[mark] = plain

    def __call__(self, sentence: str) -> list[Token]:
        plain = sentence.translate(_TO_ASCII)
        tokens: list[Token] = []
        end = 0
        for word in self._words(plain):
            start, end = _locate(word, plain, end)
            if tokens and not self._split_clitics and _CLITIC.fullmatch(word):
                host = tokens[-1]
                tokens[-1] = Token(host.word + word, host.start, end)
            else:
                tokens.append(Token(self._spelling.get(word, word), start, end))
        return tokens

    def _words(self, sentence: str) -> list[str]:
        if UNSPACED.search(sentence):
            sentence = _unspaced_character().sub(r" \g<0> ", sentence)
        sentence = re.sub("[—…]", r" \g<0> ", sentence)
        addresses = iter(_ADDRESS.findall(sentence))
        sentence = _ADDRESS.sub(f" {_ADDRESS_PLACEHOLDER} ", sentence)
        sentence = _OPENING_QUOTE.sub(f"{_QUOTE_PLACEHOLDER} ", sentence)
        return [next(addresses, word) if word == _ADDRESS_PLACEHOLDER else word for word in self._tokenize(sentence)]


def _locate(word: str, text: str, position: int) -> tuple[int, int]:
    """Return the start and end of the word's first occurrence from `position` on. Tokenising only adds spaces."""
    if word in _AS_WRITTEN:
        match = re.compile(_AS_WRITTEN[word]).search(text, position)
        return match.span() if match else (position, position)
    start = text.find(word, position)
    return (start, start + len(word)) if start >= 0 else (position, position)


def plain_spelling(word: str) -> str:
    """Return one form for all the ways in which `EnglishWords` may spell a word, such as a quote or a bracket."""
    word = word.translate(_TO_ASCII)
    return _PLAIN_MARKS.get(word, word)


# Where a token may end, in any writing system


# The scripts that put no spaces between words, with their punctuation. Full-width letters and digits make words.
_UNSPACED = (
    "\u0e00-\u109f"  # Thai, Lao, Tibetan, Burmese
    "\u1780-\u17ff\u1950-\u19ff\u1a20-\u1aaf"  # Khmer and the Tai scripts
    "\u1b00-\u1b7f\ua980-\ua9df\ua000-\ua4cf"  # Balinese, Javanese, Yi
    "\u2e80-\u2fdf\u3001-\u312f\u3190-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"  # Chinese and Japanese
    "\ufe30-\ufe4f\uff01-\uff0f\uff1a-\uff20\uff3b-\uff40\uff5b-\uff9f"  # their wide and narrow forms
)
UNSPACED = re.compile(f"[{_UNSPACED}]")

# Joiners, the later letters of a Korean syllable, narrow voicing marks, and the skin tones and flags of emoji
_LIKE_MARKS = "\u200c\u200d\u1160-\u11ff\uff9e\uff9f\U0001f3fb-\U0001f3ff\U000e0020-\U000e007f"
_PLANES_WITH_MARKS = (range(0x300, 0x3100), range(0xA000, 0xAC00), range(0xFB00, 0x1F000), range(0xE0100, 0xE01F0))


@cache
def token_pattern(grain: str) -> re.Pattern[str]:
    """Return a pattern that matches each token of the grain `spaces`, `pieces` or `characters`."""
    mark = f"[{_combining_marks()}]"
    character = rf"[^\s\ufeff](?:\u200d[^\s\w]|{mark})*"
    runs = {
        "spaces": rf"[^\s\ufeff{_UNSPACED}]+|",
        "pieces": rf"(?:[^\W\d_{_UNSPACED}]{mark}*)+|(?:[^\D{_UNSPACED}]{mark}*)+|",
        "characters": "",
    }
    return re.compile(runs[grain] + character)


@cache
def _unspaced_character() -> re.Pattern[str]:
    """Return a pattern that matches one character of a script without spaces, with its combining marks."""
    return re.compile(f"[{_UNSPACED}][{_combining_marks()}]*")


def is_inside_word(text: str, position: int) -> bool:
    """Whether this position has letters or digits on both sides, in a script that has spaces."""
    around = text[max(0, position - 1) : position + 1]
    return len(around) == 2 and around.isalnum() and not UNSPACED.search(around)


def is_mark(character: str) -> bool:
    """Whether a character combines with the one before it."""
    return unicodedata.category(character).startswith("M") or bool(re.match(f"[{_LIKE_MARKS}]", character))


@cache
def _combining_marks() -> str:
    """Return every character that `is_mark` accepts, as the inside of a regex character class."""
    characters = map(chr, chain(*_PLANES_WITH_MARKS))
    return _LIKE_MARKS + "".join(each for each in characters if unicodedata.category(each).startswith("M"))
