"""A model for each of several columns, and perhaps a lemmatiser. They train together, and are saved as one."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from chaintag.core.agreement import Agreement
from chaintag.core.model import Model
from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.reading import Known
from chaintag.corpora.text import Layout, Text
from chaintag.lemmas.lemmatiser import Lemmatiser
from chaintag.lemmas.numbering import Case, Example
from chaintag.optimization.method import InTurn, Method
from chaintag.optimization.recipe import Recipe
from chaintag.optimization.sgd import SGD
from chaintag.runtime.devices import CPU
from chaintag.runtime.pickling import SentAsCopy

PLAIN = ""  # the name of the one column of an ordinary model


class MultiModel(SentAsCopy):
    """The `models` are all of one kind. Any of the `columns` that has none is the lemmas."""

    def __init__(self, columns: Sequence[str], models: Mapping[str, Model]) -> None:
        self.columns = list(columns)
        self.models = dict(models)
        self.lemma_column = next((name for name in columns if name not in models), None)
        self.lemmatiser = None if self.lemma_column is None else Lemmatiser()
        self.lemma_layout = Layout()
        self.agreement = Agreement()
        self.interrupted_run: dict[str, Any] | None = None

    @classmethod
    def of(cls, model: Model | MultiModel) -> MultiModel:
        """So that the trainer and the command line have only one case."""
        if isinstance(model, MultiModel):
            return model
        return MultiModel([PLAIN], {PLAIN: model})

    @property
    def is_plain(self) -> bool:
        return self.columns == [PLAIN]

    @property
    def first(self) -> Model | None:
        """If they have an encoder, this one holds it."""
        return next(iter(self.models.values()), None)

    @property
    def kind(self) -> str:
        return self.first.kind if self.first else "lemma"

    @property
    def device(self) -> Any:
        part = self.first or self.lemmatiser
        return part.device if part else CPU

    @property
    def network(self) -> nn.Module:
        """Of the models, without the lemmatiser."""
        networks = [model.network for model in self.models.values()]
        return networks[0] if self.is_plain else nn.ModuleList(networks)

    @property
    def gains_from_threads(self) -> bool:
        return any(model.gains_from_threads for model in self.models.values())

    @property
    def features(self) -> tuple[str, ...]:
        return self.first.settings.features if self.first else ()

    @property
    def known(self) -> Known:
        known = self.first.known if self.first else Known(layout=self.lemma_layout)
        if self.is_plain:
            return known
        lemmas = Known(layout=self.lemma_layout, are_lemmas=True)
        columns = {name: self.models[name].known if name in self.models else lemmas for name in self.columns}
        return replace(known, columns=columns)

    @property
    def word_columns(self) -> list[str]:
        """Those whose tags describe a word, and do not mark spans. The part of speech comes first."""
        names = [name for name, model in self.models.items() if not model.counts.span_rules]
        return sorted(names, key=lambda name: name.lower() != "upos")

    def batch_tokens(self, datasets: Sequence[Dataset]) -> int:
        least = min(model.batch_tokens(data) for model, data in zip(self.models.values(), datasets, strict=True))
        return max(1, least // len(self.models))

    def cases(self, text: Text, tags: Mapping[str, Sequence[str | None]]) -> list[Case]:
        """For the lemmatiser, from the `tags` of each token in each column."""
        forms = [unicodedata.normalize("NFC", word) for word in text.types]
        words = [forms[word] for word in text.words.tolist()]
        return [
            Case(word, tuple(own))
            for word, *own in zip(words, *(tags[name] for name in self.word_columns), strict=True)
        ]

    def lemma_examples(self, text: Text) -> list[Example]:
        """Each token of the text that has a lemma, with its given tags."""
        if self.lemma_column is None:
            return []
        cases = self.cases(text, {name: text.of_column(name).tag_of_each_token() for name in self.word_columns})
        lemmas = text.of_column(self.lemma_column).tag_of_each_token()
        return [(case, lemma) for case, lemma in zip(cases, lemmas, strict=True) if lemma]

    def learn_from_counts(self, text: Text, is_resumed: bool) -> None:
        """Which tags go together, and the dictionary of lemmas. The models have counted the text already."""
        if len(names := self.word_columns) > 1:
            self.agreement.learn(
                np.stack([self.models[name].counts.tag_ids(text.of_column(name)) for name in names], 1)
            )
        if self.lemmatiser and self.lemma_column and not is_resumed and (examples := self.lemma_examples(text)):
            self.lemma_layout = self.lemma_layout.updated(text.of_column(self.lemma_column).layout)
            self.lemmatiser.add(examples)

    def training_method(self, datasets: Sequence[Dataset], recipe: Recipe) -> Method | None:
        """CRFs descend on the sum of their losses, which is how they can share an encoder. HMMs take turns."""
        models = list(self.models.values())
        if len(models) == 1:
            return models[0].training_method(datasets[0], recipe)
        if models[0].generative or not models[0].methods:
            methods = [model.training_method(data, recipe) for model, data in zip(models, datasets, strict=True)]
            return InTurn(list(filter(None, methods))) if any(methods) else None

        def loss(batch: Batch) -> Tensor:
            batches = batch.for_columns(datasets)
            losses = [model.loss(its_batch, recipe) for model, its_batch in zip(models, batches, strict=True)]
            return sum(losses[1:], start=losses[0])

        rules = {parameter: rule for model in models for parameter, rule in model.step_rules(recipe).items()}
        return SGD(loss, rules, datasets[0], recipe, self.batch_tokens(datasets))
