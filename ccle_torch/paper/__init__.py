"""The paper's data generators. `ccle-torch paper` runs its experiments."""

from ccle_torch.paper.generators import cauchy, gamma_counterexample, gaussian, inverted_dirichlet, matern_covariance

__all__ = ["cauchy", "gamma_counterexample", "gaussian", "inverted_dirichlet", "matern_covariance"]
