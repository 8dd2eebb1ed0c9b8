"""What every centre in `CENTRES`, the local scale, the mixture and a whole tuning must do."""

import functools
import json
import math
import pickle

import onnxruntime
import pytest
import torch
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor

from ccle_torch.fit.table.members import TrainingRows
from ccle_torch.fit.table.mixture import Mixture, fit_mixture
from ccle_torch.fit.table.regression import Centre, Regression
from ccle_torch.fit.table.scale import NetworkScale
from ccle_torch.fit.table.stack import CENTRES
from ccle_torch.fit.table.trees import Boosting, Forest, trees_of
from ccle_torch.fit.table.view import Scatter
from ccle_torch.storage.packing import pack, unpack
from ccle_torch.storage.parts import equal
from tests.fit.sources import Source, tune, uneven_rows

CENTRE_KINDS = {kind.stored_as: kind for kind, _ in CENTRES} | {"forest": Forest}
SCALE_KINDS = {f"scale, l = {l}": l for l in (1, 5, 11)}
PARTS = [*CENTRE_KINDS, *SCALE_KINDS, "mixture", "tuned", "adaptive"]
ROWS = 300
X = Source(seed=5).normal(600, 3)


def wave(x):
    return (2 * x[:, :1]).sin()


@functools.cache
@torch.no_grad()
def regression(name):
    source = Source()
    x = source.normal(ROWS, 3)
    task = Regression(x, wave(x) + 0.5 * source.normal(ROWS, 1), torch.ones_like(x[:, 0]), None, 1.0, source.generator)
    return task, *CENTRE_KINDS[name].fit(task)


def scatter(l):
    source = Source()
    x, unit = source.normal(ROWS, 3), (3 * source.normal(l)).exp()
    errors = (0.7 * x[:, :1]).exp() * source.normal(ROWS, l) @ source.normal(l, l)
    return Scatter(
        TrainingRows.of(x, ROWS, None),
        ROWS,
        errors,
        unit,
        0 * errors,
        unit * source.normal(ROWS, l),
        0.1,
        source.generator,
    )


@functools.cache
@torch.no_grad()
def part(name):
    if name in CENTRE_KINDS:
        return regression(name)[1]
    if name in SCALE_KINDS:
        return NetworkScale.fit(scatter(SCALE_KINDS[name])).model
    if name == "mixture":
        return fit_mixture(scatter(2), torch.tensor([1.0, 0.0], dtype=torch.float64), 2)[0]
    if name == "tuned":
        x, prediction, target = Source(k=20, l=2, bias=3.0)(30)
        return tune((x, prediction, target), calibration_rows=400)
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
        return local.features, local.shift
    return local.shift, model.root(local).dense(), model.widths(local)


def test_the_whole_tunings_have_their_parts():
    assert part("tuned").report["features_kept"] > 0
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


@pytest.mark.parametrize("name", CENTRE_KINDS)
def test_a_centre_learns_and_its_held_out_predictions_do_not_see_their_row(name):
    task, model, held_out = regression(name)
    assert (model(X) - wave(X)).square().mean() < 0.2  # of a variance of 0.5
    truth = wave(task.coordinates)
    assert stats.pearsonr((held_out - truth)[:, 0], (task.values - truth)[:, 0]).statistic < 3 / math.sqrt(ROWS)


def test_converted_trees_predict_as_scikit_learn_does():
    model = HistGradientBoostingRegressor(max_iter=10).fit(X[:300].numpy(), 3 + wave(X[:300])[:, 0].numpy())
    expected = torch.from_numpy(model.predict(X[300:].numpy()))
    torch.testing.assert_close(Boosting.joining(trees_of(model))(X[300:])[:, 0], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", SCALE_KINDS)
def test_a_scale_follows_the_noise_in_the_residuals_units_and_within_the_range_it_saw(name):
    l = SCALE_KINDS[name]
    task = scatter(l)
    shift, scale = part(name)(task.rows.coordinates)
    log_sizes = scale.log_det() / l
    assert stats.linregress(task.rows.coordinates[:, 0], log_sizes).slope == pytest.approx(0.7, abs=0.2)
    z = scale.solve(task.errors * task.unit - shift)
    assert all(0.02 < size < 2 for size in z.abs().median(0).values)
    assert (part(name)(1000 * X)[1].log_det() / l).max() < log_sizes.max() + 1


@pytest.mark.parametrize("name", SCALE_KINDS)
def test_a_frame_places_the_map_that_training_inverts(name):
    frame, source, l = part(name).frame, Source(), SCALE_KINDS[name]
    errors, shift, log_scales, terms = (0.5 * source.normal(20, width) for width in (l, l, l, frame.terms))
    z, log_scale = frame.standardise(frame.divide(errors) - shift, log_scales, terms)
    shift, scale = frame.place(shift, log_scales, terms)
    torch.testing.assert_close(torch.linalg.solve(scale.dense(), errors - shift), z)
    torch.testing.assert_close(scale.dense().logdet() / l, log_scale)
