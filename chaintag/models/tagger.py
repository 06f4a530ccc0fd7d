"""The public face of every model. Each method hands its work to the part of the package that does it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, SupportsFloat, SupportsIndex, SupportsInt, TypeVar

import numpy as np
import torch
from torch import Tensor

from chaintag.core import model_file, probability
from chaintag.core.annotation import rows_of_tags
from chaintag.core.decoding import Decoding, decode
from chaintag.core.entities import spans_in_prose, spans_in_sentences
from chaintag.core.model import Model
from chaintag.core.tagging import Alternative
from chaintag.core.trellis_view import Trellis, view_trellis
from chaintag.corpora.batches import Batch
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.from_programs import text_of_tokens
from chaintag.corpora.sentence import PaddedSentence
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.layers.features.gazetteer import read_gazetteers
from chaintag.layers.lexicon import Lexicon
from chaintag.models import kinds
from chaintag.runtime.checked import checked
from chaintag.runtime.devices import find_device
from chaintag.runtime.files import StrPath
from chaintag.training.trainer import Trainer
from integerize import Integerizer

__all__ = ["Tagger"]

T = TypeVar("T", bound="Tagger")

Tokens = Sequence[str] | Sequence[Mapping[Any, Any]]  # words, or dictionaries of features
Sentences = PaddedSentence | Sequence[PaddedSentence]


class Tagger(Model):
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            kinds.register(cls)

    @checked
    @torch.inference_mode(False)
    def __init__(
        self,
        tagset: Integerizer[str],
        vocab: Integerizer[str],
        lexicon: Tensor | Lexicon | None = None,
        unigram: bool = False,
        *,
        seed: SupportsIndex = 0,
        gazetteer: Any = None,
        leader: Model | None = None,
        **settings: Any,
    ) -> None:
        """`settings` are named like the flags: order, problex, finetune, tag_dim, tag_dict, encoder, features."""
        if unigram:
            settings["order"] = 0
        if isinstance(lexicon, Tensor):
            lexicon = Lexicon.of(lexicon, vocab)
        gazetteers = read_gazetteers(gazetteer)
        super().__init__(tagset, vocab, lexicon, self.defaults.revised(settings), int(seed), gazetteers, leader)

    @property
    def unigram(self) -> bool:
        return self.settings.order == 0

    @property
    def outside_penalty(self) -> float:
        """What Viterbi pays for each O after an O. More finds more spans, and 0 gives the likeliest tagging."""
        return self.state.outside_penalty

    @outside_penalty.setter
    def outside_penalty(self, penalty: float) -> None:
        if not (isinstance(penalty, Real) and math.isfinite(penalty)):
            raise ChaintagError(f"the outside penalty must be a finite number, not {penalty!r}")
        if penalty and not self.takes_outside_penalty:
            raise ChaintagError("an outside penalty is for an --awesome or --pretrained CRF whose tags mark spans")
        self.state.outside_penalty = float(penalty)

    # For programs: many sentences at once, each a list of words.

    def tag(self, sentences: Iterable[Tokens], decoder: str = "viterbi") -> list[list[str | None]]:
        """Each sentence's tags. A sentence that no tagging explains gets a warning, and None for each."""
        return decode(self, self._text(sentences), Decoding(decoder)).names()

    def annotate(self, sentences: Iterable[Tokens], decoder: str = "viterbi") -> list[list[dict[str, str | None]]]:
        """For each token of each sentence, a dictionary from the column's name to its tag."""
        column = self.state.layout.conllu or self.state.layout.tag_name or "tag"
        return rows_of_tags({column: decode(self, self._text(sentences), Decoding(decoder))})

    def marginals(self, sentences: Iterable[Tokens]) -> list[list[dict[str, float]]]:
        """For each token of each sentence, a dictionary from tag to posterior probability."""
        return decode(self, self._text(sentences), Decoding(marginals=True)).distributions()

    def nbest(self, sentences: Iterable[Tokens], n: int) -> list[list[Alternative]]:
        """For each sentence, its n best taggings as (tags, log p(t | w)), or as many as it has."""
        if not isinstance(n, int | np.integer) or n < 1:
            raise ChaintagError(f"n must be a positive whole number, not {n!r}")
        return decode(self, self._text(sentences), Decoding(nbest=int(n))).alternatives()

    def spans(
        self, sentences: Iterable[Tokens], confidence: bool = False, format: str = "words"
    ) -> list[list[dict[str, Any]]]:
        """Each sentence's spans, as jsonl output has them. With `format="text"`, each item is a string of prose."""
        if not self.counts.span_rules:
            raise ChaintagError("this model's tags do not mark spans, as B-PER and I-PER would")
        if format not in ("words", "text"):
            raise ChaintagError(f"the format is words or text, not {format!r}")
        return (spans_in_prose if format == "text" else spans_in_sentences)(self, sentences, confidence)

    def trellis(self, sentence: PaddedSentence | Tokens, keep_tags: bool = False) -> Trellis:
        """α, β and the rest for one sentence, over all taggings, or if `keep_tags` those that agree with its tags."""
        if not isinstance(sentence, PaddedSentence):
            return view_trellis(self, self._text([sentence]))
        return view_trellis(self, Text.of([(sentence.words, sentence.tags if keep_tags else None)]))

    def _text(self, sentences: object) -> Text:
        return text_of_tokens(sentences, self.settings.features)

    # The starter's methods. Each takes a Sentence, or a list of them and then gives a result for each (section G.5).
    # A model has its own vocabulary, so `corpus` is there only for the starter's calls.

    @checked
    def log_prob(self, sentence: Sentences, corpus: Corpus | None = None) -> Tensor:
        """log p(t, w) for an HMM, log p(t | w) for a CRF, summed over any missing tags. Differentiable."""
        return self._measure(sentence, probability.log_prob)

    logprob = log_prob

    @checked
    def log_forward(self, sentence: Sentences, corpus: Corpus | None = None) -> Tensor:
        """log Z over the taggings that agree with the sentence's tags (Algorithm 1). Differentiable."""
        return self._measure(sentence, probability.log_forward)

    @checked
    def viterbi_tagging(self, sentence: Sentences, corpus: Corpus | None = None) -> Any:
        """The best tagging, whatever tags the sentence has."""
        return self._retag(sentence, "viterbi")

    @checked
    def posterior_tagging(self, sentence: Sentences, corpus: Corpus | None = None) -> Any:
        """Each word's likeliest tag, whatever tags the sentence has."""
        return self._retag(sentence, "posterior")

    def _measure(self, sentences: Sentences, measure: Callable[[Model, Batch], Tensor]) -> Tensor:
        if isinstance(sentences, PaddedSentence):
            return self._measure([sentences], measure)[0]
        if not sentences:
            return torch.zeros(0, device=self.device)
        text = Text.of((sentence.words, sentence.tags) for sentence in sentences)
        batch = self.dataset(text, closed_vocabulary=True).whole()
        possible_tags = {*self.counts.tags, None}
        has_foreign_tag = np.array([not possible_tags.issuperset(sentence.tags) for sentence in sentences])
        return measure(self, batch).masked_fill(batch.tensor(has_foreign_tag), -math.inf)

    def _retag(self, sentences: Sentences, decoder: str) -> Any:
        if isinstance(sentences, PaddedSentence):
            return self._retag([sentences], decoder)[0]
        taggings = self.tag([sentence.words for sentence in sentences], decoder)
        return [sentence.of(sentence.words, tags) for sentence, tags in zip(sentences, taggings, strict=True)]

    # Training and files

    @checked
    def train(
        self,
        corpus: Corpus,
        loss: Callable[[Any], float | Tensor] | None = None,
        tolerance: SupportsFloat | None = None,
        minibatch_size: SupportsInt | None = None,
        evalbatch_size: SupportsInt | None = None,
        lr: SupportsFloat | None = None,
        reg: SupportsFloat | None = None,
        save_path: StrPath | None = None,
        *,
        dev: Corpus | None = None,
        **options: Any,
    ) -> None:
        """Train further on `corpus`, adding its words and tags, and keep the model with the least `loss(model)`.

        By default that is the cross-entropy of `dev`, or else of `corpus`. Models that need a temperature
        fit it on `dev`. `options` are method, objective, max_steps, smoothing, raw_weight, anchor and seed.
        """
        options |= {"tolerance": tolerance, "minibatch_size": minibatch_size, "evalbatch_size": evalbatch_size}
        options |= {"lr": lr, "reg": reg}
        Trainer(self, corpus, options, loss, None if dev is None else dev.text, save_path).train_and_save()

    @checked
    def save(self, path: StrPath) -> None:
        """Write one self-contained file, atomically."""
        model_file.save(self, path)

    @staticmethod
    @checked
    @torch.inference_mode(False)
    def load(path: StrPath, device: str | torch.device | bool = "cpu", gpu: bool = False) -> Any:
        """The model saved at `path`, of whatever class it was. The starter of 2023 gives `gpu` for `device`."""
        if gpu or device is True:
            device = "gpu"
        found = find_device(device or "cpu")  # before the slower work of loading
        return model_file.load(path, kinds.model_class).to(found)

    @torch.inference_mode(False)
    def to(self: T, device: str | torch.device) -> T:
        """Move to `cpu`, `cuda` or `mps`."""
        found = find_device(device)
        if found.type == "mps" and self.lexicon and self.lexicon.vectors.is_sparse:
            raise ChaintagError("mps has no sparse tensors, and this model's lexicon is one; use --device cpu")
        self.device = found
        self.network.to(found)
        return self
