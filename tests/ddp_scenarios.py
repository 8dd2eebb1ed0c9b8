"""Runs on two gloo processes over loopback. `python -m tests.ddp_scenarios` writes each rank's results to a file."""

import math
import warnings

import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from ccle_torch import CCLECallback
from tests.lightning_tools import TEST, TRAIN, VAL, Model, data, loader, trainer

REPEATED = tuple(torch.cat([column[:60], column[:41]]) for column in VAL)


class Stream(IterableDataset):
    """VAL's rows between bounds that depend on the rank."""

    def __init__(self, *bounds):
        self.bounds = bounds

    def __iter__(self):
        rows = slice(*self.bounds[dist.get_rank()])
        return zip(VAL[0][rows], VAL[1][rows], strict=True)


class Quiet(Model):
    def validation_step(self, batch, batch_idx):
        pass


class AllowsEmpty(Quiet):
    def __init__(self):
        super().__init__()
        self.allow_zero_length_dataloader_with_multiple_devices = True


def sign(x):
    return (x[:, 0] > 0).long()


def two_ranks(*callbacks, **options):
    return trainer(*callbacks, **{"strategy": "ddp", "devices": 2} | options)


def validate(batches, model_class=Quiet, callback=None, **options):
    model = model_class()
    two_ranks(callback or CCLECallback(), **options).validate(model, batches, verbose=False)
    return {"model": model}


def fit(name, callback, val=VAL, **options):
    saving = ModelCheckpoint(name, every_n_train_steps=3, save_top_k=-1)
    model, runner = Model(), two_ranks(callback, saving, **options)
    runner.fit(model, loader(TRAIN, 16), loader(val))
    return {"model": model, "test": runner.test(model, loader(TEST), verbose=False)[0]}


def stream(*bounds):
    return validate(DataLoader(Stream(*bounds), batch_size=16))


def empty_loader():
    rows = 101 * dist.get_rank()
    batches = DataLoader(TensorDataset(VAL[0][:rows], VAL[1][:rows]), batch_size=16)
    return validate(batches, AllowsEmpty, use_distributed_sampler=False)


def failure_on_one_rank():
    target = VAL[1].clone()
    target[51] = math.nan
    try:
        validate(loader((VAL[0], target)))
    except ValueError as error:
        return {"error": str(error)}


SCENARIOS = {
    "padded": lambda: validate(loader(VAL)),
    "repeated": lambda: validate(loader(REPEATED)),
    "unsharded": lambda: stream((0, 101), (0, 101)),
    "uneven": lambda: stream((0, 90), (90, 101)),
    "empty first": lambda: stream((0, 0), (0, 101)),
    "empty loader": empty_loader,
    "overlapping": lambda: stream((0, 51), (50, 101)),
    "separate": lambda: validate(loader(TEST), callback=CCLECallback(calibration_loader=loader(VAL))),
    "groups": lambda: validate(loader(VAL), callback=CCLECallback(groups=lambda batch: sign(batch[0]))),
    "fit": lambda: fit("fit", CCLECallback(), max_steps=7),
    "adaptive": lambda: fit("adaptive", CCLECallback(adaptive=True, progress=False), data(301, 5), max_steps=6),
    "failure": failure_on_one_rank,
}

if __name__ == "__main__":
    results = {}
    for name, scenario in SCENARIOS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results[name] = scenario()
        results[name]["warnings"] = " ".join(str(warning.message) for warning in caught)
        if model := results[name].pop("model", None):
            results[name] |= {"head": model.prediction_ellipsoid.state_dict(), "weights": model.state_dict()}
    torch.save(results, f"rank{dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()
