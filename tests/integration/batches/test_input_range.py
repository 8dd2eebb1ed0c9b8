"""The warning of queries far from calibration: given when due, and only then."""

import warnings

import pytest
import torch

from ccle_torch import CCLECallback, CoverageWarning, Reading, load_calibrated
from ccle_torch.integration.checks import input_range
from tests.devices import DEVICE, Accelerator, on_device
from tests.integration.batches.tools import SLOPE, Given, batches, validated
from tests.lightning_tools import TEST, VAL, Model, loader, trainer


def normal(generator, *shape):
    return torch.randn(*shape, generator=generator)


ROWS = {
    "normal": lambda g, n: normal(g, n, 3),
    "one column": lambda g, n: normal(g, n),
    "cauchy": lambda g, n: normal(g, n, 40) / normal(g, n, 40),
    "one scale a row": lambda g, n: normal(g, n, 5) / normal(g, n, 3).norm(dim=1, keepdim=True),
    "lognormal": lambda g, n: (2 * normal(g, n, 2)).exp(),
    "rare categories": lambda g, n: torch.cat([normal(g, n, 1), 30.0 * (normal(g, n, 9) > 3)], 1),
    "images": lambda g, n: normal(g, n, 3, 6, 6) * normal(g, n, 1, 1, 1).exp(),
}


def alarms(calibration, queries):
    def statistics(x, every_row):
        return input_range.statistics(x, ("0",), x, every_row)

    seen = input_range.InputRange.of({"inputs": statistics(calibration, True)})
    return sum(bool(seen.excludes(statistics(x, False))) for x in queries)


@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_ordinary_batches_of_any_size_raise_no_alarm(rows):
    generator = torch.Generator().manual_seed(0)
    for _ in range(3):
        queries = rows(generator, 1000).split([1] * 200 + [2] * 50 + [5] * 20 + [600])
        assert not alarms(rows(generator, 300), queries)


@pytest.mark.parametrize("kind", ["normal", "one column", "one scale a row", "rare categories", "images"])
def test_raw_batches_do(kind):
    generator = torch.Generator().manual_seed(0)
    queries = (3000 + 300 * ROWS[kind](generator, 311)).split([1, 10, 300])
    assert alarms(ROWS[kind](generator, 300), queries) == 3


def test_one_raw_column_among_ten():
    x = normal(torch.Generator().manual_seed(0), 400, 10)
    assert alarms(x[:300], [x[300:] + 50 * (torch.arange(10) == 4)]) == 1


@pytest.mark.parametrize("features", ["auto", "prediction", None])
def test_the_warning_survives_a_checkpoint_whatever_the_features(features):
    runner = trainer(CCLECallback(features=features))
    runner.validate(Given(), loader(VAL), verbose=False)
    runner.save_checkpoint("a.ckpt")
    model = load_calibrated(Given, "a.ckpt")
    for query in (100 + 30 * TEST[0], loader([100 + 30 * TEST[0]])):
        with pytest.warns(CoverageWarning, match="calibration saw.*on_after_batch_transfer"):
            model.predict_intervals(query)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CoverageWarning)
        model.predict_sets(TEST[0])


def test_a_readers_batch_is_watched_but_for_its_target():
    def read(model, batch):
        return Reading(batch["past"] @ SLOPE + 1000, batch.get("future"))

    model = validated(Given(), batches(lambda x, y: {"past": x, "future": y + 1000}), reader=read)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CoverageWarning)
        model.predict_sets({"past": TEST[0], "future": 0 * TEST[1]})
        with pytest.raises(CoverageWarning, match="far from"):
            model.predict_sets({"past": TEST[0] + 20})


@pytest.mark.parametrize("spread", [False, True])
def test_the_check_costs_no_read_of_the_device(spread):
    class Remote(Model):
        def forward(self, x):
            mean = self.net(x)
            return torch.distributions.Normal(mean, 1 + mean.abs(), validate_args=False) if spread else mean

    model = validated(Remote(), loader(VAL))
    with Accelerator() as device:
        model, x = on_device(model), TEST[0].to(DEVICE)
        model.predict_sets(x)
        device.reads.clear()
        with pytest.warns(CoverageWarning, match="far from"):
            model.predict_sets(x + 30)
        assert len(device.reads) <= 3, device.reads
        assert model.predict_intervals(loader(TEST)).lower.is_cpu
