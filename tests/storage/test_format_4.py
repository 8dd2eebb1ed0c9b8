"""Heads, streams, checkpoints and pickles of format 4."""

import json

import pytest
import torch

from ccle_torch import ForecastStream, OnlineEllipsoid, PredictionEllipsoid
from ccle_torch.storage import parts
from tests.lightning_tools import fitted
from tests.storage.fixtures import ROUNDING, models_from, opened, stored
from tests.storage.test_format_3 import answers, loaded, model_answers, online_answers

STORED = stored(4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STORED["heads"])
def test_heads(name):
    case = STORED["heads"][name]
    found = answers(loaded(PredictionEllipsoid(), case), case["arguments"])
    torch.testing.assert_close(found, case["answers"], rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", stored(3)["heads"])
def test_an_older_head_can_be_stored_again(name):
    case, again = stored(3)["heads"][name], PredictionEllipsoid()
    again.load_state_dict(loaded(PredictionEllipsoid(), case).state_dict())
    torch.testing.assert_close(answers(again, case["arguments"]), case["answers"], rtol=1e-5, atol=1e-6)


def test_every_kind_of_part_is_in_a_fixture():
    found, files = set(), [stored(version) for version in (2, 3, 4)]
    for case in (case for file in files for case in file["heads"].values()):
        json.loads(case["state"]["layout"].numpy().tobytes(), object_hook=lambda node: found.add(node.get("$part")))
    pickles = [stored(3)["model"], *(case["pickle"] for file in files for case in file["frozen"].values())]
    pickled = b"".join(data.numpy().tobytes() for data in pickles)
    assert not [kind for kind in set(parts._KINDS) - found if kind.encode() not in pickled]


def test_an_online_head_with_repeated_rows_in_flight():
    case = STORED["online"]
    online = loaded(OnlineEllipsoid(PredictionEllipsoid()), case)
    torch.testing.assert_close(online_answers(online, case["rows"]), case["answers"])


def test_a_stream_with_ids_a_delay_and_sets_outstanding():
    case = STORED["stream"]
    stream, found = loaded(ForecastStream(), case), []
    for value, forecast in zip(case["values"], case["forecasts"], strict=True):
        asked = stream(forecast), stream.intervals(forecast), stream.intervals(forecast[1:], False, series=["b"])
        found += [torch.stack(sets.bounds()) for sets in asked]
        stream.observe(value)
    torch.testing.assert_close(found, case["answers"], rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("error:.*stale")
def test_a_checkpoint_a_saved_head_and_a_whole_model(tmp_path):
    models = models_from(STORED["files"], tmp_path)
    for model in (*models, opened(STORED["model"])):
        torch.testing.assert_close(model_answers(model, STORED["x"]), STORED["model_answers"], **ROUNDING)


def test_a_pickled_callback():
    model, _ = fitted(opened(STORED["callback"]))
    assert model.prediction_ellipsoid.alpha == 0.2


@pytest.mark.parametrize("name", STORED["frozen"])
def test_frozen_models(name):
    case = STORED["frozen"][name]
    torch.testing.assert_close(list(opened(case["pickle"])(STORED["x"])), case["outputs"], **ROUNDING)
