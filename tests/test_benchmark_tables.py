"""The table benchmark's baselines against Gaussian closed forms, and its command."""

import json
import math

import numpy as np
import pytest
from scipy import stats

from benchmarks import tables


def gaussian_table(rows, correlation):
    random = np.random.default_rng(0)
    y = random.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], rows) * [1, 100]
    part = np.digitize(random.random((1, rows)), [0.1, 0.2, 0.6])
    return {"x": random.standard_normal((rows, 2)), "y": y, "part": part, "prediction": np.zeros((1, rows, 2))}


DISC = math.sqrt(math.pi * stats.chi2.ppf(0.9, 2))
SQUARE = 2 * stats.norm.ppf((1 + math.sqrt(0.9)) / 2)


@pytest.mark.parametrize(
    ("method", "correlation", "expected"),
    [("ball", 0, DISC), ("box", 0, SQUARE)]
    + [(method, 0.8, DISC * 0.36**0.25) for method in ("Mahalanobis", "neighbours", "plain", "tuned")],
)
def test_sizes_match_closed_forms(method, correlation, expected):
    result = tables.measure(gaussian_table(10_000, correlation), method, 0.1)
    # Standard errors: 1% from the 4,000 calibration rows, and 1.6% from the deviations of 1,000 training rows.
    assert result.size == pytest.approx(expected, rel=0.06)
    assert result.coverage == pytest.approx(0.9, abs=3 * math.sqrt(2 * 0.09 / 4000))


def test_the_command_reads_a_folder_and_its_peers(tmp_path, capsys):
    table = gaussian_table(300, 0.95)
    np.savez(tmp_path / "narrow.npz", **table)
    ball = tables.measure(table, "ball", 0.1).size
    (tmp_path / "peers.json").write_text(json.dumps({"narrow": {"good": ball / 4, "poor": ball}}))
    tables.main([str(tmp_path)])
    header, _, row, *_ = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
    cells = dict(zip(header, row, strict=True))
    assert (cells["table"], cells["ball"], cells["best recorded"]) == ("narrow", "1.00", "0.25")
    assert float(cells["adaptive"]) < 0.8  # the best ellipse is 0.52 of the best disc


def test_a_folder_without_usable_tables_is_refused(tmp_path):
    with pytest.raises(SystemExit, match=r"no \.npz table"):
        tables.main([str(tmp_path)])
    np.savez(tmp_path / "bare.npz", x=np.zeros((3, 1)), y=np.zeros((3, 1)))
    with pytest.raises(SystemExit, match="lacks part, prediction"):
        tables.main([str(tmp_path)])


def test_shipped_data_give_a_predictor_better_than_the_mean():
    data = {name: (x, y) for name, x, y in tables.shipped_data()}
    assert all(len(x) == len(y) and np.isfinite(x).all() and np.isfinite(y).all() for x, y in data.values())
    test = tables.standardised_split(tables.make_table(*data["cars"], splits=1), 0).test
    assert len(test.y) == len(data["cars"][0]) // 5
    assert np.square(test.residual).mean() < 0.6 * test.y.var(0).mean()
