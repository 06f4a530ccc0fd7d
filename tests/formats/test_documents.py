"""Sheets, folders, XML, PubTator, names and Parquet: what is not tagged comes back as it came, bad records too."""

import csv
import datetime
import json
from pathlib import Path

import exports
import pytest

import chaintag
from corpus import TaggedCorpus

TEXT, SPANS = exports.document('we met [Ada Byron|PER],\r\n"so" near [Leeds|LOC], then.')
LINE, LINE_SPANS = exports.document("we met [Ada Byron|PER] near [Leeds|LOC], then.")
NAMES = [("Ada Byron", "PER"), ("Leeds", "LOC")]


def spans_read(cli, name="f", flags=""):
    sentences = cli.jsonl(name, "-t", name, "--baseline --keep_tags", flags)
    return [(span["text"], span["type"]) for sentence in sentences for span in sentence.get("spans", ())]


# Sheets


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        ([["id", "category", "text"], ["1", "billing", TEXT]], ""),
        ([["id", "label", "body"], ["1", "billing", TEXT]], ""),
        ([["id", "text", "", ""], ["1", TEXT, "", ""]], ""),
        ([["March tickets", ""], ["", ""], ["id", "text"], ["1", TEXT]], ""),
        ([["topics", "ref", "Text"], ['["billing"]', "[1,000]", TEXT], ["", "{'a':1}", TEXT]], ""),
        ([["text"], [TEXT], [TEXT]], ""),
        ([["Nr", "Wat ging er mis?"], ["1", TEXT], ["2", TEXT]], ""),
        ([["text", "reply"], ["so we met, and more and more", TEXT]], "--word_column reply"),
        ([["1", TEXT], ["2", TEXT]], "--format csv --word_column 2"),
    ],
)
def test_a_sheet_gains_a_column_of_spans_and_nothing_else(cli, names_model, rows, flags, separator):
    with open("f", "w", newline="") as file:
        csv.writer(file, delimiter=separator, quoting=csv.QUOTE_ALL).writerows(rows)
    cli("f -o out -m", names_model, flags)
    with open("out", newline="") as file:
        written = list(csv.reader(file, delimiter=separator if len(rows[0]) > 1 else ","))
    assert [row[: len(given)] for row, given in zip(written, rows, strict=True)] == rows
    assert json.loads(written[-1][-1]) == list(map(list, SPANS))


@pytest.mark.parametrize(
    "content",
    [f'label,body\nbilling,"{LINE}"\nshipping,"{LINE}"\n', exports.lines([{"text": LINE, "label": ["spam"]}])],
)
def test_a_documents_class_is_never_a_tokens_tag(cli, content):
    Path("f").write_text(content)
    assert "no tags" in cli.fails("-t f -m m")


def test_an_order_for_a_sheet_is_obeyed_or_refused(cli, names_model):
    Path("f").write_text(f'id,text\n1,"{LINE}"\n')
    assert "a column named body" in cli.fails("f --format csv --word_column body -m", names_model)
    Path("train").write_text(exports.lines([{"text": LINE, "label": LINE_SPANS}]))
    assert "PER" in cli("f -t train --baseline --format csv -o -").out


# XML


def test_xml_changes_only_in_its_labels(cli, names_model):
    frame = (
        '<?xml version="1.0" encoding="{}"?>\n<!DOCTYPE all [<!ENTITY town "near Leeds">]>\n<all>\n'
        '<doc n="é"><title>we met</title><body><p>we met<br/>{} <!-- check --> and&#13; {}, then.</p>'
        "<p>we <b>met</b> <![CDATA[a < b]]> {}, then.</p></body></doc>\n"
        "<doc><title>and</title><body><p>we met, then.</p></body></doc>\n</all>\n"
    )
    Path("f").write_bytes(frame.format("ISO-8859-1", "Zoë", "&town;", '<LOC id="7">Ada Byron</LOC>').encode("latin-1"))
    run = cli("f -o - -m", names_model)
    assert run.out == frame.format("UTF-8", "<PER>Zoë</PER>", "near <LOC>Leeds</LOC>", "<PER>Ada Byron</PER>")
    assert "Warning" not in run.err and spans_read(cli) == [("Ada Byron", "LOC")]


def test_a_span_that_crosses_other_markup_stays_well_formed(cli, names_model):
    Path("f").write_text('<?xml version="1.0"?>\n<all><s>we met <b>near Ada</b> Byron, then.</s><s>we met</s></all>')
    assert "<b>near <PER>Ada</PER></b><PER> Byron</PER>," in cli("f -o - -m", names_model).out


# Bad records


@pytest.mark.parametrize(
    "bad",
    [
        {"text": "now " + LINE, "spans": exports.studio(LINE, LINE_SPANS)},
        {"text": "x" * 100_001, "spans": []},
        {"text": None, "spans": []},
        {"text": "half \ud83d", "spans": []},
        {"text": "a\0b", "spans": []},
    ],
)
def test_one_bad_record_is_passed_through(cli, names_model, bad):
    good = {"text": LINE, "spans": exports.studio(LINE, LINE_SPANS)}
    Path("f").write_text("".join(json.dumps(record) + "\n" for record in [good, bad, *[good] * 3]))
    run = cli("f -o - -m", names_model)
    assert list(map(json.loads, run.out.splitlines())) == [good, bad, *[good] * 3] and "F1: 100" in run.err
    for log in (run.err, cli("-t f --baseline -m m").err):
        assert log.count("1 records have a fault, and are passed through; the first is on line 2") == 1


def test_many_bad_records_are_refused(cli):
    stale = {"text": "now " + LINE, "spans": exports.studio(LINE, LINE_SPANS)}
    Path("f").write_text(exports.lines([stale | {"text": LINE}] * 16 + [stale] * 4))
    assert "line 17: the span from 7 to 16 covers" in cli.fails("-t f --baseline -m m")


def test_a_sheet_may_hold_a_nul_but_a_file_of_tokens_may_not(cli, names_model):
    Path("f").write_text(f'id,text\n1,"a\0 {LINE}"\n')
    assert "a\0 we" in cli("f -o - -m", names_model).out
    Path("f").write_text("we/O met/O a\0b/O and/O we/O met/O\n")
    assert "binary" in cli.fails("f -m", names_model)


# Folders


def write_folder(anns):
    Path("docs").mkdir()
    for name, ann in anns.items():
        Path("docs", f"{name}.txt").write_text(LINE)
        if ann is not None:
            Path("docs", f"{name}.ann").write_text(ann)


ANN = "T1\tPER 7 16\tAda Byron\nT2\tLOC 22 27\tLeeds\n"


def test_a_folder_of_brat_pairs_is_learned_from_tagged_and_scored(cli, names_model):
    write_folder({"a": ANN, "b": ANN.split("T2")[0], "c": None, "d": "T1\tPER 0 2\tstale\n"})
    Path("docs/._a.txt").write_bytes(b"\0\5\0\0")
    assert "the first is on document d: line 1 of d.ann" in cli("-t docs --baseline -m m").err
    assert "precision: 75.000%" in cli("docs/ -m", names_model).err
    assert [Path(f"docs.output/{name}.ann").read_text() for name in "abcd"] == [ANN] * 3 + ["T1\tPER 0 2\tstale\n"]
    assert Path("docs.output/c.txt").read_text() == LINE and len(list(Path("docs.output").iterdir())) == 8


def test_a_folder_of_texts_comes_back_under_the_same_names(cli, names_model):
    write_folder({"a": None, "b": None})
    cli("docs -m", names_model)
    assert {path.name: path.read_text()[:22] for path in Path("docs.output").iterdir()} == dict.fromkeys(
        ["a.txt", "b.txt"], "we/O met/O Ada/B-PER B"
    )
    assert "seems to have tags" in cli.fails("docs.output -m", names_model)
    assert "--output_format jsonl" in cli.fails("docs -o - -m", names_model)


def test_an_output_folder_loses_no_corrections(cli, names_model):
    write_folder({"a": ANN})
    for path in ("docs", "docs/a.txt"):
        assert "an input file" in cli.fails("docs -o", path, "-m", names_model)
    for _ in range(2):
        assert "corrections" not in cli("docs -o out -m", names_model).err
    Path("out/a.ann").write_text("corrected")
    assert "kept in out.1" in cli("docs -o out -m", names_model).err and Path("out.1/a.ann").read_text() == "corrected"
    assert Path("out.1/a.txt").read_text() == LINE


@pytest.mark.parametrize("data", ["docs", "docs/a.ann docs/b.ann docs/c.ann"])
def test_empty_ann_files_get_a_warning(cli, data):
    write_folder({"a": ANN, "b": "", "c": ""})
    assert "2 of its 3 texts have an empty .ann file" in cli("--baseline -m m -t", data).err
    assert [each.is_supervised() for each in TaggedCorpus(*data.split(), unlabelled="raw")] == [True, False, False]


@pytest.mark.parametrize("shift", [0, 1])
def test_brat_offsets_may_count_a_byte_order_mark(cli, names_model, shift):
    Path("f.txt").write_text(LINE, "utf-8-sig")
    Path("f.ann").write_text(
        "".join(f"T{i}\t{t} {s + shift} {e + shift}\t{LINE[s:e]}\n" for i, (s, e, t) in enumerate(LINE_SPANS, 1))
    )
    assert spans_read(cli, "f.ann") == NAMES and cli("f.ann -o - -m", names_model).out == Path("f.ann").read_text()


def test_nested_spans_are_counted(cli, real):
    assert "of its 5,589 spans are nested" in cli("--baseline -m m -t", real / "nerel/dev").err


# Other formats


def test_pubtator(cli, names_model):
    lines = ["7|t|we met Ada Byron", "7|a|near Leeds, then.", "7\t7\t16\tAda Byron\tPER", "7\t22\t27\tLeeds\tLOC"]
    content = "\n".join([*lines, "7\tCID\tD1\tD2", "", ""]) * 2
    Path("f").write_text(content.replace("LOC", "LOC\tD2"))
    assert spans_read(cli) == NAMES * 2 and cli("f -o - -m", names_model).out == content


@pytest.mark.parametrize(
    "names",
    [
        {"PER": ["Ada Byron"], "LOC": ["Leeds"]},
        dict(NAMES),
        [{"entity": name, "type": type} for name, type in NAMES],
        list(map(list, NAMES)),
    ],
)
def test_names_with_no_offsets(cli, names_model, names):
    records = [{"prompt": "Find all the names in this text, please, and their types", "input": LINE, "output": names}]
    records.append(records[0] | {"input": f"and {LINE}"})
    Path("f").write_text(exports.lines(records))
    assert spans_read(cli) == NAMES * 2 and cli("f -o - -m", names_model).out == exports.lines(records)


def test_a_name_labels_each_whole_place_and_the_longest_wins(cli):
    names = {"LOC": ["York", "New York", "Hull"]}
    Path("f").write_text(exports.lines([{"text": "New York, Yorkshire and York.", "entities": names}]))
    assert spans_read(cli) == [("New York", "LOC"), ("York", "LOC")]
    assert "1 names are not in their text" in cli("-t f --baseline -m m").err


@pytest.mark.parametrize("wrap", [lambda kind: {"feature": kind, "_type": "List"}, lambda kind: [kind]])
def test_parquet_has_the_names_of_its_tags_and_comes_back_whole(cli, wrap):
    import pyarrow.parquet

    row = {"at": datetime.datetime(2020, 1, 2), "tokens": ["to", "New", "York"], "ner_tags": [0, 1, 2]}
    features = {"ner_tags": wrap({"names": ["O", "B-LOC", "I-LOC"], "_type": "ClassLabel"})}
    table = pyarrow.Table.from_pylist([row, row | {"ner_tags": [-1] * 3}])
    pyarrow.parquet.write_table(
        table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})}), "f"
    )
    assert [sentence.tags for sentence in TaggedCorpus("f")] == [["O", "B-LOC", "I-LOC"], [None] * 3]
    cli("f -t f --baseline -o out")
    assert (
        pyarrow.parquet.read_table("out", columns=list(row)).to_pylist() == [row, row]
        and TaggedCorpus("out").tagset == TaggedCorpus("f").tagset
    )


def test_python_takes_a_series_a_dataframe_and_records(names_model):
    import pandas

    model = chaintag.load(names_model, frozen=True)
    expected = model.spans([LINE, ""], format="text")
    frame = pandas.DataFrame({"id": [1, 2], "body": [LINE, None]})
    assert model.spans(frame) == model.spans(frame["body"]) == model.spans([{"text": LINE}, {}]) == expected
    assert model.tag([{"tokens": ["near", "Leeds"]}]) == [["O", "B-LOC"]] and len(expected[0]) == 2
    labelled = pandas.DataFrame({"text": [LINE, LINE], "label": [LINE_SPANS, None]})
    assert chaintag.evaluate(chaintag.train(labelled, kind="baseline"), labelled)["spans"]["gold"] == 2
