"""Heads, checkpoints and pickles of format 2. The files in fixtures/ must never be regenerated."""

import json
import lzma
import pickle

import pytest
import torch

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid, attach_head, load_calibrated
from ccle_torch.storage import parts
from tests.lightning_tools import Model
from tests.processes import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
with lzma.open(FIXTURES / "format_2.pt.xz") as file:
    STORED = torch.load(file, weights_only=True)
ROUNDING = {"rtol": 1e-3, "atol": 1e-3}  # the network's float32 rounding varies by processor


def answers(head, arguments):
    sets, each = head(**arguments), head.intervals(**arguments, alpha=0.25, simultaneous=False)
    others = (head.intervals(**arguments), each, head.union(**arguments))
    return [sets.center, sets.log_volume(), *(torch.stack(found.bounds()) for found in (sets, *others))]


def model_answers(model, x):
    return [
        torch.stack(call(x).bounds()) for call in (model.predict_sets, model.predict_intervals, model.predict_union)
    ]


def opened(data):
    return pickle.loads(data.numpy().tobytes())


@pytest.mark.parametrize("name", STORED["heads"])
def test_heads(name):
    case, head = STORED["heads"][name], PredictionEllipsoid()
    head.load_state_dict(case["state"])
    torch.testing.assert_close(answers(head, case["arguments"]), case["answers"], rtol=1e-5, atol=1e-6)


def test_every_kind_of_part_is_in_a_fixture():
    found = set()
    for case in STORED["heads"].values():
        json.loads(case["state"]["layout"].numpy().tobytes(), object_hook=lambda node: found.add(node.get("$part")))
    frozen = b"".join(case["pickle"].numpy().tobytes() for case in STORED["frozen"].values())
    assert not [kind for kind in set(parts._KINDS) - found if kind.encode() not in frozen]


def test_an_online_head_with_feedback_in_flight():
    case, online = STORED["online"], OnlineEllipsoid(PredictionEllipsoid())
    online.load_state_dict(case["state"])
    online.update(*case["rows"])
    x, p, _ = case["rows"]
    torch.testing.assert_close([online(x, p).radius, online.intervals(x, p, False).upper], case["answers"])


@pytest.mark.filterwarnings("error:.*stale")
def test_a_checkpoint_a_saved_head_and_a_whole_model(tmp_path):
    for name, data in STORED["files"].items():
        (tmp_path / name).write_bytes(data.numpy().tobytes())
    plain = Model.load_from_checkpoint(tmp_path / "model.ckpt")
    models = load_calibrated(Model, tmp_path / "model.ckpt"), attach_head(plain, tmp_path / "head.pt")
    for model in (*models, opened(STORED["pickles"]["model"])):
        torch.testing.assert_close(model_answers(model, STORED["x"]), STORED["model_answers"], **ROUNDING)


@pytest.mark.parametrize("name", STORED["sets"])
def test_pickled_sets(name):
    torch.testing.assert_close(
        torch.stack(opened(STORED["sets"][name]["pickle"]).bounds()), STORED["sets"][name]["bounds"]
    )


def test_a_pickled_callback():
    assert opened(STORED["pickles"]["callback"])._options.items() >= STORED["options"].items()


@pytest.mark.parametrize("name", STORED["frozen"])
def test_frozen_models(name):
    case = STORED["frozen"][name]
    torch.testing.assert_close(list(opened(case["pickle"])(STORED["x"])), case["outputs"], **ROUNDING)
