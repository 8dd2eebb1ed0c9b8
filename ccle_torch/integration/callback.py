"""The Lightning callback."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any, Literal

import torch
from lightning.pytorch import Callback
from lightning_utilities.core import rank_zero
from typing_extensions import override

from ccle_torch.conformal.options import Options
from ccle_torch.head import PredictionEllipsoid, head_with, options_of
from ccle_torch.integration.calibrate import Calibrator
from ccle_torch.integration.checkpoints import darts
from ccle_torch.integration.checks import setup as checks
from ccle_torch.integration.model import predict_step
from ccle_torch.integration.model.attachment import Attachment, attach, attachment_of
from ccle_torch.integration.reading.reader import MissingFunction, Reader, storable
from ccle_torch.integration.rows.choice import check_choice
from ccle_torch.integration.run import Plan, Run
from ccle_torch.rows import inputs
from ccle_torch.storage import old_callback

if TYPE_CHECKING:
    _StandaloneCallback = object
else:
    _logger = rank_zero.log
    from pytorch_lightning import Callback as _StandaloneCallback

    rank_zero.log = _logger  # that import diverts Lightning's messages from the logger that the user configured

# What `_configure` and the Trainer add to an instance, and a copy does without.
_DERIVED = ("_calibrator", "_plan", "_run", "_log", "log_dict")


class CCLECallback(Callback, _StandaloneCallback):
    """Calibrates a head in validation, gives the model `predict_sets`, and keeps the head in its checkpoints.

    Args:
        alpha: The miscoverage rate: by default 0.1, or in `test` and `predict` that of the head that the model has.
            This and the next four are as in `PredictionEllipsoid`.
        score: "adjusted" or "joint".
        ridge: The paper's lambda, or "auto".
        min_volume: Smaller sets are grown to this volume.
        adaptive: Whether to learn an input-dependent centre and shape, once, when training ends. Implies `tune`.
        ordered: Whether neighbouring rows of the calibration data set are dependent, as in `PredictionEllipsoid`. With
            "auto" their errors decide, unless an adapter knows that they are.
        delta: If given, coverage is at least 1 - alpha in all but this share of calibrations.
        tune: Whether to tune the head when training ends, on training rows and a third of the calibration rows.
        components: The most ellipsoids in a set of `predict_union`. More than one implies `adaptive`.
        features: "input", "prediction", None, the name of a layer or a method, or a function of the input. "auto" is
            the input if that is one tensor and not too wide, and otherwise the prediction, or none.
        reader: A function of (model, batch), or a method's name, returning a `Reading` in original units. The options
            from here to `inverse_transform` are shorthand for it.
        unpack: How to get (inputs, target) from a batch: two keys or indices, a method's name, or a function.
        prediction: Picks the prediction out of a structured output: a key, an index, an attribute, or a function.
        scale: Picks the network's own standard deviations out of its output, likewise.
        covariance: Picks the network's own covariances out of its output, likewise.
        quantiles: "auto" passes on the quantiles or the distribution that the model gives, and None or False passes on
            none. Otherwise it picks a mapping from level to tensor out of the output, or lists the levels along the
            output's extra axis.
        samples: Picks draws or ensemble members, (n, draws, ...), out of the output.
        groups: Picks each row's group out of a batch, likewise, for coverage within each group.
        clusters: Picks each row's cluster, such as its patient or site, out of a batch, for coverage on new clusters.
        mask: Which targets are observed, by row or element: a key, an index or a function of the batch, or the value
            that pads targets, such as NaN or -100.0. An integer is an index if the batch has that item and two more. A
            mask with one value a row only chooses the calibration rows.
        weights: Picks each row's likelihood ratio out of a batch, as `groups` does, for a known covariate shift.
        forward: The name of the submodule or method that predicts, if not `forward`.
        inverse_transform: A function, or a method's name, taking predictions and targets to their original units.
        calibration_loader: Where calibration rows come from: a validation loader's index, a loader, or the name of
            a method of the data module or the model that returns one. By default the first validation loader.
        calibrate_on: "validation" for each validation and checkpoint, or "fit_end" for once, when training ends.
        return_sets: Whether `trainer.predict` returns `Ellipsoids` in place of what `predict_step` does. With
            "intervals" it returns `Intervals`.
        log_pictures: Whether a figure and a histogram of sizes go to TensorBoard when a run ends.
        drop_nonfinite: Whether rows with NaN or inf are dropped, with a warning.
        max_features: The most feature columns accepted.
        max_rows: The most calibration rows kept, drawn by position as they stream in. "auto" is 250,000, or as many
            as hold 2^28 values; None keeps all. With `clusters`, each cluster keeps at most an equal part of them,
            or, if there are masks or groups too, fewer clusters stay and those whole. If that would leave under 50,
            they are thinned after all, with a warning.
        seed: Seeds every split and fit.
        progress: Whether the adaptive fit shows a progress bar.

    Note: Unusual loaders
        Sanity batches never calibrate. With `reload_dataloaders_every_n_epochs`, the rows are those of the latest
        epoch. A `CombinedLoader` that mixes validation loaders needs an index as `calibration_loader`. A sampler that
        cannot be copied is not checked for weights or repeats. The draw under `max_rows` ignores groups, so raise it if
        a rare group would have too few rows. Test rows are capped by the larger of `max_rows` and its default, and
        those longer than every calibration row are left out with a warning.

        Rows reach the head in the data set's order even from a shuffling sampler, unless it is a custom batch sampler.
        A loader that shuffles and has workers is read a second time for that, unless `ordered=False` or `clusters` is
        given. A stream that shards itself over ranks gives a valid head, but its rows are interleaved and drawn
        differently. Ranks that read the same rows in the same order count them once, and other overlaps warn where
        rows repeat exactly.

        After `ddp_spawn` and `ddp_notebook` the parent process can predict, except after `validate(ckpt_path=...)`,
        whose weights it never gets. `ddp_spawn` pickles the callback, so give it no lambdas. With
        `allow_zero_length_dataloader_with_multiple_devices`, figures are logged only when the run ends and cannot be
        monitored.

        A pickled callback holds only its options, less any lambdas, and `weights_only=True` reads it once this class is
        imported, unless an option is a function or a loader. darts' `save` gets an inert callback, as its `load` would
        refuse this one.
    """

    def __init__(
        self,
        alpha: float | None = None,
        score: Literal["adjusted", "joint"] = "adjusted",
        ridge: float | Literal["auto"] = "auto",
        min_volume: float = 0.0,
        adaptive: bool = False,
        *,
        ordered: bool | Literal["auto"] = "auto",
        delta: float | None = None,
        tune: bool = False,
        components: int = 1,
        features: str | Callable[..., Any] | None = "auto",
        reader: str | Callable[..., Any] | None = None,
        unpack: str | Sequence[int | str] | Callable[..., Any] | None = None,
        prediction: int | str | Callable[..., Any] | None = None,
        scale: int | str | Callable[..., Any] | None = None,
        covariance: int | str | Callable[..., Any] | None = None,
        quantiles: int | str | Sequence[float] | Callable[..., Any] | Literal[False] | None = "auto",
        samples: int | str | Callable[..., Any] | None = None,
        groups: int | str | Callable[..., Any] | None = None,
        clusters: int | str | Callable[..., Any] | None = None,
        mask: int | float | str | Callable[..., Any] | None = None,
        weights: int | str | Callable[..., Any] | None = None,
        forward: str | None = None,
        inverse_transform: str | Callable[..., Any] | None = None,
        calibration_loader: int | str | Iterable[Any] | None = None,
        calibrate_on: Literal["validation", "fit_end"] = "validation",
        return_sets: bool | Literal["intervals"] = False,
        log_pictures: bool = True,
        drop_nonfinite: bool = False,
        max_features: int = 2048,
        max_rows: int | Literal["auto"] | None = "auto",
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        self._configure({name: value for name, value in locals().items() if name != "self"})

    def _configure(self, options: dict[str, Any]) -> None:
        """Check the constructor's arguments, which are all that a copy or a pickle holds."""
        for_head = {field.name: options[field.name] for field in fields(Options)}
        if for_head["alpha"] is None:
            del for_head["alpha"]
        head = PredictionEllipsoid(**for_head)
        reader = Reader(**{field.name: options[field.name] for field in fields(Reader) if field.name in options})
        for name in ("tune", "log_pictures"):
            inputs.check_choice(name, options[name], (True, False))
        inputs.check_choice("return_sets", options["return_sets"], (True, False, "intervals"))
        when = inputs.check_choice("calibrate_on", options["calibrate_on"], ("validation", "fit_end"))
        loader = check_choice(options["calibration_loader"])
        self._options = options
        self._calibrator = Calibrator(asdict(options_of(head)), reader, options["max_rows"])
        self._plan = Plan(
            loader,
            tunes=options["tune"] or head.adaptive,
            each_validation=when == "validation",
            sets_alpha="alpha" in for_head,
            returns_sets=bool(options["return_sets"]),
            logs_pictures=options["log_pictures"],
        )
        self._run: Run | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Keep only the options, as plain values, so that `weights_only=True` reads a file that holds the callback."""
        state = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        return state | {"_options": storable(self._options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = CCLECallback()._options
        options = state.pop("_options") if "_options" in state else old_callback.options_in(state, defaults)
        vars(self).update({name: value for name, value in state.items() if name not in (*_DERIVED, "log")})
        self._configure(defaults | options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (_StandaloneCallback, ()) if darts.is_saving() else super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> CCLECallback:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__() | {"_options": self._options}, memo))
        return twin

    @property
    def log(self) -> Any:
        return self._log

    @log.setter
    def log(self, method: Any) -> None:
        """The Trainer sets this just before it refuses to predict without `forward`, and no hook runs as early."""
        self._log = method
        model = getattr(method, "__self__", None)
        trainer = getattr(model, "_trainer", None)
        if trainer is not None and trainer.state.fn == "predict" and self._options["return_sets"]:
            predict_step.install(model, self._calibrator.reader, self._options["return_sets"])

    def functions(self) -> dict[str, Any]:
        """Give the options that are functions, which a stored head needs to be given again."""
        return self._calibrator.reader.functions()

    def run_of(self, model: Any) -> Run | None:
        """Give the run in progress, or else the last, if it is this model's."""
        return self._run if self._run is not None and self._run.model is model else None

    @property
    def _current(self) -> Run:
        assert self._run is not None
        return self._run

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        checks.check_strategy(trainer)
        if sum(isinstance(callback, CCLECallback) for callback in trainer.callbacks) > 1:
            raise ValueError("`callbacks` holds several CCLECallbacks. Keep one: `predict_sets` takes any `alpha`.")
        calibrator = self._calibrator
        attached = attachment_of(pl_module)
        if attached is None or not attached.head.is_calibrated:
            attached = Attachment(head_with(calibrator.options), calibrator.reader)
        attach(pl_module, attached)
        self._run = Run(trainer, pl_module, calibrator, self._plan)
        if stage == "predict" and self._options["return_sets"]:
            predict_step.install(pl_module, calibrator.reader, self._options["return_sets"])

    @override
    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._current.start_fit()

    @override
    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._current.start_training()

    @override
    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._current.messages.raise_postponed()

    @override
    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._current.losses.note(outputs)

    @override
    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_epoch()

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
        self._current.end_batch()

    @override
    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_validation()

    @override
    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_fit()

    @override
    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self._current.start_test()

    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end

    @override
    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_test()

    @override
    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        self._current.start_predict()

    @override
    def on_predict_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._current.end_predict()

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        predict_step.remove(pl_module)
        self._current.tear_down(stage)

    @override
    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        predict_step.remove(pl_module)
        if self._run is not None:
            self._run.abandon()


torch.serialization.add_safe_globals([CCLECallback, MissingFunction])
