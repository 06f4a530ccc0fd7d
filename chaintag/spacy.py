"""A model as a component of a spaCy pipeline: `nlp.add_pipe("chaintag", config={"path": "ner.pkl"})`.

spaCy imports this file whenever it makes a pipeline, so the rest of the package waits until a model is needed.
The file cannot postpone its annotations, since some versions of spaCy check a factory's config against them.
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

_MODEL_FILE = "model.pkl"  # in the component's folder of a saved pipeline
_UNIVERSAL_TAGS = frozenset(IDS)


class Component:
    """Tags spaCy's own tokens, a sentence at a time if an earlier component has found the sentences.

    A model with a tokenizer of its own finds entities in its own tokens of `doc.text`, which are then aligned.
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
        """The model's types of entity, or its tags if it finds no entities."""
        if self._content is None:  # spaCy asks while it is still loading a saved pipeline
            return ()
        pipeline = self._model
        if span_columns := _span_columns(pipeline):
            from chaintag.corpora.spans import SpanTags

            return tuple(sorted(SpanTags(pipeline.models[span_columns[0]].all_tags).types))
        column = _attributes(pipeline).get("tag_") or next(iter(pipeline.models), None)
        return () if column is None else tuple(pipeline.models[column].counts.tags)

    def score(self, examples: Iterable[Example], **options: Any) -> dict[str, Any]:
        """Return spaCy's own scores for everything that the model fills in, for `nlp.evaluate`."""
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
        Path(folder, _MODEL_FILE).write_bytes(self.to_bytes())

    def from_disk(self, folder: str | Path, exclude: Iterable[str] = ()) -> "Component":
        return self.from_bytes(Path(folder, _MODEL_FILE).read_bytes())

    @cached_property
    def _model(self) -> "Pipeline[Any]":
        from chaintag.api import pipeline_for_tagging
        from chaintag.inference.model_file import ModelFile

        return pipeline_for_tagging(ModelFile.of_bytes(self._path or _MODEL_FILE, self.to_bytes()))

    def _tag(self, docs: list[Doc]) -> None:
        from chaintag.corpora.text import TokenTable
        from chaintag.inference.decode import DecodeOptions

        pipeline = self._model
        sentences = [sentence for doc in docs for sentence in _sentences(doc)]
        tokens = [token for sentence in sentences for token in sentence]
        attributes, span_columns = _attributes(pipeline), _span_columns(pipeline)
        tokenizer = _own_tokenizer(pipeline) if span_columns else None

        taggings = {}
        if attributes or not tokenizer:
            text = TokenTable.of_words([[token.text for token in sentence] for sentence in sentences])
            taggings = pipeline.annotate(text, DecodeOptions())
        for attribute, name in attributes.items():
            _set_tags(tokens, attribute, taggings[name])

        if tokenizer:
            found = _spans_in_text(docs, pipeline, tokenizer)
        else:
            found = {name: _spans_of_tokens(sentences, taggings[name]) for name in span_columns}
        for name, spans in found.items():
            self._set_spans(docs, spans, group=None if name == span_columns[0] else name)

    def _set_spans(self, docs: list[Doc], spans: list[Span], group: str | None) -> None:
        """Set the documents' entities, or with a `group`, that group of their `doc.spans`."""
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
            doc.set_ents(earlier + filter_spans(free))  # two of the model's spans may share one of spaCy's tokens


@Language.factory(
    "chaintag",
    default_config={"path": None, "keep_ents": False},
    assigns=["doc.ents", "token.ent_iob", "token.ent_type", "token.tag", "token.pos", "token.morph", "token.lemma"],
)
def make_component(nlp: Language, name: str, path: str | None, keep_ents: bool) -> Component:
    return Component(path, keep_ents)


def _sentences(doc: Doc) -> list[list[Token]]:
    """Return the document's sentences, without the tokens that are only space."""
    sentences = doc.sents if doc.has_annotation("SENT_START") else [doc[:]]
    words = ([token for token in sentence if not token.is_space] for sentence in sentences)
    return [sentence for sentence in words if sentence]


def _span_columns(pipeline: "Pipeline[Any]") -> list[str]:
    return [name for name, model in pipeline.models.items() if model.counts.span_rules]


def _own_tokenizer(pipeline: "Pipeline[Any]") -> Any:
    """Return the model's learned tokenizer or the rules it was trained with, or None if it was trained on tokens."""
    hints = pipeline.hints
    if not (hints.tokenizer or hints.layout.rules):
        return None
    try:
        return hints.tokenizer_or_rules(default_rules=None)
    except MissingCode as error:
        warnings.warn(f"chaintag is using spaCy's tokens, and may miss entities: {error}", stacklevel=1)
        return None


def _spans_of_tokens(sentences: list[list[Token]], tagging: "Tagging") -> list[Span]:
    return [
        Span(tokens[0].doc, tokens[span.start].i, tokens[span.end - 1].i + 1, span.type)
        for tokens, spans in zip(sentences, tagging.spans(), strict=True)
        for span in spans
    ]


def _spans_in_text(docs: list[Doc], pipeline: "Pipeline[Any]", tokenizer: Any) -> dict[str, list[Span]]:
    """Find each column's spans among the `tokenizer`'s tokens, and widen each span to whole tokens of spaCy's."""
    from chaintag.corpora.text import TokenTable
    from chaintag.inference.decode import DecodeOptions

    by_document = zip(docs, tokenizer.documents([doc.text for doc in docs]), strict=True)
    sentences = [(doc, passage) for doc, passages in by_document for passage in passages]
    taggings = pipeline.tag_columns(TokenTable.of_passages([passage for _, passage in sentences]), DecodeOptions())
    found = {}
    for name in _span_columns(pipeline):
        aligned = [
            doc.char_span(*passage.characters(span.start, span.end), span.type, alignment_mode="expand")
            for (doc, passage), spans in zip(sentences, taggings[name].spans(), strict=True)
            for span in spans
        ]
        found[name] = [span for span in aligned if span is not None]
    return found


def _attributes(pipeline: "Pipeline[Any]") -> dict[str, str]:
    """Map each token attribute that the model can fill, such as `tag_`, to the column that fills it."""
    columns = {"lemma_": pipeline.lemma_column} if pipeline.lemmatiser else {}
    for name in pipeline.word_columns:
        model = pipeline.models[name]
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
