"""Format 1's nested dictionaries, read as today's parts."""

import math

import numpy as np
import torch

from ccle_torch.models.table.tuning import TableTuning
from ccle_torch.storage.format_1_tuning import migrate


def test_format_1_keeps_its_meaning():
    """A state written out by hand, against the arithmetic done by hand. Saved checkpoints depend on this."""

    def tensors(**values):
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}

    encoder = tensors(projection=[[1], [0], [0]], start=[[0]], steepness=[[0.25]], rise=[[4]], base=[-1])
    kernel = tensors(sharpness=[2], anchors=[[1]], coefficients=[[1, 0]])
    trees = {"columns": torch.tensor([[0]]), **tensors(thresholds=[[0.5]], leaves=[[[0, 7], [0, 9]]])}
    linear = tensors(slope=[[1, 0], [0, 0], [0, 1]], intercept=[10, 20])
    scale = {
        "link": tensors(prediction=[1, 1], shift=[0, 0], offset=[0, 0]),
        "encoder": encoder,
        "layers": [
            tensors(weight=[[[1, -1]]], bias=[[[0, 0]]]),
            tensors(weight=[[[1, 0, 1, 0, -1, 0.5], [5] * 6]], bias=[[[0] * 6]]),
        ],
        **tensors(root=[[2, 0], [0, 3]], placement=[[0, 0, 1, 0]]),
    }
    state = {
        "format": 1,
        "inputs": tensors(lower=[-5] * 3, upper=[5] * 3, mean=[1, 0, 0], gain=[0.5, 1, 1]),
        "centre": {**linear, "encoder": encoder, "kernels": [kernel], "trees": [trees]},
        "scale": scale,
        "features": {**tensors(projection=[[3, 0], [0, 0], [0, 2]], radius=[5]), "least_rows": 50},
        "penalty": torch.eye(4, dtype=torch.float64),
        "report": {},
    }
    # The inputs become (2, 0, 4), and the one coordinate 1.
    tuning = migrate(state)
    assert isinstance(tuning, TableTuning)
    assert tuning.rows_to_refit(10_000) == 0
    features, shift, scale = tuning.transform(*tensors(x=[[8]], prediction=[[0, 4]]).values())
    np.testing.assert_allclose(features, [[3, 4]])
    np.testing.assert_allclose(shift, [[10 + 2 + 2 / math.e + 2, 20 + 4 + 9]])
    np.testing.assert_allclose(scale.dense(), [[[2 * math.e, 0], [-1.5, 3]]])
