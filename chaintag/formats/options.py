"""What a reader is told before it looks at a file: `ReadOptions` by the user, and `ModelHints` by a model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from chaintag.corpora.corpus import word_frequencies
from chaintag.corpora.metadata import Layout
from chaintag.corpora.paragraphs import LineTokenizer, Tokenizer
from chaintag.corpora.rule_tokenizer import Rules, RuleTokenizer
from chaintag.corpora.strings import checked_list, plain_strings
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.conllu import STANDARD
from chaintag.formats.source import check_encoding

_FORMATS = (
    "auto",
    "slash",
    "columns",
    "conllu",
    "jsonl",
    "text",
    "lines",
    "json",
    "csv",
    "parquet",
    "brat",
    "markup",
    "pubtator",
)
PROSE = ("text", "lines")  # the formats that only a tokeniser can read
_UNLABELLED = ("outside", "raw")
ALL = "all"  # as a --column
TREEBANK_COLUMNS = ("upos", "xpos", "feats", "lemma")


@dataclass(frozen=True)
class ReadOptions:
    """What the user's flags say of a file.

    A column is a number from 1, a header's name, or a key in CoNLL-U's MISC. `column` may also list several, with
    commas between them, or be `all`.
    """

    format: str = "auto"
    column: str | None = None
    encoding: str | None = None
    word_column: str | None = None
    to_tag: bool = False  # whether a table that lacks the model's tags may get a new column for them
    to_learn: bool = False  # whether it is training data
    keep_tags: bool = False
    copies_labels: bool = False  # whether --keep_tags only copies documents' labels, so the model need not know them
    is_partial: bool = False  # whether --keep_tags adds other types to the labels that it keeps
    to_redact: bool = False
    as_documents: bool = False  # whether whole texts are to be written, and not only their sentences
    labels: tuple[str, ...] = ()  # names for the tags 0, 1, ...
    unlabelled: str | None = None  # what an empty list of spans means
    with_spacing: bool = False  # whether to keep each sentence's passage, for a tokeniser to learn from
    with_origins: bool = False  # whether to keep each sentence's line and id
    is_system_output: bool = False  # whether it is output to be scored, which may have the gold tags before its own
    gold_file: str | None = None  # the file that such output is scored against

    def __post_init__(self) -> None:
        if self.format not in _FORMATS:
            raise ChaintagError(f"the format of an input file is one of {', '.join(_FORMATS)}, not {self.format!r}")
        for column in (*self.columns, self.word_column):
            if column is not None and (not column or column.startswith("-") or not column.strip("0")):
                raise ChaintagError(f"a --column is a name or a number from 1, not {column!r}")
        if self.unlabelled not in (None, *_UNLABELLED):
            raise ChaintagError(f"unlabelled is {' or '.join(_UNLABELLED)}, not {self.unlabelled!r}")
        if not all(self.labels) or len(set(self.labels)) < len(self.labels):
            raise ChaintagError(f"--labels needs a different name for each number, not {','.join(self.labels)!r}")
        check_encoding(self.encoding)

    @property
    def is_prose(self) -> bool:
        return self.format in PROSE

    @property
    def columns(self) -> tuple[str, ...]:
        """The names or numbers that `column` lists, without repeats."""
        return () if self.column is None else tuple(dict.fromkeys(name.strip() for name in self.column.split(",")))

    @classmethod
    def from_python(
        cls,
        format: str = "auto",
        column: str | int | Iterable[str | int] | None = None,
        encoding: str | None = None,
        word_column: str | int | None = None,
        labels: str | Iterable[str] | None = None,
        unlabelled: str | None = None,
    ) -> ReadOptions:
        """Build options from the Python API's arguments, which may be numbers and lists as well as strings."""
        given = (
            labels.split(",") if isinstance(labels, str) else checked_list(() if labels is None else labels, "labels")
        )
        names = tuple(name.strip() for name in plain_strings(given, "label"))
        return cls(format, _as_flag(column), encoding, _as_flag(word_column), labels=names, unlabelled=unlabelled)

    def for_training(self, tokenizer: bool | None = None) -> ReadOptions:
        """The options for training data. `tokenizer` is whether to learn one; by default, only for --column all."""
        return replace(self, to_learn=True, with_spacing=self.column == ALL if tokenizer is None else tokenizer)


@dataclass(frozen=True)
class ModelHints:
    """What a model, or the files read so far, can tell about the next file."""

    tags: Collection[str] = ()
    frequency: Callable[[str], float] = lambda word: 0  # of a word in training
    layout: Layout = field(default_factory=Layout)
    are_lemmas: bool = False  # then any string may be a tag
    columns: Mapping[str, ModelHints] = field(default_factory=dict)  # by name, if several or lemmas
    tokenizer: Tokenizer | None = None  # if one has been learned
    has_old_rules: bool = False  # see `RuleTokenizer`

    def tokenizer_or_rules(self, default_rules: Rules | None, format: str = "text") -> Tokenizer:
        """The learned tokenizer, or else one by the model's rules, or else by the format's `default_rules`."""
        rules = self.layout.rules or default_rules
        if self.tokenizer:
            found = self.tokenizer.with_vocabulary(self.frequency)
        else:
            found = RuleTokenizer(rules or Rules(), self.frequency, rules is not None, self.has_old_rules)
        return LineTokenizer(found) if format == "lines" else found

    @property
    def has_model(self) -> bool:
        """Whether enough is known to tell the column of tags by its values."""
        return bool(self.tags) or self.are_lemmas

    def conllu_column(self, name: str) -> str | None:
        """The CoNLL-U column or MISC key for the tags that the model calls `name`, if that is known."""
        if self.are_lemmas:
            return "lemma"
        return self.layout.conllu or (name.lower() if name.lower() in TREEBANK_COLUMNS else None)

    @staticmethod
    def misc_key(name: str) -> str:
        """The key in MISC for tags that CoNLL-U has no column for."""
        return name if name.isalpha() and name.lower() not in STANDARD else f"Tag{''.join(filter(str.isalnum, name))}"

    def only(self, columns: Sequence[str]) -> ModelHints:
        """The hints for just these columns."""
        return replace(self, columns={name: hints for name, hints in self.columns.items() if name in columns})

    def as_plain(self, column: str) -> ModelHints:
        """The hints for one column, as a model of that column alone would give them."""
        return replace(self.columns[column], tokenizer=self.tokenizer)

    def with_words_of(self, text: TokenTable) -> ModelHints:
        """The hints with this text's words added to the frequencies."""
        counts = word_frequencies(text)
        return replace(self, frequency=lambda word: counts[word] + self.frequency(word))

    def after(self, text: TokenTable) -> ModelHints:
        """The hints for the next file, once this text has been read."""
        columns = {name: ModelHints(are_lemmas=target.are_lemmas) for name, target in text.targets.items()}
        columns.update(self.columns)
        return replace(
            self,
            tags=[] if self.are_lemmas else list(dict.fromkeys([*self.tags, *text.tag_names])),
            layout=self.layout.updated(text.layout),
            columns={name: hints.after(text.of_column(name)) for name, hints in columns.items()},
        )

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that a file must have, besides its words."""
        return tuple(self.layout.features or ())

    def with_features(self, names: Sequence[str]) -> ModelHints:
        """The hints with exactly these feature columns."""
        usual_values = self.layout.features or {}
        features = {name: usual_values.get(name, ()) for name in names}
        return replace(self, layout=self.layout._replace(features=features or None))


def _as_flag(column: object) -> str | None:
    """A column, or a list of columns, as the command line would give it."""
    if isinstance(column, Iterable) and not isinstance(column, str):
        return ",".join(map(str, column))
    return None if column is None else str(column)
