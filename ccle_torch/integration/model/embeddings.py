"""Embeddings with `max_norm`, which shrink, in place, the rows that a batch reads. That changes no prediction.

Our own passes undo it. The user's do not, so such a table is also recognised by a summary that shrinking leaves alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ccle_torch.integration.distributed import shards
from ccle_torch.integration.model import fingerprints, interception, snapshot
from ccle_torch.integration.model.snapshot import Snapshot

_ROUNDING = 16  # in units of a table's precision: how far shrinking a row may move its summary
_RENORM_GUARD = 1e-7  # what torch adds to a row's norm before it divides by it
_STORED_SUMS = 4096  # of a table's summaries: 16 kB, and an edit to one of a million rows still stands out


class Limit(NamedTuple):
    """An embedding's options of these names."""

    max_norm: float
    norm_type: float

    @classmethod
    def of(cls, table: Any) -> Limit:
        return cls(float(table.max_norm), float(table.norm_type))

    def summary(self, weight: Tensor) -> Tensor:
        """One number for each row that shrinking does not change: a fixed projection of the row as it is used."""
        weight = weight.detach()
        direction = torch.arange(1, weight.shape[1] + 1, device=weight.device, dtype=torch.float32).square().sin()
        projection = weight.new_zeros(len(weight))  # filled in place, which autocast leaves alone
        projection.addmv_(weight, (direction / direction.norm()).to(weight.dtype))
        return projection / torch.linalg.vector_norm(weight, self.norm_type, dim=1).clamp_min(self.max_norm)

    def rounding(self, weight: Tensor) -> float:
        return _ROUNDING * max(torch.finfo(weight.dtype).eps, _RENORM_GUARD / self.max_norm)

    def sums(self, weight: Tensor) -> Tensor:
        """The summaries in blocks of rows, each scaled so that its rounding is about that of one row."""
        rows = -(-len(weight) // _STORED_SUMS)
        blocks = nn.functional.pad(self.summary(weight).cpu().double(), (0, -len(weight) % rows)).view(-1, rows)
        return (blocks.sum(1) / rows**0.5).float()


@dataclass(frozen=True)
class Tables:
    """What identifies a model's state however many rows of its embeddings have been shrunk.

    Args:
        rest: The fingerprint of all other entries. A table that is tied to another layer is among those too.
        limits: Each table's `Limit`, by its key in the `state_dict`.
        sums: Its `Limit.sums`, likewise.
    """

    rest: int
    limits: dict[str, Any]
    sums: dict[str, Tensor]

    @classmethod
    def of(cls, model: nn.Module) -> Tables | None:
        if not (found := tables(model.modules())) or shards.is_sharded(model):
            return None
        state = fingerprints.current_weights(model)
        limits = {f"{name}.weight": Limit.of(table) for name, table in model.named_modules() if table in found}
        sums = {key: limit.sums(state.pop(key)) for key, limit in limits.items() if key in state}
        return cls(fingerprints.fingerprint(state), {key: list(limits[key]) for key in sums}, sums)

    def match(self, state: Mapping[str, Any]) -> bool:
        rest = dict(state)
        if any(map(shards.is_shard, rest.values())):  # their fingerprint takes every rank
            return False
        for key, kept in self.sums.items():
            weight, limit = rest.pop(key, None), Limit(*self.limits[key])
            if not snapshot.is_plain(weight) or weight.ndim != 2 or (sums := limit.sums(weight)).shape != kept.shape:
                return False
            if not torch.allclose(sums, kept, rtol=0, atol=limit.rounding(weight)):
                return False
        return fingerprints.fingerprint(rest) == self.rest


def tables(modules: Iterable[nn.Module]) -> list[Any]:
    """Those of the modules that shrink their rows, and hold them in an ordinary parameter."""
    found = [m for m in modules if renormalises(m) and isinstance(m, nn.Embedding | nn.EmbeddingBag)]
    return [table for table in found if type(table._parameters.get("weight")) is nn.Parameter]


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
