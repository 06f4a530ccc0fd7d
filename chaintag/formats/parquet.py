"""Parquet files, such as those of Hugging Face's `datasets`, by way of pyarrow, which is the extra `parquet`.

Each row is a record, as a line of JSON Lines is. Where `datasets` has stored the names of numbered tags, they are used.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from typing import Any

from chaintag.errors import ChaintagError, require_extra
from chaintag.files import StrPath, is_stream
from chaintag.formats.base import Lines
from chaintag.formats.record_files import RecordFile
from chaintag.formats.source import Source

_ROWS_AT_ONCE = 1024
_NO_TAG = -1


def is_parquet(path: StrPath) -> bool:
    if is_stream(path) or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as stream:
        return stream.read(5) == b"PAR1\x15"


class ParquetSource(Source):
    """A Parquet file's rows. It has a blank line for each, which only numbers it."""

    def __init__(self, path: StrPath) -> None:
        super().__init__(path)
        require_extra("parquet", f"Reading {self.name}")
        import pyarrow.parquet

        try:
            self.table = pyarrow.parquet.ParquetFile(path)
        except (OSError, ValueError) as error:
            raise ChaintagError(f"cannot read {self.name} as Parquet: {error}") from error

    def again(self) -> Source:
        return self

    def place(self, line: int) -> str:
        return f"row {line}"

    def blocks(self) -> Iterator[str]:
        rows = self.table.metadata.num_rows
        for start in range(0, rows, _ROWS_AT_ONCE):
            yield "\n" * min(_ROWS_AT_ONCE, rows - start)


class ParquetFile(RecordFile):
    """The records of a Parquet file. Those that are written are held until `ending` makes a file of them."""

    name = "parquet"
    holds_mixed_lists = False

    def __init__(self, source: ParquetSource) -> None:
        self._source = source
        self._schema = source.table.schema_arrow
        self._tag_names = _tag_names(self._schema.metadata or {})
        self._written: list[dict[str, Any]] = []

    def entries(self, lines: Lines) -> Iterator[tuple[int, Any]]:
        for (number, _), row in zip(lines, self._rows(), strict=False):
            for column, names in self._tag_names.items():
                if row.get(column) and all(type(tag) is int and tag < len(names) for tag in row[column]):
                    row[column] = [names[tag] if tag >= 0 else None for tag in row[column]]
            yield number, row

    def _rows(self) -> Iterator[dict[str, Any]]:
        try:
            for batch in self._source.table.iter_batches(_ROWS_AT_ONCE):
                yield from batch.to_pylist()
        except (OSError, ValueError) as error:
            raise ChaintagError(f"cannot read {self._source.name} as Parquet: {error}") from error

    def _spell_record(self, record: Any) -> str:
        self._written.append(record)
        return ""

    def ending(self) -> bytes:
        import pyarrow.parquet

        keys = dict.fromkeys([*self._schema.names, *(key for row in self._written for key in row)])
        table = pyarrow.table({key: self._column(key) for key in keys})
        if all(table.schema.field(field.name).type == field.type for field in self._schema):
            table = table.replace_schema_metadata(self._schema.metadata)
        out = pyarrow.BufferOutputStream()
        pyarrow.parquet.write_table(table, out)
        return out.getvalue().to_pybytes()

    def _column(self, key: str) -> Any:
        """Return a column of the written rows, with the type that it had if its values still fit that."""
        import pyarrow

        values = [row.get(key) for row in self._written]
        if key in self._tag_names:
            numbers = {None: _NO_TAG} | {name: number for number, name in enumerate(self._tag_names[key])}
            if all(tag in numbers for tags in values for tag in tags or ()):
                values = [tags and [numbers[tag] for tag in tags] for tags in values]
        types = [self._schema.field(key).type, None] if key in self._schema.names else [None]
        for type in types:
            try:
                return pyarrow.array(values, type)
            except (ValueError, TypeError, NotImplementedError):
                continue
        raise ChaintagError(f'Parquet cannot hold what is now in "{key}"; use --output_format jsonl')


def _tag_names(metadata: dict[bytes, bytes]) -> dict[str, list[str]]:
    """Return the names that `datasets` has stored for each column of lists of numbered tags."""
    features = json.loads(metadata.get(b"huggingface", "{}")).get("info", {}).get("features", {})
    items = {key: kind[0] if isinstance(kind, list) else kind.get("feature") for key, kind in features.items()}
    return {key: item["names"] for key, item in items.items() if isinstance(item, dict) and item.get("names")}
