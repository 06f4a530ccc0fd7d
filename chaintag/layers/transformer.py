"""Each token's vector in context, from a pretrained transformer."""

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

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import offsets_of
from chaintag.devices import rough_products
from chaintag.errors import ChaintagError, require_extra
from chaintag.layers.parameters import parameter

log = logging.getLogger(__name__)


# Fetching an encoder by name, and building it again from what a model file keeps. Neither runs anyone's code.


_LONGEST_WINDOW = 256  # subwords; attention costs its square, and no tag depends on words further off
_HUB_SECONDS = 10
_ROWS_AT_ONCE = 4096  # since a copy of all the subword embeddings can take 400 MB
# These keys of a configuration can name code to download.
_NAMES_CODE = re.compile("auto_map|implementation|quantization|kernel_config|name_or_path")


class Description(NamedTuple):
    """All that a model file holds of an encoder but its weights."""

    config: str  # JSON
    tokenizer: str  # JSON
    unknown: int  # the subword for a word that has none
    window: int  # subwords that it reads at once, with its start and end marks


def fetch(name: str) -> tuple[nn.Module, Description]:
    """Get an encoder from a folder, the local cache or the hub."""
    require_extra("pretrained", "--pretrained")
    # Otherwise transformers asks a service on the hub to convert any encoder that has no safetensors.
    os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "1")
    import transformers

    options = {"local_files_only": _is_local(name), "trust_remote_code": False}
    is_download = not (os.path.isdir(name) or _is_cached(name, "model.safetensors", "pytorch_model.bin"))
    log.info(f"{'Downloading' if is_download else 'Loading'} the encoder {name}")
    with _quietly(with_bars=is_download and log.isEnabledFor(logging.INFO)):
        with _explaining(name, "has no configuration of a model that transformers knows"):
            config = _without_code(transformers.AutoConfig.from_pretrained(name, **options).to_dict())
        checked_config = _encoder_config(config, name)
        with _explaining(name, "has no tokenizer that can be read"):
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
            tokenizer_json = tokenizer.backend_tokenizer.to_str()
        with _explaining(name, "has no weights that can be read"):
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


@torch.no_grad()
def round_to_half_precision(transformer: nn.Module) -> None:
    """Round each weight to 16 bits, which is all that the model's file then stores. Arithmetic keeps 32."""
    for weights in transformer.parameters():
        for rows in torch.atleast_1d(weights).split(_ROWS_AT_ONCE):
            rows.copy_(rows.half())


def rebuild(description: Description) -> nn.Module:
    """Build the encoder that a model file describes, with its weights yet to be loaded."""
    require_extra("pretrained", "A pretrained model")
    import transformers

    with _quietly():
        config = _encoder_config(_without_code(json.loads(description.config)), "in this file")
        return transformers.AutoModel.from_config(config, trust_remote_code=False).float()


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
        huggingface_hub.get_hf_file_metadata(huggingface_hub.hf_hub_url(name, "config.json"), timeout=_HUB_SECONDS)
    except Exception as error:  # the hub and the network fail in many ways
        if _is_cached(name, "config.json"):
            return True
        raise ChaintagError(f"the encoder {name} is no folder, and cannot be downloaded: {_why_not(error)}") from error
    return False


def _why_not(error: Exception) -> str:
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


def _is_cached(name: str, *file_names: str) -> bool:
    """Whether any of these files of the encoder has been downloaded before."""
    import huggingface_hub

    return any(isinstance(huggingface_hub.try_to_load_from_cache(name, each), str) for each in file_names)


def _without_code(config: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if not _NAMES_CODE.search(key)}


def _encoder_config(config: dict[str, Any], name: str) -> Any:
    import transformers
    from transformers.models.auto import modeling_auto as known

    kind = config["model_type"]
    reads_both_ways = kind in known.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    if config.get("is_encoder_decoder"):
        what = "an encoder-decoder model"
    elif config.get("is_decoder") or (kind in known.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES and not reads_both_ways):
        what = "a decoder-only model, which cannot see the words that follow"
    elif not (reads_both_ways or kind in known.MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING_NAMES):
        what = "not a model of text"
    else:
        return transformers.CONFIG_MAPPING[kind].from_dict(config)
    raise ChaintagError(f"the encoder {name} ({kind}) is {what}; give an encoder, such as FacebookAI/roberta-base")


@contextmanager
def _explaining(name: str, failure: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # transformers raises many kinds, with messages of many lines
        raise ChaintagError(f"the encoder {name} {failure} ({_cause_of(error)})") from error


def _cause_of(error: BaseException) -> str:
    message = str(error).lower()
    if "remote_code" in message:
        return "it needs code of its own, which is never run"
    lacks_sentencepiece = not (find_spec("sentencepiece") and find_spec("google") and find_spec("google.protobuf"))
    if lacks_sentencepiece and re.search("sentencepiece|protobuf|tiktoken", message):
        return "one that has only a SentencePiece model needs: python -m pip install sentencepiece protobuf"
    if isinstance(error.__cause__, Exception) and hasattr(error.__cause__, "response"):  # a download failed
        return _why_not(error.__cause__)
    return type(error).__name__


@contextmanager
def _quietly(with_bars: bool = False) -> Iterator[None]:
    from transformers.utils import logging as its_logging

    def show_bars(are_shown: bool) -> None:
        (its_logging.enable_progress_bar if are_shown else its_logging.disable_progress_bar)()

    level, had_bars = its_logging.get_verbosity(), its_logging.is_progress_bar_enabled()
    its_logging.set_verbosity(logging.CRITICAL)
    show_bars(with_bars and had_bars)
    try:
        yield
    finally:
        its_logging.set_verbosity(level)
        if had_bars:
            show_bars(True)


# Words as subwords, and sentences as windows of them.


SHAPES = 9  # of a subword: 0 for a mark, and otherwise four kinds of capitalisation, at a word's start or later

_MOST_PIECES = 12  # of one word: its first and its last
_MOST_CHARACTERS = 80
_WORD_MARKS = ("▁", "Ġ")  # SentencePiece and byte-level BPE may make a subword of just the space before a word
# An encoder has read running text, and not a treebank's spellings.
_IN_RUNNING_TEXT = {"``": '"', "''": '"', "-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]"}
_IN_RUNNING_TEXT |= {"-LCB-": "{", "-RCB-": "}"}


class Pieces(NamedTuple):
    """The subwords of T words, laid end to end."""

    ids: np.ndarray
    shapes: np.ndarray
    starts: np.ndarray  # (T,)
    lengths: np.ndarray  # (T,) at least 1
    heads: np.ndarray  # (T,) which of a word's subwords stands for it


class Windows(NamedTuple):
    """W stretches of subwords, and where in them each of N tokens is read."""

    ids: np.ndarray  # of the sentences, laid end to end
    shapes: np.ndarray
    starts: np.ndarray  # (W,)
    lengths: np.ndarray  # (W,)
    window_of_token: np.ndarray  # (N,)
    place_of_token: np.ndarray  # (N,)


class Padded(NamedTuple):
    """W windows as a transformer takes them, with their start and end marks. Each array is (W, longest)."""

    ids: np.ndarray
    shapes: np.ndarray
    is_real: np.ndarray  # and not padding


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

    def split(self, words: Sequence[str]) -> Pieces:
        """Split each word by itself, so that a type is split only once. A space says that it starts a word."""
        texts = [" " + _readable(word) for word in words]
        pieces, shapes, heads = [], [], []
        for word, encoding in zip(words, self._tokenizer.encode_batch(texts, add_special_tokens=False), strict=True):
            ids = _shortened(encoding.ids, _MOST_PIECES) or [self._unknown]
            pieces.append(ids)
            shape = 1 + 2 * _capitalisation(word)
            shapes += [shape, *[shape + 1] * (len(ids) - 1)]
            heads.append(1 if len(ids) > 1 and encoding.tokens[0] in _WORD_MARKS else 0)
        lengths = np.array(list(map(len, pieces)), np.int64)
        ids_array = np.fromiter(chain.from_iterable(pieces), np.int64)
        ids_array[np.isin(ids_array, [*self.opening, *self.closing])] = self._unknown  # SentencePiece can match those
        return Pieces(
            ids_array, np.array(shapes, np.int64), lengths.cumsum() - lengths, lengths, np.array(heads, np.int64)
        )

    def windows(self, pieces: Pieces, types: np.ndarray, sentence_lengths: np.ndarray) -> Windows:
        """Cut sentences of `types` (N,) into windows that overlap by half. A token takes its most central one."""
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
        return Windows(
            ids=pieces.ids[source],
            shapes=pieces.shapes[source],
            starts=sentence_starts[owner] + offsets,
            lengths=np.minimum(sizes[owner] - offsets, self._size),
            window_of_token=first_window[sentence] + nth_window,
            place_of_token=len(self.opening) + position - nth_window * stride,
        )

    def padded(self, windows: Windows, chosen: np.ndarray) -> Padded:
        """The `chosen` windows, side by side."""
        lengths = windows.lengths[chosen, None]
        place = np.arange(lengths.max() + len(self.opening) + len(self.closing)) - len(self.opening)
        is_text = (place >= 0) & (place < lengths)
        source = np.where(is_text, windows.starts[chosen, None] + place, 0)
        ids = np.where(is_text, windows.ids[source], self._unknown)
        ids[:, : len(self.opening)] = self.opening
        for i, mark in enumerate(self.closing):
            ids[place == lengths + i] = mark
        return Padded(ids, np.where(is_text, windows.shapes[source], 0), place < lengths + len(self.closing))


def _readable(word: str) -> str:
    word = "".join(_shortened(list(_IN_RUNNING_TEXT.get(word, word)), _MOST_CHARACTERS))
    return word.encode("utf-8", "replace").decode()  # a tokenizer cannot take a lone surrogate


def _shortened(items: list, most: int) -> list:
    return items if len(items) <= most else items[: most // 2] + items[-(most // 2) :]


def _capitalisation(word: str) -> int:
    """The word's case as a number, since many encoders read only lower case."""
    if word[:1].isupper():
        return 2 if word.isupper() and len(word) > 1 else 1
    return 0 if word == word.lower() else 3


# Keeping what a transformer has made of each window, for a text that is read again.


_MOST_FLOATS = 2**27  # 512 MB, or 170,000 subwords of a base-size encoder


class Memo:
    """The states of as many windows as fit, from one `version` of the weights."""

    def __init__(self, version: int | None = None) -> None:
        self.version = version
        self._states: dict[bytes, Tensor] = {}  # each (its subwords, dim)
        self._floats = 0

    def states(self, windows: Padded, read: Callable[[Padded], Tensor]) -> Tensor:
        """(W, longest, dim) the result of `read(windows)`, which is not called if all of them are known."""
        keys = [ids[real].tobytes() + shapes[real].tobytes() for ids, shapes, real in zip(*windows, strict=True)]
        if all(key in self._states for key in keys):
            known, longest = [self._states[key] for key in keys], windows.ids.shape[1]
            return torch.stack([pad(each, (0, 0, 0, longest - len(each))) for each in known])

        states = read(windows)
        for key, its_states, length in zip(keys, states, windows.is_real.sum(1).tolist(), strict=True):
            if key not in self._states and self._floats < _MOST_FLOATS:
                self._states[key] = its_states[:length].clone()
                self._floats += self._states[key].numel()
        return states


# Each token's vector in context, from a pretrained transformer.


_SUBWORDS_AT_ONCE = 1024  # with padding: few enough to stay in a processor's cache
_SUBWORDS_AT_ONCE_ON_A_GPU = 8192
_NARROWEST_FOR_BFLOAT16 = 256  # below this, converting costs more than it saves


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
        self.by_shape = parameter(SHAPES, embeddings.weight.shape[1])
        self._memo: Memo | None = None  # only while `rereading`

    def forward(self, batch: Batch) -> Tensor:
        """(N, dim) the vector of each token's first subword."""
        packing = batch.packing
        if not len(batch.types):
            return self.by_shape.new_zeros(0, self.dim)
        types = np.empty_like(batch.types)  # sentence after sentence
        types[packing.locate(offsets_of(packing.lengths))] = batch.types
        windows = self._subwords.windows(batch.data.cached(self._pieces), types, packing.lengths)

        tokens, vectors = [], []
        with rough_products(packing.device, self.dim >= _NARROWEST_FOR_BFLOAT16):
            for chosen in _groups(windows.lengths, packing.device):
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
        of_tokens = data.cached(self._pieces).lengths[data.text.words]  # (N,)
        return data.text.count_by_sentence(of_tokens)

    @contextmanager
    def rereading(self) -> Iterator[None]:
        """Within the block, a window is not read twice by the same weights."""
        self._memo = Memo()
        try:
            yield
        finally:
            self._memo = None

    def _pieces(self, data: Dataset) -> Pieces:
        return self._subwords.split(data.text.forms)

    def _states(self, windows: Padded) -> Tensor:
        """(W, longest, dim) the last layer's states, from the memo if they may be."""
        if self._memo is None or self.training or torch.is_grad_enabled():
            return self._read(windows)
        version = sum(weights._version for weights in self.parameters())  # torch counts the changes to each
        if version != self._memo.version:
            self._memo = Memo(version)
        return self._memo.states(windows, self._read)

    def _read(self, windows: Padded) -> Tensor:
        subword_vectors = self.transformer.get_input_embeddings()(self._tensor(windows.ids))
        shape_vectors = nn.functional.embedding(self._tensor(windows.shapes), self.by_shape)
        is_real = self._tensor(windows.is_real).long()
        return self.transformer(inputs_embeds=subword_vectors + shape_vectors, attention_mask=is_real)[0]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.by_shape.device)


def _groups(lengths: np.ndarray, device: torch.device) -> Iterator[np.ndarray]:
    """Group the windows of like length, in as many as fit at once."""
    budget = _SUBWORDS_AT_ONCE if device.type == "cpu" else _SUBWORDS_AT_ONCE_ON_A_GPU
    waiting = np.argsort(-lengths, kind="stable")
    while len(waiting):
        count = max(1, budget // lengths[waiting[0]])
        yield waiting[:count]
        waiting = waiting[count:]
