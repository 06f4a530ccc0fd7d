"""Filling all of a model's columns in one pass over a text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from chaintag.core.agreement import Agreement
from chaintag.core.decoding import Decoder, Decoding, Part, decode
from chaintag.core.multi_model import MultiModel
from chaintag.core.tagging import Tagging
from chaintag.corpora.batches import Batch
from chaintag.corpora.text import Text, numbered_tags
from chaintag.trellis import NO_TAG


def annotate(multi: MultiModel, text: Text, how: Decoding) -> dict[str, Tagging]:
    """By column."""
    taggings = tag_columns(multi, text, how)
    if multi.lemmatiser and multi.lemma_column:
        tags = {name: tagging.tag_of_each_token() for name, tagging in taggings.items()}
        lemmas = multi.lemmatiser.lemmas(multi.cases(text, tags))
        if how.keep_tags:
            given = text.of_column(multi.lemma_column).tag_of_each_token()
            lemmas = [kept or lemma for kept, lemma in zip(given, lemmas, strict=True)]
        taggings[multi.lemma_column] = Tagging.of(text, *numbered_tags(lemmas))
    return {name: taggings[name] for name in multi.columns}


def rows_of_tags(taggings: Mapping[str, Tagging]) -> list[list[dict[str, str | None]]]:
    """For each token of each sentence, its tag in each column."""
    by_token = zip(*(tagging.tag_of_each_token() for tagging in taggings.values()), strict=True)
    text = next(iter(taggings.values())).text
    return text.split([dict(zip(taggings, tags, strict=True)) for tags in by_token])


@torch.inference_mode(False)
@torch.no_grad()
def tag_columns(multi: MultiModel, text: Text, how: Decoding) -> dict[str, Tagging]:
    """All but the lemmas."""
    if len(multi.models) == 1:
        return {name: decode(model, text.of_column(name), how) for name, model in multi.models.items()}
    decoders = {name: Decoder(model, text.of_column(name), how) for name, model in multi.models.items()}
    if not decoders:
        return {}
    datasets = [decoder.data for decoder in decoders.values()]
    linked = multi.word_columns
    for batch in next(iter(decoders.values())).batches(multi.batch_tokens(datasets)):
        batches = dict(zip(decoders, batch.for_columns(datasets), strict=True))
        parts = {name: decoders[name].decode(batches[name]) for name in decoders}
        if len(linked) > 1:
            _reconcile(multi.agreement, [batches[name] for name in linked], [parts[name] for name in linked])
    return {name: decoder.tagging() for name, decoder in decoders.items()}


def _reconcile(agreement: Agreement, batches: Sequence[Batch], parts: Sequence[Part]) -> None:
    """Where a token's tags clash, give it the likeliest ones that do not."""
    rows = agreement.clashes(np.stack([part.found["tags"] for part in parts], 1))
    if not len(rows):
        return
    marginals = [part.marginals_at(rows) for part in parts]
    given = np.stack([batch.data.tags[batch.tokens[rows]] for batch in batches], 1)
    for part, probs, tags in zip(parts, marginals, agreement.likeliest(marginals, given).T, strict=True):
        mended = tags != NO_TAG
        part.found["tags"][rows[mended]] = tags[mended]
        if "confidence" in part.found:
            part.found["confidence"][rows[mended]] = probs[mended, tags[mended]]
