"""The files that teaching keeps beside the student's, and the digests that say what they were made from."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

from chaintag.corpora.text import Text
from chaintag.runtime.files import StrPath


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


def _content(text: Text) -> list[object]:
    """All that a model can see of a text, whatever its numbering."""
    tags = [text.of_column(name).tag_of_each_token() for name in ("", *text.answers)]
    columns = [[column.values[cell] for cell in column.cells.tolist()] for column in text.columns.values()]
    return [text.sentence_keys(), tags, columns]
