"""What every tuning gives: a row-wise map that is fixed before any rank is taken."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, TypeAlias

from torch import Tensor

from ccle_torch.sets.scales import Scale
from ccle_torch.storage.parts import Part

Report: TypeAlias = dict[str, str | int | float | bool | list]


class Local(NamedTuple):
    """The map at m rows. Where the paper's step follows, it runs on `features` and z = scale^-1 (r - shift).

    Args:
        features: (m, k'), perhaps with no column.
        shift: mu(x), (m, l); None for zero.
        scale: C(x); None for the identity.
    """

    features: Tensor
    shift: Tensor | None
    scale: Scale | None


class Component(NamedTuple):
    """One mode of the residual at m rows. A union's score is the least |root^-1 (r - shift)|^2 + offset.

    Args:
        shift: (m, l).
        root: The square root of its covariance.
        offset: 2 log det(root) - 2 log(weight), less any term that all components of the row share, (m,); inf where
            the component is not used.
    """

    shift: Tensor
    root: Scale
    offset: Tensor


class Tuning(Part):
    """A map chosen on rows other than those that are ranked, so that the guarantee holds behind it.

    Its methods take float64 rows on the device of its tensors. They treat each row alone, read no value back to the
    host, and use only operators that export.
    """

    report: Report
    is_structured: ClassVar[bool] = False  # whether it follows the output's axes, and is not for a table

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        """Evaluate the map at rows with features (m, k) and prediction (m, l)."""
        raise NotImplementedError

    def penalty_for(self, calibration_rows: int) -> Tensor | None:
        """Give the ridge of the paper's step, (k' + l, k' + l), or None to rank distances under `root` instead."""
        return None

    def root(self, local: Local) -> Scale:
        """Give the square root of the covariance that r - shift is expected to have."""
        raise NotImplementedError

    def widths(self, local: Local) -> Tensor:
        """Give what the widths of intervals are proportional to, (m, l), or (1, l) when rows share them."""
        raise NotImplementedError

    @property
    def has_components(self) -> bool:
        """Whether `components` gives smaller sets than one ellipsoid."""
        return False

    def components(self, features: Tensor, prediction: Tensor) -> list[Component]:
        """Give the modes of the residual, if `has_components`."""
        raise NotImplementedError

    def rows_to_refit(self, calibration_rows: int) -> int:
        """Say how many of a group's calibration rows are better spent on checking this tuning than on ranks."""
        raise NotImplementedError

    def is_outgrown(self, calibration_rows: int) -> bool:
        """Say whether a group with so many rows is better calibrated as if there had been no tuning."""
        return False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.report})"
