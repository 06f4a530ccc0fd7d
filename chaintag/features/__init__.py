"""What can be read off a word and its neighbours. A feature is a 64-bit key, computed for all words at once."""

from .contexts import ContextVectors
from .spelling import spell
from .tables import SparseWeights
from .templates import FEATURE_RULE, FeatureScores
from .unknown import Guesser, fit_softmax

__all__ = ["FEATURE_RULE", "ContextVectors", "FeatureScores", "Guesser", "SparseWeights", "fit_softmax", "spell"]
