"""A head comes from the rows that the present run names, however its loops read them."""

import math

import lightning as L
import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader

from ccle_torch import CCLECallback
from tests.lightning_tools import TEST, TRAIN, VAL, Model, assert_fresh, data, fitted, loader, predict, trainer

pytestmark = pytest.mark.filterwarnings("error:.*(stale|failed)")


class Sites(L.LightningDataModule):
    """Its rows are `data(101, seed)`, for a seed that depends on the epoch, once its transfer hook has halved them."""

    def __init__(self, seed):
        super().__init__()
        self.seed = seed

    def train_dataloader(self):
        return loader((2 * TRAIN[0], TRAIN[1]))

    def val_dataloader(self):
        x, y = data(101, self.seed(self.trainer.current_epoch))
        return loader((2 * x, y))

    held_out = val_dataloader

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] / 2, batch[1]


def test_a_named_loader_is_asked_of_each_data_module():
    model, runner = Model(), trainer(CCLECallback(calibration_loader="held_out"))
    runner.fit(model, Sites(lambda _: 5))
    runner.validate(model, Sites(lambda _: 6), verbose=False)
    assert_fresh(model, data(101, 6))


@pytest.mark.parametrize("choice", [None, "held_out"])
def test_reloaded_loaders_give_the_last_epochs_rows(choice):
    model, options = Model(), {"max_epochs": 3, "check_val_every_n_epoch": 2, "reload_dataloaders_every_n_epochs": 1}
    trainer(CCLECallback(calibration_loader=choice), **options).fit(model, Sites(lambda epoch: 10 + epoch))
    assert_fresh(model, data(101, 12))


@pytest.mark.parametrize("choice", [None, "held_out"])
def test_a_replay_keeps_its_own_data_modules_hooks(choice):
    model, runner = Model(), trainer(CCLECallback(calibration_loader=choice))
    runner.fit(model, Sites(lambda _: 5))
    model.net[0].bias.data += 0.1
    runner.test(model, loader(TEST), verbose=False)
    assert_fresh(model, data(101, 5))


def test_a_replay_does_not_augment():
    class Augmenting(Model):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + self.training * torch.randn_like(batch[0]), batch[1]

    assert_fresh(fitted(CCLECallback(calibrate_on="fit_end"), model=Augmenting(), max_epochs=1)[0])


class Drawing(Model):
    """Its steps take two batches each."""

    def validation_step(self, dataloader_iter):
        next(dataloader_iter), next(dataloader_iter)

    test_step = validation_step


def coverage(model, columns):
    return pytest.approx(model.predict_sets(columns[0]).contains(columns[1]).float().mean().item())


def test_steps_that_draw_their_own_batches():
    model, runner = fitted(model=Drawing())
    assert_fresh(model)
    assert runner.test(model, loader(TEST, 300), verbose=False)[0]["ccle/test_coverage"] == coverage(model, TEST)
    with pytest.raises(ValueError, match=r"`dataloader_iter`.*cannot be read again"):
        runner.validate(model, (batch for batch in loader(VAL)))


def test_cycling_loaders_count_each_row_once():
    class Joint(Model):
        def validation_step(self, batch, batch_idx):
            pass

    def cycling():
        return CombinedLoader([loader(TEST), loader(VAL)], "max_size_cycle")

    model, runner = Joint(), trainer(CCLECallback(calibration_loader=1))
    runner.validate(model, cycling(), verbose=False)
    assert_fresh(model)
    (figures,) = runner.test(model, cycling(), verbose=False)
    assert figures["ccle/test_coverage"] == coverage(model, TEST)
    assert figures["ccle/test_coverage/loader_1"] == coverage(model, VAL)
    with pytest.raises(ValueError, match="calibration_loader=index"):
        trainer(CCLECallback()).validate(model, cycling())


def test_a_later_batch_that_does_not_fit_is_found_before_training():
    batches, runner = list(loader(VAL, 16)), trainer(CCLECallback())
    batches[5] = [batches[5][0], batches[5][1][:, :1]]
    model = Model()
    model.validation_step = lambda batch, batch_idx: None
    with pytest.raises(ValueError, match="`target`"):
        runner.fit(model, loader(TRAIN), torch.utils.data.DataLoader(batches, batch_size=None))
    assert runner.global_step == 0


@pytest.mark.filterwarnings("error:.*no head")
@pytest.mark.parametrize(("column", "remedy"), [(0, "features="), (1, "mask=")])
def test_missing_values_are_reported_before_training(column, remedy):
    rows, model = [values.clone() for values in VAL], Model()
    rows[column][70] = math.nan
    model.net.register_forward_pre_hook(lambda _, inputs: inputs[0].nan_to_num())
    runner = trainer(CCLECallback())
    with pytest.raises(UserWarning, match=f"will end with no head.*{remedy}"):
        runner.fit(model, loader(TRAIN), loader(rows))
    assert runner.global_step == 0


@pytest.mark.parametrize("separate", [False, True])
def test_a_plateau_scheduler_under_manual_optimisation(separate, recwarn):
    class Manual(Model):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return {"optimizer": optimizer, "lr_scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)}

    fitted(CCLECallback(calibration_loader=loader(TEST) if separate else None), model=Manual(), max_epochs=1)
    assert any("ReduceLROnPlateau is stepped" in str(warning.message) for warning in recwarn) != separate


def test_a_new_callbacks_alpha_applies_only_if_given():
    model, _ = fitted(CCLECallback(alpha=0.3), max_epochs=1)
    wide, narrow = (model.predict_sets(TEST[0], alpha=alpha) for alpha in (0.1, 0.3))
    (sets,) = trainer(CCLECallback(return_sets=True)).predict(model, loader(TEST, 300))
    torch.testing.assert_close(sets.radius, narrow.radius)
    (sets,) = trainer(CCLECallback(alpha=0.1, return_sets=True)).predict(model, loader(TEST, 300))
    torch.testing.assert_close(sets.radius, wide.radius)
    with pytest.warns(UserWarning, match="`score='adjusted'`, which stays"):
        (figures,) = trainer(CCLECallback(alpha=0.3, score="joint")).test(model, loader(TEST), verbose=False)
    assert figures["ccle/test_volume"] == pytest.approx(narrow.volume().mean().item(), rel=1e-4)


def test_returning_sets_from_a_model_with_no_forward():
    class Bare(Model):
        forward = L.LightningModule.forward

    model, runner = fitted(CCLECallback(forward="net", return_sets=True), model=Bare(), max_epochs=1)
    runner.save_checkpoint("a.ckpt")
    (sets,) = runner.predict(twin := Bare(), loader(TEST, 300), ckpt_path="a.ckpt")
    torch.testing.assert_close(sets.prediction, predict(model, TEST[0]))
    assert "predict_step" not in vars(twin)
