"""Thinning must leave every cluster its whole weight in every question, however seldom it observes an output."""

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal import storing
from ccle_torch.conformal.sampling import Sampling
from ccle_torch.head import options_of
from tests.reference import standard_error


def clusters_and_masks(seed, count=40, outputs=3):
    """Clusters of very different sizes, each of which observes each output at its own rate."""
    rng = np.random.default_rng(seed)
    clusters = rng.permutation(np.arange(count).repeat(rng.integers(1, 80, count)))
    mask = rng.random((len(clusters), outputs)) < rng.choice([0.03, 0.9], (count, outputs))[clusters]
    return torch.tensor(clusters), torch.tensor(mask)


def questions(mask):
    """The rows that count for each output, for a sum of two, and for a query that asks for everything."""
    return torch.stack([*mask.T, mask[:, :2].all(1), mask.all(1)])


@pytest.mark.parametrize("one_row_each", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_thinned_ranks_equal_the_whole_ones_where_scores_depend_on_cluster_and_mask(seed, one_row_each):
    clusters, mask = clusters_and_masks(seed)
    n, generator = len(clusters), torch.Generator().manual_seed(seed)
    scores = torch.rand(40, 8, generator=generator).double()[clusters, (mask * torch.tensor([1, 2, 4])).sum(1)]
    whole = Sampling(n, clusters=clusters, turns=torch.randperm(n, generator=generator) if one_row_each else None)
    kept, thinned = whole.thinned(400, mask, options_of(PredictionEllipsoid(seed=seed)))
    assert kept.sum() <= 400 < n / 3
    before = whole.ranks(scores.expand(5, -1), questions(mask))
    after = thinned.ranks(scores[kept].expand(5, -1), questions(mask[kept]))
    assert before.tails()[:, 0].tolist() == [len(clusters[rows].unique()) for rows in questions(mask)]
    for alpha in (0.1001, 0.2501, 0.5001):
        assert torch.equal(after.threshold(alpha), before.threshold(alpha))


def test_whole_clusters_go_when_no_two_masks_are_alike():
    clusters, _ = clusters_and_masks(0, count=200)
    mask = torch.rand(len(clusters), 64, generator=torch.Generator().manual_seed(0)) < 0.5
    kept, thinned = Sampling(len(clusters), clusters=clusters).thinned(2000, mask, options_of(PredictionEllipsoid()))
    assert torch.equal(kept, torch.isin(clusters, clusters[kept]))
    assert thinned.count() == 200 * 2000 // len(clusters)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("weighted", [False, True])
def test_sites_that_seldom_measure_an_output_are_covered(weighted, monkeypatch):
    """Every other site measures the second output once, and is four times as noisy there."""
    monkeypatch.setattr(storing, "_STORED_BYTES", 50_000)
    rng, site = np.random.default_rng(0), np.arange(1000).repeat(30)
    is_rare = site % 2 == 0
    errors = rng.normal(size=(len(site), 2)) * np.c_[np.ones(len(site)), 1 + 3 * is_rare]
    mask = np.c_[np.ones(len(site), bool), ~is_rare | (np.arange(len(site)) % 30 == 7)]
    weights = {"weights": rng.uniform(0.99, 1.01, len(site))} if weighted else {}
    head = PredictionEllipsoid().calibrate(None, 0 * errors, errors, clusters=site, mask=mask, **weights)
    asked = {"simultaneous": False, "side": "upper"} | ({"weights": np.ones(1)} if weighted else {})
    for project, deviations in (([0.0, 1.0], np.array([1, 4])), ([1.0, 1.0], np.sqrt([2, 17]))):
        upper = head.intervals(None, np.zeros((1, 2)), project=project, **asked).upper.item()
        assert stats.norm.cdf(upper / deviations).mean() == pytest.approx(0.9, abs=3 * standard_error(0.9, 500))
