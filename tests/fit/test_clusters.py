"""Tuning on some clusters keeps what carries over to others, and nothing that only tells them apart."""

from dataclasses import replace

import pytest
import torch

from ccle_torch.fit import structured, table
from ccle_torch.fit.table.members import TrainingRows
from ccle_torch.fit.table.regression import Regression
from ccle_torch.fit.table.stack import CENTRES
from ccle_torch.fit.table.trees import Forest
from tests.fit.sources import Source, examples, settings
from tests.fit.structured.rows import mapped


def subjects(sizes, l, seed, bias=0.0):
    """Shuffled rows. Six features identify the subject, whose own level is most of the error; one more has a slope."""
    source, sizes = Source(seed=seed), torch.tensor(sizes)
    clusters = torch.arange(len(sizes)).repeat_interleave(sizes)
    clusters = clusters[torch.randperm(len(clusters), generator=source.generator)]
    x = torch.cat([source.normal(len(sizes), 6)[clusters], source.normal(len(clusters), 1)], 1)
    target = source.normal(len(sizes), l)[clusters] + 0.2 * source.normal(len(x), l) + bias * x[:, -1:]
    return replace(examples((x, torch.zeros_like(target), target)), clusters=3 * clusters)


@pytest.mark.parametrize(("learner", "l", "adaptive"), [(table, 2, False), (table, 2, True), (structured, 40, True)])
@pytest.mark.parametrize("bias", [0.0, 3.0])
def test_only_what_carries_over_is_kept(learner, l, adaptive, bias):
    tuning = learner.fit(subjects([12] * 16, l, 0, bias), None, settings(adaptive=adaptive))
    errors, root, _ = mapped(tuning, subjects([1] * 2000, l, 1, bias))
    # 1.02 at best. Least squares on 16 subjects leaves 1.4, which only a real slope, that leaves 3.2, makes worth it.
    assert errors.square().mean().sqrt() < (1.4 if bias else 1.15)
    assert 0.5 < root.deviations().mean() < 2  # a memorised subject leaves 0.2
    assert tuning.penalty_for(1000) is None


@pytest.mark.parametrize("kind", [Forest, *dict.fromkeys(kind for kind, _ in CENTRES)])
def test_held_out_predictions_know_nothing_of_their_cluster(kind):
    rows = subjects([10] * 40, 1, 0)
    task = Regression(rows.features, rows.residual, torch.ones(400).double(), rows.clusters, 1.0, Source().generator)
    errors = []
    for given in (task, replace(task, clusters=None)):
        fitted = kind.fit(given)
        errors.append((task.values - (fitted[1] if fitted else 0)).var() / task.values.var())
    assert errors[0] > 0.8 > 0.5 > errors[1]


def test_a_network_leaves_out_the_earlier_rows_of_its_clusters_too():
    clusters = torch.tensor([9, 0, 1, 2, 3, 3, 2, 1, 0])
    assert TrainingRows.of(torch.zeros(9, 1), 4, clusters).fold.tolist() == [-1, 0, 1, 2, 3, 3, 2, 1, 0]


@pytest.mark.parametrize(("learner", "l"), [(table, 2), (structured, 40)])
@pytest.mark.parametrize("sizes", [[50], [49, 1], [1, 1, 48], [12] * 4, [1] * 7 + [9] * 7])
@pytest.mark.parametrize("missing", [False, True])
def test_any_number_of_clusters_gives_a_proper_map(learner, l, sizes, missing):
    rows, options = subjects(sizes, l, 0, bias=1.0), settings(adaptive=not missing, components=2)
    if missing:
        mask = Source().normal(len(rows), l) > -0.5
        rows = replace(rows, residual=rows.residual * mask, mask=mask)
    holdout = replace(subjects([5], l, 2), clusters=None) if missing else None
    tuning = learner.fit(rows, holdout, options)
    for each in (tuning, learner.refit(tuning, rows, options)):
        errors, root, widths = mapped(each, subjects([3] * 5, l, 1))
        assert root.solve(errors).isfinite().all()
        assert ((widths > 0.01) & (widths < 100)).all()
