"""A new model for a corpus, from options as the command line and `chaintag.train` take them."""

from __future__ import annotations

import inspect
import logging
import os
from typing import Any

from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.corpus import Corpus, make_tagset
from chaintag.corpora.formats.conllu import EMPTY
from chaintag.corpora.reading.options import ALL, Reading
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.layers.lexicon import Lexicon
from chaintag.models.tagger import Tagger
from chaintag.tagging.table_model import PLAIN

log = logging.getLogger(__name__)


def new_model(
    model_class: type[Tagger], corpus: Corpus, lexicon: Any = None, encoding: str | None = None, **settings: Any
) -> MultiModel:
    """An untrained model of each of the corpus's columns. `lexicon` may also be the path of a file of embeddings."""
    lexicon_name = None
    if isinstance(lexicon, str | os.PathLike):
        lexicon_name = os.path.basename(lexicon)
        lexicon = Lexicon.read(lexicon, encoding)

    if corpus.text.has_own_features and "dictionaries" in model_class.accepts:
        settings["dictionaries"] = True

    def for_column(name: str, leader: Model | None) -> Tagger:
        tagset = corpus.of_column(name).tagset
        if model_class.induces_tags:
            tagset = make_tagset(f"S{i + 1}" for i in range(settings["states"]))
        model = _constructed(model_class, tagset, corpus.vocab, lexicon, leader=leader, **settings)
        model.state.lexicon_name = lexicon_name
        sizes = f"{len(corpus):,} sentences, {len(model.counts.words) - 1:,} words, {len(model.counts.tags)} tags"
        log.info(f"Training a new {model.kind} model{f' of column {name}' if name else ''}: {sizes}")
        return model

    answers = corpus.text.answers
    if not answers:
        return MultiModel([PLAIN], {PLAIN: for_column(PLAIN, None)})
    if model_class.induces_tags:
        raise ChaintagError("--states induces one column of tags, so --column may name only one, to score it against")
    taggers: dict[str, Model] = {}
    for name, answer in answers.items():
        if not answer.are_lemmas:
            taggers[name] = for_column(name, leader=next(iter(taggers.values()), None))
    return MultiModel(list(answers), taggers)


def _constructed(model_class: type[Tagger], *arguments: Any, **keywords: Any) -> Tagger:
    """A new model. A subclass's constructor may have only the starter's arguments, so it is spared the idle ones."""
    keywords = {name: value for name, value in keywords.items() if value or name not in ("leader", "seed", "gazetteer")}
    if model_class.subclass_name or model_class._edited_file:
        try:
            inspect.signature(model_class).bind(*arguments, **keywords)
        except TypeError as error:
            raise ChaintagError(
                f"{model_class.__name__}.__init__ must take (tagset, vocab, lexicon, **keywords), "
                f"and pass them on ({error})"
            ) from None
    return model_class(*arguments, **keywords)


def with_filled_columns(text: Text, reading: Reading) -> Text:
    """The training text without its empty columns, which only `--column all` may have."""
    filled = {name: answer for name, answer in text.answers.items() if answer.names and answer.names != [EMPTY]}
    if reading.column != ALL and (empty := [name for name in text.answers if name not in filled]):
        raise ChaintagError(f"the training data has nothing in column {empty[0]}, so leave that out of --column")
    lemmas = [name for name, answer in filled.items() if answer.are_lemmas]
    if len(lemmas) > 1:
        raise ChaintagError(
            f"columns {' and '.join(lemmas)} hold lemmas or other spellings; a model learns only one such"
        )
    if len(filled) == 1 and not lemmas:
        return text.of_column(*filled)
    return text.with_answers(filled) if text.answers else text
