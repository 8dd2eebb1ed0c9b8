"""Learning the fixed map, from the rows given to `tune` or from those that calibration sets aside."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.conformal.split import LEAST_TUNING_ROWS, Split
from ccle_torch.fit.tuning import fit_tuning, refit_tuning
from ccle_torch.pipeline import allocation
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.pipeline.network_spread import NetworkSpread
from ccle_torch.rows.rows import Groups, Rows
from ccle_torch.storage.parts import compact


def tuned_map(options: Options, rows: Rows, holdout: Rows | None) -> FixedMap:
    """What `tune` learns. A network is surest of its training rows, so its own spread is tried on the holdout."""
    tried = holdout or rows
    fixed = _with_network(options, FixedMap.identity(rows), tried, tried.clusters.codes if tried.clusters else None)
    wide = allocation.is_wide(options, rows, len(rows))
    return replace(fixed, tuning=fit_tuning(rows, holdout, lambda part: fixed.given(part)[0], options, is_wide=wide))


def calibration_map(options: Options, tuned: FixedMap | None, rows: Rows, roles: Split) -> FixedMap:
    """The map behind which the calibration rows are ranked: that from `tune`, refitted, or one learned here."""
    index = (roles.tuning & (roles.tuning.sum() >= LEAST_TUNING_ROWS)).nonzero()[:, 0]
    wide = tuned.tuning.is_structured if tuned and tuned.tuning else allocation.is_wide(options, rows)
    # A structured tuning's folds are contiguous anyway, and counting a few blocks as its clusters makes it timid.
    clusters = rows.clusters_of(index) if wide or roles.clusters is None else roles.clusters[index]
    left = (len(rows) - len(index)) // len(allocation.group_sizes(rows))
    own = rows.take(index)
    if clusters is not None and len(index):
        own = replace(own, clusters=Groups(list(range(int(clusters.max()) + 1)), clusters))
    if tuned is not None:
        assert tuned.tuning is not None
        fixed = _placed(tuned, rows)
        if not len(index) or roles.tunes_once:  # then `tune` has had those rows
            return fixed
        tuning = refit_tuning(tuned.tuning, own, lambda part: fixed.given(part)[0], options, left)
        return _placed(replace(fixed, tuning=tuning), rows)

    fixed = FixedMap.identity(rows)
    if rows.members is not None:
        chosen = roles.tuning if len(index) else roles.fit
        fixed = _with_network(
            options, fixed, rows.take(chosen), None if roles.clusters is None else roles.clusters[chosen]
        )
    if len(index) and allocation.tuning_share(options, rows):
        tuning = fit_tuning(own, None, lambda part: fixed.given(part)[0], options, is_wide=wide, ranked_rows=left)
        return _placed(replace(fixed, tuning=tuning), rows)
    return replace(fixed, use_features=False, is_wide=wide) if wide or allocation.needs_ridge(options, rows) else fixed


def _placed(fixed: FixedMap, rows: Rows) -> FixedMap:
    """A learned map on the rows' device and with their names, laid out as it will be stored."""
    return compact(replace(fixed, names=rows.names).to(rows.prediction.device))


def _with_network(options: Options, fixed: FixedMap, rows: Rows, clusters: Tensor | None) -> FixedMap:
    if rows.members is None:
        return fixed
    return replace(fixed, network=compact(NetworkSpread.fit(rows, options.alpha, clusters, options.seed)))
