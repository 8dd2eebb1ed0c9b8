"""Reading the weights in a checkpoint that is a folder, with a file of shards from each rank."""

from __future__ import annotations

import io
import pickle
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint._nested_dict import unflatten_state_dict

from ccle_torch.integration.distributed import shards

# What the folder's index is built from, besides dtypes.
_INDEX_CLASSES = {
    "torch": ("Size",),
    "torch.serialization": ("_get_layout",),
    "pathlib": ("PosixPath", "WindowsPath"),
    "pathlib._local": ("PosixPath", "WindowsPath"),
    "torch.distributed.checkpoint.filesystem": ("_StorageInfo",),
    "torch.distributed.checkpoint.metadata": (
        *("Metadata", "MetadataIndex", "StorageMeta", "TensorProperties", "_MEM_FORMAT_ENCODING"),
        *("TensorStorageMetadata", "ChunkStorageMetadata", "BytesStorageMetadata"),
    ),
}


def read_weights(folder: str, *, weights_only: bool, like: Callable[[str], Any] = lambda _: None) -> dict[str, Any]:
    """The folder's `state_dict`, without its optimisers' states. No other rank takes part.

    Args:
        folder: As `ModelParallelStrategy` writes it, from any number of ranks.
        weights_only: Whether to refuse anything that would run code, as `torch.load` does.
        like: Gives the model's entry of a name. If that is sharded, only this rank's part is read.
    """
    with (Path(folder) / ".metadata").open("rb") as file:
        index = (_IndexUnpickler if weights_only else pickle.Unpickler)(file).load()
    places = {key: place for key, place in index.planner_data.items() if place[0] == "state_dict"}
    flat = {key: _room(index.state_dict_metadata[key], like(place[1])) for key, place in places.items()}
    reader, planner = _Reader(folder, index), _Planner(weights_only)
    try:
        with warnings.catch_warnings(action="ignore"):  # that this is a single process
            dcp.load(flat, storage_reader=reader, planner=planner, no_dist=True)
    except dcp.CheckpointException as error:  # it is no `Exception`
        cause = next(iter(error.failures.values()))[0]
        raise ValueError(f"The weights in {folder!r} cannot be read: {cause}") from cause
    return dict(unflatten_state_dict(flat, places).get("state_dict", {}))


def _room(entry: Any, live: Any) -> Any:
    if not isinstance(entry, dcp.TensorStorageMetadata):
        return None
    if shards.is_shard(live) and live.shape == entry.size:
        return torch.empty_like(live, dtype=entry.properties.dtype)
    return torch.empty(entry.size, dtype=entry.properties.dtype, device="cpu")


class _Reader(dcp.FileSystemReader):
    """Takes the index as already read, where torch's own would unpickle it unchecked."""

    def __init__(self, folder: str, index: Any) -> None:
        super().__init__(folder)
        self._index = index

    def read_metadata(self, *_: Any, **__: Any) -> Any:
        return self._index


class _Planner(dcp.DefaultLoadPlanner):
    """Heeds `weights_only` for the entries that are no tensors."""

    def __init__(self, weights_only: bool) -> None:
        super().__init__(flatten_state_dict=False, flatten_sharded_tensors=False)
        self._weights_only = weights_only

    def load_bytes(self, read_item: Any, value: io.BytesIO) -> None:
        self.state_dict[read_item.dest_index.fqn] = torch.load(value, weights_only=self._weights_only)


class _IndexUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_dtype = module == "torch" and isinstance(vars(torch).get(name), torch.dtype)
        if is_dtype or name in _INDEX_CLASSES.get(module, ()):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(
            f"The checkpoint's index names {module}.{name}. If you trust it, pass `weights_only=False`."
        )
