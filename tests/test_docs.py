"""The examples in the manual run as written, in an empty folder, and its links lead somewhere.

They use the chaintag that is installed beside this Python, or else the checkout. .ci/wheel runs them on a wheel.
"""

import os
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]
BIN = Path(sys.executable).parent
INSTALLED = (BIN / "chaintag").exists()


def blocks(language):
    pattern = re.compile(f"```{language}\n(.*?)```", re.DOTALL)
    return [code for page in PAGES for code in pattern.findall(page.read_text("utf-8"))]


def run(argv, folder):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    if not INSTALLED or Path(find_spec("chaintag").origin).is_relative_to(ROOT):  # ahead of any other crf or hmm
        environment["PYTHONPATH"] = str(ROOT)
    done = subprocess.run(argv, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.splitlines()[-1][:30])
@pytest.mark.slow
def test_python_examples(code, tmp_path):
    assert run([sys.executable, "-c", code], tmp_path).stdout


@pytest.mark.parametrize(
    "code", [code for code in blocks("sh") if code.startswith(("chaintag", "torchrun"))], ids=lambda code: code[:40]
)
@pytest.mark.slow
def test_shell_examples(code, tmp_path):
    stand_in = "" if INSTALLED else f'chaintag() {{ {shlex.quote(sys.executable)} -m chaintag "$@"; }}\n'
    assert "Wrote" in run(["bash", "-ec", stand_in + code], tmp_path).stderr


RUN_EACH = "import shlex, sys, tag; sys.exit(any(tag.main(shlex.split(command)[2:]) for command in sys.argv[1:]))"


@pytest.mark.slow
def test_the_homeworks_commands(tmp_path):
    commands = re.findall(r"^python tag\.py .*", (ROOT / "docs/homework.md").read_text("utf-8"), re.MULTILINE)
    (tmp_path / "words-gs-50.txt").write_text("the 1 0\nferry 0 1\npier 0.1 0.9\n")  # in place of the course's
    assert "Emission matrix B" in run([sys.executable, "-c", RUN_EACH, *commands], tmp_path).stdout
    assert len(list(tmp_path.glob("*.pkl"))) == 8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
