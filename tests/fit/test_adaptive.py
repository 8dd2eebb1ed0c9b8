"""The learned centre and scale together."""

import io
import math
import random

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.storage.parts import equal
from tests.fit.sources import Source, assert_small_sample_coverage, size, tune, uneven_rows


@pytest.mark.parametrize(("l", "memorised"), [(2, True), (10, False)])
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


def test_a_holdout_too_small_to_select_does_not_stop_adaptation():
    assert tune(uneven_rows(100, 1, 0), uneven_rows(10, 1, 1), adaptive=True).report["mode"] == "adaptive"


def test_coverage_with_few_rows():
    assert "adaptive" in assert_small_sample_coverage(True, "adjusted", trials=2, tuning_rows=60)


def test_the_fit_depends_on_its_seed_alone(capsys):
    rows = uneven_rows(120, 2, 0)
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first = tune(rows, adaptive=True, components=2)
    torch.set_default_dtype(torch.float16)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
            second = tune(tuple(values.clone() for values in rows), adaptive=True, components=2, progress=True)
    finally:
        torch.set_default_dtype(torch.float32)
    assert capsys.readouterr().err == ""  # which is no terminal
    assert first.scale is not None
    assert not second.shape_root.is_inference()
    assert equal(first, second)
    assert not equal(tune(rows, seed=1), tune(rows))
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    assert before[2] == random.getstate()
    torch.testing.assert_close(rows, uneven_rows(120, 2, 0), rtol=0, atol=0)


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    tune(uneven_rows(20, 1, 0), adaptive=True, progress=True)
    assert "Tuning" in terminal.getvalue()


def test_units_change_no_set():
    parts, unit = [uneven_rows(n, 2, seed) for seed, n in enumerate((150, 100, 50))], torch.tensor([2.0**-20, 2.0**12])
    converted = [(x * 2.0**30, prediction * unit, target * unit) for x, prediction, target in parts]
    heads = [PredictionEllipsoid(adaptive=True).tune(*rows[0]).calibrate(*rows[1]) for rows in (parts, converted)]
    assert heads[0].tuning_report["network_adapts"]
    torch.testing.assert_close(heads[1].p_value(*converted[2]), heads[0].p_value(*parts[2]))


def test_intervals_follow_the_noise_and_each_outputs_own_tail():
    def draw(n, seed):
        source = Source(seed=seed)
        x, noise = source.normal(n, 1), source.normal(n, 2)
        noise[:, 1] = 100 * noise[:, 1] ** 3
        return x, torch.zeros_like(noise), (0.7 * x).exp() * noise

    head = PredictionEllipsoid(adaptive=True).tune(*draw(800, 0)).calibrate(*draw(2000, 1))
    x, prediction, _ = draw(1000, 2)
    band, quantile = head.intervals(x, prediction), stats.norm.ppf((1 + 0.9**0.5) / 2)
    even = 2 * (0.7 * x).exp().mean() * torch.tensor([quantile, 100 * quantile**3])
    assert ((band.upper - band.lower).mean(0) / even).mean() < 1.15
