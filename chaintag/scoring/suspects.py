"""Finding the sentences whose given tags a model most firmly disagrees with."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.scoring.look_alikes import look_alikes
from chaintag.tagging.choices import Decoding
from chaintag.tagging.results import Tagging
from chaintag.tagging.table_model import TableModel

_MARGINALS_AT_ONCE = 2**23
_LEAST_PROBABILITY = 1e-30

Suspect = dict[str, Any]


class Suspects:
    """`judge` some texts, each by a model that was not trained on it, and then read the `ranking`."""

    def __init__(self) -> None:
        self.sentences = 0  # that have tags
        self._found: list[tuple[float, Suspect]] = []  # each with its log-odds of being wrong
        self._pairs: defaultdict[str, Counter[tuple[str, str]]] = defaultdict(Counter)  # (given, suggested) by column

    def judge(self, model: TableModel[Any], text: Text) -> None:
        if not model.models or model.lead.induces_tags:
            raise ChaintagError("--suspects needs a model of given tags; it cannot judge lemmas, or by induced states")
        text = text.select(~text.raw_in_every_column)
        self.sentences += len(text)
        tags_in_all = sum(len(each.counts.tags) for each in model.models.values())
        for block in text.blocks(_MARGINALS_AT_ONCE // tags_in_all) if len(text) else ():
            of_sentences: dict[int, tuple[float, Suspect]] = {}
            for name, tagging in model.tag_apart(block, Decoding(marginals=True, outside_penalty=0)).items():
                gold = block.of_column(name)
                self._count_pairs(name, gold, tagging)
                for sentence, log_odds, suspect in _disagreements(gold, tagging, name):
                    if sentence not in of_sentences or log_odds > of_sentences[sentence][0]:
                        of_sentences[sentence] = log_odds, suspect
            self._found += of_sentences.values()

    def ranking(self) -> list[Suspect]:
        """The sentences that would be tagged otherwise, the likeliest mistake first."""
        return [suspect for _, suspect in sorted(self._found, key=lambda found: -found[0])]

    def remarks(self) -> Iterator[str]:
        """What may be wrong with the tagset itself."""
        for name, pairs in self._pairs.items():
            yield from (f"In column {name}: {remark}" if name else remark for remark in look_alikes(pairs))

    def _count_pairs(self, name: str, gold: Text, tagging: Tagging) -> None:
        pairs = zip(gold.tag_of_each_token(), tagging.tag_of_each_token(), strict=True)
        self._pairs[name].update((given, suggested or "") for given, suggested in pairs if given)


def _disagreements(gold: Text, tagging: Tagging, column: str) -> Iterator[tuple[int, float, Suspect]]:
    """Each sentence that the model tags otherwise, with the log-odds at its most doubtful token."""
    log_odds = _log_odds_against(gold, tagging)
    suggested = tagging.as_text()
    differs = (gold.tags != NO_TAG) & (suggested.tags != NO_TAG) & ~gold.agrees_with(suggested)
    for sentence in np.unique(gold.sentence_of(np.flatnonzero(differs))).tolist():
        tokens = slice(*gold.offsets[sentence : sentence + 2])
        worst = int(np.where(differs[tokens], log_odds[tokens], -np.inf).argmax())
        its_log_odds = float(log_odds[tokens][worst])
        origin = gold.origin_of(sentence)
        words, tags = gold.sentence(sentence)

        suspect: Suspect = {"file": origin.file, "line": origin.line_of(0)}
        suspect |= {key: value for key, value in (("id", origin.id), ("column", column or None)) if value is not None}
        suspect |= {"doubt": round(1 / (1 + np.exp(-its_log_odds).item()), 6), "token": worst}
        yield (
            sentence,
            its_log_odds,
            suspect | {"words": words, "tags": tags, "suggested": suggested.sentence(sentence)[1]},
        )


def _log_odds_against(gold: Text, tagging: Tagging) -> np.ndarray:
    """(N,) log p(suggested tag) - log p(given tag). A given tag that the model lacks has almost no probability."""
    assert tagging.marginals is not None
    numbers = {tag: number for number, tag in enumerate(tagging.tagset)}
    given = np.array([*(numbers.get(tag, NO_TAG) for tag in gold.tag_names), NO_TAG])[gold.tags]
    tokens = np.arange(len(given))
    of_given = np.where(given == NO_TAG, 0, tagging.marginals[tokens, given])
    of_suggested = tagging.marginals[tokens, tagging.tags]
    return np.log(of_suggested.clip(min=_LEAST_PROBABILITY)) - np.log(of_given.clip(min=_LEAST_PROBABILITY))
