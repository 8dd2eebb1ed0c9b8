"""Heads, streams, checkpoints and pickles of format 3."""

import pytest
import torch

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid
from tests.storage.fixtures import ROUNDING, models_from, opened, stored

STORED = stored(3)


def answers(head, arguments):
    outputs = arguments["prediction"][0].numel()
    questions = [
        {},
        {"simultaneous": False, "alpha": 0.3},
        {"simultaneous": 0.6, "side": "upper"},
        {"project": torch.ones(outputs, outputs).tril()[-2:]},
    ]
    sets, found = head(**arguments), [head.intervals(**arguments, **question) for question in questions]
    levels = head.quantiles(**arguments, levels=[0.25, 0.5, 0.75])
    return [sets.center, sets.log_volume(), levels, *(torch.stack(each.bounds()) for each in found)]


def online_answers(online, rows):
    online.update(*rows)
    return [online(*rows[:2]).center, online(*rows[:2]).radius, online.intervals(*rows[:2], False).upper]


def model_answers(model, x):
    return [
        *(torch.stack(call(x).bounds()) for call in (model.predict_sets, model.predict_intervals)),
        model.predict_quantiles(x, [0.3, 0.7]),
    ]


def loaded(module, case):
    module.load_state_dict(case["state"])
    return module


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STORED["heads"])
def test_heads(name):
    case = STORED["heads"][name]
    found = answers(loaded(PredictionEllipsoid(), case), case["arguments"])
    torch.testing.assert_close(found, case["answers"], rtol=1e-5, atol=1e-6)


def test_an_online_head_that_has_moved_its_centre():
    case = STORED["online"]
    online = loaded(OnlineEllipsoid(PredictionEllipsoid(), recenter=False), case)
    torch.testing.assert_close(online_answers(online, case["rows"]), case["answers"])


@pytest.mark.filterwarnings("error:.*stale")
def test_a_checkpoint_a_saved_head_and_a_whole_model(tmp_path):
    models = models_from(STORED["files"], tmp_path, inverse_transform=torch.exp)
    for model in (*models, opened(STORED["model"])):
        torch.testing.assert_close(model_answers(model, STORED["x"]), STORED["model_answers"], **ROUNDING)


@pytest.mark.parametrize("name", STORED["sets"])
def test_pickled_sets(name):
    case = STORED["sets"][name]
    sets = opened(case["pickle"])
    torch.testing.assert_close(torch.stack(sets.bounds()), case["bounds"])
    assert not sets.is_unbounded.any()


def test_a_pickled_callback():
    assert opened(STORED["callback"])._options.items() >= STORED["options"].items()


@pytest.mark.parametrize("name", STORED["frozen"])
def test_frozen_models(name):
    case = STORED["frozen"][name]
    torch.testing.assert_close(list(opened(case["pickle"])(STORED["x"])), case["outputs"], **ROUNDING)
