"""Formats that we know and do not read. Each is refused by name, since it would otherwise be misread."""

from __future__ import annotations

import re
from collections.abc import Sequence

from chaintag.corpora.formats.base import BadLine
from chaintag.corpora.reading.profile import share

_CONVERT = "convert it to CoNLL-U, columns or JSON Lines"

# (what the first line starts with, the refusal)
_BY_FIRST_LINE = [
    (r"#FORMAT=WebAnno", "this is WebAnno TSV, which is not read; export it as CoNLL-U or CoNLL 2002"),
    (
        r"\(\s*(\S+\s+)?\([A-Z][^\s()]*(\s+[^\s()]+\)|\s*\(|$)",
        f"these are bracketed trees, which are not read; {_CONVERT}",
    ),
    (r"\(\s*(ROOT|TOP|S)\s*$", f"these are bracketed trees, which are not read; {_CONVERT}"),
    (r'\[\s*(\{\s*("|$)|\[\s*(\[|"|$))', "this is one JSON array; JSON Lines has one object on each line"),
]
# (what many of the lines hold, how many, the refusal)
_BY_MANY_LINES = [
    (
        r"^\S+[\t ](\S+[\t ])*\w+\[-?\d\]=",
        0.8,
        "this is a CRFsuite feature file, which is not read; give the words and tags",
    ),
    (
        r"^\S+(\t[^\t=]+=[^\t]*){3,}",
        0.9,
        "this looks like a CRFsuite feature file, which is not read; give the words and tags",
    ),
    (
        r"^\s*\[ \S+/\S+ (\S+/\S+ )*\]\s*$",
        0.15,
        "this is Penn Treebank text with chunk brackets, which is not read; remove them",
    ),
    (r"^T\d+\t\S+ \d+ \d+(;\d+ \d+)*\t", 0.3, f"this is brat's standoff annotation, which is not read; {_CONVERT}"),
    (
        r"<(w|tok|token|word|wf)\b[^<>]*(>[^<>]+</|/>)",
        0.3,
        f"this is XML with a tag for each word, which is not read; {_CONVERT}",
    ),
    (r'^\s*"[\w-]+": ', 0.3, "this is indented JSON; JSON Lines has one object on each line"),
]


def refuse_foreign(head: Sequence[str]) -> None:
    filled = [(number, line) for number, line in enumerate(head[:400], 1) if line.strip(" \t")]
    if not filled:
        return
    number, first = filled[0]
    for pattern, refusal in _BY_FIRST_LINE:
        if re.match(pattern, first[:2000].strip(" \t")):
            raise BadLine(number, refusal)
    lines = [line[:2000] for _, line in filled]
    for pattern, least, refusal in _BY_MANY_LINES:
        if share(lines, re.compile(pattern).search) >= least:
            raise BadLine(number, refusal)
