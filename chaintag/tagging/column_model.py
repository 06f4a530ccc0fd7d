"""The model of one column of tags, as tagging and scoring see it, whether it is trainable or frozen."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from chaintag.compiled import Job
from chaintag.corpora.allowed_tags import sets_of_words, with_allowed_tags
from chaintag.corpora.cutting.rules import FOR_FIELDS, FOR_LETTERS, Rules
from chaintag.corpora.numbering import as_sets
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reserved import OOV_WORD, real_tags
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import OOV, WordCounts
from chaintag.errors import ChaintagError
from chaintag.features.gazetteer import Gazetteer
from chaintag.features.word_vectors import WordVectors
from chaintag.tagging.choices import Decoding
from chaintag.tagging.results import Tagging
from chaintag.tagging.settings import USUAL_SETTINGS, Settings
from chaintag.tagging.state import State
from integerize import Integerizer


class ColumnModel:
    """What a model knows besides its parameters. A subclass adds those, and the two kinds of inference."""

    kind: ClassVar[str]  # its name in a model file
    accepts: ClassVar[tuple[str, ...]] = USUAL_SETTINGS  # the flags that may shape it
    generative: ClassVar[bool] = False  # whether it models the words too, and so can learn from raw text
    induces_tags: ClassVar[bool] = False  # whether its tags are its own invention, and gold tags only score it
    tunes_recall: ClassVar[bool] = False  # whether, for spans, training fits a penalty on O
    may_lack_words: ClassVar[bool] = False  # whether dictionaries of features are enough for it

    tagset: Integerizer[str]
    vocab: Integerizer[str]
    lexicon: WordVectors | None
    settings: Settings
    gazetteers: Sequence[Gazetteer]
    counts: WordCounts
    state: State
    job: Job
    tokenizer: Any  # the first column's model keeps any that has been learned,
    runs: Sequence[dict[str, Any]] = ()  # and the record of training

    def __init__(
        self,
        tagset: Integerizer[str],
        vocab: Integerizer[str],
        lexicon: WordVectors | None,
        settings: Settings,
        gazetteers: Sequence[Gazetteer],
    ) -> None:
        self.tagset = tagset
        self.vocab = vocab
        self.lexicon = lexicon
        self.settings = settings
        self.gazetteers = gazetteers
        self.counts = WordCounts()
        self.counts.extend(real_tags(tagset), vocab)
        self.state = State()
        self.job = Job()
        self.tokenizer = None

    def tagging_of(self, text: Text, how: Decoding) -> Tagging:
        """Tag the text. Its own tags play no part unless they are to be kept. Spans come out well formed."""
        raise NotImplementedError

    def log_prob_of(self, text: Text) -> float:
        """Σ log p(t, w) for an HMM, or Σ log p(t | w) for a CRF. A tag that it lacks is taken as missing."""
        raise NotImplementedError

    def frozen(self) -> Any:
        """The model as a `FrozenColumn`, or None if it is not of a kind that can be frozen."""
        raise NotImplementedError

    @property
    def custom_code(self) -> str | None:
        """In words, any code of the user's own that it is scored by, and that a frozen model would not run."""
        return None

    @property
    def overridden_methods(self) -> list[str]:
        """The starter's methods that a user's class defines. We work on batches, and so never call those."""
        return []

    def explainer(self) -> Any:
        """The frozen model, which can take its scores apart. It is an error if there is none."""
        if (frozen := self.frozen()) is None:
            raise ChaintagError(cannot_explain(self))
        return frozen

    def start(self, job: Job) -> None:
        """Do all that follows as part of this job."""
        self.job = job

    def rereading(self) -> AbstractContextManager[None]:
        """A block that goes over some text more than once. A slow model keeps what it has worked out there."""
        return nullcontext()

    def cross_entropy(self, text: Text) -> float:
        """Nats per token, counting each sentence's EOS (section I.2)."""
        if not len(text):
            raise ChaintagError("an empty corpus has no cross-entropy")
        return -self.log_prob_of(text) / text.size_with_eos

    @property
    def has_dictionary(self) -> bool:
        """Whether some words keep to some tags, by `tag_dict` or by `allowed_tags`."""
        return self.settings.tag_dict or bool(self.state.allowed_tags)

    def dictionary_costs(self, forms: Sequence[str], types: np.ndarray, tau: np.ndarray, cost: float) -> np.ndarray:
        """(N, K) `cost` for each tag that the dictionary denies to a token. `types` (N,) index the `forms`.

        The user's `allowed_tags` overrule `tag_dict`, and what is given of the token itself overrules both.
        """
        counts = self.counts
        used, rows = np.unique(types, return_inverse=True)
        words = [forms[each] for each in used.tolist()]
        listed = sets_of_words(self.state.allowed_tags, words)
        is_allowed = listed.among(counts.tags)  # (words, K)
        if self.settings.tag_dict:
            is_allowed &= counts.tags_seen_with(counts.word_ids(words)) | listed.is_given[:, None]
        is_given = ~as_sets(tau, len(counts.tags)).all(1, keepdims=True)  # (N, 1)
        return np.where(is_allowed[rows] | is_given, np.float32(0), np.float32(cost))

    def possible_tags(self, text: Text) -> np.ndarray:
        """(N, K) the tags that neither the text nor the user's `allowed_tags` rule out."""
        text = with_allowed_tags(text, self.state.allowed_tags)
        return as_sets(text.tau(self.counts.tags), len(self.counts.tags))

    def visible(self, text: Text) -> Text:
        """The text as this model may learn from it or give it a probability."""
        return text.untagged() if self.induces_tags else text

    @property
    def known(self) -> Known:
        """What helps to read a file for this model. Induced tags are scored against whatever tags it has."""
        known = Known([] if self.induces_tags else self.counts.tags, self.counts.frequency_of, self.state.layout)
        return replace(known, tokenizer=self.tokenizer).with_features(self.settings.features)

    def check_input(self, text: Text) -> None:
        """Raise unless the text has all that the model goes by."""
        for name in self.settings.features:
            if name not in text.columns:
                raise ChaintagError(
                    f"this model also reads the column {name}, so each token must be a dictionary such as "
                    f'{{"word": "ferry", "{name}": "N"}}, or come from a TaggedCorpus made with features='
                )
        if self.settings.dictionaries and text.dictionaries is None:
            raise ChaintagError("this model was trained on dictionaries of features, so a program must give it those")
        if not text.has_words and self.needs_words:
            raise ChaintagError(
                f'this {self.kind} model reads words, so a token that is not a string needs the key "word"'
            )
        if text.layout.rules not in (None, self.state.layout.rules):
            self._check_rules(text.layout.rules)

    def _check_rules(self, rules: Rules | None) -> None:
        """Refuse running text that was cut by other rules than the model's, as a `TaggedCorpus` chooses its own."""
        own = self.state.layout.rules
        if own or (rules not in (Rules(), FOR_FIELDS, FOR_LETTERS) and self.counts.by_tag.any()):
            raise ChaintagError(
                f"this corpus was cut {rules}, but the model cuts text {own or Rules()}; "
                "give the file itself to chaintag.evaluate, or to the command line"
            )

    @property
    def needs_words(self) -> bool:
        """Whether it reads words. It need not if it has only ever had dictionaries without them."""
        has_met_words = any(islice(self.counts.words, OOV + 1, None))
        uses_words = has_met_words or bool(self.lexicon or self.gazetteers)
        return uses_words or not (self.may_lack_words and self.settings.dictionaries)

    @property
    def takes_outside_penalty(self) -> bool:
        return self.tunes_recall and bool(self.counts.span_rules)

    @property
    def has_oov(self) -> bool:
        return OOV_WORD in self.vocab


def custom_code(subclass_name: str | None, edited_file: str | None) -> str | None:
    """The words for a model of a user's subclass, given as `module:Name`, or of a top-level file that was edited."""
    if subclass_name:
        return f"a model of the subclass {subclass_name.partition(':')[2]}"
    return edited_file and f"a model of an edited {edited_file}"


def cannot_explain(model: Any) -> str:
    if custom := getattr(model, "custom_code", None):
        return f"--explain takes apart the scores of our own classes, and this is {custom}"
    return f"--explain is for a first-order HMM, --crf and --crf --awesome, and this model is {model.kind}"
