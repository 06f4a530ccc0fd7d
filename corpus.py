"""Sentences and corpora, with their tagsets and vocabularies (handout, section H)."""

from __future__ import annotations

import copy
import logging
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from chaintag import ChaintagError
from chaintag.checked import checked
from chaintag.files import StrPath
from chaintag.formats import MOST_TAGS, Reader, Reading
from chaintag.text import BOS_TAG, BOS_WORD, EOS_TAG, EOS_WORD, OOV_WORD, Text, listed, lookup_forms, share_tags
from integerize import Integerizer

__all__ = [
    "BOS_TAG",
    "BOS_WORD",
    "EOS_TAG",
    "EOS_WORD",
    "OOV_WORD",
    "Sentence",
    "TWord",
    "Tag",
    "TaggedCorpus",
    "Word",
    "desupervise",
    "sentence_str",
]

log = logging.getLogger("chaintag.corpus")

Word = str
Tag = str
TWord = tuple[Word, Tag | None]

_BOS: TWord = (BOS_WORD, BOS_TAG)
_EOS: TWord = (EOS_WORD, EOS_TAG)


class Sentence(list[TWord]):
    """(word, tag or None) pairs between BOS and EOS. Words keep their spelling, in the vocabulary or not."""

    _vocab: Integerizer[Word] | None = None  # of the corpus it came from, which tells seen words from novel

    def __init__(self, sentence: Iterable[TWord] | None = None) -> None:
        super().__init__(sentence or ())

    @classmethod
    def of(cls, words: Sequence[Word], tags: Iterable[Tag | None] | None = None) -> Sentence:
        """A sentence from its words and tags, to which this adds the padding."""
        words = listed(words, "a list of words")
        tags = [None] * len(words) if tags is None else list(tags)
        if len(tags) != len(words):
            raise ChaintagError(f"a sentence of {len(words)} words cannot have {len(tags)} tags")
        return cls([_BOS, *zip(words, tags, strict=True), _EOS])

    @property
    def words(self) -> list[Word]:
        """Without the padding."""
        return [word for word, _ in self._tokens()]

    @property
    def tags(self) -> list[Tag | None]:
        """Without the padding."""
        return [tag for _, tag in self._tokens()]

    def desupervise(self) -> Sentence:
        """A copy with no tags but BOS and EOS."""
        sentence = Sentence.of(self.words)
        sentence._vocab = self._vocab
        return sentence

    def is_supervised(self) -> bool:
        """Whether every word has a tag."""
        return None not in self.tags

    def __str__(self) -> str:
        return " ".join(word if tag is None else f"{word}/{tag}" for word, tag in self._tokens())

    def _tokens(self) -> list[TWord]:
        return self[self[:1] == [_BOS] : len(self) - (self[-1:] == [_EOS])]


def desupervise(sentence: Iterable[TWord]) -> Sentence:
    """`Sentence.desupervise`, as the starters of 2021 and 2022 call it."""
    return (sentence if isinstance(sentence, Sentence) else Sentence(sentence)).desupervise()


def sentence_str(sentence: Iterable[TWord]) -> str:
    """`str(sentence)`, as the starters of 2021 and 2022 call it."""
    return str(Sentence(sentence))


class TaggedCorpus:
    """The sentences of some files, in any mix of formats, read once and kept as integers.

    Unless they are given, `tagset` and `vocab` list the files' tags and words in order of first
    appearance. The vocabulary leaves out words seen fewer than `vocab_threshold` times, and then
    has OOV if `add_oov`. Both end with EOS and BOS.
    """

    @checked
    def __init__(
        self,
        *files: StrPath,
        tagset: Integerizer[Tag] | None = None,
        vocab: Integerizer[Word] | None = None,
        vocab_threshold: int = 1,
        add_oov: bool = True,
        format: str = "auto",
        column: str | int | None = None,
        encoding: str | None = None,
    ) -> None:
        self.files = files
        reading = Reading(format, None if column is None else str(column).lower(), encoding)
        self.text = read_text(files, reading, tagset or ())
        self.tagset = _tagset(self.text) if tagset is None else tagset
        self.vocab = _vocabulary(self.text, vocab_threshold, add_oov) if vocab is None else vocab

    @classmethod
    def from_text(cls, text: Text) -> TaggedCorpus:
        corpus = cls()
        corpus.text, corpus.tagset, corpus.vocab = text, _tagset(text), _vocabulary(text, 1, True)
        return corpus

    @classmethod
    def from_sentences(cls, sentences: Iterable[Iterable[TWord]]) -> TaggedCorpus:
        """A corpus from lists of (word, tag or None), padded or not."""
        checked = map(_pairs, listed(sentences, "a list of sentences"))
        return cls.from_text(Text.of((sentence.words, sentence.tags) for sentence in checked))

    def with_text(self, text: Text) -> TaggedCorpus:
        """Other sentences, with this tagset and vocabulary."""
        corpus = copy.copy(self)
        corpus.text = text
        return corpus

    def hold_out(self) -> tuple[TaggedCorpus, TaggedCorpus]:
        """(training part, a tenth of the tagged sentences for early stopping). A tiny corpus serves as both.

        Copies of one sentence fall on one side.
        """
        text = self.text
        eligible = text.tagged > 0 if text.tagged.any() else text.lengths > 0
        groups: dict[bytes, int] = {}
        group = np.full(len(text), -1)
        for i in np.flatnonzero(eligible):
            group[i] = groups.setdefault(text.words[text.offsets[i] : text.offsets[i + 1]].tobytes(), len(groups))
        if len(groups) < 50:
            return self, self
        stride = max(10, len(groups) // 2000)  # more than 2,000 sentences would measure little better
        held = eligible & (group % stride == stride - 1)
        rest = self.with_text(text.select(~held))
        rest.vocab = _vocabulary(rest.text, 1, True)
        return rest, rest.with_text(text.select(held))

    def __len__(self) -> int:
        return len(self.text)

    def __iter__(self) -> Iterator[Sentence]:
        return map(self._sentence, range(len(self)))

    def __str__(self) -> str:
        return "\n".join(map(str, self))

    def num_tokens(self) -> int:
        """The number of words, plus an EOS for each sentence."""
        return len(self.text.words) + len(self)

    def get_sentences(self) -> Iterator[Sentence]:
        return iter(self)

    def get_tokens(self) -> Iterator[TWord]:
        """Each sentence's tokens and then its EOS, but not its BOS."""
        return (token for sentence in self for token in sentence[1:])

    def draw_sentences_forever(self, randomize: bool = True) -> Iterator[Sentence]:
        """Pass after pass over the corpus, each in a new order from `random` if `randomize`."""
        if not len(self):
            raise ChaintagError("cannot draw sentences from an empty corpus")
        order = range(len(self))
        while True:
            yield from map(self._sentence, random.sample(order, len(order)) if randomize else order)

    def integerize_word(self, word: Word) -> int:
        """The word's index, or that of OOV. A reserved spelling means the reserved word."""
        return self._word_index(word if word in self.vocab else lookup_forms([word])[0])

    def integerize_tag(self, tag: Tag) -> int:
        if (index := self.tagset.index(tag)) is None:
            raise KeyError(f"the tag {tag!r} is not in the tagset")
        return index

    def integerize_tword(self, tword: TWord) -> tuple[int, int | None]:
        word, tag = tword
        index = self.integerize_word(word) if tword in (_BOS, _EOS) else self._word_index(lookup_forms([word])[0])
        return index, None if tag is None else self.integerize_tag(tag)

    def integerize_sentence(self, sentence: Sentence) -> list[tuple[int, int | None]]:
        return list(map(self.integerize_tword, sentence))

    def _word_index(self, form: str) -> int:
        if (index := self.vocab.index(form if form in self.vocab else OOV_WORD)) is None:
            raise KeyError(f"the word {form!r} is not in the vocabulary, which has no OOV")
        return index

    def _sentence(self, index: int) -> Sentence:
        sentence = Sentence.of(*self.text.sentence(index))
        sentence._vocab = self.vocab
        return sentence


def _pairs(tokens: object) -> Sentence:
    sentence = Sentence()
    for token in listed(tokens, "a list of (word, tag) pairs"):
        if isinstance(token, str | bytes) or not isinstance(token, Collection) or len(token) != 2:
            raise ChaintagError(f"expected a (word, tag) pair, but got {token!r:.60}; for no tag, write (word, None)")
        word, tag = token
        sentence.append((word, tag))
    return sentence


def read_text(
    files: Sequence[StrPath],
    reading: Reading,
    known_tags: Iterable[Tag] = (),
    frequency: Callable[[Word], float] = lambda word: 0,
) -> Text:
    """The files' sentences, in order. Tagged files are read first, as their tags say where to split the rest."""
    readers = {file: Reader(file, reading) for file in dict.fromkeys(files)}
    known, texts = set(known_tags), {}
    # Asking costs a detection of the format, so a lone file is not asked.
    for file, reader in sorted(readers.items(), key=lambda item: len(readers) > 1 and item[1].needs_tagset):
        records = reader.records(known, frequency)
        text = Text.of((record.words, record.tags) for record in records if record.words)
        texts[file] = replace(text, layout=reader.layout) if text.tag_names else text
        if not len(text):
            raise ChaintagError(f"{reader.source.name} is empty: it holds no sentences")
        if known and text.tag_names and not reading.to_tag and not share_tags(text.given_tags(), known):
            log.warning(
                f"{reader.source.name}: its tags, such as {text.tag_names[0]}, are not those met so far, "
                f"such as {min(known - {BOS_TAG, EOS_TAG}, default='')}; is --column right?"
            )
        known |= set(text.tag_names)
    return Text.join([texts[file] for file in files])


def _tagset(text: Text) -> Integerizer[Tag]:
    tags = text.tag_names
    if len(tags) > MOST_TAGS:
        raise ChaintagError(f"the files have {len(tags):,} tags, over the limit of {MOST_TAGS:,}; is --column right?")
    if reserved := {BOS_TAG, EOS_TAG}.intersection(tags):
        raise ChaintagError(f"the tag {min(reserved)} is reserved for the edges of a sentence, which files leave out")
    folded = Counter(map(str.casefold, tags))
    if twins := sorted((tag for tag in tags if folded[tag.casefold()] > 1), key=str.casefold):
        log.warning(f"Tags that differ only in case are kept apart: {' '.join(twins[:8])}{' ...' * (len(twins) > 8)}")
    return Integerizer([*tags, EOS_TAG, BOS_TAG])


def _vocabulary(text: Text, threshold: int, add_oov: bool) -> Integerizer[Word]:
    counts: Counter[Word] = Counter()
    for form, count in zip(text.forms, np.bincount(text.words, minlength=len(text.types)).tolist(), strict=True):
        counts[form] += count
    words = [word for word, count in counts.items() if count >= threshold]
    return Integerizer([*words, *[OOV_WORD] * add_oov, EOS_WORD, BOS_WORD])
