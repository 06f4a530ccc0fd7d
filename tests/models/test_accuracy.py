"""Accuracy on the real corpora. The neural models take too long for a test; bench/ measures them."""

from pathlib import Path

import conllu
import pytest


@pytest.fixture
def score(cli, real):
    for path in (real / "course").iterdir():
        Path(path.name).symlink_to(path)
    return lambda flags: {key: 100 * (p or 0) for key, p in cli.metrics(flags)["accuracy"].items()}


def test_the_baseline(score):
    assert score("endev -t ensup --baseline")["all"] == pytest.approx(92.48, abs=0.005)
    assert score("czdev -t czsup --baseline")["all"] == pytest.approx(70.82, abs=0.005)


def test_the_hmm_with_and_without_raw_text(score):
    supervised, mixed = score("endev -t ensup -m staged"), score("endev -t ensup enraw -m m")
    assert mixed["all"] >= supervised["all"] >= 94.0 and mixed["seen"] >= 66.5 and score("endev -m m") == mixed
    assert mixed["all"] >= 94.2
    assert score("endev -t ensup enraw -m staged")["all"] == pytest.approx(mixed["all"], abs=0.2)


@pytest.mark.parametrize(
    ("flags", "least"),
    [
        ("endev -t ensup enraw -l words-gs-50.txt", 94.0),
        ("czdev -t czsup --method em", 80.0),
        ("endev -t ensup --crf", 94.3),
        ("endev -t ensup --crf -l words-gs-50.txt", 94.3),
        ("endev -t ensup --crf --lr 0.05 --reg 1 --batch_size 10 --max_steps 2000", 90.0),
        ("endev -t ensup --crf --lr 0.05", 94.0),
        ("endev -t ensup -a", 96.7),
        ("czdev -t czsup -a", 91.0),
        ("endev -t ensup --crf -a", 97.05),
        ("endev -t ensup --crf -a --objective perceptron", 96.04),
        ("endev -t ensup --crf -a --objective svm", 96.04),
    ],
)
def test_accuracy(score, flags, least):
    assert score(flags)["all"] >= least


@pytest.mark.parametrize("flags", ["-a", "--crf -a"])
def test_raw_text_helps_a_little_tagged_data(score, flags):
    assert score(f"endev -t ensup4k enraw {flags}")["all"] >= score(f"endev -t ensup4k {flags}")["all"] + 0.5


@pytest.mark.parametrize(("column", "index"), [("upos", 3), ("xpos", 4)])
def test_conllu_changes_only_in_its_tag_column(cli, real, column, index):
    dev = real / "ewt/dev.conllu"
    assert cli.metrics(dev, "-t", real / "ewt/train.conllu", "-a --column", column)["accuracy"]["all"] >= 0.939
    before, after = ([line.split(b"\t") for line in path.read_bytes().split(b"\n")] for path in (dev, Path("tagged")))
    assert before != after and [r[:index] + r[index + 1 :] for r in before] == [
        r[:index] + r[index + 1 :] for r in after
    ]
    assert len(conllu.parse(Path("tagged").read_text("utf-8"))) == 2001


@pytest.mark.parametrize("task", ["next", "pos"])
def test_a_tiny_birnn_solves_the_courses_toy_tasks(score, task):
    flags = f"{task}dev -t {task}sup --crf --rnn_dim 2 --eval_interval 200 --max_steps 6000"
    assert sum(score(f"{flags} --seed {seed}")["all"] >= 98 for seed in range(10)) >= 9


def test_the_accuracy_on_features_is_that_of_the_output(cli, real):
    dev = real / "imst/dev.conllu"
    reported = cli.metrics(dev, "-t", real / "imst/train.conllu", "--baseline --column feats")["accuracy"]["all"]
    gold, found = (
        [token["feats"] for s in conllu.parse(path.read_text("utf-8")) for token in s if isinstance(token["id"], int)]
        for path in (dev, Path("tagged"))
    )
    assert reported == sum(a == b for a, b in zip(gold, found, strict=True)) / len(gold) and None in found
