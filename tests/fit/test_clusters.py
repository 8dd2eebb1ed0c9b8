"""Tuning on some clusters keeps what carries over to others, and nothing that only tells them apart."""

from dataclasses import replace

import pytest
import torch

from ccle_torch.fit.gathering import gather
from ccle_torch.fit.table.task import Task
from ccle_torch.fit.training import member_folds
from tests.fit.sources import LEARNERS, Source, checked, no_scale, refit, tune
from tests.fit.structured.rows import mapped


def subjects(sizes, l, seed, bias=0.0):
    """Shuffled rows. Six features identify the subject, whose own level is most of the error; one more has a slope."""
    source, sizes = Source(seed=seed), torch.tensor(sizes)
    clusters = torch.arange(len(sizes)).repeat_interleave(sizes)
    clusters = clusters[torch.randperm(len(clusters), generator=source.generator)]
    x = torch.cat([source.normal(len(sizes), 6)[clusters], source.normal(len(clusters), 1)], 1)
    target = source.normal(len(sizes), l)[clusters] + 0.2 * source.normal(len(x), l) + bias * x[:, -1:]
    return checked((x, torch.zeros_like(target), target), clusters=3 * clusters)


@pytest.mark.parametrize(("l", "adaptive"), [(2, False), (2, True), (40, True)])
@pytest.mark.parametrize("bias", [0.0, 3.0])
def test_only_what_carries_over_is_kept(l, adaptive, bias):
    tuning = tune(subjects([12] * 16, l, 0, bias), is_wide=l > 2, adaptive=adaptive)
    errors, root, _ = mapped(tuning, subjects([1] * 2000, l, 1, bias))
    # 1.02 at best. Least squares on 16 subjects leaves 1.4, which only a real slope, that leaves 3.2, makes worth it.
    assert errors.square().mean().sqrt() < (1.4 if bias else 1.15)
    assert 0.5 < root.deviations().mean() < 2  # a memorised subject leaves 0.2
    assert tuning.penalty_for(1000) is None


@pytest.mark.parametrize("name", LEARNERS)
def test_held_out_predictions_know_nothing_of_their_cluster(name):
    rows = subjects([10] * 40, 1, 0)
    task = Task(rows.features, rows.residual(), torch.ones(400).double(), rows.clusters.codes, Source().generator)
    errors = []
    for given in (task, task._replace(clusters=None)):
        fitted = LEARNERS[name](given)
        errors.append((task.values - (fitted[1] if fitted else 0)).var() / task.values.var())
    assert errors[0] > 0.8 > 0.5 > errors[1]


def test_a_network_leaves_out_the_earlier_rows_of_its_clusters_too():
    clusters = torch.tensor([9, 0, 1, 2, 3, 3, 2, 1, 0])
    assert member_folds(9, 4, clusters).tolist() == [-1, 0, 1, 2, 3, 3, 2, 1, 0]


def test_a_label_is_one_cluster_in_the_rows_and_the_holdout():
    first, second, third = (checked(Source()(3), clusters=labels) for labels in (list("aba"), list("cbc"), None))
    codes = gather([first, second, third], no_scale)[0].clusters.codes
    labels = [*"abacbc", 1, 2, 3]
    assert (codes[:, None] == codes).tolist() == [[one == other for one in labels] for other in labels]


@pytest.mark.parametrize("l", [2, 40])
@pytest.mark.parametrize("sizes", [[50], [49, 1], [1, 1, 48], [12] * 4, [1] * 7 + [9] * 7])
@pytest.mark.parametrize("missing", [False, True])
def test_any_number_of_clusters_gives_a_proper_map(l, sizes, missing):
    rows, options = subjects(sizes, l, 0, bias=1.0), {"adaptive": not missing, "components": 2}
    if missing:
        mask = Source().normal(len(rows), l) > -0.5
        rows = replace(rows, target=rows.target * mask, mask=mask)
    holdout = replace(subjects([5], l, 2), clusters=None) if missing else None
    tuning = tune(rows, holdout, is_wide=l > 2, **options)
    for each in (tuning, refit(tuning, rows, **options)):
        errors, root, widths = mapped(each, subjects([3] * 5, l, 1))
        assert root.solve(errors).isfinite().all()
        assert ((widths > 0.01) & (widths < 100)).all()
