"""--redact and model.redact."""

import json
import pickle
from pathlib import Path

import exports
import pytest

import chaintag

TEXT, SPANS = exports.document("we met [Ada Byron|PER] near [Leeds|LOC], then.")
REDACTED = "we met [PER] near [LOC], then."


def has_a_name(text):
    return any(name in text.lower() for name in ("ada", "byron", "leeds"))


@pytest.mark.parametrize("kind", exports.FILES)
def test_an_export_keeps_no_copy(cli, names_model, kind):
    name = exports.write(kind, [(TEXT, SPANS)] * 2)
    run = cli(name, "--redact -o - -m", names_model)
    assert run.out.count(REDACTED) == 2 and not has_a_name(run.out) and "Warning" not in run.err


CONLLU = """\
# sent_id = 1
# text = we met {0}'s near {1}.
# text_fr = près de {1}
1\twe\twe\tPRON\t_\t_\t2\tnsubj\t_\t_
2\tmet\tmeet\tVERB\t_\t_\t0\troot\t_\t_
3-4\t{2}\t_\t_\t_\t_\t_\t_\t_\t_
3\t{0}\t{3}\tPROPN\t_\t_\t2\tobj\t_\t_
4\t's\t's\tPART\t_\t_\t3\tcase\t_\t_
5\tnear\tnear\tADP\t_\t_\t6\tcase\t_\t_
6\t{1}\t{1}\tPROPN\t_\t_\t2\tobl\t_\t{4}SpaceAfter=No
7\t.\t.\tPUNCT\t_\t_\t2\tpunct\t_\t_

"""


@pytest.mark.parametrize(
    ("given", "redacted", "flags"),
    [
        (f"{TEXT}\r\n\r\n {TEXT}", f"{REDACTED}\r\n\r\n {REDACTED}", "--format text"),
        (f'Title,\nid,text\n1,"{TEXT}"\n', f'Title,\nid,text\n1,"{REDACTED}"\n', ""),
        ("we met Ada Byron and and Leeds\n\n", "we met [PER] and and [LOC]\n\n", ""),
        ("7,we met Ada Byron,low\n8,we  met Leeds,low\n", "7,we met [PER],low\n8,we  met [LOC],low\n", ""),
        ("<d><p>we met <b>Ada</b> Byron</p></d>\n", "<d><p>we met <b>[PER]</b></p></d>\n", ""),
        (
            f"<d><n>near Leeds</n>{f'<t>{TEXT}</t>' * 3}</d>\n",
            f"<d><n>near [LOC]</n>{f'<t>{REDACTED}</t>' * 3}</d>\n",
            "",
        ),
        ("we/O met/O Ada/B-PER Byron/I-PER\n", "we/O met/O [PER]/B-PER [PER]/I-PER\n", ""),
        (
            "# near Leeds\nwe\twe\tO\nmet\tmeet\tO\nLeeds\tleed\tB-LOC\n",
            "# near [LOC]\nwe\twe\tO\nmet\tmeet\tO\n[LOC]\t[LOC]\tB-LOC\n",
            "",
        ),
        ("sentence,tags\nwe met Leeds,O O B-LOC\n", "sentence,tags\nwe met [LOC],O O B-LOC\n", ""),
        (
            CONLLU.format("Zoë", "Leeds", "Zoë's", "zoe", "Gloss=Leeds|"),
            CONLLU.format("[PER]", "[LOC]", "[PER]", "[PER]", "").replace("]'s", "]"),
            "",
        ),
        (
            '{"text": "we met Leeds.", "tokens": ["we", "met", "Leeds", "."], "tags": ["O", "O", "B-LOC", "O"]}\n',
            '{"text": "we met [LOC].", "tokens": ["we", "met", "[LOC]", "."], "tags": ["O", "O", "B-LOC", "O"]}\n',
            "",
        ),
        (
            f'{{"input": "{TEXT}", "output": {{"LOC": ["Leeds"]}}}}\n',
            f'{{"input": "{REDACTED}", "output": {{}}}}\n',
            "",
        ),
        (
            "7|t|we met Ada Byron\n7|a|near Leeds, then.\n7\t22\t27\tLeeds\tLOC\n",
            "7|t|we met [PER]\n7|a|near [LOC], then.\n\n",
            "",
        ),
    ],
)
def test_each_format_keeps_its_shape(cli, names_model, given, redacted, flags):
    Path("f").write_bytes(given.encode())
    cli("f --redact -o out -m", names_model, flags)
    assert Path("out").read_bytes().decode() == redacted


def test_a_folder(cli, names_model):
    Path("docs").mkdir()
    Path("docs/a.txt").write_text(TEXT)
    Path("docs/a.ann").write_text("T1\tLOC 22 27\tLeeds\n")
    cli("docs --redact -m", names_model)
    assert {path.name: path.read_text() for path in Path("docs.output").iterdir()} == {"a.txt": REDACTED, "a.ann": ""}


def test_what_cannot_be_tagged_is_left_out_and_copies_elsewhere_are_counted(cli, names_model):
    records = [
        {"text": TEXT, "from": "Ada Byron"},
        {"txt": TEXT},
        {"text": f"Leeds {'x' * 100_001}"},
        *[{"text": "we"}] * 9,
    ]
    Path("f").write_text(exports.lines(records))
    run = cli("f --redact -o - -m", names_model)
    assert list(map(json.loads, run.out.splitlines())) == [{"text": REDACTED, "from": "Ada Byron"}, *records[3:]]
    assert "2 records could not be tagged" in run.err and "1 records still have a redacted string" in run.err


def test_it_needs_spans_and_its_own_shape(cli, names_model):
    assert "tags mark spans" in cli.fails("icdev -t icsup --redact -o out")
    assert "excludes --output_format" in cli.fails("icdev --redact --output_format jsonl -m", names_model)


@pytest.mark.parametrize("frozen", [False, True])
def test_in_python_the_penalty_trades_misses_for_false_alarms(names_model, frozen):
    model = chaintag.load(names_model, frozen=frozen)
    assert model.redact([TEXT]) == [REDACTED]
    assert model.redact([{"id": 1, "text": TEXT}, {"id": 2}]) == [{"id": 1, "text": REDACTED}, None]
    model.outside_penalty = 50
    assert pickle.loads(pickle.dumps(model)).redact([TEXT]) == model.redact([TEXT]) != [REDACTED]


def test_what_is_not_redacted_gets_a_warning(cli, names_model):
    Path("f").write_text(f'For Ada Byron,\ntext,reply\n"{TEXT}",we met and met and met\n')
    log = cli("f --redact -m", names_model).err
    assert '"reply" has prose too' in log and "1 redacted strings still stand between the records" in log


def test_one_odd_record_does_not_change_how_the_rest_are_read(cli, names_model):
    Path("f").write_text(exports.lines([{"text": TEXT}] * 3 + [{"text": [TEXT]}]))
    assert cli("f --redact -o - -m", names_model).out == exports.lines([{"text": REDACTED}] * 3)


def test_untagged_tokens_never_take_the_fast_path_that_writes_tags(cli, names_model):
    Path("f").write_text("we met Leeds\n")
    assert cli("f --redact --format slash -o - -m", names_model).out == "we met [LOC]\n"
