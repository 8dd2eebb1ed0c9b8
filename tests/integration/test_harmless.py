"""Training is the same with the callback as without, and each head is that of the weights beside it."""

import copy
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, ModelPruning
from torch import nn
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils.data import DataLoader, Dataset, Subset

from ccle_torch import CCLECallback, PredictionEllipsoid, load_calibrated
from ccle_torch.integration import reporting
from ccle_torch.integration.model import fingerprints
from ccle_torch.integration.model.randomness import preserved_randomness
from ccle_torch.integration.rows.collection import Collector
from tests.lightning_tools import TEST, TRAIN, VAL, Model, assert_fresh, assert_same_sets, fitted, loader, trainer
from tests.odd_models import LAYERS, Odd

pytestmark = pytest.mark.filterwarnings("error:.*(stale|batches failed)", "ignore:.*torch.ao", "ignore:.*not empty")

FEW = tuple(column[:64] for column in TRAIN)


def trained(build, *callbacks, train=None, val=None, **options):
    """The model, and everything that a fit leaves behind."""
    L.seed_everything(0, verbose=False)
    model, runner = build(), trainer(*callbacks, **options)
    runner.fit(model, train or loader(FEW, shuffle=True), val)
    state = {name: value for name, value in model.state_dict().items() if isinstance(value, torch.Tensor)}
    figures = {name: value for name, value in runner.callback_metrics.items() if not name.startswith("ccle/")}
    modes = [module.training for module in model.modules()]
    return model, (state, figures, modes, torch.rand(1), random.random(), np.random.rand())


def by_hand(model, x):
    """On a copy for each batch, so that nothing carries over."""
    with torch.no_grad():
        return copy.deepcopy(model.net).eval()(x.to(model.net[0].weight.dtype))


def assert_head_is_fresh(model, **options):
    dtype = model.net[0].weight.dtype
    prediction = torch.cat([by_hand(model, x) for x, _ in loader(VAL, 64)])
    head = PredictionEllipsoid(**options).calibrate(VAL[0].to(dtype), prediction, VAL[1])
    assert_same_sets(model.predict_sets(TEST[0]), head(TEST[0].to(dtype), by_hand(model, TEST[0])), 1e-3)


@pytest.mark.parametrize("layer", LAYERS)
def test_state_that_a_pass_touches_is_put_back(layer):
    """With no validation loop, every pass in evaluation mode is ours, the first before any training."""
    callbacks = CCLECallback(calibration_loader=loader(VAL, 64)), ModelCheckpoint(every_n_train_steps=1)
    model, watched = trained(lambda: Odd([layer]), *callbacks)
    torch.testing.assert_close(watched, trained(lambda: Odd([layer]))[1], rtol=0, atol=0)
    assert_head_is_fresh(model)
    assert_head_is_fresh(model)  # so the first query changed nothing


def drawn(rng):
    def some(**choices):
        return {name: rng.choice(values) for name, values in choices.items() if rng.random() < 0.4}

    options = some(
        num_sanity_val_steps=[0],
        max_steps=[3, 5],
        accumulate_grad_batches=[2],
        precision=["64-true"],
        reload_dataloaders_every_n_epochs=[1],
        inference_mode=[False],
    ) | rng.choice([{}, {"check_val_every_n_epoch": 2}, {"val_check_interval": 1}])
    saving = some(save_last=[True, "link"], save_weights_only=[True]) | rng.choice(
        [
            {},
            {"every_n_train_steps": 1},
            {"every_n_train_steps": 2, "save_top_k": -1},
            {"save_on_train_epoch_end": True},
        ]
    )
    model = {"layers": rng.sample(sorted(LAYERS), 2), "renames": rng.random() < 0.3}
    averaged = rng.random() < 0.3 and not {"lazy", "observing", "merging", "gained"} & set(model["layers"])
    head, ours = some(alpha=[0.3], score=["joint"]), some(calibrate_on=["fit_end"], calibration_loader=[0, "held_out"])
    return options, saving, model, averaged, head, ours


@pytest.mark.parametrize("seed", range(10))
def test_combinations(seed, recwarn):
    options, saving, oddities, averaged, head, ours = drawn(random.Random(seed))

    def build():
        model = Odd(**oddities)
        model.held_out = lambda: loader(VAL, 64)
        return model

    def run(folder, *callbacks):
        others = [ModelCheckpoint(folder, **saving)]
        if averaged and hasattr(L.pytorch.callbacks, "WeightAveraging"):  # Lightning 2.5 has none
            others.append(L.pytorch.callbacks.WeightAveraging(avg_fn=get_ema_avg_fn(0.7)))
        model, result = trained(build, *callbacks, *others, val=loader(VAL, 64), max_epochs=3, **options)
        files = {path.name: torch.load(path)["state_dict"] for path in Path(folder).iterdir()}
        return model, (result, files), others[0]

    model, watched, saver = run("with", CCLECallback(**head, **ours))
    torch.testing.assert_close(watched, run("without")[1], rtol=0, atol=0)
    assert_head_is_fresh(model, **head)
    promised = {Path(path).name for path in (saver.best_model_path, saver.last_model_path) if path}
    for path in Path("with").iterdir():
        if "calibrate_on" not in ours or path.name in promised or "ccle_torch" in torch.load(path):
            assert_head_is_fresh(load_calibrated(Odd, path), **head)
    assert not [warning for warning in recwarn if "head" in str(warning.message)]


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_network_and_an_embedding_that_renormalises():
    class Mixed(Model):
        def __init__(self):
            super().__init__()
            self.net, self.table = torch.jit.script(self.net), nn.Embedding(4, 2, max_norm=0.1)

        def forward(self, x):  # only the last batch reads row 1
            return self.net(x) + self.table(torch.full((len(x),), int(len(x) < 32)))

    watched = trained(Mixed, CCLECallback(calibration_loader=loader(VAL)))[1]
    torch.testing.assert_close(watched, trained(Mixed)[1], rtol=0, atol=0)


def test_logging_and_backward_in_forward_do_not_reach_training():
    class Chatty(Model):
        def forward(self, x):
            self.log("passes", 1.0, reduce_fx="sum", batch_size=1)
            with torch.inference_mode(False), torch.enable_grad():
                self.net[0].bias.sum().backward()
            return self.net(x)

        def validation_step(self, batch, batch_idx):
            self.log("passes", 1.0, reduce_fx="sum", batch_size=1)

    options = {"val": loader(VAL), "val_check_interval": 1, "accumulate_grad_batches": 2}
    watched = trained(Chatty, CCLECallback(), **options)[1]
    torch.testing.assert_close(watched, trained(Chatty, **options)[1], rtol=0, atol=0)


def test_a_large_buffer_that_only_a_late_batch_writes():
    class Remembers(Model):
        def __init__(self):
            super().__init__()
            self.register_buffer("bank", torch.zeros(2**19))

        def forward(self, x):
            self.bank += len(x) < 32
            return self.net(x)

        def validation_step(self, batch, index):
            self(batch[0])

    assert fitted(model=Remembers())[0].bank.eq(2).all()  # once an epoch, by the user's own step


@pytest.mark.parametrize("buffer", [False, True])
def test_a_setting_that_changes_after_the_last_validation(buffer):
    class Annealed(Model):
        def forward(self, x):
            return self.net(x) + self.offset

        def on_train_epoch_end(self):
            self.offset += 1

    model = Annealed()
    model.register_buffer("offset", torch.zeros(()), persistent=False) if buffer else setattr(model, "offset", 0)
    sets = fitted(model=model)[0].eval().predict_sets(TEST[0])
    with torch.no_grad():
        assert_same_sets(sets, PredictionEllipsoid().calibrate(VAL[0], model(VAL[0]), VAL[1])(TEST[0], model(TEST[0])))


def test_a_generator_that_the_data_sets_share():
    class Jittered(Dataset):
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def __getitem__(self, index):
            return TRAIN[0][index] + 0.1 * self.rng.normal(), TRAIN[1][index]

    def run(watched):
        rows = Jittered()
        train, held = (DataLoader(Subset(rows, part), 32) for part in (range(64), range(64, 128)))
        return trained(Model, *[CCLECallback(calibration_loader=held)] * watched, train=train)[1]

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)


@pytest.mark.parametrize("permanent", [True, False])
def test_pruning(permanent):
    model, saving = Model(), ModelCheckpoint(monitor="val_loss", mode="max")
    layers = [(model.net[0], "weight")]
    pruning = ModelPruning("l1_unstructured", layers, amount=0.2, make_pruning_permanent=permanent)
    fitted(CCLECallback(), pruning, saving, model=model)
    if not permanent:
        model.predict_sets(TEST[0])
        nn.utils.prune.remove(model.net[0], "weight")
    assert_fresh(model)
    if permanent:
        assert_fresh(load_calibrated(Model, saving.best_model_path))


def test_validation_steps_that_change_the_model():
    model = Odd(["observing"])
    trainer(CCLECallback()).validate(model, loader(VAL, 64), verbose=False)
    assert_head_is_fresh(model)


def test_merging_an_adapter_does_not_make_the_head_stale():
    model = Odd(["merging"])
    trainer(CCLECallback(calibration_loader=loader(VAL, 64)), ModelCheckpoint("run")).fit(model, loader(FEW))
    for calibrated in (model, load_calibrated(Odd, next(Path("run").iterdir()))):
        assert_head_is_fresh(calibrated.eval())


def quantised():
    model = Model()
    model.net = torch.ao.quantization.quantize_dynamic(model.net.eval(), {nn.Linear})
    return model


@pytest.mark.parametrize(
    ("build", "change"),
    [
        (lambda: Odd(["gained"]), lambda model: model.net[4].settings.update(gain=2.0)),
        (quantised, lambda model: model.net[0].set_weight_bias(model.net[0].weight(), torch.ones(8))),
    ],
)
def test_state_that_is_no_tensor_makes_a_head_stale(build, change):
    model = build()
    trainer(CCLECallback()).validate(model, loader(VAL), verbose=False)
    copy.deepcopy(model).predict_sets(TEST[0])
    model.predict_sets(TEST[0])
    change(model)
    with pytest.warns(UserWarning, match="stale"):
        model.predict_sets(TEST[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda v: torch.tensor([[0.0, v]])[:, 1],
        lambda v: torch.tensor([v * 1j]).conj(),
        lambda v: torch.sparse_coo_tensor([[5], [7]], [v], (10**6, 10**6), check_invariants=True),
        lambda v: torch.tensor([v]).to(torch.float8_e4m3fn),
        lambda v: {"array": np.array([v]), "names": {"b", "a"}, "count": np.int64(3)},
        lambda v: Path(str(v)),
    ],
)
def test_fingerprints_of_unusual_state(make):
    first, same, other = (fingerprints.fingerprint({"state": make(value)}) for value in (1.0, 1.0, 2.0))
    assert first == same != other


@pytest.mark.parametrize(("module", "name"), [(fingerprints, "checksum"), (reporting, "log_pictures")])
def test_no_failure_of_ours_ends_a_fit(module, name, monkeypatch):
    monkeypatch.setattr(module, name, lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="division by zero"):
        _, runner = fitted(CCLECallback(), ModelCheckpoint(monitor="ccle/val_size", save_top_k=-1, save_last=True))
    assert torch.load(runner.checkpoint_callback.last_model_path)["global_step"] == runner.global_step == 8


@pytest.mark.parametrize("training", [True, False])
def test_threads(training):
    model = Odd(["merging"])
    trainer(CCLECallback(features="net.2"), precision="64-true").validate(model, loader(VAL), verbose=False)
    model.train(training)
    queries, interval = TEST[0][:200].split(2), sys.getswitchinterval()
    alone = [model.predict_sets(x).center for x in queries]
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = [sets.center for sets in pool.map(model.predict_sets, queries)]
    finally:
        sys.setswitchinterval(interval)
    torch.testing.assert_close(together, alone, rtol=0, atol=0)
    assert {module.training for module in model.modules()} == {training}
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("outside", [0, 1, 2])
@pytest.mark.parametrize("inside", [0, 1, 2])
def test_numpys_generator_is_put_back_with_its_spare_normal_draw(inside, outside):
    drawn = []
    np.random.seed(0)
    for _ in range(4):
        with preserved_randomness(torch.device("cpu")):
            np.random.randn(inside)
        drawn += np.random.randn(outside).tolist()
    assert [*drawn, np.random.randn()] == np.random.RandomState(0).randn(4 * outside + 1).tolist()


class Looking(Model):
    """A table too large to be copied for each batch."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(2**18, 2, max_norm=0.5)

    def forward(self, x):
        return self.net(x) + self.table((1000 * x[:, 0].abs()).long())

    def validation_step(self, batch, index):
        self.log("val_loss", nn.functional.mse_loss(self(batch[0]), batch[1]))


@pytest.mark.parametrize("choice", [None, loader(TEST)])
def test_a_large_embedding_that_renormalises(choice, monkeypatch):
    replays, replay = [], Collector.replay
    monkeypatch.setattr(Collector, "replay", lambda *arguments: replays.append(1) or replay(*arguments))
    saving, rows = ModelCheckpoint(), {"val": loader(VAL, 8), "max_epochs": 1}
    model, watched = trained(Looking, CCLECallback(calibration_loader=choice), saving, **rows)
    assert choice is not None or len(replays) == 1  # the first batches, before training
    sets = model.predict_sets(TRAIN[0])
    torch.testing.assert_close(watched, trained(Looking, **rows)[1], rtol=0, atol=0)
    assert_same_sets(load_calibrated(Looking, saving.best_model_path).predict_sets(TRAIN[0]), sets, 0)


@pytest.mark.parametrize("layer", ["counting", "drawing", "observing", "clipping"])
def test_layers_around_the_part_that_the_step_calls(layer):
    class Wrapped(Model):
        def __init__(self):
            super().__init__()
            self.after = nn.Sequential(nn.Linear(2, 8), LAYERS[layer](), nn.Linear(8, 2))

        def forward(self, x):
            return self.after(self.net(x))

        def training_step(self, batch, index):
            return nn.functional.mse_loss(self(batch[0]), batch[1])

    watched = trained(Wrapped, CCLECallback(), val=loader(VAL, 16))[1]
    torch.testing.assert_close(watched, trained(Wrapped, val=loader(VAL, 16))[1], rtol=0, atol=0)
