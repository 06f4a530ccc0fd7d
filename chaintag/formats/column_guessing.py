"""The rules that pick a column for each role. `RoleFinder`, in column_roles.py, applies them in this order.

the flags   `column_of_flag` and `requested_columns` follow --word_column and --column
the ids     `token_indices` and `sentence_ids` find the columns that only organise the file
the word    `WordFinder`
the tags    a `TagFinder`: CoNLL-U's goes by the columns' names, and a plain table's by their values
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple, cast

from chaintag.corpora.tags import mostly_in_tagset
from chaintag.formats.base import Format, are_several
from chaintag.formats.column_stats import (
    DOCUMENT_ID_NAMES,
    LEMMA_NAMES,
    PREDICTED_NAMES,
    SENTENCE_ID_NAMES,
    TAG_NAMES,
    TEXT_NAMES,
    WORD_NAMES,
    ColumnStats,
    Sample,
    column_named,
    column_named_as_tags,
    column_named_like,
)
from chaintag.formats.conllu import EMPTY, STANDARD, Conllu
from chaintag.formats.exports import Exports
from chaintag.formats.options import ALL, TREEBANK_COLUMNS, ModelHints, ReadOptions

_SHORTEST_SENTENCES = 4  # tokens, on average; shorter runs of one number are chunks or fields
_SHORTEST_DOCUMENTS = 2  # likewise; shorter runs are each token's own
_FAR_MORE = 2  # times as many of the model's words, for one column to overrule another
_SPARSER = 5  # a column of spans within spans, as in GermEval, covers this many times fewer tokens
_TAGS_TO_A_VALUE = 1.1  # at most, on average, in a column that gives the tag away
_PARTS_OF_SPEECH = ("upos", "xpos")


# The flags


class FlaggedColumns(NamedTuple):
    """The columns that the flags name as the word and as tags."""

    word: int | None
    tags: frozenset[int]

    def covers(self, column: int) -> bool:
        return column == self.word or column in self.tags


class RequestedColumn(NamedTuple):
    """A column of tags that a file is read for."""

    name: str  # empty for the one column of a plain model
    flagged: int | None  # where --column says that it is
    hints: ModelHints


def column_of_flag(sample: Sample, flag: str, column: str | None, to_tag: bool) -> int | None:
    """Return the column that a flag names, or None if the flag was not given, or is meant for other files."""
    if column is None:
        return None
    format = sample.format
    if isinstance(format, Exports) and column in format.keys:  # the export has already followed that key
        return None
    found = int(column) - 1 if column.isdecimal() else column_named(column, format.names)
    if found is None and flag == "--column" and (key_column := format.column_for_key(column)) is not None:
        if not to_tag:  # a rare key may yet come, and a raw file has none
            sample.warnings.append(f"--column {column} is no column of {sample.file}, nor a MISC key near its start")
        return key_column
    exists = found is not None and found < (format.width if column.isdecimal() else len(format.names))
    has_only_words = format.width == 2 and sample[1].is_blank
    if exists and not sample.is_fixed and not (flag == "--word_column" and has_only_words and found == 1):
        return found

    for_other_files = sample.is_fixed or has_only_words or column.lower() in STANDARD
    if for_other_files:
        sample.warnings.append(f"{flag} {column} does not apply to {sample.file}, which is in the {format.name} format")
    elif not to_tag:
        has = f"the columns are {', '.join(format.names)}" if format.names else "the file has no header"
        cause = f"there are only {format.width} columns" if column.isdecimal() else has
        raise sample.error(f"{flag} {column} is no column of this file: {cause}")
    return None


def requested_columns(sample: Sample, read_options: ReadOptions, hints: ModelHints) -> list[RequestedColumn]:
    """Return the columns of tags to read: one, or those listed in --column, or those of a model.

    The list is empty if only the values can tell, as for `--column all` in a plain table.
    """
    flags = read_options.columns
    if flags == (ALL,):
        if isinstance(sample.format, Conllu) and (hints.columns or not hints.has_model):
            present = [name for name in TREEBANK_COLUMNS if name in sample.format.names]
            flags = tuple(name for name in present if name not in hints.features)
        elif hints.has_model or hints.columns or sample.is_fixed:
            flags = ()
        else:
            return []

    def find(flag: str | None) -> int | None:
        return column_of_flag(sample, "--column", flag, read_options.to_tag)

    if hints.columns:
        has_flag_for_each = len(flags) == len(hints.columns) and read_options.column != ALL
        is_renaming = has_flag_for_each and set(flags) != hints.columns.keys()
        given = dict(zip(hints.columns if is_renaming else flags, flags, strict=True))
        return [
            RequestedColumn(name, None if sample.is_fixed else find(given.get(name)), column_hints)
            for name, column_hints in hints.columns.items()
        ]

    found = list(map(find, flags))
    columns = [column for column in dict.fromkeys(found) if column is not None]
    if columns and None in found and not read_options.to_tag:
        raise sample.error(f"--column {flags[found.index(None)]} is no column of this file")
    if len(columns) > 1 and hints.has_model:
        raise sample.error(f"--column {read_options.column} names several columns, but the tags met so far are of one")
    if len(columns) > 1 or (columns and sample.is_named_like(LEMMA_NAMES, columns[0]) and not hints.has_model):
        return [RequestedColumn(sample.flag_for(column), column, ModelHints()) for column in columns]
    return [RequestedColumn("", columns[0] if columns else None, hints)]


# The ids of tokens and sentences


def token_indices(sample: Sample, flagged: FlaggedColumns) -> list[int]:
    """The columns that number the tokens. Of only two columns, the first may do so if the second is not tags."""
    format = sample.format
    if (known := format.index_columns()) is not None:
        return known
    if format.width == 2:
        return [0] if sample[0].counts_up and _is_id_and_word(sample, flagged) else []
    found = [column for column in sample.columns if not flagged.covers(column) and sample[column].counts_up]
    return found[: max(0, format.width - 2)]


def sentence_ids(sample: Sample, flagged: FlaggedColumns, indices: list[int]) -> tuple[int, ...]:
    """The columns in which a change starts a new sentence."""
    format = sample.format
    if not format.may_lack_breaks:
        return ()
    named_otherwise = [column_named_like(patterns, format.names) for patterns in (WORD_NAMES, TAG_NAMES)]
    free = [column for column in sample.columns if not flagged.covers(column) and column not in named_otherwise]

    named = column_named_like(SENTENCE_ID_NAMES, format.names)
    if named is not None and format.width > 1 and named in free:
        return (*_document_ids(sample, free, named), named)
    if format.width == 2:
        return (0,) if _separates_sentences(sample, 0) and _is_id_and_word(sample, flagged) else ()
    found = [column for column in free if column not in indices and _separates_sentences(sample, column)]
    return tuple(found[: max(0, format.width - len(indices) - 2)])


def blank_lines_are_strays(sample: Sample, id_columns: Sequence[int]) -> bool:
    """Whether the ids alone separate the sentences. They cannot if they start again, as they may in each document."""
    if not id_columns:
        return False
    ids = [row for row in zip(*(sample[column].cells for column in id_columns), strict=True) if all(row)]
    blank_lines_within_an_id = _gaps_within_runs(sample, id_columns[-1])
    return _never_recur(ids) and blank_lines_within_an_id < len(set(ids))


def _document_ids(sample: Sample, free: list[int], sentence_id: int) -> list[int]:
    """The columns that tell apart two sentences of one number: by their names, or as labels before the words."""
    word = column_named_like(WORD_NAMES, sample.format.names) or sentence_id

    def is_document_id(column: int) -> bool:
        if sample.is_named_like(DOCUMENT_ID_NAMES, column):
            return True
        is_label_before_words = column < word and _never_recur(sample[column].values)
        return is_label_before_words and _mean_run(sample, column) >= _SHORTEST_DOCUMENTS

    return [column for column in free if column != sentence_id and is_document_id(column)]


def _separates_sentences(sample: Sample, column: int) -> bool:
    """Whether an unnamed column has ids that change where no blank line says so.

    In a file that has blank lines, a number that starts again or changes every few tokens is only a feature.
    """
    stats = sample[column]
    if stats.is_constant_in_sentence or not stats.numbers_sentences:
        return False
    if len(sample.records) == 1:
        return True
    has_long_runs = _mean_run(sample, column) >= _SHORTEST_SENTENCES
    return _never_recur(stats.values) and (has_long_runs or _gaps_within_runs(sample, column) > 0)


def _never_recur(values: Sequence[object]) -> bool:
    """Whether each value has just one run."""
    runs = [value for value, _ in groupby(values)]
    return len(runs) == len(set(runs))


def _mean_run(sample: Sample, column: int) -> float:
    """The mean number of tokens for each value, in a column whose values never recur."""
    return len(sample[column].cells) / max(1, sample[column].distinct)


def _gaps_within_runs(sample: Sample, column: int) -> int:
    """How many blank lines have the same value on both sides."""
    return sum(before[-1] == after[0] != "" for before, after in pairwise(sample[column].sentences))


def _is_id_and_word(sample: Sample, flagged: FlaggedColumns) -> bool:
    """Whether a table of two columns has an id and a word, rather than a word and a tag."""
    first, second = sample[0], sample[1]
    few_values = are_several(first.counts, second.counts)
    return flagged.word != 0 and not flagged.tags and not (second.is_written_like_tags or few_values)


# The word


@dataclass
class WordFinder:
    """Finds the column that holds the words."""

    sample: Sample
    content: list[int]  # the columns that could be words or tags
    sentence_ids: tuple[int, ...]
    flagged: FlaggedColumns
    hints: ModelHints
    to_tag: bool

    def find(self) -> int:
        """The column of words: by the flag, or else by its name, or else by its values and the model's words."""
        sample, flagged = self.sample, self.flagged
        if flagged.word is not None:
            if flagged.word in flagged.tags:
                raise sample.error(f"--column {sample.flag_for(flagged.word)} cannot be the tag: that is the word")
            return flagged.word
        for column in self._by_name():
            if column not in flagged.tags or self.to_tag:
                return column
        candidates = [column for column in self.content if sample[column].values] or self.content
        if not self.to_tag:
            candidates = [column for column in candidates if not flagged.covers(column)] or candidates
        return self._by_vocabulary(candidates, self._by_values(candidates))

    def _by_name(self) -> list[int]:
        """The columns whose names say that they are the words, the likeliest first."""
        header, remembered = self.sample.format.names, self.hints.layout.word_name
        columns = [
            column_named(remembered, header) if remembered else None,
            column_named_like(WORD_NAMES, header),
        ]
        text = column_named_like(TEXT_NAMES, header)
        if text is not None and text not in self.sentence_ids and not self.sample[text].is_constant_in_sentence:
            columns.append(text)
        columns.append(self.sample.format.column_of_letters)
        return [column for column in columns if column is not None and not self._is_empty_lemma(column)]

    def _is_empty_lemma(self, column: int) -> bool:
        return self.sample.format.name_of(column) == "lemma" and self.sample[column].is_blank

    def _by_values(self, candidates: list[int]) -> int:
        """The first of the candidates that is not plainly something other than words."""
        sample = self.sample
        if len(candidates) > 2 or self.flagged.tags:  # of two columns, either may be odd, as in toy data
            candidates = [column for column in candidates if not sample[column].is_blank_or_constant] or candidates
        if len(candidates) > 2:
            candidates = [column for column in candidates if not sample[column].is_numeric] or candidates
        candidates = [column for column in candidates if not self._holds_tags(sample[column])] or candidates
        richest = max(candidates, key=lambda column: sample[column].distinct)
        return next(column for column in candidates if not sample[column].is_less_wordlike_than(sample[richest]))

    def _holds_tags(self, stats: ColumnStats) -> bool:
        only_known_tags = bool(stats.values) and stats.counts.keys() <= set(self.hints.tags)
        return stats.marks_spans or (only_known_tags and stats.is_written_like_tags and not stats.is_numeric)

    def _by_vocabulary(self, candidates: list[int], guess: int) -> int:
        """The column that has the model's own words, or else the one where its training files had them."""
        sample = self.sample

        def known_words(column: int) -> int:
            return sum(1 for value in sample[column].counts if self.hints.frequency(value))

        remembered, _ = sample.format.remembered_columns(self.hints.layout)
        best = max(candidates, key=known_words)
        if remembered is not None and remembered in candidates:
            looks_wrong = self._holds_tags(sample[remembered]) or sample[remembered].is_less_wordlike_than(
                sample[guess]
            )
            is_outdone = known_words(best) > _FAR_MORE * known_words(remembered)
            if not is_outdone and (known_words(remembered) or not looks_wrong):
                return remembered
        return best if known_words(best) > _FAR_MORE * (known_words(guess) + 1) else guess


# The tags


def tag_finder_class(format: Format) -> type[TagFinder]:
    return _ConlluTagFinder if isinstance(format, Conllu) else _TableTagFinder


@dataclass
class TagFinder(ABC):
    """Finds the column that holds one kind of tags, or that is to be given them."""

    sample: Sample
    content: list[int]  # the columns that could be words or tags
    word: int
    taken: list[int]  # by the word and other roles
    hints: ModelHints
    to_tag: bool
    name: str = ""  # the model's name for the column, if it has several

    @abstractmethod
    def find(self, flagged: int | None) -> int:
        """The column of tags: the one `flagged`, or one that fits the model, or a new one, or the likeliest."""

    @abstractmethod
    def gives_away(self, column: int, tag: int) -> bool:
        """Whether a column, as a feature, would leak the tags that are in the column `tag`."""

    @abstractmethod
    def _expected(self) -> list[int]:
        """The columns where the training files had the tags, or where this file's names say that they are."""

    @abstractmethod
    def _placeholders(self, column: int, stats: ColumnStats) -> dict[str, str | None]:
        """The `meanings` for a column that the file has, and that is not of lemmas."""

    @abstractmethod
    def _rivals(self, others: list[int]) -> list[int]:
        """The columns, among these, that the user might have meant as the tags."""

    def find_predictions(self) -> int:
        """The column of a system's tags: the one that is so named, or else wherever the format would have them."""
        named = column_named_like(PREDICTED_NAMES, self.sample.format.names)
        if named is not None and named in self._free and not self.name and self._fits_model(named):
            return named
        return self._find_unnamed_predictions()

    def meanings(self, column: int) -> dict[str, str | None]:
        """Map each cell that only stands in for a tag, such as `_`, to the tag that it means, or to None."""
        format, stats = self.sample.format, self.sample[column]
        if self.hints.are_lemmas:
            return {EMPTY: None}
        is_new = column >= max(format.width, len(format.names))
        return {} if is_new else self._placeholders(column, stats)

    def rivals(self, chosen: int) -> list[int]:
        """Other columns that could be the tags. There are none if the chosen one has the model's own tags."""
        if self.hints.tags and self._fits_model(chosen):
            return []
        return self._rivals([column for column in self._free if column != chosen])

    def plausible(self, columns: list[int]) -> list[int]:
        """Return the columns, among these, whose values could be tags."""
        sample = self.sample
        with_spans = [sample[column] for column in columns if sample[column].marks_spans]

        def is_plausible(stats: ColumnStats) -> bool:
            if stats.marks_spans or stats.counts.keys() == {"O"}:
                return not any(_is_inner_layer(stats, other) for other in with_spans)
            is_useless = stats.is_constant_in_sentence or stats.is_uninformative
            return not (is_useless or stats.is_measurement or stats.resembles(sample[self.word]))

        return [column for column in columns if is_plausible(sample[column])]

    @property
    def _free(self) -> list[int]:
        return [column for column in self.content if column not in self.taken]

    @property
    def _past_the_last(self) -> int:
        """The number of a new column, after the file's own and any that have been added."""
        return max(self.sample.format.width, max(self.taken) + 1)

    def _find_unnamed_predictions(self) -> int:
        return self.find(None)

    def _find_for_model(self, candidates: list[int]) -> int | None:
        """The likeliest column if it is expected and blank, or else any column that has the model's tags."""
        if self._first_is_blank(candidates) and candidates[0] in self._expected():
            return candidates[0]
        return next(filter(self._fits_model, [*candidates, *reversed(self._free)]), None)

    def _first_is_blank(self, candidates: list[int]) -> bool:
        return bool(candidates) and self.sample[candidates[0]].is_blank

    def _first_filled(self, candidates: list[int]) -> int:
        """The first candidate that is not blank, or else the first, or else a new column."""
        filled = [column for column in candidates if not self.sample[column].is_blank]
        return next(iter(filled or candidates), self._past_the_last)

    def _with_spans(self, columns: list[int]) -> list[int]:
        return [column for column in columns if self.sample[column].marks_spans]

    def _fits_model(self, column: int) -> bool:
        stats = self.sample[column]
        if self.hints.are_lemmas:
            return holds_lemmas(self.sample, column, self.word)
        values = [value for value in stats.values if value != EMPTY or EMPTY in self.hints.tags]
        return mostly_in_tagset(values, self.hints.tags) and not stats.resembles(self.sample[self.word])

    def _warn_of_new_column(self, where: str) -> None:
        outcome = f"so they go in {where}, and nothing is scored"
        self.sample.warnings.append(f"{self.sample.file}: no column holds the model's tags, {outcome}")


class _TableTagFinder(TagFinder):
    """In a plain table, any column may be the tags. With nothing else to go by, they are the last plausible one."""

    def find(self, flagged: int | None) -> int:
        if flagged is not None and flagged not in self.taken and self._may_follow_flag(flagged):
            return flagged
        candidates = self._candidates()
        if self.hints.has_model:
            if (column := self._find_for_model(candidates)) is not None:
                return column
            has_column_to_fill = self.to_tag and self._first_is_blank(candidates)
            if (self.name or self.to_tag) and not has_column_to_fill:
                if candidates and not self.name:  # with several columns, the candidates may be a later one's
                    self._warn_of_new_column("a new one")
                return self._past_the_last
        return self._first_filled(candidates)

    def gives_away(self, column: int, tag: int) -> bool:
        pairs = set(zip(self.sample[column].cells, self.sample[tag].cells, strict=True))
        return len(pairs) <= _TAGS_TO_A_VALUE * self.sample[column].distinct

    def _may_follow_flag(self, flagged: int) -> bool:
        """Whether to believe --column. It may be meant for other files, and tagging must not overwrite other data."""
        would_overwrite = self.to_tag and self.hints.has_model
        return not would_overwrite or self._fits_model(flagged) or self.sample[flagged].is_blank

    def _candidates(self) -> list[int]:
        """The columns that could be the tags, the likeliest first."""
        free = self._free
        unfilled = [column for column in free[-1:] if self.sample[column].is_blank]
        fallback = [] if self.to_tag and self.hints.has_model else free[-1:]
        order = [*self._expected(), *reversed(self.plausible(free)), *unfilled, *fallback]
        if self.to_tag and unfilled and not any(map(self._fits_model, order)):
            order = [*unfilled, *order]
        return list(dict.fromkeys(order))

    def _expected(self) -> list[int]:
        header, layout = self.sample.format.names, self.hints.layout
        by_name = column_named(layout.tag_name, header) if layout.tag_name else None
        by_role = column_named(self.name, header) if self.name else column_named_as_tags(header)
        _, remembered = self.sample.format.remembered_columns(layout)
        columns = [by_name, by_role, None if header else remembered]
        return [column for column in columns if column is not None and column not in self.taken]

    def _find_unnamed_predictions(self) -> int:
        """The gold file's column if this file is as wide, or else the last column that fits the model."""
        has_gold_layout = None not in self.sample.format.remembered_columns(self.hints.layout)
        fitting = [] if has_gold_layout or self.name else list(filter(self._fits_model, self._free))
        return fitting[-1] if fitting else self.find(None)

    def _placeholders(self, column: int, stats: ColumnStats) -> dict[str, str | None]:
        is_unfilled = stats.is_blank and self.hints.has_model and not stats.counts.keys() & set(self.hints.tags)
        return dict.fromkeys(stats.counts) if is_unfilled else {}

    def _rivals(self, others: list[int]) -> list[int]:
        return self.plausible(others) or self._with_spans(others)


class _ConlluTagFinder(TagFinder):
    """In CoNLL-U, the tags are in UPOS, XPOS or a column beyond the standard's. New ones go in a key of MISC."""

    def find(self, flagged: int | None) -> int:
        if flagged is not None and flagged not in self.taken:
            return flagged
        candidates = self._candidates()
        if self.hints.has_model:
            if (column := self._find_for_model(candidates)) is not None:
                return column
            if self.name or (self.to_tag and not self._first_is_blank(candidates)):
                key = self.hints.misc_key(self.name)
                if candidates and not self.name:  # with several columns, the candidates may be a later one's
                    self._warn_of_new_column(f"MISC as {key}=" if self._conllu.has_misc else "a new one")
                return self._conllu.add_key(key)
        return self._first_filled(candidates)

    def gives_away(self, column: int, tag: int) -> bool:
        # A word's own columns give each other away. Its part of speech does not give away a span.
        return not (self.sample[tag].marks_spans and self._conllu.name_of(column) in _PARTS_OF_SPEECH)

    @property
    def _conllu(self) -> Conllu:
        return cast(Conllu, self.sample.format)

    def _candidates(self) -> list[int]:
        """The columns that could be the tags, the likeliest first."""
        standard = [column for column in self._free if self._conllu.treebank_name(column) in _PARTS_OF_SPEECH]
        return list(dict.fromkeys([*self._expected(), *standard, *self._beyond_the_standard(self._free)]))

    def _beyond_the_standard(self, columns: list[int]) -> list[int]:
        return [column for column in columns if self._conllu.treebank_name(column) not in (None, *STANDARD)]

    def _expected(self) -> list[int]:
        column = column_named(self.hints.conllu_column(self.name) or "upos", self._conllu.names)
        if column is None and self.hints.layout.conllu:
            column = self._conllu.column_for_key(self.hints.layout.conllu)
        return [] if column is None or column in self.taken else [column]

    def _placeholders(self, column: int, stats: ColumnStats) -> dict[str, str | None]:
        if self._conllu.name_of(column) == "feats" and not stats.is_blank:
            return {}  # there `_` is the value for no features
        marked = [value for value in stats.values if value != EMPTY]
        only_spans_are_marked = ColumnStats([[*marked, "O"]]).marks_spans and "O" not in stats.counts
        return {EMPTY: "O" if only_spans_are_marked else None}

    def _rivals(self, others: list[int]) -> list[int]:
        return self._with_spans(others) or self.plausible(self._beyond_the_standard(others))


def holds_lemmas(sample: Sample, column: int, word: int) -> bool:
    return sample.is_named_like(LEMMA_NAMES, column) or sample[column].resembles(sample[word])


def _is_inner_layer(inner: ColumnStats, outer: ColumnStats) -> bool:
    """Whether one column has a few spans of the other's types, as in GermEval, and unlike entities beside chunks."""
    is_sparse = _SPARSER * inner.inside_spans < outer.inside_spans
    return is_sparse and (not inner.span_types or bool(inner.span_types & outer.span_types))
