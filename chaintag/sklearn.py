"""A scikit-learn estimator, in which a sample is a sentence."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, product
from typing import Any, cast

import numpy as np

from chaintag.api import evaluate
from chaintag.corpora.from_python import text_of_tokens
from chaintag.corpora.strings import checked_list
from chaintag.errors import ChaintagError, require_extra
from chaintag.inference.model_file import ModelFile
from chaintag.models import serialization
from chaintag.models.kinds import open_model
from chaintag.models.tagger import Tagger
from chaintag.training.train import train

require_extra("sklearn", "chaintag.sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["SequenceTagger"]

Sentences = Iterable[Sequence[Any]]  # of words, or of dictionaries or lists of features
Taggings = Iterable[Sequence[str | int | None]]

_TOKENS_TO_NAME_AT_ONCE = 2**15


class SequenceTagger(BaseEstimator):
    """A tagger as a scikit-learn estimator. Its parameters are `chaintag.train`'s, with None for a default."""

    def __init__(
        self,
        kind: str = "crf-awesome",
        *,
        lr: float | None = None,
        reg: float | None = None,
        max_steps: int | None = None,
        minibatch_size: int | None = None,
        objective: str | None = None,
        rnn_dim: int | None = None,
        pretrained: str | None = None,
        features: Sequence[str] | None = None,
        gazetteer: Any = None,
        lexicon: Any = None,
        device: str = "cpu",
        seed: int = 0,
    ) -> None:
        self.kind = kind
        self.lr = lr
        self.reg = reg
        self.max_steps = max_steps
        self.minibatch_size = minibatch_size
        self.objective = objective
        self.rnn_dim = rnn_dim
        self.pretrained = pretrained
        self.features = features
        self.gazetteer = gazetteer
        self.lexicon = lexicon
        self.device = device
        self.seed = seed

    def fit(
        self, X: Sentences, y: Taggings, X_dev: Sentences | None = None, y_dev: Taggings | None = None
    ) -> SequenceTagger:
        """Train a new model, and return this estimator.

        Args:
            X: Sentences, each a list of words, or of dictionaries or lists of features.
            y: Each sentence's list of tags, which are strings or whole numbers, with None for one that is not known.
            X_dev: Sentences to stop early on. Without them, a CRF holds out some of `X`.
            y_dev: Their tags.
        """
        if (X_dev is None) != (y_dev is None):
            raise ChaintagError("give both X_dev and y_dev, or neither")
        dev = None if X_dev is None else _paired(X_dev, y_dev)
        paired = _paired(X, y)
        self.model_ = cast(Tagger, train(paired, dev, **self.get_params()))
        numbers = {str(tag): tag for _, tag in chain(*paired) if not isinstance(tag, str | None)}
        self.classes_ = [numbers.get(tag, tag) for tag in self.model_.counts.tags]
        self._tokens: Any = [[token for token, _ in sentence] for sentence in paired]  # for `state_features_`
        return self

    @property
    def transition_features_(self) -> dict[tuple[Any, Any], float]:
        """The weight of each pair (tag, next tag), for the kinds of model that can be frozen."""
        weights = self._linear_model().table[1:, 1:] / self.model_.state.temperature
        pairs = product(self.classes_, repeat=2)
        return dict(zip(pairs, weights.ravel().tolist(), strict=True))

    @property
    def state_features_(self) -> dict[tuple[str, Any], float]:
        """The weight of each pair (feature, tag) that has one. The names are made again from the training data."""
        model = self._linear_model()
        if getattr(self, "_tokens", None) is None:
            raise AttributeError("state_features_ needs the training sentences, which a pickle leaves out")
        found: dict[str, np.ndarray] = {}
        for block in text_of_tokens(self._tokens, model.settings.features).blocks(_TOKENS_TO_NAME_AT_ONCE):
            for names, weights, _ in model.features(block):
                one_token_each = {names[token]: token for token in np.flatnonzero(weights.any(1)).tolist()}
                found |= {name: weights[token].copy() for name, token in one_token_each.items() if name not in found}
        return {
            (name, tag): weight / model.state.temperature
            for name, weights in found.items()
            for tag, weight in zip(self.classes_, weights.tolist(), strict=True)
            if weight
        }

    def _linear_model(self) -> Any:
        check_is_fitted(self)
        if (model := self.model_.frozen()) is None:
            raise AttributeError(f"a {self.model_.kind} model has no weights of named features")
        return model

    def predict(self, X: Sentences) -> list[list[Any]]:
        """Return the list of tags for each sentence in `X`."""
        as_given = self._tags_as_given()
        return _Samples(list(map(as_given.get, tags, tags)) for tags in self.model_.tag(X))

    def predict_marginals(self, X: Sentences) -> list[list[dict[Any, float]]]:
        """Return a dictionary from tag to probability for each token of each sentence in `X`."""
        as_given = self._tags_as_given()
        return [
            [{as_given.get(tag, tag): p for tag, p in token.items()} for token in sentence]
            for sentence in self.model_.marginals(X)
        ]

    def _tags_as_given(self) -> dict[Any, Any]:
        """Map the model's tags, which are always strings, back to those of `y`, which may have been numbers."""
        check_is_fitted(self)
        return {str(tag): tag for tag in self.classes_}

    def score(self, X: Sentences, y: Taggings) -> float:
        """Return the span F1 on `X` if the tags `y` mark spans, and otherwise the accuracy over tokens."""
        check_is_fitted(self)
        metrics = evaluate(self.model_, _paired(X, y))
        if metrics["accuracy"]["all"] is None:
            raise ChaintagError("y has no tags to score against")
        return float(metrics["spans"]["f1"] if "spans" in metrics else metrics["accuracy"]["all"])

    # A pickle holds the model as its file would, so that it too opens in later releases.

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "model_" in state:
            state["_tokens"] = self._tokens_to_pickle()
            state["model_"] = serialization.as_bytes(state["model_"]._pipeline, compress=True)
        return state

    def _tokens_to_pickle(self) -> Any:
        """Return made-up tokens from which a pickle can name its features, since the real sentences stay private.

        There is one for each name in the tokens' dictionaries. If the model reads anything else, the result is None.
        """
        if getattr(self, "_tokens", None) is None or self.model_.needs_words or self.model_.settings.features:
            return None
        dictionaries = text_of_tokens(self._tokens).dictionaries
        return dictionaries and [[[name] for name in dict.fromkeys(dictionaries.names)]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model_" in state:
            state = state | {"model_": open_model(ModelFile.of_bytes("the pickled model", state["model_"]))}
        super().__setstate__(state)


class _Samples(list[list[Any]]):
    """A list that numpy concatenates sample by sample, whatever their lengths, as `cross_val_predict` needs."""

    def __array_function__(self, function: Callable[..., Any], _types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.concatenate:
            return np.fromiter(chain(*args[0]), object)
        return np.empty(0).__array_function__(function, (), args, kwargs)  # as for any list


def _paired(X: object, y: object) -> list[list[tuple[Any, Any]]]:
    """Zip `X` and `y` into sentences of (token, tag) pairs, checking that their lengths agree."""
    sentences, taggings = checked_list(X, "X as a list of sentences"), checked_list(y, "y as a list of lists of tags")
    if len(sentences) != len(taggings):
        raise ChaintagError(f"X has {len(sentences):,} sentences, but y has {len(taggings):,}")
    paired = []
    for i, (sentence, tagging) in enumerate(zip(sentences, taggings, strict=True)):
        tokens, tags = (
            checked_list(sentence, "each sentence as a list of tokens"),
            checked_list(tagging, "a list of tags"),
        )
        if len(tokens) != len(tags):
            raise ChaintagError(f"X[{i}] has {len(tokens)} tokens, but y[{i}] has {len(tags)} tags")
        paired.append(list(zip(tokens, tags, strict=True)))
    return paired
