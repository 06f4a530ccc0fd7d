"""Reading the files that the flags name."""

from __future__ import annotations

import logging
from argparse import Namespace
from dataclasses import replace
from typing import Any

from chaintag.api.material import read_material
from chaintag.cli.tagging import input_reading, training_reading
from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.reading import Known, read_text
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime import files
from chaintag.tagging.choices import check_keepable
from chaintag.tagging.table_model import PLAIN
from chaintag.teaching.lesson import Lesson
from chaintag.training.stopping import Split, choose_dev

log = logging.getLogger(__name__)

_LARGEST_DEV = 200_000  # tokens of INPUT that early stopping looks at


def training_and_dev(cls: type[Model], saved: MultiModel | None, args: Namespace) -> tuple[Split, Any]:
    """The corpus to learn from, the text to stop on, and any tokeniser, which must cut that text.

    A broken INPUT is found now, not after training.
    """
    lesson: Lesson | None = args.lesson
    features = (args.features or ()) if "features" in cls.accepts else ()
    teacher = lesson.teacher if lesson else None
    corpus, known = read_material(
        args.train, training_reading(args), features, args.tokenizer, args.seed or 0, saved, teacher, args.allowed_tags
    )
    if cls.induces_tags and lesson:
        raise ChaintagError("--states induces tags of its own, so it cannot have a --teacher")
    if cls.induces_tags and corpus.text.has_tags:
        log.warning("--states learns from the words alone; the training files' tags are ignored")
    if cls.induces_tags:
        known = replace(known, tags=[])

    whole_input = _whole_input(args, known)
    offered = whole_input and whole_input.head(_LARGEST_DEV)
    if args.dev:
        offered = read_text([args.dev], training_reading(args), known)
    insisted = args.dev and f"--dev {args.dev}"
    if lesson:
        return lesson.teach(corpus, known, offered, insisted, whole_input), known.tokenizer
    return choose_dev(cls, corpus, list(known.tags), offered, args.loss, insisted), known.tokenizer


def _whole_input(args: Namespace, known: Known) -> Text | None:
    """INPUT, unless there is none, or it is a pipe."""
    if not args.input or files.is_stream(args.input):
        if args.input and args.format == "text":
            known.cutter(usual_rules=None)  # a pipe cannot be tried, but a missing package can be found
        return None
    text = read_text([args.input], input_reading(args), known)
    for name, of_column in (known.columns or {PLAIN: known}).items():
        if args.keep_tags and of_column.tags:
            check_keepable(text.of_column(name), list(of_column.tags))
    return text
