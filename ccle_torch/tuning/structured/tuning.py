"""The fixed map for many outputs, and the order in which its parts are learned."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ccle_torch.sets.scales import Scale
from ccle_torch.sets.structured import StructuredScale
from ccle_torch.tuning.base import Examples, Local, Report, Settings, Tuning
from ccle_torch.tuning.isolation import isolated
from ccle_torch.tuning.structured import budget, policy
from ccle_torch.tuning.structured.centres import Centring, Term
from ccle_torch.tuning.structured.constants import Constants, find_constants
from ccle_torch.tuning.structured.covariance import choose_scale
from ccle_torch.tuning.structured.inputs import Inputs, fit_inputs
from ccle_torch.tuning.structured.layouts import WHOLE_ROW, shared_layouts
from ccle_torch.tuning.structured.stretches import Factors, Stretch, checked, fit_stretch
from ccle_torch.tuning.structured.widths import fit_widths, flattening

_LEAST_LINEAR_ROWS, _LEAST_LINEAR_CLUSTERS = 12, 4  # three and one for each fold
_NETWORK_FOLDS = 5  # networks are stopped and chosen on the last,
_LEAST_NETWORK_ROWS, _LEAST_NETWORK_CLUSTERS = 40, 8  # which needs eight rows and two clusters
# A network that reads the whole row has weights for each output, and so serves no more than these.
_MOST_ROW_NETWORK_OUTPUTS = 4096


class _LocalWithWidths(Local):
    widths: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class StructuredTuning(Tuning, stored_as="structured_tuning"):
    """A shift and a structured scale, under which distances are ranked with no further step.

    Args:
        terms: What sums to the shift.
        scale: The scale that rows share.
        shared_widths: The interval widths that they share, (1, l).
        stretch: What multiplies those two at each row.
        constants: The outputs that never vary.
        alpha: The miscoverage that it was learned for.
        report: What was chosen.
    """

    terms: list[Term]
    scale: StructuredScale
    shared_widths: Tensor
    stretch: Stretch
    constants: Constants | None
    alpha: float
    report: Report

    refit_is_a_veto = False

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        shift = None
        for term in self.terms:
            shift = term(features, prediction) if shift is None else shift + term(features, prediction)
        factors = self.stretch(features, prediction)
        if self.constants is not None:
            shift = self.constants.shift(prediction, torch.zeros_like(prediction) if shift is None else shift)
            factors = Factors(*map(self.constants.unstretched, factors))
        local = _LocalWithWidths(features[:, :0], shift, self.scale.stretched(factors.outer, factors.inner))
        local.widths = self.shared_widths if factors.widths is None else self.shared_widths * factors.widths
        return local

    def penalty_for(self, calibration_rows: int) -> None:
        return None

    def root(self, local: Local) -> Scale:
        assert local.scale is not None
        return local.scale

    def widths(self, local: Local) -> Tensor:
        assert isinstance(local, _LocalWithWidths)
        return local.widths

    def rows_to_refit(self, calibration_rows: int) -> int:
        return policy.rows_to_refit(calibration_rows, self.shared_widths.shape[1], self.alpha)

    def refitted(self, examples: Examples, settings: Settings) -> StructuredTuning:
        with isolated():
            return learn(budget.gathered([examples]), settings, self.to(torch.device("cpu")))

    def __repr__(self) -> str:
        return f"StructuredTuning({self.report})"


def learn(rows: Examples, settings: Settings, prior: StructuredTuning | None = None) -> StructuredTuning:
    """The tuning for these rows. With a `prior` from other rows, its networks are checked and no new one is trained."""
    left = budget.sample_of(rows)
    if constants := find_constants(left, rows.prediction, settings.alpha, prior.constants if prior else None):
        left = constants.hidden(left)
    can_learn = len(rows) >= _LEAST_LINEAR_ROWS and left.units >= _LEAST_LINEAR_CLUSTERS and bool(left.values.any())
    if prior is not None and not can_learn and constants is None:
        return prior
    terms, stretch = [], Stretch()
    if can_learn:
        centring = Centring(rows, left, settings)
        centring.check(prior.terms if prior else [])
        centring.add_linear()
        if prior is not None:
            stretch = checked(prior.stretch, rows, centring.left, prior.scale, prior.shared_widths, settings.alpha)
        elif settings.adaptive and len(rows) >= _LEAST_NETWORK_ROWS and left.units >= _LEAST_NETWORK_CLUSTERS:
            stretch = _adapt(centring, settings)
        left, terms = centring.left, centring.terms
        del centring
    factors = stretch(rows.features, rows.prediction)
    scale = choose_scale(
        replace(left, outer=factors.outer, inner=factors.inner), settings, prior.scale if prior else None
    )
    steady = left if factors.widths is None else left.holding(left.values / factors.widths)
    widths = fit_widths(steady, settings.alpha, prior.shared_widths if prior else None)
    widths = widths * flattening(widths, scale.axes)
    if constants is not None:
        scale, widths = constants.placed_in(scale), torch.where(constants.outputs, constants.deviation, widths)
    report: Report = {
        "rows": len(rows) + (int(prior.report["rows"]) if prior else 0),  # type: ignore[arg-type]
        "centre": [str(term) for term in terms],
        "covariance": "by axis" if scale.axes else "diagonal",
        "rank": 0 if scale.factor is None else scale.factor.shape[2],
        "local_scale": bool(stretch.outer_power or stretch.inner_power),
        "local_widths": bool(stretch.width_power),
        "constant_outputs": 0 if constants is None else int(constants.outputs.sum()),
    }
    return StructuredTuning(terms, scale, widths, stretch, constants, settings.alpha, report)


def _adapt(centring: Centring, settings: Settings) -> Stretch:
    """Add networks to the shift, and learn the stretch around it."""
    rows = centring.rows
    layouts = shared_layouts(rows.shape, rows.feature_shape)
    layouts += [WHOLE_ROW] if rows.prediction.shape[1] <= _MOST_ROW_NETWORK_OUTPUTS else []
    found = (fit_inputs(rows, layout, settings.seed) for layout in layouts)
    choices: list[Inputs] = [replace(inputs, context=True) for inputs in found if inputs.readers]
    if not choices:
        return Stretch()
    first_held = centring.left.folds(_NETWORK_FOLDS)[-1].start
    with tqdm(total=len(choices) + 1, desc="Tuning the sets", leave=False, disable=not settings.progress) as bar:
        for inputs in choices:
            centring.add_network(inputs, first_held)
            bar.update()
        return fit_stretch(rows, centring.left, choices, first_held, settings)
