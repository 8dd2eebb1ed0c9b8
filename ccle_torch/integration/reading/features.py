"""The `features` option: choosing them, and taking them from the inputs or a layer."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ccle_torch.fit.limits import accepts_features
from ccle_torch.integration.distributed import shards
from ccle_torch.integration.reading import lookup, structures
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.rows import inputs

BUILT_IN = ("auto", "input", "prediction", "none")


def choose(columns: Columns, model_inputs: Any, max_features: int) -> str:
    """Decide what "auto" means for this model: "reading", "input", "prediction" or "none". Only shapes decide.

    Structured inputs often carry the target, in some scaling, so they are never features. A prediction is not one
    either where only some of its elements are asked for, since it is arbitrary at the others.
    """
    candidates: dict[str, Tensor] = {}
    prediction = columns["prediction"]
    mask = columns["mask"]
    if columns["features"] is not None:
        candidates["reading"] = columns["features"]
    elif isinstance(model_inputs, Tensor) and model_inputs.shape[:1] == prediction.shape[:1]:
        if model_inputs.ndim <= 2:
            return "input"  # too wide a table is refused, with advice
        candidates["input"] = model_inputs
    if mask is None or mask.ndim == 1:
        candidates["prediction"] = prediction
    shape = prediction.shape[1:]
    fitting = (name for name, values in candidates.items() if accepts_features(values.shape[1:], shape, max_features))
    return next(fitting, "none")


def of_inputs(model_inputs: Any) -> Tensor:
    """Give a tensor as it is, or the tensors of a structure side by side."""
    if isinstance(model_inputs, Tensor):
        return inputs.plain(model_inputs)
    parts = model_inputs
    if isinstance(parts, Mapping):  # the order of keys must not decide the order of columns
        parts = [parts[key] for key in sorted(parts)]
    blocks = [inputs.flatten_rows(inputs.plain(leaf)) for leaf in tree_leaves(parts) if isinstance(leaf, Tensor)]
    if not blocks or any(block.shape[0] != blocks[0].shape[0] for block in blocks):
        raise ValueError(
            f'`features="input"` needs tensors with one entry per row, got {structures.describe(model_inputs)}. '
            'Name a hidden layer in `features`, or use "prediction", a function or None.'
        )
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)


def layer(model: nn.Module, option: Any) -> nn.Module | None:
    """Find the layer that the option names, if it names one."""
    if not isinstance(option, str) or option in BUILT_IN:
        return None
    found = lookup.find(model, "features", option)
    return found if isinstance(found, nn.Module) else None


@contextmanager
def capturing(module: nn.Module | None, hidden: list[Tensor]) -> Iterator[None]:
    """Keep the layer's latest output in this thread as the only item of `hidden`."""
    if module is None:
        yield
        return
    thread = _thread()

    def keep(_: nn.Module, __: Any, output: Any) -> None:
        if _thread() == thread:
            hidden[:] = [of_layer(output)]

    with module.register_forward_hook(keep):
        yield


def of_layer(output: Any) -> Tensor:
    """Copy the first tensor of a layer's output, which the next layer may write over."""
    first = output if isinstance(output, Tensor) else next(iter(structures.tensors(output).values()))
    return inputs.plain(shards.whole(first)).clone()


def detached(values: Tensor) -> Tensor:
    """Drop the graph of a model that runs with gradients, unless the caller wants it."""
    return values if torch.is_grad_enabled() else values.detach()


def _thread() -> int:
    return 0 if torch.compiler.is_dynamo_compiling() else threading.get_ident()
