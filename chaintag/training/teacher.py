"""Getting a teacher: from its file, or by fine-tuning an encoder."""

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
from chaintag.models.kinds import new_model, open_pipeline
from chaintag.models.multi import TrainablePipeline
from chaintag.models.pretrained import PretrainedCRF
from chaintag.progress import stage
from chaintag.training.early_stopping import Split
from chaintag.training.fit import SaveOptions, fit

log = logging.getLogger(__name__)


# The files that teaching keeps beside the student's, and the digests that say what they were made from.


def teacher_path(student_path: StrPath) -> Path:
    """Where a fine-tuned teacher is kept: small.teacher.pkl for small.pkl."""
    path = Path(student_path)
    return path.with_name(f"{path.stem}.teacher{path.suffix}")


def labels_path(student_path: StrPath) -> Path:
    """Where the teacher's tags are kept until the student is saved."""
    return Path(f"{student_path}.taught")


def digest(*things: object) -> str:
    """A short name for these texts and plain values, which changes if any of them does."""
    return hashlib.blake2b(json.dumps(things, default=_content).encode(), digest_size=16).hexdigest()


def _content(text: TokenTable) -> list[object]:
    """All that a model can see of a text, whatever its numbering."""
    tags = [text.of_column(name).tag_of_each_token() for name in ("", *text.targets)]
    columns = [[column.values[cell] for cell in column.cells.tolist()] for column in text.columns.values()]
    return [text.sentence_keys(), tags, columns]


# Getting a teacher: from its file, or by fine-tuning an encoder.


_SUFFIXES_OF_MODEL_FILES = (".pkl", ".pickle", ".pt", ".checkpoint")


@dataclass
class Teacher:
    """A trained model, and its file if it has one."""

    model: Pipeline[Any]
    path: StrPath | None = None
    identity: str = field(default_factory=lambda: os.urandom(16).hex())  # the same in any run with this teacher


class SharedOptions(NamedTuple):
    """Those of the student's options that hold for its teacher too."""

    device: str | torch.device
    seed: int
    features: tuple[str, ...]
    gazetteers: Sequence[Gazetteer]


@dataclass
class UntunedEncoder:
    """A teacher that is yet to be fine-tuned."""

    name: str
    shared: SharedOptions

    def fine_tuned(self, split: Split, tokenizer: Any, path: Path | None) -> Teacher:
        """Train it, and save it to any `path`. Whatever an earlier run left there of the same lesson is used."""
        split = Split(split.training.with_text(split.training.text.without_lemmas()), split.dev.without_lemmas())
        device, seed, features, gazetteers = self.shared
        tagged = split.training.text.select(~split.training.text.raw_in_every_column)
        lesson = digest(self.name, seed, features, [each.names for each in gazetteers], tagged, split.dev)
        if path and (finished := self._left_at(path, lesson)):
            log.info(f"The teacher {path} was fine-tuned on this very data, so it is used as it is")
            return Teacher(finished, path, lesson)

        model = self._left_at(files.checkpoint_path(path), lesson) if path else None
        if model is None:
            settings: dict[str, Any] = {"pretrained": self.name, "features": features, "gazetteer": gazetteers}
            model = new_model(PretrainedCRF, split.training, seed=seed, **settings).to(device)
            model.lead.state.lesson = lesson
        model.tokenizer = tokenizer
        # Unfinished, it must not pass for the teacher, so only its checkpoint is kept.
        untrained, to = model, SaveOptions(path, when_interrupted=False) if path else None
        fit(lambda: untrained, split.training, split.dev, {"seed": seed}, to=to)
        if path:
            log.info(f"Saved the teacher to {path}")
        return Teacher(model, path, lesson)

    def _left_at(self, path: Path, lesson: str) -> TrainablePipeline | None:
        """The teacher at `path` if it had this lesson. One of another may be replaced, but no other file may."""
        files.check_writable(path)
        if not path.exists():
            return None
        try:
            saved = ModelFile.read(path)
            its_lesson = next(iter(saved.descriptions.values()))["state"].get("lesson")
        except (ChaintagError, StopIteration):
            its_lesson = None
        if its_lesson is None:
            raise ChaintagError(f"the teacher would replace {path}, which --teacher did not make; move it first")
        return open_pipeline(saved).to(self.shared.device) if its_lesson == lesson else None


def find_teacher(given: StrPath | TaggingMethods, shared: SharedOptions) -> Teacher | UntunedEncoder:
    """The model that was given, the one in the file of that name, or else the encoder of that name."""
    if isinstance(given, TaggingMethods):
        return Teacher(given._pipeline)
    if not isinstance(given, str | os.PathLike):
        raise ChaintagError(f"the teacher is a model, a model's file or an encoder's name, not {given!r:.60}")
    if os.path.isfile(given):
        model = open_pipeline(ModelFile.read(given)).to(shared.device)
        log.info(f"Loaded the {model.kind} model {given}, as the teacher")
        return Teacher(model, given, files.sha256(given))
    if os.fspath(given).endswith(_SUFFIXES_OF_MODEL_FILES) and not os.path.isdir(given):
        raise ChaintagError(f"there is no model {given} to be the teacher")
    require_extra("pretrained", "An encoder as --teacher")
    return UntunedEncoder(os.fspath(given), shared)


# The teacher tags the untagged text, a block at a time. Each block is kept, so that an interruption loses little.


_SPACES_AND_QUOTES = re.compile(r"""[\s"'`]""")
_BLOCK = 8192  # tokens: half a minute's work for a base-size encoder on one core

Tags = dict[str, list[str | None]]  # each token's, in each of the student's columns


def sentences_to_label(text: TokenTable, measuring: Sequence[TokenTable]) -> np.ndarray:
    """(S,) the sentences that lack tags. None has the words of a tagged sentence of the `measuring` texts.

    Nor is a raw sentence labelled if the text has it with tags too, since the given ones win.
    """

    def among_the_tagged(others: Sequence[TokenTable]) -> np.ndarray:
        tagged = {key for other in others for key in _without_spacing(other.select(~other.raw_in_every_column))}
        return np.array([key in tagged for key in keys], bool)

    keys, is_raw = _without_spacing(text), text.raw_in_every_column
    is_complete = np.logical_and.reduce([text.of_column(name).fully_tagged for name in text.targets or [PLAIN]])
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


def _without_spacing(text: TokenTable) -> list[object]:
    """For each sentence, a key that is the same however it was cut into tokens, and its quotes were spelled."""
    if not text.has_words:
        return list(text.sentence_keys())
    plain = [_SPACES_AND_QUOTES.sub("", plain_spelling(form)) for form in text.forms]
    return ["".join(plain[word] for word in words) for words in text.split(text.words.tolist())]


def labelled(
    text: TokenTable,
    chosen: np.ndarray,
    teacher: Teacher,
    sources: Mapping[str, str],
    hints: ModelHints,
    path: Path | None,
) -> TokenTable:
    """The text with the teacher's tags wherever the `chosen` sentences (S,) had none, and no raw sentences left.

    `sources` has the teacher's name for each column that it teaches, and `hints` has all of the student's.
    """
    taught = _tags_of(text.select(chosen), teacher, sources, _Blocks(path))
    places = np.flatnonzero(text.per_token(chosen)).tolist()

    targets = {}
    for name, of_column in (hints.columns or {PLAIN: hints}).items():
        tags = text.of_column(name).tag_of_each_token()
        for place, tag in zip(places, taught.get(name, ()), strict=False):
            tags[place] = tags[place] or tag
        targets[name] = TargetColumn(*numbered_tags(tags), of_column.layout, of_column.are_lemmas)
    text = replace(text, layout=hints.layout).with_targets(targets)
    if not hints.columns:
        text = text.of_column(PLAIN)
    return text.select(~text.raw_in_every_column)


class _Blocks:
    """The tags of the blocks that are done, under their digests. Any file has a line of JSON for each."""

    def __init__(self, path: Path | None) -> None:
        self._path = path if process.is_first() else None
        self.earlier: dict[str, Tags] = {}
        for line in path.read_bytes().splitlines() if path and path.exists() else ():
            with suppress(ValueError, TypeError):  # a line may have been cut short
                self.earlier.update([json.loads(line)])

    def add(self, key: str, tags: Tags) -> None:
        if self._path:
            with open(self._path, "a", encoding="ascii") as stream:
                stream.write("\n" + json.dumps([key, tags]))


def _tags_of(text: TokenTable, teacher: Teacher, sources: Mapping[str, str], done: _Blocks) -> Tags:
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


def _tags_of_block(block: TokenTable, model: Pipeline[Any], sources: Mapping[str, str]) -> Tags:
    """The teacher's best tagging among those that agree with the given tags."""
    taggings = model.annotate(_for_the_teacher(block, model, sources), DecodeOptions(keep_tags=True))
    return {name: taggings[source].tag_of_each_token() for name, source in sources.items()}


def _for_the_teacher(text: TokenTable, model: Pipeline[Any], sources: Mapping[str, str]) -> TokenTable:
    """The text with the teacher's columns, and in them only tags that the teacher has."""
    targets = {}
    for name, source in sources.items():
        column = text.of_column(name)
        tags = column.tag_of_each_token()
        if source in model.models:
            its_tags = set(model.models[source].counts.tags)
            tags = [tag if tag in its_tags else None for tag in tags]
        targets[source] = TargetColumn(*numbered_tags(tags), text.layout, source not in model.models, column.sets)
    text = replace(text, layout=text.layout._replace(rules=None)).with_targets(targets)  # it takes tokens as they are
    return text.of_column(PLAIN) if model.is_plain else text
