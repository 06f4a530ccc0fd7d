"""Every model on a pretend CUDA and a pretend MPS, and on real CUDA where there is one."""

import signal

import numpy as np
import pytest
import torch
from conftest import KINDS, at_step, corpus_of
from pretend_device import DeviceError, on_device, pretend
from variants import DEV, TRAIN, VARIANTS, WORDS, build, name_of, train

from chaintag import ChaintagError
from chaintag.batches import Batch
from chaintag.trellis import Packing
from corpus import TaggedCorpus
from crf import CRF
from eval import viterbi_error_rate
from lexicon import build_lexicon
from tagger import Tagger

FEW = TaggedCorpus.from_sentences([sentence[:7] for sentence in [*list(TRAIN)[:12], *list(TRAIN)[-3:]]])
SPANS = corpus_of("a/B-X b/I-X c/O", "c/O a/B-X", "b c")


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("variant", VARIANTS, ids=name_of)
@pytest.mark.slow
def test_a_model_trains_tags_and_moves(cli, tmp_path, variant, device):
    sentences = list(FEW)[:3]
    (tmp_path / "input").write_text("a/B-X b c\nnew a\n")
    model, of_spans = build(variant, FEW), build(variant, SPANS)
    with pretend(device):
        model.to(device)
        model.train(FEW, max_steps=30, dev=FEW)
        assert all(map(on_device, model.network.state_dict().values()))
        model.save("model.pkl")
        log_probs = Tagger.load("model.pkl", device).log_prob(sentences)
        if log_probs.requires_grad:
            log_probs.sum().backward()
        there = model.tag(WORDS[:3]), log_probs.tolist()

        model = of_spans.to(device)
        model.train(SPANS, max_steps=3)
        model.train(corpus_of("a/B-X new/B-Y"), max_steps=1)
        model.save("spans.pkl")
        for decoder in ("posterior", "sample"):
            cli(f"input -m spans.pkl --device {device} --decoder {decoder} --confidence --nbest 2 --keep_tags")
    here = Tagger.load("model.pkl")
    assert there[0] == here.tag(WORDS[:3]) and there[1] == pytest.approx(here.log_prob(sentences).tolist(), abs=1e-3)


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize(
    "flags",
    [
        "--states 2",
        "--states 2 --method gibbs",
        "--states 2 --method spectral",
        "--method hard-em",
        "--method mc-em",
        "--objective conditional",
        "--crf --objective svm --reg 1",
    ],
)
@pytest.mark.slow
def test_every_way_to_train(cli, device, flags):
    with pretend(device):
        assert cli.metrics(f"icdev -t icsup icraw --max_steps 10 --device {device}", flags)["accuracy"]["all"] > 0.5


@pytest.mark.parametrize(("owner", "method"), [(Batch, "tensor"), (Packing, "_tensor")])
def test_the_pretence_notices_a_tensor_left_on_the_host(monkeypatch, owner, method):
    monkeypatch.setattr(owner, method, lambda self, array: torch.from_numpy(array))
    with pretend("cuda"), pytest.raises(DeviceError, match="one device"):
        CRF(FEW.tagset, FEW.vocab).to("cuda").train(FEW, max_steps=1)


@pytest.mark.parametrize(
    "mistake",
    [lambda x: x.numpy(), np.asarray, lambda x: x.double(), lambda x: x.to_sparse(), lambda x: x.take(x.long())],
)
def test_the_pretence_lacks_what_mps_lacks(mistake):
    with pretend("mps"), pytest.raises((DeviceError, NotImplementedError)):
        mistake(torch.zeros(2, device="mps"))


@pytest.mark.parametrize("operator", ["_embedding_bag_forward_only", "index_copy"])
def test_an_old_torch_on_mps_is_refused(cli, operator):
    with pretend("mps", missing={operator}):
        assert "upgrade torch" in cli.fails("icdev -t icsup --gpu")


def test_a_sparse_lexicon_on_mps_is_refused():
    model = CRF(FEW.tagset, FEW.vocab, build_lexicon(FEW, log_counts=True).to_sparse())
    with pretend("mps"), pytest.raises(ChaintagError, match="sparse"):
        model.to("mps")


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_the_memory_that_counts_is_the_devices(cli, device):
    with pretend(device, memory=1000):
        assert f"the {device} has" in cli.fails("icdev -t icsup --gpu")


@pytest.mark.slow
def test_a_checkpoint_keeps_the_devices_random_state(cli, monkeypatch):
    command = f"icdev -t icsup --gpu --max_steps 24 --eval_interval 8 --loss cross_entropy {KINDS['neural-awesome']}"
    with pretend("cuda"):
        whole = cli.metrics(command)
        at_step(monkeypatch, 3, lambda: signal.raise_signal(signal.SIGINT))
        cli(command, "-m m", status=130)
        assert cli.metrics(command, "-m m -c m.checkpoint") == whole


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("variant", VARIANTS, ids=name_of)
def test_real_cuda(variant, tmp_path):
    model = train(build(variant).to("cuda"))
    model.save(tmp_path / "cuda.pkl")
    loaded = Tagger.load(tmp_path / "cuda.pkl")
    on_cuda = model.log_prob(list(DEV)).tolist()
    assert loaded.log_prob(list(DEV)).tolist() == pytest.approx(on_cuda, rel=1e-3, abs=1e-4)
    assert viterbi_error_rate(loaded, DEV) < 0.62
