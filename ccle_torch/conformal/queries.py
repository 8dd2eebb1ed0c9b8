"""New rows, matched to the groups, weights and masks of a calibration.

A head picks out each group's rows. An exported graph cannot, so there every group answers for every row, and each row
keeps its own group's answer. `Members` hides that difference, and both share the arithmetic that follows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration
from ccle_torch.models.baseline import Baseline
from ccle_torch.rows.rows import Rows


@dataclass(frozen=True)
class Members:
    """The queries that one group answers. With neither `index` nor `is_own`, that is all of them.

    Args:
        group: The group's position in the calibration.
        index: The positions of those queries.
        is_own: In a graph, True for them, (m,).
    """

    group: int
    index: Tensor | None = None
    is_own: Tensor | None = None

    def rows_of(self, values: Tensor) -> Tensor:
        """The rows of `values` that the group is to work on."""
        return values if self.index is None else values[self.index]

    def baseline_of(self, baseline: Baseline) -> Baseline:
        return baseline if self.index is None else baseline.take(self.index)


@dataclass(frozen=True)
class Queries:
    """Rows that a calibration is asked about.

    Args:
        rows: The rows.
        members: For each known group among them, which they are. The rest belong to unseen groups.
        positions: Each row's group in the calibration, with the number of groups for an unseen one; None without any.
        weights: The rows' weights, in the unit of the calibration rows'.
        mask: The outputs that each set is for: the rows' own mask, or else all that calibration ever observed.
    """

    rows: Rows
    members: list[Members]
    positions: Tensor | None
    weights: Tensor | None
    mask: Tensor | None

    @classmethod
    def of(cls, calibration: Calibration, rows: Rows) -> Queries:
        positions = group_positions(calibration, rows)
        weights, mask = _weights(calibration, rows), asked_outputs(calibration, rows)
        if positions is None:
            return cls(rows, [Members(0)], None, weights, mask)
        members = []
        for group in np.unique(positions[positions < len(calibration.groups)]).tolist():
            index = torch.from_numpy(np.flatnonzero(positions == group))
            members.append(Members(group, index.to(calibration.device)))
        return cls(rows, members, torch.from_numpy(positions).to(calibration.device), weights, mask)

    @classmethod
    def in_graph(cls, calibration: Calibration, rows: Rows, labels: Tensor | None) -> Queries:
        """For rows whose groups are the integer `labels`, (m,), without looking at any value."""
        weights, mask = _weights(calibration, rows), asked_outputs(calibration, rows)
        if calibration.labels is None or labels is None:
            return cls(rows, [Members(0)], None, weights, mask)
        members, positions = [], torch.full_like(labels, len(calibration.labels), dtype=torch.int64)
        for group, label in enumerate(calibration.labels):
            is_own = labels == int(label)
            members.append(Members(group, is_own=is_own))
            positions = torch.where(is_own, group, positions)
        return cls(rows, members, positions, weights, mask)

    @property
    def is_masked(self) -> bool:
        """Whether the rows came with a mask of their own."""
        return self.rows.mask is not None

    def weights_of(self, members: Members) -> Tensor | None:
        return None if self.weights is None else members.rows_of(self.weights)

    def gathered(self, answers: list[Tensor], unseen: Tensor) -> Tensor:
        """Each row's answer from its own group, or its row of `unseen`. A group may give one answer for all rows."""
        if self.positions is None:
            return answers[0].expand_as(unseen)
        whole = unseen.clone()
        for members, answer in zip(self.members, answers, strict=True):
            if members.is_own is None:
                whole[members.index] = answer
            else:
                whole = torch.where(members.is_own.reshape(-1, *[1] * (whole.ndim - 1)), answer, whole)
        return whole

    def filled(self, value: float) -> Tensor:
        """This value for every row, (m,), in float64 and without taking memory."""
        prediction = self.rows.prediction
        return prediction.new_full((1,), value, dtype=torch.float64).expand(prediction.shape[0])


def group_positions(calibration: Calibration, rows: Rows) -> np.ndarray | None:
    """`Queries.positions`, on the host."""
    if calibration.labels is None:
        if rows.groups is not None:
            raise ValueError(
                "`groups` was given but the head was calibrated without. Pass `groups` to `calibrate` too."
            )
        return None
    if rows.groups is None:
        raise ValueError("The head was calibrated by group and has no pooled set. Pass `groups`, one label per row.")
    known = {label: position for position, label in enumerate(calibration.labels)}
    lookup = np.array([known.get(label, len(known)) for label in rows.groups.labels], dtype=np.int64)
    return lookup[rows.groups.codes.numpy()]


def asked_outputs(calibration: Calibration, rows: Rows) -> Tensor | None:
    """`Queries.mask`."""
    observed = calibration.observed
    if rows.mask is not None or observed is None or observed.ever == rows.prediction.shape[1]:
        return rows.mask
    return (observed.shares > 0).expand(rows.prediction.shape)


def _weights(calibration: Calibration, rows: Rows) -> Tensor | None:
    if calibration.weight_unit is None:
        if rows.weights is not None:
            raise ValueError(
                "`weights` was given but the head was calibrated without. Pass `weights` to `calibrate` too."
            )
        return None
    if rows.weights is None:
        raise ValueError("The head was calibrated with `weights`. Pass each query's own, on the same scale.")
    # The unit is made a tensor because exporters round Python's numbers to float32.
    return rows.weights / rows.weights.new_tensor([calibration.weight_unit])
