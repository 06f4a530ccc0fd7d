"""Every trellis routine against brute-force enumeration."""

import itertools
import math
from collections import Counter
from dataclasses import replace

import pytest
import torch
from conftest import packed

import logsumexp_safe
from chaintag import trellis
from chaintag.trellis import Chain, SecondOrder, plain
from chaintag.trellis.forward_backward import ScaledSums

KINDS = ["shared", "per-token", "second-order"]
# (spread of the scores, share of them that is -inf)
REGIMES = [(1, 0), (1, 0.25), (200, 0), (200, 0.2)]
CASES = [(kind, *regime, seed) for kind in KINDS for regime in REGIMES for seed in range(6)]

on_both_paths = pytest.mark.usefixtures("both_paths")  # for float32, which is all that the compiled loops take


class Case:
    """Random potentials, and the score of any tagging worked out the slow way."""

    def __init__(self, kind, spread, holes, seed, lengths=None, dtype=torch.float64):
        rng = torch.Generator().manual_seed(seed)

        def scores(*shape):
            values = (torch.rand(shape, generator=rng, dtype=dtype) * 2 - 1) * spread
            return values.masked_fill(torch.rand(shape, generator=rng) < holes, -math.inf).requires_grad_()

        self.kind, self.k = kind, 1 + (seed + 2) % 3
        self.lengths = lengths or [*torch.randint(0, 5, (3,), generator=rng).tolist(), 0, 1, 4]
        self.offsets = [0, *itertools.accumulate(self.lengths)]
        n, k, self.packing = self.offsets[-1], self.k, packed(self.lengths)
        self.unary = scores(n, k)
        self.table = scores(7, 2 * k + 1) if kind == "second-order" else scores(k + 1, k + 1)
        self.arcs = scores(n, k, k)
        self.states = torch.randint(1, 2 * k + 1, (n, k), generator=rng)
        self.history = torch.randint(0, 7, (2 * k + 1, 2 * k + 1), generator=rng)
        self.leaves = [self.unary, self.table, *([self.arcs] if kind == "per-token" else [])]

    def potentials(self, only=None):
        packing = self.packing if only is None else packed([self.lengths[only]])
        rows = slice(None) if only is None else slice(self.offsets[only], self.offsets[only + 1])
        unary, table = packing.pack(self.unary[rows]), self.table
        if self.kind == "second-order":
            return SecondOrder(packing, unary, packing.pack(self.states[rows]), self.history, table)
        if self.kind == "shared":
            return Chain.bordered(packing, unary, table)
        return Chain.of(packing, unary, packing.pack(self.arcs[rows]), table[0, 1:], table[1:, 0], table[0, 0])

    def score(self, b, tags):
        at = self.offsets[b]
        terms = [self.unary[at + j, t] for j, t in enumerate(tags)]
        if self.kind == "second-order":
            s = [0, 0, *(int(self.states[at + j, t]) for j, t in enumerate(tags)), 0]
            return sum(terms + [self.table[self.history[s[j], s[j + 1]], s[j + 2]] for j in range(len(s) - 2)])
        for j, (s, t) in enumerate(itertools.pairwise([-1, *tags, -1])):
            inner = self.kind == "per-token" and s >= 0 and t >= 0
            terms.append(self.arcs[at + j, s, t] if inner else self.table[s + 1, t + 1])
        return sum(terms)

    def enumerate(self, b, given=None):
        taggings = list(itertools.product(range(self.k), repeat=self.lengths[b]))
        if given is not None:
            mine = self.sentence(given, b)
            taggings = [ts for ts in taggings if all(g in (-1, t) for g, t in zip(mine, ts, strict=True))]
        return taggings, torch.stack([self.score(b, tags) for tags in taggings])

    def sentence(self, rows, b):
        return self.packing.unpack(rows)[self.offsets[b] : self.offsets[b + 1]]


@pytest.mark.parametrize("known", [0, 0.5, 1], ids=["raw", "partly-tagged", "tagged"])
@pytest.mark.parametrize("args", CASES, ids=str)
def test_log_z_and_its_gradient(args, known):
    case = Case(*args)
    rng = torch.Generator().manual_seed(1)
    n, sentences = case.offsets[-1], range(len(case.lengths))
    given = torch.randint(0, case.k, (n,), generator=rng).masked_fill(torch.rand(n, generator=rng) >= known, -1)
    got = trellis.log_z(case.potentials(), given if known else None)
    want = torch.stack([logsumexp_safe.logsumexp(case.enumerate(b, given)[1], 0) for b in sentences])
    torch.testing.assert_close(got, want)
    torch.testing.assert_close(trellis.log_z(case.potentials(), given, exact=True), want)

    weights = torch.randn(len(want), generator=rng, dtype=torch.float64)
    weights[0] *= want[0].isfinite()  # covers both a zero and, among the rest, a non-zero weight on -inf
    weights[(torch.tensor(case.lengths) == 0) & want.isinf()] = 0
    grads = [torch.autograd.grad(z, case.leaves, weights, materialize_grads=True) for z in (got, want)]
    torch.testing.assert_close(*grads)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("args", CASES, ids=str)
@on_both_paths
def test_marginals_and_decoders(args, dtype):
    case = Case(*args, dtype=dtype)
    potentials = case.potentials()
    probs, best, likeliest = trellis.marginals(potentials), trellis.viterbi(potentials), trellis.posterior(potentials)
    top, logprobs = trellis.nbest(potentials, 5)
    for b, length in enumerate(case.lengths):
        taggings, scores = case.enumerate(b)
        scores = scores.detach().double()
        if scores.max() == -math.inf:
            assert case.sentence(best, b).tolist() == case.sentence(likeliest, b).tolist() == [-1] * length
            assert not case.sentence(probs, b).any() and logprobs[b].isneginf().all()
            continue
        want = torch.zeros(length, case.k, dtype=torch.float64)
        for tags, p in zip(taggings, scores.softmax(0), strict=True):
            want[range(length), tags] += p
        torch.testing.assert_close(case.sentence(probs, b).double(), want, atol=2e-4, rtol=0)
        assert case.sentence(likeliest, b).tolist() == want.argmax(1).tolist()
        assert case.score(b, case.sentence(best, b).tolist()).item() == pytest.approx(scores.max().item(), abs=1e-3)

        ranked = scores.log_softmax(0).sort(descending=True).values[:5]
        ranked = ranked[ranked.isfinite()]
        torch.testing.assert_close(logprobs[b, : len(ranked)].double(), ranked, atol=1e-3, rtol=0)
        assert logprobs[b, len(ranked) :].isneginf().all()
        found = [tuple(tags) for tags in case.sentence(top, b).T.tolist()][: len(ranked)]
        assert len(set(found)) == len(ranked) and list(found[0]) == case.sentence(best, b).tolist()
        torch.testing.assert_close(scores.log_softmax(0)[[taggings.index(t) for t in found]], ranked, atol=1e-3, rtol=0)


@pytest.mark.parametrize("args", CASES[::3], ids=str)
@on_both_paths
def test_a_sentence_gets_the_same_result_alone(args):
    case = Case(*args, dtype=torch.float32)
    batch = case.potentials()
    for b in range(len(case.lengths)):
        alone = case.potentials(only=b)
        torch.testing.assert_close(trellis.log_z(alone)[0], trellis.log_z(batch)[b])
        torch.testing.assert_close(trellis.marginals(alone), case.sentence(trellis.marginals(batch), b))
        assert torch.equal(trellis.viterbi(alone), case.sentence(trellis.viterbi(batch), b))


@on_both_paths
def test_wide_batches_take_the_same_path_as_single_sentences():
    case = Case("shared", 3, 0.1, 0, lengths=[3, 5, 2] * 20)
    best = trellis.viterbi(case.potentials())
    assert all(torch.equal(trellis.viterbi(case.potentials(b)), case.sentence(best, b)) for b in range(60))


@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_posterior(kind):
    case, draws = Case(kind, 1, 0.1, 3, lengths=[3]), 20_000
    taggings, scores = case.enumerate(0)
    case.packing = packed([3] * draws)
    case.unary, case.arcs, case.states = (torch.cat([x] * draws) for x in (case.unary, case.arcs, case.states))
    tags = case.packing.unpack(trellis.sample(case.potentials(), torch.Generator().manual_seed(0)))
    seen = Counter(map(tuple, tags.view(draws, 3).tolist()))
    for tagging, p in zip(taggings, scores.softmax(0).tolist(), strict=True):
        assert abs(seen[tagging] / draws - p) <= 4 * math.sqrt(p * (1 - p) / draws)


@pytest.mark.parametrize(("kind", "spread"), [("shared", 5), ("shared", 200), ("per-token", 5), ("second-order", 5)])
@on_both_paths
@pytest.mark.slow
def test_ten_thousand_tokens(kind, spread):
    probs = trellis.marginals(Case(kind, spread, 0, 0, lengths=[10_000], dtype=torch.float32).potentials())
    exact = trellis.marginals(_widen(Case(kind, spread, 0, 0, lengths=[10_000], dtype=torch.float32)).potentials())
    torch.testing.assert_close(probs.sum(1), torch.ones(10_000))
    torch.testing.assert_close(probs.double(), exact, atol=1e-3, rtol=0)


def _widen(case):
    case.unary, case.table, case.arcs = case.unary.double(), case.table.double(), case.arcs.double()
    return case


@on_both_paths
def test_a_path_that_underflows_at_both_ends_and_wins_is_found():
    unary = torch.tensor([[0.0, -200]] + [[-60.0, 0]] * 10 + [[0.0, -200]])
    chain = Chain(packed([12]), unary, torch.eye(2).log())
    assert trellis.log_z(chain).item() == pytest.approx(-400)
    assert trellis.marginals(chain)[:, 1].tolist() == [1] * 12


def test_ordinary_scores_stay_on_the_fast_path():
    with torch.no_grad():
        assert ScaledSums(Case("shared", 6, 0, 0, lengths=[40] * 8, dtype=torch.float32).potentials()).unsafe is None


@pytest.mark.parametrize("kind", KINDS)
@on_both_paths
def test_forbidden_bigrams_are_never_decoded(kind):
    case = Case(kind, 3, 0, 0, lengths=[4, 3, 1])
    allowed = torch.zeros(4, 4, dtype=torch.float64)
    allowed[0, 1] = allowed[2, 2] = allowed[1, 3] = allowed[3, 0] = -math.inf
    potentials = trellis.forbid(case.potentials(), allowed)
    best, likeliest, probs = (
        trellis.viterbi(potentials),
        trellis.posterior(potentials, allowed),
        trellis.marginals(potentials),
    )
    for b in range(3):
        legal = [
            t
            for t in case.enumerate(b)[0]
            if all(allowed[r + 1, s + 1] == 0 for r, s in itertools.pairwise([-1, *t, -1]))
        ]
        assert tuple(case.sentence(best, b).tolist()) == max(legal, key=lambda t: case.score(b, t))
        assert tuple(case.sentence(likeliest, b).tolist()) == max(
            legal, key=lambda t: case.sentence(probs, b)[range(len(t)), t].sum()
        )


def test_pruning_equals_enumeration_over_the_kept_tags_and_leaves_a_legal_path():
    full = Case("second-order", 3, 0, 0).potentials()
    kept = full.unary.masked_fill(full.unary <= full.unary.amax(1, keepdim=True) - 2, -math.inf)
    torch.testing.assert_close(trellis.log_z(replace(full, beam=2)), trellis.log_z(replace(full, unary=kept)))
    only_last_tag = torch.full((4, 4), -math.inf, dtype=torch.float64)
    only_last_tag[:, 3] = only_last_tag[:, 0] = 0
    assert set(trellis.viterbi(trellis.forbid(replace(full, beam=0.01), only_last_tag)).tolist()) == {2}


@pytest.mark.parametrize("kind", KINDS)
@on_both_paths
def test_ties_go_to_the_earlier_tag(kind):
    potentials = Case(kind, 0, 0, 0).potentials()
    assert not trellis.viterbi(potentials).any() and not trellis.posterior(potentials).any()


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"expected unary \(3, 2\).*got \(4, 2\)"):
        Chain(packed([3]), torch.zeros(4, 2), torch.zeros(2, 2))


def plain_inputs(case, b):
    """Sentence b as plain.py takes it, straight from the case's own tables."""
    n, k, rows = case.lengths[b], case.k, slice(case.offsets[b], case.offsets[b + 1])
    log_a = case.table.detach().repeat(n + 2, 1, 1)
    if case.kind == "per-token":
        log_a[2 : n + 1, 1:, 1:] = case.arcs[rows][1:].detach()
    log_b = torch.full((n + 2, k + 1), -math.inf, dtype=torch.float64)
    log_b[[0, -1], 0] = 0
    log_b[1:-1, 1:] = case.unary[rows].detach()
    return log_a.numpy(), log_b.numpy()


@pytest.mark.parametrize("args", [args for args in CASES if args[0] != "second-order"], ids=str)
def test_the_plain_loops_equal_enumeration_and_every_fast_path_equals_them(args):
    case = Case(*args)
    potentials = case.potentials()
    for b in range(len(case.lengths)):
        log_a, log_b = plain_inputs(case, b)
        alpha, log_z = plain.forward(log_a, log_b)
        beta, posterior, arc_posterior = plain.backward(log_a, log_b, alpha, log_z)
        counts = arc_posterior.sum(0)
        alpha_hat, tags = plain.viterbi(log_a, log_b)
        scores = case.enumerate(b)[1].detach()
        assert [log_z, beta[0, 0], alpha_hat[-1, 0]] == pytest.approx(
            [*[scores.logsumexp(0).item()] * 2, scores.max().item()]
        )
        if log_z == -math.inf:
            assert not posterior.any() and not counts.any()
            continue

        posterior = torch.from_numpy(posterior[1:-1, 1:])
        for fast in (potentials, *([as_second_order(case)] if case.kind == "shared" else [])):
            for exact in (False, True):
                total = trellis.log_z(fast, exact=exact)[b]
                assert total.item() == pytest.approx(log_z)
                if case.kind == "shared":
                    (gradient,) = torch.autograd.grad(total, case.table, retain_graph=True)
                    torch.testing.assert_close(gradient, torch.from_numpy(counts))
            torch.testing.assert_close(case.sentence(trellis.marginals(fast), b), posterior)
            assert case.sentence(trellis.viterbi(fast), b).tolist() == (tags[1:-1] - 1).tolist()
            assert case.sentence(trellis.nbest(fast, 2)[0][:, 0], b).tolist() == (tags[1:-1] - 1).tolist()


def as_second_order(case):
    """The same chain, with a history that ignores the tag two back."""
    size, unary = case.k + 1, case.packing.pack(case.unary)
    states = torch.arange(1, size).expand(len(unary), -1)
    return SecondOrder(case.packing, unary, states, torch.arange(size).expand(size, size), case.table)
