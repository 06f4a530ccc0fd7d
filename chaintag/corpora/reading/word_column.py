"""Which column holds the words."""

from __future__ import annotations

from dataclasses import dataclass

from chaintag.corpora.formats.sentence_rows import SentenceRows
from chaintag.corpora.reading import names
from chaintag.corpora.reading.flagged import Flagged
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reading.profile import Profile
from chaintag.corpora.reading.sample import Sample

_FAR_MORE = 2  # times as many of the model's words, for one column to overrule another


@dataclass
class WordFinder:
    sample: Sample
    content: list[int]  # the columns that could be words or tags
    sentence_ids: tuple[int, ...]
    flagged: Flagged
    known: Known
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
        header, remembered = self.sample.format.names, self.known.layout.word_name
        columns = [
            names.column_named(remembered, header) if remembered else None,
            names.column_named_like(names.WORD_NAMES, header),
        ]
        text = names.column_named_like(names.TEXT_NAMES, header)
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

    def _holds_tags(self, profile: Profile) -> bool:
        only_known_tags = bool(profile.values) and profile.counts.keys() <= set(self.known.tags)
        return profile.marks_spans or (only_known_tags and profile.is_written_like_tags and not profile.is_numeric)

    def _by_vocabulary(self, candidates: list[int], guess: int) -> int:
        """The column that has the model's own words, or else the one where its training files had them."""
        sample = self.sample

        def known_words(column: int) -> int:
            return sum(1 for value in sample[column].counts if self.known.frequency(value))

        remembered, _ = sample.remembered(self.known.layout)
        best = max(candidates, key=known_words)
        if remembered is not None and remembered in candidates:
            looks_wrong = self._holds_tags(sample[remembered]) or sample[remembered].is_poorer_than(sample[guess])
            is_outdone = known_words(best) > _FAR_MORE * known_words(remembered)
            if not is_outdone and (known_words(remembered) or not looks_wrong):
                return remembered
        return best if known_words(best) > _FAR_MORE * (known_words(guess) + 1) else guess
