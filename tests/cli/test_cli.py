"""The command line, used as people use it."""

import itertools
import json
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from conftest import DATA, KINDS, ROOT, SAMPLE, python

from tagger import Tagger

TAG = ROOT / "tag.py"


@pytest.fixture
def files(tmp_path):
    (tmp_path / "train").write_text("the/D dog/N barks/V\na/D bark/N\ndogs/N bark/V\n" * 3)
    (tmp_path / "input").write_text("the/D bark/N\n\na/D dog/N sleeps/R\n")
    return tmp_path


def test_the_main_job_on_a_fresh_clone(cli, tmp_path):
    first = cli("endev --train ensup enraw --model en_hmm_raw.pkl -e log").err
    output = (tmp_path / "endev.output").read_text()
    second = cli("endev --model en_hmm_raw.pkl -e log").err
    assert "Warning: Using the small model-labelled sample" in first and len(first.splitlines()) <= 11
    results = r"Cross-entropy: \d\.\d{4} nats \(= perplexity \d+\.\d{3}\)\n"
    results += r"Tagging accuracy: all: \S+%, known: \S+%, seen: \S+%, novel: \S+%\n$"
    assert re.search(results, first)[0] == re.search(results, second)[0]
    assert (tmp_path / "log").read_text() == re.search(results, first)[0] * 2
    assert (tmp_path / "endev.output").read_text() == output
    assert re.sub("/\\S+", "", output) == re.sub("/\\S+", "", (SAMPLE / "endev").read_text())


def test_names_are_looked_up_in_data_and_samples_are_never_mixed_in(cli, files):
    assert "cannot read enraw: no such file" in cli.fails("input --train train enraw")
    (files / "data").mkdir()
    for name in ("ensup", "endev"):
        shutil.copy(files / "train", files / "data" / name)
    assert "sample" not in cli("endev --train ensup --baseline").err and (files / "endev.output").exists()


def test_metrics(cli, files):
    metrics = cli.metrics("input -t train")
    assert (metrics["tokens"], metrics["sentences"], "spans" in metrics) == (5, 2, False)
    assert metrics["accuracy"] == {"all": 0.8, "known": 1, "seen": None, "novel": 0}
    assert metrics["perplexity"] == pytest.approx(math.exp(metrics["cross_entropy"]))
    assert cli("input -t train").err.count("model lacks count as errors, and as missing in the cross-entropy: R") == 1


def test_raw_input_has_a_cross_entropy_only_under_an_hmm(cli):
    assert cli.metrics("icraw -t icsup")["cross_entropy"] == pytest.approx(
        -math.log(9.12756490829306e-19) / 34, abs=1e-3
    )
    assert cli.metrics("icraw -t icsup --crf --max_steps 8")["cross_entropy"] is None


def test_a_crf_skips_raw_text_and_stops_on_a_slice_if_it_must(cli):
    err = cli("enraw -t ensup enraw --crf --max_steps 400").err
    assert err.count("292 raw sentences give this CRF no gradient") == 1 and "Holding out 40 training sentences" in err
    assert "has no tags" in cli.fails("endev -t ensup --dev enraw --crf")


def test_which_model_is_loaded_and_saved(cli, files):
    (files / "more").write_text("cats/N purr/V softly/R\n")
    assert "Training a new hmm" in cli("input -t train -m m").err
    first = (files / "m").read_bytes()
    assert "to train it further" in cli("input -t more -m m --save_path other").err
    assert (files / "m").read_bytes() == first and {"dog", "purr"} <= set(Tagger.load("other").vocab)
    cli("input -t train -c other -m third")
    assert "R" in Tagger.load("third").tagset
    cli("input -t more -m m --fresh --baseline")
    assert "dog" not in Tagger.load("m").vocab


def test_flags_that_contradict_a_model_or_do_not_apply(cli, files):
    cli("input -t train -m m --crf --tag_dim 2 --max_steps 9")
    assert "contradicts" not in cli("input -m m --crf --tag_dim 2").err
    for flag in ("--awesome", "--tag_dim 3", "--problex", "--rnn_dim 4", "--lexicon train"):
        assert f"Warning: {flag} contradicts the saved crf model" in cli("input -m m", flag).err
        assert re.search(f"{flag} contradicts.*--fresh", cli.fails("input -m m -t train", flag))
    for flags, flag in [
        ("-m m --lr 1", "--lr"),
        ("-t train -a --problex", "--problex"),
        ("-t train --method em --reg 1", "--reg"),
        ("-t train --crf -λ 1", "--lambda"),
        ("-t train --baseline --max_steps 3", "--max_steps"),
        ("-t train --column 2", "--column 2"),
    ]:
        assert f"Warning: {flag} does not apply" in cli("input", flags).err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        *(
            (f"{flag} {value}", flag)
            for flag in (
                "--lr",
                "--batch_size",
                "--eval_interval",
                "--max_steps",
                "--nbest",
                "--states",
                "--tag_dim",
                "--raw_weight",
            )
            for value in ("0", "-1", "nan", "1e99")
            if value != "0" or flag not in ("--states", "--tag_dim")  # for which it is the same as none
        ),
        *(
            (f"{flag} -1", flag)
            for flag in ("--reg", "--anchor", "--lambda", "--tolerance", "--seed", "--rnn_dim", "--column", "--order")
        ),
        ("--encoding rot13", "unknown encoding"),
        ("--baseline --crf", "--baseline excludes"),
        ("--unigram --order 2", "conflicts"),
        ("--crf --order 2", "--order 2"),
        ("--crf --method em", "--method em"),
        ("--awesome --method sgd", "--method sgd does not apply"),
        ("--objective svm", "--objective svm does not apply"),
        ("--crf --objective likelihood", "--objective likelihood does not apply"),
        ("--method em --objective conditional", "needs --method sgd"),
        ("--rnn_dim 4", "--crf"),
        ("--crf --encoder cnn", "--rnn_dim"),
        ("--finetune", "--lexicon"),
        ("--states 3 --crf", "--states"),
        ("--nbest 2 --output_format slash", "jsonl"),
        ("--gpu --device cpu", "conflicts"),
        ("--crf --lr 1e6", "diverged"),
        ("--no_such_flag", "unrecognized"),
    ],
)
def test_bad_flags_get_one_line(cli, files, flags, cause):
    (files / "train").write_text((DATA / "icsup").read_text())
    assert cause in cli.fails("input -t train -m m", flags)
    assert sorted(os.listdir()) == ["input", "train"]


@pytest.mark.skipif(
    torch.cuda.is_available() or torch.backends.mps.is_available(), reason="needs a machine with no GPU"
)
@pytest.mark.parametrize("flags", ["--gpu", "--device cuda", "--device mps"])
def test_a_missing_device(cli, files, flags):
    assert "device is available" in cli.fails("input -t train", flags)


def test_the_best_of_several_lambdas_is_kept(cli):
    alone = {x: cli.metrics(f"endev -t ensup --method em -λ {x}")["accuracy"]["all"] for x in ("10", "0.01", "1")}
    assert max(alone, key=alone.get) == "0.01"
    assert "Chose λ = 0.01" in cli("endev -t ensup --method em -m m -λ 10 0.01 1").err
    assert cli.metrics("endev -m m")["accuracy"]["all"] == alone["0.01"]


def test_the_starting_model_is_kept_if_training_harms_it(cli):
    before = cli.metrics("endev -t ensup -m m --method em")
    after = cli.metrics("endev -t ensup -m m --reg 1000 --lr 1")
    assert after["accuracy"] == before["accuracy"]


def test_nbest_and_confidence_equal_enumeration(cli, files):
    (files / "short").write_text("2 1\n")
    cli("icdev -t icsup -m m -λ 0")
    (result,) = cli.jsonl("short -m m --nbest 10 --confidence")
    joint = {
        (s, t): 0.5 * 0.2 * (0.8 if s == t else 0.1) * {"C": 0.7, "H": 0.1}[t]
        for s, t in itertools.product("CH", repeat=2)
    }
    want = {tags: p / sum(joint.values()) for tags, p in joint.items()}
    assert [tuple(r["tags"]) for r in result["nbest"]] == sorted(want, key=want.get, reverse=True)
    assert {tuple(r["tags"]): math.exp(r["logprob"]) for r in result["nbest"]} == pytest.approx(want, abs=1e-5)
    assert result["confidence"] == pytest.approx([57 / 72, 63 / 72], abs=1e-5)
    assert cli("short -m m --confidence -o -").out == "2/C/0.7917 1/C/0.8750\n"
    assert cli("short -m m --confidence --output_format columns -o -").out == "2\tC\t0.7917\n1\tC\t0.8750\n\n"
    assert json.loads(cli("short -m m --nbest 1 -o -").out)["nbest"][0]["tags"] == ["C", "C"]


def test_sampling_follows_the_seed(cli):
    cli("icdev -t icsup -m m")
    draws = [cli(f"icraw -m m --decoder sample --seed {seed} -o -").out for seed in (1, 1, 2)]
    assert draws[0] == draws[1] != draws[2]


def test_keep_tags(cli, files):
    (files / "partial").write_text("the bark/V\n")
    assert cli("partial -t train -o -").out == "the/D bark/N\n"
    assert cli("partial -t train -o - --keep_tags").out.endswith(" bark/V\n")
    assert "cannot keep R" in cli.fails("input -t train --keep_tags")


def test_an_unexplained_sentence_is_left_untagged_with_a_warning(cli, files):
    run = cli("input -t train -λ 0 -o -")
    assert run.out == "the/D bark/N\n\na dog sleeps\n" and "No tagging explains" in run.err and "inf nats" in run.err


def test_training_files_of_different_formats_mix(cli, files):
    (files / "columns").write_text("loudly\tR\n")
    (files / "conllu").write_text("1\tand\t_\tn" + "\t_" * 6)
    assert "differ only in case are kept apart: N n" in cli("input -t train columns conllu -m m --baseline").err
    assert Tagger.load("m").tag([["and", "loudly", "dog"]]) == [["n", "R", "N"]]


def test_help_and_usage_errors_do_not_import_torch():
    for argv, status in (("--help", 0), ("--version", 0), ("x --lr 0", 2), ("nowhere -m nothing", 2)):
        run = python("-X", "importtime", TAG, *argv.split(), text=True)
        assert run.returncode == status and not re.search(r"\| +(torch|numpy)$", run.stderr, re.MULTILINE)


@pytest.mark.parametrize("kind", ["hmm-awesome", "neural-awesome"])
@pytest.mark.slow
def test_the_hash_seed_and_locale_do_not_matter(tmp_path, kind):
    for seed, locale in (("1", "C"), ("2", "C.UTF-8")):
        env = os.environ | {"PYTHONHASHSEED": seed, "LC_ALL": locale}
        python(
            TAG,
            "endev",
            "-t",
            "ensup",
            "enraw",
            "-m",
            seed,
            "--max_steps",
            300,
            *KINDS[kind].split(),
            env=env,
            cwd=tmp_path,
            check=True,
        )
    assert (tmp_path / "1").read_bytes() == (tmp_path / "2").read_bytes()


def test_a_pipe_is_answered_as_it_speaks_and_may_close(cli, files):
    cli("input -t train -m m")
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, TAG, "-", "-m", "m", "-q"], **pipes, bufsize=0) as process:
        for line, tagged in ((b"the dog barks\na", b"the/D dog/N barks/V\n"), (b" bark\n", b"a/D bark/N\n")):
            process.stdin.write(line)
            assert process.stdout.readline() == tagged
        process.stdout.close()
        process.stdin.write(b"the dog\n")
        assert process.wait(60) == 0 and process.stderr.read() == b""


def test_long_input_is_tagged_piece_by_piece(cli, monkeypatch):
    whole = cli.metrics("endev -t ensup -a -m m"), cli("endev -m m -o -").out
    monkeypatch.setattr("chaintag.formats.reader._PIECE", 50)
    assert cli("endev -m m -o -").out == whole[1] and cli.metrics("endev -m m")["accuracy"] == whole[0]["accuracy"]
    assert cli.metrics("endev -m m")["cross_entropy"] == pytest.approx(whole[0]["cross_entropy"])


def test_a_model_that_cannot_fit_says_so_first(cli, files):
    (files / "many").write_text(" ".join(f"w{i}/T{i}" for i in range(2000)))
    assert "GB of memory" in cli.fails("input -t many --order 2")


@pytest.mark.parametrize("flags", ["", "--crf -a --max_steps 200", "-λ 0.1 1"])
def test_with_no_input_it_trains_and_saves(cli, flags):
    assert "Saved the model to m" in cli("-m m -t ensup", flags).err
    assert [path.name for path in Path().iterdir()] == ["m"]
    assert cli.metrics("endev -m m")["accuracy"]["all"] > 0.7


@pytest.mark.parametrize("flags", ["-t ensup", "-m m", "-t ensup endev -m m --metrics scores", "-t ensup -m m -o out"])
def test_no_input_is_a_mistake_where_work_would_be_lost(cli, flags):
    assert "INPUT is required" in cli.fails(flags) and not list(Path().iterdir())
