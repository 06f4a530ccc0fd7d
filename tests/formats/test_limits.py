"""Files that would take too much time or memory are refused at once, by cause."""

import json
from pathlib import Path

import pytest

from chaintag.formats import source

RECORD = '{"text": "a b", "label": [[0, 1, "X"]], "more": %s}'


def nested(depth):
    return RECORD % ("[" * (depth - 1) + "]" * (depth - 1))


@pytest.mark.parametrize("frame", ["{}\n", "[\n{}\n]"])
def test_json_may_nest_a_hundred_deep(cli, frame):
    Path("file").write_text(frame.format(nested(100)))
    cli("file -t file --baseline")
    Path("file").write_text(frame.format(nested(101)))
    assert "nested too deeply" in cli.fails("file -t file --baseline")


def test_brackets_in_a_string_are_no_nesting(cli):
    Path("file").write_text(RECORD % json.dumps("[" * 500))
    cli("file -t file --baseline")


def test_xml_may_nest_a_hundred_deep(cli):
    Path("file").write_text('<?xml version="1.0"?>\n' + "<a>x " * 101 + "</a>" * 101)
    assert "line 2: elements are nested over 100 deep" in cli.fails("file -t file --baseline")


def test_a_huge_array_is_refused_and_json_lines_are_not(cli, monkeypatch):
    monkeypatch.setattr(source, "_MOST_IN_MEMORY", 1000)
    records = [RECORD % i for i in range(50)]
    Path("file").write_text("[\n" + ",\n".join(records) + "]")
    assert "convert it to JSON Lines" in cli.fails("file -t file --baseline")
    Path("file").write_text("\n".join(records))
    cli("file -t file --baseline")
