"""The handout's experiments, and the sample that they first run on."""

import re
import shutil
from pathlib import Path

import pytest
from conftest import DATA, FIXTURES, SAMPLE

import chaintag

VECTORS = "the 1 0\nferry 0 1\npier 0.1 0.9\nwaited -1 0.2\n"


@pytest.mark.parametrize("flags", ["--method em", "--lr 0.3"])
def test_without_early_stopping_every_pass_is_taken_and_the_last_is_kept(cli, flags):
    start = cli.metrics("endev -t ensup -m m")["accuracy"]["all"]
    sentences = len((SAMPLE / "enraw").read_text().splitlines())
    command = f"endev -t enraw -c m --max_steps {10 * sentences} --eval_interval {sentences} {flags}"
    log = cli(command, "--no_early_stopping -v --save_path last").err
    errors = [float(error) for error in re.findall(r"Pass [\d.]+, sentence .*: watched error rate ([\d.]+)", log)]
    assert len(errors) >= 10 and errors[-1] > min(errors) and "flattering" not in log
    last = cli.metrics("endev -m last")["accuracy"]["all"]
    assert last == pytest.approx(1 - errors[-1], abs=1e-5) and last < start


def test_an_hmm_that_throws_away_its_further_training_says_so(cli):
    assert "never improved" not in cli("icdev -t icsup -m m --method em").err
    Path("ones").write_text("1 3 1 3 1 3 1 3\n")
    log = cli("-c m -m further --method em -t ones --dev", DATA / "icdev").err
    assert "never improved on the starting model" in log


def test_ten_passes_of_em_over_raw_text_do_harm(cli, real):
    course = real / "course"
    cli("-m m -t", course / "ensup", "--dev", course / "endev")
    flags = "-c m --method em --max_steps 40130 --no_early_stopping -t"
    assert cli.metrics(course / "endev", flags, course / "enraw")["accuracy"]["all"] == pytest.approx(0.72, abs=0.01)


@pytest.mark.parametrize("flags", ["", "--crf"])
def test_with_the_lexicon_only_words_with_one_vector_are_one_word(cli, flags):
    Path("vectors").write_text(VECTORS)
    cli("endev -t ensup -l vectors --lexicon_only --max_steps 300 -m m", flags)
    for model in (chaintag.load("m"), chaintag.load("m", frozen=True)):
        known, also_known = model.marginals([["the", "of", "pier"], ["the", "and", "pier"]])
        assert known[1] == pytest.approx(also_known[1]) and known[0] != pytest.approx(known[2])


def test_the_lexicon_only_is_refused_or_named_where_it_cannot_apply(cli):
    Path("vectors").write_text(VECTORS)
    assert "give --lexicon" in cli.fails("icdev -t icsup --lexicon_only")
    assert "--lexicon_only does not apply" in cli("icdev -t icsup --lex vectors --lexicon_only --awesome --n 1").err
    assert "contradicts" in cli.fails("icdev -t icsup --lexicon_only -c", FIXTURES / "v3/hmm.pkl")
    with pytest.raises(chaintag.ChaintagError, match="give --lexicon"):
        chaintag.train(SAMPLE / "ensup", kind="hmm", lexicon_only=True)


def test_known_words_fare_badly_with_the_lexicon_only(cli, real):
    course = real / "course"
    found = cli.metrics(course / "endev", "-t", course / "ensup10k", "--lexicon_only -l", course / "words-gs-50.txt")
    assert found["accuracy"]["known"] == pytest.approx(0.82, abs=0.015)


COMMAND = "endev --train ensup enraw --model m --max_steps 200"


def add_course_files():
    Path("data").mkdir()
    for name, text in {"ensup": "a/X b/Y\n", "enraw": "a b a\n", "endev": "b/Y a/X\n"}.items():
        Path("data", name).write_text(text)


def test_the_samples_model_is_not_trained_further_on_the_courses_files(cli):
    cli(COMMAND)
    assert "to train it further" in cli(COMMAND).err
    add_course_files()
    assert "m was trained on the sample, and data/ensup is not that, so training begins anew" in cli(COMMAND).err
    assert chaintag.load("m").info["columns"][0]["words"] == 2
    assert "to train it further" in cli(COMMAND).err


def test_nor_is_one_that_an_earlier_release_saved(cli):
    shutil.copy(FIXTURES / "v3/hmm.pkl", "m")
    add_course_files()
    assert "begins anew" in cli(COMMAND).err


def test_the_samples_model_does_not_score_the_courses_files_in_silence(cli):
    cli(COMMAND)
    assert "will do poorly" not in cli("endev -m m").err
    add_course_files()
    assert "m was trained on the small sample, so it will do poorly" in cli("endev -m m").err
    cli(COMMAND)
    assert "will do poorly" not in cli("endev -m m").err


def test_other_files_get_a_warning(cli):
    cli(COMMAND)
    Path("mine").write_text("a/X b/Y\n")
    assert "trained on the sample; to keep that out of your model, add --fresh" in cli("-t mine -m m").err


def test_a_real_model_is_not_trained_further_on_the_sample(cli):
    add_course_files()
    cli(COMMAND)
    shutil.rmtree("data")
    assert "trained on a real ensup" in cli.fails(COMMAND)
