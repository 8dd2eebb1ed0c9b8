"""Runs on two gloo processes over loopback.

`python -m tests.ddp_scenarios [name ...]` writes each rank's results to a file.
"""

import itertools
import math
import sys
import warnings
from contextlib import suppress
from functools import partial
from unittest import mock

import lightning as L
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    TensorDataset,
    WeightedRandomSampler,
)

from ccle_torch import CCLECallback, CoverageWarning, Reading
from ccle_torch.integration.distributed import collectives
from tests.lightning_tools import TEST, TRAIN, VAL, Model, data, loader, trainer
from tests.processes import fork_ranks

REPEATED = tuple(torch.cat([column[:60], column[:41]]) for column in VAL)


class Stream(IterableDataset):
    """VAL's rows between bounds that depend on the rank."""

    def __init__(self, *bounds):
        self.bounds = bounds

    def __iter__(self):
        rows = slice(*self.bounds[dist.get_rank()])
        return zip(VAL[0][rows], VAL[1][rows], strict=True)


class Augmented(Dataset):
    """All of VAL on each rank, with noise of that rank's own in the inputs and perhaps the targets."""

    def __init__(self, target_noise):
        self.target_noise = target_noise

    def __len__(self):
        return len(VAL[0])

    def __getitem__(self, row):
        noise = torch.randn(5, generator=torch.Generator().manual_seed(2 * row + dist.get_rank()))
        return VAL[0][row] + 0.05 * noise[:3], VAL[1][row] + self.target_noise * noise[3:]


class Quiet(Model):
    def validation_step(self, batch, batch_idx):
        pass


class AllowsEmpty(Quiet):
    def __init__(self):
        super().__init__()
        self.allow_zero_length_dataloader_with_multiple_devices = True


class Doubler(L.LightningModule):
    def forward(self, x):
        return 2 * x

    def validation_step(self, batch, batch_idx):
        pass

    test_step = validation_step


def ragged(lengths, seed=0):
    """A batch of 30 rows for each length, and the same rows padded to four steps."""
    x, noise = torch.randn(2, len(lengths), 30, 4, generator=torch.Generator().manual_seed(seed))
    seen = (torch.arange(4) < torch.tensor(lengths)[:, None, None]).expand_as(x)
    y = 2.5 * x + noise
    batches = [(x[i, :, :length], y[i, :, :length]) for i, length in enumerate(lengths)]
    return DataLoader(batches, batch_size=None), *(v.flatten(0, 1) for v in (x * seen, y * seen, seen))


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


def shifted():
    """VAL with a mask and weights."""
    return *VAL, VAL[0][:, 1:] > -1, VAL[0][:, 0].exp()


def capped(**options):
    return CCLECallback(max_rows=40, **options)


def own_loader(dataset):
    return validate(DataLoader(dataset, batch_size=16), use_distributed_sampler=False)


def own_half():
    return own_loader(TensorDataset(*(column[:100].chunk(2)[dist.get_rank()] for column in VAL)))


def visits():
    """Twelve subjects' rows, one subject after another. Their errors are alike, so the rows' order matters."""
    subject = torch.arange(241) % 240 // 20
    x, noise = torch.randn(2, 241, 2, generator=torch.Generator().manual_seed(0))
    return x, 2 * x + 2 * noise[subject] + 0.3 * noise, subject


def with_extras(model, batch, column):
    x, y, subject = batch
    spread = 1 + x.abs()
    extras = {
        "clusters": [f"subject {number}" for number in subject.tolist()],
        "quantiles": {0.1: 2 * x - spread, 0.9: 2 * x + spread},
        "samples": torch.stack([2 * x - spread, 2 * x, 2 * x + spread], 1),
    }
    return Reading(model(x), y, **{column: extras[column]})


BY_ROW = {
    "clusters": {"reader": partial(with_extras, column="clusters")},
    "capped clusters": {"reader": partial(with_extras, column="clusters"), "max_rows": 100},
    "quantiles": {"reader": partial(with_extras, column="quantiles")},
    "shuffled samples": {"reader": partial(with_extras, column="samples")},
}


def by_row(name, build=two_ranks):
    """`build` makes the Trainer."""
    model, shuffled = Doubler(), "shuffled" in name and build is two_ranks
    sampler = DistributedSampler(visits()[0], 2, dist.get_rank()) if shuffled else None
    build(CCLECallback(**BY_ROW[name])).validate(model, loader(visits(), 16, sampler=sampler), verbose=False)
    return {"model": model}


def warning_made_an_error():
    warnings.simplefilter("error", CoverageWarning)
    try:
        stream((0, 51), (50, 101))
    except CoverageWarning as error:
        return {"error": str(error)}


def parcel(rank):
    """Tensors and arrays of every awkward kind, large and small."""
    large = torch.arange(30_000.0).reshape(-1, 3) + rank
    kinds = [large, large.bfloat16(), large > 9, large.T, large[:, 1], large[:1, 1], large[:0], large[0, 0]]
    return {"tensors": [*kinds, large[:1].expand(9000, 3)], "array": large.numpy(), "labels": ["a", None]}


def transport():
    runner, rank = two_ranks(), dist.get_rank()
    runner.validate(Quiet(), loader(VAL), verbose=False)
    with mock.patch.object(collectives, "_PIECE_BYTES", 100_000):
        results = {"parcels": collectives.from_rank_zero(runner, collectives.gathered(runner, parcel(rank)))}
    try:
        collectives.from_rank_zero(runner, lambda: "does not pickle")
    except ValueError as error:
        results["error"] = str(error)
    return results


def failures_in_blocks():
    """Each rank fails in turn before each step of two nested blocks, and a careless handler lies between those."""
    runner, errors = two_ranks(), []
    runner.validate(Quiet(), loader(VAL), verbose=False)
    for rank, place in itertools.product(range(2), range(5)):

        def step(here, failing=(rank, place)):
            if (dist.get_rank(), here) == failing:
                raise OSError(f"step {here}")

        try:
            with collectives.together(runner):
                step(0)
                with suppress(ValueError), collectives.together(runner):
                    step(1)
                    collectives.gathered(runner, 1)
                    step(2)
                step(3)
                collectives.from_rank_zero(runner, 1)
                step(4)
            errors.append(None)
        except ValueError as error:
            errors.append(str(error))
    return {"errors": errors, "afterwards": collectives.from_every_rank(dist.get_rank())}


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
    "capped": lambda: validate(loader(VAL, 7), callback=capped()),
    "capped copies": lambda: validate(loader(TEST), callback=capped(calibration_loader=loader(VAL))),
    "augmented inputs": lambda: own_loader(Augmented(0.0)),
    "augmented targets": lambda: own_loader(Augmented(0.05)),
    "own halves": own_half,
    "weighted": lambda: validate(loader(VAL, sampler=WeightedRandomSampler(VAL[0][:, 0].exp(), 101))),
    "ragged": lambda: validate(ragged([2, 4, 2, 3, 2])[0], Doubler),
    "weights": lambda: validate(loader(shifted()), callback=CCLECallback(mask=2, weights=3)),
    "transport": transport,
    "blocks": failures_in_blocks,
    "warning made an error": warning_made_an_error,
    **{name: partial(by_row, name) for name in BY_ROW},
}


def run():
    results = {}
    for name in sys.argv[1:] or SCENARIOS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results[name] = SCENARIOS[name]()
        results[name]["warnings"] = " ".join(str(warning.message) for warning in caught)
        if model := results[name].pop("model", None):
            results[name] |= {"head": model.prediction_ellipsoid.state_dict(), "weights": model.state_dict()}
    torch.save(results, f"rank{dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    fork_ranks(2, run)
