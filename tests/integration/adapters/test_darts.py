from pathlib import Path

import numpy as np
import pytest
import torch
from darts import TimeSeries
from darts.models import NLinearModel, RNNModel, TCNModel, TransformerModel
from darts.utils.data.torch_datasets.utils import PLModuleInput
from darts.utils.likelihood_models.torch import GaussianLikelihood, QuantileRegression

from ccle_torch import CCLECallback, attach_head, save_head
from tests.integration.adapters.tools import (
    HORIZON,
    PAST,
    QUIET,
    assert_covers,
    assert_covers_at_every_level,
    assert_predicts,
    library_example,
    passed_on,
    series,
)

TRAINING, VALIDATION = ([*map(TimeSeries.from_values, series(count, count))] for count in (100, 300))
TEST = series(600, 2)
HISTORY = torch.tensor(TEST[:, :PAST, None])


def own_prediction(model, steps, **options):
    forecasts = model.predict(steps, [*map(TimeSeries.from_values, TEST[:20, :PAST])], **options)
    return np.stack([forecast.values() for forecast in forecasts])


def test_the_manuals_example():
    names = {"training": TRAINING, "validation": VALIDATION, "past": HISTORY}
    found = library_example("darts", NLinearModel=NLinearModel, PLModuleInput=PLModuleInput, **names)
    model, sets = found["model"], found["sets"]
    assert_predicts(sets[:20], own_prediction(model, HORIZON))
    assert_covers_at_every_level(sets, TEST, 300)
    model.save("model.pt")
    save_head(model.model, "head.pt")
    loaded = attach_head(NLinearModel.load("model.pt").model, "head.pt")
    torch.testing.assert_close(loaded.predict_sets(PLModuleInput(HISTORY)).center, sets.center)


SMALL_TRANSFORMER = {"d_model": 4, "nhead": 1, "num_encoder_layers": 1, "num_decoder_layers": 1, "dim_feedforward": 4}


@pytest.mark.parametrize(
    ("kind", "options", "column"),
    [
        (TCNModel, {"output_chunk_length": HORIZON, "likelihood": QuantileRegression([0.1, 0.5, 0.9])}, 1),
        (
            TransformerModel,
            {"output_chunk_length": HORIZON, "likelihood": GaussianLikelihood(), **SMALL_TRANSFORMER},
            0,
        ),
    ],
)
def test_models_that_train_on_what_they_will_not_have(kind, options, column):
    model = kind(PAST, **options, n_epochs=1, pl_trainer_kwargs={"callbacks": [CCLECallback()], **QUIET})
    sets = model.fit(TRAINING, val_series=VALIDATION).model.predict_sets(PLModuleInput(HISTORY))
    own = own_prediction(model, HORIZON, predict_likelihood_parameters=True)
    assert_predicts(sets[:20], own[..., [column]])
    level, expected = (0.9, own[..., 2]) if column else (0.95, own[..., 0] + 1.644854 * own[..., 1])
    found = passed_on(model.model, PLModuleInput(HISTORY[:20]), level)
    np.testing.assert_allclose(found[..., 0], expected, rtol=1e-3, atol=1e-3)
    assert model.model.prediction_ellipsoid.ordered == "auto"  # each series gives one window
    assert_covers(sets.contains(torch.tensor(TEST[:, PAST:, None])), 300)


def test_a_recurrent_model_with_covariates_calibrates_its_deployed_step():
    def covariates(count):
        return [TimeSeries.from_values(np.sin(np.arange(PAST + HORIZON, dtype="float32")))] * count

    model = RNNModel(PAST, training_length=15, n_epochs=1, pl_trainer_kwargs={"callbacks": [CCLECallback()], **QUIET})
    model.fit(TRAINING, future_covariates=covariates(100), val_series=VALIDATION, val_future_covariates=covariates(300))
    known = torch.tensor(covariates(1)[0].values()).expand(600, -1, -1)
    query = PLModuleInput(HISTORY, historic_future_covariates=known[:, :PAST], future_covariates=known[:, PAST:])
    assert_predicts(model.model.predict_sets(query)[:20], own_prediction(model, 1, future_covariates=covariates(20)))
    last = torch.tensor(TEST[..., None])
    query = PLModuleInput(last[:, 3:-1], historic_future_covariates=known[:, 3:-1], future_covariates=known[:, -1:])
    assert_covers(model.model.predict_sets(query).contains(last[:, -1:]), 300)
    with pytest.raises(ValueError, match="PLModuleInput"):
        model.model.predict_sets(HISTORY)


def test_reloading_the_best_weights_brings_their_head():
    options = {"pl_trainer_kwargs": {"callbacks": [CCLECallback()], **QUIET}, "optimizer_kwargs": {"maximize": True}}
    model = NLinearModel(
        PAST, HORIZON, n_epochs=3, save_checkpoints=True, work_dir=".", **options
    )  # each epoch is worse
    model.fit(TRAINING, val_series=VALIDATION, load_best=True)
    (best,) = Path().rglob("best-epoch=0-*.ckpt")
    torch.testing.assert_close(model.model.state_dict(), torch.load(best, weights_only=False)["state_dict"])
    sets = model.model.predict_sets(PLModuleInput(HISTORY))
    assert_predicts(sets[:20], own_prediction(model, HORIZON))
    assert_covers(sets.contains(torch.tensor(TEST[:, PAST:, None])), 300)


def test_several_windows_of_one_series_are_ordered():
    model = NLinearModel(PAST, HORIZON, n_epochs=1, pl_trainer_kwargs={"callbacks": [CCLECallback()], **QUIET})
    model.fit(TRAINING, val_series=TimeSeries.from_values(TEST[:10].ravel()))
    assert model.model.prediction_ellipsoid.ordered is True
