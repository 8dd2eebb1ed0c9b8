"""A model sharded by data, by tensor or both, on gloo processes over loopback, against one process."""

import pickle
import re
import shutil
from pathlib import Path

import pytest
import torch

from ccle_torch import CCLECallback, PredictionEllipsoid, attach_head, load_calibrated
from ccle_torch.integration.distributed import shards
from tests.lightning_tools import TEST, TRAIN, VAL, assert_fresh, assert_same_sets, loader, predict, trainer
from tests.processes import run_module
from tests.sharded_scenarios import MANY, ON_FOUR, ON_TWO, Hooked, Split

pytestmark = pytest.mark.filterwarnings("error:.*stale")
NAMES = [*ON_FOUR, *ON_TWO]
FITS = [name for name in NAMES if " folder" in name or " file" in name]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("sharded")
    run_module("tests.sharded_scenarios", path)
    return path


@pytest.fixture(scope="module")
def results(folder):
    """For each scenario, each rank's."""
    found = {name: [] for name in NAMES}
    for path in sorted(folder.glob("? ranks ?.pt")):
        for name, own in torch.load(path, weights_only=False).items():
            found[name].append(own)
    return found


def holding(weights):
    model = Hooked() if "_extra_state" in weights else Split()
    model.load_state_dict(weights)
    return model


@pytest.mark.parametrize(
    "name",
    [name for name in FITS if "tuned" not in name]
    + [name for name in NAMES if any(word in name for word in ("uneven", "empty", "shuffled"))],
)
def test_every_rank_has_the_sets_of_one_process(results, name):
    model = holding(results[name][0]["weights"])
    head = PredictionEllipsoid().calibrate(VAL[0], predict(model, VAL[0]), VAL[1])
    for own in results[name]:
        assert_same_sets(own["sets"], head(TEST[0], predict(model, TEST[0])))
        assert not any(word in own["warnings"] for word in ("stale", "head", "duplicated", "failed"))


@pytest.mark.parametrize("name", FITS)
def test_checkpoints_and_test_figures(results, name):
    first, kind = results[name][0], Hooked if "late" in name else Split
    assert Path(first["best"]).is_dir() == ("folder" in name)
    assert first["test"]["ccle/test_coverage"] == pytest.approx(first["sets"].contains(TEST[1]).float().mean().item())
    assert_same_sets(attach_head(holding(first["weights"]), first["last"]).predict_sets(TEST[0]), first["sets"])
    best = load_calibrated(kind, first["best"])
    assert not torch.equal(best.net[0].weight, first["weights"]["net.0.weight"])
    if "reloaded" in first:
        assert_same_sets(first["reloaded"], best.predict_sets(TEST[0]))
    if "tuned" in name:
        alone = holding(first["weights"])
        alone.lr = 0.0
        trainer(CCLECallback(tune=True), max_epochs=1).fit(alone, loader(TRAIN), loader(MANY, 16))
        assert_same_sets(first["sets"], alone.predict_sets(TEST[0]), 1e-3)
        assert best.prediction_ellipsoid.tuning_report is not None
        torch.testing.assert_close(best.predict_sets(TEST[0]).prediction, predict(best, TEST[0]))
    else:
        assert_fresh(best)


@pytest.mark.parametrize("name", [name for name in NAMES if "training" in name or "failing" in name])
def test_training_is_unchanged(results, name):
    for own in results[name]:
        torch.testing.assert_close(own["with"], own["without"], rtol=0, atol=0)


@pytest.mark.parametrize("name", ["data training", "tensor training"])
def test_a_checkpoint_between_validations_has_the_head_of_its_own_running_statistics(results, name):
    assert_fresh(load_calibrated(Split, results[name][0]["best"]))


@pytest.mark.parametrize("name", [name for name in NAMES if "failing" in name])
def test_one_ranks_failure_reaches_all(results, name):
    assert "a bad batch" in results[name][0]["warnings"]
    for own in results[name]:
        assert f"On rank {len(results[name]) - 1}: a bad batch" in own["error"]


@pytest.mark.parametrize(("name", "source"), [("data reload", "both folder"), ("tensor reload", "both file tuned")])
def test_a_head_comes_back_on_another_number_of_ranks(results, name, source):
    for own in results[name]:
        assert_same_sets(own["sets"], results[source][0]["sets"])
        assert_same_sets(own["attached"], own["sets"])
        assert own["test"]["ccle/test_coverage"] == results[source][0]["test"]["ccle/test_coverage"]
        assert "other weights" in own["error"]
        assert "stale" not in own["warnings"]


@pytest.mark.parametrize("name", [name for name in NAMES if "checksums" in name])
def test_fingerprints_of_both_formats_do_not_depend_on_the_sharding(results, name):
    for own in results[name]:
        from_shards, from_whole = zip(*own["pairs"], strict=True)
        assert from_shards == from_whole


def test_predict_with_unequal_numbers_of_batches(results):
    for rank, own in enumerate(results["predict"]):
        torch.testing.assert_close(own["centers"], own["sets"].center[rank:33:2])
        torch.testing.assert_close(own["own"], own["sets"].center[: 16 + 32 * rank])


def test_an_edit_to_one_ranks_shard_is_noticed_on_all(results):
    assert all("stale" in own["warnings"] for own in results["edited"])


def test_one_ranks_refusal_of_the_first_batches_is_raised_on_all(results):
    assert ["no such group" in own["error"] for own in results["refused"]] == [True, True]


def test_features_from_a_split_layer_are_refused(results):
    assert all("different `features`" in own["error"] for own in results["split features"])


def test_ranks_that_split_a_layer_and_are_seeded_to_differ_are_refused(results):
    assert ["the same batches" in own["error"] for own in results["own generators"]] == [True, True]


def test_a_torch_whose_fsdp_lacks_what_is_needed_is_named():
    class Sharded(torch.nn.Module):
        def _get_fsdp_state(self):
            return self

        _fsdp_param_group = object()

    with pytest.raises(ValueError, match=f"of torch {re.escape(torch.__version__)} has sharded. Use torch"):
        shards.release(Sharded())


class Marker:
    """Unpickling it makes a file."""

    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_damaged_folders(results):
    copy = Path(shutil.copytree(results["both folder"][0]["best"], "copy.ckpt"))
    for shard in copy.glob("*.distcp"):
        shard.unlink()
    with pytest.raises(ValueError, match="cannot be read"):
        load_calibrated(Split, copy)
    (copy / ".metadata").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(pickle.UnpicklingError, match="weights_only=False"):
        load_calibrated(Split, copy)
    assert not Path("unpickled").exists()
