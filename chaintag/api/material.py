"""Reading what a model is to learn from, for the command line and for `chaintag.train`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, cast

from chaintag.api.data import Data, are_paths, held, text_of_data
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.allowed_tags import AllowedTags, tags_in, with_allowed_tags
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.reading.loading import read_text
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.text import Text
from chaintag.models.creation import with_filled_columns
from chaintag.runtime import files
from chaintag.runtime.files import StrPath
from chaintag.teaching.columns import inherited
from chaintag.teaching.teacher import Encoder, Teacher
from chaintag.training.tokenizer import tokenizer_for


class Material(NamedTuple):
    corpus: Corpus
    known: Known  # as the trained model will know it, so that other text is read the same way now and later


def read_material(
    data: Data | Corpus,
    reading: Reading,
    features: tuple[str, ...],
    tokenizer: bool | None,
    seed: int,
    saved: MultiModel | None = None,
    teacher: Teacher | Encoder | None = None,
    allowed_tags: AllowedTags | None = None,
) -> Material:
    """Read the data for a new model or a `saved` one, and train any tokeniser.

    Raw prose for a `teacher` is read last, so that it is cut as the student will cut text.
    """
    reading, items = reading.for_training(tokenizer), held(data)
    prose: dict[StrPath, None] = {}

    def read(known: Known, chooses_rules: bool) -> Text:
        return text_of_data(items, reading, known, chooses_rules, set_aside=prose.setdefault if teacher else None)

    before = saved.known if saved else Known().with_features(features)
    if isinstance(teacher, Teacher):
        before = before.with_features([*before.features, *teacher.model.features])
    text = read(before, chooses_rules=not saved)
    if isinstance(teacher, Teacher) and not saved and text.raw_in_every_column.all():
        before = inherited(teacher.model, reading).with_features(before.features)
        if not _has_a_pipe(items):
            text = read(before, chooses_rules=False)  # this time as the teacher would
    if not saved:
        text = with_filled_columns(text, reading)
    if allowed_tags and not (saved or teacher or text.answers or text.tag_names):  # it is all that names any tags
        text = replace(with_allowed_tags(text, allowed_tags), tag_names=tags_in(allowed_tags))

    known = before
    if not (before.tokenizer and saved and saved.is_interrupted):
        known = replace(before, tokenizer=tokenizer_for(text, tokenizer, cast(Any, before.tokenizer), seed))
    if prose:
        cut = read_text(list(prose), Reading("text", encoding=reading.encoding), known.after(text).with_words_of(text))
        text = Text.join([text, cut])
    corpus = Corpus(text)
    return Material(corpus, known.after(corpus.text).with_words_of(text))


def _has_a_pipe(items: Any) -> bool:
    return are_paths(items) and any(map(files.is_stream, items))
