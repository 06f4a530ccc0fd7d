"""Annotation tools' exports are read as they are, and written back in their own shape."""

import csv
import json
from pathlib import Path

import exports
import numpy as np
import pytest
from exports import FILES, RECORDS, document

import chaintag
from corpus import TaggedCorpus

DOCUMENTS = list(
    map(
        document,
        [
            "🚂 Crème & tea went to [Leeds|LOC], “slowly”.",
            "Nobody in [New York|LOC] wanted [figs|FOOD]. It rained.",
            "It rained all day.",
        ],
    )
)
SPANS = [("Leeds", "LOC"), ("New York", "LOC"), ("figs", "FOOD")]
LEEDS = {"text": "We left Leeds.", "label": [[8, 13, "LOC"]]}


def spans_read(cli, name="f", flags=""):
    sentences = cli.jsonl(name, "-t", name, "--baseline --keep_tags", flags)
    return [(span["text"], span["type"]) for sentence in sentences for span in sentence.get("spans", ())]


def tags_read(*records, **options):
    Path("f").write_text(exports.lines(records))
    return [sentence.tags for sentence in TaggedCorpus("f", **options)]


HAVE_A_PLACE_FOR_GUESSES = ["Prodigy", "Label Studio", "Label Studio's JSON-MIN", "Label Studio's CSV", "Argilla"]


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_is_read_and_a_perfect_tagging_gives_it_back(cli, kind):
    name = exports.write(kind, DOCUMENTS)
    assert spans_read(cli, name) == SPANS
    run = cli(name, "-t", name, "--baseline -o out")
    assert "F1: 100.000%" in run.err and "Warning" not in run.err
    given, written = Path(name).read_text("utf-8"), Path("out").read_text("utf-8")
    if kind in HAVE_A_PLACE_FOR_GUESSES:  # test_tools.py has their shapes
        assert "F1: 100.000%" in cli(name, "--score out").err
    elif kind in RECORDS and given[0] in "[{":
        assert values_in(written) == values_in(given)
    else:
        assert written.replace("\\ud83d\\ude82", "🚂") == given


def values_in(text):
    values, decoder = [], json.JSONDecoder()
    while text := text.lstrip():
        value, end = decoder.raw_decode(text)
        values, text = [*values, value], text[end:]
    return values


@pytest.mark.parametrize("kind", [kind for kind in RECORDS if kind not in ("TSV", *HAVE_A_PLACE_FOR_GUESSES)])
def test_unlabelled_records_from_the_same_tool_get_spans_in_its_shape(cli, kind):
    cli("-t", exports.write(kind, DOCUMENTS), "--baseline -m m")
    given = Path("f").read_text("utf-8")
    cli(exports.write(kind, [(text, []) for text, _ in DOCUMENTS]), "-m m -o out")
    assert values_in(Path("out").read_text("utf-8")) == values_in(given)


def test_bare_text_gets_triples_whatever_the_model_was_trained_on(cli):
    cli("-t", exports.write("Label Studio", DOCUMENTS), "--baseline -m m")
    Path("bare").write_text('{"text": "to Leeds"}\n')
    assert json.loads(cli("bare -m m -o -").out) == {"text": "to Leeds", "label": [[3, 8, "LOC"]]}
    Path("bare").write_text('id,text\n7,"to Leeds, now"\n')
    assert list(csv.reader(cli("bare -m m -o -").out.splitlines()))[1] == ["7", "to Leeds, now", '[[3, 8, "LOC"]]']


def test_label_studio_keeps_its_other_answers_and_may_be_given_predictions(cli):
    task = exports.studio_task(*DOCUMENTS[1])
    result = task["annotations"][0]["result"]
    choice = {"value": {"choices": ["news"]}, "from_name": "topic", "type": "choices"}
    note = {"value": {"start": 10, "end": 18, "text": ["big"]}, "from_name": "note", "type": "textarea"}
    result += [choice, note, {"from_id": "a", "to_id": "b", "type": "relation"}]
    task["annotations"].insert(0, {"was_cancelled": True, "result": []})
    Path("f").write_text(exports.array([task]))
    assert spans_read(cli) == SPANS[1:]
    (written,) = json.loads(cli("f -t f --baseline -m m -o -").out)
    assert written["annotations"] == task["annotations"]
    assert [item["value"] for item in written["predictions"][0]["result"]] == [item["value"] for item in result[:2]]


@pytest.mark.parametrize(
    ("record", "by_default", "if_raw"),
    [
        ({"label": []}, "O", None),
        ({}, None, None),
        ({"label": None}, None, None),
        ({"answer": "accept"}, "O", "O"),
        ({"label": [[0, 4, "X"]], "answer": "reject"}, None, None),
        ({"label": [], "answer": "ignore"}, None, None),
        ({"label": [], "status": "Validated"}, "O", "O"),
        ({"label": [], "status": "Default"}, None, None),
        ({"label": [[0, 4, "X"]], "status": "Discarded"}, None, None),
        ({"annotator": 3}, "O", "O"),
    ],
)
def test_what_says_that_a_text_has_been_labelled(cli, record, by_default, if_raw):
    assert tags_read(LEEDS, {"text": "Hull"} | record)[1] == [by_default]
    assert tags_read(LEEDS, {"text": "Hull"} | record, unlabelled="raw")[1] == [if_raw]


@pytest.mark.parametrize(
    ("annotations", "tag"), [([], None), ([{"result": []}], "O"), ([{"was_cancelled": True, "result": []}], None)]
)
def test_a_task_is_labelled_if_it_has_an_annotation(cli, annotations, tag):
    other = {"data": {"text": "Hull"}, "annotations": annotations}
    assert tags_read(exports.studio_task(*DOCUMENTS[0]), other, unlabelled="raw")[1] == [tag]


@pytest.mark.parametrize(
    ("pattern", "flags", "is_doubted"),
    [("x" * 10 + "." * 4, "", True), ("x..x..x", "", True), ("x.xx." * 4, "", False), ("x...", "outside", False)],
)
def test_rows_that_may_be_waiting_for_labels_get_a_warning(cli, pattern, flags, is_doubted):
    Path("f").write_text(exports.lines([LEEDS if mark == "x" else LEEDS | {"label": []} for mark in pattern]))
    assert ("--unlabelled raw" in cli("-t f --baseline -m m", flags and f"--unlabelled {flags}").err) == is_doubted


@pytest.mark.parametrize("includes_end", [False, True])
@pytest.mark.parametrize("with_text", [False, True])
def test_offsets_may_count_the_tokens_that_a_record_gives(cli, includes_end, with_text):
    record = {"tokens": ["In", "New", "York", "figs", "."], "ner": [[1, 3, "LOC"], [3, 4, "FOOD"]]}
    record["ner"] = [[start, end - includes_end, type] for start, end, type in record["ner"]]
    record |= {"text": "In New York figs."} if with_text else {}
    assert tags_read(record) == [["O", "B-LOC", "I-LOC", "B-FOOD", "O"]]
    assert json.loads(cli("f -t f --baseline -o -").out) == record


@pytest.mark.slow
def test_one_way_of_counting_is_used_for_the_whole_file(cli):
    plain, with_emoji = document("to [Leeds|LOC]"), document("🚂🚂 to [Leeds|LOC] now")
    records = [
        {"text": text, "label": exports.studio(text, spans, exports.utf16)} for text, spans in [plain, with_emoji]
    ]
    assert tags_read(*[records[0]] * 5000, records[1])[-1] == ["O", "O", "O", "B-LOC", "O"]
    Path("f").write_text(
        exports.lines([*records, records[1], {"text": with_emoji[0], "label": exports.studio(*with_emoji)}])
    )
    assert "line 4: the span from 6 to 11 covers" in cli("-t f --baseline -m m").err


def test_spans_that_mostly_cut_words_get_a_warning(cli):
    Path("f").write_text(exports.lines([LEEDS | {"label": [[8, 12, "LOC"]]}]))
    assert "check the offsets: they may include their end" in cli("-t f --baseline -m m").err


def test_other_layers_are_named_and_may_be_chosen(cli):
    Path("f").write_text(exports.lines([LEEDS | {"moves": [[3, 7, "GO"]], "body": "No text"}]))
    assert "give --column moves" in cli("-t f --baseline -m m").err
    assert spans_read(cli, flags="--column moves") == [("left", "GO")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[\n{"text": "ab", "label": []},\n{"text": "ab", "label": [[0, 9, "X"]]}]', "line 3: the span from 0 to 9"),
        ('[\n{"text": "ab", "label": [[0, 1, "X"]]},\n{"text": "a', "line 3: this is not valid JSON"),
        ('[{"text": "ab", "label": [[0, 1, "X"]]}\n', "was it cut short?"),
        ('[{"text": "ab", "label": [[0, 1, "X"]]}]\n[{"text": "c"}]', "more follows the JSON array"),
        ('{"text": "ab", "label": {"X": {"a": [[0, 0]]}}}', 'a label for each span in "label"'),
        ('{"text": "ab", "entities": [{"text": "c", "label": "X"}]}', 'a label for each span in "entities"'),
        ('{"text": "ab c", "entities": [{"type": "X", "offsets": [[0, 1], [3, 4]]}]}', "in several parts"),
        ('{"text": "a b", "marks": [{"l": 0, "r": 1, "kind": "X"}]}', 'no spans were found, though "marks"'),
        ('[[["We", "O"], ["left", "O"]]]', 'neither a list of "tokens"'),
        ('// today\n[{"text": "ab", "label": [[0, 1, "X"]]}]', "line 1: this line is not JSON"),
        ('# today\n[\n  {\n    "text": "ab",\n    "label": []\n  }\n]', "line 1: this line is not JSON"),
        ("TRAIN_DATA = [\n  ('ab', {'entities': []}),\n]", "this is Python"),
        ('<doc><TEXT>ab</TEXT>\n<TAGS><X start="0" end="1"/></TAGS></doc>', "spans apart from its text"),
        ("<a1>x</a1> <b1>y</b1>\n<a1>x <b1>y</b1>", "line 2: <a1> is never closed"),
        ("T1\tLOC 0 5\tLeeds\n", "NAME.txt"),
    ],
)
def test_what_cannot_be_read_gets_its_cause(cli, content, message):
    Path("f").write_text(content + "\n")
    assert message in cli("-t f --baseline -m m", status=2).err


@pytest.mark.parametrize("file", [exports.array, lambda records: exports.array({"data": records})])
def test_lists_of_tokens_may_be_in_an_array(cli, file):
    Path("f").write_text(file([{"tokens": ["a", "b"], "tags": ["X", "Y"]}] * 2))
    assert json.loads(cli("f -t f --baseline -o -").out) == json.loads(Path("f").read_text())


def test_brat_spans_may_cross_lines_or_have_gaps(cli):
    Path("f.txt").write_bytes(b"to New\r\nYork and old red Hull")
    Path("f.ann").write_text("T1\tLOC 3 6;8 12\tNew York\nR1\tNear Arg1:T1 Arg2:T2\nT2\tLOC 17 20;25 29\told Hull\n")
    run = cli("f.ann -t f.ann --baseline -o -")
    assert run.out.startswith("T1\tLOC 3 6;8 12\tNew York\n") and "count as missed: 1" in run.err
    Path("f.ann").write_text("T1\tLOC 3 6\tOld\n")
    assert "f.ann, line 1: in f.txt, the span from 3 to 6 covers 'New'" in cli.fails("-t f.ann -m m")


def test_records_may_be_given_in_python():
    pairs = [(text, {"entities": [(np.int64(s), e, type) for s, e, type in spans]}) for text, spans in DOCUMENTS]
    model = chaintag.train(pairs, kind="baseline")
    assert [span["text"] for span in model.spans([DOCUMENTS[1][0]], format="text")[0]] == ["New York", "figs"]
    assert chaintag.evaluate(model, [LEEDS])["spans"]["f1"] == 1
    with pytest.raises(chaintag.ChaintagError, match="the data, item 2: the span from 0 to 9"):
        chaintag.train([pairs[0], ("ab", {"entities": [(0, 9, "X")]})])


NUMBERED = {"tokens": ["We", "left", "New", "York", "."], "ner_tags": [0, 0, 1, 2, 0]}


@pytest.mark.parametrize("content", [exports.lines([NUMBERED]), "We\t0\nleft\t0\nNew\t1\nYork\t2\n.\t0\n\n"])
def test_labels_name_numbered_tags_and_the_model_remembers(cli, content):
    Path("f").write_text(content)
    assert "--labels" in cli("-t f --baseline -m unnamed").err
    assert "--labels" not in cli("-t f --baseline --labels O,B-LOC,I-LOC -m m").err
    assert cli.metrics("f -m m")["spans"]["by_type"]["LOC"]["f1"] == 1
    assert cli.jsonl("f -m m")[0]["tags"] == ["O", "O", "B-LOC", "I-LOC", "O"]
    assert cli("f -m m -o -").out.startswith(content[:-2])
    assert "the tag 2 has no name" in cli.fails("-t f --labels O,B-LOC -m other")
    assert "contradicts" in cli.fails("f -m unnamed --labels O,B-LOC,I-LOC")


def test_labels_name_numbered_types_and_a_programs_tags(cli):
    assert tags_read(LEEDS | {"label": [[8, 13, 1]]}, labels="PER,LOC") == [["O", "O", "B-LOC", "O"]]
    assert json.loads(cli("f -t f --baseline --labels PER,LOC -o -").out)["label"] == [[8, 13, 1]]
    sentence = list(zip(*NUMBERED.values(), strict=True))
    model = chaintag.train([sentence], kind="baseline", labels=["O", "B-LOC", "I-LOC"])
    assert chaintag.evaluate(model, [sentence])["spans"]["f1"] == 1


@pytest.mark.parametrize("flag", ["--labels O,B-X", "--unlabelled raw"])
def test_a_flag_with_nothing_to_apply_to_says_so(cli, flag):
    Path("f").write_text("a/X b/Y\n")
    assert f"{flag.split()[0]} does not apply" in cli("-t f --baseline -m m", flag).err
    assert f"{flag.split()[0]} does not apply" in cli("f -m m", flag).err


def test_a_document_with_no_spans_casts_no_doubt_on_the_next(cli):
    for name, spans in {"a": "", "b": "T1\tLOC 0 4\tHull\n"}.items():
        Path(f"{name}.txt").write_text("Hull was shut.")
        Path(f"{name}.ann").write_text(spans)
    assert "Warning" not in cli("-t a.ann b.ann --baseline -m m").err
