"""Heads in files of their own, beside other loaders, and in checkpoints that are written again."""

import copy
import hashlib
import pickle
from fractions import Fraction
from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import AsyncCheckpointIO, TorchCheckpointIO

from ccle_torch import CCLECallback, attach_head, load_calibrated, save_head
from tests.lightning_tools import TEST, TRAIN, VAL, Model, assert_fresh, assert_same_sets, fitted, loader, trainer
from tests.processes import run_module

pytestmark = pytest.mark.filterwarnings("error:.*(stale|failed|final head)")


def twin_of(model):
    twin = Model()
    twin.load_state_dict(model.state_dict())
    return twin


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_a_head_travels_alone(precision):
    model, _ = fitted(CCLECallback(features=torch.square), precision=precision, max_epochs=1)
    save_head(model, "new/head.pt")
    assert list(torch.load("new/head.pt", weights_only=True)) == ["ccle_torch"]
    twin = twin_of(model)
    with pytest.raises(ValueError, match=r"attach_head\(model, path, features=...\)"):
        attach_head(twin, "new/head.pt")
    assert attach_head(twin, Path("new/head.pt"), features=torch.square) is twin
    assert_same_sets(twin.predict_sets(TEST[0]), model.predict_sets(TEST[0]), 0)
    other = Model()
    with pytest.raises(ValueError, match="other weights"):
        attach_head(other, "new/head.pt", features=torch.square)
    assert not hasattr(other, "predict_sets")
    assert other.dtype == torch.float32


def test_what_cannot_be_saved_or_attached():
    model, _ = fitted(max_epochs=1)
    save_head(model, "head.pt")
    before = Path("head.pt").read_bytes()
    model.net[0].bias.data += 1
    for value, message in ((model, "stale"), (Model(), "not calibrated"), ({}, "`model` must be a torch module")):
        with pytest.raises(ValueError, match=message):
            save_head(value, "head.pt")
    assert Path("head.pt").read_bytes() == before
    torch.save(model.state_dict(), "weights.pt")
    Path("cut.pt").write_bytes(before[:300])
    Path("text.pt").write_text("no head")
    for path, message in (("weights.pt", "no calibrated head"), ("cut.pt", "damaged"), ("text.pt", "damaged")):
        with pytest.raises(ValueError, match=message):
            attach_head(model, path)


class Marker:
    """Unpickling it makes a file."""

    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


class Library(Model):
    """Its checkpoints hold objects, and its loader decides on `weights_only`."""

    def on_save_checkpoint(self, checkpoint):
        checkpoint["settings"] = [Fraction(1, 3), Marker()]

    @classmethod
    def load_from_checkpoint(cls, path, **options):
        return super().load_from_checkpoint(path, weights_only=False, **options)


def test_a_librarys_checkpoint_and_loader():
    model, runner = fitted(CCLECallback(), ModelCheckpoint(), model=Library(), max_epochs=1)
    path = runner.checkpoint_callback.best_model_path
    assert_fresh(attach_head(twin_of(model), path))
    with pytest.raises(pickle.UnpicklingError):
        load_calibrated(Model, path)
    assert not Path("unpickled").exists()
    assert_fresh(load_calibrated(Library, path))
    assert_fresh(load_calibrated(Library, path, weights_only=False))


@pytest.mark.parametrize("when", ["validation", "fit_end"])
def test_loading_the_best_weights_back_brings_their_head(when):
    saving = ModelCheckpoint(monitor="val_loss", mode="max")
    model, _ = fitted(CCLECallback(calibrate_on=when), saving, max_epochs=3)
    final, head = copy.deepcopy(model.state_dict()), model.prediction_ellipsoid
    for loaded in (copy.deepcopy(model), model):
        loaded.load_state_dict(torch.load(saving.best_model_path)["state_dict"])
        assert loaded.prediction_ellipsoid is not head
        assert_fresh(pickle.loads(pickle.dumps(loaded)))
    model.load_state_dict(final)
    assert_fresh(model)


def test_best_weights_that_were_kept_in_memory():
    class Keeping(Model):
        def on_validation_end(self):
            if self.current_epoch == 1:
                self.best = copy.deepcopy(self.state_dict())

    model, _ = fitted(model=Keeping(), max_epochs=3)
    model.load_state_dict(model.best)
    assert_fresh(model)


def test_a_used_callback_is_read_with_weights_only():
    callback = CCLECallback(alpha=0.2, score="joint", unpack=(0, 1))
    fitted(callback, max_epochs=1)
    torch.save({"callbacks": [callback]}, "library.pt")
    (loaded,) = torch.load("library.pt", weights_only=True)["callbacks"]
    assert_fresh(fitted(loaded, max_epochs=1)[0], alpha=0.2, score="joint")
    assert_fresh(fitted(copy.deepcopy(CCLECallback(features=lambda x: x)), max_epochs=1)[0])


def late(*callbacks, **options):
    saving = ModelCheckpoint(options.pop("folder", "run"), monitor="val_loss", mode="max")
    fitted(CCLECallback(calibrate_on="fit_end"), saving, *callbacks, **options)
    return saving.best_model_path


class Signed(TorchCheckpointIO):
    """Keeps a signature in a file beside each checkpoint."""

    def signature(self, path):
        return hashlib.sha256(Path(path).read_bytes()).digest()

    def save_checkpoint(self, checkpoint, path, storage_options=None):
        super().save_checkpoint(checkpoint, path)
        Path(f"{path}.sum").write_bytes(self.signature(path))

    def load_checkpoint(self, path, *arguments, **options):
        assert Path(f"{path}.sum").read_bytes() == self.signature(path)
        return super().load_checkpoint(path, *arguments, **options)


class SignedWithItsPath(Signed):
    def signature(self, path):
        return super().signature(path) + str(path).encode()


class FillingUp(Signed):
    def save_checkpoint(self, checkpoint, path, storage_options=None):
        if "ccle_torch" in checkpoint:
            Path(path).write_bytes(b"half")
            raise OSError("No space left on device")
        super().save_checkpoint(checkpoint, path)


@pytest.mark.parametrize("wrap", [lambda plugin: plugin, AsyncCheckpointIO])
def test_files_are_rewritten_through_the_plugin(wrap):
    path = late(plugins=[wrap(Signed())])
    assert "ccle_torch" in Signed().load_checkpoint(path)
    assert len(list(Path("run").iterdir())) == 2
    assert_fresh(load_calibrated(Model, path))


@pytest.mark.parametrize("plugin", [FillingUp, SignedWithItsPath])
def test_a_failed_rewrite_leaves_the_file_as_it_was(plugin):
    with pytest.warns(UserWarning, match="left as it was"):
        path = late(plugins=[plugin()])
    assert "ccle_torch" not in plugin().load_checkpoint(path)
    assert len(list(Path("run").iterdir())) == 2


def test_a_file_system_that_is_not_local(tmp_path):
    path = late(folder=f"memory://{tmp_path.name}")
    assert_fresh(load_calibrated(Model, path))
    assert len(fsspec.filesystem("memory").find(tmp_path.name)) == 1


def test_another_runs_file_is_left_alone():
    path = late()
    before, saving = Path(path).read_bytes(), ModelCheckpoint("run", monitor="val_loss", mode="max")
    runner = trainer(CCLECallback(calibrate_on="fit_end", alpha=0.5), saving)
    with pytest.warns(UserWarning, match="Another run wrote it"):
        runner.fit(Model(), loader(TRAIN), loader(VAL), ckpt_path=path)
    assert Path(path).read_bytes() == before


def test_state_that_the_models_own_hooks_carry():
    class Shifted(Model):
        shift = 0.0

        def on_train_epoch_start(self):
            self.shift = float(self.current_epoch)

        def forward(self, x):
            return self.net(x) + self.shift * x[:, :2].sin()

        def on_save_checkpoint(self, checkpoint):
            checkpoint["shift"] = self.shift

        def on_load_checkpoint(self, checkpoint):
            self.shift = checkpoint["shift"]

    loaded = load_calibrated(Shifted, late(model=(model := Shifted())))
    assert (loaded.shift, model.shift) == (0, 1)
    assert_fresh(loaded)


def test_weights_that_cannot_be_matched_get_no_head():
    class Exporting(Model):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["state_dict"] = {key.upper(): value.half() for key, value in self.state_dict().items()}

    with pytest.warns(UserWarning, match="holds no head.*cannot be matched"):
        _, runner = fitted(CCLECallback(), ModelCheckpoint(), model=Exporting(), max_epochs=1)
    assert "ccle_torch" not in torch.load(runner.checkpoint_callback.best_model_path)


def test_ranks_that_save_alone_and_forked_workers():
    run_module("tests.lone_ranks", Path.cwd())
    assert Path("passed").exists()
