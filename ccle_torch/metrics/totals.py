"""Float64 running totals, held as the int64 with the same bits.

A metric's state follows its module through casts and onto devices. As integers, totals survive a cast to half
precision and can live on a device with no float64; they are added on the CPU.
"""

import torch
from torch import Tensor

from ccle_torch.rows import inputs


def zeros(count: int) -> Tensor:
    return torch.zeros(count, dtype=torch.int64)


def read(state: Tensor) -> Tensor:
    """The totals, on the CPU. A `state_dict` from the first release holds them as floats."""
    return state.cpu().double() if state.is_floating_point() else state.cpu().view(torch.float64)


def added(state: Tensor, values: Tensor) -> Tensor:
    return (read(state) + values.cpu()).view(torch.int64).to(state.device)


def summed(states: Tensor) -> Tensor:
    """The total of stacked states, as `dist_reduce_fx`."""
    return read(states).sum(0).view(torch.int64).to(states.device)


def result(value: float, device: torch.device) -> Tensor:
    """In float64 where the device has it."""
    precise = inputs.compute_device(device) == device
    return torch.tensor(value, dtype=torch.float64 if precise else torch.float32, device=device)
