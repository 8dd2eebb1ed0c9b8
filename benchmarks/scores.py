"""How answers are scored, and how scores are shown."""

import math

import numpy as np
import pandas as pd

ALPHA = 0.1
Ends = tuple[np.ndarray, np.ndarray]  # the lower and the upper ends of intervals, shaped as the target


def interval_score(ends: Ends, target: np.ndarray) -> float:
    """Winkler's score: the mean width, plus 2 / alpha times the mean distance by which the target lies outside."""
    lower, upper = ends
    outside = np.maximum(lower - target, 0) + np.maximum(target - upper, 0)
    return float(np.mean(upper - lower + 2 / ALPHA * outside))


def inside(ends: Ends, target: np.ndarray) -> np.ndarray:
    lower, upper = ends
    return (lower <= target) & (target <= upper)


def conformal_quantile(scores: np.ndarray) -> float:
    """The score of rank ceil((1 - alpha)(n + 1)), which a new one exceeds with probability at most alpha."""
    return float(np.sort(scores)[math.ceil((1 - ALPHA) * (len(scores) + 1)) - 1])


def ratios(records: pd.DataFrame, figure: str, reference: str) -> pd.DataFrame:
    """A figure over the reference method's, with a row for each method and a column for each data set.

    The last column, `all`, is the geometric mean of the others.
    """
    means = records.pivot_table(figure, "method", "data", sort=False)
    table = means / means.loc[reference]
    return table.assign(all=geometric_mean(table))


def means(records: pd.DataFrame, *figures: str) -> pd.DataFrame:
    """Each method's figures, averaged so that a data set counts once however often it was split."""
    by_data = records.groupby(["method", "data"], sort=False)[list(figures)].mean()
    return by_data.groupby("method", sort=False).mean()


def geometric_mean(table: pd.DataFrame) -> pd.Series:
    return np.exp(np.log(table).mean(axis=1))


def show(table: pd.DataFrame) -> None:
    """Print a table in Markdown."""
    print("|", " | ".join([table.index.name, *table.columns]), "|")
    print("|" + "---|" * (1 + len(table.columns)))
    for name, row in table.iterrows():
        cells = ["" if math.isnan(value) else f"{value:.2f}" for value in row]
        print("|", " | ".join([name, *cells]), "|")
    print(flush=True)
