"""The learned tokeniser."""

import io
import json
import pickle
import random
import sys
import unicodedata
from pathlib import Path

import pytest
from conftest import ROOT, python
from udtools import Validator

import chaintag
from chaintag import ChaintagError
from corpus import TaggedCorpus

# A token is a form, or a form with its words. ~ says that no space follows.
SUBJECTS = [["Il"], ["M.", "Lee"], ["L'~", "été"], ["Du=de+le", "pain"]]
VERBS = [["va"], ["coupe"], ["don't=do+n't"], ["can't=ca+n't"]]
OBJECTS = [["au=à+le", "port"], ["l'~", "eau"], ["10 000", "ans"], ["du=de+le", "thé~", ",", "oui"], ["porte-clé"]]


def sentence(rng):
    *tokens, last = [*rng.choice(SUBJECTS), *rng.choice(VERBS), *rng.choice(OBJECTS)]
    return [*tokens, last + "~", rng.choice(".?")]


def words_of(token):
    form, _, words = token.rstrip("~").partition("=")
    words = words.split("+") if words else [form]
    return [words[0].capitalize(), *words[1:]] if form == "Du" else words


def text_of(tokens):
    return "".join(token.rstrip("~").partition("=")[0] + " " * (token[-1] != "~") for token in tokens).strip()


def conllu(tokens, number=None):
    lines = [f"# sent_id = {number}", f"# text = {text_of(tokens)}"] if number else []
    count = 0
    for token in tokens:
        words, misc = words_of(token), "SpaceAfter=No" if token.endswith("~") else "_"
        if len(words) > 1:
            lines.append(f"{count + 1}-{count + len(words)}\t{text_of([token])}" + "\t_" * 7 + f"\t{misc}")
        for word in words:
            count += 1
            tag = "NOUN" if word[0].isalnum() else "PUNCT"
            lines.append(f"{count}\t{word}\t_\t{tag}" + "\t_" * 5 + f"\t{misc if len(words) == 1 else '_'}")
    return "\n".join(lines) + "\n\n"


RNG = random.Random(0)
TRAIN, NEW = [sentence(RNG) for _ in range(150)], [sentence(RNG) for _ in range(20)]
TEXT = " ".join(map(text_of, NEW))
WORDS = [[word for token in tokens for word in words_of(token)] for tokens in NEW]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokenizer")
    (folder / "train").write_text("".join(map(conllu, TRAIN)), "utf-8")
    chaintag.train(folder / "train", kind="hmm", tokenizer=True, save_path=folder / "m")
    return folder / "m"


@pytest.mark.parametrize("frozen", [False, True])
def test_it_finds_sentences_tokens_and_words(saved, frozen, both_paths):
    model = pickle.loads(pickle.dumps(chaintag.load(saved, frozen=frozen)))
    assert model.tokenize([TEXT, "", " \n", TEXT.replace(" ", "\n")]) == [WORDS, [], [], WORDS]
    assert model.tokenize(["Il won't va. DU pain va."]) == [
        [["Il", "wo", "n't", "va", "."], ["DE", "LE", "pain", "va", "."]]
    ]


def test_prose_becomes_valid_conllu_in_nfc(cli, saved):
    Path("prose").write_text(unicodedata.normalize("NFD", TEXT), "utf-8")
    written = cli("prose --format text --output_format conllu -o - -m", saved).out
    assert written == "".join(conllu(tokens, number) for number, tokens in enumerate(NEW, 1))


@pytest.mark.parametrize("by_rule", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_any_text_keeps_its_characters_and_passes_the_validator(cli, saved, seed, by_rule):
    rng = random.Random(seed)
    pieces = [
        "du",
        "don't",
        "e\u0301",
        "\u0301",
        "北京",
        "👩\u200d🚀",
        "İ",
        "ß",
        '"',
        "“",
        "(s)",
        "#",
        "_",
        "\x01",
        ". ",
        "10 000",
    ]
    gaps = ["", " ", " ", "  ", "\n", "\r\n\r\n", "\t", "\xa0", "\u2028"]
    text = "".join(rng.choice(pieces) + rng.choice(gaps) for _ in range(300))
    Path("prose").write_bytes(text.encode())
    model = ("-t", saved.with_name("train"), "--baseline") if by_rule else ("-m", saved)
    cli("prose --format text --output_format conllu -o out", *model)
    assert Validator(lang="ud", level=1, output=sys.stdout).validate_files(["out"]).passed()
    texts = [line[9:] for line in Path("out").read_text("utf-8").split("\n") if line.startswith("# text = ")]
    decomposed = [unicodedata.normalize("NFD", "".join(each.split())) for each in ("".join(texts), text)]
    assert decomposed[0] == decomposed[1]


def test_a_word_with_a_space_stays_one_token_in_slash(cli, saved):
    Path("prose").write_text("Il va 10 000 ans.")
    assert cli("prose --format text -o - -m", saved).out.split(" ")[2] == "10\xa0000/NOUN"


def test_it_needs_neither_torch_nor_the_rules(saved):
    code = "import sys, tag; sys.modules['torch'] = None; tag.main(sys.argv[1:]); print(set(sys.modules) & {'nltk'})"
    prose = b"Il va\nau port.\nM.\nLee va."
    run = python("-c", code, "-", "-m", saved, "--format", "text", cwd=ROOT, input=prose, check=True)
    assert [len(line.split()) for line in run.stdout.decode().splitlines()] == [6, 4, 1] and b"set()" in run.stdout


def test_further_training_keeps_what_it_has_learned(cli, saved):
    Path("more").write_text(conllu(["Il", "va", "aux=à+les", "ports~", "."]) * 3, "utf-8")
    for flags, words in [("", ["aux"]), ("--tokenizer", ["à", "les"])]:
        cli("-t more --save_path further -m", saved, flags)
        cut = chaintag.load("further").tokenize([TEXT, "Il va aux ports."])
        assert cut == [WORDS, [["Il", "va", *words, "ports", "."]]]


def test_it_learns_from_json_with_a_text_beside_its_tokens():
    records = [{"text": "a-b c.", "tokens": ["a", "-b", "c", "."], "tags": list("XXXY")}] * 9
    model = chaintag.train(records, kind="baseline", tokenizer=True)
    assert model.tokenize(["a-b c. a-b c."]) == [[records[0]["tokens"]] * 2]


def test_column_all_implies_it_only_where_the_data_shows_its_spacing(cli, saved):
    assert "tokeniser" in cli("--column all --baseline -m a -t", saved.with_name("train")).err
    Path("cut").write_text(conllu(["Il", "va", "."]))
    assert "tokeniser" not in cli("--column all --baseline -m b -t cut").err
    assert "--tokenizer needs training data that shows" in cli.fails("--tokenizer -m c -t cut")
    with pytest.raises(ChaintagError, match="needs training data that shows"):
        chaintag.train([[("a", "X")]], tokenizer=True)


def test_documents_are_cut_by_it_too(cli, saved, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b'{"text": "Il va au port."}\n')))
    assert json.loads(cli("- -m", saved).out)["words"] == ["Il", "va", "à", "le", "port", "."]


def test_it_cuts_a_real_treebank(real):
    dev = (real / "sequoia/dev.conllu").read_text("utf-8").split("\n")
    texts = [line[9:] for line in dev if line.startswith("# text = ")]
    gold = [words for words, _ in TaggedCorpus(real / "sequoia/dev.conllu").text]
    model = chaintag.train(real / "sequoia/train.conllu", kind="baseline", tokenizer=True)
    assert sum(found == [words] for found, words in zip(model.tokenize(texts), gold, strict=True)) > 0.88 * len(gold)


def test_a_contraction_that_opens_a_text_is_split_and_an_address_is_not(saved):
    model = chaintag.load(saved)
    assert [words[0][:2] for words in model.tokenize(["Au port.", "AU PORT."])] == [["À", "le"], ["À", "LE"]]
    addresses = ["mon-site.example", "https://www.example.org/a?jour=3&salle=B2", "le.bureau@example.org"]
    assert model.tokenize([f"Il va {each}, oui." for each in addresses]) == [
        [["Il", "va", each, ",", "oui", "."]] for each in addresses
    ]
    assert model.tokenize(["Il va. Il coupe\nM. Lee"], format="lines") == [
        [["Il", "va", ".", "Il", "coupe"], ["M.", "Lee"]]
    ]


def test_words_that_hold_spaces_are_learned_though_none_touch_and_the_log_has_the_scores(cli):
    sentences = [["Tôi", "mua", "bánh mì", "."], ["Học sinh", "ở", "Hà Nội", "."], ["Hà Nội", "có", "bánh mì", "."]]
    Path("train").write_text("".join(conllu(words, 1) for words in sentences) * 10, "utf-8")
    dev = [*sentences, ["Tôi", "ở=a+b", "."], ["Tôi", "mua", "bánh", "mì", "."]]
    Path("dev").write_text("".join(conllu(words, 1) for words in dev), "utf-8")
    log = cli("dev -t train --tokenizer --baseline -m m").err
    assert chaintag.load("m").tokenize(["Học sinh mua bánh mì ."]) == [[["Học sinh", "mua", "bánh mì", "."]]]
    # Of 20 tokens and 21 words, it finds 19 of each, and 18 and 17 of those are right.
    assert "tokens 92.31%, words 85.00%, sentences 100.00%; it finds 0 of the 1 multiword tokens" in log
