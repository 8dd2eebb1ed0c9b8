"""The user's checked calls on a stream of forecasts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ccle_torch.rows import inputs
from ccle_torch.rows.inputs import Array
from ccle_torch.rows.warn import warn
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts
from ccle_torch.sets.intervals import Intervals, check_simultaneous
from ccle_torch.storage import packing
from ccle_torch.streams.learners import Shape, filled
from ccle_torch.streams.panel import EACH, ELLIPSOID, Panel

_LONGEST_HISTORY = 3000  # every learner has forgotten all but 0.3% of what is older
_LARGEST = 1e100  # sums of squares of larger numbers would overflow
_ROUNDING = 1e-12  # sets are given out larger by this share, so that what is counted as inside them is


class ForecastStream(packing.PackedModule):
    """Intervals and ellipsoids for a deployed forecaster, which keep learning from each new value.

    At each step, ask for the sets of the latest forecast, and then report the value that came. The stream corrects the
    forecast's bias, follows the size of its errors, and finds their periods by itself. It serves m series at once, and
    each has its own scale. You need not ask at every step, but call `observe` at each: it is the clock.

    On any stream whatever, the first n sets of one kind that a series is given miss at most alpha n + 40 + 5 h times,
    where h is the horizon. With `simultaneous=False` this holds for each step and variable. Nothing is promised for one
    forecast or a short stretch, and sets are unbounded while the bound could not otherwise be kept.

    Args:
        alpha: The share of misses to aim for: 0.1 gives 90% coverage.

    Example:
        >>> stream = ForecastStream(alpha=0.1).calibrate(past_values, past_forecasts)
        >>> band = stream.intervals(forecast)
        >>> stream.observe(value)
    """

    _kind = "ForecastStream"

    def __init__(self, alpha: float = 0.1) -> None:
        super().__init__()
        self._alpha = inputs.check_alpha(alpha)
        self._shape: Shape = ()
        self._panel: Panel | None = None

    @property
    def alpha(self) -> float:
        """The share of misses that the stream aims for."""
        return self._alpha

    def calibrate(self, values: Array, forecasts: Array) -> Self:
        """Start afresh from history, and return the stream. Without this call, it starts from nothing.

        Args:
            values: What happened, (T, m, ...), with NaN where it is missing. The next `observe` follows the last one.
            forecasts: (T, m, h, ...), where `forecasts[t]` was made before `values[t]`, for `values[t : t + h]`, by a
                model that was not trained on them. It is NaN where no forecast was made.
        """
        past, made = _read("values", values), _read("forecasts", forecasts)
        if past.ndim < 2 or made.ndim < 3 or made.shape[:2] + made.shape[3:] != past.shape or 0 in made.shape[1:]:
            raise ValueError(
                "`values` must have shape (T, m, ...) and `forecasts` (T, m, h, ...), for T times, m series and a "
                f"horizon of h steps, got {past.shape} and {made.shape}. For one series, add its axis with `[:, None]`."
            )
        panel = Panel(shape := _flat(made.shape[1:]), self.alpha)
        for value, forecast in zip(past[-_LONGEST_HISTORY:], made[-_LONGEST_HISTORY:], strict=True):
            panel.predict(forecast.reshape(shape))
            panel.observe(value.reshape(shape[0], 1, -1))
        self._shape, self._panel = made.shape[1:], panel
        return self

    def forward(self, forecast: Array) -> Ellipsoids:
        """One ellipsoid for each series, around all its steps and variables. `forecast` is as for `intervals`."""
        prediction, center, scale, radius = self._ask(forecast, ELLIPSOID)
        assert self._panel is not None
        radius = np.where(np.isnan(center + scale).any((1, 2)), np.inf, radius[:, 0]) * (1 + _ROUNDING)
        device, root = inputs.compute_device(prediction.device), self._panel.correlations.root(filled(scale, 1.0))
        parts = torch.tensor(center, device=device).flatten(1), torch.tensor(radius * np.abs(radius), device=device)
        return from_parts(parts[0], root.to(device), parts[1], prediction)

    def intervals(self, forecast: Array, simultaneous: bool | float = True) -> Intervals:
        """The intervals of the forecast for the next h steps, the first of which the next `observe` reports.

        Asking again before that is one forecast: if the numbers differ, the last ones count. Results have no gradient.

        Args:
            forecast: (m, h, ...), for m series. An entry that is NaN gets no bounds.
            simultaneous: True to hold all of a series' steps and variables at once; False to hold each on its own; or
                the share of them to hold, such as 0.95.
        """
        simultaneous = check_simultaneous(simultaneous)
        prediction, center, scale, levels = self._ask(forecast, str(float(simultaneous)) if simultaneous else EACH)
        levels = levels[:, None, None] if simultaneous else levels
        above, below = (scale * levels[..., side] for side in (0, -1))
        margin = _ROUNDING * (np.abs(above) + np.abs(below)) + np.finfo(float).eps * np.abs(center)
        lower, upper = filled(center - below - margin, -np.inf), filled(center + above + margin, np.inf)
        ends = torch.from_numpy(np.stack([np.minimum(lower, upper), np.maximum(lower, upper), center]))
        lower_end, upper_end, middle = ends.reshape(3, *prediction.shape).to(inputs.compute_device(prediction.device))
        found = Intervals(lower_end, upper_end, middle, prediction, simultaneous=simultaneous)
        return found if lower_end.device == prediction.device else found.to(prediction.device)

    def observe(self, value: Array) -> None:
        """Report the next step's value, (m, ...), with NaN where it is missing. A call that fails changes nothing."""
        values = _read("value", value)
        if self._panel is None:  # no forecast has been made yet, so there is no error to learn from
            return
        if values.shape != (expected := self._shape[:1] + self._shape[2:]):
            raise ValueError(
                f"`value` must have shape {expected}, which is one step of forecasts shaped {self._shape}, got "
                f"{values.shape}. Report one step at a time, for every series, with NaN for what is missing."
            )
        self._panel.observe(values.reshape(len(values), 1, -1))

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}" + (f", forecasts {self._shape}" if self._panel else "")

    def _ask(self, forecast: Array, kind: str) -> tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]:
        """The forecast as a tensor, and its centre, scale and thresholds."""
        prediction = inputs.as_tensor("forecast", forecast).detach().clone()
        values = _read("forecast", prediction)
        if values.ndim < 2 or not values.size or (self._panel and values.shape != self._shape):
            raise ValueError(
                f"`forecast` must have shape {self._shape or '(m, h, ...)'}, for m series and the next h steps, got "
                f"{values.shape}. For one series, add its axis with `[None]`; for a series with no forecast, pass NaN."
            )
        if self._panel is None:
            self._shape, self._panel = values.shape, Panel(_flat(values.shape), self.alpha)
        center, scale = self._panel.predict(values.reshape(_flat(values.shape)))
        thresholds = self._panel.thresholds(kind)
        if np.isinf(thresholds).any():
            warn(
                f"Some sets are unbounded: a series needs about {math.ceil(2 / self.alpha)} settled forecasts at alpha="
                f"{self.alpha}, or it has missed too often of late. Go on observing, or start with `calibrate`."
            )
        return prediction, center, scale, thresholds

    def _state(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "shape": self._shape, "panel": self._panel and self._panel.state()}

    def _restore(self, state: dict[str, Any]) -> None:
        panel = None
        if state["panel"] is not None:
            panel = Panel(_flat(state["shape"]), state["alpha"])
            panel.load(state["panel"])
        self._alpha, self._shape, self._panel = state["alpha"], tuple(state["shape"]), panel


def _read(name: str, given: Array) -> np.ndarray:
    values = inputs.as_tensor(name, given).detach().cpu().double().contiguous().numpy()
    if infinite := int(np.isinf(values).sum()):
        raise ValueError(f"`{name}` has {infinite} infinite entries. Pass NaN for what is missing or cannot be right.")
    return values.clip(-_LARGEST, _LARGEST)


def _flat(shape: Shape) -> Shape:
    """(m, h, d) for forecasts shaped (m, h, ...)."""
    return shape[0], shape[1], math.prod(shape[2:])
