"""The learned centre and scale, and the contract that every `Tuning` keeps."""

import functools
import io
import json
import math
import pickle
import random

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.sets.scales import LowRankScale, TriangularScale
from ccle_torch.tuning import Tuning
from ccle_torch.tuning.frames import fit_frame
from ccle_torch.tuning.kernels import fit_kernel, predict_kernel
from ccle_torch.tuning.network import predict_scale
from ccle_torch.tuning.trees import fit_trees, predict_trees
from tests.test_tuning import Source, assert_small_sample_coverage, size, tune


def uneven_rows(n, l, seed, k=3):
    """A wave and a step that the prediction misses, and noise whose deviation is exp(0.8 x_2) / 5."""
    source = Source(seed=seed)
    x, prediction = source.normal(n, k), source.normal(n, l)
    if k == 0:
        return x, prediction, prediction + prediction.exp() * source.normal(n, l)
    bias = (2 * x[:, :1]).sin() + (x[:, 1:2] > 0)
    return x, prediction, prediction + bias + (0.8 * x[:, 2:]).exp() / 5 * source.normal(n, l)


@functools.cache
def variant(name):
    """A tuning and fresh rows for it."""
    if name == "features":
        source = Source(k=20, l=2, bias=3.0)
        return tune(source(30), calibration_rows=400), source(600)
    k, l = {"no features": (0, 1), "triangular": (3, 3), "low rank": (3, 12)}[name]
    return tune(uneven_rows(300, l, 0, k), adaptive=True), uneven_rows(600, l, 1, k)


VARIANTS = pytest.mark.parametrize("name", ["features", "no features", "triangular", "low rank"])


def outputs(tuning, x, prediction):
    features, shift, scale = tuning.transform(x, prediction)
    return (features, shift) if scale is None else (shift, scale.dense())


def test_the_variants_cover_every_kind_of_model():
    assert variant("features")[0].report["features_kept"] > 0
    for name, kind in [("no features", TriangularScale), ("triangular", TriangularScale), ("low rank", LowRankScale)]:
        tuning, rows = variant(name)
        assert isinstance(tuning.transform(*rows[:2])[2], kind)
    assert variant("triangular")[0].centre["kernels"]
    assert variant("triangular")[0].centre["trees"]


@VARIANTS
def test_a_row_does_not_depend_on_its_batch(name):
    tuning, (x, prediction, _) = variant(name)
    together = outputs(tuning, x, prediction)
    for rows in (slice(0), slice(1), slice(550, 557)):
        alone = outputs(tuning, x[rows], prediction[rows])
        torch.testing.assert_close(alone, tuple(values[rows] for values in together), rtol=1e-11, atol=1e-11)


@VARIANTS
def test_extreme_inputs_stay_finite(name):
    tuning, (x, prediction, _) = variant(name)
    largest = torch.finfo(torch.float64).max
    assert all(values.isfinite().all() for values in outputs(tuning, x.sign() * largest, prediction.sign() * largest))


@VARIANTS
def test_gradients_match_finite_differences(name):
    tuning, rows = variant(name)
    inputs = [values[:2].clone().requires_grad_(values.numel() > 0) for values in rows[:2]]
    assert torch.autograd.gradcheck(functools.partial(outputs, tuning), inputs, fast_mode=True)


@VARIANTS
def test_state_and_pickle_restore_the_map(name):
    tuning, (x, prediction, _) = variant(name)
    file = io.BytesIO()
    torch.save(tuning.state(), file)
    assert file.tell() < 1_000_000
    file.seek(0)
    for restored in (Tuning.from_state(torch.load(file, weights_only=True)), pickle.loads(pickle.dumps(tuning))):
        torch.testing.assert_close(outputs(restored, x, prediction), outputs(tuning, x, prediction), rtol=0, atol=0)
        assert torch.equal(restored.penalty, tuning.penalty)
        assert json.loads(json.dumps(restored.report, allow_nan=False)) == tuning.report


@pytest.mark.parametrize("name", ["features", "triangular", "low rank"])
def test_exported_graphs_match_eager_mode(name):
    tuning, (x, prediction, _) = variant(name)

    class Map(torch.nn.Module):
        def forward(self, x, prediction):
            return outputs(tuning, x, prediction)

    batch = torch.export.Dim("batch")
    program = torch.export.export(Map(), (x[:5], prediction[:5]), dynamic_shapes=[{0: batch}] * 2)
    torch.onnx.export(program, f="map.onnx", dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession("map.onnx")
    for rows in (1, 600):
        given = x[:rows], prediction[:rows]
        exported = session.run(None, {"x": given[0].numpy(), "prediction": given[1].numpy()})
        for values in (program.module()(*given), map(torch.from_numpy, exported)):
            torch.testing.assert_close(tuple(values), outputs(tuning, *given), rtol=1e-9, atol=1e-9)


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
    features, shift, scale = Tuning.from_state(state).transform(*tensors(x=[[8]], prediction=[[0, 4]]).values())
    np.testing.assert_allclose(features, [[3, 4]])
    np.testing.assert_allclose(shift, [[10 + 2 + 2 / math.e + 2, 20 + 4 + 9]])
    np.testing.assert_allclose(scale.dense(), [[[2 * math.e, 0], [-1.5, 3]]])


@pytest.mark.parametrize("l", [1, 2, 5, 8, 11])
def test_prediction_inverts_the_map_that_was_trained(l):
    source = Source()
    errors, unit = source.normal(50, l) @ source.normal(l, l), source.normal(l).exp()
    frame = fit_frame(errors, 0.1)
    raw = 0.5 * source.normal(1, 1, 2 * l + 1 + frame.terms)
    z, log_scale = frame.standardise(raw[0].expand(50, -1), frame.divide(errors))
    bias = torch.cat([raw[..., :l] @ frame.mixing.T, raw[..., l:]], -1)
    tuning = variant("no features")[0]
    encoder = {**tuning.scale["encoder"], "projection": source.normal(l, 1)}
    layers = [{"weight": torch.zeros_like(bias), "bias": bias}]
    model = {**tuning.scale, **frame.stored(unit), "encoder": encoder, "layers": layers}
    shift, scale = predict_scale(model, errors, torch.zeros_like(errors))
    torch.testing.assert_close(torch.linalg.solve(scale.dense(), errors * unit - shift), z @ frame.mixing.T)
    torch.testing.assert_close(scale.dense().logdet() / l, log_scale + frame.log_scale + unit.log().mean())


@pytest.mark.parametrize("kind", ["kernel", "trees"])
def test_held_out_predictions_are_as_wrong_as_fresh_ones(kind):
    source = Source()
    x = source.normal(4600, 3)
    y = (2 * x[:, :1]).sin() + source.normal(4600, 1)
    if kind == "kernel":
        model, held_out = fit_kernel(x[:600], 3, y[:600], torch.ones_like(x[:600, 0]), 1.0, source.generator)
    else:
        model, held_out = fit_trees(x[:600], y[:600], source.generator)
    fresh = (predict_kernel if kind == "kernel" else predict_trees)(model, x[600:])
    assert (fresh - (2 * x[600:, :1]).sin()).square().mean() < 0.15  # of a variance of 0.5
    # A prediction that had seen its own row would correlate with that row's noise.
    truth = (2 * x[:600, :1]).sin()
    assert stats.pearsonr((held_out - truth)[:, 0], (y[:600] - truth)[:, 0]).statistic < 3 / math.sqrt(600)


@pytest.mark.parametrize(("l", "memorised"), [(2, False), (2, True), (40, False)])
def test_sets_approach_the_smallest_with_even_coverage(l, memorised):
    x, prediction, target = uneven_rows(600, l, 0)
    head = PredictionEllipsoid(adaptive=True, progress=False)
    head.tune(x, target if memorised else prediction, target, holdout=uneven_rows(300, l, 1))
    calibration, (x, prediction, target) = uneven_rows(2000, l, 2), uneven_rows(3000, l, 3)
    unit_ball = math.exp(math.log(math.pi) / 2 - math.lgamma(l / 2 + 1) / l)
    best = unit_ball * stats.chi2.ppf(0.9, l) ** 0.5 * (0.8 * x[:, 2]).exp().mean() / 5
    plain = PredictionEllipsoid().calibrate(*calibration)
    assert size(head.calibrate(*calibration), (x, prediction)) < min(1.6 * best, 0.7 * size(plain, (x, prediction)))
    noisiest = x[:, 2].argsort()[-600:]
    rates = [each(x, prediction).contains(target)[noisiest].double().mean() for each in (head, plain)]
    assert rates[0] > 0.8 > rates[1]


def test_nothing_to_adapt_to_costs_nothing():
    source = Source(bias=3.0)
    rows, calibration, test = source(400), source(2000), source(200)
    heads = [PredictionEllipsoid(adaptive=adaptive, progress=False).tune(*rows) for adaptive in (False, True)]
    tuned, adaptive = (size(head.calibrate(*calibration), test) for head in heads)
    assert adaptive < 1.02 * tuned


def test_coverage_with_few_rows():
    assert "adaptive" in assert_small_sample_coverage(True, "adjusted", trials=4, tuning_rows=60)


def test_the_fit_depends_on_its_seed_alone(capsys):
    rows = uneven_rows(80, 2, 0)
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first = tune(rows, adaptive=True)
    assert capsys.readouterr().err == ""
    torch.set_default_dtype(torch.float16)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
            second = tune(tuple(values.clone() for values in rows), adaptive=True, progress=True)
    finally:
        torch.set_default_dtype(torch.float32)
    assert "Tuning" in capsys.readouterr().err
    assert first.scale is not None
    assert not second.penalty.is_inference()
    torch.testing.assert_close(outputs(second, *rows[:2]), outputs(first, *rows[:2]), rtol=0, atol=0)
    assert not torch.equal(tune(rows, adaptive=True, seed=1).penalty, first.penalty)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    assert before[2] == random.getstate()
    torch.testing.assert_close(rows, uneven_rows(80, 2, 0), rtol=0, atol=0)
