"""Seeded combinations of modes, shapes and row options, with the properties that every one of them must have."""

import math
import pickle

import numpy as np
import pytest
import torch

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid
from tests.reference import standard_error

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def draw(rng, n, shape, k, uses, dtype):
    x, prediction = rng.normal(size=(n, k)), rng.normal(size=(n, *shape))
    noise = rng.lognormal(size=prediction.shape) + rng.normal(size=(n, *[1] * len(shape)))
    options, l = {}, math.prod(shape)
    if "groups" in uses:
        options["groups"] = rng.choice(["a", "b"], n)
    if "scale" in uses:
        options["scale"] = np.exp(prediction / 2)
    elif "covariance" in uses and l < 10:
        options["covariance"] = (np.eye(l) + 0.5) * rng.uniform(1, 2, (n, 1, 1))
    if "mask" in uses:
        options["mask"] = rng.random(prediction.shape) < 0.7
        noise = np.where(options["mask"], noise, np.nan)
    if "weights" in uses:
        options["weights"] = rng.uniform(1, 2, n)
    return (x.astype(dtype) if k else None, prediction.astype(dtype), (prediction + noise).astype(dtype)), options


@pytest.mark.parametrize("seed", range(24))
def test_every_combination(seed):
    rng = np.random.default_rng(seed)
    shape = [(), (2,), (5,), (3, 2), (12, 4), (1, 18, 18)][seed % 6]
    k, n, dtype = rng.choice([0, 3, 40]), rng.choice([3, 14, 60, 300, 300]), rng.choice(["float32", "float64"])
    uses = [name for name in ("groups", "scale", "covariance", "mask", "weights") if rng.random() < 0.4]
    adaptive = bool(rng.random() < 0.15) and len(shape) < 3  # a field's networks take too long here
    head = PredictionEllipsoid(
        0.2,
        str(rng.choice(["adjusted", "joint"])),
        0.5 if rng.random() < 0.2 and not adaptive else "auto",
        adaptive=adaptive,
        components=3 if adaptive else 1,
        progress=False,
    )
    if rng.random() < 0.4:
        rows, options = draw(rng, 100, shape, k, set(uses) - {"groups", "weights"}, dtype)
        head.tune(*rows, **options)
    rows, options = draw(rng, n, shape, k, uses, dtype)
    head.calibrate(*rows, **options)
    (x, p, y), options = draw(rng, 200, shape, k, uses, dtype)
    again = pickle.loads(pickle.dumps(head))
    few = {name: values[3:8] for name, values in options.items()}
    for name in ("forward", "intervals", "union"):
        found = getattr(head, name)(x, p, **options)
        inside, bounds = found.contains(y), torch.stack(found.bounds())
        assert inside.double().mean() > 0.8 - 4 * standard_error(0.8, n / 3, 200)
        assert not bounds.isnan().any()
        points = torch.tensor(y)
        assert ((bounds[0] <= points) & (points <= bounds[1]) | points.isnan())[inside].all()
        assert torch.equal(torch.stack(getattr(again, name)(x, p, **options).bounds()), bounds)
        alone = getattr(head, name)(None if x is None else x[3:8], p[3:8], **few)
        torch.testing.assert_close(alone.bounds(), found[3:8].bounds(), rtol=1e-4, atol=1e-4)
        assert "nan" not in repr(found[:20].to(torch.float32))
    assert torch.equal(head.p_value(x, p, y, **options).double() > 0.2, head(x, p, **options).contains(y))
    online = OnlineEllipsoid(head)
    online.update(x, p, y, **options)
    assert online.coverage > 0.3
