"""Imports run one way, and the run-time dependencies are the four that graders have."""

import ast
import sys

import pytest
from conftest import ROOT, python

# Each may import only from those after it.
ORDER = [
    "tag",
    "eval",
    "lexicon",
    "corpus",
    "hmm",
    "crf",
    "crf_neural",
    "tagger",
    "chaintag.__main__",
    "chaintag.cli",
    "chaintag",
    "chaintag.sklearn",
    "chaintag.api",
    "chaintag.models",
    "chaintag.training",
    "chaintag.scoring",
    "chaintag.core",
    "chaintag.lemmas",
    "chaintag.layers",
    "chaintag.induction",
    "chaintag.optimization",
    "chaintag.corpora",
    "chaintag.trellis",
    "chaintag.compiled",
    "chaintag.runtime",
    "chaintag.errors",
    "integerize",
    "logsumexp_safe",
]
# The package loads these by path, beside a user's own files of the same names.
STAND_ALONE = {"tag", "hmm", "crf", "crf_neural"}
EXTRAS = {
    "pretrained": {"transformers", "tokenizers", "huggingface_hub"},
    "compiled": {"numba", "llvmlite"},
    "sklearn.py": {"sklearn"},
    "charts.py": {"matplotlib"},
    "tokenizer.py": {"nltk", "sentencex"},
}
SOURCES = sorted([*ROOT.glob("*.py"), *ROOT.glob("chaintag/**/*.py")])


def unit(module):
    parts = module.removesuffix(".__init__").split(".")
    return ".".join(parts[:2]) if parts[0] == "chaintag" else parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (unit(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                named = unit(f"{node.module}.{alias.name}")
                yield named if named in ORDER else unit(node.module)


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports(path):
    own = unit(".".join(path.relative_to(ROOT).with_suffix("").parts))
    below = ORDER[ORDER.index(own) :]
    if own in STAND_ALONE:
        below = [name for name in below if name.startswith("chaintag")]
    allowed = {
        *below,
        "torch",
        "numpy",
        "tqdm",
        "typeguard",
        *EXTRAS.get(path.name, ()),
        *EXTRAS.get(path.parent.name, ()),
        *sys.stdlib_module_names,
    }
    assert set(imports(path)) <= allowed


def test_importing_the_package_does_not_import_torch():
    python(
        "-c", "import sys, chaintag; assert chaintag.ChaintagError and 'torch' not in sys.modules", cwd=ROOT, check=True
    )
