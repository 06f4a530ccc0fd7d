"""The steps from a teacher and raw text to the student's training data."""

from __future__ import annotations

import logging
import os
from typing import Any, NamedTuple

from chaintag.corpora.corpus import Corpus
from chaintag.corpora.reading.options import Known
from chaintag.corpora.tagsets import can_measure
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.models.pretrained import PretrainedCRF
from chaintag.runtime import processes
from chaintag.runtime.files import StrPath
from chaintag.tagging.settings import without_folder
from chaintag.tagging.table_model import TableModel
from chaintag.teaching import comparison, places
from chaintag.teaching.columns import taught_by
from chaintag.teaching.labelling import labelled, sentences_to_label
from chaintag.teaching.teacher import Encoder, Teacher
from chaintag.training.fit import Sources
from chaintag.training.stopping import Split, choose_dev

log = logging.getLogger(__name__)

_ENOUGH_TO_COMPARE = 200_000  # tokens


class _Exam(NamedTuple):
    """The text that the two models are compared on, and how the teacher did."""

    name: str
    gold: Text
    of_teacher: comparison.Measured


class Lesson:
    """Call `teach`, train the `student` on the result, save it, and `conclude`.

    Until then, what the teacher has done is kept beside any `student_path`, where a later run finds it.
    """

    def __init__(self, teacher: Teacher | Encoder, student_path: StrPath | None) -> None:
        self.teacher = teacher
        self._teacher_path = places.teacher_path(student_path) if student_path else None
        self._labels_path = places.labels_path(student_path) if student_path else None
        self._exam: _Exam | None = None
        self.student: TableModel[Any] | None = None  # once it is trained

        # For the student's record
        self._teacher_file = None if isinstance(teacher, Encoder) else teacher.path
        self._teacher_name = without_folder(teacher.name) if isinstance(teacher, Encoder) else _name_of(teacher)

    @property
    def is_taught(self) -> bool:
        """Whether the teacher has done its part."""
        return self._exam is not None

    def added_to(self, sources: Sources) -> Sources:
        """The sources of the student's training, with the teacher among them."""
        return Sources({**sources.paths, "teacher": [self._teacher_file]}, sources.flags, self._teacher_name)

    def teach(
        self, corpus: Corpus, known: Known, offered: Text | None, insisted: str | None, scored: Text | None = None
    ) -> Split:
        """The student's training data, with the teacher's tags, and the text for both to stop on.

        `offered` and `insisted` are as for `choose_dev`. The two are compared on any `scored` text that has tags.
        """
        split = self._split(corpus, known, offered, insisted)
        text = split.training.text
        chosen = sentences_to_label(text, measuring=[split.dev, *filter(None, [scored])])
        if isinstance(self.teacher, Encoder):
            self.teacher = self.teacher.fine_tuned(split, known.tokenizer, self._teacher_path)
        teacher = self.teacher

        with teacher.model.suitable_threads():
            sources = taught_by(teacher.model, text, known)
            taught = Corpus(labelled(text, chosen, teacher, sources, known, self._labels_path))
            if len(split.dev):
                split, name, gold = split._replace(training=taught), "the dev data", split.dev
            else:
                log.warning("No data has given tags, so the student can only be measured against its teacher")
                rest, held = taught.hold_out()
                split, name, gold = Split(rest, held.text, is_held_out=True), "the teacher's own tags", held.text
            if scored and can_measure(scored.given_tags(), list(known.tags)):
                name, gold = "INPUT", scored.head(_ENOUGH_TO_COMPARE)
            self._exam = _Exam(name, gold, comparison.measure(teacher.model, gold, sources))
        return split

    def conclude(self, saved_at: StrPath | None) -> None:
        """Log both models' scores, sizes and speeds, and remove the tags that were kept against an interruption."""
        student = self.student
        assert student and self._exam and isinstance(self.teacher, Teacher)
        name, gold, of_teacher = self._exam
        with student.suitable_threads():
            of_student = comparison.measure(student, gold, {column: column for column in student.columns})
        rows = {"Teacher": (of_teacher, self.teacher.path), "Student": (of_student, saved_at)}
        log.info("\n".join([f"On {name}, {len(gold.words):,} tokens:", *comparison.table(rows)]))
        if self._labels_path and processes.is_first():
            self._labels_path.unlink(missing_ok=True)

    def _split(self, corpus: Corpus, known: Known, offered: Text | None, insisted: str | None) -> Split:
        """Set aside tagged text before any is labelled, whatever the student. There may be none."""
        tags = list(known.tags)
        if isinstance(self.teacher, Encoder) and not corpus.text.has_tags:
            raise ChaintagError(f"the teacher {self.teacher.name} must be fine-tuned, so --train needs tagged text too")
        has_gold = not corpus.text.raw_in_every_column.all() or (offered and can_measure(offered.given_tags(), tags))
        if not (has_gold or insisted):
            return Split(corpus, Text.of([]))
        split = choose_dev(PretrainedCRF, corpus, tags, offered, None, insisted)
        is_tagged = ~split.dev.raw_in_every_column
        return split if is_tagged.all() else split._replace(dev=split.dev.select(is_tagged))


def _name_of(teacher: Teacher) -> str:
    return f"the {teacher.model.kind} model {os.path.basename(teacher.path or '')}".strip()
