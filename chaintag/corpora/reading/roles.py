"""Giving each column a role. The evidence, strongest first: the flags, what a model knows, a header, the values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

from chaintag.corpora.formats.base import BadLine, Format, Record, Roles
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.conllu import EMPTY, STANDARD, Conllu
from chaintag.corpora.reading import names
from chaintag.corpora.reading.feature_columns import FeatureColumns
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.profile import Profile
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.text import Layout

_TREEBANK_TAGS = ("upos", "xpos", "feats")
_MOST_KEYS = 12  # of MISC that are looked into
_NEW_KEY = "Tag"


class RoleFinder:
    """For a `format` that has cut a `sample` of sentences. `warnings` gathers what the user should hear."""

    def __init__(self, format: Format, sample: Sequence[Record], reading: Reading, known: Known, file: str) -> None:
        self._file = file
        self._format = format
        self._sample = sample
        self._reading = reading
        self._known = known
        self._is_fixed = format.roles is not None
        self._profiles: dict[int, Profile] = {}
        self.warnings: list[str] = []
        if isinstance(format, Conllu):
            keys = dict.fromkeys(key for record in sample for key in format.keys_in(record))
            for key in list(keys)[:_MOST_KEYS]:
                format.add_key(key)
        self._columns = range(max(format.width, len(format.names)))
        self._features = self._find_features()
        self._flagged_word = self._flagged("--word_column", reading.word_column)
        self._flagged_tag = self._flagged("--column", reading.column)
        if self._features and not reading.to_tag:
            self._check_features()

    def roles(self) -> Roles:
        if self._is_fixed:
            assert self._format.roles
            return self._format.roles
        breaks_are_missing = len(self._sample) == 1 and isinstance(self._format, Columns)
        index = self._indices[0] if self._indices and breaks_are_missing else None
        return Roles(self._word, self._tag, self._sentence_ids, index, self._meanings(), self._features)

    def layout(self) -> Layout:
        """For a model to remember."""
        if self._is_fixed:
            return Layout()
        word_name, tag_name = self._name(self._word), self._name(self._tag)
        if isinstance(self._format, Conllu):
            return Layout(conllu=tag_name, word_name=word_name)
        return Layout(word_name=word_name, tag_name=tag_name, table=(self._word, self._tag, self._format.width))

    def description(self) -> str:
        word, tag = (0, 1) if self._is_fixed else (self._word, self._tag)
        has_tags = tag in self._columns and any(self._meanings().get(cell, cell) for cell in self._of(tag).counts)
        tags = f"tag in {self._shown(tag)}" if has_tags else "no tags"
        features = "".join(f", features in {self._shown(column)}" for column in self._features)
        description = f"word in {self._shown(word)}, {tags}{features}, as {self._format.name}"
        if has_tags and not self._is_fixed and self._flagged_tag is None and (rivals := self._rivals()):
            other = rivals[-1]
            description += f"; for the tags in {self._shown(other)}, give --column {self._name(other) or other + 1}"
        return description

    def unused_columns(self) -> list[str]:
        """That a model might learn from, by name or number."""
        if self._is_fixed:
            return []
        others = [column for column in self._content if column not in (self._word, self._tag)]
        if isinstance(self._format, Conllu):
            others = [column for column in others if self._name(column) in ("lemma", *_TREEBANK_TAGS)]
        return [self._name(column) or str(column + 1) for column in others if not self._is_filler(column)]

    # Flags

    def _find_features(self) -> tuple[int, ...]:
        search = FeatureColumns(self._format, self._of, self._known, self._line)
        columns = search.find() if self._sample else ()
        self.warnings += [f"{self._file}: {doubt}" for doubt in search.doubts]
        return columns

    def _check_features(self) -> None:
        """Naming the word or the tag would hand that role to some other column."""
        for column in self._features:
            tag_is_a_guess = self._flagged_tag is None and not self._known.tags
            took_the_spans = self._of(column).marks_spans and not self._of(self._tag).marks_spans
            if column == self._flagged_tag or (tag_is_a_guess and took_the_spans):
                role, flag = "tag", "--column"
            elif self._flagged_word is None and column < self._word and self._is_poorer(self._word, column):
                role, flag = "word", "--word_column"
            else:
                continue
            cause = f"{self._shown(column)} is the {role}, so it cannot be among the --features"
            raise BadLine(self._line, f"{cause}; if the {role} is in another, name that with {flag}")

    def _flagged(self, flag: str, column: str | None) -> int | None:
        if column is None:
            return None
        format = self._format
        found = int(column) - 1 if column.isdecimal() else names.find_exactly(column, format.names)
        if found is None and isinstance(format, Conllu) and format.has_misc and flag == "--column":
            if not self._reading.to_tag:  # a rare key may yet come, and a raw file has none
                self.warnings.append(f"--column {column} is no column of {self._file}, nor a MISC key near its start")
            return format.add_key(column)
        exists = found is not None and found < (format.width if column.isdecimal() else len(format.names))
        has_only_words = format.width == 2 and self._of(1).is_blank
        if exists and not self._is_fixed and not (flag == "--word_column" and has_only_words and found == 1):
            return found

        for_other_files = self._is_fixed or has_only_words or column.lower() in STANDARD
        if for_other_files:
            self.warnings.append(
                f"{flag} {column} does not apply to {self._file}, which is in the {format.name} format"
            )
        elif not self._reading.to_tag:
            has = f"the columns are {', '.join(format.names)}" if format.names else "the file has no header"
            cause = f"there are only {format.width} columns" if column.isdecimal() else has
            raise BadLine(self._line, f"{flag} {column} is no column of this file: {cause}")
        return None

    # The columns that only organise the file

    @cached_property
    def _indices(self) -> list[int]:
        """Those that number the tokens. Two columns are a word and its tag, unless the second is no tag."""
        if isinstance(self._format, Conllu):
            return [column for column, name in enumerate(self._format.names) if name == "id"]
        if self._format.width == 2:
            return [0] if self._of(0).counts_up and self._is_id_and_word() else []
        found = [column for column in self._unflagged(self._columns) if self._of(column).counts_up]
        return found[: max(0, self._format.width - 2)]

    @cached_property
    def _sentence_ids(self) -> tuple[int, ...]:
        if not isinstance(self._format, Columns):
            return ()
        named = names.find(names.SENTENCE_ID, self._format.names)
        if named is not None and self._format.width > 1 and named not in self._named_or_flagged():
            if len(self._sample) == 1 or not self._of(named).is_constant_in_sentence or self._ids_span_gaps(named):
                return (named,)
            return ()
        if self._format.width == 2:
            return (0,) if self._parts_sentences(0) and self._is_id_and_word() else ()
        found = [column for column in self._unflagged(self._columns) if self._parts_sentences(column)]
        found = [column for column in found if column not in self._indices and column not in self._named_or_flagged()]
        return tuple(found[: max(0, self._format.width - len(self._indices) - 2)])

    def _parts_sentences(self, column: int) -> bool:
        """Whether it has ids, and they change where no blank line says so."""
        return not self._of(column).is_constant_in_sentence and self._of(column).numbers_sentences

    def _ids_span_gaps(self, column: int) -> bool:
        """Whether an empty row lies within a sentence."""
        firsts = [sentence[0] for sentence in self._of(column).sentences]
        return any(before == after for before, after in pairwise(firsts))

    def _is_id_and_word(self) -> bool:
        second = self._of(1)
        few_values = 2 * second.distinct <= self._of(0).distinct
        return self._flagged_word != 0 and self._flagged_tag is None and not (second.is_written_like_tags or few_values)

    def _named_or_flagged(self) -> set[int | None]:
        named = (names.find(patterns, self._format.names) for patterns in (names.WORD, names.TAG))
        return {self._flagged_word, self._flagged_tag, *named}

    def _unflagged(self, columns: Sequence[int]) -> list[int]:
        return [column for column in columns if column not in (self._flagged_word, self._flagged_tag)]

    @cached_property
    def _content(self) -> list[int]:
        """The columns that could be words or tags."""
        structure = {*self._indices, *self._sentence_ids, *self._features}
        return [column for column in self._columns if column not in structure] or [self._format.width - 1]

    # The word

    @cached_property
    def _word(self) -> int:
        if self._flagged_word is not None:
            if self._flagged_word == self._flagged_tag:
                raise BadLine(self._line, f"--column {self._reading.column} cannot be the tag: that is the word")
            return self._flagged_word
        for column in self._named_words():
            if column is not None and (column != self._flagged_tag or self._reading.to_tag):
                return column
        candidates = [column for column in self._content if self._of(column).values] or self._content
        if not self._reading.to_tag:
            candidates = self._unflagged(candidates) or candidates
        return self._word_by_vocabulary(candidates, self._word_by_values(candidates))

    def _named_words(self) -> list[int | None]:
        header, remembered = self._format.names, self._known.layout.word_name
        columns = [names.find_exactly(remembered, header) if remembered else None, names.find(names.WORD, header)]
        text = names.find(names.TEXT, header)
        if text is not None and text not in self._sentence_ids and not self._of(text).is_constant_in_sentence:
            columns.append(text)
        return [column for column in columns if column is not None and not self._is_empty_lemma(column)]

    def _is_empty_lemma(self, column: int) -> bool:
        return self._name(column) == "lemma" and self._of(column).is_blank

    def _word_by_values(self, candidates: list[int]) -> int:
        """The first that is not plainly something else."""
        if len(candidates) > 2 or self._flagged_tag is not None:  # of two columns, either may be odd, as in toy data
            candidates = [column for column in candidates if not self._is_filler(column)] or candidates
        if len(candidates) > 2:
            candidates = [column for column in candidates if not self._of(column).is_numeric] or candidates
        candidates = [column for column in candidates if not self._holds_tags(column)] or candidates
        richest = max(candidates, key=lambda column: self._of(column).distinct)
        return next(column for column in candidates if not self._is_poorer(column, richest))

    def _is_filler(self, column: int) -> bool:
        profile = self._of(column)
        return profile.is_blank or profile.is_constant_in_sentence

    def _holds_tags(self, column: int) -> bool:
        profile = self._of(column)
        only_known_tags = bool(profile.values) and profile.counts.keys() <= set(self._known.tags)
        return profile.marks_spans or (only_known_tags and profile.is_written_like_tags and not profile.is_numeric)

    def _is_poorer(self, column: int, richest: int) -> bool:
        """A few symbols may be words too, as in DNA, so having fewer values is not enough."""
        ours, theirs = self._of(column), self._of(richest)
        if ours.is_written_like_tags and not theirs.is_written_like_tags:
            return ours.distinct <= 0.8 * theirs.distinct and theirs.distinct > 5
        return ours.distinct < 0.6 * theirs.distinct and theirs.distinct > 12 and not theirs.is_written_like_tags

    def _word_by_vocabulary(self, candidates: list[int], guess: int) -> int:
        """A model's own words settle it. Where they do not, its training files' layout does."""

        def known_words(column: int) -> int:
            return sum(1 for value in self._of(column).counts if self._known.frequency(value))

        remembered = self._remembered(0)
        best = max(candidates, key=known_words)
        if remembered is not None and remembered in candidates:
            looks_wrong = self._holds_tags(remembered) or self._is_poorer(remembered, guess)
            if 2 * known_words(remembered) >= known_words(best) and (known_words(remembered) or not looks_wrong):
                return remembered
        return best if known_words(best) > 2 * known_words(guess) + 2 else guess

    def _remembered(self, role: int) -> int | None:
        """The training files' column for the word (0) or the tag (1), if this file has as many."""
        table = self._known.layout.table
        fits = table is not None and table[2] == self._format.width and not isinstance(self._format, Conllu)
        return table[role] if table and fits else None

    # The tag

    @cached_property
    def _tag(self) -> int:
        flagged = self._flagged_tag
        if flagged is not None and flagged not in (self._word, *self._features):
            trusted = isinstance(self._format, Conllu) or not (self._reading.to_tag and self._known.tags)
            if trusted or self._fits_model(flagged) or self._of(flagged).is_blank:
                return flagged

        usual = self._usual_tags()
        others = [column for column in reversed(self._content) if column != self._word]
        if self._known.tags:
            if usual and self._of(usual[0]).is_blank and usual[0] in self._expected_tags():
                return usual[0]
            for column in [*usual, *others]:
                if self._fits_model(column):
                    return column
            if self._reading.to_tag and not (usual and self._of(usual[0]).is_blank):
                return self._new_column(warn=bool(usual))
        filled = [column for column in usual if not self._of(column).is_blank]
        return next(iter(filled or usual), self._format.width)

    def _expected_tags(self) -> list[int]:
        """Where the training files had them, or where this file's names say that they are."""
        header, layout = self._format.names, self._known.layout
        if isinstance(self._format, Conllu):
            expected = names.find_exactly(layout.conllu or "upos", header)
            if expected is None and layout.conllu and self._format.has_misc:
                expected = self._format.add_key(layout.conllu)
            columns = [expected]
        else:
            by_name = names.find_exactly(layout.tag_name, header) if layout.tag_name else None
            columns = [by_name, names.find(names.TAG, header), None if header else self._remembered(1)]
        return [column for column in columns if column is not None and column not in (self._word, *self._features)]

    def _usual_tags(self) -> list[int]:
        """The columns that could be the tag, the likeliest first."""
        others = [column for column in self._content if column != self._word]
        if isinstance(self._format, Conllu):
            of_file = [column for column in others if column < self._format.width]
            standard = [column for column in of_file if self._name(column) in _TREEBANK_TAGS[:2]]
            extra = [column for column in of_file if self._name(column) not in STANDARD]
            return list(dict.fromkeys([*self._expected_tags(), *standard, *extra]))
        plausible = self._plausible_tags(others)
        unfilled = [column for column in others[-1:] if self._of(column).is_blank]
        fallback = others[-1:] if not (self._reading.to_tag and self._known.tags) else []
        order = [*self._expected_tags(), *reversed(plausible), *unfilled, *fallback]
        if self._reading.to_tag and unfilled and not any(map(self._fits_model, order)):
            order = [*unfilled, *order]
        return list(dict.fromkeys(order))

    def _plausible_tags(self, columns: list[int]) -> list[int]:
        words = self._of(self._word)
        most_in_spans = max((self._of(c).inside_spans for c in columns if self._of(c).marks_spans), default=0)

        def is_plausible(profile: Profile) -> bool:
            if profile.marks_spans or profile.counts.keys() == {"O"}:
                return 5 * profile.inside_spans >= most_in_spans  # or it is a second layer, of nested spans
            is_filler = profile.is_constant_in_sentence or profile.says_little
            return not (is_filler or profile.measures_something or profile.echoes(words))

        return [column for column in columns if is_plausible(self._of(column))]

    def _rivals(self) -> list[int]:
        """Other columns that could be the tag. A model's own tags leave no doubt."""
        if self._known.tags and self._fits_model(self._tag):
            return []
        others = [column for column in self._content if column not in (self._word, self._tag)]
        if isinstance(self._format, Conllu):
            is_extra = [c for c in others if c < self._format.width and self._name(c) not in STANDARD]
            return [column for column in others if self._of(column).marks_spans] or self._plausible_tags(is_extra)
        return self._plausible_tags(others) or [column for column in others if self._of(column).marks_spans]

    def _fits_model(self, column: int) -> bool:
        profile = self._of(column)
        values = [value for value in profile.values if value != EMPTY or EMPTY in self._known.tags]
        return come_from(values, self._known.tags) and not profile.echoes(self._of(self._word))

    def _new_column(self, warn: bool) -> int:
        format = self._format
        column = format.add_key(_NEW_KEY) if isinstance(format, Conllu) else format.width
        if warn:
            where = f"MISC as {_NEW_KEY}=" if isinstance(format, Conllu) and format.has_misc else "a new one"
            outcome = f"so they go in {where}, and nothing is scored"
            self.warnings.append(f"{self._file}: no column holds the model's tags, {outcome}")
        return column

    def _meanings(self) -> dict[str, str | None]:
        """Of the cells that stand in for a tag."""
        if self._is_fixed or self._tag >= max(self._format.width, len(self._format.names)):
            return {}
        profile = self._of(self._tag)
        if not isinstance(self._format, Conllu):
            is_unfilled = profile.is_blank and self._known.tags and not profile.counts.keys() & set(self._known.tags)
            return dict.fromkeys(profile.counts) if is_unfilled else {}
        if self._name(self._tag) == "feats" and not profile.is_blank:
            return {}  # there `_` is the value for no features
        only_spans_are_marked = Profile([[v for v in profile.values if v != EMPTY] + ["O"]]).marks_spans
        return {EMPTY: "O" if only_spans_are_marked and "O" not in profile.counts else None}

    # Helpers

    def _of(self, column: int) -> Profile:
        if column not in self._profiles:
            sentences = [self._format.column(r, column) or [""] * len(r.columns[0]) for r in self._sample]
            self._profiles[column] = Profile(sentences)
        return self._profiles[column]

    def _name(self, column: int) -> str | None:
        return self._format.names[column] or None if column < len(self._format.names) else None

    def _shown(self, column: int) -> str:
        """With its first value."""
        place = f"column {column + 1}" if column < self._format.width else f"MISC's {self._name(column)}"
        values = self._of(column).values
        return f"{place} ({values[0][:30]})" if values else place

    @property
    def _line(self) -> int:
        return self._sample[0].line_of(0) if self._sample else 1
