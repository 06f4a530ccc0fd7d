"""An encoder's subword embeddings as a lexicon, and what any lexicon says of itself."""

import gzip
import json
import os
import pickle
import random
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from conftest import KINDS, ROOT, SAMPLE, python
from tiny_encoders import tiny_encoder

import chaintag
from chaintag.features.subwords import WordPiece, WordPieceOptions
from chaintag.layers.hub import EncoderFiles
from lexicon import Lexicon

ODD = [
    "İstanbul",
    "ΟΔΟΣ",
    "naïve",
    "e\u0301te\u0301",
    "北京x",
    "a\0b\ufffd\u200e",
    "10\xa0000",
    "x" * 101,
    "$5+¿",
    "😀",
    "한국어",
    "##",
    " ",
]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.utils._cache_assets.HF_ASSETS_CACHE", str(tmp_path / "cache"))


def assert_cut_alike(tokenizer, words):
    tokenizer.no_padding()
    tokenizer.no_truncation()
    tokenizer.encode_special_tokens = True
    described = tokenizer.to_str()
    ours = WordPiece(json.loads(described)["model"]["vocab"], WordPieceOptions.of_tokenizer(described))
    theirs = tokenizer.encode_batch(words, add_special_tokens=False)
    assert [word for word, each in zip(words, theirs, strict=True) if ours(word) != each.ids] == []


@pytest.mark.parametrize("options", [{}, {"lowercase": False}, {"strip_accents": False, "handle_chinese_chars": False}])
def test_our_subwords_are_those_of_the_tokenizers_library(options):
    from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, trainers

    tokenizer = Tokenizer(models.WordPiece(unk_token="[UNK]"))
    tokenizer.normalizer, tokenizer.pre_tokenizer = (
        normalizers.BertNormalizer(**options),
        pre_tokenizers.BertPreTokenizer(),
    )
    words = (SAMPLE / "enraw").read_text().split()
    trainer = trainers.WordPieceTrainer(vocab_size=400, special_tokens=["[UNK]"], show_progress=False)
    tokenizer.train_from_iterator(words + ODD[:5], trainer)
    rng = random.Random(0)
    assert_cut_alike(tokenizer, words + ODD + ["".join(rng.choices([*ODD, *words[:20]], k=3)) for _ in range(300)])


def test_a_word_has_the_mean_of_its_subwords_principal_components():
    import transformers

    folder = tiny_encoder("wordpiece")
    table = transformers.AutoModel.from_pretrained(folder).get_input_embeddings().weight.detach().numpy()
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    words = ["the", "unheard-of", "Ferryboats"]
    wanted = np.stack(
        [(table - table.mean(0))[tokenizer.encode(word, add_special_tokens=False)].mean(0) for word in words]
    )
    lexicon = Lexicon.read(folder)
    found = lexicon.vectors_of(words)
    products = [each @ each.T / (each[0] @ each[0]) for each in (found, wanted)]  # which no rotation or scale changes
    assert products[0] == pytest.approx(products[1], abs=0.02) and lexicon.matrix.dtype == np.int8
    assert (np.diff(lexicon.matrix.std(0)) < 0.5).all()


@pytest.mark.parametrize("flags", [*list(KINDS.values())[1:], "--lexicon_only", "--crf --finetune"])
def test_every_model_takes_it_and_keeps_it(cli, tmp_path, flags):
    folder = shutil.copytree(tiny_encoder("wordpiece"), tmp_path / "encoder")
    steps = "" if flags == "--awesome" else "--max_steps 200"
    trained = cli("endev -t ensup -m m -o - -l encoder", flags, steps)
    assert "The lexicon has a vector for 99." in trained.err or "for 100.0%" in trained.err
    shutil.rmtree(folder)
    assert cli("endev -m m -o -").out == trained.out
    model = chaintag.load("m")
    assert model.info["settings"]["lexicon"] == "encoder"
    words = [["The", "zorbing", "FERRYMEN", "."]]
    assert pickle.loads(pickle.dumps(model)).marginals(words) == model.marginals(words)


@pytest.mark.parametrize("kind", ["hmm", "crf", "crf-awesome"])
def test_it_tells_new_words_apart_and_a_frozen_model_agrees(tmp_path, on_the_trellis, kind):
    path = tmp_path / "m"
    model = chaintag.train(
        SAMPLE / "ensup", kind=kind, lexicon=tiny_encoder("wordpiece"), max_steps=400, save_path=path
    )
    sentences = [["The", word, "left"] for word in ("zorbing", "quaffed", "☃")]
    full, frozen = (each.marginals(sentences) for each in (model, chaintag.load(path, frozen=True)))
    assert all(ours[1] == pytest.approx(its[1], abs=1e-4) for ours, its in zip(full, frozen, strict=True))
    assert full[0][1] != pytest.approx(full[1][1], abs=1e-3)
    blocked = "import sys; sys.modules.update(torch=None, tokenizers=None, huggingface_hub=None); import chaintag;"
    run = python("-c", f"{blocked} print(chaintag.load(sys.argv[1], frozen=True).tag({sentences!a}))", path, text=True)
    assert run.stdout.strip() == str(model.tag(sentences)), run.stderr


def test_the_table_is_cached_until_the_folder_changes_or_the_cache_is_damaged(tmp_path, caplog):
    folder = shutil.copytree(tiny_encoder("wordpiece"), tmp_path / "encoder")

    def loads():
        with caplog.at_level("INFO", "chaintag"):
            Lexicon.read(folder)
        return caplog.text.count("Loading the encoder")

    assert (loads(), loads()) == (1, 1)
    next((tmp_path / "cache").rglob("*.npz")).write_bytes(b"PK")
    assert (loads(), loads()) == (2, 2)
    shutil.copytree(tiny_encoder("wordpiece", 8), folder, dirs_exist_ok=True)
    assert loads() == 3 and Lexicon.read(folder).dim == 8


@pytest.mark.parametrize(("family", "name"), [("byte-level", "BPE"), ("sentencepiece", "SentencePiece")])
def test_other_kinds_of_subwords_are_refused_by_name(cli, family, name):
    assert f"cuts words by {name}" in cli.fails("endev -t ensup -l", tiny_encoder(family))


def test_a_file_wins_over_a_name_and_a_missing_one_is_not_looked_for_on_the_hub(cli):
    assert cli.fails("endev -t ensup -l words-50.txt").endswith("no such file")
    assert "no such file, and it cannot be downloaded" in cli.fails("endev -t ensup -l some/encoder")
    os.mkdir("some")
    Path("some/encoder").write_text("the 1 0\n, 0 1\n. 1 1\n")
    log = cli("endev -t ensup --max_steps 10 -l some/encoder").err
    words = [token.rpartition("/")[0].lower() for token in (SAMPLE / "ensup").read_text().split()]
    share = sum(word in ("the", ",", ".") for word in words) / len(words)
    assert f"The lexicon has a vector for {share:.1%} of" in log and "next to nothing" not in log


def test_a_file_of_word_clusters_gets_a_warning(cli):
    Path("clusters").write_text("0010\tthe\t90\n0111\tferry\t12\n110\tleft\t30\n")
    assert "covers only 0.0% of the training tokens" in cli("endev -t ensup --max_steps 10 -l clusters").err


def test_binary_vectors_get_advice(cli):
    word2vec = b"2 2\nthe " + struct.pack("<2f", 0.5, 1) + b"\na " + struct.pack("<2f", 0.25, 1)
    Path("w.bin").write_bytes(word2vec)
    Path("w.bin.gz").write_bytes(gzip.compress(word2vec))
    Path("f.bin").write_bytes(struct.pack("<3i", 793712314, 12, 300))
    assert all("save_word2vec_format" in cli.fails("endev -t ensup -l", name) for name in ("w.bin", "w.bin.gz"))
    assert "the .vec file" in cli.fails("endev -t ensup -l f.bin")


@pytest.mark.skipif(not os.environ.get("CHAINTAG_HUB"), reason="CHAINTAG_HUB is not set")
def test_a_real_encoder_cuts_real_words_alike_and_helps_a_small_corpus(cli, real):
    from tokenizers import Tokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    online = {key: value for key, value in os.environ.items() if key != "HF_HUB_OFFLINE"}
    files = real / "course/endev", "-t", real / "course/ensup4k"
    run = python(ROOT / "tag.py", *files, "--crf", "-a", "-l", name, "-o", "tagged", "--metrics", "-", env=online)
    assert json.loads(run.stdout)["accuracy"]["all"] > 0.92, run.stderr  # 0.907 without

    texts = ["course/czdev", "wnut17/dev.conll", "imst/dev.conllu", "gsd-zh/dev.conllu"]
    words = {word for text in texts for word in (real / text).read_text("utf-8").split()}
    assert_cut_alike(Tokenizer.from_str(EncoderFiles(name).tokenizer_json), sorted(words))
