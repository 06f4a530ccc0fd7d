"""Each annotation tool gets our guesses where it keeps a model's, and its own marks say what is labelled."""

import json
import os
import random
import subprocess
from pathlib import Path

import exports
import pytest

import chaintag
from corpus import TaggedCorpus

TOOLS = ["doccano", "label-studio", "prodigy", "argilla", "brat"]
TEXT, SPANS = exports.document("we met [Ada Byron|PER] near [Leeds|LOC], then.")
GIVEN = exports.objects(SPANS[:1])  # a person has missed one
FOUND = exports.objects(SPANS)


def records_in(path):
    written = Path(path).read_text("utf-8")
    return json.loads(written) if written.startswith("[") else list(map(json.loads, written.split("\n")[:-1]))


def are_labelled(*records, **options):
    Path("f").write_text(exports.lines(records))
    return [sentence.is_supervised() for sentence in TaggedCorpus("f", **options)]


def texts_ids_and_guesses(tool, path):
    """What the tool itself would take from our output, by its own rules."""
    if tool == "brat":
        for file in sorted(Path(path).glob("*.txt")):
            text, spans = file.read_bytes().decode(), []
            for line in file.with_suffix(".ann").read_text("utf-8").splitlines():
                type, *offsets = line.split("\t")[1].replace(";", " ").split()
                spans.append([int(offsets[0]), int(offsets[-1]), type])
            yield text, file.stem, spans
        return
    for record in records_in(path):
        if tool == "doccano":
            units = record["text"].encode("utf-16-le")
            place = lambda offset: len(units[: 2 * offset].decode("utf-16-le"))  # noqa: B023, E731
            yield record["text"], record.get("id"), [[place(s), place(e), t] for s, e, t in record["label"]]
        elif tool == "label-studio":
            values = [item["value"] for item in record["predictions"][0]["result"]]
            yield (
                record["data"]["text"],
                record["data"].get("id"),
                [[v["start"], v["end"], *v["labels"]] for v in values],
            )
        elif tool == "prodigy":
            yield record["text"], record.get("id"), [list(span.values()) for span in record["spans"]]
        else:
            spans = record["suggestions"]["ner"]["value"]
            yield record["fields"]["text"], record.get("id"), [list(span.values()) for span in spans]


def write_texts(kind, texts):
    """Write bare texts with the ids d0, d1, ..., and return the name of the file."""
    records = [{"id": f"d{i}", "note": "[1,000]", "text": text} for i, text in enumerate(texts)]
    if kind == "folder":
        Path("f").mkdir()
        for record in records:
            Path("f", f"{record['id']}.txt").write_bytes(record["text"].encode())
    elif kind == "parquet":
        pyarrow = pytest.importorskip("pyarrow.parquet")
        pyarrow.write_table(pytest.importorskip("pyarrow").Table.from_pylist(records), "f")
    elif kind == "xml":
        escaped = [exports.marked_up(text, []).replace("\r", "&#13;") for text in texts]
        rows = "".join(f'<doc id="d{i}">{text}</doc>\n' for i, text in enumerate(escaped))
        Path("f").write_text(f'<?xml version="1.0"?>\n<all>\n{rows}</all>\n', "utf-8")
    else:
        spell = {"jsonl": exports.lines, "json": exports.array, "csv": exports.table}[kind]
        Path("f").write_bytes(spell(records).encode())
    return "f"


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("kind", ["jsonl", "json", "csv", "xml", "folder", "parquet"])
def test_any_running_text_goes_to_any_tool_and_is_read_back(cli, names_model, kind, tool):
    rng = random.Random(f"{kind}{tool}")
    texts = [exports.random_document(rng, gaps=(" ", " ", "  ", "\n", "\r\n"))[0] for _ in range(8)]
    model = chaintag.load(names_model, frozen=True)
    spans = [[[s["start_char"], s["end_char"], s["type"]] for s in each] for each in model.spans(texts, format="text")]
    cli(write_texts(kind, texts), "-m", names_model, "-o out --output_format", tool)
    assert list(texts_ids_and_guesses(tool, "out")) == [(texts[i], f"d{i}", spans[i]) for i in range(8)]

    can_tell = tool not in ("doccano", "brat")
    assert any(sentence.is_supervised() for sentence in TaggedCorpus("out")) != can_tell
    Path("gold").write_text(exports.lines({"text": t, "label": s} for t, s in zip(texts, spans, strict=True)), "utf-8")
    assert "F1: 100.000%" in cli("gold --score out").err


@pytest.mark.parametrize("kind", exports.FILES)
def test_an_export_keeps_its_texts_and_its_output_is_scored_as_the_run_was(cli, names_model, kind):
    rng = random.Random(kind)
    documents = [exports.random_document(rng) for _ in range(6)]
    name = exports.write(kind, [(text, spans[1:] or spans) for text, spans in documents])
    run = cli(name, "-m", names_model)
    (scores,) = [line for line in run.err.splitlines() if line.startswith("Spans:")]
    assert "F1: 100" not in scores and scores in cli(name, "--score", f"{name}.output").err


@pytest.mark.parametrize("flags", ["", "--output_format label-studio"])
def test_label_studio_keeps_peoples_work_and_other_models_guesses(cli, names_model, flags):
    task = exports.studio_task(TEXT, SPANS[:1]) | {"predictions": [31, {"model_version": "other", "result": []}]}
    Path("f").write_text(exports.array([task, {"data": {"text": TEXT}, "annotations": []}]))
    cli("f -o once -m", names_model, flags)
    cli("once -o twice -m", names_model, flags)
    first, second = records_in("twice")
    assert (first["annotations"], second["annotations"]) == (task["annotations"], [])
    assert [each["model_version"] for each in first["predictions"]] == ["chaintag", "other"]
    assert [(item["from_name"], item["value"]["text"]) for item in second["predictions"][0]["result"]] == [
        ("ner", "Ada Byron"),
        ("ner", "Leeds"),
    ]


def test_json_min_comes_back_as_tasks(cli, names_model):
    Path("f").write_text(exports.array([{"text": TEXT, "ner": exports.studio(TEXT, SPANS[:1]), "annotator": 7}]))
    (task,) = json.loads(cli("f -o - -m", names_model).out)
    assert task["data"] == {"text": TEXT} and task["annotations"][0]["completed_by"] == 7
    assert [len(task[key][0]["result"]) for key in ("annotations", "predictions")] == [1, 2]


def test_argilla_keeps_its_responses(cli, names_model):
    responses = {"names": [{"value": GIVEN, "user_id": "u"}]}
    Path("f").write_text(exports.array([{"fields": {"text": TEXT}, "responses": responses, "suggestions": {}}]))
    (record,) = json.loads(cli("f -o - -m", names_model).out)
    suggestion = record["suggestions"]["names"]
    assert record["responses"] == responses and suggestion["value"] == FOUND and len(suggestion["score"]) == 2


def test_a_prodigy_task_loses_its_approval_and_a_guess_has_no_annotator(cli, names_model):
    marks = {"_annotator_id": "jo", "_session_id": "jo", "_timestamp": 1, "_task_hash": 2}
    task = exports.prodigy(TEXT.replace(",", " ,"), SPANS[:1]) | marks
    task["spans"][0] |= {"source": "manual", "annotator": "jo"}
    Path("f").write_text(exports.lines([task]))
    written = json.loads(cli("f -o - -m", names_model).out)
    assert not written.keys() & {"answer", *marks}
    assert written["spans"] == [
        FOUND[0] | {"token_start": 2, "token_end": 3},
        FOUND[1] | {"token_start": 5, "token_end": 5},
    ]


def test_prose_and_tokens_go_to_a_tool_too(cli, names_model):
    Path("story.txt").write_bytes(f"\ufeff{TEXT}\r\n\r\n{TEXT}\r\n".encode())
    cli("story.txt --format text --output_format brat -o story.ann -m", names_model)
    assert Path("story.ann").read_text().count("\n") == 4 and "F1: 100" in cli("story.ann -m", names_model).err
    cli("story.txt --format text --output_format prodigy -o out -m", names_model)
    assert [(task["text"], task["spans"]) for task in records_in("out")] == [(TEXT, FOUND)] * 2
    Path("long.txt").write_text(f"we met, then.\n\n{TEXT} Zork Quux\n")
    cli("long.txt --format text --uncertain 1 --output_format brat -o next -m", names_model)
    ((text, _, spans),) = texts_ids_and_guesses("brat", "next")
    assert text[slice(*spans[0][:2])] == "Ada Byron"
    Path("tokens").write_text("we met Leeds\n")
    assert json.loads(cli("tokens --output_format doccano -o - -m", names_model).out)["label"] == [[7, 12, "LOC"]]


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.slow
def test_doubtful_records_can_be_corrected_in_a_tool(cli, names_model, tool):
    other = exports.document("we met [Leeds|LOC], then.")
    Path("f").write_text(
        exports.lines([{"text": other[0], "label": other[1]}, {"id": "x", "text": TEXT, "label": SPANS[:1]}])
    )
    cli("f --suspects suspects -m", names_model, "--output_format", tool)
    assert list(texts_ids_and_guesses(tool, "suspects")) == [(TEXT, "x", [list(SPANS[0])])]
    documents = [exports.random_document(random.Random(seed)) for seed in range(20)]
    cli(
        "-t",
        exports.write("doccano", [*documents, (TEXT, [])]),
        "--suspects more --output_format",
        tool,
    )
    assert TEXT in [text for text, *_ in texts_ids_and_guesses(tool, "more")]

    cli(write_texts("jsonl", [TEXT, other[0]]), "--uncertain 1 -o next -m", names_model, "--output_format", tool)
    assert len(list(texts_ids_and_guesses(tool, "next"))) == 1


def test_a_suspect_in_label_studio_has_both_the_label_and_the_guess(cli, names_model):
    Path("f").write_text(exports.array([exports.studio_task(TEXT, SPANS[:1])]))
    cli("f --suspects suspects --output_format label-studio -m", names_model)
    (task,) = records_in("suspects")
    assert [len(task[key][0]["result"]) for key in ("annotations", "predictions")] == [1, 2]


@pytest.mark.parametrize("tool", ["doccano", "label-studio", "prodigy", "brat"])
def test_kept_labels_stay_labels_in_another_tool_even_of_a_new_type(cli, names_model, tool):
    Path("f").write_text(exports.lines([{"text": TEXT, "label": [[7, 16, "POET"]]}]))
    cli("f --keep_tags -o out -m", names_model, "--output_format", tool)
    assert TaggedCorpus("out").text.tag_names == ["O", "B-POET", "I-POET"]


def test_a_second_annotators_row_is_kept_and_never_counts_twice(cli, names_model):
    rows = [{"text": TEXT, "ner": exports.studio(TEXT, SPANS[:who]), "annotator": who} for who in (2, 1)]
    Path("f").write_text(exports.array(rows))
    assert [task.get("predictions") for task in json.loads(cli("f --keep_tags -o - -m", names_model).out)] == [None] * 2
    cli("f -o out -m", names_model)
    assert "F1: 100" in cli("out -m", names_model).err


def test_flat_exports_keep_peoples_work_when_their_tool_is_named(cli, names_model):
    flat = {"body": TEXT, "pii.responses": [GIVEN, FOUND], "pii.responses.users": ["a", "b"]}
    Path("f").write_text(exports.array([flat | {"pii.responses.status": ["discarded", "submitted"]}]))
    run = cli("f --output_format argilla -o - -m", names_model)
    (record,) = json.loads(run.out)
    assert (
        record["fields"] == {"body": TEXT} and record["suggestions"]["pii"]["value"] == FOUND and "F1: 100" in run.err
    )
    assert [response["user_id"] for response in record["responses"]["pii"]] == ["a", "b"]
    cli(exports.write("Label Studio's CSV", [(TEXT, SPANS)]), "--output_format label-studio -o out -m", names_model)
    assert len(records_in("out")[0]["annotations"][0]["result"]) == 2


# Reading


@pytest.mark.parametrize("number", [float, str])
def test_offsets_may_be_spelled_as_other_programs_leave_them(cli, number):
    Path("f").write_text(
        exports.lines([{"text": TEXT, "spans": [{"start": number(7), "end": number(16), "label": "X"}]}])
    )
    assert TaggedCorpus("f").text.tag_names == ["O", "B-X", "I-X"]


def test_corrections_beat_our_old_guesses(cli):
    Path("f").write_text(exports.lines([{"text": TEXT, "label": [[0, 2, "OLD"]], "spans": GIVEN, "answer": "accept"}]))
    assert set(TaggedCorpus("f").tagset) >= {"B-PER"} and "B-OLD" not in TaggedCorpus("f").tagset


def test_prodigys_marks(cli):
    task = {"text": TEXT, "spans": GIVEN}
    done = task | {"answer": "accept"}
    assert are_labelled(done, task, done | {"_is_binary": True}) == [True, False, False]


def test_argillas_marks(cli):
    def record(status, response):
        return {"fields": {"text": TEXT}, "status": status, "responses": {"ner": [{"value": GIVEN} | response]}}

    records = [record("completed", {}), record("pending", {}), record("pending", {"status": "submitted"})]
    assert are_labelled(*records, record("completed", {"status": "draft"})) == [True, False, True, False]
    flat = {"text": TEXT, "ner.suggestion": FOUND, "ner.responses": [GIVEN]}
    statuses = [flat | {"ner.responses.status": [status]} for status in ("submitted", "discarded")]
    assert are_labelled(*statuses, flat | {"ner.responses": None}) == [True, False, False]
    assert are_labelled({"text": TEXT, "ner.suggestion": FOUND}) == [False]


def test_the_ground_truth_counts_wherever_it_stands(cli):
    task = exports.studio_task(TEXT, SPANS[:1])
    task["annotations"].append(exports.studio_task(TEXT, SPANS)["annotations"][0] | {"ground_truth": True})
    Path("f").write_text(exports.array([task]))
    assert "B-LOC" in TaggedCorpus("f").tagset


def test_one_row_counts_of_several_annotators(cli, caplog):
    rows = [
        {"text": TEXT, "spans": spans, "answer": "accept", "_annotator_id": who}
        for who, spans in enumerate([GIVEN, GIVEN, FOUND], 1)
    ]
    assert are_labelled(*rows) == [True, False, False] and "1 of them disagree" in caplog.text


@pytest.mark.parametrize("before", [1, 600])
def test_two_keys_of_spans_need_a_choice(cli, before):
    Path("f").write_text(exports.lines([{"text": TEXT, "label": SPANS}] * before + [{"text": TEXT, "entities": FOUND}]))
    assert "--column label or --column entities" in cli.fails("-t f --baseline -m m")
    cli("-t f --baseline -m m --column entities")


ACCEPT = """
import json, sys
import argilla
from label_studio_sdk.label_interface import LabelInterface

labels = '<Labels name="label" toName="text"><Label value="PER"/><Label value="LOC"/></Labels>'
interface = LabelInterface(f'<View>{labels}<Text name="text" value="$text"/></View>')
for task in json.load(open("label-studio")):
    assert interface.validate_task({"data": task["data"]}) and interface.validate_prediction(task["predictions"][0])
for record in json.load(open("argilla")):
    assert argilla.Record.from_dict(record).suggestions["ner"].value == record["suggestions"]["ner"]["value"]
"""


@pytest.mark.slow
@pytest.mark.skipif("CHAINTAG_TOOLS" not in os.environ, reason="it needs a Python with label-studio-sdk and argilla")
def test_the_tools_own_code_accepts_our_output(cli, names_model):
    for tool in ("label-studio", "argilla"):
        cli(write_texts("csv", [TEXT, "we met, then."]), "-m", names_model, "--output_format", tool, "-o", tool)
    run = subprocess.run([os.environ["CHAINTAG_TOOLS"], "-c", ACCEPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
