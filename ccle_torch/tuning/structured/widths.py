"""What the widths of intervals are proportional to."""

from __future__ import annotations

from torch import Tensor

from ccle_torch.tuning.structured.sample import Sample
from ccle_torch.tuning.structured.variances import fit_variances

P = 2.0


def fit_widths(sample: Sample, alpha: float, prior: Tensor | None = None) -> Tensor:
    """Positive widths, (1, l)."""
    known = None if prior is None else prior[0].pow(P)
    return fit_variances(
        sample.holding(sample.values.abs().pow(P / 2)), alpha, own=True, has_units=True, prior=known
    ).pow(1 / P)[None]
