"""Choosing what a regression sees at each site: the features and the prediction around it, free of their units."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.fit.estimates import Directions
from ccle_torch.fit.structured.layouts import WHOLE_ROW, lies_on
from ccle_torch.models.structured.sites import Inputs, Layout, Reader
from ccle_torch.rows.rows import Rows

# Inputs are clipped this share of their range beyond it, so that a level that drifts is not extrapolated.
_OVERSHOOT = 0.25
# The patch is the widest that stays within these many columns a site and, past a radius of 1, numbers a row,
# which bound the time of the fit and of a query.
_MOST_RADIUS, _MOST_PATCH_COLUMNS, _MOST_PATCH_NUMBERS = 3, 128, 2**18
# Inputs off the grid reach every site, or a whole row's outputs, as this many principal components at most,
# so that they do not outnumber the local inputs or the rows.
_SITE_COMPONENTS, _ROW_COMPONENTS = 8, 256
# Longer lists, or larger grids, are left out: a few components would say little of them, at a great cost.
_MOST_ROW_COLUMNS, _MOST_ROW_GRID = 8192, 2048
_MOST_WEIGHTS = 2**21  # no stored matrix has more numbers than this: 16 MB


def fit_inputs(rows: Rows, layout: Layout) -> Inputs:
    """Read the features and the prediction as far as `layout` can take them, leaving out either if it never varies."""
    readers = []
    for source, (values, shape) in enumerate([(rows.features, rows.feature_shape), (rows.prediction, rows.shape)]):
        if (values == values[0]).all():
            continue
        if lies_on(shape, layout):
            readers.append(_fit_reader(values, source, layout))
        elif values.shape[1] <= (_MOST_ROW_COLUMNS if len(shape) == 1 else _MOST_ROW_GRID):
            most = _SITE_COMPONENTS if layout.grid else min(_ROW_COMPONENTS, _MOST_WEIGHTS // rows.prediction.shape[1])
            readers.append(_fit_row_reader(values, source, most))
    channels = sum(len(reader.mean) for reader in readers if reader.layout.kind == "field")
    return Inputs(layout, readers, _radius(layout, channels) if channels else 0)


def _radius(layout: Layout, channels: int) -> int:
    for radius in range(_MOST_RADIUS, 0, -1):
        columns = channels * (2 * radius + 1) ** len(layout.grid)
        if columns <= _MOST_PATCH_COLUMNS and (radius == 1 or columns * layout.sites <= _MOST_PATCH_NUMBERS):
            return radius
    return 0


def _fit_reader(values: Tensor, source: int, layout: Layout) -> Reader:
    """Standardise each channel of a field, each series, or each column of a whole row."""
    pooled = {"field": (0, 2), "series": (0, 1), "row": (0,)}[layout.kind]
    values = layout.by_site(values).double()
    spread, mean = (moment[0] for moment in torch.std_mean(values, pooled, correction=0, keepdim=True))
    least, most = values.amin(pooled, keepdim=True)[0], values.amax(pooled, keepdim=True)[0]
    gain = torch.where(most > least, 1 / spread, 0.0)
    slack = _OVERSHOOT * (most - least)
    return Reader(source, layout, mean, gain, (least - slack - mean) * gain, (most + slack - mean) * gain)


def _fit_row_reader(values: Tensor, source: int, most: int) -> Reader:
    """Read a whole row as at `most` so many principal components, of which the largest has unit variance."""
    reader = _fit_reader(values, source, WHOLE_ROW)
    if values.shape[1] <= most:
        return reader
    kept = max(1, min(most, _MOST_WEIGHTS // values.shape[1]))
    variances, vectors = Directions.of_rows(reader(values, values)[..., 0] / len(values) ** 0.5, most=kept)
    return replace(reader, projection=vectors.flip(1).T / variances[-1].sqrt())
