"""Patterns: names and regular expressions, each with its type of span, and where in a text they match.

They are the lines of JSON that spaCy and Prodigy use, and one more kind for a regular expression over whole text.

    {"label": "LOC", "pattern": "New York"}
    {"label": "DRUG", "pattern": [{"lower": "vitamin"}, {"text": {"regex": "^[A-K]$"}}]}
    {"label": "ORDER", "regex": "ORD-[0-9]{6}"}
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from chaintag.corpora.characters import fold
from chaintag.corpora.offsets import Bounds, Passage
from chaintag.corpora.strings import checked_list
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.features.gazetteer import NameIndex, in_pieces
from chaintag.formats.source import Source

Pattern = dict[str, Any]  # one line of the file


# Reading


def read_patterns(sources: object, encoding: str | None = None) -> list[Pattern]:
    """Return the checked patterns of a path, or of a list of paths and patterns."""
    if isinstance(sources, str | os.PathLike | Mapping):
        sources = [sources]
    patterns: list[Pattern] = []
    for number, source in enumerate(checked_list(sources or (), "a path, or a list of patterns"), 1):
        if isinstance(source, str | os.PathLike):
            patterns += _patterns_in(Source(source, encoding))
            continue
        try:
            patterns.append(_checked(json.loads(json.dumps(source))))  # a copy, of what a file could hold
        except (TypeError, ValueError) as error:
            raise ChaintagError(f"pattern {number}: {error}") from None
    return patterns


def _patterns_in(source: Source) -> list[Pattern]:
    patterns = []
    for number, line in enumerate(source.lines(), 1):
        try:
            patterns += [_checked(json.loads(line))] if line.strip() else []
        except json.JSONDecodeError as error:
            remedy = _DOUBLE_BACKSLASHES if "escape" in error.msg else _EXPECTED
            raise source.error(number, f"this is not JSON ({error.msg}); {remedy}") from None
        except ValueError as error:
            raise source.error(number, str(error)) from None
    if not patterns:
        raise ChaintagError(f"{source.name} holds no patterns")
    return patterns


_EXPECTED = 'expected {"label": ..., "pattern": ...} or {"label": ..., "regex": ...}'
_DOUBLE_BACKSLASHES = "in JSON, write each backslash twice"


def _checked(pattern: Any) -> Pattern:
    """Return the pattern, or raise a ValueError that says what is wrong with it."""
    if not (isinstance(pattern, dict) and pattern.keys() - {"id"} in ({"label", "pattern"}, {"label", "regex"})):
        raise ValueError(_EXPECTED)
    if not (isinstance(label := pattern["label"], str) and label.strip()) or re.match("O$|[BI]-", label):
        raise ValueError("the label must be the name of a type, such as LOC, and not a tag such as B-LOC or O")
    if "regex" in pattern:
        _compiled(pattern["regex"])
    elif isinstance(tokens := pattern["pattern"], list) and any(tokens):
        list(map(_test_of_token, tokens))
    elif not (isinstance(tokens, str) and tokens.strip()):
        raise ValueError("the pattern must be a name, or a list with an object for each token")
    return pattern


def _compiled(regex: object) -> re.Pattern[str]:
    if isinstance(regex, str) and "\b" in regex:
        raise ValueError(f"{regex!r} holds a backspace, where \\b was surely meant; {_DOUBLE_BACKSLASHES}")
    try:
        return re.compile(regex)  # type: ignore[call-overload]
    except (TypeError, re.error) as error:
        raise ValueError(f"{regex!r} is no regular expression ({error})") from None


def _test_of_token(token: object) -> Callable[[str], bool]:
    """Return the test of a word that one token of a pattern stands for. It must pass for every attribute."""
    if not isinstance(token, dict):
        raise ValueError(f"a token of a pattern must be an object, not {token!r:.60}")
    tests = [_test_of_attribute(name, value) for name, value in token.items()]
    return lambda word: all(test(word) for test in tests)


def _test_of_attribute(name: str, value: object) -> Callable[[str], object]:
    if name.lower() == "regex":
        return _compiled(value).search
    if name.lower() not in ("text", "orth", "lower"):
        raise ValueError(f"a token may have only the attributes text, lower and regex, and not {name}")
    spell = str.lower if name.lower() == "lower" else str
    if isinstance(value, str) and value.strip():
        wanted = spell(fold(value))
        return lambda word: spell(word) == wanted
    if not (isinstance(value, dict) and [key.lower() for key in value] == ["regex"]):
        raise ValueError(f'{name} must be a word or {{"regex": ...}}, and not {json.dumps(value):.60}')
    search = _compiled(*value.values()).search
    return lambda word: search(spell(word))


def as_name(pattern: Pattern) -> tuple[str, bool] | None:
    """Return the name that a pattern spells out, and whether its case counts. If it is more than a name, None."""
    tokens = pattern.get("pattern")
    if not isinstance(tokens, list):
        return tokens and (tokens, True)
    attributes = {tuple(map(str.lower, token)) for token in tokens}
    words = [word for token in tokens for word in token.values()]
    if attributes not in ({("text",)}, {("orth",)}, {("lower",)}) or not all(isinstance(word, str) for word in words):
        return None
    return " ".join(words), attributes != {("lower",)}


def as_json(patterns: Iterable[Pattern]) -> str:
    """Return the patterns as a model holds them: a line for each, without repeats."""
    return "\n".join(dict.fromkeys(map(json.dumps, patterns)))


def from_json(lines: str) -> list[Pattern]:
    return list(map(json.loads, lines.splitlines()))


# Matching


class Match(NamedTuple):
    start: int  # among all the text's tokens
    end: int
    pattern: int  # its place in the list


class Matcher:
    """Finds the `patterns` in a text. Names go by a gazetteer's index, so they match however they are tokenised."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        self.patterns = patterns
        self.types = list(dict.fromkeys(pattern["label"] for pattern in patterns))
        self._as_written: dict[str, int] = {}
        self._in_any_case: dict[str, int] = {}
        self._regexes: list[tuple[int, re.Pattern[str]]] = []
        self._token_tests: list[tuple[int, list[Callable[[str], bool]]]] = []
        for number, pattern in enumerate(patterns):
            if name := as_name(pattern):
                pieces, is_cased = in_pieces(name[0]), name[1]
                by_name, key = (self._as_written, pieces) if is_cased else (self._in_any_case, pieces.casefold())
                by_name.setdefault(key, number)
            elif "regex" in pattern:
                self._regexes.append((number, _compiled(pattern["regex"])))
            else:
                self._token_tests.append((number, list(map(_test_of_token, pattern["pattern"]))))
        self._names = NameIndex([*self._as_written, *self._in_any_case])

    def __call__(self, text: TokenTable) -> list[Match]:
        """Return the matches in order. Of two that overlap, the longer wins, or else the earlier."""
        is_taken = [False] * len(text.words)
        kept = []
        found = [*self._name_matches(text), *self._other_matches(text)]
        for match in sorted(found, key=lambda match: (match.start - match.end, match)):
            if not any(is_taken[match.start : match.end]):
                is_taken[match.start : match.end] = [True] * (match.end - match.start)
                kept.append(match)
        return sorted(kept)

    def type_of(self, match: Match) -> str:
        return self.patterns[match.pattern]["label"]

    def _name_matches(self, text: TokenTable) -> Iterator[Match]:
        for length, start, folded, as_written in self._names.matches(text):
            for number in (self._as_written.get(as_written), self._in_any_case.get(folded)):
                if number is not None:
                    yield Match(start, start + length, number)

    def _other_matches(self, text: TokenTable) -> Iterator[Match]:
        if not (self._regexes or self._token_tests):
            return
        sentences = text.split([text.forms[word] for word in text.words.tolist()])
        passages = text.passages or [None] * len(text)
        for words, passage, offset in zip(sentences, passages, text.offsets.tolist(), strict=False):
            sentence = _Sentence(words, passage)
            for number, regex in self._regexes:
                yield from (Match(offset + first, offset + stop, number) for first, stop in sentence.search(regex))
            for number, tests in self._token_tests:
                yield from (Match(offset + first, offset + stop, number) for first, stop in sentence.runs(tests))


@lru_cache(8)
def matcher_of(lines: str) -> Matcher:
    """Return the matcher of the patterns that a model holds."""
    return Matcher(read_patterns(from_json(lines)))


_WHOLE_WORD = re.compile(r"\w+(?:[-./@]\w+)*|\S")


class _Sentence:
    """Some words as text again, with a space wherever the `passage` had any, or between all if there is none."""

    def __init__(self, words: Sequence[str], passage: Passage | None) -> None:
        has_spacing = passage is not None and len(passage.words) == len(words)
        spaced = [
            word + " " * (not (has_spacing and passage and passage.touches_next(i))) for i, word in enumerate(words)
        ]
        self._text = "".join(spaced).removesuffix(" ")
        starts = accumulate(map(len, spaced), initial=0)
        self._bounds = [(start, start + len(word)) for start, word in zip(starts, words, strict=False)]
        self._token_from = {start: i for i, (start, _) in enumerate(self._bounds)}
        self._token_to = {end: i for i, (_, end) in enumerate(self._bounds)}

    def search(self, regex: re.Pattern[str]) -> list[Bounds]:
        """Return the ranges of tokens that the regular expression matches."""
        return self._in_tokens(found.span() for found in regex.finditer(self._text))

    def runs(self, tests: Sequence[Callable[[str], bool]]) -> list[Bounds]:
        """Return the ranges of tokens that pass the tests in turn, or of whole words, since a model may cut finer."""
        cuts = [self._bounds]
        if any(end == start for (_, end), (start, _) in pairwise(self._bounds)):
            cuts.append([found.span() for found in _WHOLE_WORD.finditer(self._text)])
        runs = (bounds[i : i + len(tests)] for bounds in cuts for i in range(len(bounds) + 1 - len(tests)))
        return self._in_tokens((run[0][0], run[-1][1]) for run in runs if self._passes(tests, run))

    def _passes(self, tests: Sequence[Callable[[str], bool]], run: Sequence[Bounds]) -> bool:
        return all(test(self._text[start:end]) for test, (start, end) in zip(tests, run, strict=True))

    def _in_tokens(self, ranges: Iterable[Bounds]) -> list[Bounds]:
        """Turn ranges of characters into ranges of tokens, and drop any that is empty, or starts or ends in a token."""
        fitting = (
            (start, end) for start, end in ranges if start < end and start in self._token_from and end in self._token_to
        )
        return [(self._token_from[start], self._token_to[end] + 1) for start, end in fitting]
