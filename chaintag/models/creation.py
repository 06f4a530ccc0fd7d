"""A new model for a corpus, from options as the command line and `chaintag.train` take them."""

from __future__ import annotations

import logging
import os
from typing import Any

from chaintag.corpora.corpus import Corpus, make_tagset
from chaintag.layers.features.gazetteer import read_gazetteers
from chaintag.layers.lexicon import Lexicon
from chaintag.models.tagger import Tagger

log = logging.getLogger(__name__)


def new_model(
    model_class: type[Tagger], corpus: Corpus, lexicon: Any = None, encoding: str | None = None, **settings: Any
) -> Tagger:
    """`lexicon` may also be the path of a file of embeddings."""
    lexicon_name = None
    if isinstance(lexicon, str | os.PathLike):
        lexicon_name = os.path.basename(lexicon)
        lexicon = Lexicon.read(lexicon, encoding)

    if settings.get("gazetteer"):
        settings["gazetteer"] = read_gazetteers(settings["gazetteer"], encoding)
    if corpus.text.has_own_features and "dictionaries" in model_class.accepts:
        settings["dictionaries"] = True

    tagset = corpus.tagset
    if model_class.induces_tags:
        tagset = make_tagset(f"S{i + 1}" for i in range(settings["states"]))

    model = model_class(tagset, corpus.vocab, lexicon, **settings)
    model.state.lexicon_name = lexicon_name
    sizes = f"{len(corpus):,} sentences, {len(model.counts.words) - 1:,} words, {len(model.counts.tags)} tags"
    log.info(f"Training a new {model.kind} model: {sizes}")
    return model
