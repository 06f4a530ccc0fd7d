"""Training a tokeniser. It has the feature CRF's weights, trellis and steps, over the features of characters."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.compiled import Job, Loops
from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.passage import Passage
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import WordCounts
from chaintag.errors import ChaintagError
from chaintag.features.boundaries import Starts, TokenLore, boundary_keys, candidates
from chaintag.features.lookup import KeyedRows
from chaintag.frozen.tokenizer import Tokenizer
from chaintag.hardware.devices import CPU, seeded
from chaintag.layers.features.tables import SparseWeights
from chaintag.layers.transitions import Transitions
from chaintag.optimization.objectives import conditional, with_cost
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.optimization.sgd import SGD
from chaintag.training.loop import Run
from chaintag.training.spacing import SpacedText, abbreviations_in, contractions_in
from chaintag.trellis import Chain

log = logging.getLogger(__name__)

RECIPE = Recipe(lr=0.2, minibatch_size=16, cost=4.0, average=2, rounds=6)

_RULE = StepRule(RECIPE.lr, adagrad=True, eps=1.0)
_DROPOUT = 0.3
_PIECE = 32  # candidates, which SGD takes as a sentence
_FOLDS = 10
_CANDIDATES_AT_ONCE = 2**16
_WORK_OF_A_CHARACTER = 2  # where tagging a token counts 1
_ENOUGH_SENTENCES = 100
_ENOUGH_TO_DROP_SINGLES = 120_000  # candidates; with more, features that occur once only cost time


def tokenizer_for(text: Text, is_asked_for: bool | None, earlier: Tokenizer | None, seed: int) -> Tokenizer | None:
    """A tokeniser trained on any spacing that the text was read with, starting from the `earlier` one."""
    passages = [passage for passage in text.passages if passage and passage.shows_spacing]
    if not passages and is_asked_for:
        raise ChaintagError(
            "--tokenizer needs training data that shows where words touch: "
            'CoNLL-U with "# text" or SpaceAfter=No, or JSON with a "text" beside its "tokens"'
        )
    if not passages or is_asked_for is False:
        return earlier
    log.info(f"Training the tokeniser on the spacing of {len(passages):,} sentences")
    if len(passages) < _ENOUGH_SENTENCES and not earlier:
        log.warning(f"A tokeniser learned from only {len(passages)} sentences will often cut prose wrongly")
    with seeded(seed, CPU), torch.inference_mode(False):
        return _train(passages, earlier, seed)


def _train(passages: Sequence[Passage], earlier: Tokenizer | None, seed: int) -> Tokenizer:
    text = SpacedText.of(passages)
    loops = Job(len(text.tags) * _WORK_OF_A_CHARACTER, is_settled=True).loops

    def lore_among(characters: np.ndarray) -> TokenLore:
        lore = text.lore(characters)
        return TokenLore(*map(KeyedRows.over, lore, earlier.lore)) if earlier else lore

    # Each part of the text is seen with the lore of the other parts, since new text has words that training lacks.
    fold_of = np.arange(len(text.tags)) * _FOLDS // len(text.tags)  # (M,)
    keys, tags = [], []
    for fold in range(_FOLDS):
        lore = lore_among(fold_of != fold)
        places = candidates(text.characters, lore, loops, among=fold_of == fold)
        keys.append(boundary_keys(text.characters, places, lore, loops))
        tags.append(text.tags[places])

    network = _Network(np.concatenate(keys, 1), np.concatenate(tags), earlier, loops)
    _fit(network, replace(RECIPE, seed=seed), loops)
    network.weights.prune()
    return Tokenizer(
        weights=network.weights.keyed_rows(),
        table=network.transitions().detach().numpy().copy(),
        lore=lore_among(fold_of >= 0),
        contractions=(earlier.contractions if earlier else {}) | contractions_in(passages),
        abbreviations=abbreviations_in(passages).union(earlier.abbreviations if earlier else ()),
    )


class _Network(nn.Module):
    """The CRF for P candidates, which have these `keys` (templates, P) and `tags` (P,)."""

    def __init__(self, keys: np.ndarray, tags: np.ndarray, earlier: Tokenizer | None, loops: Loops) -> None:
        super().__init__()
        self.weights = SparseWeights(len(Starts))
        self.transitions = Transitions(len(Starts))
        if earlier:
            its_keys, its_weights = earlier.weights.entries()
            self.weights.replace(its_keys.copy(), torch.from_numpy(its_weights))
            self.transitions.load_state_dict({"free": torch.from_numpy(earlier.table)})
        self.weights.learn((keys, 1 if len(tags) < _ENOUGH_TO_DROP_SINGLES else 0.5))
        self.tags = torch.from_numpy(tags)
        self._rows = self.weights.rows(keys, loops).T.copy()  # (P, templates)

    def loss(self, batch: Batch) -> Tensor:
        unary = self.weights(self._rows.take(batch.tokens, 0), _DROPOUT, batch.loops)
        chain = Chain.bordered(batch.packing, unary, self.transitions())
        tags = self.tags[batch.tokens]
        return conditional(with_cost(chain, tags, RECIPE.cost), tags)


def _fit(network: _Network, recipe: Recipe, loops: Loops) -> None:
    """Take a fixed number of steps. Averaging the weights makes early stopping needless."""
    blank = np.zeros(len(network.tags), np.int32)
    as_one_sentence = Text([""], [], blank, np.full_like(blank, NO_TAG), np.array([len(blank)]))
    data = Dataset(as_one_sentence, WordCounts(), CPU, loops=loops).in_pieces(_PIECE, _PIECE)
    limit = recipe.limit(len(data.text))
    recipe = replace(recipe, max_steps=limit, evalbatch_size=limit)

    def loss_of_some() -> float:
        return float(network.loss(next(data.batches(_CANDIDATES_AT_ONCE))).mean())

    method = SGD(network.loss, dict.fromkeys(network.parameters(), _RULE), data, recipe, _CANDIDATES_AT_ONCE)
    run = Run(network.eval(), method, loss_of_some, recipe, len(data.text), untrained=True, unit="piece")
    run.fit(lambda: None)
    run.report()
