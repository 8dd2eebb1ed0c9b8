"""Seeded combinations of modes, shapes and row options, with the properties that every one of them must have."""

import math
import pickle

import numpy as np
import pytest
import torch

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid
from tests.conformal.rotations import take
from tests.reference import standard_error

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPTIONS = ("groups", "scale", "covariance", "mask", "weights", "quantiles", "samples")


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
    if "quantiles" in uses and "covariance" not in options:
        noise = noise * np.exp(prediction)
        options["quantiles"] = {level: prediction + 4 * (level - 0.3) * np.exp(prediction) for level in (0.1, 0.9)}
    elif "samples" in uses and "covariance" not in options:
        options["samples"] = prediction[:, None] + rng.lognormal(size=(n, 4, *shape))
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
    uses = [name for name in OPTIONS if rng.random() < 0.4]
    dependence = ["auto", "ordered", "clusters", "clusters"][seed // 6]
    delta = 0.2 if "weights" not in uses and rng.random() < 0.3 else None
    adaptive = bool(rng.random() < 0.15) and len(shape) < 3  # a field's networks take too long here
    head = PredictionEllipsoid(
        0.2,
        str(rng.choice(["adjusted", "joint"])),
        0.5 if rng.random() < 0.2 and not adaptive else "auto",
        adaptive=adaptive,
        components=3 if adaptive else 1,
        ordered=dependence == "ordered" or "auto",
        delta=delta,
        progress=False,
    )
    if rng.random() < 0.4:
        rows, options = draw(rng, 100, shape, k, set(uses) - {"groups", "weights"}, dtype)
        head.tune(*rows, **options)
    rows, options = draw(rng, n, shape, k, uses, dtype)
    head.calibrate(*rows, **options, clusters=rng.integers(0, n // 2, n) if dependence == "clusters" else None)
    (x, p, y), options = draw(rng, 200, shape, k, uses, dtype)
    again = pickle.loads(pickle.dumps(head))
    few = take(options, slice(3, 8))
    asked = [("forward", {}), ("intervals", {}), ("union", {}), ("intervals", {"side": "lower"})]
    for name, question in asked:
        found = getattr(head, name)(x, p, **options, **question)
        inside, bounds = found.contains(y), torch.stack(found.bounds())
        assert inside.double().mean() > 0.8 - 4 * standard_error(0.8, n / 3, 200)
        assert not bounds.isnan().any()
        points = torch.tensor(y)
        assert ((bounds[0] <= points) & (points <= bounds[1]) | points.isnan())[inside].all()
        assert torch.equal(torch.stack(getattr(again, name)(x, p, **options, **question).bounds()), bounds)
        alone = getattr(head, name)(None if x is None else x[3:8], p[3:8], **few, **question)
        torch.testing.assert_close(alone.bounds(), found[3:8].bounds(), rtol=1e-4, atol=1e-4)
        assert "nan" not in repr(found[:20].to(torch.float32))
    first = np.eye(math.prod(shape))[0]
    bound = head.intervals(x, p, simultaneous=False, side="upper", **options).upper
    projected = head.intervals(x, p, simultaneous=False, side="upper", project=first, **options).upper
    levels = head.quantiles(x, p, [0.2, 0.5, 0.8], **options)
    assert (levels[..., :-1] <= levels[..., 1:]).all()
    assert torch.equal(levels[..., 2], bound)
    if "quantiles" not in options and "samples" not in options:  # a projection has no skew of its own for each row
        torch.testing.assert_close(projected[:, 0], bound.reshape(200, -1)[:, 0], rtol=1e-3, atol=1e-3)
    share = head.intervals(x, p, simultaneous=0.7, **options).contains(y)
    assert share.double().mean() > 0.8 - 4 * standard_error(0.8, n / 3, 200)
    assert torch.equal(head.p_value(x, p, y, **options).double() > 0.2, head(x, p, **options).contains(y))
    online = OnlineEllipsoid(head)
    online.update(x, p, y, **options)
    assert online.coverage > 0.3
