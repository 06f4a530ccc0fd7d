"""Why each token's tag beat its runner-up.

The runner-up is the token's tag in the best tagging that gives it another. That tagging may change the tokens around
it too, as a whole name must change its type together. The terms are all that the two taggings' scores differ by.

`Explainer` finds the runners-up and lists the terms. `named_features` takes the feature CRF's scores apart for it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.tags import BOUNDARY, NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.features import spelling
from chaintag.features.external import Entries, ExternalKeys, lower_and_shape
from chaintag.features.extract import VECTOR_OFFSETS, FeaturePlan
from chaintag.features.gazetteer import ROLE_NAMES
from chaintag.features.places import MENTIONS, OUTSIDE, Place, Surroundings, surroundings_of, tokens_at
from chaintag.features.templates import CLUE, COLUMN_TEMPLATES, GAZETTEER_TEMPLATES, Window
from chaintag.features.tokenizer import shape_of
from chaintag.inference.frozen_scores import FrozenFeatures
from chaintag.inference.numpy_trellis import FlatChain, Scores

Explanation = dict[str, Any]
_Term = tuple[str, float]
_Changes = dict[int, int]  # the runner-up tagging's tag at each token where it differs; such tokens are adjacent

_DIGITS = 6  # decimal places
_NOTHING = "(none)"

# What the user sees in place of an attribute's own name
_LABELS = {
    "word": "exact",
    "lower": "word",
    "rarity": "times seen",
    "lower rarity": "times seen in lower case",
    "kin lower": "tag in lower case",
    "kin title": "tag when capitalised",
    "kin head": "tag after the hyphen",
    **{f"kin stem{n}": f"tag without suffix{n}" for n in range(1, 4)},
}


class Feature(NamedTuple):
    """One addend of a model's unary scores, at each of N tokens."""

    names: Sequence[str]  # (N,)
    weights: np.ndarray  # (N, K)
    amounts: np.ndarray | float = 1.0  # (N,) which multiply the weights


class Explainer:
    """Explains the `tags` (N,) that were chosen for a text under these `scores`."""

    def __init__(self, text: TokenTable, tagset: Sequence[str], scores: Scores, tags: np.ndarray) -> None:
        self._text, self._tagset, self._scores, self._tags = text, tagset, scores, tags
        self._chain = scores.chain()
        self._changes = _runners_up(self._chain, tags)
        self._rivals = np.array([each.get(token, tags[token]) for token, each in enumerate(self._changes)], np.int64)

    def explanations(self, features: Iterable[Feature]) -> list[Explanation]:
        """Explain each token, given the `features` that add up to the unary scores."""
        contested = np.flatnonzero(self._rivals != self._tags)
        tags, rivals = self._tags[contested], self._rivals[contested]
        terms: list[list[_Term]] = [[] for _ in self._tags]
        for names, weights, amounts in features:
            differences = np.zeros(len(self._tags))  # (N,) what the feature gives each tag over its rival
            differences[contested] = weights[contested, tags] - weights[contested, rivals]
            differences *= amounts
            for token in np.flatnonzero(differences).tolist():
                terms[token].append((names[token], float(differences[token]) * self._scores.sharpness))
        sentences = map(range, self._text.offsets[:-1], self._text.offsets[1:])
        return [self._explanation(token, sentence, terms[token]) for sentence in sentences for token in sentence]

    def _explanation(self, token: int, sentence: range, terms: list[_Term]) -> Explanation:
        changes, names = self._changes[token], self._tagset
        tag = None if self._tags[token] == NO_TAG else names[self._tags[token]]
        if not changes:
            return {"tag": tag, "runner_up": None, "terms": []}

        unary, ours = self._chain.unary[sentence.start : sentence.stop], self._tags[sentence.start : sentence.stop]
        theirs = ours.copy()
        theirs[[each - sentence.start for each in changes]] = list(changes.values())
        score, its_score = (_score_of(unary, self._chain.transitions, tags) for tags in (ours, theirs))
        terms = [*terms, *self._of_other_tokens(token), *self._of_transitions(ours, theirs)]
        return {
            "tag": tag,
            "runner_up": names[changes[token]],
            "also_changes": [
                [each - sentence.start, names[changes[each]]] for each in sorted(changes) if each != token
            ],
            "score": round(score, _DIGITS),
            "runner_up_score": round(its_score, _DIGITS),
            "margin": round(score - its_score, _DIGITS),
            "terms": [
                {"feature": name, "weight": round(weight, _DIGITS)}
                for name, weight in sorted(terms, key=lambda term: -abs(term[1]))
                if weight
            ],
        }

    def _of_other_tokens(self, token: int) -> Iterator[_Term]:
        """A term for each other token that the runner-up changes, with all of its features together."""
        scores, names = self._scores, self._tagset
        for other, rival in self._changes[token].items():
            if other != token:
                word, tag = self._text.types[self._text.words[other]], self._tags[other]
                unary = scores.unary[scores.rows[other]]
                difference = float(unary[tag] - unary[rival]) * scores.sharpness
                yield f"token[{other - token:+}] {word} as {names[tag]}, not {names[rival]}", difference

    def _of_transitions(self, ours: np.ndarray, theirs: np.ndarray) -> Iterator[_Term]:
        """A term for each transition in which the two taggings of a sentence differ, and one for the penalty."""
        scores = self._scores
        bordered = np.pad(np.stack([ours, theirs]) + 1, [(0, 0), (1, 1)], constant_values=BOUNDARY)  # (2, n + 2)
        differs = bordered[0] != bordered[1]
        penalty = 0.0
        for j in np.flatnonzero(differs[:-1] | differs[1:]).tolist():
            our_pair, their_pair = map(tuple, bordered[:, j : j + 2].tolist())
            difference = float(scores.table[our_pair] - scores.table[their_pair]) * scores.sharpness
            yield f"transition {self._arrow(*our_pair)}, not {self._arrow(*their_pair)}", difference
            if scores.constraints is not None:
                penalty += float(scores.constraints[our_pair] - scores.constraints[their_pair])
        yield "outside penalty", penalty

    def _arrow(self, before: int, after: int) -> str:
        return f"{['start', *self._tagset][before]} → {['end', *self._tagset][after]}"


def _runners_up(chain: FlatChain, tags: np.ndarray) -> list[_Changes]:
    """For each token, how the best tagging that gives it another tag differs from `tags` (N,).

    There are no changes if no other tag is possible, or if `tags` itself is impossible.
    """
    found: list[_Changes] = []
    for start, stop in pairwise(chain.offsets.tolist()):
        unary, own = chain.unary[start:stop], tags[start:stop]
        changes = _runners_up_in_sentence(unary, chain.transitions, own) if start < stop else ()
        found += [{start + token: tag for token, tag in each.items()} for each in changes]
    return found


def _runners_up_in_sentence(unary: np.ndarray, transitions: np.ndarray, tags: np.ndarray) -> Iterator[_Changes]:
    n = len(unary)
    if (tags == NO_TAG).any() or not np.isfinite(_score_of(unary, transitions, tags)):
        yield from ({} for _ in range(n))
        return

    # α[j, t] = max_s α[j-1, s] + transitions[s, t] + unary[j, t]: the best start that ends with t
    # β[j, s] = max_t transitions[s, t] + unary[j+1, t] + β[j+1, t]: the best ending that follows s
    alpha, beta = unary.copy(), np.zeros_like(unary)
    for j in range(1, n):
        alpha[j] += (alpha[j - 1, :, None] + transitions).max(0)
    for j in reversed(range(n - 1)):
        beta[j] = (transitions + unary[j + 1] + beta[j + 1]).max(1)
    best_with = alpha + beta  # (n, K)
    best_with[np.arange(n), tags] = -np.inf

    for token, rival in enumerate(best_with.argmax(1).tolist()):
        changes = {token: rival} if np.isfinite(best_with[token, rival]) else {}
        j = token  # Walk out from it each way, until the two taggings meet.
        while j in changes and (j := j - 1) >= 0:
            if (tag := int((alpha[j] + transitions[:, changes[j + 1]]).argmax())) != tags[j]:
                changes[j] = tag
        j = token
        while j in changes and (j := j + 1) < n:
            if (tag := int((transitions[changes[j - 1]] + unary[j] + beta[j]).argmax())) != tags[j]:
                changes[j] = tag
        yield changes


def _score_of(unary: np.ndarray, transitions: np.ndarray, tags: np.ndarray) -> float:
    return float(unary[np.arange(len(tags)), tags].sum(dtype=float) + transitions[tags[:-1], tags[1:]].sum(dtype=float))


# The feature CRF's unary scores: the same sums as in frozen_scores.py, one named feature at a time


def named_features(features: FrozenFeatures, text: TokenTable, tags: Sequence[str]) -> Iterator[Feature]:
    """Yield each feature that the feature CRF adds up for this text."""
    if text.has_words:
        yield from _template_features(features, text, tags)
    if features.clues.columns or features.clues.gazetteers:
        yield from _external_features(features, text)
    if features.has_dictionaries:
        yield from _dictionary_features(features, text)


def _template_features(features: FrozenFeatures, text: TokenTable, tags: Sequence[str]) -> Iterator[Feature]:
    plan, weights = features.plan, features.weights
    around = surroundings_of(text, plan.places, plan.runs)
    attributes = features.attributes.of(around.words, None)
    names = _TemplateNames(plan, around, attributes, tags)

    values = plan.value_keys(attributes)
    places = plan.singles[:, 2]
    for its_names, keys, place in zip(names.of_singles(), plan.single_keys(values), places, strict=True):
        yield Feature(its_names, weights.of(keys[around.types[:, place]]))
    for its_names, keys in zip(names.of_joint(), plan.joint_keys(plan.part_keys(values), around.types), strict=True):
        yield Feature(its_names, weights.of(keys))

    if not features.vectors.is_empty:
        vectors = features.induced_vectors(around.words, attributes)  # (T, dim)
        for offset, by_vector in zip(VECTOR_OFFSETS, np.split(features.by_vector, len(VECTOR_OFFSETS)), strict=True):
            yield Feature(names.of_vector(offset), (vectors @ by_vector)[around.types[:, plan.places.index(offset)]])


def _external_features(features: FrozenFeatures, text: TokenTable) -> Iterator[Feature]:
    """The features from the user's columns and gazetteers."""
    external = features.clues
    words = lower_and_shape(features.attributes.of(text.forms, None))[text.words]
    if external.columns:
        all_names = _column_feature_names(external, text)
        for names, keys in zip(all_names, external.column_keys(text, words, None), strict=True):
            yield Feature(names, features.of_columns.of(keys))
    if external.gazetteers:
        roles = external.name_roles(text)
        all_names = _gazetteer_feature_names(external, roles, text)
        for names, keys, is_present in zip(all_names, *external.name_keys(roles, text, words, None), strict=True):
            yield Feature(names, features.of_names.of(keys) * is_present[:, None])


def _dictionary_features(features: FrozenFeatures, text: TokenTable) -> Iterator[Feature]:
    assert text.dictionaries is not None  # the model has checked
    entries = Entries(text.dictionaries, features.of_entries.keys, features.scales)
    names, weights = [*text.dictionaries.names, ""], features.of_entries.values
    for of_tokens in entries.of(np.arange(len(text.words))).T:  # the nth entry of each token
        its_names = [names[entry] for entry in of_tokens.tolist()]
        yield Feature(its_names, weights[entries.indicator_rows[of_tokens]])
        if not features.scales.is_empty:
            as_numbers = [f"{name} (standardised)" for name in its_names]
            yield Feature(as_numbers, weights[entries.number_rows[of_tokens]], entries.numbers[of_tokens])


# The names of features, such as `suffix3=ing`. A model holds only their keys, so the names are made again.


class _TemplateNames:
    """The names of a plan's features in one text, given the `attributes` (A, T) of the words `around` its tokens."""

    def __init__(self, plan: FeaturePlan, around: Surroundings, attributes: np.ndarray, tags: Sequence[str]) -> None:
        self._plan, self._around = plan, around
        self._values = {
            name: [_value(name, word, key, tags) for word, key in zip(around.words, keys.tolist(), strict=True)]
            for name, keys in zip(plan.attribute_names, attributes, strict=False)
        }

    def of_singles(self) -> Iterator[list[str]]:
        """For each single feature, in the plan's order, its name at each token."""
        for place, values in self._plan.templates.singles.items():
            yield from (self._at(place, value) for value in values)

    def of_joint(self) -> Iterator[list[str]]:
        """For each joint feature, its name at each token."""
        for template in self._plan.templates.joint:
            yield _joined([self._at(place, value) for place, value in template])

    def of_vector(self, offset: int) -> list[str]:
        """The name, at each token, of the induced vector of the word at this offset."""
        return [f"vector of {name}" for name in self._at(offset, "lower")]

    def _at(self, place: Place, value: str) -> list[str]:
        parts = [[f"{_label(name, place)}={each}" for each in self._values[name]] for name in value.split(" & ")]
        by_type = _joined(parts)
        return [by_type[word] for word in self._around.types[:, self._plan.places.index(place)].tolist()]


def _column_feature_names(external: ExternalKeys, text: TokenTable) -> Iterator[list[str]]:
    """For each feature of the user's columns, its name at each token."""
    for name in external.columns:
        values, cells = text.columns[name]
        label = f"column {name}" if name.isdecimal() else name
        clues = [values[cell] for cell in cells.tolist()]
        yield from (_window_names(window, label, clues, text) for window in COLUMN_TEMPLATES)


def _gazetteer_feature_names(external: ExternalKeys, roles: np.ndarray, text: TokenTable) -> Iterator[list[str]]:
    """For each feature of the gazetteers, its name at each token, given the tokens' `roles` in their names."""
    labels = [f"{gazetteer.label}{case}" for gazetteer in external.gazetteers for case in ("", " in any case")]
    for label, its_roles in zip(labels, roles.tolist(), strict=True):
        clues = [ROLE_NAMES[role] for role in its_roles]
        yield from (_window_names(window, label, clues, text) for window in GAZETTEER_TEMPLATES)


def _window_names(window: Window, label: str, clues: list[str], text: TokenTable) -> list[str]:
    """The name of one template's feature at each token, given each token's clue."""
    parts = []
    for offset, source in window:
        values = clues if source == CLUE else [_value(source, text.forms[word]) for word in text.words.tolist()]
        values = [*values, _NOTHING]  # for outside the sentence
        its_label = _label(label if source == CLUE else source, offset, is_clue=source == CLUE)
        parts.append([f"{its_label}={values[token]}" for token in tokens_at(text, (offset,))[:, 0].tolist()])
    return _joined(parts)


def _joined(parts: Sequence[list[str]]) -> list[str]:
    return [" & ".join(each) for each in zip(*parts, strict=True)]


def _label(attribute: str, place: Place, is_clue: bool = False) -> str:
    """The part of a name before the `=`: `word[-1]`, `word[run end+1]`, or a note's name."""
    if isinstance(place, str):
        return f"earlier mention's {place.replace('_', ' ')}" if place in MENTIONS else place
    anchor, offset = ("", place) if isinstance(place, int) else place
    where = f"{anchor}{offset:+}" if offset else anchor
    label = attribute if is_clue else _LABELS.get(attribute, attribute)
    return f"{label}[{where}]" if where else label


def _value(attribute: str, word: str, key: int = 0, tags: Sequence[str] = ()) -> str:
    """The part of a name after the `=`. An attribute that comes from training is read from its `key`."""
    if word == OUTSIDE:
        return _NOTHING
    if attribute.startswith("kin "):
        return " or ".join(spelling.tags_of_class(key, tags)) or _NOTHING
    if attribute in spelling.RARITIES:
        return spelling.TIMES_SEEN[key]
    if affix := re.fullmatch(r"(prefix|suffix)(\d)", attribute):
        return word.lower()[: int(affix[2])] if affix[1] == "prefix" else word.lower()[-int(affix[2]) :]
    shapes = spelling.shapes_of(word)
    by_attribute = {
        "word": word,
        "lower": word.lower(),
        "shape": re.sub(r"(.)\1+", r"\1", shapes),
        "initial": shapes[:1],
        "pattern": shapes[-5:],
        "bare": spelling.bare(word),
        "script": shape_of(word[0]),
    }
    return by_attribute.get(attribute, str(key))  # a length or a class is its own key
