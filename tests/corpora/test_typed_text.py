"""Text as people type it: in any casing, with curly quotes and invisible marks, and in any script."""

import json
import random
from pathlib import Path

import pytest
import torch
from conftest import FIXTURES, SAMPLE, python, raw_content

import chaintag
from chaintag.corpora.characters import fold
from chaintag.corpora.rule_tokenizer import Rules, RuleTokenizer
from chaintag.corpora.text import TokenTable

PEOPLE = ["Ada", "O'Hara", "Max", "Nora Lee", "Ibsen", "Vera Pohl"]
PLACES = ["York", "St John's", "Hull", "Gent", "Lyon", "Oslo"]
FRAMES = ["{0} rode to {1} .", "We met {0} near {1} today .", 'They said " {1} is far " to {0} .', "It rains a lot ."]


def sentence(rng):
    names = {"{0}": (rng.choice(PEOPLE), "PER"), "{1}": (rng.choice(PLACES), "LOC")}
    pairs = []
    for word in rng.choice(FRAMES).split():
        name, type = names.get(word, (word, None))
        pairs += [(part, f"{'I' if i else 'B'}-{type}" if type else "O") for i, part in enumerate(name.split())]
    return pairs


def recased(sentences, change):
    return [[(change(word), tag) for word, tag in pairs] for pairs in sentences]


def words_of(sentences):
    return [[word for word, _ in pairs] for pairs in sentences]


RNG = random.Random(0)
TRAIN, DEV = [sentence(RNG) for _ in range(200)], [sentence(RNG) for _ in range(40)]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("typed") / "m"
    chaintag.train(TRAIN, gazetteer=[["St John’s", "Bath", "Ely"]], max_steps=2000, save_path=path)
    return path


# Casing


@pytest.mark.parametrize("change", [str.lower, str.upper, str.title])
def test_an_awesome_crf_does_without_capitals_and_keeps_the_words_as_they_were(saved, caplog, on_the_trellis, change):
    dev = recased([pairs for pairs in DEV if len(pairs) > 6], change)
    full, frozen = chaintag.load(saved), chaintag.load(saved, frozen=True)
    assert chaintag.evaluate(frozen, dev)["spans"]["f1"] == 1 and not caplog.text
    assert full.spans(words_of(dev)) == frozen.spans(words_of(dev))
    assert all(span["text"] == change(span["text"]) for spans in full.spans(words_of(dev)) for span in spans)


def test_lines_of_chat_are_redacted(saved):
    redacted = chaintag.load(saved).redact(["max rode to hull.\nnora lee rode to oslo."], format="lines")
    assert redacted == ["[PER] rode to [LOC].\n[PER] rode to [LOC]."]


def test_the_copies_are_not_counted_and_allowed_tags_see_the_words_as_written(saved):
    model = chaintag.load(saved)
    assert "RODE" not in model.vocab and model.counts.by_tag.sum() <= sum(map(len, TRAIN))
    model.allowed_tags = {"rode": ["B-LOC"]}
    assert model.tag([["ada", "rode"]])[0][1] == model.nbest([["ada", "rode"]], 1)[0][0].tags[1] == "B-LOC"


@pytest.mark.parametrize(
    ("kind", "trained", "given", "warnings"),
    [
        ("hmm", str, str.lower, 1),
        ("hmm", str, str.upper, 1),
        ("hmm", str, str, 0),
        ("crf-awesome", str.lower, str, 1),
        ("crf-awesome", str.lower, str.lower, 0),
    ],
)
def test_any_other_model_warns_once_of_strange_casing(caplog, kind, trained, given, warnings):
    model = chaintag.train(recased(TRAIN, trained), kind=kind, max_steps=200)
    for words in words_of(recased(TRAIN * 6, given))[: 1200 if given is str.lower else 500]:  # one at a time
        model.tag([words])
    assert caplog.text.count("of these words have a capital") == warnings


def test_a_crf_whose_tags_do_not_go_with_capitals_is_spared_the_copies():
    nouns = [[(word, "N" if tag != "O" or word.isalpha() else "X") for word, tag in pairs] for pairs in TRAIN]
    assert [chaintag.train(data, max_steps=10).state.reads_any_casing for data in (TRAIN, nouns)] == [True, False]


def test_ordinary_text_before_does_not_hide_strange_casing(caplog):
    model = chaintag.train(TRAIN, TRAIN * 9, kind="hmm", max_steps=200)
    model.tag(words_of(recased(TRAIN * 2, str.lower)))
    assert "0% of these words have a capital, far fewer" in caplog.text


def test_a_released_model_warns_too(cli):
    Path("lower").write_text((SAMPLE / "enraw").read_text().lower())
    assert cli("lower -m", FIXTURES / "v3/crf-awesome.pkl").err.count("0% of these words have a capital") == 1


# Folding


@pytest.mark.parametrize(
    ("written", "folded"),
    [
        ("l’e\u0301té", "l'été"),
        ("\u200eAnt\xadwer\u200cpen\u200b", "Antwerpen"),
        ("„non\u2011stop“", '"non-stop"'),
        ("می\u200cروم\u200c", "می\u200cروم"),
        ("क्\u200dष", "क्\u200dष"),
        ("അവന്\u200d", "അവന്\u200d"),
        ("👩\u200d🔬", "👩\u200d🔬"),
        ("\u200b", "\u200b"),
    ],
)
def test_folding(written, folded):
    assert fold(written) == folded


def disguised(text, rng):
    """The text with curly quotes, and with invisible marks anywhere, though a zero-width space only beside a space."""
    marks = ["\xad", "\u200c", "\u200d", "\u200e", "\u200f", "\u2060", "\ufeff", "\u202c"]
    curly = {"'": "'’‘", '"': '"“”„', " ": [" ", " \u200b", "\u200b "]}
    return "".join(rng.choice(curly.get(each, each)) + rng.choice(marks) * (rng.random() < 0.1) for each in text)


@pytest.mark.parametrize("seed", range(12))
def test_invisible_marks_and_curly_quotes_change_no_tag_and_offsets_still_slice_the_text(saved, seed):
    rng = random.Random(seed)
    path = FIXTURES / "prose/v4.pkl" if seed % 3 == 0 else saved  # the first has a learned tokeniser
    model = chaintag.load(path, frozen=True)
    sentences = (" ".join(words).replace(" .", ".") for words in words_of(rng.sample(DEV, 5)))
    text = "".join(each + rng.choice([" ", "\n", "\n\n"]) for each in sentences)
    typed = disguised(text, rng)
    if seed % 3 == 0:
        typed = typed.replace("„", "“")  # which that tokeniser never met
    plain, found = model.annotate([text, typed], format="text")
    for before, after in zip(plain, found, strict=True):
        assert after["word"] == typed[after["start_char"] : after["end_char"]]
        assert after | {"word": fold(after["word"]), "start_char": 0, "end_char": 0} == before | {
            "start_char": 0,
            "end_char": 0,
        }
    tokens = words_of(DEV)
    assert model.marginals([[disguised(word, rng) for word in words] for words in tokens]) == model.marginals(tokens)


def test_a_gazetteer_and_a_lexicon_match_whatever_their_quotes(saved, tmp_path):
    model = chaintag.load(saved)
    assert model.gazetteers[0].share_in(TokenTable.of_words([["St", "John's"]])) == 1 / 3
    (tmp_path / "vectors").write_text("it’s 1 0\nx 0 1\n", "utf-8")
    lexicon = chaintag.train(TRAIN, kind="hmm", lexicon=tmp_path / "vectors", max_steps=10).lexicon
    assert lexicon.rows(["it's"]).tolist() == [0]


def test_an_older_model_keeps_the_curly_quotes_that_it_knows(cli):
    Path("train").write_text("lQ/A eau/B\nl'/C air/B\n" * 3)
    cli("-t train -m m")
    content = raw_content("m")
    content["vocab"] = content["vocab"].replace("lQ", "l’")  # as it was saved before words were folded
    torch.save(content, "m")
    assert chaintag.load("m", frozen=True).tag([["l’"], ["l'"]]) == [["A"], ["C"]]
    Path("more").write_text("d’/D eau/B\nl’/A eau/B\n" * 3, "utf-8")
    assert cli.metrics("more -t more -m m")["accuracy"] == {"all": 1, "known": 1, "seen": None, "novel": None}


# Cutting


CUTS = [
    ("यह है पटना। हम गए।", "यह है पटना । | हम गए ।"),
    ("وصل إلى تونس، ثم عاد. هل رأيت تونس؟", "وصل إلى تونس ، ثم عاد . | هل رأيت تونس ؟"),
    ("Go to _York_ or **Hull**, snake_case.", "Go to _ York _ or * * Hull * * , snake_case ."),
    ("He left York.[3] Then Hull.[note 2] Done.", "He left York . [ 3 ] | Then Hull . [ note 2 ] | Done ."),
    ("It was shut. (We wanted figs.) Then we left.", "It was shut . | ( We wanted figs . ) | Then we left ."),
    ("We sell (among others figs.) and more", "We sell ( among others figs . ) and more"),
    ("To Ant-\r\nwerp and Noord-\nHolland, or\u200bGent😀", "To Antwerp and Noord-Holland , or Gent 😀"),
    ("See [it](https://a.org/x?y=1&z), or b.org/c?d.", "See [ it ] ( https://a.org/x?y=1&z ) , or b.org/c?d ."),
    ("|Ann Lee|~~York~~|Hull™→Gent¹ 5m² 🇧🇪", "| Ann Lee | ~~ York ~~ | Hull ™ → Gent ¹ 5m² 🇧🇪"),
    (
        "At https://a.org/Gent_(stad), o'neil@a.be or b.be/x-\nAda",
        "At https://a.org/Gent_(stad) , o'neil@a.be or b.be/x - Ada",
    ),
    ("Ask Yahoo! Japan now! Then go.", "Ask Yahoo ! Japan now ! | Then go ."),
    ("Mr. J. Lee cannot pay $3,000.50, e.g. now.", "Mr. J. Lee can not pay $ 3,000.50 , e.g. now ."),
    ("\"Why?\" he said. It's O'Hara's--no...", "\" Why ? \" he said . | It 's O'Hara 's -- no ..."),
]


@pytest.mark.parametrize("has_old_rules", [False, True])
@pytest.mark.parametrize(("text", "cut"), CUTS)
def test_cutting_by_rule(text, cut, has_old_rules):
    (sentences,) = RuleTokenizer(Rules(), lambda word: 0, has_old_rules=has_old_rules).documents([text])
    assert " | ".join(" ".join(sentence.words) for sentence in sentences) == cut


def test_sentences_in_lower_case_and_abbreviations_from_the_training_data():
    tokenizer = RuleTokenizer(Rules(), lambda word: word == "approx.")
    (sentences,) = tokenizer.documents(["we left gent. it is approx. ten km to Tom. 3 left on Jan. 5"])
    assert [" ".join(each.words) for each in sentences] == [
        "we left gent .",
        "it is approx. ten km to Tom .",
        "3 left on Jan. 5",
    ]


def test_each_line_is_a_sentence_and_conllu_holds_a_broken_word_whole(cli, saved):
    Path("f").write_text("Nora Lee\nAda. Max\n\nTo Ly-\non\u200bnow", "utf-8")
    found = [sentence["words"] for sentence in cli.jsonl("f --format lines -m", saved)]
    assert found == [["Nora", "Lee"], ["Ada", ".", "Max"], ["To", "Ly-"], ["on", "now"]]
    records = cli("f --format lines --output_format doccano -o - -m", saved).out.splitlines()
    assert [json.loads(record)["text"] for record in records] == ["Nora Lee", "Ada. Max", "To Ly-", "on\u200bnow"]
    assert "# text = To Lyon now\n1\tTo\t" in cli("f --format text --output_format conllu -o - -m", saved).out


def test_a_stray_backtick_in_training_does_not_respell_quotes():
    model = chaintag.train([[('"', "Q"), ("`", "X"), ("'", "Q")]], kind="baseline")
    assert model.tokenize(["'Go'"]) == [[["'", "Go", "'"]]]


def test_only_an_older_model_needs_an_extra_for_prose_and_it_straightens_quotes_as_it_did(saved):
    old = FIXTURES / "v3/crf-awesome.pkl"
    assert chaintag.load(old, frozen=True).tokenize(["“Go”"]) == [[["``", "Go", "''"]]]
    assert chaintag.load(old, frozen=True).tokenize(["O’Hara"]) == [[["O'Hara"]]]
    code = "import sys, chaintag; chaintag.load(sys.argv[1], frozen=True).tokenize(['Go.']); print(*sys.modules)"
    imported = [set(python("-c", code, path, text=True).stdout.split()) for path in (saved, old)]
    assert [modules & {"nltk", "sentencex", "chaintag"} for modules in imported] == [
        {"chaintag"},
        {"chaintag", "sentencex"},
    ]
