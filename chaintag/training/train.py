"""`chaintag.train`, which goes from data to a trained model in one call.

The command line shares its reading of the training data. Cross-validation, for --suspects, calls it for each fold.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from chaintag import files
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.partial import warn_of_absent_types
from chaintag.corpora.rule_tokenizer import Rules
from chaintag.corpora.strings import column_names
from chaintag.corpora.text import TokenTable
from chaintag.devices import find_device
from chaintag.errors import ChaintagError
from chaintag.features.gazetteer import read_gazetteers
from chaintag.features.patterns import read_patterns
from chaintag.files import StrPath
from chaintag.formats.allowed_tags import AllowedTags, read_allowed_tags, tags_in, with_allowed_tags
from chaintag.formats.load import ColumnNames, Data, are_paths, as_list, paths_in, read_data, read_files, read_parts
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.inference.base import SETTING_NAMES
from chaintag.inference.decode import DecodeOptions
from chaintag.inference.methods import TaggingMethods
from chaintag.layers.embeddings import Lexicon
from chaintag.models.base import Model
from chaintag.models.kinds import model_class, new_model, without_empty_columns
from chaintag.models.pipeline import TrainablePipeline
from chaintag.models.tagger import Annotator, Tagger, public_model
from chaintag.scoring.compare import marks_spans, scores_by_sentence
from chaintag.scoring.suspects import Suspects
from chaintag.training.distillation import Distillation, hints_from_teacher
from chaintag.training.fit import DataSources, SaveOptions, fit
from chaintag.training.teacher import SharedOptions, Teacher, find_teacher
from chaintag.training.tokenizer import log_tokenizer_scores, train_tokenizer
from chaintag.training.trainer import checked_options
from chaintag.training.validation import DevSplit, choose_dev
from chaintag.training.weak_labels import WeakLabels

log = logging.getLogger(__name__)

_DEFAULT_KIND = "crf-awesome"
_DEFAULT_RNN_DIM = {"neural": 16, "neural-awesome": 128}
_LARGEST_DEV = 200_000  # tokens of INPUT that early stopping looks at

_FOLDS = 5
_LARGE_CORPUS = 100_000  # tokens, from which the feature CRF judges as well after a few passes as after many
_FEW_PASSES = {"rounds": 4, "is_brief": True}


def train(
    data: Data,
    dev: Data | None = None,
    kind: str = _DEFAULT_KIND,
    *,
    rnn_dim: int | None = None,
    encoder: str | None = None,
    pretrained: StrPath | None = None,
    teacher: StrPath | TaggingMethods | None = None,
    states: int | None = None,
    order: int | None = None,
    unigram: bool | None = None,
    features: ColumnNames | None = None,
    gazetteer: StrPath | Iterable[StrPath | Iterable[str]] | None = None,
    lexicon: StrPath | Lexicon | Tensor | None = None,
    finetune: bool | None = None,
    lexicon_only: bool | None = None,
    problex: bool | None = None,
    tag_dim: int | None = None,
    tag_dict: bool | None = None,
    allowed_tags: StrPath | Mapping[str, Iterable[str]] | None = None,
    patterns: StrPath | Iterable[StrPath | Mapping[str, Any]] | None = None,
    partial: Data | None = None,
    method: str | None = None,
    objective: str | None = None,
    loss: str | Callable[[Any], float | Tensor] | None = None,
    lr: float | None = None,
    reg: float | None = None,
    anchor: float | None = None,
    smoothing: float | Sequence[float] | None = None,
    raw_weight: float | None = None,
    minibatch_size: int | None = None,
    evalbatch_size: int | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
    no_early_stopping: bool | None = None,
    seed: int | None = None,
    format: str | None = None,
    column: ColumnNames | None = None,
    word_column: str | int | None = None,
    encoding: str | None = None,
    labels: str | Iterable[str] | None = None,
    unlabelled: str | None = None,
    tokenizer: bool | None = None,
    device: str | torch.device = "cpu",
    save_path: StrPath | None = None,
    **options: Any,
) -> Tagger | Annotator:
    """Train a new model. An option left as None has the model's own default, which serves for any corpus.

    Args:
        data: A path, a list of paths, a `TaggedCorpus`, sentences of (word, tag, set of tags or None), or records
            as an export has them, such as (text, {"entities": [(start, end, type)]}).
        dev: Data to stop early on. Without it, a CRF holds out some of `data`, and an HMM watches all of it.
        kind: "hmm", "crf" or "neural", any of those with "-awesome", or "baseline".
        rnn_dim: The width of a neural CRF: by default 16, or 128 for "neural-awesome".
        encoder: A neural CRF's "rnn", "lstm", "cnn" or "attention".
        pretrained: The name or the folder of a Hugging Face encoder to fine-tune. It needs no `kind`.
        teacher: A model, its file, or an encoder to fine-tune first, which tags the untagged part of `data`.
            With no tagged data, it may be a ready-made token classifier.
            A fine-tuned one is saved beside any `save_path`.
        states: How many tags an "hmm" is to induce from raw text.
        order: How many earlier tags a tag depends on: 0, 1, or for an HMM 2.
        unigram: The same as `order=0`.
        features: Other columns for an awesome or pretrained CRF to learn from.
        gazetteer: Names for those CRFs to look for: a path, or a list of paths and of lists of names.
        lexicon: Word embeddings: a path, a Hugging Face encoder's name or folder, a `Lexicon`, or a tensor with a row
            for each word.
        finetune: Whether to train the lexicon's vectors too.
        lexicon_only: Whether the emissions of an "hmm" or a "crf" come from the lexicon alone.
        problex: Whether a word's training counts are among its attributes.
        tag_dim: The rank of the transition scores.
        tag_dict: Whether a known word keeps to the tags that it was seen with.
        allowed_tags: The tags that some words keep to: a path, or a dictionary. The model remembers them.
        patterns: Names and regular expressions with their types: a path, or a list of paths and of patterns. They
            label any raw text, or else are rules that the model remembers.
        partial: More data, in any form that `data` may have. Each file is labelled only for the types that it holds.
        method: "sgd"; for an HMM also "em", "hard-em" or "mc-em"; with `states` also "gibbs" or "spectral".
        objective: "likelihood", "conditional", "perceptron" or "svm".
        loss: What to stop on: "cross_entropy", "viterbi_error", or a function of the model.
        lr: The learning rate.
        reg: The weight of an L2 pull toward zero.
        anchor: The weight of an L2 pull toward the starting parameters.
        smoothing: An HMM's λ, or several, of which the best is kept. `λ` is the same.
        raw_weight: For an HMM, the weight of an untagged sentence beside a tagged one.
        minibatch_size: Sentences in each step.
        evalbatch_size: Sentences between evaluations. `eval_interval` is the same.
        max_steps: The most sentences to train on, rounded up to a whole step.
        tolerance: The least relative gain that counts as a gain.
        no_early_stopping: Whether to train for all of `max_steps`, and keep the last model, better or not.
        seed: The same seed, options and number of threads give the same model on the CPU.
        format: The files' format, if it is not to be detected: "slash", "columns", "conllu" or "jsonl".
        column: The files' column of tags, by name or by number from 1; or a list of those, or "all".
        word_column: Their column of words.
        encoding: Their encoding, if it is neither UTF-8 nor UTF-16.
        labels: Names for the tags 0, 1, ..., which the model remembers.
        unlabelled: What an empty list of spans means: "outside", which is the default, or "raw".
        tokenizer: Whether to learn to cut prose too. With `column="all"` it does, if the data shows its spacing.
        device: "cpu", "cuda" or "mps".
        save_path: Where to save the model, even if training is interrupted.

    Returns:
        A `Tagger`, or an `Annotator` if `column` names several columns, or lemmas.
    """
    if pretrained is not None and kind == _DEFAULT_KIND:
        kind = "pretrained"
    items, dev_items = as_list(data), None if dev is None else as_list(dev)
    gazetteers = read_gazetteers(gazetteer, encoding)
    allowed = None if allowed_tags is None else read_allowed_tags(allowed_tags, encoding)
    settings = {name: options.pop(name) for name in SETTING_NAMES if name in options}  # those with no keyword above
    settings |= {"rnn_dim": _DEFAULT_RNN_DIM.get(kind) if rnn_dim is None else rnn_dim, "encoder": encoder}
    settings |= {"pretrained": pretrained, "states": states, "order": order, "unigram": unigram}
    settings |= {"features": features, "gazetteer": gazetteers, "lexicon": lexicon, "finetune": finetune}
    settings |= {"lexicon_only": lexicon_only, "problex": problex, "tag_dim": tag_dim, "tag_dict": tag_dict}
    settings = {name: value for name, value in settings.items() if value is not None}

    options |= {"method": method, "objective": objective, "lr": lr, "reg": reg, "anchor": anchor}
    options |= {"smoothing": smoothing, "raw_weight": raw_weight, "tolerance": tolerance, "seed": seed}
    options |= {"minibatch_size": minibatch_size, "evalbatch_size": evalbatch_size, "max_steps": max_steps}
    options |= {"no_early_stopping": no_early_stopping}

    options = checked_options(options)
    cls = model_class(kind, states)
    read_options = ReadOptions.from_python(format or "auto", column, encoding, word_column, labels, unlabelled)
    loss_name = None if callable(loss) else loss
    seed = options.get("seed", 0)
    columns = column_names(settings.get("features", ()))
    device = find_device(device)

    partial_items = [] if partial is None else as_list(partial)
    given = {
        "train": items,
        "partial": partial_items,
        "patterns": patterns,
        "dev": dev_items,
        "lexicon": lexicon,
        "gazetteer": gazetteer,
        "allowed_tags": allowed_tags,
    }
    flags: dict[str, Any] = {"loss": loss_name, "format": format}
    flags |= {"column": read_options.column, "word_column": read_options.word_column}
    flags |= {"encoding": encoding, "unlabelled": unlabelled, "tokenizer": tokenizer}
    paths = {role: paths_in(value) for role, value in given.items()}
    sources = DataSources(paths, {name: value for name, value in flags.items() if value})
    files.check_outputs([("model", save_path)], [*sources.all_paths(), *paths_in(teacher)])

    if isinstance(lexicon, str | os.PathLike):
        lexicon = settings["lexicon"] = Lexicon.read(lexicon, encoding)
    for_any_word = lexicon if isinstance(lexicon, Lexicon) else None  # a tensor's rows are those of one vocabulary
    weak_labels = WeakLabels(read_patterns(patterns, encoding), partial_items, for_any_word, seed, device)

    distillation = None
    if teacher is not None:
        distillation = Distillation(find_teacher(teacher, SharedOptions(device, seed, columns, gazetteers)), save_path)
        sources = distillation.with_teacher(sources)
    split, learned_tokenizer = read_training_data(
        cls,
        items,
        dev_items,
        read_options,
        features=columns,
        tokenizer=tokenizer,
        allowed_tags=allowed,
        loss=loss_name,
        seed=seed,
        distillation=distillation,
        weak_labels=weak_labels,
    )
    sources = weak_labels.with_guesses_noted(sources, split)

    def starting_model() -> TrainablePipeline:
        model = new_model(cls, split.training, seed=seed, **settings).to(device)
        model.tokenizer = learned_tokenizer
        if allowed:
            model.allow(allowed)
        model.patterns = weak_labels.rules
        return model

    watched = (lambda pipeline: loss(public_model(pipeline))) if callable(loss) else loss
    to = SaveOptions(save_path) if save_path else None
    model = fit(starting_model, split.training, split.dev, options, watched, sources, to)
    weak_labels.conclude(model, split)
    if distillation:
        distillation.student = model
        distillation.conclude(save_path)
    return public_model(model)


# Reading the training data


class TrainingData(NamedTuple):
    """The corpus and the dev data, with any tokeniser that was trained on the corpus."""

    split: DevSplit
    tokenizer: Any  # for any prose that the model is given


def read_training_data(
    cls: type[Model],
    data: Data | Corpus,
    dev: Data | Corpus | None,
    read_options: ReadOptions,
    *,
    features: tuple[str, ...],
    tokenizer: bool | None,
    allowed_tags: AllowedTags | None,
    loss: str | None,
    seed: int,
    distillation: Distillation | None,
    weak_labels: WeakLabels,
    saved: TrainablePipeline | None = None,
    read_input: Callable[[ModelHints], TokenTable | None] = lambda hints: None,
) -> TrainingData:
    """Read the corpus for a model of this class to learn from, and choose the text to stop on.

    The text to stop on is `dev`, or else what `read_input` returns, or else some of the corpus. `saved` is any model
    that is being trained further. The teacher of any `distillation` labels the raw text.
    """
    if cls.induces_tags and distillation:
        raise ChaintagError("--states induces tags of its own, so it cannot have a --teacher")
    if cls.induces_tags and (weak_labels.patterns or weak_labels.partial):
        raise ChaintagError("--states induces tags of its own, so it cannot have --patterns or --partial")
    corpus, hints = _read_corpus(
        data, read_options, features, tokenizer, seed, saved, distillation, weak_labels, allowed_tags
    )
    if cls.induces_tags:
        if corpus.text.has_tags:
            log.warning("--states learns from the words alone; the training files' tags are ignored")
        hints = replace(hints, tags=[])

    whole_input = read_input(hints)
    offered, dev_name = whole_input and whole_input.head(_LARGEST_DEV), None
    if dev is not None:
        offered = read_data(dev, replace(read_options, with_spacing=bool(hints.tokenizer)), hints)
        dev_name = f"--dev {dev}" if isinstance(dev, str) else "dev"
    if offered and hints.tokenizer:
        log_tokenizer_scores(hints.tokenizer_or_rules(default_rules=None), offered)
    if distillation:
        split = distillation.teach(corpus, hints, offered, dev_name, whole_input)
    else:
        if weak_labels.may_teach(saved):
            corpus = weak_labels.labelled_if_that_helps(corpus, offered)
        split = choose_dev(cls, corpus, list(hints.tags), offered, loss, dev_name)
    is_guessed = split.is_guessed or (weak_labels.has_guessed and not split.uses_offered_tags)
    return TrainingData(split._replace(is_guessed=is_guessed), hints.tokenizer)


def _read_corpus(
    data: Data | Corpus,
    read_options: ReadOptions,
    features: tuple[str, ...],
    tokenizer: bool | None,
    seed: int,
    saved: TrainablePipeline | None,
    distillation: Distillation | None,
    weak_labels: WeakLabels,
    allowed_tags: AllowedTags | None,
) -> tuple[Corpus, ModelHints]:
    """Read the data for a new model or a `saved` one, and train any tokeniser.

    The hints returned are those that the trained model will give, so that other text is read alike now and later.
    Raw prose for a teacher or for patterns is read last, so that it is tokenised as the student will tokenise text.
    """
    read_options = read_options.for_training(tokenizer)
    items: Any = as_list(data)
    prose: dict[StrPath, None] = {}

    patterns_may_teach = weak_labels.may_teach(saved) and not distillation

    def read(hints: ModelHints, chooses_rules: bool) -> TokenTable:
        prose.clear()
        set_aside = prose.setdefault if distillation or patterns_may_teach else None
        return _read_and_join(items, weak_labels, read_options, hints, chooses_rules, set_aside)

    before = saved.hints if saved else ModelHints().with_features(features)
    if distillation and isinstance(distillation.teacher, Teacher):
        before = before.with_features([*before.features, *distillation.teacher.model.features])
    text = read(before, chooses_rules=not saved)
    if distillation and text.raw_in_every_column.all():
        distillation.take_teacher_as_it_is()
        if not saved:
            teacher = cast(Teacher, distillation.teacher)
            before = hints_from_teacher(teacher.model, read_options).with_features(before.features)
            if not (are_paths(items) and any(map(files.is_stream, items))):
                text = read(before, chooses_rules=False)  # this time as the teacher would
    if not saved:
        text = without_empty_columns(text, read_options)
    if allowed_tags and not (saved or distillation or text.targets or text.tag_names):  # nothing else names any tags
        text = replace(with_allowed_tags(text, allowed_tags), tag_names=tags_in(allowed_tags))

    hints = before
    if not (before.tokenizer and saved and saved.is_interrupted):
        hints = replace(before, tokenizer=train_tokenizer(text, tokenizer, cast(Any, before.tokenizer), seed))
    text = weak_labels.with_partial_files_completed(text)
    if prose:
        if not (hints.tags or text.has_tags):  # then no tokens show how to cut it
            text.layout = text.layout._replace(rules=text.layout.rules or Rules())
        as_prose = ReadOptions("text", encoding=read_options.encoding)
        tokenized = read_files(list(prose), as_prose, hints.after(text).with_words_of(text))
        text = TokenTable.join([text, tokenized])
    if patterns_may_teach:
        text = weak_labels.labelled_if_all_raw(text)
    corpus = Corpus(text)
    return corpus, hints.after(corpus.text).with_words_of(text)


def _read_and_join(
    items: Any,
    weak_labels: WeakLabels,
    read_options: ReadOptions,
    hints: ModelHints,
    chooses_rules: bool,
    set_aside: Callable[[StrPath], None] | None,
) -> TokenTable:
    """Read the training data and the partial data as one text. Files are read together, so that all are cut alike."""
    partial_items: Any = weak_labels.partial
    if are_paths(items) and are_paths(partial_items):
        parts = read_parts([*items, *partial_items], read_options, hints, chooses_rules, set_aside)
        whole = [(path, text) for path, text in parts if path not in partial_items]
        partial = [text for path, text in parts if path in partial_items]
    else:
        whole = read_parts(items, read_options, hints, chooses_rules, set_aside)
        hints = hints.after(TokenTable.join([text for _, text in whole]))
        partial = [text for _, text in read_parts(partial_items, read_options, hints)] if partial_items else []
    warn_of_absent_types({str(path or "The training data"): text for path, text in whole}, partial)
    return weak_labels.joined([text for _, text in whole], partial, list(hints.tags))


# Cross-validation


def cross_validate(text: TokenTable, options: dict[str, Any]) -> Suspects:
    """Find suspect tags in each fold of the tagged sentences, by a model that `train` makes from the other folds."""
    fold_of = _folds(text)
    is_feature_crf = options.get("kind", _DEFAULT_KIND) == "crf-awesome" and not options.get("pretrained")
    if is_feature_crf and text.has_words and text.tag_counts.sum() > _LARGE_CORPUS:
        options = _FEW_PASSES | options
    gazetteers = read_gazetteers(options.get("gazetteer"), options.get("encoding"))  # once: one may be a generator
    options = options | {"gazetteer": gazetteers}
    suspects = Suspects()
    totals: dict[str, np.ndarray] = {}  # the numerator and the denominator of each column's score
    for fold in range(_FOLDS):
        log.info(f"Cross-validation: fold {fold + 1} of {_FOLDS}")
        held_out = text.select(fold_of == fold)
        model = train(Corpus(text.select(fold_of != fold)), **options)._pipeline  # type: ignore[arg-type]
        suspects.judge(model, held_out)
        for name, tagging in model.tag_columns(held_out, DecodeOptions()).items():
            of_fold = scores_by_sentence(held_out.of_column(name), tagging.as_text(), marks_spans(text.of_column(name)))
            totals[name] = totals.get(name, 0) + of_fold.sum(0)

    for name, (numerator, denominator) in totals.items():
        measure = "F1" if marks_spans(text.of_column(name)) else "accuracy"
        in_column = f" in column {name}" if name else ""
        log.info(f"Cross-validated {measure}{in_column}: {numerator / max(1, denominator):.2%}")
    return suspects


def _folds(text: TokenTable) -> np.ndarray:
    """(S,) the fold of each sentence, or -1 for a raw one. Copies of a sentence share theirs."""
    numbers: dict[object, int] = {}
    is_raw = text.raw_in_every_column.tolist()
    keys = zip(text.sentence_keys(), is_raw, strict=True)
    folds = np.array([-1 if raw else numbers.setdefault(key, len(numbers)) % _FOLDS for key, raw in keys])
    if len(numbers) < _FOLDS:
        raise ChaintagError(f"--suspects needs at least {_FOLDS} different tagged sentences, and has {len(numbers)}")
    return folds
