"""A small network that all sites share, trained to give the mean or the log deviation of their targets."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.structured.regression import draw_sites
from ccle_torch.fit.structured.residuals import Residuals
from ccle_torch.fit.training import Schedule, train_members
from ccle_torch.models.structured.sites import Inputs, Regression
from ccle_torch.models.structured.tuning import bounded
from ccle_torch.rows.rows import Rows

# Rows with many sites get the narrower layers, which bounds the work of predicting.
_WIDE, _NARROW, _MANY_SITES = 64, 24, 4096
_BATCH_SITES, _BATCH_TARGETS = 512, 2**15  # a few milliseconds a step
_PASSES, _MOST_STEPS, _RATE = 60, 1500, 4e-3
_PATIENCE, _LEAST_PROGRESS = 4, 5e-4  # training ends early, as several networks are tried
_SPARSITY = 1.0  # most of the many inputs do not matter
_MOST_SITES, _MOST_HELD_SITES = 2**17, 2**14  # training passes over the first a few times at most
_FREEDOM = 8.0  # both losses are those of a Student's t with this many degrees of freedom, so that outliers do not lead


class FittedNetwork(NamedTuple):
    """A network, and how far it lowers the loss of rows that it did not learn from."""

    regression: Regression
    progress: float


def mean_loss(output: Tensor, target: Tensor) -> Tensor:
    return (_FREEDOM + 1) / 2 * ((target - output).square() / _FREEDOM).log1p()


def stretch_loss(output: Tensor, target: Tensor) -> Tensor:
    log_stretch = bounded(output)
    return log_stretch + (_FREEDOM + 1) / 2 * ((target * (-log_stretch).exp()).square() / _FREEDOM).log1p()


def fit_network(
    inputs: Inputs, rows: Rows, target: Residuals, first_held: int, loss: Callable[[Tensor, Tensor], Tensor], seed: int
) -> FittedNetwork:
    """Train a network on the sites of the rows before `first_held`, and stop it on those of the rest."""
    generator = torch.Generator().manual_seed(seed)
    sites = draw_sites(inputs, rows, target, _MOST_SITES, seed)
    columns, targets, seen = sites.pooled(slice(None))
    learning = first_held * sites.columns.shape[1]
    held = learning + torch.randperm(len(columns) - learning, generator=generator)[:_MOST_HELD_SITES]
    order = torch.cat([torch.arange(learning), held])
    fold = torch.where(order < learning, -1, 0)
    spread, mean = torch.std_mean(columns[:learning], 0, correction=0)
    gain = torch.where(spread > 1e-9, 1 / spread, 0.0)
    targets = targets[order].float()
    weights = seen[order].float()
    weights /= weights.mean().clamp_min(1e-9)

    def shared(outputs: Tensor) -> Tensor:
        """The last output is added to every channel, so that what they have in common is learned from all at once."""
        return outputs[..., :-1] + outputs[..., -1:]

    def site_loss(outputs: Tensor, chosen: Tensor) -> Tensor:
        return (loss(shared(outputs), targets[chosen]) * weights[chosen]).mean(-1)

    batch = max(16, min(_BATCH_SITES, _BATCH_TARGETS // targets.shape[1], len(order) // 8))
    steps = min(_MOST_STEPS, _PASSES * math.ceil(len(order) / batch))
    width = _NARROW if inputs.layout.sites > _MANY_SITES else _WIDE
    schedule = Schedule(steps, width, batch, _RATE, _PATIENCE, _LEAST_PROGRESS, jitter=0.0, sparsity=_SPARSITY)
    pace = columns.new_ones(targets.shape[1] + 1)
    coordinates = (columns[order] - mean) * gain
    network, progress = train_members(coordinates, fold, len(held), pace, site_loss, schedule, generator)

    network = network.then(shared)
    layers = [weight[0].T.contiguous() for weight in network.weights]
    biases = [bias[0].T.contiguous() for bias in network.biases]
    # The first layer takes over the standardising, and its bias becomes the weight of the column of ones.
    first = layers[0] * gain
    first[:, 0] = biases[0][:, 0] - first @ mean
    return FittedNetwork(Regression(inputs, [first, *layers[1:]], biases[1:]), progress)
