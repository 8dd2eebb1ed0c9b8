"""Keeping `torch.compile` out of calls that select rows by value, which cannot be traced. `freeze` gives a graph."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `torch.compiler.disable`, which would import the compiler, and that takes as long as importing torch."""
    disabled: list[Callable[Arguments, Result]] = []

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not disabled:
            if not torch.compiler.is_compiling() and "torch._dynamo" not in sys.modules:
                return function(*args, **kwargs)
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    if "torch._dynamo" in sys.modules:
        disabled.append(torch.compiler.disable(function))
    return call
