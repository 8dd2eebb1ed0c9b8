"""The paper's definitions read literally, in numpy, and data to try them on. Nothing here uses the package."""

import math
from fractions import Fraction

import numpy as np


def rank(n, alpha):
    return math.ceil((1 - Fraction(str(alpha))) * (n + 1))


def score_matrix(rows, ridge):
    """S = W (W'W / n + lambda I)^-1 W' for the n + 1 centred rows W."""
    centred = rows - rows.mean(0)
    covariance = centred.T @ centred / (len(rows) - 1) + ridge * np.eye(rows.shape[1])
    return centred @ np.linalg.solve(covariance, centred.T)


def exact_scores(x, r, query, z, score, ridge):
    features = np.vstack([x, query])
    scores = np.diag(score_matrix(np.hstack([features, np.vstack([r, z])]), ridge))
    return scores - np.diag(score_matrix(features, ridge)) if score == "adjusted" else scores


def ellipsoid(x, r, query, alpha, score, ridge):
    """Z_0, A_n and rho of the paper's two theorems, through the n x n projectors."""
    n, k = x.shape
    b = np.hstack([x, r]) - np.hstack([x, r]).mean(0)
    sigma = b.T @ b / n + ridge * np.eye(b.shape[1])
    inverse = np.linalg.inv(sigma[:k, :k])
    centred = query - x.mean(0)
    center = sigma[k:, :k] @ inverse @ centred + r.mean(0)
    matrix = sigma[k:, k:] - sigma[k:, :k] @ inverse @ sigma[:k, k:]
    if rank(n, alpha) > n:
        return center, matrix, math.inf
    p = np.diag(b @ np.linalg.inv(sigma) @ b.T) / n
    if score == "joint":
        q = n * np.sort(p)[rank(n, alpha) - 1]
        return center, matrix, math.inf if q >= n - 1 else (q + 1) / (1 - (q + 1) / n) - 1 - centred @ inverse @ centred
    d = centred @ inverse @ centred / (n + 1)
    b_x = b[:, :k] @ inverse @ centred * math.sqrt(n / (n + 1)) / n + 1 / math.sqrt(n * (n + 1))
    q = n * np.sort(p - np.diag(b[:, :k] @ inverse @ b[:, :k].T) / n + b_x**2 / (1 + d))[rank(n, alpha) - 1]
    t = (n + 1) / n * (1 + d)
    return center, matrix, math.inf if t * q >= n else t**2 * q / (1 - t * q / n)


NOISES = {
    "gaussian": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "heavy": lambda rng, shape: rng.standard_t(1.5, size=shape),
    "ties": lambda rng, shape: rng.integers(0, 3, size=shape).astype(float),
}


def table(n, k=3, l=2, seed=0, noise="gaussian"):
    """Features, a prediction with a linear bias, and a target with correlated noise."""
    rng = np.random.default_rng(seed)
    x, prediction = NOISES[noise](rng, (n, k)), rng.normal(size=(n, l))
    bias = x @ np.cos(np.arange(k * l)).reshape(k, l) + 1
    return x, prediction, prediction + bias + NOISES[noise](rng, (n, l)) @ np.triu(np.ones((l, l)))


def split(columns, n):
    return tuple(column[:n] for column in columns), tuple(column[n:] for column in columns)


def standard_error(share, *counts):
    """Of a coverage that is sampled once for each count, such as calibration rows and test rows."""
    return math.sqrt(share * (1 - share) * sum(1 / count for count in counts))
