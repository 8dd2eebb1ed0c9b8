"""Structured scales against dense matrices built from their definition."""

import itertools
import math

import pytest
import torch

from ccle_torch.sets.axes import Axis, AxisRoot
from ccle_torch.sets.scales import concatenate
from ccle_torch.sets.structured import StructuredScale

ROWS = 5


def random_scale(shape, blocks, rank, per_row, seed=0):
    generator, l = torch.Generator().manual_seed(seed), math.prod(shape)

    def draw(*size):
        return torch.randn(*size, dtype=torch.float64, generator=generator)

    axes = []
    for position, block in enumerate(blocks):
        half = draw(block, 2 * block)
        axes.append(AxisRoot.of(Axis(shape[position], math.prod(shape[position + 1 :]), block), half @ half.T / block))
    factor = (torch.linalg.qr(draw(l, rank)).Q * draw(rank).exp())[None] if rank else None
    outer, inner = (draw(ROWS if name in per_row else 1, l).div(3).exp() for name in ("outer", "inner"))
    coupled = draw(ROWS, l) > -0.5 if "coupled" in per_row else draw(1, l) > -0.5 if "fixed" in per_row else None
    return StructuredScale(outer, inner, axes, factor, coupled)


def by_definition(scale, shape):
    l = math.prod(shape)
    identity = torch.eye(l, dtype=torch.float64)
    kept = torch.ones(1, l, dtype=torch.bool) if scale.coupled is None else scale.coupled
    pairs, matrix = kept[:, :, None] & kept[:, None], scale.outer.diag_embed() @ identity.expand(len(kept), l, l)
    for position, part in enumerate(scale.axes):
        length = shape[position]
        along = torch.block_diag(*[part.root] * length)[:length, :length].contiguous()
        before, after = (torch.eye(math.prod(side)).double() for side in (shape[:position], shape[position + 1 :]))
        matrix = matrix @ torch.where(pairs, torch.kron(torch.kron(before, along), after), identity)
    mixing = identity if scale.factor is None else identity + pairs * (scale.factor @ scale.factor.mT)
    return matrix @ scale.inner.diag_embed() @ mixing


LAYOUTS = [((9,), ()), ((11,), (4,)), ((5, 3), (5, 3)), ((2, 7, 3), (2, 3, 3))]
PER_ROW = [(), ("outer",), ("inner", "fixed"), ("fixed",), ("coupled",), ("outer", "inner", "coupled")]


@pytest.mark.parametrize(("layout", "rank", "per_row"), list(itertools.product(LAYOUTS, [0, 3], PER_ROW)))
def test_every_method_agrees_with_the_dense_matrix(layout, rank, per_row):
    scale = random_scale(*layout, rank, per_row)
    dense = by_definition(scale, layout[0])
    columns = torch.randn(ROWS, dense.shape[1], 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    assert scale.shared == (len(dense) == 1)
    torch.testing.assert_close(scale.dense(), dense)
    torch.testing.assert_close(scale.apply(columns), dense @ columns)
    torch.testing.assert_close(scale.apply_transposed(columns[:1]), dense.mT @ columns[:1])
    torch.testing.assert_close(scale.solve((dense @ columns)[..., 0]), columns[..., 0])
    torch.testing.assert_close(scale.deviations(), dense.norm(dim=2))
    torch.testing.assert_close(scale.log_det(), dense.slogdet().logabsdet)
    torch.testing.assert_close(concatenate([scale.take(slice(3)), scale.take(slice(3, None))]).dense(), dense)
    assert scale.solve(columns[..., 0].float()).dtype == torch.float32
    assert scale.take(slice(0)).solve(columns[:0, :, 0]).shape == (0, dense.shape[1])
    assert scale.apply(columns[..., :0]).shape == (ROWS, dense.shape[1], 0)
    assert scale.to(torch.device("meta")).solve(columns[..., 0].to("meta")).is_meta  # no value is read


def test_chunks_of_rows_change_nothing():
    scale = random_scale((40, 30), (40, 30), 2, ("outer", "coupled"))
    many = scale.take(torch.arange(250) % ROWS)
    vectors = scale.outer.sin()
    torch.testing.assert_close(many.solve(vectors.repeat(50, 1)), scale.solve(vectors).repeat(50, 1))
    torch.testing.assert_close(many.deviations(), scale.deviations().repeat(50, 1))
    torch.testing.assert_close(many.log_det(), scale.log_det().repeat(50))


def test_a_restricted_scale_ignores_the_other_outputs():
    scale, mask = random_scale((5, 3), (5, 3), 3, ("fixed",)), random_scale((5, 3), (), 0, ("coupled",), seed=1).coupled
    pairs, dense = mask[:, :, None] & mask[:, None], scale.restricted(mask).dense()
    assert torch.equal(dense[~pairs], torch.eye(15).double().expand_as(dense)[~pairs])
    torch.testing.assert_close(scale.restricted(torch.ones_like(mask)).dense(), scale.dense().expand_as(dense))


def test_a_shorter_horizon_gets_its_exact_marginal():
    scale = random_scale((5, 3), (5, 3), 0, ())
    whole, short = scale.dense()[0], scale.restricted(torch.arange(15)[None] < 9).dense()[0]
    torch.testing.assert_close((short @ short.T)[:9, :9], (whole @ whole.T)[:9, :9])
