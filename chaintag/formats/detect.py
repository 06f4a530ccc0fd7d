"""Telling a file's format from its first lines. docs/architecture.md has the rules in their order."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from chaintag.formats.base import (
    ALL_BUT_STRAYS,
    HALF,
    LARGE_MAJORITY,
    NEARLY_ALL,
    BadLine,
    Format,
    are_several,
    is_blank,
    nearly_all,
    share,
    tokens,
)
from chaintag.formats.brat import Brat, is_brat_line, text_beside
from chaintag.formats.column_roles import shows_usual_values
from chaintag.formats.column_stats import ColumnStats
from chaintag.formats.conllu import GLOBAL_COLUMNS, ID, STANDARD, Conllu
from chaintag.formats.documents import Prose
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.record_sniffing import JSON_LINE, csv_file, format_of_records, json_file
from chaintag.formats.sentence_rows import table_of_letters, table_of_sentences
from chaintag.formats.slash import SENTENCE_MARKS, Slash, SlashPerLine, Splitter
from chaintag.formats.source import Preview, Source
from chaintag.formats.table import DOCSTART, Columns, Dialect, ends_sentence, may_be_no_token
from chaintag.formats.table_sniffing import (
    NARROW,
    ROWS_TO_JUDGE,
    TableShape,
    guess_header,
    has_known_name,
    has_width_by_sentence,
    is_all_quoted,
    is_slashed,
    table_with_named_header,
)
from chaintag.formats.xml import marked_up

# Formats that we know and do not read. Each is refused by name, since it would otherwise be misread.


_CONVERT = "convert it to CoNLL-U, columns or JSON Lines"
_LINES_TO_SEARCH = 400  # that are looked at
_CHARACTERS_TO_SEARCH = 2000  # characters of each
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


def refuse_foreign(head: Sequence[str]) -> None:
    """Raise a `BadLine` that names the format, if the file's first lines are in one of these."""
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


# Whether a file is a table, and with what separator, width and header.


_LINES = 2000  # that a table is judged from
_LONGEST_LINE = 20_000  # characters of each


def find_table(head: list[str], read_options: ReadOptions, hints: ModelHints, has_inline_tags: bool) -> Format | None:
    """The file's format if it is a table, or else None."""
    head = [line[:_LONGEST_LINE] for line in head[:_LINES]]
    return (
        table_of_sentences(head, read_options)
        or table_of_letters(head, hints)
        or table_with_named_header(head)
        or _table_by_shape(head, read_options, hints.tags, has_inline_tags)
    )


def is_vertical(head: list[str]) -> bool:
    """Whether there is a token on each line, with breaks. With no breaks, those are sentences of one word."""
    is_break = [is_blank(line) or line.strip(" \t") in SENTENCE_MARKS or _closes(line) for line in head]
    has_break = any(line.strip(" \t") in SENTENCE_MARKS for line in head) or (False, True) in pairwise(is_break)
    rows = [line for line in head if not may_be_no_token(line)] or [line for line in head if not is_blank(line)]
    return has_break and share(rows, lambda line: len(tokens(line)) == 1) > ALL_BUT_STRAYS


def _closes(line: str) -> bool:
    return line.startswith("</") and ends_sentence(line)


def _table_by_shape(
    head: list[str], read_options: ReadOptions, known_tags: Collection[str], has_inline_tags: bool
) -> Columns | None:
    """The table that the first separator makes whose cuts look like columns."""
    lines = [line for line in head if not may_be_no_token(line)]
    lines = lines or [line for line in head if not is_blank(line) and not line.startswith(("# ", DOCSTART))]
    forced = read_options.format == "columns"
    only_tabs = nearly_all(lines, lambda line: "\t" in line.strip(" ")) if forced else has_inline_tags
    for separator in "\t" if only_tabs else "\t,; ":
        quoted = separator in ",;" or (separator == "\t" and is_all_quoted(lines))
        shape = TableShape(head, lines, Dialect(separator, quoted), known_tags)
        if shape.width and shape.is_table(forced):
            header = guess_header(head, shape, read_options, known_tags)
            cells = shape.dialect.split(head[header - 1])[: shape.width] if header else []
            table = Columns(shape.dialect, shape.width, head, header, cells, shape.is_ragged)
            table.header_is_a_guess = bool(header) and not has_known_name(cells, read_options)
            return table
    return None


# Telling a file's format from its first lines. docs/architecture.md has the rules in their order.


_MOST_CONLLU_COLUMNS = 12  # with more it may be CoNLL-2009 or the like, which is an ordinary table
_UNIVERSAL_TAG = re.compile("ADJ|ADP|ADV|AUX|C?CONJ|DET|INTJ|NOUN|NUM|PART|PRON|PROPN|PUNCT|SCONJ|SYM|VERB|X")
_TOKENS_TO_JUDGE = 2000
_OPENING_COMMENTS = 10  # lines among which CoNLL-U Plus names its columns
_LONGEST_WAIT = 1000  # lines of a pipe
_FEWEST_TAGGED = 3  # tokens, to believe in a mark other than the slash, or in a token of several cells
_ENOUGH_TO_RECUR = 20  # tokens, among which tags would repeat


def detect(preview: Preview, read_options: ReadOptions, hints: ModelHints) -> Format:
    """The file's format."""
    asked = read_options.format
    preview.keep_line_ends(asked == "text")
    if asked == "text":
        return Prose()
    if asked == "auto" and (brat := _brat(preview, read_options)):
        preview.whole()
        return brat
    if asked in ("auto", "jsonl") and (json := json_file(preview, is_forced=asked == "jsonl")):
        return format_of_records(json, preview, read_options, hints)
    if asked in ("auto", "columns") and (csv := csv_file(preview.head, read_options, hints)):
        preview.keep_line_ends(True)
        return format_of_records(csv, preview, read_options, hints)
    if asked == "auto":
        refuse_foreign(preview.head)
        if markup := marked_up(preview, hints):
            return markup
    found = _format_of_tokens(preview.head, read_options, hints)
    if isinstance(found, Slash) and asked == "auto" and shows_usual_values(preview.head, hints):
        return _format_of_tokens(preview.head, replace(read_options, format="columns"), hints)
    return found


def _brat(preview: Preview, read_options: ReadOptions) -> Brat | None:
    """The format of NAME.ann if NAME.txt is beside it, or of a system's spans for the gold file's text."""
    source = preview.source
    text_file = text_beside(source.name)
    if not text_file and read_options.gold_file and all(map(is_brat_line, preview.head)):
        text_file = text_beside(read_options.gold_file)
    if not text_file:
        return None
    return Brat(Source(text_file, source.encoding).whole(), text_file)


def _format_of_tokens(head: list[str], read_options: ReadOptions, hints: ModelHints) -> Format:
    """The format of a file whose words are already cut."""
    asked = read_options.format
    if asked in ("auto", "conllu") and (conllu := _conllu(head, forced=asked == "conllu")):
        return conllu

    lines = [line for line in head if not line.startswith(("# ", DOCSTART)) and line.strip(" \t") not in SENTENCE_MARKS]
    words = tokens(" ".join(lines))
    splitter = _splitter(words[:: 1 + len(words) // _TOKENS_TO_JUDGE])
    if asked != "slash" and (table := find_table(head, read_options, hints, has_inline_tags=splitter is not None)):
        return table

    if asked != "slash" and splitter is None:
        has_marks = any(line.strip(" \t") in SENTENCE_MARKS for line in head)
        if asked == "columns" or (is_vertical(head) and not has_marks):
            return Columns(Dialect("\t"), 2, head)  # so far only words
    splitter = splitter or Splitter(None if asked == "slash" else hints.tags)
    return SlashPerLine(splitter) if is_vertical(head) else Slash(splitter)


def is_telling(head: list[str]) -> bool:
    """Whether the first lines of a pipe settle its format, so that tagging need not wait for more."""
    filled = [i for i, line in enumerate(head) if not may_be_no_token(line)]
    if not filled:
        return False
    last = head[filled[-1]]
    has_break = any(ends_sentence(line) or line in SENTENCE_MARKS for line in head[filled[0] :])
    # A row of a table has tabs, or has few cells of which one is written like a tag or a number.
    parts = tokens(last)
    like_a_row = len(parts) <= NARROW and (parts[-1].isupper() or parts[0].isdigit() or parts[0][:2] in ("B-", "I-"))
    is_sentence = "\t" not in last and len(parts) > 1 and not like_a_row
    return has_break or is_sentence or bool(JSON_LINE.match(last)) or len(filled) > _LONGEST_WAIT


def _splitter(words: Sequence[str]) -> Splitter | None:
    """How to split the tokens, if most have a tag attached, or else None."""
    slashed = share(words, is_slashed)
    for mark in "|_":
        if _attaches_tags(mark, words, slashed):
            return Splitter(None, mark, _cells_in_token(words, mark))
    return Splitter(None, "/", _cells_in_token(words, "/")) if slashed >= HALF else None


def _attaches_tags(mark: str, words: Sequence[str], slashed: float) -> bool:
    """Whether a mark parts words from tags, as in `ferry_NN`, and more often than the share that is `slashed`."""
    parts = [word.rpartition(mark) for word in words]
    endings = ColumnStats([[tag for word, _, tag in parts if word and tag]])
    attached = len(endings.values) / max(1, len(words))
    if len(endings.values) < _FEWEST_TAGGED or attached < HALF or attached <= slashed:
        return False
    look_like_tags = endings.is_written_like_tags and not endings.is_numeric
    are_few = len(words) < _ENOUGH_TO_RECUR or are_several(set(words), endings.counts)
    return look_like_tags or (attached >= NEARLY_ALL and are_few)


def _cells_in_token(words: Sequence[str], mark: str) -> int:
    """How many cells a token has: over two only if nearly all agree, since a word may hold the mark too."""
    widths = Counter(word.count(mark) + 1 for word in words)
    width, count = widths.most_common(1)[0]
    return width if width > 2 and count >= max(_FEWEST_TAGGED, NEARLY_ALL * len(words)) else 2


def _conllu(head: list[str], forced: bool) -> Conllu | None:
    """The file's format if it is CoNLL-U, or else None."""
    for line in head[:_OPENING_COMMENTS]:
        if match := GLOBAL_COLUMNS.match(line.strip(" \t")):
            return Conllu(match[1].lower().split() or STANDARD)

    rows = [line.strip(" \t") for line in head if not is_blank(line)][:ROWS_TO_JUDGE]
    rows = [row for row in rows if not row.startswith("#")]
    if not (forced or share(rows, _is_conllu_row) >= HALF):
        return None
    widths = Counter(row.count("\t") + 1 for row in rows)
    usual_width = widths.most_common(1)[0][0] if widths else 0
    is_ragged = usual_width > len(STANDARD) + 1 or has_width_by_sentence(head, Dialect("\t"))
    width = min(widths) if is_ragged else usual_width
    return Conllu([*STANDARD, *(str(number) for number in range(len(STANDARD) + 1, width + 1))], is_ragged)


def _is_conllu_row(line: str) -> bool:
    cells = tokens(line)  # so that one whose tabs have become spaces gets CoNLL-U's error
    width = line.count("\t") + 1
    if len(cells) < len(STANDARD) or not ID.fullmatch(cells[0]):
        return False
    if width == 1:
        return "_" in cells and len(cells) == len(STANDARD)
    if width > _MOST_CONLLU_COLUMNS:
        row = dict(zip(STANDARD, line.split("\t"), strict=False))
        return bool(_UNIVERSAL_TAG.fullmatch(row["upos"])) or (row["head"].isdigit() and not row["deprel"].isdigit())
    return width == len(STANDARD) or "_" in cells
