"""The columns that --word_column and --column name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

from chaintag.corpora.tags import come_from
from chaintag.formats.base import are_several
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
from chaintag.formats.sentence_rows import SentenceRows
from chaintag.formats.table import Columns

# The columns that --word_column and --column name.


class FlaggedColumns(NamedTuple):
    """The columns that the flags name as the word and as tags."""

    word: int | None
    tags: frozenset[int]

    def covers(self, column: int) -> bool:
        return column == self.word or column in self.tags


def flagged_column(sample: Sample, flag: str, column: str | None, to_tag: bool) -> int | None:
    """The column that a flag names, or None if it was not given, or is meant for other files."""
    if column is None:
        return None
    format = sample.format
    if isinstance(format, Exports) and column in format.keys:  # which it has already followed
        return None
    found = int(column) - 1 if column.isdecimal() else column_named(column, format.names)
    if found is None and isinstance(format, Conllu) and format.has_misc and flag == "--column":
        if not to_tag:  # a rare key may yet come, and a raw file has none
            sample.warnings.append(f"--column {column} is no column of {sample.file}, nor a MISC key near its start")
        return format.add_key(column)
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


# The columns of tags that a file is read for: one, or those of a list in --column, or those of a model.


class RequestedColumn(NamedTuple):
    name: str  # empty for the one column of a plain model
    flagged: int | None  # where --column says that it is
    hints: ModelHints


def requested_columns(sample: Sample, read_options: ReadOptions, hints: ModelHints) -> list[RequestedColumn]:
    """The columns of tags to read. There are none if their values must tell, as for `all` in a plain table."""
    flags = read_options.columns
    if flags == (ALL,):
        if not (isinstance(sample.format, Conllu) or hints.has_model or hints.columns or sample.is_fixed):
            return []
        is_treebank = isinstance(sample.format, Conllu) and (hints.columns or not hints.has_model)
        present = [name for name in TREEBANK_COLUMNS if is_treebank and name in sample.format.names]
        flags = tuple(name for name in present if name not in hints.features)

    def find(flag: str | None) -> int | None:
        return flagged_column(sample, "--column", flag, read_options.to_tag)

    if hints.columns:
        is_renaming = (
            len(flags) == len(hints.columns) and set(flags) != hints.columns.keys() and read_options.column != ALL
        )
        given = dict(zip(hints.columns if is_renaming else flags, flags, strict=True))
        return [
            RequestedColumn(name, None if sample.is_fixed else find(given.get(name)), of)
            for name, of in hints.columns.items()
        ]

    found = list(map(find, flags))
    columns = [column for column in dict.fromkeys(found) if column is not None]
    if columns and None in found and not read_options.to_tag:
        raise sample.error(f"--column {flags[found.index(None)]} is no column of this file")
    if len(columns) > 1 and hints.has_model:
        raise sample.error(f"--column {read_options.column} names several columns, but the tags met so far are of one")
    if len(columns) > 1 or (columns and is_named_lemma(sample, columns[0]) and not hints.has_model):
        return [RequestedColumn(sample.flag_for(column), column, ModelHints()) for column in columns]
    return [RequestedColumn("", columns[0] if columns else None, hints)]


def is_named_lemma(sample: Sample, column: int) -> bool:
    return column_named_like(LEMMA_NAMES, [sample.name(column) or ""]) is not None


def holds_lemmas(sample: Sample, column: int, word: int) -> bool:
    return is_named_lemma(sample, column) or sample[column].echoes(sample[word])


# Which column holds the words.


_FAR_MORE = 2  # times as many of the model's words, for one column to overrule another


@dataclass
class WordFinder:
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
        header, remembered = self.sample.format.names, self.hints.layout.word_name
        columns = [
            column_named(remembered, header) if remembered else None,
            column_named_like(WORD_NAMES, header),
        ]
        text = column_named_like(TEXT_NAMES, header)
        if text is not None and text not in self.sentence_ids and not self.sample[text].is_constant_in_sentence:
            columns.append(text)
        if isinstance(table := self.sample.format, SentenceRows) and table.of_letters:
            columns.append(table.sentence_column)
        return [column for column in columns if column is not None and not self._is_empty_lemma(column)]

    def _is_empty_lemma(self, column: int) -> bool:
        return self.sample.name(column) == "lemma" and self.sample[column].is_blank

    def _by_values(self, candidates: list[int]) -> int:
        """The first of the candidates that is not plainly something other than words."""
        sample = self.sample
        if len(candidates) > 2 or self.flagged.tags:  # of two columns, either may be odd, as in toy data
            candidates = [column for column in candidates if not sample[column].is_filler] or candidates
        if len(candidates) > 2:
            candidates = [column for column in candidates if not sample[column].is_numeric] or candidates
        candidates = [column for column in candidates if not self._holds_tags(sample[column])] or candidates
        richest = max(candidates, key=lambda column: sample[column].distinct)
        return next(column for column in candidates if not sample[column].is_poorer_than(sample[richest]))

    def _holds_tags(self, profile: ColumnStats) -> bool:
        only_known_tags = bool(profile.values) and profile.counts.keys() <= set(self.hints.tags)
        return profile.marks_spans or (only_known_tags and profile.is_written_like_tags and not profile.is_numeric)

    def _by_vocabulary(self, candidates: list[int], guess: int) -> int:
        """The column that has the model's own words, or else the one where its training files had them."""
        sample = self.sample

        def known_words(column: int) -> int:
            return sum(1 for value in sample[column].counts if self.hints.frequency(value))

        remembered, _ = sample.remembered(self.hints.layout)
        best = max(candidates, key=known_words)
        if remembered is not None and remembered in candidates:
            looks_wrong = self._holds_tags(sample[remembered]) or sample[remembered].is_poorer_than(sample[guess])
            is_outdone = known_words(best) > _FAR_MORE * known_words(remembered)
            if not is_outdone and (known_words(remembered) or not looks_wrong):
                return remembered
        return best if known_words(best) > _FAR_MORE * (known_words(guess) + 1) else guess


# Which column holds the tags, or is to be given them.


_SPARSER = 5  # a column of spans within spans, as in GermEval, covers this many times fewer tokens


@dataclass
class TagFinder:
    sample: Sample
    content: list[int]  # the columns that could be words or tags
    word: int
    taken: list[int]  # by the word and other roles
    hints: ModelHints
    to_tag: bool
    name: str = ""  # the model's for the column, if it has several

    def find(self, flagged: int | None) -> int:
        """The column of tags: the one `flagged`, or one that fits the model, or the likeliest, or a new one."""
        sample = self.sample
        if flagged is not None and flagged not in self.taken:
            trusted = isinstance(sample.format, Conllu) or not (self.to_tag and self.hints.has_model)
            if trusted or self._fits_model(flagged) or sample[flagged].is_blank:
                return flagged

        usual = self._usual()
        first_is_blank = bool(usual) and sample[usual[0]].is_blank
        if self.hints.has_model:
            if first_is_blank and usual[0] in self._expected():
                return usual[0]
            for column in [*usual, *reversed(self._free)]:
                if self._fits_model(column):
                    return column
            if self.name and not (self.to_tag and first_is_blank and not isinstance(sample.format, Conllu)):
                return self._new_column(warn=False)  # any other column may be a later one's
            if self.to_tag and not first_is_blank:
                return self._new_column(warn=bool(usual))
        filled = [column for column in usual if not sample[column].is_blank]
        return next(iter(filled or usual), self._past_the_last)

    def find_predictions(self) -> int:
        """The column of a system's tags: the one that is so named, or that the gold file has, or the last that fits."""
        named = column_named_like(PREDICTED_NAMES, self.sample.format.names)
        if named is not None and named in self._free and not self.name and self._fits_model(named):
            return named
        has_gold_layout = isinstance(self.sample.format, Conllu) or None not in self.sample.remembered(
            self.hints.layout
        )
        fitting = [] if has_gold_layout or self.name else list(filter(self._fits_model, self._free))
        return fitting[-1] if fitting else self.find(None)

    def meanings(self, column: int) -> dict[str, str | None]:
        """What the cells mean that only stand in for a tag, such as `_`."""
        format, profile = self.sample.format, self.sample[column]
        if self.hints.are_lemmas:
            return {EMPTY: None}
        if column >= max(format.width, len(format.names)):
            return {}
        if not isinstance(format, Conllu):
            is_unfilled = profile.is_blank and self.hints.has_model and not profile.counts.keys() & set(self.hints.tags)
            return dict.fromkeys(profile.counts) if is_unfilled else {}
        if self.sample.name(column) == "feats" and not profile.is_blank:
            return {}  # there `_` is the value for no features
        only_spans_are_marked = ColumnStats([[v for v in profile.values if v != EMPTY] + ["O"]]).marks_spans
        return {EMPTY: "O" if only_spans_are_marked and "O" not in profile.counts else None}

    def rivals(self, chosen: int) -> list[int]:
        """Other columns that could be the tag. A model's own tags leave no doubt."""
        if self.hints.tags and self._fits_model(chosen):
            return []
        others = [column for column in self._free if column != chosen]
        with_spans = [column for column in others if self.sample[column].marks_spans]
        if isinstance(self.sample.format, Conllu):
            return with_spans or self.plausible(self._beyond_the_standard(others))
        return self.plausible(others) or with_spans

    def plausible(self, columns: list[int]) -> list[int]:
        """Those of the columns whose values could be tags."""
        sample = self.sample
        with_spans = [sample[column] for column in columns if sample[column].marks_spans]

        def is_plausible(profile: ColumnStats) -> bool:
            if profile.marks_spans or profile.counts.keys() == {"O"}:
                return not any(_is_inner_layer(profile, other) for other in with_spans)
            is_filler = profile.is_constant_in_sentence or profile.says_little
            return not (is_filler or profile.measures_something or profile.echoes(sample[self.word]))

        return [column for column in columns if is_plausible(sample[column])]

    @property
    def _past_the_last(self) -> int:
        """The number of a new column, after the file's own and any that have been added."""
        return max(self.sample.format.width, max(self.taken) + 1)

    @property
    def _free(self) -> list[int]:
        return [column for column in self.content if column not in self.taken]

    def _expected(self) -> list[int]:
        """The columns where the training files had the tags, or where this file's names say that they are."""
        format, layout = self.sample.format, self.hints.layout
        if isinstance(format, Conllu):
            expected = column_named(self.hints.conllu_column(self.name) or "upos", format.names)
            if expected is None and layout.conllu and format.has_misc:
                expected = format.add_key(layout.conllu)
            columns = [expected]
        else:
            by_name = column_named(layout.tag_name, format.names) if layout.tag_name else None
            _, remembered = self.sample.remembered(layout)
            by_role = column_named(self.name, format.names) if self.name else column_named_as_tags(format.names)
            columns = [by_name, by_role, None if format.names else remembered]
        return [column for column in columns if column is not None and column not in self.taken]

    def _usual(self) -> list[int]:
        """The columns that could be the tag, the likeliest first."""
        sample, free = self.sample, self._free
        if isinstance(sample.format, Conllu):
            standard = [c for c in free if c < sample.format.width and sample.name(c) in ("upos", "xpos")]
            return list(dict.fromkeys([*self._expected(), *standard, *self._beyond_the_standard(free)]))
        unfilled = [column for column in free[-1:] if sample[column].is_blank]
        fallback = free[-1:] if not (self.to_tag and self.hints.has_model) else []
        order = [*self._expected(), *reversed(self.plausible(free)), *unfilled, *fallback]
        if self.to_tag and unfilled and not any(map(self._fits_model, order)):
            order = [*unfilled, *order]
        return list(dict.fromkeys(order))

    def _beyond_the_standard(self, columns: list[int]) -> list[int]:
        return [c for c in columns if c < self.sample.format.width and self.sample.name(c) not in STANDARD]

    def _fits_model(self, column: int) -> bool:
        profile = self.sample[column]
        if self.hints.are_lemmas:
            return holds_lemmas(self.sample, column, self.word)
        values = [value for value in profile.values if value != EMPTY or EMPTY in self.hints.tags]
        return come_from(values, self.hints.tags) and not profile.echoes(self.sample[self.word])

    def _new_column(self, warn: bool) -> int:
        format = self.sample.format
        column = format.add_key(self.hints.misc_key(self.name)) if isinstance(format, Conllu) else self._past_the_last
        if warn:
            where = (
                f"MISC as {self.sample.name(column)}="
                if isinstance(format, Conllu) and format.has_misc
                else "a new one"
            )
            outcome = f"so they go in {where}, and nothing is scored"
            self.sample.warnings.append(f"{self.sample.file}: no column holds the model's tags, {outcome}")
        return column


def _is_inner_layer(inner: ColumnStats, outer: ColumnStats) -> bool:
    """Whether one column has a few spans of the other's types, as in GermEval. Entities beside chunks are no such."""
    is_sparse = _SPARSER * inner.inside_spans < outer.inside_spans
    return is_sparse and (not inner.span_types or bool(inner.span_types & outer.span_types))


# The columns that only organise a file: those that number its tokens or its sentences.


_SHORTEST_SENTENCES = 4  # tokens, on average; shorter runs of one number are chunks or fields
_SHORTEST_DOCUMENTS = 2  # likewise; shorter runs are each token's own


def token_indices(sample: Sample, flagged: FlaggedColumns) -> list[int]:
    """The columns that number the tokens. Of only two columns, the first may, if the second is no tag."""
    format = sample.format
    if isinstance(format, Conllu):
        return [column for column, name in enumerate(format.names) if name == "id"]
    if format.width == 2:
        return [0] if sample[0].counts_up and _is_id_and_word(sample, flagged) else []
    found = [column for column in sample.columns if not flagged.covers(column) and sample[column].counts_up]
    return found[: max(0, format.width - 2)]


def sentence_ids(sample: Sample, flagged: FlaggedColumns, indices: list[int]) -> tuple[int, ...]:
    """The columns in which a change starts a new sentence."""
    format = sample.format
    if not isinstance(format, Columns):
        return ()
    named_otherwise = [column_named_like(patterns, format.names) for patterns in (WORD_NAMES, TAG_NAMES)]
    free = [column for column in sample.columns if not flagged.covers(column) and column not in named_otherwise]

    named = column_named_like(SENTENCE_ID_NAMES, format.names)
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
    word = column_named_like(WORD_NAMES, sample.format.names) or sentence_id

    def is_document_id(column: int) -> bool:
        if column_named_like(DOCUMENT_ID_NAMES, [sample.name(column) or ""]) is not None:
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


def _is_id_and_word(sample: Sample, flagged: FlaggedColumns) -> bool:
    first, second = sample[0], sample[1]
    few_values = are_several(first.counts, second.counts)
    return flagged.word != 0 and not flagged.tags and not (second.is_written_like_tags or few_values)
