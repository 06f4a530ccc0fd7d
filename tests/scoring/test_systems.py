"""--score and chaintag.score."""

import json
import random
import re
from pathlib import Path

import numpy as np
import pytest
import treebank
from conftest import ROOT, python
from seqeval.metrics import accuracy_score, classification_report

import chaintag
from chaintag import ChaintagError
from chaintag.scoring.compare import paired_difference
from corpus import TaggedCorpus

ROWS = [("Ada", "B-PER", "B-PER"), ("Byron", "I-PER", "O"), ("left", "O", "O"), (), ("York", "B-LOC", "B-LOC"), ()]
EXPECTED = {"precision": 0.5, "recall": 0.5, "f1": 0.5, "gold": 2, "predicted": 2, "correct": 1}


def write(name, *columns, header=""):
    Path(name).write_text(header + "".join("\t".join(row[i] for i in columns if row) + "\n" for row in ROWS))


def scored(cli, command):
    return json.loads(cli(command, "--metrics -").out)


def spoil(taggings, rate, rng):
    tagset = sorted({tag for tags in taggings for tag in tags})
    return [[rng.choice(tagset) if rng.random() < rate else tag for tag in tags] for tags in taggings]


def assert_equals_seqeval(ours, gold, predicted):
    theirs = classification_report(gold, predicted, output_dict=True, zero_division=0)
    for name, scores in [("micro avg", ours["spans"]), *ours["spans"]["by_type"].items()]:
        want = [theirs[name][key] for key in ("precision", "recall", "f1-score", "support")]
        assert [scores[key] for key in ("precision", "recall", "f1", "gold")] == pytest.approx(want)
    assert ours["accuracy"]["all"] == pytest.approx(accuracy_score(gold, predicted))


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("both --score", None),
        ("gold --score output", (0, 2)),
        ("gold --score output", (0, 1, 2)),
        ("both --column 2 --score output", (0, 2)),
        ("gold --score named", None),
        ("named --score", None),
        ("output --score --column 3,2", (0, 2, 1, 0)),
        ("titled --score", None),
        ("gold --score slashed", None),
        ("gold --score json", None),
    ],
)
def test_the_predictions_are_found_in_any_layout(cli, command, output):
    write("gold", 0, 1)
    write("both", 0, 1, 2)
    write("named", 0, 1, 2, header="word\ttag\tguess\n")
    Path("titled").write_text("Results\n\nword\tgold\tpred\t\n" + Path("both").read_text().replace("\n", "\t\n"))
    write("output", *output or (0,))
    Path("slashed").write_text("Ada/B-PER Byron/O left/O\nYork/B-LOC\n")
    first = {"words": ["Ada", "Byron", "left"], "tags": ["B-PER", "I-PER", "O"], "predicted": ["B-PER", "O", "O"]}
    Path("json").write_text(json.dumps(first) + '\n{"words": ["York"], "tags": ["B-LOC"], "predicted": ["B-LOC"]}')
    metrics = scored(cli, command)
    assert metrics["spans"].items() >= EXPECTED.items()
    assert metrics["accuracy"]["all"] == 0.75 and metrics["sentence_accuracy"] == 0.5
    assert not list(Path().glob("*.output"))


def test_the_lines_give_counts_and_differences(cli):
    write("gold", 0, 1)
    write("a", 0, 2)
    write("b", 0, 1)
    log = cli("gold --score a b").err
    assert "PER: precision: 0.000%, recall: 0.000%, F1: 0.000% (0 right of 1 predicted and 1 gold)" in log
    assert "Sentences wholly right: 50.000% of 2" in log and "b has exactly the gold tags" in log
    assert "b less a: F1 +50.00, 95% interval +0.00 to +100.00, which may be chance" in log


def test_the_page_has_a_row_for_each_stretch_where_two_systems_differ(cli):
    words = "the Bank of York left Hull and Ghent"
    taggings = {
        "gold": "O B-ORG I-ORG I-ORG O B-LOC O B-LOC",
        "a": "O B-ORG O B-LOC O B-LOC B-PER O",
        "b": "O B-ORG I-ORG I-ORG O B-LOC B-LOC O",
    }
    for name, tags in taggings.items():
        Path(name).write_text(" ".join(map("{}/{}".format, words.split(), tags.split())))
    cli("gold --score a b --report page")
    listing = Path("page").read_text().split("<h2>Where a and b differ")[1].split("</section>")[0]
    assert re.findall(r'data-name="(?:Gold|a|b|Right)">([^<]*)', listing) == [
        *("Bank of York (ORG)", "Bank (ORG), York (LOC)", "Bank of York (ORG)", "b"),
        *("", "and (PER)", "and (LOC)", "Neither"),
    ]


@pytest.mark.slow
def test_it_needs_no_torch(cli):
    write("both", 0, 1, 2)
    program = (
        "import sys, tag; status = tag.main('both --score --report r'.split()); print(status, 'torch' in sys.modules)"
    )
    assert python("-c", f"import sys; sys.path.insert(0, {str(ROOT)!r}); {program}", text=True).stdout == "0 False\n"


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("Ada\tO\nleft\tO\n\nYork\tB-LOC\n", "output, line 2, has 'left', where gold, line 2, has 'Byron'"),
        (
            "Ada\tO\nByron\tO\n\nleft\tO\nYork\tB-LOC\n",
            "output, line 2, ends a sentence, where gold, line 3, has 'left'",
        ),
        ("Ada\tB-PER\nByron\tO\nleft\tO\n", "output has ended, where gold, line 5, has 'York'"),
        ("Ada/O Byron/O left/O\nYork/B-LOC\nmore/O\n", "output, line 3, has 'more', where gold has ended"),
        ("Ada Byron left\nYork\n", "output has no tags to score"),
    ],
)
def test_tokens_that_do_not_line_up(cli, output, message):
    write("gold", 0, 1)
    Path("output").write_text(output)
    assert message in cli.fails("gold --score output")


def test_mistakes_in_the_command(cli):
    write("gold", 0, 1)
    Path("pos").write_text("Ada\tN\tB-PER\nleft\tV\tO\n")
    assert "does not have columns" in cli.fails("gold --score")
    assert "different kinds of tags" in cli.fails("pos --score")
    assert "excludes --train" in cli.fails("gold --score gold -t gold")
    assert "name it before --score" in cli.fails("--score gold gold")
    assert "will not write" in cli.fails("gold --score pos --report pos")


def test_offsets_are_scored_by_characters_whatever_the_tokens(cli):

    def export(name, *spans):
        Path(name).write_text(json.dumps({"text": "Ada Byronesque left York.", "label": spans}))

    export("gold", [0, 9, "PER"], [20, 24, "LOC"])
    export("a", [0, 9, "PER"], [20, 23, "LOC"])
    export("b", [0, 14, "PER"], [20, 24, "LOC"])
    export("nothing")
    systems = scored(cli, "gold --score a b nothing")["systems"]
    correct = {name: [each["correct"] for each in systems[name]["spans"]["by_type"].values()] for name in systems}
    assert correct == {"a": [0, 1], "b": [1, 0], "nothing": [0, 0]}


def test_a_models_output_gets_the_models_score_in_each_column(cli):
    Path("train").write_text(treebank.conllu(treebank.sentences(0, 30)))
    Path("dev").write_text(treebank.conllu(treebank.sentences(1, 30)))
    columns = cli.metrics("dev -t train --column upos,feats,lemma --baseline --max_steps 5")["columns"]
    again = scored(cli, "dev --score tagged --column upos,feats,lemma --report r")["columns"]
    assert {name: each["accuracy"]["all"] for name, each in again.items()} == {
        name: each["accuracy"]["all"] for name, each in columns.items()
    }
    assert scored(cli, "dev --score tagged --column feats")["accuracy"] == again["feats"]["accuracy"]
    assert again["upos"]["by_tag"]["PUNCT"]["correct"] == 30 and "by_tag" not in again["lemma"]


@pytest.mark.parametrize("letters", ["BI", "BIES"])
def test_lists_of_tags_get_seqevals_scores(letters):
    rng = random.Random(0)
    tagset = ["O", *(f"{letter}-{type}" for letter in letters for type in ("PER", "ARGM-LOC"))]
    gold = [rng.choices(tagset, k=rng.randint(1, 8)) for _ in range(50)]
    predicted = spoil(gold, 0.3, rng)
    assert_equals_seqeval(chaintag.score(gold, predicted), gold, predicted)
    with pytest.raises(ChaintagError, match="system 1, sentence 2, goes on"):
        chaintag.score(gold[:2], [gold[0], [*gold[1], "O"]])


@pytest.mark.parametrize(
    "name",
    [
        "conll2002-nl/dev.txt",
        "conll2000/test.txt",
        "wnut17/dev.conll",
        "wikiann-en/validation.txt",
        "mit-trivia/dev*",
        "ja-wikipedia/dev*",
        "drugs/dev*",
    ],
)
def test_real_corpora_get_seqevals_scores(cli, real, name):
    (path,) = real.glob(name)
    words, gold = zip(*((words, tags) for words, tags in TaggedCorpus(path).text if all(tags)), strict=True)
    predicted = spoil(gold, 0.03, random.Random(0))
    for file, taggings in (("gold", gold), ("output", predicted)):
        records = ({"words": each, "tags": tags} for each, tags in zip(words, taggings, strict=True))
        Path(file).write_text("\n".join(map(json.dumps, records)))
    gold_file = "gold" if ".json" in path.name else path  # seqeval knows only tokens
    assert_equals_seqeval(json.loads(cli(gold_file, "--score output --metrics -").out), list(gold), predicted)


def test_equally_good_systems_differ_one_time_in_twenty(monkeypatch):
    monkeypatch.setattr("chaintag.scoring.compare._DRAWS", 400)
    rng = np.random.default_rng(0)

    def system(gold, skill):
        correct = rng.binomial(gold, skill)
        return np.stack([2 * correct, gold + correct + rng.binomial(1, 0.2, len(gold))], 1)

    def is_significant(advantage):
        gold, ease = rng.integers(0, 3, 300), rng.uniform(0.4, 0.85, 300)  # the same sentences are hard for both
        return paired_difference(system(gold, ease), system(gold, ease + advantage)).is_significant

    assert 0.025 < np.mean([is_significant(0) for _ in range(400)]) < 0.08
    assert np.mean([is_significant(0.15) for _ in range(20)]) > 0.8


def test_the_difference_is_that_of_the_scores():
    rng = random.Random(0)
    gold = [rng.choices("NVD", k=5) for _ in range(200)]
    metrics = chaintag.score(gold, spoil(gold, 0.3, rng), spoil(gold, 0.1, rng))
    first, second = (each["accuracy"]["all"] for each in metrics["systems"].values())
    (found,) = metrics["differences"]
    assert found["difference"] == pytest.approx(second - first) and 0 < found["low"] < second - first < found["high"]
    assert re.fullmatch("system 1 system 2 accuracy", "{first} {second} {measure}".format(**found))
