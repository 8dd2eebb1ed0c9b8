"""Following a step's own arithmetic, outside the model, to see what it subtracts from the target."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, overrides
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from ccle_torch.integration.reading import structures

OUTPUT = "output"  # the origin of what the model returned; any other is a path in the batch

_SUBTRACTIONS = {"sub", "sub_", "subtract", "rsub", "__sub__", "__rsub__", "__isub__", "dist", "pairwise_distance"}
_ADDITIONS = {"add", "add_", "__add__", "__radd__", "__iadd__"}
_LOSSES = {"mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "gaussian_nll_loss"}
_CONVERSIONS = {"to", "type_as", "view_as", "reshape_as", "expand_as"}  # their second tensor lends no values
_MOST_KEPT = 16  # each holds two copies of an output


@dataclass(frozen=True)
class Operand:
    """One side of a difference: its values, and what they were computed from."""

    values: Tensor
    origins: frozenset[Any]


class Differences(overrides.TorchFunctionMode):
    """While entered, keeps the differences between what came from the model and what came from the batch.

    Attributes:
        found: Pairs, with the model's side first.
        sums: Likewise for those that were added, as a skip connection is.
        is_whole: Whether the differences are all there.
    """

    def __init__(self, batch: Any) -> None:
        super().__init__()
        self.found: list[tuple[Operand, Operand]] = []
        self.sums: list[tuple[Operand, Operand]] = []
        self.is_whole = True
        self._paused = False
        self._eager = ExitStack()
        self._origins = WeakIdKeyDictionary({t: frozenset([path]) for path, t in structures.tensors(batch).items()})

    def __enter__(self) -> Differences:
        if "torch._dynamo" in sys.modules:  # the compiler would trace this mode, as part of a compiled loss
            self._eager.enter_context(torch.compiler.set_stance("force_eager"))
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._eager.close()

    def note_output(self, output: Any) -> None:
        for tensor in structures.tensors(output).values():
            self._origins[tensor] = frozenset([OUTPUT])

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stand aside for the model's own work, where torch's layers would choose other kernels under any mode."""
        on_top = overrides._get_current_function_mode() is self
        self._paused = True
        if on_top:
            self.__exit__(None, None, None)
        try:
            yield
        finally:
            self._paused = False
            if on_top:
                self.__enter__()

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        if self._paused:
            return function(*arguments, **keywords)
        name = getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, Tensor)]
        origins = [self._origins.get(t, frozenset()) for t in (tensors[:1] if name in _CONVERSIONS else tensors)]
        if (name in _SUBTRACTIONS or name in _LOSSES or name in _ADDITIONS) and len(tensors) > 1:
            with suppress(RuntimeError):  # what cannot be copied tells nothing
                self._keep(self.sums if name in _ADDITIONS else self.found, tensors[:2], origins[:2])
        result = function(*arguments, **keywords)
        joint = frozenset().union(*origins)
        if name == "broadcast_tensors":
            self._origins.update(zip(result, origins, strict=True))
        elif joint:
            for leaf in tree_leaves(arguments[0] if name == "__setitem__" else result):
                if isinstance(leaf, Tensor):
                    self._origins[leaf] = joint
        return result

    def _keep(self, pairs: list[tuple[Operand, Operand]], tensors: list[Tensor], origins: list[frozenset[Any]]) -> None:
        if (OUTPUT in origins[0]) == (OUTPUT in origins[1]) or not all(origins):
            return
        if len(pairs) < _MOST_KEPT:
            first, second = (Operand(t.detach().clone(), own) for t, own in zip(tensors, origins, strict=True))
            pairs.append((first, second) if OUTPUT in first.origins else (second, first))
        elif pairs is self.found:
            self.is_whole = False
