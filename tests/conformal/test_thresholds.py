"""Thresholds and p-values against their definitions in exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from ccle_torch.conformal.ranks import Ranks
from ccle_torch.conformal.sampling import Sampling

ALPHAS = (0.01, 0.05, 0.1, 0.25, 0.45, 0.5, 0.9)


def weighted_quantile(scores, weights, own, alpha):
    """The 1 - alpha quantile of the scores' weighted distribution, with the query's weight at infinity."""
    wanted = (1 - Fraction(str(alpha))) * (sum(weights) + own)
    reaching = [s for s in scores if sum(w for t, w in zip(scores, weights, strict=True) if t <= s) >= wanted > 0]
    return min(reaching, default=math.inf)


@pytest.mark.parametrize("seed", range(12))
def test_thresholds_are_weighted_quantiles(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 40))
    scores, mask = rng.integers(0, 25, (3, n)).astype(float), rng.random((3, n)) < 0.7
    weights, own = rng.integers(0, 5, n), rng.integers(1, 9, 4)
    as_tensor = lambda values: torch.tensor(values, dtype=torch.float64)  # noqa: E731
    weighted = Sampling(n, as_tensor(weights)).ranks(as_tensor(scores), torch.tensor(mask))
    masked = Sampling(n).ranks(as_tensor(scores), torch.tensor(mask))
    plain, whole = (Sampling(n, given).ranks(as_tensor(scores[:1])) for given in (None, as_tensor(weights)))
    for alpha in ALPHAS:
        expected = [
            [weighted_quantile(s[seen], weights[seen].tolist(), w, alpha) for s, seen in zip(scores, mask, strict=True)]
            for w in own.tolist()
        ]
        assert weighted.threshold(alpha, as_tensor(own)).tolist() == expected
        expected = [weighted_quantile(s[m], [1] * m.sum(), 1, alpha) for s, m in zip(scores, mask, strict=True)]
        assert masked.threshold(alpha)[0].tolist() == expected
        assert plain.threshold(alpha).item() == weighted_quantile(scores[0], [1] * n, 1, alpha)
        queries = as_tensor(rng.integers(-1, 27, 4))
        for ranks, given in ((plain, None), (whole, as_tensor(own))):
            assert torch.equal(ranks.p_value(queries, given) > alpha, queries <= ranks.threshold(alpha, given)[:, 0])


def test_no_scores_give_no_bound():
    none = torch.zeros(0, dtype=torch.float64)
    for ranks in (Ranks.of(none[None]), Ranks.of(none[None], none[None])):
        assert ranks.threshold(0.9).isinf().all()
        assert ranks.p_value(torch.ones(2, dtype=torch.float64)).tolist() == [1, 1]


def binomial_tail(misses, n, alpha):
    """The chance of at most so many misses among n, exactly."""
    alpha = Fraction(str(alpha))
    return sum(math.comb(n, j) * alpha**j * (1 - alpha) ** (n - j) for j in range(misses + 1))


def clustered_scores(seed, most_clusters):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, most_clusters))
    clusters = rng.permutation(np.arange(count).repeat(rng.integers(1, 8, count)))
    return rng.integers(0, 60, len(clusters)).astype(float), clusters, rng


@pytest.mark.parametrize("seed", range(8))
def test_every_cluster_has_the_weight_of_one_row(seed):
    scores, clusters, rng = clustered_scores(seed, 25)
    seen, of_cluster = rng.random(len(scores)) < 0.8, rng.integers(1, 4, 25)
    sizes = np.bincount(clusters[seen])
    for weights, own in ((None, None), (torch.tensor(of_cluster[clusters]).double(), torch.tensor([2.0]).double())):
        sampling = Sampling(len(scores), weights, torch.tensor(clusters))
        ranks = sampling.ranks(torch.tensor(scores)[None], torch.tensor(seen)[None])
        shares = [Fraction(1 if own is None else int(of_cluster[c]), int(sizes[c])) for c in clusters[seen]]
        # Weighted shares are not rounded, so they get levels that no sum of shares meets exactly.
        for alpha in ALPHAS if own is None else (0.1001, 0.4501):
            expected = weighted_quantile(scores[seen], shares, 1 if own is None else 2, alpha)
            assert ranks.threshold(alpha, own).item() == expected


@pytest.mark.parametrize("n", [1, 28, 29, 46, 200])
def test_delta_takes_the_least_rank_whose_binomial_tail_is_small_enough(n):
    scores = torch.arange(1, n + 1, dtype=torch.float64)
    for alpha, delta in ((0.1, 0.05), (0.25, 0.01), (0.05, 0.3), (0.1, 0.9)):
        ranks = Sampling(n, delta=delta).ranks(scores[None])
        allowed = [misses for misses in range(n // 3 + 1) if binomial_tail(misses, n, alpha) <= delta]
        on_average = weighted_quantile(scores.tolist(), [1] * n, 1, alpha)
        assert ranks.threshold(alpha).item() == max(n - max(allowed, default=-math.inf), on_average)
        assert torch.equal(ranks.p_value(scores) > alpha, scores <= ranks.threshold(alpha).item())


@pytest.mark.parametrize("seed", range(6))
def test_delta_for_clusters_is_bentkuss_bound(seed):
    scores, clusters, _ = clustered_scores(seed, 80)
    sizes, ranks = np.bincount(clusters), Sampling(len(scores), None, torch.tensor(clusters), delta=0.1)

    def is_enough(threshold):
        misses = math.ceil(sum(Fraction(1, int(sizes[c])) for c in clusters[scores > threshold]))
        return binomial_tail(misses, len(sizes), 0.25) * (math.e if misses else 1) <= 0.1

    expected = min(filter(is_enough, set(scores)), default=math.inf)
    assert ranks.ranks(torch.tensor(scores)[None]).threshold(0.25).item() == expected


@pytest.mark.parametrize("seed", range(8))
def test_held_out_scores_can_only_raise_a_threshold(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 90))
    scores, held_out, weights = rng.integers(0, 40, n).astype(float), rng.random(n) < 0.6, rng.integers(1, 5, n)
    plain, weighted = (
        Sampling(n, given, held_out=torch.tensor(held_out)).ranks(torch.tensor(scores)[None])
        for given in (None, torch.tensor(weights).double())
    )
    for alpha in (0.0501, 0.1001, 0.4501):  # at a level that a rank meets exactly, rounding may cost one more rank
        both = [weighted_quantile(scores[rows], [1] * rows.sum(), 1, alpha) for rows in (held_out, ~held_out)]
        assert plain.threshold(alpha).item() == max(both)
        for own in (1, 9):
            exact = weighted_quantile(scores[~held_out], weights[~held_out].tolist(), own, alpha)
            assert weighted.threshold(alpha, torch.tensor([own]).double()).item() >= exact
