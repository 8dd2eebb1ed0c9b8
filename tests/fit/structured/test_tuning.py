"""What every structured tuning must do, whichever parts it chose."""

import math
import pickle
from dataclasses import replace
from functools import cache

import pytest
import torch

from ccle_torch.fit import structured
from ccle_torch.storage import packing
from tests.fit.sources import refit
from tests.fit.structured.rows import correlated, examples, fit, mapped, normal


def image(n, seed):
    """Two channels that the input shifts and stretches, with a constant first line."""
    x = correlated(n, (1, 8, 8), 0.7, seed)
    y = x + x.abs() + (0.6 * x).exp() * correlated(n, (2, 8, 8), 0.5, seed + 1) / 2
    y[:, :, 0] = 0
    return x, 0.1 * normal(seed + 2, n, 2, 8, 8), y


def horizon(n, seed):
    x = normal(seed, n, 6, 3).cumsum(1)
    return x, x[:, -1:].expand(-1, 12, -1), x[:, -1:] + x[:, -1:] - x[:, -2:-1] + normal(seed + 1, n, 12, 3).cumsum(1)


def listed(n, seed):
    x = normal(seed, n, 2)
    y = torch.cat([x, normal(seed + 1, n, 2)], 1) @ normal(0, 4, 60) + normal(seed + 2, n, 60)
    return x, torch.zeros_like(y), y


CASES = {"image": (image, True), "horizon": (horizon, False), "listed": (listed, False)}


@cache
def fitted(name):
    draw, adaptive = CASES[name]
    return fit(examples(*draw(100, 10)), adaptive=adaptive), examples(*draw(6, 20))


class Outputs(torch.nn.Module):
    def __init__(self, tuning):
        super().__init__()
        self.tuning = tuning

    def forward(self, features, prediction, residual):
        local = self.tuning.transform(features, prediction)
        root = self.tuning.root(local)
        distance = root.solve(residual - local.shift).square().sum(1)
        return local.shift, distance, root.log_det(), root.deviations(), self.tuning.widths(local)


def outputs(tuning, rows):
    return Outputs(tuning)(rows.features, rows.prediction, rows.residual())


def test_the_cases_use_every_part():
    tuning = fitted("image")[0]
    assert tuning.report["constant_outputs"] == 16
    assert "network by field" in tuning.report["centre"]
    assert tuning.report["local_scale"]
    assert tuning.report["local_widths"]
    assert "linear by series" in fitted("horizon")[0].report["centre"]
    assert fitted("listed")[0].report["rank"] >= 2


def test_the_adaptive_mode_follows_the_local_input():
    (x, prediction, y), tuning = image(100, 30), fitted("image")[0]
    errors, _, widths = (
        found.view(y.shape)[:, :, 1:] if torch.is_tensor(found) else found
        for found in mapped(tuning, examples(x, prediction, y))
    )
    noise = (y - x - x.abs())[:, :, 1:]
    assert (errors - noise).square().mean() < 0.5 * x.abs().var()  # which no linear function explains
    assert torch.corrcoef(torch.stack([widths.log(), x[:, :, 1:].expand_as(widths)]).flatten(1))[0, 1] > 0.7


@pytest.mark.parametrize("name", CASES)
def test_each_row_is_treated_alone(name):
    tuning, rows = fitted(name)
    for whole, one in zip(outputs(tuning, rows), outputs(tuning, rows.take(slice(5, 6))), strict=True):
        torch.testing.assert_close(whole[-1:], one)
    assert outputs(tuning, rows.take(slice(0)))[1].shape == (0,)


@pytest.mark.parametrize("name", CASES)
def test_storage_changes_nothing(name):
    tuning, rows = fitted(name)
    for copy in (packing.unpack(packing.pack(tuning)), pickle.loads(pickle.dumps(tuning))):
        torch.testing.assert_close(outputs(copy, rows), outputs(tuning, rows), rtol=0, atol=0)


@pytest.mark.parametrize("name", CASES)
def test_no_value_is_read_back(name):
    tuning, rows = fitted(name)
    module = Outputs(tuning.to(torch.device("meta")))
    assert all(
        found.is_meta for found in module(*(v.to("meta") for v in (rows.features, rows.prediction, rows.residual())))
    )


def test_an_outer_stretch_as_format_2_stored_it_is_kept_by_a_refit():
    tuning, rows = fitted("image")
    old = replace(tuning, stretch=replace(tuning.stretch, outer_power=0.5))
    refitted = refit(old, examples(*image(40, 40)))
    assert refitted.stretch.outer_power == 0.5
    assert 0.3 < outputs(refitted, rows)[1].median() / outputs(tuning, rows)[1].median() < 3


def test_the_map_exports_for_any_batch_size():
    tuning, rows = fitted("image")
    arguments = rows.features, rows.prediction, rows.residual()
    program = torch.export.export(Outputs(tuning), arguments, dynamic_shapes=[{0: torch.export.Dim("rows")}] * 3)
    torch.testing.assert_close(program.module()(*(v[:3] for v in arguments)), outputs(tuning, rows.take(slice(3))))


@pytest.mark.parametrize("name", CASES)
def test_gradients_agree_with_differences(name):
    tuning, rows = fitted(name)

    def total(features):
        shift, _, log_det, deviations, widths = Outputs(tuning)(features, rows.prediction, rows.residual())
        return shift.sum() + log_det.sum() + deviations.sum() + widths.sum()

    assert torch.autograd.gradcheck(total, rows.features.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("name", "factor"), [("horizon", 1e-30), ("listed", 1e30)])
def test_units_change_nothing(name, factor):
    (tuning, rows), (x, prediction, y) = fitted(name), CASES[name][0](100, 10)
    other = fit(examples(x / factor, prediction * factor, y * factor))
    converted = Outputs(other)(rows.features / factor, rows.prediction * factor, rows.residual() * factor)
    shift, distance, _, deviations, widths = outputs(tuning, rows)
    torch.testing.assert_close(converted[0] / factor, shift, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(converted[1], distance, rtol=1e-4, atol=0)
    torch.testing.assert_close((converted[3] / factor, converted[4] / factor), (deviations, widths), rtol=1e-4, atol=0)


def test_each_channel_may_have_its_own_units():
    y, units = correlated(120, (3, 12, 12), 0.7, 0), torch.tensor([1e-6, 1.0, 1e6]).double()[:, None, None]
    one, other = (fit(examples(None, 0 * y, y * unit)) for unit in (1.0, units))
    flat = units.expand(3, 12, 12).flatten()
    torch.testing.assert_close(other.scale.deviations() / flat, one.scale.deviations(), rtol=1e-6, atol=0)
    torch.testing.assert_close(other.shared_widths / flat, one.shared_widths, rtol=1e-6, atol=0)


def test_a_fit_is_seeded_and_ignores_global_state():
    rows = examples(*horizon(40, 0), normal(5, 40, 12, 3) > -0.8)
    before, state = rows.target.clone(), torch.get_rng_state()
    first = fit(rows, adaptive=True)
    with torch.inference_mode(), torch.autocast("cpu"):
        second = fit(rows, adaptive=True)
    torch.testing.assert_close(packing.pack(first), packing.pack(second), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(before, rows.target)


AWKWARD = {
    "zeros": lambda y: (0 * y, None),
    "one row with any error": lambda y: (y * (torch.arange(len(y)) == 0)[:, None, None], None),
    "equal rows": lambda y: (y[:1].expand_as(y), None),
    "equal outputs": lambda y: (y[:, :1, :1].expand_as(y), None),
    "one output that varies": lambda y: (y * (torch.arange(48) == 7).view(12, 4), None),
    "sparse": lambda y: ((y > 2).double(), None),
    "a wild row": lambda y: (torch.cat([1e12 * y[:1], y[1:]]), None),
    "mostly missing": lambda y: (y, normal(1, *y.shape) > 1.7),
    "a variable never observed": lambda y: (y, (torch.arange(4) > 0).expand_as(y)),
    "nothing observed": lambda y: (y, torch.zeros_like(y).bool()),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("n", [1, 12])
def test_awkward_rows_give_a_proper_map(name, n):
    x, (y, mask) = normal(2, n, 12, 4).float(), AWKWARD[name](normal(0, n, 12, 4))
    rows, new = examples(x, torch.zeros_like(y), y, mask), examples(*(normal(seed, 12, 12, 4) for seed in range(3)))
    tuning = fit(rows)
    for each in (
        tuning,
        refit(tuning, new),
        refit(fit(new), rows),
    ):
        errors, root, widths = mapped(each, new)
        assert root.solve(errors).isfinite().all()
        assert root.log_det().isfinite().all()
        assert ((widths > 0) & (widths < math.inf)).all()


def test_only_features_on_the_grid_are_accepted_in_any_number():
    assert structured.accepts_features((3, 64, 64), (1, 64, 64))
    assert structured.accepts_features((64, 64, 3), (64, 64))
    assert structured.accepts_features((336, 321), (96, 321))
    assert not structured.accepts_features((12288,), (1, 64, 64))
    assert not structured.accepts_features((3, 64, 64), (3,))
