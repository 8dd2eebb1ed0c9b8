"""Time against the matrix products that the work cannot avoid: python benchmarks/speed.py

One thread, float64, 10,000 queries, alpha = 0.1. Each ratio is of the best processor times of two alternated pieces of
work. The output is the table in docs/benchmarks.md.
"""

import argparse
import copy
import itertools
import logging
import math
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import CatMetric

from ccle_torch import CCLECallback, PredictionEllipsoid, freeze
from ccle_torch.demo import DemoData, DemoModel

QUERIES = 10_000
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
Work = Callable[[], object]
Case = Callable[[], tuple[Work, Work]]  # sets up the work above and below a ratio's bar


def rows(n: int, k: int, l: int, heavy: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    x = torch.randn(n, k, dtype=torch.float64)
    if heavy:  # multivariate Student-t with 3 degrees of freedom
        x /= torch.randn(n, 3, dtype=torch.float64).square().mean(1, keepdim=True).sqrt()
    prediction = torch.randn(n, l, dtype=torch.float64)
    return x, prediction, prediction + 0.3 * x[:, :1] + torch.randn(n, l, dtype=torch.float64)


def prediction_work(n: int, k: int, l: int, score: str = "adjusted", heavy: bool = False, vary: bool = False) -> Work:
    head, (x, prediction, _) = (
        PredictionEllipsoid(score=score).calibrate(*rows(n, k, l, heavy)),
        rows(QUERIES, k, l, heavy),
    )
    alphas = itertools.cycle(np.linspace(0.05, 0.15, 499) if vary else [0.1])
    return lambda: head(x, prediction, alpha=next(alphas))


def floor_work(k: int, l: int) -> Work:
    """Centring and whitening the features, the centre's product, and the leverage."""
    x, mean, whitener, slope = (torch.randn(shape, dtype=torch.float64) for shape in ((QUERIES, k), k, (k, k), (k, l)))

    def work() -> object:
        whitened = (x - mean) @ whitener
        return whitened @ slope, whitened.square().sum(1)

    return work


def looped_radius(x: np.ndarray, residual: np.ndarray, query: np.ndarray) -> float:
    """One query's adjusted radius from scratch, with a loop over the calibration rows."""
    (n, k), centred = x.shape, np.hstack([x, residual])
    centred -= centred.mean(0)
    covariance, offset = centred.T @ centred / n, query - x.mean(0)
    whole, part = np.linalg.inv(covariance), np.linalg.inv(covariance[:k, :k])
    direction = part @ offset
    h = offset @ direction
    scores = [v @ whole @ v - v[:k] @ part @ v[:k] + (1 + v[:k] @ direction) ** 2 / (n + 1 + h) for v in centred]
    q, t = np.sort(scores)[math.ceil(0.9 * (n + 1)) - 1], (n + 1 + h) / n
    return t**2 * q / (1 - t * q / n)


def fit_work(with_callback: bool, total: int, epochs: int) -> Work:
    """A whole fit with Lightning's default logger and checkpoints, on an 80/20 split."""
    train = DataLoader(DemoData(total * 4 // 5).train, 64, shuffle=True)
    validation = DataLoader(DemoData(total // 5).validation, 64)

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            callbacks = [CCLECallback()] if with_callback else []
            trainer = L.Trainer(callbacks=callbacks, max_epochs=epochs, default_root_dir=folder, **QUIET)
            trainer.fit(DemoModel(64), train, validation)

    return work


class OwnLinear(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.randn(width, width) / width**0.5), nn.Parameter(torch.zeros(width))

    def forward(self, x: Tensor) -> Tensor:
        return x + nn.functional.linear(x, self.weight, self.bias).tanh() / 10


class Regressor(L.LightningModule):
    """Its step keeps each batch's outputs if it is given something to keep them in."""

    def __init__(self, network: nn.Module, outputs: list[object] | CatMetric | None = None) -> None:
        super().__init__()
        self.network, self.outputs = network, outputs

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: list[Tensor], _: int) -> Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], _: int) -> None:
        prediction = self(batch[0])
        if self.outputs is None:
            self.log("loss", nn.functional.mse_loss(prediction, batch[1]))
        elif isinstance(self.outputs, list):
            self.outputs.append({"prediction": prediction, "target": batch[1]})
        else:
            self.outputs.update(prediction)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), 1e-4)


def own_layers() -> tuple[Regressor, DataLoader]:
    """25M parameters, 5M of them in an embedding with `max_norm`, and 50 batches of 64."""
    layers = nn.Embedding(10_000, 512, max_norm=20.0), nn.Flatten(), *(OwnLinear(512) for _ in range(76))
    rows = TensorDataset(torch.randint(10_000, (3200, 1)), torch.randn(3200, 4))
    return Regressor(nn.Sequential(*layers, nn.Linear(512, 4))), DataLoader(rows, 64)


def transformer() -> tuple[Regressor, DataLoader]:
    """19M parameters, and batches of 8 sequences of 16 steps."""
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(512, 8, batch_first=True), 6)
    network = nn.Sequential(nn.Linear(2, 512), encoder, nn.Flatten(), nn.Linear(16 * 512, 4))
    return Regressor(network), DataLoader(TensorDataset(torch.randn(64, 16, 2), torch.randn(64, 4)), 8)


def bare_trainer(with_callback: bool) -> L.Trainer:
    callbacks = [CCLECallback()] if with_callback else []
    return L.Trainer(callbacks=callbacks, logger=False, enable_checkpointing=False, max_epochs=1, **QUIET)


def validation_over_plain(build: Callable[[], Regressor], loader: DataLoader) -> tuple[Work, Work]:
    def work(with_callback: bool) -> None:
        bare_trainer(with_callback).validate(build(), loader, verbose=False)

    return partial(work, True), partial(work, False)


def large_validation() -> tuple[Work, Work]:
    model, loader = own_layers()
    table = model.network[0].weight.data
    fresh = table.clone()

    def with_rows_to_renormalise() -> Regressor:
        table.copy_(fresh)
        return model

    return validation_over_plain(with_rows_to_renormalise, loader)


def kept_outputs(keeper: Callable[[], list[object] | CatMetric], batches: int) -> tuple[Work, Work]:
    loader = DataLoader(TensorDataset(torch.randn(50 * batches, 3), torch.randn(50 * batches, 2)), 50)
    return validation_over_plain(lambda: Regressor(nn.Linear(3, 2), keeper()), loader)


def query_over_forward(build: Callable[[], tuple[Regressor, DataLoader]]) -> tuple[Work, Work]:
    """The model is as `fit` leaves it, in training mode. `forward` is a copy's, in evaluation mode."""
    model, loader = build()
    few = list(itertools.islice(loader, 8))
    bare_trainer(True).fit(model, DataLoader(few[:1], None), DataLoader(few, None))
    network, x = copy.deepcopy(model.network).eval(), few[0][0]
    return lambda: model.predict_sets(x), torch.no_grad()(lambda: network(x))


def onnx_work(n: int) -> Work:
    """One query to a 64-64-8 network and its head in ONNX Runtime."""
    import onnxruntime

    network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 8))
    x, queries = torch.randn(n, 64), torch.randn(100, 1, 64)
    prediction = network(x).detach()
    head = PredictionEllipsoid().calibrate(x, prediction, prediction + torch.randn(n, 8))
    shapes = [{0: torch.export.Dim("batch")}]
    program = torch.onnx.export(freeze(network, head=head), (x[:5],), dynamic_shapes=shapes, dynamo=True, verbose=False)
    assert program is not None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)
    feeds = itertools.cycle(queries.numpy())
    return lambda: session.run(None, {"x": next(feeds)})


def over_floor(n: int, k: int, l: int, score: str = "adjusted", heavy: bool = False, vary: bool = False) -> Case:
    return lambda: (prediction_work(n, k, l, score, heavy, vary), floor_work(k, l))


def intervals_over_floor() -> tuple[Work, Work]:
    head, (x, prediction, _) = PredictionEllipsoid().calibrate(*rows(10**4, 64, 8)), rows(QUERIES, 64, 8)
    return lambda: head.intervals(x, prediction), floor_work(64, 8)


def calibrate_over_gram() -> tuple[Work, Work]:
    many, table = rows(10**5, 64, 8), torch.randn(10**5, 72, dtype=torch.float64)
    return lambda: PredictionEllipsoid().calibrate(*many), lambda: table.T @ table


def one_query_over_loop() -> tuple[Work, Work]:
    x, prediction, target = rows(10**4, 6, 3)
    head = PredictionEllipsoid().calibrate(x, prediction, target)
    arrays = x.numpy(), (target - prediction).numpy(), x[0].numpy()
    torch.testing.assert_close(head(x[:1], prediction[:1]).squared_radius.item(), float(looped_radius(*arrays)))
    return lambda: head(x[:1], prediction[:1]), lambda: looped_radius(*arrays)


def fit_over_plain_fit(total: int) -> tuple[Work, Work]:
    return fit_work(True, total, 20), fit_work(False, total, 20)


def cases() -> dict[str, Case]:
    found: dict[str, Case] = {
        "adjusted, k = 64, l = 8: n = 10^6 over n = 10^4": lambda: (
            prediction_work(10**6, 64, 8),
            prediction_work(10**4, 64, 8),
        )
    }
    for (k, l), score in itertools.product(((6, 3), (64, 8), (256, 16)), ("adjusted", "joint")):
        found[f"{score}, k = {k}, l = {l}, over the floor"] = over_floor(10**4, k, l, score)
    for (name, heavy), power in itertools.product(
        (("Student-t(3) features", True), ("a new alpha each call", False)), (4, 6)
    ):
        case = over_floor(10**power, 64, 8, heavy=heavy, vary=not heavy)
        found[f"adjusted, k = 64, n = 10^{power}, {name}, over the floor"] = case
    found["adjusted, k = 64, n = 10^6: multivariate Student-t(3) features over Gaussian ones"] = lambda: (
        prediction_work(10**6, 64, 8, heavy=True),
        prediction_work(10**6, 64, 8),
    )
    found["intervals, k = 64, l = 8, over the floor"] = intervals_over_floor
    found["calibrate, n = 10^5, k = 64, over the Gram product"] = calibrate_over_gram
    found["one query, k = 6, over a numpy loop"] = one_query_over_loop
    if find_spec("onnxruntime") and find_spec("onnxscript"):
        found["one query through ONNX, k = 64: n = 10^5 over n = 2,000"] = lambda: (onnx_work(10**5), onnx_work(2000))
    for total in (10_000, 2000):
        found[f"fit, {total:,} rows, 20 epochs, over one without the callback"] = partial(fit_over_plain_fit, total)
    found["validation, 25M parameters in own layers, over one without the callback"] = large_validation
    found["a query of that model, over `forward`"] = partial(query_over_forward, own_layers)
    found["a query of a transformer after `fit`, over `forward`"] = partial(query_over_forward, transformer)
    for (name, keeper), batches in itertools.product((("list", list), ("list metric", CatMetric)), (1000, 4000)):
        case = partial(kept_outputs, keeper, batches)
        found[f"validation, {batches:,} batches kept in a {name}, over one without the callback"] = case
    return found


def best_times(first: Work, second: Work, seconds: float) -> tuple[float, float]:
    best, start = [math.inf, math.inf], time.process_time()
    for round_number in itertools.count():
        for position, work in enumerate((first, second)):
            for _ in range(1 if best[position] > 0.02 else 3):
                before = time.process_time()
                work()
                best[position] = min(best[position], time.process_time() - before)
        if round_number >= 4 and time.process_time() - start > seconds:
            break
    return best[0], best[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="run the cases whose name has this regular expression")
    parser.add_argument("--seconds", type=float, default=2.0, help="the least time spent on a case")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="lightning|torch|onnx|copyreg")
    logging.disable(logging.WARNING)
    torch.empty(30 * 2**20, dtype=torch.uint8)  # once this is freed glibc reuses blocks, so no floor pays page faults
    print("| case | ms | ratio |\n|---|---|---|")
    for name, case in cases().items():
        if re.search(options.only, name):
            torch.manual_seed(0)
            ours, base = best_times(*case(), options.seconds)
            print(f"| {name} | {1000 * ours:.4g} | {ours / base:.3g} |", flush=True)
