"""What a model is, and how it was made: the dictionary `model.info`, and the text that `--info` prints.

A model file records each training run, with the files that it read. It records no time and no folder, so that one
command always makes the same bytes.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from chaintag import files, starter
from chaintag.corpora.strings import BOS_TAG, EOS_TAG, OOV_WORD, real_tags
from chaintag.corpora.tags import BOUNDARY
from chaintag.files import StrPath
from chaintag.inference.base import Settings
from chaintag.inference.model_file import Content, ModelFile, settings_in

Info = dict[str, Any]

_MOST_TAGS_SHOWN, _MOST_WORDS_SHOWN = 8, 12  # in A and B


# The dictionary


def info_of(saved: ModelFile, obstacle: str | None, log_tables: Mapping[str, Sequence[Any]]) -> Info:
    """Describe a model file, given any `obstacle` to freezing it, and log A and log Bᵀ of each small column."""
    content, descriptions = saved.content, saved.descriptions
    first = next(iter(descriptions.values()), None)
    return {
        "format_version": content["version"],
        "kind": first["kind"] if first else "lemma",
        "class": _class_name(first) if first else "chaintag.Annotator",
        "edited": first and first["edited"],
        "settings": _settings_info(first) if first else {},
        "columns": [_column_info(name, descriptions.get(name), log_tables.get(name)) for name in saved.columns],
        "parameters": sum(math.prod(array.shape) for array in content["parameters"].values()),
        "tokenizer": bool(content["tokenizer"]),
        "can_be_frozen": obstacle is None,
        "obstacle_to_freezing": obstacle,
        "runs": json.loads(content["runs"]),
        "last_best_loss": first and _last_best_loss(first["state"]),
    }


def _class_name(description: Content) -> str:
    if description["subclass"]:
        return description["subclass"].replace(":", ".")
    return ".".join(starter.KINDS.get(description["kind"], ("chaintag", "Tagger")))


def _settings_info(description: Content) -> Info:
    """The settings that differ from the defaults, under the names of their flags."""
    defaults = asdict(Settings()) | {"tag_parts": description["settings"].get("tag_parts")}  # which is no flag
    settings = {name: value for name, value in asdict(settings_in(description)).items() if value != defaults[name]}
    state = description["state"]
    more = {
        "lexicon": description["lexicon"] and (state["lexicon_name"] or "(a program's own)"),
        "gazetteer": [label for label, _ in description["gazetteers"]],
        "patterns": len(state.get("patterns", "").splitlines()),
        "outside_penalty": state.get("outside_penalty"),
    }
    return settings | {name: value for name, value in more.items() if value}


def _column_info(name: str, description: Content | None, log_tables: Sequence[Any] | None) -> Info:
    """Describe one column. The lemmas' column has no `description`."""
    if description is None:
        return {"name": name, "lemmas": True}
    tags, words = real_tags(description["tagset"]), json.loads(description["vocab"])[:-2]
    column: Info = {
        "name": name or None,
        "tags": tags,
        "words": len(words) - (OOV_WORD in words),
        "sentences": len(description["census"]["fingerprints"]),
    }
    if log_tables:
        a, b = (np.exp(np.asarray(table)).tolist() for table in log_tables)
        indices = [*range(1, len(a)), BOUNDARY]  # the handout puts BOS and EOS last
        column["A"] = {
            s: {t: a[i][j] for t, j in zip([*tags, EOS_TAG], indices, strict=True)}
            for s, i in zip([*tags, BOS_TAG], indices, strict=True)
        }
        row_of = dict(zip([OOV_WORD, *(word for word in words if word != OOV_WORD)], b, strict=True))
        column["B"] = {tag: {word: row_of[word][j] for word in words} for j, tag in enumerate(tags)}
    return column


def _last_best_loss(state: Content) -> Info | None:
    """The least loss of the last run, which is all that a file of an earlier format records of its training."""
    losses = [point["watched"] for point in state["history"]]
    return {state.get("watched", "loss"): min(losses)} if losses else None


def shows_matrices(tags: int, words: int, settings: Settings) -> bool:
    """Whether a model's A and B are small enough to print."""
    return tags <= _MOST_TAGS_SHOWN and words <= _MOST_WORDS_SHOWN and settings.order < 2


def file_records(**paths_by_role: Iterable[StrPath | None]) -> list[Info]:
    """The role, base name, size and SHA-256 digest of each file of a run. A pipe has only the first two."""
    return [{"role": role} | _file_record(path) for role, paths in paths_by_role.items() for path in paths if path]


def _file_record(path: StrPath) -> Info:
    is_readable = os.path.isfile(path) and not files.is_stream(path)
    size, digest = (os.path.getsize(path), files.sha256(path)) if is_readable else (None, None)
    return {"name": os.path.basename(os.path.normpath(path)), "size": size, "sha256": digest}


# The text


def info_text(info: Info) -> str:
    """The text that `--info` prints."""
    return "".join(f"{line}\n" for line in _lines(info))


def _lines(info: Info) -> Iterator[str]:
    yield f"Kind: {info['kind']}"
    yield f"Class: {info['class']}" + (f", from an edited {info['edited']}" if info["edited"] else "")
    if info["settings"]:
        yield f"Settings: {_as_flags(info['settings'])}"
    yield f"Format: version {info['format_version']}"
    yield f"Parameters: {info['parameters']:,}"
    yield "Can be frozen: " + ("yes" if info["can_be_frozen"] else f"no, since it holds {info['obstacle_to_freezing']}")
    if info["tokenizer"]:
        yield "Tokeniser: learned"
    for column in info["columns"]:
        yield from _lines_of_column(column)

    for number, run in enumerate(info["runs"], 1):
        yield ""
        yield from _lines_of_run(number, run)
    if not info["runs"]:
        yield "Training: none" if info["format_version"] > 3 else "Training: a file of this format records no runs"
        for measure, loss in (info["last_best_loss"] or {}).items():
            yield f"Best {measure} in the last run: {loss:.4f}"


def _lines_of_column(column: Info) -> Iterator[str]:
    if column["name"]:
        yield f"\nColumn {column['name']}" + (": lemmas" if column.get("lemmas") else "")
    if column.get("lemmas"):
        return
    yield f"Tags ({len(column['tags']):,}): {' '.join(column['tags'])}"
    yield f"Words: {column['words']:,}"
    yield f"Distinct training sentences: {column['sentences']:,}"
    if "A" in column:  # a student may have edited their code since
        yield "\nThe matrices are as they were when the model was saved."
    for name, title in (("A", "Transition matrix A:"), ("B", "Emission matrix B:")):
        if matrix := column.get(name):
            yield f"\n{title}"
            yield "\t".join(["", *next(iter(matrix.values()))])
            yield from ("\t".join([tag, *(f"{p:.3f}" for p in row.values())]) for tag, row in matrix.items())


def _lines_of_run(number: int, run: Info) -> Iterator[str]:
    yield f"Run {number}, by chaintag {run['version']}" + ("" if run["finished"] else ", interrupted")
    yield f"  Flags: {_as_flags(run['flags']) or '(none)'}"
    yield f"  Sentences: {run['sentences']:,}"
    for file in run["files"]:
        details = f", {file['size']:,} bytes, SHA-256 {file['sha256']}" if file["sha256"] else ""
        yield f"  {file['role'].replace('_', ' ').capitalize()}: {file['name']}{details}"
    if run["teacher"]:
        yield f"  Taught by: {run['teacher']}"
    for score in run["dev_scores"]:
        in_column = f" in column {score['column']}" if score["column"] else ""
        value = f"{score['value']:.4f}" if score["measure"] == "cross-entropy" else f"{score['value']:.3%}"
        yield f"  Dev {score['measure']}{in_column}: {value}"


def _as_flags(values: Info) -> str:
    def flag(name: str, value: object) -> str:
        shown = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
        return f"--{name}" if value is True else f"--{name} {shown}"

    return " ".join(flag(name, value) for name, value in values.items())
