"""A ready-made Hugging Face token classifier as a model, so that it can be a teacher. It is never trained or saved."""

from __future__ import annotations

from typing import Any

import torch

from chaintag.batches import Batch, Dataset
from chaintag.corpora.corpus import make_tagset, make_vocab
from chaintag.corpora.metadata import Layout
from chaintag.corpora.rule_tokenizer import Rules
from chaintag.corpora.spans import SpanRules, SpanTags
from chaintag.errors import ChaintagError
from chaintag.layers.hub import EncoderFiles
from chaintag.layers.transformer import PretrainedEncoder
from chaintag.models.tagger import Tagger
from chaintag.trellis import Chain


class TokenClassifier(Tagger):
    """Scores each word's tags at its first subword. It has no transitions, but its spans are kept well formed."""

    kind = "token classifier"

    _files: EncoderFiles

    def __init__(self, files: EncoderFiles) -> None:
        self._files = files
        tags = [files.config.id2label[number] for number in range(files.config.num_labels)]
        if all(tag.startswith("LABEL_") for tag in tags) or len(set(tags)) < len(tags):
            raise ChaintagError(f"the token classifier {files.name} does not name its tags, in id2label")
        super().__init__(make_tagset(tags), make_vocab([]))
        self.state.layout = Layout(rules=Rules())
        spans = SpanTags(tags)
        if spans.look_like_span_tags() and (schemes := spans.schemes_of_its_roles()):
            self.counts.span_rules = SpanRules(schemes[0], spans.well_formed(schemes[0]))

    @staticmethod
    def is_in(files: EncoderFiles) -> bool:
        """Whether these are the files of a token classifier, and not only of an encoder."""
        return any(name.endswith("ForTokenClassification") for name in files.config.architectures or ())

    def build_layers(self) -> None:
        network: Any = self._files.network("AutoModelForTokenClassification")
        others = [name for name, layer in network.named_children() if list(layer.parameters())]
        if others != [network.base_model_prefix, "classifier"]:
            raise ChaintagError(f"the token classifier {self._files.name} has more than one layer on its encoder")
        self.encoder = PretrainedEncoder(network.base_model, self._files.description)
        self.classifier = network.classifier

    def potentials(self, batch: Batch) -> Chain:
        logits = self.classifier(self.encoder(batch))  # (N, K)
        k = logits.shape[1]
        return Chain.bordered(batch.packing, logits, torch.zeros(k + 1, k + 1, device=logits.device))

    @property
    def has_encoder(self) -> bool:
        return True

    def batch_tokens(self, data: Dataset) -> int:
        """A fixed number of tokens, since the encoder itself takes only a few windows at a time."""
        return 4096
