"""Getting a pretrained encoder from the Hugging Face hub or from a folder, without running anyone's code.

`EncoderFiles` reads its parts. `fetch_encoder` gets one to fine-tune, and `rebuild_encoder` builds that again from what
a model file keeps.
"""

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

from chaintag.errors import ChaintagError, require_extra
from chaintag.files import HUB_NAME

log = logging.getLogger(__name__)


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


class EncoderFiles:
    """An encoder in a folder, in the local cache or on the hub. Its weights are fetched only if they are needed."""

    def __init__(self, name: str) -> None:
        # Otherwise transformers asks a service on the hub to convert any encoder that has no safetensors.
        os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "1")
        import transformers

        self.name = name
        self._options = options = {"local_files_only": _is_local(name), "trust_remote_code": False}
        with _quietly():
            with _reporting_failure(name, "has no configuration of a model that transformers knows"):
                self._plain_config = _without_code(transformers.AutoConfig.from_pretrained(name, **options).to_dict())
            self.config = _encoder_config(self._plain_config, name)
            with _reporting_failure(name, "has no tokenizer that can be read"):
                self._tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
                self.tokenizer_json: str = self._tokenizer.backend_tokenizer.to_str()

    def network(self, auto_class: str = "AutoModel") -> Any:
        """Return the encoder with its weights, as this class of transformers' builds it."""
        import transformers

        name, tokenizer = self.name, self._tokenizer
        is_download = not (os.path.isdir(name) or _is_cached(name, "model.safetensors", "pytorch_model.bin"))
        log.info(f"{'Downloading' if is_download else 'Loading'} the encoder {name}")
        with_bars = is_download and log.isEnabledFor(logging.INFO)
        with _quietly(with_bars), _reporting_failure(name, "has no weights that can be read"):
            # On a GPU, `use_kernels` would download code for some of the layers, and run it.
            network, report = getattr(transformers, auto_class).from_pretrained(
                name, config=self.config, output_loading_info=True, use_kernels=False, **self._options
            )

        # transformers makes up what is missing, which would give a useless model.
        if missing := sorted(key for key in report["missing_keys"] if "pooler" not in key):
            raise ChaintagError(f"the encoder {name} lacks some of its weights, such as {missing[0]}")
        if not len(tokenizer.all_special_ids) < len(tokenizer) <= network.get_input_embeddings().num_embeddings:
            raise ChaintagError(f"the encoder {name} has no tokenizer that fits its model")
        return network.float()

    @property
    def description(self) -> Description:
        config, tokenizer = self._plain_config, self._tokenizer
        positions = (config.get("max_position_embeddings") or 0) - 2  # RoBERTa's kind never uses the first two
        window = min(_LONGEST_WINDOW, tokenizer.model_max_length, positions if positions > 0 else _LONGEST_WINDOW)
        return Description(json.dumps(config), self.tokenizer_json, tokenizer.unk_token_id or 0, window)


def fetch_encoder(name: str) -> tuple[nn.Module, Description]:
    """Get an encoder to fine-tune."""
    require_extra("pretrained", "--pretrained")
    files = EncoderFiles(name)
    encoder = files.network()
    round_to_half_precision(encoder)
    return encoder, files.description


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
            raise ChaintagError(f"the encoder {name} is not a model's folder: that directory has no config.json")
        return True
    if os.path.exists(name) or not re.fullmatch(HUB_NAME, name):
        raise ChaintagError(f"the encoder {name} is neither a folder nor a name on the Hugging Face hub")
    try:
        url = huggingface_hub.hf_hub_url(name, "config.json")
        huggingface_hub.get_hf_file_metadata(url, timeout=_HUB_TIMEOUT_SECONDS)
    except Exception as error:  # the hub and the network fail in many ways
        if _is_cached(name, "config.json"):
            return True
        reason = _explain_hub_error(error)
        raise ChaintagError(
            f"cannot read {name}: no such file, and it cannot be downloaded as an encoder: {reason}"
        ) from error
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
