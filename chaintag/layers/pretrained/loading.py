"""Fetching an encoder by name, and building it again from what a model file keeps. Neither runs anyone's code."""

from __future__ import annotations

import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import nn

from chaintag.errors import ChaintagError
from chaintag.runtime import extras

log = logging.getLogger(__name__)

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
    extras.require_extra("pretrained", "--pretrained")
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
    extras.require_extra("pretrained", "A pretrained model")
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
