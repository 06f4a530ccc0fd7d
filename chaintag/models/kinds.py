"""Making a trainable model of any kind: a new one for a corpus, or a saved one from its file or a pickle.

A model file names its class. The name is looked up among the known classes, and is never imported.
"""

from __future__ import annotations

import inspect
import logging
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
from chaintag.inference.base import name_of_lexicon
from chaintag.inference.model_file import Content, ModelFile, settings_in
from chaintag.inference.pipeline import PLAIN
from chaintag.layers.embeddings import Lexicon
from chaintag.models import serialization
from chaintag.models.base import Model
from chaintag.models.induced_hmm import InducedHMM
from chaintag.models.pipeline import TrainablePipeline
from chaintag.models.tagger import Tagger, public_model

log = logging.getLogger(__name__)

# Finding a class


def model_class(kind: str, states: int | None = None) -> Any:
    """Return the class of this kind of model. An HMM that has `states` induces its tags."""
    if kind == "hmm" and states:
        return InducedHMM
    if kind in starter.KINDS:
        return starter.get(*starter.KINDS[kind])
    if user_classes := [cls for cls in _subclasses(Tagger) if vars(cls).get("kind") == kind]:
        return user_classes[-1]
    kinds = ", ".join(starter.KINDS)
    raise ChaintagError(f"there is no kind of model {kind!r}; the kinds are {kinds}")


def _user_subclass(full_name: str, preferred: type | None = None) -> Any:
    """Find the user's subclass that was saved as `module:Name`, among imported classes and the top-level files.

    A script's classes are in `__main__` when it runs, and in another module when it is imported, so the name alone
    will do if only one module has it. Of several definitions in one module, as in a notebook, the last is used.
    """
    for module_and_class in starter.HANDOUT_KINDS.values():
        starter.get(*module_and_class)  # importing the file defines any subclasses in it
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


# Making a new model


def new_model(
    cls: type[Tagger], corpus: Corpus, lexicon: Lexicon | torch.Tensor | None = None, **settings: Any
) -> TrainablePipeline:
    """Return an untrained model of each of the corpus's columns."""
    if corpus.text.has_own_features and "dictionaries" in cls.accepts:
        settings["dictionaries"] = True

    def new_tagger(name: str, encoder_owner: Model | None) -> Tagger:
        tagset = corpus.of_column(name).tagset
        if cls.induces_tags:
            tagset = make_tagset(f"S{i + 1}" for i in range(settings["states"]))
        model = _construct(cls, tagset, corpus.vocab, lexicon, encoder_owner=encoder_owner, **settings)
        if isinstance(lexicon, Lexicon) and lexicon.source:
            model.state.lexicon_name = name_of_lexicon(lexicon.source)
        sizes = f"{len(corpus):,} sentences, {len(model.counts.words) - 1:,} words, {len(model.counts.tags)} tags"
        of_column = f" of column {name}" if name else ""
        log.info(f"Training a new {model.kind} model{of_column}: {sizes}")
        return model

    targets = corpus.text.targets
    if not targets:
        return TrainablePipeline([PLAIN], {PLAIN: new_tagger(PLAIN, None)})
    if cls.induces_tags:
        raise ChaintagError("--states induces one column of tags, so --column may name only one, to score it against")
    taggers: dict[str, Model] = {}
    for name, target in targets.items():
        if not target.are_lemmas:
            taggers[name] = new_tagger(name, encoder_owner=next(iter(taggers.values()), None))
    return TrainablePipeline(list(targets), taggers)


def _construct(cls: type[Tagger], *arguments: Any, **keywords: Any) -> Tagger:
    """Call the constructor without the unset optional keywords, since a subclass may take only the starter's."""
    optional = ("encoder_owner", "seed", "gazetteer")
    keywords = {name: value for name, value in keywords.items() if value or name not in optional}
    if cls.subclass_name or cls._edited_file:
        try:
            inspect.signature(cls).bind(*arguments, **keywords)
        except TypeError as error:
            raise ChaintagError(
                f"{cls.__name__}.__init__ must take (tagset, vocab, lexicon, **keywords), and pass them on ({error})"
            ) from None
    return cls(*arguments, **keywords)


def without_empty_columns(text: TokenTable, read_options: ReadOptions) -> TokenTable:
    """Return the training text without its empty columns, which only `--column all` may have."""
    filled = {name: target for name, target in text.targets.items() if target.names and target.names != [EMPTY]}
    if read_options.column != ALL and (empty := [name for name in text.targets if name not in filled]):
        raise ChaintagError(f"the training data has nothing in column {empty[0]}, so leave that out of --column")
    lemmas = [name for name, target in filled.items() if target.are_lemmas]
    if len(lemmas) > 1:
        raise ChaintagError(
            f"columns {' and '.join(lemmas)} hold lemmas or other spellings; a model learns only one such"
        )
    if len(filled) == 1 and not lemmas:
        return text.of_column(*filled)
    return text.with_targets(filled) if text.targets else text


# Opening a saved model


@torch.inference_mode(False)
def open_pipeline(saved: ModelFile, subclass: type | None = None) -> TrainablePipeline:
    """Return the file's model, on the CPU. `subclass` is used if it has the class name that the file records."""

    def find_class(description: Content) -> Any:
        if description["subclass"]:
            return _user_subclass(description["subclass"], subclass)
        return model_class(description["kind"], settings_in(description).states)

    return serialization.read(saved, find_class)


def open_model(saved: ModelFile, subclass: type | None = None) -> Any:
    """Return the file's model, as the `Tagger` or `Annotator` that a program is given."""
    return public_model(open_pipeline(saved, subclass))


def open_pickled(saved: ModelFile, device: str, subclass: type | None) -> Any:
    """Return the model on the device that it was pickled on, or on the CPU if that device is not available."""
    model = open_model(saved, subclass)
    with suppress(ChaintagError):
        model.to(device)
    return model
