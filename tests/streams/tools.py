"""Driving a stream, and series to drive it with."""

import numpy as np

ASK = {
    "each": lambda stream, forecast: stream.intervals(forecast, simultaneous=False),
    "band": lambda stream, forecast: stream.intervals(forecast),
    "share": lambda stream, forecast: stream.intervals(forecast, simultaneous=0.75),
    "ellipsoid": lambda stream, forecast: stream(forecast),
}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def held(kind, sets, values):
    """Which sets hold the h values (h, m, ...) that followed them."""
    truth = np.moveaxis(values, 0, 1)
    return (sets.contains_each(truth) if kind == "each" else sets.contains(truth)).numpy()


def follow(stream, values, forecasts, start, kind="each"):
    """Calibrate on the first steps, then ask and observe; the sets, and which of them held the truth."""
    stream.calibrate(values[:start], forecasts[:start])
    sets, hits, h = [], [], forecasts.shape[2]
    for t in range(start, len(values) - h + 1):
        sets.append(ASK[kind](stream, forecasts[t]))
        hits.append(held(kind, sets[-1], values[t : t + h]))
        stream.observe(values[t])
    return sets, np.array(hits)


def member(sets, name):
    return np.array([getattr(one, name).numpy() for one in sets])
