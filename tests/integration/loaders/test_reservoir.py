"""The row cap, against choosing from all the rows at once."""

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import CCLECallback
from ccle_torch.integration.rows.reservoir import AUTO_ROWS, Reservoir, RowLimit, check_max_rows, label_hashes
from tests.lightning_tools import Model, data, loader, trainer


def streamed(limit, positions, batch_size):
    reservoir, most = Reservoir(limit), 0
    for batch in np.split(positions, range(batch_size, len(positions), batch_size)):
        reservoir.add({"prediction": torch.from_numpy(batch)[:, None], "groups": batch.astype(str)}, batch)
        most = max(most, sum(len(block["prediction"]) for block in reservoir._blocks))
    columns, kept = reservoir.drain()
    assert columns["prediction"][:, 0].tolist() == kept.tolist() == columns["groups"].astype(int).tolist()
    return kept, most


@pytest.mark.parametrize(("ranks", "batch_size"), [(1, 1), (1, 64), (1, 5000), (3, 17), (64, 8)])
def test_any_batches_on_any_ranks_keep_the_lowest_tickets(ranks, batch_size):
    limit, positions = RowLimit((100,), seed=3), np.arange(3000)
    kept, most = zip(*(streamed(limit, positions[rank::ranks], batch_size) for rank in range(ranks)), strict=True)
    chosen = np.concatenate([own[mask] for own, mask in zip(kept, limit.lowest(list(kept), {}), strict=True)])
    assert sorted(chosen) == sorted(limit.tickets(positions).argsort()[:100])
    assert max(most) <= 125


def test_every_position_is_as_likely_to_stay():
    positions = np.arange(50) * 2**28
    counts = sum(RowLimit((10,), seed).lowest([positions], {})[0].astype(int) for seed in range(2000))
    assert stats.chisquare(counts).pvalue > 0.001


def test_ranks_that_count_from_the_same_position_still_fill_the_limit_exactly():
    assert sum(mask.sum() for mask in RowLimit((7,)).lowest([np.arange(10)] * 3, {})) == 7


def test_the_automatic_limit_falls_with_the_width_of_a_row():
    field = {"prediction": (256, 256), "target": (256, 256)}
    assert RowLimit().rows({"prediction": (2,), "target": (2,)}) == AUTO_ROWS
    assert RowLimit().rows(field) == RowLimit().rows(field | {"mask": (256, 256)}) == 2048
    assert [RowLimit(choices).rows(field) for choices in [(5000,), (10, "auto"), (None,)]] == [5000, 2048, np.inf]


@pytest.mark.parametrize("value", [0, 1.5, True, "all"])
def test_bad_limits(value):
    with pytest.raises(ValueError, match='`max_rows` must be "auto", None or an integer'):
        check_max_rows(value)


def clustered(limit, labels, ranks=1, batch_size=16, others=()):
    """The positions that stay when these rows are dealt out, streamed and merged."""
    positions, hashes = [], []
    for own in (np.arange(rank, len(labels), ranks) for rank in range(ranks)):
        reservoir = Reservoir(limit)
        for batch in np.split(own, range(batch_size, len(own), batch_size)):
            reservoir.add(dict.fromkeys(["clusters", *others], labels[batch]), batch)
            assert sum(len(block["clusters"]) for block in reservoir._blocks) <= 1.25 * limit.choices[0]
        columns, kept = reservoir.drain()
        positions.append(kept)
        hashes.append(label_hashes(columns["clusters"]))
    masks = limit.lowest(positions, dict.fromkeys(others, ()), hashes)
    return np.sort(np.concatenate([own[mask] for own, mask in zip(positions, masks, strict=True)]))


LABELS = np.repeat(np.arange(30), [1, 3, 40] * 10)


@pytest.mark.parametrize("labels", [LABELS, np.char.add("site ", LABELS.astype(str))])
@pytest.mark.parametrize(("cap", "clusters", "each"), [(12, 12, 1), (100, 30, 3), (2000, 30, 40)])
def test_clusters_keep_equal_parts_on_any_ranks(labels, cap, clusters, each):
    kept = clustered(RowLimit((cap,)), labels, batch_size=len(labels))
    found, counts = np.unique(LABELS[kept], return_counts=True)
    assert len(found) == clusters
    assert counts.tolist() == np.minimum(np.bincount(LABELS)[found], each).tolist()
    for ranks in (1, 2, 7):
        assert clustered(RowLimit((cap,)), labels, ranks).tolist() == kept.tolist()


def test_neither_size_nor_place_helps_a_cluster_or_a_row_to_stay():
    positions, hashes = [np.arange(len(LABELS))], [label_hashes(LABELS)]
    counts = sum(RowLimit((10,), seed).lowest(positions, {}, hashes)[0].astype(int) for seed in range(2000))
    assert stats.chisquare(np.bincount(LABELS, counts)).pvalue > 0.001
    assert stats.chisquare(counts[np.isin(LABELS, range(2, 30, 3))]).pvalue > 0.001


@pytest.mark.parametrize("column", ["mask", "groups"])
def test_with_masks_or_groups_clusters_stay_whole_on_any_ranks(column):
    sizes = np.tile([1, 4, 12], 100)
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(300), sizes))
    limit = RowLimit((650,))
    kept = clustered(limit, labels, batch_size=len(labels), others=[column])
    found, counts = np.unique(labels[kept], return_counts=True)
    assert counts.tolist() == sizes[found].tolist()
    assert set(found) == set(limit.tickets(np.arange(300)).argsort()[: len(found)])
    assert 650 - 13 < len(kept) <= 650
    for ranks in (1, 3):
        assert clustered(limit, labels, ranks, others=[column]).tolist() == kept.tolist()


@pytest.mark.parametrize(("cap", "warns"), [(100, True), (300, False)])
def test_a_cap_too_low_for_whole_clusters_warns(cap, warns, recwarn):
    x, y = data(400)
    rows = loader((x, y, torch.arange(400) // 5, x[:, 0] > 0), 100)
    trainer(CCLECallback(clusters=2, groups=3, max_rows=cap)).validate(Model(), rows, verbose=False)
    assert any("`max_rows` leaves" in str(warning.message) for warning in recwarn) == warns
