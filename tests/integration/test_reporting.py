"""What reaches the loggers and the terminal."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ccle_torch import CCLECallback, PredictionEllipsoid
from ccle_torch.integration import heads, pictures, reporting
from ccle_torch.metrics.evaluation import evaluate
from ccle_torch.metrics.summary import summary
from tests.lightning_tools import TEST, assert_fresh, fitted, loader


def measured(*shape, rows=60):
    target = torch.randn(2, rows, *shape, generator=torch.Generator().manual_seed(0))
    head = PredictionEllipsoid().calibrate(None, 0 * target[0], target[0])
    return evaluate(head, {"prediction": 0 * target[1], "target": target[1]})


def test_logged_interval_figures_are_those_of_the_intervals(capsys):
    model, runner = fitted()
    (figures,), band = runner.test(model, loader(TEST)), model.predict_intervals(TEST[0])
    assert figures["ccle/test_interval_coverage"] == pytest.approx(band.contains(TEST[1]).float().mean().item())
    assert figures["ccle/test_interval_width"] == pytest.approx(band.width.mean().item(), rel=1e-5)
    assert f"intervals {figures['ccle/test_interval_coverage']:.3f}" in capsys.readouterr().out


def test_validation_figures_share_the_steps_of_the_models_own_and_can_be_monitored():
    best = ModelCheckpoint(monitor="ccle/val_interval_width")
    with pytest.warns(UserWarning, match="monitors"):
        _, runner = fitted(
            CCLECallback(log_pictures=False), best, logger=TensorBoardLogger("logs"), val_check_interval=2
        )
    events = EventAccumulator(runner.logger.log_dir).Reload()
    widths = events.Scalars("ccle/val_interval_width")
    assert [event.step for event in widths] == [event.step for event in events.Scalars("val_loss")]
    assert best.best_model_score == min(event.value for event in widths)


def test_a_logger_that_refuses_the_figures_does_not_end_the_fit():
    class Choosy(TensorBoardLogger):
        def log_metrics(self, metrics, step=None):
            if any(name.startswith("ccle/") for name in metrics):
                raise ValueError("no slashes")

    with pytest.warns(UserWarning, match="no slashes"):
        assert_fresh(fitted(CCLECallback(log_pictures=False), logger=Choosy("logs"))[0])


@pytest.mark.parametrize("sizes", [[2.0, 2.0 + 4e-16, 2.0], [1e20] * 3, [0.0] * 3, [1e-300, 1.0, 1e30]])
def test_histograms_hold_every_size(sizes):
    logger = TensorBoardLogger("logs")
    runner = SimpleNamespace(is_global_zero=True, loggers=[logger], global_step=0)
    reporting.log_pictures(runner, "val", replace(measured(2), sizes=torch.tensor(sizes, dtype=torch.float64)))
    logger.finalize("success")
    events = EventAccumulator(logger.log_dir).Reload()
    assert sum(events.Histograms("ccle/val_sizes")[0].histogram_value.bucket) == 3
    assert events.Images("ccle/val_sets")


@pytest.mark.parametrize(
    ("shape", "title", "label"),
    [
        ((), "", "row"),
        ((5,), "", "output 0"),
        ((24,), "", "steps ahead"),
        ((6, 2), "", "steps ahead"),
        ((1, 2, 16), "", "steps ahead"),
        ((1, 8, 9), "truth", ""),
    ],
)
def test_the_picture_suits_the_output(shape, title, label):
    ax = pictures.figure(measured(*shape).examples).axes[0]
    assert (ax.get_title(), ax.get_xlabel()) == (title, label)


@pytest.mark.parametrize(("module", "name"), [(pictures, "figure"), (reporting, "_edges"), (heads, "cross_evaluate")])
def test_a_failure_to_log_costs_neither_the_fit_nor_the_head(module, name, monkeypatch):
    monkeypatch.setattr(module, name, lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="the head is not affected. ZeroDivisionError"):
        model, _ = fitted(CCLECallback(), logger=TensorBoardLogger("logs"), max_epochs=1)
    assert_fresh(model)


@pytest.mark.parametrize("useful", [False, True])
def test_the_summary_says_when_the_features_do_harm(useful):
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(1060, 22, generator=generator).split([20, 2], 1)
    y = noise + 5 * useful * x[:, :2]
    head = PredictionEllipsoid(ridge=1e-3).calibrate(x[:60], 0 * y[:60], y[:60])
    text = summary(evaluate(head, {"features": x[60:], "prediction": 0 * y[60:], "target": y[60:]}), head)
    for phrase in ("larger than the plain ball", "The correction adds error", "`tune=True`"):
        assert (phrase in text) != useful
