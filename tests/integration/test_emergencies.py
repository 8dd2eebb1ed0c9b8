"""No emergency save waits for a calibration, and a warning that is made an error costs no checkpoint."""

import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.trainer.connectors import signal_connector
from torch.utils.data import WeightedRandomSampler

from ccle_torch import CCLECallback, CoverageWarning
from tests.lightning_tools import TRAIN, VAL, Model, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*(no head|not empty)")


def fit_until(stop, *callbacks, during_calibration=False, **options):
    """Stops a fit, and returns the passes made between then and the first file's being written."""
    passes = []

    class Stopping(Model):
        def forward(self, x):
            if during_calibration and self.global_step == 4 and not passes:
                self.stop()
            elif passes and not list(Path().rglob("*.ckpt")):
                passes.append(1)
            return self.net(x)

        def on_train_batch_end(self, *_):
            if self.global_step == 6:
                self.stop()

        def stop(self):
            passes.append(1)
            stop()

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    runner = trainer(CCLECallback(calibration_loader=loader(VAL, 8)), *callbacks, **options)
    try:
        runner.fit(Stopping(), loader(TRAIN), loader(VAL))
    except (KeyError, SystemExit):
        assert runner.interrupted
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    (file,) = Path().rglob("*.ckpt")
    assert torch.load(file)["global_step"] >= 4
    return len(passes) - 1


def saving():
    return LambdaCallback(on_exception=lambda trainer, *_: trainer.save_checkpoint("stopped.ckpt"))


def interrupt():
    raise KeyboardInterrupt


def terminate():
    signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("stop", [lambda: {}["key"], interrupt, terminate])
def test_a_save_after_an_exception_or_a_signal(stop):
    assert fit_until(stop, saving()) == 0


def test_sigterm_ends_a_calibration_that_is_under_way():
    assert fit_until(terminate, saving(), during_calibration=True) == 0


def test_the_save_before_slurm_requeues(monkeypatch):
    requeued = []
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setattr(signal_connector, "call", lambda command: requeued.append(command) or 0)
    assert fit_until(lambda: signal.raise_signal(signal.SIGUSR1), plugins=[SLURMEnvironment()]) == 0
    assert requeued


@pytest.mark.filterwarnings("error::ccle_torch.CoverageWarning")
@pytest.mark.parametrize(("options", "step"), [({}, 4), ({"calibrate_on": "fit_end"}, 8)])
def test_a_warning_made_an_error_is_raised_once_the_checkpoint_is_written(options, step):
    unfair, checkpoints = loader(VAL, sampler=WeightedRandomSampler(VAL[0][:, 0].exp(), 101)), ModelCheckpoint()
    runner = trainer(CCLECallback(**options), checkpoints)
    with pytest.raises(CoverageWarning, match="WeightedRandomSampler"):
        runner.fit(Model(), loader(TRAIN), unfair)
    assert torch.load(checkpoints.best_model_path)["global_step"] == runner.global_step == step


def test_a_signal_while_other_weights_are_calibrated_saves_the_runs_own():
    class Averaging(Model):
        def on_save_checkpoint(self, checkpoint):
            if not seen:
                checkpoint["state_dict"] = checkpoint["state_dict"] | {"net.4.bias": torch.full((2,), 7.0)}

        def forward(self, x):
            if self.net[4].bias[0] == 7:
                seen.append(1)
                signal.raise_signal(signal.SIGUSR2)
            return self.net(x)

    def save(*_):
        runner.save_checkpoint("signalled.ckpt")

    seen, model, runner = [], Averaging(), trainer(CCLECallback(), max_epochs=1)
    runner.fit(model, loader(TRAIN), loader(VAL))
    before = signal.signal(signal.SIGUSR2, save)
    try:
        with pytest.warns(UserWarning, match="told to stop"):
            runner.save_checkpoint("averaged.ckpt")
    finally:
        assert signal.signal(signal.SIGUSR2, before) is save
    assert len(seen) == 1  # the other batches were not waited for
    torch.testing.assert_close(torch.load("signalled.ckpt")["state_dict"], model.state_dict(), rtol=0, atol=0)
