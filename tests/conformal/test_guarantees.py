"""Every guarantee of intervals, masks and weights, by Monte Carlo at small n on skewed data."""

import math

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from tests.reference import split, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ALPHA, SAMPLES, QUERIES = 0.2, 120, 40


def assert_covers(shares, most=0.88):
    """Each column is one guarantee, and each row one calibration."""
    shares = np.array(shares, dtype=float)
    mean, error = shares.mean(0), shares.std(0) / math.sqrt(len(shares))
    assert (mean > 1 - ALPHA - 3.5 * error).all(), mean
    assert (mean < most + 3.5 * error).all(), mean


def coverages(head, x, p, y, **options):
    each = head.intervals(x, p, simultaneous=False, **options).contains_each(y).double()
    asked = torch.as_tensor(options.get("mask", np.ones(y.shape)))
    whole = [call(x, p, **options).contains(y)[asked.any(1)].double().mean() for call in (head, head.intervals)]
    return [*whole, *((each * asked).sum(0) / asked.sum(0))]


@pytest.mark.parametrize("noise", ["skewed", "ties"])
@pytest.mark.parametrize("tuned", [False, True])
def test_intervals(noise, tuned):
    head, shares = PredictionEllipsoid(ALPHA), []
    if tuned:
        head.tune(*table(60, l=3, seed=1000, noise=noise))
    for seed in range(SAMPLES):
        known, queries = split(table(30 + QUERIES, l=3, seed=seed, noise=noise), 30)
        shares.append(coverages(head.calibrate(*known), *queries)[1:])
    assert_covers(shares, most=0.82 if noise == "skewed" else 1)


def test_intervals_by_group_with_a_scale():
    shares = []
    for seed in range(SAMPLES):
        x, p, y = table(60 + QUERIES, seed=seed, noise="skewed")
        groups, scale = np.arange(len(x)) % 2, np.exp(p)
        known, queries = split((x, p, p + (y - p) * scale * (1 + 9 * groups[:, None]), groups, scale), 60)
        head = PredictionEllipsoid(ALPHA).calibrate(*known[:4], scale=known[4])
        inside = head.intervals(*queries[:2], groups=queries[3], scale=queries[4]).contains(queries[2])
        shares.append([inside[group::2].double().mean() for group in (0, 1)])
    assert_covers(shares, most=0.82)


def test_masks_that_depend_on_the_target():
    shares = []
    for seed in range(SAMPLES):
        x, p, y = table(50 + QUERIES, l=3, seed=seed, noise="skewed")
        seen = np.random.default_rng(seed + 1000).random(y.shape) < np.where(y > p + 3, 0.8, 0.45)
        known, queries = split((x, p, np.where(seen, y, np.nan), seen), 50)
        head = PredictionEllipsoid(ALPHA).calibrate(*known[:3], mask=known[3])
        shares.append(coverages(head, *queries[:3], mask=queries[3]))
    assert_covers(shares)


def test_all_outputs_after_partial_calibration():
    shares = []
    for seed in range(SAMPLES):
        known, queries = split(table(80 + QUERIES, l=3, seed=seed, noise="skewed"), 80)
        seen = np.random.default_rng(seed + 1000).random((80, 3)) < 0.75
        shares.append(coverages(PredictionEllipsoid(ALPHA).calibrate(*known, mask=seen), *queries))
    assert_covers(shares)


def test_weights_under_covariate_shift():
    def draw(rng, n, shift):
        x = rng.normal(size=(n, 1)) + shift
        return x, np.zeros((n, 2)), np.exp(x) * rng.lognormal(size=(n, 2))

    weighted, unweighted = [], []
    for seed in range(SAMPLES):
        rng = np.random.default_rng(seed)
        known, queries = draw(rng, 80, 0.0), draw(rng, QUERIES, 0.7)
        head = PredictionEllipsoid(ALPHA).calibrate(*known, weights=np.exp(0.7 * known[0][:, 0]))
        weighted.append(coverages(head, *queries, weights=np.exp(0.7 * queries[0][:, 0])))
        unweighted.append(head.calibrate(*known).intervals(*queries[:2]).contains(queries[2]).double().mean())
    assert_covers(weighted)
    assert np.mean(unweighted) < 0.72
