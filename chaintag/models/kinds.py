"""Finding a model's class from the names that a model file has for it. No name in a file is ever imported."""

from __future__ import annotations

import inspect
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch

from chaintag import starter
from chaintag.corpora.corpus import Corpus, make_tagset
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError, MissingCode
from chaintag.formats.conllu import EMPTY
from chaintag.formats.options import ALL, ReadOptions
from chaintag.inference.model_file import Content, ModelFile, settings_in
from chaintag.inference.pipeline import PLAIN
from chaintag.layers.embeddings import Lexicon
from chaintag.models import serialization
from chaintag.models.base import Model
from chaintag.models.induced_hmm import InducedHMM
from chaintag.models.multi import TrainablePipeline
from chaintag.models.tagger import Tagger, public_face

log = logging.getLogger(__name__)


# Finding a model's class from the names that a model file has for it. No name in a file is ever imported.


def model_class(kind: str, states: int | None = None) -> Any:
    """The class of this kind. An HMM that has `states` induces its tags."""
    if kind == "hmm" and states:
        return InducedHMM
    if kind in starter.KINDS:
        return starter.get(*starter.KINDS[kind])
    if users := [cls for cls in _subclasses(Tagger) if vars(cls).get("kind") == kind]:
        return users[-1]
    kinds = ", ".join(starter.KINDS)
    raise ChaintagError(f"there is no kind of model {kind!r}; the kinds are {kinds}")


def users_class(full_name: str, preferred: type | None = None) -> Any:
    """The user's subclass that was saved as `module:Name`, among the classes imported and the top-level files.

    A script's classes are in `__main__` when it runs, and in another module when it is imported, so the name alone
    will do if only one module has it. Of several definitions in one module, as in a notebook, the last is used.
    """
    for module_and_class in starter.HANDOUT_KINDS.values():
        starter.get(*module_and_class)
    module, _, name = full_name.partition(":")
    namesakes = [cls for cls in _subclasses(Tagger) if cls.subclass_name and cls.__qualname__ == name]
    if preferred in namesakes:
        return preferred
    found = [cls for cls in namesakes if cls.subclass_name == full_name] or namesakes
    if len({cls.subclass_name for cls in found}) != 1:
        where = "the script that saved it" if module == "__main__" else f"the module {module}"
        trouble = "several modules have imported" if found else "has not been imported"
        raise MissingCode(
            f"the model is of the class {name} from {where}, which {trouble}; "
            f"import that class and call {name}.load, or move it into hmm.py, crf.py or crf_neural.py"
        )
    return found[-1]


def _subclasses(cls: type[Tagger]) -> Iterator[type[Tagger]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


# A new model for a corpus, from options as the command line and `chaintag.train` take them.


def new_model(
    model_class: type[Tagger], corpus: Corpus, lexicon: Any = None, encoding: str | None = None, **settings: Any
) -> TrainablePipeline:
    """An untrained model of each of the corpus's columns. `lexicon` may also be the path of a file of embeddings."""
    lexicon_name = None
    if isinstance(lexicon, str | os.PathLike):
        lexicon_name = os.path.basename(lexicon)
        lexicon = Lexicon.read(lexicon, encoding)

    if corpus.text.has_own_features and "dictionaries" in model_class.accepts:
        settings["dictionaries"] = True

    def for_column(name: str, encoder_owner: Model | None) -> Tagger:
        tagset = corpus.of_column(name).tagset
        if model_class.induces_tags:
            tagset = make_tagset(f"S{i + 1}" for i in range(settings["states"]))
        model = _constructed(model_class, tagset, corpus.vocab, lexicon, encoder_owner=encoder_owner, **settings)
        model.state.lexicon_name = lexicon_name
        sizes = f"{len(corpus):,} sentences, {len(model.counts.words) - 1:,} words, {len(model.counts.tags)} tags"
        log.info(f"Training a new {model.kind} model{f' of column {name}' if name else ''}: {sizes}")
        return model

    targets = corpus.text.targets
    if not targets:
        return TrainablePipeline([PLAIN], {PLAIN: for_column(PLAIN, None)})
    if model_class.induces_tags:
        raise ChaintagError("--states induces one column of tags, so --column may name only one, to score it against")
    taggers: dict[str, Model] = {}
    for name, answer in targets.items():
        if not answer.are_lemmas:
            taggers[name] = for_column(name, encoder_owner=next(iter(taggers.values()), None))
    return TrainablePipeline(list(targets), taggers)


def _constructed(model_class: type[Tagger], *arguments: Any, **keywords: Any) -> Tagger:
    """A new model. A subclass's constructor may have only the starter's arguments, so it is spared the idle ones."""
    keywords = {
        name: value for name, value in keywords.items() if value or name not in ("encoder_owner", "seed", "gazetteer")
    }
    if model_class.subclass_name or model_class._edited_file:
        try:
            inspect.signature(model_class).bind(*arguments, **keywords)
        except TypeError as error:
            raise ChaintagError(
                f"{model_class.__name__}.__init__ must take (tagset, vocab, lexicon, **keywords), "
                f"and pass them on ({error})"
            ) from None
    return model_class(*arguments, **keywords)


def with_filled_columns(text: TokenTable, read_options: ReadOptions) -> TokenTable:
    """The training text without its empty columns, which only `--column all` may have."""
    filled = {name: answer for name, answer in text.targets.items() if answer.names and answer.names != [EMPTY]}
    if read_options.column != ALL and (empty := [name for name in text.targets if name not in filled]):
        raise ChaintagError(f"the training data has nothing in column {empty[0]}, so leave that out of --column")
    lemmas = [name for name, answer in filled.items() if answer.are_lemmas]
    if len(lemmas) > 1:
        raise ChaintagError(
            f"columns {' and '.join(lemmas)} hold lemmas or other spellings; a model learns only one such"
        )
    if len(filled) == 1 and not lemmas:
        return text.of_column(*filled)
    return text.with_targets(filled) if text.targets else text


# A trainable model from its file, or from a pickle.


@torch.inference_mode(False)
def open_pipeline(saved: ModelFile, subclass: type | None = None) -> TrainablePipeline:
    """The file's model, on the CPU. If the file names a class like this `subclass`, that is the one meant."""

    def find_class(description: Content) -> Any:
        if description["subclass"]:
            return users_class(description["subclass"], subclass)
        return model_class(description["kind"], settings_in(description).states)

    return serialization.trainable_model(saved, find_class)


def open_model(saved: ModelFile, subclass: type | None = None) -> Any:
    """The file's model, as the `Tagger` or `Annotator` that a program is given."""
    return public_face(open_pipeline(saved, subclass))


def open_pickled(saved: ModelFile, device: str, subclass: type | None) -> Any:
    """The model, on the device that it was pickled on, or on the CPU if this machine has no such device."""
    model = open_model(saved, subclass)
    with suppress(ChaintagError):
        model.to(device)
    return model
