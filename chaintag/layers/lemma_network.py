"""A character encoder-decoder with attention and a copy switch, as in K. Stratos's slides for Rutgers CS 533.

At step t the decoder has a state h_t, and attends to the word's characters x_i with weights A_{i,t}. Nobody
says when it should copy, so the switch is summed out:

    p(y_t = c) = σ(f(h_t)) Σ_{i: x_i = c} A_{i,t}  +  (1 - σ(f(h_t))) softmax(W h_t)_c

Shapes: B words of at most I characters, T steps, and an alphabet of V. Each word has an *extended* alphabet of
V + I, in which a character that training never saw is V + its first place in the word. So that can be copied too.

`CopyNetwork` is the network, `best_lemmas` is its beam search, and `Numbering` turns strings into its numbers and back.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor, nn

from chaintag.inference.pipeline import LemmaInput
from chaintag.layers.encoders import LSTM
from chaintag.layers.parameters import dropout, parameter
from chaintag.trellis import Packing

END = 0  # closes every word and lemma, and is the decoder's first input
MOST_ADDED = 12  # characters by which a lemma may be longer than its word

_CHARACTER_DIM = 64
_ENCODER_DIM = 64  # for each direction
_STATE_DIM = 2 * _ENCODER_DIM
_MAX_OFFSET = 6  # attention has a bias for each offset i - t up to this
_DROPOUT = 0.2
_CHARACTER_DROPOUT = 0.03  # hidden in training, so that the network learns to copy what it cannot read
_BEAM = 4  # hypotheses kept for each word

LemmaExample = tuple[LemmaInput, str]  # a word with its tags, and its lemma
_DecoderState = tuple[Tensor, Tensor]


class CopyNetwork(nn.Module):
    """The encoder-decoder, for an alphabet and a set of tag parts of these sizes."""

    copies = True  # whether the copy switch is used; bench/treebanks.py turns it off

    def __init__(self, alphabet: int, tag_parts: int) -> None:
        super().__init__()
        self.alphabet = alphabet
        self.characters = parameter(alphabet + 1, _CHARACTER_DIM, std=0.3)  # the last is any unknown one
        self.tag_parts = parameter(tag_parts + 1, _CHARACTER_DIM, std=0.1)
        self.encoder = LSTM(_CHARACTER_DIM, _ENCODER_DIM)
        self.decoder = nn.LSTM(_CHARACTER_DIM, _STATE_DIM, batch_first=True)
        self.first_state = nn.Linear(_ENCODER_DIM, _STATE_DIM)
        self.key = nn.Linear(_STATE_DIM, _STATE_DIM)
        self.by_offset = parameter(2 * _MAX_OFFSET + 1)
        self.by_offset.data[_MAX_OFFSET] = 3  # a lemma mostly begins as its word does
        self.merge = nn.Linear(2 * _STATE_DIM, _STATE_DIM)
        self.switch = nn.Linear(_STATE_DIM, 1)
        self.generate = nn.Linear(_STATE_DIM, alphabet)

    def encode(self, words: WordBatch) -> tuple[Memory, _DecoderState]:
        """Read the words. Return the memory, and the decoder's first state."""
        packing, characters = words.packing, words.characters
        batch, longest = characters.shape
        is_readable = (torch.arange(self.alphabet + longest, device=packing.device) < self.alphabet).repeat(batch, 1)
        if self.training:
            is_kept = torch.rand(is_readable.shape, device=packing.device) > _CHARACTER_DROPOUT
            is_readable[:, END + 1 :] &= is_kept[:, END + 1 :]

        has_part = (words.tag_parts > 0)[:, :, None]
        tags = (nn.functional.embedding(words.tag_parts, self.tag_parts) * has_part).sum(1)
        inputs = packing.unpad(self._embed(characters, is_readable, tags).transpose(0, 1))
        states = packing.pad(self.encoder(inputs, packing)).transpose(0, 1)
        is_padding = packing.pad(inputs.new_ones(len(inputs), 1))[:, :, 0].T == 0

        from_the_right = states[:, 0, _ENCODER_DIM:]  # has read the whole word
        first = self.first_state(from_the_right)[None]
        return Memory(characters, is_padding, states, self.key(states), tags, is_readable), (first.tanh(), first)

    def decode(
        self, memory: Memory, previous: Tensor, state: _DecoderState, step: int = 0
    ) -> tuple[Tensor, _DecoderState]:
        """p(y_t) (B, T, V + I) for T steps from `step` on, given each step's `previous` character (B, T)."""
        self.decoder.train(torch.is_grad_enabled())  # as cuDNN demands
        queries, state = self.decoder(self._embed(previous, memory.is_readable, memory.tags), state)
        attention = self._attend(memory, queries, step)  # (B, T, I)
        context = attention @ memory.states
        hidden = self.merge(self._dropout(torch.cat([queries, context], 2))).tanh()  # (B, T, state)

        p_copy = self.switch(hidden).sigmoid() * self.copies  # (B, T, 1)
        generated = (1 - p_copy) * self.generate(hidden).softmax(2)  # (B, T, V)
        extended = nn.functional.pad(generated, (0, attention.shape[2]))
        return extended.scatter_add(2, memory.characters[:, None].expand_as(attention), p_copy * attention), state

    def log_prob(self, words: WordBatch, lemmas: Tensor, lengths: Tensor) -> Tensor:
        """(B,) the log-probability of `lemmas` (B, T), which have `lengths` with their END."""
        previous = nn.functional.pad(lemmas[:, :-1], (1, 0), value=END)
        memory, state = self.encode(words)
        probs, _ = self.decode(memory, previous, state)
        log_probs = probs.gather(2, lemmas[:, :, None])[:, :, 0].clamp(min=1e-30).log()  # (B, T)
        is_real = torch.arange(lemmas.shape[1], device=lemmas.device) < lengths[:, None]
        return (log_probs * is_real).sum(1)

    def _attend(self, memory: Memory, queries: Tensor, step: int) -> Tensor:
        """(B, T, I) the attention weights A, for T steps from `step` on."""
        places = torch.arange(memory.keys.shape[1], device=queries.device)
        steps = step + torch.arange(queries.shape[1], device=queries.device)
        offsets = (places - steps[:, None]).clamp(-_MAX_OFFSET, _MAX_OFFSET) + _MAX_OFFSET  # (T, I)
        logits = queries @ memory.keys.mT + nn.functional.embedding(offsets, self.by_offset[:, None])[:, :, 0]
        return logits.masked_fill(memory.is_padding[:, None], -math.inf).softmax(2)

    def _embed(self, characters: Tensor, is_readable: Tensor, tags: Tensor) -> Tensor:
        """(B, n) -> (B, n, character): each character, plus its word's tags."""
        rows = characters.where(is_readable.gather(1, characters), self.alphabet)
        embedded = nn.functional.embedding(rows, self.characters)
        return self._dropout(embedded + tags[:, None])

    def _dropout(self, values: Tensor) -> Tensor:
        return dropout(values, _DROPOUT) if self.training else values


class WordBatch(NamedTuple):
    """A batch of B words to lemmatise, the longest first."""

    packing: Packing  # of their characters
    characters: Tensor  # (B, I) in the extended alphabet, with END
    tag_parts: Tensor  # (B, parts), padded with 0


class Memory(NamedTuple):
    """The encoder's output, which the decoder attends to."""

    characters: Tensor  # (B, I)
    is_padding: Tensor  # (B, I)
    states: Tensor  # (B, I, state)
    keys: Tensor  # (B, I, state)
    tags: Tensor  # (B, character)
    is_readable: Tensor  # (B, V + I)

    def select(self, rows: Tensor) -> Memory:
        return Memory(*(table.index_select(0, rows) for table in self))


@torch.no_grad()
def best_lemmas(network: CopyNetwork, words: WordBatch) -> tuple[Tensor, Tensor]:
    """Beam search for the likeliest lemmas.

    Return their characters (B, beam, T), padded with END, and their log-probabilities (B, beam), which are -inf
    for a lemma that never ended.
    """
    batch = len(words.characters)
    memory, (hidden, cell) = network.encode(words)
    word_of_row = torch.arange(batch, device=hidden.device).repeat_interleave(_BEAM)  # a row for each hypothesis
    memory = memory.select(word_of_row)
    last_step = (~memory.is_padding).sum(1) - 1 + MOST_ADDED  # (rows,)

    parents = word_of_row
    written = torch.full_like(word_of_row, END)[:, None]  # (rows, 1 + steps so far)
    has_ended = torch.zeros_like(word_of_row, dtype=torch.bool)
    scores = hidden.new_full((batch, _BEAM), -math.inf)
    scores[:, 0] = 0

    # score(y_1 ... y_t) = score(y_1 ... y_{t-1}) + log p(y_t), and each word keeps its best few
    for step in range(int(last_step.max()) + 1):
        probs, (hidden, cell) = network.decode(memory, written[:, -1:], (hidden[:, parents], cell[:, parents]), step)
        log_probs = probs[:, 0].log()  # (rows, V + I)
        log_probs[:, END].masked_fill_(has_ended, 0)
        log_probs[:, END + 1 :].masked_fill_((has_ended | (step >= last_step))[:, None], -math.inf)

        choices = log_probs.shape[1]
        scores, best = (scores.view(-1, 1) + log_probs).view(batch, -1).topk(_BEAM)
        parents = word_of_row * _BEAM + best.flatten() // choices
        characters = best.flatten() % choices
        written = torch.cat([written[parents], characters[:, None]], 1)
        has_ended = (characters == END) | scores.flatten().isinf()
        if has_ended.all():
            break
    return written[:, 1:].view(batch, _BEAM, -1), scores


class Numbering:
    """Numbers the characters and the tags' parts that occur in some examples, from 1."""

    def __init__(self, examples: Collection[LemmaExample]) -> None:
        self.alphabet = ["", *sorted({character for item, lemma in examples for character in item.word + lemma})]
        self._characters = {character: number for number, character in enumerate(self.alphabet)}
        parts = sorted({part for item, _ in examples for part in item.parts()})
        self.parts = {part: number for number, part in enumerate(parts, 1)}

    def knows_any_of(self, word: str) -> bool:
        """Whether any character of the word is in the alphabet."""
        return any(character in self._characters for character in word)

    def words(self, inputs: Sequence[LemmaInput], device: torch.device) -> WordBatch:
        """The network's input for these words, which come longest first."""
        characters = [self._numbers(item.word, item.word) for item in inputs]
        parts = [[self.parts.get(part, 0) for part in item.parts()] or [0] for item in inputs]
        return WordBatch(
            Packing(list(map(len, characters)), device), _padded(characters, device), _padded(parts, device)
        )

    def lemmas(self, examples: Sequence[LemmaExample], device: torch.device) -> tuple[Tensor, Tensor]:
        """The characters (B, T) and lengths (B,) of the examples' lemmas."""
        characters = [self._numbers(lemma, item.word) for item, lemma in examples]
        return _padded(characters, device), torch.tensor(list(map(len, characters)), device=device)

    def spelled(self, numbers: Sequence[int], word: str) -> str:
        """The lemma of `word` that these numbers spell, up to their END."""
        v = len(self.alphabet)
        return "".join(self.alphabet[n] if n < v else word[n - v] for n in takewhile(lambda n: n != END, numbers))

    def _numbers(self, string: str, word: str) -> list[int]:
        """The characters of a string and then END, in the extended alphabet of `word`."""
        return [*(self._characters.get(c) or len(self.alphabet) + word.index(c) for c in string), END]


def _padded(rows: Sequence[list[int]], device: torch.device) -> Tensor:
    longest = max(map(len, rows))
    return torch.tensor([row + [0] * (longest - len(row)) for row in rows], device=device)
