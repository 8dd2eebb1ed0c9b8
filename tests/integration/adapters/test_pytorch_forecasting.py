import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_forecasting import DecoderMLP, DeepAR, NHiTS, TemporalFusionTransformer, TimeSeriesDataSet
from pytorch_forecasting.data import EncoderNormalizer, MultiNormalizer, NaNLabelEncoder
from pytorch_forecasting.metrics import CrossEntropy

from ccle_torch import CCLECallback, attach_head, save_head
from ccle_torch.integration.adapters.pytorch_forecasting import is_ordered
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
from tests.lightning_tools import trainer

VALUES = series(1100, 0)
FRAME = pd.DataFrame(
    {"id": np.arange(1100).repeat(PAST + HORIZON), "t": np.tile(np.arange(PAST + HORIZON), 1100), "v": VALUES.ravel()}
).assign(w=lambda frame: 3 * frame.v + 1 + np.cos(frame.t))


def datasets(frame=FRAME, target="v", last=1100, **options):
    """Training, validation and future rows; the last repeat their latest value where the target would be."""
    options.setdefault("target_normalizer", EncoderNormalizer())
    targets = [target] if isinstance(target, str) else target
    training = TimeSeriesDataSet(
        frame[frame.id < 200],
        time_idx="t",
        target=target,
        group_ids=["id"],
        max_encoder_length=PAST,
        max_prediction_length=HORIZON,
        time_varying_unknown_reals=targets,
        categorical_encoders={name: NaNLabelEncoder().fit(frame.id) for name in ("id", "__group_id__id")},
        **options,
    )
    future = frame[frame.id.between(500, last)].copy()
    future[targets] = future[targets].where(future.t < PAST).ffill()
    parts = frame[frame.id.between(200, 499)], future
    return training, *(TimeSeriesDataSet.from_dataset(training, part, stop_randomization=True) for part in parts)


def validated(model, validation, future):
    trainer(CCLECallback()).validate(model, validation.to_dataloader(False), verbose=False)
    return next(iter(future.to_dataloader(False, len(future))))[0]


def test_the_manuals_example():
    names = dict(zip(("training", "validation", "future"), datasets(), strict=True))
    found = library_example("pytorch-forecasting", TemporalFusionTransformer=TemporalFusionTransformer, **names)
    model, sets = found["model"], found["sets"]
    assert_predicts(sets, model.predict(names["future"], trainer_kwargs=dict(QUIET)))
    assert_covers_at_every_level(sets, VALUES[500:], 300)
    own = model.to_quantiles(model.eval()(found["x"]))[..., model.loss.quantiles.index(0.9)]
    torch.testing.assert_close(passed_on(model, found["x"], 0.9), own)
    joined = model.predict_sets(names["future"].to_dataloader(train=False, batch_size=250))
    torch.testing.assert_close(joined.center, sets.center, rtol=1e-3, atol=1e-3)
    save_head(model, "head.pt")
    runner = trainer(CCLECallback())
    runner.strategy.connect(model)
    runner.save_checkpoint("model.ckpt")
    twin = TemporalFusionTransformer.load_from_checkpoint("model.ckpt", weights_only=False)
    torch.testing.assert_close(attach_head(twin, "head.pt").predict_sets(found["x"]).center, sets.center)


def test_deepar_is_not_fed_the_truth():
    training, validation, future = datasets()
    model = DeepAR.from_dataset(training, hidden_size=4, rnn_layers=1)
    x = validated(model, validation, future)
    torch.manual_seed(1)
    sets = model.predict_sets(x)
    assert_covers_at_every_level(sets, VALUES[500:], 300)
    errors = (sets.prediction - model.predict(future, trainer_kwargs=dict(QUIET))) / x["target_scale"][:, 1:]
    assert errors.square().mean().sqrt() < 0.3  # two means of 100 paths with about unit spread
    assert (passed_on(model, x, 0.1) < sets.prediction).all()


def test_several_targets_on_a_log_scale():
    normalizer = MultiNormalizer([EncoderNormalizer(transformation="log"), EncoderNormalizer()])
    training, validation, future = datasets(target=["v", "w"], last=530, target_normalizer=normalizer)
    model = NHiTS.from_dataset(training, hidden_size=8)
    x = validated(model, validation, future)
    assert_predicts(model.predict_sets(x), torch.stack(model.predict(future, trainer_kwargs=dict(QUIET)), 2))


def test_ragged_horizons_are_masked():
    frame = FRAME[FRAME.t < PAST + 1 + FRAME.id % HORIZON]
    options = {"min_prediction_length": 1, "time_varying_known_reals": ["t"]}
    training = datasets(frame, last=501, **options)[0]
    validation, test = (
        TimeSeriesDataSet.from_dataset(training, part, stop_randomization=True, min_prediction_idx=PAST).filter(
            lambda index: (index.time_idx_first_prediction == PAST) & (index.time_idx_last == PAST + index.id % HORIZON)
        )
        for part in (frame[frame.id.between(200, 499)], frame[frame.id >= 500])
    )
    model = DecoderMLP.from_dataset(training, hidden_size=4)
    x = validated(model, validation, test)
    assert set(x["decoder_lengths"].tolist()) == {1, 2, 3, 4}
    padding = torch.arange(HORIZON) >= x["decoder_lengths"][:, None]
    assert_covers(model.predict_sets(x).contains(x["decoder_target"].masked_fill(padding, 1e6)), 300)


def test_a_constant_history_does_not_swamp_the_others():
    frame = FRAME.assign(v=FRAME.v.where((FRAME.id % 25 > 0) | (FRAME.t >= PAST), 0))
    sizes = []
    for training, validation, future in (datasets(last=520), datasets(frame, last=520)):
        torch.manual_seed(0)
        model = NHiTS.from_dataset(training, hidden_size=8)
        x = validated(model, validation, future)
        sizes.append(model.predict_sets(x).size()[1:].median())
    assert sizes[1] < 30 * sizes[0]


def test_classes_are_refused():
    frame = FRAME[FRAME.id < 5].assign(v=lambda frame: (frame.t % 3).astype(str))
    training = TimeSeriesDataSet(frame, "t", "v", ["id"], max_encoder_length=PAST, time_varying_known_reals=["t"])
    model = DecoderMLP.from_dataset(training, loss=CrossEntropy())
    with pytest.raises(ValueError, match=r"DecoderMLP.*classes"):
        validated(model, training, training)


@pytest.mark.parametrize("one_each", [False, True])
def test_rows_are_ordered_if_a_series_gives_several(one_each):
    frame = pd.DataFrame({"id": np.arange(3).repeat(20), "t": np.tile(np.arange(20), 3), "v": np.arange(60.0)})
    data = TimeSeriesDataSet(frame, "t", "v", ["id"], max_encoder_length=PAST, predict_mode=one_each)
    assert is_ordered(None, data.to_dataloader(train=False)) != one_each
