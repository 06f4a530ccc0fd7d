"""How running text is cut, and that no answer has a say in it."""

import json
import random
import re
from itertools import chain
from pathlib import Path

import exports
import pytest
from exports import document

import chaintag
from corpus import TaggedCorpus

PIECES = [
    "Ada",
    "York",
    "York's",
    "New-York",
    "Dr.",
    "rode",
    "to",
    "北京",
    "去",
    "서울에서",
    "🚂",
    "5kg",
    "a&b",
    ".",
    "!",
    ",",
]


def random_documents(rng, count):
    """Texts whose spans start and end anywhere, though most are whole pieces."""
    documents = []
    for _ in range(count):
        text, spans = "We ", []
        for piece in rng.choices(PIECES, k=rng.randint(3, 12)):
            if "York" in piece or piece == "北京":
                spans.append((len(text), len(text) + len(piece), "LOC"))
            elif rng.random() < 0.15:
                spans.append((len(text), len(text) + rng.randint(1, len(piece)), "ODD"))
            text += piece + rng.choice([" ", " ", " ", ""])
        documents.append((text + " so.", spans))
    return documents


def f1_by_characters(documents, found):
    gold = {(i, *span) for i, (_, spans) in enumerate(documents) for span in spans}
    ours = {(i, span["start_char"], span["end_char"], span["type"]) for i, spans in enumerate(found) for span in spans}
    return 2 * len(gold & ours) / (len(gold) + len(ours))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A model that cuts into words, so that many of the random spans do not fit its tokens."""
    path = tmp_path_factory.mktemp("model") / "m"
    texts = ["Ada rode to [York|LOC].", "[Ada|ODD] 去[北京|LOC] to [New-York|LOC] !", "Dr. [5kg|ODD] rode so."]
    chaintag.train([(text, {"entities": spans}) for text, spans in map(document, texts)], kind="hmm", save_path=path)
    return path


def predictions(cli, name, model):
    return [(sentence["words"], sentence["tags"]) for sentence in cli.jsonl(name, "-m", model)]


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(kind for kind in exports.FILES if "no text" not in kind)))
@pytest.mark.slow
def test_taking_the_spans_out_changes_nothing_and_the_score_is_that_of_the_bare_text(cli, model, seed, kind):
    documents = random_documents(random.Random(seed), 25)
    name = exports.write(kind, documents)
    with_targets, scores = predictions(cli, name, model), cli.metrics(name, "-m", model)["spans"]
    assert predictions(cli, exports.write(kind, [(text, []) for text, _ in documents]), model) == with_targets
    found = chaintag.load(model).spans([text for text, _ in documents], format="text")
    assert scores["f1"] == pytest.approx(f1_by_characters(documents, found))
    assert 0 < scores["f1"] < 1 and scores["inexpressible"] > 0


TOKEN_FILES = {
    "slash": lambda rows: " ".join(word + (tag and f"/{tag}") for word, tag in rows) + "\n",
    "columns": lambda rows: "".join(f"{word}\t{tag}".strip() + "\n" for word, tag in rows) + "\n",
    "conllu": lambda rows: (
        "".join(f"{i}\t{w}\t_\t{t or '_'}" + "\t_" * 6 + "\n" for i, (w, t) in enumerate(rows, 1)) + "\n"
    ),
    "jsonl": lambda rows: json.dumps({"tokens": [w for w, _ in rows], "tags": [t for _, t in rows if t]}) + "\n",
    "text and tokens": lambda rows: (
        json.dumps(
            {"text": "".join(w for w, _ in rows), "tokens": [w for w, _ in rows]}
            | ({"entities": [[0, 2, rows[0][1]]]} if rows[0][1] else {})
        )
        + "\n"
    ),
    "fields": lambda rows: " ".join(f"<{t}> {w} </{t}>" if t else w for w, t in rows) + "\n",
}


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(TOKEN_FILES)))
def test_taking_the_tags_out_of_tokens_changes_nothing(cli, seed, kind):
    rng = random.Random(seed)
    sentences = [[(word, rng.choice("NVD")) for word in rng.choices(PIECES, k=rng.randint(7, 12))] for _ in range(20)]
    Path("train").write_text("".join(map(TOKEN_FILES["slash"], sentences[:10])))
    Path("tagged").write_text("".join(map(TOKEN_FILES[kind], sentences[10:])))
    Path("bare").write_text("".join(TOKEN_FILES[kind]([(word, "") for word, _ in rows]) for rows in sentences[10:]))
    cli("-t train -m m")
    if kind == "fields":  # bare lines are tokens only if they are not prose
        Path("bare").write_text(Path("bare").read_text().replace("北京", "北 京"))
    assert predictions(cli, "tagged", "m") == predictions(cli, "bare", "m")


def test_a_span_is_scored_by_its_characters(cli, model):
    record = {"text": "Ada rode to York. New-York rode.", "label": [[12, 16, "LOC"], [9, 16, "X"], [22, 26, "LOC"]]}
    Path("f").write_text(exports.lines([record, record | {"label": [[12, 26, "LOC"]]}]))
    run = cli("f --metrics - --report page -m", model)
    spans = json.loads(run.out)["spans"]
    assert spans["recall"] == 1 / 4 and "cannot express, which count as missed: 2" in run.err  # the nested one counts
    assert "Wrong boundary" in Path("page").read_text()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("我在IBM工作3年。", "我 在 IBM 工 作 3 年 。"),
        ("ラーメンを食べた、ね", "ラ ー メ ン を 食 べ た 、 ね"),
        ("か\u3099き", "か\u3099 き"),
        ("ที่นี่ดี", "ที่ นี่ ดี"),
        ("서울에서 왔다", "서울에서 왔다"),
    ],
)
def test_scripts_without_spaces_are_cut_into_characters(model, text, words):
    assert chaintag.load(model).tokenize([text]) == [[words.split()]]


@pytest.mark.parametrize(
    ("marked", "sentences"),
    [
        ("[서울|LOC]에서 [부산|LOC]으로", ["서 울 에 서 부 산 으 로"]),
        ("[Ankara|LOC]'da e\u0301s [X|A]-2", ["Ankara ' da e\u0301s X - 2"]),
        ("[Go home. Now|TITLE] it ends. Yes.", ["Go home . Now it ends . Yes ."]),
        ("[Ada|PER]'s X-2. Yes.", ["Ada 's X-2 .", "Yes ."]),
    ],
)
def test_the_training_spans_choose_the_rules_and_the_model_remembers(cli, marked, sentences):
    text, _ = document(marked)
    cli("-t", exports.write("doccano", [document(marked)] * 4), "--baseline -m m")
    assert list(map(" ".join, *chaintag.load("m", frozen=False).tokenize([text]))) == sentences
    Path("prose").write_text(text)
    assert [" ".join(sentence["words"]) for sentence in cli.jsonl("prose -m m --format text")] == sentences


def test_a_corpus_that_was_cut_in_another_way_is_refused(cli, model):
    exports.write("doccano", [document("[서울|LOC]에서")] * 4)
    with pytest.raises(chaintag.ChaintagError, match="cut into characters, but the model cuts text into words"):
        chaintag.evaluate(chaintag.load(model), TaggedCorpus("f"))


def test_clauses_that_are_taken_for_words_get_a_hint(cli, model):
    Path("f").write_text("我们明天去北京开会\n")
    assert "--format text" in cli("f -m", model).err


def test_every_method_takes_prose(model):
    tagger = chaintag.load(model)
    texts = ["Ada rode to York. Dr. Ada rode!", "", "York"]
    first, second = tagger.tokenize(texts)[0]
    assert tagger.tag(texts, format="text") == [list(chain(*tagger.tag([first, second]))), [], *tagger.tag([["York"]])]
    assert tagger.marginals(texts, format="text")[0] == list(chain(*tagger.marginals([first, second])))
    token = {"word": "Dr.", "sentence": 1, "start_char": 18, "end_char": 21, "tag": "O"}
    assert tagger.annotate(texts, format="text")[0][5] == token

    ones, twos = tagger.nbest([first, second], 5)
    best = sorted(((a.logprob + b.logprob, a.tags + b.tags) for a in ones for b in twos), reverse=True)[:5]
    assert [each.logprob for each in tagger.nbest(texts, 5, format="text")[0]] == [logprob for logprob, _ in best]
    with pytest.raises(chaintag.ChaintagError, match="put it in a list"):
        tagger.tag("York", format="text")


@pytest.mark.parametrize(
    ("train", "dev"), [("drugs/train.jsonl", "dev.jsonl"), ("ja-wikipedia/train.json", "dev.json")]
)
def test_the_reported_score_of_a_real_export_is_that_of_its_bare_text(cli, real, train, dev):
    dev = (real / train).with_name(dev)
    reported = cli.metrics(dev, "-t", real / train, "--awesome -m m")["spans"]["f1"]
    content = dev.read_text("utf-8")
    if dev.suffix == ".json":
        documents = [(r["text"], [(*e["span"], e["type"]) for e in r["entities"]]) for r in json.loads(content)]
    else:
        records = map(json.loads, re.findall(r"[^\n]+", content))
        documents = [(r["text"], [(s["start"], s["end"], s["label"]) for s in r.get("spans", ())]) for r in records]
    found = chaintag.load("m").spans([text for text, _ in documents], format="text")
    assert reported == pytest.approx(f1_by_characters(documents, found)) and reported > 0.3
