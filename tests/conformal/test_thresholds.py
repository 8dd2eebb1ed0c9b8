"""Thresholds and p-values against their definitions in exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from ccle_torch.conformal.sampling import Sampling
from ccle_torch.conformal.thresholds import Ranks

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
