"""The columns that only organise a file: those that number its tokens or its sentences."""

from __future__ import annotations

from itertools import pairwise

from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.reading import names
from chaintag.corpora.reading.flagged import Flagged
from chaintag.corpora.reading.sample import Sample


def token_indices(sample: Sample, flagged: Flagged) -> list[int]:
    """Two columns are a word and its tag, unless the second is no tag."""
    format = sample.format
    if isinstance(format, Conllu):
        return [column for column, name in enumerate(format.names) if name == "id"]
    if format.width == 2:
        return [0] if sample[0].counts_up and _is_id_and_word(sample, flagged) else []
    found = [column for column in sample.columns if not flagged.covers(column) and sample[column].counts_up]
    return found[: max(0, format.width - 2)]


def sentence_ids(sample: Sample, flagged: Flagged, indices: list[int]) -> tuple[int, ...]:
    format = sample.format
    if not isinstance(format, Columns):
        return ()
    named_otherwise = [names.find(patterns, format.names) for patterns in (names.WORD, names.TAG)]
    free = [column for column in sample.columns if not flagged.covers(column) and column not in named_otherwise]

    named = names.find(names.SENTENCE_ID, format.names)
    if named is not None and format.width > 1 and named in free:
        blank_lines_agree = len(sample.records) != 1 and sample[named].is_constant_in_sentence
        return () if blank_lines_agree and not _ids_span_gaps(sample, named) else (named,)
    if format.width == 2:
        return (0,) if _parts_sentences(sample, 0) and _is_id_and_word(sample, flagged) else ()
    found = [column for column in free if column not in indices and _parts_sentences(sample, column)]
    return tuple(found[: max(0, format.width - len(indices) - 2)])


def _parts_sentences(sample: Sample, column: int) -> bool:
    """Whether it has ids, and they change where no blank line says so."""
    return not sample[column].is_constant_in_sentence and sample[column].numbers_sentences


def _ids_span_gaps(sample: Sample, column: int) -> bool:
    """Whether an empty row lies within a sentence."""
    firsts = [sentence[0] for sentence in sample[column].sentences]
    return any(before == after for before, after in pairwise(firsts))


def _is_id_and_word(sample: Sample, flagged: Flagged) -> bool:
    first, second = sample[0], sample[1]
    few_values = 2 * second.distinct <= first.distinct
    return flagged.word != 0 and not flagged.tags and not (second.is_written_like_tags or few_values)
