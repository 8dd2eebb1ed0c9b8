import numpy as np
import pandas as pd
import pytest
import torch
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import DistributionLoss, MQLoss
from neuralforecast.models import LSTM, MLP, MLPMultivariate

from ccle_torch import CCLECallback, attach_head, save_head
from tests.integration.adapters.tools import (
    HORIZON,
    PAST,
    QUIET,
    assert_covers_at_every_level,
    assert_predicts,
    library_example,
    passed_on,
)

SMALL = {"h": HORIZON, "input_size": PAST, "max_steps": 2, "scaler_type": "robust", **QUIET}


def waves(count, length):
    rng, time = np.random.default_rng(count), np.arange(length)
    shape = 1 + 0.2 * np.cos(time + rng.uniform(0, 7, (count, 1))) + 0.05 * rng.normal(size=(count, length))
    return (10 ** rng.uniform(0, 2, (count, 1)) * shape).astype("float32")


def long_form(values):
    ids, time = np.indices(values.shape)
    return pd.DataFrame({"unique_id": ids.ravel(), "ds": time.ravel(), "y": values.ravel()})


def test_the_manuals_example():
    values = waves(500, 32)
    frame = long_form(values[:, :-HORIZON])
    found = library_example("neuralforecast", NeuralForecast=NeuralForecast, MLP=MLP, frame=frame)
    forecaster, sets = found["forecaster"], found["sets"]
    assert_predicts(sets, forecaster.predict().MLP.to_numpy().reshape(500, HORIZON))
    assert_covers_at_every_level(
        sets, values[:, -PAST - HORIZON :], forecaster.models[0].prediction_ellipsoid.calibration_rows
    )
    forecaster.save("saved")
    save_head(forecaster.models[0], "head.pt")
    loaded = attach_head(NeuralForecast.load("saved").models[0], "head.pt")
    torch.testing.assert_close(loaded.predict_sets(frame).center, sets.center)


def test_a_recurrent_model_with_future_variables_and_a_shorter_series():
    frame = long_form(waves(40, 30)).assign(season=lambda frame: np.cos(frame.ds))
    frame = frame[frame.ds >= 8 * (frame.unique_id == 3)]
    model = LSTM(
        **SMALL,
        recurrent=True,
        futr_exog_list=["season"],
        encoder_hidden_size=4,
        callbacks=[CCLECallback(ordered=False)],
    )
    forecaster = NeuralForecast([model], freq=1)
    forecaster.fit(frame[frame.ds < 26], val_size=HORIZON + 1)
    own = forecaster.predict(futr_df=frame[frame.ds >= 26].drop(columns="y")).LSTM.to_numpy().reshape(40, HORIZON)
    assert forecaster.models[0].prediction_ellipsoid.calibration_rows == 80
    assert_predicts(forecaster.models[0].predict_sets(frame.assign(y=frame.y.where(frame.ds < 26, 0))), own)


def test_quantiles_of_a_multivariate_model():
    frame, loss = long_form(waves(2, 120)), MQLoss(level=[80])
    model = MLPMultivariate(**SMALL, n_series=2, hidden_size=8, loss=loss, callbacks=[CCLECallback()])
    forecaster = NeuralForecast([model], freq=1)
    forecaster.fit(frame, val_size=80)
    own = forecaster.predict()
    median, high = (
        own[f"MLPMultivariate-{name}"].to_numpy().reshape(2, HORIZON).T[None] for name in ("median", "hi-80")
    )
    assert_predicts(forecaster.models[0].predict_sets(frame), median)
    np.testing.assert_allclose(passed_on(forecaster.models[0], frame, 0.9), high, rtol=1e-4, atol=1e-4)


def test_a_distribution_gives_its_quantiles():
    frame, loss = long_form(waves(60, 24)), DistributionLoss("Normal", level=[80])
    forecaster = NeuralForecast([MLP(**SMALL, hidden_size=8, loss=loss, callbacks=[CCLECallback()])], freq=1)
    forecaster.fit(frame, val_size=HORIZON)
    low, middle, high = (passed_on(forecaster.models[0], frame, level) for level in (0.1, 0.5, 0.9))
    assert ((low < middle) & (middle < high)).all()


def test_tuning_reads_only_the_training_period():
    forecaster = NeuralForecast(
        [MLP(**SMALL, hidden_size=8, callbacks=[CCLECallback(tune=True, ordered=False)])], freq=1
    )
    forecaster.fit(long_form(waves(90, PAST + 2 * HORIZON + 1)), val_size=HORIZON)
    head = forecaster.models[0].prediction_ellipsoid
    assert (head.tuning_report["tuning_rows"], head.calibration_rows) == (2 * 90 + 30, 60)


@pytest.mark.parametrize(("scaler", "size", "message"), [("standard", 4, "local_scaler_type"), (None, 0, "val_size")])
def test_refusals(scaler, size, message):
    forecaster = NeuralForecast([MLP(**SMALL, hidden_size=8, callbacks=[CCLECallback()])], 1, local_scaler_type=scaler)
    with pytest.raises(ValueError, match=f"MLP.*{message}"):
        forecaster.fit(long_form(waves(5, 30)), val_size=size)


def test_training_is_unchanged():
    weights = []
    for callbacks in ([], [CCLECallback()]):
        options = SMALL | {"max_steps": 4, "val_check_steps": 1, "scaler_type": "revin", "callbacks": callbacks}
        forecaster = NeuralForecast([LSTM(**options, recurrent=True, encoder_hidden_size=4)], freq=1)
        forecaster.fit(long_form(waves(40, 24)), val_size=HORIZON)
        weights.append(forecaster.models[0].state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.parametrize(("windows", "ordered"), [(1, "auto"), (2, True)])
def test_rows_are_ordered_if_a_series_gives_several(windows, ordered):
    forecaster = NeuralForecast([MLP(**SMALL, hidden_size=8, callbacks=[CCLECallback()])], freq=1)
    forecaster.fit(long_form(waves(60, 24)), val_size=HORIZON + windows - 1)
    assert forecaster.models[0].prediction_ellipsoid.ordered == ordered
