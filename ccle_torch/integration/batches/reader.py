"""Reading the head's arguments out of a batch and an unmodified model."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from ccle_torch.data import inputs
from ccle_torch.integration.batches import lookup
from ccle_torch.integration.batches.lookup import Function, Picker, cloned, leaves
from ccle_torch.integration.model import weights

BATCH_OPTIONS = ("unpack", "groups")  # these read batches, so `predict_sets` works without them


@dataclass(frozen=True)
class MissingFunction:
    """Stands for an option whose function could not be stored."""

    option: str

    def __call__(self, *_: Any) -> Any:
        raise ValueError(
            f"`{self.option}` was a function, which a checkpoint cannot hold, nor a pickle if it is a lambda. Pass it "
            f"again, as in `load_calibrated(Model, path, {self.option}=...)`, or define it at the top of a module."
        )


@dataclass(frozen=True)
class Reader:
    """The callback's options on how to read, documented there."""

    features: str | Function | None = "input"
    unpack: str | Sequence[int | str] | Function | None = None
    prediction: Picker = None
    scale: Picker = None
    covariance: Picker = None
    groups: Picker = None
    forward: str | None = None
    inverse_transform: str | Function | None = None

    def __post_init__(self) -> None:
        for name, value in self._options().items():
            picks = name in ("prediction", "scale", "covariance", "groups")
            if name == "unpack" and isinstance(value, list | tuple):
                valid = len(value) == 2 and all(isinstance(key, int | str) for key in value)
            elif name == "forward":
                valid = isinstance(value, str | None)
            else:
                valid = isinstance(value, str | None) or callable(value) or (picks and type(value) is int)
            if not valid:
                kinds = {"unpack": "a pair of keys, a method's name, a function", "forward": "a name"}
                expected = kinds.get(name, "a name, a function" if not picks else "a key, an index, a function")
                raise ValueError(f"`{name}` must be {expected} or None, got {type(value).__name__} {value!r:.60}.")

    def state(self) -> dict[str, Any]:
        """The options, with functions only named."""
        options = self._options()
        return {
            "values": {name: value for name, value in options.items() if not callable(value)},
            "functions": [name for name, value in options.items() if callable(value)],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], functions: Mapping[str, Any]) -> Reader:
        given: dict[str, Any] = {name: functions.get(name) or MissingFunction(name) for name in state["functions"]}
        return cls(**state["values"], **given)

    def functions(self) -> dict[str, Any]:
        options = self._options().items()
        return {name: value for name, value in options if callable(value) and not isinstance(value, MissingFunction)}

    def reading_batches_as(self, other: Reader) -> Reader:
        """This reader, with whatever `other` says about batches."""
        return replace(self, **{name: value for name in BATCH_OPTIONS if (value := getattr(other, name)) is not None})

    def check_names(self, model: nn.Module) -> None:
        for option in ("features", "unpack", "forward", "inverse_transform"):
            name = getattr(self, option)
            if isinstance(name, str) and not (option == "features" and name in ("input", "prediction", "none")):
                lookup.find(model, option, name)

    def split(self, model: nn.Module, batch: Any, labelled: bool = True) -> tuple[Any, Any, Any]:
        """A batch's inputs, target and groups. Unless `labelled`, a batch may be the inputs alone."""
        groups = None if self.groups is None else lookup.pick("groups", self.groups, batch)
        if not labelled and self.unpack is None and isinstance(batch, Tensor | tuple | list):
            return batch if isinstance(batch, Tensor) else batch[0], None, groups
        if isinstance(self.unpack, list | tuple):
            target = lookup.pick("unpack", self.unpack[1], batch) if labelled else None
            return lookup.pick("unpack", self.unpack[0], batch), target, groups
        if self.unpack is None:
            return *lookup.unpack_by_convention(batch, self.groups, labelled), groups
        pair = lookup.function(model, "unpack", self.unpack)(batch)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"`unpack` must return (inputs, target), got {lookup.describe(pair)}.")
        return pair[0], pair[1], groups

    def run(self, model: nn.Module, model_inputs: Any, placement: weights.Placement | None = None) -> dict[str, Any]:
        """`apply` in evaluation mode, on inputs brought to the model's device and precision."""
        placement = placement or weights.Placement.of(model)
        converted = apply_to_collection(model_inputs, (Tensor, np.ndarray), placement.convert)
        # A hook added to a compiled layer never fires.
        uncompiled = self._layer(model) is not None
        with (
            placement.evaluating(),
            torch.compiler.set_stance("force_eager") if uncompiled else nullcontext(),
        ):
            return self.apply(model, converted)

    def apply(self, model: nn.Module, model_inputs: Any) -> dict[str, Any]:
        """The head's `features`, `prediction`, `scale` and `covariance` for these inputs."""
        layer, captured = self._layer(model), []
        hook = None
        if layer is not None:
            hook = layer.register_forward_hook(lambda _, __, output: captured.append(_first(output).clone()))
        try:
            output = self._call(model, cloned(model_inputs))  # `forward` may write to its input
        finally:
            if hook is not None:
                hook.remove()
        prediction = output if self.prediction is None else lookup.pick("prediction", self.prediction, output)
        if not isinstance(prediction, Tensor):
            raise ValueError(
                f"The model's prediction is {lookup.describe(prediction)}, not a tensor. "
                "Pick it out with `prediction=`: a key, an index or a function of the output."
            )
        first = next((leaf for leaf in leaves(model_inputs) if isinstance(leaf, Tensor) and leaf.ndim), None)
        if not torch.compiler.is_compiling() and first is not None and len(first) == 1 and prediction.shape[:1] != (1,):
            prediction = prediction[None]  # a bare `squeeze()` took the row dimension of a batch of one
        columns = {"prediction": self.in_original_units(model, prediction)}
        for name in ("scale", "covariance"):
            if (picker := getattr(self, name)) is not None:
                columns[name] = lookup.pick(name, picker, output)
        if layer is not None and not captured:
            raise ValueError(f"`features={self.features!r}` names a layer that the forward pass never calls.")
        features = captured[-1] if captured else self._features(model, model_inputs, columns["prediction"])
        return {"features": features, **columns}

    def in_original_units(self, model: nn.Module, values: Tensor) -> Tensor:
        if self.inverse_transform is None:
            return values
        values = values.to(inputs.result_dtype(values), copy=True)
        original = lookup.function(model, "inverse_transform", self.inverse_transform)(values)
        return inputs.as_tensor("inverse_transform", original).to(values.device)

    def _features(self, model: nn.Module, model_inputs: Any, prediction: Tensor) -> Any:
        if self.features in (None, "none"):
            return None
        if self.features == "prediction":
            return prediction
        if self.features != "input":
            return lookup.function(model, "features", self.features)(model_inputs)
        if isinstance(model_inputs, Mapping):  # the order of keys must not decide the order of columns
            model_inputs = [model_inputs[key] for key in sorted(model_inputs)]
        blocks = [inputs.flatten_rows(leaf) for leaf in leaves(model_inputs) if isinstance(leaf, Tensor)]
        if not blocks or any(block.shape[0] != blocks[0].shape[0] for block in blocks):
            raise ValueError(
                f'`features="input"` needs tensors with one entry per row, got {lookup.describe(model_inputs)}. '
                'Name a hidden layer in `features`, or use "prediction", a function or None.'
            )
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)

    def _layer(self, model: nn.Module) -> nn.Module | None:
        if not isinstance(self.features, str) or self.features in ("input", "prediction", "none"):
            return None
        found = lookup.find(model, "features", self.features)
        return found if isinstance(found, nn.Module) else None

    def _call(self, model: nn.Module, model_inputs: Any) -> Any:
        function = model if self.forward is None else lookup.find(model, "forward", self.forward)
        arguments: Any = (model_inputs,)
        keywords: Any = {}
        if isinstance(model_inputs, tuple | list | Mapping):
            signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
            spread = ((), model_inputs) if isinstance(model_inputs, Mapping) else (model_inputs, {})
            if _accepts(signature, *spread):
                arguments, keywords = spread
        try:
            return function(*arguments, **keywords)
        except NotImplementedError as error:
            raise ValueError(
                f"{type(model).__name__} has no usable `forward`. Name the submodule or method that predicts, as in "
                '`CCLECallback(forward="net")`.'
            ) from error

    def _options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        """A lambda given to the callback must not stop the user's model from pickling."""
        local = [name for name, value in self._options().items() if "<" in getattr(value, "__qualname__", "")]
        return self._options() | {name: MissingFunction(name) for name in local}

    def __deepcopy__(self, memo: dict[int, Any]) -> Reader:
        return Reader(**copy.deepcopy(self._options(), memo))


def _first(output: Any) -> Tensor:
    return next(leaf for leaf in leaves(output) if isinstance(leaf, Tensor))


def _accepts(signature: inspect.Signature, arguments: Any, keywords: Any) -> bool:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True
