"""Heads from collected rows, against heads from the same rows laid out by hand."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from ccle_torch import CCLECallback, PredictionEllipsoid, Reading
from ccle_torch.integration.rows.reservoir import RowLimit
from tests.ddp_scenarios import Doubler, ragged
from tests.lightning_tools import TEST, TRAIN, VAL, Model, assert_same_sets, data, loader, predict, trainer


@pytest.mark.parametrize("features", ["auto", "input"])
def test_lengths_that_change_by_batch_are_padded_and_masked(features):
    (batches, x, y, seen), (tests, tx, ty, asked) = ragged([2, 4, 3, 4]), ragged([3, 2], seed=1)
    model, runner = Doubler(), trainer(CCLECallback(features=features))
    runner.validate(model, batches, verbose=False)
    own, queries = (x, tx) if features == "input" else (None, None)
    expected = PredictionEllipsoid().calibrate(own, 2 * x, y, mask=seen)(queries, 2 * tx, mask=asked)
    assert_same_sets(model.prediction_ellipsoid(queries, 2 * tx, mask=asked), expected)
    (figures,) = runner.test(model, tests, verbose=False)
    assert figures["ccle/test_coverage"] == pytest.approx(expected.contains(ty).float().mean().item())
    assert figures["ccle/test_size"] == pytest.approx(expected.size().mean().item(), rel=1e-5)


def test_test_rows_longer_than_any_calibration_row_are_left_out():
    model, runner = Doubler(), trainer(CCLECallback())
    runner.validate(model, ragged([2, 3, 3])[0], verbose=False)
    with pytest.warns(UserWarning, match="30 of 60 test rows are longer"):
        (figures,) = runner.test(model, ragged([3, 4], seed=1)[0], verbose=False)
    x, y, asked = (column[:30, :3] for column in ragged([3, 4], seed=1)[1:])
    sets = model.prediction_ellipsoid(None, 2 * x, mask=asked)
    assert figures["ccle/test_rmse_corrected"] == pytest.approx((y - sets.center).square().mean().sqrt().item())


def test_row_masks_and_weights_reach_the_head():
    (x, y), model = VAL, Model()
    kept, ratios = x[:, 1] > -1, x[:, 0].exp()
    trainer(CCLECallback(mask=2, weights=3)).validate(model, loader((x, y, kept, ratios)), verbose=False)
    head = PredictionEllipsoid().calibrate(x[kept], predict(model, x[kept]), y[kept], weights=ratios[kept])
    asked = {"weights": TEST[0][:, 0].exp().clamp_max(2)}
    assert_same_sets(model.predict_sets(TEST[0], **asked), head(TEST[0], predict(model, TEST[0]), **asked))


def test_tuning_gets_the_masks_and_components_reach_the_logs():
    def hidden(x, y):
        return loader((x, y.where(x[:, 1:] > -1, 50.0), x[:, 1:] > -1))

    model, runner = Model(), trainer(CCLECallback(mask=2, components=2, progress=False), max_epochs=1)
    runner.fit(model, hidden(*TRAIN), hidden(*data(300, 4)))
    assert model.prediction_ellipsoid.tuning_report is not None
    x, y = (column[(TEST[0][:, 1:] > -1).any(1)] for column in TEST)
    hits = model.predict_union(x, mask=x[:, 1:] > -1).contains(y)
    (figures,) = runner.test(model, hidden(*TEST), verbose=False)
    assert figures["ccle/test_union_coverage"] == pytest.approx(hits.float().mean().item())


@pytest.mark.filterwarnings("error:.*(tuning|Tuning)")
@pytest.mark.parametrize(("training", "calibration"), [([4] * 4, [2, 3, 3, 3]), ([2, 3, 3, 2], [4] * 4)])
def test_training_rows_of_other_lengths_still_tune(training, calibration):
    class Trained(Doubler):
        def training_step(self, batch, batch_idx):
            pass

        def configure_optimizers(self):
            pass

    model = Trained()
    runner = trainer(CCLECallback(tune=True, features="input"), max_epochs=1)
    runner.fit(model, ragged(training, seed=2)[0], ragged(calibration)[0])
    assert model.prediction_ellipsoid.tuning_report is not None
    assert (
        runner.callbacks[0]._calibrator.tuned.split.tuning.sum() == 40
    )  # a third; without training rows it would be half


def test_the_cap_bounds_calibration_rows_but_a_small_one_leaves_test_rows(capsys):
    model, runner = Model(), trainer(CCLECallback(max_rows=40))
    runner.validate(model, loader(VAL), verbose=False)
    runner.test(model, loader(TEST))
    assert model.prediction_ellipsoid.calibration_rows == 40
    assert "on 203 rows" in capsys.readouterr().out


@pytest.mark.parametrize("spell", [int, "patient {}".format])
def test_clusters_and_the_heads_new_options_reach_it(spell):
    (x, y), model = data(400, 7), Model()
    labels = [spell(row // 8) for row in range(400)]
    rows = DataLoader(list(zip(x, y, labels, strict=True)), 32, shuffle=True)
    trainer(CCLECallback(0.3, clusters=2, delta=0.2)).validate(model, rows, verbose=False)
    head = PredictionEllipsoid(0.3, delta=0.2).calibrate(x, predict(model, x), y, clusters=labels)
    assert_same_sets(model.predict_sets(TEST[0]), head(TEST[0], predict(model, TEST[0])))


def test_ordered_rows_reach_the_head_in_order_under_a_shuffle_and_the_cap():
    (x, y), model = data(400, 7), Model()
    trainer(CCLECallback(ordered=True, max_rows=200)).validate(model, loader((x, y), shuffle=True), verbose=False)
    (kept,) = RowLimit((200,)).lowest([np.arange(400) * 2**28], {})
    head = PredictionEllipsoid(ordered=True).calibrate(x[kept], predict(model, x[kept]), y[kept])
    assert_same_sets(model.predict_sets(TEST[0]), head(TEST[0], predict(model, TEST[0])))


@pytest.mark.parametrize("option", ["quantiles", "samples"])
def test_the_networks_own_spread_is_thinned_and_padded_with_its_rows(option):
    def spread(x):
        if option == "samples":
            return torch.stack([2 * x + step * x.abs() for step in (-1, 0, 1)], 1)
        return {0.1: 2 * x - x.abs(), 0.9: 2 * x + x.abs()}

    def reader(model, batch):
        return Reading(model(batch[0]), batch[1], **{option: spread(batch[0])})

    (batches, x, y, seen), model = ragged([2, 4, 3, 4]), Doubler()
    trainer(CCLECallback(reader=reader, features=None, max_rows=100)).validate(model, batches, verbose=False)
    (kept,) = RowLimit((100,)).lowest([np.arange(120) // 30 * 2**28 + np.arange(120) % 30], {})
    rows = {"mask": seen[kept], option: spread(x[kept])}
    head, query = PredictionEllipsoid().calibrate(None, 2 * x[kept], y[kept], **rows), {"mask": seen, option: spread(x)}
    assert_same_sets(model.prediction_ellipsoid(None, 2 * x, **query), head(None, 2 * x, **query))
