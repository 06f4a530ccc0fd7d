"""Tokenising running text by rule, for a model that has not learned a tokeniser.

`RuleTokenizer` follows a set of `Rules`, which `choose_rules` picks so that the tokens can express the training data's
spans. One regular expression finds the tokens of a sentence.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

from chaintag.corpora.characters import (
    ADDRESS,
    DOUBLE_QUOTES,
    EMOJI,
    HYPHENS,
    SINGLE_QUOTES,
    STOPS,
    UNSPACED_SCRIPTS,
    characters_of,
    combining_mark,
    fold,
    one_character,
)
from chaintag.corpora.offsets import BoundsOfParts, Label, Passage
from chaintag.corpora.paragraphs import Paragraph, Tokenizer
from chaintag.corpora.sentence_breaks import CLOSING, SentenceBreaks, SentencexBreaks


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
        sentences = "" if self.finds_sentences else ", with no sentence breaks"
        return tokens.get(self.grain, f"into {self.grain}") + sentences


FOR_FIELDS = Rules("spaces", finds_sentences=False)
FOR_LETTERS = Rules("characters", finds_sentences=False)


class RuleTokenizer(Tokenizer):
    """A tokeniser that follows `rules`, and the ways of the training data, as each word's `frequency` there shows them.

    If the frequencies do not show whether clitics such as `n't` are split off, `split_clitics` decides.
    A model from before 0.4 `has_old_rules`: sentencex finds its sentences, and its words have straight quotes.
    """

    characters_at_once = 2**14

    def __init__(
        self, rules: Rules, frequency: Callable[[str], float], split_clitics: bool = True, has_old_rules: bool = False
    ) -> None:
        self.finds_sentences = rules.finds_sentences
        self._spelling = None
        self._straightens_quotes = has_old_rules and rules.grain == "words"
        if rules.grain == "words":
            apart = frequency("n't") + frequency("'s")
            joined = frequency("don't") + frequency("it's")
            self._pattern = _word_pattern(split_clitics if apart == joined else apart > joined)
            self._spelling = _TreebankSpelling(frequency)
        else:
            self._pattern = _simple_pattern(rules.grain)
        # Words need sentences too, since only a sentence's last stop is a word of its own.
        self._breaks = None
        if rules.finds_sentences or rules.grain == "words":
            self._breaks = (SentencexBreaks if has_old_rules else SentenceBreaks)(frequency)

    def cut(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        return list(map(self._sentences_of, paragraphs))

    def ends_sentence(self, line: str) -> bool:
        end = line[-80:].rstrip()
        return bool(self._breaks and _LAST_STOP.search(end) and len(end) + 1 in self._breaks(f"{end} Smith ran."))

    def _sentences_of(self, paragraph: Paragraph) -> list[Passage]:
        text, offset, _ = paragraph
        to_cut = text.translate(_STRAIGHT_QUOTES) if self._straightens_quotes and not text.isascii() else text
        sentences = []
        for start, end in pairwise([0, *(self._breaks(text) if self._breaks else ()), len(text)]):
            parts = self._pattern.split(to_cut[start:end])  # the spaces before a token, the token, and so on
            if words := parts[1::2]:
                sentences.append(Passage(text, offset, words, BoundsOfParts(parts, offset + start)))
        if self._spelling and self._spelling.applies_to(to_cut):
            sentences = list(map(self._spelling, sentences))
        return sentences if self.finds_sentences or not sentences else [Passage.join(sentences)]


_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_LAST_STOP = re.compile(rf"[{STOPS}]{CLOSING}*$")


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


# The patterns. Each is one group, so that `split` gives the tokens and what lies between them.


@cache
def _simple_pattern(grain: str) -> re.Pattern[str]:
    """Return the pattern for a token of the grain `spaces`, `pieces` or `characters`."""
    letter, digit = rf"[^\W\d_{UNSPACED_SCRIPTS}]", rf"[^\D{UNSPACED_SCRIPTS}]"
    runs = {
        "spaces": [rf"[^\s{UNSPACED_SCRIPTS}]+"],
        "pieces": [f"(?:{letter}{combining_mark()}*)+", f"(?:{digit}{combining_mark()}*)+"],
        "characters": [],
    }
    return re.compile(f"({'|'.join([*runs[grain], one_character()])})")


_JOINING_MARKS = f"/\\·׳״‧٫٬{HYPHENS[1:]}"  # punctuation that is always part of a word
_LONE_SYMBOLS = "$<>`|™®©\u2190-\u21ff"  # with the arrows. Others, as in C++ or 5°C, stay in their words
_TWO_WORDS_IN_ONE = r"(?=[CGLWcglw])(?i:can(?=not\b)|(?:gim|lem)(?=me\b)|(?:gon|wan)(?=na\b)|got(?=ta\b))"


@cache
def _word_pattern(split_clitics: bool) -> re.Pattern[str]:
    """Return the pattern for a word, after the Penn Treebank. Other punctuation, and emoji, stand alone."""
    apostrophe = f"[{SINGLE_QUOTES}]"
    stand_alone = characters_of("P", but_for=_JOINING_MARKS) + _LONE_SYMBOLS + EMOJI + UNSPACED_SCRIPTS
    in_word = rf"[^\s{stand_alone}]"
    clitic = rf"(?i:n{apostrophe}t|{apostrophe}(?:s|m|d|re|ve|ll))(?![\w/]|-(?!-)|{apostrophe}\w)"
    last_stop = rf"\.(?:{CLOSING}|\s)*$|(?<=[^\W\dA-Z]{{4}})\.{CLOSING}"  # the second is too long for an abbreviation

    may_open_word = rf"{in_word}|-(?!-)|[,:](?=\d)|(?!{last_stop})\.(?!\.)"  # well-read, 3,000, U.S.
    only_inside_word = rf"(?:{apostrophe}|_+)(?={in_word})"  # O'Hara, snake_case
    not_word = ["~~", r"(?<=[^\W\d]{3})[¹²³⁰⁴-⁹]", *[clitic] * split_clitics]  # the second is a footnote, unlike m²
    stop_before = f"(?!{'|'.join(not_word)})"
    word = f"(?!{only_inside_word})(?:{stop_before}(?:{may_open_word}|{only_inside_word}))+"

    tokens = [
        _TWO_WORDS_IN_ONE,
        r"[A-Za-zÀ-ÖØ-öø-ԁ]+(?=,?\s)",  # most words, and the quickest way to find them
        ADDRESS,
        *([rf"(?<=\S){clitic}"] if split_clitics else []),
        rf"\.\.+|--|~~|``|{apostrophe}{apostrophe}|_+",
        word,
        one_character(),
    ]
    return re.compile(rf"(?=\S)({'|'.join(tokens)})")


# The spelling of marks


_BRACKETS = dict(zip("()[]{}", ["-LRB-", "-RRB-", "-LSB-", "-RSB-", "-LCB-", "-RCB-"], strict=True))
_LONG_MARKS = {"—": "--", "…": "..."}
_PLAIN_MARKS = {"``": '"', "''": '"', "`": "'"} | _LONG_MARKS | {name: mark for mark, name in _BRACKETS.items()}


class _TreebankSpelling:
    """Spells quotes, brackets and dashes as the training data does, which may have `` and -LRB- for " and (."""

    def __init__(self, frequency: Callable[[str], float]) -> None:
        self._usual = {mark: plain for mark, plain in _LONG_MARKS.items() if frequency(plain) > frequency(mark)}
        self._opening: dict[str, str] = {}  # for a mark that is spelled otherwise where it opens a quotation
        if sum(map(frequency, _BRACKETS.values())) > sum(map(frequency, _BRACKETS)):
            self._usual |= _BRACKETS
        if frequency("``") > frequency('"'):
            self._usual |= dict.fromkeys(DOUBLE_QUOTES, "''")
            self._opening |= dict.fromkeys([*DOUBLE_QUOTES, "''"], "``")
        else:
            self._usual |= {"``": '"', "''": '"'}
        if frequency("`") and frequency("``") >= frequency('"'):  # beside plain quotes, a backtick is no quote
            self._usual |= dict.fromkeys(SINGLE_QUOTES[1:], "'")
            self._opening |= dict.fromkeys(SINGLE_QUOTES, "`")
        self._marks = self._usual.keys() | self._opening.keys()

    def applies_to(self, text: str) -> bool:
        return any(map(text.__contains__, self._marks))

    def __call__(self, sentence: Passage) -> Passage:
        words = list(sentence.words)
        for i in [i for i, word in enumerate(words) if word in self._marks]:
            spelling = self._opening if words[i] in self._opening and _opens_quotation(sentence, i) else self._usual
            words[i] = spelling.get(words[i], words[i])
        return sentence._replace(words=words)


def _opens_quotation(sentence: Passage, word: int) -> bool:
    start, _ = sentence.bounds[word]
    follows_space = word == 0 or not sentence.slice(start - 1, start).strip(" \t\r\n([{<")
    return follows_space and (sentence.words[word] not in SINGLE_QUOTES or sentence.touches_next(word))


def plain_spelling(word: str) -> str:
    """Return one form for all the ways in which a tokeniser may spell a word, such as a quote or a bracket."""
    word = fold(word)
    return _PLAIN_MARKS.get(word, word)
