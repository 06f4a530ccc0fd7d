"""A model as a component of a spaCy pipeline: `nlp.add_pipe("chaintag", config={"path": "ner.pkl"})`.

spaCy imports this file whenever it makes a pipeline, so the rest of the package waits until a model is needed.
It cannot postpone its annotations, since some versions of spaCy check a factory's config against them.
"""

import os
import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spacy.language import Language
from spacy.parts_of_speech import IDS
from spacy.scorer import Scorer, get_ner_prf
from spacy.tokens import Doc, Span, Token
from spacy.training import Example
from spacy.util import filter_spans, minibatch

from chaintag.errors import ChaintagError, MissingCode

if TYPE_CHECKING:
    from chaintag.inference.decode import Tagging
    from chaintag.inference.pipeline import Pipeline

_FILE = "model.pkl"  # in the component's folder of a saved pipeline
_UNIVERSAL_TAGS = frozenset(IDS)


class Component:
    """Tags spaCy's own tokens, a sentence at a time if an earlier component has found the sentences.

    A model that has its own way to cut text finds entities that way, in `doc.text`, and they are then aligned.
    """

    def __init__(self, path: str | None, keep_ents: bool = False) -> None:
        self._path = path
        self._keep_ents = keep_ents
        # A saved pipeline has its own copy of the file, and may be opened where `path` does not exist.
        self._content = Path(path).read_bytes() if path and os.path.isfile(path) else None

    def __call__(self, doc: Doc) -> Doc:
        return next(self.pipe([doc]))

    def pipe(self, docs: Iterable[Doc], batch_size: int = 1000) -> Iterator[Doc]:
        """Tag the documents, `batch_size` at once."""
        for batch in minibatch(docs, batch_size):
            self._tag(list(dict.fromkeys(batch)))  # a document may come twice
            yield from batch

    @property
    def labels(self) -> tuple[str, ...]:
        """The types of entity that it finds, or if it finds none, its tags."""
        if self._content is None:  # spaCy asks while it is still loading a saved pipeline
            return ()
        table = self._model
        if with_spans := _span_columns(table):
            from chaintag.corpora.spans import SpanTags

            return tuple(sorted(SpanTags(table.models[with_spans[0]].counts.tags).types))
        column = _attributes(table).get("tag_") or next(iter(table.models), None)
        return () if column is None else tuple(table.models[column].counts.tags)

    def score(self, examples: Iterable[Example], **options: Any) -> dict[str, Any]:
        """spaCy's own scores of all that the model fills in, for `nlp.evaluate`."""
        examples = list(examples)
        scores = get_ner_prf(examples) if _span_columns(self._model) else {}
        for attribute in _attributes(self._model):
            scores |= Scorer.score_token_attr(examples, attribute.rstrip("_"))
        return scores

    def to_bytes(self, exclude: Iterable[str] = ()) -> bytes:
        if self._content is None:
            raise ChaintagError(f'there is no model {self._path}; name its file, as in config={{"path": "ner.pkl"}}')
        return self._content

    def from_bytes(self, content: bytes, exclude: Iterable[str] = ()) -> "Component":
        self._content = content
        vars(self).pop("_model", None)
        return self

    def to_disk(self, folder: str | Path, exclude: Iterable[str] = ()) -> None:
        Path(folder).mkdir(exist_ok=True)
        Path(folder, _FILE).write_bytes(self.to_bytes())

    def from_disk(self, folder: str | Path, exclude: Iterable[str] = ()) -> "Component":
        return self.from_bytes(Path(folder, _FILE).read_bytes())

    @cached_property
    def _model(self) -> "Pipeline[Any]":
        from chaintag.api import pipeline_for_tagging
        from chaintag.inference.model_file import ModelFile

        return pipeline_for_tagging(ModelFile.of_bytes(self._path or _FILE, self.to_bytes()))

    def _tag(self, docs: list[Doc]) -> None:
        from chaintag.corpora.text import TokenTable
        from chaintag.inference.decode import DecodeOptions

        table = self._model
        sentences = [sentence for doc in docs for sentence in _sentences(doc)]
        tokens = [token for sentence in sentences for token in sentence]
        attributes, with_spans = _attributes(table), _span_columns(table)
        tokenizer = _own_cutter(table) if with_spans else None

        taggings = {}
        if attributes or not tokenizer:
            text = TokenTable.of_words([[token.text for token in sentence] for sentence in sentences])
            taggings = table.annotate(text, DecodeOptions())
        for attribute, name in attributes.items():
            _set_tags(tokens, attribute, taggings[name])

        if tokenizer:
            found = _spans_in_text(docs, table, tokenizer)
        else:
            found = {name: _spans_of_tokens(sentences, taggings[name]) for name in with_spans}
        for name, spans in found.items():
            self._set_spans(docs, spans, group=None if name == with_spans[0] else name)

    def _set_spans(self, docs: list[Doc], spans: list[Span], group: str | None) -> None:
        """Set the documents' entities, or that `group` of their spans."""
        found: dict[Doc, list[Span]] = {doc: [] for doc in docs}
        for span in spans:
            found[span.doc].append(span)
        for doc, its_spans in found.items():
            if group:
                doc.spans[group] = its_spans
                continue
            earlier = list(doc.ents) if self._keep_ents else []
            taken = {token.i for span in earlier for token in span}
            free = [span for span in its_spans if taken.isdisjoint(range(span.start, span.end))]
            doc.set_ents(earlier + filter_spans(free))  # two of ours may share one of spaCy's tokens


@Language.factory(
    "chaintag",
    default_config={"path": None, "keep_ents": False},
    assigns=["doc.ents", "token.ent_iob", "token.ent_type", "token.tag", "token.pos", "token.morph", "token.lemma"],
)
def make_component(nlp: Language, name: str, path: str | None, keep_ents: bool) -> Component:
    return Component(path, keep_ents)


def _sentences(doc: Doc) -> list[list[Token]]:
    """The document's sentences, without the tokens that are only space."""
    sentences = doc.sents if doc.has_annotation("SENT_START") else [doc[:]]
    words = ([token for token in sentence if not token.is_space] for sentence in sentences)
    return [sentence for sentence in words if sentence]


def _span_columns(table: "Pipeline[Any]") -> list[str]:
    return [name for name, model in table.models.items() if model.counts.span_rules]


def _own_cutter(table: "Pipeline[Any]") -> Any:
    """The model's learned tokeniser, or the rules that it was trained with, or None if it was trained on tokens."""
    known = table.hints
    if not (known.tokenizer or known.layout.rules):
        return None
    try:
        return known.tokenizer_or_rules(usual_rules=None)
    except MissingCode as error:
        warnings.warn(f"chaintag is using spaCy's tokens, and may miss entities: {error}", stacklevel=1)
        return None


def _spans_of_tokens(sentences: list[list[Token]], tagging: "Tagging") -> list[Span]:
    return [
        Span(tokens[0].doc, tokens[span.start].i, tokens[span.end - 1].i + 1, span.type)
        for tokens, spans in zip(sentences, tagging.spans(), strict=True)
        for span in spans
    ]


def _spans_in_text(docs: list[Doc], table: "Pipeline[Any]", tokenizer: Any) -> dict[str, list[Span]]:
    """Each column's spans in the text as the `tokenizer` cuts it, each widened to whole tokens of spaCy's."""
    from chaintag.corpora.text import TokenTable
    from chaintag.inference.decode import DecodeOptions

    by_document = zip(docs, tokenizer.documents([doc.text for doc in docs]), strict=True)
    sentences = [(doc, passage) for doc, passages in by_document for passage in passages]
    taggings = table.tag_columns(TokenTable.of_words([passage.words for _, passage in sentences]), DecodeOptions())
    found = {}
    for name in _span_columns(table):
        aligned = [
            doc.char_span(*passage.characters(span.start, span.end), span.type, alignment_mode="expand")
            for (doc, passage), spans in zip(sentences, taggings[name].spans(), strict=True)
            for span in spans
        ]
        found[name] = [span for span in aligned if span is not None]
    return found


def _attributes(table: "Pipeline[Any]") -> dict[str, str]:
    """The column that fills each attribute of a token."""
    columns = {"lemma_": table.lemma_column} if table.lemmatiser else {}
    for name in table.word_columns:
        model = table.models[name]
        role = (model.state.layout.conllu or model.state.layout.tag_name or name).lower()
        if role == "feats":
            columns["morph"] = name
        elif role == "xpos":
            columns["tag_"] = name
        else:
            columns.setdefault("tag_", name)
        if _UNIVERSAL_TAGS.issuperset(model.counts.tags):
            columns.setdefault("pos_", name)
    return columns


def _set_tags(tokens: list[Token], attribute: str, tagging: "Tagging") -> None:
    for token, tag in zip(tokens, tagging.tag_of_each_token(), strict=True):
        if attribute == "morph":
            token.set_morph(tag)
        else:
            setattr(token, attribute, tag or "")
