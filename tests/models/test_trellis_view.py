"""`model.trellis` and --trellis, against the spreadsheet and against the fast paths."""

import csv
import itertools
import math
from pathlib import Path

import pytest
import torch
from conftest import DATA, corpus_of
from variants import VARIANTS, build, name_of

import chaintag
from corpus import BOS_TAG, EOS_TAG, Sentence

DAYS = (DATA / "icraw").read_text().split()
ALPHAS = [0.1, 0.1, 0.009, 0.063, 0.00135, 0.03591]
Z = 9.12756490829306e-19
HOT = [0.870942, 0.976926, 0.775424]


def test_the_spreadsheet():
    trellis = chaintag.train(DATA / "icsup", kind="hmm", method="em", smoothing=0).trellis(DAYS)
    assert trellis.tags == ["C", "H"] and trellis.words == DAYS
    assert trellis.log_alpha[:3].exp().flatten().tolist() == pytest.approx(ALPHAS, rel=1e-5)
    assert trellis.log_z == pytest.approx(math.log(Z), abs=1e-4)
    assert trellis.posterior[[0, 1, 32], 1].tolist() == pytest.approx(HOT, abs=1e-6)
    assert trellis.log_beta[-1].exp().tolist() == pytest.approx([0.1, 0.1])
    assert trellis.log_viterbi[1].exp().tolist() == pytest.approx([0.008, 0.056], rel=1e-5)

    # The counts give the first iteration of EM.
    moves, emissions = trellis.transition_counts, trellis.emission_counts
    cold = sum(emissions["C", cones] for cones in "123")
    found = [emissions["C", "1"] / cold, moves["C", "C"] / cold, moves["C", "H"] / cold, moves[BOS_TAG, "H"]]
    assert found == pytest.approx([0.67650238, 0.87574097, 0.10896020, 0.87094213], abs=1e-6)


@pytest.mark.parametrize("options", [{"kind": "hmm"}, {"kind": "hmm", "order": 2}, {"kind": "neural", "rnn_dim": 2}])
def test_transition_posteriors_equal_enumeration(options):
    model, words = chaintag.train(DATA / "icsup", max_steps=8, **options), DAYS[:4]
    trellis = model.trellis(words)
    taggings = [Sentence.of(words, tags) for tags in itertools.product(trellis.tags, repeat=4)]
    p = model.log_forward(taggings).detach().softmax(0).double().view(2, 2, 2, 2)
    expected = torch.stack([p.sum((2, 3)), p.sum((0, 3)), p.sum((0, 1))])
    torch.testing.assert_close(trellis.transition_posterior, expected, atol=1e-5, rtol=0)
    assert model.trellis(["1"]).transition_posterior.shape == model.trellis([]).transition_posterior.shape == (0, 2, 2)


def read_table(name, **dialect):
    with open(name, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream, **dialect))


def test_the_spreadsheet_from_the_command_line(cli):
    cli("icdev -t icsup -λ 0 --method em --trellis t.csv")
    rows = read_table("t.csv")
    table = {name: [row for row in rows if row["table"] == name] for name in ("alpha", "posterior", "Z")}
    assert [float(row[tag]) for row in table["alpha"][:3] for tag in "CH"] == pytest.approx(ALPHAS, rel=1e-5)
    assert [float(table["posterior"][day]["H"]) for day in (0, 1, 32)] == pytest.approx(HOT, abs=1e-6)
    assert float(table["Z"][0]["value"]) == pytest.approx(Z, rel=1e-4, abs=0)
    assert [row["row"] for row in table["alpha"]] == DAYS and all(None not in row.values() for row in rows)


def test_words_and_tags_stay_text(cli):
    risky = ["=1+1", "+x", "-", "@a", "007", "1e5", "3-4", "1,000", "TRUE", "Mar-1", "'s"]
    plain = ["42", 'a,"b"', "žluť", "B52"]
    Path("train").write_text("".join(f"{word}\t=T\n" for word in risky + plain), "utf-8")
    cli("train -t train --trellis t.tsv")
    rows = [row for row in read_table("t.tsv", delimiter="\t") if row["table"] == "posterior"]
    assert [row["row"] for row in rows] == [f"'{word}" for word in risky] + plain and rows[0]["'=T"] == "1"
    assert "an input file" in cli.fails("train -t train --trellis train")


@pytest.mark.parametrize("variant", VARIANTS, ids=name_of)
def test_the_view_agrees_with_the_model(variant, caplog):
    corpus = corpus_of("a/X b/Y a/X", "b/Y c/Z", "c/X a b/Y", "a/Z d/Y", "d/X c/Y")
    model, words = build((variant[0], variant[1] | {"tag_dict": False}), corpus), ["a", "d", "b", "a"]
    model.train(corpus, max_steps=10, dev=corpus)
    trellis = model.trellis(Sentence.of(words, "XXXX"))
    assert trellis.log_z == pytest.approx(model.log_forward(Sentence.of(words)).item(), abs=1e-4)
    marginals = [list(row.values()) for row in model.marginals([words])[0]]
    torch.testing.assert_close(trellis.posterior, torch.tensor(marginals).double(), atol=1e-4, rtol=0)
    for t, tag in enumerate(trellis.tags):
        leaving = sum(trellis.transition_counts[tag, following] for following in [*trellis.tags, EOS_TAG])
        assert leaving == pytest.approx(trellis.posterior[:, t].sum().item(), abs=1e-4)
        assert trellis.emission_counts[tag, "a"] == pytest.approx(trellis.posterior[[0, 3], t].sum().item())

    if variant[0] == "hmm-awesome" or model.settings.order == 2:
        assert trellis.log_alpha is None and "no α, β or Viterbi table" in caplog.text
    else:
        sums = (trellis.log_alpha + trellis.log_beta).logsumexp(1)
        assert sums.tolist() == pytest.approx([trellis.log_z] * 4)
        best = model.log_forward(model.viterbi_tagging(Sentence.of(words))).item()
        assert (trellis.log_viterbi[-1] + trellis.log_beta[-1]).max().item() == pytest.approx(best, abs=1e-4)

    partly = Sentence.of(words, [None, "Y", None, "Z"])
    assert model.trellis(partly, keep_tags=True).log_z == pytest.approx(model.log_forward(partly).item(), abs=1e-4)
    assert model.trellis([]).posterior.shape == (0, 3)


def test_alpha_is_shown_for_a_tag_that_cannot_end_the_sentence():
    model = chaintag.train([[("a", "X"), ("b", "Y")]], kind="hmm", method="em", smoothing=0)
    trellis = model.trellis(["a"])
    assert trellis.log_alpha.tolist() == [[0, -math.inf]] and trellis.log_z == -math.inf
    assert not trellis.posterior.any()
