"""Rows for every option, and a proof of the guarantee on them that needs no simulation.

Take the ranked units (rows or clusters) and one new unit, and let each in turn be the query while the others calibrate.
Exchangeable units are equally likely to come in any of those turns. So the guarantee holds for every distribution if,
for every data set, the turns cover at least 1 - alpha on average.
"""

import numpy as np

from ccle_torch.head import calibrate_on, read_labelled

SHARE = 0.6
COMBINATIONS = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -2.0]])


def draw(units, size=1, uses=(), k=2, seed=0, noise="skewed"):
    """The arguments of `calibrate` for so many units of `size` rows and 3 outputs. A unit's rows are much alike."""
    rng, unit = np.random.default_rng(seed), np.arange(units).repeat(size)

    def alike(columns):
        return rng.normal(size=(units, columns))[unit] + 0.3 * rng.normal(size=(len(unit), columns))

    x, p = alike(k), alike(3)
    spread = np.exp(p)
    errors = (x[:, :1] + np.exp(alike(3))) * spread
    if noise == "ties":
        p, errors = np.full_like(p, 0.1), (errors.round() * [1, 1, 0]).clip(0, 2)
    columns = {
        "groups": np.array(["a", "b"])[unit % 2],
        "clusters": unit,
        "scale": np.sqrt(spread),
        "quantiles": {0.1: p - spread, 0.9: p + 4 * spread},
        "samples": p[:, None] + spread[:, None] * rng.lognormal(size=(len(p), 8, 3)),
        "mask": (rng.random(p.shape) < np.where(errors > 1, 0.9, 0.7)) | [False, True, False],
        "weights": rng.uniform(0.5, 2, units)[unit],
    }
    return {"features": x, "prediction": p, "target": p + errors} | {name: columns[name] for name in uses}


def take(columns, rows):
    return {name: take(values, rows) if isinstance(values, dict) else values[rows] for name, values in columns.items()}


def roles_of(head, columns):
    """Calibrate, and say what each row was used for."""
    return calibrate_on(head, read_labelled(head, columns)).split


def promises(head, columns):
    """For each promise, the share of these rows that it holds; NaN if none of them asks for it."""
    asked = {name: values for name, values in columns.items() if name not in ("target", "clusters")}
    y = columns["target"]
    seen = columns.get("mask", np.ones(y.shape, dtype=bool))
    sums, summed = y @ COMBINATIONS.T, ~seen @ (COMBINATIONS != 0).T == 0
    found = {}

    def add(name, inside, counted=None):
        inside = np.asarray(inside).reshape(len(y), -1)
        counted = np.ones_like(inside) if counted is None else counted.reshape(inside.shape)
        for column, (hits, rows) in enumerate(zip(inside.T, counted.T, strict=True)):
            found[f"{name} {column}"] = hits[rows].mean() if rows.any() else np.nan

    add("ellipsoid", head(**asked).contains(y))
    add("band", head.intervals(**asked).contains(y))
    add("upper band", head.intervals(**asked, side="upper").contains(y))
    add("share", head.intervals(**asked, simultaneous=SHARE).contains(y))
    add("each", head.intervals(**asked, simultaneous=False).contains_each(y), seen)
    add("sums", head.intervals(**asked, project=COMBINATIONS).contains(sums), summed.any(1))
    low, high = head.quantiles(**asked, levels=[head.alpha, 1 - head.alpha]).numpy().transpose(2, 0, 1)
    add("low quantile", y >= low, seen)
    add("high quantile", y <= high, seen)
    if head.components > 1:
        add("union", head.union(**asked).contains(y))
    return found


def turns(columns, size, ranked):
    """Each turn's calibration rows and queries. The last unit is the new one, and `ranked` masks the others' rows.

    A unit that calibrates takes the label of the cluster whose place it fills.
    """
    units = np.arange(len(columns["target"])).reshape(-1, size)
    for unit in [*np.flatnonzero(ranked[::size]), len(units) - 1]:
        order = units.copy()
        order[[unit, -1]] = units[[-1, unit]]
        known = take(columns, order[:-1].ravel())
        if "clusters" in columns:
            known["clusters"] = columns["clusters"][:-size]
        yield known, take(columns, order[-1])


def coverage_over_turns(head, columns, size=1):
    """The mean coverage of each promise, the number of turns, and the roles of the rows."""
    roles = roles_of(head, take(columns, slice(-size)))
    ranked = roles.ranked.numpy()
    if "groups" in columns:
        ranked = ranked & (columns["groups"][:-size] == columns["groups"][-1])
    found, weights = [], []
    for known, queries in turns(columns, size, ranked):
        found.append(promises(head.calibrate(**known), queries))
        weights.append(queries.get("weights", [1.0])[0])
    shares, weights = np.array([list(turn.values()) for turn in found]), np.array(weights)
    means = weights @ np.nan_to_num(shares) / (weights @ ~np.isnan(shares))
    return dict(zip(found[0], means, strict=True)), len(found), roles
