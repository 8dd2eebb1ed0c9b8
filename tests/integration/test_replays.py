"""A step that learns, and what a replay or a loaded model would miss: each is read rightly, or else told once."""

import collections
import math
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

from ccle_torch import CCLECallback, CoverageWarning, PredictionEllipsoid, load_calibrated
from tests.lightning_tools import TEST, TRAIN, VAL, Model, assert_fresh, assert_same_sets, fitted, loader, trainer

pytestmark = pytest.mark.filterwarnings("error::ccle_torch.CoverageWarning", "error:.*failed")

_generator = torch.Generator().manual_seed(0)
X, WALKS = torch.randn(12, 20, 3, generator=_generator), torch.randn(12, 20, 2, generator=_generator).cumsum(0)
STEPS = loader((X.flatten(0, 1), WALKS.flatten(0, 1)), 20)  # a batch is one time step of twenty series


class Remembering(Model):
    """It adds the last truth to its network's output. Its step predicts, by the named call, and then learns."""

    def __init__(self, memory, call, start=0):
        super().__init__(lr=0.0)
        self.memory, self.call, self.start = memory, call, start
        self.register_buffer("buffer", torch.zeros(20, 2))
        self.attribute = torch.zeros(20, 2)
        self.nested = SimpleNamespace(history=collections.deque([torch.zeros(20, 2)], 3))

    def forward(self, x):
        return self.net(x) + self.buffer + self.attribute + self.nested.history[-1]

    def validation_step(self, batch, index):
        if self.call is not None:
            getattr(self, self.call)(batch[0])
        if index < self.start:
            return
        if self.memory == "buffer":
            self.buffer.copy_(batch[1])
        elif self.memory == "attribute":
            self.attribute = batch[1]
        else:
            self.nested.history.append(batch[1])


@pytest.mark.parametrize(
    ("memory", "call"), [("attribute", "__call__"), ("buffer", "forward"), ("nested", "net"), ("buffer", None)]
)
def test_a_step_that_learns_is_read_before_it_does(memory, call):
    model = Remembering(memory, call).eval()
    with torch.no_grad():
        before_each = model.net(X.flatten(0, 1)) + torch.cat([0 * WALKS[:1], WALKS[:-1]]).flatten(0, 1)
        trainer(CCLECallback(ordered=False)).validate(model, STEPS, verbose=False)
        head = PredictionEllipsoid(ordered=False).calibrate(X.flatten(0, 1), before_each, WALKS.flatten(0, 1))
        assert_same_sets(model.predict_sets(X[0]), head(X[0], model(X[0])))


def test_a_replay_says_that_it_does_not_run_such_a_step():
    with pytest.raises(CoverageWarning, match="learns from each batch"):
        trainer(CCLECallback(ordered=False, calibrate_on="fit_end"), max_epochs=1).fit(
            Remembering("attribute", "__call__"), loader(TRAIN), STEPS
        )


def test_so_it_does_if_the_step_only_starts_to_learn_later():
    with pytest.raises(CoverageWarning, match="learns from each batch"):
        trainer(CCLECallback(ordered=False)).validate(Remembering("nested", "net", start=3), STEPS, verbose=False)


def test_a_model_that_samples_is_not_taken_to_learn():
    class Sampling(Model):
        def forward(self, x):
            return self.net(x) + 0.1 * torch.randn(len(x), 2)

        def validation_step(self, batch, index):
            self(batch[0])

    model, _ = fitted(CCLECallback(calibrate_on="fit_end"), model=Sampling())
    assert model.prediction_ellipsoid.calibration_rows == 101


def shifting(amount):
    def shift(trainer, model, batch, *_):
        batch[0] = batch[0] + amount

    return LambdaCallback(on_validation_batch_start=shift)


def test_another_callbacks_edits_are_part_of_the_loops_rows():
    model, runner = fitted(shifting(0.5), CCLECallback())
    assert_fresh(model, (VAL[0] + 0.5, VAL[1]))
    assert "batch_to_device" not in vars(runner.strategy)


@pytest.mark.parametrize(
    ("options", "saving"),
    [({"calibrate_on": "fit_end"}, {}), ({"calibration_loader": loader(TEST)}, {}), ({}, {"every_n_train_steps": 3})],
)
def test_a_replay_says_that_it_lacks_them(options, saving):
    with pytest.warns(CoverageWarning, match="another callback edits") as caught:
        fitted(shifting(0.5), CCLECallback(**options), ModelCheckpoint(**saving))
    assert sum(warning.category is CoverageWarning for warning in caught) == 1


def test_a_callback_that_changes_no_value_is_no_edit():
    assert_fresh(fitted(shifting(0.0), CCLECallback(calibrate_on="fit_end"))[0])


class Scaling(L.LightningDataModule):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def val_dataloader(self):
        return loader(VAL, shuffle=True)

    def on_after_batch_transfer(self, batch, index):
        return [self.factor * batch[0], *batch[1:]]


@pytest.mark.parametrize("factor", [1.0, 0.8])
def test_a_loaded_model_knows_whether_a_data_module_changed_its_batches(factor, recwarn):
    runner = trainer(CCLECallback())
    runner.validate(Model(), Scaling(factor), verbose=False)
    runner.save_checkpoint("a.ckpt")
    load_calibrated(Model, "a.ckpt").predict_sets(loader(TEST))
    assert any("on_after_batch_transfer" in str(warning.message) for warning in recwarn) == (factor != 1)


class Seasonal(Model):
    """Its errors follow the rows' order in the epochs that it is given."""

    def __init__(self, wrong_in):
        super().__init__()
        self.wrong_in = wrong_in
        self.register_buffer("is_wrong", torch.tensor(False))

    def on_train_epoch_start(self):
        self.is_wrong.fill_(self.current_epoch == self.wrong_in)

    def forward(self, x):
        return x[:, 1:] + self.is_wrong * (x[:, :1] * 6 * math.pi).sin()

    def validation_step(self, batch, index):
        self(batch[0])


@pytest.mark.parametrize("wrong_in", [0, 1])
def test_the_order_warning_is_that_of_the_head_that_is_kept(wrong_in, recwarn):
    noise = torch.randn(400, 4, generator=torch.Generator().manual_seed(0))
    rows = torch.cat([torch.linspace(0, 1, 400)[:, None], noise[:, :2]], 1), noise[:, :2] + 0.3 * noise[:, 2:]
    trainer(CCLECallback()).fit(Seasonal(wrong_in), loader(TRAIN), loader(rows, 100))
    said = [str(warning.message) for warning in recwarn if warning.category is CoverageWarning]
    assert ["depend on their order" in message for message in said] == [True] * wrong_in
