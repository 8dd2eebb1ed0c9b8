"""Every example, and the Python in the README and the manual."""

import re
import runpy
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ccle_torch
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


def run_page(path, blocks=None):
    """Run a page's first so many blocks of Python, or all of them, and return their variables."""
    names = {}
    torch.manual_seed(0)
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / path).read_text(), re.DOTALL)[:blocks]), names)
    return names


def share(hits):
    return hits.double().mean().item()


def test_the_readmes_code():
    names = run_page("README.md")
    assert covers(share(names["sets"].contains(names["y"])), 2000, 2000)
    logged = EventAccumulator(names["trainer"].logger.log_dir).Reload().Tags()["scalars"]
    assert {"ccle/val_coverage", "ccle/val_volume"} <= set(logged)
    assert covers(share(names["band"].contains(names["y"])), 1000, 2000)


@pytest.mark.filterwarnings("error::ccle_torch.CoverageWarning")
def test_the_tutorial():
    names = run_page("docs/tutorial.md")
    parts = [{row["country"] for row in names[part]} for part in ("training", "validation", "test")]
    assert sum(map(len, parts)) == len(set.union(*parts))
    by_country, frame = names["by_country"], names["frame"]
    assert abs(by_country.mean() - 0.9) < 3.5 * by_country.std() * (1 / 48 + 1 / len(by_country)) ** 0.5
    assert names["trainer"].callback_metrics["ccle/test_interval_coverage"].item() == pytest.approx(by_country.mean())
    truth = names["table"].stack().loc[list(zip(frame["country"], frame["year"].astype(str), strict=True))].to_numpy()
    inside = ((frame["lower"] <= truth) & (truth <= frame["upper"])).groupby(frame["row"]).all()
    assert inside.mean() == pytest.approx(by_country.mean(), abs=1e-3)


def test_the_page_on_the_guarantee():
    names = run_page("docs/guarantee.md")
    assert covers(share(names["inside"]), 1000, 2000)
    assert covers(share(names["band"].contains(names["y"])), 100, 2000)


def test_the_page_on_intervals():
    names = run_page("docs/intervals.md")
    y = names["y"]
    for hits in (
        names["band"].contains(y),
        names["each"].contains_each(y),
        names["ceiling"].contains(y),
        names["total"].contains(y.sum(1, keepdim=True)),
        y <= names["quantiles"][..., 2],
    ):
        assert covers(share(hits), 1000, 2000)

    zero = torch.zeros(3000, 2)
    angles = names["nearest"](torch.remainder(0.2 * torch.randn(3000, 2), 2 * torch.pi), zero)
    arcs = PredictionEllipsoid().calibrate(None, zero[:1000], angles[:1000]).intervals(None, zero[1000:])
    assert covers(share(arcs.contains(angles[1000:])), 500, 2000)
    assert arcs.width.max() < 1


def test_the_page_on_choosing():
    names = run_page("docs/choosing.md")
    assert covers(share(names["sets"].contains(names["y"])), 150, 300)


@pytest.mark.parametrize(("page", "blocks"), [("lightning", None), ("libraries", 1), ("metrics", None)])
def test_a_page_calibrates_its_model(page, blocks):
    names = run_page(f"docs/{page}.md", blocks)
    test = names["data"].test
    assert covers(share(names["model"].predict_sets(names["data"].test_dataloader()).contains(test[:][1])), 2000, 2000)


def test_the_page_on_streams():
    names = run_page("docs/streams.md", 1)
    band, each = names["band"], names["each"]
    assert band.width.shape == names["forecasts"][0].shape
    assert each.width.mean() < band.width.mean() < float("inf")


def test_the_page_on_saving():
    names = run_page("docs/saving.md")
    _, lower, upper = names["program"].module()(names["x"][:3])
    torch.testing.assert_close((lower, upper), names["model"].predict_intervals(names["x"][:3]).bounds())


def test_the_reference_has_every_public_name():
    pages = "".join(path.read_text() for path in (ROOT / "docs" / "reference").glob("*.md"))
    assert set(ccle_torch.__all__) <= set(re.findall(r"^::: ccle_torch\.(\w+)$", pages, re.MULTILINE))
