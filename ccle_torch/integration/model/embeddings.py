"""Undoing what an embedding with `max_norm` does to its table: it shrinks, in place, the rows that a batch reads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.model import interception, snapshot
from ccle_torch.integration.model.snapshot import Snapshot


def renormalises(module: nn.Module) -> bool:
    return module.__dict__.get("max_norm") is not None


@contextmanager
def rows_kept(model: nn.Module, embeddings: list[nn.Module]) -> Iterator[None]:
    """Copies only the rows that are read, wherever those can be seen, and otherwise the whole table."""
    with ExitStack() as stack:

        def keep(embedding: Any, forward: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
            table, rows = embedding.weight.data, (arguments[0] if arguments else keywords["input"]).flatten()
            stack.callback(_put_back, table, rows.clone(), table[rows])
            return forward(*arguments, **keywords)

        large = set(filter(_is_large_and_plain, embeddings))
        named = [(name, module) for name, module in model.named_modules() if module in large] if large else []
        seen = {module for name, module in named if interception.is_interceptable(model, name)}
        stack.callback(Snapshot([other for other in embeddings if other not in seen], submodules=False).restore)
        with interception.intercepted(seen, keep):
            yield


def _is_large_and_plain(embedding: Any) -> bool:
    if type(embedding).forward not in (nn.Embedding.forward, nn.EmbeddingBag.forward):
        return False
    return snapshot.is_plain(embedding.weight.data) and embedding.weight.nbytes > snapshot.SMALL


def _put_back(table: Tensor, rows: Tensor, values: Tensor) -> None:
    with torch.inference_mode(table.is_inference()), torch.no_grad():
        table[rows] = values
