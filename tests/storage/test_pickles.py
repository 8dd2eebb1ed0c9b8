"""Pickles name module paths and attributes. These were written by 4d47c80 and must never be regenerated."""

import pickle

import pytest
import torch

from ccle_torch import CCLECallback
from tests.lightning_tools import TEST, assert_same_sets, fitted
from tests.processes import ROOT

STORED = torch.load(ROOT / "tests" / "fixtures" / "format_1_pickles.pt", weights_only=True)
ROUNDING = {"rtol": 1e-3, "atol": 1e-3}  # the network's float32 rounding varies by processor


def opened(data):
    """The object in an old pickle, and the same after passing through a new one."""
    first = pickle.loads(data.numpy().tobytes())
    return first, pickle.loads(pickle.dumps(first))


def assert_members(sets, expected, **tolerances):
    torch.testing.assert_close({name: getattr(sets, name) for name in expected}, expected, **tolerances)


@pytest.mark.parametrize("name", STORED["heads"])
def test_heads(name):
    case = STORED["heads"][name]
    for head in opened(case["pickle"]):
        assert_members(head(**case["arguments"]), case["sets"])


@pytest.mark.parametrize("name", STORED["sets"])
def test_ellipsoids(name):
    case = STORED["sets"][name]
    for sets in opened(case["pickle"]):
        assert_members(sets, case["sets"])
        assert sets[1:].contains(sets.center[1:]).all()


def test_an_online_head():
    case = STORED["online"]
    for online in opened(case["pickle"]):
        assert_members(online(*case["arguments"][:2]), case["sets"])
        online.update(*case["arguments"])
        assert online.factor == pytest.approx(case["factor"])


def test_metrics():
    for metrics in opened(STORED["metrics"]["pickle"]):
        assert [float(metric.compute()) for metric in metrics] == pytest.approx(STORED["metrics"]["values"])


@pytest.mark.filterwarnings("error:.*stale")
@pytest.mark.parametrize("name", STORED["models"])
def test_calibrated_models(name):
    case = STORED["models"][name]
    for model in opened(case["pickle"]):
        assert_members(model.predict_sets(STORED["x"]), case["sets"], **ROUNDING)
        checkpoint = {"state_dict": model.state_dict()}
        model.on_save_checkpoint(checkpoint)
        assert "ccle_torch" in checkpoint


@pytest.mark.parametrize("name", STORED["frozen"])
def test_frozen_models(name):
    case = STORED["frozen"][name]
    for frozen in opened(case["pickle"]):
        torch.testing.assert_close(list(frozen(STORED["x"])), case["outputs"], **ROUNDING)


@pytest.mark.parametrize("name", STORED["callbacks"])
def test_callbacks_keep_their_options(name):
    expected, _ = fitted(CCLECallback(alpha=0.2, score="joint", tune=True, features="net.2"))
    model, _ = fitted(opened(STORED["callbacks"][name])[1])
    assert_same_sets(model.predict_sets(TEST[0]), expected.predict_sets(TEST[0]))
