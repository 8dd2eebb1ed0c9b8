"""The dependence benchmark's splits and baselines, and its command."""

import math

import numpy as np
import pytest

from benchmarks import dependence


def test_thresholds_weigh_clusters_equally():
    scores = np.arange(1.0, 20)
    assert dependence.conformal_threshold(scores[::-1], np.ones(19)) == 18
    assert dependence.conformal_threshold(scores[:8], np.ones(8)) == math.inf
    repeated = np.repeat(scores, np.arange(19, 0, -1))  # copies of a row add nothing to its cluster
    assert dependence.conformal_threshold(repeated, dependence.cluster_weights(repeated)) == 18


@pytest.mark.parametrize("kind", ["labelled", "unlabelled"])
def test_test_rows_are_of_new_clusters(kind):
    rows = dependence.rows_of(dependence.study(np.random.default_rng(0), 30, 20))
    for calibration, test in dependence.splits(rows, kind, 2):
        assert len(calibration.y) + len(test.y) == len(rows.y)
        assert (len(set(calibration.cluster)), len(set(test.cluster) - set(calibration.cluster))) == (20, 10)
        assert (np.count_nonzero(np.diff(calibration.cluster)) == 19) == (kind == "unlabelled")


def test_test_targets_come_after_every_calibration_target():
    rows = dependence.rows_of(dependence.forecasts(np.arange(400.0)[:, None], past=3, horizon=5))
    np.testing.assert_allclose(rows.prediction, rows.y)  # a line is forecast exactly, so the windows are aligned
    np.testing.assert_array_equal(rows.x[:, -1] + 1, rows.y[:, 0])
    for calibration, test in dependence.splits(rows, "time", 3):
        assert calibration.y.max() < test.y.min()
    assert test.y.max() == 399


def test_every_built_data_set_has_finite_rows():
    for build in dependence.BUILDERS.values():
        rows = dependence.rows_of(build(np.random.default_rng(0)))
        assert all(len(column) == len(rows.y) and np.isfinite(column).all() for column in rows)


def test_the_command_on_independent_rows_with_a_bias(tmp_path, capsys):
    x, noise = np.random.default_rng(0).standard_normal((2, 3000, 2))
    np.savez(tmp_path / "biased.npz", x=x, prediction=0 * x, y=math.sqrt(3) * x + noise, cluster=np.arange(3000) // 2)
    dependence.main(["--folder", str(tmp_path), "--modes", "plain", "--splits", "1"])
    header, _, *lines = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
    assert [line[0] for line in lines] == ["labelled"] * 2 + ["unlabelled"] * 2
    for line in lines:
        cells = dict(zip(header[3:], map(float, line[3:]), strict=True))
        for name in ("ellipsoid", "band", "each", "ball"):
            assert cells[name] == pytest.approx(0.9, abs=4 * math.sqrt(2 * 0.09 / 1000))
        assert cells["score"] == pytest.approx(0.5, rel=0.1)  # the correction halves the deviation; errors of 2.5%
    np.savez(tmp_path / "bare.npz", prediction=x)
    with pytest.raises(SystemExit, match="lacks past, series"):
        dependence.main(["--folder", str(tmp_path)])
