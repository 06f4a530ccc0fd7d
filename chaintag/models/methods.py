"""The public methods that every trainable model has, beyond those that a frozen one has too."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import nn

import chaintag
from chaintag.core import model_file
from chaintag.core.attributes import unsaved_attributes
from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.allowed_tags import read_allowed_tags
from chaintag.corpora.arguments import positive_count
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.data import Data, held, paths_in, text_of_data
from chaintag.corpora.reading.options import Reading
from chaintag.errors import ChaintagError
from chaintag.frozen.loading import file_info
from chaintag.runtime import guard
from chaintag.runtime.checked import checked
from chaintag.runtime.files import StrPath
from chaintag.tagging.info import Info
from chaintag.tagging.items import items_of
from chaintag.tagging.methods import TaggingMethods, Tokens
from chaintag.tagging.results import Alternative
from chaintag.training import saving
from chaintag.training.fit import Saving, Sources, fit

T = TypeVar("T", bound="TrainableMethods")


class TrainableMethods(TaggingMethods):
    @property
    def _table(self) -> MultiModel:
        raise NotImplementedError

    @property
    def allowed_tags(self) -> dict[str, set[str]]:
        """The tags that each listed word keeps to. Assign a path, such a dictionary, or None."""
        dictionaries = (model.state.allowed_tags for model in self._table.models.values())
        return {word: set(tags) for allowed in dictionaries for word, tags in allowed.items()}

    @allowed_tags.setter
    def allowed_tags(self, source: StrPath | Mapping[str, Iterable[str]] | None) -> None:
        self._table.allow({} if source is None or source == {} else read_allowed_tags(source))

    def nbest(
        self, sentences: Iterable[Tokens], n: int, column: str | None = None, format: str = "words"
    ) -> list[list[Alternative]]:
        """The best few taggings of each sentence.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            n: How many taggings, at most.
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.

        Returns:
            For each sentence, pairs (tags, log p(t | w)), the best first.
        """
        n = positive_count(n)
        items = items_of(sentences, format, self._table)
        return items.alternatives(self._tagging(items.text, column, items.decoding(nbest=n)).alternatives(), n)

    def parameters(self) -> Iterator[nn.Parameter]:
        """The tensors that training moves, as a `torch.nn.Module` gives them."""
        table = self._table
        for model in table.models.values():
            model.take_in_edits()
        of_lemmatiser = table.lemmatiser.speller.network.parameters() if table.lemmatiser else ()
        return chain(table.network.parameters(), of_lemmatiser)

    def zero_grad(self) -> None:
        """Clear the gradients of the parameters, to which each `backward` adds."""
        for parameter in self.parameters():
            parameter.grad = None

    @property
    def info(self) -> Info:
        """What the model is and how it was made, as a dictionary of all that `--info` prints."""
        return file_info(model_file.as_saved(self._table))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy the model as its file, so that later releases can open it whatever they have moved."""
        table = self._table
        subclass = type(table.lead) if table.models and table.lead.subclass_name else None
        arguments = model_file.as_bytes(table, compress=False), str(table.device), subclass
        left_out = unsaved_attributes(self) if isinstance(self, Model) else None
        return chaintag._unpickle, arguments, left_out or None

    @checked
    def save(self, path: StrPath) -> None:
        """Write the model to one self-contained file at `path`. A failure leaves any earlier file whole."""
        guard.check_outputs([("model", path)])
        saving.save(self._table, path)

    def _train_further(
        self, corpus: Corpus, dev: Data | Corpus | None, loss: Any, options: dict[str, Any], save_path: StrPath | None
    ) -> None:
        table = self._table
        dev = None if dev is None else held(dev)
        dev_text = None if dev is None else text_of_data(dev, Reading(), table.known.after(corpus.text))
        if loss == "viterbi_error" and not (dev_text or corpus.text).has_tags:
            raise ChaintagError("the loss viterbi_error needs dev data with tags")
        watched = (lambda _: loss(self)) if callable(loss) else loss
        sources = Sources({"train": paths_in(corpus), "dev": paths_in(dev)})
        fit(lambda: table, corpus, dev_text, options, watched, sources, Saving(save_path) if save_path else None)

    def to(self: T, device: str | torch.device) -> T:
        """Move the model to the `device` "cpu", "cuda" or "mps", and return it."""
        self._table.to(device)
        return self
