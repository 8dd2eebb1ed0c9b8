"""Reading the weights in a checkpoint that is a folder, with a file of shards from each rank.

This module is imported only when it is needed: torch's part of it is slow to import, and absent from some builds.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint._nested_dict import unflatten_state_dict

from ccle_torch.integration.checkpoints.reading import main_file
from ccle_torch.integration.distributed import shards

# What the folder's index is built from, besides dtypes.
_INDEX_CLASSES = {
    "torch": "Size",
    "torch.serialization": "_get_layout",
    "pathlib": "PosixPath WindowsPath",
    "pathlib._local": "PosixPath WindowsPath",
    "torch.distributed.checkpoint.filesystem": "_StorageInfo",
    "torch.distributed.checkpoint.metadata": (
        "Metadata MetadataIndex StorageMeta TensorProperties _MEM_FORMAT_ENCODING "
        "TensorStorageMetadata ChunkStorageMetadata BytesStorageMetadata"
    ),
}


def read_weights(path: str, *, weights_only: bool, like: Callable[[str], Any] = lambda _: None) -> dict[str, Any]:
    """Read a folder's `state_dict`, without its optimisers' states. No other rank takes part.

    Args:
        path: A folder as `ModelParallelStrategy` writes it, from any number of ranks.
        weights_only: Whether to refuse anything that would run code, as `torch.load` does.
        like: Gives the model's entry of a name. If that is sharded, only this rank's part is read.
    """
    folder = Path(main_file(path)).parent
    with (folder / ".metadata").open("rb") as file:
        index = _IndexUnpickler(file).load() if weights_only else pickle.load(file)
    places = {key: place for key, place in index.planner_data.items() if place[0] == "state_dict"}
    flat = {key: _room(index.state_dict_metadata[key], like(place[1])) for key, place in places.items()}

    # These are the steps of `dcp.load`, which would unpickle the index unchecked, and before torch 2.7 call every rank.
    reader = dcp.FileSystemReader(folder)
    planner = _Planner(weights_only)
    try:
        reader.set_up_storage_reader(index, True)
        planner.set_up_planner(flat, index, True)
        reader.read_data(planner.create_local_plan(), planner).wait()
    except Exception as error:
        raise ValueError(f"The weights in {path!r} cannot be read: {error}") from error
    return unflatten_state_dict(flat, places).get("state_dict", {})


def _room(entry: Any, live: Any) -> Any:
    """An empty tensor for an entry of the index to be read into; None for an entry that is no tensor."""
    if not isinstance(entry, dcp.TensorStorageMetadata):
        return None
    if shards.is_shard(live) and live.shape == entry.size:
        return torch.empty_like(live, dtype=entry.properties.dtype)
    return torch.empty(entry.size, dtype=entry.properties.dtype, device="cpu")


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
        if is_dtype or name in _INDEX_CLASSES.get(module, "").split():
            return super().find_class(module, name)
        raise pickle.UnpicklingError(
            f"The checkpoint's index names {module}.{name}. If you trust it, pass `weights_only=False`."
        )
