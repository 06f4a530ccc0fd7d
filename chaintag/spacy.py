"""A model as a component of a spaCy pipeline: `nlp.add_pipe("chaintag", config={"path": "ner.pkl"})`.

spaCy imports this file whenever it makes a pipeline, so the rest of the package waits until a model is needed.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spacy.language import Language
from spacy.parts_of_speech import IDS
from spacy.tokens import Doc, Span, Token
from spacy.util import minibatch

from chaintag.errors import ChaintagError

if TYPE_CHECKING:
    from chaintag.tagging.results import Tagging
    from chaintag.tagging.table_model import TableModel

_FILE = "model.pkl"  # in the component's folder of a saved pipeline
_UNIVERSAL_TAGS = frozenset(IDS)


@Language.factory(
    "chaintag",
    default_config={"path": None},
    assigns=["doc.ents", "token.ent_iob", "token.ent_type", "token.tag", "token.pos", "token.morph", "token.lemma"],
)
def make_component(nlp: Language, name: str, path: str | None) -> Component:
    return Component(path)


class Component:
    """Tags spaCy's own tokens, a sentence at a time if an earlier component has found the sentences."""

    def __init__(self, path: str | None) -> None:
        self._path = path
        # A saved pipeline has its own copy of the file, and may be opened where `path` does not exist.
        self._content = Path(path).read_bytes() if path and os.path.isfile(path) else None

    def __call__(self, doc: Doc) -> Doc:
        return next(self.pipe([doc]))

    def pipe(self, docs: Iterable[Doc], batch_size: int = 1000) -> Iterator[Doc]:
        """Tag the documents, `batch_size` at once."""
        for batch in minibatch(docs, batch_size):
            self._tag(list(dict.fromkeys(batch)))  # a document may come twice
            yield from batch

    def to_bytes(self, exclude: Iterable[str] = ()) -> bytes:
        if self._content is None:
            raise ChaintagError(f'there is no model {self._path}; name its file, as in config={{"path": "ner.pkl"}}')
        return self._content

    def from_bytes(self, content: bytes, exclude: Iterable[str] = ()) -> Component:
        self._content = content
        vars(self).pop("_model", None)
        return self

    def to_disk(self, folder: str | Path, exclude: Iterable[str] = ()) -> None:
        Path(folder).mkdir(exist_ok=True)
        Path(folder, _FILE).write_bytes(self.to_bytes())

    def from_disk(self, folder: str | Path, exclude: Iterable[str] = ()) -> Component:
        return self.from_bytes(Path(folder, _FILE).read_bytes())

    @cached_property
    def _model(self) -> TableModel[Any]:
        from chaintag.api.using import table_for_tagging
        from chaintag.tagging.content import ModelFile

        return table_for_tagging(ModelFile.of_bytes(self._path or _FILE, self.to_bytes()))

    def _tag(self, docs: list[Doc]) -> None:
        from chaintag.corpora.text import Text
        from chaintag.tagging.choices import Decoding

        sentences = [sentence for doc in docs for sentence in _sentences(doc)]
        text = Text.of_words([[token.text for token in sentence] for sentence in sentences])
        taggings = self._model.annotate(text, Decoding())
        with_spans = [name for name, model in self._model.models.items() if model.counts.span_rules]
        for name in with_spans:
            _set_spans(docs, sentences, taggings[name], group=None if name == with_spans[0] else name)
        tokens = [token for sentence in sentences for token in sentence]
        for attribute, name in _attributes(self._model).items():
            _set_tags(tokens, attribute, taggings[name])


def _sentences(doc: Doc) -> list[list[Token]]:
    """The document's sentences, without the tokens that are only space."""
    sentences = doc.sents if doc.has_annotation("SENT_START") else [doc[:]]
    words = ([token for token in sentence if not token.is_space] for sentence in sentences)
    return [sentence for sentence in words if sentence]


def _set_spans(docs: list[Doc], sentences: list[list[Token]], tagging: Tagging, group: str | None) -> None:
    """Replace the documents' entities, or that `group` of their spans."""
    found: dict[Doc, list[Span]] = {doc: [] for doc in docs}
    for tokens, spans in zip(sentences, tagging.spans(), strict=True):
        doc = tokens[0].doc
        found[doc] += [Span(doc, tokens[span.start].i, tokens[span.end - 1].i + 1, span.type) for span in spans]
    for doc, its_spans in found.items():
        if group:
            doc.spans[group] = its_spans
        else:
            doc.set_ents(its_spans)


def _attributes(table: TableModel[Any]) -> dict[str, str]:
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


def _set_tags(tokens: list[Token], attribute: str, tagging: Tagging) -> None:
    for token, tag in zip(tokens, tagging.tag_of_each_token(), strict=True):
        if attribute == "morph":
            token.set_morph(tag)
        else:
            setattr(token, attribute, tag or "")
