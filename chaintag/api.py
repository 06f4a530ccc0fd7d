"""The package's functions other than `train`: `load`, `evaluate`, `sample_path`, `score` and `suspects`.

torch is imported only for a model that needs it. So `score`, which uses no model, never imports it, and nor do the
others with a frozen model.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from chaintag import archive, files
from chaintag.corpora.strings import column_names
from chaintag.corpora.tags import mostly_in_tagset
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError, require_torch
from chaintag.files import StrPath
from chaintag.formats.base import HALF
from chaintag.formats.load import ColumnNames, Data, are_paths, as_list, read_data
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.inference.frozen import FrozenTagger, frozen_pipeline, reason_for_torch
from chaintag.inference.methods import TaggingMethods
from chaintag.inference.model_file import ModelFile
from chaintag.inference.pipeline import Pipeline
from chaintag.scoring import scorer

if TYPE_CHECKING:  # and otherwise only where they are used, so that a frozen model starts sooner
    from chaintag.scoring.compare import Comparison
    from chaintag.scoring.suspects import Suspects

log = logging.getLogger(__name__)


def load(path: StrPath, device: Any = "cpu", *, frozen: bool = False, cls: type | None = None) -> Any:
    """Open a saved model, of whatever kind it is. That runs no code from the file, and uses no network.

    Args:
        path: The model's file.
        device: "cpu", "cuda", "mps" or a `torch.device`.
        frozen: Whether to give a `FrozenTagger`, which cannot be trained, starts at once and needs only numpy.
            A first-order HMM, a plain CRF and `crf-awesome` can be frozen, unless their code was edited.
        cls: Private.

    Returns:
        A `Tagger`, an `Annotator` if the model fills several columns or gives lemmas, or a `FrozenTagger`.
    """
    if not isinstance(path, str | os.PathLike):
        raise ChaintagError(f"load() takes the path of a model's file, not {path!r:.60}")
    if frozen:
        if str(device) != "cpu":
            raise ChaintagError(f"a frozen model runs on the cpu, not on {device}")
        return FrozenTagger(archive.load_bytes(path), path)

    require_torch("Loading a model without frozen=True")
    from chaintag.devices import find_device
    from chaintag.models.kinds import open_model

    found = find_device("gpu" if device is True else device or "cpu")  # before the slower work of loading
    return open_model(ModelFile.read(path), cls).to(found)


def evaluate(
    model: TaggingMethods,
    data: Data,
    decoder: str = "viterbi",
    *,
    format: str = "auto",
    column: ColumnNames | None = None,
    word_column: str | int | None = None,
    encoding: str | None = None,
    labels: str | Iterable[str] | None = None,
    unlabelled: str | None = None,
    **unknown: NoReturn,
) -> dict[str, Any]:
    """Tag some data, and score the model against the data's own tags.

    Args:
        model: Any model, trainable or frozen.
        data: A path, a list of paths, a `TaggedCorpus`, sentences of (word, tag or None), or records, as for `train`.
        decoder: "viterbi", "posterior" or "sample".
        format: The files' format, if it is not to be detected: "slash", "columns", "conllu" or "jsonl".
        column: The files' column of tags, by name or by number from 1.
        word_column: Their column of words, likewise.
        encoding: Their encoding, if it is neither UTF-8 nor UTF-16.
        labels: Names for their tags 0, 1, ..., if the model does not remember them.
        unlabelled: What an empty list of spans means: "outside", which is the default, or "raw".

    Returns:
        The dictionary that `--metrics` writes: `accuracy`, `cross_entropy`, `spans` and so on.
    """
    if not isinstance(model, TaggingMethods):
        raise ChaintagError(f"evaluate() takes a model and then its data, but the first was {model!r:.60}")
    if unknown:
        raise ChaintagError(f"evaluate() has no keyword {min(unknown)!r}")
    pipeline = model._pipeline
    read_options = ReadOptions.from_python(format, column, encoding, word_column, labels, unlabelled)
    text = read_data(data, read_options, pipeline.hints)
    return scorer.evaluate(pipeline, text, decoder)


def sample_path(name: str) -> Path:
    """Return the path of one of the small data files that come with chaintag.

    Args:
        name: "icsup", "icdev" or "icraw", or the model-labelled sample's "ensup", "endev" or "enraw".
    """
    if name not in files.SAMPLE_FILES:
        raise ChaintagError(f"there is no sample {name!r}; the samples are {', '.join(files.SAMPLE_FILES)}")
    return files.SAMPLE_FILES[name]


def unpickled(data: bytes, device: str | None, subclass: type | None) -> Any:
    """Return the model whose file was pickled as `data`. A frozen model has no `device`."""
    name = "the pickled model"
    if device is None:
        return FrozenTagger(data, name)
    require_torch("Unpickling a model that is not frozen")
    from chaintag.models.kinds import open_pickled

    return open_pickled(ModelFile.of_bytes(name, data), device, subclass)


def pipeline_for_tagging(saved: ModelFile) -> Pipeline[Any]:
    """Open a model for a caller that only tags: frozen if that gives the same tags, or if torch is not installed."""
    if not (reason := reason_for_torch(saved)):
        return frozen_pipeline(saved)
    require_torch(reason)
    from chaintag.models.kinds import open_pipeline

    return open_pipeline(saved)


# Scoring any systems' tags against the gold ones


def score(
    gold: Data,
    *systems: Data,
    format: str = "auto",
    column: ColumnNames | None = None,
    word_column: str | int | None = None,
    encoding: str | None = None,
    labels: str | Iterable[str] | None = None,
    unlabelled: str | None = None,
) -> dict[str, Any]:
    """Score the output of one or more systems, and compare them.

    Args:
        gold: Data as for `train`, or just a list of tags for each sentence.
        *systems: The same sentences as each system has tagged them, likewise. With none, `gold` is a file whose
            last two columns are the gold tags and the predicted ones.
        format: The gold file's format, if it is not to be detected.
        column: Its column of tags, by name or by number from 1; or a list of those.
        word_column: Its column of words.
        encoding: The files' encoding, if it is neither UTF-8 nor UTF-16.
        labels: Names for the tags 0, 1, ...
        unlabelled: What an empty list of gold spans means: "outside", which is the default, or "raw".

    Returns:
        The dictionary that `--score` writes to `--metrics`: the first system's `accuracy`, `spans` and so on,
        each one's under `systems`, and their `differences`.
    """
    read_options = ReadOptions.from_python(format, column, encoding, word_column, labels, unlabelled)
    return compare(gold, systems, read_options).metrics()


def compare(gold: Data, systems: Iterable[Data], read_options: ReadOptions) -> Comparison:
    """Compare each system's tags with the gold ones. With no systems, `gold` is a file that holds both."""
    from chaintag.scoring.compare import Comparison, SystemOutputs, read_gold_and_predicted, read_options_for_outputs

    read_options = replace(read_options, with_origins=True)
    named = _by_name(systems)
    if named:
        gold_text = _read_for_scoring(gold, read_options, ModelHints(), chooses_rules=True)
        outputs = {
            name: _read_for_scoring(data, *read_options_for_outputs(read_options, gold_text))
            for name, data in named.items()
        }
        return Comparison(SystemOutputs(gold_text, outputs))
    if not isinstance(gold, str | os.PathLike):
        raise ChaintagError("score() needs the gold data and then a system's, or the path of one file with both")
    return Comparison(read_gold_and_predicted(gold, read_options))


def _by_name(systems: Iterable[Data]) -> dict[str, Data]:
    """Give each system a distinct name: its path if it has one, or else its number."""
    named: dict[str, Data] = {}
    for number, data in enumerate(systems, 1):
        name = os.fspath(data) if isinstance(data, str | os.PathLike) else f"system {number}"
        named[f"{name} ({number})" if name in named else name] = data
    return named


def _read_for_scoring(
    data: Data, read_options: ReadOptions, hints: ModelHints, chooses_rules: bool = False
) -> TokenTable:
    """Read gold data or a system's output. Sentences that are only tags get empty words."""
    items = as_list(data)
    if isinstance(items, list) and not are_paths(items) and all(map(_is_only_tags, items)):
        items = [[("", tag) for tag in tags] for tags in items]
    return read_data(items, read_options, hints, chooses_rules)


def _is_only_tags(sentence: Any) -> bool:
    if isinstance(sentence, str | Mapping) or not (isinstance(sentence, Iterable) and hasattr(sentence, "__len__")):
        return False
    return all(isinstance(item, str) or not isinstance(item, Iterable) for item in sentence)


# Finding the sentences whose tags are most likely wrong


def suspects(
    data: Data,
    model: TaggingMethods | None = None,
    *,
    format: str = "auto",
    column: ColumnNames | None = None,
    word_column: str | int | None = None,
    encoding: str | None = None,
    labels: str | Iterable[str] | None = None,
    unlabelled: str | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Rank the sentences whose given tags are most likely wrong.

    Args:
        data: Tagged data, as for `train`.
        model: The judge. Without one, each fifth of the data is judged by a new model of the rest.
        format: The files' format, if it is not to be detected.
        column: Their column of tags, by name or by number from 1; or a list of those.
        word_column: Their column of words.
        encoding: Their encoding, if it is neither UTF-8 nor UTF-16.
        labels: Names for the tags 0, 1, ...
        unlabelled: What an empty list of spans means: "outside", which is the default, or "raw".
        **options: Keywords of `train`, for those new models.

    Returns:
        A dictionary for each sentence that would be tagged otherwise, as `--suspects` writes it, the likeliest
        mistake first. For a program's own sentences, `file` is None and `line` counts them from 1.
    """
    read_options = ReadOptions.from_python(format, column, encoding, word_column, labels, unlabelled)
    if model is None:
        return suspects_by_cross_validation(data, read_options, options).ranking()
    if not isinstance(model, TaggingMethods):
        raise ChaintagError(f"suspects() takes the data and then any model, but the second was {model!r:.60}")
    if options:
        raise ChaintagError(
            f"suspects() trains nothing when it is given a model, so it has no keyword {min(options)!r}"
        )
    return suspects_by_model(data, read_options, model._pipeline).ranking()


def suspects_by_cross_validation(data: Data, read_options: ReadOptions, options: dict[str, Any]) -> Suspects:
    """Find the suspects, judging each part of the data by a model that is trained on the rest with `options`."""
    require_torch("Cross-validation")
    from chaintag.models.kinds import without_empty_columns
    from chaintag.training.train import cross_validate

    if refused := options.keys() & {"dev", "save_path", "teacher", "states"}:
        raise ChaintagError(f"{min(refused)} does not apply to the cross-validation for suspects")
    hints = ModelHints().with_features(column_names(options.get("features") or ()))
    text = _read_with_origins(data, read_options.for_training(tokenizer=False), hints)
    text = without_empty_columns(text, read_options)
    if text.has_only_lemmas:
        raise ChaintagError("--suspects cannot judge lemmas, which have no probabilities")
    text = text.without_lemmas()
    if len(text.targets) == 1:
        text = text.of_column(*text.targets)
    return _logged(cross_validate(text, options | {"encoding": read_options.encoding}))


def suspects_by_model(data: Data, read_options: ReadOptions, model: Pipeline[Any]) -> Suspects:
    """Find the suspects, as judged by a model that is already trained."""
    from chaintag.scoring.suspects import Suspects

    text = _read_with_origins(data, read_options, model.hints)
    columns = [(each, text.of_column(name)) for name, each in model.models.items()]
    tagged = [(each, gold.select(~gold.raw)) for each, gold in columns if gold.has_tags]
    if columns and not any(
        each.induces_tags or mostly_in_tagset(gold.given_tags(), each.counts.tags) for each, gold in tagged
    ):
        raise ChaintagError("--suspects has nothing to judge: the data has none of the model's tags")
    if any(each.counts.has_counted(gold).mean() > HALF for each, gold in tagged):
        log.warning("The model was trained on this data, so it has learned its mistakes; to find those, use --train")
    found = Suspects()
    found.judge(model, text)
    return _logged(found)


def _read_with_origins(data: Data, read_options: ReadOptions, hints: ModelHints) -> TokenTable:
    """Read the data, with the file and line that each sentence came from."""
    text = read_data(data, replace(read_options, with_origins=True), hints, chooses_rules=read_options.to_learn)
    return replace(text, origins=list(map(text.origin_of, range(len(text)))))  # so a subset keeps its line numbers


def _logged(found: Suspects) -> Suspects:
    for remark in found.remarks():
        log.warning(remark)
    log.info(f"Found {len(found.ranking()):,} suspects among {found.sentences:,} sentences")
    return found
