"""Distillation: a teacher labels raw text, and a student is trained on the result.

This file has the order of the steps, the matching of the teacher's columns to the student's, and the table that ends
the log, of what the student has lost and saved. teacher.py finds the teacher, and has it label the text.
"""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from chaintag import process
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.counts import WordCounts
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import abbreviate_list, can_measure, mostly_in_tagset
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.formats.base import HALF
from chaintag.formats.options import ALL, ModelHints, ReadOptions
from chaintag.inference.base import ColumnModel, without_folder
from chaintag.inference.decode import DecodeOptions
from chaintag.inference.pipeline import PLAIN, Pipeline
from chaintag.models.pretrained import PretrainedCRF
from chaintag.scoring.scorer import scorer_of
from chaintag.training.fit import DataSources
from chaintag.training.teacher import Teacher, UntunedEncoder, sentences_to_label, teacher_path, with_teachers_tags
from chaintag.training.validation import DevSplit, choose_dev

log = logging.getLogger(__name__)

_COMPATIBLE_SCHEMES = ("IO", "IOB1", "IOE1")  # they differ only where two spans touch, which little data may not show
_ENOUGH_TO_COMPARE = 200_000  # tokens
_SECONDS_TO_TIME = 0.2  # a quicker pass is timed again, since the first pays for setting up


class Distillation:
    """One run of distillation. Call `teach`, train the `student` on the result, save it, and call `conclude`.

    Until then, the teacher's work is kept beside any `student_path`, where a later run finds it.
    """

    def __init__(self, teacher: Teacher | UntunedEncoder, student_path: StrPath | None) -> None:
        self.teacher = teacher
        self._teacher_path = teacher_path(student_path) if student_path else None
        self._labels_path = Path(f"{student_path}.taught") if student_path else None  # the teacher's tags so far
        self._benchmark: _Benchmark | None = None
        self.student: Pipeline[Any] | None = None  # once it is trained

        # For the student's record
        self._teacher_file: StrPath | None = None
        if isinstance(teacher, UntunedEncoder):
            self._teacher_name = without_folder(teacher.name)
        else:
            self._teacher_file = teacher.path
            self._teacher_name = f"the {teacher.model.kind} model {os.path.basename(teacher.path or '')}".strip()

    @property
    def is_taught(self) -> bool:
        """Whether the teacher has finished labelling."""
        return self._benchmark is not None

    def with_teacher(self, sources: DataSources) -> DataSources:
        """Return the sources of the student's training, with the teacher among them."""
        return sources._replace(paths={**sources.paths, "teacher": [self._teacher_file]}, teacher=self._teacher_name)

    def take_teacher_as_it_is(self) -> None:
        """Use an encoder without fine-tuning it, as there is no tagged data. It must be a token classifier."""
        if isinstance(self.teacher, UntunedEncoder):
            self.teacher = self.teacher.ready_made()

    def teach(
        self,
        corpus: Corpus,
        hints: ModelHints,
        offered: TokenTable | None,
        dev_name: str | None,
        test: TokenTable | None = None,
    ) -> DevSplit:
        """Return the student's training data, with the teacher's tags, and the text for both models to stop on.

        `offered` and `dev_name` are as for `choose_dev`. The two models are compared on any `test` text that has tags.
        """
        split = self._split(corpus, hints, offered, dev_name)
        text = split.training.text
        chosen = sentences_to_label(text, held_out=[split.dev, *filter(None, [test])])
        if isinstance(self.teacher, UntunedEncoder):
            self.teacher = self.teacher.fine_tuned(split, hints.tokenizer, self._teacher_path)
        teacher = self.teacher

        with teacher.model.suitable_threads():
            column_map = _teacher_columns(teacher.model, text, hints)
            taught = Corpus(with_teachers_tags(text, chosen, teacher, column_map, hints, self._labels_path))
            if len(split.dev):
                split, name = split._replace(training=taught), "the dev data"
            else:
                log.warning("No data has given tags, so the student can only be measured against its teacher")
                rest, held_out = taught.hold_out()
                split, name = DevSplit(rest, held_out.text, is_held_out=True, is_guessed=True), "the teacher's own tags"
            gold = split.dev
            if test and can_measure(test.given_tags(), list(hints.tags)):
                name, gold = "INPUT", test.head(_ENOUGH_TO_COMPARE)
            self._benchmark = _Benchmark(name, gold, _measure(teacher.model, gold, column_map))
        return split

    def conclude(self, saved_at: StrPath | None) -> None:
        """Log both models' scores, sizes and speeds, and remove the tags that were kept against an interruption."""
        student = self.student
        assert student and self._benchmark and isinstance(self.teacher, Teacher)
        name, gold, of_teacher = self._benchmark
        with student.suitable_threads():
            of_student = _measure(student, gold, {column: column for column in student.columns})
        rows = {"Teacher": (of_teacher, self.teacher.path), "Student": (of_student, saved_at)}
        log.info("\n".join([f"On {name}, {len(gold.words):,} tokens:", *_comparison_table(rows)]))
        if self._labels_path and process.is_first():
            self._labels_path.unlink(missing_ok=True)

    def _split(self, corpus: Corpus, hints: ModelHints, offered: TokenTable | None, dev_name: str | None) -> DevSplit:
        """Set aside any tagged dev data before the teacher labels the rest, whatever kind of model the student is."""
        tags = list(hints.tags)
        has_gold = not corpus.text.raw_in_every_column.all() or (offered and can_measure(offered.given_tags(), tags))
        if not (has_gold or dev_name):
            return DevSplit(corpus, TokenTable.of([]))
        split = choose_dev(PretrainedCRF, corpus, tags, offered, None, dev_name)
        is_tagged = ~split.dev.raw_in_every_column
        return split if is_tagged.all() else split._replace(dev=split.dev.select(is_tagged))


# Matching the teacher's columns to the student's


def hints_from_teacher(teacher: Pipeline[Any], read_options: ReadOptions) -> ModelHints:
    """The hints that a student with no tagged data takes from its teacher: the columns, and how to read text."""
    hints = teacher.hints
    if teacher.is_plain or read_options.column in (None, ALL):
        return hints
    names = {name.lower(): name for name in teacher.columns}
    if foreign := [name for name in read_options.columns if name.lower() not in names]:
        raise ChaintagError(f"the teacher has no column {foreign[0]}; it fills {','.join(teacher.columns)}")
    asked = [names[name.lower()] for name in read_options.columns]
    if len(asked) == 1 and asked[0] in teacher.models:
        return hints.as_plain(asked[0])
    return hints.only(asked)


def _teacher_columns(teacher: Pipeline[Any], text: TokenTable, hints: ModelHints) -> dict[str, str]:
    """Map each of the student's columns that the teacher can fill to the teacher's name for it.

    Tags that mean different things must never mix, so columns are matched by their tags.
    """
    column_map = {}
    for name, column_hints in (hints.columns or {PLAIN: hints}).items():
        gold = text.of_column(name)
        if column_hints.are_lemmas:
            source = teacher.lemma_column if teacher.lemmatiser else None
        else:
            source = _column_with(gold.given_tags() or list(column_hints.tags), name, teacher)
        if source is not None:
            column_map[name] = source
        if source in teacher.models and gold.has_tags:
            _check_against_gold(teacher.models[source], gold)

    if not column_map:
        teachers_tags = abbreviate_list(teacher.first_model.counts.tags, 5) if teacher.models else "lemmas"
        students_tags = abbreviate_list(list(hints.tags), 5) or "lemmas"
        raise ChaintagError(
            f"the teacher's tags ({teachers_tags}) are not those of the training data ({students_tags})"
        )
    for name in hints.columns.keys() - column_map.keys():
        log.info(f"The teacher does not fill column {name}, so that is learned from the given data alone")
    return column_map


def _column_with(tags: Sequence[str], name: str, teacher: Pipeline[Any]) -> str | None:
    """Find the teacher's column that has the most of these tokens' tags. A tie goes to the one with this name."""

    def overlap(column: str) -> tuple[int, bool]:
        its_tags = set(teacher.models[column].counts.tags)
        return sum(tag in its_tags for tag in tags), column.lower() == name.lower()

    candidates = [column for column, model in teacher.models.items() if mostly_in_tagset(tags, model.counts.tags)]
    return max(candidates, key=overlap, default=None)


def _check_against_gold(model: ColumnModel, gold: TokenTable) -> None:
    """Refuse a teacher that marks spans in another way, and warn of one that knows other tags."""
    if unknown := sorted(set(gold.tag_names) - set(model.counts.tags)):
        log.warning(
            f"The teacher lacks some tags, so it will teach the student to miss them: {abbreviate_list(unknown)}"
        )
    counts = WordCounts()
    counts.extend(gold.tag_names, ())
    counts.count(gold)
    if not (counts.span_rules and model.counts.span_rules):
        return
    gold_scheme, scheme = counts.span_rules.scheme, model.counts.span_rules.scheme
    if gold_scheme != scheme and not (gold_scheme in _COMPATIBLE_SCHEMES and scheme in _COMPATIBLE_SCHEMES):
        raise ChaintagError(f"the teacher marks spans in the {scheme} scheme, but the training data in {gold_scheme}")
    gold_types, types = (set(SpanTags(tags).type_of_each_tag) for tags in (gold.tag_names, model.counts.tags))
    if others := sorted(types - gold_types - {""}):
        log.warning(f"The student will also learn types that only the teacher has: {abbreviate_list(others)}")


# Comparing the two models


class _Measurement(NamedTuple):
    """How one model did on a text."""

    scores: dict[str, str]  # such as "F1 91.20%", for each of the student's columns that the model fills
    tokens_per_second: float
    was_trained_on_it: bool


class _Benchmark(NamedTuple):
    """The text that the two models are compared on, and how the teacher did on it."""

    name: str
    gold: TokenTable
    of_teacher: _Measurement


def _measure(model: Pipeline[Any], gold: TokenTable, column_map: Mapping[str, str]) -> _Measurement:
    """Time the model on the text, and score each gold column against the model's that `column_map` names for it."""
    words = replace(gold.untagged(), layout=gold.layout._replace(rules=None))

    def timed() -> tuple[Any, float]:
        start = time.perf_counter()
        return model.annotate(words, DecodeOptions()), time.perf_counter() - start

    taggings, seconds = timed()
    if seconds < _SECONDS_TO_TIME and process.world_size() == 1:  # several processes might disagree on this
        _, seconds = timed()

    scores, was_trained_on_it = {}, False
    for name, source in column_map.items():
        column = gold.of_column(name)
        if not column.has_tags:
            continue
        scorer = scorer_of(model, source)
        scorer.add_tagging(column, taggings[source])
        scores[name] = "{} {:.2%}".format(*scorer.headline())
        if source in model.models and model.models[source].counts.has_counted(column).mean() > HALF:
            was_trained_on_it = True
    return _Measurement(scores, len(gold.words) / seconds, was_trained_on_it)


def _comparison_table(rows: Mapping[str, tuple[_Measurement, StrPath | None]]) -> list[str]:
    """Return a line for each model, given its measurement and its file."""
    columns = list(dict.fromkeys(name for measured, _ in rows.values() for name in measured.scores))
    cells = []
    for role, (measured, path) in rows.items():
        scores = [f"{name} {measured.scores.get(name, 'none')}".strip() for name in columns]
        size = f"{os.path.getsize(path) / 1e6:,.1f} MB" if path and os.path.isfile(path) else "not saved"
        cells.append([role, *scores, size, f"{measured.tokens_per_second:,.0f} tokens a second"])

    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["   ".join(map(str.rjust, row, widths)) for row in cells]
    notes = ["   (trained on these sentences)" if measured.was_trained_on_it else "" for measured, _ in rows.values()]
    return [f"  {line}{note}" for line, note in zip(lines, notes, strict=True)]
