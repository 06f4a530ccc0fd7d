"""Each token's vector in context, from a pretrained transformer.

`PretrainedEncoder` is the layer. `Subwords` turns words into subwords, and sentences into windows of those.
`fetch_encoder` gets an encoder by name, and `rebuild_encoder` builds it again from what a model file keeps. Neither
runs anyone's code.
"""

from __future__ import annotations

import json
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from chaintag.batches import Batch, Dataset, group_by_length
from chaintag.corpora.text import offsets_of
from chaintag.devices import bfloat16_matmuls
from chaintag.errors import ChaintagError, require_extra
from chaintag.layers.parameters import parameter

log = logging.getLogger(__name__)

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


# Fetching and rebuilding an encoder


_LONGEST_WINDOW = 256  # subwords; attention costs its square, and no tag depends on words further off
_HUB_TIMEOUT_SECONDS = 10
_ROWS_AT_ONCE = 4096  # since a copy of all the subword embeddings can take 400 MB
# These keys of a configuration can name code to download.
_CODE_KEYS = re.compile("auto_map|implementation|quantization|kernel_config|name_or_path")


class Description(NamedTuple):
    """All that a model file holds of an encoder, apart from its weights."""

    config: str  # JSON
    tokenizer: str  # JSON
    unknown: int  # the subword for a word that has none
    window: int  # subwords that it reads at once, with its start and end marks


def fetch_encoder(name: str) -> tuple[nn.Module, Description]:
    """Get an encoder from a folder, the local cache or the hub."""
    require_extra("pretrained", "--pretrained")
    # Otherwise transformers asks a service on the hub to convert any encoder that has no safetensors.
    os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "1")
    import transformers

    options = {"local_files_only": _is_local(name), "trust_remote_code": False}
    is_download = not (os.path.isdir(name) or _is_cached(name, "model.safetensors", "pytorch_model.bin"))
    log.info(f"{'Downloading' if is_download else 'Loading'} the encoder {name}")
    with _quietly(with_bars=is_download and log.isEnabledFor(logging.INFO)):
        with _reporting_failure(name, "has no configuration of a model that transformers knows"):
            config = _without_code(transformers.AutoConfig.from_pretrained(name, **options).to_dict())
        checked_config = _encoder_config(config, name)
        with _reporting_failure(name, "has no tokenizer that can be read"):
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
            tokenizer_json = tokenizer.backend_tokenizer.to_str()
        with _reporting_failure(name, "has no weights that can be read"):
            # On a GPU, `use_kernels` would download code for some of the layers, and run it.
            encoder, report = transformers.AutoModel.from_pretrained(
                name, config=checked_config, output_loading_info=True, use_kernels=False, **options
            )

    # transformers makes up what is missing, which would give a useless model.
    if missing := sorted(key for key in report["missing_keys"] if "pooler" not in key):
        raise ChaintagError(f"the encoder {name} lacks some of its weights, such as {missing[0]}")
    if not len(tokenizer.all_special_ids) < len(tokenizer) <= encoder.get_input_embeddings().num_embeddings:
        raise ChaintagError(f"the encoder {name} has no tokenizer that fits its model")

    positions = (config.get("max_position_embeddings") or 0) - 2  # RoBERTa's kind never uses the first two
    window = min(_LONGEST_WINDOW, tokenizer.model_max_length, positions if positions > 0 else _LONGEST_WINDOW)
    unknown = tokenizer.unk_token_id or 0
    round_to_half_precision(encoder.float())
    return encoder, Description(json.dumps(config), tokenizer_json, unknown, window)


def rebuild_encoder(description: Description) -> nn.Module:
    """Build the encoder that a model file describes, with its weights yet to be loaded."""
    require_extra("pretrained", "A pretrained model")
    import transformers

    with _quietly():
        config = _encoder_config(_without_code(json.loads(description.config)), "in this file")
        return transformers.AutoModel.from_config(config, trust_remote_code=False).float()


@torch.no_grad()
def round_to_half_precision(transformer: nn.Module) -> None:
    """Round each weight to 16 bits, which is all that the model's file then stores. Arithmetic keeps 32."""
    for weights in transformer.parameters():
        for rows in torch.atleast_1d(weights).split(_ROWS_AT_ONCE):
            rows.copy_(rows.half())


def _is_local(name: str) -> bool:
    """Whether there is nothing to download. If there is, ask the hub once, since a download would retry for long."""
    import huggingface_hub

    if os.path.isdir(name):
        if not os.path.isfile(os.path.join(name, "config.json")):
            raise ChaintagError(f"the encoder {name} is not a model's folder: it has no config.json")
        return True
    if os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise ChaintagError(f"the encoder {name} is neither a folder nor a name on the Hugging Face hub")
    try:
        url = huggingface_hub.hf_hub_url(name, "config.json")
        huggingface_hub.get_hf_file_metadata(url, timeout=_HUB_TIMEOUT_SECONDS)
    except Exception as error:  # the hub and the network fail in many ways
        if _is_cached(name, "config.json"):
            return True
        reason = _explain_hub_error(error)
        raise ChaintagError(f"the encoder {name} is no folder, and cannot be downloaded: {reason}") from error
    return False


def _is_cached(name: str, *file_names: str) -> bool:
    """Whether any of these files of the encoder has been downloaded before."""
    import huggingface_hub

    return any(isinstance(huggingface_hub.try_to_load_from_cache(name, each), str) for each in file_names)


def _without_code(config: dict[str, Any]) -> dict[str, Any]:
    """The configuration without the keys that can name code."""
    return {key: value for key, value in config.items() if not _CODE_KEYS.search(key)}


def _encoder_config(config: dict[str, Any], name: str) -> Any:
    """The configuration as transformers' own object. It is an error if the model is not an encoder of text."""
    import transformers
    from transformers.models.auto import modeling_auto

    kind = config["model_type"]
    reads_both_ways = kind in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    is_causal = kind in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
    if config.get("is_encoder_decoder"):
        what = "an encoder-decoder model"
    elif config.get("is_decoder") or (is_causal and not reads_both_ways):
        what = "a decoder-only model, which cannot see the words that follow"
    elif not (reads_both_ways or kind in modeling_auto.MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING_NAMES):
        what = "not a model of text"
    else:
        return transformers.CONFIG_MAPPING[kind].from_dict(config)
    raise ChaintagError(f"the encoder {name} ({kind}) is {what}; give an encoder, such as FacebookAI/roberta-base")


@contextmanager
def _reporting_failure(name: str, failure: str) -> Iterator[None]:
    """Report any error in the block as this `failure` of the encoder."""
    try:
        yield
    except Exception as error:  # transformers raises many kinds, with messages of many lines
        raise ChaintagError(f"the encoder {name} {failure} ({_cause_of(error)})") from error


def _cause_of(error: BaseException) -> str:
    """A short account of why transformers raised this error."""
    message = str(error).lower()
    if "remote_code" in message:
        return "it needs code of its own, which is never run"
    lacks_sentencepiece = not (find_spec("sentencepiece") and find_spec("google") and find_spec("google.protobuf"))
    if lacks_sentencepiece and re.search("sentencepiece|protobuf|tiktoken", message):
        return "one that has only a SentencePiece model needs: python -m pip install sentencepiece protobuf"
    if isinstance(error.__cause__, Exception) and hasattr(error.__cause__, "response"):  # a download failed
        return _explain_hub_error(error.__cause__)
    return type(error).__name__


def _explain_hub_error(error: Exception) -> str:
    """Why the hub did not give a file, and what to do about it."""
    from huggingface_hub import errors

    status = getattr(getattr(error, "response", None), "status_code", None)
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "offline mode is on, and it is not in the cache; unset HF_HUB_OFFLINE"
    if isinstance(error, errors.GatedRepoError):
        return "it is gated; accept its terms on the hub, and set HF_TOKEN"
    if status == 429:
        return "the hub's rate limit has been reached; wait, or set HF_TOKEN"
    if status in (401, 403, 404):
        return "the hub shows no such model; check the name, or if it is private set HF_TOKEN"
    if status:
        return f"the hub answered with error {status}; try again later"
    return f"the hub cannot be reached ({type(error).__name__}); check the network"


@contextmanager
def _quietly(with_bars: bool = False) -> Iterator[None]:
    """Silence transformers' log within the block, and its progress bars unless `with_bars`."""
    from transformers.utils import logging as hf_logging

    level, had_bars = hf_logging.get_verbosity(), hf_logging.is_progress_bar_enabled()
    hf_logging.set_verbosity(logging.CRITICAL)
    if with_bars and had_bars:
        hf_logging.enable_progress_bar()
    else:
        hf_logging.disable_progress_bar()
    try:
        yield
    finally:
        hf_logging.set_verbosity(level)
        if had_bars:
            hf_logging.enable_progress_bar()
