"""Readers for other libraries' models and batches, one file a library, each imported only when it is needed.

An adapter is a module with `read(model, batch, current) -> Reading`, where `current` is the `Pass` under way. If
training and validation take different rows from the same batches, it also has `picks_rows(batch) -> bool`. A
forecasting library's has `is_ordered(model, loader) -> bool`, which is true unless each series gives just one window.
If the model knows what its outputs are called, it has `output_names(model)`.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import lru_cache
from importlib import import_module
from typing import Any

from torch import Tensor

from ccle_torch.integration.reading.options import ReadingOptions

# These libraries bring their own LightningModules, and their adapters replace the shorthand options.
OF_MODELS = ("pytorch_forecasting", "darts", "neuralforecast", "chemprop", "pytorch_tabular")
# These bring batches for the user's own module, and their adapters add to what the options say.
_OF_BATCHES = ("torch_geometric", "transformers")


def find(reader: ReadingOptions, model: Any, batch: Any) -> Any:
    """Find the adapter for this model and batch, unless there is none or the options say how to read them."""
    if reader.format_1 or reader.reader is not None or reader.unpack is not None:
        return None
    name = None if reader.shorthand() else _library(model, OF_MODELS)
    if name is None and not isinstance(batch, Tensor):
        tokenised = isinstance(batch, Mapping) and "input_ids" in batch and "transformers" in sys.modules
        name = "transformers" if tokenised else _library(batch, _OF_BATCHES)
    if name is None:
        return None
    try:
        return import_module(f"{__name__}.{name}")
    except ImportError as error:
        raise ValueError(
            f"The adapter for {name} does not fit the installed version ({error}). Install the one named in "
            "docs/libraries.md, or pass a `reader`."
        ) from error


def rearranges_inputs(adapter: Any) -> bool:
    """Say whether this adapter, if it is one, gives the model other inputs than the batch's own."""
    return adapter is not None and adapter.__name__.rpartition(".")[2] in OF_MODELS


def _library(value: Any, names: tuple[str, ...]) -> str | None:
    kind: Any = type(value)
    return next((package for package in _packages(kind) if package in names), None)


@lru_cache(64)  # it is asked for every batch
def _packages(kind: type) -> list[str]:
    return list(dict.fromkeys(base.__module__.partition(".")[0] for base in kind.__mro__))
