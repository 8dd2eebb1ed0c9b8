"""Runs of a sharded model on four and then two gloo processes over loopback.

`python -m tests.sharded_scenarios [name ...]` writes each rank's results to a file.
"""

import copy
import faulthandler
import sys
import warnings
from datetime import timedelta
from functools import partial

import lightning as L
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.utils.data import DataLoader, IterableDataset

from ccle_torch import CCLECallback, attach_head, save_head
from ccle_torch.integration.distributed import shards
from ccle_torch.integration.model import fingerprints
from tests.lightning_tools import TEST, TRAIN, VAL, Model, data, loader, trainer
from tests.processes import fork_ranks

MESHES = {"data": (2, 1), "tensor": (1, 2), "both": (2, 2)}
MANY = data(150, 5)


class Split(Model):
    """Its first layers do not divide evenly, and one rank holds nothing of `gain`."""

    def __init__(self, normalises=False, by_data=True):
        super().__init__()
        self.save_hyperparameters()
        middle = nn.BatchNorm1d(7) if normalises else nn.Tanh()
        self.net = nn.Sequential(nn.Linear(3, 7), middle, nn.Linear(7, 8), nn.Tanh(), nn.Linear(8, 2))
        self.net.gain = nn.Parameter(torch.ones(1), requires_grad=False)

    def configure_model(self):
        if self.device_mesh is None or shards.is_sharded(self):
            return
        if self.device_mesh["tensor_parallel"].size() > 1:
            plan = {"2": ColwiseParallel(), "4": RowwiseParallel()}
            parallelize_module(self.net, self.device_mesh["tensor_parallel"], plan)
        if self.device_mesh["data_parallel"].size() > 1 and self.hparams.by_data:
            for module in (self.net[0], self.net[2], self.net):
                fully_shard(module, mesh=self.device_mesh["data_parallel"])
            self.net[0].set_modules_to_forward_prefetch([self.net[2]])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr, momentum=0.5)  # Lightning cannot load one with no state

    def on_train_epoch_end(self):
        self.log("train_epoch", float(self.current_epoch))  # monitoring this makes the first epoch the best


class Quiet(Split):
    def validation_step(self, batch, batch_idx):
        pass


class GatheredOnce(Split):
    """FSDP keeps its outermost module whole between passes, so its own steps can be uneven too."""

    def configure_model(self):
        fully_shard(self.net, mesh=self.device_mesh["data_parallel"])


class Hooked(Split):
    """Renames every key when it saves, and has state that is no tensor."""

    def get_extra_state(self):
        return {"name": "hooked", "sizes": [3, 2]}

    def set_extra_state(self, state):
        assert state == self.get_extra_state()

    def on_save_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {"v2/" + key: value for key, value in checkpoint["state_dict"].items()}

    def on_load_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {key.removeprefix("v2/"): value for key, value in checkpoint["state_dict"].items()}


class Shares(IterableDataset):
    """VAL's rows up to `cut` for the first half of the ranks, and the rest for the others."""

    def __init__(self, cut):
        self.cut = cut

    def __iter__(self):
        rows = slice(self.cut) if dist.get_rank() < dist.get_world_size() // 2 else slice(self.cut, None)
        return zip(VAL[0][rows], VAL[1][rows], strict=True)


def sharding(mesh, *callbacks, folder=True, **options):
    strategy = ModelParallelStrategy(*MESHES[mesh], folder, timeout=timedelta(seconds=100))
    return trainer(*callbacks, strategy=strategy, devices=4 if mesh == "both" else 2, **options)


def whole_state(model):
    return {name: copy.deepcopy(shards.whole(value)) for name, value in model.state_dict().items()}


def outcome(model, **others):
    return {"sets": model.predict_sets(TEST[0]), "weights": whole_state(model), **others}


def fit(mesh, folder, model=Split, val=VAL, **options):
    name = f"{mesh} {folder} {model.__name__} {sorted(options)}"
    best, last = ModelCheckpoint(name, "best", monitor="train_epoch"), ModelCheckpoint(name, "last")
    model, runner = model(), sharding(mesh, CCLECallback(progress=False, **options), best, last, folder=folder)
    runner.fit(model, loader(TRAIN), loader(val, 16))
    (figures,) = runner.test(model, loader(TEST), verbose=False)
    results = outcome(model, test=figures, best=best.best_model_path, last=last.best_model_path)
    if model.__class__ is Split and mesh == "data":
        runner.test(model, loader(TEST), ckpt_path=best.best_model_path, verbose=False)
        results["reloaded"] = model.predict_sets(TEST[0])
    return results


def with_and_without(mesh):
    """Checkpoints come between validations, and validations between accumulated steps."""
    results = {}
    for name, callbacks in (("with", [CCLECallback()]), ("without", [])):
        model, saving = Split(normalises=True), ModelCheckpoint(f"{mesh} {name}", every_n_train_steps=3)
        runner = sharding(mesh, *callbacks, saving, max_steps=4, val_check_interval=3, accumulate_grad_batches=2)
        runner.fit(model, loader(TRAIN, 16), loader(VAL, 64))
        results[name] = whole_state(model), torch.rand(1)
        results.setdefault("best", saving.best_model_path)
    return results


def uneven(mesh, cut, model=Quiet):
    model = model()
    sharding(mesh, CCLECallback()).validate(model, DataLoader(Shares(cut), batch_size=16), verbose=False)
    return outcome(model)


def failing(mesh, layer):
    """The last rank fails in the second batch of a calibration loader, on the way into a layer."""

    def fail(module, inputs):
        if dist.get_rank() == dist.get_world_size() - 1 and not module.training and len(inputs[0]) == 37:
            raise OSError("a bad batch")

    model, callback = Split(), CCLECallback(calibration_loader=loader(VAL, 64))
    model.net[layer].register_forward_pre_hook(fail)
    sharding(mesh, callback, max_epochs=2).fit(model, loader(TRAIN, 32), loader(TRAIN, 64))
    sharding(mesh).fit(plain := Split(), loader(TRAIN, 32), loader(TRAIN, 64))
    try:
        sharding(mesh, callback).validate(model, loader(TRAIN, 64), verbose=False)
    except ValueError as error:
        return {"with": whole_state(model), "without": whole_state(plain), "error": str(error)}


def refused():
    """Only the last rank's first batch is refused."""

    def groups(batch):
        if dist.get_rank() == 1:
            raise ValueError("no such group")
        return batch[0][:, 0] > 0

    try:
        sharding("data", CCLECallback(groups=groups)).validate(Split(), loader(VAL, 64), verbose=False)
    except ValueError as error:
        return {"error": str(error)}


def reload(mesh, source):
    """A checkpoint of four ranks, by way of the Trainer and then of `attach_head`."""
    path, model = torch.load("4 ranks 0.pt", weights_only=False)[source]["last"], Split()
    (figures,) = sharding(mesh, CCLECallback()).test(model, loader(TEST), ckpt_path=path, verbose=False)
    results, other = outcome(model, test=figures), Split()
    if dist.get_rank() == 0:
        save_head(model, f"{mesh}.head")
    sharding(mesh).validate(other, loader(VAL, 64), verbose=False)
    try:
        attach_head(other, path)
    except ValueError as error:
        results["error"] = str(error)
    other.load_state_dict(model.state_dict())
    return results | {"attached": attach_head(other, f"{mesh}.head").predict_sets(TEST[0])}


def predict():
    """One rank is dealt a batch more than the other, and then has a loader that is longer by two."""
    model, runner = Split(), sharding("data", CCLECallback(return_sets=True))
    runner.validate(model, loader(VAL, 64), verbose=False)
    batches = runner.predict(model, loader([column[:33] for column in TEST], 16))
    own = model.predict_sets(loader([column[: 16 + 32 * dist.get_rank()] for column in TEST], 16))
    return outcome(model, centers=torch.cat([sets.center for sets in batches]), own=own.center)


def edited():
    model = Split()
    sharding("data", CCLECallback()).validate(model, loader(VAL, 64), verbose=False)
    model.predict_sets(TEST[0])
    if dist.get_rank() == 1:
        shards.own_part(model.net[4].bias).data.add_(1)
    return outcome(model)


def split_features():
    try:
        sharding("tensor", CCLECallback(features="net.3")).validate(Split(), loader(VAL, 64), verbose=False)
    except ValueError as error:
        return {"error": str(error)}


def shuffled_peers(own_generator):
    """The ranks that split a layer would each draw their own order."""
    model, generator = Split(), torch.Generator() if own_generator else torch.default_generator
    rows = loader(VAL, 64, shuffle=True, generator=generator if own_generator else None)
    generator.manual_seed(dist.get_rank())
    try:
        sharding("tensor", CCLECallback(calibration_loader=rows)).validate(model, loader(VAL, 64), verbose=False)
    except ValueError as error:
        return {"error": str(error)}
    return outcome(model)


def checksums(mesh, by_data=True):
    model = Split(normalises=True, by_data=by_data)
    sharding(mesh).validate(model, loader(VAL, 64), verbose=False)
    functions, pairs = (fingerprints.fingerprint, fingerprints.format_1_fingerprint), []
    for dtype in (torch.float32, torch.float64, torch.bfloat16):
        model.to(dtype)
        pairs += [(function(model.state_dict()), function(whole_state(model))) for function in functions]
    return {"pairs": pairs}


ON_FOUR = {
    "both folder": partial(fit, "both", True),
    "both file tuned": partial(fit, "both", False, val=MANY, tune=True),
    "both uneven": partial(uneven, "both", 90),
    "both failing": partial(failing, "both", 3),
    "both checksums": partial(checksums, "both"),
    "replicated checksums": partial(checksums, "both", by_data=False),
}
ON_TWO = {
    "data file": partial(fit, "data", False),
    "data folder tuned": partial(fit, "data", True, val=MANY, tune=True),
    "data folder late": partial(fit, "data", True, Hooked, calibrate_on="fit_end"),
    "tensor folder": partial(fit, "tensor", True),
    "tensor file late": partial(fit, "tensor", False, Hooked, calibrate_on="fit_end"),
    "data training": partial(with_and_without, "data"),
    "tensor training": partial(with_and_without, "tensor"),
    "data uneven": partial(uneven, "data", 90),
    "uneven steps": partial(uneven, "data", 90, GatheredOnce),
    "data empty": partial(uneven, "data", 0),
    "data failing": partial(failing, "data", 1),
    "tensor failing": partial(failing, "tensor", 3),
    "data reload": partial(reload, "data", "both folder"),
    "tensor reload": partial(reload, "tensor", "both file tuned"),
    "data checksums": partial(checksums, "data"),
    "predict": predict,
    "edited": edited,
    "refused": refused,
    "split features": split_features,
    "tensor shuffled": partial(shuffled_peers, False),
    "own generators": partial(shuffled_peers, True),
}


def run(scenarios):
    faulthandler.dump_traceback_later(300, exit=True)
    results = {}
    for name, scenario in scenarios.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            L.seed_everything(0, verbose=False)
            results[name] = scenario()
        results[name]["warnings"] = " ".join(str(warning.message) for warning in caught)
    torch.save(results, f"{dist.get_world_size()} ranks {dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    for count, offered in ((4, ON_FOUR), (2, ON_TWO)):
        if chosen := {name: offered[name] for name in sys.argv[1:] or offered if name in offered}:
            fork_ranks(count, partial(run, chosen))
