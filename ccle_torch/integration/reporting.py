"""Sending an evaluation to the loggers and the terminal. A failure here warns, and never ends a run."""

from __future__ import annotations

import importlib.util
import math
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.head import PredictionEllipsoid, calibration_of
from ccle_torch.integration.checks.setup import is_a
from ccle_torch.metrics.evaluation import KEYS, Evaluation
from ccle_torch.metrics.summary import summary
from ccle_torch.rows.warn import CoverageWarning, warn

_BINS = 30  # as many as TensorBoard draws
_LEAST_SPAN = 0.01  # of a histogram, as a share of the largest size: sizes that differ by rounding are one bar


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
    found = evaluation.figures if evaluation else {}
    figures = {f"ccle/{stage}_{key}{suffix}": value for key, value in (dict.fromkeys(KEYS, math.nan) | found).items()}
    # Given floats, `log` would round to the default dtype, which may be half precision.
    tensors = dict(zip(figures, torch.tensor(list(figures.values()), dtype=torch.float32), strict=True))
    if in_loop and trainer.state.fn != "fit":  # only what `log` takes is returned by `validate` and `test`
        with _harmless("The figures"):
            for name, value in tensors.items():
                value = value.to(model.device)  # NCCL reduces nothing else
                model.log(name, value, sync_dist=trainer.world_size > 1, reduce_fx="max", add_dataloader_idx=False)
        return

    # `log` would cost a metric and a collective for each key in every epoch, and let a logger's refusal end the fit.
    trainer.callback_metrics.update(tensors)
    step = trainer.global_step
    if in_loop:
        trainer.logged_metrics.update(tensors)
        figures["epoch"] = trainer.current_epoch
        step = trainer.fit_loop.epoch_loop._batches_that_stepped  # as `log` counts
    for logger in trainer.loggers:
        with _harmless("The figures"):
            logger.log_metrics(figures, step=step)


def report_test(trainer: Any, head: PredictionEllipsoid, evaluations: dict[int, Evaluation]) -> None:
    """Print a summary for each test loader, and warn of coverage too low to be chance."""
    if not trainer.is_global_zero:
        return
    for index, evaluation in evaluations.items():
        where = f"test loader {index}" if len(evaluations) > 1 else "the test rows"
        if trainer.test_loop.verbose:
            with _harmless("The summary"):
                print(f"CCLE on {where}\n{textwrap.indent(summary(evaluation, head), '  ')}")
        if evaluation.is_too_low(head.alpha, _effective_rows(head)):
            warn(
                f"Coverage on {where} is {evaluation.figures['coverage']:.3f}, too far below {1 - head.alpha:.3f} to "
                "be chance: these rows differ from the calibration rows, or those were used in training. Calibrate on "
                "fresh rows like these, or use `OnlineEllipsoid` if the data drift.",
                CoverageWarning,
            )


def log_pictures(trainer: Any, stage: str, evaluation: Evaluation) -> None:
    """Add a histogram of sizes and, if matplotlib is installed, a figure of a few rows to TensorBoard."""
    if not trainer.is_global_zero:
        return
    for logger in trainer.loggers:
        if not is_a(logger, "TensorBoardLogger"):
            continue
        with _harmless("The histogram of sizes"):
            sizes = evaluation.sizes[evaluation.sizes.isfinite()].double()
            if len(sizes):
                logger.experiment.add_histogram(f"ccle/{stage}_sizes", sizes, trainer.global_step, bins=_edges(sizes))
        with _harmless("The figure of sets"):
            if importlib.util.find_spec("matplotlib") is not None:
                from ccle_torch.integration.pictures import picture

                image = picture(evaluation.examples)
                logger.experiment.add_image(f"ccle/{stage}_sets", image, trainer.global_step, dataformats="HWC")


def _effective_rows(head: PredictionEllipsoid) -> int:
    """Unequal weights make coverage vary as it would with fewer rows."""
    return round(sum(group.effective_rows or group.rows for group in calibration_of(head).groups))


def _edges(sizes: Tensor) -> np.ndarray:
    low, high = float(sizes.min()), float(sizes.max())
    least_span = _LEAST_SPAN * high if high > 0 else 1.0
    margin = max(0.0, least_span - (high - low)) / 2
    return np.linspace(max(low - margin, 0.0), high + margin, _BINS + 1)


@contextmanager
def _harmless(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warn(f"{what} could not be logged; the head is not affected. {type(error).__name__}: {error}")
