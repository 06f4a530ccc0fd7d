"""The library's front door: train, load and evaluate."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from chaintag.core.settings import SETTING_NAMES
from chaintag.corpora.arguments import column_names, listed
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.from_programs import text_of_pairs
from chaintag.corpora.reading import Known, Reading, read_text
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.models.annotator import Annotator
from chaintag.models.creation import new_model, with_filled_columns
from chaintag.models.kinds import model_class
from chaintag.models.tagger import Tagger
from chaintag.runtime import shipped
from chaintag.runtime.devices import threads
from chaintag.runtime.files import StrPath
from chaintag.scoring import columns
from chaintag.training.options import checked_options
from chaintag.training.stopping import WatchedLoss, choose_dev
from chaintag.training.trainer import Trainer

__all__ = ["Annotator", "Tagger", "evaluate", "load", "sample_path", "train"]

Data = StrPath | Iterable[StrPath] | Iterable[Iterable[tuple[Any, str | None]]]

_READING_OPTIONS = ("format", "column", "word_column", "encoding")
_CONSTRUCTOR_OPTIONS = ("lexicon", "gazetteer", "unigram", *SETTING_NAMES)
_USUAL_KIND = "crf-awesome"
_USUAL_RNN_DIM = {"neural": 16, "neural-awesome": 128}


def train(data: Data, dev: Data | None = None, kind: str = _USUAL_KIND, **options: Any) -> Any:
    """A new model of `data`: a path, a list of paths, or sentences of (word, tag).

    It is a `Tagger`, or an `Annotator` if `column` names several, or lemmas.
    Training stops early on `dev`. Without it, a CRF holds out some of `data`, and an HMM watches all of it.
    `options` are the keywords of the model's constructor and of its `train`, `device`, and those for files.
    """
    file_options = _take(options, _READING_OPTIONS)
    settings = _take(options, _CONSTRUCTOR_OPTIONS)
    device = options.pop("device", "cpu")
    loss = options.pop("loss", None)
    save_path = options.pop("save_path", None)
    options = checked_options(options)
    if "pretrained" in settings and kind == _USUAL_KIND:
        kind = "pretrained"
    if kind in _USUAL_RNN_DIM:
        settings.setdefault("rnn_dim", _USUAL_RNN_DIM[kind])
    cls = model_class(kind, settings)

    reading = Reading.from_python(**file_options)
    features = column_names(settings.get("features", ()))
    corpus = Corpus(with_filled_columns(_text(data, reading, Known().with_features(features)), reading))
    tags = corpus.text.tag_names
    known = Known(frequency=corpus.vocab.__contains__).after(corpus.text).with_features(features)
    offered = None if dev is None else _text(dev, reading, known)
    loss_name = None if callable(loss) else loss
    split = choose_dev(cls, corpus, tags, offered, loss_name, insisted=None if dev is None else "dev")
    if not callable(loss):
        loss = WatchedLoss(split.dev, loss_name)

    settings |= {"seed": options.get("seed", 0), "encoding": file_options.get("encoding")}
    model = new_model(cls, split.training, **settings).to(device)
    with threads(model.gains_from_threads):
        Trainer(model, split.training, options, loss, split.dev, save_path).train_and_save()
    return model


def load(path: StrPath, device: str | torch.device = "cpu") -> Any:
    """The model saved at `path`, of whatever kind it is."""
    return Tagger.load(path, device)


def evaluate(model: Tagger | Annotator, data: Data, decoder: str = "viterbi", **file_options: Any) -> dict[str, Any]:
    """All the figures of --metrics. `file_options` are format, column, word_column and encoding."""
    if not isinstance(model, Tagger | Annotator):
        raise ChaintagError(f"evaluate() takes a model and then its data, but the first was {model!r:.60}")
    if unknown := sorted(file_options.keys() - _READING_OPTIONS):
        raise ChaintagError(f"evaluate() has no keyword {unknown[0]!r}")
    text = _text(data, Reading.from_python(**file_options), model.known)
    return columns.evaluate(model, text, decoder)


def sample_path(name: str) -> Path:
    """Where one of the small files that come with chaintag is: icsup, icdev, icraw, ensup, endev or enraw."""
    if name not in shipped.FILES:
        raise ChaintagError(f"there is no sample {name!r}; the samples are {', '.join(shipped.FILES)}")
    return shipped.FILES[name]


def _take(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove these from `options`, and return those that have a value."""
    taken = {name: options.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def _text(data: Data, reading: Reading, known: Known) -> Text:
    if isinstance(data, Corpus):
        return data.text
    items = [data] if isinstance(data, str | os.PathLike) else listed(data, "a path, or a list of paths or sentences")
    if not items:
        raise ChaintagError("the data is empty: it holds no sentences")
    if all(isinstance(item, str | os.PathLike) for item in items):
        return read_text(items, reading, known)
    return text_of_pairs(items, known.features)
