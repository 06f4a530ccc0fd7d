"""Reading and writing files. A corpus is a table, and a format is only a way to spell that table.

A file is read in four steps, which `Reader` in reader.py takes in turn:

    1. bytes -> lines               source.py
    2. which format?                detect.py, an ordered list of rules
    3. which column is the word,    column_roles.py, which asks column_guessing.py,
       and which the tag?           by the evidence in column_stats.py
    4. lines -> `Record`s           the format; plausibility.py warns if the result is absurd

load.py joins the records of whole files into one `TokenTable`. options.py has what a reader is told beforehand, by the
user's flags and by a model. allowed_tags.py reads a tag dictionary. `writer`, below, spells tokens. output.py
writes a tagged file, tool_output.py writes for an annotation tool, and redaction.py is --redact.

Each format is a subclass of `Format`, in base.py. It splits lines into sentences of cells, and writes them back with
new tags.

    slash.py           word/TAG tokens
    conllu.py          CoNLL-U
    table.py           a token on each line, in columns; detected by table_sniffing.py
    sentence_rows.py   a spreadsheet with a sentence in each row
    jsonl.py           JSON objects with lists of words and tags
    documents.py       plain prose, and the base class of these, which label spans of running text:
      brat.py            brat's standoff files, and folders of those or of plain texts
      pubtator.py        PubTator's abstracts
      xml.py             XML and inline markup
      exports.py         records with spans; see export_schema.py, export_spans.py, export_names.py and tools.py

Records come from JSON (record_files.py), a sheet of texts (sheet.py) or Parquet (parquet.py). record_sniffing.py gives
them to jsonl.py or to exports.py.

To add a format:

    1. In a new module, subclass `Format`, and define `name`, `cut`, `rewrite` and `respell`. With a token on each line,
       subclass `TokenPerLine`, and define `parse`, `fill` and `join`. For spans of running text, subclass `Documents`.
    2. Set its `roles` if the word and the tag are always in the same columns. Otherwise they are guessed.
    3. Beside it, write a function that recognises a file's first lines, and call that from detect.py.
    4. To offer it as a --format, list it in options.py and in the command's flags. To offer it as an --output_format,
       define `write`, and list it in `writer` and in the flags.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from chaintag.formats.base import Format, Record, Tagged, TagRole
from chaintag.formats.conllu import Conllu
from chaintag.formats.jsonl import JsonLines
from chaintag.formats.slash import Slash
from chaintag.formats.table import TableFormat

Writer = Callable[[Iterable[Record], Iterable[Tagged]], str]


def writer(
    name: str, read_as: Format | None = None, names: Sequence[str] = ("",), in_conllu: Sequence[str] = ("upos",)
) -> Writer:
    """Return a function that writes records in the format called `name`, given a result for each that has words.

    Args:
        name: An output format, or `same`.
        read_as: The format that read the records. If it is also the output format, only their tags change.
        names: The model's names for its columns of tags.
        in_conllu: The CoNLL-U column or MISC key for each of those.
    """
    if read_as is not None and read_as.writes(name):
        return _rewriter(read_as)
    blank_formats = [
        Slash(),
        TableFormat.for_writing(len(names)),
        Conllu.for_writing(in_conllu),
        JsonLines.for_writing(names),
    ]
    format = next(format for format in blank_formats if format.name == name)

    def write(records: Iterable[Record], results: Iterable[Tagged]) -> str:
        results = iter(results)
        return "".join([format.write(r, next(results)) if r.words else format.write_wordless(r) for r in records])

    return write


def _rewriter(format: Format) -> Writer:
    """Return a writer for records that `format` read, which changes nothing but their tags."""
    assert format.roles
    roles = format.roles.tags
    no_tags = Tagged((), more=[Tagged(()) for _ in roles[1:]])

    def with_numbers(tagged: Tagged) -> Tagged:
        first, *more = map(TagRole.as_written, roles, tagged.columns)
        return replace(first, more=more)

    def write(records: Iterable[Record], results: Iterable[Tagged]) -> str:
        results = map(with_numbers, results) if any(role.numbered for role in roles) else iter(results)
        return "".join([format.rewrite(record, next(results) if record.words else no_tags) for record in records])

    return write
