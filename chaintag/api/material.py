"""Reading what a model is to learn from, for the command line and for `chaintag.train`."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.allowed_tags import AllowedTags, tags_in, with_allowed_tags
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.data import Data, are_paths, held, text_of_data
from chaintag.corpora.reading.loading import read_text
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.models.creation import with_filled_columns
from chaintag.runtime import files
from chaintag.runtime.files import StrPath
from chaintag.teaching.columns import inherited
from chaintag.teaching.lesson import Lesson
from chaintag.teaching.teacher import Encoder, Teacher
from chaintag.training.stopping import Split, choose_dev
from chaintag.training.tokenizer import tokenizer_for

log = logging.getLogger(__name__)

_LARGEST_DEV = 200_000  # tokens of INPUT that early stopping looks at


class Material(NamedTuple):
    split: Split
    tokenizer: Any  # which must cut any text that the model is given


def read_material(
    cls: type[Model],
    data: Data | Corpus,
    dev: Data | Corpus | None,
    reading: Reading,
    *,
    features: tuple[str, ...],
    tokenizer: bool | None,
    allowed_tags: AllowedTags | None,
    loss: str | None,
    seed: int,
    lesson: Lesson | None,
    saved: MultiModel | None = None,
    read_input: Callable[[Known], Text | None] = lambda known: None,
) -> Material:
    """The corpus for a model of this class to learn from, and the text to stop on.

    That is `dev`, or else any INPUT, or else some of the corpus. The teacher of any `lesson` labels the raw text.
    """
    if cls.induces_tags and lesson:
        raise ChaintagError("--states induces tags of its own, so it cannot have a --teacher")
    teacher = lesson.teacher if lesson else None
    corpus, known = _read_corpus(data, reading, features, tokenizer, seed, saved, teacher, allowed_tags)
    if cls.induces_tags:
        if corpus.text.has_tags:
            log.warning("--states learns from the words alone; the training files' tags are ignored")
        known = replace(known, tags=[])

    whole_input = read_input(known)
    offered, dev_name = whole_input and whole_input.head(_LARGEST_DEV), None
    if dev is not None:
        offered, dev_name = text_of_data(dev, reading, known), f"--dev {dev}" if isinstance(dev, str) else "dev"
    if lesson:
        return Material(lesson.teach(corpus, known, offered, dev_name, whole_input), known.tokenizer)
    return Material(choose_dev(cls, corpus, list(known.tags), offered, loss, dev_name), known.tokenizer)


def _read_corpus(
    data: Data | Corpus,
    reading: Reading,
    features: tuple[str, ...],
    tokenizer: bool | None,
    seed: int,
    saved: MultiModel | None,
    teacher: Teacher | Encoder | None,
    allowed_tags: AllowedTags | None,
) -> tuple[Corpus, Known]:
    """Read the data for a new model or a `saved` one, and train any tokeniser.

    What is known is as the trained model will know it, so that other text is read the same way now and later.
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
    return corpus, known.after(corpus.text).with_words_of(text)


def _has_a_pipe(items: Any) -> bool:
    return are_paths(items) and any(map(files.is_stream, items))
