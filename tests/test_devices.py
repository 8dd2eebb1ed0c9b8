"""Every mode on a stand-in accelerator: nothing mixes devices, and a query waits for the device at most three times."""

import warnings
from collections import Counter
from functools import cache

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn

from ccle_torch import CCLECallback, PredictionEllipsoid, Reading
from ccle_torch.integration import reporting
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.metrics.evaluation import KEYS
from tests.devices import DEVICE, Accelerator, DeviceOnlyReduction, OnDevice, on_device
from tests.integration.batches.tools import reviewed
from tests.lightning_tools import TEST, VAL, Model, assert_same_sets, data, fitted, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODES = [
    "plain",
    "joint",
    "groups",
    "groups scale min_volume",
    "groups covariance",
    "groups asked",
    "groups asked many",
    "groups mask weights",
    "groups tuned",
    "groups components",
    "wide",
    "wide groups mask scale",
]


def columns(mode, m, seed):
    generator, words = torch.Generator().manual_seed(seed), mode.split()
    shape = (12, 24) if "wide" in words else (40,) if "many" in words else (3,)
    x, noise = torch.randn(m, 4, generator=generator), torch.randn(m, *shape, generator=generator)
    chances = torch.rand(m, *shape, generator=generator)
    others = {
        "groups": torch.arange(m) % 3,
        "scale": 1 + chances,
        "covariance": torch.eye(3) + x[:, :3, None] * x[:, None, :3],
        "mask": chances < 0.8,
        "weights": 1 + x[:, 0].abs(),
    }
    given = {name: values for name, values in others.items() if name in words}
    return {"features": x, "prediction": torch.zeros_like(noise), "target": noise.cumsum(-1), **given}


def rows(mode):
    return 120 if "wide" in mode else 1500 if "many" in mode else 450


def moved(values):
    return {name: column.to(DEVICE) for name, column in values.items()}


@cache
def calibrated(mode):
    options = {"joint": {"score": "joint"}, "min_volume": {"min_volume": 9.0}, "components": {"components": 2}}
    head = PredictionEllipsoid(0.2, progress=False, **options.get(mode.split()[-1], {}))
    if "tuned" in mode:
        head.tune(**columns("", 200, 2))
    return head.calibrate(**columns(mode, rows(mode), 0))


@pytest.mark.parametrize("method", ["forward", "intervals", "union"])
@pytest.mark.parametrize("mode", MODES)
def test_queries(mode, method):
    head = PredictionEllipsoid()
    head.load_state_dict(calibrated(mode).state_dict())
    queries = columns(mode.replace("asked", "mask"), 5000 if mode == "groups tuned" else 9, 1)
    target = queries.pop("target")
    expected = getattr(head, method)(**queries, alpha=0.25)
    with Accelerator() as device:
        getattr(head, method)(**moved(queries))
        device.reads.clear()
        sets = getattr(head, method)(**moved(queries), alpha=0.25)
        assert len(device.reads) <= 3, "\n".join(device.reads)
        assert torch.equal(sets.contains(target.to(DEVICE)).cpu(), expected.contains(target))
        torch.testing.assert_close([side.cpu() for side in sets.bounds()], list(expected.bounds()))


@pytest.mark.parametrize("mode", ["plain", "groups covariance", "groups mask weights", "groups tuned", "wide"])
def test_calibration(mode):
    queries = columns(mode, 9, 1)
    with Accelerator():
        head = PredictionEllipsoid(0.2, progress=False)
        if "tuned" in mode:
            head.tune(**moved(columns("", 200, 2)))
        head.calibrate(**moved(columns(mode, rows(mode), 0)))
        p = head.p_value(**moved(queries)).cpu()
    torch.testing.assert_close(p, calibrated(mode).p_value(**queries))


class Deep(Model):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 8), *(nn.Linear(8, 8) for _ in range(4)), nn.Linear(8, 2))


@pytest.mark.parametrize("grouped", [False, True])
def test_predict_sets_reads_three_times_and_still_notices_an_edit(grouped):
    callback = CCLECallback(groups=(lambda batch: batch[0][:, 0] > 0) if grouped else None)
    model, _ = fitted(callback, model=Deep(), max_epochs=1)
    query = {"x": TEST[0]} | ({"groups": TEST[0][:, 0] > 0} if grouped else {})
    expected = model.predict_sets(**query)
    with Accelerator() as device, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*stale")
        on_device(model)
        for _ in range(2):
            device.reads.clear()
            sets = model.predict_sets(**moved(query))
        assert len(device.reads) <= 3, "\n".join(device.reads)
        torch.testing.assert_close(sets.radius.cpu(), expected.radius)
        model.net[-1].bias.values_on_host.data.add_(1)  # no version counter sees it
        with pytest.warns(UserWarning, match="stale"):
            model.predict_sets(**moved(query))


class OwnLinear(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(300, 300) / 17)

    def forward(self, x):
        return x @ self.weight


class Large(Model):
    """Its weights dwarf its rows. Its step gives the network `prepared(x, index)`."""

    def __init__(self, layer, prepared=lambda x, index: x):
        super().__init__()
        self.net, self.prepared = nn.Sequential(nn.Linear(3, 300), layer(), layer(), nn.Linear(300, 2)), prepared

    def validation_step(self, batch, index):
        if self.prepared is not None:
            self(self.prepared(batch[0], index))


def validated_on_device(model, rows, float64=True, **options):
    with Accelerator(float64) as device:
        runner = trainer(CCLECallback(**options), strategy=OnDevice(), inference_mode=False)
        runner.validate(on_device(model), loader(rows, 10), verbose=False)
    return device


@pytest.mark.parametrize("layer", [OwnLinear, lambda: nn.Linear(300, 300)], ids=["own", "stock"])
@pytest.mark.parametrize("step", [{}, {"prepared": None}], ids=["heard", "asked"])
def test_the_weights_cross_once_and_a_batch_waits_only_for_its_rows(layer, step):
    size = sum(parameter.nbytes for parameter in Large(layer).parameters())
    short, long = (validated_on_device(Large(layer, **step), data(rows)) for rows in (100, 140))
    assert size <= long.fetched < 1.1 * size
    added = Counter(long.reads) - Counter(short.reads)
    assert all(" in add: " in place for place in added), added
    assert added.total() <= 4 * 4  # the prediction, target, features and input statistics of four batches


@pytest.mark.parametrize("choice", [None, loader(TEST)], ids=["in the loop", "replayed"])
def test_in_a_fit_they_cross_once_an_epoch(choice):
    class Untrained(Large):
        def training_step(self, batch, index):
            self.net[0].bias += 0.1

        def configure_optimizers(self):
            pass

        def on_train_epoch_end(self):
            self.on_save_checkpoint(checkpoint := {"state_dict": self.state_dict()})
            assert "ccle_torch" in checkpoint

    model = Untrained(OwnLinear)
    size = sum(parameter.nbytes for parameter in model.parameters())
    with Accelerator() as device:
        runner = trainer(CCLECallback(calibration_loader=choice), strategy=OnDevice(), inference_mode=False)
        runner.fit(on_device(model), loader(VAL, 101), loader(VAL, 60))
    assert 2 * size <= device.fetched < 2.2 * size


def test_a_call_that_was_presumed_to_be_the_readings_is_found_out():
    departing, plain = Large(OwnLinear, lambda x, index: x + (index == 3)), Large(OwnLinear)
    validated_on_device(departing, VAL)
    trainer(CCLECallback()).validate(plain, loader(VAL, 10), verbose=False)
    assert_same_sets(*(model.prediction_ellipsoid(TEST[0], TEST[1]) for model in (departing, plain)))


def test_an_inverse_transform_may_return_float64_to_a_device_that_has_none():
    def original(values):
        return np.exp(values.cpu().numpy().astype(float))

    model = Deep()
    model.validation_step = lambda batch, batch_idx: None
    assert not validated_on_device(model, VAL, float64=False, inverse_transform=original).refused
    assert model.prediction_ellipsoid.calibration_rows == 101


def test_figures_are_reduced_on_the_models_device():
    class Logging(L.Callback):
        def on_validation_epoch_end(self, trainer, model):
            model._device = DEVICE
            reporting.log_figures(trainer, model, "val", None, in_loop=True)

    strategy = DeviceOnlyReduction()
    with Accelerator():
        runner = trainer(Logging(), strategy=strategy, use_distributed_sampler=False, inference_mode=False)
        runner.validate(Deep(), loader(VAL), verbose=False)
    assert strategy.reduced >= len(KEYS)


def test_the_leak_check_makes_no_float64_on_the_device():
    def cheating(model, batch):
        return Reading(model(batch["x"]) + batch["y"], batch["y"])

    with Accelerator(float64=False) as device:
        batches = [moved({"x": VAL[0], "y": VAL[1]})]
        messages = reviewed(Reader(reader=cheating, features=None), on_device(Deep()), batches)
    assert not device.refused
    assert any("depends on the target" in message for message in messages)


def test_the_stand_in_refuses_what_real_devices_do():
    with Accelerator(float64=False) as device:
        with pytest.raises(TypeError, match="no float64"):
            torch.ones(2).to(DEVICE).double()
        with pytest.raises(RuntimeError, match="mixes"):
            torch.ones(2).to(DEVICE) + torch.ones(2)
    assert len(device.refused) == 1
