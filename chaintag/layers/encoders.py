"""The layers of the neural CRFs: encoders of words in context, a character encoder, and the biRNN-CRF's last layer.

An encoder of context (`SigmoidRNN`, `LSTM`, `Convolution` or `Attention`) maps packed rows (N, inputs) to (N, 2 * dim).
The recurrent ones are two networks, of which the second reads the mirrored sentence. They give what was read from
the left, through the token, and then what was read from the right.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset, rows_of, sums_of_rows
from chaintag.compiled import Kernels, with_kernel
from chaintag.devices import bfloat16_matmuls, usable_kernels
from chaintag.features.hashing import Strings, mix
from chaintag.features.spelling import AFFIXES, KIN, SHAPES, template_keys, word_attributes
from chaintag.layers.parameters import parameter
from chaintag.layers.sparse import AmbiguityClasses, SparseWeights
from chaintag.trellis import Packing

__path__: list[str] = []  # old pickles import submodules of this one, which old_pickles.py supplies


# Encoders of context


_NARROWEST_FOR_BFLOAT16 = 64  # below this, converting costs more than it saves
_DILATIONS = (1, 1, 2, 4)  # together they see eight words to each side

_ATTENTION_LAYERS = 2
_HEADS = 4
_CLIP = 4  # distances beyond this share a relation
_RELATIONS = 2 * _CLIP + 1
_ATTENTION_WINDOW = 64  # a word attends this far at most, so long input costs linear time and memory


class SigmoidRNN(nn.Module):
    """The biRNN of equation 42. M and M' are stacked, and split into the parts that multiply 1, h and w."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.by_word = parameter(2, inputs, dim, std=2 * inputs**-0.5)
        self.by_state = parameter(2, dim, dim)
        self.bias = parameter(2, 1, dim)
        for matrix in self.by_state:
            matrix.data.copy_(_delay_line(dim))

    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """The parts of M that multiply 1, h and w.

        What is learned are the weights on 4 (h - ½), which is centred and undoes σ's slope of ¼.
        """
        bias = self.bias - 2 * self.by_state.sum(1, keepdim=True)
        return bias, 4 * self.by_state, self.by_word

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        bias, by_state, by_word = self.weights()
        both = torch.stack([words, words.index_select(0, packing.mirror)])  # (2, N, inputs)
        states = [both.new_zeros(2, packing.width, bias.shape[2])]
        # h_j = σ(M [1; h_{j-1}; w_j])
        for from_word in torch.baddbmm(bias, both, by_word).split(packing.sizes, 1):
            previous = states[-1][:, : from_word.shape[1]]  # of the sentences that go on
            states.append(torch.baddbmm(from_word, previous, by_state).sigmoid())
        left, right = torch.cat(states, 1)[:, packing.width :]
        return torch.cat([left, right.index_select(0, packing.mirror)], 1)


def _delay_line(dim: int) -> Tensor:
    """A rotation that passes each of `dim` random directions on to the next, and the last, negated, to the first.

    It keeps the past alive, and turns at evenly spread rates, none of them 0. A random rotation may
    barely turn, and then a small network never learns to count.
    """
    shift = torch.eye(dim).roll(1, 0)
    shift[0] *= -1
    basis = nn.init.orthogonal_(torch.empty(dim, dim))
    return basis @ shift @ basis.T


class LSTM(nn.Module):
    """A BiLSTM on padded input, for which torch is much faster than for packed. Padding comes last, so is unread."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.left = nn.LSTM(inputs, dim)
        self.right = nn.LSTM(inputs, dim)

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        left = self._run(self.left, words, packing)
        mirrored_right = self._run(self.right, words.index_select(0, packing.mirror), packing)
        return torch.cat([left, mirrored_right.index_select(0, packing.mirror)], 1)

    def _run(self, lstm: nn.LSTM, words: Tensor, packing: Packing) -> Tensor:
        # cuDNN refuses a backward pass in eval mode. An LSTM with no dropout is otherwise the same in both.
        lstm.train(torch.is_grad_enabled())
        is_worth_converting = words.is_cpu and lstm.hidden_size >= _NARROWEST_FOR_BFLOAT16
        with bfloat16_matmuls(words.device, self.training and is_worth_converting):
            states, _ = lstm(packing.pad(words))
        return packing.unpad(states).to(words.dtype)


class Convolution(nn.Module):
    """A stack of dilated convolutions over words."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.enter = nn.Linear(inputs, dim)
        self.leave = nn.Linear(dim, 2 * dim)
        self.norms = nn.ModuleList(nn.LayerNorm(dim) for _ in _DILATIONS)
        self.filters = nn.ModuleList(nn.Linear(3 * dim, dim) for _ in _DILATIONS)

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        x = self.enter(words)
        # x_j += relu(W [x_{j-d}; x_j; x_{j+d}]), with zeros outside the sentence
        for d, norm, linear in zip(_DILATIONS, self.norms, self.filters, strict=True):
            with_outside = nn.functional.pad(norm(x), (0, 0, 0, 1))  # (N + 1, dim)
            window = with_outside.index_select(0, packing.neighbours((-d, 0, d)).flatten())
            x = x + linear(window.view(len(x), -1)).relu()
        return self.leave(x).tanh()


class Attention(nn.Module):
    """Relation-aware self-attention, in which the relation of two words is their clipped distance."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        head_dim = math.ceil(dim / _HEADS)
        self.enter = nn.Linear(inputs, head_dim * _HEADS)
        self.leave = nn.Linear(head_dim * _HEADS, 2 * dim)
        self.layers = nn.ModuleList(_Layer(head_dim) for _ in range(_ATTENTION_LAYERS))

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        x = self.enter(words)
        for layer in self.layers:
            x = layer(x, packing)
        return self.leave(x).tanh()


class _Layer(nn.Module):
    """One transformer layer: self-attention, and then the feed-forward network `think`, each added to its input."""

    def __init__(self, head_dim: int) -> None:
        super().__init__()
        dim = head_dim * _HEADS
        self.project = nn.Sequential(nn.LayerNorm(dim), nn.Linear(dim, 3 * dim))
        self.merge = nn.Linear(dim, dim)
        self.think = nn.Sequential(nn.LayerNorm(dim), nn.Linear(dim, 2 * dim), nn.ReLU(), nn.Linear(2 * dim, dim))
        self.key_bias = parameter(_RELATIONS, head_dim, std=1.0)
        self.value_bias = parameter(_RELATIONS, head_dim, std=0.1)

    def forward(self, x: Tensor, packing: Packing) -> Tensor:
        projected = packing.pad(self.project(x)).unflatten(2, (3, _HEADS, -1))  # (L, B, 3, heads, head_dim)
        queries, keys, values = projected.permute(2, 1, 3, 0, 4)  # each (B, heads, L, head_dim)
        is_word = packing.pad(x.new_ones(len(x), 1)).permute(1, 2, 0)[:, :, None] > 0  # (B, 1, 1, L)
        positions = torch.arange(len(packing.sizes), device=x.device)

        outputs = []
        for low in range(0, len(positions), _ATTENTION_WINDOW):
            block = slice(low, low + _ATTENTION_WINDOW)
            window = slice(max(0, low - _ATTENTION_WINDOW), low + 2 * _ATTENTION_WINDOW)
            distance = positions[window] - positions[block, None]
            visible = is_word[..., window] & (distance.abs() <= _ATTENTION_WINDOW)
            visible |= distance == 0  # padding attends to itself, or its softmax would be 0 / 0
            output = self._attend(queries[:, :, block], keys[:, :, window], values[:, :, window], distance, visible)
            outputs.append(output)

        x = x + self.merge(packing.unpad(torch.cat(outputs, 2).permute(2, 0, 1, 3).flatten(2)))
        return x + self.think(x)

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, distance: Tensor, visible: Tensor) -> Tensor:
        """output_i = Σ_j softmax_j[q_i · (k_j + b^K_{j-i}) / √head_dim] (v_j + b^V_{j-i})"""
        batch, heads, length, head_dim = queries.shape
        queries = queries / math.sqrt(head_dim)
        relation = (distance.clamp(-_CLIP, _CLIP) + _CLIP).expand(batch, heads, -1, -1)
        logits = queries @ keys.mT + (queries @ self.key_bias.T).gather(3, relation)
        weights = logits.masked_fill(~visible, -math.inf).softmax(3)  # (B, heads, queries, keys)
        weight_by_relation = weights.new_zeros(batch, heads, length, _RELATIONS).scatter_add(3, relation, weights)
        return weights @ values + weight_by_relation @ self.value_bias


ENCODERS: dict[str, Callable[[int, int], nn.Module]] = {
    "rnn": SigmoidRNN,
    "lstm": LSTM,
    "cnn": Convolution,
    "attention": Attention,
}


# The character encoder


_EDGE = 8  # characters read from each end of a word
_CHARACTER_DIM = 24
_CHARACTER_WINDOW = 4  # characters that a filter sees
_AFFIX_DROPOUT = 0.35


class Characters(nn.Module):
    """A word's vector from its spelling: a convolution over its characters, beside embeddings of its affixes.

    It maps each token to 2 * dim numbers. Each word type of a batch is encoded once.
    """

    templates = ("lower", *AFFIXES, *SHAPES, *KIN)

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.kin = AmbiguityClasses()
        self.affixes = SparseWeights(dim, std=0.05)
        self.letters = SparseWeights(_CHARACTER_DIM, std=0.5)
        self.filters = nn.Linear(_CHARACTER_WINDOW * _CHARACTER_DIM, dim)

    def learn(self, data: Dataset) -> None:
        """Make room for the affixes and characters of the words in the tagged sentences."""
        self.kin.learn(data.counts)
        text = data.text
        in_training = text.per_token(~text.raw)
        counts = np.bincount(text.words[in_training], minlength=len(text.types))[:, None]
        for table, keys in zip((self.affixes, self.letters), self._keys(data), strict=True):
            table.learn((keys, counts / 2))  # seen twice or more

    def forward(self, batch: Batch) -> Tensor:
        types, which = np.unique(batch.types, return_inverse=True)
        affixes, letters = (rows[types] for rows in batch.data.cached(self._rows))
        from_affixes = self.affixes(affixes, _AFFIX_DROPOUT, batch.kernels)
        vectors = torch.cat([from_affixes, self._convolve(letters, batch.kernels)], 1)
        return rows_of(vectors, which, batch.kernels)

    def _convolve(self, letters: np.ndarray, kernels: Kernels) -> Tensor:
        """(types, 2 * edge) rows -> (types, dim), the strongest response of each filter.

        Letters are few, so each one's response at each offset in a window is worked out once, and then only summed.
        """
        distinct, which = np.unique(letters, return_inverse=True)  # L of them
        filters = self.filters.weight.unflatten(1, (_CHARACTER_WINDOW, _CHARACTER_DIM))  # (dim, window, character dim)
        embeddings = self.letters(distinct[:, None], kernels=kernels)  # (L, character dim)
        by_letter = torch.einsum("lc,dwc->lwd", embeddings, filters)  # (L, window, dim)

        windows = sliding_window_view(which.reshape(letters.shape), _CHARACTER_WINDOW, axis=1)  # (T, places, window)
        rows = windows * _CHARACTER_WINDOW + np.arange(_CHARACTER_WINDOW)
        responses = sums_of_rows(by_letter.flatten(0, 1), rows.reshape(-1, _CHARACTER_WINDOW), kernels)
        return responses.unflatten(0, windows.shape[:2]).max(1).values + self.filters.bias

    def _keys(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The keys of each type's affixes (T, templates), and of its letters (T, 2 * edge)."""
        forms = data.text.forms
        letters = Strings.of(list(map(_fixed_width, forms))).codes.reshape(-1, 2 * _EDGE)
        return template_keys(word_attributes(forms, self.kin.keyed_rows()), self.templates), mix(letters)

    def _rows(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `affixes` and of `letters` for the keys that `_keys` gives."""
        affixes, letters = self._keys(data)
        return self.affixes.rows(affixes), self.letters.rows(letters)


def _fixed_width(word: str) -> str:
    """The word between marks for its start and end, either padded or with its middle cut out."""
    marked = f"\2{word}\3"
    if len(marked) <= 2 * _EDGE:
        return marked.ljust(2 * _EDGE, "\0")
    return marked[:_EDGE] + marked[-_EDGE:]


# The biRNN-CRF's last layer


_UNITS_AT_ONCE = 2**19  # hidden units computed at once
_LARGEST_FOR_EXP = 80  # beyond this, one of the kernels' factors might be 0 and the other infinite


def paired_scores(contexts: Tensor, tags: Tensor, theta: Tensor, kernels: Kernels = None) -> Tensor:
    """(N, ...) θ · σ(context + tag), for `contexts` (N, H), `tags` (..., H) and `theta` (H,).

    This is the last layer of the handout's biRNN-CRF, which pairs every context with every tag or tag bigram.
    """
    columns = tags.reshape(-1, len(theta)).T.contiguous()  # (H, P)
    return _PairedScores.apply(contexts, columns, theta, kernels).unflatten(1, tags.shape[:-1])


class _PairedScores(torch.autograd.Function):
    """`paired_scores` for P tags, without ever holding the whole (N, H, P) hidden layer.

    That layer is made in pieces, and made again for the gradient.
    """

    @staticmethod
    def forward(ctx: Any, contexts: Tensor, tags: Tensor, theta: Tensor, kernels: Kernels) -> Tensor:
        ctx.save_for_backward(contexts, tags, theta)
        ctx.kernels = kernels if usable_kernels(kernels, contexts) and _are_moderate(contexts, tags) else None
        return _scores(ctx.kernels, contexts, tags, theta)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        contexts, tags, theta = ctx.saved_tensors
        by_context, by_tag, by_theta = sums = tuple(map(torch.zeros_like, ctx.saved_tensors))
        _add_gradients(ctx.kernels, contexts, tags, gradient, sums)
        return by_context * theta, by_tag * theta[:, None], by_theta, None


def _scores_compiled(kernels: Kernels, contexts: Tensor, tags: Tensor, theta: Tensor) -> Tensor:
    scores = contexts.new_empty(len(contexts), tags.shape[1])
    kernels.paired_scores(_exp_of_minus(contexts), _exp_of_minus(tags), theta.detach().numpy(), scores.numpy())
    return scores


@with_kernel(_scores_compiled)
def _scores(contexts: Tensor, tags: Tensor, theta: Tensor) -> Tensor:
    scores = contexts.new_empty(len(contexts), tags.shape[1])
    for rows, hidden in _hidden_pieces(contexts, tags):
        scores[rows] = torch.bmm(theta.expand(len(hidden), 1, -1), hidden)[:, 0]
    return scores


def _add_gradients_compiled(
    kernels: Kernels, contexts: Tensor, tags: Tensor, gradient: Tensor, sums: tuple[Tensor, ...]
) -> None:
    tables = [table.numpy() for table in (gradient.contiguous(), *sums)]
    kernels.paired_gradients(_exp_of_minus(contexts), _exp_of_minus(tags), *tables)


@with_kernel(_add_gradients_compiled)
def _add_gradients(contexts: Tensor, tags: Tensor, gradient: Tensor, sums: tuple[Tensor, ...]) -> None:
    """Add to the gradients of the contexts, the tags and θ. The first two are yet to be multiplied by θ."""
    by_context, by_tag, by_theta = sums
    for rows, hidden in _hidden_pieces(contexts, tags):
        weighted = hidden * gradient[rows, None]
        by_theta += weighted.sum(2).sum(0)
        slope = weighted.addcmul_(weighted, hidden, value=-1)  # σ' = σ (1 - σ)
        by_context[rows] = slope.sum(2)
        by_tag += slope.sum(0)


def _hidden_pieces(contexts: Tensor, tags: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield a few rows at a time, with their part of the hidden layer (rows, H, P)."""
    span = max(1, _UNITS_AT_ONCE // tags.numel())
    for low in range(0, len(contexts), span):
        rows = slice(low, low + span)
        yield rows, (contexts[rows, :, None] + tags).sigmoid_()


def _are_moderate(contexts: Tensor, tags: Tensor) -> bool:
    """Whether the values are small enough for the kernels, which multiply their exponentials."""
    return bool(contexts.numel() and max(contexts.abs().max(), tags.abs().max()) < _LARGEST_FOR_EXP)


def _exp_of_minus(values: Tensor) -> np.ndarray:
    """exp(-values), which the kernels take in place of the values."""
    return values.detach().neg().exp_().contiguous().numpy()
