"""Saved heads open whole. The files in fixtures/ were written by format 1 and must never be regenerated."""

import pickle

import pytest
import torch
from torch import nn

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid, load_calibrated
from tests.lightning_tools import Model
from tests.processes import ROOT
from tests.reference import table

FIXTURES = ROOT / "tests" / "fixtures"
STORED = torch.load(FIXTURES / "format_1_heads.pt", weights_only=True)


def assert_members(sets, expected, **tolerances):
    torch.testing.assert_close({name: getattr(sets, name) for name in expected}, expected, **tolerances)


@pytest.mark.parametrize("name", STORED["heads"])
def test_format_1_heads(name):
    case, head = STORED["heads"][name], PredictionEllipsoid()
    head.load_state_dict(case["state"])
    for each in (head, pickle.loads(pickle.dumps(head))):
        assert_members(each(**case["arguments"]), case["sets"])


def test_format_1_online_state():
    case, online = STORED["online"], OnlineEllipsoid(PredictionEllipsoid())
    online.load_state_dict(case["state"])
    online.update(*case["update"])
    assert online.factor == pytest.approx(case["factor"])


@pytest.mark.filterwarnings("error:.*stale")
def test_format_1_checkpoint():
    expected = torch.load(FIXTURES / "format_1.ckpt", weights_only=True)["expected"]
    sets = load_calibrated(Model, FIXTURES / "format_1.ckpt").predict_sets(expected["x"])
    assert_members(sets, expected["sets"], rtol=1e-3, atol=1e-3)  # the network's float32 rounding varies by processor


def test_a_head_inside_a_module_survives_casts_and_loads_with_its_options():
    x, p, y = table(100)
    head = PredictionEllipsoid(alpha=0.2, score="joint").calibrate(x, p, y)
    expected, fresh = head(x, p).squared_radius, nn.Sequential(PredictionEllipsoid())
    fresh.load_state_dict(nn.Sequential(head).half().state_dict())
    assert torch.equal(fresh[0](x, p).squared_radius, expected)


def test_a_tuned_head_can_be_saved_before_it_is_calibrated():
    tuned, fresh, (x, p, y) = PredictionEllipsoid().tune(*table(200, seed=1)), PredictionEllipsoid(), table(100)
    fresh.load_state_dict(tuned.state_dict())
    assert torch.equal(fresh.calibrate(x, p, y)(x, p).center, tuned.calibrate(x, p, y)(x, p).center)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: state | {"format_version": torch.tensor(99)}, "newer"),
        (lambda state: state | {"layout": state["layout"][:-9]}, "damaged"),
        (lambda state: {k: v.float() if v.is_floating_point() else v for k, v in state.items()}, "edited or cast"),
        (lambda state: STORED["online"]["state"], "not that of a PredictionEllipsoid"),
    ],
)
def test_a_failed_load_keeps_the_calibration(spoil, message):
    x, p, y = table(100)
    head = PredictionEllipsoid().calibrate(x, p, y)
    before = head(x, p).radius
    with pytest.raises(ValueError, match=message):
        head.load_state_dict(spoil(STORED["heads"]["plain"]["state"]))
    assert torch.equal(head(x, p).radius, before)


@pytest.mark.parametrize(("score", "columns"), [("adjusted", 22), ("joint", 2)])
def test_the_documented_size(score, columns):
    state = PredictionEllipsoid(score=score).calibrate(*table(5000, k=20)).state_dict()
    size = sum(tensor.untyped_storage().nbytes() for tensor in state.values())
    assert size == pytest.approx(8 * 5000 * columns + 8 * 22**2 + 8 * (2500 * (2 + 1) + 256 * 2), rel=0.03)
