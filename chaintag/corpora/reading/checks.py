"""Checking each record as it is read, and at the end saying what was odd."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from chaintag.corpora.formats.base import LONGEST_TOKEN, MOST_TOKENS, BadLine, Format, Record
from chaintag.corpora.formats.conllu import is_treebank_column
from chaintag.corpora.formats.source import Source
from chaintag.corpora.reading import plausibility
from chaintag.corpora.reading.numbered_tags import is_number
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.tagsets import LARGE_TAGSETS, MOST_TAGS

log = logging.getLogger(__name__)


def checked(
    records: Iterator[Record], format: Format, source: Source, reading: Reading, known: Known
) -> Iterator[Record]:
    """Pass the records on, refusing any that breaks a limit."""
    assert format.roles
    tags: set[str | None] = {None}
    first = format.roles.tags[0]
    has_no_limit = is_treebank_column(format, first, *LARGE_TAGSETS)
    tokens = 0
    first_gap = 0  # the first token on a line of its own with no tag, which may be a stray line
    try:
        for record in records:
            _check_limits(record, source)
            if first.numbered:
                _check_named(record, first.numbered)
            if record.tags and not first.are_lemmas:
                tags.update(record.tags)
                if len(tags) - 1 > MOST_TAGS and not has_no_limit:
                    raise BadLine(record.line, f"over {MOST_TAGS:,} different tags; is the tag in another --column?")
            tokens += len(record.words)
            if not first_gap and record.rows and None in (record.tags or [None]):
                first_gap = record.line_of(record.tags.index(None) if record.tags else 0)
            yield record
    except BadLine as error:
        raise source.error(*error.args) from None

    tagset = {tag for tag in tags if tag is not None}
    if first_gap and tagset:
        log.warning(f"{source.name} is only partly tagged; the first word with no tag is on line {first_gap}")
    for warning in plausibility.doubts_of_tagset(tagset, tokens, reading, known):
        log.warning(f"{source.name}: {warning}")
    for level, note in format.notes():
        log.log(level, f"{source.name}: {note}")


def _check_limits(record: Record, source: Source) -> None:
    words = record.words
    if len(words) > MOST_TOKENS:
        raise BadLine(record.line, f"a sentence of over {MOST_TOKENS:,} tokens; are the sentence breaks missing?")
    if source.longest_block > LONGEST_TOKEN and len(longest := max(words, key=len, default="")) > LONGEST_TOKEN:
        cause = f"a token of over {LONGEST_TOKEN:,} characters; is this text, with spaces between words?"
        raise BadLine(record.line_of(words.index(longest)), cause)


def _check_named(record: Record, labels: tuple[str, ...]) -> None:
    for token, tag in enumerate(record.tags or ()):
        if tag and is_number(tag) and tag not in labels:
            cause = f"the tag {tag} has no name; --labels has {len(labels)}, for the tags 0 to {len(labels) - 1}"
            raise BadLine(record.line_of(token), cause)
