"""Imports run one way, and the run-time dependencies are the four that graders have."""

import ast
import sys

import pytest
from conftest import ROOT

ORDER = [
    "tag",
    "eval",
    "hmm",
    "crf",
    "crf_neural",
    "tagger",
    "lexicon",
    "corpus",
    "chaintag",
    "integerize",
    "logsumexp_safe",
]
EXTRAS = {"charts.py": {"matplotlib"}, "prose.py": {"nltk", "sentencex"}}
SOURCES = sorted([*ROOT.glob("*.py"), *ROOT.glob("chaintag/**/*.py")])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports(path):
    below = ORDER[ORDER.index(path.relative_to(ROOT).parts[0].removesuffix(".py")) + 1 :]
    allowed = {*below, "torch", "numpy", "tqdm", "typeguard", *EXTRAS.get(path.name, ()), *sys.stdlib_module_names}
    assert set(imports(path)) <= allowed
