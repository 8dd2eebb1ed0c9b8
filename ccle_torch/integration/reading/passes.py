"""One batch's pass through the model, to a `Reading`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.integration.checks import input_range
from ccle_torch.integration.distributed import shards
from ccle_torch.integration.model.weights import Placement
from ccle_torch.integration.reading import (
    advice,
    conventions,
    features,
    lookup,
    masks,
    outputs,
    spreads,
    structures,
    transforms,
)
from ccle_torch.integration.reading.lookup import Function
from ccle_torch.integration.reading.options import Choices, ReadingOptions
from ccle_torch.integration.reading.reading import IN_MODEL_UNITS, Columns, Reading
from ccle_torch.rows import frames, inputs
from ccle_torch.rows.warn import CoverageWarning, warn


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

    def __init__(
        self, reader: ReadingOptions, model: Any, stage: str, placement: Placement | None, loader: Any = None
    ) -> None:
        self.reader, self.model, self.stage, self.placement, self.loader = reader, model, stage, placement, loader
        self.labelled = stage not in ("predict", "query")
        self.chosen = reader.chosen or Choices()
        self._inputs: Any = None  # as the model last saw them
        self._returned: Any = None  # the output, if it was read by convention
        self._names: Any = None  # of the target's columns, which a conversion drops
        self._own_inputs = False  # whether those are the user's own, which no adapter has rearranged

    def columns(self, batch: Any, adapter: Any, **given: Any) -> Columns:
        """The batch's columns that are not None. Those `given` come from outside its reading."""
        reader, layer = self.reader, features.layer(self.model, self.reader.features)
        with features.capturing(layer) as captured:
            reading = adapter.read(self.model, batch, self) if adapter else self._reading(batch)
        if layer is not None and not captured:
            raise ValueError(f"`features={reader.features!r}` names a layer that the forward pass never calls.")
        prediction, unpadded = reading.prediction, None
        values = {"prediction": prediction}
        if self.labelled:
            values["target"] = target = _target(reading, self._returned)
            if (padding := masks.padding_value(reader.mask, batch)) is not None:
                unpadded = masks.unpadded(target, padding)
            if reader.chosen is None:
                self._settle(reading, target, adapter)
        elif reading.mask is not None and reading.mask.ndim == 1:  # it chooses calibration rows
            reading = replace(reading, mask=None)
        if reader.uses_quantiles or reader.samples is not None:
            values |= spreads.columns(reading)
        values = self._in_both_units(values)
        found = vars(reading) | {"target": None, "quantiles": None, "samples": None} | values
        found |= {name: column for name, column in given.items() if column is not None}
        found["mask"] = masks.combined(prediction, reading.mask, unpadded, given.get("mask"))
        found["features"] = _captured(captured[0]) if captured else self._features(found)
        if not self.labelled:
            del found["clusters"]
        if self.chosen.watched and self.placement is not None and len(prediction):
            found["inputs"] = input_range.statistics(self._inputs, self.chosen.watched, prediction, self.labelled)
        return {name: column for name, column in found.items() if column is not None}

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
        """The reading for which `unpack`, `forward` and the options that pick from the output are shorthand."""
        reader, self._own_inputs = self.reader, True
        function = self.model if reader.forward is None else lookup.find(self.model, "forward", reader.forward)
        forms, target = self._split(batch, function)
        self._names = _names_of(target)
        target = inputs.plain(target) if isinstance(target, Tensor) else target
        self._returned = output = self._output(function, forms, batch)
        self._compare_arguments(function)
        first = next((leaf for leaf in lookup.leaves(self._inputs) if leaf.ndim), None)
        rows = target if isinstance(target, Tensor) and target.ndim else first
        one_row = not torch.compiler.is_compiling() and _one_row(first) and _one_row(rows)
        reading, self.chosen = outputs.read(reader, self.chosen, self.model, output, target, one_row)
        return reading

    def _reading(self, batch: Any) -> Reading:
        option = self.reader.reader
        if option is None:
            return self.by_convention(batch)
        function = lookup.find(self.model, "reader", option) if isinstance(option, str) else partial(option, self.model)
        self._own_inputs = True
        copies = []

        def read(copy: Any) -> Any:
            copies.append(copy)
            return function(copy)

        # Casting a labelled batch to the model's precision would round its target.
        reading = self._call(read, batch) if self.labelled else self.run(read, batch)
        if not isinstance(reading, Reading):
            raise ValueError(f"`reader` must return a `ccle_torch.Reading`, got {structures.describe(reading)}.")
        arrays = [name for name in ("prediction", "features", "mask") if getattr(reading, name) is not None]
        converted: dict[str, Any] = {name: inputs.as_tensor(name, getattr(reading, name)) for name in arrays}
        reading = replace(reading, **converted)
        if self.labelled and self.reader.chosen is None:
            _refuse_overwritten_target(reading, batch, copies[-1])
        return reading

    def _settle(self, reading: Reading, target: Tensor, adapter: Any) -> None:
        prediction, names = reading.prediction, self._names or _names_of(reading.target)
        names = adapter.output_names(self.model) if hasattr(adapter, "output_names") else names
        transform = lookup.function(self.model, "inverse_transform", self.reader.inverse_transform)
        self.chosen = replace(
            self.chosen,
            ordered=hasattr(adapter, "is_ordered") and adapter.is_ordered(self.model, self.loader),
            watched=input_range.choose(self._inputs, target) if self._own_inputs else (),
            model_units=transform is not None and transforms.is_increasing_but_not_affine(transform, prediction),
            names=tuple(map(str, names)) if names and len(set(names)) == prediction.shape[1:].numel() else (),
        )

    def _in_both_units(self, values: Columns) -> Columns:
        """The columns in original units, and also as they are if intervals are made in the model's."""
        transform = lookup.function(self.model, "inverse_transform", self.reader.inverse_transform)
        if transform is None:
            return values
        original = {name: transforms.applied(transform, column) for name, column in values.items()}
        for name in original.keys() - {"prediction", "target"}:  # an outer quantile may be beyond the function's domain
            original[name] = original[name].where(original[name].isfinite(), original["prediction"])
        return original | {IN_MODEL_UNITS + name: values[name] for name in values if self.chosen.model_units}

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
            if (pair := conventions.split_positional(batch, taken, self.labelled)) is None:
                raise advice.ambiguous(batch, function, taken)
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
            raise advice.ambiguous(batch, function, taken)
        return forms, named[targets[0]] if named and self.labelled else None

    def _output(self, function: Function, forms: dict[str | None, Any], batch: Any) -> Any:
        """The output for the first form of the inputs that the model takes."""
        errors: list[Exception] = []
        for form, model_inputs in forms.items():
            try:
                output = self.run(partial(conventions.call, function), model_inputs)
            except NotImplementedError as error:
                raise advice.no_forward(self.model) from error
            except Exception as error:
                if len(forms) == 1 or isinstance(error, torch.OutOfMemoryError):
                    raise
                errors.append(error)
            else:
                if self.chosen.form is None and form is not None:
                    self.chosen = replace(self.chosen, form=form)
                return output
        failure = f"`forward` failed on each way of passing it the batch, first with {errors[0]!r:.300}. "
        raise advice.ambiguous(batch, function, self.reader.taken(batch), failure) from errors[0]

    def _compare_arguments(self, function: Function) -> None:
        """A query that leaves out an optional input gets other predictions than calibration saw, and no error."""
        if self.labelled and self.reader.chosen is None:
            self.chosen = replace(self.chosen, optional=conventions.optional_tensors(function, self._inputs))
        elif self.chosen.optional and not self.labelled and self.placement is not None:
            given = conventions.optional_tensors(function, self._inputs)
            if missing := [name for name in self.chosen.optional if name not in given]:
                warn(
                    f"`forward` was given `{missing[0]}` in calibration and is not now, so these sets have no coverage "
                    "guarantee if it changes the prediction. Put it in `x`, or calibrate without it, using `unpack`.",
                    CoverageWarning,
                )

    def _call(self, function: Function, model_inputs: Any) -> Any:
        self._inputs = model_inputs
        conditions = self.reader.conditions
        if self.placement is None and conditions.autocast is None and conditions.gradients == "off":
            return function(structures.cloned(model_inputs))  # `forward` may write to its input
        placement = self.placement or Placement.of(self.model, conditions)
        return placement.call(lambda copy: _whole(function(copy)), model_inputs)

    def _features(self, columns: Columns) -> Any:
        option = self.reader.features
        if option == "auto":
            if self.chosen.features is None:
                whole = self.reader.reader is not None  # such a batch holds the target, even if it is one tensor
                choice = features.choose(columns, None if whole else self._inputs, self.reader.max_features)
                self.chosen = replace(self.chosen, features=choice)
            option = self.chosen.features
            if option == "reading":
                return columns["features"]
        if option in (None, "none"):
            return None
        if option == "prediction":
            return columns["prediction"]
        if option == "input":
            return features.of_inputs(self._inputs)
        return self._call(lookup.function(self.model, "features", option), self._inputs)


class NotRecordedError(Exception):
    """The step did not call the model as the reading would."""


class RecordedPass(Pass):
    """One that never runs the model. `recorded` gives its output for some arguments, or None if that is not known."""

    recorded: Callable[[Any], Any]

    def _output(self, function: Function, forms: dict[str | None, Any], batch: Any) -> Any:
        self._inputs = next(iter(forms.values()))
        if len(forms) > 1 or (output := self.recorded(conventions.spread(function, self._inputs))) is None:
            raise NotRecordedError
        return output


def _names_of(target: Any) -> list[str] | None:
    """A data frame's columns, or the `labels` that a subclass of Tensor gives to its own."""
    if not isinstance(target, Tensor):
        return frames.column_names(target)
    labels = getattr(target, "labels", None)
    return labels if isinstance(labels, list) and all(isinstance(label, str) for label in labels) else None


def _whole(output: Any) -> Any:
    return structures.mapped(output, lambda _, tensor: shards.whole(tensor))


def _captured(values: Tensor) -> Tensor:
    return values if torch.is_grad_enabled() else values.detach()  # the model may have run with gradients


def _target(reading: Reading, output: Any = None) -> Tensor:
    """Shaped as the prediction. Where it does not match, other parts of the model's `output` may."""
    prediction = reading.prediction
    target = inputs.as_tensor("target", inputs.required_target(reading.target)).to(prediction.device)
    if target.shape == prediction.shape:
        return target
    try:
        return inputs.match_shape("target", target, prediction.shape).reshape(prediction.shape)
    except ValueError:
        if output is None:
            raise
        raise advice.mismatch(output, prediction, target) from None


def _refuse_overwritten_target(reading: Reading, batch: Any, afterwards: Any) -> None:
    """A model that stores its output in the batch, under the target's key, would seem to make no errors."""
    target = inputs.flatten_rows(_target(reading))
    exact = (target == inputs.flatten_rows(reading.prediction)).all(0)
    if not exact.any():
        return
    before = structures.tensors(batch)
    for path, after in structures.tensors(afterwards).items():
        if path not in before or after.layout != torch.strided or after.shape[:1] != target.shape[:1]:
            continue
        old, new = (inputs.plain(values).to(target).reshape(len(target), -1) for values in (before[path], after))
        if old.shape != new.shape or old.allclose(new, rtol=0, atol=0, equal_nan=True):
            continue
        if (exact.all() and new.shape == target.shape) or (new[:, :1] == target[:, exact]).all(0).any():
            raise ValueError(
                f"The target is the prediction itself, because {structures.spelled(path)} was written over while the "
                "`reader` ran, so the sets would have no width. Take a `.clone()` of the target first."
            )


def _one_row(values: Tensor | None) -> bool:
    return values is not None and len(values) == 1
