"""The user's checked calls on a stream of forecasts."""

from __future__ import annotations

import math
from collections.abc import Set as AbstractSet
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ccle_torch.rows import frames, inputs
from ccle_torch.rows.inputs import Array
from ccle_torch.rows.rows import Label
from ccle_torch.sets.batch import labelled
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts
from ccle_torch.sets.intervals import Intervals, check_simultaneous
from ccle_torch.storage import format_3_streams, packing
from ccle_torch.streams.ids import Roster, labels_of, read_ids
from ccle_torch.streams.learners import Shape, filled
from ccle_torch.streams.panel import EACH, ELLIPSOID, Panel

_LONGEST_HISTORY = 3000  # every learner has forgotten all but 0.3% of what is older
_LARGEST = 1e100  # sums of squares of larger numbers would overflow
_ROUNDING = 1e-5  # sets are given out larger by this share, so that what is counted as inside them in float32 is


class ForecastStream(packing.PackedModule):
    """Intervals and ellipsoids for a deployed forecaster, which keep learning from each new value.

    At each step, ask for the sets of the latest forecasts, and then report the values that came. The stream corrects
    each series' bias, follows the size of its errors, and finds their periods by itself. A series with little history
    borrows from those that resemble it. You need not ask at every step, but call `observe` once at each: it is the
    clock.

    Series are known by ids, which are integers or strings. They come from `series=`, or from the labels of a pandas or
    xarray argument's axis of series. A call with ids may have any of the series, in any order, and an unknown id joins
    the stream. A call without has them all, in the order in which they joined. If a stream has gone by position, the
    first ids for all its series name them in order, and until then their ids are their positions.

    On any stream whatever, the first n sets of one kind that a series is given miss at most alpha n + 40 + 5 k times,
    where k is the most of its forecasts that ever wait for values at once. With `simultaneous=False` this holds for
    each step and variable. Nothing is promised for one forecast or a short stretch, and sets are unbounded while the
    bound could not otherwise be kept. A call that fails changes nothing.

    Args:
        alpha: The share of misses to aim for: 0.1 gives 90% coverage.
        delay: How many steps late the values come. With 2, the first step of a forecast is settled by the third
            `observe` from now.

    Example:
        >>> stream = ForecastStream(alpha=0.1).calibrate(past_values, past_forecasts)
        >>> band = stream.intervals(forecast)
        >>> stream.observe(value)
    """

    _kind = "ForecastStream"

    def __init__(self, alpha: float = 0.1, delay: int = 0) -> None:
        super().__init__()
        self._alpha = inputs.check_alpha(alpha)
        self._delay = inputs.check_count("delay", delay, least=0)
        self._outputs: Shape = ()  # (h, ...), the shape of one series' forecast
        self._roster = Roster({}, is_named=False)
        self._panel: Panel | None = None

    @property
    def alpha(self) -> float:
        """The share of misses that the stream aims for."""
        return self._alpha

    @property
    def delay(self) -> int:
        """How many steps late the values come."""
        return self._delay

    def calibrate(self, values: Array, forecasts: Array, series: Array | None = None) -> Self:
        """Start afresh from history, and return the stream. Without this call, it starts from nothing.

        Args:
            values: What happened, (T, m, ...), with NaN where it is missing. The next `observe` follows the last one.
            forecasts: (T, m, h, ...), where `forecasts[t]` was made before `values[t]` was known, for
                `values[t + delay : t + delay + h]`, by a model that was not trained on them. It is NaN where no
                forecast was made.
            series: The ids of the m series.
        """
        past, made = _read("values", values), _read("forecasts", forecasts)
        if past.ndim < 2 or made.ndim < 3 or made.shape[:2] + made.shape[3:] != past.shape or 0 in made.shape[1:]:
            raise ValueError(
                "`values` must have shape (T, m, ...) and `forecasts` (T, m, h, ...), for T times, m series and a "
                f"horizon of h steps, got {past.shape} and {made.shape}. For one series, add its axis with `[:, None]`."
            )
        m = past.shape[1]
        of_values, of_forecasts = labels_of("values", values, 1), labels_of("forecasts", forecasts, 1)
        roster, rows = Roster({}, is_named=False).locate("forecasts", m, of_forecasts or of_values, series)
        roster, value_rows = roster.locate("values", m, of_values, series)
        if len(roster.rows) > m:
            raise ValueError("`values` and `forecasts` are labelled with different series. Select the same from each.")
        panel = Panel(_flat(made.shape[1:]), self.alpha, self.delay)
        for value, forecast in zip(past[-_LONGEST_HISTORY:], made[-_LONGEST_HISTORY:], strict=True):
            panel.record(rows, forecast.reshape(panel.shape))
            panel.observe(value_rows, value)
        self._outputs, self._roster, self._panel = made.shape[2:], roster, panel
        return self

    def forward(self, forecast: Array, series: Array | None = None) -> Ellipsoids:
        """One ellipsoid for each series, around all its steps and variables. The arguments are as for `intervals`."""
        prediction, rows, center, scale, thresholds = self._ask(forecast, series, ELLIPSOID)
        assert self._panel is not None
        device = inputs.compute_device(prediction.device)
        root = self._panel.correlations.root(rows, np.where(np.isinf(scale), 1.0, scale)).to(device)
        radius = torch.tensor(thresholds.ravel() * (1 + _ROUNDING), device=device)
        sets = from_parts(torch.tensor(center, device=device).flatten(1), root, radius**2, prediction)
        return labelled(sets, frames.index_along(forecast))

    def intervals(self, forecast: Array, simultaneous: bool | float = True, series: Array | None = None) -> Intervals:
        """The intervals of this step's forecast.

        Asking again for a series before the next `observe` is one forecast: if the numbers differ, the last ones count.
        Results have no gradient.

        Args:
            forecast: (m, h, ...), for m series and h steps. An entry that is NaN gets no bounds.
            simultaneous: True to hold all of a series' steps and variables at once; False to hold each on its own; or
                the share of them to hold, such as 0.95.
            series: The ids of the m series.
        """
        simultaneous = check_simultaneous(simultaneous)
        kind = str(float(simultaneous)) if simultaneous else EACH
        prediction, _, center, scale, thresholds = self._ask(forecast, series, kind)
        with np.errstate(invalid="ignore"):  # an infinite scale or threshold gives NaN, which is read as no bound
            above, below = scale * thresholds[..., 0], scale * thresholds[..., -1]
            margin = _ROUNDING * (above + below) + np.finfo(float).eps * np.abs(center)
            lower, upper = filled(center - below - margin, -np.inf), filled(center + above + margin, np.inf)
        ends = torch.from_numpy(np.stack([lower, upper, center]))
        lower_end, upper_end, middle = ends.reshape(3, *prediction.shape).to(inputs.compute_device(prediction.device))
        found = Intervals(lower_end, upper_end, middle, prediction, simultaneous=simultaneous)
        if lower_end.device != prediction.device:
            found = found.to(prediction.device)
        return labelled(found, frames.index_along(forecast))

    def observe(self, value: Array, series: Array | None = None) -> None:
        """Report the next step's values, in one call for all series.

        Args:
            value: (m, ...), with NaN where it is missing. A series that is left out is missing too.
            series: The ids of the m series.
        """
        values = _read("value", value)
        if self._panel is None:  # no forecast has been made yet, so there is no error to learn from
            return
        if values.shape[1:] != self._outputs[1:]:
            raise ValueError(
                f"`value` must have shape {(len(self._roster.rows), *self._outputs[1:])}, which is one step of the "
                f"forecasts, got {values.shape}. Report one step at a time. With ids, it may have fewer series."
            )
        roster, rows = self._roster.locate("value", len(values), labels_of("value", value, 0), series)
        panel = self._panel.with_room(len(roster.rows))
        panel.observe(rows, values)
        self._roster, self._panel = roster, panel

    def forget(self, series: Array | AbstractSet[Label] | Label) -> None:
        """Drop all that is known of the series with this id, or these. If one comes again, it joins afresh."""
        if isinstance(series, AbstractSet):  # their order does not matter here
            series = list(series)
        leaving = set(read_ids("series", series))
        unknown = leaving - self._roster.rows.keys()
        if unknown:
            raise ValueError(f"`series` has ids that the stream does not, such as {unknown.pop()!r}. Leave those out.")
        if leaving and self._panel is not None:
            staying = {label: row for label, row in self._roster.rows.items() if label not in leaving}
            self._panel = self._panel.taken(list(staying.values()), max(len(staying), 1))
            self._roster = Roster.of(staying)

    def extra_repr(self) -> str:
        forecasts = f", forecasts {(len(self._roster.rows), *self._outputs)}" if self._panel else ""
        return f"alpha={self.alpha}, delay={self.delay}{forecasts}"

    def _ask(
        self, forecast: Array, series: Array | None, kind: str
    ) -> tuple[Tensor, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The forecast as a tensor, the rows of its series, and its centre, scale and thresholds."""
        prediction = inputs.as_tensor("forecast", forecast).detach().clone()
        values = _read("forecast", prediction)
        fits = values.shape[1:] == self._outputs if self._panel else values.ndim > 1 and values.size > 0
        if not fits:
            expected = (len(self._roster.rows), *self._outputs) if self._panel else "(m, h, ...)"
            raise ValueError(
                f"`forecast` must have shape {expected}, for m series and h steps, got {values.shape}. For one series, "
                "add its axis with `[None]`. With ids, it may have fewer series."
            )
        roster, rows = self._roster.locate("forecast", len(values), labels_of("forecast", forecast, 0), series)
        panel = (self._panel or Panel(_flat(values.shape), self.alpha, self.delay)).with_room(len(roster.rows))
        answer = panel.ask(rows, values.reshape(_flat(values.shape)), kind)
        self._outputs, self._roster, self._panel = values.shape[1:], roster, panel
        return prediction, rows, *answer

    def _state(self) -> dict[str, Any]:
        state = {"alpha": self.alpha, "delay": self.delay, "outputs": self._outputs, "panel": None}
        panel = self._panel
        if panel is not None:
            state |= {"shape": panel.shape, "now": panel.now, "kinds": list(panel.ledgers), "panel": panel.state()}
        return state | {"ids": list(self._roster.rows), "is_named": self._roster.is_named}

    def _restore(self, state: dict[str, Any]) -> None:
        if "delay" not in state:
            state = format_3_streams.stream(state)
        panel = None
        if state["panel"] is not None:
            panel = Panel(tuple(state["shape"]), state["alpha"], state["delay"], state["now"], state["kinds"])
            panel.load(state["panel"])
        self._alpha, self._delay, self._outputs = state["alpha"], state["delay"], tuple(state["outputs"])
        self._roster, self._panel = Roster.of(state["ids"], state["is_named"]), panel


def _read(name: str, given: Array) -> np.ndarray:
    values = inputs.as_tensor(name, given).detach().cpu().double().contiguous().numpy()
    infinite = int(np.isinf(values).sum())
    if infinite:
        raise ValueError(f"`{name}` has {infinite} infinite entries. Pass NaN for what is missing or cannot be right.")
    return values.clip(-_LARGEST, _LARGEST)


def _flat(shape: Shape) -> Shape:
    """(m, h, d) for forecasts shaped (m, h, ...)."""
    return shape[0], shape[1], math.prod(shape[2:])
