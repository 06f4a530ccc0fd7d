"""A frozen model from its file."""

from __future__ import annotations

from chaintag.errors import ChaintagError
from chaintag.features.word_vectors import WordVectors
from chaintag.frozen.column import FrozenColumn
from chaintag.frozen.models import frozen_class
from chaintag.frozen.parameters import Parameters
from chaintag.frozen.tokenizer import Tokenizer
from chaintag.runtime import extras, starter
from chaintag.tagging.column_model import ColumnModel, custom_code
from chaintag.tagging.content import Content, ModelFile, restored, settings_in
from chaintag.tagging.info import Info, info_of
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
            if custom := custom_code(description["subclass"], description["edited"] or _edited_since(kind)):
                return custom
    return None


def _edited_since(kind: str) -> str | None:
    """The name of the top-level file that now scores this kind of model, if that has been edited."""
    if kind not in starter.HANDOUT_KINDS:
        return None
    module, _ = starter.HANDOUT_KINDS[kind]
    return f"{module}.py" if starter.is_edited(starter.path_of(module)) else None


def reason_for_torch(saved: ModelFile) -> str | None:
    """Why tagging with this file is to use torch, in words, or None if its frozen form is to serve.

    The handout's models are scored by the code in hmm.py and crf.py wherever that can run.
    """
    if obstacle := obstacle_to_freezing(saved):
        return f"{saved.name}, which holds {obstacle},"
    is_handouts = any(description["kind"] in starter.HANDOUT_KINDS for description in saved.descriptions.values())
    return str(saved.name) if is_handouts and extras.has_torch() else None


def file_info(saved: ModelFile) -> Info:
    """What the file holds and how it was made."""
    obstacle = obstacle_to_freezing(saved)
    with saved.blamed():
        log_tables = {name: description["log_tables"] for name, description in saved.descriptions.items()}
        if saved.content["version"] <= 3 and not obstacle:  # it has no tables, but its frozen form works them out
            log_tables = {name: model.tables_to_show() for name, model in frozen_table(saved).models.items()}
        return info_of(saved, obstacle, log_tables)


def frozen_table(saved: ModelFile) -> TableModel[FrozenColumn]:
    """The file's model, or an error if it is of a kind that cannot be frozen."""
    if obstacle := obstacle_to_freezing(saved):
        raise ChaintagError(
            f"{saved.name} holds {obstacle}, which needs torch; "
            "only a first-order HMM, a plain CRF and --crf --awesome can be frozen, as they are released"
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
