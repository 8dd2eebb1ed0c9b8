"""Fitting the ensemble of `network.py` to the errors that the centre leaves, by a loss on set size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ccle_torch.tuning.frames import Frame, fit_frame
from ccle_torch.tuning.network import run_members
from ccle_torch.tuning.optimiser import Adam
from ccle_torch.tuning.sample import MAX_HOLDOUT_ROWS
from ccle_torch.tuning.sizes import log_radius

Layers = list[dict[str, Tensor]]

CHECKS = 30
_PATIENCE = 8
_MEMBERS = 4
_WIDTH = 64
_BATCH = 256
_EPOCHS = 40
_MAX_STEPS = 1200
_RATE = 8e-3
_DECAY = 0.1


@dataclass(frozen=True)
class Ensemble:
    """A trained ensemble, and how it does on the judges, each seen through the member that left it out.

    Args:
        layers: The members' weights, as `predict_scale` takes them.
        frame: The global shape that their outputs modify.
        z: The judges' standardised errors, (m, l).
        log_scales: Their log det(C) / l, (m,).
        parts: What varies with the input.
    """

    layers: Layers
    frame: Frame
    z: Tensor
    log_scales: Tensor
    parts: list[str]


def fit_ensemble(
    coordinates: Tensor,
    errors: Tensor,
    judges: int,
    alpha: float,
    generator: torch.Generator,
    advance: Callable[[], object],
) -> Ensemble:
    """Train every member on all rows but its own fold of the judges.

    Args:
        coordinates: Encoded rows, (n, d).
        errors: Their centred errors, (n, l).
        judges: How many of the last rows decide when to stop and what to keep.
        alpha: The miscoverage level.
        generator: The source of initial weights and batches.
        advance: Called `CHECKS` times.
    """
    count, l = errors.shape
    frame = fit_frame(errors, alpha)
    divided = frame.divide(errors)
    judges = min(judges, MAX_HOLDOUT_ROWS)
    fold = torch.where(torch.arange(count) >= count - judges, torch.arange(count) % _MEMBERS, -1)
    layers = _train(frame, coordinates.float(), divided.float(), fold, alpha, generator, advance)
    for values in layers[-1].values():
        # Move what the log scales have in common to the common one, so that size and shape can be weighed apart.
        common = values[..., l + 1 : 2 * l + 1].mean(-1, keepdim=True)
        values[..., l : l + 1] += common
        values[..., l + 1 : 2 * l + 1] -= common

    outputs = _held_out(layers, coordinates[-judges:], fold[-judges:])
    mean = outputs.mean(0)
    gains, parts = _choose_gains(frame, mean, outputs - mean, divided[-judges:], alpha)
    z, log_scale = frame.standardise(mean + (outputs - mean) * gains, divided[-judges:])
    last = {"weight": layers[-1]["weight"] * gains, "bias": mean + (layers[-1]["bias"] - mean) * gains}
    for values in last.values():
        values[..., :l] = values[..., :l] @ frame.mixing.T
    return Ensemble([*layers[:-1], last], frame, z @ frame.mixing.T, frame.log_scale + log_scale, parts)


def size_loss(z: Tensor, log_scale: Tensor, alpha: float) -> Tensor:
    """Each row's log size plus a smoothed hinge on its log distance, for z (..., l) and log det(C) / l (...).

    With a sharp hinge of slope 1 / alpha the minimum is the smallest ellipsoid that holds 1 - alpha at every input.
    A softer and lower one learns from more rows; like a Student-t likelihood it grows only as the log of an outlier.
    """
    softness = 1.4 / math.sqrt(max(z.shape[-1], 2))
    outside = alpha + 0.18 * (1 - alpha)
    # Far inside, the gradient would underflow into slow subnormal numbers.
    excess = ((z.square().mean(-1) + 1e-6).log() / softness).clamp_min(-20)
    return log_scale + softness * softplus(excess) / (2 * outside)


def _initial_layers(inputs: int, outputs: int, generator: torch.Generator) -> Layers:
    """Random hidden layers, and a last one of zeros so that training starts from the global shape."""
    layers = []
    for fan_in, fan_out, gain in [(inputs, _WIDTH, 1.0), (_WIDTH, _WIDTH, 1.0), (_WIDTH, outputs, 0.0)]:
        weight = torch.randn(_MEMBERS, fan_in, fan_out, generator=generator, dtype=torch.float32)
        bias = torch.randn(_MEMBERS, 1, fan_out, generator=generator, dtype=torch.float32)
        layers.append({"weight": weight * gain / math.sqrt(fan_in), "bias": bias * gain * 0.3})
    return layers


def _held_out(layers: Layers, coordinates: Tensor, fold: Tensor) -> Tensor:
    return run_members(layers, coordinates)[fold, torch.arange(len(fold))]


def _train(
    frame: Frame,
    coordinates: Tensor,
    divided: Tensor,
    fold: Tensor,
    alpha: float,
    generator: torch.Generator,
    advance: Callable[[], object],
) -> Layers:
    """The running average of the weights at the check where the held-out loss was least, in float64."""
    count, l = divided.shape
    # The common scale learns fastest, so that few rows give a simple model.
    pace = divided.new_tensor([0.15] * l + [1.0] + [0.4] * (l + frame.terms))
    layers = _initial_layers(coordinates.shape[1], len(pace), generator)
    average = [{name: values.clone() for name, values in layer.items()} for layer in layers]
    parameters = [values.requires_grad_() for layer in layers for values in layer.values()]
    optimiser = Adam(parameters)
    judged, allowed = fold >= 0, fold != torch.arange(_MEMBERS)[:, None]
    batch = min(_BATCH, count)
    steps = max(min(_MAX_STEPS, _EPOCHS * count // batch) // CHECKS, 4)

    def take_step() -> None:
        rows = torch.randint(count, (batch,), generator=generator)
        with torch.enable_grad():
            z, log_scale = frame.standardise(run_members(layers, coordinates[rows]) * pace, divided[rows])
            # CCLE will centre z on its mean, so the loss does too.
            losses = size_loss(z - z.clamp(-10, 10).mean(1, keepdim=True), log_scale, alpha)
            gradients = torch.autograd.grad((losses * allowed[:, rows]).mean(), parameters)
        optimiser.step([gradient.nan_to_num(0, 0, 0) for gradient in gradients], _RATE)
        for layer, averaged in zip(layers, average, strict=True):
            layer["weight"].mul_(1 - _RATE * _DECAY)
            for name, values in layer.items():
                averaged[name].lerp_(values, 0.5 / steps)

    least, best, best_check = math.inf, average, 0
    for check in range(CHECKS):
        if check <= best_check + _PATIENCE:
            for _ in range(steps if check else 0):
                take_step()
            outputs = _held_out(average, coordinates[judged], fold[judged])
            z, log_scale = frame.standardise(outputs * pace, divided[judged])
            loss = size_loss(z - z.mean(0), log_scale, alpha).mean().item()
            if loss < least or check == 0:
                least, best_check = loss, check
                best = [{name: values.double() for name, values in layer.items()} for layer in average]
        advance()
    return [*best[:-1], {name: values * pace for name, values in best[-1].items()}]


def _choose_gains(
    frame: Frame, mean: Tensor, variation: Tensor, divided: Tensor, alpha: float
) -> tuple[Tensor, list[str]]:
    """A factor on each output's variation, chosen on the judges, and the names of the parts that still vary."""
    l = divided.shape[1]
    part = torch.tensor([0] * l + [1] + [2] * (len(mean) - l - 1))

    def standardise(levels: list[float]) -> tuple[Tensor, Tensor]:
        z, log_scale = frame.standardise(mean + variation * mean.new_tensor(levels)[part], divided)
        return z - z.mean(0), log_scale

    def log_mean_size(levels: list[float]) -> float:
        z, log_scale = standardise(levels)
        return (log_radius(z.square().sum(1), alpha) + log_scale.exp().mean().log()).item()

    def local_loss(levels: list[float]) -> float:
        z, log_scale = standardise(levels)
        log_distance = 0.5 * (z.square().sum(1) + 1e-14).log()
        outside = max(alpha, 0.2)
        boundary = log_distance.quantile(1 - outside)
        return (log_scale + boundary + (log_distance - boundary).relu() / outside).mean().item()

    # Mean size would favour damping the size, which covers noisy rows less often; a pinball loss evens coverage out.
    # Early stopping leaves the size too flat more often than too steep.
    levels = [1.0, 1.0, 1.0]
    for index, choices, criterion in [
        (0, (0.0, 0.5, 1.0), log_mean_size),
        (2, (0.0, 0.5, 1.0) if l > 1 else (0.0,), log_mean_size),
        (1, (0.8, 1.0, 1.15, 1.3, 1.5, 1.8), local_loss),
    ]:
        levels = min(([*levels[:index], level, *levels[index + 1 :]] for level in choices), key=criterion)
    parts = [name for name, level in zip(("centre", "size", "shape"), levels, strict=True) if level]
    return mean.new_tensor(levels)[part], parts
