"""`Model`, the base of every trainable model, as training, decoding and saving see it.

A subclass supplies its layers and a batch's log-potentials. The other hooks have defaults. The public methods are
added by `Tagger` in tagger.py, which is a separate class because `Tagger.train` imports the trainer, and the trainer
imports this file.

Shapes: a batch has B sentences with N tokens in all. A text has S sentences. There are K tags.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import old_pickles, starter
from chaintag.batches import Batch, Dataset
from chaintag.corpora.corpus import make_tagset, make_vocab
from chaintag.corpora.counts import OOV
from chaintag.corpora.strings import real_tags
from chaintag.corpora.tags import MANY_TAGS
from chaintag.corpora.text import TokenTable
from chaintag.devices import CPU, seeded
from chaintag.errors import ChaintagError
from chaintag.features.gazetteer import Gazetteer
from chaintag.inference.base import ColumnModel, Settings, describe_custom_code
from chaintag.layers.embeddings import Lexicon, WordAttributes
from chaintag.layers.hmm_estimation import GenerativeProcess
from chaintag.layers.parameters import load_into_larger
from chaintag.layers.transitions import Transitions
from chaintag.optimization import TrainingMethod
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.objectives import HINGE_LOSSES, conditional, likelihood, with_cost
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.sgd import SGD
from chaintag.trellis import Potentials
from integerize import Integerizer

_FLOATS_IN_A_BATCH = 2**25
_STARTER_METHODS = ("viterbi_tagging", "posterior_tagging", "log_forward", "log_prob", "logprob", "E_step", "M_step")


class Model(ColumnModel):
    """A trainable model. It holds its layers in `network`, and is not an `nn.Module`, whose `train` would clash."""

    has_word_vectors: ClassVar[bool] = False  # whether it learns word vectors from its training text, raw or tagged
    defaults: ClassVar[Settings] = Settings()
    train_config: ClassVar[TrainConfig] = TrainConfig()

    # The values that --order, --method and --objective may take
    orders: ClassVar[tuple[int, ...]] = (0, 1)
    methods: ClassVar[tuple[str, ...]] = ("sgd",)
    objectives: ClassVar[tuple[str, ...]] = ("conditional", "perceptron", "svm")

    lexicon: Lexicon | None
    encoder_owner: Model | None  # the model of an earlier column, whose encoder this one shares
    interrupted_run: dict[str, Any] | None  # from a checkpoint, for training to resume
    device: torch.device
    network: nn.ModuleDict
    files_seen: Mapping[str, Any] = {}  # see `TrainablePipeline.files_seen`
    built: frozenset[str] = frozenset()  # the names of the attributes that `build_layers` sets

    subclass_name: ClassVar[str | None] = None  # `module:Name`, if the class is a user's
    _edited_file: ClassVar[str | None] = None  # the class's top-level file, if a user has edited that file

    def __init_subclass__(cls) -> None:
        """Record whether the class is a user's own, or comes from a top-level file that a user has edited."""
        super().__init_subclass__()
        module = starter.usual_name(cls.__module__)
        is_from_handout = (module, cls.__qualname__) in starter.HANDOUT_KINDS.values()
        is_ours = is_from_handout or module.startswith("chaintag.")
        cls.subclass_name = None if is_ours else f"{module}:{cls.__qualname__}"
        if is_from_handout:
            path = Path(inspect.getfile(cls))
            cls._edited_file = path.name if starter.is_edited(path) else None

    def __init__(
        self,
        tagset: Integerizer[str],
        vocab: Integerizer[str],
        lexicon: Lexicon | None,
        settings: Settings,
        seed: int,
        gazetteers: Sequence[Gazetteer] = (),
        encoder_owner: Model | None = None,
    ) -> None:
        self._check_settings(settings)
        if gazetteers and "gazetteer" not in self.accepts:
            raise ChaintagError(f"--gazetteer does not apply to the {self.kind} model")
        if settings.lexicon_only and lexicon is None:
            raise ChaintagError("--lexicon_only needs word embeddings; give --lexicon")
        if not real_tags(tagset):
            raise ChaintagError(
                "the training data has no tags; give a tagged file, --states K, or a --model to start from "
                "(if only a few tokens are tagged, add --format slash)"
            )
        super().__init__(tagset, vocab, lexicon, settings, gazetteers)
        self.encoder_owner = encoder_owner
        self.interrupted_run = None
        self.device = CPU
        self._build_network(seed)

    def _check_settings(self, settings: Settings) -> None:
        for name, value in asdict(settings).items():
            offered = value in self.orders if name == "order" else name in self.accepts
            if not offered and value != getattr(self.defaults, name):
                raise ChaintagError(f"--{name} {value} does not apply to the {self.kind} model")

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(old_pickles.with_new_names(attributes))

    # Every model supplies these two.

    def build_layers(self) -> None:
        """Set new layers as attributes, sized by `self.counts`. A table may grow only at the ends of its axes."""
        raise NotImplementedError

    def potentials(self, batch: Batch) -> Potentials:
        """Return the log-potentials of the batch's sentences."""
        raise NotImplementedError

    # The trainer calls these, in this order. A model overrides those that it needs to.

    def config_for(self, text: TokenTable) -> TrainConfig:
        """Return the default training options for this text."""
        return self.train_config

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        """Prepare to train on `data`, of which the sentences marked in `fresh` (S,) are new to this model."""

    def training_method(self, data: Dataset, config: TrainConfig) -> TrainingMethod | None:
        """Return the optimisation to run, or None if `before_training` has done all the training."""
        loss = partial(self.loss, config=config)
        return SGD(loss, self.step_rules(config), data, config, self.batch_tokens(data), self.widths(data))

    def ensemble_members(self, batch: Batch) -> Sequence[Potentials]:
        """Return the potentials of each part of the model that is trained on a loss of its own."""
        return [self.potentials(batch)]

    def step_rules(self, config: TrainConfig) -> dict[Tensor, StepRule]:
        """Return the rule by which SGD moves each parameter."""
        trainable = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        return dict.fromkeys(trainable, StepRule(config.lr))

    def after_training(self) -> None:
        """Finish training, for example by pruning the features that turned out not to be needed."""

    # A model may also override these.

    def log_likelihood(self, potentials: Potentials, tau: Tensor) -> Tensor:
        """(B,) log p(t, w) for an HMM, and log p(t | w) for a CRF, summed over the taggings that `tau` allows."""
        loss = likelihood if self.generative else conditional
        return -loss(potentials, tau)

    def encode(self, batch: Batch) -> Any:
        """Run the encoder over the words. A model that has an `encoder_owner` uses the owner's method instead."""
        raise NotImplementedError

    def floats_per_token(self, data: Dataset) -> int:
        """Estimate the working memory that one token needs, in floats."""
        return 8 * len(self.counts.tags) + 64

    def widths(self, data: Dataset) -> np.ndarray:
        """(S,) the length of each sentence in the encoder. A minibatch is padded to its longest."""
        return data.text.lengths

    def generative_process(self) -> GenerativeProcess:
        """Return the distributions from which `generate` draws sentences."""
        raise ChaintagError(f"only an HMM can generate sentences; this {self.kind} model gives words no probability")

    def apply_edits(self) -> None:
        """Bring the parameters up to date with anything that the user has set by hand."""

    def after_loading(self) -> None:
        """Recompute whatever the model's file leaves out."""

    def assets(self) -> dict[str, Any]:
        """Return any extra data for the model's file. Loading passes it to the constructor as `assets`."""
        return {}

    def tables_to_show(self) -> list[Tensor] | None:
        """Return log A and log Bᵀ, if the model has them and is small enough for --info to print them."""
        return None

    # Losses and scores

    def loss(self, batch: Batch, config: TrainConfig) -> Tensor:
        """(B,) each sentence's loss under `config.objective`, summed over the `ensemble_members`."""
        losses = [self._objective(member, batch.tau, config) for member in self.ensemble_members(batch)]
        return sum(losses[1:], start=losses[0])

    def _objective(self, potentials: Potentials, tau: Tensor, config: TrainConfig) -> Tensor:
        if config.objective in HINGE_LOSSES:
            return HINGE_LOSSES[config.objective](potentials, tau)
        return -self.log_likelihood(with_cost(potentials, tau, config.cost), tau)  # with a cost, the softmax-margin

    def encoded(self, batch: Batch) -> Any:
        """Return the result of `encode`, which is computed once for all the columns."""
        shared = {} if batch.shared is None else batch.shared
        if "encoded" not in shared:
            shared["encoded"] = (self.encoder_owner or self).encode(batch)
        return shared["encoded"]

    def scores(self, batch: Batch) -> Potentials:
        """Return the potentials at the model's temperature, which are the ones that inference uses."""
        return self.at_temperature(self.potentials(batch))

    def at_temperature(self, potentials: Any) -> Potentials:
        if self.state.temperature == 1:
            return potentials
        return potentials * (1 / self.state.temperature)

    def with_tag_dictionary(self, potentials: Potentials, batch: Batch, cost: float = math.inf) -> Potentials:
        """Subtract `cost` from the score of each tag that the model's tag dictionary denies to a word."""
        if not self.has_dictionary:
            return potentials
        text = batch.data.as_written
        costs = self.dictionary_costs(text, text.words[batch.tokens], batch.data.tau(batch.tokens), cost)  # (N, K)
        return replace(potentials, unary=potentials.unary - batch.tensor(costs))

    # Layers, for `build_layers` to use

    def new_transitions(self) -> Transitions:
        return Transitions(len(self.counts.tags), self.settings.order, self.settings.tag_dim)

    def new_word_attributes(self, width: int, **options: Any) -> WordAttributes:
        options |= {"finetune": self.settings.finetune, "problex": self.settings.problex}
        if self.settings.lexicon_only:
            options["own"] = False
        return WordAttributes(self.counts, width, self.lexicon, **options)

    # Batches

    def dataset(self, text: TokenTable, closed_vocabulary: bool = False) -> Dataset:
        """Return the text in this model's numbering, ready to be cut into batches."""
        self.apply_edits()
        self.check_input(text)
        self.job.count(text.lengths)
        data = Dataset(self.as_read(text), self.counts, self.device, closed_vocabulary, self.job.kernels)
        data.as_written = text
        return data

    def batch_tokens(self, data: Dataset) -> int:
        """Return the greatest number of tokens that fit in one batch."""
        dictionaries = data.text.dictionaries
        for_dictionary = 6 * int(dictionaries.sizes.max(initial=0)) if dictionaries else 0
        return max(1, _FLOATS_IN_A_BATCH // (self.floats_per_token(data) + for_dictionary))

    # A user's own code

    @property
    def edited_file(self) -> str | None:
        """The name of hmm.py, crf.py or crf_neural.py, if the model's class is from one that has been edited."""
        cls = type(self)
        methods = filter(inspect.isfunction, vars(cls).values())
        if any(method.__module__ != cls.__module__ for method in methods):  # replaced from a notebook, say
            return f"{cls.__module__.rpartition('.')[2]}.py"
        return self._edited_file

    @property
    def custom_code(self) -> str | None:
        return describe_custom_code(self.subclass_name, self.edited_file)

    @property
    def overridden_methods(self) -> list[str]:
        methods = {name: getattr(type(self), name, None) for name in _STARTER_METHODS}
        return [
            name for name, method in methods.items() if method and not method.__module__.startswith("chaintag.models.")
        ]

    # The network

    def has_layer(self, name: str) -> bool:
        """Whether the attribute of this name is part of the network, and so is trained and saved."""
        return name in self.network or isinstance(getattr(self.network, name, None), nn.Parameter)

    @property
    def is_trained(self) -> bool:
        return bool(self.counts.by_tag.any())

    @property
    def has_encoder(self) -> bool:
        return bool(self.settings.rnn_dim or self.settings.pretrained)

    @property
    def gains_from_threads(self) -> bool:
        """Whether the model's tensor operations are large enough to share among threads."""
        return self.has_encoder or len(self.counts.tags) > MANY_TAGS

    def move_to(self, device: torch.device) -> None:
        if device.type == "mps" and self.lexicon and self.lexicon.is_sparse:
            raise ChaintagError("mps has no sparse tensors, and this model's lexicon is one; use --device cpu")
        self.device = device
        self.network.to(device)

    def grow(self, tags: list[str], words: Integerizer[str], seed: int) -> bool:
        """Make room for new tags and words, keeping all that was learned. Return whether there were any."""
        if not self.counts.extend(tags, words):
            return False
        self.tagset = make_tagset(self.counts.tags)
        self.vocab = make_vocab(list(self.counts.words)[OOV + 1 :], self.has_oov)
        learned = self.network.state_dict()
        self._build_network(seed)
        load_into_larger(self.network, learned)
        return True

    def _build_network(self, seed: int) -> None:
        """Call `build_layers`, and gather the layers and parameters that it sets into `network`."""
        before = set(vars(self))
        with CPU, seeded(seed, CPU):  # so that a seed gives the same start on every device
            self.build_layers()
        self.built |= vars(self).keys() - before
        layers = {name: value for name, value in vars(self).items() if isinstance(value, nn.Module)}
        layers.pop("network", None)  # from before the vocabulary grew
        self.network = nn.ModuleDict(layers)
        for name, value in vars(self).items():
            if isinstance(value, nn.Parameter):
                self.network.register_parameter(name, value)
        self.network.to(self.device).eval()
