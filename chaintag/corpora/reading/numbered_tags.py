"""Tags that are whole numbers, and the names that --labels gives them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from chaintag.corpora.formats.base import Roles
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reading.sample import Sample
from chaintag.corpora.reserved import NO_TAG_NUMBER
from chaintag.corpora.shares import most
from chaintag.errors import ChaintagError

is_number = re.compile(r"-?[0-9]+").fullmatch


def with_numbers(known: Known, labels: Sequence[str]) -> Known:
    """What is known, if a model's tags may also be written as the numbers of these labels."""
    if labels and known.tags and all(map(is_number, known.tags)) and not all(map(is_number, labels)):
        raise ChaintagError("--labels contradicts the model, which was trained on the bare numbers; train it anew")

    def extended(of_column: Known) -> Known:
        numbers = [str(number) for number, label in enumerate(labels) if label in of_column.tags]
        return replace(of_column, tags={*of_column.tags, *numbers})

    return replace(extended(known), columns={name: extended(each) for name, each in known.columns.items()})


def with_names(roles: Roles, sample: Sample, labels: Sequence[str]) -> Roles:
    """The roles, with each number read as its label. A lone column of tags may have its numbers only further on."""
    numbered = [role for role in roles.tags if most(sample[role.column].values, is_number)]
    if len(numbered) > 1:
        raise sample.error("--labels names the tags of one column, but several of these have numbers; choose one")
    meanings = {NO_TAG_NUMBER: None} | {str(number): label for number, label in enumerate(labels)}
    named = [
        replace(role, meanings={**role.meanings, **meanings}, numbered=tuple(labels) if numbered else ())
        if role in numbered or (len(roles.tags) == 1 and not sample[role.column].values)
        else role
        for role in roles.tags
    ]
    return replace(roles, tags=tuple(named))
