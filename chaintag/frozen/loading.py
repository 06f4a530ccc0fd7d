"""A frozen model from its file."""

from __future__ import annotations

from chaintag.errors import ChaintagError
from chaintag.features.word_vectors import WordVectors
from chaintag.frozen.column import FrozenColumn
from chaintag.frozen.models import frozen_class
from chaintag.frozen.parameters import Parameters
from chaintag.frozen.tokenizer import Tokenizer
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.content import Content, ModelFile, restored, settings_in
from chaintag.tagging.table_model import PLAIN, TableModel


def obstacle_to_freezing(saved: ModelFile) -> str | None:
    """What the file holds that cannot be frozen, in words, or None if it all can."""
    with saved.blamed():
        if len(saved.descriptions) < len(saved.columns):
            return "a lemmatiser"
        for description in saved.descriptions.values():
            kind, settings = description["kind"], settings_in(description)
            if frozen_class(kind, settings) is None:
                return "an HMM of order 2" if kind == "hmm" else f"a model of the kind {kind}"
    return None


def frozen_table(saved: ModelFile) -> TableModel[FrozenColumn]:
    """The file's model, or an error if it is of a kind that cannot be frozen."""
    if obstacle := obstacle_to_freezing(saved):
        raise ChaintagError(
            f"{saved.name} holds {obstacle}, which needs torch; "
            "only a first-order HMM, a plain CRF and --crf --awesome can be frozen"
        )
    with saved.blamed():
        models = {}
        for i, (name, description) in enumerate(saved.descriptions.items()):
            parameters = Parameters(saved.content["parameters"], prefix="" if name == PLAIN else f"{i}.")
            models[name] = _frozen_column(description, parameters)
        table = TableModel(saved.columns, models)
        table.tokenizer = saved.content["tokenizer"] and Tokenizer.restore(saved.content["tokenizer"])
        if not table.is_plain:
            table.agreement.met = saved.content["combinations"]
        return table


def _frozen_column(description: Content, parameters: Parameters) -> FrozenColumn:
    settings = settings_in(description)
    lexicon = WordVectors.restore(description["lexicon"]) if description["lexicon"] else None
    model = restored(description, lambda tagset, vocab, names: ColumnModel(tagset, vocab, lexicon, settings, names))
    cls = frozen_class(description["kind"], settings)
    assert cls
    return cls(model, parameters)
