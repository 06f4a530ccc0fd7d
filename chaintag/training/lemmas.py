"""Training a lemmatiser's network. Each distinct example counts once, since new words resemble the rare ones."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from torch import Tensor

from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import WordCounts
from chaintag.lemmas.lemmatiser import LONGEST_WORD, Lemmatiser
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.optimization.sgd import SGD
from chaintag.training.loop import Run

log = logging.getLogger(__name__)

RECIPE = Recipe(lr=0.005, minibatch_size=64, bucketed=True, warmup=0.05, rounds=12, fewest_steps=50)

_CHARACTERS_AT_ONCE = 2**14
_ENOUGH_TO_JUDGE = 500  # examples


def train_lemmatiser(lemmatiser: Lemmatiser, seed: int, passes: float | None) -> None:
    """For so many `passes`, or as many as it usually takes. It needs no dev data, as its rate falls to zero."""
    network, numbering, device = lemmatiser.network, lemmatiser.numbering, lemmatiser.device
    examples = [(case, lemma) for case, lemma in lemmatiser.examples if max(len(case.word), len(lemma)) <= LONGEST_WORD]
    if not examples:
        return
    log.info(f"Training the lemmatiser on {len(examples):,} distinct words with their tags")
    limit = RECIPE.limit(len(examples)) if passes is None else math.ceil(passes * len(examples))
    recipe = replace(RECIPE, seed=seed, max_steps=limit, evalbatch_size=limit)

    def loss(batch: Batch) -> Tensor:
        chosen = [examples[i] for i in batch.sentences]
        words = numbering.words([case for case, _ in chosen], device)
        return -network.log_prob(words, *numbering.lemmas(chosen, device))

    sample = examples[:: 1 + len(examples) // _ENOUGH_TO_JUDGE]

    def error_rate() -> float:
        found = lemmatiser.decode((case for case, _ in sample), favours_known_lemmas=False)  # they all are
        return sum(found[case] != lemma for case, lemma in sample) / len(sample)

    spellings = Dataset(
        Text.of((case.word, None) for case, _ in examples), WordCounts(), device
    )  # a word is a "sentence"
    method = SGD(loss, dict.fromkeys(network.parameters(), StepRule(recipe.lr)), spellings, recipe, _CHARACTERS_AT_ONCE)
    run = Run(network, method, error_rate, recipe, len(examples), untrained=True, unit="word")
    run.fit(save_checkpoint=lambda: None)

    error_rate_of_copying = sum(case.word != lemma for case, lemma in sample) / len(sample)
    lemmatiser.is_trained = run.progress.best < error_rate_of_copying
    if not lemmatiser.is_trained and error_rate_of_copying:
        log.warning(
            "The lemmatiser's network is no better than copying the word, so a word outside its dictionary "
            "will be its own lemma; it may need a larger --max_steps, or more data"
        )
