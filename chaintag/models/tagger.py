"""The public classes of trainable models, whose methods hand their work to the rest of the package.

`Tagger` is the base of every model of one column of tags. `Annotator` wraps a model that fills several columns, or
gives lemmas. Both get `tag`, `marginals` and the like from inference/methods.py, as frozen models do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from operator import index
from random import Random
from typing import Any, SupportsFloat, SupportsIndex, SupportsInt, TypeVar, cast

import torch
from torch import Tensor, nn

import chaintag
from chaintag import files
from chaintag.batches import Batch
from chaintag.corpora.corpus import Corpus, PaddedSentence
from chaintag.corpora.from_python import text_of_pairs, text_of_tokens, text_with_sets
from chaintag.corpora.strings import positive_count, without_padding
from chaintag.corpora.tags import is_tag_set
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError, checked, checked_except
from chaintag.features.gazetteer import read_gazetteers
from chaintag.files import StrPath
from chaintag.formats.allowed_tags import read_allowed_tags
from chaintag.formats.load import Data, as_list, paths_in, read_data
from chaintag.formats.options import ReadOptions
from chaintag.inference.decode import Alternative, DecodeOptions, Tagging
from chaintag.inference.frozen import FrozenColumn, file_info, frozen_class
from chaintag.inference.frozen_scores import Parameters
from chaintag.inference.info import Info
from chaintag.inference.methods import TaggingMethods, Tokens, items_of
from chaintag.inference.pipeline import PLAIN
from chaintag.layers.embeddings import Lexicon
from chaintag.layers.hmm_estimation import generate_sentences
from chaintag.models import serialization
from chaintag.models.base import Model
from chaintag.models.decoding import decode, log_forward, log_prob, total_log_prob
from chaintag.models.pipeline import TrainablePipeline
from chaintag.models.serialization import unsaved_attributes
from chaintag.models.trellis_view import Trellis, view_trellis
from chaintag.ranges import order_of
from chaintag.training.fit import DataSources, SaveOptions, fit, save_model
from integerize import Integerizer

T = TypeVar("T", bound=TaggingMethods)
Sentences = PaddedSentence | Sequence[PaddedSentence]


class Tagger(Model, TaggingMethods):
    """A model of one column of tags. `chaintag.train` makes one, and `chaintag.load` opens one."""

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
        encoder_owner: Model | None = None,
        **settings: Any,
    ) -> None:
        """An untrained model.

        Args:
            tagset: Its tags, as a `TaggedCorpus` has them. Training adds any new ones.
            vocab: Its words, likewise.
            lexicon: A `Lexicon`, or a tensor with a row of attributes for each word of `vocab`.
            unigram: Whether a tag depends on no earlier tag.
            seed: For the initial parameters.
            gazetteer: A path, or a list in which each item is a path or a list of names.
            encoder_owner: Private. The model of an earlier column, whose encoder this one shares.
            **settings: order, problex, finetune, lexicon_only, tag_dim, tag_dict, encoder and features, as in
                `chaintag.train`.
        """
        settings["order"] = order_of(settings.get("order"), unigram)
        if isinstance(lexicon, Tensor):
            lexicon = Lexicon.of(lexicon, vocab)
        gazetteers = read_gazetteers(gazetteer)
        super().__init__(tagset, vocab, lexicon, self.defaults.revised(settings), int(seed), gazetteers, encoder_owner)

    @property
    def _pipeline(self) -> TrainablePipeline:
        return TrainablePipeline([PLAIN], {PLAIN: self})

    @property
    def unigram(self) -> bool:
        """Whether a tag depends on no earlier tag."""
        return self.settings.order == 0

    def trellis(self, sentence: PaddedSentence | Tokens, keep_tags: bool = False) -> Trellis:
        """α, β and the other tables of the handout's algorithms, for one sentence.

        Args:
            sentence: A `Sentence`, or a list of words, any of which may be paired with a set of tags.
            keep_tags: Whether to sum over only the taggings that agree with the sentence's tags.
        """
        if not isinstance(sentence, PaddedSentence):
            return view_trellis(self, text_of_tokens([sentence], self.settings.features))
        return view_trellis(self, text_of_pairs([sentence]) if keep_tags else text_of_tokens([sentence.words]))

    def generate(self, n: int, seed: SupportsIndex | None = None) -> list[list[tuple[str, str]]]:
        """Draw tagged sentences from an HMM's p(t, w).

        Args:
            n: How many sentences.
            seed: The same seed gives the same sentences. Without one, each call gives different ones.

        Returns:
            A list of (word, tag) for each sentence. `_OOV_` stands for any word outside the vocabulary.
        """
        with torch.no_grad():
            process = self.generative_process()
        words, tags = list(self.counts.words), self.counts.tags
        drawn = islice(generate_sentences(process, Random(None if seed is None else index(seed))), positive_count(n))
        return [[(words[word], tags[tag]) for word, tag in sentence] for sentence in drawn]

    # These use only `_pipeline`, so `Annotator` shares them.

    @property
    def allowed_tags(self) -> dict[str, set[str]]:
        """The only tags that each listed word may have. Assign a path, such a dictionary, or None."""
        dictionaries = (model.state.allowed_tags for model in self._pipeline.models.values())
        return {word: set(tags) for allowed in dictionaries for word, tags in allowed.items()}

    @allowed_tags.setter
    def allowed_tags(self, source: StrPath | Mapping[str, Iterable[str]] | None) -> None:
        self._pipeline.allow({} if source is None or source == {} else read_allowed_tags(source))

    def nbest(
        self, sentences: Iterable[Tokens], n: int, column: str | None = None, format: str = "words"
    ) -> list[list[Alternative]]:
        """The best few taggings of each sentence.

        Args:
            sentences: Each is a list of words, or of dictionaries of features.
            n: How many taggings, at most.
            column: Which of a model's several columns. The default is the first.
            format: "words", or "text" if each item is a string of prose, which the model cuts as `tokenize` does.

        Returns:
            For each sentence, pairs (tags, log p(t | w)), the best first.
        """
        n = positive_count(n)
        items = items_of(sentences, format, self._pipeline)
        tagging = self._tagging(items.text, column, items.decoding(nbest=n))
        return items.alternatives(tagging.alternatives(), n)

    def parameters(self) -> Iterator[nn.Parameter]:
        """The tensors that training moves, as a `torch.nn.Module` gives them."""
        pipeline = self._pipeline
        for model in pipeline.models.values():
            model.apply_edits()
        lemmatiser_parameters = pipeline.lemmatiser.speller.network.parameters() if pipeline.lemmatiser else ()
        return chain(pipeline.network.parameters(), lemmatiser_parameters)

    def zero_grad(self) -> None:
        """Clear the gradients of the parameters, to which each `backward` adds."""
        for parameter in self.parameters():
            parameter.grad = None

    @property
    def info(self) -> Info:
        """What the model is and how it was made, as a dictionary of all that `--info` prints."""
        return file_info(serialization.as_model_file(self._pipeline))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy the model as its file, so that later releases can open it whatever they have moved."""
        pipeline = self._pipeline
        subclass = type(pipeline.first_model) if pipeline.models and pipeline.first_model.subclass_name else None
        arguments = serialization.as_bytes(pipeline, compress=False), str(pipeline.device), subclass
        left_out = unsaved_attributes(self) if isinstance(self, Model) else None
        return chaintag._unpickle, arguments, left_out or None

    @checked
    def save(self, path: StrPath) -> None:
        """Write the model to one self-contained file at `path`. A failure leaves any earlier file whole."""
        files.check_outputs([("model", path)])
        save_model(self._pipeline, path)

    def _train_further(
        self, corpus: Corpus, dev: Data | Corpus | None, loss: Any, options: dict[str, Any], save_path: StrPath | None
    ) -> None:
        pipeline = self._pipeline
        dev = None if dev is None else as_list(dev)
        dev_text = None if dev is None else read_data(dev, ReadOptions(), pipeline.hints.after(corpus.text))
        if loss == "viterbi_error" and not (dev_text or corpus.text).has_tags:
            raise ChaintagError("the loss viterbi_error needs dev data with tags")
        watched_loss = (lambda _: loss(self)) if callable(loss) else loss
        sources = DataSources({"train": paths_in(corpus), "dev": paths_in(dev)})
        saving = SaveOptions(save_path) if save_path else None
        fit(lambda: pipeline, corpus, dev_text, options, watched_loss, sources, saving)

    def to(self: T, device: str | torch.device) -> T:
        """Move the model to the `device` "cpu", "cuda" or "mps", and return it."""
        cast(TrainablePipeline, self._pipeline).to(device)
        return self

    # The starter's methods. Each takes a Sentence, or a list of them and then gives a result for each (section G.5).
    # A model has its own vocabulary, so `corpus` is there only for the starter's calls.

    @checked
    def log_prob(self, sentence: Sentences, corpus: Corpus | None = None) -> Tensor:
        """log p(t, w) for an HMM, log p(t | w) for a CRF, summed over any missing tags. Differentiable."""
        return self._score_sentences(sentence, log_prob)

    logprob = log_prob

    @checked
    def log_forward(self, sentence: Sentences, corpus: Corpus | None = None) -> Tensor:
        """log Z over the taggings that agree with the sentence's tags (Algorithm 1). Differentiable."""
        return self._score_sentences(sentence, log_forward)

    @checked
    def viterbi_tagging(self, sentence: Sentences, corpus: Corpus | None = None) -> Any:
        """The sentence with its best tagging (Algorithm 2), whatever tags it had. A set of tags still applies."""
        return self._retag(sentence, "viterbi")

    @checked
    def posterior_tagging(self, sentence: Sentences, corpus: Corpus | None = None) -> Any:
        """The sentence with each word's likeliest tag (section E), whatever tags it had."""
        return self._retag(sentence, "posterior")

    def _score_sentences(self, sentences: Sentences, score: Callable[[Model, Batch], Tensor]) -> Tensor:
        if isinstance(sentences, PaddedSentence):
            return self._score_sentences([sentences], score)[0]
        if not sentences:
            return torch.zeros(0, device=self.device)
        text = text_with_sets([(sentence.words, sentence.tags) for sentence in sentences])
        batch = self.dataset(text, closed_vocabulary=True).whole()
        batch.keeps_gradients = True
        has_foreign_tag = text.count_by_sentence(text.foreign_to(self.counts.tags)) > 0
        return score(self, batch).masked_fill(batch.tensor(has_foreign_tag), -math.inf)

    def _retag(self, sentences: Sentences, decoder: str) -> Any:
        if isinstance(sentences, PaddedSentence):
            return self._retag([sentences], decoder)[0]
        tokens = [
            [(word, tag) if is_tag_set(tag) else word for word, tag in without_padding(sentence)]
            for sentence in sentences
        ]
        taggings = self.tag(tokens, decoder)
        return [sentence.of(sentence.words, tags) for sentence, tags in zip(sentences, taggings, strict=True)]

    # Training and files

    @checked_except("dev", "method", "objective", "max_steps", "smoothing", "raw_weight", "anchor", "seed")
    def train(
        self,
        corpus: Corpus,
        loss: str | Callable[[Any], float | Tensor] | None = None,
        tolerance: SupportsFloat | None = None,
        minibatch_size: SupportsInt | None = None,
        evalbatch_size: SupportsInt | None = None,
        lr: SupportsFloat | None = None,
        reg: SupportsFloat | None = None,
        save_path: StrPath | None = None,
        *,
        dev: Data | Corpus | None = None,
        method: str | None = None,
        objective: str | None = None,
        max_steps: SupportsInt | None = None,
        smoothing: SupportsFloat | None = None,
        raw_weight: SupportsFloat | None = None,
        anchor: SupportsFloat | None = None,
        seed: SupportsInt | None = None,
        no_early_stopping: bool | None = None,
        **options: Any,
    ) -> None:
        """Train further on a corpus, adding its words and tags. An option left as None has the model's own default.

        Args:
            corpus: The tagged, partly tagged or raw sentences to learn from.
            loss: A function of the model, "cross_entropy" or "viterbi_error". Training keeps the model for which it
                is least. The default is the cross-entropy of `dev`, or else of `corpus`.
            tolerance: The least relative gain in `loss` that counts as a gain.
            minibatch_size: Sentences in each step.
            evalbatch_size: Sentences between evaluations of `loss`. `eval_interval` is the same.
            lr: The learning rate.
            reg: The weight of an L2 pull toward zero.
            save_path: Where to save the model, even if training is interrupted.
            dev: Held-out data, in any form that `chaintag.train` takes. The --awesome CRFs also fit their temperature
                and outside penalty on it.
            method: "sgd", or for an HMM also "em", "hard-em" or "mc-em".
            objective: "likelihood", "conditional", "perceptron" or "svm".
            max_steps: The most sentences to train on, rounded up to a whole step.
            smoothing: An HMM's λ. `λ` is the same.
            raw_weight: For an HMM, the weight of an untagged sentence beside a tagged one.
            anchor: The weight of an L2 pull toward the starting parameters.
            seed: For the order of the sentences, and for dropout.
            no_early_stopping: Whether to train for all of `max_steps`, and keep the last model, better or not.
        """
        options |= {"tolerance": tolerance, "minibatch_size": minibatch_size, "evalbatch_size": evalbatch_size}
        options |= {"lr": lr, "reg": reg, "method": method, "objective": objective, "max_steps": max_steps}
        options |= {"smoothing": smoothing, "raw_weight": raw_weight, "anchor": anchor, "seed": seed}
        options |= {"no_early_stopping": no_early_stopping}
        self._train_further(corpus, dev, loss or "cross_entropy", options, save_path)

    @classmethod
    @checked
    def load(cls, path: StrPath, device: str | torch.device | bool = "cpu", gpu: bool = False) -> Any:
        """`chaintag.load`, as the starter calls it. The model is of whatever class was saved.

        Args:
            path: The model's file.
            device: "cpu", "cuda" or "mps".
            gpu: Whether to use any GPU, as the starter of 2023 asks. It may also give that in place of `device`.
        """
        return chaintag.load(path, "gpu" if gpu else device, cls=cls)

    # Inference on a whole text, for the rest of the package

    def tagging_of(self, text: TokenTable, options: DecodeOptions) -> Tagging:
        return decode(self, text, options)

    def log_prob_of(self, text: TokenTable) -> float:
        return total_log_prob(self, text)

    def frozen(self) -> FrozenColumn | None:
        cls = frozen_class(self.kind, self.settings)
        if not cls or self.custom_code or any(each.dtype != torch.float32 for each in self.network.parameters()):
            return None
        self.apply_edits()
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in self.network.state_dict().items()}
        return cls(self, Parameters(arrays))


class Annotator(TaggingMethods):
    """A model of several columns, or of lemmas. `chaintag.train` makes one when its `column` asks for those."""

    _model: TrainablePipeline

    def __init__(self, pipeline: TrainablePipeline) -> None:
        self._model = pipeline

    @property
    def _pipeline(self) -> TrainablePipeline:
        return self._model

    @property
    def kind(self) -> str:
        """The kind of each column's model, such as `hmm` or `crf-awesome`."""
        return self._model.kind

    # `Tagger` writes these for its pipeline of one column, and they work as well for several.
    allowed_tags: Any = Tagger.allowed_tags
    info: Any = Tagger.info
    nbest: Any = Tagger.nbest
    parameters: Any = Tagger.parameters
    save: Any = Tagger.save
    to: Any = Tagger.to
    zero_grad: Any = Tagger.zero_grad
    _train_further: Any = Tagger._train_further
    __reduce__: Any = Tagger.__reduce__

    @checked_except("dev")
    def train(
        self,
        corpus: Corpus,
        loss: str | Callable[[Any], Any] | None = None,
        *,
        dev: Data | Corpus | None = None,
        save_path: StrPath | None = None,
        **options: Any,
    ) -> None:
        """Train the model further, adding the corpus's words and tags.

        Args:
            corpus: A `TaggedCorpus` that was read with `column=model.columns`.
            loss: A function of the model, or a name, to stop on. The default is the mean error of the columns on
                `dev`, or else the cross-entropy of `corpus`.
            dev: Held-out data, in any form that `chaintag.train` takes.
            save_path: Where to save the model, even if training is interrupted.
            **options: The other keywords of `Tagger.train`.
        """
        if corpus.text.has_tags and not corpus.text.targets:
            raise ChaintagError(f"this model fills several columns, so read its corpus with column={self.columns}")
        self._train_further(corpus, dev, loss or (None if dev is not None else "cross_entropy"), options, save_path)


def public_model(pipeline: TrainablePipeline) -> Any:
    """Return the object that a program is given: the `Tagger` of a pipeline's one plain column, or an `Annotator`."""
    return pipeline.first_model if pipeline.is_plain else Annotator(pipeline)
