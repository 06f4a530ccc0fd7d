"""Sentences and corpora, with their tagsets and vocabularies (handout, section H)."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from importlib.util import find_spec

if not find_spec("chaintag"):
    raise SystemExit("corpus.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

from chaintag.corpora.corpus import Corpus, PaddedSentence, common_words, make_vocab
from chaintag.corpora.from_python import text_of_pairs
from chaintag.corpora.strings import (
    BOS_TAG,
    BOS_WORD,
    EOS_TAG,
    EOS_WORD,
    OOV_WORD,
    column_names,
    lookup_forms,
    real_tags,
    without_padding,
)
from chaintag.errors import ChaintagError, checked
from chaintag.files import StrPath
from chaintag.formats.load import read_files
from chaintag.formats.options import ModelHints, ReadOptions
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

Word = str
Tag = str
TWord = tuple[Word, Tag | None]

_BOS: TWord = (BOS_WORD, BOS_TAG)
_EOS: TWord = (EOS_WORD, EOS_TAG)


class Sentence(PaddedSentence):
    """(word, tag or None) pairs between BOS and EOS. Words keep their spelling, in the vocabulary or not."""

    _vocab: Integerizer[Word] | None = None  # its corpus's, to tell seen words from novel ones

    def __init__(self, sentence: Iterable[TWord] | None = None) -> None:
        super().__init__(sentence or ())

    def desupervise(self) -> Sentence:
        """A copy with no tags but BOS and EOS."""
        sentence = Sentence.of(self.words)
        sentence._vocab = self._vocab
        return sentence

    def is_supervised(self) -> bool:
        """Whether every word has a tag."""
        return None not in self.tags

    def __str__(self) -> str:
        return " ".join(word if tag is None else f"{word}/{tag}" for word, tag in without_padding(self))


def desupervise(sentence: Iterable[TWord]) -> Sentence:
    """`Sentence.desupervise`, as the starters of 2021 and 2022 call it."""
    return (sentence if isinstance(sentence, Sentence) else Sentence(sentence)).desupervise()


def sentence_str(sentence: Iterable[TWord]) -> str:
    """`str(sentence)`, as the starters of 2021 and 2022 call it."""
    return str(Sentence(sentence))


class TaggedCorpus(Corpus):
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
        column: str | int | Iterable[str | int] | None = None,
        encoding: str | None = None,
        word_column: str | int | None = None,
        features: str | int | Iterable[str | int] = (),
        labels: str | Iterable[str] | None = None,
        unlabelled: str | None = None,
    ) -> None:
        """Read some files.

        Args:
            *files: Tagged, partly tagged or raw files. One that is named twice counts twice.
            tagset: Another corpus's tagset, to share.
            vocab: Another corpus's vocabulary, to share.
            vocab_threshold: How often a word must occur to be in the vocabulary.
            add_oov: Whether the vocabulary has OOV, which stands for any other word.
            format: The files' format, if it is not to be detected: "slash", "columns", "conllu", "jsonl" or "text".
            column: The column of tags, by name or by number from 1; or a list of those, or "all".
            encoding: The files' encoding, if it is neither UTF-8 nor UTF-16.
            word_column: The column of words.
            features: Other columns, for a model that learns from them.
            labels: Names for the tags 0, 1, ...
            unlabelled: What an empty list of spans means: "outside", which is the default, or "raw".
        """
        self.files = files
        hints = ModelHints(real_tags(tagset or ()), lambda word: vocab is not None and word in vocab)
        hints = hints.with_features(column_names(features))
        read_options = ReadOptions.from_python(format, column, encoding, word_column, labels, unlabelled)
        text = read_files(
            files, read_options.for_training() if vocab is None else read_options, hints, chooses_rules=True
        )
        if vocab is None:
            vocab = make_vocab(common_words(text, vocab_threshold), add_oov)
        super().__init__(text, tagset, vocab)

    @classmethod
    def from_sentences(cls, sentences: Iterable[Iterable[TWord]]) -> TaggedCorpus:
        """A corpus from lists of (word, tag), padded or not. A tag may be None, or a set of tags."""
        corpus = cls()
        Corpus.__init__(corpus, text_of_pairs(sentences))
        return corpus

    def __iter__(self) -> Iterator[Sentence]:
        return map(self._sentence, range(len(self)))

    def __str__(self) -> str:
        return "\n".join(map(str, self))

    def num_tokens(self) -> int:
        """The number of words, plus an EOS for each sentence."""
        return self.text.size_with_eos

    def get_sentences(self) -> Iterator[Sentence]:
        """The sentences, in order."""
        return iter(self)

    def get_tokens(self) -> Iterator[TWord]:
        """Each sentence's tokens and then its EOS, but not its BOS."""
        return (token for sentence in self for token in sentence[1:])

    def draw_sentences_forever(self, randomize: bool = True) -> Iterator[Sentence]:
        """Yield the sentences, pass after pass. If `randomize`, each pass has a new order from `random`."""
        if not len(self):
            raise ChaintagError("cannot draw sentences from an empty corpus")
        everything = range(len(self))
        while True:
            order = random.sample(everything, len(everything)) if randomize else everything
            yield from map(self._sentence, order)

    def integerize_word(self, word: Word) -> int:
        """The word's index, or that of OOV. A reserved spelling means the reserved word."""
        return self._word_index(word if word in self.vocab else lookup_forms([word])[0])

    def integerize_tag(self, tag: Tag) -> int:
        """The tag's index in the tagset."""
        if (index := self.tagset.index(tag)) is None:
            raise KeyError(f"the tag {tag!r} is not in the tagset")
        return index

    def integerize_tword(self, tword: TWord) -> tuple[int, int | None]:
        """The indices of a (word, tag or None) pair."""
        word, tag = tword
        form = word if tword in (_BOS, _EOS) else lookup_forms([word])[0]  # elsewhere, no spelling is reserved
        return self._word_index(form), None if tag is None else self.integerize_tag(tag)

    def integerize_sentence(self, sentence: Sentence) -> list[tuple[int, int | None]]:
        """The indices of each (word, tag or None) pair of a sentence, with BOS and EOS."""
        return list(map(self.integerize_tword, sentence))

    def _word_index(self, form: str) -> int:
        if (index := self.vocab.index(form if form in self.vocab else OOV_WORD)) is None:
            raise KeyError(f"the word {form!r} is not in the vocabulary, which has no OOV")
        return index

    def _sentence(self, index: int) -> Sentence:
        text = self.text
        words, tags = text.sentence(index)
        sets = text.sets.select(slice(*text.offsets[index : index + 2])).each() if text.sets else [()] * len(words)
        sentence = Sentence.of(words, [set(its_set) or tag for tag, its_set in zip(tags, sets, strict=True)])
        sentence._vocab = self.vocab
        return sentence
