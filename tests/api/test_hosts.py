"""Inside other people's programs: threads, inference mode, numpy's types, odd terminals and mistakes."""

import contextlib
import io
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import DATA, KINDS, ROOT, corpus_of, python, raw_content

import tag
from chaintag import ChaintagError
from chaintag.models.kinds import model_class
from corpus import Sentence, TaggedCorpus
from crf import CRF
from crf_neural import ConditionalRandomFieldNeural
from tagger import Tagger

TINY = corpus_of("a/X b/Y a/X", "b/Y c/X", "c a")
WORDS = [["a", "new", "b"]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_everything_works_without_gradients(kind, mode, tmp_path):
    def work():
        model = model_class(kind)(TINY.tagset, TINY.vocab, None, *[2] * kind.startswith("neural"))
        model.train(TINY, max_steps=6, save_path=tmp_path / "m")
        model = Tagger.load(tmp_path / "m")
        return model, [model.tag(WORDS, "posterior"), model.log_prob(Sentence.of(WORDS[0], "XYX")).item()]

    with mode():
        model, inside = work()
    assert inside == work()[1]
    model.train(TINY, max_steps=6)


def test_the_command_line_in_threads(tmp_path):
    statuses = []

    def work(name):
        statuses.append(tag.main([str(DATA / "icdev"), "-t", str(DATA / "icsup"), "--crf", "-o", str(tmp_path / name)]))

    threads = [threading.Thread(target=work, args=[name]) for name in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert statuses == [0, 0] and (tmp_path / "a").read_text() == (tmp_path / "b").read_text()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_help_on_any_terminal(encoding):
    run = python(ROOT / "tag.py", "--help", env=os.environ | {"PYTHONIOENCODING": encoding})
    assert run.returncode == 0 and b"--lambda" in run.stdout


@pytest.mark.slow
def test_a_standard_output_that_takes_only_text():
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert tag.main([str(DATA / "icraw"), "-t", str(DATA / "icsup"), "-o", "-"]) == 0
    assert out.getvalue().startswith("2/H 3/H")


def test_numpys_strings_and_numbers(tmp_path):
    corpus = TaggedCorpus.from_sentences(np.array([[("a", "X"), ("b", "Y")]] * 2))
    corpus.tagset = type(corpus.tagset)(map(np.str_, corpus.tagset))
    model = ConditionalRandomFieldNeural(corpus.tagset, corpus.vocab, None, np.int64(2), tag_dim=np.int64(3))
    model.train(corpus, lr=np.float32(0.05), max_steps=np.int64(200), save_path=tmp_path / "m")
    assert Tagger.load(tmp_path / "m").tag(np.array([["a", "b"]])) == [["X", "Y"]]


def test_a_released_file_with_numpys_types_opens(tmp_path):
    fixture = ROOT / "tests/fixtures/v1/crf-rich.pkl"
    content = raw_content(fixture)
    content["tagset"] = list(map(np.str_, content["tagset"]))
    content["settings"] |= {"tag_dim": np.int64(3), "problex": np.True_}
    torch.save(content, tmp_path / "m")
    assert Tagger.load(tmp_path / "m").tag(WORDS) == Tagger.load(fixture).tag(WORDS)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda model: model.tag(np.array(["The", "dog"])), "split it first"),
        (lambda model: model.tag("The dog"), "split it first"),
        (lambda model: model.tag([b"The dog"]), "split it first"),
        (lambda model: model.tag([["The", None]]), "a word must be a string, not None"),
        (lambda model: model.tag([[["The"]]]), "reads words, so a token that is not a string"),
        (lambda model: model.tag([None]), "list of words, but got None"),
        (lambda model: Sentence.of("The dog"), "split it first"),
        (lambda model: Sentence.of(["The", "dog"], ["D"]), "2 words cannot have 1 tags"),
        (lambda model: TaggedCorpus.from_sentences([["to", "be"]]), "pair, but got 'to'"),
        (lambda model: TaggedCorpus.from_sentences([[("a", "X", "Y")]]), "pair"),
        (lambda model: TaggedCorpus.from_sentences([[(None, "X")]]), "a word must be a string"),
        (lambda model: TaggedCorpus.from_sentences([[("a", 1.5)]]), "a tag must be a string, not 1.5"),
        (lambda model: TaggedCorpus(DATA / "icsup", format="jsonl"), "line 1: this is not valid JSON"),
        (lambda model: TaggedCorpus(DATA / "icsup", format="xml"), "not 'xml'"),
        (lambda model: TaggedCorpus(DATA / "icsup", column=0), "column is a name or a number from 1"),
        (lambda model: TaggedCorpus(DATA / "icsup", encoding="klingon"), "unknown encoding"),
        (lambda model: model.train(TINY, max_step=3), "no keyword 'max_step'; did you mean 'max_steps'"),
        (lambda model: model.train(TINY, max_steps="3"), "must be a whole number"),
        (lambda model: model.train(TINY, λ=1, smoothing=2), "the same option"),
        (lambda model: CRF(TINY.tagset, TINY.vocab, tagdict=True), "no setting 'tagdict'"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ChaintagError, match=message):
        mistake(CRF(TINY.tagset, TINY.vocab))


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link"])
def test_appending_through_a_name_for_standard_output(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path("link").symlink_to("/dev/stdout")
    Path("all").write_text("earlier\n")
    kept = os.dup(1)
    with open("all", "ab") as appended:
        os.dup2(appended.fileno(), 1)
    try:
        assert tag.main(["icraw", "-t", "icsup", "-o", name, "--metrics", name]) == 0
    finally:
        os.dup2(kept, 1)
        os.close(kept)
    assert Path("all").read_text().startswith("earlier\n2/H 3/H") and '"perplexity"' in Path("all").read_text()
