"""Formats that we know and do not read. Each is refused by name, since it would otherwise be misread."""

from __future__ import annotations

import re
from collections.abc import Sequence

from chaintag.corpora.formats.base import BadLine
from chaintag.corpora.shares import NEARLY_ALL, THE_BULK, share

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
        THE_BULK,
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
