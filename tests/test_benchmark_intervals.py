"""The interval benchmark's baselines against closed forms, and its command."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks import intervals, tables


def noisy_table(rows):
    """One output, whose deviation is exp(x / 2)."""
    random = np.random.default_rng(0)
    x, noise = random.standard_normal((2, rows, 1))
    part = random.integers(4, size=(1, rows))
    return {"x": x, "y": np.exp(x / 2) * noise, "part": part, "prediction": np.zeros((1, rows, 1))}


@pytest.mark.parametrize("cqr", [False, True])
def test_baselines_mend_a_wrong_guess(cqr):
    table, end = noisy_table(40_000), stats.norm.ppf(0.95)
    split = tables.Split(*(tables.Part(table["x"][i], 0, table["y"][i]) for i in table["part"] == np.c_[:4]))

    def guess(part):
        deviation = torch.tensor(np.exp(part.x / 2))
        return (0.1 - end * deviation, end * deviation - 0.1, 1.0) if cqr else (0.0, 0.0, 7 * deviation)

    found, ideal = intervals.conformalised(split, guess), end * np.exp(split.test.x / 2)
    error = math.sqrt(0.09 / 10_000) / (2 * stats.norm.pdf(end)) / end  # of the threshold, relatively
    assert np.mean(found.upper.numpy() / ideal) == pytest.approx(1, abs=4 * error)
    torch.testing.assert_close(found.lower, -found.upper)


def test_the_command_compares_every_kind(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(intervals, "STEPS", 50)
    monkeypatch.setattr(intervals, "MEMBERS", 2)
    np.savez(tmp_path / "noisy.npz", **noisy_table(1600))
    intervals.main(["--folder", str(tmp_path)])
    _, _, *lines = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
    assert [line[0] for line in lines[::2]] == list(intervals.KINDS)
    for line in lines:
        score, _, *coverages = map(float, line[2:])
        assert 0.7 < score < 1.3  # both see the same rows of an easy problem
        assert coverages == pytest.approx([0.9, 0.9], abs=4 * math.sqrt(0.09 / 200 + 0.09 / 400))
    with pytest.raises(SystemExit):
        intervals.main(["absent", "--folder", str(tmp_path)])
    assert "choose from noisy" in capsys.readouterr().err
