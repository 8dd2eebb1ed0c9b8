"""One batch's pass through the model, to a `Reading`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.data.warn import warn
from ccle_torch.integration import adapters
from ccle_torch.integration.batches import conventions, features, lookup, masks, outputs, structures
from ccle_torch.integration.batches.lookup import Function
from ccle_torch.integration.batches.reading import Reading
from ccle_torch.integration.model.weights import Placement

if TYPE_CHECKING:
    from ccle_torch.integration.batches.reader import Reader


@dataclass(frozen=True)
class Choices:
    """What a first labelled batch settled, so that later ones and queries are read alike.

    Args:
        features: What `features="auto"` came to, as in `features.choose`.
        form: How a batch with names is passed to `forward`, as in `conventions.input_forms`.
        median: The axis and index of the median in a prediction of quantiles.
        optional: The optional arguments of `forward` that were given tensors.
    """

    features: str | None = None
    form: str | None = None
    median: tuple[int, int] | None = None
    optional: tuple[str, ...] = ()


class Pass:
    """The work on one batch, and what an adapter may ask of it.

    Args:
        reader: The options.
        model: Already in evaluation mode.
        stage: "train", "val" or "test" for a labelled batch, "predict" for a batch that may have no target, and
            "query" for what `predict_sets` was given.
        placement: Where inputs are brought; None leaves them as they are.
        loader: The batch's loader, if known.
    """

    def __init__(self, reader: Reader, model: Any, stage: str, placement: Placement | None, loader: Any = None) -> None:
        self.reader, self.model, self.stage, self.placement, self.loader = reader, model, stage, placement, loader
        self.labelled = stage not in ("predict", "query")
        self.chosen = reader.chosen or Choices()
        self._inputs: Any = None  # as the model last saw them

    def columns(self, batch: Any, **given: Any) -> dict[str, Any]:
        """The head's arguments that are not None. Those `given` come from outside the batch's reading."""
        reader, layer = self.reader, features.layer(self.model, self.reader.features)
        with features.capturing(layer) as captured:
            reading = self._reading(batch)
        if layer is not None and not captured:
            raise ValueError(f"`features={reader.features!r}` names a layer that the forward pass never calls.")
        prediction, target, unpadded = reading.prediction, None, None
        if self.labelled:
            target = inputs.as_tensor("target", inputs.required_target(reading.target)).to(prediction.device)
            if target.shape != prediction.shape:
                target = inputs.match_shape("target", target, prediction.shape).reshape(prediction.shape)
            if (padding := masks.padding_value(reader.mask, batch)) is not None:
                unpadded = masks.unpadded(target, padding)
            target = reader.in_original_units(self.model, target)
        elif reading.mask is not None and reading.mask.ndim == 1:  # it chooses calibration rows
            reading = replace(reading, mask=None)
        reading = replace(
            reading,
            prediction=reader.in_original_units(self.model, prediction),
            target=target,
            mask=masks.combined(prediction, reading.mask, unpadded, given.pop("mask", None)),
            **{name: values for name, values in given.items() if values is not None},
        )
        found = {**vars(reading), "features": captured[0] if captured else self._features(reading)}
        return {name: values for name, values in found.items() if values is not None or name == "features"}

    def run(self, function: Function, model_inputs: Any) -> Any:
        """Call on a copy of the inputs, brought to the model's device and precision.

        float64 is rounded only if the model refuses it: a time stamp may need every digit until the model shifts it.
        """
        if self.placement is None:
            return self._call(function, model_inputs)
        placement, kept = self.placement, []

        def convert(_: Any, values: Any, exact: bool) -> Any:
            if isinstance(values, np.ndarray) and (values.dtype.kind not in "biuf" or not values.ndim):
                return values
            tensor = values if isinstance(values, Tensor) else inputs.as_tensor("x", values)
            if exact and tensor.dtype == torch.float64 and placement.dtype not in (None, torch.float64):
                kept.append(tensor)
                return tensor.to(placement.device)
            return placement.convert(tensor)

        converted = partial(structures.mapped, model_inputs, kinds=(Tensor, np.ndarray))
        try:
            return self._call(function, converted(partial(convert, exact=not self.reader.format_1)))
        except (RuntimeError, TypeError, ValueError, AssertionError):
            if not kept:
                raise
        return self._call(function, converted(partial(convert, exact=False)))

    def by_convention(self, batch: Any) -> Reading:
        """The reading for which `unpack`, `forward`, `prediction`, `scale` and `covariance` are shorthand."""
        reader = self.reader
        function = self.model if reader.forward is None else lookup.find(self.model, "forward", reader.forward)
        forms, target = self._split(batch, function)
        output = self._output(function, forms, batch)
        self._compare_arguments(function)
        picked = (
            outputs.by_convention(output)
            if reader.prediction is None
            else lookup.pick("prediction", reader.prediction, output)
        )
        prediction = outputs.as_prediction(picked, target)
        first = next((leaf for leaf in lookup.leaves(self._inputs) if leaf.ndim), None)
        rows = target if isinstance(target, Tensor) and target.ndim else first
        if not torch.compiler.is_compiling() and prediction.shape[:1] != (1,) and _one_row(first) and _one_row(rows):
            prediction = prediction[None]  # a bare `squeeze()` took the row dimension of a batch of one
        if reader.chosen is None and isinstance(target, Tensor):
            self.chosen = replace(self.chosen, median=outputs.find_median(self.model, prediction, target))
        if self.chosen.median is not None:
            prediction = prediction.select(*self.chosen.median)
        pickers = {"scale": reader.scale, "covariance": reader.covariance}
        spread = {name: lookup.pick(name, picker, output) for name, picker in pickers.items() if picker is not None}
        return Reading(prediction, target, **spread)

    def _reading(self, batch: Any) -> Reading:
        option = self.reader.reader
        if option is None:
            adapter = adapters.find(self.reader, self.model, batch)
            return adapter.read(self.model, batch, self) if adapter else self.by_convention(batch)
        function = lookup.find(self.model, "reader", option) if isinstance(option, str) else partial(option, self.model)
        # Casting a labelled batch to the model's precision would round its target.
        reading = self._call(function, batch) if self.labelled else self.run(function, batch)
        if not isinstance(reading, Reading):
            raise ValueError(f"`reader` must return a `ccle_torch.Reading`, got {structures.describe(reading)}.")
        arrays = [name for name in ("prediction", "features", "mask") if getattr(reading, name) is not None]
        converted: dict[str, Any] = {name: inputs.as_tensor(name, getattr(reading, name)) for name in arrays}
        return replace(reading, **converted)

    def _split(self, batch: Any, function: Function) -> tuple[dict[str | None, Any], Any]:
        """The forms in which to try the inputs, and the target."""
        unpack, form = self.reader.unpack, self.chosen.form
        if self.stage == "query" and (form is None or unpack is not None or conventions.is_positional(batch)):
            return {None: batch}, None
        if isinstance(unpack, list | tuple):
            target = lookup.pick("unpack", unpack[1], batch) if self.labelled else None
            return {None: lookup.pick("unpack", unpack[0], batch)}, target
        if unpack is not None:
            pair = lookup.function(self.model, "unpack", unpack)(batch)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(f"`unpack` must return (inputs, target), got {structures.describe(pair)}.")
            return {None: pair[0]}, pair[1]
        taken = self.reader.taken(batch)
        if conventions.is_positional(batch, taken):
            if (pair := conventions.split_positional(batch, taken) if self.labelled else (batch[0], None)) is None:
                raise conventions.ambiguous(batch, function)
            return {None: pair[0]}, pair[1]
        named = structures.members(batch)
        if named is None and not self.labelled:
            return {None: batch}, None
        targets = [key for key in conventions.target_keys(named) if named[key] is not None] if named else []
        forms: dict[Any, Any] = conventions.input_forms(batch, function, taken) if named else {}
        if self.reader.format_1:
            form = next((name for name in forms if name.startswith("member")), None)
        if form in forms:
            forms = {form: forms[form]}
        elif self.stage == "query":
            return {None: batch}, None
        if not forms or (self.labelled and len(targets) != 1):
            raise conventions.ambiguous(batch, function)
        return forms, named[targets[0]] if named and self.labelled else None

    def _output(self, function: Function, forms: dict[str | None, Any], batch: Any) -> Any:
        """The output for the first form of the inputs that the model takes."""
        errors: list[Exception] = []
        for form, model_inputs in forms.items():
            try:
                output = self.run(partial(conventions.call, function), model_inputs)
            except NotImplementedError as error:
                raise conventions.no_forward(self.model) from error
            except Exception as error:
                if len(forms) == 1 or isinstance(error, torch.OutOfMemoryError):
                    raise
                errors.append(error)
            else:
                if self.chosen.form is None and form is not None:
                    self.chosen = replace(self.chosen, form=form)
                return output
        raise ValueError(
            f"`forward` failed on each way of passing it the batch, first with {errors[0]!r:.300}. "
            f"{conventions.ambiguous(batch, function)}"
        ) from errors[0]

    def _compare_arguments(self, function: Function) -> None:
        """A query that leaves out an optional input gets other predictions than calibration saw, and no error."""
        if self.labelled and self.reader.chosen is None:
            self.chosen = replace(self.chosen, optional=conventions.optional_tensors(function, self._inputs))
        elif self.chosen.optional and not self.labelled and self.placement is not None:
            given = conventions.optional_tensors(function, self._inputs)
            if missing := [name for name in self.chosen.optional if name not in given]:
                warn(
                    f"`forward` was given `{missing[0]}` in calibration and is not now, so these sets have no coverage "
                    "guarantee if it changes the prediction. Put it in `x`, or calibrate without it, using `unpack`."
                )

    def _call(self, function: Function, model_inputs: Any) -> Any:
        self._inputs = model_inputs
        return function(structures.cloned(model_inputs))  # `forward` may write to its input

    def _features(self, reading: Reading) -> Any:
        option = self.reader.features
        if option == "auto":
            if self.chosen.features is None:
                whole = self.reader.reader is not None  # such a batch holds the target, even if it is one tensor
                choice = features.choose(reading, None if whole else self._inputs, self.reader.max_features)
                self.chosen = replace(self.chosen, features=choice)
            option = self.chosen.features
            if option == "reading":
                return reading.features
        if option in (None, "none"):
            return None
        if option == "prediction":
            return reading.prediction
        if option == "input":
            return features.of_inputs(self._inputs)
        return lookup.function(self.model, "features", option)(self._inputs)


def _one_row(values: Tensor | None) -> bool:
    return values is not None and len(values) == 1
