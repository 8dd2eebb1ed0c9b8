"""Padding and joining, entry by entry."""

import pytest
import torch

from ccle_torch.integration.rows.columns import joined, resized


def block(rows, *shape, **others):
    values = torch.rand(rows, *shape, generator=torch.Generator().manual_seed(rows)) + 1
    return {"features": values.bfloat16(), "prediction": values, "target": 2 * values, **others}


def test_ragged_blocks_are_padded_and_masked_in_their_own_dtypes():
    seen = torch.tensor([[[True, False]] * 3])
    short, long = block(2, 2, 3, scale=torch.tensor([2.0, 3.0])), block(1, 3, 2, scale=torch.tensor([4.0]), mask=seen)
    whole = joined([dict(short), dict(long)])
    assert whole["features"].dtype == torch.bfloat16
    expected = torch.zeros(3, 3, 3, dtype=torch.bool)
    expected[:2, :2], expected[2, :, 0] = True, True
    assert torch.equal(whole["mask"], expected)
    for name in ("features", "prediction", "target"):
        assert torch.equal(whole[name][:2, :2], short[name])
        assert torch.equal(whole[name][2:, :, :2], long[name])
        assert not whole[name][:2, 2].any()
    assert whole["scale"][1].tolist() == [[3, 3, 3], [3, 3, 3], [1, 1, 1]]


def test_only_features_change_length():
    whole = joined([block(2, 3) | {"features": torch.ones(2, width)} for width in (1, 2)])
    assert "mask" not in whole
    assert whole["features"].tolist() == [[1, 0], [1, 0], [1, 1], [1, 1]]


def test_a_padded_covariance_follows_its_outputs():
    covariance = torch.arange(16.0).reshape(1, 4, 4)
    padded = resized(block(1, 2, 2, covariance=covariance), None, (2, 3))["covariance"][0]
    expected, old = torch.eye(6), torch.tensor([0, 1, 3, 4])
    expected[old[:, None], old] = covariance[0]
    assert torch.equal(padded, expected)


@pytest.mark.parametrize(
    ("other", "message"),
    [(block(1, 2, 2), "number of axes"), (block(1, 2, weights=torch.ones(1)), "`weights` is given for some batches")],
)
def test_blocks_that_cannot_be_joined(other, message):
    with pytest.raises(ValueError, match=message):
        joined([block(1, 2), other])
