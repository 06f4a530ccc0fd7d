"""An encoder's table of subword embeddings, reduced to a small lexicon of every possible word.

The table is centred, cut down to its principal components, and rounded to 8 bits. That takes some seconds, so the
result is cached beside the hub's own downloads.
"""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from chaintag import files
from chaintag.errors import ChaintagError, require_extra
from chaintag.features.subwords import WordPieceOptions
from chaintag.features.word_vectors import WordVectors
from chaintag.layers.hub import EncoderFiles

_COMPONENTS = 64  # twice as many gain nothing
_LARGEST = 127  # in 8 bits


def subword_vectors(name: str) -> WordVectors:
    """Return the word vectors of the encoder that has this name on the hub, or this folder."""
    require_extra("pretrained", f"{name} is no file, and an encoder as --lexicon")
    with suppress(Exception):  # it is not cached yet, or its file is damaged
        return _read(_cache_path(name))
    vectors = _reduced(EncoderFiles(name))
    with suppress(OSError, ChaintagError):  # the cache only saves time
        _write(vectors, _cache_path(name))
    return vectors


def _reduced(encoder: EncoderFiles) -> WordVectors:
    try:
        options = WordPieceOptions.of_tokenizer(encoder.tokenizer_json)
    except ValueError as kind:
        raise ChaintagError(
            f"the encoder {encoder.name} cuts words by {kind}, and --lexicon needs BERT's WordPiece; "
            "give google-bert/bert-base-cased, or google-bert/bert-base-multilingual-cased"
        ) from None
    numbers = json.loads(encoder.tokenizer_json)["model"]["vocab"]
    embeddings = encoder.network().get_input_embeddings().weight.detach().numpy()
    table = _principal_components(embeddings[list(numbers.values())])
    in_8_bits = np.rint(table * (_LARGEST / np.abs(table).max())).astype(np.int8)  # a lexicon's scale does not matter
    return WordVectors(list(numbers), in_8_bits, list(numbers).index(options.unknown), False, options)


def _principal_components(table: np.ndarray) -> np.ndarray:
    """(rows, components) each row's coordinates along the directions in which the `table` (rows, dim) varies most."""
    centred = table - table.mean(0)
    _, directions = np.linalg.eigh((centred.T @ centred).astype(np.float64))  # the least variance first
    return centred @ directions[:, ::-1][:, :_COMPONENTS].astype(np.float32)


# The cache


def _cache_path(name: str) -> Path:
    """Return the file for this encoder's table. That of a folder changes whenever one of its files does."""
    from huggingface_hub import cached_assets_path

    identity: list[object] = [name, _COMPONENTS]
    if os.path.isdir(name):
        identity += [(str(path), files.version(path)) for path in sorted(Path(name).resolve().iterdir())]
    digest = hashlib.blake2b(repr(identity).encode(), digest_size=16).hexdigest()
    return cached_assets_path("chaintag", "lexicons") / f"{digest}.npz"


def _write(vectors: WordVectors, path: Path) -> None:
    saved = vectors.state()
    with files.replacing(path) as stream:
        np.savez(stream, vectors=saved.pop("vectors"), others=np.frombuffer(json.dumps(saved).encode(), np.uint8))


def _read(path: Path) -> WordVectors:
    with np.load(path) as saved:
        return WordVectors.restore(json.loads(saved["others"].tobytes()) | {"vectors": saved["vectors"]})
