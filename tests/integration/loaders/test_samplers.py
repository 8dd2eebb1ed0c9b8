"""Positions against the indices that samplers really give, and which samplers are unfair."""

import math
import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from ccle_torch import CCLECallback, CoverageWarning
from ccle_torch.integration.checks.loaders import sampler_warning
from ccle_torch.integration.rows.samplers import Order
from tests.lightning_tools import VAL, Model, loader, trainer

ITEMS = list(range(23))


def placed(batches):
    order, found = Order(batches), []
    for batch in batches:
        positions, real = order.next_batch(len(batch))
        found += np.column_stack([positions, batch])[slice(None) if real is None else real].tolist()
    return found


@pytest.mark.parametrize("ranks", [2, 5, 64])
@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        (ITEMS, {"batch_size": 4}),
        (torch.arange(60).split(7), {"batch_size": None}),
        (torch.arange(60).split(7), {"batch_size": 1, "collate_fn": torch.cat}),
    ],
)
def test_shares_hold_each_row_once_at_its_position_in_one_process(dataset, options, ranks):
    samplers = [DistributedSampler(dataset, ranks, rank, shuffle=False) for rank in range(ranks)]
    found = [row for sampler in samplers for row in placed(DataLoader(dataset, sampler=sampler, **options))]
    assert sorted(found) == placed(DataLoader(dataset, **options))


def test_padding_that_cannot_be_located_is_kept_and_flagged():
    dataset = torch.arange(9).split(3)
    order = Order(DataLoader(dataset, 2, sampler=DistributedSampler(dataset, 2, 1, shuffle=False)))
    assert order.next_batch(6)[1] is None
    assert not order.share.is_certain(2)


class Oversampled:
    def __init__(self, extra):
        self.extra, self.generator = extra, random.Random(0)

    def __iter__(self):
        indices = ITEMS + self.generator.sample(ITEMS, self.extra)
        random.shuffle(indices)
        return iter([indices[:10], indices[10:]])


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({}, None),
        ({"shuffle": True}, None),
        ({"sampler": SubsetRandomSampler(ITEMS[:9])}, None),
        ({"sampler": WeightedRandomSampler(range(1, 24), 23, replacement=False)}, None),
        ({"sampler": WeightedRandomSampler([0] * 13 + [1] * 10, 5, replacement=False)}, None),
        ({"batch_sampler": Oversampled(0)}, None),
        ({"sampler": WeightedRandomSampler(range(1, 24), 10, replacement=False)}, "weights"),
        ({"sampler": WeightedRandomSampler(range(1, 24), 23)}, "weights"),
        ({"sampler": WeightedRandomSampler([1] * 23, 24)}, "repeats"),
        ({"sampler": RandomSampler(ITEMS, num_samples=30)}, "repeats"),
        ({"sampler": [0, 1, 1]}, "repeats"),
        ({"batch_sampler": Oversampled(3)}, "repeats"),
    ],
)
def test_unfair_samplers_are_named_and_none_is_disturbed(options, fault):
    def states():
        own = getattr(options.get("batch_sampler"), "generator", random)
        return random.getstate(), own.getstate(), torch.get_rng_state().tolist()

    before, message = states(), sampler_warning(DataLoader(ITEMS, **options), math.inf)
    assert message is None if fault is None else f"{fault} rows" in message
    assert states() == before


def test_the_callback_warns():
    batches = loader(VAL, sampler=WeightedRandomSampler(VAL[0][:, 0].exp(), 101))
    with pytest.warns(UserWarning, match="WeightedRandomSampler, weights rows"):
        trainer(CCLECallback()).validate(Model(), batches, verbose=False)


@pytest.mark.parametrize(
    "sampler", [RandomSampler(ITEMS), SubsetRandomSampler(ITEMS[5:]), DistributedSampler(ITEMS, 2, 1, shuffle=True)]
)
def test_shuffled_rows_are_placed_by_their_index(sampler):
    batches = DataLoader(ITEMS, 4, sampler=sampler)
    found = placed(batches)
    assert [item for _, item in found] != sorted(item for _, item in found)
    assert sorted(found) == [row for row in placed(DataLoader(ITEMS, 4)) if row in found]
    assert batches.batch_sampler.sampler is sampler


@pytest.mark.parametrize(
    ("limit", "shuffle", "options", "warns"),
    [
        (0.5, False, {}, True),
        (2, False, {}, True),
        (4, False, {}, False),
        (2, True, {}, False),
        (2, False, {"ordered": False}, False),
    ],
)
def test_calibrating_on_the_first_batches_only(limit, shuffle, options, warns, recwarn):
    runner = trainer(CCLECallback(**options), limit_val_batches=limit)
    runner.validate(Model(), loader(VAL, shuffle=shuffle), verbose=False)
    assert [w.category for w in recwarn if "`limit_val_batches`" in str(w.message)] == [CoverageWarning] * warns
