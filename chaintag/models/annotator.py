"""The public face of a model that fills several columns, or gives lemmas."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch

from chaintag.core import model_file
from chaintag.core.annotation import annotate, rows_of_tags, tag_columns
from chaintag.core.decoding import Decoding
from chaintag.core.multi_model import MultiModel
from chaintag.core.tagging import Alternative
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.from_programs import text_of_tokens
from chaintag.errors import ChaintagError
from chaintag.models.tagger import Tagger, Tokens
from chaintag.runtime.checked import checked
from chaintag.runtime.devices import find_device
from chaintag.runtime.files import StrPath
from chaintag.training.stopping import WatchedLoss
from chaintag.training.trainer import Trainer


class Annotator(MultiModel):
    """Its methods are a `Tagger`'s. Those that give one column's results give the first's, unless told a `column`."""

    def annotate(self, sentences: Iterable[Tokens], decoder: str = "viterbi") -> list[list[dict[str, str | None]]]:
        """For each token of each sentence, a dictionary from column to tag."""
        return rows_of_tags(annotate(self, text_of_tokens(sentences, self.features), Decoding(decoder)))

    def tag(
        self, sentences: Iterable[Tokens], decoder: str = "viterbi", column: str | None = None
    ) -> list[list[str | None]]:
        name = self._checked(column or self.columns[0])
        find = annotate if name == self.lemma_column else tag_columns
        return find(self, text_of_tokens(sentences, self.features), Decoding(decoder))[name].names()

    def marginals(self, sentences: Iterable[Tokens], column: str | None = None) -> list[list[dict[str, float]]]:
        return self._tagger(column).marginals(sentences)

    def nbest(self, sentences: Iterable[Tokens], n: int, column: str | None = None) -> list[list[Alternative]]:
        return self._tagger(column).nbest(sentences, n)

    def spans(
        self, sentences: Iterable[Tokens], confidence: bool = False, format: str = "words", column: str | None = None
    ) -> list[list[dict[str, Any]]]:
        """By default, of the first column that marks spans."""
        with_spans = next((name for name, model in self.models.items() if model.counts.span_rules), None)
        return self._tagger(column or with_spans).spans(sentences, confidence, format)

    @checked
    def train(
        self,
        corpus: Corpus,
        loss: Callable[[Any], Any] | None = None,
        *,
        dev: Corpus | None = None,
        save_path: StrPath | None = None,
        **options: Any,
    ) -> None:
        """Train further, on a `TaggedCorpus` that was read with these columns."""
        if corpus.text.has_tags and not corpus.text.answers:
            raise ChaintagError(f"this model fills several columns, so read its corpus with column={self.columns}")
        loss = loss or (None if dev is None else WatchedLoss(dev.text, None))
        Trainer(self, corpus, options, loss, None if dev is None else dev.text, save_path).train_and_save()

    @checked
    def save(self, path: StrPath) -> None:
        model_file.save(self, path)

    @torch.inference_mode(False)
    def to(self, device: str | torch.device) -> Annotator:
        for name in self.models:
            self._tagger(name).to(device)
        if self.lemmatiser:
            self.lemmatiser.to(find_device(device))
        return self

    def _tagger(self, column: str | None) -> Tagger:
        model = self.models.get(self._checked(column or self.columns[0]))
        if not isinstance(model, Tagger):
            raise ChaintagError("lemmas have no probabilities or spans; name another column")
        return model

    def _checked(self, column: object) -> str:
        if str(column) not in self.columns:
            raise ChaintagError(f"this model has no column {column!r}; its columns are {', '.join(self.columns)}")
        return str(column)
