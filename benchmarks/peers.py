"""MAPIE and crepes, called as their manuals show. Both serve one output at a time.

Each function for tables takes one output's calibration and test rows, and returns its intervals, (m, 2). Each for
streams takes one output's errors, and returns the interval for each error from `start` on, less the forecast.
"""

import numpy as np
from crepes import ConformalPredictiveSystem, ConformalRegressor
from crepes.extras import DifficultyEstimator, binning
from mapie.conformity_scores import ResidualNormalisedScore
from mapie.regression import ConformalizedQuantileRegressor, SplitConformalRegressor, TimeSeriesRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor

from benchmarks.data import Rows
from benchmarks.scores import ALPHA

CONFIDENCE = 1 - ALPHA
WINDOW = 500  # how many of the latest errors an online method ranks


class Given(RegressorMixin, BaseEstimator):
    """MAPIE wants a fitted estimator. This one returns the prediction that was put in the inputs' last column."""

    def fit(self, inputs: np.ndarray, target: np.ndarray) -> "Given":
        self.n_features_in_ = inputs.shape[1]
        return self

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        return inputs[:, -1]


def mapie_split(calibration: Rows, test: Rows, score: str | ResidualNormalisedScore = "absolute") -> np.ndarray:
    known, new = (np.column_stack([rows.features, rows.prediction]) for rows in (calibration, test))
    method = SplitConformalRegressor(Given().fit(known, calibration.target), CONFIDENCE, score)
    _, intervals = method.conformalize(known, calibration.target).predict_interval(new)
    return intervals[..., 0]


def mapie_normalised(calibration: Rows, test: Rows) -> np.ndarray:
    """Widths follow a forest's estimate of the error. MAPIE's default, a linear one, explodes on some tables."""
    forest = RandomForestRegressor(50, min_samples_leaf=5, max_features=1 / 3)
    return mapie_split(calibration, test, ResidualNormalisedScore(forest, split_size=0.5, random_state=0))


def mapie_quantiles(calibration: Rows, test: Rows, trees: list[BaseEstimator]) -> np.ndarray:
    """Conformalised quantile regression, from fitted models of the lower end, the upper end and the median."""
    method = ConformalizedQuantileRegressor(trees, CONFIDENCE, prefit=True)
    method.conformalize(calibration.features, calibration.target)
    _, intervals = method.predict_interval(test.features)
    return intervals[..., 0]


def crepes_neighbours(calibration: Rows, test: Rows) -> np.ndarray:
    """Widths follow the errors of the nearest rows. Half of the rows are those neighbours, and the rest are ranked."""
    neighbours, ranked = calibration.take(slice(0, None, 2)), calibration.take(slice(1, None, 2))
    count = min(25, len(neighbours.target) // 2)
    difficulty = DifficultyEstimator().fit(neighbours.features, residuals=neighbours.errors, k=count, scaler=True)
    method = ConformalRegressor().fit(ranked.errors, sigmas=difficulty.apply(ranked.features))
    return method.predict_int(test.prediction, sigmas=difficulty.apply(test.features), confidence=CONFIDENCE)


def crepes_bins(calibration: Rows, test: Rows) -> np.ndarray:
    """A predictive system, which ranks each end, in up to five bins of the prediction that hold 50 rows or more."""
    bins, edges = binning(calibration.prediction, bins=int(np.clip(len(calibration.target) // 50, 1, 5)))
    method = ConformalPredictiveSystem().fit(calibration.errors, bins=bins)
    return method.predict_int(test.prediction, bins=binning(test.prediction, bins=edges), confidence=CONFIDENCE)


def mapie_adaptive_inference(errors: np.ndarray, start: int, delay: int) -> np.ndarray:
    """Adaptive conformal inference, which moves its level after each hit or miss, on the latest errors."""
    known = errors[: start - delay][-WINDOW:]
    zeros = np.zeros((len(known), 1))
    method = TimeSeriesRegressor(Given().fit(zeros, known), method="aci", cv="prefit").fit(zeros, known)
    intervals = []
    for t in range(start, len(errors)):
        _, interval = method.predict(zeros[:1], confidence_level=CONFIDENCE, allow_infinite_bounds=True)
        # An unbounded interval would have an infinite score, so it is cut at the largest error so far.
        largest = np.abs(errors[: t - delay]).max()
        intervals.append(interval[0, :, 0].clip(-largest, largest))
        settled = errors[t - delay, None]
        method.adapt_conformal_inference(zeros[:1], settled, gamma=0.005, confidence_level=CONFIDENCE)
        method.update(zeros[:1], settled)
    return np.array(intervals)


def crepes_window(errors: np.ndarray, start: int, delay: int) -> np.ndarray:
    """A predictive system that is fitted afresh on the latest errors at each step."""
    intervals = []
    for t in range(start, len(errors)):
        method = ConformalPredictiveSystem().fit(errors[: t - delay][-WINDOW:])
        intervals.append(method.predict_int(np.zeros(1), confidence=CONFIDENCE)[0])
    return np.array(intervals)
