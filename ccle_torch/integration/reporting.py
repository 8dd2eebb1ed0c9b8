"""Sending an evaluation to the loggers."""

from __future__ import annotations

import importlib.util
import math
import textwrap
from typing import Any

import numpy as np
import torch

from ccle_torch.data.warn import warn
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.checks import is_a
from ccle_torch.metrics.evaluation import KEYS, Evaluation


def log_figures(
    trainer: Any, model: Any, stage: str, evaluation: Evaluation | None, in_loop: bool, index: int = 0
) -> None:
    """Log every key; NaN without an evaluation, since a monitor that finds its key missing stops the run.

    Args:
        trainer: The Trainer.
        model: Its module.
        stage: "val" or "test".
        evaluation: What to log.
        in_loop: Whether this is an epoch-end hook; `model.log` raises anywhere later.
        index: Which test loader it was; those after the first get a suffix.
    """
    suffix = f"/loader_{index}" if index else ""
    figures = {f"ccle/{stage}_{key}{suffix}": evaluation.figures[key] if evaluation else math.nan for key in KEYS}
    # Given floats, `log` would round to the default dtype, which may be half precision.
    tensors = {name: torch.tensor(value, dtype=torch.float32) for name, value in figures.items()}
    if in_loop:
        for name, value in tensors.items():
            model.log(name, value, sync_dist=trainer.world_size > 1, reduce_fx="max", add_dataloader_idx=False)
        return
    trainer.callback_metrics.update(tensors)
    for logger in trainer.loggers:
        logger.log_metrics(figures, step=trainer.global_step)


def report_test(trainer: Any, head: PredictionEllipsoid, evaluations: dict[int, Evaluation]) -> None:
    """Print a summary for each test loader, and warn of coverage too low to be chance."""
    if not trainer.is_global_zero:
        return
    for index, evaluation in evaluations.items():
        where = f"test loader {index}" if len(evaluations) > 1 else "the test rows"
        if trainer.test_loop.verbose:
            print(f"CCLE on {where}\n{textwrap.indent(evaluation.summary(head.alpha), '  ')}")
        if evaluation.is_too_low(head.alpha, head.calibration_rows):
            warn(
                f"Coverage on {where} is {evaluation.figures['coverage']:.3f}, too far below {1 - head.alpha:.3f} to "
                "be chance: these rows differ from the calibration rows, or those were used in training. Calibrate on "
                "fresh rows like these, or use `OnlineEllipsoid` if the data drift."
            )


def log_pictures(trainer: Any, stage: str, evaluation: Evaluation) -> None:
    """Add a histogram of sizes and, if matplotlib is installed, a figure of a few sets to TensorBoard."""
    if not trainer.is_global_zero:
        return
    for logger in trainer.loggers:
        if not is_a(logger, "TensorBoardLogger"):
            continue
        if len(sizes := evaluation.sizes[evaluation.sizes.isfinite()]):
            logger.experiment.add_histogram(f"ccle/{stage}_sizes", sizes, trainer.global_step, bins=30)
        if importlib.util.find_spec("matplotlib") is not None:
            image = _picture(evaluation)
            logger.experiment.add_image(f"ccle/{stage}_sets", image, trainer.global_step, dataformats="HWC")


def _picture(evaluation: Evaluation) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    from ccle_torch import plots

    sets, balls, target = evaluation.examples
    canvas = FigureCanvasAgg(Figure(figsize=(5.6, 4.4), dpi=90))
    ax = canvas.figure.add_axes((0.13, 0.12, 0.84, 0.85))
    plots.plot_sets(sets, target, balls, [0, 1][: target[0].numel()], ax)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
