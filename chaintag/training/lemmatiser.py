"""Training a lemmatiser's network. Each distinct example counts once, since new words resemble the rare ones."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from chaintag.batches import Batch, Dataset
from chaintag.corpora.counts import WordCounts
from chaintag.corpora.text import TokenTable
from chaintag.inference.pipeline import LemmaInput
from chaintag.layers.lemma_network import LemmaExample
from chaintag.models.lemmatiser import LONGEST_WORD, Lemmatiser, Speller
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.sgd import SGD
from chaintag.training.loop import TrainingLoop

log = logging.getLogger(__name__)

CONFIG = TrainConfig(lr=0.005, minibatch_size=64, bucketed=True, warmup=0.05, rounds=12, fewest_steps=50)

_CHARACTERS_AT_ONCE = 2**14
_SAMPLE_SIZE = 500  # training examples that the error is measured on
_FEWEST_NEW_WORDS = 50  # in the dev data, for those to choose between two networks


def train_lemmatiser(lemmatiser: Lemmatiser, dev: Sequence[LemmaExample], seed: int, most_passes: float | None) -> None:
    """Train a new speller on all the examples, and adopt it only if it beats what the lemmatiser has."""
    examples = [(key, lemma) for key, lemma in lemmatiser.examples if max(len(key.word), len(lemma)) <= LONGEST_WORD]
    if not examples:
        return
    log.info(f"Training the lemmatiser on {len(examples):,} distinct words with their tags")
    candidate = Speller(lemmatiser.examples, seed)
    candidate.network.to(lemmatiser.device)
    sample = examples[:: 1 + len(examples) // _SAMPLE_SIZE]

    def error_on_sample(speller: Speller) -> float:
        return _error_rate(speller.lemmas(dict(sample), lemmatiser.habits), sample)

    new_words = [(key, lemma) for key, lemma in dict.fromkeys(dev) if lemmatiser.look_up(key) is None]

    def error_on_new_words(speller: Speller) -> float:
        return _error_rate(lemmatiser.spelled_by(speller, dict(new_words)), new_words)

    run = _sgd_run(candidate, examples, lambda: error_on_sample(candidate), seed, most_passes)
    run.fit(save_checkpoint=lambda: None)
    run.report()

    if lemmatiser.is_trained:
        error = error_on_new_words if len(new_words) >= _FEWEST_NEW_WORDS else error_on_sample
        if error(candidate) < error(lemmatiser.speller):
            lemmatiser.speller = candidate
        else:
            log.info("The lemmatiser keeps its earlier network, which is no worse; its dictionary has the new words")
    elif run.progress.best < (error_of_copying := _error_rate({}, sample)):
        lemmatiser.speller, lemmatiser.is_trained = candidate, True
    elif error_of_copying:
        log.warning(
            "The lemmatiser's network is no better than copying the word, so a word outside its dictionary "
            "will be its own lemma; it may need a larger --max_steps, or more data"
        )


def _sgd_run(
    speller: Speller, examples: list[LemmaExample], watched: Callable[[], float], seed: int, most_passes: float | None
) -> TrainingLoop:
    """Set up a run of SGD on the examples. It needs no early stopping, as its learning rate falls to zero."""
    network, numbering = speller.network, speller.numbering
    device = network.characters.device
    limit = CONFIG.limit(len(examples))
    if most_passes is not None:
        limit = min(limit, math.ceil(most_passes * len(examples)))
    config = replace(CONFIG, seed=seed, max_steps=limit, evalbatch_size=limit)

    def loss(batch: Batch) -> Tensor:
        chosen = [examples[i] for i in batch.sentences]
        words = numbering.words([key for key, _ in chosen], device)
        return -network.log_prob(words, *numbering.lemmas(chosen, device))

    words_as_sentences = TokenTable.of((key.word, None) for key, _ in examples)
    data = Dataset(words_as_sentences, WordCounts(), device)
    method = SGD(loss, dict.fromkeys(network.parameters(), StepRule(config.lr)), data, config, _CHARACTERS_AT_ONCE)
    return TrainingLoop(network, method, watched, config, len(examples), untrained=True, unit="word")


def _error_rate(found: Mapping[LemmaInput, str], examples: Sequence[LemmaExample]) -> float:
    """The share of the examples that are wrong, where a word that was not `found` is its own lemma."""
    return sum(found.get(key, key.word) != lemma for key, lemma in examples) / len(examples)
