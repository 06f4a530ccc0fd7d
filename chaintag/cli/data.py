"""Reading the files that the flags name."""

from __future__ import annotations

import logging
from argparse import Namespace

from chaintag.cli.model_choice import class_of_new_model
from chaintag.core.decoding import check_keepable
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.formats import Reading
from chaintag.corpora.loading import read_text
from chaintag.corpora.text import Layout
from chaintag.models.tagger import Tagger
from chaintag.runtime import files
from chaintag.training.stopping import Split, choose_dev

log = logging.getLogger(__name__)

_LARGEST_DEV = 200_000  # tokens of INPUT that early stopping looks at


def input_reading(args: Namespace, learned: Layout) -> Reading:
    return Reading(args.format, args.column, args.encoding, learned, to_tag=True)


def training_and_dev(saved: Tagger | None, args: Namespace) -> Split:
    """The corpus to learn from, and the text to stop on. A broken INPUT is found now, not after training."""
    cls = type(saved) if saved else class_of_new_model(args)
    tags = saved.gold_tagset if saved else []
    layout = saved.state.layout if saved else Layout()

    corpus = Corpus(read_text(args.train, _training_reading(args, layout), tags))
    layout = layout.updated(corpus.text.layout)
    if not cls.induces_tags:
        tags = [*tags, *corpus.text.tag_names]
    elif corpus.text.has_tags:
        log.warning("--states learns from the words alone; the training files' tags are ignored")

    offered = None
    if not files.is_stream(args.input):
        whole_input = read_text([args.input], input_reading(args, layout), tags, lambda word: word in corpus.vocab)
        if args.keep_tags and tags:
            check_keepable(whole_input.tag_names, tags)
        offered = whole_input.head(_LARGEST_DEV)
    if args.dev:
        offered = read_text([args.dev], _training_reading(args, layout), tags)
    return choose_dev(cls, corpus, tags, offered, args.loss, insisted=args.dev and f"--dev {args.dev}")


def _training_reading(args: Namespace, learned: Layout) -> Reading:
    """Only INPUT can be prose."""
    return Reading("auto" if args.format == "text" else args.format, args.column, args.encoding, learned)
