"""Driving a stream, and series to drive it with."""

import numpy as np

ASK = {
    "each": lambda stream, forecast, **ids: stream.intervals(forecast, simultaneous=False, **ids),
    "band": lambda stream, forecast, **ids: stream.intervals(forecast, **ids),
    "share": lambda stream, forecast, **ids: stream.intervals(forecast, simultaneous=0.75, **ids),
    "ellipsoid": lambda stream, forecast, **ids: stream(forecast, **ids),
}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def held(kind, sets, values):
    """Which sets hold the h values (h, m, ...) that followed them."""
    truth = np.moveaxis(values, 0, 1)
    return (sets.contains_each(truth) if kind == "each" else sets.contains(truth)).numpy()


def follow(stream, values, forecasts, start, kind="each"):
    """Calibrate on the first steps, then ask for each forecast; the sets, and which of them held the truth."""
    stream.calibrate(values[:start], forecasts[:start])
    sets, hits, h, delay = [], [], forecasts.shape[2], stream.delay
    for t in range(start, len(values) - delay - h + 1):
        if not np.isnan(forecasts[t]).all():
            sets.append(ASK[kind](stream, forecasts[t]))
            hits.append(held(kind, sets[-1], values[t + delay : t + delay + h]))
        stream.observe(values[t])
    return sets, np.array(hits)


def member(sets, name):
    return np.array([getattr(one, name).numpy() for one in sets])
