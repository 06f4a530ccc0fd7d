"""`--teacher` on the command line, where even a run with no --model must survive an interruption."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from chaintag.cli import paths
from chaintag.runtime import processes

if TYPE_CHECKING:
    from chaintag.teaching.lesson import Lesson

log = logging.getLogger(__name__)


@contextmanager
def lesson_for(args: Namespace) -> Iterator[Lesson]:
    """The --teacher's lesson for the block's training. Afterwards, the student is compared with the teacher."""
    from chaintag.hardware import distributed
    from chaintag.teaching import places
    from chaintag.teaching.lesson import Lesson
    from chaintag.teaching.teacher import Encoder, Shared, find_teacher

    shared = Shared(args.device, args.seed or 0, args.features or (), args.gazetteer or ())
    teacher = find_teacher(args.teacher, shared)
    is_temporary = isinstance(teacher, Encoder) and not (args.save_path or args.checkpoint)
    if is_temporary:
        log.warning("With no --model, neither the student nor its teacher will be kept")
    student_path = args.save_path or args.checkpoint or distributed.gather(paths.path_for_interruptions())[0]

    lesson = Lesson(teacher, student_path)
    try:
        yield lesson
        lesson.conclude(args.save_path)
    except KeyboardInterrupt:
        if not lesson.is_taught:  # otherwise the student's training has said how to go on
            how = "the same command" if args.save_path or args.checkpoint else f"again with --model {student_path}"
            log.warning(f"Interrupted. The teacher's work so far is kept; to go on, run {how}")
        raise
    if is_temporary and processes.is_first():
        places.teacher_path(student_path).unlink()
