"""Two gloo processes on loopback, started by a parent: one saves alone, or both hold weights the parent lacks."""

import time
import warnings
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, OnExceptionCheckpoint
from lightning.pytorch.trainer.call import _interrupt

from ccle_torch import CCLECallback, load_calibrated
from ccle_torch.integration.distributed import meeting
from tests.lightning_tools import VAL, Model, assert_fresh, fitted, loader, trainer

FORKED = {"strategy": "ddp_fork", "devices": 2}


class Failing(Model):
    """Rank zero fails at its second step, while the other is busy with something that is no collective."""

    def __init__(self, saves_by_hand):
        super().__init__()
        self.saves_by_hand = saves_by_hand

    def on_train_batch_start(self, batch, batch_idx):
        if batch_idx == 1 and self.global_rank == 0:
            meeting.PATIENCE = 0.1
            if self.saves_by_hand:
                self.trainer.save_checkpoint("lone/by_hand.ckpt")
            error = OSError("rank zero failed")
            self.trainer.callbacks.append(OnExceptionCheckpoint("lone"))
            _interrupt(self.trainer, error)  # what a rank of plain DDP does next; after a fork only the parent would
            raise error
        if batch_idx == 1:
            deadline = time.monotonic() + 60
            while not list(Path("lone").glob("*.ckpt")) and time.monotonic() < deadline:
                time.sleep(0.02)
            Path("in time").write_text(str(time.monotonic() < deadline))
            raise OSError("rank one gave up")


def lone_save(by_hand):
    with pytest.raises(Exception, match=r"rank|Connection"):
        fitted(CCLECallback(), ModelCheckpoint("lone"), model=Failing(by_hand), **FORKED)
    (path,) = Path("lone").glob("*.ckpt")
    assert Path("in time").read_text() == "True"
    assert torch.load(path)["global_step"] == 1
    assert "ccle_torch" not in torch.load(path)
    path.unlink()


def parent_and_workers():
    saving = ModelCheckpoint("together", every_n_train_steps=3)
    model, _ = fitted(CCLECallback(), saving, **FORKED)
    assert_fresh(model)
    assert_fresh(load_calibrated(Model, saving.best_model_path))
    with pytest.warns(UserWarning, match="only the workers held"):
        trainer(CCLECallback(), **FORKED).validate(model, loader(VAL), ckpt_path=saving.best_model_path, verbose=False)
    assert_fresh(model)


def the_parent_can_predict(strategy):
    model, _ = fitted(strategy=strategy, devices=2, max_steps=3)
    assert_fresh(model)
    assert model.prediction_ellipsoid.calibration_rows == 101


if __name__ == "__main__":
    warnings.filterwarnings("error", ".*stale")
    lone_save(by_hand=False)
    lone_save(by_hand=True)
    parent_and_workers()
    the_parent_can_predict("ddp_notebook")
    the_parent_can_predict("ddp_spawn")
    Path("passed").touch()
