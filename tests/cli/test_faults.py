"""Bad files, signals and failing disks: one clear line, and nothing lost."""

import errno
import os
import pickle
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from conftest import KINDS, ROOT, at_step, python, raw_content
from tiny_encoders import tiny_encoder

from chaintag import archive
from chaintag.models import serialization
from chaintag.training import loop
from tagger import Tagger

TAG = ROOT / "tag.py"


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.fixture
def done(cli):
    """A folder in which one run has finished."""
    Path("train").write_text("the/D dog/N barks/V\na/D bark/N\n")
    Path("input").write_text("a/D dog/N\n")
    cli("input -t train -m m")


@pytest.fixture
def refused(cli, done):
    def run(*parts):
        before = contents()
        line = cli.fails(*parts)
        assert contents() == before
        return line

    return run


@pytest.mark.parametrize(
    "use",
    [
        "bad -m m -o input.output",
        "bad -t train -m m",
        "input -t train bad -m m",
        "input -t train --dev bad -m m",
        "input -t train -l bad -m m --fresh",
    ],
)
@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b" \n", "holds no"), (b"\x89PNG\r\n\x1a\n\0\0\0", "binary"), ("folder", "directory")],
)
def test_a_missing_empty_or_wrong_file(refused, use, content, cause):
    if content:
        Path("bad").mkdir() if content == "folder" else Path("bad").write_bytes(content)
    line = refused(use)
    assert "bad" in line and cause in line


def test_training_with_no_tags(refused):
    Path("raw").write_text("a dog barks\n")
    assert "no tags" in refused("input -t raw -m new")
    assert "no model absent" in refused("input -m absent")


def test_a_fault_late_in_the_input_leaves_the_old_output(refused, monkeypatch):
    monkeypatch.setattr("chaintag.formats.reader._PIECE", 10)
    Path("input").write_text("a\tD\ndog\tN\n\n" * 100 + "a\tb\tc\n")
    assert "input, line 301" in refused("input -m m")
    assert "input, line 301" in refused("input -t train -m m --dev train")


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def flip_a_bit(path):
    content = bytearray(Path("m").read_bytes())
    content[content.index(b"barks")] ^= 1
    Path(path).write_bytes(content)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: Path(path).write_text("my thesis"), "another kind of file"),
        (lambda path: Path(path).touch(), "empty"),
        (lambda path: Path(path).write_bytes(Path("m").read_bytes()[:-100]), "cut short"),
        (flip_a_bit, "corrupted"),
        (lambda path: Path(path).write_bytes(pickle.dumps(Payload())), "other program's pickle"),
        (
            lambda path: torch.save({"format": "chaintag", "version": 1, "kind": Payload()}, path),
            "pickle of other classes",
        ),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "other program's tensors"),
        (lambda path: torch.save(raw_content("m") | {"version": archive.VERSION + 1}, path), "upgrade chaintag"),
    ],
)
def test_a_file_that_is_not_our_model(cli, refused, make, cause):
    make("other")
    assert cause in refused("input -m other")
    for use in ("-m other", "-m m --save_path other", "-c m -m other"):
        assert "--fresh" in refused("input -t train", use)
    assert not Path("ran").exists()
    cli("input -t train -m other --fresh")
    assert Tagger.load("other").kind == "hmm"


@pytest.mark.parametrize(
    "change", [{"kind": "os"}, {"parameters": {}}, {"vocab": "[]"}, {"settings": {"colour": 1}}, {"tagset": 3}]
)
def test_a_model_whose_parts_do_not_fit(refused, change):
    torch.save(raw_content("m") | change, "other")
    assert "damaged" in refused("input -m other")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o input", "an input file"),
        ("-o ./link", "an input file"),
        ("--metrics train", "an input file"),
        ("-e input", "an input file"),
        ("--save_path train --fresh", "an input file"),
        ("-o m", "the model"),
        ("--report m", "the model"),
        ("-o x --metrics x", "another output"),
        ("-o nowhere/x", "no folder nowhere"),
        ("--save_path nowhere/x", "no folder nowhere"),
        ("-o .", "folder"),
    ],
)
def test_unsafe_outputs_are_refused_before_training(refused, monkeypatch, flags, cause):
    monkeypatch.delattr("chaintag.training.trainer.Trainer.train")
    Path("link").symlink_to("train")
    assert cause in refused("input -t train -m m", flags)


def test_a_read_only_folder(refused, monkeypatch):
    def deny(*args, **kwargs):  # permissions do not stop root, who may be running this
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(Path, "touch", deny)
    assert "Read-only file system" in refused("input -t train -m m")


@pytest.mark.parametrize("flags", ["-t train -m m", "-m m"])
@pytest.mark.slow
def test_a_full_disk(done, flags):
    before = contents()
    run = python(
        "-B",
        TAG,
        "input",
        *flags.split(),
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4, 4)),
    )
    assert (
        run.returncode == 2 and run.stderr.splitlines()[-1].startswith("Error: cannot write") and contents() == before
    )


@pytest.mark.slow
def test_kills_and_rival_writers_leave_one_whole_model(done):
    script = f"""
import sys; sys.path.insert(0, {str(ROOT)!r})
import tag
assert tag.main("input -t train -m m --fresh --baseline -q".split()) == 0
print(flush=True)
for _ in range(10_000):
    assert tag.main("input -t train -m m --fresh --baseline -q".split()) == 0
"""
    rivals = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        for _ in range(2)
    ]
    rng = random.Random(0)
    try:
        assert [rival.stdout.readline() for rival in rivals] == [b"\n", b"\n"]
        for _ in range(40):  # the files, with both writers frozen at any moment, are what a kill would leave
            time.sleep(rng.random() / 50)
            for rival in rivals:
                rival.send_signal(signal.SIGSTOP)
            assert Tagger.load("m").kind == "baseline" and Path("input.output").read_text() == "a/D dog/N\n"
            for rival in rivals:
                rival.send_signal(signal.SIGCONT)
        assert [rival.poll() for rival in rivals] == [None, None]
    finally:
        for rival in rivals:
            rival.kill()
            rival.communicate()
    assert Tagger.load("m").kind == "baseline"


@pytest.mark.parametrize("kind", ["hmm", "crf", "crf-awesome", "neural", "neural-awesome", "pretrained"])
@pytest.mark.slow
def test_an_interrupted_run_resumes_exactly(cli, monkeypatch, kind):
    flags = KINDS[kind] if kind in KINDS else f"--pretrained {tiny_encoder('wordpiece')}"
    command = f"endev -t ensup enraw --max_steps 1500 --eval_interval 300 --loss cross_entropy {flags}"
    cli(command, "-m whole")
    at_step(monkeypatch, 7, lambda: signal.raise_signal(signal.SIGINT))
    assert "--checkpoint m.checkpoint" in cli(command, "-m m", status=130).err
    assert cli.metrics("endev -m m")["cross_entropy"] <= Tagger.load("m").state.history[0].watched + 1e-6
    assert "Resuming the interrupted run" in cli(command, "-m m --checkpoint m.checkpoint").err
    resumed, whole = Tagger.load("m"), Tagger.load("whole")
    assert resumed.state.history == whole.state.history and not Path("m.checkpoint").exists()
    torch.testing.assert_close(resumed.network.state_dict(), whole.network.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("flags", ["-a", "--method em"])
def test_em_resumes_too(cli, monkeypatch, flags):
    command = f"enraw -t ensup enraw --max_steps 2000 --tolerance 0 {flags}"
    whole = cli.metrics(command)
    at_step(monkeypatch, 1, lambda: signal.raise_signal(signal.SIGTERM))
    cli(command, "-m m", status=143)
    assert cli.metrics(command, "-m m -c m.checkpoint") == whole


def test_an_interrupted_run_with_no_model_path_is_still_saved(cli, monkeypatch):
    at_step(monkeypatch, 3, lambda: signal.raise_signal(signal.SIGINT))
    path = cli("endev -t ensup --crf", status=130).err.split()[-1]
    assert cli.metrics("endev -m", path)["accuracy"]["all"] > 0.4


def test_a_long_run_leaves_checkpoints_and_the_old_model(cli, monkeypatch):
    cli("endev -t ensup --crf -m m --max_steps 32")
    before = Path("m").read_bytes()
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(loop, "_SHARE_FOR_CHECKPOINTS", float("inf"))
    at_step(monkeypatch, 4, lambda: sys.exit("power cut"))
    with pytest.raises(SystemExit):
        cli("endev -t ensup -m m --max_steps 200")
    assert Path("m").read_bytes() == before
    assert "other training data" in cli("endev -t endev -c m.checkpoint --max_steps 32").err
    assert "Resuming the interrupted run at sentence 9" in cli("endev -t ensup -m m -c m.checkpoint").err


@pytest.mark.slow
def test_sigterm_from_outside(tmp_path):
    argv = [
        sys.executable,
        TAG,
        "endev",
        "-t",
        "ensup",
        "--crf",
        "-r",
        "64",
        "-m",
        "m",
        "-v",
        "--loss",
        "cross_entropy",
    ]
    with subprocess.Popen(argv, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("Pass 0, sentence 0") for line in process.stderr)
        process.terminate()
        assert "The best model so far is in m" in process.stderr.read() and process.wait() == 143
    assert Tagger.load(tmp_path / "m").kind == "neural"


def test_a_tag_that_cannot_be_kept_is_found_before_training(refused):
    Path("input").write_text("a/D dog/Q\n")
    assert "cannot keep Q" in refused("input -t train -m m --fresh --crf --keep_tags")


def test_fresh_without_train_overwrites_nothing(refused):
    Path("notes.txt").write_text("my thesis")
    assert "save elsewhere" in refused("input -m m --save_path notes.txt --fresh")


def test_a_failure_after_training_keeps_both_models(cli, done):
    Path("spaced").write_text("New York\tN\n")
    before = contents()
    err = cli("spaced -t train -m m --fresh --baseline --output_format slash", status=2).err
    (rescued,) = contents().keys() - before.keys()
    assert before.items() <= contents().items() and str(rescued) in err and Tagger.load(rescued).kind == "baseline"


def test_a_full_disk_under_a_checkpoint_is_the_disks_own_error():
    def write(data):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space left"):
        serialization.write_content({"table": torch.zeros(9)}, SimpleNamespace(write=write))
