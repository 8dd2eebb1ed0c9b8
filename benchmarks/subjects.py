"""Coverage of new subjects, in studies that measure each subject many times."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks import data, scores
from benchmarks.data import Rows
from benchmarks.intervals import one_output
from benchmarks.scores import ALPHA
from ccle_torch import PredictionEllipsoid

SPLITS = 30


def split(subjects: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of two thirds of the subjects' rows, each subject's standing together, and those of the rest."""
    shuffled = np.random.default_rng(seed).permutation(np.unique(subjects))
    by_subject = [np.flatnonzero(subjects == subject) for subject in shuffled]
    known = 2 * len(by_subject) // 3
    return np.concatenate(by_subject[:known]), np.concatenate(by_subject[known:])


def over_subjects(hits: np.ndarray, subjects: np.ndarray) -> float:
    """The coverage of a random row of a random subject, so that a subject with many rows does not count for more."""
    return pd.DataFrame(hits).groupby(subjects).mean().to_numpy().mean()


def measure(rows: Rows, subjects: np.ndarray, seed: int, peer: Callable[[Rows, Rows], np.ndarray]) -> list[dict]:
    known, new = split(subjects, seed)
    calibration, test = rows.take(known), rows.take(new)

    def figures(ends: scores.Ends) -> dict[str, float]:
        coverage = over_subjects(scores.inside(ends, test.target), subjects[new])
        return {"score": scores.interval_score(ends, test.target), "each output": coverage}

    found = [peer(one_output(calibration, j), one_output(test, j)) for j in range(test.target.shape[1])]
    lower, upper = np.transpose(found, (2, 1, 0))
    records = [{"method": "MAPIE, split", **figures((lower, upper))}]

    heads = {
        "`clusters=`": PredictionEllipsoid(ALPHA).calibrate(*calibration, clusters=subjects[known]),
        "rows in order": PredictionEllipsoid(ALPHA).calibrate(*calibration),
        "`ordered=False`": PredictionEllipsoid(ALPHA, ordered=False).calibrate(*calibration),
    }
    for name, head in heads.items():
        each = head.intervals(test.features, test.prediction, simultaneous=False)
        record = {"method": name, **figures((each.lower.numpy(), each.upper.numpy()))}
        for kind, ask in (("band", head.intervals), ("ellipsoid", head)):
            hits = ask(test.features, test.prediction).contains(test.target)
            record[kind] = over_subjects(hits.numpy(), subjects[new])
        records.append(record)
    return records


def main() -> None:
    from benchmarks import peers

    tables = []
    for name in data.STUDIES:
        rows, subjects = data.study(name)
        found = [record for seed in range(SPLITS) for record in measure(rows, subjects, seed, peers.mapie_split)]
        table = pd.DataFrame(found).groupby("method", sort=False).mean()
        table["score"] /= table.loc["MAPIE, split", "score"]
        tables.append(table.rename(index=f"{name}: {{}}".format))
    scores.show(pd.concat(tables))
