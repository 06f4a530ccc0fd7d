"""The base class of every model of one column of tags, whether it is trainable or frozen.

Besides its parameters and its counts, a `ColumnModel` has `Settings`, which the user chose, and a `State`, which
training left. Both are saved with it.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from chaintag.compiled import Job
from chaintag.corpora.casing import CasingCheck, are_caseless, in_upper_case
from chaintag.corpora.counts import OOV, WordCounts
from chaintag.corpora.metadata import Layout
from chaintag.corpora.rule_tokenizer import FOR_FIELDS, FOR_LETTERS, Rules
from chaintag.corpora.strings import OOV_WORD, column_names, real_tags
from chaintag.corpora.tags import as_sets
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.features.gazetteer import Gazetteer
from chaintag.features.patterns import matcher_of
from chaintag.features.word_vectors import WordVectors
from chaintag.files import StrPath, may_name_encoder
from chaintag.formats.allowed_tags import AllowedTags, as_json, from_json, sets_of_words, with_allowed_tags
from chaintag.formats.options import ModelHints
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.ranges import checked_value
from integerize import Integerizer

# The settings that a class of model may list in `accepts`
USUAL_SETTINGS = ("lexicon", "order", "problex", "finetune", "tag_dim", "tag_dict")
FEATURE_SETTINGS = ("features", "gazetteer", "dictionaries", "tag_parts")


class ColumnModel:
    """All that tagging and scoring see of a model. A subclass adds parameters, `tagging_of` and `log_prob_of`."""

    kind: ClassVar[str]  # its name in a model file
    accepts: ClassVar[tuple[str, ...]] = USUAL_SETTINGS  # the flags that may shape it
    generative: ClassVar[bool] = False  # whether it models the words too, and so can learn from raw text
    induces_tags: ClassVar[bool] = False  # whether its tags are its own invention, and gold tags only score it
    tunes_recall: ClassVar[bool] = False  # whether, for spans, training fits a penalty on O
    may_lack_words: ClassVar[bool] = False  # whether dictionaries of features are enough for it
    learns_any_casing: ClassVar[bool] = False  # whether training teaches it to do without capitals

    tagset: Integerizer[str]
    vocab: Integerizer[str]
    lexicon: WordVectors | None
    settings: Settings
    gazetteers: Sequence[Gazetteer]
    counts: WordCounts
    state: State
    job: Job
    casing_check: CasingCheck | None = None  # made when it is first needed
    # In a pipeline, only the first column's model has these.
    tokenizer: Any  # the learned tokeniser, or None
    runs: Sequence[dict[str, Any]] = ()  # the record of each training run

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
        self.state = State(has_old_rules=False)
        self.job = Job()
        self.tokenizer = None

    def tagging_of(self, text: TokenTable, options: DecodeOptions) -> Tagging:
        """Tag the text, with well-formed spans. The text's own tags are ignored unless `options` keep them."""
        raise NotImplementedError

    def log_prob_of(self, text: TokenTable) -> float:
        """Σ log p(t, w) for an HMM, or Σ log p(t | w) for a CRF. A tag outside the tagset counts as missing."""
        raise NotImplementedError

    def frozen(self) -> Any:
        """The model as a `FrozenColumn`, or None if it is not of a kind that can be frozen."""
        raise NotImplementedError

    @property
    def custom_code(self) -> str | None:
        """A phrase naming any user's code that scores the model, and that a frozen model would not run."""
        return None

    @property
    def overridden_methods(self) -> list[str]:
        """The starter's methods that a user's subclass overrides. We work on batches, and so never call them."""
        return []

    def explainer(self) -> Any:
        """Return the frozen model, which can take its scores apart, or raise if the model cannot be frozen."""
        if (frozen := self.frozen()) is None:
            raise ChaintagError(cannot_explain_message(self))
        return frozen

    def start(self, job: Job) -> None:
        """Count all further work as part of `job`, which decides whether to use the compiled kernels."""
        self.job = job

    def caching_encodings(self) -> AbstractContextManager[None]:
        """A context for going over some text more than once. Within it, a slow model caches its results."""
        return nullcontext()

    def cross_entropy(self, text: TokenTable) -> float:
        """The cross-entropy in nats per token, counting each sentence's EOS (section I.2)."""
        if not len(text):
            raise ChaintagError("an empty corpus has no cross-entropy")
        return -self.log_prob_of(text) / text.size_with_eos

    @property
    def all_tags(self) -> list[str]:
        """The model's own tags, and then any more that its patterns give."""
        if not self.state.patterns:
            return self.counts.tags
        of_patterns = self.counts.tags_of_types(matcher_of(self.state.patterns).types)
        return list(dict.fromkeys([*self.counts.tags, *of_patterns]))

    @property
    def has_dictionary(self) -> bool:
        """Whether the model has a tag dictionary, from `tag_dict` or from `allowed_tags`."""
        return self.settings.tag_dict or bool(self.state.allowed_tags)

    def dictionary_costs(self, text: TokenTable, types: np.ndarray, tau: np.ndarray, cost: float) -> np.ndarray:
        """(N, K) `cost` for each tag that the dictionary denies to a token. `types` (N,) index the text's types.

        The user's `allowed_tags` overrule `tag_dict`, and a token's own `tau` overrules both.
        """
        counts = self.counts
        used, rows = np.unique(types, return_inverse=True)
        listed = sets_of_words(self.state.allowed_tags, [text.forms[each] for each in used.tolist()])
        is_allowed = listed.among(counts.tags)  # (words, K)
        if self.settings.tag_dict:
            forms = counts.forms_of(text)
            words = counts.word_ids([forms[each] for each in used.tolist()])
            is_allowed &= counts.tags_seen_with(words) | listed.is_given[:, None]
        is_given = ~as_sets(tau, len(counts.tags)).all(1, keepdims=True)  # (N, 1)
        return np.where(is_allowed[rows] | is_given, np.float32(0), np.float32(cost))

    def possible_tags(self, text: TokenTable) -> np.ndarray:
        """(N, K) the tags that neither the text nor the user's `allowed_tags` rule out."""
        text = with_allowed_tags(text, self.state.allowed_tags)
        return as_sets(text.tau(self.counts.tags), len(self.counts.tags))

    def visible(self, text: TokenTable) -> TokenTable:
        """The text as the model may learn from it or score it. A model that induces tags never sees gold ones."""
        return text.untagged() if self.induces_tags else text

    def as_read(self, text: TokenTable) -> TokenTable:
        """The text with its words as the model looks them up."""
        if self.state.reads_any_casing:
            text = in_upper_case(text, are_caseless(text))
        if self.counts.unfolded:
            text = replace(text)
            text.forms = self.counts.forms_of(text)
        return text

    @property
    def hints(self) -> ModelHints:
        """The hints for reading a file for this model. Induced tags are scored against any tags in the file."""
        hints = ModelHints([] if self.induces_tags else self.counts.tags, self.counts.frequency_of, self.state.layout)
        hints = replace(hints, tokenizer=self.tokenizer, has_old_rules=self.state.has_old_rules)
        return hints.with_features(self.settings.features)

    def check_input(self, text: TokenTable) -> None:
        """Raise unless the text has all the input that the model reads, and warn if its casing is strange."""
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
        if not (self.state.reads_any_casing or self.job.is_training):
            self.casing_check = self.casing_check or CasingCheck()
            self.casing_check(text, self.counts)

    def _check_rules(self, rules: Rules | None) -> None:
        """Refuse text that was tokenised by other rules than the model's. A `TaggedCorpus` chooses its own."""
        own = self.state.layout.rules
        if own or (rules not in (Rules(), FOR_FIELDS, FOR_LETTERS) and self.counts.by_tag.any()):
            raise ChaintagError(
                f"this corpus was cut {rules}, but the model cuts text {own or Rules()}; "
                "give the file itself to chaintag.evaluate, or to the command line"
            )

    @property
    def needs_words(self) -> bool:
        """Whether the model reads words. It need not if it was trained only on dictionaries without them."""
        has_seen_words = any(islice(self.counts.words, OOV + 1, None))
        uses_words = has_seen_words or bool(self.lexicon or self.gazetteers)
        return uses_words or not (self.may_lack_words and self.settings.dictionaries)

    @property
    def takes_outside_penalty(self) -> bool:
        return self.tunes_recall and bool(self.counts.span_rules)

    @property
    def has_oov(self) -> bool:
        return OOV_WORD in self.vocab


def describe_custom_code(subclass_name: str | None, edited_file: str | None) -> str | None:
    """A phrase for a model of a user's subclass, given as `module:Name`, or of an edited top-level file."""
    if subclass_name:
        return f"a model of the subclass {subclass_name.partition(':')[2]}"
    return edited_file and f"a model of an edited {edited_file}"


def cannot_explain_message(model: Any) -> str:
    """The error message for a model that `--explain` cannot serve."""
    if custom := getattr(model, "custom_code", None):
        return f"--explain takes apart the scores of our own classes, and this is {custom}"
    return f"--explain is for a first-order HMM, --crf and --crf --awesome, and this model is {model.kind}"


@dataclass(frozen=True)
class Settings:
    """The choices that shape a model, each under the name of its flag. They never change."""

    order: int = 1
    rnn_dim: int | None = None
    encoder: str | None = None
    problex: bool = False
    finetune: bool = False
    lexicon_only: bool = False
    tag_dim: int | None = None
    tag_dict: bool = False
    states: int | None = None
    pretrained: str | None = None
    features: tuple[str, ...] = ()
    tag_parts: str | None = None  # how a large tagset's tags are split, or "none"; by default, guessed from the tags
    dictionaries: bool = False  # whether tokens are dictionaries of features; only a program can give those

    def revised(self, choices: dict[str, Any]) -> Settings:
        """A copy with the user's `choices`, checked and made plain Python values. A choice of None is ignored."""
        plain = {name: self._plain(name, value) for name, value in choices.items()}
        return replace(self, **{name: value for name, value in plain.items() if value is not None})

    def _plain(self, name: str, value: Any) -> Any:
        if name not in SETTING_NAMES:
            raise ChaintagError(f"a model has no setting {name!r}; the settings are {', '.join(SETTING_NAMES)}")
        if value is None:
            return None
        if isinstance(getattr(self, name), bool):
            return bool(value)
        if name == "features":
            return column_names(value)
        if name in ("encoder", "pretrained", "tag_parts"):
            return str(value)
        return checked_value(name, value)


SETTING_NAMES = [field.name for field in fields(Settings)]


def without_folder(encoder: str) -> str:
    """An encoder's name as a model file has it: its name on the hub, or the base name of its folder."""
    is_folder = os.path.isabs(encoder) or os.path.isdir(encoder)
    return os.path.basename(os.path.abspath(encoder)) if is_folder else encoder


def name_of_lexicon(source: StrPath) -> str:
    """The name that a model file has for the source of its lexicon, which is a file or an encoder."""
    return without_folder(os.fspath(source)) if may_name_encoder(source) else os.path.basename(source)


@dataclass
class State:
    """What training leaves in a model, besides its counts and its parameters."""

    temperature: float = 1.0  # divides every score
    outside_penalty: float = 0.0  # what Viterbi decoding pays for each O that follows an O
    history: list[CurvePoint] = field(default_factory=list)  # of the last run
    watched: str = "loss"  # what that run stopped on
    layout: Layout = field(default_factory=Layout)
    lexicon_name: str | None = None
    estimated_size: tuple[int, int] = (0, 0)  # the words and tags that an HMM's probabilities are set for
    set_by_hand: bool = False  # whether a CRF's A and B were assigned, so that even an untagged word's row counts
    lesson: str | None = None  # for a teacher that was fine-tuned for distillation, a digest of its inputs
    allowed_tags: AllowedTags = field(default_factory=dict)
    patterns: str = ""  # those that are rules, as JSON Lines
    reads_any_casing: bool = False  # see corpora/casing.py. The first training decides
    has_old_rules: bool = True  # for cutting text, as a model from before 0.4 has

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, allowed_tags=from_json(as_json(attributes["allowed_tags"])))  # which folds them

    def plain(self) -> dict[str, Any]:
        """The state in plain types, as a model file holds it."""
        history, allowed = list(map(asdict, self.history)), as_json(self.allowed_tags)
        return vars(self) | {"history": history, "layout": self.layout._asdict(), "allowed_tags": allowed}

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> State:
        state = cls(**saved)
        state.history = [CurvePoint(**point) for point in saved["history"]]
        state.layout = Layout.from_plain(saved["layout"])
        state.allowed_tags = from_json(saved.get("allowed_tags", "[]"))
        return state


@dataclass(frozen=True)
class CurvePoint:
    """One evaluation during training."""

    sentences: int  # trained on so far
    watched: float  # the loss that early stopping watches
    training: float | None = None  # the objective per token, since the evaluation before
