"""The order in which tuning makes its choices: the centre, the scale, then the ridges and features left to CCLE."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ccle_torch.storage.format_1_tuning import migrate
from ccle_torch.tuning.base import Examples, Settings
from ccle_torch.tuning.centres import EXPERTS, Centre, fit_centre, linear_centre
from ccle_torch.tuning.encoding import encode, fit_encoder
from ccle_torch.tuning.network import corrected_inputs
from ccle_torch.tuning.projection import choose_features
from ccle_torch.tuning.regression import LinearFit, fit_linear
from ccle_torch.tuning.sample import Rows, Sample, gather_sample, typical_size
from ccle_torch.tuning.shapes import ResidualRidge, fit_residual_ridge
from ccle_torch.tuning.table import TableTuning
from ccle_torch.tuning.training import CHECKS, fit_ensemble
from ccle_torch.tuning.tuning import Report, Tuning

_LEAST_ADAPTIVE_JUDGES = 20


@dataclass(frozen=True)
class _Choice:
    """A centre, perhaps a local scale, and the ridge that suits the errors they leave.

    Args:
        log_size: The logarithm of the judges' mean size.
        loss: Halfway between that and their mean log size. One shape for all rows buys a small mean by missing the
            noisy rows, and the mean log size holds that against it.
    """

    centre: Centre
    ridge: ResidualRidge
    log_size: float
    loss: float
    scale: dict[str, Any] | None = None
    varying: tuple[str, ...] = ()


def fit(examples: Examples, holdout: Examples | None, settings: Settings) -> TableTuning:
    """Choose the map and the ridge that make the sets smallest on held-out rows."""

    def columns(part: Examples) -> Rows:
        return part.features.double(), part.prediction.double(), part.residual

    options = {name: value for name, value in vars(settings).items() if name != "components"}
    tuning = migrate(fit_tuning(columns(examples), None if holdout is None else columns(holdout), **options).state())
    assert isinstance(tuning, TableTuning)
    return tuning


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
    """Choose the map and the ridge that make the sets smallest on held-out rows.

    Args:
        rows: Features (n, k), prediction (n, l) and residual (n, l): finite, float64, on the CPU, n >= 4.
        holdout: The same for rows that the network was not fitted on; None cross-validates on `rows`.
        alpha: The miscoverage level to make the sets small at.
        score: "adjusted" or "joint".
        ridge: "auto", or the paper's lambda in the data's own units.
        adaptive: Whether to learn a nonlinear centre and a local scale.
        calibration_rows: How many rows will calibrate, if known.
        seed: Decides every random choice; the global generators are not used.
        progress: Whether the adaptive fit shows a bar.
    """
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        generator = torch.Generator().manual_seed(seed)
        sample = gather_sample(rows, holdout, generator)
        expected = calibration_rows or sample.likely_calibration_rows(alpha)
        fit, linear_gain = fit_linear(sample, alpha, generator)
        choice = linear = _with_one_shape(sample, linear_centre(sample, fit), fit.errors, alpha, expected)
        # Keeping features on a guess of the calibration rows takes a clear gain.
        least_gain = 0.002 if calibration_rows else 0.02
        features, feature_gain = choose_features(
            sample, fit, alpha, score, ridge, linear.ridge.strength, expected, least_gain, generator
        )
        if adaptive and sample.judges >= _LEAST_ADAPTIVE_JUDGES and sample.gain.any() and not sample.is_blind:
            with tqdm(total=EXPERTS + CHECKS, desc="Tuning the sets", leave=False, disable=not progress) as bar:
                learned = _adapt(sample, fit, linear, alpha, expected, generator, bar)
            if learned.loss < linear.loss - feature_gain:
                choice, features = learned, None

        kept = 0 if features is None else features["projection"].shape[1]
        report = _describe(sample, fit, choice, kept, ridge, math.exp(choice.log_size - linear.log_size - linear_gain))
        corrects = bool(len(fit.columns) or choice.centre.names or choice.scale)
        return Tuning(
            # A strong linear bias is trusted far beyond the rows seen; a weak one is not extrapolated.
            inputs=sample.standardisation(reach=1000.0 if linear_gain > 0.3 or sample.is_blind else 1.0),
            centre=choice.centre.model if corrects else None,
            scale=choice.scale,
            features=features,
            penalty=_penalty(sample, choice, kept, ridge),
            report=report,
        )


def _with_one_shape(sample: Sample, centre: Centre, errors: Tensor, alpha: float, expected: int) -> _Choice:
    ridge = fit_residual_ridge(errors, sample.judges, sample.target_spread, alpha, expected)
    return _Choice(centre, ridge, ridge.log_size, ridge.log_size)


def _adapt(
    sample: Sample,
    fit: LinearFit,
    linear: _Choice,
    alpha: float,
    expected: int,
    generator: torch.Generator,
    bar: tqdm,
) -> _Choice:
    """The learned centre, then a local scale, each only where the judges' sets get smaller."""
    centre = fit_centre(sample, fit, alpha, generator, bar.update)
    best = _with_one_shape(sample, centre, centre.errors, alpha, expected) if centre.names else linear
    # Errors that are far too small may still show where the noise is larger, or may mislead: try with and without.
    starts = [0, sample.first_judge] if fit.first_row or sample.understates(centre.errors) else [0]
    bar.total = EXPERTS + CHECKS * len(starts)
    local = min(
        (_with_local_scale(sample, centre, start, alpha, expected, generator, bar.update) for start in starts),
        key=lambda choice: choice.loss,
    )
    return local if local.loss < best.loss - 1.5 / sample.judges else best


def _with_local_scale(
    sample: Sample,
    centre: Centre,
    start: int,
    alpha: float,
    expected: int,
    generator: torch.Generator,
    advance: Callable[[], object],
) -> _Choice:
    """An ensemble trained on the centre's errors from row `start` on."""
    l, split = len(sample.unit), sample.first_judge
    shift = sample.offset + (sample.residual - centre.errors) * sample.unit
    corrected = (sample.inputs[:, -l:] * sample.spread[-l:] + shift - sample.offset) / sample.unit
    gain = 1 / (corrected.std(0) + 1e-6) / sample.unit
    link = {"prediction": sample.spread[-l:] * gain, "shift": gain, "offset": -sample.offset * gain}
    inputs = corrected_inputs(link, sample.inputs, shift)[start:]

    errors = centre.errors[split:] - centre.errors[split:].mean(0)
    if start < split:
        seen = centre.errors[:split] - centre.errors[:split].mean(0)
        errors = torch.cat([seen * typical_size(errors) / typical_size(seen), errors])
    encoder = fit_encoder(inputs, errors, generator)[0]
    ensemble = fit_ensemble(encode(encoder, inputs), errors, sample.judges, alpha, generator, advance)
    ridge = fit_residual_ridge(ensemble.z, len(ensemble.z), torch.ones_like(sample.unit), alpha, expected)
    model = {"link": link, "encoder": encoder, "layers": ensemble.layers, **ensemble.frame.stored(sample.unit)}
    log_size = ridge.log_size + ensemble.log_scales.exp().mean().log().item()
    mean_log_size = ridge.log_size + ensemble.log_scales.mean().item()
    return _Choice(centre, ridge, log_size, (log_size + mean_log_size) / 2, model, tuple(ensemble.parts))


def _penalty(sample: Sample, choice: _Choice, kept: int, ridge: float | str) -> Tensor:
    """The identity for the features, whose projection is scaled to make it so, and the ridge on z."""
    unit = sample.unit
    # No axis may be thinner than the rounding of its own centre.
    floor = sample.resolution
    if choice.scale:
        root = choice.scale["root"]
        floor = floor / (root.diagonal() if root.ndim == 2 else root)
    if not isinstance(ridge, str):
        block = ridge * torch.eye(len(unit), dtype=unit.dtype)
    elif sample.is_blind and not sample.first_judge:
        # Residuals that are all zero give no scale; the targets' own is the only one there is.
        block = (1e-4 * sample.target_spread * unit).square().diag()
    else:
        block = choice.ridge.strength * choice.ridge.shape * (1 if choice.scale else unit * unit[:, None])
    return torch.block_diag(torch.eye(kept, dtype=unit.dtype), block + floor.square().diag())


def _describe(sample: Sample, fit: LinearFit, choice: _Choice, kept: int, ridge: float | str, size: float) -> Report:
    linear = ["linear"] if len(fit.columns) else []
    report: Report = {
        "mode": "adaptive" if choice.scale or choice.centre.names else "tuned",
        "tuning_rows": len(sample.residual),
        "judging_rows": sample.judges,
        "centre": linear + choice.centre.names,
        "network_adapts": list(choice.varying),
        "features_kept": kept,
        "residual_ridge": float(f"{choice.ridge.strength:.3g}") if isinstance(ridge, str) else float(ridge),
        "size_vs_uncorrected": float(f"{size:.3g}"),
    }
    if linear:
        report |= {"linear_columns": len(fit.columns), "linear_ridge": fit.ridge}
    return report
