"""Training a tokeniser. It has the feature CRF's weights, trellis and steps, over the features of characters."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.compiled import Job, Kernels
from chaintag.corpora.characters import UNSPACED
from chaintag.corpora.counts import WordCounts
from chaintag.corpora.offsets import Passage
from chaintag.corpora.paragraphs import Paragraph, Tokenizer
from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.devices import CPU, seeded
from chaintag.errors import ChaintagError
from chaintag.features.hashing import KeyedRows, KeyIndex, mix
from chaintag.features.tokenizer import (
    Characters,
    Starts,
    TokenStats,
    boundary_keys,
    candidates,
    inner_places,
    plain_form,
    sides_of,
)
from chaintag.formats.base import large_majority, most
from chaintag.inference.tokenizer import LearnedTokenizer
from chaintag.layers.sparse import SparseWeights
from chaintag.layers.transitions import Transitions
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.objectives import conditional, with_cost
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.sgd import SGD
from chaintag.training.loop import TrainingLoop
from chaintag.trellis import Chain

log = logging.getLogger(__name__)

_CONFIG = TrainConfig(lr=0.2, minibatch_size=16, cost=4.0, average=2, rounds=6)
_STEP_RULE = StepRule(_CONFIG.lr, adagrad=True, eps=1.0)
_DROPOUT = 0.3
_PIECE = 32  # candidates, which SGD takes as a sentence
_FOLDS = 10
_STRETCH, _CYCLE = 5, 20  # of so many stretches of sentences, one is in upper case and one in lower
_CANDIDATES_AT_ONCE = 2**16
_WORK_OF_A_CHARACTER = 2  # where tagging a token counts 1
_ENOUGH_SENTENCES = 100
_ENOUGH_TO_DROP_SINGLES = 120_000  # candidates; with more, features that occur once only cost time

_LEAST_SPLIT_SHARE = 0.02  # of the times that a run of letters has a certain beginning or ending
_COUNT_BANDS = (2, 5)
_SHARE_BANDS = (0.01, 0.25, 0.75)


def train_tokenizer(
    text: TokenTable, is_asked_for: bool | None, earlier: LearnedTokenizer | None, seed: int
) -> LearnedTokenizer | None:
    """Train a tokeniser on any spacing that the text was read with, starting from the `earlier` one.

    With no spacing to learn from, or if the user has declined a tokeniser, return the earlier one.
    """
    passages = [passage for passage in text.passages if passage and passage.shows_spacing]
    if not passages and is_asked_for:
        raise ChaintagError(
            "--tokenizer needs training data that shows where words touch, or whose words hold spaces: "
            'CoNLL-U with "# text" or SpaceAfter=No, or JSON with a "text" beside its "tokens"'
        )
    if not passages or is_asked_for is False:
        return earlier
    log.info(f"Training the tokeniser on the spacing of {len(passages):,} sentences")
    if len(passages) < _ENOUGH_SENTENCES and not earlier:
        log.warning(f"A tokeniser learned from only {len(passages)} sentences will often cut prose wrongly")
    with seeded(seed, CPU), torch.inference_mode(False):
        return _train(passages, earlier, seed)


def _train(passages: Sequence[Passage], earlier: LearnedTokenizer | None, seed: int) -> LearnedTokenizer:
    text = _RunningText.of(_recased(passages))
    kernels = Job(len(text.tags) * _WORK_OF_A_CHARACTER, is_training=True).kernels

    def stats_among(characters: np.ndarray) -> TokenStats:
        stats = text.stats(characters)
        return TokenStats(*map(KeyedRows.over, stats, earlier.stats)) if earlier else stats

    # Each fold of the text is seen with the statistics of the other folds, as new text has words that training lacks.
    fold_of = np.arange(len(text.tags)) * _FOLDS // len(text.tags)  # (M,)
    keys, tags = [], []
    for fold in range(_FOLDS):
        stats = stats_among(fold_of != fold)
        places = candidates(text.characters, stats, kernels, among=fold_of == fold)
        keys.append(boundary_keys(text.characters, places, stats, kernels))
        tags.append(text.tags[places])

    network = _Network(np.concatenate(keys, 1), np.concatenate(tags), earlier, kernels)
    _fit(network, replace(_CONFIG, seed=seed), kernels)
    network.weights.prune()
    return LearnedTokenizer(
        weights=network.weights.keyed_rows(),
        table=network.transitions().detach().numpy().copy(),
        stats=stats_among(fold_of >= 0),
        contractions=(earlier.contractions if earlier else {}) | _contractions_in(passages),
        abbreviations=_abbreviations_in(passages).union(earlier.abbreviations if earlier else ()),
    )


class _Network(nn.Module):
    """The CRF over P candidate boundaries, which have these feature `keys` (templates, P) and `tags` (P,)."""

    def __init__(self, keys: np.ndarray, tags: np.ndarray, earlier: LearnedTokenizer | None, kernels: Kernels) -> None:
        super().__init__()
        self.weights = SparseWeights(len(Starts))
        self.transitions = Transitions(len(Starts))
        if earlier:
            earlier_keys, earlier_weights = earlier.weights.entries()
            self.weights.replace(earlier_keys.copy(), torch.from_numpy(earlier_weights))
            self.transitions.load_state_dict({"free": torch.from_numpy(earlier.table)})
        self.weights.learn((keys, 1 if len(tags) < _ENOUGH_TO_DROP_SINGLES else 0.5))
        self.tags = torch.from_numpy(tags)
        self._rows = self.weights.rows(keys, kernels).T.copy()  # (P, templates)

    def loss(self, batch: Batch) -> Tensor:
        unary = self.weights(self._rows.take(batch.tokens, 0), _DROPOUT, batch.kernels)
        chain = Chain.bordered(batch.packing, unary, self.transitions())
        tags = self.tags[batch.tokens]
        return conditional(with_cost(chain, tags, _CONFIG.cost), tags)


def _fit(network: _Network, config: TrainConfig, kernels: Kernels) -> None:
    """Take a fixed number of steps. Averaging the weights makes early stopping needless."""
    blank = np.zeros(len(network.tags), np.int32)
    as_one_sentence = TokenTable([""], [], blank, np.full_like(blank, NO_TAG), np.array([len(blank)]))
    data = Dataset(as_one_sentence, WordCounts(), CPU, kernels=kernels).split_long_sentences(_PIECE, _PIECE)
    limit = config.limit(len(data.text))
    config = replace(config, max_steps=limit, evalbatch_size=limit)

    def loss_on_sample() -> float:
        return float(network.loss(next(data.batches(_CANDIDATES_AT_ONCE))).mean())

    method = SGD(network.loss, dict.fromkeys(network.parameters(), _STEP_RULE), data, config, _CANDIDATES_AT_ONCE)
    run = TrainingLoop(network.eval(), method, loss_on_sample, config, len(data.text), untrained=True, unit="piece")
    run.fit(save_checkpoint=lambda: None)
    run.report()


# What a tokeniser learns from


class _RunningText(NamedTuple):
    """The training sentences as running text, with what each of its M characters starts."""

    characters: Characters
    tags: np.ndarray  # (M,) what each character starts

    @classmethod
    def of(cls, passages: Sequence[Passage]) -> _RunningText:
        """Tag the characters of the sentences, once those are joined into paragraphs."""
        paragraphs = _in_paragraphs(passages)
        characters = Characters([sentences[0].text for sentences in paragraphs])
        tagged = [
            (number, place, tag)
            for number, sentences in enumerate(paragraphs)
            for sentence in sentences
            for place, tag in _starts_in(sentence)
        ]
        paragraph, place, tag = np.array(tagged).T
        tags = np.zeros(len(characters.codes), np.int64)
        tags[characters.starts.searchsorted(characters.paragraph_starts[paragraph] + place)] = tag
        return cls(characters, tags)

    def stats(self, among: np.ndarray) -> TokenStats:
        """Gather statistics of tokens from the characters that are marked in `among` (M,)."""
        return TokenStats(self._token_classes(among), self._inner_cuts(among))

    def _token_classes(self, among: np.ndarray) -> KeyedRows:
        """Classify each token by its count, and by how often it opens a sentence or is capitalised elsewhere."""
        characters, tags = self
        edges = np.flatnonzero((tags != Starts.NOTHING) | characters.is_edge)
        is_word = among[edges[:-1]] & ~characters.is_edge[edges[:-1]]
        starts, stops = edges[:-1][is_word], edges[1:][is_word]
        keys, word, counts = np.unique(mix(characters.word(starts, stops)), return_inverse=True, return_counts=True)

        opens_sentence = tags[starts] >= Starts.SENTENCE
        is_capitalised = characters.shapes[starts] == ord("X")
        classes = 1 + np.digitize(counts, _COUNT_BANDS)
        for shows in (opens_sentence, is_capitalised & ~opens_sentence):
            classes = classes * (len(_SHARE_BANDS) + 1) + np.digitize(np.bincount(word, shows) / counts, _SHARE_BANDS)
        return KeyedRows.with_rows(keys, classes.astype(np.int32))

    def _inner_cuts(self, among: np.ndarray) -> KeyedRows:
        """Find the beginnings and endings that are often split from a run of letters."""
        inner = inner_places(self.characters, among)
        sides = sides_of(self.characters, inner)  # (2, places)
        keys, cuts = np.unique(sides[:, self.tags[inner] != Starts.NOTHING], return_counts=True)
        chances = np.bincount(KeyIndex(keys).find(sides).ravel(), minlength=len(keys) + 1)[1:]
        is_often = cuts >= _LEAST_SPLIT_SHARE * chances
        return KeyedRows.with_rows(keys[is_often], np.ones(is_often.sum(), np.int32))


def _in_paragraphs(passages: Sequence[Passage]) -> list[list[Passage]]:
    """Join the sentences one after another, in the paragraphs that the file gives. Each gets its paragraph's text."""
    # A file may omit the spaces between its sentences. And if nearly every sentence opens a paragraph, the
    # paragraphs are ignored, or there would be no example of a sentence that ends inside one.
    lacks_spaces = most(passages, lambda each: not (each.text[-1].isspace() or UNSPACED.search(each.text)))
    has_paragraphs = not large_majority(passages, lambda each: each.opens_paragraph)
    firsts = [i for i, passage in enumerate(passages) if i == 0 or (passage.opens_paragraph and has_paragraphs)]

    def joined(sentences: Sequence[Passage]) -> list[Passage]:
        texts = [sentence.text + " " * lacks_spaces for sentence in sentences]
        text, shifts = "".join(texts), accumulate(map(len, texts), initial=0)
        return [
            sentence._replace(text=text, bounds=[(start + shift, end + shift) for start, end in sentence.bounds])
            for sentence, shift in zip(sentences, shifts, strict=False)
        ]

    return [joined(passages[first:stop]) for first, stop in pairwise([*firsts, len(passages)])]


def _recased(passages: Sequence[Passage]) -> list[Passage]:
    """Return the sentences with some stretches of them in upper case, and some in lower, as people may type them."""

    def in_case(passage: Passage, change: Callable[[str], str]) -> Passage:
        text = change(passage.text)
        return passage._replace(text=text) if len(text) == len(passage.text) else passage

    changes = {_CYCLE - 2: str.upper, _CYCLE - 1: str.lower}
    return [in_case(passage, changes.get(i // _STRETCH % _CYCLE, str)) for i, passage in enumerate(passages)]


def _starts_in(passage: Passage) -> Iterator[tuple[int, Starts]]:
    """Yield the offset of each word or contraction in the passage, with what starts there."""
    for first, stop in passage.tokens():
        start, _ = passage.bounds[first]
        if _is_contraction(passage, first, stop):
            yield start, Starts.CONTRACTION if first else Starts.SENTENCE_AND_CONTRACTION
        else:
            yield start, Starts.TOKEN if first else Starts.SENTENCE
            yield from ((later, Starts.WORD) for later, _ in passage.bounds[first + 1 : stop])


def _is_contraction(passage: Passage, first: int, stop: int) -> bool:
    """Whether words `first` to `stop` share the same characters, so that no cut can separate them."""
    return stop > first + 1 and passage.bounds[first] == passage.bounds[first + 1]


def _contractions_in(passages: Sequence[Passage]) -> dict[str, list[str]]:
    """The usual words of each contraction, in lower case."""
    spellings: defaultdict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for passage in passages:
        for first, stop in passage.multiword:
            if _is_contraction(passage, first, stop):
                token = plain_form(passage.slice(*passage.bounds[first]))
                spellings[token][tuple(map(str.lower, passage.words[first:stop]))] += 1
    return {token: list(counts.most_common(1)[0][0]) for token, counts in spellings.items()}


def _abbreviations_in(passages: Sequence[Passage]) -> set[str]:
    """The words that have letters and end in a full stop, but do not end their sentence."""
    words = {word for passage in passages for word in passage.words[:-1] if word.endswith(".")}
    return {plain_form(word) for word in words if any(map(str.isalpha, word))}


# Scoring


def log_tokenizer_scores(tokenizer: Tokenizer, dev: TokenTable) -> None:
    """Log how well the tokeniser cuts the dev data, if that shows its spacing. The measures are those of UD."""
    passages = [passage for passage in dev.passages if passage and passage.shows_spacing]
    if not passages:
        return
    paragraphs = _in_paragraphs(passages)
    gold = _units(paragraphs)
    found = _units(tokenizer.sentences([Paragraph(sentences[0].text) for sentences in paragraphs]))
    right = {name: len(gold[name] & found[name]) for name in gold}

    f1 = {name: 2 * right[name] / (len(gold[name]) + len(found[name])) for name in ("tokens", "words", "sentences")}
    scores = ", ".join(f"{name} {value:.2%}" for name, value in f1.items())
    multiword = f"; it finds {right['multiword']:,} of the {len(gold['multiword']):,} multiword tokens"
    log.info(f"The tokeniser's F1 on the dev data: {scores}{multiword if gold['multiword'] else ''}")


def _units(paragraphs: Sequence[Sequence[Passage]]) -> dict[str, set[object]]:
    """The sentences, tokens, words and multiword tokens, each known by its place. A word also has its spelling."""
    units: dict[str, set[object]] = {name: set() for name in ("sentences", "tokens", "words", "multiword")}
    for number, sentences in enumerate(paragraphs):
        for sentence in sentences:
            units["sentences"].add((number, sentence.characters(0, len(sentence.words))))
            for first, stop in sentence.tokens():
                place = number, sentence.characters(first, stop)
                words = tuple(map(plain_form, sentence.words[first:stop]))
                units["tokens"].add(place)
                units["words"].update((place, i, word) for i, word in enumerate(words))
                if len(words) > 1:
                    units["multiword"].add((place, words))
    return units
