"""The columns that only organise a file: those that number its tokens or its sentences."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby, pairwise

from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.reading import names
from chaintag.corpora.reading.flagged import Flagged
from chaintag.corpora.reading.sample import Sample
from chaintag.corpora.shares import are_several

_SHORTEST_SENTENCES = 4  # tokens, on average; shorter runs of one number are chunks or fields
_SHORTEST_DOCUMENTS = 2  # likewise; shorter runs are each token's own


def token_indices(sample: Sample, flagged: Flagged) -> list[int]:
    """The columns that number the tokens. Of only two columns, the first may, if the second is no tag."""
    format = sample.format
    if isinstance(format, Conllu):
        return [column for column, name in enumerate(format.names) if name == "id"]
    if format.width == 2:
        return [0] if sample[0].counts_up and _is_id_and_word(sample, flagged) else []
    found = [column for column in sample.columns if not flagged.covers(column) and sample[column].counts_up]
    return found[: max(0, format.width - 2)]


def sentence_ids(sample: Sample, flagged: Flagged, indices: list[int]) -> tuple[int, ...]:
    """The columns in which a change starts a new sentence."""
    format = sample.format
    if not isinstance(format, Columns):
        return ()
    named_otherwise = [
        names.column_named_like(patterns, format.names) for patterns in (names.WORD_NAMES, names.TAG_NAMES)
    ]
    free = [column for column in sample.columns if not flagged.covers(column) and column not in named_otherwise]

    named = names.column_named_like(names.SENTENCE_ID_NAMES, format.names)
    if named is not None and format.width > 1 and named in free:
        return (*_document_ids(sample, free, named), named)
    if format.width == 2:
        return (0,) if _parts_sentences(sample, 0) and _is_id_and_word(sample, flagged) else ()
    found = [column for column in free if column not in indices and _parts_sentences(sample, column)]
    return tuple(found[: max(0, format.width - len(indices) - 2)])


def blank_lines_are_strays(sample: Sample, id_columns: Sequence[int]) -> bool:
    """Whether the ids alone part the sentences. They cannot if they start again, as in each document they may."""
    if not id_columns:
        return False
    ids = [row for row in zip(*(sample[column].cells for column in id_columns), strict=True) if all(row)]
    blank_lines_within_an_id = _gaps_within_runs(sample, id_columns[-1])
    return _never_recur(ids) and blank_lines_within_an_id < len(set(ids))


def _document_ids(sample: Sample, free: list[int], sentence_id: int) -> list[int]:
    """The columns that tell apart two sentences of one number: by their names, or as labels before the words."""
    word = names.column_named_like(names.WORD_NAMES, sample.format.names) or sentence_id

    def is_document_id(column: int) -> bool:
        if names.column_named_like(names.DOCUMENT_ID_NAMES, [sample.name(column) or ""]) is not None:
            return True
        return (
            column < word and _never_recur(sample[column].values) and _mean_run(sample, column) >= _SHORTEST_DOCUMENTS
        )

    return [column for column in free if column != sentence_id and is_document_id(column)]


def _parts_sentences(sample: Sample, column: int) -> bool:
    """Whether an unnamed column has ids that change where no blank line says so.

    In a file that has blank lines, a number that starts again or changes every few tokens is only a feature.
    """
    profile = sample[column]
    if profile.is_constant_in_sentence or not profile.numbers_sentences:
        return False
    if len(sample.records) == 1:
        return True
    has_long_runs = _mean_run(sample, column) >= _SHORTEST_SENTENCES
    return _never_recur(profile.values) and (has_long_runs or _gaps_within_runs(sample, column) > 0)


def _never_recur(values: Sequence[object]) -> bool:
    """Whether each value has just one run."""
    runs = [value for value, _ in groupby(values)]
    return len(runs) == len(set(runs))


def _mean_run(sample: Sample, column: int) -> float:
    """The tokens for each value of a column whose values never recur."""
    return len(sample[column].cells) / max(1, sample[column].distinct)


def _gaps_within_runs(sample: Sample, column: int) -> int:
    """How many blank lines have the same value on both sides."""
    return sum(before[-1] == after[0] != "" for before, after in pairwise(sample[column].sentences))


def _is_id_and_word(sample: Sample, flagged: Flagged) -> bool:
    first, second = sample[0], sample[1]
    few_values = are_several(first.counts, second.counts)
    return flagged.word != 0 and not flagged.tags and not (second.is_written_like_tags or few_values)
