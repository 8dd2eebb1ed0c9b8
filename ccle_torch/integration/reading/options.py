"""The callback's options on how to read batches and an unmodified model, and what a first batch settles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.reading import masks
from ccle_torch.integration.reading.lookup import Function, Picker
from ccle_torch.integration.reading.reading import PICKED

OF_OUTPUT = ("prediction", "scale", "covariance", "samples")  # these pick from what the model returns
SHORTHAND = ("unpack", "forward", *OF_OUTPUT)  # what a `reader` says for itself
_PICKS = "a key, an index, a function"
_EXPECTED = {
    **dict.fromkeys(("features", "inverse_transform", "reader"), "a name, a function"),
    **dict.fromkeys((*OF_OUTPUT, *PICKED), _PICKS),
    "mask": f"{_PICKS}, a padding value",
    "quantiles": f'"auto", {_PICKS}, a list of distinct levels between 0 and 1, False',
    "unpack": "a pair of keys, a method's name, a function",
    "forward": "a name",
}


@dataclass(frozen=True)
class Choices:
    """What a first labelled batch settled, so that later ones and queries are read alike.

    The defaults are how a head is read that was stored before the field existed.

    Args:
        features: What `features="auto"` came to, as in `features.choose`.
        form: How a batch with names is passed to `forward`, as in `conventions.input_forms`.
        median: The axis and index of the median in a prediction of quantiles.
        optional: The optional arguments of `forward` that were given tensors.
        levels: Those of the quantiles along that axis.
        keeps_axis: Whether the target has that axis too, with size one.
        ordered: Whether an adapter knows that neighbouring rows are dependent.
        watched: The inputs that queries are compared with calibration on, as in `input_range.choose`.
        model_units: Whether `inverse_transform` is elementwise, increasing and not affine.
        names: Those of the outputs, if the target or an adapter has them.
        several: Whether the inputs were a sequence of several.
        paths: Whether many samples are kept as such, as in `spreads.keeps_paths`.
    """

    features: str | None = None
    form: str | None = None
    median: tuple[int, int] | None = None
    optional: tuple[str, ...] = ()
    levels: tuple[float, ...] = ()
    keeps_axis: bool = False
    ordered: bool = False
    watched: tuple[str, ...] = ()
    model_units: bool = False
    names: tuple[str, ...] = ()
    several: bool = False
    paths: bool = False


@dataclass(frozen=True)
class ReadingOptions:
    """The callback's options on how to read, documented there.

    Args:
        chosen: What the first calibration batch settled; None until then.
        format_1: Whether it was stored in that format, whose heads were calibrated with no adapter and with float64
            inputs rounded to the model's precision.
        conditions: The precision and the gradient mode under which calibration ran the model.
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
    clusters: Picker = None
    quantiles: Picker | Sequence[float] = None
    samples: Picker = None
    conditions: Conditions = Conditions()  # noqa: RUF009 (it is frozen, and older pickles fall back on it)

    def __post_init__(self) -> None:
        for name, expected in _EXPECTED.items():
            value = getattr(self, name)
            if not _is_valid(name, value):
                raise ValueError(f"`{name}` must be {expected} or None, got {type(value).__name__} {value!r:.60}.")
        given = self.shorthand()
        if self.reader is not None and given:
            raise ValueError(f"`{given[0]}` is shorthand for a `reader`, and both were given. Do it in the reader.")
        if {"quantiles", "samples"} <= set(given):
            raise ValueError("Both `quantiles` and `samples` were given. Pass one of them.")

    def shorthand(self) -> list[str]:
        """List the options that were given which say how to run the model or what to take from its output."""
        given = list(self._given(SHORTHAND))
        if self.uses_quantiles and self.quantiles != "auto":
            given.append("quantiles")
        return given

    @property
    def uses_quantiles(self) -> bool:
        return self.quantiles is not None and self.quantiles is not False

    def taken(self, batch: Any) -> list[int | str]:
        """List the keys or indices in a batch that options take for themselves."""
        return [picker for picker in self.pickers(batch).values() if isinstance(picker, int | str)]

    def pickers(self, batch: Any) -> dict[str, Any]:
        """Give the options that pick something out of this batch, by name."""
        names = (name for name in PICKED if name != "mask" or masks.padding_value(self.mask, batch) is None)
        return self._given(names)

    def _given(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def _is_valid(name: str, value: Any) -> bool:
    if name == "unpack" and isinstance(value, list | tuple):
        return len(value) == 2 and all(isinstance(key, int | str) for key in value)
    if name == "quantiles" and isinstance(value, list | tuple):
        return all(isinstance(level, float) and 0 < level < 1 for level in value) and 0 < len(set(value)) == len(value)
    if isinstance(value, bool):
        return name == "quantiles" and not value
    if isinstance(value, int | float):
        return _PICKS in _EXPECTED[name] and (type(value) is int or (name == "mask" and isinstance(value, float)))
    return isinstance(value, str | None) or (callable(value) and name != "forward")
