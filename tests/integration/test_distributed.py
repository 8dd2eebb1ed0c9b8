"""Two gloo processes on loopback against one process."""

import pytest
import torch
from lightning.pytorch.strategies import FSDPStrategy

from ccle_torch import CCLECallback, PredictionEllipsoid, load_calibrated
from tests.ddp_scenarios import BY_ROW, REPEATED, Doubler, by_row, capped, parcel, ragged, shifted, sign
from tests.lightning_tools import TEST, TRAIN, VAL, Model, assert_fresh, assert_same_sets, loader, predict, trainer
from tests.processes import run_module


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("ddp")
    run_module("tests.ddp_scenarios", path)
    return path


def results_of(folder, name):
    return [torch.load(folder / f"rank{rank}.pt", weights_only=False)[name] for rank in (0, 1)]


def outcome(folder, name):
    """Rank zero's model, head and results, once both ranks are seen to hold the same head."""
    first, second = results_of(folder, name)
    torch.testing.assert_close(first["head"], second["head"], rtol=0, atol=0)
    assert first.get("test") == second.get("test")
    model, head = Model(), PredictionEllipsoid()
    model.load_state_dict(first["weights"])
    head.load_state_dict(first["head"])
    return model, head, first


@pytest.mark.parametrize(
    "name", ["padded", "repeated", "unsharded", "uneven", "empty first", "empty loader", "separate", "groups", "fit"]
)
def test_two_ranks_give_the_head_of_one_process(folder, name):
    model, head, results = outcome(folder, name)
    x, y = REPEATED if name == "repeated" else VAL
    groups = sign if name == "groups" else lambda x: None
    expected = PredictionEllipsoid().calibrate(x, predict(model, x), y, groups=groups(x))
    assert head.calibration_rows == 101
    assert_same_sets(*(h(TEST[0], predict(model, TEST[0]), groups=groups(TEST[0])) for h in (head, expected)))
    assert "duplicated" not in results["warnings"]


@pytest.mark.parametrize("name", ["fit", "adaptive"])
def test_test_metrics_count_each_row_once(folder, name):
    model, head, results = outcome(folder, name)
    sets = head(TEST[0], predict(model, TEST[0]))
    assert head.adaptive == (name == "adaptive")
    assert results["test"]["ccle/test_coverage"] == pytest.approx(sets.contains(TEST[1]).float().mean().item())
    assert results["test"]["ccle/test_volume"] == pytest.approx(sets.volume().mean().item(), rel=1e-4)


@pytest.mark.filterwarnings("error:.*stale")
def test_checkpoints_hold_the_head_of_rank_zeros_weights(folder):
    for step in (3, 6):
        (path,) = (folder / "fit").glob(f"*step={step}.ckpt")
        assert_fresh(load_calibrated(Model, path))
    (path,) = (folder / "adaptive").glob("*step=6.ckpt")
    model, head, _ = outcome(folder, "adaptive")
    assert_same_sets(load_calibrated(Model, path).predict_sets(TEST[0]), head(TEST[0], predict(model, TEST[0])))


def test_duplicates_that_cannot_be_removed_warn(folder):
    assert "duplicated across ranks" in outcome(folder, "overlapping")[2]["warnings"]


def test_one_ranks_bad_row_fails_both_together(folder):
    for results in results_of(folder, "failure"):
        assert "first in row 51" in results["error"]


@pytest.mark.parametrize("name", ["capped", "capped copies"])
def test_the_cap_keeps_the_rows_that_one_process_keeps(folder, name):
    model, head, _ = outcome(folder, name)
    trainer(capped()).validate(model, loader(VAL), verbose=False)
    assert head.calibration_rows == 40
    assert_same_sets(head(TEST[0], predict(model, TEST[0])), model.predict_sets(TEST[0]))


@pytest.mark.parametrize(
    ("name", "rows", "warned"),
    [("augmented inputs", 101, False), ("augmented targets", 101, True), ("own halves", 100, False)],
)
def test_ranks_without_a_distributed_sampler_count_each_row_once(folder, name, rows, warned):
    _, head, results = outcome(folder, name)
    assert head.calibration_rows == rows
    assert ("same rows, augmented" in results["warnings"]) == warned
    assert "duplicated" not in results["warnings"]


@pytest.mark.parametrize("name", ["ragged", "weights"])
def test_padding_masks_and_weights_give_the_head_of_one_process(folder, name):
    if name == "ragged":  # only the second rank has the longest rows
        model, callback, batches = Doubler(), CCLECallback(), ragged([2, 4, 2, 3, 2])[0]
        query = {"features": None, "prediction": torch.zeros(5, 4), "mask": torch.ones(5, 4).tril(1)}
    else:
        model, callback, batches = Model(), CCLECallback(mask=2, weights=3), loader(shifted())
        query = {"features": TEST[0], "prediction": TEST[1], "weights": torch.ones(203)}
    trainer(callback).validate(model, batches, verbose=False)
    for results in results_of(folder, name):
        head = PredictionEllipsoid()
        head.load_state_dict(results["head"])
        assert_same_sets(head(**query), model.prediction_ellipsoid(**query))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", BY_ROW)
def test_ordered_rows_and_their_columns_give_the_very_head_of_one_process(folder, name):
    expected = by_row(name, trainer)["model"].prediction_ellipsoid.state_dict()
    for results in results_of(folder, name):
        torch.testing.assert_close(results["head"], expected, rtol=0, atol=0)


def test_a_coverage_warning_that_is_made_an_error_is_that_error_on_both(folder):
    assert all("duplicated across ranks" in results["error"] for results in results_of(folder, "warning made an error"))


def test_a_weighted_sampler_is_seen_through_lightnings_wrapper(folder):
    assert "WeightedRandomSampler, weights rows" in outcome(folder, "weighted")[2]["warnings"]


def test_values_arrive_as_they_left(folder):
    for results in results_of(folder, "transport"):
        assert "lambda" in results["error"]
        for rank, arrived in enumerate(results["parcels"]):
            sent = parcel(rank)
            assert arrived.pop("labels") == sent.pop("labels")
            torch.testing.assert_close(arrived, sent, rtol=0, atol=0)


def test_an_error_anywhere_in_a_block_ends_that_block_on_both_ranks(folder):
    on_rank_zero = ["step 0", None, None, "step 3", "step 4"]
    on_rank_one = [message and f"On rank 1: {message}" for message in on_rank_zero]
    for results in results_of(folder, "blocks"):
        assert results["errors"] == on_rank_zero + on_rank_one
        assert results["afterwards"] == [0, 1]


def test_other_sharded_strategies_are_refused_and_pointed_to_the_one_that_works():
    runner = trainer(CCLECallback())
    runner._accelerator_connector.strategy = FSDPStrategy()  # Lightning itself builds no FSDP Trainer on the CPU
    with pytest.raises(ValueError, match=r"does not support `strategy` FSDPStrategy.*ModelParallelStrategy"):
        runner.callbacks[0].setup(runner, Model(), "fit")


def test_an_unsharded_stream_with_several_workers_warns():
    class Rows(torch.utils.data.IterableDataset):
        def __iter__(self):
            return zip(*VAL, strict=True)

    batches = torch.utils.data.DataLoader(Rows(), batch_size=50, num_workers=2, multiprocessing_context="fork")
    with pytest.warns(UserWarning, match="loader workers"):
        trainer(CCLECallback(), max_epochs=1).fit(Model(), loader(TRAIN), batches)
