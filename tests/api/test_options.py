"""The command line and Python take and refuse the same options."""

import logging

import pytest
from conftest import DATA, SAMPLE
from pretend_device import pretend
from typeguard import TypeCheckError

import chaintag
from chaintag import ChaintagError
from chaintag.training import fit
from corpus import TaggedCorpus

ICE = DATA / "icsup"


def flags_for(options):
    return " ".join(f"--{name}" if value is True else f"--{name} {value}" for name, value in options.items())


@pytest.mark.parametrize(
    "options",
    [
        {"states": 1},
        {"tolerance": -0.5},
        {"lr": float("nan")},
        {"reg": float("inf")},
        {"tag_dim": -1},
        {"order": 3},
        {"unigram": True, "order": 2},
        {"encoding": "hex"},
        {"device": "cuda:x"},
        {"device": "tpu"},
        {"seed": -1},
        {"max_steps": 0},
    ],
    ids=str,
)
def test_both_refuse_in_the_same_words(cli, options):
    with pytest.raises(ChaintagError) as error:
        chaintag.train(ICE, kind="hmm", **options)
    assert cli.fails("icdev -t icsup", flags_for(options)) == f"Error: {error.value}"


@pytest.mark.parametrize("options", [{"tolerance": 5}, {"tag_dim": 0}, {"states": 0}, {"raw_weight": 5000}], ids=str)
def test_both_accept_with_a_warning(cli, caplog, options):
    model = chaintag.train(ICE, kind="hmm", **options)
    warning = next(record.message for record in caplog.records if record.levelno == logging.WARNING)
    assert next(iter(options)) in warning and model.tag([["3", "3"]]) == [["H", "H"]]
    assert warning in cli("icdev -t icsup", flags_for(options)).err


def test_a_gpu_that_is_not_there_is_refused(monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 1)
    with pretend("cuda"), pytest.raises(ChaintagError, match="no device cuda:7"):
        chaintag.train(ICE, device="cuda:7")


def test_a_wrong_type_is_an_error_of_both_kinds():
    with pytest.raises(ChaintagError, match="vocab_threshold") as error:
        TaggedCorpus(ICE, vocab_threshold="two")
    assert isinstance(error.value, TypeCheckError)


@pytest.mark.parametrize("dev", [DATA / "icdev", [DATA / "icdev"], [[("3", "H"), ("1", "C")]]])
def test_training_further_takes_the_loss_and_the_dev_data_that_train_does(dev):
    model = chaintag.train(ICE, dev, "crf", loss="viterbi_error", max_steps=4)
    model.train(TaggedCorpus(ICE), "viterbi_error", dev=dev)
    assert model.state.watched == "error rate"


def test_python_too_keeps_the_best_of_several_lambdas(cli):
    model = chaintag.train(SAMPLE / "ensup", SAMPLE / "endev", "hmm", method="em", smoothing=[5, 0.01, 50])
    assert model.info["runs"][0]["flags"]["lambda"] == 0.01


@pytest.mark.parametrize(
    ("flags", "kind"), [("--order 0", "crf-awesome"), ("--awesome --order 1 -λ 0.3", "hmm-awesome")]
)
def test_suspects_gives_the_flags_to_its_judges(cli, monkeypatch, flags, kind):
    seen, start = [], fit.Trainer.__init__

    def noting(self, model, corpus, options, loss, *more):
        seen.append((model.kind, model.first_model.settings.order, options, loss.counts_errors))
        start(self, model, corpus, options, loss, *more)

    monkeypatch.setattr(fit.Trainer, "__init__", noting)
    cli("-t ensup --suspects found --max_steps 20 --loss cross_entropy", flags)
    options = {"max_steps": 20} | ({"smoothing": 0.3} if "λ" in flags else {})
    assert seen == [(kind, int(kind == "hmm-awesome"), options, False)] * 5


def test_suspects_names_the_flags_that_its_judges_cannot_take(cli):
    log = cli("-t ensup --suspects found --max_steps 20 -λ 1 --order 2").err
    assert "--lambda does not apply to the judge" in log and "--order does not apply to the judge" in log
