"""What ellipsoids, intervals and unions share: one set for each row, indexed and moved alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor
from typing_extensions import Self

from ccle_torch.rows import inputs
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.inputs import Array

if TYPE_CHECKING:
    import pandas


class Batch:
    """A set for each row of `prediction`.

    A result has a length and is indexed by row, with positions or booleans in any container. An integer gives a batch
    of one.
    """

    prediction: Tensor
    center: Any  # a tensor shaped as the prediction, which some kinds compute on demand
    _names = ColumnNames()

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The same sets with members on another device or in another precision, as in `Tensor.to`."""
        return named(self._to(*args, **kwargs), self._names)

    def to_frame(self) -> pandas.DataFrame:
        """A pandas frame with a line for each row and output, the outputs of a row coming together.

        Its columns are `row`, `output`, `prediction`, `center`, `lower` and `upper`. `row` is a position. `output` is
        the target's column name if the head was calibrated on data frames, and otherwise a position among the
        flattened outputs. For ellipsoids and unions, `lower` and `upper` are `bounds()`, which are wider than
        intervals.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("`to_frame` needs pandas, which is not installed. Run `pip install pandas`.") from error
        m, l = len(self), self.prediction.shape[1:].numel()
        names = self._names.target or self._names.prediction
        outputs = np.array(names, object) if names and len(names) == l else np.arange(l)
        lower, upper = self.bounds()
        members = {"prediction": self.prediction, "center": self.center, "lower": lower, "upper": upper}
        values = {name: member.detach().cpu().numpy().reshape(-1) for name, member in members.items()}
        return pandas.DataFrame({"row": np.arange(m).repeat(l), "output": np.tile(outputs, m), **values})

    def bounds(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _to(self, *args: Any, **kwargs: Any) -> Self:
        raise NotImplementedError

    def _take(self, rows: Tensor | slice) -> Self:
        raise NotImplementedError

    def _cropped(self, corner: tuple[slice, ...]) -> Self:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.prediction.shape[0]

    def __getitem__(self, index: int | slice | Array) -> Self:
        """The chosen rows as a batch; an integer gives a batch of one."""
        return named(self._take(inputs.as_selector(index, len(self))), self._names)

    def __iter__(self) -> Iterator[Self]:
        return (self[row : row + 1] for row in range(len(self)))

    def _present(self, values: Tensor) -> Tensor:
        return values.to(self.prediction.dtype).to(self.prediction.device)


Sets = TypeVar("Sets", bound=Batch)


def named(sets: Sets, names: ColumnNames, index: Any = None) -> Sets:
    """The same sets, which now put the columns of a data frame of targets in the head's order."""
    sets._names = names
    return sets


def cropped(sets: Sets, shape: Sequence[int]) -> Sets:
    """The sets for the leading corner of the outputs that has this shape. What is cut off must be masked out."""
    return sets._cropped((slice(None), *(slice(size) for size in shape)))


def read_points(sets: Batch, name: str, values: Array, shape: Sequence[int] | None = None) -> Tensor:
    """One point for each set, flat and in float64. `shape` is what `values` must have, by default the prediction's."""
    if shape is None:
        shape, values = sets.prediction.shape, sets._names.arranged(target=values)["target"]
    values = inputs.as_tensor(name, values)
    if len(sets) == 1 and values.shape == tuple(shape[1:]):  # as in sets[i].contains(y[i])
        values = values[None]
    return inputs.match_shape(name, values, shape, "sets").to(inputs.compute_device(sets.prediction.device)).double()
