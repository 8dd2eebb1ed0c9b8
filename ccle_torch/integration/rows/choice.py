"""Following the `calibration_loader` option through a run, in which loaders may be built again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from ccle_torch.integration.rows import sources
from ccle_torch.integration.rows.sources import Source
from ccle_torch.rows import inputs
from ccle_torch.rows.warn import warn


def check_choice(choice: Any) -> Any:
    if isinstance(choice, Iterator):
        raise ValueError(
            f"`calibration_loader` must be readable more than once, got a {type(choice).__name__}. "
            "Pass a DataLoader or a list of batches."
        )
    if not isinstance(choice, Iterable | None) and not hasattr(choice, "__getitem__"):
        return inputs.check_count("calibration_loader", choice, least=0)
    return choice


class ChosenLoader:
    """Where a run's calibration rows come from at present.

    Args:
        trainer: The Trainer.
        model: Its module.
        choice: The callback's option.
        inherited: For a test or a prediction, which have no rows of their own, those of the last fit or validation.
    """

    def __init__(self, trainer: Any, model: Any, choice: Any, inherited: Source | None) -> None:
        self._trainer = trainer
        self._model = model
        self._choice = choice
        self._source = inherited
        self.is_separate = not isinstance(choice, int | None)
        self.is_one_of_several = False
        self._period: int | None = None

    @property
    def is_known(self) -> bool:
        return self.is_separate or self._source is not None

    def source(self, training: bool = False) -> Source:
        """Look it up once, and while `training` again whenever the Trainer would build its own loaders anew."""
        outdated = training and self._period not in (None, self._present_period())
        if self._source is None or outdated:
            if self.is_separate:
                self._keep(sources.separate_source(self._trainer, self._model, self._choice))
            else:
                self._choose(sources.requested_sources(self._trainer, self._model, "val", afresh=outdated))
        assert self._source is not None
        return self._source

    def source_in_validation(self, training: bool) -> Source:
        """Do the same when a validation loop is starting, with the loaders that it brings."""
        if not self.is_separate:
            self._choose(sources.running_sources(self._trainer))
        return self.source(training)

    def _choose(self, found: list[Source]) -> None:
        if (self._choice or 0) >= len(found):
            raise ValueError(
                f"`calibration_loader={self._choice}` is not among the {len(found)} validation loaders, which count "
                "from 0."
            )
        if found[0].mixed and self._choice is None:
            raise ValueError(
                'This CombinedLoader mixes the validation loaders and may repeat rows. Use its "sequential" mode, or '
                "choose one with `calibration_loader=index`."
            )
        if len(found) > 1 and self._choice is None and not self.is_one_of_several and self._trainer.is_global_zero:
            warn("Of several validation loaders, the first calibrates. Choose with `calibration_loader=index`.")
        self.is_one_of_several = len(found) > 1
        self._keep(found[self._choice or 0])

    def _keep(self, source: Source) -> None:
        self._source = source
        self._period = self._present_period()

    def _present_period(self) -> int:
        epochs = self._trainer.reload_dataloaders_every_n_epochs
        return self._trainer.current_epoch // epochs if epochs else 0
