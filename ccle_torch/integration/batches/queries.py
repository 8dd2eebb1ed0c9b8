"""Answering queries whose outputs have another length than those that the head was calibrated on."""

from collections.abc import Callable
from typing import Any, TypeVar

from ccle_torch.head import PredictionEllipsoid

Sets = TypeVar("Sets")


def answer(ask: Callable[..., Sets], head: PredictionEllipsoid, columns: dict[str, Any]) -> Sets:
    """`ask(**columns)`, where `ask` is one of the head's methods."""
    return ask(**columns)
