"""Cutting by rule, for a model that has learned no tokeniser."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from chaintag.corpora.cutting.cutter import Cutter, Paragraph
from chaintag.corpora.cutting.english import EnglishWords, Token, ends_sentence, sentence_bounds
from chaintag.corpora.cutting.scripts import token_pattern
from chaintag.corpora.passage import Passage
from chaintag.runtime.extras import require_extra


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


class RuleCutter(Cutter):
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
