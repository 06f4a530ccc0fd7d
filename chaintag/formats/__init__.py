"""Ways to spell a table. A format cuts lines into sentences of rows and cells, and writes them back with new tags.

Which column is the word and which the tag is not its business: see formats/column_roles.py.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from chaintag.formats.base import Format, Record, Tagged, TagRole
from chaintag.formats.conllu import Conllu
from chaintag.formats.jsonl import JsonLines
from chaintag.formats.slash import Slash
from chaintag.formats.table import Columns

Writer = Callable[[Iterable[Record], Iterable[Tagged]], str]


def writer(
    name: str, read_as: Format | None = None, names: Sequence[str] = ("",), in_conllu: Sequence[str] = ("upos",)
) -> Writer:
    """A function from records, and a result for each that has words, to text in the format `name` or `same`.

    `names` are the model's for its columns, and `in_conllu` is where each goes in that format.
    """
    if read_as is not None and read_as.writes(name):
        return _lining_up(read_as)
    blank_formats = [
        Slash(),
        Columns.for_writing(len(names)),
        Conllu.for_writing(in_conllu),
        JsonLines.for_writing(names),
    ]
    format = next(format for format in blank_formats if format.name == name)

    def write(records: Iterable[Record], results: Iterable[Tagged]) -> str:
        results = iter(results)
        return "".join([format.write(r, next(results)) if r.words else format.write_wordless(r) for r in records])

    return write


def _lining_up(format: Format) -> Writer:
    assert format.roles
    roles = format.roles.tags
    nothing = Tagged((), more=[Tagged(()) for _ in roles[1:]])

    def with_numbers(tagged: Tagged) -> Tagged:
        first, *more = map(TagRole.as_written, roles, tagged.columns)
        return replace(first, more=more)

    def write(records: Iterable[Record], results: Iterable[Tagged]) -> str:
        results = map(with_numbers, results) if any(role.numbered for role in roles) else iter(results)
        return "".join([format.rewrite(record, next(results) if record.words else nothing) for record in records])

    return write
