"""Knowing that a run is being taken down, when a checkpoint must be written without waiting for a calibration."""

import inspect
import signal
import traceback
from typing import Any


def is_under_way(trainer: Any) -> bool:
    """After an exception, Ctrl-C or SIGTERM, or inside a signal's handler, which is where SLURM's requeue saves."""
    return bool(trainer.interrupted or trainer.received_sigterm or _handling_a_signal())


def check(trainer: Any) -> None:
    """Between the steps of our own work. Lightning only notes a SIGTERM, and saves once that work has returned."""
    if trainer.received_sigterm:
        raise ValueError("The run has received SIGTERM, and calibration does not hold it up.")


def _handling_a_signal() -> bool:
    handlers = {_code_of(signal.getsignal(number)) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_stack(inspect.currentframe()))


def _code_of(handler: Any) -> Any:
    """That of a function, a method, a `partial` or a callable object; None for one that is not written in Python."""
    handler = getattr(handler, "func", handler)
    return getattr(handler, "__code__", None) or getattr(type(handler).__call__, "__code__", None)
