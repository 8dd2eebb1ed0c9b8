"""Keeping the ranked rows' errors within a budget of memory. Which rows are kept is for `Sampling.thinned` to say."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.conformal.errors import Errors
from ccle_torch.conformal.sampling import Sampling
from ccle_torch.models.model import Model
from ccle_torch.models.spans import Spans
from ccle_torch.rows.folds import sample
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import compact

_STORED_BYTES = 2**26  # for the errors of all groups together
_DOUBLE_ELEMENTS = 2**16  # more errors than these are stored in float32, and rounded outwards when used
# The errors of some fit rows are stored too. So many give the size of a projection to about 5%.
_FIT_SHARE = 1 / 8
_MOST_FIT_ROWS = 256


class ErrorStore:
    """Collects one group's errors a chunk of rows at a time, so that only those that are kept take memory.

    Args:
        rows: All calibration rows.
        model: The final model.
        group: The position of the group's correction in it.
    """

    def __init__(self, rows: Rows, model: Model, group: int) -> None:
        self._rows, self._model, self._group = rows, model, group
        # The spans of two rows show whether all rows share their widths and their skew, which are then stored once.
        self._usual = self._spans(rows.take(torch.zeros(2, dtype=torch.int64, device="cpu")))
        self._columns: dict[str, list[Tensor]] = {"z": []}
        if len(self._usual.width) > 1:
            self._columns["width"] = []
        if len(self._usual.skew) > 1:
            self._columns["skew"] = []
        self._path_spread = model.corrections[group].paths
        self._paths: list[Tensor] = []
        self._masks: list[Tensor] = []

    @property
    def most_rows(self) -> int:
        """How many ranked rows fit in this group's part of the budget."""
        bytes_an_output = 4 * len(self._columns)
        if self._path_spread is not None:
            bytes_an_output += 4 * self._path_spread.draws
        if self._rows.mask is not None:
            bytes_an_output += 1
        bytes_a_row = bytes_an_output * self._rows.prediction.shape[1] * (1 + _FIT_SHARE)
        return int(_STORED_BYTES / len(self._model.corrections) / bytes_a_row)

    def add(self, rows: Rows, spans: Spans, z: Tensor, kept: Tensor) -> None:
        """Keep the standardised errors z of those of these rows where `kept` holds."""
        positions = kept.nonzero()[:, 0].to(z.device)
        found = {"z": z, "width": spans.width / self._usual.width[:1], "skew": spans.skew}
        for name, column in self._columns.items():
            column.append(found[name].expand_as(z)[positions])
        if self._path_spread is not None:
            self._paths.append(self._path_spread.paths(rows)[positions].float())
        if rows.mask is not None:
            self._masks.append(rows.mask[positions])

    def errors(self, sampling: Sampling, fit_positions: Tensor, seed: int) -> Errors:
        """All that were added, which count as `sampling` says, with those of some of the fit rows."""
        ranked = self._drained(sampling)
        most = min(int(_FIT_SHARE * self.most_rows), _MOST_FIT_ROWS)
        chosen = sample(len(fit_positions), most, seed, self._rows.clusters_of(fit_positions))
        if not len(chosen):
            return ranked
        rows = self._rows.take(fit_positions[chosen])
        spans = self._spans(rows)
        self.add(rows, spans, spans.standardised(rows), torch.ones_like(chosen, dtype=torch.bool))
        return replace(ranked, fit=self._drained(Sampling(len(rows))))

    def _spans(self, rows: Rows) -> Spans:
        return self._model.corrections[self._group].spans(self._model.baseline(rows))

    def _drained(self, sampling: Sampling) -> Errors:
        """What has been added, which leaves the store empty."""
        usual = self._usual
        dtype = torch.float64 if sampling.rows * usual.shift.shape[1] <= _DOUBLE_ELEMENTS else torch.float32
        members = {"width": torch.ones_like(usual.shift), "skew": usual.skew}
        for name, column in self._columns.items():
            members[name] = torch.cat([chunk.to(dtype) for chunk in column])
            column.clear()
        mask = torch.cat(self._masks) if self._masks else None
        paths = torch.cat(self._paths) if self._paths else None
        self._masks.clear()
        self._paths.clear()
        errors = Errors(
            z=members["z"],
            unit=usual.width[:1],
            width=members["width"],
            shift=usual.shift,
            skew=members["skew"],
            mask=mask,
            sampling=sampling.to(usual.shift.device),
            paths=paths,
            path_spread=self._path_spread,
            projects_skew=True,
        )
        return compact(errors)
