"""The annotation tools: how to know each one's export, which of its records are labelled, and where a guess goes.

A guess never passes for a person's work. It goes where the tool keeps a model's suggestions, and people's labels then
stay as they were. If the tool has no such place, it replaces them, and the record loses its marks of approval.

To add a tool, subclass `Tool` and list it in `TOOLS`. If it is to be an --output_format, name it in cli/flags.py too.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any

from chaintag.formats.export_schema import SIGNATURES, Annotation, SpanLayer, is_prediction
from chaintag.formats.export_spans import (
    ANY,
    UTF16,
    GivenOffsets,
    JsonPath,
    OffsetUnits,
    SpanShape,
    children,
    get_path,
    is_column,
    keys_in,
)
from chaintag.formats.options import ModelHints

AGENT = "chaintag"  # the name that our guesses go under
GIVEN = "given labels"  # the name for labels that are offered for correction

Fields = dict[str, Any]

OBJECTS = SpanShape(("start",), ("end",), ("label",))

_ARGILLA_1 = ("annotation_agent", "prediction_agent", "status")  # its bookkeeping


class Tool:
    """An export of no tool that we know. Its own shape is all that there is to go by."""

    name = ""  # as an --output_format
    layer = SpanLayer()  # of people's labels, if no record shows it
    units = OffsetUnits()  # what its offsets count, unless its spans show otherwise
    imports_an_array = False  # or else JSON Lines
    has_scores = False  # whether a guess has its probability

    def wrote(self, records: Sequence[Fields], text: JsonPath, span_keys: Collection[str]) -> bool:
        """Whether these records are this tool's. `span_keys` are their keys that lead to any spans."""
        return True

    def usual_layer(self, hints: ModelHints) -> SpanLayer:
        """Return its `layer`, with the names that the model's training data had if that was this tool's."""
        trained_on = SpanLayer.from_json(hints.layout.spans_layer) if hints.layout.spans_layer else self.layer
        is_alike = trained_on.path[0] == self.layer.path[0] and trained_on.shape == self.layer.shape
        return (trained_on if is_alike else self.layer)._replace(counting=self.units)

    def choose_layer(self, layers: Sequence[SpanLayer]) -> SpanLayer | None:
        """Return the one of these layers that is known to be people's work, if the tool says which."""
        return None

    def annotation_of(self, record: Any, layer: SpanLayer) -> Annotation:
        """Return what people have made of a record."""
        return layer.annotation_of(record)

    def annotator_of(self, record: Any) -> Any:
        """Return who labelled a record, in an export that has a row for each annotator of a text."""
        return get_path(record, ("annotator",))

    def guess_layer(self, layer: SpanLayer, records: Sequence[Any], layers: Sequence[SpanLayer]) -> SpanLayer:
        """Return where guesses go: under the records' key for predictions, or a new one if they are signed."""
        objects = [record for record in records if isinstance(record, dict)]
        keys = dict.fromkeys(key for record in objects for key in record)
        for key in keys:
            holds_spans = all(each.get(key) in (None, "", []) or _is_nested(each[key]) for each in objects)
            if is_prediction((key,)) and not key.startswith("draft") and holds_spans and "agent" not in key:
                return next((each for each in layers if each.path == (key,)), layer._replace(path=(key,)))
        return layer._replace(path=("predictions",)) if keys.keys() & SIGNATURES else layer

    def has_our_guesses(self, record: Any, guess_layer: SpanLayer) -> bool:
        """Whether a record that is to be scored has a system's guesses, apart from any labels."""
        return is_prediction(guess_layer.path) and get_path(record, guess_layer.path[:1]) not in (None, "")

    def with_guesses(
        self, record: Any, guess_layer: SpanLayer, spans: Sequence[GivenOffsets], agent: str = AGENT
    ) -> Any:
        """Return the record with these guesses in their place."""
        record = guess_layer.with_spans(record, spans)
        if not is_prediction(guess_layer.path):
            return _without(record, ["answer"]) if _is_answered(record) else record
        agent_key = f"{guess_layer.path[0]}_agent"  # as in Argilla 1
        return record | {agent_key: agent} if agent_key in record else record

    def as_finished(self, record: Fields) -> Fields:
        """Return a new record, whose guesses are in truth people's labels, marked as that if the tool allows it."""
        return record

    def for_output_format(self) -> Tool:
        """Return the tool that writes this export for an --output_format, which need not keep its shape."""
        return self

    def for_import(self, record: Any, layer: SpanLayer, text_key: str) -> Any:
        """Return an exported record in a form that the tool will take back."""
        return record

    def fields_of(self, record: Fields) -> Fields:
        """Return the record's own data as one flat object, without the tool's bookkeeping."""
        is_argillas = "annotation_agent" in record
        return _without(record, [*SIGNATURES, *["answer"] * _is_answered(record), *_ARGILLA_1 * is_argillas])

    def new_record(self, text: str, fields: Fields) -> Fields:
        """Return a record that has a text and these other fields, and no labels."""
        key = str(self.layer.path[0])
        return {f"other_{name}" if name == key else name: value for name, value in fields.items()} | {"text": text}


class Doccano(Tool):
    """doccano has no place for guesses. Its editor counts UTF-16 units."""

    name = "doccano"
    units = OffsetUnits(UTF16)

    def wrote(self, records: Sequence[Fields], text: JsonPath, span_keys: Collection[str]) -> bool:
        has_its_spans = any(get_path(record, ("entities", 0, "start_offset")) is not None for record in records)
        return any(isinstance(record.get("Comments"), list) for record in records) or (
            has_its_spans and any("relations" in record for record in records)
        )

    def guess_layer(self, layer: SpanLayer, records: Sequence[Any], layers: Sequence[SpanLayer]) -> SpanLayer:
        return layer


class Prodigy(Tool):
    """In Prodigy, guesses are the `spans` of a task that has no `answer`."""

    name = "prodigy"
    layer = SpanLayer(("spans",), OBJECTS)

    _OUR_MARK = "_guessed_by"  # without it, a task of ours would look like any labelled record
    _OF_AN_ANSWER = ("answer", "_annotator_id", "_session_id", "_timestamp", "_task_hash", "_is_binary")

    def wrote(self, records: Sequence[Fields], text: JsonPath, span_keys: Collection[str]) -> bool:
        has_its_marks = any(_is_answered(each) or each.keys() & {"_input_hash", self._OUR_MARK} for each in records)
        return has_its_marks and ("spans" in span_keys or not span_keys)

    def choose_layer(self, layers: Sequence[SpanLayer]) -> SpanLayer | None:
        return next((layer for layer in layers if layer.path == self.layer.path), None)

    def annotation_of(self, record: Any, layer: SpanLayer) -> Annotation:
        is_on_one_span = get_path(record, ("_is_binary",)) is True  # such a verdict says nothing of the other words
        return layer.annotation_of(record) if _is_answered(record) and not is_on_one_span else Annotation(None)

    def annotator_of(self, record: Any) -> Any:
        return get_path(record, ("_annotator_id",)) or get_path(record, ("_session_id",))

    def guess_layer(self, layer: SpanLayer, records: Sequence[Any], layers: Sequence[SpanLayer]) -> SpanLayer:
        return layer

    def with_guesses(
        self, record: Any, guess_layer: SpanLayer, spans: Sequence[GivenOffsets], agent: str = AGENT
    ) -> Any:
        task: dict[Any, Any] = _without(guess_layer.with_spans(record, spans), self._OF_AN_ANSWER) | {
            self._OUR_MARK: agent
        }
        tokens = [(get_path(each, ("start",)), get_path(each, ("end",))) for _, each in children(task.get("tokens"))]
        starts = {start: number for number, (start, _) in enumerate(tokens)}
        ends = {end: number for number, (_, end) in enumerate(tokens)}
        if guess_layer.shape[:2] != OBJECTS[:2] or None in starts or not tokens:
            return task
        if not all(span.start in starts and span.end in ends for span in spans):
            return _without(task, ["tokens"])  # Prodigy refuses a span that cuts a token, but can tokenise anew
        key = guess_layer.path[0]
        placed = [each | {"token_start": starts[each["start"]], "token_end": ends[each["end"]]} for each in task[key]]
        return task | {key: placed}

    def as_finished(self, record: Fields) -> Fields:
        return _without(record, [self._OUR_MARK]) | {"answer": "accept"}

    def fields_of(self, record: Fields) -> Fields:
        return _without(record, [*self._OF_AN_ANSWER, self._OUR_MARK, "_input_hash", "_view_id"])


class LabelStudio(Tool):
    """In Label Studio, guesses are a task's `predictions`. It takes any annotation for finished work."""

    name = "label-studio"
    imports_an_array = has_scores = True
    _SHAPE = SpanShape(("value", "start"), ("value", "end"), ("value", "labels", 0), ("value", "text"))
    layer = SpanLayer(("annotations", ANY, "result"), _SHAPE)

    def wrote(self, records: Sequence[Fields], text: JsonPath, span_keys: Collection[str]) -> bool:
        return text[0] == "data" and len(text) > 1 and {*span_keys} <= {"annotations", "predictions", "drafts"}

    def guess_layer(self, layer: SpanLayer, records: Sequence[Any], layers: Sequence[SpanLayer]) -> SpanLayer:
        """A guess names the same controls of the labelling interface as the given spans do, or else the usual ones."""
        controls = {"from_name": "label", "to_name": "text", "type": "labels"}
        controls |= {key: name for key in controls if (name := get_path(layer.example, (key,)))}
        return SpanLayer(("predictions", ANY, "result"), self._SHAPE, controls, layer.counting)

    def has_our_guesses(self, record: Any, guess_layer: SpanLayer) -> bool:
        return get_path(record, ("predictions", 0, "model_version")) == AGENT

    def with_guesses(
        self, record: Any, guess_layer: SpanLayer, spans: Sequence[GivenOffsets], agent: str = AGENT
    ) -> Any:
        result = [self._SHAPE.written(span, guess_layer.example) for span in spans]
        prediction: Fields = {"model_version": agent, "result": result}
        if scores := _scores(spans):
            result[:] = [item | {"score": score} for item, score in zip(result, scores, strict=True)]
            prediction["score"] = round(sum(scores) / len(scores), 6)
        others = [each for each in record.get("predictions") or () if each.get("model_version") != AGENT]
        return record | {"predictions": [prediction, *others]}

    def as_finished(self, record: Fields) -> Fields:
        return {"data": record["data"], "annotations": [{"result": record["predictions"][0]["result"]}]}

    def annotator_of(self, record: Any) -> Any:
        return super().annotator_of(record) or get_path(record, ("annotations", 0, "completed_by"))

    def for_import(self, record: Any, layer: SpanLayer, text_key: str) -> Any:
        """An export lists predictions by their ids alone, which an import refuses."""
        if not isinstance(get_path(record, ("predictions",)), list):
            return record
        return record | {"predictions": [each for each in record["predictions"] if isinstance(each, dict)]}

    def fields_of(self, record: Fields) -> Fields:
        return {key: record[key] for key in ["id"] if key in record} | record["data"]

    def new_record(self, text: str, fields: Fields) -> Fields:
        return {"data": fields | {"text": text}}


class LabelStudioMin(LabelStudio):
    """Label Studio's JSON-MIN, which is flat. Its spans cannot be imported, so it is written back as whole tasks."""

    layer = SpanLayer(("label",), SpanShape(("start",), ("end",), ("labels", 0), ("text",)))

    _BOOKKEEPING = (*SIGNATURES, "created_at", "updated_at", "lead_time")

    def wrote(self, records: Sequence[Fields], text: JsonPath, span_keys: Collection[str]) -> bool:
        has_its_spans = any(get_path(record, (key, 0, "labels", 0)) for record in records for key in span_keys)
        is_signed = any(record.keys() & SIGNATURES for record in records)
        return len(text) == 1 and is_signed and (has_its_spans or any("annotation_id" in each for each in records))

    def guess_layer(self, layer: SpanLayer, records: Sequence[Any], layers: Sequence[SpanLayer]) -> SpanLayer:
        return super().guess_layer(layer._replace(example={"from_name": layer.path[0]}), records, layers)

    def for_import(self, record: Any, layer: SpanLayer, text_key: str) -> Any:
        if not isinstance(record, dict):
            return record
        key = layer.path[0]
        task = {"data": _without(record, [*self._BOOKKEEPING, key])}
        items = layer.annotation_of(record).items
        if items is None:
            return task
        result = [{"from_name": key, "to_name": "text", "type": "labels", "value": item} for item in items]
        signature = {"completed_by": record["annotator"]} if record.get("annotator") else {}
        return task | {"annotations": [signature | {"result": result}]}

    def fields_of(self, record: Fields) -> Fields:
        return _without(record, self._BOOKKEEPING)


class Argilla(Tool):
    """In Argilla 2, guesses are a record's `suggestions`, under the name of the question that they answer."""

    name = "argilla"
    imports_an_array = has_scores = True
    layer = SpanLayer(("responses", "ner", ANY, "value"), OBJECTS)

    def wrote(self, records: Sequence[Fields], text: JsonPath, span_keys: Collection[str]) -> bool:
        return text[0] == "fields" and len(text) > 1 and {*span_keys} <= {"responses", "suggestions"}

    def annotation_of(self, record: Any, layer: SpanLayer) -> Annotation:
        """A pending record is not labelled, unless it has a response that is marked as submitted."""
        responses = children(get_path(record, layer.path[:2]))
        is_submitted = any(get_path(response, ("status",)) == "submitted" for _, response in responses)
        is_pending = get_path(record, ("status",)) == "pending"
        return Annotation(None) if is_pending and not is_submitted else layer.annotation_of(record)

    def guess_layer(self, layer: SpanLayer, records: Sequence[Any], layers: Sequence[SpanLayer]) -> SpanLayer:
        paths = [each.path for each in [*[layer] * (layer in layers), *layers, layer]]
        question = next((keys_in(path)[1] for path in paths if len(keys_in(path)) > 2), "ner")
        return SpanLayer(("suggestions", question, "value"), OBJECTS, None, layer.counting)

    def has_our_guesses(self, record: Any, guess_layer: SpanLayer) -> bool:
        return get_path(record, (*guess_layer.path[:2], "agent")) == AGENT

    def with_guesses(
        self, record: Any, guess_layer: SpanLayer, spans: Sequence[GivenOffsets], agent: str = AGENT
    ) -> Any:
        score = {"score": scores} if (scores := _scores(spans)) else {}
        suggestion = {"value": [OBJECTS.written(span, None) for span in spans], **score, "agent": agent}
        return record | {"suggestions": {**(record.get("suggestions") or {}), guess_layer.path[1]: suggestion}}

    def fields_of(self, record: Fields) -> Fields:
        return {key: record[key] for key in ["id"] if key in record} | record["fields"] | (record.get("metadata") or {})

    def new_record(self, text: str, fields: Fields) -> Fields:
        id = {"id": fields["id"]} if fields.get("id") not in (None, "") else {}
        metadata = _without(fields, ["id"])
        return id | {"fields": {"text": text}} | ({"metadata": metadata} if metadata else {})


class FlatArgilla(Tool):
    """Argilla 2's flattened export, with keys such as `ner.responses`, `ner.responses.status` and `ner.suggestion`."""

    has_scores = True
    layer = SpanLayer(("ner.responses", ANY), OBJECTS)

    def wrote(self, records: Sequence[Fields], text: JsonPath, span_keys: Collection[str]) -> bool:
        return any(self.is_its_key(key) for record in records for key in record)

    @staticmethod
    def is_its_key(key: str) -> bool:
        return ".responses" in key or ".suggestion" in key

    def for_output_format(self) -> Tool:
        return _UnflattenedArgilla()

    def annotation_of(self, record: Any, layer: SpanLayer) -> Annotation:
        key = layer.path[0]
        responses = [spans for _, spans in children(get_path(record, (key,)))]
        if statuses := get_path(record, (f"{key}.status",)):
            responses = [spans for spans, status in zip(responses, statuses, strict=False) if status == "submitted"]
        elif get_path(record, ("status",)) == "pending":
            responses = []
        return Annotation(responses[0] or [], True, len(responses)) if responses else Annotation(None)

    def guess_layer(self, layer: SpanLayer, records: Sequence[Any], layers: Sequence[SpanLayer]) -> SpanLayer:
        question = str((layer if layer in layers or not layers else layers[0]).path[0]).partition(".")[0]
        return SpanLayer((f"{question}.suggestion",), OBJECTS, None, layer.counting)

    def has_our_guesses(self, record: Any, guess_layer: SpanLayer) -> bool:
        return get_path(record, (f"{guess_layer.path[0]}.agent",)) == AGENT

    def with_guesses(
        self, record: Any, guess_layer: SpanLayer, spans: Sequence[GivenOffsets], agent: str = AGENT
    ) -> Any:
        key, value = guess_layer.path[0], [OBJECTS.written(span, None) for span in spans]
        return record | {key: value, f"{key}.score": _scores(spans) or None, f"{key}.agent": agent}

    def fields_of(self, record: Fields) -> Fields:
        return {key: value for key, value in record.items() if "." not in key and key not in ("status", "_server_id")}


class _UnflattenedArgilla(FlatArgilla):
    """A flattened export that is written back nested, as `Record.from_dict` takes it."""

    name = "argilla"

    def for_import(self, record: Any, layer: SpanLayer, text_key: str) -> Any:
        fields = self.fields_of(record)
        nested = Argilla().new_record("", _without(fields, [text_key])) | {"fields": {text_key: fields.get(text_key)}}
        responses = {}
        for key in [key for key in record if key.endswith(".responses") and isinstance(record[key], list)]:
            users, statuses = (record.get(f"{key}.{part}") or () for part in ("users", "status"))
            responses[key.removesuffix(".responses")] = [
                {"value": value, "user_id": user} | ({"status": status} if status else {})
                for value, user, status in zip_longest(record[key], users, statuses)
            ]
        return nested | {"responses": responses}

    def with_guesses(
        self, record: Any, guess_layer: SpanLayer, spans: Sequence[GivenOffsets], agent: str = AGENT
    ) -> Any:
        question = str(guess_layer.path[0]).removesuffix(".suggestion")
        return Argilla().with_guesses(record, SpanLayer(("suggestions", question)), spans, agent)


# An export is the first one's that `wrote` it.
TOOLS = (LabelStudio(), LabelStudioMin(), Argilla(), FlatArgilla(), Prodigy(), Doccano(), Tool())


def tool_named(name: str) -> Tool:
    return next(tool for tool in TOOLS if tool.name == name)


def _is_answered(record: Any) -> bool:
    """Whether a record has Prodigy's verdict."""
    return get_path(record, ("answer",)) in ("accept", "reject", "ignore")


def _is_nested(value: Any) -> bool:
    return isinstance(value, list) and not is_column(value)


def _scores(spans: Sequence[GivenOffsets]) -> list[float]:
    return [span.confidence for span in spans if span.confidence is not None]


def _without(record: Fields, keys: Collection[Any]) -> Fields:
    return {key: value for key, value in record.items() if key not in keys}
