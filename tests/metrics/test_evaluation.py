"""Cross-fitting on rows too wide to measure all of."""

import pytest
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.metrics import evaluation
from ccle_torch.pipeline.fixed_map import FixedMap


def test_wide_rows_are_sampled_and_mapped_once_with_the_same_figures(monkeypatch):
    target = torch.randn(120, 32, 32, generator=torch.Generator().manual_seed(0)).cumsum(1) + 3
    columns = {"features": None, "prediction": 0 * target, "target": target}
    head, mapped, at = PredictionEllipsoid().calibrate(**columns), [], FixedMap.at
    monkeypatch.setattr(evaluation, "_MEASURED_CELLS", 50 * 32 * 32)
    monkeypatch.setattr(FixedMap, "at", lambda *arguments: mapped.append(len(arguments[2])) or at(*arguments))
    found = evaluation.cross_evaluate(head, columns)
    assert found.rows == sum(mapped) == 50
    monkeypatch.setattr(evaluation, "_remembering", lambda fixed, _: fixed)
    assert found.figures == pytest.approx(evaluation.cross_evaluate(head, columns).figures)
