"""What every learned centre, the local scale, the mixture and a whole tuning must do."""

import functools
import json
import math
import pickle

import onnxruntime
import pytest
import torch
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor

from ccle_torch.fit.table.mixture import fit_mixture
from ccle_torch.fit.table.scale import fit_scale, standardise
from ccle_torch.fit.table.table import gather_table
from ccle_torch.fit.table.task import Task
from ccle_torch.fit.table.trees import join_trees, trees_of
from ccle_torch.fit.table.view import Scatter
from ccle_torch.fit.training import member_folds
from ccle_torch.models.table.centres import Boosting, Centre
from ccle_torch.models.table.mixture import Mixture
from ccle_torch.models.table.scale import NetworkScale, split_outputs
from ccle_torch.storage.packing import pack, unpack
from ccle_torch.storage.parts import equal
from tests.fit.sources import LEARNERS, Source, checked, no_scale, options_with, tune, uneven_rows

SCALE_KINDS = {f"scale, l = {l}": l for l in (1, 5, 11)}
PARTS = [*LEARNERS, *SCALE_KINDS, "mixture", "tuned", "adaptive"]
ROWS = 300
X = Source(seed=5).normal(600, 3)


def wave(x):
    return (2 * x[:, :1]).sin()


@functools.cache
@torch.no_grad()
def regression(name):
    source = Source()
    x = source.normal(ROWS, 3)
    task = Task(x, wave(x) + 0.5 * source.normal(ROWS, 1), torch.ones_like(x[:, 0]), None, source.generator)
    return task, *LEARNERS[name](task)


def scatter(l, step=0.0):
    """A table whose noise grows with the first of its three features, and its errors at those features."""
    source = Source()
    x, unit = source.normal(ROWS, 3), (3 * source.normal(l)).exp()
    target = (0.7 * x[:, :1]).exp() * source.normal(ROWS, l) @ source.normal(l, l)
    if step:
        target[:, 0] = (target[:, 0] / step).round() * step
    table = gather_table([checked((x, 0 * target, target * unit))], no_scale, options_with())
    shift = table.offset.expand(ROWS, l)
    return table, Scatter(None, table.inputs[:, :3], table.residual, shift, member_folds(ROWS, ROWS, None), ROWS)


@functools.cache
@torch.no_grad()
def part(name):
    if name in LEARNERS:
        return regression(name)[1]
    if name in SCALE_KINDS:
        return fit_scale(*scatter(SCALE_KINDS[name])).model
    if name == "mixture":
        return fit_mixture(*scatter(2, step=1.0), 2)[0]
    if name == "tuned":
        x, prediction, target = Source(k=20, l=2, bias=3.0)(30)
        return tune((x, prediction, target), ranked_rows=400)
    return tune(uneven_rows(200, 2, 0), adaptive=True)


def outputs(model, x):
    """Every tensor that the part gives for rows x (m, 3)."""
    if isinstance(model, Centre):
        return (model(x),)
    if isinstance(model, NetworkScale):
        shift, scale = model(x)
        return shift, scale.dense()
    if isinstance(model, Mixture):
        modes = model(x, x[:, :2], x[:, 1:])
        return tuple(values for mode in modes for values in (mode.shift, mode.root.dense(), mode.offset))
    local = model.transform(x.repeat(1, 7)[:, : len(model.standardiser.mean) - 2], x[:, :2])
    if local.scale is None:
        return (local.shift,)
    return local.shift, model.root(local).dense(), model.widths(local)


def test_the_whole_tunings_have_their_parts():
    assert part("tuned").centre.slope.any()
    assert part("mixture").least_deviation is not None
    assert part("adaptive").centre.terms
    assert part("adaptive").scale is not None
    for name in ("tuned", "adaptive"):
        assert json.loads(json.dumps(part(name).report, allow_nan=False)) == part(name).report


@pytest.mark.parametrize("name", PARTS)
def test_a_row_does_not_depend_on_its_batch(name):
    together = outputs(part(name), X)
    for rows in (slice(0), slice(1), slice(550, 557)):
        alone = outputs(part(name), X[rows])
        torch.testing.assert_close(alone, tuple(values[rows] for values in together), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("name", PARTS)
def test_gradients_match_finite_differences(name):
    def smooth(x):
        return tuple(values + 0 * x.sum() for values in outputs(part(name), x))  # trees have no graph of their own

    assert torch.autograd.gradcheck(smooth, [X[:2].clone().requires_grad_()], fast_mode=True, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", PARTS)
def test_storage_restores_the_part(name):
    stored = pack(part(name))
    assert sum(tensor.untyped_storage().nbytes() for tensor in stored.values()) < 1_000_000
    assert not any(tensor.requires_grad for tensor in stored.values())
    assert equal(unpack(stored), part(name))
    assert equal(pickle.loads(pickle.dumps(part(name))), part(name))


def test_the_exported_graph_matches_eager_mode():
    models = [part(name) for name in PARTS if name != "adaptive"]  # tests/integration/test_export.py has a whole one

    class All(torch.nn.Module):
        def forward(self, x):
            return tuple(values for model in models for values in outputs(model, x))

    program = torch.export.export(All(), (X[:5],), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    torch.onnx.export(program, f="all.onnx", dynamo=True, verbose=False, optimize=False)
    session = onnxruntime.InferenceSession("all.onnx")
    for rows in (1, 600):
        exported = tuple(map(torch.from_numpy, session.run(None, {"x": X[:rows].numpy()})))
        torch.testing.assert_close(exported, All()(X[:rows]), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["tuned", "adaptive"])
def test_extreme_inputs_stay_finite(name):
    assert all(values.isfinite().all() for values in outputs(part(name), X.sign() * torch.finfo(X.dtype).max))


@pytest.mark.parametrize("name", LEARNERS)
def test_a_centre_learns_and_its_held_out_predictions_do_not_see_their_row(name):
    task, model, held_out = regression(name)
    assert (model(X) - wave(X)).square().mean() < 0.2  # of a variance of 0.5
    truth = wave(task.coordinates)
    assert stats.pearsonr((held_out - truth)[:, 0], (task.values - truth)[:, 0]).statistic < 3 / math.sqrt(ROWS)


def test_converted_trees_predict_as_scikit_learn_does():
    model = HistGradientBoostingRegressor(max_iter=10).fit(X[:300].numpy(), 3 + wave(X[:300])[:, 0].numpy())
    expected = torch.from_numpy(model.predict(X[300:].numpy()))
    torch.testing.assert_close(join_trees(Boosting, trees_of(model))(X[300:])[:, 0], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", SCALE_KINDS)
def test_a_scale_follows_the_noise_in_the_residuals_units_and_within_the_range_it_saw(name):
    l = SCALE_KINDS[name]
    table, task = scatter(l)
    shift, scale = part(name)(task.coordinates)
    log_sizes = scale.log_det() / l
    assert stats.linregress(task.coordinates[:, 0], log_sizes).slope == pytest.approx(0.7, abs=0.2)
    z = scale.solve(task.errors * table.unit - shift)
    assert all(0.02 < size < 2 for size in z.abs().median(0).values)
    assert (part(name)(1000 * X)[1].log_det() / l).max() < log_sizes.max() + 1


@pytest.mark.parametrize("name", SCALE_KINDS)
def test_a_frame_places_the_map_that_training_inverts(name):
    frame, source, l = part(name).frame, Source(), SCALE_KINDS[name]
    errors, network_outputs = 0.5 * source.normal(20, l), 0.5 * source.normal(20, len(part(name).lower))
    root = frame.root if frame.root.ndim == 2 else frame.root.diag()
    z, log_scale = standardise(frame, torch.linalg.solve(root, errors.T).T, network_outputs)
    shift, scale = frame.place(*split_outputs(network_outputs, l))
    torch.testing.assert_close(torch.linalg.solve(scale.dense(), errors - shift), z)
    torch.testing.assert_close((scale.dense().logdet() - root.logdet()) / l, log_scale)
