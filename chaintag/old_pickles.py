"""Opening what release 0db5609 pickled.

Those pickles hold a model's objects themselves, so they name that release's private modules, classes and attributes.
This file says what each is called now. A class in one of these modules may be renamed only with an entry here, and
likewise an attribute of its instances. Later pickles hold only the bytes of a model file.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module of today, and the old ones that it took in
_MODULES = {
    "corpora.counts": ["corpora.word_counts"],
    "corpora.metadata": ["corpora.layout"],
    "corpora.rule_tokenizer": ["corpora.cutting.rules"],
    "features.external": ["features.clues"],
    "features.extract": ["features.plan"],
    "features.hashing": ["features.lookup"],
    "features.places": ["features.runs"],
    "features.tokenizer": ["features.boundaries"],
    "inference.base": ["tagging.settings", "tagging.state"],
    "inference.numpy_trellis": ["frozen.chain"],
    "inference.frozen": ["frozen.baseline", "frozen.models", "frozen.tagger"],
    "inference.frozen_scores": ["frozen.feature_scores", "frozen.memo", "frozen.parameters", "frozen.word_scores"],
    "inference.pipeline": ["tagging.agreement", "tagging.table_model"],
    "inference.tokenizer": ["frozen.tokenizer"],
    "layers.context_vectors": ["layers.features.contexts"],
    "layers.embeddings": ["layers.lexicon", "layers.word_attributes"],
    "layers.encoders": [
        "layers.encoders.attention",
        "layers.encoders.characters",
        "layers.encoders.convolution",
        "layers.encoders.recurrent",
    ],
    "layers.feature_scores": ["layers.features.clues", "layers.features.dictionaries", "layers.features.scores"],
    "layers.hmm_estimation": ["layers.features.guesser"],
    "layers.hub": ["layers.pretrained.loading"],
    "layers.lemma_network": ["lemmas.copy_network", "lemmas.numbering"],
    "layers.sparse": ["layers.features.tables"],
    "layers.transformer": [
        "layers.pretrained.encoder",
        "layers.pretrained.memo",
        "layers.pretrained.subwords",
    ],
    "layers.transitions": ["layers.tag_parts"],
    "layers.word_classes": ["layers.features.classes"],
    "models.awesome_hmm": ["layers.markov.backoff"],
    "models.induced_hmm": ["layers.markov.unknown_words"],
    "models.lemmatiser": ["lemmas.habits", "lemmas.lemmatiser", "lemmas.speller"],
    "models.pipeline": ["core.multi_model"],
    "models.tagger": ["models.annotator"],
    "optimization.config": ["optimization.recipe"],
    "starter": ["runtime.starter"],
    **{f"starter.{name}": [f"runtime.starter.{name}"] for name in ("hmm", "crf", "crf_neural")},
}
_CLASSES = {
    "Case": "LemmaInput",
    "ClueFeatures": "ExternalKeys",
    "Clues": "ExternalFeatures",
    "Habits": "LemmaHeuristics",
    "MultiModel": "TrainablePipeline",
    "Plan": "FeaturePlan",
    "Recipe": "TrainConfig",
    "TableModel": "Pipeline",
    "Tokenizer": "LearnedTokenizer",
    "TokenLore": "TokenStats",
}
_ATTRIBUTES = {"leader": "encoder_owner", "is_settled": "is_training", "lore": "stats"}

_NEW_MODULE = {f"chaintag.{old}": f"chaintag.{new}" for new, olds in _MODULES.items() for old in olds}


def install() -> None:
    """Let Python import the old modules. The finder comes last, so it is asked only for one that does not exist."""
    sys.meta_path.append(_OldModuleFinder())


def with_new_names(attributes: dict[str, Any]) -> dict[str, Any]:
    """A pickled object's attributes, under today's names."""
    return {_ATTRIBUTES.get(name, name): value for name, value in attributes.items()}


class _OldModuleFinder:
    """Makes a stand-in for each old module, which looks its names up in the new one, and for the folders around it."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_old = any(f"{old}.".startswith(f"{name}.") for old in _NEW_MODULE)
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave that to Python."""

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> Any:
            if name.startswith("__"):  # Python's own probing, which must import nothing
                raise AttributeError(name)
            return getattr(import_module(_NEW_MODULE[module.__name__]), _CLASSES.get(name, name))

        if module.__name__ in _NEW_MODULE:
            vars(module)["__getattr__"] = look_up
