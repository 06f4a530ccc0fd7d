"""Warnings that a file has been read in a plainly absurd way. Each names the flag to try.

`check_sample` and `check_lemmas` look at a file's first sentences, and `check_tagset` at the tags of the whole file.
`sign_of_prose` notices text that was split at spaces when it needed a tokenizer.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

from chaintag.corpora.characters import UNSPACED
from chaintag.formats.base import HALF, Format, Record, Roles, most, share
from chaintag.formats.column_stats import LEMMA_NAMES, ColumnStats, Sample
from chaintag.formats.documents import Documents
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.slash import Slash

_TRY_COLUMNS = "try --word_column and --column"
_ENOUGH = 5  # tokens or sentences to judge by
_ENOUGH_TO_COUNT_UP = 20  # tags; a few numbered classes may come in order by chance
_ENOUGH_SINGLE_WORDS = 50  # sentences
_SMALL_TAGSET = 10  # toy data may have more tags than words
_USUAL_WIDTHS = range(2, 7)  # of a table
_KNOWN_ABBREVIATIONS = 0.2  # the share of words such as `etc.` that tokenised text would have in the vocabulary
_FULLY_TAGGED = 0.7  # the share of tokens
_LONGEST_UNSPACED_WORD = 4  # characters, as a rule

_PARTS = re.compile(r".[+|#=_].")
_MARKS = (".", ",", "!", "?", ";", ":")
_ATTACHED_MARK = re.compile(r"[^\W\d]{3,}[.,!?;:]")
_ATTACHED_MARKUP = re.compile(r"[^<>]</?[^\W\d]\w*>|<\w+>[^<>]")
_ATTACHED_TAG = re.compile(r".+[_|\\#^:~=][A-Z][A-Z0-9$-]*")


def check_sample(
    sample: Sequence[Record], format: Format, read_options: ReadOptions, hints: ModelHints
) -> Iterator[str]:
    """Warnings about how a file's first sentences were read."""
    if format.name == "text":
        return
    words = ColumnStats([record.words for record in sample])
    tags = ColumnStats([[tag or "" for tag in record.tags or [None] * len(record.words)] for record in sample])
    has_sentence_per_line = isinstance(format, Slash)
    if (
        has_sentence_per_line
        and read_options.to_tag
        and hints.tags
        and not tags.values
        and (sign := sign_of_prose(words, hints))
    ):
        yield f"{sign}; for ordinary prose, give --format text"
    if len(words.cells) < _ENOUGH:
        return
    if _may_stand_for_spans(tags):
        names = "if they stand for O, B-PER and so on, accuracy says little; name them with --labels"
        yield f"its tags are whole numbers, and most tokens have {tags.counts.most_common(1)[0][0]}; {names}"
    if isinstance(format, Documents):
        return
    yield from _check_words(words, has_sentence_per_line, hints)
    if not tags.values:
        if has_sentence_per_line and read_options.format != "slash" and len(sample) >= _ENOUGH:
            yield from _check_untagged_lines(sample)
    elif not (read_options.to_tag or (format.roles and format.roles.tags[0].are_lemmas)):
        yield from _check_tags(words, tags)


def check_lemmas(sample: Sample, roles: Roles) -> Iterator[str]:
    """Warnings that the words and the lemmas may be swapped, unless the file names its lemmas."""
    words = sample[roles.word]
    for role in roles.tags:
        is_a_guess = role.are_lemmas and not sample.is_named_like(LEMMA_NAMES, role.column)
        if is_a_guess and len(words.cells) >= _ENOUGH and _are_inflected(sample[role.column], words):
            yield f"the lemmas in column {role.column + 1} look more like words than the words do; try --word_column"


def check_tagset(tagset: Collection[str], tokens: int, read_options: ReadOptions, hints: ModelHints) -> Iterator[str]:
    """Warnings about the tags of a whole training file."""
    if read_options.to_tag or set(tagset) <= set(hints.tags):
        return
    if len(tagset) == 1 and tokens >= _ENOUGH:
        yield f"it has only the one tag {next(iter(tagset))}, so there is nothing to learn; check --format and --column"


def sign_of_prose(words: ColumnStats, hints: ModelHints) -> str | None:
    """Return the evidence that these words, which were split at spaces, need a tokenizer, or None if there is none."""
    if _is_untokenised(words, hints):
        return "its words have punctuation attached, unlike the training data's"
    if _has_whole_clauses(words, hints):
        return "its words are whole clauses, in a script without spaces"
    return None


def _check_words(words: ColumnStats, has_sentence_per_line: bool, hints: ModelHints) -> Iterator[str]:
    if words.counts_up and not has_sentence_per_line:
        yield f"the words count up, like token numbers; {_TRY_COLUMNS}"
    elif words.marks_spans and not any(map(hints.frequency, words.counts)):
        yield f"the words look like tags; {_TRY_COLUMNS}"
    elif most(words.values, lambda word: word.count(" ") > 1):
        yield "the words look like whole sentences; a tagger needs a tag for each token, so check --format"
    elif most(words.values, _ATTACHED_MARKUP.search):
        yield "the words seem to have markup attached; labels are read from elements such as <author>Lee</author>"
    elif most(words.values, _ATTACHED_TAG.fullmatch):
        yield "the words seem to have tags attached; word/TAG, word_TAG and word|TAG are read, given --format slash"


def _check_untagged_lines(sample: Sequence[Record]) -> Iterator[str]:
    """Warnings that lines which were read as untagged sentences may be the rows of a table."""
    lengths = {len(record.words) for record in sample}
    if len(lengths) == 1 and min(lengths) in _USUAL_WIDTHS:
        yield f"every line is read as a sentence of {min(lengths)} words; if they are columns, give --format columns"
    elif most(sample, lambda record: len(record.words) == 1 and re.search(r"\w[,;|]\w", record.words[0])):
        yield "most lines are read as one word with a separator in it; if they are columns, give --format columns"


def _check_tags(words: ColumnStats, tags: ColumnStats) -> Iterator[str]:
    if tags.distinct > max(words.distinct, _SMALL_TAGSET):
        yield f"it has more tags than words, {tags.distinct:,} and {words.distinct:,} at its start; {_TRY_COLUMNS}"
    elif tags.resembles(words):
        yield "the tags look like another spelling of the words, such as lemmas; try --column"
    elif tags.counts_up and len(tags.values) >= _ENOUGH_TO_COUNT_UP:
        yield "the tags count up, like token numbers; try --column"
    elif tags.marks_spans and "O" not in tags.counts and len(tags.values) < _FULLY_TAGGED * len(tags.cells):
        yield "only the spans are tagged; the other words count as unknown, and not as outside, until they are tagged O"
    elif len(words.sentences) >= _ENOUGH_SINGLE_WORDS and len(words.cells) == len(words.sentences):
        yield "every sentence has one word; with a token on each line, put blank lines only between sentences"


def _may_stand_for_spans(tags: ColumnStats) -> bool:
    """Whether the tags are whole numbers, with one on most tokens, as O would be."""
    are_numbers = tags.distinct > 1 and all(map(str.isdecimal, tags.counts))
    return are_numbers and max(tags.counts.values()) > HALF * len(tags.values)


def _are_inflected(lemmas: ColumnStats, words: ColumnStats) -> bool:
    """Whether the supposed lemmas are longer than their words, and as varied. Those such as `go+ed` do not count."""
    pairs = [(lemma, word) for lemma, word in zip(lemmas.cells, words.cells, strict=True) if not _PARTS.search(lemma)]
    is_longer = sum(len(lemma) - len(word) for lemma, word in pairs) > 0
    return is_longer and lemmas.distinct >= words.distinct


def _is_untokenised(words: ColumnStats, hints: ModelHints) -> bool:
    """Whether the text has `Gent.` where the training data would have `Gent .`. Known words are abbreviations."""
    attached = [word for word in words.values if _ATTACHED_MARK.fullmatch(word)]
    apart = sum(words.counts[mark] for mark in _MARKS)
    are_abbreviations = share(attached, hints.frequency) >= _KNOWN_ABBREVIATIONS
    should_be_apart = any(map(hints.frequency, _MARKS)) or not any(map(hints.frequency, words.counts))  # or no telling
    return should_be_apart and len(attached) > apart and not are_abbreviations


def _has_whole_clauses(words: ColumnStats, hints: ModelHints) -> bool:
    def is_clause(word: str) -> bool:
        return len(UNSPACED.findall(word)) > _LONGEST_UNSPACED_WORD and not hints.frequency(word)

    return most(words.values, is_clause)
