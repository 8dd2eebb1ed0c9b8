"""The head's learner: it makes a `Model` from whatever rows it is handed, and never sees any others."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ccle_torch.conformal import allocation
from ccle_torch.conformal.allocation import Outline
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.split import LEAST_TUNING_ROWS
from ccle_torch.fit.correction import fit_correction
from ccle_torch.fit.network_spread import fit_network_spread
from ccle_torch.fit.tuning import fit_tuning, refit_tuning
from ccle_torch.models.correction import Correction
from ccle_torch.models.model import Model
from ccle_torch.rows.layout import RowLayout
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import compact


def tuned_model(rows: Rows, holdout: Rows | None, options: Options) -> Model:
    """What `tune` learns. A network is surest of its training rows, so its own spread is judged on the holdout."""
    model = _with_network(Model(RowLayout.of(rows)), rows if holdout is None else holdout, options)
    is_wide = allocation.is_wide(Outline.of(rows), options)
    return replace(model, tuning=fit_tuning(rows, holdout, model.network_scale, options, is_wide=is_wide))


@dataclass(frozen=True)
class Fitter:
    """The `Learner` of a calibration.

    Args:
        options: The head's.
        outline: The counts and labels of all calibration rows.
        ordered: Whether the clusters of the rows that it is handed are consecutive blocks.
        tuned: What `tune` learned, if it was called.
        checks_tuned: False if `tune` was itself given the tuning rows, which then have nothing to add.
    """

    options: Options
    outline: Outline
    ordered: bool
    tuned: Model | None = None
    checks_tuned: bool = True

    def tune(self, rows: Rows) -> Model:
        """What all groups share: the tuning from `tune`, checked on these rows, or else one learned from them."""
        can_tune = len(rows) >= LEAST_TUNING_ROWS
        if self.tuned is not None:
            model = _placed(self.tuned, rows)
            if not can_tune or not self.checks_tuned:
                return model
            assert model.tuning is not None
            rows = self._for_tuning(rows, model.is_wide)
            tuning = refit_tuning(model.tuning, rows, model.network_scale, self.options, self._rows_left(rows))
            return _placed(replace(model, tuning=tuning), rows)

        model = _with_network(Model(RowLayout.of(rows)), rows, self.options)
        is_wide = allocation.is_wide(self.outline, self.options)
        if can_tune and allocation.tunes_itself(self.outline, self.options, ordered=self.ordered):
            rows, left = self._for_tuning(rows, is_wide), self._rows_left(rows)
            tuning = fit_tuning(rows, None, model.network_scale, self.options, is_wide=is_wide, ranked_rows=left)
            return _placed(replace(model, tuning=tuning), rows)
        if is_wide or allocation.needs_ridge(self.outline, self.options):  # tuning is needed, and no rows are to spare
            return replace(model, use_features=False, lacks_structure=is_wide)
        return model

    def correct(self, model: Model, rows: Rows, *, takes_step: bool) -> Correction:
        """One group's correction."""
        # A tuning that the paper's step does not follow is complete, and can only miss how groups differ.
        is_complete = model.skips_step(self.outline.rows) and self.outline.groups is None
        return fit_correction(
            model,
            rows,
            self.options,
            ordered=self.ordered,
            adjusts=not is_complete and not model.lacks_structure,
            with_root=not takes_step and model.tuning is None and rows.covariance is None,
        )

    def _for_tuning(self, rows: Rows, is_wide: bool) -> Rows:
        """A tuning for many outputs uses contiguous folds anyway, and a few blocks as clusters would make it timid."""
        return replace(rows, clusters=None) if is_wide and self.ordered else rows

    def _rows_left(self, tuning_rows: Rows) -> int:
        """About how many rows of each group do not tune."""
        return (self.outline.rows - len(tuning_rows)) // len(self.outline.group_sizes)


def _with_network(model: Model, rows: Rows, options: Options) -> Model:
    if rows.members is None:
        return model
    return replace(model, network=compact(fit_network_spread(rows, options.alpha, options.seed)))


def _placed(model: Model, rows: Rows) -> Model:
    """A model on the rows' device and with their names, laid out in memory as it will be stored."""
    return compact(replace(model, layout=replace(model.layout, names=rows.names)).to(rows.prediction.device))
