"""What any model can do once it can score a batch: give probabilities, tag, train, save and load.

A model is a subclass that builds its layers in `_build` and turns a batch into log-potentials in
`_potentials`. The other underscored methods at the end of the class are there to be overridden.
"""

from __future__ import annotations

import importlib
import json
import logging
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar, SupportsFloat, SupportsInt, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import ChaintagError, distributed, files, migrations, store, trellis
from chaintag.batches import Batch, Dataset
from chaintag.census import OOV, Census
from chaintag.checked import checked
from chaintag.decoding import Decoding, Tagging, decode
from chaintag.devices import find_device, seeded
from chaintag.files import StrPath, checkpoint_path
from chaintag.memory import TRAINING_COPIES, check_fits
from chaintag.settings import Settings
from chaintag.spans import SpanTags, span_f1
from chaintag.text import BOS_TAG, BOS_WORD, EOS_TAG, EOS_WORD, OOV_WORD, Layout, Text, listed, share_tags
from chaintag.training import OBJECTIVES, SGD, Method, Recipe, Rule, Run, Stopped, diagnosis, fit_sharpness
from chaintag.trellis import Potentials
from corpus import Sentence, Tag, TaggedCorpus, Word
from integerize import Integerizer
from lexicon import Lexicon

__all__ = ["Tagger"]

log = logging.getLogger("chaintag.tagger")

M = TypeVar("M", bound="Tagger")

_MODEL_MODULES = ("hmm", "crf", "crf_neural")


class Tagger:
    """A tagger holds its layers in `network`, and is not itself a module, whose `train` means something else."""

    kind: ClassVar[str]  # its name in a model file
    generative: ClassVar[bool] = False  # whether it models the words too, and so can learn from raw text
    accepts: ClassVar[tuple[str, ...]] = ("lexicon", "order", "problex", "finetune", "tag_dim", "tag_dict")
    orders: ClassVar[tuple[int, ...]] = (0, 1)
    methods: ClassVar[tuple[str, ...]] = ("sgd",)
    objectives: ClassVar[tuple[str, ...]] = ("conditional", "perceptron", "svm")
    defaults: ClassVar[Settings] = Settings()
    recipe: ClassVar[Recipe] = Recipe()
    _kinds: ClassVar[dict[str, type[Tagger]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Tagger._kinds[cls.kind] = cls

    @checked
    @torch.inference_mode(False)
    def __init__(
        self,
        tagset: Integerizer[Tag],
        vocab: Integerizer[Word],
        lexicon: Tensor | Lexicon | None = None,
        unigram: bool = False,
        *,
        seed: int | np.integer = 0,
        **settings: Any,
    ) -> None:
        """`settings` are named like the flags: order, problex, finetune, tag_dim, tag_dict, encoder."""
        self.settings = self.defaults.revised(settings | {"order": 0} if unigram else settings)
        for name, value in asdict(self.settings).items():
            fits = name in self.accepts or value == getattr(self.defaults, name)
            if not fits or (name == "order" and value not in self.orders):
                raise ChaintagError(f"--{name} {value} does not apply to the {self.kind} model")
        self.tagset, self.vocab = tagset, vocab
        self.lexicon = Lexicon.of(lexicon, vocab) if isinstance(lexicon, Tensor) else lexicon
        self.census = Census()
        self.census.extend(_real(tagset), vocab)
        if not self.census.tags:
            raise ChaintagError(
                "the training data has no tags; give a tagged file, --states K, or a --model to start from "
                "(if only a few tokens are tagged, add --format slash)"
            )
        self.device = torch.device("cpu")
        self.notes: dict[str, Any] = {"history": [], "sharpness": 1.0}
        self._interrupted: dict[str, Any] | None = None  # a checkpoint's run, which `train` resumes
        self._rebuild(int(seed))

    @property
    def unigram(self) -> bool:
        return self.settings.order == 0

    @property
    def layout(self) -> Layout:
        """Where the training files had their tags."""
        return Layout(self.notes.get("column"), self.notes.get("table"))

    # Probabilities and taggings. A model has its own vocabulary, so `corpus` is there for the starter's calls.

    # Each also takes a list of sentences, and gives a result for each (section G.5).

    @checked
    def log_prob(self, sentence: Sentence | Sequence[Sentence], corpus: TaggedCorpus | None = None) -> Tensor:
        """log p(t, w) for an HMM, log p(t | w) for a CRF, summed over any missing tags. Differentiable."""
        return self._measure(sentence, self._log_prob)

    logprob = log_prob

    @checked
    def log_forward(self, sentence: Sentence | Sequence[Sentence], corpus: TaggedCorpus | None = None) -> Tensor:
        """log Z over the taggings that agree with the sentence's tags (Algorithm 1). Differentiable."""
        return self._measure(sentence, lambda batch: trellis.log_z(self._scores(batch), batch.tags))

    @checked
    def viterbi_tagging(self, sentence: Sentence | Sequence[Sentence], corpus: TaggedCorpus | None = None) -> Any:
        """The likeliest tagging, whatever tags the sentence has."""
        return self._retagged(sentence, "viterbi")

    @checked
    def posterior_tagging(self, sentence: Sentence | Sequence[Sentence], corpus: TaggedCorpus | None = None) -> Any:
        """Each word's likeliest tag, whatever tags the sentence has."""
        return self._retagged(sentence, "posterior")

    def _retagged(self, sentences: Sentence | Sequence[Sentence], decoder: str) -> Any:
        if isinstance(sentences, Sentence):
            return self._retagged([sentences], decoder)[0]
        words = [sentence.words for sentence in sentences]
        return list(map(Sentence.of, words, self.tag(words, decoder)))

    def tag(self, sentences: Iterable[Sequence[Word]], decoder: str = "viterbi") -> list[list[Tag | None]]:
        """Lists of words to lists of tags. A sentence that no tagging explains gets a warning, and None for tags."""
        sentences = listed(sentences, "a list of sentences")
        text = Text.of((listed(words, "each sentence as a list of words"), None) for words in sentences)
        return self.decode(text, Decoding(decoder)).names(text, self.census.tags)

    @torch.inference_mode(False)  # marginals are gradients
    def decode(self, text: Text, how: Decoding) -> Tagging:
        def score(batch: Batch, cost: float) -> Potentials:
            return self._in_dictionary(self._scores(batch), batch, cost)

        data = Dataset(text if how.keep_tags else text.untagged(), self.census, self.device)
        return decode(data, score, how, self._batch_tokens(data))

    @torch.no_grad()
    def total_log_prob(self, text: Text) -> float:
        """Σ `log_prob` over a text, with any tag that the model lacks taken as missing."""
        data = Dataset(text, self.census, self.device, closed=True)
        batches = data.batches(self._batch_tokens(data), distributed.share(np.arange(len(text))))
        return sum(distributed.gather(math.fsum(p for batch in batches for p in self._log_prob(batch).tolist())))

    def cross_entropy(self, text: Text) -> float:
        """Nats per token, counting each sentence's EOS (section I.2)."""
        if not len(text):
            raise ChaintagError("an empty corpus has no cross-entropy")
        return -self.total_log_prob(text) / (len(text.words) + len(text))

    def _measure(self, sentences: Sentence | Sequence[Sentence], measure: Callable[[Batch], Tensor]) -> Tensor:
        if isinstance(sentences, Sentence):
            return self._measure([sentences], measure)[0]
        if not sentences:
            return torch.zeros(0, device=self.device)
        text = Text.of((sentence.words, sentence.tags) for sentence in sentences)
        batch = Batch(Dataset(text, self.census, self.device, closed=True), np.arange(len(text)))
        foreign = np.array([not set(sentence.tags) <= {*self.census.tags, None} for sentence in sentences])
        return measure(batch).masked_fill(batch.tensor(foreign), -math.inf)

    def _log_prob(self, batch: Batch) -> Tensor:
        return -OBJECTIVES["likelihood" if self.generative else "conditional"](self._scores(batch), batch.tags, 0)

    def _scores(self, batch: Batch) -> Potentials:
        potentials, sharpness = self._potentials(batch), self.notes["sharpness"]
        return potentials if sharpness == 1 else potentials * sharpness

    def _in_dictionary(self, potentials: Potentials, batch: Batch, cost: float = math.inf) -> Potentials:
        """With a tag dictionary, a known word that has no given tag pays `cost` for one it was never seen with."""
        if not self.settings.tag_dict:
            return potentials
        bound = (self.census.support[batch.words] > 0) & (batch.words != OOV) & (batch.data.tag_ids[batch.tokens] < 0)
        unseen = (self.census.counts[batch.words] == 0) & bound[:, None]
        return replace(potentials, unary=potentials.unary - batch.tensor(np.where(unseen, np.float32(cost), 0)))

    # Training

    @checked
    def train(
        self,
        corpus: TaggedCorpus,
        loss: Callable[[Any], float | Tensor] | None = None,
        tolerance: SupportsFloat | None = None,
        minibatch_size: SupportsInt | None = None,
        evalbatch_size: SupportsInt | None = None,
        lr: SupportsFloat | None = None,
        reg: SupportsFloat | None = None,
        save_path: StrPath | None = None,
        *,
        dev: TaggedCorpus | None = None,
        **options: Any,
    ) -> None:
        """Train further on `corpus`, adding its words and tags, and keep the model with the least `loss(model)`.

        By default that is the cross-entropy of `dev`, or else of `corpus`. Models that need a temperature
        fit it on `dev`. `options` are method, objective, max_steps, smoothing, raw_weight, anchor and seed.
        """
        options |= {"minibatch_size": minibatch_size, "evalbatch_size": evalbatch_size}
        options |= {"tolerance": tolerance, "lr": lr, "reg": reg}
        for alias, name in (("λ", "smoothing"), ("eval_interval", "evalbatch_size")):  # the later starters' names
            if (value := options.pop(alias, None)) is not None:
                if options.get(name) is not None:
                    raise ChaintagError(f"{alias} and {name} are the same option; give only one")
                options[name] = value
        if save_path is not None:
            files.check_writable(save_path)
        try:
            self._train(corpus, loss, dev, save_path, options)
        except Stopped:
            if save_path is not None:
                self.save(save_path)
            raise
        if save_path is not None:
            self.save(save_path)
            checkpoint_path(save_path).unlink(missing_ok=True)

    @torch.inference_mode(False)
    def _train(
        self,
        corpus: TaggedCorpus,
        loss: Callable[[Any], float | Tensor] | None,
        dev: TaggedCorpus | None,
        save_path: StrPath | None,
        options: dict[str, Any],
    ) -> None:
        """Everything but saving the result. Checkpoints go beside `save_path`."""
        recipe = self._revise_recipe(corpus.text, {name: value for name, value in options.items() if value is not None})
        untrained = not (self.generative or self.census.counts.any())

        def measure() -> float:
            return float(loss(self)) if loss else self.cross_entropy((dev or corpus).text)

        with seeded(recipe.seed, self.device):
            data = self._admit(corpus, recipe)
            if dev is not None and not self.generative and not can_measure(dev.text, self.census.tags):
                log.warning("The dev data has none of this model's tags, so it cannot measure it, and is ignored")
                dev = None
            try:
                self._fit(data, recipe, measure, save_path, _fingerprint(corpus.text), untrained)
            except Stopped:
                self._finish(dev, recipe)
                raise
            self._finish(dev, recipe)
        if dev is not None and self.methods and can_measure(dev.text, self.census.tags):
            self._compare_with_baseline(dev.text, recipe)

    def _compare_with_baseline(self, dev: Text, recipe: Recipe) -> None:
        census, guesses = self.census, (self.decode(dev, Decoding()).tags, self.census.usual_tags(dev))
        if census.scheme and (dev.tagged == dev.lengths).all():
            gold = SpanTags(dev.tag_names).find(dev.tags, dev.lengths)
            ours, baseline = (span_f1(gold, SpanTags(census.tags).find(tags, dev.lengths)) for tags in guesses)
            diagnosis.warn_if_below_baseline(ours, baseline, "F1", recipe)
        else:
            ours, baseline = ((tags == census.tag_ids(dev))[dev.tags >= 0].mean() for tags in guesses)
            diagnosis.warn_if_below_baseline(ours, baseline, "accuracy", recipe)

    def _revise_recipe(self, text: Text, options: dict[str, Any]) -> Recipe:
        if run := self._interrupted:
            method = run["recipe"]["method"]
            if run["data"] != _fingerprint(text) or options.get("method", method) != method:
                log.warning("The checkpoint had other training data or another method, so only its best model is used")
                self._interrupted = None
        recipe = Recipe(**self._interrupted["recipe"]) if self._interrupted else self._recipe(text)
        return recipe.revised(options, f"the {self.kind} model", self.methods, self.objectives, self.generative)

    def _admit(self, corpus: TaggedCorpus, recipe: Recipe) -> Dataset:
        """Take in the corpus's words, tags and counts, and return the sentences to learn from."""
        text = corpus.text.untagged() if self.settings.states else corpus.text
        if not (len(text.words) if self.generative else text.tagged.any()):
            lacking = "words" if self.generative else "tags"
            raise ChaintagError(f"the training data has no {lacking} for the {self.kind} model to learn from")
        self._settle()
        tags = [] if self.settings.states else [*_real(corpus.tagset), *text.tag_names]
        self._extend(tags, corpus.vocab, recipe.seed)
        fresh = self.census.count(text)
        layout = self.layout.updated(text.layout)
        self.notes |= {"column": layout.conllu, "table": layout.table}
        data = Dataset(text, self.census, self.device, closed=True)
        if text.tagged.any():
            data.weights[text.tagged == 0] = recipe.raw_weight
        if not self._interrupted:
            with torch.no_grad():
                self._start(data, fresh, recipe)
        if not (self.generative or text.tagged.all()):
            log.info(f"{(text.tagged == 0).sum():,} raw sentences give a CRF no gradient, and are skipped in training")
            data = Dataset(text.select(text.tagged > 0), self.census, self.device)
        floats = TRAINING_COPIES * sum(p.numel() for p in self.network.parameters())
        floats += int(data.text.lengths.max()) * self._floats_per_token(data)
        check_fits(4 * floats, f"training this {self.kind} model", self.device)
        return data

    def _extend(self, tags: list[Tag], words: Integerizer[Word], seed: int) -> None:
        if self.census.extend(tags, words):
            old, has_oov = self.network.state_dict(), OOV_WORD in self.vocab
            self.tagset = Integerizer([*self.census.tags, EOS_TAG, BOS_TAG])
            self.vocab = Integerizer([*list(self.census.words)[1:], *[OOV_WORD] * has_oov, EOS_WORD, BOS_WORD])
            self._rebuild(seed)
            store.grow(self.network, old)
            log.info(f"The model now has {len(self.census.words) - 1:,} words and {len(self.census.tags):,} tags")

    def _rebuild(self, seed: int) -> None:
        with torch.device("cpu"), seeded(seed, torch.device("cpu")):
            self._build()
        layers = {name: value for name, value in vars(self).items() if isinstance(value, nn.Module)}
        layers.pop("network", None)  # from before the vocabulary grew
        self.network = nn.ModuleDict(layers).to(self.device).eval()

    def _fit(
        self,
        data: Dataset,
        recipe: Recipe,
        measure: Callable[[], float],
        save_path: StrPath | None,
        source: int,
        untrained: bool,
    ) -> None:
        self.notes["sharpness"] = 1.0
        with seeded(recipe.seed, self.device):  # so that a resumed run, which skips `_start`, builds the same
            method = self._method(data, recipe)
        if method is None:
            return
        run = Run(self.network, method, measure, recipe, len(data.text), untrained)
        if self._interrupted:
            run.restore(self._interrupted["state"])
            log.info(f"Resuming the interrupted run at sentence {run.progress.seen:,}")
        self._interrupted, self.notes["history"] = None, run.progress.history
        about = {"data": source, "recipe": asdict(recipe)}

        def checkpoint() -> None:
            if save_path is not None and distributed.rank() == 0:
                content = self._content() | {"parameters": run.best, "run": about | {"state": run.state()}}
                store.save(checkpoint_path(save_path), content)

        run.fit(checkpoint)
        if not self.generative:  # an HMM has learned from its counts already
            diagnosis.warn_of_useless_run(run.progress, untrained)
        if run.reached_limit:
            diagnosis.warn_if_cut_short(run.progress, recipe)

    def _finish(self, dev: TaggedCorpus | None, recipe: Recipe) -> None:
        self._settle()
        self._tidy()
        if dev is not None and dev.text.tagged.any() and (recipe.cost or recipe.objective in ("perceptron", "svm")):
            sample = np.flatnonzero(dev.text.offsets[:-1] < 50_000)  # tokens enough to fit one number
            with torch.no_grad():
                data = Dataset(dev.text, self.census, self.device)
                batches = data.batches(self._batch_tokens(data), sample)
                self.notes["sharpness"] = fit_sharpness([(self._potentials(batch), batch.tags) for batch in batches])

    # The model file

    @checked
    def save(self, path: StrPath) -> None:
        """Write one self-contained file, atomically."""
        store.save(path, self._content())

    @classmethod
    @checked
    @torch.inference_mode(False)
    def load(cls: Any, path: StrPath, device: str | torch.device | bool = "cpu", gpu: bool = False) -> Any:
        """The model saved at `path`, of whatever class it was. The starter of 2023 gives `gpu` for `device`."""
        if gpu or isinstance(device, bool):
            device = "gpu" if gpu or device else "cpu"
        device, content = find_device(device), store.load(path)
        try:
            migrations.migrate(content)
            model = Tagger._restore(content)
        except (ArithmeticError, KeyError, TypeError, ValueError, IndexError, AttributeError, RuntimeError) as error:
            raise ChaintagError(f"{path} is damaged: its parts do not make a model ({type(error).__name__})") from error
        return model.to(device)

    @property
    def wide(self) -> bool:
        """Whether its operations are large enough to gain from several threads."""
        return bool(self.settings.rnn_dim) or len(self.census.tags) > 100

    @torch.inference_mode(False)
    def to(self: M, device: str | torch.device) -> M:
        """Move to `cpu`, `cuda` or `mps`."""
        device = find_device(device)
        if device.type == "mps" and self.lexicon and self.lexicon.vectors.is_sparse:
            raise ChaintagError("mps has no sparse tensors, and this model's lexicon is one; use --device cpu")
        self.device = device
        self.network.to(self.device)
        return self

    def _content(self) -> dict[str, Any]:
        self._settle()
        return {
            "kind": self.kind,
            "settings": asdict(self.settings),
            "tagset": list(self.tagset),
            "vocab": json.dumps(list(self.vocab)),  # one string loads much faster than a list of them
            "lexicon": self.lexicon and self.lexicon.state(),
            "census": self.census.state(),
            "parameters": dict(self.network.state_dict()),
            "notes": self.notes,
        }

    @staticmethod
    def _restore(content: dict[str, Any]) -> Tagger:
        tagset, vocab = Integerizer(content["tagset"]), Integerizer(json.loads(content["vocab"]))
        lexicon = content["lexicon"] and Lexicon.restore(content["lexicon"])
        model = model_class(content["kind"])(tagset, vocab, lexicon, **content["settings"])
        model.census.restore(content["census"])
        store.adopt(model.network, content["parameters"])
        model.notes, model._interrupted = content["notes"], content.get("run")
        return model

    # What a model supplies

    def transition_table(self) -> np.ndarray | None:
        """A bordered table of p(tag | previous tag), if the model has one."""
        return None

    def _build(self) -> None:
        """Set new layers as attributes, sized by `self.census`. A table may grow only at the ends of its axes."""
        raise NotImplementedError

    def _potentials(self, batch: Batch) -> Any:
        """The batch's log-potentials."""
        raise NotImplementedError

    def _members(self, batch: Batch) -> list[Potentials]:
        """Potentials that are trained apart, each on its own loss."""
        return [self._potentials(batch)]

    def _recipe(self, text: Text) -> Recipe:
        return self.recipe

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        """Prepare to train on `data`, of which the sentences marked in `fresh` (S,) are new to this model."""

    def _method(self, data: Dataset, recipe: Recipe) -> Method | None:
        """How to train, or None if `_start` has done all there is to do."""

        def loss(batch: Batch) -> Tensor:
            return sum(OBJECTIVES[recipe.objective](member, batch.tags, recipe.cost) for member in self._members(batch))  # type: ignore[return-value]

        return SGD(loss, self._rules(recipe), data, recipe, self._batch_tokens(data))

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        """How SGD moves each parameter."""
        return [(parameter, Rule(recipe.lr)) for parameter in self.network.parameters()]

    def _settle(self) -> None:
        """Bring the parameters up to date, before they are trained or saved."""

    def _tidy(self) -> None:
        """Drop what training turned out not to need."""

    def _floats_per_token(self, data: Dataset) -> int:
        """Roughly, the working memory of one token."""
        return 8 * len(self.census.tags) + 64

    def _batch_tokens(self, data: Dataset) -> int:
        return max(1, 2**25 // self._floats_per_token(data))


def model_class(kind: str) -> type[Tagger]:
    """The class of that kind. Importing a model's module registers its classes."""
    for module in _MODEL_MODULES:
        if kind not in Tagger._kinds:
            importlib.import_module(module)
    return Tagger._kinds[kind]


def can_measure(dev: Text, tagset: Sequence[Tag]) -> bool:
    """Whether `dev` has tags that would tell a good model of this tagset from a bad one."""
    tags = dev.given_tags()
    return share_tags(tags, tagset) and (set(tags) != {"O"} or list(tagset) == ["O"])


def _real(tagset: Iterable[Tag]) -> list[Tag]:
    return [tag for tag in tagset if tag not in (BOS_TAG, EOS_TAG)]


def _fingerprint(text: Text) -> int:
    return zlib.crc32(b"".join(array.tobytes() for array in (text.words, text.tags, text.lengths)))
