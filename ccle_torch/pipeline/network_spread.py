"""A scale and a skew from the network's own quantiles or samples, used only as far as they help on fit rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from ccle_torch.data import roles
from ccle_torch.data.rows import Rows
from ccle_torch.pipeline.ends import MOST_SKEW, Quantiles, Spans
from ccle_torch.storage.parts import Part
from ccle_torch.tuning import estimates

# A floor keeps a zero spread harmless, and a power below 1 flattens one that is noisy or exaggerated.
_FLOORS, _POWERS, _SKEW_SHARES = (0.03, 0.3, 1.0), (0.5, 0.75, 1.0, 1.25), (0.5, 1.0)
_BANDWIDTH = 0.5  # in normal scores: an end is the mean of the quantiles near its own level, which is less noisy
_LEAST_ROWS = 12  # fewer cannot compare two candidates
_MOST_ROWS, _MOST_COMPARED = 2048, 2**17  # rows, and errors; more would not change the choice


@dataclass(frozen=True, eq=False)
class NetworkSpread(Part, stored_as="network_spread"):
    """scale = (the network's half-width / `typical` + `floor`) ^ `power`.

    Args:
        weights: What makes the lower and the upper end from the q sorted quantiles or draws, (2, q).
        typical: Each output's usual half-width, (l,).
        usual_skew: How far its interval usually leans upwards from the prediction, as a share of that, (l,).
        floor: A tensor, as the next two are, since exporters round Python's numbers to float32.
        power: See above.
        skew_share: How much of the rest of a row's lean is taken up; None for none.
    """

    weights: Tensor
    typical: Tensor
    usual_skew: Tensor
    floor: Tensor
    power: Tensor
    skew_share: Tensor | None = None

    def __call__(self, rows: Rows) -> tuple[Tensor, Tensor | None]:
        """The scale and the skew, each (m, l), in units of any `scale` that the rows come with."""
        return self._of_ends(*_ends(self.weights, rows))

    def _of_ends(self, half: Tensor, lean: Tensor) -> tuple[Tensor, Tensor | None]:
        width = half / self.typical + self.floor
        scale = (width / (1 + self.floor)) ** self.power
        if self.skew_share is None:
            return scale, None
        return scale, self.skew_share * ((lean / self.typical / width).clamp(-1, 1) - self.usual_skew)

    @classmethod
    def fit(cls, rows: Rows, alpha: float, clusters: Tensor | None, seed: int) -> NetworkSpread | None:
        """The candidate with the least interval score; None unless it beats constant widths by a standard error."""
        assert rows.levels is not None
        l = rows.prediction.shape[1]
        chosen = roles.sample(len(rows), min(_MOST_ROWS, max(_MOST_COMPARED // l, 8 * _LEAST_ROWS)), seed, clusters)
        rows, clusters = rows.take(chosen), None if clusters is None else clusters[chosen]
        if len(rows) < _LEAST_ROWS:
            return None
        weights = _end_weights(rows.levels or [], alpha).to(rows.prediction.device)
        half, lean = _ends(weights, rows)
        median = half.new_tensor([[0.5]])
        typical = Quantiles(half, half > 0 if rows.mask is None else (half > 0) & rows.mask)(median)[0]
        typical = torch.where(typical > 0, typical, 1.0)
        usual_skew = Quantiles((lean / half).nan_to_num(0.0).clamp(-1, 1), rows.mask)(median)[0]
        whole = cls(weights, typical, usual_skew, median[0], median[0])

        outputs = slice(None, None, -(-len(rows) * l // _MOST_COMPARED))
        few = replace(whole, typical=typical[outputs], usual_skew=usual_skew[outputs])
        errors = rows.residual() if rows.scale is None else rows.residual() / rows.scale
        errors, mask = errors[:, outputs], None if rows.mask is None else rows.mask[:, outputs]
        constant = _interval_scores(errors, mask, torch.ones_like(errors), None, alpha)

        def excess(choice: dict[str, float]) -> Tensor:
            """Each row's interval score over that of constant widths, less 1."""
            scale, skew = _with(few, choice)._of_ends(half[:, outputs], lean[:, outputs])
            scores = _interval_scores(errors, mask, scale, skew, alpha)
            return ((scores - constant) / constant.mean(0).clamp_min(1e-300)).mean(1)

        def least(choices: list[dict[str, float]]) -> dict[str, float]:
            return min(choices, key=lambda choice: float(excess(choice).mean().nan_to_num(1e300)))

        best = least([{"floor": floor, "power": power} for floor, power in product(_FLOORS, _POWERS)])
        best = least([best, *({**best, "skew_share": share} for share in _SKEW_SHARES)])
        found = excess(best)
        return _with(whole, best) if found.mean() < -estimates.standard_error(found, clusters) else None


def _with(spread: NetworkSpread, choice: dict[str, float]) -> NetworkSpread:
    return replace(spread, **{name: spread.typical.new_tensor([value]) for name, value in choice.items()})


def _end_weights(levels: list[float], alpha: float) -> Tensor:
    if len(levels) == 1:  # the prediction is then the other end
        return torch.eye(2, dtype=torch.float64, device="cpu")
    scores = torch.special.ndtri(torch.tensor([*levels, alpha / 2, 1 - alpha / 2], dtype=torch.float64, device="cpu"))
    wanted = scores[-2:, None].clamp(scores[0], scores[-3])
    bandwidth = min(_BANDWIDTH, float(scores[-3] - scores[0]) / 3)
    return torch.softmax(-(((scores[:-2] - wanted) / bandwidth) ** 2) / 2, 1)


def _ends(weights: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The half-width of the network's interval, and how far its middle lies above the prediction, each (m, l)."""
    assert rows.members is not None
    members = rows.members.double() - rows.prediction.double()[:, None]
    members = members if rows.scale is None else members / rows.scale[:, None]
    if members.shape[1] == 1:
        members = torch.cat([members, torch.zeros_like(members)], 1)
    members = members.sort(1).values  # which undoes any crossing
    low, high = (weights @ (members - members[:, :1])).unbind(1)
    return (high - low) / 2, (high + low) / 2 + members[:, 0]


def _interval_scores(errors: Tensor, mask: Tensor | None, scale: Tensor, skew: Tensor | None, alpha: float) -> Tensor:
    """Winkler's, (n, l), of intervals with this scale and skew whose ends are each output's own quantiles."""
    zero = torch.zeros_like(errors[:1])
    spans = Spans(zero, scale, zero, zero if skew is None else skew.clamp(-MOST_SKEW, MOST_SKEW))
    low, high = map(
        spans.at, Quantiles(spans.standardise(errors), mask)(zero.new_tensor([[alpha / 2], [1 - alpha / 2]]))
    )
    scores = high - low + 2 / alpha * ((low - errors).relu() + (errors - high).relu())
    return scores if mask is None else scores * mask
