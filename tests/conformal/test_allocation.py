"""How many rows each kind of head sets aside, against the table in the manual."""

import pytest
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal.allocation import Outline, is_wide
from ccle_torch.conformal.split import split_rows
from ccle_torch.head import options_of


def outline(rows, features=3, shape=(2,), clusters=None, has_mask=False, has_draws=False):
    return Outline(rows, features, shape, None, clusters, has_mask, False, has_draws)


def split(of, **options):
    return split_rows(of, options_of(PredictionEllipsoid(**options)), None, ordered=False)


@pytest.mark.parametrize(
    ("of", "options", "tuning", "fit", "aside"),
    [
        (outline(1200), {}, 0, 600, 600),
        (outline(20_000), {}, 0, 4000, 4000),
        (outline(1200, has_draws=True), {}, 300, 600, 600),
        (outline(1200, has_draws=True, has_mask=True), {}, 600, 600, 600),
        (outline(1200, features=300), {}, 900, 900, 900),
        (outline(1200, features=700, has_mask=True), {}, 400, 160, 560),
        (outline(1200), {"adaptive": True}, 600, 120, 720),
        (outline(1200, shape=(20, 20)), {}, 600, 600, 600),
    ],
)
def test_the_manuals_table(of, options, tuning, fit, aside):
    found = split(of, **options)
    counts = [int(rows.sum()) for rows in (found.tuning, found.fit, ~found.ranked)]
    assert counts == pytest.approx([tuning, fit, aside], abs=1)
    assert (found.ranked.sum() + 1) % 10 == 0  # so that a rank falls on 0.9 exactly


@pytest.mark.parametrize(("count", "aside"), [(9, 0), (10, 1), (27, 2), (28, 4), (45, 6), (400, 182)])
def test_few_clusters_are_kept_for_ranking(count, aside):
    clusters = torch.arange(count).repeat_interleave(5)
    assert len(clusters[~split(outline(5 * count, clusters=clusters)).ranked].unique()) == aside


@pytest.mark.parametrize(
    ("shape", "rows", "components", "expected"),
    [
        ((32,), 100, 1, False),
        ((33,), 100, 1, True),
        ((33,), 33 * 50, 1, False),
        ((4, 4), 100, 1, False),
        ((4, 5), 100, 1, True),
        ((64,), 100, 2, False),
        ((129,), 10**6, 1, True),
    ],
)
def test_tables_stay_tables(shape, rows, components, expected):
    assert is_wide(outline(rows, shape=shape), options_of(PredictionEllipsoid(components=components))) == expected
