"""A step that learns, and what a replay or a loaded model would miss: each is read rightly, or else told once."""

import collections
import contextlib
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
        if index >= self.start and not self.trainer.sanity_checking:
            self.remember(batch)

    def remember(self, batch):
        if self.memory == "buffer":
            self.buffer.copy_(batch[1])
        elif self.memory == "attribute":
            self.attribute = batch[1]
        else:
            self.nested.history.append(batch[1])


class RememberingInAHook(Remembering):
    def on_validation_batch_end(self, outputs, batch, index):
        if not self.trainer.sanity_checking:
            self.remember(batch)


class RememberingFirst(Remembering):
    def validation_step(self, batch, index):
        if index > 0:
            self.remember(batch)
        self(batch[0])


@pytest.mark.parametrize(
    "build",
    [
        lambda: Remembering("attribute", "__call__"),
        lambda: Remembering("buffer", "forward"),
        lambda: Remembering("nested", "net"),
        lambda: Remembering("buffer", None),
        lambda: RememberingInAHook("buffer", "net", start=math.inf),
    ],
)
@pytest.mark.parametrize("fits", [False, True])
def test_a_step_that_learns_is_read_before_it_does(build, fits):
    model = build()
    model.net = torch.nn.Linear(3, 2)
    with torch.no_grad():
        before_each = model.net(X.flatten(0, 1)) + torch.cat([0 * WALKS[:1], WALKS[:-1]]).flatten(0, 1)
    runner = trainer(CCLECallback(ordered=False), max_epochs=1)
    if fits:
        runner.fit(model, loader(TRAIN), STEPS)
    else:
        runner.validate(model, STEPS, verbose=False)
    with torch.no_grad():
        head = PredictionEllipsoid(ordered=False).calibrate(X.flatten(0, 1), before_each, WALKS.flatten(0, 1))
        assert_same_sets(model.predict_sets(X[0]), head(X[0], model(X[0])))


def test_a_replay_says_that_it_does_not_run_such_a_step():
    with pytest.raises(CoverageWarning, match="learns from each batch"):
        trainer(CCLECallback(ordered=False, calibrate_on="fit_end"), max_epochs=1).fit(
            Remembering("attribute", "__call__"), loader(TRAIN), STEPS
        )


@pytest.mark.parametrize("build", [lambda: Remembering("nested", "net", 3), lambda: RememberingFirst("buffer", None)])
def test_so_it_does_if_the_step_only_starts_to_learn_later(build):
    with pytest.raises(CoverageWarning, match="learns from each batch"):
        trainer(CCLECallback(ordered=False)).validate(build(), STEPS, verbose=False)


def test_a_model_that_samples_is_not_taken_to_learn():
    class Sampling(Model):
        def forward(self, x):
            return self.net(x) + 0.1 * torch.randn(len(x), 2)

        def validation_step(self, batch, index):
            self(batch[0])

    model, _ = fitted(CCLECallback(calibrate_on="fit_end"), model=Sampling())
    assert model.prediction_ellipsoid.calibration_rows == 101


def test_but_one_that_samples_and_learns_is():
    class Sampling(Remembering):
        def forward(self, x):
            return super().forward(x) + 1e-3 * torch.randn(len(x), 2)

    with pytest.raises(CoverageWarning, match="learns from each batch"):
        trainer(CCLECallback(ordered=False, calibrate_on="fit_end"), max_epochs=1).fit(
            Sampling("buffer", "__call__"), loader(TRAIN), STEPS
        )


def shifting(amount, part=0, since=0):
    def shift(trainer, model, batch, *_):
        if trainer.current_epoch >= since:
            batch[part] = batch[part] + amount

    return LambdaCallback(on_validation_batch_start=shift)


def test_another_callbacks_edits_are_part_of_the_loops_rows():
    model, runner = fitted(shifting(0.5), CCLECallback())
    assert_fresh(model, (VAL[0] + 0.5, VAL[1]))
    assert not {"batch_to_device", "validation_step"} & vars(runner.strategy).keys()
    runner.save_checkpoint("a.ckpt")
    with pytest.raises(CoverageWarning, match="Another callback edited"):
        load_calibrated(Model, "a.ckpt").predict_sets(loader(TEST))


@pytest.mark.parametrize(
    ("options", "saving"),
    [({"calibrate_on": "fit_end"}, {}), ({"calibration_loader": loader(TEST)}, {}), ({}, {"every_n_train_steps": 3})],
)
def test_a_replay_says_that_it_lacks_them(options, saving):
    with pytest.warns(CoverageWarning, match="another callback edits") as caught:
        fitted(shifting(0.5), CCLECallback(**options), ModelCheckpoint(**saving))
    assert sum(warning.category is CoverageWarning for warning in caught) == 1


def test_so_it_does_of_edits_that_begin_in_a_later_epoch():
    with pytest.raises(CoverageWarning, match="another callback edits"):
        fitted(shifting(0.5, part=1, since=1), CCLECallback(calibrate_on="fit_end"))


@pytest.mark.parametrize(("part", "since"), [(0, 0), (1, 0), (1, 1)])
def test_an_edit_that_comes_after_our_turn_is_told_once_and_the_step_is_not_blamed(part, since):
    with pytest.warns(CoverageWarning, match="listed after CCLECallback") as caught:
        fitted(CCLECallback(), shifting(0.5, part, since))
    assert sum(warning.category is CoverageWarning for warning in caught) == 1


def test_a_hook_that_only_adds_to_the_batch_is_no_such_edit():
    adding = LambdaCallback(on_validation_batch_start=lambda _, __, batch, *___: batch.append(torch.ones(2)))
    assert_fresh(fitted(CCLECallback(), adding, max_epochs=1)[0])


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


def test_a_data_module_without_that_hook_does_not_stand_in_for_it():
    class Plain(L.LightningDataModule):
        def predict_dataloader(self):
            return loader(TEST)

    model, _ = fitted()
    trainer(CCLECallback()).validate(model, Scaling(0.8), verbose=False)
    with pytest.raises(CoverageWarning, match="on_after_batch_transfer"):
        trainer(CCLECallback(return_sets=True)).predict(model, Plain())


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


def order_warnings(recwarn, wrong_in, *callbacks):
    noise = torch.randn(400, 4, generator=torch.Generator().manual_seed(0))
    rows = torch.cat([torch.linspace(0, 1, 400)[:, None], noise[:, :2]], 1), noise[:, :2] + 0.3 * noise[:, 2:]
    with contextlib.suppress(ZeroDivisionError):
        trainer(CCLECallback(), *callbacks).fit(Seasonal(wrong_in), loader(TRAIN), loader(rows, 100))
    said = [str(warning.message) for warning in recwarn if warning.category is CoverageWarning]
    assert all("depend on their order" in message for message in said)
    return said


@pytest.mark.parametrize("wrong_in", [0, 1])
def test_the_order_warning_is_that_of_the_head_that_is_kept(wrong_in, recwarn):
    assert len(order_warnings(recwarn, wrong_in, ModelCheckpoint())) == wrong_in


def test_the_best_checkpoints_head_is_kept_too(recwarn):
    (message,) = order_warnings(recwarn, 0, ModelCheckpoint(monitor="epoch"))
    assert "best checkpoint" in message


def test_an_interrupted_fit_gives_the_warnings_that_it_held_back(recwarn):
    failing = LambdaCallback(on_train_epoch_start=lambda trainer, _: 1 / (trainer.current_epoch - 1))
    assert len(order_warnings(recwarn, 0, ModelCheckpoint(), failing)) == 1


@pytest.mark.parametrize(("failing", "messages"), [({0, 1, 2}, 1), ({0, 2}, 2)])
def test_a_failure_is_told_once_for_as_long_as_it_lasts(failing, messages):
    class Diverging(Model):
        def forward(self, x):
            fails = self.global_step > 0 and (self.global_step - 1) // 4 in failing
            return self.net(x) + (math.nan if fails else 0.0)

    with pytest.warns(UserWarning, match="Calibration failed") as caught:
        fitted(model=Diverging(), max_epochs=3)
    assert sum("Calibration failed" in str(warning.message) for warning in caught) == messages
