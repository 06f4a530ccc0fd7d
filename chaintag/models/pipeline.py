"""The trainable models of all the columns. They train together, may share an encoder, and are saved as one."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import files
from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import TokenTable
from chaintag.devices import find_device, threads
from chaintag.files import StrPath
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.pipeline import Pipeline
from chaintag.layers.lemma_network import LemmaExample
from chaintag.models.base import Model
from chaintag.models.decoding import Decoder
from chaintag.models.lemmatiser import Lemmatiser
from chaintag.optimization import Alternating, TrainingMethod
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.sgd import SGD


class TrainablePipeline(Pipeline[Model]):
    """A model for each column of tags, and perhaps a lemmatiser. An ordinary model has one column.

    The trainer, the model file and the command line deal only with pipelines.
    """

    lemmatiser: Lemmatiser | None

    def __init__(self, columns: Sequence[str], models: dict[str, Model]) -> None:
        super().__init__(columns, models, Lemmatiser() if len(models) < len(columns) else None)

    @property
    def device(self) -> torch.device:
        return self.first_model.device

    @property
    def files_seen(self) -> Mapping[str, SeenFile]:
        """The model files that this model was loaded from or saved to, by their real paths.

        The first column's model stores them, since a `Tagger` makes its pipeline anew on each use.
        """
        return self.first_model.files_seen

    def record_file_version(self, path: StrPath, again: bool = False) -> None:
        """Record the file's present version in `files_seen`. An earlier record is replaced only if `again`."""
        key = os.path.realpath(path)
        seen = self.files_seen.get(key)
        if again or not seen:
            was_loaded = bool(seen and seen.was_loaded)
            self.first_model.files_seen = {**self.files_seen, key: SeenFile(files.version(path), was_loaded)}

    @property
    def network(self) -> nn.Module:
        """The layers of all the columns' models, without the lemmatiser."""
        networks = [model.network for model in self.models.values()]
        return networks[0] if self.is_plain else nn.ModuleList(networks)

    @property
    def is_interrupted(self) -> bool:
        """Whether the model was loaded from a checkpoint, whose training run is to be resumed."""
        return any(model.interrupted_run for model in self.models.values())

    def suitable_threads(self) -> AbstractContextManager[None]:
        return threads(use_all=any(model.gains_from_threads for model in self.models.values()))

    @torch.inference_mode(False)
    def to(self, device: str | torch.device) -> TrainablePipeline:
        device = find_device(device)
        for model in self.models.values():
            model.move_to(device)
        if self.lemmatiser:
            self.lemmatiser.to(device)
        return self

    def tag_independently(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        if not any(model.encoder_owner and model.has_encoder for model in self.models.values()):
            return super().tag_independently(text, options)
        return self._tag_with_one_encoder(text, options)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _tag_with_one_encoder(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        """Take each batch through all the columns in turn, so that their encoder reads it once."""
        decoders = [Decoder(model, text.of_column(name), options) for name, model in self.models.items()]
        datasets = [decoder.data for decoder in decoders]
        for batch in decoders[0].batches(self.batch_tokens(datasets)):
            for decoder, column_batch in zip(decoders, batch.for_columns(datasets), strict=True):
                decoder.decode(column_batch)
        return {name: decoder.tagging() for name, decoder in zip(self.models, decoders, strict=True)}

    def batch_tokens(self, datasets: Sequence[Dataset]) -> int:
        least = min(model.batch_tokens(data) for model, data in zip(self.models.values(), datasets, strict=True))
        return max(1, least // len(self.models))

    def lemma_examples(self, text: TokenTable) -> list[LemmaExample]:
        """Return each token of the text that has a lemma, with its gold tags and that lemma."""
        if not self.lemmatiser:
            return []
        tags = {name: text.of_column(name).tag_of_each_token() for name in self.word_columns}
        tokens = self.lemma_inputs(text, tags)
        lemmas = text.of_column(self.lemma_column).tag_of_each_token()
        return [(token, lemma) for token, lemma in zip(tokens, lemmas, strict=True) if lemma]

    def learn_from_counts(self, text: TokenTable, is_resumed: bool) -> None:
        """Learn which tags go together, and the dictionary of lemmas. The models have counted the text already."""
        if len(names := self.word_columns) > 1:
            tags = [self.models[name].counts.tag_ids(text.of_column(name)) for name in names]
            self.agreement.learn(np.stack(tags, 1))
        if self.lemmatiser and not is_resumed and (examples := self.lemma_examples(text)):
            self.lemmatiser.layout = self.lemmatiser.layout.updated(text.of_column(self.lemma_column).layout)
            self.lemmatiser.add(examples)

    def training_method(self, datasets: Sequence[Dataset], config: TrainConfig) -> TrainingMethod | None:
        """Return the optimisation for all the columns. CRFs descend on the sum of their losses; HMMs take turns."""
        models = list(self.models.values())
        if len(models) == 1:
            return models[0].training_method(datasets[0], config)
        if models[0].generative or not models[0].methods:
            methods = [model.training_method(data, config) for model, data in zip(models, datasets, strict=True)]
            return Alternating(list(filter(None, methods))) if any(methods) else None

        def loss(batch: Batch) -> Tensor:
            batches = batch.for_columns(datasets)
            losses = [model.loss(column_batch, config) for model, column_batch in zip(models, batches, strict=True)]
            return sum(losses[1:], start=losses[0])

        rules = {parameter: rule for model in models for parameter, rule in model.step_rules(config).items()}
        return SGD(loss, rules, datasets[0], config, self.batch_tokens(datasets), models[0].widths(datasets[0]))


class SeenFile(NamedTuple):
    """A model file's version when a model was loaded from it, was saved to it, or began training for it."""

    version: object
    was_loaded: bool
