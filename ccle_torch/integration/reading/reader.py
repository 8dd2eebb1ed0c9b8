"""Reading batches and queries as the options say, and the stored form of those options."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration import adapters
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.model.weights import Placement
from ccle_torch.integration.reading import advice, features, lookup, structures, transforms
from ccle_torch.integration.reading.options import SHORTHAND, Choices, ReadingOptions
from ccle_torch.integration.reading.passes import NotRecordedError, Pass, RecordedPass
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


@dataclass(frozen=True)
class Reader(ReadingOptions):
    """Turns batches and queries into columns."""

    def read(
        self, model: nn.Module, batch: Any, stage: str = "val", placement: Placement | None = None, loader: Any = None
    ) -> tuple[Columns, Reader]:
        """The columns of a labelled batch, and this reader with its choices settled.

        Args:
            model: The user's model.
            batch: As a validation step would get it.
            stage: "train", "val" or "test". One batch may hold rows of each, as a graph or a whole series does.
            placement: The model's, if already known.
            loader: Where the batch came from.
        """
        try:
            return self._read(model, batch, stage, placement, loader)
        except advice.UnreadableError as error:

            def attempt(options: dict[str, Any]) -> Tensor:
                return replace(self, chosen=None, **options)._read(model, batch, stage, placement, loader)[0]["target"]

            raise advice.advised(error, batch, attempt) from error.__cause__

    def read_recorded(
        self, model: nn.Module, batch: Any, stage: str, placement: Placement, recorded: lookup.Function
    ) -> Columns | None:
        """As `read`, once the choices are settled, if that needs only the model's output and `recorded` has it."""
        if not self._only_calls_the_model or adapters.find(self, model, batch) is not None:
            return None
        current = RecordedPass(self, model, stage, placement)
        current.recorded = recorded
        try:
            return current.columns(batch, None, **self._picked(batch, stage))
        except (NotRecordedError, advice.UnreadableError):
            return None

    def query(self, model: nn.Module, x: Any, **given: Any) -> Columns:
        """The columns for what `predict_sets` was given. Options that name members of `x` are read from it."""
        keys = {name: key for name in PICKED if isinstance(key := getattr(self, name), str)}
        adapter, named = adapters.find(self, model, x), structures.members(x) or {}
        if frames.is_frame(x) and adapter is None and self.reader is None:
            x, named = self._of_frame(x, list(keys.values()))
        found = _for_queries({name: named[key] for name, key in keys.items() if key in named})
        with self._passing(model, "query") as current:
            return current.columns(x, adapter, **found | given)

    def query_batch(self, model: nn.Module, batch: Any, **given: Any) -> Columns:
        """The columns for a batch that may have no target."""
        found = _for_queries(self._picked(batch, "predict")) | given
        with self._passing(model, "predict") as current:
            return current.columns(batch, adapters.find(self, model, batch), **found)

    def apply(self, model: nn.Module, x: Any) -> Columns:
        """`query` on the model and inputs as they are, in a form that can be traced."""
        return Pass(self, model, "query", None).columns(x, adapters.find(self, model, x))

    def in_model_units(self, columns: Columns) -> Columns | None:
        """The same rows as they were before `inverse_transform`; None unless intervals are made in those units."""
        kept = {name.removeprefix(IN_MODEL_UNITS): columns[name] for name in columns if name.startswith(IN_MODEL_UNITS)}
        if not kept or self.chosen is None:
            return None
        if "features" in columns and "prediction" in (self.features, self.chosen.features):
            kept["features"] = kept["prediction"]
        return {name: values for name, values in columns.items() if not is_by_output(name)} | kept

    def mapping_back(self, model: nn.Module) -> lookup.Function:
        """`inverse_transform` for bounds that were made in the model's units."""
        return partial(transforms.applied_to_ends, lookup.function(model, "inverse_transform", self.inverse_transform))

    def picks_rows(self, model: nn.Module, batch: Any) -> bool:
        """Whether only some rows of a batch calibrate, so that training may share its data set."""
        adapter = adapters.find(self, model, batch)
        mask = self._picked(batch, "predict").get("mask")
        return getattr(mask, "ndim", 0) == 1 or (hasattr(adapter, "picks_rows") and adapter.picks_rows(batch))

    def check_names(self, model: nn.Module) -> None:
        for option, name in self._names_in_the_model().items():
            lookup.find(model, option, name)

    def without_features(self) -> Reader:
        return replace(self, chosen=replace(self.chosen or Choices(), features="none"))

    def reading_batches_as(self, other: Reader) -> Reader:
        """This reader, with whatever `other` says about batches."""
        names = [name for name in BATCH_OPTIONS if self.reader is None or name not in SHORTHAND]
        return replace(self, **{name: value for name in names if (value := getattr(other, name)) is not None})

    def functions(self) -> dict[str, Any]:
        options = self._options().items()
        return {name: value for name, value in options if callable(value) and not isinstance(value, MissingFunction)}

    def state(self) -> dict[str, Any]:
        """The options, with functions only named."""
        options = self._options() | {
            "chosen": self.chosen and asdict(self.chosen),
            "conditions": asdict(self.conditions),
        }
        return {
            "values": {name: value for name, value in options.items() if not callable(value)},
            "functions": [name for name, value in options.items() if callable(value)],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], functions: Mapping[str, Any]) -> Reader:
        values: dict[str, Any] = {"format_1": True, **state["values"]}
        values["conditions"] = Conditions(**values.get("conditions", {}))
        if chosen := values.get("chosen"):
            tuples = {name: tuple(value) for name, value in chosen.items() if isinstance(value, list)}
            values["chosen"] = Choices(**chosen | tuples)
        return cls(**values | {name: functions.get(name) or MissingFunction(name) for name in state["functions"]})

    @cached_property
    def _only_calls_the_model(self) -> bool:
        return not self._names_in_the_model() and not any(map(callable, self._options().values()))

    def _names_in_the_model(self) -> dict[str, str]:
        """The options that name one of its methods or submodules."""
        options = ["unpack", "forward", "inverse_transform", "reader"]
        options += [] if self.features in features.BUILT_IN else ["features"]
        return {option: name for option in options if isinstance(name := getattr(self, option), str)}

    @contextmanager
    def _passing(
        self, model: nn.Module, stage: str, placement: Placement | None = None, loader: Any = None
    ) -> Iterator[Pass]:
        placement = placement or Placement.of(model, self.conditions)
        uncompiled = features.layer(model, self.features) is not None  # a hook added to a compiled layer never fires
        with placement.evaluating(), torch.compiler.set_stance("force_eager") if uncompiled else nullcontext():
            yield Pass(self, model, stage, placement, loader)

    def _read(
        self, model: nn.Module, batch: Any, stage: str, placement: Placement | None, loader: Any
    ) -> tuple[Columns, Reader]:
        with self._passing(model, stage, placement, loader) as current:
            columns = current.columns(batch, adapters.find(self, model, batch), **self._picked(batch, stage))
        return columns, self if current.chosen == self.chosen else replace(self, chosen=current.chosen)

    def _of_frame(self, frame: Any, taken: list[str]) -> tuple[Any, dict[str, Any]]:
        """A frame as `forward` takes it, by name if calibration passed names, and the columns that options take."""
        chosen, (rest, named) = self.chosen or Choices(), frames.without(frame, taken)
        if chosen.form in ("keywords", "rest", "whole"):
            return frames.columns_of(rest), named
        values = inputs.as_tensor("x", rest).contiguous()
        return values.double() if chosen.watched and not values.is_floating_point() else values, named

    def _picked(self, batch: Any, stage: str) -> Columns:
        """What the options pick out of a batch. A test may lack clusters. A query uses none, and may lack a mask."""
        picked, labelled = {}, stage != "predict"
        for name, picker in self.pickers(batch).items():
            optional = (name, stage) in (("mask", "predict"), ("clusters", "test"))
            with suppress(*(ValueError, LookupError, AttributeError, TypeError) if optional else ()):
                if labelled or name != "clusters":
                    picked[name] = lookup.pick(name, picker, batch)
        return picked

    def _options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        """A lambda given to the callback must not stop the user's model from pickling."""
        local = [name for name, value in self._options().items() if "<" in getattr(value, "__qualname__", "")]
        return self._options() | {name: MissingFunction(name) for name in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"format_1": True, **state})

    def __deepcopy__(self, memo: dict[int, Any]) -> Reader:
        return Reader(**copy.deepcopy(self._options(), memo))


def _for_queries(picked: Columns) -> Columns:
    """A mask by row says which rows calibrate. Every row of a query is answered."""
    return {name: values for name, values in picked.items() if name != "mask" or getattr(values, "ndim", 1) > 1}
