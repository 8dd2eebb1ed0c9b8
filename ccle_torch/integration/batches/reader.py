"""The callback's options on how to read batches and an unmodified model."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.data import inputs
from ccle_torch.integration import adapters
from ccle_torch.integration.batches import features, lookup, masks, structures
from ccle_torch.integration.batches.lookup import Function, Picker
from ccle_torch.integration.batches.passes import Choices, Pass
from ccle_torch.integration.model.weights import Placement

Columns = dict[str, Any]  # the head's arguments, by name

BATCH_OPTIONS = ("unpack", "groups", "mask", "weights")  # these read batches, so `predict_sets` works without them
_SHORTHAND = ("unpack", "forward", "prediction", "scale", "covariance")  # what a `reader` says for itself
_PICKS = "a key, an index, a function"
_EXPECTED = {
    **dict.fromkeys(("features", "inverse_transform", "reader"), "a name, a function"),
    **dict.fromkeys(("prediction", "scale", "covariance", "groups", "weights"), _PICKS),
    "mask": f"{_PICKS}, a padding value",
    "unpack": "a pair of keys, a method's name, a function",
    "forward": "a name",
}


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
    """The callback's options on how to read, documented there.

    Args:
        chosen: What the first calibration batch settled; None until then.
        format_1: Whether it was stored in that format, whose heads were calibrated with no adapter and with float64
            inputs rounded to the model's precision.
    """

    features: str | Function | None = "input"
    unpack: str | Sequence[int | str] | Function | None = None
    prediction: Picker = None
    scale: Picker = None
    covariance: Picker = None
    groups: Picker = None
    forward: str | None = None
    inverse_transform: str | Function | None = None
    mask: Picker | float = None
    weights: Picker = None
    reader: str | Function | None = None
    max_features: int = 2048
    chosen: Choices | None = None
    format_1: bool = False

    def __post_init__(self) -> None:
        for name, expected in _EXPECTED.items():
            if not _is_valid(name, value := getattr(self, name)):
                raise ValueError(f"`{name}` must be {expected} or None, got {type(value).__name__} {value!r:.60}.")
        if self.reader is not None and (both := [name for name in _SHORTHAND if getattr(self, name) is not None]):
            raise ValueError(f"`{both[0]}` is shorthand for a `reader`, and both were given. Do it in the reader.")

    def read(
        self, model: nn.Module, batch: Any, stage: str = "val", placement: Placement | None = None, loader: Any = None
    ) -> tuple[Columns, Reader]:
        """The arguments of `calibrate` in a batch, and this reader with its choices settled.

        Args:
            model: The user's model.
            batch: As a validation step would get it.
            stage: "train", "val" or "test". One batch may hold rows of each, as a graph or a whole series does.
            placement: The model's, if already known.
            loader: Where the batch came from.
        """
        with self._passing(model, stage, placement, loader) as current:
            columns = current.columns(batch, **self._picked(batch, labelled=True))
        settled = self if current.chosen == self.chosen else self.choosing(current.chosen)
        return {name: values for name, values in columns.items() if values is not None}, settled

    def query(self, model: nn.Module, x: Any, **given: Any) -> Columns:
        """The head's arguments for what `predict_sets` was given. Options that name members of `x` are read from it."""
        named = structures.members(x) or {}
        keys = {name: key for name in ("groups", "mask", "weights") if isinstance(key := getattr(self, name), str)}
        found = _for_queries({name: named[key] for name, key in keys.items() if key in named})
        with self._passing(model, "query") as current:
            return current.columns(x, **found | {name: value for name, value in given.items() if value is not None})

    def query_batch(self, model: nn.Module, batch: Any) -> Columns:
        """The head's arguments for a batch that may have no target."""
        with self._passing(model, "predict") as current:
            return current.columns(batch, **_for_queries(self._picked(batch, labelled=False)))

    def apply(self, model: nn.Module, x: Any) -> Columns:
        """`query` on the model and inputs as they are, in a form that can be traced."""
        return Pass(self, model, "query", None).columns(x)

    def in_original_units(self, model: nn.Module, values: Tensor) -> Tensor:
        if self.inverse_transform is None:
            return values
        values = values.to(inputs.result_dtype(values), copy=True)
        original = lookup.function(model, "inverse_transform", self.inverse_transform)(values)
        return inputs.as_tensor("inverse_transform", original).to(values.device)

    def picks_rows(self, model: nn.Module, batch: Any) -> bool:
        """Whether only some rows of a batch calibrate, so that training may share its data set."""
        adapter = adapters.find(self, model, batch)
        mask = self._picked(batch, labelled=False).get("mask")
        return getattr(mask, "ndim", 0) == 1 or (hasattr(adapter, "picks_rows") and adapter.picks_rows(batch))

    def taken(self, batch: Any) -> list[int | str]:
        """The keys or indices in a batch that options take for themselves."""
        pickers = [self.groups, self.weights, self.mask if masks.padding_value(self.mask, batch) is None else None]
        return [picker for picker in pickers if isinstance(picker, int | str)]

    def check_names(self, model: nn.Module) -> None:
        for option in ("features", "unpack", "forward", "inverse_transform", "reader"):
            name = getattr(self, option)
            if isinstance(name, str) and not (option == "features" and name in features.BUILT_IN):
                lookup.find(model, option, name)

    @property
    def chose_features(self) -> bool:
        """Whether the features are the reader's own choice, which it may drop."""
        return self.features == "auto"

    def choosing(self, chosen: Choices | None) -> Reader:
        return replace(self, chosen=chosen)

    def without_features(self) -> Reader:
        return self.choosing(replace(self.chosen or Choices(), features="none"))

    def reading_batches_as(self, other: Reader) -> Reader:
        """This reader, with whatever `other` says about batches."""
        names = [name for name in BATCH_OPTIONS if self.reader is None or name not in _SHORTHAND]
        return replace(self, **{name: value for name in names if (value := getattr(other, name)) is not None})

    def functions(self) -> dict[str, Any]:
        options = self._options().items()
        return {name: value for name, value in options if callable(value) and not isinstance(value, MissingFunction)}

    def state(self) -> dict[str, Any]:
        """The options, with functions only named."""
        options = self._options() | {"chosen": self.chosen and asdict(self.chosen)}
        return {
            "values": {name: value for name, value in options.items() if not callable(value)},
            "functions": [name for name, value in options.items() if callable(value)],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], functions: Mapping[str, Any]) -> Reader:
        values: dict[str, Any] = {"format_1": True, **state["values"]}
        if chosen := values.get("chosen"):
            tuples = {name: tuple(value) for name, value in chosen.items() if isinstance(value, list)}
            values["chosen"] = Choices(**chosen | tuples)
        return cls(**values | {name: functions.get(name) or MissingFunction(name) for name in state["functions"]})

    @contextmanager
    def _passing(
        self, model: nn.Module, stage: str, placement: Placement | None = None, loader: Any = None
    ) -> Iterator[Pass]:
        placement = placement or Placement.of(model)
        uncompiled = features.layer(model, self.features) is not None  # a hook added to a compiled layer never fires
        with placement.evaluating(), torch.compiler.set_stance("force_eager") if uncompiled else nullcontext():
            yield Pass(self, model, stage, placement, loader)

    def _picked(self, batch: Any, labelled: bool) -> Columns:
        """What `groups`, `weights` and `mask` pick out of a batch. One with no target may have no mask either."""
        pickers = {"groups": self.groups, "weights": self.weights}
        picked = {name: lookup.pick(name, picker, batch) for name, picker in pickers.items() if picker is not None}
        if self.mask is not None and masks.padding_value(self.mask, batch) is None:
            with suppress(*() if labelled else (ValueError, LookupError, AttributeError, TypeError)):
                picked["mask"] = lookup.pick("mask", self.mask, batch)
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


def _is_valid(name: str, value: Any) -> bool:
    if name == "unpack" and isinstance(value, list | tuple):
        return len(value) == 2 and all(isinstance(key, int | str) for key in value)
    if isinstance(value, int | float):
        return _PICKS in _EXPECTED[name] and (type(value) is int or (name == "mask" and isinstance(value, float)))
    return isinstance(value, str | None) or (callable(value) and name != "forward")


def _for_queries(picked: Columns) -> Columns:
    """A mask by row says which rows calibrate. Every row of a query is answered."""
    return {name: values for name, values in picked.items() if name != "mask" or getattr(values, "ndim", 1) > 1}
