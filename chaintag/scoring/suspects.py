"""Finding the sentences whose given tags are most likely wrong, and the rare tags that may be misspelled.

The evidence against a token's tag is a sum of two log-odds for the tag that a model suggests: the model's own, and
that of the word's other tokens in the data. Differing tokens side by side are one disagreement, which is only as strong
as its weakest token. Otherwise every long title would head the list, for the `of` or `the` inside it.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.metadata import Origin
from chaintag.corpora.offsets import Label, Passage, labels_of_tags
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import MANY_TAGS, NO_TAG, numbered_tags
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.base import Format
from chaintag.formats.documents import Document, Documents
from chaintag.formats.options import ModelHints
from chaintag.formats.output import Part, document_of, parts_of
from chaintag.formats.tool_output import output_for_tool
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.pipeline import Pipeline

_LEAST_PROBABILITY = 1e-30
_SMOOTHING = 0.5  # is added to each count of a word with a tag

# When a rare tag looks like a common one
_RARITY = 5  # the common tag has at least so many times as many tokens
_LEAST_SIMILARITY = 0.7  # difflib's ratio, which one slip in four letters keeps
_LEAST_CONFUSION = 0.7  # the share of the rare tag's tokens that the model gives the common one

Suspect = dict[str, Any]
_Tags = tuple[str | None, ...]


class Suspects:
    """Collects suspect sentences. Call `judge` on texts, each with a model not trained on it, and then `ranking`."""

    def __init__(self) -> None:
        self.sentences = 0  # how many tagged sentences have been judged
        self._disputed: list[_Disputed] = []
        self._words_with_tags: Counter[tuple[str, str, str | None]] = Counter()  # (column, word, given tag)
        self._pairs: defaultdict[str, Counter[tuple[str, str]]] = defaultdict(Counter)  # (given, suggested) by column

    def judge(self, model: Pipeline[Any], text: TokenTable) -> None:
        """Tag the text's tagged sentences, and note those where the model disagrees."""
        if not model.models or model.first_model.induces_tags:
            raise ChaintagError("--suspects needs a model of given tags; it cannot judge lemmas, or by induced states")
        text = text.select(~text.raw_in_every_column)
        self.sentences += len(text)
        for block in model.blocks_for_marginals(text) if len(text) else ():
            for name, tagging in model.tag_independently(
                block, DecodeOptions(marginals=True, outside_penalty=0)
            ).items():
                self._add(name, block.of_column(name), tagging)

    def ranking(self) -> list[Suspect]:
        """Return the disputed sentences, likeliest mistake first. Copies with the same words and tags are one entry."""
        found: dict[object, Suspect] = {}
        for evidence, token, disputed in self._weighed():
            place = _place(disputed.origin)
            if first := found.get(key := (disputed.column, disputed.words, disputed.tags)):
                first.setdefault("copies", []).append(place)
                continue
            doubt = (1 + math.tanh(evidence / 2)) / 2  # the logistic function
            found[key] = place | ({"column": disputed.column} if disputed.column else {})
            found[key] |= {"doubt": round(doubt, 6), "token": token, "words": list(disputed.words)}
            found[key] |= {"tags": list(disputed.tags), "suggested": list(disputed.suggested)}
        return list(found.values())

    def for_tool(self, name: str, hints: ModelHints, path: str) -> tuple[list[Part], bool]:
        """Return the disputed sentences' documents, as a tool imports them, and whether they make a folder."""
        by_document: dict[int, list[_Disputed]] = {}
        for *_, disputed in self._weighed():
            format, record = disputed.origin.as_read
            whole = record.source.document if isinstance(format, Documents) else record
            by_document.setdefault(id(whole), []).append(disputed)

        output = output_for_tool(name, Format(), hints, path)
        parts: list[Part] = []
        for sentences in by_document.values():
            output.format = sentences[0].origin.as_read[0]
            parts += parts_of(output.spell_labels(*_given_and_suggested(sentences)))
        output.format = Format()
        return [*parts, *output.finish()], output.is_folder

    def _weighed(self) -> list[tuple[float, int, _Disputed]]:
        """Return each disputed sentence after its evidence and the token where that starts, the strongest first."""
        weighed = [(*self._strongest_disagreement(disputed), disputed) for disputed in self._disputed]
        return sorted(weighed, key=lambda entry: -entry[0])

    def remarks(self) -> Iterator[str]:
        """Yield remarks on what may be wrong with the tagset itself."""
        for name, pairs in self._pairs.items():
            yield from (f"In column {name}: {remark}" if name else remark for remark in similar_tag_remarks(pairs))

    def _add(self, column: str, gold: TokenTable, tagging: Tagging) -> None:
        words, tags, suggested = gold.token_keys(), gold.tag_of_each_token(), tagging.tag_of_each_token()
        self._words_with_tags.update((column, word, tag) for word, tag in zip(words, tags, strict=True))
        self._pairs[column].update((tag, other or "") for tag, other in zip(tags, suggested, strict=True) if tag)

        log_odds = _log_odds_against(gold, tagging)
        differs = (gold.tags != NO_TAG) & (tagging.tags != NO_TAG) & ~gold.agrees_with(tagging.as_text())
        for sentence in np.unique(gold.sentence_of(np.flatnonzero(differs))).tolist():
            tokens = slice(*gold.offsets[sentence : sentence + 2])
            parts = tuple(words[tokens]), tuple(tags[tokens]), tuple(suggested[tokens]), log_odds[tokens].tolist()
            self._disputed.append(_Disputed(gold.origin_of(sentence), column, *parts))

    def _strongest_disagreement(self, disputed: _Disputed) -> tuple[float, int]:
        """Return the evidence for the sentence's strongest disagreement, and the first token of that."""
        _, column, words, tags, suggested, log_odds = disputed

        def evidence(token: int) -> float:
            as_suggested = self._words_with_tags[column, words[token], suggested[token]]
            as_given = self._words_with_tags[column, words[token], tags[token]] - 1  # it is no witness for itself
            return log_odds[token] + math.log((as_suggested + _SMOOTHING) / (as_given + _SMOOTHING))

        by_agreement = groupby(range(len(words)), lambda token: tags[token] in (None, suggested[token]))
        runs = [list(tokens) for agree, tokens in by_agreement if not agree]
        return max((min(map(evidence, run)), run[0]) for run in runs)


class _Disputed(NamedTuple):
    """A sentence that a model would tag otherwise in one column."""

    origin: Origin
    column: str
    words: tuple[str, ...]
    tags: _Tags
    suggested: _Tags
    log_odds: list[float]  # the model's log-odds for the suggested tag, at each token


def _given_and_suggested(sentences: Sequence[_Disputed]) -> tuple[Document, list[Label], list[Label]]:
    """Return the document of some disputed sentences, its labels, and the labels that the model would give it."""
    given: list[Label] = []
    suggested: list[Label] = []
    for disputed in sentences:
        format, record = disputed.origin.as_read
        document, record = document_of(record, format)
        assert record.passage
        given += _labels_of(record.passage, disputed.tags)
        suggested += _labels_of(record.passage, disputed.suggested)
    undisputed = [label for label in document.labels or () if label not in given]
    undisputed = [each for each in undisputed if not any(a.start < each.end and each.start < a.end for a in suggested)]
    return document, sorted(document.labels or given), sorted([*undisputed, *suggested])


def _labels_of(passage: Passage, tags: _Tags) -> list[Label]:
    names, numbers = numbered_tags([tag or "O" for tag in tags])
    span_tags = SpanTags(names)
    if not span_tags.look_like_span_tags():
        return list(labels_of_tags(passage, tags, joins_runs=False))
    spans = span_tags.find(numbers, np.array([len(tags)]))
    return [Label(*passage.characters(span.start, span.end), span.type) for span in spans]


def _place(origin: Origin) -> dict[str, Any]:
    return {"file": origin.file, "line": origin.line_of(0)} | ({} if origin.id is None else {"id": origin.id})


def _log_odds_against(gold: TokenTable, tagging: Tagging) -> np.ndarray:
    """(N,) log p(suggested tag) - log p(given tag). A given tag that the model lacks has almost no probability."""
    assert tagging.marginals is not None
    given, tokens = gold.tags_among(tagging.tagset), np.arange(len(gold.words))
    of_given = np.where(given == NO_TAG, 0, tagging.marginals[tokens, given])
    of_suggested = tagging.marginals[tokens, tagging.tags]
    return np.log(of_suggested.clip(min=_LEAST_PROBABILITY)) - np.log(of_given.clip(min=_LEAST_PROBABILITY))


def similar_tag_remarks(pairs: Counter[tuple[str, str]]) -> Iterator[str]:
    """Yield a remark on each rare tag or type that may be another spelling of a common one, as PERSON is of PER.

    `pairs` has the counts of (given tag, suggested tag). Parts of speech are often named alike on purpose, so there
    the model must also mistake the one for the other.
    """
    tags = list({tag for tag, _ in pairs})
    span_tags = SpanTags(tags)
    are_spans = span_tags.look_like_span_tags()
    if not are_spans and len(tags) > MANY_TAGS:
        return
    names = dict(zip(tags, span_tags.type_of_each_tag if are_spans else tags, strict=True))
    tokens: Counter[str] = Counter()
    for (tag, _), count in pairs.items():
        tokens[names[tag]] += count
    del tokens[""]  # outside any span

    for rare, rare_count in sorted(tokens.items()):
        for common, common_count in tokens.most_common():
            is_taken_for_it = are_spans or pairs[rare, common] >= _LEAST_CONFUSION * rare_count
            if _RARITY * rare_count <= common_count and is_taken_for_it and _resemble(rare, common):
                counts = f"tokens: {rare_count:,} against {common_count:,}"
                yield f"The rare {'type' if are_spans else 'tag'} {rare} resembles {common} ({counts}); are they one?"
                break


def _resemble(first: str, second: str) -> bool:
    shorter, longer = sorted([first.casefold(), second.casefold()], key=len)
    return longer.startswith(shorter) or SequenceMatcher(None, shorter, longer).ratio() >= _LEAST_SIMILARITY
