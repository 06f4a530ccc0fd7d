"""A frozen model against the trellis, and as programs use it."""

import copy
import multiprocessing
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import made_up
import numpy as np
import pytest
import torch
import treebank
from conftest import FIXTURES, SAMPLE, assert_same_metrics, raw_content
from variants import DEV, TRAIN, VARIANTS, WORDS, build, name_of, train

import chaintag
from chaintag.corpora.from_python import text_of_tokens
from chaintag.corpora.text import TokenTable
from chaintag.inference import frozen as column
from chaintag.inference import frozen_scores
from chaintag.inference.decode import DecodeOptions
from chaintag.models.decoding import decode, total_log_prob
from corpus import TaggedCorpus
from crf import ConditionalRandomField

LINEAR = [each for each in VARIANTS if each[0] in ("hmm", "crf", "crf-awesome") and each[1].get("order") != 2]
ODD = [[], ["zzz"], ["É", "日本", "a" * 300, "1,5"], ["the"] * 70]
NAMES, WITH_NAMES = made_up.corpus(0, 150)
NEW_NAMES, NEW = made_up.corpus(1, 30)


def with_clues(sentence):
    return [{"word": word, "clue": tag[0], "size": len(word) + i} for i, (word, tag) in enumerate(sentence)]


def feats(sentences):
    return [[(token["word"], token["feats"]) for token in sentence] for sentence in sentences]


@cache
def trained(name):
    """A model, and sentences for it to tag."""
    new_words = [[word for word, _ in sentence] for sentence in NEW]
    if name == "raw text":
        return chaintag.train([SAMPLE / "endev", SAMPLE / "enraw"], max_steps=200), WORDS + ODD
    if name == "induced":
        return chaintag.train(SAMPLE / "enraw", kind="hmm", states=4, max_steps=500), WORDS + ODD
    if name == "large tagset":
        model = chaintag.train(feats(treebank.sentences(0, 400)), max_steps=800)
        assert len(model.counts.tags) > 100
        return model, treebank.words(treebank.sentences(1, 30)) + ODD
    if name == "gazetteer":
        return chaintag.train(WITH_NAMES, gazetteer=[NAMES[:100] + NEW_NAMES], max_steps=600), new_words + ODD
    if name == "dictionaries":
        data = [list(zip(with_clues(each), [tag for _, tag in each], strict=True)) for each in WITH_NAMES]
        return chaintag.train(data, max_steps=300), list(map(with_clues, NEW))
    if name == "columns":
        return chaintag.load(FIXTURES / "spans/v1-crf.pkl"), [[{"word": w, "2": w[0]} for w in s] for s in WORDS]
    return train(build(next(each for each in LINEAR if name_of(each) == name)), steps=300), WORDS + ODD


@pytest.fixture(
    params=[*map(name_of, LINEAR), "raw text", "induced", "large tagset", "gazetteer", "dictionaries", "columns"]
)
def case(request, tmp_path):
    """A model in full, the same file frozen, and some sentences."""
    model, sentences = trained(request.param)
    model.save(tmp_path / "model.pkl")
    return chaintag.load(tmp_path / "model.pkl"), chaintag.load(tmp_path / "model.pkl", frozen=True), sentences


@pytest.mark.parametrize("decoder", ["viterbi", "posterior"])
def test_it_finds_what_the_trellis_does(both_paths, case, decoder):
    full, frozen, sentences = case
    text = text_of_tokens(sentences, full.settings.features)
    options = DecodeOptions(decoder, confidence=True, marginals=True, spans=True)
    expected, found = decode(full, text, options), frozen._pipeline.first_model.tagging_of(text, options)
    assert frozen.tag(sentences, decoder) == found.names() == expected.names()
    for name, array in expected.arrays().items():
        assert found.arrays()[name] == pytest.approx(array, abs=1e-4 if name == "span_confidence" else 1e-5)


def test_a_sentence_gets_the_same_tags_alone_as_in_any_block(both_paths, case):
    _, frozen, sentences = case
    together = frozen.tag(sentences)
    assert [frozen.tag([words])[0] for words in sentences] == together
    frozen._pipeline.first_model._block_size = 20
    assert frozen.tag(sentences) == together


@pytest.mark.parametrize("name", list(map(name_of, LINEAR)))
def test_given_tags_are_kept_and_scored_as_by_the_trellis(name):
    model, rng = trained(name)[0], random.Random(0)
    known = model.counts.tags
    text = TaggedCorpus.from_sentences(
        [(word, rng.choice(known) if rng.random() < 0.3 else None) for word in words] for words in WORDS
    ).text
    options = DecodeOptions(keep_tags=True)
    assert model.frozen().tagging_of(text, options).names() == decode(model, text, options).names()
    for scored in (text, TRAIN.text):
        assert model.frozen().log_prob_of(scored) == pytest.approx(total_log_prob(model, scored), rel=1e-5)


def test_the_public_methods_are_those_of_the_full_model(on_the_trellis):
    full, frozen = (chaintag.load(FIXTURES / "spans/v1-crf.pkl", frozen=frozen) for frozen in (False, True))
    lines = [block.splitlines() for block in (FIXTURES / "spans/input").read_text().strip().split("\n\n")]
    sentences = [[{"word": line.split()[0], "2": line.split()[1]} for line in block] for block in lines]
    for method in ("tag", "annotate", "spans"):
        assert getattr(frozen, method)(sentences) == getattr(full, method)(sentences)
    assert any(frozen.spans(sentences))
    for found, expected in zip(frozen.marginals(sentences), full.marginals(sentences), strict=True):
        assert found == [pytest.approx(token, abs=1e-5) for token in expected]
    assert_same_metrics(*(chaintag.evaluate(model, FIXTURES / "spans/input") for model in (frozen, full)))


def test_several_columns(tmp_path, on_the_trellis):
    (tmp_path / "train").write_text(treebank.conllu(treebank.sentences(0, 100)))
    model = chaintag.train(tmp_path / "train", column=["upos", "xpos"], max_steps=300, save_path=tmp_path / "m.pkl")
    frozen, new = chaintag.load(tmp_path / "m.pkl", frozen=True), treebank.sentences(1, 10)
    assert frozen.columns == ["upos", "xpos"]
    assert frozen.annotate(treebank.words(new)) == model.annotate(treebank.words(new))
    assert frozen.tag(treebank.words(new), column="upos") == [[token["upos"] for token in each] for each in new]


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v*/*.pkl")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_file_is_frozen_or_refused_by_name(path):
    if path.stem in ("hmm", "hmm-rich", "hmm-states", "crf", "crf-rich", "crf-awesome"):
        expected = decode(chaintag.load(path), TokenTable.of_words(WORDS), DecodeOptions()).names()
        assert chaintag.load(path, frozen=True).tag(WORDS) == expected
    else:
        with pytest.raises(chaintag.ChaintagError, match=rf"{path.name} holds .*(order 2|kind \w+).*needs torch"):
            chaintag.load(path, frozen=True)


def test_what_it_cannot_do_is_a_clear_error():
    with pytest.raises(chaintag.ChaintagError, match="holds a lemmatiser"):
        chaintag.load(FIXTURES / "columns/v2.pkl", frozen=True)
    with pytest.raises(chaintag.ChaintagError, match="runs on the cpu"):
        chaintag.load(FIXTURES / "v2/crf.pkl", "cuda", frozen=True)
    frozen = chaintag.load(FIXTURES / "v2/crf.pkl", frozen=True)
    with pytest.raises(chaintag.ChaintagError, match="to sample, load it in full"):
        frozen.tag(WORDS, "sample")
    with pytest.raises(AttributeError, match="cannot be changed"):
        frozen.kind = 1
    with pytest.raises(AttributeError, match="cannot be changed"):
        del frozen._model


@pytest.mark.parametrize("kind", ["hmm", "crf", "crf-awesome"])
def test_an_array_of_the_wrong_shape_is_refused_before_any_loop_reads_it(tmp_path, kind):
    content = raw_content(FIXTURES / f"v2/{kind}.pkl")
    content["parameters"]["transitions.free"] = torch.zeros(1, 1)  # which numpy would stretch to fit
    torch.save(content, tmp_path / "spoilt.pkl")
    with pytest.raises(chaintag.ChaintagError, match=r"spoilt\.pkl"):
        chaintag.load(tmp_path / "spoilt.pkl", frozen=True)


def test_in_copies_threads_and_pools(both_paths, on_the_trellis):
    frozen = chaintag.load(FIXTURES / "v2/crf-awesome.pkl", frozen=True)
    expected = chaintag.load(FIXTURES / "v2/crf-awesome.pkl").tag(WORDS)
    one_by_one = [[words] for words in WORDS]
    with ThreadPoolExecutor(4) as threads:
        assert [tags for (tags,) in threads.map(frozen.tag, one_by_one)] == expected
    assert copy.deepcopy(frozen).tag(WORDS) == pickle.loads(pickle.dumps(frozen)).tag(WORDS) == expected
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(frozen.tag, [WORDS]).get(120) == expected


def test_the_memo_starts_again_when_it_is_full(monkeypatch):
    monkeypatch.setattr(frozen_scores, "_MOST_BYTES", 200)
    words, described = frozen_scores.WordMemo(), []

    def describe(new):
        described.extend(new)
        return (np.array([int(word) for word in new]),)

    for number in range(100):
        rows, (values,) = words.look_up([str(number), "7", str(number)], describe)
        assert values[rows].tolist() == [number, 7, number] and len(values) < 100
    assert 1 < described.count("7") < 20


def test_sure_tags_change_no_result(monkeypatch):
    monkeypatch.setattr(chaintag.compiled, "choice", "0")
    model, sentences = trained("raw text")
    spared = model.tag(sentences)
    monkeypatch.setattr(column, "viterbi_where_unsure", lambda scores, leads: column.best_path(scores.chain()))
    assert model.tag(sentences) == spared


def test_a_full_model_freezes_itself_again_after_an_edit():
    model = copy.deepcopy(trained("crf")[0])
    before = model.tag(WORDS)
    with torch.no_grad():
        model.transitions.free[:, 1] += 100
    assert model.tag(WORDS) == [[model.counts.tags[0]] * len(words) for words in WORDS] != before


def test_a_users_subclass_keeps_its_own_scores():
    class Contrary(ConditionalRandomField):
        def potentials(self, batch):
            return super().potentials(batch) * -1.0

    model = Contrary(DEV.tagset, DEV.vocab)
    assert model.tag(WORDS) == decode(model, TokenTable.of_words(WORDS), DecodeOptions()).names()
    assert model.frozen() is None
