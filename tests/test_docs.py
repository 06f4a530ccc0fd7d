"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest
from conftest import DATA, ROOT

PAGES = [ROOT / "README.md", DATA / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return [
        code for page in PAGES for code in re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.splitlines()[-1][:30])
def test_python_examples(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(DATA)
    exec(code, {"__name__": "example"})
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "code", [code for code in blocks("sh") if code.startswith("chaintag")], ids=lambda code: code[:40]
)
def test_shell_examples(code, tmp_path):
    program = shlex.join([sys.executable, str(ROOT / "tag.py")])
    run = subprocess.run(
        ["bash", "-ec", f'chaintag() {{ {program} "$@"; }}\n{code}'], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
