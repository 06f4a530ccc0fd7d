"""Detecting a file's format from its first lines. The first rule that fits wins, and --format skips the others.

 1. a folder, or Parquet      `open_source` has seen that already                        brat.py, parquet.py
    brat                      NAME.ann, beside NAME.txt                                  brat.py
 2. JSON                      a line or a file that starts as JSON does                  record_sniffing.py
    PubTator                  a title such as `1001|t|`                                  pubtator.py
    a sheet of texts          CSV with a header, and spans or prose in its cells         sheet.py
 3. refused by name           trees, WebAnno and others, which would be misread
 4. XML                       so declared, or some lines have an element around text     xml.py
 5. CoNLL-U                   half the rows have an id and ten cells                     conllu.py
 6. a sentence in each row    a column of lists, or of sentences beside as many tags     sentence_rows.py
 7. a table with a header     a row near the top names a word and a tag                  table_sniffing.py
 8. a table, by its shape     one separator makes even columns that are not sentences    table_sniffing.py
 9. a token on each line      all but stray lines have one                               slash.py
10. a sentence on each line   nothing else fits                                          slash.py
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace

from chaintag.files import StrPath
from chaintag.formats.base import (
    LARGE_MAJORITY,
    NEARLY_ALL,
    BadLine,
    Format,
    share,
    split_at_spaces,
)
from chaintag.formats.brat import Brat, Folder, FolderSource, is_brat_line, text_file_for
from chaintag.formats.column_roles import shows_usual_values
from chaintag.formats.conllu import detect_conllu
from chaintag.formats.documents import Paragraphs, Prose
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.parquet import ParquetFile, ParquetSource, is_parquet
from chaintag.formats.pubtator import PubTator, is_pubtator
from chaintag.formats.record_sniffing import JSON_LINE, detect_json, format_of_records
from chaintag.formats.sentence_rows import detect_letter_rows, detect_sentence_rows
from chaintag.formats.sheet import detect_sheet
from chaintag.formats.slash import (
    SENTENCE_MARKS,
    Slash,
    Splitter,
    detect_splitter,
    has_token_per_line,
    is_sentence_mark,
    slash_format,
)
from chaintag.formats.source import Preview, Source
from chaintag.formats.table import Dialect, TableFormat, ends_sentence, may_be_non_token
from chaintag.formats.table_sniffing import NARROW, detect_table_by_header, detect_table_by_shape
from chaintag.formats.xml import detect_markup

_TABLE_LINES = 2000  # that a table is judged from
_LONGEST_LINE = 20_000  # characters of each
_LONGEST_WAIT = 1000  # lines of a pipe, after which its format is guessed anyway


def open_source(path: StrPath, read_options: ReadOptions) -> Source:
    """Open a folder, a Parquet file, or else text."""
    if os.path.isdir(path):
        return FolderSource(path, read_options.encoding, read_options.gold_file)
    if read_options.format == "parquet" or is_parquet(path):
        return ParquetSource(path)
    return Source(path, read_options.encoding)


def detect(preview: Preview, read_options: ReadOptions, hints: ModelHints) -> Format:
    """Return the file's format, by the rules above."""
    asked, source = read_options.format, preview.source
    preview.keep_line_ends(read_options.is_prose)
    if isinstance(source, FolderSource):
        return Folder(source, is_prose=read_options.is_prose)
    if isinstance(source, ParquetSource):
        return format_of_records(ParquetFile(source), preview, read_options, hints)
    if read_options.is_prose:
        return Paragraphs(source) if read_options.as_documents else Prose()
    if asked in ("auto", "brat") and (brat := _detect_brat(preview, read_options)):
        preview.whole()
        return brat

    # --format csv is for a sheet to tag, and the training data beside that may well be JSON.
    is_json = asked in ("jsonl", "json")
    may_be_json = is_json or asked == "auto" or (asked == "csv" and not read_options.to_tag)
    if may_be_json and (json := detect_json(preview, is_forced=is_json)):
        return format_of_records(json, preview, read_options, hints)
    if asked == "pubtator" or (asked == "auto" and is_pubtator(preview.head)):
        return PubTator(preview.head)
    if asked in ("auto", "columns", "csv") and (sheet := detect_sheet(preview.head, read_options, hints)):
        preview.keep_line_ends(True)
        return format_of_records(sheet, preview, read_options, hints)
    if asked == "auto":
        _refuse_unsupported(preview.head)
    if asked in ("auto", "markup") and (markup := detect_markup(preview, read_options, hints)):
        return markup
    found = _format_of_tokens(preview.head, read_options, hints)
    # A few rows of a table can pass for sentences, unless they have the values of the model's feature columns.
    if isinstance(found, Slash) and asked == "auto" and shows_usual_values(preview.head, hints):
        return _format_of_tokens(preview.head, replace(read_options, format="columns"), hints)
    # Splitting untagged lines at spaces could lose a character or hide a name, which redaction must not risk.
    if read_options.to_redact and asked == "auto" and type(found) is Slash and found.needs_tagset:
        preview.keep_line_ends(True)
        return Paragraphs(source)
    return found


def _format_of_tokens(head: list[str], read_options: ReadOptions, hints: ModelHints) -> Format:
    """Rules 5 to 10, for a file whose text is already split into words."""
    asked = read_options.format
    if asked in ("auto", "conllu") and (conllu := detect_conllu(head, forced=asked == "conllu")):
        return conllu
    splitter = detect_splitter(head)
    if asked == "slash":
        return slash_format(head, splitter or Splitter())
    if table := _detect_table(head, read_options, hints, has_inline_tags=splitter is not None):
        return table
    if splitter:
        return slash_format(head, splitter)
    if asked == "columns" or (has_token_per_line(head) and not any(map(is_sentence_mark, head))):
        return TableFormat(Dialect("\t"), 2, head)  # so far only words
    return slash_format(head, Splitter(only=hints.tags))


def _detect_table(
    head: list[str], read_options: ReadOptions, hints: ModelHints, has_inline_tags: bool
) -> Format | None:
    """Rules 6 to 8. Return the file's format if it is a table, or else None."""
    head = [line[:_LONGEST_LINE] for line in head[:_TABLE_LINES]]
    return (
        detect_sentence_rows(head, read_options)
        or detect_letter_rows(head, hints)
        or detect_table_by_header(head)
        or detect_table_by_shape(head, read_options, hints.tags, has_inline_tags)
    )


def _detect_brat(preview: Preview, read_options: ReadOptions) -> Brat | None:
    """Return the format of NAME.ann if NAME.txt is beside it, or of a system's spans for the gold file's text."""
    source = preview.source
    text_file = text_file_for(source.name)
    if not text_file and read_options.gold_file and all(map(is_brat_line, preview.head)):
        text_file = text_file_for(read_options.gold_file)
    if not text_file and read_options.format == "brat":
        raise BadLine(1, "--format brat is for NAME.ann with NAME.txt beside it, or for a folder of those")
    return Brat(Source(text_file, source.encoding)) if text_file else None


def settles_format(head: list[str]) -> bool:
    """Whether the first lines of a pipe settle its format, so that tagging need not wait for more."""
    filled = [i for i, line in enumerate(head) if not may_be_non_token(line)]
    if not filled:
        return False
    last = head[filled[-1]]
    has_break = any(ends_sentence(line) or line in SENTENCE_MARKS for line in head[filled[0] :])
    # A row of a table has tabs, or has few cells of which one is written like a tag or a number.
    parts = split_at_spaces(last)
    like_a_row = len(parts) <= NARROW and (parts[-1].isupper() or parts[0].isdigit() or parts[0][:2] in ("B-", "I-"))
    is_sentence = "\t" not in last and len(parts) > 1 and not like_a_row
    return has_break or is_sentence or bool(JSON_LINE.match(last)) or len(filled) > _LONGEST_WAIT


# Formats that are refused by name


_CONVERT = "convert it to CoNLL-U, columns or JSON Lines"
_LINES_TO_SEARCH = 400
_CHARACTERS_TO_SEARCH = 2000  # of each line
_MANY = 0.3  # the share of lines, in a format whose other lines are markup or relations
_SOME = 0.15  # likewise, where the pattern is unmistakable

# (what the first line starts with, the refusal)
_BY_FIRST_LINE = [
    (r"#FORMAT=WebAnno", "this is WebAnno TSV, which is not read; export it as CoNLL-U or CoNLL 2002"),
    (
        r"\(\s*(\S+\s+)?\([A-Z][^\s()]*(\s+[^\s()]+\)|\s*\(|$)",
        f"these are bracketed trees, which are not read; {_CONVERT}",
    ),
    (r"\(\s*(ROOT|TOP|S)\s*$", f"these are bracketed trees, which are not read; {_CONVERT}"),
    (
        r"""(\w+\s*=\s*)?\[\s*(\(\s*["']|\{\s*')|\w+\s*=\s*\[\s*$|\{\s*'[^']*'\s*:""",
        "this is Python, and not JSON; save it with json.dump, or give the list itself to chaintag.train",
    ),
]
# (what many of the lines hold, how many, the refusal)
_BY_MANY_LINES = [
    (
        r"^\S+[\t ](\S+[\t ])*\w+\[-?\d\]=",
        LARGE_MAJORITY,
        "this is a CRFsuite feature file, which is not read; give the words and tags",
    ),
    (
        r"^\S+(\t[^\t=]+=[^\t]*){3,}",
        NEARLY_ALL,
        "this looks like a CRFsuite feature file, which is not read; give the words and tags",
    ),
    (
        r"^\s*\[ \S+/\S+ (\S+/\S+ )*\]\s*$",
        _SOME,
        "this is Penn Treebank text with chunk brackets, which is not read; remove them",
    ),
    (r"^T\d+\t\S+ \d+ \d+(;\d+ \d+)*\t", _MANY, "these are brat's spans; name the file NAME.ann, beside its NAME.txt"),
    (
        r"<(w|tok|token|word|wf)\b[^<>]*(>[^<>]+</|/>)",
        _MANY,
        f"this is XML with a tag for each word, which is not read; {_CONVERT}",
    ),
    (
        r'^\s*("[\w-]+": |(\[\s*)?\{\s*"[^"]*"\s*:|\[\[?".*",\s*\{)',
        _MANY,
        "this line is not JSON, as later ones are; JSON has no comments or titles, so remove it",
    ),
]


def _refuse_unsupported(head: Sequence[str]) -> None:
    """Raise a `BadLine` that names the format, if the file's first lines are in one that is known but not read."""
    filled = [(number, line) for number, line in enumerate(head[:_LINES_TO_SEARCH], 1) if line.strip(" \t")]
    if not filled:
        return
    number, first = filled[0]
    for pattern, refusal in _BY_FIRST_LINE:
        if re.match(pattern, first[:_CHARACTERS_TO_SEARCH].strip(" \t")):
            raise BadLine(number, refusal)
    lines = [line[:_CHARACTERS_TO_SEARCH] for _, line in filled]
    for pattern, least, refusal in _BY_MANY_LINES:
        if share(lines, re.compile(pattern).search) >= least:
            raise BadLine(number, refusal)
