"""Imports run one way, the numpy half never needs torch, and the dependencies are the four that graders have."""

import ast
import inspect
import sys
from graphlib import TopologicalSorter

import pytest
from conftest import ROOT, python

import chaintag

# Each may import only from those after it.
WAYS_IN = (
    "tag eval lexicon corpus hmm crf crf_neural tagger chaintag.__main__ chaintag.cli chaintag.sklearn "
    "chaintag.spacy chaintag.nn chaintag.api"
)
WITH_TORCH = "training models layers optimization batches trellis devices progress"
WITH_NUMPY = (
    "scoring inference features formats corpora compiled archive starter files process ranges errors old_pickles"
)
NUMPY_HALF = [*(f"chaintag.{name}" for name in WITH_NUMPY.split()), "integerize"]
ORDER = [*WAYS_IN.split(), *(f"chaintag.{name}" for name in WITH_TORCH.split()), *NUMPY_HALF, "logsumexp_safe"]

# The package loads these by path, beside a user's own files of the same names.
STAND_ALONE = {"tag", "hmm", "crf", "crf_neural"}
EXCEPTIONS = {
    "chaintag/__init__.py": set(ORDER),  # the public names, when they are first used
    "chaintag/models/induced_hmm.py": {"hmm"},  # for mypy alone
    "chaintag/models/tagger.py": {"chaintag.training"},  # the starter's `model.train`
    "chaintag/inference/frozen.py": {"chaintag"},  # for the one name in its pickles
}
EXTRAS = {
    "hub.py": {"transformers", "huggingface_hub"},
    "subword_table.py": {"huggingface_hub"},
    "transformer.py": {"tokenizers"},
    "compiled": {"numba", "llvmlite"},
    "errors.py": {"typeguard"},  # which no frozen model imports
    "parquet.py": {"pyarrow"},
    "sklearn.py": {"sklearn"},
    "spacy.py": {"spacy"},
    "report.py": {"matplotlib"},
    "sentence_breaks.py": {"sentencex"},
}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted([*ROOT.glob("*.py"), *ROOT.glob("chaintag/**/*.py")])
}


def unit(module):
    parts = module.split(".")
    return ".".join(parts[:2]) if parts[0] == "chaintag" else parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                named = f"{node.module}.{alias.name}"
                yield named if named in SOURCES else node.module


@pytest.mark.parametrize("module", SOURCES)
def test_imports(module):
    path, own = SOURCES[module], unit(module)
    below = ORDER[ORDER.index(own) :] if own in ORDER else []
    if own in STAND_ALONE:
        below = [name for name in below if name.startswith("chaintag")]
    allowed = {
        *below,
        *(["numpy"] if own in NUMPY_HALF else ["numpy", "torch", "tqdm", "typeguard", "chaintag"]),
        *EXCEPTIONS.get(path.relative_to(ROOT).as_posix(), ()),
        *EXTRAS.get(path.name, ()),
        *EXTRAS.get(path.parent.name, ()),
        *sys.stdlib_module_names,
    }
    assert set(map(unit, imports(path))) <= allowed


def test_no_file_imports_itself_by_way_of_others():
    """The package's own `__init__` is left out, since it imports nothing until it is used."""
    graph = {module: set(imports(path)) & SOURCES.keys() - {"chaintag"} for module, path in SOURCES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_importing_the_package_does_not_import_torch():
    code = "import sys, chaintag; assert chaintag.load and chaintag.FrozenTagger and 'torch' not in sys.modules"
    python("-c", code, cwd=ROOT, check=True)


METHODS = [getattr(chaintag.FrozenTagger, name) for name in ("tag", "annotate", "marginals", "spans")]


@pytest.mark.parametrize("function", [chaintag.train, chaintag.load, chaintag.evaluate, chaintag.sample_path, *METHODS])
def test_help_describes_each_argument(function):
    for name, parameter in inspect.signature(function).parameters.items():
        assert name == "self" or parameter.kind == parameter.VAR_KEYWORD or f" {name}: " in function.__doc__
