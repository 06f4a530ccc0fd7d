"""The content of a model file, as both trainable and frozen models read it. docs/formats.md lists the keys.

The content of an earlier format version is migrated to the present one as it is read.
"""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from chaintag import archive, files
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.strings import real_tags
from chaintag.errors import ChaintagError, MissingCode
from chaintag.features.gazetteer import Gazetteer
from chaintag.files import StrPath
from chaintag.inference.base import ColumnModel, Settings, State
from chaintag.inference.pipeline import PLAIN
from integerize import Integerizer

M = TypeVar("M", bound=ColumnModel)

Content = dict[str, Any]

ANNOTATOR_KIND = "annotator"  # the kind of a file that has several columns, or lemmas

_SIGNS_OF_DAMAGE = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class ModelFile(NamedTuple):
    """A file that has been read, and brought up to the present format."""

    name: StrPath  # for messages
    content: Content
    version: object = None  # of the file on disk, if it came from one

    @classmethod
    def read(cls, path: StrPath) -> ModelFile:
        version = files.version(path)
        return cls._migrated(path, archive.load(path))._replace(version=version)

    @classmethod
    def of_bytes(cls, name: StrPath, data: bytes) -> ModelFile:
        return cls._migrated(name, archive.read(io.BytesIO(data), name))

    @classmethod
    def _migrated(cls, name: StrPath, content: Content) -> ModelFile:
        saved = cls(name, content)
        with saved.reporting_damage():
            _migrate(content)
        return saved

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the model fills."""
        return self.content["columns"] if self.content["kind"] == ANNOTATOR_KIND else [PLAIN]

    @property
    def descriptions(self) -> dict[str, Content]:
        """For each column of tags, all that is saved of its model but the parameters. The lemmas have no entry."""
        return self.content["models"] if self.content["kind"] == ANNOTATOR_KIND else {PLAIN: self.content}

    @contextmanager
    def reporting_damage(self) -> Iterator[None]:
        """A context for building a model from the content, in which any failure means that the file is damaged."""
        try:
            yield
        except MissingCode:
            raise
        except _SIGNS_OF_DAMAGE as error:
            cause = error if isinstance(error, ChaintagError) else type(error).__name__
            raise ChaintagError(f"{self.name} is damaged: its parts do not make a model ({cause})") from error


def settings_in(description: Content) -> Settings:
    """The saved settings. Any other keyword is an error, as it could name a file to read or an encoder to fetch."""
    return Settings(**description["settings"])


def restore_model(description: Content, build: Callable[[Integerizer[str], Integerizer[str], list[Gazetteer]], M]) -> M:
    """Make a model by `build(tagset, vocab, gazetteers)`, and give it its saved counts and state."""
    tagset, vocab = Integerizer(description["tagset"]), Integerizer(json.loads(description["vocab"]))
    model = build(tagset, vocab, [Gazetteer(*saved) for saved in description["gazetteers"]])
    model.counts.restore(description["census"])
    model.state = State.from_plain(description["state"])
    return model


# Earlier format versions


def _migrate(content: Content) -> None:
    """Change the content in place, so that it is as the present version would have saved it."""
    if content["version"] == 1:
        _add_tag_bigrams(content)
        _turn_notes_into_state(content)
        _keep_narrow_templates(content)
        _add_no_guesser(content)
        _drop_derived_tables(content)
        content |= {"assets": {}, "gazetteers": []}
        if "run" in content:
            content["run"]["state"]["random_by_device"] = {}
    if content["version"] <= 2:
        content["tokenizer"] = None
        _number_the_templates(content)
    if content["version"] <= 3:
        content["runs"] = "[]"
        for description in content["models"].values() if "models" in content else [content]:
            description |= {"subclass": None, "edited": None, "attributes": None, "log_tables": None}


def _add_tag_bigrams(content: Content) -> None:
    """Make up counts of tag bigrams that keep to the span scheme, which is all that version 1 kept."""
    census = content["census"]
    tags = real_tags(content["tagset"])
    tag_of_cell = census["cells"] % len(tags)
    tokens = np.bincount(tag_of_cell, census["counts"], len(tags))  # (K,)
    saved_scheme = census.pop("scheme")
    spans = SpanTags(tags)

    bordered = np.append(0, tokens)
    bigrams = np.outer(bordered, bordered)
    if spans.mark_spans(tokens):
        bigrams *= spans.well_formed(_true_scheme(saved_scheme, spans, tokens))
        bigrams *= bordered / bigrams.sum(0).clip(min=1)  # each tag follows as often as it occurs
    else:
        bigrams = np.diag(bordered)
    cells = np.flatnonzero(bigrams)
    census["bigram_cells"] = cells
    census["bigrams"] = bigrams.flat[cells]


def _true_scheme(saved: str | None, spans: SpanTags, tokens: np.ndarray) -> str:
    """The scheme that the tags' counts show. Version 1 took any tagset with an E for BIOES."""
    if saved in ("IOB1", "IOB2"):
        return saved
    begins, insides, ends = (spans.count(role, tokens) for role in "BIE")
    if ends > 2 * begins:
        return "IOE2" if ends > 0.1 * insides else "IOE1"
    if begins > 2 * ends:
        return "IOB2" if begins > 0.1 * insides else "IOB1"
    return "BIOES" if begins else "IO"


def _turn_notes_into_state(content: Content) -> None:
    notes = content.pop("notes")
    content["state"] = {
        "temperature": 1 / notes["sharpness"],
        "history": notes["history"],
        "layout": {"conllu": notes.get("column")},
        "lexicon_name": notes.get("lexicon"),
        "estimated_size": notes.get("estimated", (0, 0)),
    }


def _keep_narrow_templates(content: Content) -> None:
    """Mark what version 1 always had: the narrow templates, no induced classes, and whole tags."""
    if "features.by_vector" in content["parameters"]:
        content["settings"]["tag_parts"] = "none"
        no_classes = _empty_table("features.classes", 2, dtype=np.int32)
        _add_parameters(content, {"features.is_wide": np.array(False)} | no_classes)


def _add_no_guesser(content: Content) -> None:
    """Give an induced HMM a guesser that has learned nothing, so that unknown words are OOV as they were."""
    if states := content["settings"].get("states"):
        blank = {
            "unknown_words.of_oov": np.zeros(states, np.float32),
            "unknown_words.guesser.by_vector": np.zeros((0, states), np.float32),
            **_empty_table("unknown_words.guesser.kin", dtype=np.int32),
            **_empty_table("unknown_words.guesser.weights", states, dtype=np.float32),
        }
        _add_parameters(content, blank)


def _drop_derived_tables(content: Content) -> None:
    if content["kind"] == "hmm-awesome":
        for parameters in _parameter_sets(content):
            for name in ("transitions.history", "transitions.table"):
                parameters.pop(name, None)


def _number_the_templates(content: Content) -> None:
    """Version 2 had two sets of templates, which are the first two styles."""
    for parameters in _parameter_sets(content):
        for name in [name for name in parameters if name.endswith("features.is_wide")]:
            parameters[name.replace("is_wide", "style")] = parameters.pop(name).astype(np.int64)


def _empty_table(name: str, *row_shape: int, dtype: type) -> dict[str, np.ndarray]:
    """The parameters of a table with no keys, which has only the row of zeros."""
    return {f"{name}.keys": np.zeros(0, np.int64), f"{name}.values": np.zeros((1, *row_shape), dtype)}


def _add_parameters(content: Content, added: dict[str, np.ndarray]) -> None:
    for parameters in _parameter_sets(content):
        parameters.update(added)


def _parameter_sets(content: Content) -> list[dict[str, np.ndarray]]:
    """Each set of parameters in the file. A checkpoint holds the latest as well as the best."""
    if "run" in content:
        return [content["parameters"], content["run"]["state"]["parameters"]]
    return [content["parameters"]]
