"""Measuring a tagger (handout, section I), and writing its output. The counting is in chaintag/scoring/."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

if not find_spec("chaintag"):
    raise SystemExit("eval.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

import numpy as np

from chaintag import files
from chaintag.corpora.strings import OOV_WORD
from chaintag.corpora.tags import can_measure
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError, checked
from chaintag.files import StrPath
from chaintag.formats import writer
from chaintag.formats.base import Record, Tagged
from chaintag.inference.decode import DecodeOptions
from chaintag.models.tagger import Tagger
from chaintag.scoring import scorer
from chaintag.scoring.metrics import KNOWN, NOVEL, SEEN, Confusion
from corpus import Sentence, TaggedCorpus, Word
from integerize import Integerizer

__all__ = [
    "eval_tagging",
    "evaluate",
    "model_cross_entropy",
    "model_error_rate",
    "tagger_error_rate",
    "tagger_write_output",
    "viterbi_error_rate",
    "viterbi_tagger",
    "write_tagging",
]

log = logging.getLogger("chaintag.eval")

SentenceTagger = Callable[[Sentence], Sentence]


@checked
def evaluate(model: Tagger, eval_corpus: TaggedCorpus, decoder: str = "viterbi") -> dict[str, Any]:
    """Tag a corpus, and return the dictionary that --metrics writes.

    Args:
        model: The model to score.
        eval_corpus: Sentences with gold tags.
        decoder: "viterbi", "posterior" or "sample".
    """
    return scorer.evaluate(model._pipeline, eval_corpus.text, decoder)


@checked
def model_cross_entropy(model: Tagger, eval_corpus: TaggedCorpus) -> float:
    """The `model`'s nats per token on `eval_corpus`, counting EOS: joint for an HMM, conditional for a CRF."""
    entropy = model.cross_entropy(eval_corpus.text)
    if not (model.generative or can_measure(eval_corpus.text.given_tags(), model.counts.tags)):
        log.warning("The corpus has none of this CRF's tags, so its cross-entropy says nothing about the model")
    log.info(scorer.cross_entropy_line(entropy))
    return entropy


@checked
def viterbi_error_rate(
    model: Tagger,
    eval_corpus: TaggedCorpus,
    known_vocab: Integerizer[Word] | None = None,
    show_cross_entropy: bool = False,
) -> float:
    """The share of the gold tags that Viterbi decoding misses. The accuracy is logged.

    Args:
        model: The model to score.
        eval_corpus: Sentences with gold tags.
        known_vocab: The words of the tagged training data. If given, the log tells known, seen and novel apart.
        show_cross_entropy: Whether to log the cross-entropy too.
    """
    if show_cross_entropy:
        model_cross_entropy(model, eval_corpus)
    return tagger_error_rate(_ViterbiTagger(model, eval_corpus), eval_corpus, known_vocab)


@checked
def tagger_error_rate(
    tagger: SentenceTagger, eval_corpus: TaggedCorpus, known_vocab: Integerizer[Word] | None = None
) -> float:
    """The share of the gold tags that a tagging function misses. The accuracy is logged.

    Args:
        tagger: A function from a `Sentence`, which is given no tags, to a tagged one.
        eval_corpus: Sentences with gold tags.
        known_vocab: As for `viterbi_error_rate`.
    """
    confusion = _confusion(_tag_all(tagger, eval_corpus), eval_corpus.text, known_vocab, eval_corpus.vocab)
    confusion.is_induced = isinstance(tagger, _ViterbiTagger) and tagger.model.induces_tags
    overall = confusion.accuracy()["all"]
    if overall is None:
        raise ChaintagError("the corpus has no gold tags to measure an error rate against")
    log.info(confusion.line(by_category=known_vocab is not None))
    return 1 - overall


@checked
def viterbi_tagger(model: Tagger, eval_corpus: TaggedCorpus) -> SentenceTagger:
    """A function that gives a sentence of `eval_corpus` the `model`'s best tagging."""
    return _ViterbiTagger(model, eval_corpus)


@checked
def eval_tagging(
    predicted: Sentence, gold: Sentence, known_vocab: Integerizer[Word] | None
) -> Counter[tuple[str, str]]:
    """Count the tags that are right ("NUM") and that are scored ("DENOM") in one sentence.

    Args:
        predicted: The sentence as it was tagged.
        gold: The sentence with its gold tags.
        known_vocab: If given, the counts are under "KNOWN", "SEEN" or "NOVEL" as well as under "ALL".
    """
    confusion = _confusion(_token_table([predicted]), _token_table([gold]), known_vocab, gold._vocab)
    right, total = confusion.correct_and_total()
    counts: Counter[tuple[str, str]] = Counter()
    for key in total:
        if key == "all" or known_vocab is not None:
            counts["NUM", key.upper()] = right[key]
            counts["DENOM", key.upper()] = total[key]
    return counts


@checked
def write_tagging(model_or_tagger: Tagger | SentenceTagger, eval_corpus: TaggedCorpus, output_path: StrPath) -> None:
    """Tag a corpus, and write it as word/TAG with a sentence to a line.

    Args:
        model_or_tagger: A model, or a function that tags a `Sentence`.
        eval_corpus: The sentences to tag.
        output_path: The file to write.
    """
    files.check_outputs([("tags", output_path)], inputs=eval_corpus.files)
    if isinstance(model_or_tagger, Tagger):
        files.keep_if_learned_from(output_path, model_or_tagger.runs)
    tagger = _ViterbiTagger(model_or_tagger, eval_corpus) if isinstance(model_or_tagger, Tagger) else model_or_tagger
    sentences = [(words, tags) for words, tags in _tag_all(tagger, eval_corpus) if words]
    as_text = writer("slash")
    files.write(
        output_path, as_text([Record(words) for words, _ in sentences], [Tagged(tags) for _, tags in sentences])
    )


# The names of two of these functions in the starters of 2021 and 2022
model_error_rate = viterbi_error_rate
tagger_write_output = write_tagging


@dataclass
class _ViterbiTagger:
    """A model's Viterbi decoding as a function of a sentence. `_tag_all` recognises it, and tags in batches."""

    model: Tagger
    corpus: TaggedCorpus

    def __call__(self, sentence: Sentence) -> Sentence:
        return self.model.viterbi_tagging(sentence, self.corpus)


def _tag_all(tagger: SentenceTagger, corpus: TaggedCorpus) -> TokenTable:
    if isinstance(tagger, _ViterbiTagger) and "viterbi_tagging" not in tagger.model.overridden_methods:
        taggings = tagger.model.tagging_of(corpus.text, DecodeOptions()).names()  # in batches, which is far faster
        return TokenTable.of(zip((words for words, _ in corpus.text), taggings, strict=True))
    return _token_table([Sentence(tagger(gold.desupervise())) for gold in corpus])


def _token_table(sentences: list[Sentence]) -> TokenTable:
    return TokenTable.of((sentence.words, sentence.tags) for sentence in sentences)


def _confusion(
    predicted: TokenTable, gold: TokenTable, known: Container[Word] | None, seen: Container[Word] | None
) -> Confusion:
    """Count predicted tags against gold ones, apart for words that are `known`, merely `seen`, or novel."""
    for got, wanted in zip(predicted.lengths.tolist(), gold.lengths.tolist(), strict=True):
        if got != wanted:
            raise ChaintagError(f"expected a tagging of {wanted + 2} tokens with BOS and EOS, got {got + 2}")

    def category(word: Word, form: Word) -> int:
        if known is not None and form in known:
            return KNOWN
        if seen is None:  # a sentence built by hand marks its novel words as the starter does
            return NOVEL if word == OOV_WORD else SEEN
        return SEEN if form in seen else NOVEL

    confusion = Confusion()
    confusion.add(gold, np.array(list(map(category, gold.types, gold.forms))), predicted.tags, predicted.tag_names)
    return confusion
