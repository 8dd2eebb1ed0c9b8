"""A small network that all sites share, trained to give the mean or the log deviation of their targets."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ccle_torch.fit.structured.inputs import Inputs
from ccle_torch.fit.structured.regression import Regression, Sites, forward

Loss = Callable[[Tensor, Tensor], Tensor]

# Rows with many sites get the narrower layers, which bounds the work of predicting.
_WIDE, _NARROW, _MANY_SITES = 64, 24, 4096
_BATCH_SITES, _BATCH_TARGETS = 512, 2**15  # a few milliseconds a step
_RATE, _DECAY, _BETAS = 4e-3, 0.1, (0.9, 0.98)  # AdamW's, fast enough for two thousand steps
# Each input's weights shrink together by this much a step, so that the many inputs that do not matter fall silent.
_SPARSITY = 1.0
# Held-out loss is checked every round of steps. Training ends after `_PATIENCE` rounds that lower it by no `_PROGRESS`.
_MOST_ROUNDS, _MOST_ROUND_STEPS, _PATIENCE, _PROGRESS = 40, 50, 4, 5e-4
MOST_SITES, _MOST_HELD_SITES = 2**17, 2**14  # training passes over the first a few times at most
# Both losses are those of a Student's t with this many degrees of freedom, so that outliers do not lead.
_FREEDOM = 8.0
# A deviation is within a factor of about exp(this) of the fixed one, so that no odd input gives a vanishing set.
_MOST_LOG_STRETCH = 4.0


def bounded(log_stretch: Tensor) -> Tensor:
    """A network's output as the log of a factor."""
    return _MOST_LOG_STRETCH * (log_stretch / _MOST_LOG_STRETCH).tanh()


def mean_loss(output: Tensor, target: Tensor) -> Tensor:
    return (_FREEDOM + 1) / 2 * ((target - output).square() / _FREEDOM).log1p()


def stretch_loss(output: Tensor, target: Tensor) -> Tensor:
    log_stretch = bounded(output)
    return log_stretch + (_FREEDOM + 1) / 2 * ((target * (-log_stretch).exp()).square() / _FREEDOM).log1p()


def fit_network(inputs: Inputs, sites: Sites, first_held: int, loss: Loss, seed: int) -> tuple[Regression, float]:
    """A network trained on the rows before `first_held` and stopped on the rest, and how far it lowers their loss."""
    generator = torch.Generator().manual_seed(seed)
    train, held = sites.pooled(slice(first_held)), sites.pooled(slice(first_held, None))
    spread, mean = torch.std_mean(train.columns, 0, correction=0)
    gain = torch.where(spread > 1e-9, 1 / spread, 0.0)
    standardise = gain.diag()
    standardise[:, 0], standardise[0, 0] = -mean * gain, 1.0
    held = _taken(held, torch.randperm(len(held.columns), generator=generator)[:_MOST_HELD_SITES])
    train, held = (Sites((s.columns @ standardise.T).float(), s.targets.float(), s.seen.float()) for s in (train, held))

    hidden, channels = _NARROW if inputs.layout.sites > _MANY_SITES else _WIDE, train.targets.shape[1]
    sizes = [len(gain), hidden, hidden]
    weights = [
        torch.randn(after, before, dtype=torch.float32, generator=generator) / before**0.5
        for before, after in itertools.pairwise(sizes)
    ]
    # The last output is added to every channel, so that what they have in common is learned from all at once.
    weights.append(weights[0].new_zeros(channels + 1, hidden))
    biases = [weight.new_zeros(len(weight), 1) for weight in weights[1:]]
    parameters = [parameter.requires_grad_() for parameter in weights + biases]
    averages = [parameter.detach().clone() for parameter in parameters]

    def mean_of(layers: list[Tensor], batch: Sites) -> Tensor:
        outputs = forward(layers[: len(weights)], layers[len(weights) :], batch.columns.T).T
        return (loss(outputs[:, :-1] + outputs[:, -1:], batch.targets) * batch.seen).sum() / batch.seen.sum().clamp_min(
            1
        )

    size = max(16, min(_BATCH_SITES, _BATCH_TARGETS // channels, len(train.columns) // 8))
    steps = min(_MOST_ROUND_STEPS, 2 * math.ceil(len(train.columns) / size))
    optimiser = torch.optim.AdamW(parameters, _RATE, _BETAS, weight_decay=_DECAY, fused=True)
    start = least = float(mean_of(averages, held))
    kept, idle = [average.clone() for average in averages], 0
    for _ in range(_MOST_ROUNDS):
        for chosen in torch.randint(len(train.columns), (steps, size), generator=generator):
            with torch.enable_grad():
                mean_of(parameters, _taken(train, chosen)).backward()
            optimiser.step()
            optimiser.zero_grad()
            weights[0].mul_((1 - _RATE * _SPARSITY / weights[0].norm(dim=0)).clamp_min(0))
            for average, parameter in zip(averages, parameters, strict=True):
                average.lerp_(parameter, 1 / steps)
        current = float(mean_of(averages, held))
        idle = 0 if current < least - _PROGRESS else idle + 1
        if current < least:
            least, kept = current, [average.clone() for average in averages]
        if idle == _PATIENCE:
            break
    first, middle, last, middle_bias, last_bias = (layer.double() for layer in kept)
    layers = [first @ standardise, middle, last[:-1] + last[-1]]
    return Regression(inputs, layers, [middle_bias, last_bias[:-1] + last_bias[-1]]), start - least


def _taken(sites: Sites, chosen: Tensor) -> Sites:
    return Sites(*(values[chosen] for values in sites))
