"""The teacher tags the untagged text, a block at a time. Each block is kept, so that an interruption loses little."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chaintag.corpora.answer import Answer
from chaintag.corpora.cutting.english import plain_spelling
from chaintag.corpora.numbering import numbered_tags
from chaintag.corpora.reading.options import Known
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.progress import stage
from chaintag.runtime import processes
from chaintag.tagging.choices import Decoding
from chaintag.tagging.table_model import PLAIN, TableModel
from chaintag.teaching.places import digest
from chaintag.teaching.teacher import Teacher

log = logging.getLogger(__name__)

_SPACES_AND_QUOTES = re.compile(r"""[\s"'`]""")
_BLOCK = 8192  # tokens: half a minute's work for a base-size encoder on one core

Tags = dict[str, list[str | None]]  # each token's, in each of the student's columns


def sentences_to_label(text: Text, measuring: Sequence[Text]) -> np.ndarray:
    """(S,) the sentences that lack tags. None has the words of a tagged sentence of the `measuring` texts.

    Nor is a raw sentence labelled if the text has it with tags too, since the given ones win.
    """

    def among_the_tagged(others: Sequence[Text]) -> np.ndarray:
        tagged = {key for other in others for key in _without_spacing(other.select(~other.raw_in_every_column))}
        return np.array([key in tagged for key in keys], bool)

    keys, is_raw = _without_spacing(text), text.raw_in_every_column
    is_complete = np.logical_and.reduce([text.of_column(name).fully_tagged for name in text.answers or [PLAIN]])
    is_barred = among_the_tagged(measuring) | (is_raw & among_the_tagged([text]))
    if repeats := np.count_nonzero(is_raw & is_barred):
        log.info(f"Leaving out {repeats:,} raw sentences that are also in the tagged data or the dev data")

    chosen = ~is_complete & ~is_barred
    if not chosen.any():
        raise ChaintagError("--teacher has no raw text to label; add a file of untagged text to --train")
    tokens, tagged_tokens = text.lengths[chosen].sum(), text.lengths[is_complete].sum()
    if tokens < tagged_tokens:
        log.warning(f"The teacher has only {tokens:,} tokens to label, beside {tagged_tokens:,} tagged; it needs more")
    return chosen


def _without_spacing(text: Text) -> list[object]:
    """For each sentence, a key that is the same however it was cut into tokens, and its quotes were spelled."""
    if not text.has_words:
        return list(text.sentence_keys())
    plain = [_SPACES_AND_QUOTES.sub("", plain_spelling(form)) for form in text.forms]
    return ["".join(plain[word] for word in words) for words in text.split(text.words.tolist())]


def labelled(
    text: Text, chosen: np.ndarray, teacher: Teacher, sources: Mapping[str, str], known: Known, path: Path | None
) -> Text:
    """The text with the teacher's tags wherever the `chosen` sentences (S,) had none, and no raw sentences left.

    `sources` has the teacher's name for each column that it teaches, and `known` has all of the student's.
    """
    taught = _tags_of(text.select(chosen), teacher, sources, _Blocks(path))
    places = np.flatnonzero(text.per_token(chosen)).tolist()

    answers = {}
    for name, of_column in (known.columns or {PLAIN: known}).items():
        tags = text.of_column(name).tag_of_each_token()
        for place, tag in zip(places, taught.get(name, ()), strict=False):
            tags[place] = tags[place] or tag
        answers[name] = Answer(*numbered_tags(tags), of_column.layout, of_column.are_lemmas)
    text = replace(text, layout=known.layout).with_answers(answers)
    if not known.columns:
        text = text.of_column(PLAIN)
    return text.select(~text.raw_in_every_column)


class _Blocks:
    """The tags of the blocks that are done, under their digests. Any file has a line of JSON for each."""

    def __init__(self, path: Path | None) -> None:
        self._path = path if processes.is_first() else None
        self.earlier: dict[str, Tags] = {}
        for line in path.read_bytes().splitlines() if path and path.exists() else ():
            with suppress(ValueError, TypeError):  # a line may have been cut short
                self.earlier.update([json.loads(line)])

    def add(self, key: str, tags: Tags) -> None:
        if self._path:
            with open(self._path, "a", encoding="ascii") as stream:
                stream.write("\n" + json.dumps([key, tags]))


def _tags_of(text: Text, teacher: Teacher, sources: Mapping[str, str], done: _Blocks) -> Tags:
    blocks = [(digest(teacher.identity, sources, block), block) for block in text.blocks(_BLOCK)]
    tokens_done = sum(len(block.words) for key, block in blocks if key in done.earlier)
    earlier = f", of which an earlier run did {tokens_done:,}" if tokens_done else ""
    log.info(f"The teacher labels {len(text):,} sentences with {len(text.words):,} tokens{earlier}")

    taught: Tags = {name: [] for name in sources}
    with stage("Labelling", len(text.words), "token", tokens_done) as labelling:
        for key, block in blocks:
            tags = done.earlier.get(key)
            if tags is None:
                tags = _tags_of_block(block, teacher.model, sources)
                done.add(key, tags)
                labelling.advance(len(block.words))
            for name in sources:
                taught[name] += tags[name]
    return taught


def _tags_of_block(block: Text, model: TableModel[Any], sources: Mapping[str, str]) -> Tags:
    """The teacher's best tagging among those that agree with the given tags."""
    taggings = model.annotate(_for_the_teacher(block, model, sources), Decoding(keep_tags=True))
    return {name: taggings[source].tag_of_each_token() for name, source in sources.items()}


def _for_the_teacher(text: Text, model: TableModel[Any], sources: Mapping[str, str]) -> Text:
    """The text with the teacher's columns, and in them only tags that the teacher has."""
    answers = {}
    for name, source in sources.items():
        column = text.of_column(name)
        tags = column.tag_of_each_token()
        if source in model.models:
            its_tags = set(model.models[source].counts.tags)
            tags = [tag if tag in its_tags else None for tag in tags]
        answers[source] = Answer(*numbered_tags(tags), text.layout, source not in model.models, column.sets)
    text = replace(text, layout=text.layout._replace(rules=None)).with_answers(answers)  # it takes tokens as they are
    return text.of_column(PLAIN) if model.is_plain else text
