"""The public face of a model that fills several columns, or gives lemmas."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from chaintag.core.multi_model import MultiModel
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.data import Data
from chaintag.errors import ChaintagError
from chaintag.models.tagger import Tagger
from chaintag.runtime.checked import checked_except
from chaintag.runtime.files import StrPath
from chaintag.tagging.methods import TaggingMethods


class Annotator(TaggingMethods):
    """A model of several columns, or of lemmas. `chaintag.train` makes one when its `column` names such."""

    _model: MultiModel

    def __init__(self, model: MultiModel) -> None:
        self._model = model

    @property
    def _table(self) -> MultiModel:
        return self._model

    @property
    def kind(self) -> str:
        """The kind of each column's model, such as `hmm` or `crf-awesome`."""
        return self._model.kind

    # A `Tagger` does these to its table of one column, and they serve as well for several.
    allowed_tags: Any = Tagger.allowed_tags
    info: Any = Tagger.info
    nbest: Any = Tagger.nbest
    parameters: Any = Tagger.parameters
    save: Any = Tagger.save
    to: Any = Tagger.to
    zero_grad: Any = Tagger.zero_grad
    _train_further: Any = Tagger._train_further
    __reduce__: Any = Tagger.__reduce__

    @checked_except("dev")
    def train(
        self,
        corpus: Corpus,
        loss: str | Callable[[Any], Any] | None = None,
        *,
        dev: Data | Corpus | None = None,
        save_path: StrPath | None = None,
        **options: Any,
    ) -> None:
        """Train the model further, adding the corpus's words and tags.

        Args:
            corpus: A `TaggedCorpus` that was read with `column=model.columns`.
            loss: A function of the model, or a name, to stop on. The default is the mean error of the columns on
                `dev`, or else the cross-entropy of `corpus`.
            dev: Held-out data, in any form that `chaintag.train` takes.
            save_path: Where to save the model, even if training is interrupted.
            **options: The other keywords of `Tagger.train`.
        """
        if corpus.text.has_tags and not corpus.text.answers:
            raise ChaintagError(f"this model fills several columns, so read its corpus with column={self.columns}")
        self._train_further(corpus, dev, loss or (None if dev is not None else "cross_entropy"), options, save_path)


def public_face(model: MultiModel) -> Any:
    """What a program is given for this model: the `Tagger` of its one plain column, or else an `Annotator`."""
    return model.lead if model.is_plain else Annotator(model)
