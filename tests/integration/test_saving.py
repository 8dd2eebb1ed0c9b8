"""Heads in files of their own, beside other loaders, and in checkpoints that are written again."""

import copy
import hashlib
import io
import itertools
import pickle
import threading
from fractions import Fraction
from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.io import AsyncCheckpointIO, TorchCheckpointIO

from ccle_torch import CCLECallback, attach_head, load_calibrated, save_head
from ccle_torch.integration.checkpoints import replacing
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


def test_a_plugin_that_ties_a_file_to_its_path():
    assert "ccle_torch" in SignedWithItsPath().load_checkpoint(late(plugins=[SignedWithItsPath()]))


def test_a_failed_rewrite_leaves_the_file_as_it_was():
    with pytest.warns(UserWarning, match="left as it was"):
        path = late(plugins=[FillingUp()])
    assert "ccle_torch" not in FillingUp().load_checkpoint(path)
    assert len(list(Path("run").iterdir())) == 2


def test_a_plugin_that_maps_the_file_that_it_overwrites():
    class Mapping(TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, path, storage_options=None):
            torch.save(checkpoint, path)

        def load_checkpoint(self, path):
            return torch.load(path, mmap=True)

    Path("run").mkdir()
    assert_fresh(load_calibrated(Model, late(plugins=[Mapping()])))


def test_a_plugin_that_keeps_checkpoints_elsewhere_by_name():
    kept = {}

    class Registry(TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, path, storage_options=None):
            kept[Path(path).name] = copy.deepcopy(checkpoint)

        def load_checkpoint(self, path):
            return copy.deepcopy(kept[Path(path).name])

        def remove_checkpoint(self, path):
            del kept[Path(path).name]

    name = Path(late(plugins=[Registry()])).name
    assert list(kept) == [name]
    assert "ccle_torch" in kept[name]


def test_a_checkpoint_that_a_thread_writes_late_holds_the_weights_of_its_head():
    trained = threading.Event()

    class Slow(TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, path, storage_options=None):
            assert trained.wait(60)
            super().save_checkpoint(checkpoint, path)

    callbacks = ModelCheckpoint("run", save_top_k=-1), LambdaCallback(on_train_end=lambda *_: trained.set())
    fitted(CCLECallback(), *callbacks, plugins=[AsyncCheckpointIO(Slow())])
    assert_fresh(load_calibrated(Model, "run/epoch=0-step=4.ckpt"))


class Flaky(TorchCheckpointIO):
    """Each write in turn succeeds ("."), is cut short ("c"), is refused ("r") or is interrupted half way ("i")."""

    def __init__(self, outcomes):
        self.outcomes = iter(outcomes)

    def save_checkpoint(self, checkpoint, path, storage_options=None):
        outcome = next(self.outcomes)
        if outcome == ".":
            return super().save_checkpoint(checkpoint, path)
        if outcome != "r":
            with fsspec.open(path, "wb") as file:
                file.write(b"half")
        raise KeyboardInterrupt if outcome == "i" else OSError("No space left on device")


@pytest.mark.parametrize("protocol", ["file://", "memory://"])
def test_whichever_writes_fail_a_good_copy_remains(protocol, tmp_path):
    for outcomes in map("".join, itertools.product(".cri", repeat=3)):
        path = f"{protocol}{tmp_path}/run{outcomes}/model.ckpt"
        replacing.replace(path, {"version": "old"})
        error = None
        try:
            replacing.replace(path, {"version": "new"}, Flaky(outcomes))
        except (OSError, KeyboardInterrupt) as raised:
            error = raised
        system, inner = fsspec.core.url_to_fs(path)
        files = {name: system.cat_file(name) for name in system.find(inner.removesuffix("model.ckpt"))}
        good = {name: torch.load(io.BytesIO(data))["version"] for name, data in files.items() if data != b"half"}
        if inner in good:
            assert (good[inner], len(files)) == ("old" if error else "new", 1) or isinstance(error, KeyboardInterrupt)
        else:
            ((spare, version),) = good.items()
            assert version == "new"
            assert isinstance(error, KeyboardInterrupt) or spare in str(error)


@pytest.mark.parametrize("spelling", [str, Path.as_uri])
def test_a_head_is_replaced_through_a_link_whole_or_not_at_all(spelling, monkeypatch):
    def fill_up(_, file):
        file.write(b"half")
        raise OSError("No space left on device")

    (model, _), target, link = fitted(max_epochs=1), Path("target.pt"), Path("link.pt").absolute()
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", fill_up)
        with pytest.raises(OSError, match="No space"):
            save_head(model, spelling(link))
    assert target.read_text() == "old"
    save_head(model, spelling(link))
    assert (link.is_symlink(), target.stat().st_mode & 0o777, len(list(Path().iterdir()))) == (True, 0o600, 2)
    assert_fresh(attach_head(twin_of(model), target))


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


def test_a_file_that_another_run_has_overwritten_is_left_alone():
    def overwrite(runner, _):
        path = runner.checkpoint_callback.best_model_path
        torch.save(torch.load(path) | {"state_dict": Model().state_dict()}, path)

    with pytest.warns(UserWarning, match="Another run wrote it"):
        path = late(LambdaCallback(on_train_end=overwrite))
    assert "ccle_torch" not in torch.load(path)


@pytest.mark.parametrize("options", [{"calibrate_on": "fit_end"}, {"tune": True}])
@pytest.mark.parametrize("folder", ["run", "run2"])
def test_files_from_before_a_restart_get_the_final_head_if_they_are_in_the_runs_folder(options, folder):
    def fit(folder, *callbacks, **arguments):
        saving = ModelCheckpoint(folder, "best", monitor="epoch", save_last=True, save_top_k=int(folder == "run"))
        runner = trainer(CCLECallback(**options), saving, *callbacks, max_epochs=3 if folder == "run" else 2)
        runner.fit(Model(), loader(TRAIN), loader(VAL), **arguments)

    with pytest.raises(ZeroDivisionError):
        fit("run", LambdaCallback(on_train_epoch_start=lambda runner, _: 1 / (runner.current_epoch - 2)))
    before = Path("run/best.ckpt").read_bytes()
    if folder == "run2":
        with pytest.warns(UserWarning, match="Another run wrote it"):
            fit(folder, ckpt_path="run/last.ckpt")
        assert Path("run/best.ckpt").read_bytes() == before
        return
    fit(folder, ckpt_path="run/last.ckpt")
    assert torch.load("run/best.ckpt")["epoch"] == 0
    for name in ("best", "last"):
        loaded = load_calibrated(Model, f"run/{name}.ckpt")
        loaded.predict_sets(TEST[0])  # a stale head's warning is an error here
        assert (loaded.prediction_ellipsoid.tuning_report is not None) == ("tune" in options)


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
