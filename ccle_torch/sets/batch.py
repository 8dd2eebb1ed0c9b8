"""What ellipsoids, intervals and unions share: one set for each row, indexed and moved alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor
from typing_extensions import Self

from ccle_torch.rows import frames, inputs
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.inputs import Array
from ccle_torch.rows.rows import take_index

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
    _index: Any = None  # the labels of the rows, as a `pandas.Index`, if the query had any

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The same sets with members on another device or in another precision, as in `Tensor.to`."""
        return named(self._to(*args, **kwargs), self._names, self._index)

    def to_frame(self) -> pandas.DataFrame:
        """A pandas frame with a line for each row and output, the outputs of a row coming together.

        Its columns are `row`, `output`, `prediction`, `center`, `lower` and `upper`. `row` is a position. `output` is
        the target's column name or coordinate if the head was calibrated on labelled outputs along one axis, and
        otherwise a position among the flattened outputs. For ellipsoids and unions, `lower` and `upper` are
        `bounds()`, which are wider than intervals.

        If the query came as pandas or xarray objects, a last column, `row_label`, holds their index.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("`to_frame` needs pandas, which is not installed. Run `pip install pandas`.") from error
        m, l = inputs.flatten_rows(self.prediction).shape
        names = self._names.outputs
        outputs = np.array(names, object) if names and len(names) == l else np.arange(l)
        lower, upper = self.bounds()
        members = {"prediction": self.prediction, "center": self.center, "lower": lower, "upper": upper}

        columns = {"row": np.arange(m).repeat(l), "output": np.tile(outputs, m)}
        for name, member in members.items():
            columns[name] = member.detach().cpu().numpy().reshape(-1)
        if self._index is not None:
            columns["row_label"] = self._index.to_flat_index().repeat(l)
        return pandas.DataFrame(columns)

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
        rows = inputs.as_selector(index, len(self))
        return named(self._take(rows), self._names, take_index(self._index, rows))

    def __iter__(self) -> Iterator[Self]:
        return (self[row : row + 1] for row in range(len(self)))

    def _present(self, values: Tensor) -> Tensor:
        """Values in the precision and on the device in which results come."""
        return values.to(self.prediction.dtype).to(self.prediction.device)


Sets = TypeVar("Sets", bound=Batch)


def named(sets: Sets, names: ColumnNames, index: Any = None) -> Sets:
    """The same sets, which now know the labels of their outputs, and those of their rows if `index` is given."""
    sets._names = names
    return labelled(sets, index)


def labelled(sets: Sets, index: Any) -> Sets:
    """The same sets, which now know the labels of their rows if `index` is given."""
    if index is not None:
        sets._index = index
    return sets


def cropped(sets: Sets, shape: Sequence[int]) -> Sets:
    """The sets for the leading corner of the outputs that has this shape. What is cut off must be masked out."""
    corner = (slice(None), *(slice(size) for size in shape))
    return labelled(sets._cropped(corner), sets._index)


def read_points(sets: Batch, name: str, values: Array, shape: Sequence[int] | None = None) -> Tensor:
    """One point for each set, flat and in float64. `shape` is what `values` must have, by default the prediction's."""
    if shape is None:
        shape = sets.prediction.shape
        values = _arranged(sets, name, values)
    values = inputs.as_tensor(name, values)
    if len(sets) == 1 and values.shape == tuple(shape[1:]):  # as in sets[i].contains(y[i])
        values = values[None]
    points = inputs.match_shape(name, values, shape, "sets")
    return points.to(inputs.compute_device(sets.prediction.device)).double()


def _arranged(sets: Batch, name: str, targets: Any) -> Any:
    """Labelled targets in the order of the sets' outputs, once their rows are seen to be those of the sets."""
    if len(sets) == 1 and getattr(targets, "ndim", None) == sets.prediction.ndim - 1:
        targets = frames.as_one_row(targets)
    targets = sets._names.arranged(target=targets)["target"]
    index = frames.index_along(targets)
    if index is not None and sets._index is not None:
        frames.compare_indexes({"sets": sets._index, name: index})
    return targets
