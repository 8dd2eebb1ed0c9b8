"""Each output's interval against the usual conformal recipes: python -m benchmarks.intervals [NAME ...]

Four kinds of predictor are trained on each table, and each is compared with what suits it:

    quantiles  A quantile network under the callback, against conformalised quantile regression (CQR; Romano et al.
               2019) on the same network.
    normal     A network that returns a Normal under the callback, against split conformal on |error| / deviation.
    ensemble   Five networks given as `samples=`, against split conformal on |error| over their deviation, over that
               plus its mean, or over nothing.
    point      An adaptive head on the table's own prediction, against CQR on boosted trees or on the quantile network.

Where there are several baselines, the best on the test rows is taken, which favours them. `score` is Winkler's interval
score over that baseline's, and `width` is the mean width over its. The tables, and the format of a --folder, are those
of benchmarks/tables.py. Only the first split is used. It is random, so heads are given `ordered=False`.
"""

import argparse
import logging
import math
import warnings
from collections.abc import Callable
from pathlib import Path

import lightning as L
import numpy as np
import torch
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from torch import Tensor, nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import tables
from benchmarks.tables import Part, Split
from ccle_torch import CCLECallback, Intervals, PredictionEllipsoid
from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.metrics import interval_score

ALPHA = 0.1
ENDS = (ALPHA / 2, 1 - ALPHA / 2)
MEMBERS = 5
STEPS, STEPS_PER_CHECK, BATCH = 1500, 25, 128
Pair = tuple[Tensor, Tensor]
Contest = tuple[Intervals, list[Intervals]]  # ours and the baselines', for the test rows


class PointNetwork(L.LightningModule):
    """A 128-64 ReLU network, as in benchmarks/tables.py, with `values` numbers for each output."""

    values = 1

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        hidden = nn.Linear(features, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU()
        self.layers = nn.Sequential(*hidden, nn.Linear(64, outputs * self.values), nn.Unflatten(1, (outputs, -1)))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x).squeeze(2)

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        return nn.functional.mse_loss(self(x), y)

    def validation_step(self, batch: Pair, _: int) -> Tensor:
        return self.loss(*batch)


class QuantileNetwork(PointNetwork):
    quantiles = (ENDS[0], 0.25, 0.5, 0.75, ENDS[1])
    values = len(quantiles)

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        excess = y.unsqueeze(2) - self(x)
        return (excess * (torch.tensor(self.quantiles) - (excess < 0).float())).mean()


class NormalNetwork(PointNetwork):
    values = 2

    def forward(self, x: Tensor) -> Normal:
        mean, spread = self.layers(x).unbind(2)
        return Normal(mean, 0.01 + nn.functional.softplus(spread))  # the floor keeps tied targets' loss finite

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        return -self(x).log_prob(y).mean()


def tensors(part: Part) -> Pair:
    """The features, clipped so that one wild row does not decide a mean, and the targets."""
    return torch.tensor(part.x).float().clamp(-10, 10), torch.tensor(part.y).float()


def train(kind: type[PointNetwork], split: Split, seed: int = 0) -> PointNetwork:
    """A network with the weights that did best on the holdout."""
    (x, y), holdout = tensors(split.training), tensors(split.holdout)
    torch.manual_seed(seed)
    network, least, weights = kind(x.shape[1], y.shape[1]), math.inf, None
    optimizer = torch.optim.Adam(network.parameters(), 2e-3)
    for step, batch in enumerate(torch.randint(len(x), (STEPS, BATCH)), 1):
        network.loss(x[batch], y[batch]).backward()
        optimizer.step()
        optimizer.zero_grad()
        if step % STEPS_PER_CHECK == 0 and (loss := network.loss(*holdout).item()) < least:
            least, weights = loss, nn.utils.parameters_to_vector(network.parameters()).detach()
    nn.utils.vector_to_parameters(weights, network.parameters())
    return network.requires_grad_(False)


def conformalised(split: Split, guess: Callable[[Part], tuple[Tensor, Tensor, Tensor | float]]) -> Intervals:
    """Move guessed lower and upper ends outwards by the multiple of a guessed scale that covers 1 - alpha.

    With a scale of 1 this is CQR, and with equal ends it is scaled split conformal.
    """
    (lower, upper, scale), y = guess(split.calibration), torch.tensor(split.calibration.y)
    scores, rank = (lower - y).maximum(y - upper) / scale, conformal_rank(len(y), ALPHA)
    margin = scores.kthvalue(rank, 0).values if rank <= len(y) else math.inf
    lower, upper, scale = guess(split.test)
    return Intervals(lower - margin * scale, upper + margin * scale, simultaneous=False)


def network_cqr(network: PointNetwork, split: Split) -> Intervals:
    return conformalised(split, lambda part: (*network(tensors(part)[0])[..., [0, -1]].unbind(2), 1.0))


def tree_cqr(split: Split) -> Intervals:
    """CQR on boosted quantiles of the prediction's errors, given the features and the prediction."""
    known = tables.learning_rows(split)

    def fitted(level: float, errors: np.ndarray) -> HistGradientBoostingRegressor:
        trees = HistGradientBoostingRegressor("quantile", quantile=level, max_iter=200, early_stopping=True)
        return trees.set_params(random_state=0).fit(np.hstack([known.x, known.prediction]), errors)

    models = [[fitted(level, errors) for errors in known.residual.T] for level in ENDS]

    def guess(part: Part) -> tuple[Tensor, Tensor, float]:
        errors = np.array([[trees.predict(np.hstack([part.x, part.prediction])) for trees in end] for end in models])
        lower, upper = torch.tensor(part.prediction + errors.swapaxes(1, 2))
        return lower, upper, 1.0

    return conformalised(split, guess)


def by_callback(network: PointNetwork, split: Split) -> Intervals:
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = L.Trainer(callbacks=[CCLECallback(ALPHA, ordered=False)], accelerator="cpu", **quiet)
    trainer.validate(network, DataLoader(TensorDataset(*tensors(split.calibration)), 1024), verbose=False)
    return network.predict_intervals(tensors(split.test)[0], simultaneous=False)


def quantiles(split: Split) -> Contest:
    network = train(QuantileNetwork, split)
    return by_callback(network, split), [network_cqr(network, split)]


def normal(split: Split) -> Contest:
    network = train(NormalNetwork, split)

    def guess(part: Part) -> tuple[Tensor, Tensor, Tensor]:
        law = network(tensors(part)[0])
        return law.mean, law.mean, law.stddev

    return by_callback(network, split), [conformalised(split, guess)]


def ensemble(split: Split) -> Contest:
    networks = [train(PointNetwork, split, seed) for seed in range(MEMBERS)]

    def members(part: Part) -> Tensor:
        return torch.stack([network(tensors(part)[0]) for network in networks], 1)

    def scaled_by(scale: Callable[[Tensor], Tensor | float]) -> Intervals:
        return conformalised(split, lambda part: (mean := members(part).mean(1), mean, scale(members(part).std(1))))

    known, asked, usual = members(split.calibration), members(split.test), members(split.holdout).std(1).mean(0)
    x, y = tensors(split.calibration)
    head = PredictionEllipsoid(ALPHA, ordered=False).calibrate(x, known.mean(1), y, samples=known)
    ours = head.intervals(tensors(split.test)[0], asked.mean(1), simultaneous=False, samples=asked)
    return ours, [scaled_by(scale) for scale in (lambda own: own, lambda own: own + usual, lambda _: 1.0)]


def point(split: Split) -> Contest:
    head = PredictionEllipsoid(ALPHA, adaptive=True, ordered=False, progress=False)
    head.tune(*split.training, holdout=tuple(split.holdout)).calibrate(*split.calibration)
    ours = head.intervals(split.test.x, split.test.prediction, simultaneous=False)
    return ours, [tree_cqr(split), network_cqr(train(QuantileNetwork, split), split)]


KINDS: dict[str, Callable[[Split], Contest]] = {kind.__name__: kind for kind in (quantiles, normal, ensemble, point)}


def measure(table: tables.Table, kind: str) -> dict[str, float]:
    split = tables.standardised_split(table, 0)
    ours, baselines = KINDS[kind](split)

    def score(intervals: Intervals) -> float:
        return float(interval_score(intervals, split.test.y, ALPHA).mean())

    best = min(baselines, key=score)
    return {
        "score": score(ours) / score(best),
        "width": float(ours.width.mean() / best.width.mean()),
        "coverage": float(ours.contains_each(split.test.y).double().mean()),
        "baseline's coverage": float(best.contains_each(split.test.y).double().mean()),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the tables; all by default")
    parser.add_argument("--folder", type=Path, help="a folder of .npz tables")
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    stored = tables.read_folder(options.folder) if options.folder else {}
    shipped = {} if stored else {name: (x, y) for name, x, y in tables.shipped_data()}
    if unknown := set(options.names) - set(stored or shipped):
        parser.error(f"there is no table {', '.join(sorted(unknown))}; choose from {', '.join(stored or shipped)}")
    names = options.names or list(stored or shipped)
    chosen = {name: stored[name] if stored else tables.make_table(*shipped[name], splits=1) for name in names}

    def show(kind: str, name: str, figures: list[float]) -> None:
        print("|", " | ".join([kind, name, *(f"{value:.3f}" for value in figures)]), "|", flush=True)

    print("| kind | table | score | width | coverage | baseline's coverage |\n" + "|---" * 6 + "|")
    for kind in options.kinds:
        results = []
        for name, table in chosen.items():
            results.append(list(measure(table, kind).values()))
            show(kind, name, results[-1])
        show(kind, "geometric mean", list(stats.gmean(results)))


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    main()
