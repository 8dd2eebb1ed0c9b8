"""Knowing that a run is being taken down, when a checkpoint must be written without waiting for a calibration."""

import inspect
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# Those by which a scheduler or a user asks a job to save and stop. Ctrl-C raises, and so unwinds our work first.
_STOP_SIGNALS = ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGURG", "SIGCONT", "SIGTSTP")
_ALL_SIGNALS = signal.valid_signals()

_deferred: list[int] = []


def is_under_way(trainer: Any) -> bool:
    """Say whether there was an exception, Ctrl-C or SIGTERM, or this is a signal's handler, as in SLURM's requeue."""
    return bool(trainer.interrupted or trainer.received_sigterm or _handling_a_signal())


def check(trainer: Any) -> None:
    """Stop our own work between two steps. Lightning only notes a SIGTERM, and saves once that work has returned."""
    if trainer.received_sigterm or _deferred:
        raise ValueError("The run has been told to stop by a signal, and calibration does not hold it up.")


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold signals back while the model has weights that are not its own, which a handler would save as the run's.

    A signal makes the next `check` fail, and is delivered on the way out.
    """
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)]
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            stack.callback(_deliver)
            for number in numbers:
                if callable(signal.getsignal(number)):
                    stack.callback(signal.signal, number, signal.signal(number, _defer))
        yield


def _defer(number: int, _: Any) -> None:
    _deferred.append(number)


def _deliver() -> None:
    numbers = list(_deferred)
    _deferred.clear()
    for number in numbers:
        signal.raise_signal(number)


def _handling_a_signal() -> bool:
    handlers = {_code_of(signal.getsignal(number)) for number in _ALL_SIGNALS}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_stack(inspect.currentframe()))


def _code_of(handler: Any) -> Any:
    """Find the code of a function, a method, a `partial` or a callable object, if it is written in Python."""
    handler = getattr(handler, "func", handler)
    return getattr(handler, "__code__", None) or getattr(type(handler).__call__, "__code__", None)
