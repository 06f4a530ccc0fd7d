"""--pretrained, on tiny random encoders. test_models.py holds it to the invariants of every model."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import SAMPLE, corpus_of, raw_content
from tiny_encoders import FAMILIES, WINDOW, tiny_encoder

import chaintag
from chaintag.models.pretrained import PretrainedCRF
from chaintag.optimization.recipe import Recipe
from chaintag.optimization.sgd import _split_by_tokens
from corpus import TaggedCorpus

transformers = pytest.importorskip("transformers")


def untrained(family):
    corpus = corpus_of("a/X b/Y")
    return PretrainedCRF(corpus.tagset, corpus.vocab, pretrained=tiny_encoder(family))


@torch.no_grad()
def vectors(model, *sentences):
    batch = model.dataset(TaggedCorpus.from_sentences([(w, None) for w in s] for s in sentences).text).whole()
    return batch.packing.unpack(model.encoder(batch))


@pytest.mark.parametrize("family", FAMILIES)
def test_padding_is_not_attended_to(family):
    model, short = untrained(family), ["The", "fishermen", "rowed", "."]
    beside_a_longer_one = vectors(model, short, [*short, "."])[: len(short)]
    torch.testing.assert_close(beside_a_longer_one, vectors(model, short), atol=1e-5, rtol=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_word_is_read_at_its_first_subword_as_transformers_would(family):
    model, words = untrained(family), ["The", "fishermen", "rowed", "."]
    text = " " + " ".join(words)
    encoding = transformers.AutoTokenizer.from_pretrained(tiny_encoder(family))(text, return_tensors="pt")
    states = transformers.AutoModel.from_pretrained(tiny_encoder(family))(**encoding)[0][0].detach()
    spaces = [i for i, token in enumerate(encoding.tokens()) if token in ("▁", "Ġ")]
    firsts = [encoding.char_to_token(text.index(word)) for word in words]
    firsts = [i + 1 if i in spaces else i for i in firsts]
    torch.testing.assert_close(vectors(model, ["a", "b"] * 4, words, [])[8:], states[firsts], atol=1e-5, rtol=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_odd_words_have_subwords(family):
    subwords = untrained(family).encoder._subwords
    pieces = subwords.split(["\u200b", "\u00ad", " ", "", "</s>", "x" * 100_000, "\ud800"])
    assert pieces.lengths.min() >= 1 and pieces.lengths.max() <= 12 and not set(pieces.ids) & set(subwords.closing)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_long_sentence_is_read_in_overlapping_windows(family):
    model, words = untrained(family), (SAMPLE / "enraw").read_text().split()[:150]
    subwords = model.encoder._subwords
    pieces = subwords.split(words)
    windows = subwords.windows(pieces, np.arange(150), np.array([3, 0, 147]))
    ids, _, is_real = subwords.padded(windows, np.arange(len(windows.starts)))
    assert ids.shape[1] == WINDOW
    assert (ids[windows.window_of_token, windows.place_of_token] == pieces.ids[pieces.starts + pieces.heads]).all()
    room_after = is_real.sum(1)[windows.window_of_token] - windows.place_of_token
    assert min(windows.place_of_token[20:-20].min(), room_after[20:-20].min()) > WINDOW // 6
    assert not torch.equal(vectors(model, words)[-2], vectors(model, [*words[:-1], "other"])[-2])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_encoder_itself_learns_and_the_file_needs_nothing_else(cli, monkeypatch, family):
    monkeypatch.setattr("chaintag.models.pretrained._VOTE", 1.0)
    shutil.copytree(tiny_encoder(family), "encoder")
    before = cli.metrics("endev -t ensup --pretrained encoder -m m --lr 0.02 --max_steps 1200")
    shutil.rmtree("encoder")
    assert before["accuracy"]["all"] > 0.42  # always guessing the commonest tag gets 0.28
    assert cli.metrics("endev -m m") == before
    assert "contradicts" not in cli("endev -m m --pretrained encoder --crf").err

    start, trained = untrained(family).encoder.transformer, chaintag.load("m").encoder.transformer
    assert torch.equal(start.get_input_embeddings().weight, trained.get_input_embeddings().weight)
    assert not torch.equal(start.encoder.layer[0].output.dense.weight, trained.encoder.layer[0].output.dense.weight)


def test_from_python_with_spans():
    corpus = corpus_of("Ada/B-PER Byron/I-PER left/O", "and/O Ada/B-PER left")
    model = chaintag.train(corpus, pretrained=tiny_encoder("wordpiece"), max_steps=60)
    ((span,),) = model.spans([["Ada", "Byron", "left"]], confidence=True)
    assert model.kind == "pretrained" and span["text"] == "Ada Byron" and span["confidence"] > 0.5


def edit_config(**changes):
    path = Path("encoder/config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: Path("encoder/config.json").unlink(), "no config.json"),
        (lambda: Path("encoder/config.json").write_text("{"), "no configuration"),
        (lambda: Path("encoder/model.safetensors").unlink(), "no weights"),
        (lambda: [path.unlink() for path in Path("encoder").glob("tokenizer*")], "no tokenizer"),
        (lambda: edit_config(num_hidden_layers=2), "lacks some of its weights"),
        (lambda: edit_config(model_type="gpt2"), "decoder-only"),
        (lambda: edit_config(is_decoder=True), "decoder-only"),
        (lambda: edit_config(model_type="vit"), "not a model of text"),
        (lambda: edit_config(model_type="mine", auto_map={"AutoConfig": "mine.Config"}), "never run"),
        (lambda: shutil.rmtree("encoder"), "cannot be downloaded"),
    ],
)
def test_what_is_no_encoder_gets_one_line(cli, spoil, message):
    shutil.copytree(tiny_encoder("wordpiece"), "encoder")
    Path("encoder/mine.py").write_text("open('ran', 'w')")
    spoil()
    assert message in cli.fails("icdev -t icsup --pretrained encoder") and not Path("ran").exists()


def test_a_model_file_cannot_name_code_to_fetch(cli):
    untrained("wordpiece").save("m")
    content = raw_content("m")
    config = json.loads(content["assets"]["config"]) | {"attn_implementation": "someone/kernel", "auto_map": {}}
    content["assets"]["config"] = json.dumps(config)
    torch.save(content, "m")
    assert chaintag.load("m").encoder.transformer.config._attn_implementation in ("sdpa", "eager")


def test_no_kernels_are_fetched_for_a_gpu(cli):
    untrained("wordpiece").save("m")
    for model in (untrained("wordpiece"), chaintag.load("m")):
        assert not getattr(model.encoder.transformer, "use_kernels", False)


def test_a_missing_extra(cli, monkeypatch):
    untrained("wordpiece").save("m")
    monkeypatch.setattr("chaintag.runtime.extras.find_spec", lambda name: None if name == "transformers" else name)
    for flags in ("-t icsup --pretrained some/name", "-m m"):
        line = cli.fails("icdev", flags)
        assert line.endswith("pip install transformers") and "damaged" not in line


def test_larger_encoders_get_smaller_learning_rates():
    def rate(dim, depth):
        return PretrainedCRF._learning_rate(SimpleNamespace(_encoder_size=dim * depth))

    assert rate(1024, 24) <= 2e-5 < rate(768, 12) <= 5e-5 < rate(384, 6)


def test_the_rate_warms_up_and_decays():
    recipe = Recipe(warmup=0.1, minibatch_size=10, max_steps=1000)
    rates = [recipe.scheduled_rate(step, 500) for step in range(100)]
    assert rates[0] < 0.1 and rates[-1] < 0.02 and rates.index(max(rates)) in (9, 10) and max(rates) > 0.99


def test_minibatches_have_like_numbers_of_tokens():
    lengths = np.arange(1, 101)
    parts = _split_by_tokens(np.arange(100), lengths, 10)
    assert np.concatenate(parts).tolist() == list(range(100))
    assert all(abs(lengths[part].sum() - 505) < 100 for part in parts)
