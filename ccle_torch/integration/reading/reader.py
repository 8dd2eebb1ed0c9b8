"""Reading batches and queries as the options say, and the stored form of those options."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration import adapters
from ccle_torch.integration.model.borrowing import Placement, Purpose, borrowed
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.reading import advice, features, lookup, structures, transforms
from ccle_torch.integration.reading.options import SHORTHAND, Choices, ReadingOptions
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import IN_MODEL_UNITS, PICKED, Columns, is_by_output
from ccle_torch.rows import frames, inputs

BATCH_OPTIONS = ("unpack", *PICKED)  # these read batches, so `predict_sets` works without them


@dataclass(frozen=True)
class MissingFunction:
    """Stands for an option whose function could not be stored."""

    option: str

    def __call__(self, *_: Any) -> Any:
        raise ValueError(
            f"`{self.option}` was a function, which a checkpoint cannot hold, nor a pickle if it is a lambda. Pass it "
            f"again, as in `load_calibrated(Model, path, {self.option}=...)`, or define it at the top of a module."
        )


def storable(options: dict[str, Any]) -> dict[str, Any]:
    """Replace lambdas and local functions, which would stop the user's model or callback from pickling."""
    local = [name for name, value in options.items() if "<" in getattr(value, "__qualname__", "")]
    return options | {name: MissingFunction(name) for name in local}


@dataclass(frozen=True)
class Reader(ReadingOptions):
    """Turns batches and queries into columns. Those share no memory with the batch or with the model's output."""

    def read(
        self, loan: Placement, batch: Any, stage: str = "val", loader: Any = None, hidden: list[Tensor] | None = None
    ) -> tuple[Columns, Reader]:
        """Read a labelled batch, and return its columns and this reader with its choices settled.

        Args:
            loan: The borrowed model.
            batch: As a validation step would get it.
            stage: "train", "val" or "test". One batch may hold rows of each, as a graph or a whole series does.
            loader: Where the batch came from.
            hidden: A list that will get the output of the layer that `features` names, if its call is to be answered.
        """
        current = Pass(self, loan.model, stage, loan, loader)
        try:
            columns = self._columns(current, batch, self._picked(batch, stage), [] if hidden is None else hidden)
        except advice.UnreadableError as error:
            raise advice.with_a_reader(error, batch) from error.__cause__
        return columns, self if current.chosen == self.chosen else replace(self, chosen=current.chosen)

    def query(self, model: nn.Module, x: Any, **given: Any) -> Columns:
        """Read what `predict_sets` was given. Options that name members of `x` are read from it."""
        keys = {name: key for name, key in self._given(PICKED).items() if isinstance(key, str)}
        named = structures.members(x) or {}
        if frames.is_frame(x) and self.reader is None and adapters.find(self, model, x) is None:
            x, named = self._of_frame(x, list(keys.values()))
        return self._ask(model, x, "query", {name: named[key] for name, key in keys.items() if key in named}, given)

    def query_batch(self, model: nn.Module, batch: Any, **given: Any) -> Columns:
        """Read a batch that may have no target."""
        return self._ask(model, batch, "predict", self._picked(batch, "predict"), given)

    def apply(self, model: nn.Module, x: Any) -> Columns:
        """Do as `query` does on the model and inputs as they are, in a form that can be traced."""
        return Pass(self, model, "query", None).columns(x, {}, [])

    def in_model_units(self, columns: Columns) -> Columns | None:
        """Give the same rows as they were before `inverse_transform`, if intervals are made in those units."""
        kept = {name.removeprefix(IN_MODEL_UNITS): columns[name] for name in columns if name.startswith(IN_MODEL_UNITS)}
        if not kept or self.chosen is None:
            return None
        if "features" in columns and "prediction" in (self.features, self.chosen.features):
            kept["features"] = kept["prediction"]
        return {name: values for name, values in columns.items() if not is_by_output(name)} | kept

    def mapping_back(self, model: nn.Module) -> lookup.Function:
        """Return `inverse_transform`, for bounds that were made in the model's units."""
        return partial(transforms.applied_to_ends, lookup.function(model, "inverse_transform", self.inverse_transform))

    def untransformed(self) -> Reader:
        """Return a reader that leaves predictions and targets as the model and the batch have them."""
        return self if self.inverse_transform is None else replace(self, inverse_transform=torch.clone)

    def picks_rows(self, model: nn.Module, batch: Any) -> bool:
        """Say whether only some rows of a batch calibrate, so that training may share its data set."""
        adapter = adapters.find(self, model, batch)
        mask = self._picked(batch, "predict").get("mask")
        return getattr(mask, "ndim", 0) == 1 or (hasattr(adapter, "picks_rows") and adapter.picks_rows(batch))

    def check_names(self, model: nn.Module) -> None:
        """Refuse an option that names a method or a submodule which the model lacks."""
        features.layer(model, self.features)
        for option in ("unpack", "forward", "inverse_transform", "reader"):
            lookup.function(model, option, getattr(self, option))

    def without_features(self) -> Reader:
        return replace(self, chosen=replace(self.chosen or Choices(), features="none"))

    def reading_batches_as(self, other: Reader) -> Reader:
        """Return this reader, with whatever `other` says about batches."""
        names = [name for name in BATCH_OPTIONS if self.reader is None or name not in SHORTHAND]
        return replace(self, **other._given(names))

    def functions(self) -> dict[str, Any]:
        options = self._options().items()
        return {name: value for name, value in options if callable(value) and not isinstance(value, MissingFunction)}

    def state(self) -> dict[str, Any]:
        """Give the options as plain values, with functions only named."""
        options = self._options()
        options["conditions"] = asdict(self.conditions)
        if self.chosen is not None:
            options["chosen"] = asdict(self.chosen)
        return {
            "values": {name: value for name, value in options.items() if not callable(value)},
            "functions": [name for name, value in options.items() if callable(value)],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], functions: Mapping[str, Any]) -> Reader:
        values: dict[str, Any] = {"format_1": True, **state["values"]}
        values["conditions"] = Conditions(**values.get("conditions", {}))
        chosen = values.get("chosen")
        if chosen:
            tuples = {name: tuple(value) for name, value in chosen.items() if isinstance(value, list)}
            values["chosen"] = Choices(**chosen | tuples)
        return cls(**values | {name: functions.get(name) or MissingFunction(name) for name in state["functions"]})

    def _ask(self, model: nn.Module, x: Any, stage: str, picked: Columns, given: Columns) -> Columns:
        if getattr(picked.get("mask"), "ndim", 1) < 2:  # a mask by row says which rows calibrate, and all are answered
            picked.pop("mask", None)
        with borrowed(model, self.conditions, Purpose.QUERY) as loan:
            return self._columns(Pass(self, model, stage, loan), x, picked | given, [])

    def _columns(self, current: Pass, batch: Any, given: Columns, hidden: list[Tensor]) -> Columns:
        with ExitStack() as stack:
            if features.layer(current.model, self.features) is not None:  # a hook added to compiled code never fires
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            columns = current.columns(batch, given, hidden)
        # A model may write its next output over this one, as CUDA graphs do, and a step or a loader over the batch.
        return {name: values.clone() if isinstance(values, Tensor) else values for name, values in columns.items()}

    def _of_frame(self, frame: Any, taken: list[str]) -> tuple[Any, dict[str, Any]]:
        """Give a frame as `forward` takes it, by name if calibration passed names, and the columns that are taken."""
        chosen = self.chosen or Choices()
        rest, named = frames.without(frame, taken)
        if chosen.form in ("keywords", "rest", "whole"):
            return frames.columns_of(rest), named
        values = inputs.as_tensor("x", rest).contiguous()
        return values.double() if chosen.watched and not values.is_floating_point() else values, named

    def _picked(self, batch: Any, stage: str) -> Columns:
        """Pick what the options name out of a batch. A query may lack a mask, and only calibration needs clusters."""
        optional = {"predict": ("mask", "clusters"), "test": ("clusters",)}.get(stage, ())
        picked = {}
        for name, picker in self.pickers(batch).items():
            try:
                picked[name] = lookup.pick(name, picker, batch)
            except (ValueError, LookupError, AttributeError, TypeError):
                if name not in optional:
                    raise
        return picked

    def _options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        return storable(self._options())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"format_1": True, **state})

    def __deepcopy__(self, memo: dict[int, Any]) -> Reader:
        return Reader(**copy.deepcopy(self._options(), memo))
