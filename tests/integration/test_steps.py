"""The step's own forward pass is reused only where a query would make it, and another predictor is reported."""

import copy
import pickle
import warnings
from contextlib import contextmanager

import pytest
import torch
import torchmetrics
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, IterableDataset

from ccle_torch import CCLECallback, CoverageWarning, PredictionEllipsoid, Reading, load_calibrated
from tests.lightning_tools import TEST, TRAIN, VAL, Model, assert_fresh, assert_same_sets, fitted, loader, trainer

pytestmark = pytest.mark.filterwarnings("error::ccle_torch.CoverageWarning", "error:.*failed")

BATCHES = 21  # of five rows, in `VAL`
OWN = 3  # passes of ours in a run's first loop: before its first step, and before and after its last but one
SWITCH = {"shift": 0.0}


class Stepped(Model):
    """Its step is a function of the model, the batch and its index. It counts its network's passes in a closure."""

    def __init__(self, step):
        super().__init__()
        self.step, self.gain, self.total, passes = step, 1.0, 0.0, []
        self.criterion, self.error = nn.L1Loss(), torchmetrics.MeanSquaredError()
        self.after = nn.Linear(2, 2)
        self.net[0].register_forward_hook(lambda *_: passes.append(1))
        self.passes = lambda: len(passes)

    def forward(self, x, y=None, noise=0.0):
        return self.net(x) * self.gain + SWITCH["shift"] + noise + (0 if y is None else y / 2)

    def validation_step(self, batch, index):
        self.step(self, *batch, index)

    test_step = validation_step


def validated(step, rows=None, **options):
    model = Stepped(step)
    trainer(CCLECallback(**options)).validate(model, rows or loader(VAL, 5), verbose=False)
    assert not any({"forward", "__getstate__"} & vars(module).keys() for module in model.modules())
    return model


def summing(model, x, y, _):
    model.total += float(F.mse_loss(model(x), y))


def editing(model, x, y, _):
    model(x).sub_(y).square_()
    x.zero_()


@pytest.mark.parametrize(
    "step",
    [
        summing,
        editing,
        lambda model, x, y, _: model.net(x),
        lambda model, x, y, _: model.forward(x=x, noise=0.0),
        lambda model, x, y, _: model.error(model(x), y),
    ],
)
def test_a_few_passes_of_our_own_however_long_the_loader(step):
    model = validated(step)
    assert model.passes() == BATCHES + OWN
    assert_fresh(model)


@pytest.mark.parametrize(
    "options",
    [
        {"features": "net.2"},
        {"forward": "net", "inverse_transform": lambda values: 2 * values},
        {"reader": lambda model, batch: Reading(model(batch[0])[:, :1], batch[1][:, :1])},
    ],
)
def test_any_reading_reuses_the_step_in_validation_and_in_a_test(options):
    watched, alone = (validated(step, **options) for step in (lambda m, x, *_: m.net(x), lambda *_: None))
    assert watched.passes() <= BATCHES + OWN + 3  # three look for a leak of the target
    query = TEST if "reader" in options else TEST[0]
    assert_same_sets(watched.predict_sets(query), alone.predict_sets(query), 0)
    before = watched.passes()
    figures = [trainer(CCLECallback()).test(model, loader(TEST, 10), verbose=False) for model in (watched, alone)]
    assert figures[0] == figures[1]
    assert watched.passes() - before == BATCHES + OWN


@contextmanager
def other_weights(model, how):
    bias = model.net[-1].bias
    own = bias.data.clone()
    put = {"data": lambda v: bias.data.copy_(v), "rebound": lambda v: setattr(bias, "data", v), "in place": bias.copy_}
    put[how](own + 1)
    yield
    put[how](own)


@contextmanager
def changed(owner, name, value):
    members = owner if isinstance(owner, dict) else vars(owner)
    members[name], old = value, members[name]
    yield
    members[name] = old


DEPARTURES = {
    **{how: lambda model, how=how: other_weights(model, how) for how in ("data", "rebound", "in place")},
    "attribute": lambda model: changed(model, "gain", 2.0),
    "dropout": lambda model: changed(model.net[3], "training", True),
    "hook": lambda model: model.net[2].register_forward_hook(lambda _, __, output: -output),
    "autocast": lambda _: torch.autocast("cpu", torch.bfloat16),
}


@pytest.mark.parametrize("how", DEPARTURES)
def test_batches_that_are_never_read_both_ways_may_depart(how):
    def step(model, x, y, index):
        if index in (3, 10):
            with DEPARTURES[how](model):
                model(x)
        if index != 3:
            model(x)

    model = validated(step)
    assert model.passes() <= BATCHES + 1 + OWN + 2  # the other batches are still heard
    assert_fresh(model)


@pytest.mark.parametrize(
    "step",
    [
        lambda model, x, y, _: F.mse_loss(model(x, y), y),
        lambda model, x, y, index: model(x, noise=float(index > 2)),
        lambda model, x, y, index: model(x + (index == 4)),
        lambda model, x, y, _: (model(x, y), model(x), model(-x)),
    ],
)
def test_calls_with_other_arguments_are_not_reused(step):
    assert_fresh(validated(step))


@pytest.mark.parametrize("change", ["none", "mode", "global"])
def test_a_later_epoch_builds_on_the_first_but_may_depart(change):
    class Changing(Stepped):
        def on_validation_start(self):
            self.net[3].train(change == "mode" and self.current_epoch == 1)
            self.before = self.passes()

    def step(model, x, *_):
        with changed(SWITCH, "shift", float(change == "global" and model.current_epoch == 1)):
            model(x)

    model, _ = fitted(model=Changing(step))
    assert model.passes() - model.before == 4 + {"none": 2, "mode": 4 + 1, "global": 2 + 4}[change]
    assert_fresh(model)


def switching(model, x, y, index):
    with changed(SWITCH, "shift", float(index > 10)):
        model(x)


def test_a_late_change_that_only_the_outputs_show_has_the_loader_read_again():
    assert_fresh(validated(switching))

    class Stream(IterableDataset):
        def __len__(self):
            return BATCHES

        def __iter__(self):
            return iter(loader(VAL, 5))

    assert_fresh(validated(switching, DataLoader(Stream(), None)))
    assert_fresh(validated(switching, (batch for batch in loader(VAL, 5))))  # it is asked, as it cannot be read again


def test_copies_made_during_a_step_are_their_own_models():
    class Copying(Model):
        def validation_step(self, batch, index):
            for twin in (copy.deepcopy(self.net), pickle.loads(pickle.dumps(self.net)), copy.copy(self.net)):
                twin._modules = {"0": nn.Identity()}
                assert torch.equal(twin(batch[0]), batch[0])

    assert_fresh(fitted(model=Copying(), max_epochs=1)[0])


def test_a_step_that_fails_leaves_nothing_behind():
    model = Stepped(lambda model, x, *_: model(x[:, :1]))
    with pytest.raises(RuntimeError, match="shapes"):
        trainer(CCLECallback()).validate(model, loader(VAL))
    assert not any("forward" in vars(module) for module in model.modules())
    assert not torch.overrides.has_torch_function((VAL[0],))


def test_watching_leaves_a_transformer_its_own_kernels():
    def losses(*callbacks):
        found = []
        model = Stepped(lambda model, x, y, _: found.append(model(x)))
        layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
        model.net = nn.Sequential(nn.Linear(3, 16), nn.Unflatten(1, (4, 4)), layer, nn.Flatten(), nn.Linear(16, 2))
        trainer(*callbacks).validate(model, loader(VAL), verbose=False)
        return torch.cat(found)

    assert torch.equal(losses(CCLECallback()), losses())


def skip_in_place(model, x, y):
    output = model(x)
    output += x[:, :2]
    return (output - y).abs().mean()


OTHER_PREDICTORS = {
    "normalised inputs": lambda model, x, y: F.mse_loss(model((x - 1) / 2), y),
    "normalised for a submodule": lambda model, x, y: model.net(x - x.mean(1, keepdim=True)),
    "a skip": lambda model, x, y: F.mse_loss(x[:, :2] + model(x), y),
    "a skip in place": skip_in_place,
    "a skip on the target's side": lambda model, x, y: model.criterion(model(x), y - x[:, :2]),
    "a normalised target": lambda model, x, y: F.huber_loss(model(x), (y - 1) / 2),
    "a skip whose loss comes later": lambda model, x, y: (model(x) + x[:, :2], y),
    "a layer after the model": lambda model, x, y: F.mse_loss(model.after(model(x)), y),
    "outputs scaled back": lambda model, x, y: model.error(model(x) * 2 + 1, y),
}


@pytest.mark.parametrize("name", OTHER_PREDICTORS)
def test_another_predictor_is_reported_before_training(name):
    runner = trainer(CCLECallback())
    with pytest.raises(CoverageWarning, match="`validation_step`"):
        runner.fit(Stepped(lambda model, x, y, _: OTHER_PREDICTORS[name](model, x, y)), loader(TRAIN), loader(VAL))
    assert runner.global_step == 0


@pytest.mark.parametrize(
    ("options", "sanity"), [({"calibration_loader": loader(TEST)}, 2), ({"calibrate_on": "fit_end"}, 2), ({}, 0)]
)
def test_it_is_reported_once_wherever_the_rows_come_from(options, sanity):
    model = Stepped(lambda model, x, y, _: skip_in_place(model, x, y))
    with pytest.warns(CoverageWarning, match="`validation_step` changes the model's output") as caught:
        fitted(CCLECallback(**options), model=model, num_sanity_val_steps=sanity)
    assert sum(warning.category is CoverageWarning for warning in caught) == 1


def test_a_sliding_window_is_reported_also_if_the_whole_input_fails():
    model = Stepped(lambda model, x, y, _: F.mse_loss(sum(model(x[:, start : start + 3]) for start in (0, 1)), y))
    told = pytest.warns(CoverageWarning, match=r"`validation_step`.*\(32, 4\).*\(32, 3\)")
    with told, pytest.raises((RuntimeError, ValueError), match="shapes"):
        trainer(CCLECallback()).validate(model, loader((torch.randn(32, 4), VAL[1][:32])))


ORDINARY = [
    lambda model, x, y: F.mse_loss(model(x).flatten(), y.reshape(-1).double().float()),
    lambda model, x, y: F.l1_loss(model(x)[y > 0], y[y > 0]),
    lambda model, x, y: F.l1_loss(model(x) * (x[:, :2] > 0), y * (x[:, :2] > 0)),
    lambda model, x, y: F.mse_loss(model(x) * 3 + 1, y * 3 + 1),
    lambda model, x, y: F.mse_loss(model(x) - x[:, :2], y - x[:, :2]),
    lambda model, x, y: (F.mse_loss(model(x).exp(), y), F.mse_loss(model(x), y.type_as(model(x)))),
    lambda model, x, y: (F.mse_loss(model(x).clamp(min=0), y), F.mse_loss(model(x).clamp(min=5), y)),
    lambda model, x, y: F.mse_loss(torch.cat([model(part) for part in x.split(3)]), y),
    lambda model, x, y: F.mse_loss(model(x[x[:, 0] > 0]), y[x[:, 0] > 0]),
    lambda model, x, y: F.mse_loss(model(torch.cat([x, x + 1]))[: len(x)], y),
    lambda model, x, y: F.mse_loss(model(x, y), y),
    lambda model, x, y: torch.distributions.Normal(model(x), 1.0).log_prob(y),
    lambda model, x, y: y * (y / model(x).exp()).log() - y + model(x).exp(),
    lambda model, x, y: (F.mse_loss(model(x), y), model(x) + x[:, :2], model.after(model(x))),
    lambda model, x, y: F.mse_loss(model.net[4](model.net[:4](x)), y),
    lambda model, x, y: (model(x) + y).abs().mean(),
    lambda model, x, y: (F.cosine_similarity(model(x), y), model(x) - y.mean(0)),
]


def test_ordinary_steps_raise_no_alarm():
    model, runner = Stepped(None), trainer(CCLECallback())
    for step in ORDINARY:
        model.step = lambda model, x, y, _, step=step: step(model, x, y)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            runner.validate(model, loader(VAL, 101), verbose=False)
        assert not [w for w in caught if "validation_step" in str(w.message)], ORDINARY.index(step)


def test_a_reader_that_does_what_the_step_does_raises_no_alarm():
    def predicted(model, x):
        return x[:, :2] + model(x / 2)

    reader = lambda model, batch: Reading(predicted(model, batch[0]), batch[1])  # noqa: E731
    model = validated(lambda model, x, y, _: F.mse_loss(predicted(model, x), y), reader=reader)
    assert model.passes() <= BATCHES + OWN + 3  # three look for a leak of the target


class Forces(Model):
    """The gradient of an energy, which needs more of its caller the less it does itself."""

    def __init__(self, needs="inputs"):
        super().__init__()
        self.save_hyperparameters()

    def forward(self, x):
        with torch.set_grad_enabled(torch.is_grad_enabled() or self.hparams.needs == "nothing"):
            x = x if self.hparams.needs == "inputs" else x.clone().requires_grad_()
            return torch.autograd.grad(self.net(x).square().sum(), x, create_graph=self.training)[0][:, :2]

    def loss(self, batch):
        with torch.enable_grad():
            return F.mse_loss(self(batch[0].requires_grad_()), batch[1])


@pytest.mark.parametrize(("needs", "separate"), [("nothing", True), ("mode", True), ("inputs", True), ("mode", False)])
def test_gradients_in_forward(needs, separate):
    model, runner = Forces(needs), trainer(CCLECallback(calibration_loader=loader(VAL) if separate else None))
    runner.fit(model, loader(TRAIN), None if separate else loader(VAL))
    runner.save_checkpoint("a.ckpt")
    old, new = (model.eval()(x.clone().requires_grad_()) for x in (VAL[0], TEST[0]))
    expected = PredictionEllipsoid().calibrate(VAL[0], old, VAL[1])(TEST[0], new)
    loaded = load_calibrated(Forces, "a.ckpt")
    with torch.inference_mode():
        assert_same_sets(loaded.predict_sets(TEST[0]), expected, 1e-3)
    assert not loaded.predict_sets(TEST[0]).prediction.requires_grad
    assert all(parameter.grad is None for parameter in loaded.parameters())
    (figures,) = runner.test(loaded, loader(TEST), verbose=False)
    assert figures["ccle/test_coverage"] == pytest.approx(expected.contains(TEST[1]).float().mean().item())


class HalfFrozen(Model):
    def __init__(self, own_autocast=False):
        super().__init__()
        self.save_hyperparameters()
        self.net[0].bfloat16().requires_grad_(False)

    def loss(self, batch):
        with torch.autocast("cpu", torch.bfloat16, self.hparams.own_autocast or torch.is_autocast_enabled("cpu")):
            return super().loss(batch)


@pytest.mark.parametrize("own", [False, True])
def test_a_model_that_needs_autocast(own):
    saving, precision = ModelCheckpoint(every_n_train_steps=3), "32-true" if own else "bf16-mixed"
    fitted(CCLECallback(), saving, model=HalfFrozen(own), precision=precision)
    model = load_calibrated(HalfFrozen, saving.best_model_path).eval()
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        old, new = torch.cat([model(x) for x, _ in loader(VAL)]).float(), model(TEST[0]).float()
    assert_same_sets(model.predict_sets(TEST[0]), PredictionEllipsoid().calibrate(VAL[0], old, VAL[1])(TEST[0], new))


def test_a_step_may_edit_a_distribution_within_another():
    class Nested(Model):
        def forward(self, x):
            return torch.distributions.Independent(torch.distributions.Normal(self.net(x), 1.0), 1)

        def validation_step(self, batch, index):
            self(batch[0]).mean.add_(index == 10)

    model = Nested()
    trainer(CCLECallback(quantiles=False)).validate(model, loader(VAL, 5), verbose=False)
    assert_fresh(model)


@pytest.mark.parametrize("how", ["hook", "call"])
def test_what_surrounds_the_models_own_forward_is_part_of_the_prediction(how):
    class Shifting(Stepped):
        def __call__(self, x):
            return super().__call__(x) + 1

    model = (Shifting if how == "call" else Stepped)(lambda model, x, *_: model(x))
    if how == "hook":
        model.register_forward_hook(lambda _, __, output: output + 1)
    trainer(CCLECallback()).validate(model, loader(VAL, 5), verbose=False)
    assert model.passes() == BATCHES + OWN
    with torch.no_grad():
        old, new = model.eval()(VAL[0]), model(TEST[0])
    assert_same_sets(model.predict_sets(TEST[0]), PredictionEllipsoid().calibrate(VAL[0], old, VAL[1])(TEST[0], new))


def test_a_cache_that_was_made_in_inference_mode_can_be_written_to():
    class Caching(Model):
        def forward(self, x):
            self.cache = getattr(self, "cache", torch.zeros(3))
            self.cache.copy_(x[0])
            return self.net(x)

        def validation_step(self, batch, index):
            self(batch[0])

    model = Caching()
    trainer(CCLECallback()).validate(model, loader(VAL), verbose=False)
    assert model.cache.is_inference()
    assert_fresh(model)
