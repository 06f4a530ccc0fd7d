"""--pretrained, on tiny random encoders. test_models.py holds it to the invariants of every model."""

import gc
import json
import os
import shutil
import signal
import weakref
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import ROOT, SAMPLE, at_step, corpus_of, python, raw_content
from pretend_device import pretend
from tiny_encoders import FAMILIES, WINDOW, tiny_encoder

import chaintag
from chaintag.layers.transformer import PretrainedEncoder
from chaintag.models.pretrained import PretrainedCRF
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import Optimizer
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
    transformer = transformers.AutoModel.from_pretrained(tiny_encoder(family)).half().float()
    states = transformer(**encoding)[0][0].detach()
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


@pytest.mark.parametrize("columns", [{"column": 2}, {"column": [2, 3]}])
def test_a_minibatch_has_sentences_of_like_numbers_of_subwords(monkeypatch, tmp_path, columns):
    short, long = "a\tX\tP\nb\tY\tQ\n\n", "qzqzq\tX\tP\njxjxj\tY\tQ\n\n"  # as many words, but not subwords
    (tmp_path / "train").write_text((short + long) * 8)
    read, in_training = PretrainedEncoder._read, []

    def watched(encoder, windows):
        if encoder.training:
            in_training.append(windows.is_real)
        return read(encoder, windows)

    monkeypatch.setattr(PretrainedEncoder, "_read", watched)
    chaintag.train(tmp_path / "train", pretrained=tiny_encoder("wordpiece"), minibatch_size=4, max_steps=16, **columns)
    assert len({is_real.shape for is_real in in_training}) == 2
    assert all(is_real.all() for is_real in in_training)


def test_subwords_are_counted_by_sentence():
    model, sentences = untrained("wordpiece"), [["a", "jxj"], [], ["b"], []]
    data = model.dataset(TaggedCorpus.from_sentences([(w, None) for w in s] for s in sentences).text)
    assert model.widths(data).tolist() == [4, 0, 1, 0]


@pytest.mark.parametrize("device", ["cuda", "bfloat16"])
@pytest.mark.slow
def test_an_encoder_trains_on_a_gpu_and_in_bfloat16(monkeypatch, device):
    corpus = corpus_of("Ada/N rows/V ./.", "we/P row/V")
    options = {"pretrained": tiny_encoder("byte-level"), "max_steps": 6}
    if device == "cuda":
        with pretend(device):
            tags = chaintag.train(corpus, device=device, **options).tag([["we", "row"]])
    else:
        monkeypatch.setattr("chaintag.devices._has_fast_bfloat16", lambda device: True)
        monkeypatch.setattr("chaintag.layers.transformer._NARROWEST_FOR_BFLOAT16", 0)
        tags = chaintag.train(corpus, **options).tag([["we", "row"]])
    assert tags == [["P", "V"]]


def test_a_window_is_read_once_by_the_same_weights_if_there_is_room(monkeypatch):
    model, reads, read = untrained("wordpiece"), [], PretrainedEncoder._read
    monkeypatch.setattr(PretrainedEncoder, "_read", lambda *args: reads.append(1) or read(*args))

    def times_read():
        reads.clear()
        with model.caching_encodings():
            assert torch.equal(vectors(model, ["a", "boat"], ["b"]), vectors(model, ["a", "boat"], ["b"]))
        return len(reads)

    assert times_read() == 1
    monkeypatch.setattr("chaintag.layers.transformer._MOST_FLOATS", 0)
    assert times_read() == 2


def test_what_is_kept_for_rereading_is_dropped_when_the_weights_change():
    model, words = untrained("wordpiece"), ["The", "fishermen", "rowed"]
    with model.caching_encodings():
        before = vectors(model, words)
        assert not torch.equal(vectors(model, ["the", "Fishermen", "rowed"])[0], vectors(model, ["a"])[0])
        with torch.no_grad():
            model.encoder.by_shape.normal_()
        after, in_other_case = vectors(model, words), vectors(model, ["the", "Fishermen", "rowed"])
    assert torch.equal(after, vectors(model, words)) and not torch.allclose(after, before)
    assert not torch.allclose(after, in_other_case)


def test_the_file_has_two_bytes_for_a_weight_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("chaintag.layers.hub._ROWS_AT_ONCE", 50)
    model = chaintag.train(corpus_of("a/X b/Y"), pretrained=tiny_encoder("wordpiece", width=128), max_steps=3)
    model.save(tmp_path / "m")
    weights = model.encoder.transformer.state_dict()
    torch.testing.assert_close(chaintag.load(tmp_path / "m").encoder.transformer.state_dict(), weights, atol=0, rtol=0)
    assert (tmp_path / "m").stat().st_size < 2.3 * sum(map(torch.numel, weights.values()))  # with its tokenizer


@pytest.mark.slow
def test_a_checkpoint_holds_frozen_weights_once_and_resumes_exactly(cli, monkeypatch):
    flags = ("icdev -t icsup --max_steps 32 --lr 0.01 --pretrained", tiny_encoder("wordpiece"))
    cli(*flags, "-m whole")
    with monkeypatch.context() as patch:
        at_step(patch, 2, lambda: signal.raise_signal(signal.SIGINT))
        cli(*flags, "-m m", status=130)
    content = raw_content("m.checkpoint")
    frozen = content["parameters"].keys() - content["run"]["state"]["parameters"].keys()
    assert frozen == {"encoder.transformer.embeddings.word_embeddings.weight"}
    assert "Resuming" in cli(*flags, "-m m -c m.checkpoint").err
    resumed, whole = (chaintag.load(name).encoder.state_dict() for name in ("m", "whole"))
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)


def test_a_run_resumed_past_its_limit_keeps_the_steps_that_it_took(cli, monkeypatch):
    flags = ("icdev -t icsup --lr 0.01 -m m --pretrained", tiny_encoder("wordpiece"))
    with monkeypatch.context() as patch:
        at_step(patch, 2, lambda: signal.raise_signal(signal.SIGINT))
        cli(*flags, "--max_steps 32", status=130)
    assert "kept the model from sentence 8" in cli(*flags, "--max_steps 4 -c m.checkpoint").err


@pytest.mark.slow
def test_the_optimizer_is_freed_before_the_model_is_saved(monkeypatch):
    alive, step = weakref.WeakSet(), Optimizer.step
    monkeypatch.setattr(Optimizer, "step", lambda self, *args: alive.add(self) or step(self, *args))
    gc.disable()  # or else it might free a cycle by luck
    try:
        chaintag.train(corpus_of("a/X b/Y"), pretrained=tiny_encoder("wordpiece"), max_steps=2)
        assert not alive
    finally:
        gc.enable()


def test_frozen_weights_count_once_toward_memory(monkeypatch):
    sizes = []
    monkeypatch.setattr("chaintag.training.column.check_fits_on", lambda device, size, what: sizes.append(size))
    monkeypatch.setattr(PretrainedCRF, "floats_per_token", lambda self, data: 0)
    model = chaintag.train(corpus_of("a/X b/Y"), pretrained=tiny_encoder("wordpiece"), max_steps=1)
    frozen = sum(each.numel() for each in model.network.parameters() if not each.requires_grad)
    in_all = sum(map(torch.numel, model.network.parameters()))
    assert sizes == [pytest.approx(4 * (frozen + 6 * (in_all - frozen)), rel=0.05)]


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("CHAINTAG_HUB"), reason="CHAINTAG_HUB is not set")
def test_a_real_encoder_is_downloaded_and_fine_tuned_and_teaches(cli):
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    flags = "endev -t ensup --pretrained sentence-transformers/all-MiniLM-L6-v2 --max_steps 600 -m big --metrics -"
    run = python(ROOT / "tag.py", *flags.split(), env=online)
    assert run.returncode == 0, run.stderr
    assert Path("big").stat().st_size < 2 * sum(map(torch.numel, chaintag.load("big").network.parameters()))

    Path("few").write_text("".join((SAMPLE / "ensup").read_text().splitlines(keepends=True)[:5]))
    alone = cli.metrics(SAMPLE / "endev", "-t few", SAMPLE / "enraw", "--crf -a")["accuracy"]["all"]
    taught = cli.metrics(SAMPLE / "endev", "-t few", SAMPLE / "enraw", "--crf -a --teacher big")["accuracy"]["all"]
    assert json.loads(run.stdout)["accuracy"]["all"] > 0.85 and taught > alone + 0.1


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
    monkeypatch.setattr("chaintag.errors.find_spec", lambda name: None if name == "transformers" else name)
    for flags in ("-t icsup --pretrained some/name", "-m m"):
        line = cli.fails("icdev", flags)
        assert line.endswith("pip install transformers") and "damaged" not in line


def test_larger_encoders_get_smaller_learning_rates():
    def rate(dim, depth):
        return PretrainedCRF._learning_rate(SimpleNamespace(_encoder_size=dim * depth))

    assert rate(1024, 24) <= 2e-5 < rate(768, 12) <= 5e-5 < rate(384, 6)


def test_the_rate_warms_up_and_decays():
    config = TrainConfig(warmup=0.1, minibatch_size=10, max_steps=1000)
    rates = [config.scheduled_rate(step, 500) for step in range(100)]
    assert rates[0] < 0.1 and rates[-1] < 0.02 and rates.index(max(rates)) in (9, 10) and max(rates) > 0.99


def test_minibatches_have_like_numbers_of_tokens():
    lengths = np.arange(1, 101)
    parts = _split_by_tokens(np.arange(100), lengths, 10)
    assert np.concatenate(parts).tolist() == list(range(100))
    assert all(abs(lengths[part].sum() - 505) < 100 for part in parts)


@pytest.mark.parametrize(
    ("error", "status", "cause"),
    [
        ("GatedRepoError", 403, "it is gated"),
        ("RepositoryNotFoundError", 401, "check the name"),
        ("HfHubHTTPError", 429, "rate limit"),
        ("HfHubHTTPError", 503, "try again later"),
        (None, None, "unset HF_HUB_OFFLINE"),
    ],
)
def test_the_hubs_refusals_are_told_apart(cli, monkeypatch, error, status, cause):
    import huggingface_hub
    from huggingface_hub import errors

    def refuse(*args, **kwargs):
        if error is None:
            raise errors.OfflineModeIsEnabled
        refusal = getattr(errors, error).__new__(getattr(errors, error))  # its constructor differs among versions
        refusal.response = SimpleNamespace(status_code=status)
        raise refusal

    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", refuse)
    monkeypatch.delenv("DISABLE_SAFETENSORS_CONVERSION", raising=False)
    assert cause in cli.fails("icdev -t icsup --pretrained someone/encoder")
    assert os.environ["DISABLE_SAFETENSORS_CONVERSION"] == "1"


@pytest.mark.skipif(bool(find_spec("sentencepiece")), reason="sentencepiece is installed")
def test_an_encoder_with_only_a_sentencepiece_model_names_the_packages(cli):
    Path("encoder").mkdir()
    Path("encoder/config.json").write_text('{"model_type": "deberta-v2"}')
    Path("encoder/spm.model").write_bytes(b"\n\x0e\n\x05[PAD]")
    assert "pip install sentencepiece protobuf" in cli.fails("icdev -t icsup --pretrained encoder")
