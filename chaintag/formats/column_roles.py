"""Giving each column a role. The evidence, strongest first: the flags, what a model knows, a header, the values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chaintag.corpora.metadata import Layout
from chaintag.corpora.tags import come_from
from chaintag.corpora.token_data import Column
from chaintag.formats.base import HALF, NEARLY_ALL, Roles, TagRole, large_majority, nearly_all, share, tokens
from chaintag.formats.column_guessing import (
    FlaggedColumns,
    RequestedColumn,
    TagFinder,
    WordFinder,
    blank_lines_are_strays,
    flagged_column,
    holds_lemmas,
    requested_columns,
    sentence_ids,
    token_indices,
)
from chaintag.formats.column_stats import (
    DOCUMENT_ID_NAMES,
    PARSE_NAMES,
    ROW_ID_NAMES,
    ColumnStats,
    Sample,
    column_named,
    column_named_like,
)
from chaintag.formats.conllu import Conllu
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.table import Columns
from chaintag.formats.table_sniffing import ROWS_TO_JUDGE

# Finding in a file the columns that `--features` named, or that a model remembers.


_USUAL_VALUES = 200
_TAGS_TO_A_VALUE = 1.1  # at most, on average, in a column that gives the tag away


def usual_values(column: Column) -> tuple[str, ...]:
    """The values to know a column by in another file. It has none if they are open-ended, as lemmas are."""
    counts = Counter(dict(enumerate(np.bincount(column.cells).tolist())))
    commonest = counts.most_common(_USUAL_VALUES)
    covered = sum(count for _, count in commonest if count > 1)
    return tuple(column.values[value] for value, _ in commonest) if covered >= NEARLY_ALL * len(column.cells) else ()


def shows_usual_values(lines: Sequence[str], hints: ModelHints) -> bool:
    """Whether these are rows of a table with the model's columns. A few such rows could pass for sentences."""
    usual = {value for values in (hints.layout.features or {}).values() for value in values}
    rows = [row for row in map(tokens, lines[:ROWS_TO_JUDGE]) if row] if usual else []
    return len(set(map(len, rows))) == 1 and large_majority(rows, lambda row: usual.intersection(row[1:]))


def is_worth_suggesting(sample: Sample, column: int, roles: Roles) -> bool:
    """Whether a column might help as a feature, and would not leak the answers.

    Annotation is added from left to right, so new text will not have the columns that come after the tag.
    """
    profile, tags = sample[column], sample[roles.tag]
    if column > roles.tag or profile.is_filler or profile.measures_something or profile.numbers_sentences:
        return False
    if holds_lemmas(sample, column, roles.word) or _is_id_or_parse(sample, column):
        return False
    if isinstance(sample.format, Conllu):  # a word's own columns give each other away
        return tags.marks_spans and sample.name(column) in ("upos", "xpos")
    pairs = set(zip(profile.cells, tags.cells, strict=True))
    settles_the_tag = len(pairs) <= _TAGS_TO_A_VALUE * profile.distinct
    return not settles_the_tag


def _is_id_or_parse(sample: Sample, column: int) -> bool:
    named = column_named_like([*ROW_ID_NAMES, *DOCUMENT_ID_NAMES, *PARSE_NAMES], [sample.name(column) or ""])
    has_brackets = nearly_all(sample[column].values, lambda cell: "*" in cell)  # as in `(S(NP*`
    return named is not None or has_brackets


def find_feature_columns(sample: Sample, hints: ModelHints) -> tuple[int, ...]:
    """The place in this file of each column that the model reads besides the words."""
    found: list[int] = []
    for name, usual in (hints.layout.features or {}).items() if sample.records else ():
        free = [] if sample.is_fixed else [column for column in sample.columns if column not in found]
        found.append(_find(sample, hints, name, usual, free))
    return tuple(found)


def _find(sample: Sample, hints: ModelHints, name: str, usual: Sequence[str], free: list[int]) -> int:
    """The column that a feature's name or number points to, unless only another has the feature's usual values."""
    header = sample.format.names
    named = int(name) - 1 if name.isdecimal() else column_named(name, header)
    expected = named if named in free else None

    def likeness(column: int) -> float:
        return share(sample[column].cells, set(usual).__contains__)

    if expected is not None and (likeness(expected) >= HALF or not sample[expected].cells):
        return expected
    alike = [column for column in free if likeness(column) >= NEARLY_ALL]
    alike = [column for column in alike if not _holds_something_else(sample[column], hints)]
    if alike:
        return max(alike, key=likeness)

    such_as = f", with values such as {', '.join(usual[:3])}" if usual else ""
    if expected is None or _holds_something_else(sample[expected], hints):
        has = f"; its columns are {', '.join(header)}" if header and named is None else ""
        raise sample.error(f"this file lacks the model's --features column {name}{such_as}{has}")
    if usual:
        doubt = f"the --features column {name} is unlike that of the training data{such_as}"
        sample.warnings.append(f"{sample.file}: {doubt}")
    return expected


def _holds_something_else(profile: ColumnStats, hints: ModelHints) -> bool:
    """Whether a column holds nothing, or holds the tags."""
    if not profile.values or (profile.is_blank and bool(hints.tags)):
        return True
    return bool(hints.tags) and come_from(profile.values, hints.tags)


# Giving each column a role. The evidence, strongest first: the flags, what a model knows, a header, the values.


class RoleFinder:
    """Works out the `roles` of a file's columns from a sample of it."""

    def __init__(self, sample: Sample, read_options: ReadOptions, hints: ModelHints) -> None:
        self._sample = sample
        self._hints = hints
        self._to_tag = read_options.to_tag
        self._of_a_system = read_options.of_a_system
        self._features = find_feature_columns(sample, hints)
        flagged_word = flagged_column(sample, "--word_column", read_options.word_column, read_options.to_tag)
        wanted = requested_columns(sample, read_options, hints)
        self._flagged = FlaggedColumns(
            flagged_word, frozenset(each.flagged for each in wanted if each.flagged is not None)
        )
        if sample.format.roles:
            self.roles = replace(sample.format.roles, tags=self._fixed_tag_roles(wanted))
            return

        indices = token_indices(sample, self._flagged)
        ids = sentence_ids(sample, self._flagged, indices)
        content = [column for column in sample.columns if column not in (*indices, *ids, *self._features)]
        self._content = content or [sample.format.width - 1]
        self._word = WordFinder(sample, self._content, ids, self._flagged, hints, read_options.to_tag).find()
        tags = self._tag_roles(wanted or self._all_that_hold_tags())

        breaks_are_missing = len(sample.records) == 1 and isinstance(sample.format, Columns)
        index = indices[0] if indices and breaks_are_missing else None
        self.roles = Roles(self._word, tags, ids, index, self._features, blank_lines_are_strays(sample, ids))
        if not read_options.to_tag:
            self._check_features()

    def _tag_roles(self, wanted: list[RequestedColumn]) -> tuple[TagRole, ...]:
        roles: list[TagRole] = []
        for name, flagged, hints in wanted:
            if name and flagged is not None and not self._hints.columns:
                hints = replace(hints, are_lemmas=holds_lemmas(self._sample, flagged, self._word))
            taken = [role.column for role in roles] + [other for other in self._flagged.tags if other != flagged]
            finder = self._tag_finder(hints, name, taken)
            column = finder.find_predictions() if self._of_a_system else finder.find(flagged)
            meanings = finder.meanings(column)
            if self._of_a_system:  # it may well predict `_` for every token
                meanings = {cell: meaning for cell, meaning in meanings.items() if cell not in hints.tags}
            roles.append(TagRole(column, meanings, name, hints.are_lemmas))
        return tuple(roles)

    def _fixed_tag_roles(self, wanted: list[RequestedColumn]) -> tuple[TagRole, ...]:
        """The roles in a format that has one column of tags, which goes to the first model that knows them."""
        if not self._hints.columns:
            return (TagRole(),)
        owner = next((each.name for each in wanted if come_from(self._sample[1].values, each.hints.tags)), None)
        return tuple(TagRole(1 if name == owner else 2, {}, name, hints.are_lemmas) for name, _, hints in wanted)

    def _all_that_hold_tags(self) -> list[RequestedColumn]:
        """The columns that `--column all` means in a plain table."""
        sample = self._sample
        others = [column for column in self._content if column != self._word]
        plausible = self._tag_finder(self._hints).plausible(others)
        columns = [column for column in others if column in plausible or holds_lemmas(sample, column, self._word)]
        if len(columns) < 2:
            return [RequestedColumn("", None, self._hints)]
        return [RequestedColumn(sample.flag_for(column), column, ModelHints()) for column in columns]

    def _tag_finder(self, hints: ModelHints, name: str = "", taken: Sequence[int] = ()) -> TagFinder:
        taken = [self._word, *self._features, *taken]
        return TagFinder(self._sample, self._content, self._word, taken, hints, self._to_tag, name)

    def layout(self, role: TagRole) -> Layout:
        """Where this file has its words and these tags, for a model to remember."""
        sample, word = self._sample, self.roles.word
        if sample.is_fixed:
            return Layout()
        word_name, tag_name = sample.name(word), sample.name(role.column)
        if isinstance(sample.format, Conllu):
            return Layout(conllu=tag_name, word_name=word_name)
        return Layout(word_name=word_name, tag_name=tag_name, table=(word, role.column, sample.format.width))

    def description(self) -> str:
        """How the file is read, for the log."""
        sample, roles = self._sample, self.roles
        filled = [role for role in roles.tags if role.column in sample.columns and role.read(sample[role.column].cells)]
        tags = [f"{'lemma' if role.are_lemmas else 'tag'} in {sample.shown(role.column)}" for role in filled]
        features = [f"features in {sample.shown(column)}" for column in roles.features]
        parts = [f"word in {sample.shown(roles.word)}", *(tags or ["no tags"]), *features, f"as {sample.format.name}"]
        description = ", ".join(parts)

        tag_is_a_guess = filled and not (sample.is_fixed or self._flagged.tags or filled[0].name)
        if tag_is_a_guess and (rivals := self._tag_finder(self._hints).rivals(roles.tag)):
            description += f"; for the tags in {sample.shown(rivals[-1])}, give --column {sample.flag_for(rivals[-1])}"
        return description

    def unused_columns(self) -> list[str]:
        """The columns worth suggesting for --features, by name or number."""
        sample, roles = self._sample, self.roles
        if sample.is_fixed:
            return []
        used = [self._word, *(role.column for role in roles.tags)]
        others = [column for column in self._content if column not in used]
        return [sample.flag_for(column) for column in others if is_worth_suggesting(sample, column, roles)]

    def _check_features(self) -> None:
        """Refuse --features that name the word or the tag, which would hand that role to some other column."""
        sample, flagged, word = self._sample, self._flagged, self.roles.word
        tag_is_a_guess = not flagged.tags and not self._hints.tags
        for column in self.roles.features:
            took_the_spans = sample[column].marks_spans and not sample[self.roles.tag].marks_spans
            if column in flagged.tags or (tag_is_a_guess and took_the_spans):
                role, flag = "tag", "--column"
            elif flagged.word is None and column < word and sample[word].is_poorer_than(sample[column]):
                role, flag = "word", "--word_column"
            else:
                continue
            cause = f"{sample.shown(column)} is the {role}, so it cannot be among the --features"
            raise sample.error(f"{cause}; if the {role} is in another, name that with {flag}")
