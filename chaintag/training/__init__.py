"""One training loop for every model, and the methods and objectives that it runs."""

from .calibration import fit_sharpness
from .em import EM
from .loop import Method, Run, Stopped
from .objectives import OBJECTIVES
from .optimizer import Optimizer, Rule
from .recipe import Recipe
from .sgd import SGD

__all__ = [
    "EM",
    "OBJECTIVES",
    "SGD",
    "Method",
    "Optimizer",
    "Recipe",
    "Rule",
    "Run",
    "Stopped",
    "fit_sharpness",
]
