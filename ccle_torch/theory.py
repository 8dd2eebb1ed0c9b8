"""What the sets become with unlimited calibration rows, by the paper's closed forms.

Use these to judge whether features are worth adding before collecting data. Rows are Gaussian unless a function says
otherwise. A row V = (X, R) holds k features X and then l residuals R, the target less the prediction. Throughout,
`covariance` is the covariance of V, (k + l, k + l), `mean` is its mean, (k + l,), and `alpha`, `score` and `ridge` are
as in `PredictionEllipsoid`.
"""

import math
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.rows import inputs
from ccle_torch.rows.inputs import Array
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.volumes import log_unit_ball

__all__ = [
    "adjusted_volume",
    "ball_volume",
    "empty_probability",
    "error_covariance",
    "joint_volume_moment",
    "largest_safe_ridge",
    "limiting_sets",
    "rows_for_bounded_sets",
    "tradeoff",
]


def limiting_sets(
    covariance: Array,
    features: Array,
    alpha: float = 0.1,
    score: str = "adjusted",
    ridge: float = 0.0,
    mean: Array | None = None,
    quantile: float | None = None,
) -> Ellipsoids:
    """The ellipsoids for the residuals of these queries, given unlimited calibration rows.

    Each is centred on the residual's linear regression on the features. Its squared radius is the score's 1 - alpha
    quantile, from which the joint score subtracts the query's leverage.

    Args:
        covariance: The covariance of the features and the residuals, features first.
        features: The queries' features, (m, k).
        alpha: The chance of a miss.
        score: Either "adjusted" or "joint".
        ridge: What is added to the covariance's diagonal; the paper's lambda.
        mean: The mean of the features and the residuals; by default zero.
        quantile: The score's 1 - alpha quantile. Give it for rows that are not Gaussian.
    """
    x = inputs.flatten_rows(inputs.as_tensor("features", features)).detach().cpu().double().numpy()
    k = x.shape[1]
    sigma, mu = _read(covariance, k, mean)
    inputs.check_choice("score", score, ("adjusted", "joint"))
    slope, matrix = _conditional(sigma, k, ridge)
    if quantile is None:
        quantile = _score_quantile(sigma, k, alpha, score, ridge)
    centred = x - mu[:k]
    squared_radius = np.full(len(x), float(quantile))
    if score == "joint":
        leverage = (centred * np.linalg.solve(sigma[:k, :k] + ridge * np.eye(k), centred.T).T).sum(1)
        squared_radius -= leverage
    return Ellipsoids(centred @ slope.T + mu[k:], matrix, squared_radius, np.zeros((len(x), len(matrix))))


def joint_volume_moment(covariance: Array, k: int, alpha: float = 0.1, order: float = 1.0) -> float:
    """The mean over queries of the joint set's volume raised to `order`, with no ridge and k features."""
    sigma, _ = _read(covariance, k)
    l = len(sigma) - k
    order = inputs.check_non_negative("order", order)
    q = stats.chi2.isf(inputs.check_alpha(alpha), k + l)
    _, matrix = _conditional(sigma, k, 0.0)

    # The volume is that of the matrix's unit ellipsoid times (q - h)^(l / 2), for a leverage h that is chi-squared with
    # k degrees of freedom. The mean of a power of q - h, over h < q, is a confluent hypergeometric function.
    power = order * l / 2
    log_shape = order * (log_unit_ball(l) + _log_det(matrix) / 2)
    log_radial = (k / 2 + power) * math.log(q) - k / 2 * math.log(2) + math.lgamma(power + 1)
    log_radial += math.log(special.hyp1f1(k / 2, k / 2 + power + 1, -q / 2)) - math.lgamma(k / 2 + power + 1)
    return float(np.exp(log_shape + log_radial))


def empty_probability(k: int, l: int, alpha: float = 0.1) -> float:
    """The probability that the joint set is empty, with no ridge, k features and l outputs.

    That happens when a query's features are so unusual that they alone exceed the score's threshold.
    """
    columns = inputs.check_count("k", k, least=0) + inputs.check_count("l", l)
    q = stats.chi2.isf(inputs.check_alpha(alpha), columns)
    return float(stats.chi2.sf(q, k)) if k else 0.0


def adjusted_volume(covariance: Array, k: int, alpha: float = 0.1, ridge: float = 0.0) -> float:
    """The volume of the adjusted set with k features, which is the same for every query."""
    _read(covariance, k)
    return float(limiting_sets(covariance, np.zeros((1, k)), alpha, "adjusted", ridge).volume())


def ball_volume(covariance: Array, k: int, alpha: float = 0.1, mean: Array | None = None) -> float:
    """The volume of the uncorrected ball, whose radius is the 1 - alpha quantile of the residual's norm."""
    sigma, mu = _read(covariance, k, mean)
    values, vectors = np.linalg.eigh(sigma[k:, k:])
    q = _quadratic_quantile(values, (vectors.T @ mu[k:]) ** 2, alpha)
    return float(np.exp(log_unit_ball(len(values)) + len(values) / 2 * math.log(q)))


def error_covariance(covariance: Array, k: int, ridge: float = 0.0) -> np.ndarray:
    """The covariance of the corrected prediction's error, (l, l). The rows need not be Gaussian."""
    sigma, _ = _read(covariance, k)
    slope, _ = _conditional(sigma, k, ridge)
    row_to_error = np.hstack([-slope, np.eye(len(sigma) - k)])
    return row_to_error @ sigma @ row_to_error.T


def tradeoff(covariance: Array, k: int, alpha: float = 0.1, ridge: float = 0.0, dof: float = math.inf) -> float:
    """What k features cost the joint set over what they gain. At 1 or below, no joint set is larger than the ball.

    It is c (det A / det Cov(R))^(1/l), where A is the residuals' covariance given the features, and c is the ratio of
    the squared norm's quantiles in k + l and in l dimensions. More features shrink the determinant but raise c.
    Rows are Student-t with `dof` degrees of freedom, the default being Gaussian.
    """
    sigma, _ = _read(covariance, k)
    l = len(sigma) - k
    alpha = inputs.check_alpha(alpha)
    if dof != math.inf and inputs.check_non_negative("dof", dof, "a positive number") == 0:
        raise ValueError("`dof` must be a positive number, got 0.")
    cost = _squared_norm_quantile(k + l, alpha, dof) / _squared_norm_quantile(l, alpha, dof)
    _, matrix = _conditional(sigma, k, ridge)
    return cost * math.exp((_log_det(matrix) - _log_det(sigma[k:, k:])) / l)


def largest_safe_ridge(covariance: Array, k: int, alpha: float = 0.1, dof: float = math.inf) -> float:
    """The largest ridge for which `tradeoff` stays at or below 1; the paper's lambda_0."""
    start = tradeoff(covariance, k, alpha, 0.0, dof)
    if start > 1:
        raise ValueError(
            f"No ridge is safe for this `covariance`: `tradeoff` is {start:.3g} at ridge 0, above 1. "
            'Use fewer features, or `score="adjusted"`.'
        )
    sigma, _ = _read(covariance, k)
    top = float(np.trace(sigma[k:, k:]))  # this ridge alone exceeds the residuals' covariance, so it is not safe
    return optimize.brentq(lambda ridge: tradeoff(covariance, k, alpha, ridge, dof) - 1, 0, top, xtol=1e-15 * top)


def rows_for_bounded_sets(k: int, l: int, alpha: float = 0.1) -> int:
    """The fewest calibration rows that make joint sets bounded on any data, with k features and l outputs.

    With p = k + l, this is the least n for which n > p + 1 and alpha >= (p + 1)/(n + 1).
    """
    p = inputs.check_count("k", k, least=0) + inputs.check_count("l", l)
    alpha = inputs.check_alpha(alpha)
    # Start just below the formula's value, and let the exact rank decide, which rounding cannot mislead.
    n = max(p + 2, int((p + 1) / alpha) - 2)
    while n + 1 - conformal_rank(n, alpha) < p + 1:
        n += 1
    return n


def _read(covariance: Any, k: int, mean: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The checked covariance and mean, in float64."""

    def array(name: str, values: Any) -> Tensor:
        return inputs.as_tensor(name, values).detach().cpu().double()

    sigma = array("covariance", covariance)
    if sigma.shape != (len(sigma), len(sigma)) or inputs.check_count("k", k, least=0) >= len(sigma):
        raise ValueError(f"`covariance` must be square with more than k = {k} rows, got shape {tuple(sigma.shape)}.")
    inputs.cholesky("covariance", sigma[None])
    mu = sigma.new_zeros(len(sigma)) if mean is None else array("mean", mean)
    if mu.shape != (len(sigma),):
        raise ValueError(f"`mean` must have shape {(len(sigma),)}, features first, got {tuple(mu.shape)}.")
    return sigma.numpy(), mu.numpy()


def _conditional(sigma: np.ndarray, k: int, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """The slope of R on X and the Schur complement, under the ridge."""
    ridged = sigma + inputs.check_non_negative("ridge", ridge) * np.eye(len(sigma))
    slope = np.linalg.solve(ridged[:k, :k], ridged[:k, k:]).T
    return slope, ridged[k:, k:] - slope @ ridged[:k, k:]


def _log_det(matrix: np.ndarray) -> float:
    return float(np.linalg.slogdet(matrix)[1])


def _squared_norm_quantile(dimension: int, alpha: float, dof: float) -> float:
    """The 1 - alpha quantile of the squared norm of a standard Student-t vector, which is Gaussian at infinite dof."""
    if dof == math.inf:
        return float(stats.chi2.isf(alpha, dimension))
    return float(dimension * stats.f.isf(alpha, dimension, dof))


def _score_quantile(sigma: np.ndarray, k: int, alpha: float, score: str, ridge: float) -> float:
    """The 1 - alpha quantile of v' metric^-1 v, for a Gaussian v with covariance `spread`."""
    if score == "joint":
        spread = sigma
        metric = sigma + ridge * np.eye(len(sigma))
    else:
        spread = error_covariance(sigma, k, ridge)
        _, metric = _conditional(sigma, k, ridge)
    if ridge == 0:
        return float(stats.chi2.isf(inputs.check_alpha(alpha), len(metric)))
    weights = np.linalg.eigvals(np.linalg.solve(metric, spread)).real
    return _quadratic_quantile(weights, np.zeros_like(weights), alpha)


def _quadratic_quantile(variances: np.ndarray, squared_means: np.ndarray, alpha: float) -> float:
    """The 1 - alpha quantile of a sum of squared independent normals, by inverting its characteristic function."""
    alpha = inputs.check_alpha(alpha)
    unit = math.sqrt((2 * variances**2 + 4 * variances * squared_means).sum())  # the sum's standard deviation
    variances = variances / unit
    squared_means = squared_means / unit

    def transform(u: float) -> complex:
        """The characteristic function at u, over u."""
        factor = 1 - 2j * u * variances
        return complex(np.exp((1j * u * squared_means / factor - np.log(factor) / 2).sum()) / u)

    def excess(t: float) -> float:
        """P(sum > t) - alpha, by the formula of Gil-Pelaez."""
        cut = 20  # at unit variance only a slow, smooth tail is left here, which suits the Fourier rule
        body = integrate.quad(lambda u: (transform(u) * np.exp(-1j * u * t)).imag, 0, cut, limit=1000)[0]
        cosine = integrate.quad(lambda u: transform(u).imag, cut, np.inf, weight="cos", wvar=t)[0]
        sine = integrate.quad(lambda u: transform(u).real, cut, np.inf, weight="sin", wvar=t)[0]
        return 0.5 + (body + cosine - sine) / math.pi - alpha

    # The quantile is above that of the widest term alone (less a tenth, as the two may be equal) and Cantelli's bound.
    # It is below the tail bound of Laurent and Massart.
    center = (variances + squared_means).sum()
    tail = -math.log(alpha)
    low = max(0.9 * variances.max() * stats.chi2.isf(alpha, 1), center - math.sqrt(alpha / (1 - alpha)))
    high = center + math.sqrt(2 * tail) + 2 * variances.max() * tail
    return unit * optimize.brentq(excess, low, high, rtol=1e-10)
