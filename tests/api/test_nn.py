"""chaintag.nn.CRF, against pytorch-crf and against enumeration."""

import copy
import itertools
import math

import pytest
import torch
from pretend_device import on_device, pretend

from chaintag import ChaintagError
from chaintag.nn import CRF

BIO = ["O", "B-X", "I-X", "B-Y", "I-Y"]


def layer(k, **options):
    crf = CRF(k, **options)
    for parameter in crf.parameters():
        parameter.data.normal_()
    return crf


def batch(seed, k, length=4, size=3):
    torch.manual_seed(seed)
    return torch.randn(length, size, k, requires_grad=True), torch.randint(k, (length, size))


def enumerated(crf, emissions, is_legal=lambda tags: True):
    """log p of each tagging of one sentence (n, K)."""
    taggings = list(filter(is_legal, itertools.product(range(crf.num_tags), repeat=len(emissions))))
    t = torch.tensor(taggings)
    scores = emissions[torch.arange(len(emissions)), t].sum(1) + crf.transitions[t[:, :-1], t[:, 1:]].sum(1)
    scores = scores + crf.start_transitions[t[:, 0]] + crf.end_transitions[t[:, -1]]
    return dict(zip(taggings, scores.log_softmax(0).tolist(), strict=True))


def total(log_probs, keeps):
    return sum(math.exp(log_prob) for tags, log_prob in log_probs.items() if keeps(tags))


@pytest.mark.parametrize("seed", range(16))
def test_it_is_pytorch_crf(both_paths, seed):
    peers = pytest.importorskip("torchcrf")
    torch.manual_seed(seed)
    k, length, size = (int(torch.randint(1, most, ())) for most in (40, 30, 9))
    batch_first, reduction = seed % 2 == 1, ["none", "sum", "mean", "token_mean"][seed // 2 % 4]
    emissions = torch.randn(length, size, k) * (30 if seed % 5 == 0 else 1)
    tags, mask = torch.randint(k, (length, size)), torch.arange(length)[:, None] < torch.randint(1, length + 1, (size,))
    if batch_first:
        emissions, tags, mask = (each.transpose(0, 1) for each in (emissions, tags, mask))
    masks = (None, None) if seed % 3 == 0 else (mask, mask.byte())

    theirs, ours = peers.CRF(k, batch_first), layer(k, batch_first=batch_first)
    theirs.load_state_dict(ours.state_dict())
    found = []
    for crf, its_mask in zip((theirs.double(), ours), masks, strict=True):
        scores = emissions.to(crf.transitions).requires_grad_()
        value = crf(scores, tags, its_mask if crf is ours else masks[0], reduction)
        weights = torch.arange(1.0, value.numel() + 1).view_as(value)
        gradients = torch.autograd.grad((value * weights).sum(), [scores, *crf.parameters()])
        found.append(([value, *gradients], crf.decode(scores, its_mask)))
    (expected, best), (got, decoded) = found
    assert decoded == best
    for wanted, value in zip(expected, got, strict=True):
        torch.testing.assert_close(value, wanted.float(), atol=2e-3, rtol=1e-4)


def test_it_starts_and_prints_as_pytorch_crf_does():
    both = []
    for cls in (pytest.importorskip("torchcrf").CRF, CRF):
        torch.manual_seed(0)
        both.append(cls(5))
    torch.testing.assert_close(*(crf.state_dict() for crf in both))
    assert repr(both[0]) == repr(both[1])
    assert CRF(5, labels=BIO).state_dict().keys() == both[0].state_dict().keys()


@pytest.mark.parametrize("labels", [None, BIO])
def test_holes_unknown_tags_marginals_and_nbest_equal_enumeration(both_paths, labels):
    def is_legal(tags):
        names = ["O", *(BIO[tag] for tag in tags)]
        return not labels or all(b[0] != "I" or a[1:] == b[1:] for a, b in itertools.pairwise(names))

    emissions, _ = batch(0, 5, length=5)
    crf = copy.deepcopy(layer(5, labels=labels))
    mask = torch.tensor([[0, 1, 0, 1, 1], [1, 1, 1, 0, 1], [0, 0, 0, 0, 0]]).T
    tags = torch.tensor([[99, -100, -1, 2, 0], [3, -100, -100, -100, 1], [7] * 5]).T
    padded = emissions.masked_fill(mask[:, :, None] == 0, math.nan)
    with torch.inference_mode():
        likelihoods = crf(padded, tags, mask, "none")
        best, marginals, nbest = crf.decode(padded, mask), crf.marginals(padded * 1, mask), crf.nbest(padded, 4, mask)

    assert (likelihoods[2], best[2], nbest[2]) == (0, [], [([], 0)]) and not marginals[mask == 0].any()
    for b in range(2):
        kept = mask[:, b] == 1
        log_probs, given = enumerated(crf, emissions[kept, b], is_legal), tags[kept, b].tolist()
        agreeing = total(log_probs, lambda t, given=given: all(g in (-100, x) for g, x in zip(given, t, strict=True)))
        assert likelihoods[b].item() == pytest.approx(math.log(agreeing), abs=1e-4)
        ranked = sorted(log_probs, key=log_probs.get, reverse=True)[:4]
        assert best[b] == list(ranked[0])
        assert nbest[b] == [(list(t), pytest.approx(log_probs[t], abs=1e-3)) for t in ranked]
        of_second = [total(log_probs, lambda t, tag=tag: t[1] == tag) for tag in range(5)]
        assert marginals[kept, b][1].tolist() == pytest.approx(of_second, abs=1e-5)

    crf(padded, tags, mask).backward()
    assert emissions.grad.isfinite().all() and not emissions.grad[mask == 0].any()


def test_a_set_of_tags_is_summed_over():
    emissions, _ = batch(1, 3, size=1)
    crf, sets = layer(3), torch.tensor([[1, 1, 0], [0, 0, 1], [1, 1, 1], [0, 1, 1]]).bool()
    agreeing = total(enumerated(crf, emissions[:, 0]), lambda tags: sets[range(4), tags].all())
    assert crf(emissions, sets[:, None]).item() == pytest.approx(math.log(agreeing), abs=1e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_scores_are_summed_in_full(both_paths, dtype):
    emissions, tags = batch(2, 9, length=300)
    crf, emissions = layer(9), emissions.detach().to(dtype).requires_grad_()

    def results(scores):
        value = crf(scores, tags)
        return value, torch.autograd.grad(value, crf.transitions), crf.marginals(scores)

    expected, best = results(emissions.float()), crf.decode(emissions.float())
    with torch.autocast("cpu", dtype):
        torch.testing.assert_close(results(emissions), expected)
        assert crf.decode(emissions) == best
    crf.to(dtype)(emissions, tags).backward()
    assert emissions.grad.dtype == crf.transitions.grad.dtype == dtype


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.slow
def test_on_a_device(device):
    emissions, _ = batch(3, 5)
    tags, mask = torch.tensor([[1, -100, 0]] * 4), torch.tensor([[1, 1, 1], [0, 1, 1], [1, 1, 0], [1, 0, 0]])
    crf = layer(5, labels=BIO)

    def results(scores, tags, mask):
        value = crf(scores, tags, mask)
        tensors = [value, *torch.autograd.grad(value, [scores, crf.transitions]), crf.marginals(scores, mask)]
        return tensors, crf.decode(scores, mask), [[tags for tags, _ in each] for each in crf.nbest(scores, 2, mask)]

    here, *tags_here = results(emissions, tags, mask)
    with pretend(device):
        crf.to(device)
        there, *tags_there = results(*(each.to(device) for each in (emissions, tags, mask)))
        assert all(map(on_device, there))
        there = [each.cpu() for each in there]
    torch.testing.assert_close(there, here, atol=1e-4, rtol=1e-4)
    assert tags_there == tags_here


@pytest.mark.parametrize(
    ("labels", "scheme", "best"),
    [("O B-X I-X", "bio", "B-X I-X"), ("O B-X I-X", "IOB1", "I-X I-X"), ("O B-X I-X L-X U-X", None, "B-X L-X")],
)
def test_schemes(labels, scheme, best):
    labels = labels.split()
    emissions = torch.tensor([0.0, 4, 9, 4, 0])[: len(labels)].expand(2, 1, -1)
    (tags,) = CRF(len(labels), labels=labels, scheme=scheme).decode(emissions)
    assert [labels[tag] for tag in tags] == best.split()


def test_mistakes_are_named():
    emissions, tags = batch(4, 5)
    crf = CRF(5)
    mistakes = {
        "invalid number of tags": lambda: CRF(0),
        "dimension of 3": lambda: crf(emissions[0], tags),
        "last dimension": lambda: crf(emissions[:, :, :2], tags),
        "emissions and tags": lambda: crf(emissions, tags.T),
        "emissions and mask": lambda: crf.decode(emissions, tags.T),
        "invalid reduction": lambda: crf(emissions, tags, reduction="max"),
        "not -1$": lambda: crf(emissions, tags * 0 - 1),
        "not 5$": lambda: crf(emissions, tags * 0 + 5),
        "NaN": lambda: crf.decode(emissions * math.nan),
        "sentence 0 .* scheme": lambda: CRF(5, labels=BIO)(emissions, tags * 0 + 2),
        "needs labels": lambda: CRF(5, scheme="BIO"),
        "but 5 labels": lambda: CRF(4, labels=BIO),
        "IOB2 or IOB1, not BIOES": lambda: CRF(5, labels=BIO, scheme="BIOES"),
        "any scheme": lambda: CRF(2, labels=["N", "V"]),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ChaintagError, match=message):
            mistake()


@pytest.mark.slow
def test_under_torch_compile(both_paths):
    crf, (emissions, tags) = layer(3), batch(0, 3)
    found = torch.compile(lambda scores: -crf(2 * scores, tags), backend="aot_eager")(emissions)
    expected = -crf(2 * emissions, tags)
    torch.testing.assert_close(*([loss, *torch.autograd.grad(loss, emissions)] for loss in (found, expected)))


@pytest.mark.parametrize("batch_first", [False, True])
def test_a_transposed_mask_gets_one_warning(caplog, batch_first):
    crf, (emissions, tags) = layer(3, batch_first=batch_first), batch(0, 3, length=3, size=3)
    padded = torch.arange(3) < torch.tensor([[3], [1], [2]])  # (B, L)
    right, wrong = (padded, padded.T) if batch_first else (padded.T, padded)
    for mask in (right, torch.ones(3, 3), ~torch.eye(3).bool()):
        crf(emissions, tags, mask)
    assert not caplog.messages
    for _ in range(2):
        crf(emissions, tags, wrong)
    assert len(caplog.messages) == 1 and "batch_first" in caplog.text
