"""Heads, checkpoints and pickles of format 2."""

import pytest
import torch

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid
from tests.storage.fixtures import ROUNDING, models_from, opened, stored

STORED = stored(2)


def answers(head, arguments):
    sets, each = head(**arguments), head.intervals(**arguments, alpha=0.25, simultaneous=False)
    others = (head.intervals(**arguments), each, head.union(**arguments))
    return [sets.center, sets.log_volume(), *(torch.stack(found.bounds()) for found in (sets, *others))]


def model_answers(model, x):
    return [
        torch.stack(call(x).bounds()) for call in (model.predict_sets, model.predict_intervals, model.predict_union)
    ]


@pytest.mark.parametrize("name", STORED["heads"])
def test_heads(name):
    case, head = STORED["heads"][name], PredictionEllipsoid()
    head.load_state_dict(case["state"])
    torch.testing.assert_close(answers(head, case["arguments"]), case["answers"], rtol=1e-5, atol=1e-6)


def test_what_its_heads_cannot_answer_is_refused_by_name():
    case, head = next(iter(STORED["heads"].values())), PredictionEllipsoid()
    head.load_state_dict(case["state"])
    assert (head.ordered, head.delta) == ("auto", None)
    for question in ({"side": "upper"}, {"simultaneous": 0.5}):
        with pytest.raises(ValueError, match=r"format 2.*Calibrate again"):
            head.intervals(**case["arguments"], **question)


def test_an_online_head_with_feedback_in_flight():
    case, online = STORED["online"], OnlineEllipsoid(PredictionEllipsoid())
    online.load_state_dict(case["state"])
    online.update(*case["rows"])
    x, p, _ = case["rows"]
    torch.testing.assert_close([online(x, p).radius, online.intervals(x, p, False).upper], case["answers"])


@pytest.mark.filterwarnings("error:.*stale")
def test_a_checkpoint_a_saved_head_and_a_whole_model(tmp_path):
    models = models_from(STORED["files"], tmp_path)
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
