"""A stream of format 3, which was stored with forecasts outstanding."""

import pickle

import numpy as np
import torch

from ccle_torch import ForecastStream
from ccle_torch.storage import packing
from tests.storage.fixtures import stored

CASE = stored(3)["stream"]


def loaded():
    stream = ForecastStream(delay=2)
    stream.load_state_dict(CASE["state"])
    return stream


def test_it_gives_nearly_the_sets_that_it_would_have():
    stream, found = pickle.loads(pickle.dumps(loaded())), []
    for value, forecast in zip(CASE["values"], CASE["forecasts"], strict=True):
        asked = stream(forecast), stream.intervals(forecast), stream.intervals(forecast, False)
        found += [torch.stack(sets.bounds()) for sets in asked]
        stream.observe(value)
    found, expected = torch.stack(found), torch.stack(CASE["answers"])
    moved = (found - expected).abs() / expected.diff(dim=1)
    assert stream.delay == 0
    assert moved.mean() < 0.05
    assert moved.max() < 0.25


def test_its_misses_and_its_outstanding_sets_still_count():
    old, stream = packing.unpack(CASE["state"])["panel"], loaded()
    for _ in range(CASE["forecasts"].shape[2]):
        stream.observe(np.full(CASE["values"][0].shape, 1e9))
    new, h = packing.unpack(stream.state_dict())["panel"], CASE["forecasts"].shape[2]
    assert old["trackers"]
    for kind, tracker in old["trackers"].items():
        given = tracker["pending"][..., 0].isfinite()
        if kind == "each":  # the steps that were settled already stayed in their places
            ages = (old["now"] - torch.arange(h)) % h
            given &= (torch.arange(h) >= ages[:, None])[:, None, :, None]
        expected = tracker["excess"] + (1 - stream.alpha) * given.sum(0)
        torch.testing.assert_close(new[f"ledgers.{kind}.excess"].reshape(expected.shape), expected)
