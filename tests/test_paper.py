"""The generators, and small seeded versions of the paper's experiments."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

from ccle_torch import PredictionEllipsoid, paper
from ccle_torch.cli import main
from ccle_torch.paper.experiments import EXPERIMENTS
from ccle_torch.paper.simulation import batched_sets


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, 3.5])
def test_matern_is_the_bessel_form(smoothness):
    h = math.sqrt(2 * smoothness) * np.arange(1, 9) / 5
    expected = 2 ** (1 - smoothness) / math.gamma(smoothness) * h**smoothness * special.kv(smoothness, h)
    np.testing.assert_allclose(paper.matern_covariance(9, smoothness)[0], [1, *expected])


def test_generators_have_their_distributions():
    sigma, n = paper.matern_covariance(3), 5000
    for draws, law in (
        (paper.gaussian(n, sigma, 0).sum(1), stats.norm(0, sigma.sum().sqrt().item())),
        (paper.cauchy(n, sigma, 0).sum(1), stats.cauchy(0, sigma.sum().sqrt().item())),
        (paper.inverted_dirichlet(n, (1, 0.5), 3, 0).sum(1), stats.betaprime(1.5, 3)),
        (paper.gamma_counterexample(n, (1, 16), 0)[:, 1] ** 2, stats.gamma(4, scale=4)),
    ):
        assert stats.kstest(draws, law.cdf).pvalue > 0.001


@pytest.mark.parametrize("k", [0, 6])
def test_the_batched_simulation_is_the_public_head(k):
    rows = paper.cauchy(4 * 70, paper.matern_covariance(), 0).reshape(4, 70, 9)
    covered, volume = batched_sets(rows[:, :50], rows[:, 50:], k, 0.1)
    for sample, (x, r) in enumerate(table.split([k, 9 - k], 1) for table in rows):
        heads = [PredictionEllipsoid(0.1, s, 0.0).calibrate(x[:50], 0 * r[:50], r[:50]) for s in ("joint", "adjusted")]
        for method, sets in enumerate([*(head(x[50:], 0 * r[50:]) for head in heads), heads[0].ball(0 * r[50:])]):
            assert torch.equal(covered[sample, :, method], sets.contains(r[50:]))
            torch.testing.assert_close(volume[sample, :, method], sets.volume(), rtol=1e-6, atol=0)


def small(name, replications, trials, queries=None):
    rng = np.random.default_rng(0)

    def run(design):
        sizes = {"replications": replications, "trials": trials, "queries": queries or design.queries}
        return replace(design, **sizes, training_rows=5000).run(rng, 0)

    return {figure.label: figure for figure in EXPERIMENTS[name](run, False).figures}


@pytest.mark.parametrize(
    ("name", "sizes"), [("gaussian", (60, 50)), ("moments", (20, 1)), ("volume-by-k", (25, 8)), ("cauchy", (60, 1))]
)
def test_figures_match_the_papers(name, sizes):
    figures = [figure for figure in small(name, *sizes).values() if figure.paper and figure.error]
    figures = [figure for figure in figures if (name, figure.label) != ("cauchy", "volume, ball")]  # see its remark
    assert figures
    for figure in figures:
        assert abs(figure.ours - figure.paper) < 4.5 * figure.error, figure


def test_who_wins_away_from_gaussian_data():
    favourable = small("dirichlet", 20, 10)
    assert favourable["volume, adjusted"].ours < favourable["volume, ball"].ours
    for name, wins in (("cauchy-quantiles", True), ("dirichlet-quantiles", False)):
        figures = small(name, 9, 10)
        adjusted, ball = (figures[f"n = 10000, {method}, quantile 0.5"].ours for method in ("adjusted", "ball"))
        assert (adjusted < ball) == wins
    lenient, strict = small("counterexample", 20, 1).values()
    assert lenient.ours + 4 * lenient.error < 1 < strict.ours - 4 * strict.error


def test_the_command_writes_tables_and_histograms(tmp_path, capsys, monkeypatch):
    original = EXPERIMENTS["gaussian"]
    monkeypatch.setitem(
        EXPERIMENTS, "gaussian", lambda run, full: original(lambda d: run(replace(d, replications=9)), full)
    )
    main(["paper", "gaussian", "--out", "results"])
    assert "std. error" in capsys.readouterr().out
    rows = {row["figure"]: row for row in csv.DictReader((tmp_path / "results/gaussian.csv").read_text().splitlines())}
    assert abs(float(rows["volume, ball"]["ours"]) - 9.35) < 5 * float(rows["volume, ball"]["error"])
    assert (tmp_path / "results/gaussian.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(["paper", "gausian"])
    assert "no experiment is named 'gausian'" in capsys.readouterr().err
