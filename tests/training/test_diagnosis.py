"""A run that has gone wrong says so, and a sound one does not."""

from dataclasses import replace
from pathlib import Path

import pytest
from conftest import KINDS, SAMPLE

from chaintag.inference.base import CurvePoint
from chaintag.models.pretrained import PretrainedCRF
from chaintag.training.diagnosis import warn_if_cut_short
from chaintag.training.loop import Progress
from corpus import TaggedCorpus
from crf import CRF


def warnings(run):
    return [line for line in run.err.splitlines() if line.startswith("Warning") and "sample" not in line]


@pytest.mark.parametrize("kind", ["baseline", "hmm", "hmm-awesome", "crf", "crf-awesome"])
def test_a_sound_run_has_no_warning(cli, kind):
    assert warnings(cli("endev -t ensup", KINDS[kind])) == []


def test_the_untrained_start_is_kept(caplog):
    corpus, losses = TaggedCorpus(SAMPLE / "ensup"), iter(range(1, 100))
    CRF(corpus.tagset, corpus.vocab).train(corpus, lambda model: next(losses))
    assert "never improved on the untrained model" in caplog.text


def test_further_training_that_is_thrown_away(cli):
    cli("endev -t ensup --crf -m m")
    assert "has not learned these files" in cli("endev -t ensup -m m --reg 1000").err


@pytest.mark.parametrize(("flags", "cause"), [("--crf --reg 100", "--reg"), ("--lambda 100", "--lambda")])
def test_a_model_below_the_baseline(cli, flags, cause):
    baseline = cli.metrics("endev -t ensup --baseline")["accuracy"]["all"]
    line = warnings(cli("endev -t ensup", flags))[-1]
    assert f"below the {baseline:.2%}" in line and f"{cause} may be too large" in line


def test_a_run_cut_short(cli):
    assert "still improving fast" in cli("endev -t ensup --crf --max_steps 100").err


def test_dev_data_that_was_partly_trained_on_gets_a_warning(cli):
    Path("leak").write_text("".join((SAMPLE / "endev").read_text().splitlines(keepends=True)[:30]))
    assert "too high for new text" in cli(f"{SAMPLE}/endev -t {SAMPLE}/ensup leak").err
    assert "too high for new text" not in cli("endev -t ensup").err
    Path("repetitive").write_text("a/X b/Y\nb/Y a/X\n" * 9)
    Path("more").write_text("a/X b/Y\n")
    assert "too high for new text" not in cli("more -t repetitive").err


def test_a_flattering_score_is_called_so(cli):
    assert cli("endev -t ensup").err.count("a little flattering") == 1
    assert "very flattering" in cli("ensup -t ensup --baseline").err
    for flags in ("endev -t ensup --dev ensup", "endev -t ensup --baseline", "enraw -t ensup"):
        assert "flattering" not in cli(flags).err


def test_kept_tags_are_not_scored(cli):
    assert cli.metrics("endev -t ensup -m m --keep_tags --report page.html")["accuracy"]["all"] is None
    assert "Tagging accuracy" not in cli("endev -m m --keep_tags").err


def test_a_run_that_finishes_its_schedule_was_not_cut_short(caplog):
    history = [CurvePoint(0, 0.9), CurvePoint(50, 0.5), CurvePoint(100, 0.1)]
    progress = Progress(seen=100, best=0.1, history=history)
    warn_if_cut_short(progress, PretrainedCRF.train_config)
    assert not caplog.text
    warn_if_cut_short(progress, replace(PretrainedCRF.train_config, max_steps=100))
    assert "still improving fast" in caplog.text


@pytest.mark.parametrize(("flags", "message"), [("--crf", "no gradient"), ("--crf -a", "which words are alike")])
def test_the_log_says_what_raw_text_does_for_a_crf(cli, flags, message):
    (line,) = [line for line in cli("endev -t ensup enraw --max_steps 1", flags).err.splitlines() if "raw sent" in line]
    assert message in line
