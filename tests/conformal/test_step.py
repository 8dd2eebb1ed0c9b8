"""The paper's step on another device, from many threads, and as a stored part."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from ccle_torch.conformal.step.ellipsoid import Step, squared_radii
from ccle_torch.storage import packing
from tests.devices import DEVICE, Accelerator


def heavy(n, k, seed):
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(n, k + 5, dtype=torch.float64, generator=generator)
    return normal[:, :k] / normal[:, -3:].square().mean(1, keepdim=True).sqrt(), normal[:, k:-3]


def fitted(n, k, score="adjusted", device="cpu"):
    features, residual = (part.to(device) for part in heavy(n, k, n))
    return Step.fit(features, residual, score, residual.new_zeros(k + 2, k + 2))


def test_the_stand_in_device_sees_mixing_and_reading():
    with Accelerator() as device:
        values = torch.arange(3.0).to(DEVICE)
        with pytest.raises(RuntimeError, match="mixes"):
            values + torch.ones(3)
        assert (values[torch.tensor([2])] * 2).tolist() == [4]
        assert (float(values[1]), len(values[values > 0]), len(values.nonzero())) == (1, 2, 2)
    assert len(device.reads) == 4


@pytest.mark.parametrize(("score", "reads"), [("adjusted", 1), ("joint", 0)])
def test_radii_of_all_groups_take_one_read_at_any_alpha(score, reads):
    queries = heavy(400, 24, 0)[0]
    queries[0] *= 1e6

    def ask(steps, alpha):
        return squared_radii([(step, *step.whiten(queries.to(step.scores.device))) for step in steps], alpha)

    expected = ask([fitted(n, 24, score) for n in (5, 300, 2000)], 0.07)
    with Accelerator() as device:
        steps = [fitted(n, 24, score, DEVICE) for n in (5, 300, 2000)]
        ask(steps, 0.1)
        device.reads.clear()
        found = ask(steps, 0.07)
        assert len(device.reads) == reads
        torch.testing.assert_close([radius.cpu() for radius in found], expected)


def test_threads_share_one_cache():
    step, other, queries = fitted(2000, 8), fitted(2000, 8), heavy(50, 8, 0)[0]
    alphas = torch.linspace(0.01, 0.5, 200).tolist()
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda alpha: step.squared_radius(*step.whiten(queries), alpha), alphas))
    torch.testing.assert_close(found, [other.squared_radius(*other.whiten(queries), alpha) for alpha in alphas])


def test_only_fields_are_stored():
    step, queries = fitted(300, 3), heavy(20, 3, 0)[0]
    size, radius = len(pickle.dumps(step)), step.squared_radius(*step.whiten(queries), 0.1)
    assert len(pickle.dumps(step)) == size
    for copy in (packing.unpack(packing.pack(step)), pickle.loads(pickle.dumps(step))):
        assert torch.equal(copy.squared_radius(*copy.whiten(queries), 0.1), radius)
