"""The widest rows that a head takes. They depend on shapes alone, so one batch is enough to check them."""

import math
from collections.abc import Sequence

from ccle_torch.fit import structured
from ccle_torch.rows import inputs

MOST_OUTPUTS = 2**20  # 500 such rows are 4 GB in float64
MOST_DENSE_OUTPUTS = 2**14  # the paper's step holds several l x l matrices, then of 2 GB each


def accepts_features(feature_shape: Sequence[int], output_shape: Sequence[int], max_features: int) -> bool:
    """Whether features are few enough for a covariance, or lie on the output's own grid and need none."""
    few = math.prod(feature_shape) <= max_features
    return few or structured.accepts_features(tuple(feature_shape), tuple(output_shape))


def check_size(
    feature_shape: Sequence[int], output_shape: Sequence[int], max_features: int, ridge: float | str = "auto"
) -> None:
    """Refuse rows of these shapes if a head cannot take them."""
    l = math.prod(output_shape)
    if l > MOST_OUTPUTS:
        raise ValueError(
            f"`prediction` has rows of shape {tuple(output_shape)}, which is {l} outputs, above the limit of "
            f"{MOST_OUTPUTS}. Calibrate on a crop, a coarser grid or some of the channels."
        )
    if ridge != "auto" and l > MOST_DENSE_OUTPUTS:
        raise ValueError(
            f"`ridge={ridge}` asks for the paper's dense covariance of {l} outputs, above the limit of "
            f'{MOST_DENSE_OUTPUTS}. Use `ridge="auto"`, which follows the output\'s axes.'
        )
    if ridge != "auto" or not accepts_features(feature_shape, output_shape, max_features):
        inputs.check_width(math.prod(feature_shape), max_features)
