"""Cutting words into subwords by WordPiece, as BERT's tokenizer does, but with no library.

A word is normalised, and split at its punctuation. Each part is then cut from the left, always into the longest
subword that the vocabulary has. A subword that goes on from another is spelled with `##` before it.

    Unaffable-ish  →  Un  ##aff  ##able  -  is  ##h
"""

from __future__ import annotations

import json
import string
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

from chaintag.corpora.characters import TranslationTable

# The characters that BERT takes for Chinese
_CHINESE = (
    (0x3400, 0x4DBF),
    (0x4E00, 0x9FFF),
    (0xF900, 0xFAFF),
    (0x20000, 0x2A6DF),
    (0x2A700, 0x2B81F),
    (0x2B920, 0x2CEAF),
    (0x2F800, 0x2FA1F),
)


class WordPieceOptions(NamedTuple):
    """How one encoder's tokenizer works. A model file holds these."""

    unknown: str  # the subword for a part that cannot be cut
    prefix: str  # of a subword that goes on from another
    longest_part: int  # characters
    lowercase: bool
    strip_accents: bool
    clean_text: bool  # whether control characters are dropped
    split_chinese: bool  # into characters

    @classmethod
    def of_tokenizer(cls, tokenizer_json: str) -> WordPieceOptions:
        """Read the `tokenizers` library's JSON. For any other kind than BERT's, raise a ValueError that names it."""
        tokenizer: dict[str, Any] = json.loads(tokenizer_json)
        model, normalizer, splitter = (tokenizer[key] or {} for key in ("model", "normalizer", "pre_tokenizer"))
        if model["type"] != "WordPiece":
            raise ValueError({"Unigram": "SentencePiece (Unigram)"}.get(model["type"], model["type"]))
        if (normalizer.get("type"), splitter.get("type")) != ("BertNormalizer", "BertPreTokenizer"):
            raise ValueError("a WordPiece of its own kind")
        lowercase, strip_accents = normalizer["lowercase"], normalizer["strip_accents"]
        return cls(
            unknown=model["unk_token"],
            prefix=model["continuing_subword_prefix"],
            longest_part=model["max_input_chars_per_word"],
            lowercase=lowercase,
            strip_accents=lowercase if strip_accents is None else strip_accents,
            clean_text=normalizer["clean_text"],
            split_chinese=normalizer["handle_chinese_chars"],
        )


class WordPiece:
    """Cuts a word into subwords, given the `numbers` of all of those."""

    def __init__(self, numbers: Mapping[str, int], options: WordPieceOptions) -> None:
        self.options = options
        self.unknown = numbers[options.unknown]
        self._first = numbers
        self._later = {
            subword.removeprefix(options.prefix): number
            for subword, number in numbers.items()
            if subword.startswith(options.prefix)
        }
        self._normalising = TranslationTable(self._normalised)

    def __call__(self, word: str) -> list[int]:
        """Return the numbers of the word's subwords. There are none if it has only spaces."""
        return [number for part in word.translate(self._normalising).split() for number in self._cut(part)]

    def _normalised(self, character: str) -> str:
        """Return the character as the vocabulary spells it, between spaces if it is a part by itself."""
        options = self.options
        is_control = unicodedata.category(character) in ("Cc", "Cf", "Co") and character not in "\t\n\r"
        if options.clean_text and (is_control or character == "\ufffd"):
            return ""
        is_chinese = options.split_chinese and any(first <= ord(character) <= last for first, last in _CHINESE)
        spelling = character
        if options.strip_accents:
            decomposed = unicodedata.normalize("NFD", character)
            spelling = "".join(each for each in decomposed if unicodedata.category(each) != "Mn")
        if options.lowercase:
            spelling = spelling.lower()
        return "".join(f" {each} " if is_chinese or _is_punctuation(each) else each for each in spelling)

    def _cut(self, part: str) -> list[int]:
        if len(part) > self.options.longest_part:
            return [self.unknown]
        subwords, numbers = [], self._first
        while part:
            end = len(part)
            while end and part[:end] not in numbers:
                end -= 1
            if not end:
                return [self.unknown]
            subwords.append(numbers[part[:end]])
            part, numbers = part[end:], self._later
        return subwords


def _is_punctuation(character: str) -> bool:
    return character in string.punctuation or unicodedata.category(character).startswith("P")
