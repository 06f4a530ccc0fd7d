"""Giving each column a role. The evidence, strongest first: the flags, what a model knows, a header, the values.

`RoleFinder` settles the features, the ids, the word and the tags, in that order, and each takes its columns from the
later ones. The rules for the last three are in column_guessing.py. The rest of this file finds the feature columns,
which --features names, and which a model recognises in other files by their usual values.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chaintag.corpora.tags import mostly_in_tagset
from chaintag.corpora.token_data import Column
from chaintag.formats.base import (
    HALF,
    NEARLY_ALL,
    ROWS_TO_JUDGE,
    Roles,
    TagRole,
    large_majority,
    nearly_all,
    share,
    split_at_spaces,
)
from chaintag.formats.column_guessing import (
    FlaggedColumns,
    RequestedColumn,
    TagFinder,
    WordFinder,
    blank_lines_are_strays,
    column_of_flag,
    holds_lemmas,
    requested_columns,
    sentence_ids,
    tag_finder_class,
    token_indices,
)
from chaintag.formats.column_stats import (
    DOCUMENT_ID_NAMES,
    PARSE_NAMES,
    ROW_ID_NAMES,
    ColumnStats,
    Sample,
    column_named,
)
from chaintag.formats.options import ModelHints, ReadOptions

_USUAL_VALUES = 200  # the most that a model remembers of a feature column


class RoleFinder:
    """Works out the `roles` of a file's columns from a sample of it."""

    def __init__(self, sample: Sample, read_options: ReadOptions, hints: ModelHints) -> None:
        self._sample = sample
        self._hints = hints
        self._to_tag = read_options.to_tag
        self._is_system_output = read_options.is_system_output
        self._features = _find_feature_columns(sample, hints)
        flagged_word = column_of_flag(sample, "--word_column", read_options.word_column, read_options.to_tag)
        requested = requested_columns(sample, read_options, hints)
        flagged_tags = frozenset(each.flagged for each in requested if each.flagged is not None)
        self._flagged = FlaggedColumns(flagged_word, flagged_tags)
        if sample.format.roles:
            self.roles = replace(sample.format.roles, tags=self._fixed_tag_roles(requested))
            return

        indices = token_indices(sample, self._flagged)
        ids = sentence_ids(sample, self._flagged, indices)
        content = [column for column in sample.columns if column not in (*indices, *ids, *self._features)]
        self._content = content or [sample.format.width - 1]
        self._word = WordFinder(sample, self._content, ids, self._flagged, hints, read_options.to_tag).find()
        tags = self._tag_roles(requested or self._all_that_hold_tags())

        breaks_are_missing = len(sample.records) == 1 and sample.format.may_lack_breaks
        index = indices[0] if indices and breaks_are_missing else None
        self.roles = Roles(self._word, tags, ids, index, self._features, blank_lines_are_strays(sample, ids))
        if not read_options.to_tag:
            self._check_features()

    def description(self) -> str:
        """A line for the log that says how the file is read."""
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
        return [sample.flag_for(column) for column in others if self._is_worth_suggesting(column)]

    def _tag_roles(self, requested: list[RequestedColumn]) -> tuple[TagRole, ...]:
        roles: list[TagRole] = []
        for name, flagged, hints in requested:
            if name and flagged is not None and not self._hints.columns:
                hints = replace(hints, are_lemmas=holds_lemmas(self._sample, flagged, self._word))
            taken = [role.column for role in roles] + [other for other in self._flagged.tags if other != flagged]
            finder = self._tag_finder(hints, name, taken)
            column = finder.find_predictions() if self._is_system_output else finder.find(flagged)
            meanings = finder.meanings(column)
            if self._is_system_output:  # it may well predict `_` for every token
                meanings = {cell: meaning for cell, meaning in meanings.items() if cell not in hints.tags}
            roles.append(TagRole(column, meanings, name, hints.are_lemmas))
        return tuple(roles)

    def _fixed_tag_roles(self, requested: list[RequestedColumn]) -> tuple[TagRole, ...]:
        """The roles in a format with one column of tags. It goes to the first of the model's columns with such tags."""
        if not self._hints.columns:
            return (TagRole(),)
        owner = next(
            (each.name for each in requested if mostly_in_tagset(self._sample[1].values, each.hints.tags)), None
        )
        return tuple(TagRole(1 if name == owner else 2, {}, name, hints.are_lemmas) for name, _, hints in requested)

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
        finder_class = tag_finder_class(self._sample.format)
        return finder_class(self._sample, self._content, self._word, taken, hints, self._to_tag, name)

    def _is_worth_suggesting(self, column: int) -> bool:
        """Whether a column might help as a feature, and would not leak the tags.

        Annotation is added from left to right, so new text will not have the columns that come after the tag.
        """
        sample, stats, tag = self._sample, self._sample[column], self.roles.tag
        if column > tag or stats.is_blank_or_constant or stats.is_measurement or stats.numbers_sentences:
            return False
        is_id_or_parse = sample.is_named_like([*ROW_ID_NAMES, *DOCUMENT_ID_NAMES, *PARSE_NAMES], column)
        has_brackets = nearly_all(stats.values, lambda cell: "*" in cell)  # as in `(S(NP*`
        if is_id_or_parse or has_brackets or holds_lemmas(sample, column, self._word):
            return False
        return not self._tag_finder(self._hints).gives_away(column, tag)

    def _check_features(self) -> None:
        """Refuse --features that name the word or the tag, which would hand that role to some other column."""
        sample, flagged, word = self._sample, self._flagged, self.roles.word
        tag_is_a_guess = not flagged.tags and not self._hints.tags
        for column in self.roles.features:
            took_the_spans = sample[column].marks_spans and not sample[self.roles.tag].marks_spans
            if column in flagged.tags or (tag_is_a_guess and took_the_spans):
                role, flag = "tag", "--column"
            elif flagged.word is None and column < word and sample[word].is_less_wordlike_than(sample[column]):
                role, flag = "word", "--word_column"
            else:
                continue
            cause = f"{sample.shown(column)} is the {role}, so it cannot be among the --features"
            raise sample.error(f"{cause}; if the {role} is in another, name that with {flag}")


# Feature columns


def usual_values(column: Column) -> tuple[str, ...]:
    """The values by which to recognise a column in another file. An open-ended one, as of lemmas, has none."""
    counts = Counter(dict(enumerate(np.bincount(column.cells).tolist())))
    commonest = counts.most_common(_USUAL_VALUES)
    covered = sum(count for _, count in commonest if count > 1)
    return tuple(column.values[value] for value, _ in commonest) if covered >= NEARLY_ALL * len(column.cells) else ()


def shows_usual_values(lines: Sequence[str], hints: ModelHints) -> bool:
    """Whether the lines are rows of one width that hold the usual values of the model's feature columns."""
    usual = {value for values in (hints.layout.features or {}).values() for value in values}
    rows = [row for row in map(split_at_spaces, lines[:ROWS_TO_JUDGE]) if row] if usual else []
    return len(set(map(len, rows))) == 1 and large_majority(rows, lambda row: usual.intersection(row[1:]))


def _find_feature_columns(sample: Sample, hints: ModelHints) -> tuple[int, ...]:
    """The place in this file of each column that the model reads besides the words."""
    found: list[int] = []
    for name, usual in (hints.layout.features or {}).items() if sample.records else ():
        free = [] if sample.is_fixed else [column for column in sample.columns if column not in found]
        found.append(_find_feature_column(sample, hints, name, usual, free))
    return tuple(found)


def _find_feature_column(sample: Sample, hints: ModelHints, name: str, usual: Sequence[str], free: list[int]) -> int:
    """The column that a feature's name or number points to, unless only another has the feature's usual values."""
    header = sample.format.names
    named = int(name) - 1 if name.isdecimal() else column_named(name, header)
    expected = named if named in free else None

    def similarity(column: int) -> float:
        return share(sample[column].cells, set(usual).__contains__)

    if expected is not None and (similarity(expected) >= HALF or not sample[expected].cells):
        return expected
    alike = [column for column in free if similarity(column) >= NEARLY_ALL]
    alike = [column for column in alike if not _holds_something_else(sample[column], hints)]
    if alike:
        return max(alike, key=similarity)

    such_as = f", with values such as {', '.join(usual[:3])}" if usual else ""
    if expected is None or _holds_something_else(sample[expected], hints):
        has = f"; its columns are {', '.join(header)}" if header and named is None else ""
        raise sample.error(f"this file lacks the model's --features column {name}{such_as}{has}")
    if usual:
        warning = f"the --features column {name} is unlike that of the training data{such_as}"
        sample.warnings.append(f"{sample.file}: {warning}")
    return expected


def _holds_something_else(stats: ColumnStats, hints: ModelHints) -> bool:
    """Whether a column holds nothing, or holds the tags."""
    if not stats.values or (stats.is_blank and bool(hints.tags)):
        return True
    return bool(hints.tags) and mostly_in_tagset(stats.values, hints.tags)
