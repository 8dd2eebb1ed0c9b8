"""Every mode on a stand-in accelerator: nothing mixes devices, and a query waits for the device at most three times."""

from functools import cache

import pytest
import torch

from ccle_torch import CCLECallback, PredictionEllipsoid
from tests.devices import DEVICE, Accelerator
from tests.lightning_tools import TEST, VAL, Model, loader, trainer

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


def test_predict_sets():
    model = Model()
    trainer(CCLECallback(groups=lambda batch: batch[0][:, 0] > 0)).validate(model, loader(VAL), verbose=False)
    x, groups = TEST[0], TEST[0][:, 0] > 0
    expected = model.predict_sets(x, groups=groups)
    with Accelerator() as device:
        for module in model.modules():
            for name, values in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]:
                delattr(module, name)
                module.register_buffer(name, values.detach().to(DEVICE))
        for _ in range(2):
            device.reads.clear()
            sets = model.predict_sets(x.to(DEVICE), groups=groups.to(DEVICE))
        assert len(device.reads) <= 3, "\n".join(device.reads)
        torch.testing.assert_close(sets.radius.cpu(), expected.radius)
