"""`chaintag.train`: from data to a trained model in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from chaintag.api.material import read_material
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.allowed_tags import read_allowed_tags
from chaintag.corpora.arguments import column_names
from chaintag.corpora.data import Columns, Data, held, paths_in
from chaintag.corpora.reading.options import Reading
from chaintag.features.gazetteer import read_gazetteers
from chaintag.hardware.devices import find_device
from chaintag.layers.lexicon import Lexicon
from chaintag.models.annotator import Annotator, public_face
from chaintag.models.creation import new_model
from chaintag.models.kinds import model_class
from chaintag.models.tagger import Tagger
from chaintag.runtime import guard
from chaintag.runtime.files import StrPath
from chaintag.tagging.methods import TaggingMethods
from chaintag.tagging.settings import SETTING_NAMES
from chaintag.teaching.lesson import Lesson
from chaintag.teaching.teacher import Shared, find_teacher
from chaintag.training.fit import Saving, Sources, fit
from chaintag.training.options import checked_options

_USUAL_KIND = "crf-awesome"
_USUAL_RNN_DIM = {"neural": 16, "neural-awesome": 128}


def train(
    data: Data,
    dev: Data | None = None,
    kind: str = _USUAL_KIND,
    *,
    rnn_dim: int | None = None,
    encoder: str | None = None,
    pretrained: StrPath | None = None,
    teacher: StrPath | TaggingMethods | None = None,
    states: int | None = None,
    order: int | None = None,
    unigram: bool | None = None,
    features: Columns | None = None,
    gazetteer: StrPath | Iterable[StrPath | Iterable[str]] | None = None,
    lexicon: StrPath | Lexicon | Tensor | None = None,
    finetune: bool | None = None,
    lexicon_only: bool | None = None,
    problex: bool | None = None,
    tag_dim: int | None = None,
    tag_dict: bool | None = None,
    allowed_tags: StrPath | Mapping[str, Iterable[str]] | None = None,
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
    column: Columns | None = None,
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
            A fine-tuned one is saved beside any `save_path`.
        states: How many tags an "hmm" is to induce from raw text.
        order: How many earlier tags a tag depends on: 0, 1, or for an HMM 2.
        unigram: The same as `order=0`.
        features: Other columns for an awesome or pretrained CRF to learn from.
        gazetteer: Names for those CRFs to look for: a path, or a list of paths and of lists of names.
        lexicon: Word embeddings: a path, a `Lexicon`, or a tensor with a row for each word.
        finetune: Whether to train the lexicon's vectors too.
        lexicon_only: Whether the emissions of an "hmm" or a "crf" come from the lexicon alone.
        problex: Whether a word's training counts are among its attributes.
        tag_dim: The rank of the transition scores.
        tag_dict: Whether a known word keeps to the tags that it was seen with.
        allowed_tags: The tags that some words keep to: a path, or a dictionary. The model remembers them.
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
        max_steps: Sentences to train on in all, at most.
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
    if pretrained is not None and kind == _USUAL_KIND:
        kind = "pretrained"
    items, dev_items = held(data), None if dev is None else held(dev)
    gazetteers = read_gazetteers(gazetteer, encoding)
    allowed = None if allowed_tags is None else read_allowed_tags(allowed_tags, encoding)
    settings = {name: options.pop(name) for name in SETTING_NAMES if name in options}  # the private ones
    settings |= {"rnn_dim": _USUAL_RNN_DIM.get(kind) if rnn_dim is None else rnn_dim, "encoder": encoder}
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
    reading = Reading.from_python(format or "auto", column, encoding, word_column, labels, unlabelled)
    loss_name = None if callable(loss) else loss
    seed = options.get("seed", 0)
    columns = column_names(settings.get("features", ()))
    device = find_device(device)

    given = {"train": items, "dev": dev_items, "lexicon": lexicon, "gazetteer": gazetteer, "allowed_tags": allowed_tags}
    flags: dict[str, Any] = {
        "loss": loss_name,
        "format": format,
        "column": reading.column,
        "word_column": reading.word_column,
    }
    flags |= {"encoding": encoding, "unlabelled": unlabelled, "tokenizer": tokenizer}
    paths = {role: paths_in(value) for role, value in given.items()}
    sources = Sources(paths, {name: value for name, value in flags.items() if value})
    guard.check_outputs([("model", save_path)], [*sources.all_paths(), *paths_in(teacher)])

    lesson = None
    if teacher is not None:
        lesson = Lesson(find_teacher(teacher, Shared(device, seed, columns, gazetteers)), save_path)
        sources = lesson.added_to(sources)
    split, learned_tokenizer = read_material(
        cls,
        items,
        dev_items,
        reading,
        features=columns,
        tokenizer=tokenizer,
        allowed_tags=allowed,
        loss=loss_name,
        seed=seed,
        lesson=lesson,
    )

    def starting_model() -> MultiModel:
        model = new_model(cls, split.training, encoding=encoding, seed=seed, **settings).to(device)
        model.tokenizer = learned_tokenizer
        if allowed:
            model.allow(allowed)
        return model

    watched = (lambda multi: loss(public_face(multi))) if callable(loss) else loss
    to = Saving(save_path) if save_path else None
    model = fit(starting_model, split.training, split.dev, options, watched, sources, to)
    if lesson:
        lesson.student = model
        lesson.conclude(save_path)
    return public_face(model)
