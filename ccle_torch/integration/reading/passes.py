"""One batch's pass through the model, to a `Reading` and then to columns.

A `reader`, an adapter and the shorthand options are three ways to make the `Reading`. All else is the same for them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.integration import adapters
from ccle_torch.integration.checks import input_range
from ccle_torch.integration.model.borrowing import Placement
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
        placement: Where inputs are brought. It is None while a graph is traced, which takes them as they are.
        loader: The batch's loader, if known.

    Attributes:
        chosen: The reader's choices, which the first labelled batch settles.
    """

    def __init__(
        self, reader: ReadingOptions, model: Any, stage: str, placement: Placement | None, loader: Any = None
    ) -> None:
        self.reader = reader
        self.model = model
        self.stage = stage
        self.placement = placement
        self.loader = loader
        self.labelled = stage not in ("predict", "query")
        self.chosen = reader.chosen or Choices()
        self._settles = self.labelled and reader.chosen is None
        self._inputs: Any = None  # as the model was last given them
        self._names: list[str] = []  # of the target's columns, which a conversion drops

    def columns(self, batch: Any, given: Columns, hidden: list[Tensor]) -> Columns:
        """Read a batch into those of its columns that are not None.

        Args:
            batch: A batch, or a query.
            given: Columns that come from outside its reading.
            hidden: Gets the output of the layer that `features` names.
        """
        reader = self.reader
        layer = features.layer(self.model, reader.features)
        with features.capturing(layer, hidden):
            reading = self._reading(batch)
        if layer is not None and not hidden:
            raise ValueError(f"`features={reader.features!r}` names a layer that the forward pass never calls.")
        by_output = {"prediction": reading.prediction}
        observed = [reading.mask, given.get("mask")]
        if self.labelled:
            by_output["target"] = _target(reading)
            padding = masks.padding_value(reader.mask, batch)
            if padding is not None:
                observed.append(masks.unpadded(by_output["target"], padding))
        elif reading.mask is not None and reading.mask.ndim == 1:  # it only chooses calibration rows
            del observed[0]
        if reader.uses_quantiles or reader.samples is not None:
            by_output |= spreads.columns(reading, self.chosen.paths)
        found = vars(reading) | dict.fromkeys(("target", "quantiles", "samples")) | self._in_both_units(by_output)
        found |= {name: column for name, column in given.items() if column is not None}
        found["mask"] = masks.combined(reading.prediction, *observed)
        found["features"] = features.detached(hidden[0]) if hidden else self._features(found)
        if not self.labelled:
            del found["clusters"]
        if self.chosen.watched and self.placement is not None and len(reading.prediction):
            watched = self.chosen.watched
            found["inputs"] = input_range.statistics(self._inputs, watched, reading.prediction, self.labelled)
        return {name: column for name, column in found.items() if column is not None}

    def run(self, function: Function, model_inputs: Any) -> Any:
        """Call a function on a copy of the inputs, brought to the model's device and precision.

        float64 is rounded only if the model refuses it: a time stamp may need every digit until the model shifts it.
        """
        placement = self.placement
        if placement is None:
            return self._call(function, model_inputs)
        left_exact = []

        def placed(_: Any, values: Any, exact: bool) -> Any:
            if isinstance(values, np.ndarray):
                if values.dtype.kind not in "biuf" or not values.ndim:
                    return values
                values = inputs.as_tensor("x", values)
            dtype = placement.dtype if values.is_floating_point() else None
            if exact and values.dtype == torch.float64 and dtype not in (None, torch.float64):
                left_exact.append(values)
                dtype = None
            return values.to(placement.device, dtype)

        def attempt(exact: bool) -> Any:
            arrays = (Tensor, np.ndarray)
            return self._call(function, structures.mapped(model_inputs, partial(placed, exact=exact), arrays))

        try:
            return attempt(exact=not self.reader.format_1)
        except (RuntimeError, TypeError, ValueError, AssertionError):
            if not left_exact:
                raise
        return attempt(exact=False)

    def by_convention(self, batch: Any) -> Reading:
        """Make the reading for which `unpack`, `forward` and the options that pick from the output are shorthand."""
        function = lookup.function(self.model, "forward", self.reader.forward or self.model)
        forms, target = self._split(batch, function)
        output = self._output(function, forms, batch)
        if self._settles:
            self._names = _names_of(target)
            optional = conventions.optional_tensors(function, self._inputs)
            self.chosen = replace(self.chosen, optional=optional, several=isinstance(self._inputs, tuple | list))
        elif self.chosen.optional and not self.labelled and self.placement is not None:
            self._warn_of_missing_inputs(function)
        if isinstance(target, Tensor):
            target = inputs.plain(target)
        one_row = not torch.compiler.is_compiling() and _has_one_row(self._inputs, target)
        reading, self.chosen = outputs.read(self.reader, self.chosen, self.model, output, target, one_row)
        return reading

    def _reading(self, batch: Any) -> Reading:
        adapter = adapters.find(self.reader, self.model, batch)
        if adapter is not None:
            reading = adapter.read(self.model, batch, self)
        elif self.reader.reader is not None:
            reading = self._by_reader(batch)
        else:
            reading = self.by_convention(batch)
        if self._settles:
            self._settle(reading, adapter)
        return reading

    def _by_reader(self, batch: Any) -> Reading:
        option: Any = self.reader.reader
        function = lookup.find(self.model, "reader", option) if isinstance(option, str) else partial(option, self.model)

        def read(copy: Any) -> Any:
            reading = function(copy)
            if not isinstance(reading, Reading):
                raise ValueError(f"`reader` must return a `ccle_torch.Reading`, got {structures.describe(reading)}.")
            arrays = [name for name in ("prediction", "features", "mask") if getattr(reading, name) is not None]
            tensors: Columns = {name: inputs.as_tensor(name, getattr(reading, name)) for name in arrays}
            reading = replace(reading, **tensors)
            if self.labelled:
                target = inputs.as_tensor("target", inputs.required_target(reading.target))
                inputs.match_shape("target", target, reading.prediction.shape)
            if self._settles:
                _refuse_overwritten_target(reading, batch, copy)
            return reading

        # Casting a labelled batch to the model's precision would round its target.
        return self._call(read, batch) if self.labelled else self.run(read, batch)

    def _settle(self, reading: Reading, adapter: Any) -> None:
        """Make the choices that do not depend on how the batch was passed to the model."""
        names = self._names
        if hasattr(adapter, "output_names"):
            names = adapter.output_names(self.model)
        elif not names:
            names = _names_of(reading.target)
        transform = lookup.function(self.model, "inverse_transform", self.reader.inverse_transform)
        bends = transform is not None and transforms.is_increasing_but_not_affine(transform, reading.prediction)
        self.chosen = replace(
            self.chosen,
            ordered=hasattr(adapter, "is_ordered") and adapter.is_ordered(self.model, self.loader),
            watched=() if adapters.rearranges_inputs(adapter) else input_range.choose(self._inputs, _target(reading)),
            model_units=bends,
            paths=spreads.keeps_paths(reading.prediction),
            names=tuple(map(str, names)) if len(set(names)) == reading.prediction.shape[1:].numel() else (),
        )

    def _in_both_units(self, values: Columns) -> Columns:
        """Give the columns in original units, and also as they are if intervals are made in the model's."""
        transform = lookup.function(self.model, "inverse_transform", self.reader.inverse_transform)
        if transform is None:
            return values
        original = {name: transforms.applied(transform, column) for name, column in values.items()}
        for name in original.keys() - {"prediction", "target"}:  # an outer quantile may be beyond the function's domain
            original[name] = original[name].where(original[name].isfinite(), original["prediction"])
        return original | {IN_MODEL_UNITS + name: values[name] for name in values if self.chosen.model_units}

    def _split(self, batch: Any, function: Function) -> tuple[dict[Any, Any], Any]:
        """Find the forms in which to try the inputs, by name, and the target."""
        unpack = self.reader.unpack
        if self.stage == "query" and (self.chosen.form is None or conventions.is_positional(batch)):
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
        if not conventions.is_positional(batch, taken):
            return self._split_by_name(batch, function, taken)
        items = conventions.free_items(batch, taken)
        if not self.labelled:
            # Where inputs come in several parts, a batch of them alone has a tensor in the place of those parts.
            several = self.chosen.several or len(conventions.required(function)) > 1
            return {None: items if several and not isinstance(items[0], tuple | list | Mapping) else items[0]}, None
        if len(items) != 2:
            raise advice.ambiguous(batch)
        return {None: items[0]}, conventions.without_weight(items[1])

    def _split_by_name(self, batch: Any, function: Function, taken: list[Any]) -> tuple[dict[Any, Any], Any]:
        named = structures.members(batch) or {}
        forms = conventions.input_forms(batch, function, taken) if named else {}
        form = self.chosen.form
        if self.reader.format_1:
            form = next((name for name in forms if name.startswith("member")), None)
        if form in forms:
            forms = {form: forms[form]}
        elif self.stage == "query" or not (named or self.labelled):
            return {None: batch}, None
        targets = [named[key] for key in conventions.target_keys(named) if named[key] is not None]
        if not forms or (self.labelled and len(targets) != 1):
            raise advice.ambiguous(batch)
        return forms, targets[0] if self.labelled else None

    def _output(self, function: Function, forms: dict[Any, Any], batch: Any) -> Any:
        """Run the model on the first form of the inputs that it takes."""
        errors: list[Exception] = []
        for form, model_inputs in forms.items():
            try:
                output = self.run(partial(conventions.call, function), model_inputs)
            except NotImplementedError as error:
                children = " or ".join(f'`forward="{name}"`' for name, _ in self.model.named_children())
                raise advice.UnreadableError(
                    f"{type(self.model).__name__} has no usable `forward`. Name the method or the submodule that makes "
                    f"the whole prediction, as in {children or '`forward=...`'}."
                ) from error
            except Exception as error:
                if len(forms) == 1 or isinstance(error, torch.OutOfMemoryError):
                    raise
                errors.append(error)
            else:
                if self._settles:
                    self.chosen = replace(self.chosen, form=form)
                return output
        failure = f"`forward` failed on each way of passing it the batch, first with {errors[0]!r:.300}. "
        raise advice.ambiguous(batch, failure) from errors[0]

    def _warn_of_missing_inputs(self, function: Function) -> None:
        """A query that leaves out an optional input gets other predictions than calibration saw, and no error."""
        given = conventions.optional_tensors(function, self._inputs)
        missing = [name for name in self.chosen.optional if name not in given]
        if missing:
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
        placement = Placement.of(self.model, conditions) if self.placement is None else self.placement
        return placement.call(function, model_inputs)

    def _features(self, columns: Columns) -> Any:
        option = self.reader.features
        if option == "auto":
            if self.chosen.features is None:
                # A reader's input is the whole batch, which holds the target even if it is one tensor.
                model_inputs = self._inputs if self.reader.reader is None else None
                choice = features.choose(columns, model_inputs, self.reader.max_features)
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


def _names_of(target: Any) -> list[str]:
    """Find a data frame's columns, or the `labels` that a subclass of Tensor gives to its own."""
    if not isinstance(target, Tensor):
        return frames.column_names(target) or []
    labels = getattr(target, "labels", None)
    return labels if isinstance(labels, list) and all(isinstance(label, str) for label in labels) else []


def _has_one_row(model_inputs: Any, target: Any) -> bool:
    """Say whether the first input, and the target if there is one, have a single row."""
    first = [tensor for tensor in structures.tensors(model_inputs).values() if tensor.ndim][:1]
    if isinstance(target, Tensor) and target.ndim and len(target) != 1:
        return False
    return [len(tensor) for tensor in first] == [1]


def _target(reading: Reading) -> Tensor:
    """Shape the target as the prediction."""
    prediction = reading.prediction
    target = inputs.as_tensor("target", inputs.required_target(reading.target)).to(prediction.device)
    if target.shape == prediction.shape:
        return target
    if not outputs.fits(target, prediction):
        classes = "" if target.is_floating_point() else " Class scores have no ellipsoid."
        raise advice.UnreadableError(
            f"`target` has shape {tuple(target.shape)} but `prediction` has shape {tuple(prediction.shape)}; nothing "
            f"is broadcast.{classes} Pick the prediction out of the output with `prediction=`, or say what an extra "
            "axis holds with `quantiles=` or `samples=`."
        )
    return target.reshape(prediction.shape)


def _refuse_overwritten_target(reading: Reading, batch: Any, afterwards: Any) -> None:
    """A model that stores its output in the batch, under the target's key, would seem to make no errors."""
    target = inputs.flatten_rows(_target(reading))
    exact = target[:, (target == inputs.flatten_rows(reading.prediction)).all(0)]
    if not exact.numel():
        return

    def holds_it(values: Tensor) -> bool:
        if values.layout != torch.strided or values.shape[:1] != target.shape[:1]:
            return False
        return bool((inputs.flatten_rows(inputs.plain(values))[:, :1].to(exact) == exact).all(0).any())

    before = structures.tensors(batch)
    for path, after in structures.tensors(afterwards).items():
        if path in before and holds_it(after) and not holds_it(before[path]):
            raise ValueError(
                f"The target is the prediction itself, because {structures.spelled(path)} was written over while the "
                "`reader` ran, so the sets would have no width. Take a `.clone()` of the target first."
            )
