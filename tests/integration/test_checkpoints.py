"""A head always belongs to the weights beside it."""

import copy
import math
import pickle
import random
import subprocess
import sys
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.tuner import Tuner
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils.data import DataLoader, TensorDataset

from ccle_torch import CCLECallback, CCLEMixin, PredictionEllipsoid, load_calibrated
from ccle_torch.integration import heads
from tests.lightning_tools import (
    TEST,
    TRAIN,
    VAL,
    Model,
    assert_fresh,
    assert_same_sets,
    fitted,
    loader,
    predict,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("error:.*(stale|Calibration failed)")


def saved_files():
    paths = sorted(Path().glob("**/*.ckpt"))
    assert paths
    return paths


@pytest.mark.parametrize("weights_only", [False, True])
def test_loading(weights_only):
    model, _ = fitted(CCLECallback(alpha=0.2), ModelCheckpoint(save_weights_only=weights_only))
    (path,) = saved_files()
    loaded = load_calibrated(Model, path, lr=0.5)
    assert loaded.lr == 0.5
    assert_same_sets(loaded.predict_sets(TEST[0]), model.predict_sets(TEST[0]), 0)
    assert not hasattr(Model.load_from_checkpoint(path, strict=True), "predict_sets")


def test_checkpoints_open_without_this_package():
    fitted(CCLECallback(features=lambda x: x), ModelCheckpoint())
    script = "import sys, torch; sys.modules['ccle_torch'] = None; print(*torch.load(sys.argv[1], weights_only=True))"
    keys = subprocess.run([sys.executable, "-c", script, saved_files()[0]], capture_output=True, text=True, check=True)
    assert {"state_dict", "ccle_torch"} <= set(keys.stdout.split())


def test_the_loader_asks_for_functions_by_name():
    model, _ = fitted(CCLECallback(features=lambda x: x.square(), unpack=lambda batch: batch), ModelCheckpoint())
    with pytest.raises(ValueError, match=r"load_calibrated\(Model, path, features=...\)"):
        load_calibrated(Model, saved_files()[0])
    loaded = load_calibrated(Model, saved_files()[0], features=torch.square)
    assert_same_sets(loaded.predict_sets(TEST[0]), model.predict_sets(TEST[0]))
    assert_same_sets(copy.deepcopy(model).predict_sets(TEST[0]), model.predict_sets(TEST[0]))
    with pytest.raises(ValueError, match="`features` was a function"):
        pickle.loads(pickle.dumps(model)).predict_sets(TEST[0])


class MixedFirst(CCLEMixin, Model):
    pass


class MixedLast(Model, CCLEMixin):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["mine"] = 7

    def on_load_checkpoint(self, checkpoint):
        self.mine = checkpoint["mine"]


@pytest.mark.parametrize("kind", [MixedFirst, MixedLast])
def test_the_mixin_and_the_users_own_hooks(kind):
    fitted(CCLECallback(), ModelCheckpoint(), model=kind())
    loaded = kind.load_from_checkpoint(saved_files()[0])
    assert_fresh(loaded)
    assert_fresh(pickle.loads(pickle.dumps(loaded)))
    assert kind is MixedFirst or loaded.mine == 7


def ema():
    if not hasattr(L.pytorch.callbacks, "WeightAveraging"):
        pytest.skip("This version of Lightning has no WeightAveraging.")
    return L.pytorch.callbacks.WeightAveraging(avg_fn=get_ema_avg_fn(0.7))


def swa():
    return StochasticWeightAveraging(0.05, swa_epoch_start=1, annealing_epochs=1)


SCHEDULES = {
    "every epoch": ({}, {}),
    "steps": ({"every_n_train_steps": 3}, {"max_epochs": 2, "num_sanity_val_steps": 0}),
    "mid-epoch end": ({"every_n_train_steps": 2, "save_weights_only": True}, {"max_steps": 6}),
    "sparse": ({"save_on_train_epoch_end": True}, {"check_val_every_n_epoch": 2, "num_sanity_val_steps": 0}),
    "within epochs": ({"save_on_train_epoch_end": False}, {"val_check_interval": 3}),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("averaging", "first"), [(None, True), (ema, True), (ema, False), (swa, True), (swa, False)])
def test_saved_and_final_heads_are_never_stale(schedule, averaging, first):
    saving, options = SCHEDULES[schedule]
    callbacks = [CCLECallback(), *([averaging()] if averaging else [])][:: 1 if first else -1]
    model, _ = fitted(*callbacks, ModelCheckpoint(save_top_k=-1, **saving), **{"max_epochs": 3} | options)
    assert_fresh(model)
    for path in saved_files():
        assert_fresh(load_calibrated(Model, path))


@pytest.mark.parametrize("averaging", [None, ema])
@pytest.mark.parametrize("weights_only", [False, True])
def test_testing_the_best_checkpoint(averaging, weights_only):
    saving = ModelCheckpoint(monitor="val_loss", mode="max", save_weights_only=weights_only)
    model, runner = fitted(CCLECallback(), saving, *([averaging()] if averaging else []), max_epochs=3)
    final = model.predict_sets(TEST[0])
    (figures,) = runner.test(model, loader(TEST), ckpt_path="best", verbose=False)
    assert_fresh(model)
    assert not torch.allclose(final.prediction, model.predict_sets(TEST[0]).prediction)
    assert figures["ccle/test_volume"] == pytest.approx(model.predict_sets(TEST[0]).volume().mean().item(), rel=1e-4)


def test_resuming_and_testing_in_a_new_trainer():
    fitted(CCLECallback(), ModelCheckpoint())
    (path,), tested, resumed = saved_files(), Model(), Model()
    trainer(CCLECallback()).test(tested, loader(TEST), ckpt_path=path, verbose=False)
    trainer(CCLECallback(), max_epochs=4).fit(resumed, loader(TRAIN), loader(VAL), ckpt_path=path)
    assert_fresh(tested)
    assert_fresh(resumed)


def test_the_tuner():
    model, runner = Model(), trainer(CCLECallback())
    Tuner(runner).lr_find(model, loader(TRAIN), loader(VAL), num_training=5, update_attr=False)
    runner.fit(model, loader(TRAIN), loader(VAL))
    assert_fresh(model)


def test_calibrating_only_at_the_end(monkeypatch):
    calls, original = [], heads.calibrate_on
    monkeypatch.setattr(heads, "calibrate_on", lambda *args: (calls.append(1), original(*args))[1])
    model, runner = fitted(CCLECallback(calibrate_on="fit_end"), ModelCheckpoint(save_last="link"), max_epochs=3)
    assert len(calls) == 1
    assert "ccle/val_size" in runner.callback_metrics
    assert_fresh(model)
    for path in saved_files():
        assert_fresh(load_calibrated(Model, path))


class Noisy(Model):
    """Draws from every generator, in evaluation too, and augments only in training."""

    def forward(self, x):
        return self.net(x) + 0 * (torch.rand(()) + random.random() + np.random.rand())

    def loss(self, batch):
        return super().loss(batch) * (1 + random.random() + np.random.rand())

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (batch[0] + torch.randn_like(batch[0]), batch[1]) if self.trainer.training else batch


@pytest.mark.parametrize("options", [{}, {"tune": True}])
def test_training_is_the_same_bit_for_bit(options):
    def train(*callbacks):
        L.seed_everything(0, verbose=False)
        model, generator = Noisy(), torch.Generator().manual_seed(0)
        runner = trainer(*callbacks, ModelCheckpoint(every_n_train_steps=3, save_top_k=-1), max_epochs=3)
        runner.fit(model, loader(TRAIN, shuffle=True, generator=generator), loader(VAL, generator=generator))
        return model.state_dict(), torch.rand(1), random.random(), np.random.rand()

    watched = train(CCLECallback(**options))
    assert_fresh(load_calibrated(Noisy, saved_files()[0]))
    torch.testing.assert_close(watched, train(), rtol=0, atol=0)


def test_replay_respects_the_limit_and_persistent_workers():
    model = Model()
    batches = DataLoader(TensorDataset(*VAL), batch_size=32, num_workers=1, persistent_workers=True)
    trainer(CCLECallback(), max_steps=6, limit_val_batches=2, val_check_interval=4).fit(model, loader(TRAIN), batches)
    assert_fresh(model, (VAL[0][:64], VAL[1][:64]))


def test_no_head_is_stored_where_replay_is_impossible():
    runner = trainer(CCLECallback(), ModelCheckpoint(every_n_train_steps=3), max_epochs=1, num_sanity_val_steps=0)
    model = Model()
    with pytest.warns(UserWarning, match="cannot be read again"):
        runner.fit(model, loader(TRAIN), (batch for batch in loader(VAL)))
    assert_fresh(model)
    with pytest.raises(ValueError, match="holds no calibrated head"):
        load_calibrated(Model, saved_files()[0])


def test_a_diverged_epoch_warns_and_the_run_goes_on():
    class Diverging(Model):
        def forward(self, x):
            return self.net(x) * (math.nan if self._trainer and self.current_epoch == 1 else 1)

    saving = ModelCheckpoint(monitor="ccle/val_size", save_top_k=-1)
    with pytest.warns(UserWarning, match="Calibration failed at step 8.*`prediction` has NaN"):
        model, _ = fitted(CCLECallback(), saving, model=Diverging(), max_epochs=3)
    assert_fresh(model)
    assert ["ccle_torch" in torch.load(path) for path in saved_files()] == [True, False, True]


@pytest.mark.parametrize(
    "change",
    [
        lambda model: trainer().fit(model, loader(TRAIN)),
        lambda model: model.load_state_dict(Model().state_dict()),
        lambda model: model.net[4].bias.data.add_(1e-3),
        lambda model: model.net[1].running_mean.add_(1),
        lambda model: model.half(),
    ],
)
def test_later_changes_are_reported(change):
    model, _ = fitted()
    model.predict_sets(TEST[0])
    change(model)
    with pytest.warns(UserWarning, match="stale"):
        assert model.predict_sets(TEST[0]).center.dtype == torch.float32


def test_a_stale_head_is_not_saved_without_the_callback():
    model, _ = fitted()
    with pytest.warns(UserWarning, match="stale"):
        trainer(ModelCheckpoint()).fit(model, loader(TRAIN))
    assert "ccle_torch" not in torch.load(saved_files()[0])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_follow_their_own_weights(duplicate):
    model, _ = fitted()
    expected, twin = model.predict_sets(TEST[0]), duplicate(model)
    model.load_state_dict(Model().state_dict())
    assert_same_sets(twin.predict_sets(TEST[0]), expected, 0)
    assert twin.to("cpu").double().predict_sets(TEST[0]).center.dtype == torch.float64


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precision(precision):
    model, runner = fitted(CCLECallback(), ModelCheckpoint(), precision=precision)
    dtype = model.net[0].weight.dtype
    with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16-mixed"):  # as the validation step ran
        known, new = (predict(model, x).to(dtype) for x in (VAL[0], TEST[0]))
    head = PredictionEllipsoid().calibrate(VAL[0].to(dtype), known, VAL[1])  # targets not rounded
    expected = head(TEST[0].to(dtype), new)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same_sets(model.predict_sets(TEST[0]), expected)
    assert_same_sets(load_calibrated(Model, saved_files()[0]).predict_sets(TEST[0]), model.predict_sets(TEST[0]), 0)
    (figures,) = runner.test(model, loader(TEST), verbose=False)
    assert figures["ccle/test_coverage"] == pytest.approx(expected.contains(TEST[1]).float().mean().item())


@pytest.mark.parametrize("whole", [True, False])
def test_compiled_models_with_hidden_features(whole):
    class Predicting(Model):
        def predict_step(self, batch, batch_idx):
            return self.predict_sets(batch[0])

    model = Predicting()
    if whole:
        model = torch.compile(model, backend="eager")
    else:
        model.net.compile(backend="eager")
    _, runner = fitted(CCLECallback(features="net.2"), model=model)
    plain, _ = fitted(CCLECallback(features="net.2"))
    assert_same_sets(model.predict_sets(TEST[0]), plain.predict_sets(TEST[0]))
    assert_same_sets(runner.predict(model, loader(TEST, 300))[0], plain.predict_sets(TEST[0]))


def test_gradients_and_training_after_validate():
    model = Model()
    trainer(CCLECallback()).validate(model, loader(VAL), verbose=False)
    x = TEST[0][:4].double().requires_grad_()
    model.double()
    assert torch.autograd.gradcheck(lambda x: (model.predict_sets(x).center, model.predict_sets(x).radius), x)
    assert_fresh(fitted(model=model.float())[0])


def a_float(tensors):
    return next(key for key, values in tensors.items() if values.is_floating_point() and values.any())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda stored: stored.update(format_version=99), "format version 99.*Upgrade"),
        (lambda stored: stored.pop("head"), "damaged"),
        (lambda stored: stored["head"].pop(a_float(stored["head"])), "damaged"),
        (lambda stored: stored["head"][a_float(stored["head"])].mul_(0.5), "checksum"),
    ],
)
def test_newer_and_damaged_heads(spoil, message):
    fitted(CCLECallback(), ModelCheckpoint())
    checkpoint, resumed = torch.load(saved_files()[0]), Model()
    spoil(checkpoint["ccle_torch"])
    torch.save(checkpoint, "spoiled.ckpt")
    with pytest.raises(ValueError, match=message):
        load_calibrated(Model, "spoiled.ckpt")
    with pytest.warns(UserWarning, match="This run goes on"):
        trainer(CCLECallback(), max_epochs=3).fit(resumed, loader(TRAIN), loader(VAL), ckpt_path="spoiled.ckpt")
    assert_fresh(resumed)
