"""What a run says to the user: each message once, on one rank, and never at the price of a checkpoint."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from ccle_torch.rows.warn import CoverageWarning, warn


class Messages:
    """One run's warnings."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._said: set[str] = set()
        self._failures: set[str] = set()  # those told of since the last success
        self._postponed: CoverageWarning | None = None

    def say(self, warnings: Iterable[UserWarning], preface: str = "") -> None:
        """Warn on rank zero, unless this run has already done so in the same words, whatever the figures in them."""
        for warning in warnings:
            wording = _wording(warning)
            if self._trainer.is_global_zero and wording not in self._said:
                self._said.add(wording)
                warn(f"{preface}{warning}", type(warning))

    def say_of_coverage(self, message: str | None) -> None:
        if message is not None:
            self.say([CoverageWarning(message)])

    def survive(self, error: Exception, subject: str, consequence: str = "") -> None:
        """Tell of an error that must not end a training run, once for as long as it lasts.

        A warning that the user has made an error is only postponed.
        """
        if isinstance(error, CoverageWarning):
            if self._postponed is None:
                self._postponed = error
        elif self._trainer.is_global_zero and _wording(error) not in self._failures:
            self._failures.add(_wording(error))
            warn(f"{subject} failed at step {self._trainer.global_step}{consequence}. The run goes on. {error}")

    def note_success(self) -> None:
        self._failures.clear()

    def raise_postponed(self) -> None:
        """Raise a warning that the user has made an error, now that any checkpoint that was due has been written."""
        error = self._postponed
        self._postponed = None
        if error is not None:
            raise error


def _wording(message: Exception) -> str:
    """Give a message without its figures, which change with the weights."""
    return re.sub(r"[-\d.]+", "", str(message))
