"""Each token's vector in context, from a pretrained transformer.

`PretrainedEncoder` is the layer. `Subwords` turns words into subwords, and sentences into windows of those.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from chaintag.batches import Batch, Dataset, group_by_length
from chaintag.corpora.text import offsets_of
from chaintag.devices import bfloat16_matmuls
from chaintag.layers.hub import Description
from chaintag.layers.parameters import parameter

_SUBWORDS_AT_ONCE = 1024  # with padding: few enough to stay in a processor's cache
_SUBWORDS_AT_ONCE_ON_A_GPU = 8192
_NARROWEST_FOR_BFLOAT16 = 256  # below this, converting costs more than it saves
_MOST_FLOATS = 2**27  # 512 MB, or 170,000 subwords of a base-size encoder


class PretrainedEncoder(nn.Module):
    """A transformer to fine-tune. Its subword embeddings are frozen, so that unseen ones still fit."""

    def __init__(self, transformer: Any, description: Description) -> None:
        super().__init__()
        self.transformer = transformer
        self.description = description
        self.dim: int = transformer.config.hidden_size
        self.depth: int = transformer.config.num_hidden_layers
        self._subwords = Subwords(description)
        embeddings = transformer.get_input_embeddings().requires_grad_(False)
        self.by_shape = parameter(_SHAPES, embeddings.weight.shape[1])
        self._memo: Memo | None = None  # only while `caching_encodings`

    def forward(self, batch: Batch) -> Tensor:
        """(N, dim) the vector of each token's first subword."""
        packing = batch.packing
        if not len(batch.types):
            return self.by_shape.new_zeros(0, self.dim)
        types = np.empty_like(batch.types)  # sentence after sentence
        types[packing.locate(offsets_of(packing.lengths))] = batch.types
        windows = self._subwords.windows(batch.data.cached(self._pieces), types, packing.lengths)

        at_once = _SUBWORDS_AT_ONCE if packing.device.type == "cpu" else _SUBWORDS_AT_ONCE_ON_A_GPU
        tokens, vectors = [], []
        with bfloat16_matmuls(packing.device, self.dim >= _NARROWEST_FOR_BFLOAT16):
            for chosen in group_by_length(windows.lengths, at_once):
                row_of_window = np.full(len(windows.lengths), -1)
                row_of_window[chosen] = np.arange(len(chosen))
                here = np.flatnonzero(row_of_window[windows.window_of_token] >= 0)
                states = self._states(self._subwords.padded(windows, chosen))  # (windows, longest, dim)
                cells = row_of_window[windows.window_of_token[here]] * states.shape[1] + windows.place_of_token[here]
                vectors.append(states.flatten(0, 1).index_select(0, batch.tensor(cells)).to(self.by_shape.dtype))
                tokens.append(here)
        in_order = torch.cat(vectors).index_select(0, batch.tensor(np.argsort(np.concatenate(tokens))))
        return packing.pack(in_order)

    def subword_counts(self, data: Dataset) -> np.ndarray:
        """(S,) the subwords in each sentence."""
        token_counts = data.cached(self._pieces).lengths[data.text.words]  # (N,)
        return data.text.count_by_sentence(token_counts)

    @contextmanager
    def caching_encodings(self) -> Iterator[None]:
        """Within the block, a window is not read twice by the same weights."""
        self._memo = Memo()
        try:
            yield
        finally:
            self._memo = None

    def _pieces(self, data: Dataset) -> _Pieces:
        return self._subwords.split(data.text.forms)

    def _states(self, windows: _PaddedWindows) -> Tensor:
        """(W, longest, dim) the last layer's states, from the memo when the weights are not being trained."""
        if self._memo is None or self.training or torch.is_grad_enabled():
            return self._read(windows)
        version = sum(weights._version for weights in self.parameters())  # torch counts the changes to each
        if version != self._memo.version:
            self._memo = Memo(version)
        return self._memo.states(windows, self._read)

    def _read(self, windows: _PaddedWindows) -> Tensor:
        """(W, longest, dim) run the transformer on the windows."""
        subword_vectors = self.transformer.get_input_embeddings()(self._tensor(windows.ids))
        shape_vectors = nn.functional.embedding(self._tensor(windows.shapes), self.by_shape)
        is_real = self._tensor(windows.is_real).long()
        return self.transformer(inputs_embeds=subword_vectors + shape_vectors, attention_mask=is_real)[0]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.by_shape.device)


class Memo:
    """A cache of the transformer's states, for a text that is read again.

    It holds as many windows as fit, all from one `version` of the weights.
    """

    def __init__(self, version: int | None = None) -> None:
        self.version = version
        self._states: dict[bytes, Tensor] = {}  # each (its subwords, dim)
        self._floats = 0

    def states(self, windows: _PaddedWindows, read: Callable[[_PaddedWindows], Tensor]) -> Tensor:
        """(W, longest, dim) the result of `read(windows)`, which is not called if all the windows are cached."""
        keys = [ids[real].tobytes() + shapes[real].tobytes() for ids, shapes, real in zip(*windows, strict=True)]
        if all(key in self._states for key in keys):
            cached = [self._states[key] for key in keys]
            longest = windows.ids.shape[1]
            return torch.stack([pad(each, (0, 0, 0, longest - len(each))) for each in cached])

        states = read(windows)
        for key, window_states, length in zip(keys, states, windows.is_real.sum(1).tolist(), strict=True):
            if key not in self._states and self._floats < _MOST_FLOATS:
                self._states[key] = window_states[:length].clone()
                self._floats += self._states[key].numel()
        return states


# Words as subwords, and sentences as windows of them


_SHAPES = 9  # of a subword: 0 for a mark, and otherwise four kinds of capitalisation, at a word's start or later
_MAX_PIECES = 12  # of one word, which keeps its first few and its last few
_MAX_CHARACTERS = 80
_WORD_MARKS = ("▁", "Ġ")  # SentencePiece and byte-level BPE may make a subword of just the space before a word
# An encoder has read running text, and not a treebank's spellings.
_IN_RUNNING_TEXT = {"``": '"', "''": '"', "-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]"}
_IN_RUNNING_TEXT |= {"-LCB-": "{", "-RCB-": "}"}


class Subwords:
    """An encoder's tokenizer, applied to words that are split already."""

    def __init__(self, description: Description) -> None:
        from tokenizers import Tokenizer

        self._tokenizer = Tokenizer.from_str(description.tokenizer)
        self._tokenizer.no_padding()
        self._tokenizer.no_truncation()
        self._tokenizer.encode_special_tokens = True  # a word spelled [SEP] is an ordinary word
        self._unknown = description.unknown

        example = self._tokenizer.encode("a")
        is_text = [sequence is not None for sequence in example.sequence_ids]
        first = is_text.index(True) if any(is_text) else len(is_text) // 2
        self.opening: list[int] = example.ids[:first]  # such as [CLS]
        self.closing: list[int] = example.ids[first + sum(is_text) :]
        self._size = description.window - len(self.opening) - len(self.closing)

    def split(self, words: Sequence[str]) -> _Pieces:
        """Split each word by itself, so that a type is split only once. A leading space marks the start of a word."""
        texts = [" " + _readable(word) for word in words]
        pieces, shapes, heads = [], [], []
        for word, encoding in zip(words, self._tokenizer.encode_batch(texts, add_special_tokens=False), strict=True):
            ids = _shortened(encoding.ids, _MAX_PIECES) or [self._unknown]
            pieces.append(ids)
            shape = 1 + 2 * _capitalisation(word)
            shapes += [shape, *[shape + 1] * (len(ids) - 1)]
            heads.append(1 if len(ids) > 1 and encoding.tokens[0] in _WORD_MARKS else 0)
        lengths = np.array(list(map(len, pieces)), np.int64)
        all_ids = np.fromiter(chain.from_iterable(pieces), np.int64)
        all_ids[np.isin(all_ids, [*self.opening, *self.closing])] = self._unknown  # SentencePiece can match those
        starts = lengths.cumsum() - lengths
        return _Pieces(all_ids, np.array(shapes, np.int64), starts, lengths, np.array(heads, np.int64))

    def windows(self, pieces: _Pieces, types: np.ndarray, sentence_lengths: np.ndarray) -> _Windows:
        """Cut sentences of `types` (N,) into windows that overlap by half. A token is read where it is most central."""
        counts = pieces.lengths[types]  # (N,) subwords
        token_starts = np.append(0, counts.cumsum())  # (N + 1,)
        source = np.repeat(pieces.starts[types] - token_starts[:-1], counts) + np.arange(token_starts[-1])

        edges = token_starts[np.append(0, sentence_lengths[sentence_lengths > 0].cumsum())]
        sentence_starts, sizes = edges[:-1], np.diff(edges)  # in subwords
        stride = max(1, self._size // 2)
        per_sentence = 1 + -(-(sizes - self._size).clip(min=0) // stride)
        first_window = per_sentence.cumsum() - per_sentence
        owner = np.repeat(np.arange(len(sizes)), per_sentence)  # (W,)
        offsets = (np.arange(len(owner)) - first_window[owner]) * stride  # (W,) within the sentence

        sentence = np.repeat(np.arange(len(sizes)), sentence_lengths[sentence_lengths > 0])  # (N,)
        position = token_starts[:-1] + pieces.heads[types] - sentence_starts[sentence]
        nth_window = ((position - stride // 2) // stride).clip(0, per_sentence[sentence] - 1)
        return _Windows(
            ids=pieces.ids[source],
            shapes=pieces.shapes[source],
            starts=sentence_starts[owner] + offsets,
            lengths=np.minimum(sizes[owner] - offsets, self._size),
            window_of_token=first_window[sentence] + nth_window,
            place_of_token=len(self.opening) + position - nth_window * stride,
        )

    def padded(self, windows: _Windows, chosen: np.ndarray) -> _PaddedWindows:
        """The `chosen` windows, side by side."""
        lengths = windows.lengths[chosen, None]
        place = np.arange(lengths.max() + len(self.opening) + len(self.closing)) - len(self.opening)
        is_text = (place >= 0) & (place < lengths)
        source = np.where(is_text, windows.starts[chosen, None] + place, 0)
        ids = np.where(is_text, windows.ids[source], self._unknown)
        ids[:, : len(self.opening)] = self.opening
        for i, mark in enumerate(self.closing):
            ids[place == lengths + i] = mark
        return _PaddedWindows(ids, np.where(is_text, windows.shapes[source], 0), place < lengths + len(self.closing))


class _Pieces(NamedTuple):
    """The subwords of T words, laid end to end."""

    ids: np.ndarray
    shapes: np.ndarray
    starts: np.ndarray  # (T,)
    lengths: np.ndarray  # (T,) at least 1
    heads: np.ndarray  # (T,) which of a word's subwords stands for it


class _Windows(NamedTuple):
    """W stretches of subwords, and where in them each of N tokens is read."""

    ids: np.ndarray  # of the sentences, laid end to end
    shapes: np.ndarray
    starts: np.ndarray  # (W,)
    lengths: np.ndarray  # (W,)
    window_of_token: np.ndarray  # (N,)
    place_of_token: np.ndarray  # (N,)


class _PaddedWindows(NamedTuple):
    """W windows as a transformer takes them, with their start and end marks. Each array is (W, longest)."""

    ids: np.ndarray
    shapes: np.ndarray
    is_real: np.ndarray  # and not padding


def _readable(word: str) -> str:
    """The word as running text would spell it, shortened if need be."""
    word = "".join(_shortened(list(_IN_RUNNING_TEXT.get(word, word)), _MAX_CHARACTERS))
    return word.encode("utf-8", "replace").decode()  # a tokenizer cannot take a lone surrogate


def _shortened(items: list, limit: int) -> list:
    """The items, with their middle cut out if there are more than `limit`."""
    return items if len(items) <= limit else items[: limit // 2] + items[-(limit // 2) :]


def _capitalisation(word: str) -> int:
    """The word's case as a number, since many encoders read only lower case."""
    if word[:1].isupper():
        return 2 if word.isupper() and len(word) > 1 else 1
    return 0 if word == word.lower() else 3
