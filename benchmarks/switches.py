"""The optional parts that ablation.py measures, and what is replaced to switch each off."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ccle_torch.fit.structured import centres, covariance, stretches
from ccle_torch.fit.table import fitting, shapes, stack, view

Uses = list[tuple[str, str]]  # learners and modes

TUNED, ADAPTIVE = [("table", "tuned")], [("table", "adaptive")]
PLAIN = [("table", "plain")]
WIDE, WIDE_TUNED, WIDE_ADAPTIVE = [("wide", "plain"), ("wide", "tuned")], [("wide", "tuned")], [("wide", "adaptive")]


class Switch(NamedTuple):
    """Where a part can be active, and the values that switch it off, by their path below `ccle_torch`."""

    uses: Uses
    replacements: dict[str, Any]


def table(target: str, value: Any, uses: Uses = TUNED) -> Switch:
    return Switch(uses, {f"tuning.table.{target}": value})


def structured(target: str, value: Any, uses: Uses = WIDE) -> Switch:
    return Switch(uses, {f"tuning.structured.{target}": value})


def without_centre(name: str, learns: str) -> Switch:
    return table("stack.CENTRES", [c for c in stack.CENTRES if (c[0].stored_as, c[1]) != (name, learns)], ADAPTIVE)


def without_ridge(kind: str | None) -> Switch:
    """Without the regressions on this kind of layout, or for None without the means."""
    add = centres.Centring._add_ridge

    def add_others(centring: centres.Centring, inputs: Any, whiten: bool) -> None:
        is_off = not inputs.readers if kind is None else whiten and inputs.layout.kind == kind
        if not is_off:
            add(centring, inputs, whiten=whiten)

    return structured("centres.Centring._add_ridge", add_others)


def view_without_forest(*arguments: Any) -> tuple[view.View, view.Scatter]:
    found, scatter = view.fit_view(*arguments)
    rows = scatter.rows._replace(coordinates=scatter.rows.coordinates[:, : len(found.encoder.base)].contiguous())
    return replace(found, noise=None), replace(scatter, rows=rows)


def scale_on_all_rows(sample: Any, linear: Any, centre: Any) -> Any:
    return fitting._local_scale_from(sample, centre, 0)


def no_slopes(sample: Any) -> tuple[torch.Tensor, torch.Tensor]:
    return sample.features.new_zeros(sample.features.shape[1], sample.errors.shape[1]), torch.zeros_like(sample.errors)


def one_sweep(sample: Any, structure: Any, settings: Any, fit: Callable = covariance.fit_scale) -> Any:
    return fit(sample, structure._replace(sweeps=1), settings)


SWITCHES = {
    "shape_blends": table("shapes._candidates", lambda errors, _, alpha: shapes.smallest_shape(errors, alpha)[None]),
    "linear": table("linear._first_rows", lambda _: []),
    "linear_on_holdout": table("linear._first_rows", lambda _: [0]),
    "screening": table("linear._MAX_SCREENED", 0),
    "robust_weights": table("linear.student_weights", torch.ones_like),
    "reweighting": table("linear._WORTH_REWEIGHTING", math.inf),
    "step_features": table("fitting.choose_features", lambda *_: (None, 0.0)),
    "heavy_tails": table("fitting._HEAVY_TAIL", math.inf),
    "ball": table("fitting._BALL_MARGIN", -100.0, TUNED + ADAPTIVE),
    "extrapolation": table("fitting._FAR", 1.0),
    "recheck": table("fitting._RECHECK_ROWS", 0),
    "retuning": table("fitting._RETUNING_ROWS", 0),
    "joined_holdout": table("sample._can_join", lambda *_: False),
    "width_gains": table("assembly._WIDTH_UNITS", math.inf),
    "kernel_on_target": without_centre("kernel", "target"),
    "kernel_on_residual": without_centre("kernel", "residual"),
    "boosting": without_centre("boosting", "either"),
    "perceptron": without_centre("perceptron", "promising"),
    "local_scale": table("fitting._is_worth_scaling", lambda *_: False, ADAPTIVE),
    "scale_on_holdout": table("fitting._with_local_scale", scale_on_all_rows, ADAPTIVE),
    "noise_forest": table("fitting.fit_view", view_without_forest, ADAPTIVE),
    "size_gain": table("scale._SIZE_GAINS", (1.0,), ADAPTIVE),
    "damping": table("scale._MOST_DAMPING", 1.0, ADAPTIVE),
    "means": without_ridge(None),
    "features_first": structured("centres._ROWS_A_FEATURE", math.inf),
    "field_filter": without_ridge("field"),
    "series_filter": without_ridge("series"),
    "row_regression": without_ridge("row"),
    "fresh_pilot": structured("centres._STALE_GAIN", math.inf),
    "constants": structured("fitting.find_constants", lambda *_: None),
    "factor": structured("covariance.fit_factor", lambda *_: None),
    "structure_choice": structured("covariance.log_size", lambda *_: 0.0),
    "second_sweep": structured("covariance.fit_scale", one_sweep),
    "autoregression": structured("correlations._ORDERS", ()),
    "heavy_rows": structured("sample._HEAVY_QUANTILE", 1.0),
    "pooled_variance": structured("variances._FLOORS", (0.0,)),
    "flattening": structured("widths._FLATTENING", 0.0),
    "refit": structured("policy._REFIT_SHARE", 0.0, WIDE_TUNED),
    "holdout_apart": structured("fitting._error_ratio", lambda *_: 1.0, WIDE_TUNED),
    "centre_network": structured("centres.Centring.add_network", lambda *_: None, WIDE_ADAPTIVE),
    "stretch": structured("fitting.fit_stretch", lambda *_: stretches.Stretch(), WIDE_ADAPTIVE),
    "fitted_slope": Switch(PLAIN, {"pipeline.adjustment._slopes": no_slopes}),
    "fit_after_tuning": Switch(TUNED, {"pipeline.allocation._TUNED_SHARE": 0.0}),
    "shrunk_spread": Switch(
        TUNED, {"tuning.estimates.shrunk_spread": lambda errors, *_: errors.square().mean(0).sqrt()}
    ),
    "skewed_ends": Switch(PLAIN + TUNED + WIDE, {"pipeline.ends._LEAST_ROWS": math.inf}),
    "ranks_for_each_end": Switch(PLAIN + TUNED, {"pipeline.errors._MISSES_FOR_TWO_ENDS": math.inf}),
}
