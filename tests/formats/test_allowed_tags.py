"""A set of tags for a token (τ), and --allowed_tags for a word."""

import itertools
import math
import random
from pathlib import Path

import pytest
import treebank
from conftest import KINDS, SAMPLE, corpus_of
from pretend_device import pretend

import chaintag
from chaintag import ChaintagError
from corpus import Sentence, TaggedCorpus

TAGS = "DNV"
TINY = [
    list(zip(sentence.words, sentence.tags, strict=True))
    for sentence in corpus_of("a/D can/N can/V fish/V", "fish/N can/V", "a/D fish/N", "can/V a/D can/N", "fish/V")
]
TAGGED = [list(zip(*sentence, strict=True)) for sentence in TaggedCorpus(SAMPLE / "ensup").text]
MODELS = [
    *({"kind": kind} for kind in KINDS if not kind.startswith("neural")),
    {"kind": "neural", "rnn_dim": 2},
    {"kind": "hmm", "order": 2},
]


@pytest.fixture(scope="module")
def hmm():
    return chaintag.train(TINY, kind="hmm", smoothing=0.1, method="em")


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_sums_and_best_taggings_equal_enumeration(options):
    model = chaintag.train(TINY, **options | ({} if options["kind"] == "baseline" else {"max_steps": 10}))
    rng = random.Random(0)
    for _ in range(5):
        words = rng.choices(["a", "can", "fish"], k=4)
        sets = [set(rng.sample(TAGS, size)) for size in rng.sample([1, 2, 2, 3], 4)]
        taggings = list(itertools.product(*map(sorted, sets)))
        scores = model.log_forward([Sentence.of(words, tags) for tags in taggings]).detach()
        given, tokens = Sentence.of(words, sets), list(zip(words, sets, strict=True))
        near = {"abs": 0.02 if options["kind"] == "hmm-awesome" else 1e-3}  # which prunes

        assert model.log_forward(given).item() == pytest.approx(scores.logsumexp(0).item(), **near)
        assert model.trellis(tokens).log_z == pytest.approx(scores.logsumexp(0).item(), **near)
        by_frozen = -5 * model.cross_entropy(TaggedCorpus.from_sentences([tokens]).text)
        assert by_frozen == pytest.approx(model.log_prob(given).item(), abs=1e-3)
        for tags in (model.tag([tokens])[0], model.nbest([tokens], 1)[0][0].tags, model.viterbi_tagging(given).tags):
            assert scores[taggings.index(tuple(tags))].item() == pytest.approx(scores.max().item(), abs=1e-3)
        assert tuple(model.tag([tokens], "sample")[0]) in taggings
        of_first = [scores.softmax(0)[[tags[0] == tag for tags in taggings]].sum().item() for tag in TAGS]
        assert [model.marginals([tokens])[0][0][tag] for tag in TAGS] == pytest.approx(of_first, **near)


@pytest.mark.parametrize(
    "options",
    [{"kind": "crf"}, {"kind": "crf-awesome"}, {"kind": "crf-awesome", "objective": "svm"}, {"kind": "hmm"}],
    ids=str,
)
@pytest.mark.slow
def test_sets_alone_are_enough_to_learn_from(options):
    rng = random.Random(0)
    tag_of = {
        word: tag
        for tag, words in {"D": "a the", "N": "dog cat", "V": "ran sat", "P": ". !"}.items()
        for word in words.split()
    }
    sentences = [rng.choices(list(tag_of), k=5) for _ in range(120)]
    blurred = [[(w, {tag_of[w], rng.choice(sorted(set("DNVP") - {tag_of[w]}))}) for w in words] for words in sentences]
    model = chaintag.train(blurred, max_steps=1000, **options)
    assert model.tag([list(tag_of)]) == [list(tag_of.values())]


@pytest.mark.parametrize("method", ["em", "hard-em", "mc-em"])
def test_em_keeps_to_the_sets(method):
    data = [*TINY, *[[("a", "D"), ("new", {"D", "V"})]] * 20]  # unbound, the word after "a" would be N
    model = chaintag.train(data, kind="hmm", method=method, smoothing=0.01, loss="cross_entropy")
    assert model.state.history[-1].watched < model.state.history[0].watched
    assert model.marginals([["a", "new"]])[0][1]["N"] < 0.01


def test_a_corpus_gives_its_sets_back():
    tokens = [("a", "D"), ("can", {"N", "V"}), ("fish", None)]
    (_, sentence) = TaggedCorpus.from_sentences([TINY[0], tokens])
    assert sentence[1:-1] == tokens


def test_sets_do_not_help_the_score(hmm):
    free, bound = ([[("can", tags), ("fish", None), ("can", "V")]] for tags in (None, {"D", "N"}))
    assert chaintag.evaluate(hmm, bound)["accuracy"] == chaintag.evaluate(hmm, free)["accuracy"]


def test_a_teacher_keeps_to_the_sets(hmm):
    student = chaintag.train([[("a", {"N", "V"}), ("fish", None)]] * 3, kind="baseline", teacher=hmm)
    assert student.tag([["a"]]) != [["D"]] == hmm.tag([["a"]])


def test_spans_stay_well_formed():
    model = chaintag.train(corpus_of("in/O New/B-X York/I-X", "Ann/B-Y Lee/I-Y ran/O"), max_steps=50)
    assert model.tag([["in", ("ran", {"I-X", "I-Y"})]])[0] in (["B-X", "I-X"], ["B-Y", "I-Y"])
    model.allowed_tags = {"ran": "I-Y"}
    assert model.tag([["in", "ran"]]) == [["B-Y", "I-Y"]]
    assert model.tag([["ran"]]) != [["I-Y"]]  # the dictionary yields


def test_bad_sets_are_named(hmm):
    for token, message in [
        (("a", set()), "cannot be empty"),
        (("a", {"Q", "R"}), "'a' may only be Q R"),
        (("a", "D"), "paired with a set"),
        (("a", {1.5}), "must be a string"),
    ]:
        with pytest.raises(ChaintagError, match=message):
            hmm.tag([[token]])
    assert hmm.tag([[("a", {"Q", "V"}), ("a", None)]]) == [["V", "D"]]
    assert hmm.log_forward(Sentence.of(["a"], [{"Q", "R"}])) == -math.inf


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.slow
def test_on_a_device(device):
    data = [*TINY, [("can", {"N", "V"}), ("a", None)]]
    with pretend(device):
        model = chaintag.train(data, kind="crf", max_steps=12, allowed_tags={"a": ["V"]}, device=device)
        assert model.tag([["a", ("can", {"D"})]]) == [["V", "D"]]


@pytest.mark.parametrize("flags", ["", "--awesome", "--crf --awesome --max_steps 30", "--baseline"])
def test_the_flag_binds_this_run_and_the_saved_model(cli, flags):
    Path("train").write_text("a/D can/N can/V fish/V\nfish/N can/V\na/D fish/N\n")
    Path("input").write_text("a new café\n")
    Path("allowed").write_text("a\tN\n\nnew  D \ncafe\u0301 V Q\ncafé V\n")
    Path("other").write_text("new V\n")
    first = cli("input -t train -m m --allowed_tags allowed -o -", flags)
    assert first.out == "a/N new/D café/V\n" == cli("input -m m -o -").out
    assert "lacks are ignored" in first.err
    assert cli("input -m m --allowed_tags other -o -").out.startswith("a/D new/V ")
    Path("input").write_text("a/V new\n")
    assert cli("input -m m --keep_tags -o -").out == "a/V new/D\n"
    assert chaintag.load("m").allowed_tags == {"a": {"N"}, "new": {"D"}, "café": {"Q", "V"}}


def test_a_tokens_set_overrules_the_file_which_overrules_tag_dict():
    model = chaintag.train(TINY, kind="hmm", tag_dict=True, allowed_tags={"a": ["N"]})
    assert model.tag([["a"], [("a", {"V"})]]) == [["N"], ["V"]]
    assert model.marginals([["fish"]])[0][0]["D"] == 0
    model.allowed_tags = None
    assert model.tag([["a"]]) == [["D"]]


@pytest.mark.parametrize("flags", ["--method em", pytest.param("--crf --awesome", marks=pytest.mark.slow)])
def test_a_dictionary_and_raw_text_are_enough(cli, flags):
    Path("allowed").write_text("".join(f"{word} {tag}\n" for sentence in TAGGED for word, tag in sentence))
    Path("raw").write_text("".join(" ".join(word for word, _ in sentence) + "\n" for sentence in TAGGED))
    cli("-t raw --allowed_tags allowed -m m", flags)
    model = chaintag.load("m")
    model.allowed_tags = None
    assert chaintag.evaluate(model, SAMPLE / "endev")["accuracy"]["all"] > 0.75


@pytest.mark.slow
def test_it_binds_the_column_that_has_its_tags_and_the_others_agree(tmp_path):
    (tmp_path / "train").write_text(treebank.conllu(treebank.sentences(0, 300)))
    model = chaintag.train(tmp_path / "train", column="upos,feats", max_steps=900)
    (words,) = treebank.words(treebank.sentences(1, 1))
    nominative = "Case=Nom|Number=Sing"
    by_token = model.annotate([[*words[:-1], (".", {nominative})]])
    model.allowed_tags = {".": [nominative]}
    assert by_token == model.annotate([words]) and by_token[0][-1] == {"upos": "NOUN", "feats": nominative}
    model.allowed_tags = {".": ["VERB"]}
    last = model.annotate([words])[0][-1]
    assert last["upos"] == "VERB" and "Tense" in last["feats"]


def test_bad_files_are_named(cli):
    cli("-t icsup -m m")
    for content, message in [("1 C\n2\n", "line 2: expected a word and then"), ("\n", "empty"), ("1 C,H\n", "C,H")]:
        Path("allowed").write_text(content)
        assert message in cli.fails("icdev -m m --allowed_tags allowed")
    Path("allowed").write_text("1 C\n")
    assert "--states" in cli.fails("icdev -t icraw --states 2 --allowed_tags allowed")
    assert "leave out --awesome" in cli.fails("icdev -t icraw -a --allowed_tags allowed")
    assert "allowed" in cli.fails("icdev -m m --allowed_tags allowed -o allowed")
    assert Path("allowed").read_text() == "1 C\n"
