"""Which column holds the tags, or is to be given them."""

from __future__ import annotations

from dataclasses import dataclass

from chaintag.corpora.formats.conllu import EMPTY, STANDARD, Conllu
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reading.profile import Profile
from chaintag.corpora.reading.sample import Sample
from chaintag.corpora.reading.wanted import holds_lemmas
from chaintag.corpora.tagsets import come_from

_SPARSER = 5  # a column of spans within spans, as in GermEval, covers this many times fewer tokens


@dataclass
class TagFinder:
    sample: Sample
    content: list[int]  # the columns that could be words or tags
    word: int
    taken: list[int]  # by the word and other roles
    known: Known
    to_tag: bool
    name: str = ""  # the model's for the column, if it has several

    def find(self, flagged: int | None) -> int:
        """The column of tags: the one `flagged`, or one that fits the model, or the likeliest, or a new one."""
        sample = self.sample
        if flagged is not None and flagged not in self.taken:
            trusted = isinstance(sample.format, Conllu) or not (self.to_tag and self.known.has_model)
            if trusted or self._fits_model(flagged) or sample[flagged].is_blank:
                return flagged

        usual = self._usual()
        first_is_blank = bool(usual) and sample[usual[0]].is_blank
        if self.known.has_model:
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
        named = names.column_named_like(names.PREDICTED_NAMES, self.sample.format.names)
        if named is not None and named in self._free and not self.name and self._fits_model(named):
            return named
        has_gold_layout = isinstance(self.sample.format, Conllu) or None not in self.sample.remembered(
            self.known.layout
        )
        fitting = [] if has_gold_layout or self.name else list(filter(self._fits_model, self._free))
        return fitting[-1] if fitting else self.find(None)

    def meanings(self, column: int) -> dict[str, str | None]:
        """What the cells mean that only stand in for a tag, such as `_`."""
        format, profile = self.sample.format, self.sample[column]
        if self.known.are_lemmas:
            return {EMPTY: None}
        if column >= max(format.width, len(format.names)):
            return {}
        if not isinstance(format, Conllu):
            is_unfilled = profile.is_blank and self.known.has_model and not profile.counts.keys() & set(self.known.tags)
            return dict.fromkeys(profile.counts) if is_unfilled else {}
        if self.sample.name(column) == "feats" and not profile.is_blank:
            return {}  # there `_` is the value for no features
        only_spans_are_marked = Profile([[v for v in profile.values if v != EMPTY] + ["O"]]).marks_spans
        return {EMPTY: "O" if only_spans_are_marked and "O" not in profile.counts else None}

    def rivals(self, chosen: int) -> list[int]:
        """Other columns that could be the tag. A model's own tags leave no doubt."""
        if self.known.tags and self._fits_model(chosen):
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

        def is_plausible(profile: Profile) -> bool:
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
        format, layout = self.sample.format, self.known.layout
        if isinstance(format, Conllu):
            expected = names.column_named(self.known.conllu_column(self.name) or "upos", format.names)
            if expected is None and layout.conllu and format.has_misc:
                expected = format.add_key(layout.conllu)
            columns = [expected]
        else:
            by_name = names.column_named(layout.tag_name, format.names) if layout.tag_name else None
            _, remembered = self.sample.remembered(layout)
            by_role = (
                names.column_named(self.name, format.names) if self.name else names.column_named_as_tags(format.names)
            )
            columns = [by_name, by_role, None if format.names else remembered]
        return [column for column in columns if column is not None and column not in self.taken]

    def _usual(self) -> list[int]:
        """The columns that could be the tag, the likeliest first."""
        sample, free = self.sample, self._free
        if isinstance(sample.format, Conllu):
            standard = [c for c in free if c < sample.format.width and sample.name(c) in ("upos", "xpos")]
            return list(dict.fromkeys([*self._expected(), *standard, *self._beyond_the_standard(free)]))
        unfilled = [column for column in free[-1:] if sample[column].is_blank]
        fallback = free[-1:] if not (self.to_tag and self.known.has_model) else []
        order = [*self._expected(), *reversed(self.plausible(free)), *unfilled, *fallback]
        if self.to_tag and unfilled and not any(map(self._fits_model, order)):
            order = [*unfilled, *order]
        return list(dict.fromkeys(order))

    def _beyond_the_standard(self, columns: list[int]) -> list[int]:
        return [c for c in columns if c < self.sample.format.width and self.sample.name(c) not in STANDARD]

    def _fits_model(self, column: int) -> bool:
        profile = self.sample[column]
        if self.known.are_lemmas:
            return holds_lemmas(self.sample, column, self.word)
        values = [value for value in profile.values if value != EMPTY or EMPTY in self.known.tags]
        return come_from(values, self.known.tags) and not profile.echoes(self.sample[self.word])

    def _new_column(self, warn: bool) -> int:
        format = self.sample.format
        column = format.add_key(self.known.misc_key(self.name)) if isinstance(format, Conllu) else self._past_the_last
        if warn:
            where = (
                f"MISC as {self.sample.name(column)}="
                if isinstance(format, Conllu) and format.has_misc
                else "a new one"
            )
            outcome = f"so they go in {where}, and nothing is scored"
            self.sample.warnings.append(f"{self.sample.file}: no column holds the model's tags, {outcome}")
        return column


def _is_inner_layer(inner: Profile, outer: Profile) -> bool:
    """Whether one column has a few spans of the other's types, as in GermEval. Entities beside chunks are no such."""
    is_sparse = _SPARSER * inner.inside_spans < outer.inside_spans
    return is_sparse and (not inner.span_types or bool(inner.span_types & outer.span_types))
