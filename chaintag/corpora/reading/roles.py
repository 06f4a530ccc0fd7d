"""Giving each column a role. The evidence, strongest first: the flags, what a model knows, a header, the values."""

from __future__ import annotations

from chaintag.corpora.formats.base import Roles
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.reading.feature_columns import find_feature_columns
from chaintag.corpora.reading.flagged import Flagged, flagged_column
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.sample import Sample
from chaintag.corpora.reading.structure import sentence_ids, token_indices
from chaintag.corpora.reading.tag_column import TagFinder
from chaintag.corpora.reading.word_column import WordFinder
from chaintag.corpora.text import Layout

_TREEBANK_COLUMNS = ("upos", "xpos", "feats", "lemma")


class RoleFinder:
    def __init__(self, sample: Sample, reading: Reading, known: Known) -> None:
        self._sample = sample
        self._known = known
        features = find_feature_columns(sample, known)
        flagged_word = flagged_column(sample, "--word_column", reading.word_column, reading.to_tag)
        flagged_tag = flagged_column(sample, "--column", reading.column, reading.to_tag)
        self._flagged = flagged = Flagged(flagged_word, frozenset(() if flagged_tag is None else [flagged_tag]))
        if sample.format.roles:
            self.roles = sample.format.roles
            return

        indices = token_indices(sample, flagged)
        ids = sentence_ids(sample, flagged, indices)
        content = [column for column in sample.columns if column not in (*indices, *ids, *features)]
        self._content = content = content or [sample.format.width - 1]
        word = WordFinder(sample, content, ids, flagged, known, reading.to_tag).find()
        self._tags = TagFinder(sample, content, word, [word, *features], known, reading.to_tag)
        tag = self._tags.find(flagged_tag)

        breaks_are_missing = len(sample.records) == 1 and isinstance(sample.format, Columns)
        index = indices[0] if indices and breaks_are_missing else None
        self.roles = Roles(word, tag, ids, index, self._tags.meanings(tag), features)
        if not reading.to_tag:
            self._check_features()

    def layout(self) -> Layout:
        """For a model to remember."""
        sample, roles = self._sample, self.roles
        if sample.is_fixed:
            return Layout()
        word_name, tag_name = sample.name(roles.word), sample.name(roles.tag)
        if isinstance(sample.format, Conllu):
            return Layout(conllu=tag_name, word_name=word_name)
        return Layout(word_name=word_name, tag_name=tag_name, table=(roles.word, roles.tag, sample.format.width))

    def description(self) -> str:
        sample, roles = self._sample, self.roles
        cells = sample[roles.tag].counts
        has_tags = roles.tag in sample.columns and any(roles.meanings.get(cell, cell) for cell in cells)
        tags = f"tag in {sample.shown(roles.tag)}" if has_tags else "no tags"
        features = "".join(f", features in {sample.shown(column)}" for column in roles.features)
        description = f"word in {sample.shown(roles.word)}, {tags}{features}, as {sample.format.name}"
        if has_tags and not sample.is_fixed and not self._flagged.tags and (rivals := self._tags.rivals(roles.tag)):
            description += f"; for the tags in {sample.shown(rivals[-1])}, give --column {sample.flag_for(rivals[-1])}"
        return description

    def unused_columns(self) -> list[str]:
        """That a model might learn from, by name or number."""
        sample = self._sample
        if sample.is_fixed:
            return []
        others = [column for column in self._content if column not in (self.roles.word, self.roles.tag)]
        if isinstance(sample.format, Conllu):
            others = [column for column in others if sample.name(column) in _TREEBANK_COLUMNS]
        return [sample.flag_for(column) for column in others if not sample[column].is_filler]

    def _check_features(self) -> None:
        """Naming the word or the tag would hand that role to some other column."""
        sample, flagged, word = self._sample, self._flagged, self.roles.word
        tag_is_a_guess = not flagged.tags and not self._known.tags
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
