"""The Lightning callback."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from lightning.pytorch import Callback
from lightning_utilities.core import rank_zero
from torch import Tensor
from typing_extensions import override

from ccle_torch.data import inputs
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration import checks, reporting
from ccle_torch.integration.batches.reader import Reader
from ccle_torch.integration.calibrator import Calibrator
from ccle_torch.integration.distribution import spawn
from ccle_torch.integration.loaders import sources
from ccle_torch.integration.model.attachment import (
    Attachment,
    attach,
    attachment_of,
    calibrated_attachment,
    matching_attachment,
)
from ccle_torch.integration.run import Run
from ccle_torch.sets.ellipsoids import Ellipsoids

if TYPE_CHECKING:
    _StandaloneCallback = object
else:
    _logger = rank_zero.log
    from pytorch_lightning import Callback as _StandaloneCallback

    rank_zero.log = _logger  # that import diverts Lightning's messages from the logger that the user configured


class CCLECallback(Callback, _StandaloneCallback):
    """Calibrates a head in validation, gives the model `predict_sets`, and keeps the head in its checkpoints.

    Args:
        alpha: The miscoverage rate. This and the next four are as in `PredictionEllipsoid`.
        score: "adjusted" or "joint".
        ridge: The paper's lambda, or "auto".
        min_volume: Smaller sets are grown to this volume.
        adaptive: Whether to learn an input-dependent centre and shape, once, when training ends. Implies `tune`.
        tune: Whether to tune the head when training ends, on training rows and a third of the calibration rows.
        features: "input", "prediction", None, the name of a layer or a method, or a function of the input.
        unpack: How to get (inputs, target) from a batch: two keys or indices, a method's name, or a function.
        prediction: Picks the prediction out of a structured output: a key, an index, an attribute, or a function.
        scale: Picks the network's own standard deviations out of its output, likewise.
        covariance: Picks the network's own covariances out of its output, likewise.
        groups: Picks each row's group out of a batch, likewise, for coverage within each group.
        forward: The name of the submodule or method that predicts, if not `forward`.
        inverse_transform: A function, or a method's name, taking predictions and targets to their original units.
        calibration_loader: Where calibration rows come from: a validation loader's index, a loader, or the name of
            a method of the data module or the model that returns one. By default the first validation loader.
        calibrate_on: "validation" for each validation and checkpoint, or "fit_end" for once, when training ends.
        return_sets: Whether `trainer.predict` returns `Ellipsoids` in place of what `predict_step` does.
        log_pictures: Whether a figure and a histogram of sizes go to TensorBoard when a run ends.
        drop_nonfinite: Whether rows with NaN or inf are dropped, with a warning.
        max_features: The most feature columns accepted.
        seed: Seeds every split and fit.
        progress: Whether the adaptive fit shows a progress bar.
    """

    def __init__(
        self,
        alpha: float = 0.1,
        score: Literal["adjusted", "joint"] = "adjusted",
        ridge: float | Literal["auto"] = "auto",
        min_volume: float = 0.0,
        adaptive: bool = False,
        *,
        tune: bool = False,
        features: str | Callable[..., Any] | None = "input",
        unpack: str | Sequence[int | str] | Callable[..., Any] | None = None,
        prediction: int | str | Callable[..., Any] | None = None,
        scale: int | str | Callable[..., Any] | None = None,
        covariance: int | str | Callable[..., Any] | None = None,
        groups: int | str | Callable[..., Any] | None = None,
        forward: str | None = None,
        inverse_transform: str | Callable[..., Any] | None = None,
        calibration_loader: int | str | Iterable[Any] | None = None,
        calibrate_on: Literal["validation", "fit_end"] = "validation",
        return_sets: bool = False,
        log_pictures: bool = True,
        drop_nonfinite: bool = False,
        max_features: int = 2048,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        head = PredictionEllipsoid(
            alpha,
            score,
            ridge,
            min_volume,
            adaptive,
            drop_nonfinite=drop_nonfinite,
            max_features=max_features,
            seed=seed,
            progress=progress,
        )
        if isinstance(calibration_loader, Iterator):
            raise ValueError(
                f"`calibration_loader` must be readable more than once, got a {type(calibration_loader).__name__}. "
                "Pass a DataLoader or a list of batches."
            )
        if not isinstance(calibration_loader, Iterable | None) and not hasattr(calibration_loader, "__getitem__"):
            inputs.check_count("calibration_loader", calibration_loader, least=0)
        self._reader = Reader(features, unpack, prediction, scale, covariance, groups, forward, inverse_transform)
        self._calibrator = Calibrator(head._options(), self._reader)
        self._calibration_loader = calibration_loader
        self._tune = inputs.check_choice("tune", tune, (True, False)) or adaptive
        self._during_fit = inputs.check_choice("calibrate_on", calibrate_on, ("validation", "fit_end")) == "validation"
        self._return_sets = inputs.check_choice("return_sets", return_sets, (True, False))
        self._log_pictures = inputs.check_choice("log_pictures", log_pictures, (True, False))
        self._run: Run | None = None
        self._own_predict_step: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_run": None}

    @property
    def _current(self) -> Run:
        assert self._run is not None
        return self._run

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        checks.check_strategy(trainer)
        if sum(isinstance(callback, CCLECallback) for callback in trainer.callbacks) > 1:
            raise ValueError("`callbacks` holds several CCLECallbacks. Keep one: `predict_sets` takes any `alpha`.")
        if (attached := attachment_of(pl_module)) is None or not attached.head.is_calibrated:
            attach(pl_module, Attachment(PredictionEllipsoid(**self._calibrator.options), self._reader))
        self._run = Run(trainer, pl_module, self._calibrator, self._calibration_loader, self._tune, self._during_fit)
        if stage == "predict" and self._return_sets:
            self._own_predict_step = vars(pl_module).get("predict_step")
            vars(pl_module)["predict_step"] = partial(_predict_step, pl_module, self._reader)

    @override
    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._reader.check_names(pl_module)
        self._current.check_data()

    @override
    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._current.start_training()

    @override
    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self._current.start_validation()

    @override
    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._current.begin_batch(batch, dataloader_idx)

    @override
    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._current.end_batch(dataloader_idx)

    @override
    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_validation()

    @override
    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_fit()

    @override
    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        if self._current.in_hooks:
            self._current.start_test(sources.running_sources(trainer))

    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end

    @override
    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_test(in_loop=True)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        run = self._current
        self._restore_predict_step(pl_module)
        if stage == "validate" and not run.in_hooks:
            run.calibrate_by_replay()
        if stage == "test" and not run.in_hooks:
            run.start_test(sources.requested_sources(trainer, pl_module, "test"))
            run.end_test(in_loop=False)
        if stage == "test":
            reporting.report_test(trainer, pl_module.prediction_ellipsoid, run.evaluations)
        if self._log_pictures and 0 in run.evaluations:
            reporting.log_pictures(trainer, "test" if stage == "test" else "val", run.evaluations[0])
        if stage in ("fit", "validate"):
            spawn.send_to_parent(trainer, pl_module)

    @override
    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._restore_predict_step(pl_module)

    def _attachment_to_save(self, model: Any, saved: Mapping[str, Tensor]) -> Attachment | None:
        """Called by the save hook on the model; in the parent of spawned processes there is no run to replay in."""
        if self._run is not None and self._run.model is model:
            return self._run.attachment_for(saved)
        return matching_attachment(model, saved)

    def _restore_predict_step(self, model: Any) -> None:
        if getattr(vars(model).get("predict_step"), "func", None) is _predict_step:
            del model.predict_step
            if self._own_predict_step is not None:
                vars(model)["predict_step"] = self._own_predict_step


def _predict_step(model: Any, reader: Reader, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Ellipsoids:
    reader = calibrated_attachment(model).reader.reading_batches_as(reader)
    model_inputs, _, groups = reader.split(model, batch, labelled=False)
    return model.predict_sets(model_inputs, groups=groups)
