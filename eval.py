"""Measuring a tagger (handout, section I): accuracy, perplexity and span F1; and writing its output."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np

from chaintag import ChaintagError, files
from chaintag.census import OOV
from chaintag.checked import checked
from chaintag.decoding import Decoding
from chaintag.files import StrPath
from chaintag.formats import Record, Tagged, writer
from chaintag.report.observations import Observations
from chaintag.spans import SpanTags
from chaintag.text import OOV_WORD, Text, lookup_forms
from corpus import Sentence, TaggedCorpus, Word
from hmm import Baseline
from integerize import Integerizer
from tagger import Tagger, can_measure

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

_SPAN_GROUPS = ("gold", "predicted", "correct")
CATEGORIES = ("known", "seen", "novel")  # tagged in training; only in raw training text; in neither


class Evaluation:
    """Running totals for one model, over as many pieces of text as are added."""

    def __init__(self, model: Tagger) -> None:
        self.model = model
        self.tokens = self.sentences = 0
        self.log_prob: float | None = None
        self.confusion: Counter[tuple[str, str, str | None]] = Counter()  # (category, gold, predicted)
        self.spans: Counter[tuple[str, str]] = Counter()  # (group, type)

    def add_probability(self, text: Text) -> None:
        """Count toward the cross-entropy, which for a CRF needs tags."""
        text = text.untagged() if self.model.settings.states else text
        if self.model.generative or text.tagged.any():
            self.log_prob = (self.log_prob or 0.0) + self.model.total_log_prob(text)

    def add_tagging(self, text: Text, predicted: np.ndarray) -> None:
        """Compare the model's tags (N,) with the text's own, where it has them."""
        self.tokens += len(text.words)
        self.sentences += len(text)
        if not text.tagged.any():
            return
        census, scored = self.model.census, text.tags >= 0
        words = census.word_ids(text.forms)
        category = np.where(words == OOV, 2, census.support[words] == 0)[text.words]
        shape = (len(CATEGORIES), len(text.tag_names), len(census.tags) + 1)
        cells = np.ravel_multi_index((category[scored], text.tags[scored], predicted[scored] + 1), shape)
        cells, counts = np.unique(cells, return_counts=True)
        for c, gold, guess, count in zip(*np.unravel_index(cells, shape), counts.tolist(), strict=True):
            self.confusion[CATEGORIES[c], text.tag_names[gold], census.tags[guess - 1] if guess else None] += count
        if census.scheme:
            whole = text.tagged == text.lengths  # spans cannot be read off a partly tagged sentence
            self.spans += span_counts(text.select(whole), census.tags, predicted[np.repeat(whole, text.lengths)])

    def accuracy(self) -> dict[str, float | None]:
        """By category. Induced states are scored many-to-one."""
        meaning = self.meaning()
        right: Counter[str] = Counter()
        total: Counter[str] = Counter()
        for (category, gold, guess), count in self.confusion.items():
            for key in ("all", category):
                total[key] += count
                right[key] += count * (guess is not None and meaning.get(guess, guess) == gold)
        return {key: right[key] / total[key] if total[key] else None for key in ("all", *CATEGORIES)}

    def meaning(self) -> dict[str | None, str]:
        """The gold tag that each induced state meets most often."""
        pairs = self.pairs().most_common() if self.model.settings.states else []
        return {guess: gold for (gold, guess), _ in reversed(pairs)}

    def pairs(self) -> Counter[tuple[str, str | None]]:
        """Counts of (gold tag, predicted tag)."""
        pairs: Counter[tuple[str, str | None]] = Counter()
        for (_, gold, guess), count in self.confusion.items():
            pairs[gold, guess] += count
        return pairs

    def metrics(self) -> dict[str, Any]:
        """What --metrics writes. JSON has no infinity, so an impossible text's cross-entropy is None."""
        entropy = self._cross_entropy()
        entropy = entropy if entropy is not None and entropy < 700 else None
        metrics = {
            "tokens": self.tokens,
            "sentences": self.sentences,
            "accuracy": self.accuracy(),
            "cross_entropy": entropy,
            "perplexity": None if entropy is None else math.exp(entropy),
        }
        return metrics | {"spans": span_scores(self.spans)} if self.model.census.scheme and self.confusion else metrics

    def lines(self) -> list[str]:
        """The results, in the starter's words."""
        entropy, metrics = self._cross_entropy(), self.metrics()
        lines = [] if entropy is None else [_cross_entropy_line(entropy)]
        if self.confusion:
            lines.append(_accuracy_line(metrics["accuracy"]) + " (many-to-one)" * bool(self.model.settings.states))
        if spans := metrics.get("spans"):
            line = "{}: precision: {precision:.3%}, recall: {recall:.3%}, F1: {f1:.3%}".format
            lines += [line("Spans", **spans), *(line(f"  {kind}", **s) for kind, s in spans["by_type"].items())]
        return lines

    def warn_of_foreign_tags(self) -> None:
        foreign = sorted({gold for gold, _ in self.pairs()} - set(self.model.census.tags))
        if foreign and not self.model.settings.states:
            named = " ".join(foreign[:12]) + (f" and {len(foreign) - 12:,} more" if len(foreign) > 12 else "")
            log.warning(f"Gold tags that the model lacks count as errors, and as missing in the cross-entropy: {named}")

    def _cross_entropy(self) -> float | None:
        if self.log_prob is None or not self.sentences:
            return None
        return max(0.0, -self.log_prob / (self.tokens + self.sentences))


class Report(Evaluation):
    """An evaluation that also gathers what the HTML page shows."""

    def __init__(self, model: Tagger) -> None:
        super().__init__(model)
        self._baseline = None if model.settings.states else Evaluation(Baseline.beside(model))
        self._seen = Observations(model.census)

    def add_tagging(self, text: Text, predicted: np.ndarray) -> None:
        super().add_tagging(text, predicted)
        self._seen.add(text, predicted, self.meaning())
        if self._baseline:
            self._baseline.add_tagging(text, self._baseline.model.decode(text, Decoding()).tags)
        if short := self._seen.short_text():
            self._seen.posteriors = self.model.decode(short, Decoding(marginals=True)).marginals

    def page(self, name: str) -> str:
        from chaintag.report.page import render  # needs matplotlib

        model, baseline = self.model, self._baseline.metrics() if self._baseline else None
        return render(
            name, model.kind, self.metrics(), baseline, self._seen, model.notes["history"], model.transition_table()
        )


def span_counts(text: Text, tagset: list[str], predicted: np.ndarray) -> Counter[tuple[str, str]]:
    """How many spans of each type are gold, predicted and correct, for predictions (N,) from `tagset`."""
    gold, found = SpanTags(text.tag_names).find(text.tags, text.lengths), SpanTags(tagset).find(predicted, text.lengths)
    groups = zip(_SPAN_GROUPS, (gold, found, gold & found), strict=True)
    return Counter((group, kind) for group, spans in groups for _, _, kind in spans)


def span_scores(counts: Counter[tuple[str, str]]) -> dict[str, Any]:
    """Precision, recall and F1, overall and `by_type`."""

    def scores(kinds: list[str]) -> dict[str, float]:
        gold, predicted, correct = (sum(counts[group, kind] for kind in kinds) for group in _SPAN_GROUPS)
        return {
            "precision": correct / max(1, predicted),
            "recall": correct / max(1, gold),
            "f1": 2 * correct / max(1, gold + predicted),
        }

    kinds = sorted({kind for _, kind in counts})
    return scores(kinds) | {"by_type": {kind: scores([kind]) for kind in kinds}}


@checked
def evaluate(model: Tagger, eval_corpus: TaggedCorpus, decoder: str = "viterbi") -> dict[str, Any]:
    """All the figures of --metrics."""
    evaluation = _tagged(model, eval_corpus.text, decoder)
    evaluation.add_probability(eval_corpus.text)
    evaluation.warn_of_foreign_tags()
    return evaluation.metrics()


def watched_loss(dev: Text, name: str | None) -> Callable[[Tagger], float]:
    """What early stopping watches: the named loss, or else errors where there are tags. For spans, 1 - F1."""

    def loss(model: Tagger) -> float:
        text = dev.untagged() if model.settings.states and name != "viterbi_error" else dev
        if name == "cross_entropy" or not text.tagged.any():
            return model.cross_entropy(text)
        evaluation = _tagged(model, text, "viterbi")
        return 1 - (span_scores(evaluation.spans)["f1"] if evaluation.spans else evaluation.accuracy()["all"] or 0)

    return loss


def _tagged(model: Tagger, text: Text, decoder: str) -> Evaluation:
    evaluation = Evaluation(model)
    evaluation.add_tagging(text, model.decode(text, Decoding(decoder)).tags)
    return evaluation


def _cross_entropy_line(entropy: float) -> str:
    return f"Cross-entropy: {entropy:.4f} nats (= perplexity {math.exp(entropy) if entropy < 700 else math.inf:.3f})"


def _accuracy_line(accuracy: dict[str, float | None]) -> str:
    return "Tagging accuracy: " + ", ".join(f"{key}: {math.nan if p is None else p:.3%}" for key, p in accuracy.items())


# The starter's functions


@checked
def model_cross_entropy(model: Tagger, eval_corpus: TaggedCorpus) -> float:
    """Nats per token, counting EOS: joint for an HMM, conditional for a CRF."""
    entropy = model.cross_entropy(eval_corpus.text)
    if not (model.generative or can_measure(eval_corpus.text, model.census.tags)):
        log.warning("The corpus has none of this CRF's tags, so its cross-entropy says nothing about the model")
    log.info(_cross_entropy_line(entropy))
    return entropy


@checked
def viterbi_error_rate(
    model: Tagger,
    eval_corpus: TaggedCorpus,
    known_vocab: Integerizer[Word] | None = None,
    show_cross_entropy: bool = False,
) -> float:
    """The share of gold tags that Viterbi decoding misses. Logs the accuracy, by category if `known_vocab` is given."""
    if show_cross_entropy:
        model_cross_entropy(model, eval_corpus)
    return _error_rate(_viterbi_all(model, eval_corpus), eval_corpus, known_vocab)


@checked
def tagger_error_rate(
    tagger: Callable[[Sentence], Sentence], eval_corpus: TaggedCorpus, known_vocab: Integerizer[Word] | None = None
) -> float:
    """The same for any function that tags a sentence. It is not shown the gold tags."""
    return _error_rate((tagger(gold.desupervise()) for gold in eval_corpus), eval_corpus, known_vocab)


@checked
def viterbi_tagger(model: Tagger, eval_corpus: TaggedCorpus) -> Callable[[Sentence], Sentence]:
    return lambda sentence: model.viterbi_tagging(sentence, eval_corpus)


@checked
def eval_tagging(
    predicted: Sentence, gold: Sentence, known_vocab: Integerizer[Word] | None
) -> Counter[tuple[str, str]]:
    """Tags right ("NUM") and tags scored ("DENOM"), under "ALL", and "KNOWN", "SEEN" or "NOVEL" given `known_vocab`."""
    return _compare(predicted, gold, known_vocab)


@checked
def write_tagging(
    model_or_tagger: Tagger | Callable[[Sentence], Sentence], eval_corpus: TaggedCorpus, output_path: StrPath
) -> None:
    """Tag the corpus and write it as word/TAG, a sentence to a line."""
    if isinstance(model_or_tagger, Tagger):
        sentences = _viterbi_all(model_or_tagger, eval_corpus)
    else:
        sentences = (model_or_tagger(gold.desupervise()) for gold in eval_corpus)
    tagged = [sentence for sentence in map(Sentence, sentences) if sentence.words]
    files.write(output_path, writer("slash")((Record(s.words) for s in tagged), (Tagged(s.tags) for s in tagged)))


# Their names in the starters of 2021 and 2022
model_error_rate = viterbi_error_rate
tagger_write_output = write_tagging


def _viterbi_all(model: Tagger, corpus: TaggedCorpus) -> Iterable[Sentence]:
    sentences = [words for words, _ in corpus.text]
    return map(Sentence.of, sentences, model.tag(sentences))


def _compare(predicted: Sentence, gold: Sentence, known: Container[Word] | None) -> Counter[tuple[str, str]]:
    if len(predicted) != len(gold):
        raise ChaintagError(f"expected a tagging of {len(gold)} tokens with BOS and EOS, got {len(predicted)}")
    counts: Counter[tuple[str, str]] = Counter()
    for word, form, tag, guess in zip(
        gold.words, lookup_forms(gold.words), gold.tags, Sentence(predicted).tags, strict=True
    ):
        if tag is not None:
            seen = word != OOV_WORD if gold._vocab is None else form in gold._vocab
            category = () if known is None else ("KNOWN" if form in known else "SEEN" if seen else "NOVEL",)
            for key in ("ALL", *category):
                counts["DENOM", key] += 1
                counts["NUM", key] += tag == guess
    return counts


def _error_rate(predictions: Iterable[Sentence], corpus: TaggedCorpus, known: Container[Word] | None) -> float:
    counts: Counter[tuple[str, str]] = Counter()
    for predicted, gold in zip(predictions, corpus, strict=True):
        counts.update(_compare(predicted, gold, known))
    keys = ["ALL", *(() if known is None else map(str.upper, CATEGORIES))]
    accuracy = {
        key.lower(): counts["NUM", key] / counts["DENOM", key] if counts["DENOM", key] else None for key in keys
    }
    if accuracy["all"] is None:
        raise ChaintagError("the corpus has no gold tags to measure an error rate against")
    log.info(_accuracy_line(accuracy))
    return 1 - accuracy["all"]
