"""The teacher in distillation: opening or fine-tuning it, and having it label raw text.

A fine-tuned teacher and the tags so far are kept beside the student's file, each with a digest of what it was made
from, so that an interrupted run can go on.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from chaintag import files, process
from chaintag.corpora.rule_tokenizer import plain_spelling
from chaintag.corpora.tags import numbered_tags
from chaintag.corpora.text import TargetColumn, TokenTable
from chaintag.errors import ChaintagError, require_extra
from chaintag.features.gazetteer import Gazetteer
from chaintag.files import StrPath
from chaintag.formats.options import ModelHints
from chaintag.inference.decode import DecodeOptions
from chaintag.inference.methods import TaggingMethods
from chaintag.inference.model_file import ModelFile
from chaintag.inference.pipeline import PLAIN, Pipeline
from chaintag.layers.hub import EncoderFiles
from chaintag.models.kinds import new_model, open_pipeline
from chaintag.models.pipeline import TrainablePipeline
from chaintag.models.pretrained import PretrainedCRF
from chaintag.models.token_classifier import TokenClassifier
from chaintag.progress import stage
from chaintag.training.fit import SaveOptions, fit
from chaintag.training.validation import DevSplit

log = logging.getLogger(__name__)

_MODEL_SUFFIXES = (".pkl", ".pickle", ".pt", ".checkpoint")
_SPACES_AND_QUOTES = re.compile(r"""[\s"'`]""")
_ENOUGH_ALONE = 10_000  # tokens
_BLOCK = 8192  # tokens: half a minute's work for a base-size encoder on one core

_Tags = dict[str, list[str | None]]  # each token's tag, in each of the student's columns


# Getting a teacher


def find_teacher(given: StrPath | TaggingMethods, shared: SharedOptions) -> Teacher | UntunedEncoder:
    """Return the model that was given, or the one in the file of that name, or else the encoder of that name."""
    if isinstance(given, TaggingMethods):
        return Teacher(given._pipeline)
    if not isinstance(given, str | os.PathLike):
        raise ChaintagError(f"the teacher is a model, a model's file or an encoder's name, not {given!r:.60}")
    if os.path.isfile(given):
        model = open_pipeline(ModelFile.read(given)).to(shared.device)
        log.info(f"Loaded the {model.kind} model {given}, as the teacher")
        return Teacher(model, given, files.sha256(given))
    if os.fspath(given).endswith(_MODEL_SUFFIXES) and not os.path.isdir(given):
        raise ChaintagError(f"there is no model {given} to be the teacher")
    require_extra("pretrained", "An encoder as --teacher")
    return UntunedEncoder(os.fspath(given), shared)


@dataclass
class Teacher:
    """A trained model, and its file if it has one."""

    model: Pipeline[Any]
    path: StrPath | None = None
    identity: str = field(default_factory=lambda: os.urandom(16).hex())  # the same in any run with this teacher


class SharedOptions(NamedTuple):
    """The student's options that hold for its teacher too."""

    device: str | torch.device
    seed: int
    features: tuple[str, ...]
    gazetteers: Sequence[Gazetteer]


@dataclass
class UntunedEncoder:
    """A teacher on the Hugging Face hub or in a folder. It is fine-tuned first, if there is any tagged data."""

    name: str
    shared: SharedOptions

    def fine_tuned(self, split: DevSplit, tokenizer: Any, path: Path | None) -> Teacher:
        """Fine-tune the encoder, and save it to any `path`. An earlier run's work there on the same data is reused."""
        split = DevSplit(split.training.with_text(split.training.text.without_lemmas()), split.dev.without_lemmas())
        device, seed, features, gazetteers = self.shared
        tagged = split.training.text.select(~split.training.text.raw_in_every_column)
        fingerprint = _digest(self.name, seed, features, [each.names for each in gazetteers], tagged, split.dev)
        if path and (finished := self._saved_teacher(path, fingerprint)):
            log.info(f"The teacher {path} was fine-tuned on this very data, so it is used as it is")
            return Teacher(finished, path, fingerprint)

        model = self._saved_teacher(files.checkpoint_path(path), fingerprint) if path else None
        if model is None:
            settings: dict[str, Any] = {"pretrained": self.name, "features": features, "gazetteer": gazetteers}
            model = new_model(PretrainedCRF, split.training, seed=seed, **settings).to(device)
            model.first_model.state.lesson = fingerprint
        model.tokenizer = tokenizer
        untrained = model
        # An unfinished model must not pass for the teacher, so only its checkpoint is kept.
        to = SaveOptions(path, when_interrupted=False) if path else None
        fit(lambda: untrained, split.training, split.dev, {"seed": seed}, to=to)
        if path:
            log.info(f"Saved the teacher to {path}")
        return Teacher(model, path, fingerprint)

    def ready_made(self) -> Teacher:
        """Return the token classifier of this name. A bare encoder has no tags to teach."""
        encoder = EncoderFiles(self.name)
        if not TokenClassifier.is_in(encoder):
            raise ChaintagError(
                f"the teacher {self.name} must be fine-tuned, so --train needs tagged text too; "
                "or name a token classifier, such as dslim/bert-base-NER"
            )
        model = TrainablePipeline([PLAIN], {PLAIN: TokenClassifier(encoder)}).to(self.shared.device)
        log.info(f"The teacher is the token classifier {self.name}, as it is")
        return Teacher(model, identity=_digest(self.name, encoder.description.config))

    def _saved_teacher(self, path: Path, fingerprint: str) -> TrainablePipeline | None:
        """Open the teacher at `path` if it has this fingerprint. Another teacher may be replaced, but no other file."""
        files.check_writable(path)
        if not path.exists():
            return None
        try:
            saved = ModelFile.read(path)
            saved_fingerprint = next(iter(saved.descriptions.values()))["state"].get("lesson")
        except (ChaintagError, StopIteration):
            saved_fingerprint = None
        if saved_fingerprint is None:
            raise ChaintagError(f"the teacher would replace {path}, which --teacher did not make; move it first")
        return open_pipeline(saved).to(self.shared.device) if saved_fingerprint == fingerprint else None


# Labelling


def sentences_to_label(text: TokenTable, held_out: Sequence[TokenTable]) -> np.ndarray:
    """(S,) whether the teacher is to label each sentence, which must lack some tags, and be no repeat."""
    is_complete = np.logical_and.reduce([text.of_column(name).fully_tagged for name in text.targets or [PLAIN]])
    chosen = ~is_complete & ~tagged_elsewhere(text, held_out)
    if not chosen.any():
        raise ChaintagError("--teacher has no raw text to label; add a file of untagged text to --train")
    tokens, tagged_tokens = text.lengths[chosen].sum(), text.lengths[is_complete].sum()
    if tokens < tagged_tokens:
        log.warning(f"The teacher has only {tokens:,} tokens to label, beside {tagged_tokens:,} tagged; it needs more")
    elif not tagged_tokens and tokens < _ENOUGH_ALONE:
        log.warning(f"The teacher has only {tokens:,} tokens to label; a student with no other data needs far more")
    return chosen


def tagged_elsewhere(text: TokenTable, held_out: Sequence[TokenTable]) -> np.ndarray:
    """(S,) whether each sentence is barred from getting guessed tags, since it has been given true ones.

    It is barred if it has the words of a tagged sentence of the `held_out` texts. So is a raw sentence that the text
    also has with tags.
    """

    def among_the_tagged(others: Sequence[TokenTable]) -> np.ndarray:
        tagged = {key for other in others for key in _without_spacing(other.select(~other.raw_in_every_column))}
        return np.array([key in tagged for key in keys], bool)

    keys, is_raw = _without_spacing(text), text.raw_in_every_column
    is_barred = among_the_tagged(held_out) | (is_raw & among_the_tagged([text]))
    if repeats := np.count_nonzero(is_raw & is_barred):
        log.info(f"Leaving out {repeats:,} raw sentences that are also in the tagged data or the dev data")
    return is_barred


def _without_spacing(text: TokenTable) -> list[object]:
    """A key for each sentence, which is the same however it was tokenised and however its quotes were spelled."""
    if not text.has_words:
        return list(text.sentence_keys())
    plain = [_SPACES_AND_QUOTES.sub("", plain_spelling(form)) for form in text.forms]
    return ["".join(plain[word] for word in words) for words in text.split(text.words.tolist())]


def with_teachers_tags(
    text: TokenTable,
    chosen: np.ndarray,
    teacher: Teacher,
    column_map: Mapping[str, str],
    hints: ModelHints,
    path: Path | None,
) -> TokenTable:
    """Return the text with the teacher's tags wherever the `chosen` sentences (S,) had none, and no raw sentences.

    `column_map` has the teacher's name for each column that it teaches, and `hints` has all the student's columns.
    The tags are kept at any `path` as they are made.
    """
    taught = _tags_of(text.select(chosen), teacher, column_map, _BlockCache(path))
    places = np.flatnonzero(text.per_token(chosen)).tolist()

    targets = {}
    for name, column_hints in (hints.columns or {PLAIN: hints}).items():
        tags = text.of_column(name).tag_of_each_token()
        for place, tag in zip(places, taught.get(name, ()), strict=False):
            tags[place] = tags[place] or tag
        targets[name] = TargetColumn(*numbered_tags(tags), column_hints.layout, column_hints.are_lemmas)
    text = replace(text, layout=hints.layout, guessed=chosen).with_targets(targets)
    if not hints.columns:
        text = text.of_column(PLAIN)
    return text.select(~text.raw_in_every_column)


def _tags_of(text: TokenTable, teacher: Teacher, column_map: Mapping[str, str], cache: _BlockCache) -> _Tags:
    """Label the text a block at a time. Each block is kept, so that an interruption loses little."""
    blocks = [(_digest(teacher.identity, column_map, block), block) for block in text.blocks(_BLOCK)]
    tokens_done = sum(len(block.words) for key, block in blocks if key in cache.earlier)
    earlier = f", of which an earlier run did {tokens_done:,}" if tokens_done else ""
    log.info(f"The teacher labels {len(text):,} sentences with {len(text.words):,} tokens{earlier}")

    taught: _Tags = {name: [] for name in column_map}
    with stage("Labelling", len(text.words), "token", tokens_done) as labelling:
        for key, block in blocks:
            tags = cache.earlier.get(key)
            if tags is None:
                tags = _tags_of_block(block, teacher.model, column_map)
                cache.add(key, tags)
                labelling.advance(len(block.words))
            for name in column_map:
                taught[name] += tags[name]
    return taught


def _tags_of_block(block: TokenTable, model: Pipeline[Any], column_map: Mapping[str, str]) -> _Tags:
    """Return the teacher's best tagging among those that agree with the given tags."""
    taggings = model.annotate(_for_the_teacher(block, model, column_map), DecodeOptions(keep_tags=True))
    return {name: taggings[source].tag_of_each_token() for name, source in column_map.items()}


def _for_the_teacher(text: TokenTable, model: Pipeline[Any], column_map: Mapping[str, str]) -> TokenTable:
    """Return the text with the teacher's columns, and in them only tags that the teacher has."""
    text = replace(text, layout=text.layout._replace(rules=None))  # it takes the student's tokens as they are
    targets = {}
    for name, source in column_map.items():
        column = text.of_column(name)
        tags = column.tag_of_each_token()
        if source in model.models:
            its_tags = set(model.models[source].counts.tags)
            tags = [tag if tag in its_tags else None for tag in tags]
        targets[source] = TargetColumn(*numbered_tags(tags), text.layout, source not in model.models, column.sets)
    text = text.with_targets(targets)
    return text.of_column(PLAIN) if model.is_plain else text


# Keeping the teacher's work


def teacher_path(student_path: StrPath) -> Path:
    """The path of a fine-tuned teacher: small.teacher.pkl for small.pkl."""
    path = Path(student_path)
    return path.with_name(f"{path.stem}.teacher{path.suffix}")


class _BlockCache:
    """The tags of the blocks that are already labelled, by their digests. Any file has a line of JSON for each."""

    def __init__(self, path: Path | None) -> None:
        self._path = path if process.is_first() else None
        self.earlier: dict[str, _Tags] = {}
        for line in path.read_bytes().splitlines() if path and path.exists() else ():
            with suppress(ValueError, TypeError):  # a line may have been cut short
                self.earlier.update([json.loads(line)])

    def add(self, key: str, tags: _Tags) -> None:
        if self._path:
            with open(self._path, "a", encoding="ascii") as stream:
                stream.write("\n" + json.dumps([key, tags]))


def _digest(*things: object) -> str:
    """A hash of these texts and plain values, which tells a later run what a file was made from."""
    return hashlib.blake2b(json.dumps(things, default=_table_as_json).encode(), digest_size=16).hexdigest()


def _table_as_json(text: TokenTable) -> list[object]:
    """All that a model can see of a text, however its words and tags are numbered."""
    tags = [text.of_column(name).tag_of_each_token() for name in ("", *text.targets)]
    columns = [[column.values[cell] for cell in column.cells.tolist()] for column in text.columns.values()]
    return [text.sentence_keys(), tags, columns]
