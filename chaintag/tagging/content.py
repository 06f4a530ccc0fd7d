"""The content of a model file, as both kinds of loading read it. docs/formats.md lists the keys."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from chaintag.errors import ChaintagError, MissingCode
from chaintag.features.gazetteer import Gazetteer
from chaintag.runtime import archive, files
from chaintag.runtime.files import StrPath
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.migrations import migrate
from chaintag.tagging.settings import Settings
from chaintag.tagging.state import State
from chaintag.tagging.table_model import PLAIN
from integerize import Integerizer

M = TypeVar("M", bound=ColumnModel)

Content = dict[str, Any]

SEVERAL = "annotator"  # the kind of a file that is not of one plain column

_SIGNS_OF_DAMAGE = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class ModelFile(NamedTuple):
    """A file that has been read, and brought up to the present format."""

    name: StrPath  # for messages
    content: Content
    version: object = None  # of the file on disk, if it came from one

    @classmethod
    def read(cls, path: StrPath) -> ModelFile:
        version = files.version(path)
        return cls.of(path, archive.load(path))._replace(version=version)

    @classmethod
    def of_bytes(cls, name: StrPath, data: bytes) -> ModelFile:
        return cls.of(name, archive.read(io.BytesIO(data), name))

    @classmethod
    def of(cls, name: StrPath, content: Content) -> ModelFile:
        saved = cls(name, content)
        with saved.blamed():
            migrate(content)
        return saved

    @property
    def columns(self) -> list[str]:
        return self.content["columns"] if self.content["kind"] == SEVERAL else [PLAIN]

    @property
    def descriptions(self) -> dict[str, Content]:
        """All but the parameters of each column's model. The lemmas have none."""
        return self.content["models"] if self.content["kind"] == SEVERAL else {PLAIN: self.content}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """A block that builds a model from the content, in which any failure means that the file is damaged."""
        try:
            yield
        except MissingCode:
            raise
        except _SIGNS_OF_DAMAGE as error:
            cause = error if isinstance(error, ChaintagError) else type(error).__name__
            raise ChaintagError(f"{self.name} is damaged: its parts do not make a model ({cause})") from error


def settings_in(description: Content) -> Settings:
    # Any other keyword could name a file to read, or an encoder to fetch.
    return Settings(**description["settings"])


def restored(description: Content, build: Callable[[Integerizer[str], Integerizer[str], list[Gazetteer]], M]) -> M:
    """The model that `build` makes of the tagset, the vocabulary and the gazetteers, with its counts and its state."""
    tagset, vocab = Integerizer(description["tagset"]), Integerizer(json.loads(description["vocab"]))
    model = build(tagset, vocab, [Gazetteer(*saved) for saved in description["gazetteers"]])
    model.counts.restore(description["census"])
    model.state = State.from_plain(description["state"])
    return model
