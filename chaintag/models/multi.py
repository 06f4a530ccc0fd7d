"""A whole trainable model. Its columns train together, may share an encoder, and are saved as one."""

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
from chaintag.layers.lemma_network import Example
from chaintag.models.base import Model
from chaintag.models.decoding import Decoder
from chaintag.models.lemmatiser import Lemmatiser
from chaintag.optimization import Alternating, TrainingMethod
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.sgd import SGD


class SeenFile(NamedTuple):
    """A model file, as it was when this model was loaded from it, saved to it, or began to train for it."""

    version: object
    was_loaded: bool


class TrainablePipeline(Pipeline[Model]):
    """The one shape that the trainer, the model file and the command line know. An ordinary model has one column."""

    lemmatiser: Lemmatiser | None

    def __init__(self, columns: Sequence[str], models: dict[str, Model]) -> None:
        super().__init__(columns, models, Lemmatiser() if len(models) < len(columns) else None)

    @property
    def device(self) -> torch.device:
        return self.lead.device

    @property
    def files_seen(self) -> Mapping[str, SeenFile]:
        """By their real paths. The first column's model keeps them, since a plain model has no table of its own."""
        return self.lead.files_seen

    def note_file(self, path: StrPath, again: bool = False) -> None:
        """Remember how the file now is, unless that is known already and this is not to be done `again`."""
        key = os.path.realpath(path)
        seen = self.files_seen.get(key)
        if again or not seen:
            self.lead.files_seen = {
                **self.files_seen,
                key: SeenFile(files.version(path), bool(seen and seen.was_loaded)),
            }

    @property
    def network(self) -> nn.Module:
        """The layers of all the columns' models, without the lemmatiser."""
        networks = [model.network for model in self.models.values()]
        return networks[0] if self.is_plain else nn.ModuleList(networks)

    @property
    def is_interrupted(self) -> bool:
        """Whether it is from a checkpoint, whose run is to go on."""
        return any(model.interrupted_run for model in self.models.values())

    def suitable_threads(self) -> AbstractContextManager[None]:
        return threads(use_all=any(model.gains_from_threads for model in self.models.values()))

    @torch.inference_mode(False)
    def to(self, device: str | torch.device) -> TrainablePipeline:
        found = find_device(device)
        for model in self.models.values():
            model.move_to(found)
        if self.lemmatiser:
            self.lemmatiser.to(found)
        return self

    def tag_apart(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        if not any(model.encoder_owner and model.has_encoder for model in self.models.values()):
            return super().tag_apart(text, options)
        return self._tag_with_one_encoder(text, options)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _tag_with_one_encoder(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        """Take each batch through all the columns in turn, so that their encoder reads it once."""
        decoders = [Decoder(model, text.of_column(name), options) for name, model in self.models.items()]
        datasets = [decoder.data for decoder in decoders]
        for batch in decoders[0].batches(self.batch_tokens(datasets)):
            for decoder, its_batch in zip(decoders, batch.for_columns(datasets), strict=True):
                decoder.decode(its_batch)
        return {name: decoder.tagging() for name, decoder in zip(self.models, decoders, strict=True)}

    def batch_tokens(self, datasets: Sequence[Dataset]) -> int:
        least = min(model.batch_tokens(data) for model, data in zip(self.models.values(), datasets, strict=True))
        return max(1, least // len(self.models))

    def lemma_examples(self, text: TokenTable) -> list[Example]:
        """Each token of the text that has a lemma, with its given tags."""
        if not self.lemmatiser:
            return []
        cases = self.cases(text, {name: text.of_column(name).tag_of_each_token() for name in self.word_columns})
        lemmas = text.of_column(self.lemma_column).tag_of_each_token()
        return [(case, lemma) for case, lemma in zip(cases, lemmas, strict=True) if lemma]

    def learn_from_counts(self, text: TokenTable, is_resumed: bool) -> None:
        """Learn which tags go together, and the dictionary of lemmas. The models have counted the text already."""
        if len(names := self.word_columns) > 1:
            self.agreement.learn(
                np.stack([self.models[name].counts.tag_ids(text.of_column(name)) for name in names], 1)
            )
        if self.lemmatiser and not is_resumed and (examples := self.lemma_examples(text)):
            self.lemmatiser.layout = self.lemmatiser.layout.updated(text.of_column(self.lemma_column).layout)
            self.lemmatiser.add(examples)

    def training_method(self, datasets: Sequence[Dataset], config: TrainConfig) -> TrainingMethod | None:
        """How to train all the columns. CRFs descend on the sum of their losses, and HMMs take turns."""
        models = list(self.models.values())
        if len(models) == 1:
            return models[0].training_method(datasets[0], config)
        if models[0].generative or not models[0].methods:
            methods = [model.training_method(data, config) for model, data in zip(models, datasets, strict=True)]
            return Alternating(list(filter(None, methods))) if any(methods) else None

        def loss(batch: Batch) -> Tensor:
            batches = batch.for_columns(datasets)
            losses = [model.loss(its_batch, config) for model, its_batch in zip(models, batches, strict=True)]
            return sum(losses[1:], start=losses[0])

        rules = {parameter: rule for model in models for parameter, rule in model.step_rules(config).items()}
        return SGD(loss, rules, datasets[0], config, self.batch_tokens(datasets), models[0].widths(datasets[0]))
