"""`--redact`: a file in its own shape, with a placeholder for each span, and a report of what may remain."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence

from chaintag.corpora.offsets import placeholder
from chaintag.formats.base import Format, Record, Tagged, replace_words
from chaintag.formats.documents import Document, Documents, Spelling, TaggedSentences, found_labels
from chaintag.formats.output import DocumentOutput, Output, Part, parts_of

log = logging.getLogger(__name__)

_MOST_REMEMBERED = 100_000  # redacted strings, so that memory stays flat


def redacted_output(format: Format) -> Output:
    return _RedactedDocuments(format) if isinstance(format, Documents) else _RedactedTokens(format)


class _RedactedDocuments(DocumentOutput):
    """Documents in their file's own shape, with a placeholder for each span."""

    format: Documents

    def __init__(self, format: Documents) -> None:
        super().__init__(format)
        self.is_folder = format.is_folder
        self._redaction = _Redaction()

    def spell_document(self, document: Document, sentences: TaggedSentences) -> Spelling:
        if not document.is_a_record:
            between = self.format.spell_unchanged(document)
            self._redaction.between_records.add(str(between))
            return between
        if document.text is None or any(None in tagged.tags for _, tagged in sentences):
            self._redaction.left_out += 1
            return {}
        labels = list(found_labels(sentences))
        written = self.format.spell_redacted(document, labels)
        removed = (document.text[label.start : label.end] for label in labels)
        self._redaction.check([written] if isinstance(written, str) else written.values(), removed)
        return written

    def finish(self) -> Iterator[Part]:
        self._redaction.report()
        return super().finish()


class _RedactedTokens(Output):
    """A file of tokens in its own shape. Each token of a span becomes a placeholder, so that the columns line up."""

    def __init__(self, format: Format) -> None:
        super().__init__(format)
        self._redaction = _Redaction()

    def spell(self, records: Iterable[Record], results: Iterable[Tagged]) -> Iterator[Part]:
        results = iter(results)
        written = [self._redacted(record, next(results) if record.words else Tagged(())) for record in records]
        return parts_of("".join(written))

    def _redacted(self, record: Record, tagged: Tagged) -> str:
        if None in tagged.tags:
            self._redaction.left_out += 1
            return ""
        spans = tagged.spans or ()
        columns = list(record.columns)
        for span in spans:
            for token in range(span.start, span.end):
                self._hide(columns, token, record.words[token], placeholder(span.type))
        written = self.format.respell(record, columns if spans else record.columns)
        self._redaction.check([written], (" ".join(record.words[span.start : span.end]) for span in spans))
        return written

    def _hide(self, columns: list[Sequence[str]], token: int, word: str, new: str) -> None:
        """Replace a token's word, and its other cells that may give that away, such as its lemma."""
        roles = self.format.roles
        assert roles
        tag_columns = [role.column for role in roles.tags if not role.are_lemmas]
        for column, cells in enumerate(columns):
            if column not in (*tag_columns, *roles.sentence_ids, roles.index):
                cell = new if column == roles.word else self.format.redacted_cell(column, cells[token], word, new)
                if cell != cells[token]:
                    columns[column] = [*cells[:token], cell, *cells[token + 1 :]]

    def finish(self) -> Iterator[Part]:
        self._redaction.left_out += self.format.bad_records.count if self.format.bad_records else 0
        self._redaction.report()
        return super().finish()


class _Redaction:
    """Counts what a user of --redact must be told."""

    def __init__(self) -> None:
        self.spans = self.left_out = self._with_copies = 0
        self.between_records: set[str] = set()  # titles, comments and the like, which are not tagged
        self._removed: set[str] = set()

    def check(self, written: Iterable[str], removed: Iterable[str]) -> None:
        """Count a record's removed strings, and note if it is `written` with one of them still in it."""
        removed = list(removed)
        self.spans += len(removed)
        if len(self._removed) < _MOST_REMEMBERED:
            self._removed.update(removed)
        self._with_copies += any(_stands_in(text, removed) for text in written)

    def report(self) -> None:
        log.info(f"Redacted {self.spans:,} spans. A model misses some, so read the output before you share it")
        if self.left_out:
            log.warning(f"{self.left_out:,} records could not be tagged, so they are left out")
        between = "\n".join(self.between_records)
        if left := [each for each in self._removed if each in between and _stands_in(between, [each])]:
            log.warning(f"{len(left):,} redacted strings still stand between the records, as in a title or a comment")
        if self._with_copies:
            where = "in another field, or where the model did not take it for a span"
            log.warning(f"{self._with_copies:,} records still have a redacted string elsewhere: {where}")


def _stands_in(text: str, strings: Iterable[str]) -> bool:
    return replace_words(text, dict.fromkeys(strings, "")) != text
