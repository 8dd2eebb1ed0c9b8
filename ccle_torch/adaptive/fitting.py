"""The order in which tuning makes its choices."""

from __future__ import annotations

import math

import torch

from ccle_torch.adaptive.projection import choose_projection
from ccle_torch.adaptive.regression import fit_linear
from ccle_torch.adaptive.sample import Rows, gather_sample
from ccle_torch.adaptive.shapes import fit_residual_ridge
from ccle_torch.adaptive.tuning import Report, Tuning


def fit_tuning(
    rows: Rows,
    holdout: Rows | None,
    *,
    alpha: float,
    score: str,
    ridge: float | str,
    adaptive: bool,
    calibration_rows: int | None,
    seed: int,
    progress: bool,
) -> Tuning:
    """Choose the map and the ridge that make the sets smallest on held-out rows."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        generator = torch.Generator().manual_seed(seed)
        sample = gather_sample(rows, holdout, generator)
        expected = calibration_rows or max(sample.holdout_rows or sample.judges, math.ceil(2 / alpha))
        fit, constant = fit_linear(sample, alpha, generator)
        residual = fit_residual_ridge(fit.errors, sample.judges, sample.target_spread, alpha, expected)
        projection = choose_projection(
            sample,
            fit,
            alpha=alpha,
            score=score,
            ridge=ridge,
            strength=residual.strength,
            calibration_rows=expected,
            least_gain=0.002 if calibration_rows else 0.03,
            generator=generator,
        )
        unit = sample.unit
        block = residual.strength * residual.shape * unit * unit[:, None]
        if not isinstance(ridge, str):
            block = ridge * torch.eye(len(unit), dtype=unit.dtype)
        kept = projection.matrix.shape[1]
        spread = torch.where(sample.gain > 0, 1 / sample.gain, 0.0)
        reach = 1000.0 if fit.log_size < constant.log_size - 0.3 else 2.0
        report: Report = {"mode": "tuned", "features_kept": kept, "residual_ridge": residual.strength}
        return Tuning(
            inputs={
                "lower": sample.mean + reach * spread * sample.inputs.amin(0),
                "upper": sample.mean + reach * spread * sample.inputs.amax(0),
                "mean": sample.mean,
                "gain": sample.gain,
            },
            shift={"slope": fit.slope * unit, "intercept": sample.offset + fit.intercept * unit}
            if len(fit.columns)
            else None,
            features={"projection": projection.matrix, "radius": unit.new_tensor(projection.radius)},
            local=None,
            penalty=torch.block_diag(torch.eye(kept, dtype=unit.dtype), block),
            report=report,
        )
