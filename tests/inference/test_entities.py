"""Entities in, as offsets into text, and out, as spans."""

import io
import itertools
import json
import random
import re
from collections import Counter
from pathlib import Path

import pytest
from conftest import KINDS, corpus_of
from seqeval.metrics.sequence_labeling import get_entities

import chaintag
from chaintag import ChaintagError
from chaintag.formats import source
from corpus import TaggedCorpus


def documents(*objects):
    Path("f.jsonl").write_text("".join(json.dumps(each) + "\n" for each in objects))
    return [str(sentence) for sentence in TaggedCorpus("f.jsonl")]


def test_a_text_gains_words_and_tags_from_a_model_without_spans(cli):
    Path("train").write_text("We/P ran/V ./.\n")
    Path("f").write_text('{"text": "We ran. We ran.", "tags": "news"}\n')
    assert json.loads(cli("f -t train --baseline -o -").out) == {
        "text": "We ran. We ran.",
        "tags": "news",
        "words": ["We", "ran", "."] * 2,
        "predicted_tags": ["P", "V", "."] * 2,
    }


def test_a_span_takes_the_tokens_that_it_touches_unless_a_longer_one_has_them(cli, caplog):
    text = "A York-based firm, Yahoo! Japan , grew."
    labels = [[2, 6, "LOC"], [18, 32, "ORG"], [26, 31, "LOC"], [19, 24, "ORG"]]
    assert documents({"text": text, "label": labels}) == [
        "A/O York-based/B-LOC firm/O ,/O Yahoo/B-ORG !/I-ORG Japan/I-ORG ,/O grew/O ./O"
    ]
    assert "spans are nested in a longer one" in caplog.text
    with pytest.raises(ChaintagError, match="line 2: the span from 0 to 9 does not fit"):
        documents({"text": "ab", "label": []}, {"text": "ab", "label": [[0, 9, "X"]]})


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("training", ["``/B-X n't/B-X -LRB-/B-X --/O", "\"/B-X don't/B-X (/O"])
def test_offsets_slice_the_original_text(cli, monkeypatch, seed, training):
    monkeypatch.setattr(source, "_CHUNK", 7)
    rng = random.Random(seed)
    pieces = [
        "Ada",
        "Byron",
        "“",
        "”",
        '"',
        "'",
        "‘so’",
        "isn’t",
        "don't",
        "😀",
        "e\u0301",
        "(",
        ")",
        "—",
        "…",
        ". ",
        "''",
        "me@a.org",
    ]
    text = "".join(rng.choice(pieces) + rng.choice([" ", " ", "", "\r\n", "\n\n", "\r", "\xa0"]) for _ in range(150))
    Path("prose").write_bytes(text.encode("utf-8-sig"))
    Path("train").write_text(f"{training} Ada/B-X Byron/I-X a/B-X b/B-X\n")
    sentences = cli.jsonl("prose -t train --baseline -m m --format text")

    spans = [span for sentence in sentences for span in sentence["spans"]]
    assert len(spans) > 50 and all(text[s["start_char"] : s["end_char"]] == s["text"] != "" for s in spans)
    assert all(a["end_char"] <= b["start_char"] for a, b in itertools.pairwise(spans))
    for sentence in sentences:
        for span in sentence["spans"]:
            words = sentence["words"][span["start"] : span["end"]]
            assert not all(map(str.isalpha, words)) or "".join(words) == "".join(span["text"].split())
    (from_python,) = chaintag.load("m").spans([text], format="text")
    assert [(s["start_char"], s["text"]) for s in from_python] == [(s["start_char"], s["text"]) for s in spans]
    once, twice = chaintag.load("m").spans([text, f"{text}\n\n{text}"], format="text")
    shifts = {later["start"] - span["start"] for span, later in zip(once, twice[len(once) :], strict=True)}
    assert len(shifts) == 1 and min(shifts) >= once[-1]["end"]  # tokens are counted through the whole text


SCHEMES = {
    "IOB2": ["a/B-X b/I-X c/O", "b/B-X a/B-X c/B-Y", "c/O a/O b/B-X b/I-X a/I-X"],
    "IOB1": ["a/I-X b/I-X c/O", "b/I-X a/B-X c/I-Y", "c/O a/O b/I-X b/I-X a/I-X"],
    "BIOES": ["a/B-X b/E-X c/O", "b/S-X a/S-X c/S-Y", "c/O a/O b/B-X b/I-X a/E-X"],
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_spans_probability_is_the_sum_over_the_taggings_that_have_it(kind, scheme):
    corpus = corpus_of(*SCHEMES[scheme])
    model = chaintag.train(corpus, kind=kind, max_steps=20, **({"rnn_dim": 2} if "neural" in kind else {}))
    sentences = [["b", "a", "new", "b"], [], ["a"], ["c", "a", "b"]]
    checked = 0
    for words, spans, taggings in zip(
        sentences, model.spans(sentences, confidence=True), model.nbest(sentences, 1000), strict=True
    ):
        mass = Counter()
        for tags, logprob in taggings:
            mass.update(dict.fromkeys(get_entities(tags), 2.718281828**logprob))
        assert [(s["type"], s["start"], s["end"] - 1) for s in spans] == get_entities(taggings[0].tags)
        for span in spans:
            assert span["text"] == " ".join(words[span["start"] : span["end"]])
            assert span["confidence"] == pytest.approx(mass[span["type"], span["start"], span["end"] - 1], abs=1e-3)
            checked += 1
    assert checked


@pytest.mark.parametrize("kind", ["hmm-awesome", "crf"])
def test_a_span_deep_in_a_long_sentence(kind):
    model, words = chaintag.train(corpus_of(*SCHEMES["IOB2"]), kind=kind, max_steps=4), ["a", "b", "c"]
    (short,), (long,) = (model.spans([words * n], confidence=True) for n in (7, 101))
    middle = [next(s["confidence"] for s in spans if s["start"] >= at) for spans, at in ((short, 9), (long, 150))]
    assert 0 < middle[0] < 1 and middle[1] == pytest.approx(middle[0], abs=2e-3)


def test_the_command_line_gives_the_same_spans(cli, monkeypatch):
    Path("train").write_text("\n".join(SCHEMES["IOB2"]))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"a b c\n")))
    (sentence,) = cli.jsonl("- -t train -m m --confidence")
    assert [sentence["spans"]] == chaintag.load("m").spans([["a", "b", "c"]], confidence=True) != [[]]
    assert "spans" not in cli.jsonl("icdev -t icsup -m ic")[0]
    with pytest.raises(ChaintagError, match="do not mark spans"):
        chaintag.load("ic").spans([["1"]])


def test_the_report_lists_errors_by_span(cli):
    Path("train").write_text("Ada/B-PER Byron/I-PER left/O York/B-LOC and/O\n" * 2)
    lines = ["left/B-ORG and/O", "left/O York/O", "York/B-ORG and/O", "Ada/B-PER Byron/O", "and/B-ORG and/B-ORG"]
    Path("dev").write_text("\n".join(lines))
    cli("dev -t train --crf --tag_dict --report page.html")
    page = Path("page.html").read_text("utf-8")
    cells = re.findall(r'<td[^>]* data-name="(?:Line|Kind|Gold|Predicted)">([^<]*)', page)
    assert [cells[i : i + 4] for i in range(0, len(cells), 4)] == [
        ["1", "Missed", "left (ORG)", ""],
        ["2", "Spurious", "", "York (LOC)"],
        ["3", "Wrong type", "York (ORG)", "York (LOC)"],
        ["4", "Wrong boundary", "Ada (PER)", "Ada Byron (PER)"],
        ["5", "Missed", "and (ORG)", ""],
        ["5", "Missed", "and (ORG)", ""],
    ]
    confidence = cli.jsonl("dev -t train --crf --tag_dict --confidence")[3]["spans"][0]["confidence"]
    assert f'data-confidence="{confidence:.6f}"' in page
    assert page.index("<h2>Spans") < page.index("<h2>Errors") < page.index("<svg") and "1 − span F1" in page
