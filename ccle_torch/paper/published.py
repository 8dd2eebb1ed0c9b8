"""Figures reported by Henderson, Mazoyer and Gamboa (arXiv 2409.18508), all at alpha = 0.1."""

from math import inf

GAUSSIAN_VOLUME = (1.54, 0.895, 9.35)  # joint, adjusted, ball
GAUSSIAN_COVERAGE = (0.905, 0.905, 0.9004)
LIMITING_MOMENTS = (1.4007, 2.4183, 4.5815)
SIMULATED_MOMENTS = (1.4039, 2.4295, 4.6096)
CAUCHY_VOLUME = (790.0, None, 1560.0)

# Mean joint volume by Matern smoothness, for k = 0 to 6.
VOLUME_BY_K = {
    0.5: (22.9, 15.2, 17.1, 19.1, 20.5, 22.4, 23.8),
    1.5: (4.96, 1.32, 1.12, 1.23, 1.33, 1.43, 1.53),
    2.5: (2.31, 0.302, 0.149, 0.135, 0.142, 0.154, 0.163),
    3.5: (1.61, 0.125, 0.0369, 0.0237, 0.0221, 0.0229, 0.0241),
}

# By calibration rows and method: these quantiles of the mean volume, its mean, its deviation, unbounded sets in 10^5.
LEVELS = (0.1, 0.25, 0.5, 0.75, 0.95, 0.99, 1.0)
CAUCHY_QUANTILES = {
    (500, "adjusted"): (3.6e2, 3.9e2, 4.3e2, 2.4e4, inf, inf, inf, inf, inf, 36),
    (500, "ball"): (9.3e3, 9.5e3, 9.7e3, 9.9e3, 1e4, 1e4, 1.1e4, 9.7e3, 3.1e2, 0),
    (1000, "adjusted"): (3.4e2, 3.5e2, 3.7e2, 4.3e2, 3.3e5, inf, inf, inf, inf, 9),
    (1000, "ball"): (8.84e3, 8.94e3, 8.61e3, 9.07e3, 9.2e3, 9.38e3, 9.51e3, 9.07e3, 1.8e2, 0),
    (10_000, "adjusted"): (3.1e2, 3.3e2, 3.4e2, 3.6e2, 4e2, 8.2e3, 9.2e8, 1.8e6, 4e7, 0),
    (10_000, "ball"): (8.54e3, 8.58e3, 8.61e3, 8.65e3, 8.69e3, 8.73e3, 8.75e3, 8.61e3, 52, 0),
}
DIRICHLET_QUANTILES = {
    (500, "adjusted"): (8.2e-3, 1.1e-2, 1.8e-2, 4.2e-2, 4.2, 4.7e4, inf, inf, inf, 3),
    (500, "ball"): (5.4e-4, 5.8e-4, 6.3e-4, 6.9e-4, 7.7e-4, 8.6e-4, 9.2e-4, 6.3e-4, 7.7e-5, 0),
    (1000, "adjusted"): (1.2e-2, 1.5e-2, 2.3e-2, 4.8e-2, 0.82, 6.7e2, inf, inf, inf, 1),
    (1000, "ball"): (2.3e-4, 2.4e-4, 2.6e-4, 2.7e-4, 2.9e-4, 3.1e-4, 3.5e-4, 2.6e-4, 2.3e-5, 0),
    (10_000, "adjusted"): (4e-2, 4.9e-2, 6.8e-2, 0.11, 0.49, 2.1, 1e3, 2.3, 45.7, 0),
    (10_000, "ball"): (3.3e-4, 3.3e-4, 3.4e-4, 3.4e-4, 3.5e-4, 3.5e-4, 3.6e-4, 3.4e-4, 7.1e-6, 0),
}
