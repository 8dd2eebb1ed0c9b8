"""Every example, and the Python in the README and in the page on choosing."""

import re
import runpy
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ccle_torch import PredictionEllipsoid
from tests.processes import ROOT
from tests.reference import standard_error


def covers(coverage, *counts):
    return abs(coverage - 0.9) < 3.5 * standard_error(0.9, *counts)


def check_quick_start(names):
    events = EventAccumulator(names["trainer"].logger.log_dir).Reload()
    assert len(events.Scalars("ccle/val_coverage")) == len(events.Scalars("ccle/val_volume")) == 20
    x, y = names["test"][:]
    coverage = names["model"].predict_sets(x).contains(y).float().mean().item()
    assert events.Scalars("ccle/test_coverage")[0].value == pytest.approx(coverage)
    assert covers(coverage, len(names["validation"]), len(x))


def check_biased_network(names):
    sets, y = names["sets"], names["y"]
    assert (y - sets.center).norm() < 0.5 * (y - sets.prediction).norm()
    assert Path("biased_network.png").exists()


def check_black_box(names):
    assert covers(
        names["restored"](names["features"], names["prediction"]).contains(names["target"]).double().mean(), 100, 102
    )


def check_image_features(names):
    assert covers(names["trainer"].callback_metrics["ccle/test_coverage"], 449, 449)


def check_field(names):
    figures = names["trainer"].callback_metrics
    assert covers(figures["ccle/test_coverage"], 300, 500)
    assert covers(figures["ccle/test_interval_coverage"], 300, 500)
    assert figures["ccle/test_size_vs_ball"] < 1
    assert Path("field.png").exists()


def check_two_routes(names):
    ellipsoid, union = names["results"].values()
    assert covers(union.contains(names["target"]).float().mean(), 1000, 1000)
    assert union.volume().mean() < 0.6 * ellipsoid.volume().mean()
    assert Path("two_routes.png").exists()


def check_forecasting_under_drift(names):
    assert names["fixed"].double().mean() < 0.8
    assert abs(torch.cat(names["hits"]).double().mean() - 0.9) < 0.015
    assert Path("forecast_bands.png").exists()


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_example(name):
    globals()[f"check_{name}"](runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__"))


def test_the_readmes_code():
    names = {}
    torch.manual_seed(0)
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)), names)
    assert covers(names["sets"].contains(names["y"]).float().mean(), 2000, 2000)


def test_the_recipes_for_amounts_and_angles():
    amounts, angles = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "choosing.md").read_text(), re.DOTALL)
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(2, 3000, 2, generator=generator)

    def run(code, prediction, y):
        names = {"torch": torch, "PredictionEllipsoid": PredictionEllipsoid}
        for name, values in {"x": x, "prediction": prediction, "y": y}.items():
            names[f"{name}_held"], names[name] = values[:1000], values[1000:]
        names["head"] = PredictionEllipsoid().calibrate(x[:1000], prediction[:1000], y[:1000])
        exec(code, names)
        return names

    found = run(amounts, x.exp(), (x + noise).exp())
    assert covers(((found["lower"] <= found["y"]) & (found["y"] <= found["upper"])).all(1).double().mean(), 500, 2000)
    found = run(angles, 0 * x, torch.remainder(0.2 * noise, 2 * torch.pi))
    assert covers(found["inside"].double().mean(), 500, 2000)
    assert found["arcs"].intervals(x, 0 * x).width.max() < 1
