"""--states: Gibbs sampling, the spectral method, and the scores of induced tags."""

import itertools
import math
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import treebank
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import v_measure_score

import chaintag
from chaintag.features.extract import CLASS_COUNTS
from chaintag.layers import word_classes
from chaintag.layers.word_classes import Bigrams
from chaintag.scoring.metrics import one_to_one, v_measure
from corpus import Sentence, TaggedCorpus

TRAIN, DEV = treebank.sentences(0, 400), treebank.sentences(1, 50)


@pytest.fixture
def cli(cli):
    Path("raw").write_text("".join(" ".join(words) + "\n" for words in treebank.words(TRAIN)))
    Path("gold").write_text(treebank.conllu(DEV))
    return cli


def joint_probability(sentences, features, classes, k):
    """The model's story told draw by draw, each from its urn."""
    urns, total = {}, 1.0

    def draw(urn, outcome, prior, outcomes):
        nonlocal total
        counts = urns.setdefault(urn, Counter())
        total *= (counts[outcome] + prior) / (counts.total() + prior * outcomes)
        counts[outcome] += 1

    for own, values in zip(classes, features, strict=True):
        draw("class", own, word_classes.CLASS_PRIOR, k)
        for i, value in enumerate(values):
            draw(("spelling", i, own), value, word_classes.SPELLING_PRIOR, features[:, i].max() + 1)
    for sentence in sentences:
        for before, after in itertools.pairwise(["edge", *(classes[word] for word in sentence), "edge"]):
            draw(("after", before), after, word_classes.TRANSITION_PRIOR, k + 1)
        for word in sentence:
            draw(("emitted by", classes[word]), word, word_classes.EMISSION_PRIOR, classes.count(classes[word]))
    return total


def partition(classes):
    """States have no names, so the posterior is the same for any renaming."""
    return tuple(classes.index(own) for own in classes)


@pytest.mark.slow
def test_the_samplers_frequencies_are_the_exact_posterior():
    sentences = [[0, 0, 1, 0, 2], [3, 1, 1, 0], [0, 2, 3], [1, 2, 0, 0]]  # numbered from the commonest
    features, k = np.array([[0, 0], [1, 0], [1, 1], [2, 1]]), 3
    exact = Counter()
    for classes in itertools.product(range(k), repeat=4):
        exact[partition(classes)] += joint_probability(sentences, features, classes, k)

    bigrams = Bigrams.of(np.concatenate(sentences), np.array(list(map(len, sentences))))
    assert bigrams.ids.tolist() == [0, 1, 2, 3]
    sampler, found, sweeps = word_classes.Sampler(bigrams, features, k, seed=0, block_share=0), Counter(), 2500
    for _ in range(sweeps):
        sampler.sweep(temperature=1)
        found[partition(sampler.classes.tolist())] += 1
    for key, weight in exact.items():
        p = weight / exact.total()
        assert found[key] / sweeps == pytest.approx(p, abs=4 * math.sqrt(p * (1 - p) / sweeps) + 1e-3)


def anchor_hmm(rng, k=4, shared=6):
    """Each state has two words of its own."""
    a = 0.6 * np.roll(np.eye(k), 1, 1) + 0.4 * rng.dirichlet(np.ones(k), k)
    b = np.hstack([0.3 * np.eye(k), 0.2 * np.eye(k), 0.5 * rng.dirichlet(np.ones(shared), k)])
    return a, b


def sample(rng, a, b, sentences):
    def draw(rows):
        return (rng.random((len(rows), 1)) > rows.cumsum(1)[:, :-1]).sum(1)

    states, columns = rng.integers(len(a), size=sentences), []
    for _ in range(60):
        columns.append(draw(b[states]))
        states = draw(a[states])
    lengths = rng.geometric(0.1, sentences)
    return [[(f"w{word}", None) for word in row[:n]] for row, n in zip(np.array(columns).T, lengths, strict=True)]


@pytest.mark.parametrize("seed", range(3))
def test_the_spectral_estimate_nears_the_truth_as_the_sample_grows(seed):
    rng = np.random.default_rng(seed)
    a, b = anchor_hmm(rng)
    errors = []
    for sentences in (60, 800, 12_000):
        model = chaintag.train(sample(rng, a, b, sentences), kind="hmm", states=4, method="spectral")
        found_b = model.B[:4, [model.vocab.index(f"w{word}") for word in range(b.shape[1])]].numpy()
        _, order = linear_sum_assignment(-b @ found_b.T)
        found_a = model.A[:4, :4].numpy()[np.ix_(order, order)]
        errors.append(max(abs(found_b[order] - b).max(), abs(found_a / found_a.sum(1, keepdims=True) - a).max()))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.03


def test_the_spectral_method_has_no_random_start():
    sentences = sample(np.random.default_rng(0), *anchor_hmm(np.random.default_rng(0)), 50)
    first, second = (chaintag.train(sentences, kind="hmm", states=4, method="spectral", seed=seed) for seed in (1, 2))
    assert first.A.equal(second.A) and first.B.equal(second.B)


@pytest.mark.parametrize("method", ["gibbs", "spectral", "em"])
def test_each_method_ends_in_an_ordinary_hmm(cli, method):
    metrics = cli.metrics("gold -t raw --states 3 -m m --method", method)
    assert cli.metrics("gold -m m") == metrics
    model = chaintag.load("m")
    assert model.A[:3].sum(1).tolist() == pytest.approx([1] * 3, abs=1e-3) == model.B[:3].sum(1).tolist()
    log_prob = sum(model.log_prob(Sentence.of(words)).item() for words in treebank.words(DEV))
    assert metrics["cross_entropy"] == pytest.approx(-log_prob / (metrics["tokens"] + metrics["sentences"]), rel=1e-4)

    assert cli.metrics("gold -t gold -m m")["perplexity"] != metrics["perplexity"]
    assert "cannot go on from a trained model" in cli.fails("gold -t raw -m m --method gibbs")


def test_by_default_it_samples_and_classes_unseen_words_by_their_spelling(cli):
    metrics = cli.metrics("gold -t raw --states 4")
    assert metrics == cli.metrics("gold -t raw --states 4 --method gibbs") and metrics["accuracy"]["novel"] > 0.85


@pytest.mark.parametrize("flags", ["", "--method em --loss viterbi_error --max_steps 4000"])
@pytest.mark.slow
def test_gold_tags_play_no_part(cli, flags):
    Path("train").write_text(treebank.conllu(TRAIN))
    Path("blank").write_text(treebank.conllu(DEV, blank=treebank.COLUMNS[:2]))
    with_tags, without = (
        cli(files, "--states 4 -o - --output_format slash", flags) for files in ("gold -t train", "blank -t raw")
    )
    assert with_tags.out == without.out and "flattering" not in with_tags.err


def test_the_log_and_the_report_show_each_states_words(cli):
    Path("raw").write_text(Path("raw").read_text().replace(" .", " <i>"))
    err = cli("raw -t raw --states 4 --report r.html").err
    (state,) = [line[:2] for line in err.splitlines() if line[2:] == ": <i>"]
    assert f"<td>{state}</td><td>&lt;i&gt;</td>" in Path("r.html").read_text()


def test_the_scores_are_scikit_learns_and_scipys(cli):
    metrics = cli.metrics("gold -t raw --states 5 -m m")
    gold, found = TaggedCorpus("gold").text.tags, TaggedCorpus("tagged").text.tags
    table = np.histogram2d(gold, found, [gold.max() + 1, found.max() + 1])[0]
    assert metrics["induction"] == pytest.approx(
        {
            "many_to_one": table.max(0).sum() / len(gold),
            "one_to_one": table[linear_sum_assignment(-table)].sum() / len(gold),
            "v_measure": v_measure_score(gold, found),
        }
    )
    assert f"V-measure: {metrics['induction']['v_measure']:.3%}" in cli("gold -m m").err

    rng = np.random.default_rng(0)
    for _ in range(200):
        table = rng.integers(rng.integers(1, 30), size=rng.integers(1, 9, 2)) + np.eye(1, dtype=int)
        assert one_to_one(table) == pytest.approx(table[linear_sum_assignment(-table)].sum() / table.sum())
    assert v_measure(np.array([[5]])) == 1 and v_measure(np.array([[2, 3]])) == 0


def test_mistakes(cli):
    assert "--method gibbs needs --states" in cli.fails("icdev -t icsup --method gibbs")
    assert "a word for each of the 5 states, but there are 3" in cli.fails(
        "icdev -t icraw --states 5 --method spectral"
    )
    assert "--max_steps does not apply" in cli("gold -t raw --states 3 --max_steps 9").err


def test_states_recovers_a_generated_hmm(cli, tmp_path):
    rng, lines = random.Random(0), []
    for _ in range(300):
        state, tokens = rng.randrange(4), []
        for _ in range(12):
            state = (state + 1) % 4 if rng.random() < 0.8 else rng.randrange(4)
            tokens.append((f"w{state if rng.random() < 0.8 else rng.randrange(4)}{rng.randrange(5)}", state))
        lines.append(tokens)
    (tmp_path / "raw").write_text("".join(" ".join(w for w, _ in line) + "\n" for line in lines))
    (tmp_path / "gold").write_text("".join(" ".join(f"{w}/T{t}" for w, t in line) + "\n" for line in lines))
    metrics = cli.metrics("gold --train raw --states 4 -m m.pkl")
    assert metrics["accuracy"]["all"] > 0.85  # chance is 0.25
    assert cli.metrics("gold -m m.pkl") == metrics


def test_induced_classes_carry_tags_to_words_met_only_in_raw_text(monkeypatch, tmp_path):
    monkeypatch.setitem(CLASS_COUNTS, "coarse class", 6)
    monkeypatch.setitem(CLASS_COUNTS, "fine class", 8)
    monkeypatch.setattr("chaintag.layers.context_vectors.ContextVectors.learn", lambda self, text: None)
    rng = random.Random(0)
    words = {tag: [f"pre-{rng.getrandbits(30):010}-post" for _ in range(60)] for tag in "XY"}
    raw = [[(cue, None), (rng.choice(words[tag]), None)] for cue, tag in [("to", "X"), ("the", "Y")] * 600]
    tagged, dev = ([[(word, tag)] for tag in "XY" for word in words[tag][part]] for part in (slice(20), slice(20, 60)))
    chaintag.train(tagged + raw, dev).save(tmp_path / "m")
    assert chaintag.evaluate(chaintag.load(tmp_path / "m"), dev)["accuracy"]["all"] > 0.9
    assert chaintag.evaluate(chaintag.train(tagged + raw[:9], dev), dev)["accuracy"]["all"] < 0.7
