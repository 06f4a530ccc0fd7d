"""Reading the files that the flags name."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

from chaintag.cli.tagging import flagged_reading, input_reading
from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.corpus import Corpus, word_frequencies
from chaintag.corpora.reading import Known, Reading, read_text
from chaintag.frozen.tokenizer import Tokenizer
from chaintag.models.baseline import Baseline
from chaintag.models.creation import with_filled_columns
from chaintag.models.kinds import model_class
from chaintag.runtime import files
from chaintag.tagging.choices import check_keepable
from chaintag.tagging.table_model import PLAIN
from chaintag.training.stopping import Split, choose_dev
from chaintag.training.tokenizer import tokenizer_for

log = logging.getLogger(__name__)

_LARGEST_DEV = 200_000  # tokens of INPUT that early stopping looks at


def training_and_dev(saved: MultiModel | None, args: Namespace) -> tuple[Split, Tokenizer | None]:
    """The corpus to learn from, the text to stop on, and any tokeniser, which must cut that text.

    A broken INPUT is found now, not after training.
    """
    cls = _class_of(saved, args)
    before = saved.known if saved else Known().with_features((args.features or ()) if "features" in cls.accepts else ())
    text = read_text(args.train, _training_reading(args).for_training(args.tokenizer), before, chooses_rules=not saved)
    corpus = Corpus(text if saved else with_filled_columns(text, _training_reading(args)))
    if cls.induces_tags and corpus.text.has_tags:
        log.warning("--states learns from the words alone; the training files' tags are ignored")

    tokenizer = saved.tokenizer if saved else None
    if not (tokenizer and saved and saved.is_interrupted):
        tokenizer = tokenizer_for(text, args.tokenizer, tokenizer, args.seed or 0)

    known = replace(before.after(corpus.text), frequency=_frequency(corpus, before), tokenizer=tokenizer)
    if cls.induces_tags:
        known = replace(known, tags=[])
    tags = list(known.tags)
    offered = None
    if args.input and not files.is_stream(args.input):
        whole_input = read_text([args.input], input_reading(args), known)
        for name, of_column in (known.columns or {PLAIN: known}).items():
            if args.keep_tags and of_column.tags:
                check_keepable(whole_input.of_column(name).tag_names, of_column.tags)
        offered = whole_input.head(_LARGEST_DEV)
    elif args.input and args.format == "text":
        known.cutter(usual_rules=None)  # a pipe cannot be tried, but a missing package can be found
    if args.dev:
        offered = read_text([args.dev], _training_reading(args), known)
    return choose_dev(cls, corpus, tags, offered, args.loss, insisted=args.dev and f"--dev {args.dev}"), tokenizer


def _class_of(saved: MultiModel | None, args: Namespace) -> type[Model]:
    """The class of each column's model. A lemmatiser alone asks as little of the data as the baseline does."""
    if saved is None:
        return model_class(args.kind, args.states)
    return type(saved.lead) if saved.models else Baseline


def _training_reading(args: Namespace) -> Reading:
    """How to read the training and dev files. `--format text` is not for them, since only INPUT can be prose."""
    return replace(flagged_reading(args), format="auto" if args.format == "text" else args.format)


def _frequency(corpus: Corpus, before: Known) -> Callable[[str], float]:
    """Each word's frequency as the trained model will know it, so that INPUT is cut the same way now and later."""
    counts = word_frequencies(corpus.text)
    return lambda word: counts[word] + before.frequency(word)
