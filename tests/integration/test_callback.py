"""The main job with real Trainers: reading batches, calibrating, logging."""

import math
from collections import namedtuple

import lightning as L
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from ccle_torch import CCLECallback, CCLEMixin, Ellipsoids, PredictionEllipsoid, load_calibrated
from ccle_torch import head as head_module
from tests.lightning_tools import (
    TEST,
    TRAIN,
    VAL,
    Model,
    Steps,
    assert_fresh,
    assert_same_sets,
    data,
    fitted,
    loader,
    predict,
    trainer,
)

KEYS = "coverage volume log_volume size size_vs_ball empty_rate unbounded_rate rmse_raw rmse_corrected"


class Passive(Model):
    """Accepts any batch."""

    def validation_step(self, batch, batch_idx):
        pass


def validated(model, batches, **options):
    trainer(CCLECallback(**options)).validate(model, batches, verbose=False)
    return model


def batches_of(make, columns=VAL):
    return DataLoader([make(*row) for row in zip(*columns, strict=True)], batch_size=25)


@pytest.mark.filterwarnings("error:.*(stale|Calibration|calibration)")
@pytest.mark.parametrize("options", [{}, {"alpha": 0.3, "score": "joint", "ridge": 0.1, "min_volume": 0.2}])
def test_fit_attaches_the_head_of_all_validation_rows(options):
    model, _ = fitted(CCLECallback(**options))
    assert_fresh(model, **options)
    assert model.prediction_ellipsoid.calibration_rows == 101
    assert model.state_dict().keys() == Model().state_dict().keys()
    assert all(module.training for module in model.modules())
    assert not model.predict_sets(TEST[0]).center.requires_grad
    assert_same_sets(model.predict_sets(TEST[0].double().numpy()), model.predict_sets(TEST[0]))
    assert len(model.predict_sets(TEST[0][:0])) == 0
    assert (model.predict_sets(TEST[0], alpha=0.05).volume() >= model.predict_sets(TEST[0]).volume()).all()


def test_logged_figures_reach_tensorboard_and_match_the_sets(tmp_path, capsys):
    logger = TensorBoardLogger(tmp_path)
    model, runner = fitted(logger=logger)
    head = model.prediction_ellipsoid
    runner.test(model, loader(TEST))
    assert model.prediction_ellipsoid is head
    events = EventAccumulator(logger.log_dir).Reload()
    for key in KEYS.split():
        assert len(events.Scalars(f"ccle/val_{key}")) == 2
    sets, y = model.predict_sets(TEST[0]), TEST[1]
    ball_radius = (VAL[1] - predict(model, VAL[0])).norm(dim=1).sort().values[91]
    expected = {
        "coverage": sets.contains(y).float().mean(),
        "volume": sets.volume().mean(),
        "log_volume": sets.volume().log().mean(),
        "size": sets.volume().sqrt().mean(),
        "size_vs_ball": sets.volume().sqrt().mean() / (math.sqrt(math.pi) * ball_radius),
        "empty_rate": 0,
        "unbounded_rate": 0,
        "rmse_raw": (y - sets.prediction).square().mean().sqrt(),
        "rmse_corrected": (y - sets.center).square().mean().sqrt(),
    }
    for key, value in expected.items():
        assert [event.value for event in events.Scalars(f"ccle/test_{key}")] == pytest.approx([float(value)], rel=1e-4)
    assert set(events.Tags()["images"]) == {"ccle/val_sets", "ccle/test_sets"}
    assert set(events.Tags()["histograms"]) == {"ccle/val_sizes", "ccle/test_sizes"}
    assert f"coverage  {expected['coverage']:.3f} on 203 rows (95% interval" in capsys.readouterr().out


def test_validation_figures_are_out_of_sample():
    """With 35 useless features the correction fits its own 100 rows, and only harms others."""
    columns = torch.randn(100, 35, generator=torch.Generator().manual_seed(0)), data(100)[1]
    model = Passive()
    model.forward = lambda x: torch.ones(len(x), 2)
    (figures,) = trainer(CCLECallback(ridge=0.0)).validate(model, loader(columns), verbose=False)
    in_sample = (model.predict_sets(columns[0]).center - columns[1]).square().mean().sqrt()
    assert in_sample < figures["ccle/val_rmse_raw"] < figures["ccle/val_rmse_corrected"]


@pytest.mark.parametrize("features", ["prediction", None, "net.2", "embed", lambda x: x.square()])
def test_feature_choices(features):
    model = Model().eval()
    model.embed = lambda x: x[:, :1]
    choices = {"prediction": model.net, None: lambda x: None, "net.2": model.net[:3], "embed": model.embed}
    of = choices.get(features, features)
    validated(model, loader(VAL), features=features)
    head = PredictionEllipsoid().calibrate(of(VAL[0]), model(VAL[0]), VAL[1])
    assert_same_sets(model.predict_sets(TEST[0]), head(of(TEST[0]), model(TEST[0])), 1e-2)
    assert not model.net[2]._forward_hooks


Pair = namedtuple("Pair", "x y")


@pytest.mark.parametrize(
    ("make", "unpack"),
    [
        (Pair, None),
        (lambda x, y: {"target": y, "id": "a", "input": x}, None),
        (lambda x, y: {"sensor": x, "y": y}, None),
        (lambda x, y: {"a": x, "b": y}, ("a", "b")),
        (lambda x, y: (y, 0, x), [2, 0]),
        (lambda x, y: torch.cat([x, y]), lambda batch: (batch[:, :3], batch[:, 3:])),
    ],
)
def test_batch_forms(make, unpack):
    assert_fresh(validated(Passive(), batches_of(make), unpack=unpack))


@pytest.mark.parametrize("named", [False, True])
def test_several_inputs(named):
    class TwoInputs(Passive):
        def forward(self, left, right):
            return self.net(torch.cat([left, right], 1))

    def parts(x):
        return {"right": x[..., 1:], "left": x[..., :1]} if named else (x[..., :1], x[..., 1:])

    model = validated(TwoInputs(), batches_of(lambda x, y: (parts(x), y)), features="input")
    assert_same_sets(model.predict_sets(parts(TEST[0])), validated(Model(), loader(VAL)).predict_sets(TEST[0]))


class Structured(Passive):
    def forward(self, x):
        return {"mean": self.net(x), "sd": 0.1 + x[:, 0].abs()}


def test_structured_output_with_its_own_scale():
    model = validated(Structured(), loader(VAL), prediction="mean", scale=lambda output: output["sd"])
    head = PredictionEllipsoid().calibrate(VAL[0], predict(model, VAL[0]), VAL[1], scale=0.1 + VAL[0][:, 0].abs())
    assert_same_sets(
        model.predict_sets(TEST[0]), head(TEST[0], predict(model, TEST[0]), scale=0.1 + TEST[0][:, 0].abs())
    )


def test_a_squeezed_output_and_a_last_batch_of_one():
    class Squeezing(Passive):
        def forward(self, x):
            return self.net(x)[:, :1].squeeze()

    model = validated(Squeezing(), loader((VAL[0], VAL[1][:, :1]), batch_size=50))
    assert model.prediction_ellipsoid.calibration_rows == 101
    assert model.predict_sets(TEST[0][:1]).center.shape == (1,)


def test_steps_that_write_to_the_batch():
    class Careless(Model):
        def validation_step(self, batch, batch_idx):
            batch[0].mul_(3)
            batch[1].zero_()

    assert_fresh(validated(Careless(), loader(VAL)))


def test_original_units():
    model = validated(Model(), loader(VAL), inverse_transform=torch.exp)
    head = PredictionEllipsoid().calibrate(VAL[0], predict(model, VAL[0]).exp(), VAL[1].exp())
    assert_same_sets(model.predict_sets(TEST[0]), head(TEST[0], predict(model, TEST[0]).exp()))


def test_groups_from_batches_survive_a_checkpoint():
    def labels(x):
        return np.where(x[:, 0] > 0, "high", "low").tolist()

    def batches(columns):
        return batches_of(lambda x, y, g: {"x": x, "y": y, "site": g}, (*columns, labels(columns[0])))

    runner, model = trainer(CCLECallback(groups="site")), Passive()
    runner.validate(model, batches(VAL), verbose=False)
    runner.save_checkpoint("a.ckpt")
    head = PredictionEllipsoid().calibrate(VAL[0], predict(model, VAL[0]), VAL[1], groups=labels(VAL[0]))
    expected = head(TEST[0], predict(model, TEST[0]), groups=labels(TEST[0]))
    assert_same_sets(load_calibrated(Passive, "a.ckpt").predict_sets(TEST[0], groups=labels(TEST[0])), expected)
    (figures,) = runner.test(model, batches(TEST), verbose=False)
    assert figures["ccle/test_coverage"] == pytest.approx(expected.contains(TEST[1]).float().mean().item())


def test_intervals_and_unions_with_masks_and_weights():
    def extras(columns):
        x = columns[0]
        return {"mask": x[:, :2] < 1, "weights": x[:, 2].exp()}

    def make(x, y, seen, ratio):
        return {"x": x, "y": y.where(seen, math.nan), "seen": seen, "ratio": ratio}

    rows = data(400, 6)
    runner, model = trainer(CCLECallback(mask="seen", weights="ratio")), Passive()
    runner.validate(model, batches_of(make, (*rows, *extras(rows).values())), verbose=False)
    runner.save_checkpoint("a.ckpt")
    kept = extras(rows)["mask"].any(1)
    rows = rows[0][kept], rows[1][kept]
    head = PredictionEllipsoid().calibrate(rows[0], predict(model, rows[0]), rows[1], **extras(rows))
    x, given, arguments = TEST[0], extras(TEST), (TEST[0], predict(model, TEST[0]), 0.2)
    for calibrated in (model, load_calibrated(Passive, "a.ckpt")):
        assert_same_sets(calibrated.predict_sets(x, 0.2, **given), head(*arguments, **given))
        for simultaneous in (True, False):
            band = calibrated.predict_intervals(x, 0.2, simultaneous=simultaneous, **given)
            torch.testing.assert_close(band.upper, head.intervals(*arguments, simultaneous, **given).upper)
        union = calibrated.predict_union(x, 0.2, **given)
        torch.testing.assert_close(union.volume(), head.union(*arguments, **given).volume())


def test_components_reach_the_head():
    model = validated(Model(), loader(data(300, 5)), components=2, progress=False)
    assert (model.prediction_ellipsoid.components, model.prediction_ellipsoid.adaptive) == (2, True)
    assert len(model.predict_union(TEST[0])) == len(TEST[0])


def test_a_model_keeps_its_own_method():
    class Own(CCLEMixin, Model):
        def predict_intervals(self, x):
            return "its own"

    _, runner = fitted(CCLECallback(), ModelCheckpoint(), model=Own(), max_epochs=1)
    loaded = Own.load_from_checkpoint(runner.checkpoint_callback.best_model_path)
    assert loaded.predict_intervals(TEST[0]) == "its own"
    assert len(loaded.predict_union(TEST[0])) == len(TEST[0])


def test_a_model_with_no_forward_or_validation_step():
    class Bare(Model):
        forward, validation_step = L.LightningModule.forward, L.LightningModule.validation_step

    with pytest.raises(ValueError, match='forward="net"'):
        fitted(model=Bare())
    model, runner = fitted(CCLECallback(forward="net"), model=Bare())
    assert_fresh(model)
    assert "ccle/val_coverage" in runner.callback_metrics


@pytest.mark.parametrize("sanity", [0, 2])
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model, {"max_features": 2}, "3 columns.*hidden layer"),
        (Model, {"features": "net.9"}, r"names nothing.*net\.0, net\.1"),
        (Structured, {}, r"keys \['mean', 'sd'\].*`prediction=`"),
        (Structured, {"prediction": "mu"}, "`prediction` asks for 'mu'"),
        (Model, {"prediction": lambda output: output[:, :1]}, "nothing is broadcast"),
        (Model, {"unpack": lambda batch: batch[0]}, r"must return \(inputs, target\)"),
        (Model, {"calibration_loader": 1}, "not among the 1 validation loaders"),
    ],
)
def test_options_that_do_not_fit_are_refused_before_training(model, options, message, sanity):
    runner = trainer(CCLECallback(**options), num_sanity_val_steps=sanity)
    with pytest.raises(ValueError, match=message):
        runner.fit(model(), loader(TRAIN), loader(VAL))
    assert runner.global_step == 0


def test_options_found_wrong_only_after_training_do_not_cost_the_run():
    runner = trainer(CCLECallback(max_features=2), ModelCheckpoint(), max_epochs=1, num_sanity_val_steps=0)
    with pytest.warns(UserWarning, match="Calibration failed.*hidden layer"):
        runner.fit(Model(), loader(TRAIN), (batch for batch in loader(VAL)))
    assert torch.load(runner.checkpoint_callback.best_model_path)["global_step"] == 4


def test_missing_steps_say_what_to_do():
    model = Model()
    with pytest.raises(ValueError, match="Pass validation data"):
        trainer(CCLECallback()).fit(model, loader(TRAIN))
    with pytest.raises(ValueError, match=r"not calibrated.*trainer\.validate"):
        model.predict_sets(TEST[0])
    with pytest.raises(ValueError, match="not calibrated"):
        trainer(CCLECallback()).test(Model(), loader(TEST))
    with pytest.raises(ValueError, match="Pass `unpack`"):
        validated(Passive(), loader((*VAL, VAL[1])))
    for option in (
        {"features": 3},
        {"unpack": (0, 1, 2)},
        {"calibrate_on": "end"},
        {"calibration_loader": -1},
        {"calibration_loader": iter([])},
    ):
        with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
            CCLECallback(**option)


def test_a_failed_validate_keeps_the_head():
    model, target = validated(Model(), loader(VAL)), TEST[1].clone()
    target[40] = math.nan
    with pytest.raises(ValueError, match="1 of 203 rows, first in row 40"):
        validated(model, loader((TEST[0], target)))
    assert_fresh(model)
    with pytest.warns(UserWarning, match="Dropped 1 rows"):
        validated(model, loader((TEST[0], target)), drop_nonfinite=True)
    assert model.prediction_ellipsoid.calibration_rows == 202


def selection_warnings(recorded):
    return [warning for warning in recorded if "help to choose the weights" in str(warning.message)]


@pytest.mark.parametrize(
    "chooser", [lambda: EarlyStopping("val_loss"), lambda: ModelCheckpoint(monitor="ccle/val_size")]
)
def test_choosing_weights_on_calibration_rows_warns_once(chooser, recwarn):
    callback = chooser()
    fitted(CCLECallback(), callback, max_epochs=3)
    assert len(selection_warnings(recwarn)) == 1
    assert getattr(callback, "best_model_score", None) or callback.best_score < math.inf


@pytest.mark.parametrize("how", ["loader", "index", "method"])
def test_separate_calibration_rows(how, recwarn):
    rows, model = data(77, 9), Model()
    model.held_out = lambda: loader(rows)
    callback = CCLECallback(calibration_loader={"loader": loader(rows), "index": 1, "method": "held_out"}[how])
    stopping = EarlyStopping("val_loss/dataloader_idx_0" if how == "index" else "val_loss")
    trainer(callback, stopping).fit(
        model, loader(TRAIN), [loader(VAL), loader(rows)] if how == "index" else loader(VAL)
    )
    assert_fresh(model, rows)
    assert not selection_warnings(recwarn)


def test_a_calibration_loader_needs_no_validation_data():
    model = Model()
    trainer(CCLECallback(calibration_loader=loader(VAL))).fit(model, loader(TRAIN))
    assert_fresh(model)


def test_calibrating_on_the_training_set_warns():
    batches = loader(TRAIN)
    with pytest.warns(UserWarning, match="are the training rows"):
        trainer(CCLECallback()).fit(Model(), batches, batches)


def test_low_test_coverage_warns_and_each_loader_is_measured(recwarn):
    model, runner = fitted()
    results = runner.test(model, [loader(TEST), loader((TEST[0], TEST[1] + 1))], verbose=False)
    (warning,) = [str(warning.message) for warning in recwarn if "chance" in str(warning.message)]
    assert "test loader 1" in warning
    assert results[0]["ccle/test_coverage"] > 0.8 > results[0]["ccle/test_coverage/loader_1"]


@pytest.mark.parametrize("columns", [TEST, TEST[:1]])
def test_predict_can_return_sets(columns):
    model, runner = fitted(CCLECallback(return_sets=True))
    batches = runner.predict(model, loader(columns))
    assert all(isinstance(sets, Ellipsoids) for sets in batches)
    torch.testing.assert_close(torch.cat([sets.center for sets in batches]), model.predict_sets(TEST[0]).center)
    assert "predict_step" not in vars(model)


def test_the_standalone_package():
    class Standalone(Steps, pytorch_lightning.LightningModule):
        pass

    saving = pytorch_lightning.callbacks.ModelCheckpoint(every_n_train_steps=3)
    model, _ = fitted(CCLECallback(), saving, model=Standalone(), trainer_class=pytorch_lightning.Trainer)
    assert_fresh(model)
    assert_fresh(load_calibrated(Standalone, saving.best_model_path))


@pytest.mark.parametrize("options", [{"tune": True}, {"adaptive": True, "progress": False}])
def test_tuning_runs_once_on_other_rows_and_reaches_checkpoints(options, monkeypatch):
    calls, original = [], head_module.tuned_model

    def tuned_model(rows, holdout, options):
        calls.append((rows.features, holdout.features))
        return original(rows, holdout, options)

    monkeypatch.setattr(head_module, "tuned_model", tuned_model)
    train, val, model = data(600, 4), data(300, 5), Model()
    saving = ModelCheckpoint(monitor="val_loss", mode="max", save_last=True)
    runner = trainer(CCLECallback(**options), saving, max_epochs=3)
    runner.fit(model, loader(train), loader(val))
    paths = saving.best_model_path, saving.last_model_path
    runner.test(model, loader(TEST), ckpt_path="best", verbose=False)
    ((rows, held),) = calls
    assert torch.equal(rows, train[0])
    kept = ~torch.isin(val[0][:, 0], held[:, 0])
    assert kept.sum() == 200
    for loaded in (model, *(load_calibrated(Model, path) for path in paths)):
        head = PredictionEllipsoid()
        head.load_state_dict(loaded.prediction_ellipsoid.state_dict())
        assert head.tuning_report
        assert head.adaptive == ("adaptive" in options)
        head.calibrate(val[0][kept], predict(loaded, val[0][kept]), val[1][kept])
        assert_same_sets(loaded.predict_sets(TEST[0]), head(TEST[0], predict(loaded, TEST[0])), 1e-3)


def test_validating_other_weights_tunes_again_on_the_training_rows():
    saving = ModelCheckpoint(monitor="val_loss", mode="max")
    model, runner = fitted(CCLECallback(tune=True), saving, max_epochs=3)
    report = model.prediction_ellipsoid.tuning_report
    runner.validate(model, loader(VAL), ckpt_path="best", verbose=False)
    head = model.prediction_ellipsoid
    assert head.tuning_report != report
    assert (head.tuning_report["tuning_rows"], head.calibration_rows) == (128 + 33, 68)


def test_adaptive_validate_splits_its_rows():
    head = validated(Model(), loader(data(300, 5)), adaptive=True, progress=False).prediction_ellipsoid
    assert head.calibration_rows == 150
    assert head.tuning_report


@pytest.mark.filterwarnings("ignore:Dropped", "error:Tuning failed")
@pytest.mark.parametrize("options", [{}, {"clusters": 2}, {"ordered": True}])
def test_dropped_rows_leave_the_tuned_head_of_the_others(options):
    x, y = data(400, 5)
    finite = torch.arange(400) % 7 > 0
    columns = (x, y.where(finite[:, None], torch.nan), *[torch.arange(400) // 5] * ("clusters" in options))
    dropping = validated(Model(), loader(columns), tune=True, drop_nonfinite=True, **options)
    without = validated(Model(), loader([column[finite] for column in columns]), tune=True, **options)
    assert dropping.prediction_ellipsoid.tuning_report
    assert_same_sets(dropping.predict_sets(TEST[0]), without.predict_sets(TEST[0]))
