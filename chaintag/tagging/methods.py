"""The public methods that tag sentences. Every kind of model has them, trainable or frozen."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from chaintag.corpora.from_programs import text_of_tokens
from chaintag.errors import ChaintagError
from chaintag.tagging.choices import Decoding
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.entities import spans_in_prose, spans_in_sentences
from chaintag.tagging.results import Tagging
from chaintag.tagging.table_model import TableModel

Tokens = Sequence[str] | Sequence[Mapping[Any, Any]]  # a sentence's words, or its dictionaries of features


class TaggingMethods:
    """The methods that tag. Each takes many sentences at once, which is far quicker than one by one."""

    @property
    def _table(self) -> TableModel[Any]:
        """The model behind these methods."""
        raise NotImplementedError

    def tag(
        self, sentences: Iterable[Tokens], decoder: str = "viterbi", column: str | None = None
    ) -> list[list[str | None]]:
        """The tags of each sentence.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            decoder: "viterbi" for the best tagging, "posterior" for each token's likeliest tag, or "sample".
            column: Which of a model's several columns. The default is the first.

        Returns:
            A list of tags for each sentence. One that no tagging explains gets a warning, and None for each token.
        """
        table = self._table
        name = _checked_column(table, column)
        fill = table.tag_columns if name in table.models else table.annotate
        return fill(text_of_tokens(sentences, table.features), Decoding(decoder))[name].names()

    def annotate(self, sentences: Iterable[Tokens], decoder: str = "viterbi") -> list[list[dict[str, str | None]]]:
        """Every column of every token.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            decoder: As for `tag`.

        Returns:
            For each token of each sentence, a dictionary from each column's name to its tag.
        """
        table = self._table
        text = text_of_tokens(sentences, table.features)
        columns = [tagging.tag_of_each_token() for tagging in table.annotate(text, Decoding(decoder)).values()]
        names = _public_names(table)
        return text.split([dict(zip(names, tags, strict=True)) for tags in zip(*columns, strict=True)])

    def marginals(self, sentences: Iterable[Tokens], column: str | None = None) -> list[list[dict[str, float]]]:
        """The posterior probability of each tag at each token.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            column: Which of a model's several columns. The default is the first.

        Returns:
            For each token of each sentence, a dictionary from tag to probability.
        """
        return self._tagging(sentences, column, Decoding(marginals=True)).distributions()

    def spans(
        self, sentences: Iterable[Tokens], confidence: bool = False, format: str = "words", column: str | None = None
    ) -> list[list[dict[str, Any]]]:
        """The spans, such as named entities, in each sentence.

        Args:
            sentences: Each is a list of words or of dictionaries, or with `format="text"` a string of prose.
            confidence: Whether to give each span's probability too.
            format: "words" or "text".
            column: Which of a model's several columns. The default is the first that marks spans.

        Returns:
            For each sentence, a dictionary for each span: its `type` and `text`, its `start` and `end` in tokens,
            and for prose its `start_char` and `end_char`.
        """
        table = self._table
        with_spans = next((name for name, model in table.models.items() if model.counts.span_rules), None)
        model = _model_of(table, column or with_spans)
        if not model.counts.span_rules:
            raise ChaintagError("this model's tags do not mark spans, as B-PER and I-PER would")
        if format not in ("words", "text"):
            raise ChaintagError(f"the format is words or text, not {format!r}")
        find = spans_in_prose if format == "text" else spans_in_sentences
        return find(model, sentences, confidence)

    def _tagging(self, sentences: Iterable[Tokens], column: str | None, how: Decoding) -> Tagging:
        """What one column's model finds by itself."""
        model = _model_of(self._table, column)
        return model.tagging_of(text_of_tokens(sentences, model.settings.features), how)


class TableFace(TaggingMethods):
    """A public class that holds a model of one or more columns, and is not itself one column's model."""

    _model: TableModel[Any]

    @property
    def _table(self) -> Any:
        return self._model

    @property
    def kind(self) -> str:
        """The kind of each column's model, such as `hmm` or `crf-awesome`."""
        return self._model.kind

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it fills, as `annotate` gives them."""
        return _public_names(self._model)


def _public_names(table: TableModel[Any]) -> list[str]:
    """What a program calls the columns. A plain model's has the name that its training files gave it, or `tag`."""
    if not table.is_plain:
        return list(table.columns)
    layout = table.lead.state.layout
    return [layout.conllu or layout.tag_name or "tag"]


def _checked_column(table: TableModel[Any], column: object) -> str:
    """The table's own name for the column that a program asks for."""
    if not column:
        return table.columns[0]
    names = _public_names(table)
    if str(column) not in names:
        raise ChaintagError(f"this model has no column {column!r}; its columns are {', '.join(names)}")
    return table.columns[names.index(str(column))]


def _model_of(table: TableModel[Any], column: str | None) -> ColumnModel:
    name = _checked_column(table, column)
    if name not in table.models:
        raise ChaintagError("lemmas have no probabilities or spans; name another column")
    return table.models[name]
