"""The stored form of nested state: a flat dictionary of tensors, with a format version and a checksum.

`layout` is UTF-8 JSON of the nested state, in which {"$tensor": key} stands for the tensor under that key, and
{"$part": name, ...} for a `Part`. A change to what is stored needs a new version, a migration and a stored fixture.
"""

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ccle_torch.storage import format_1, format_3, parts

FORMAT_VERSION = 4


def checksum(tensors: Iterable[Tensor], start: int = 0) -> int:
    """CRC-32 of the shapes and bytes."""
    total = start
    for tensor in tensors:
        total = zlib.crc32(str(tuple(tensor.shape)).encode(), total)
        if tensor.numel():
            flat = tensor.detach().cpu().contiguous().as_strided((tensor.numel(),), (1,))
            total = zlib.crc32(flat.view(torch.uint8).numpy().data, total)
    return total


def pack(state: Any) -> dict[str, Tensor]:
    """Flatten nested parts, dictionaries and lists of tensors and JSON values."""
    tensors: dict[str, Tensor] = {}
    keys: dict[int, str] = {}  # by identity, so that a tensor which is held twice is stored once

    def replace(node: Any, path: tuple[str, ...]) -> Any:
        if isinstance(node, Tensor):
            if id(node) not in keys:
                keys[id(node)] = ".".join(path)
                tensors[keys[id(node)]] = parts.compact(node.detach().cpu())
            return {"$tensor": keys[id(node)]}
        if isinstance(node, parts.Part):
            return {"$part": node.stored_as, **replace(node.members(), path)}
        if isinstance(node, Mapping):
            return {key: replace(child, (*path, key)) for key, child in node.items()}
        if isinstance(node, list | tuple):
            return [replace(child, (*path, str(position))) for position, child in enumerate(node)]
        return node

    layout = torch.frombuffer(bytearray(json.dumps(replace(state, ())).encode()), dtype=torch.uint8).clone()
    total = checksum([layout, *tensors.values()])
    header = {"format_version": FORMAT_VERSION, "checksum": total}
    return {**{key: torch.tensor(value, device="cpu") for key, value in header.items()}, "layout": layout, **tensors}


@torch.inference_mode(False)
def unpack(stored: Mapping[str, Any]) -> Any:
    """Rebuild what `pack` flattened, on the CPU, or say why it cannot be trusted."""
    check_version(stored)
    version = int(stored["format_version"])
    tensors: dict[str, Tensor] = {}

    def load(node: dict[str, Any]) -> Any:
        if "$tensor" not in node:
            return node
        key = node["$tensor"]
        if key not in tensors:
            tensors[key] = stored[key].detach().to("cpu", copy=True)
        return tensors[key]

    try:
        layout = json.loads(stored["layout"].cpu().numpy().tobytes(), object_hook=load)
        intact = checksum([stored["layout"], *tensors.values()]) == int(stored["checksum"])
        if version in (2, 3):
            format_3.migrate_layout(layout)
        state = _built(layout) if intact else None
    except (KeyError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise damaged(f"{type(error).__name__}: {error}") from error
    if not intact:
        raise damaged("its checksum does not match, so a tensor was edited or cast")
    return format_1.migrate(state) if version == 1 else state


def _built(node: Any) -> Any:
    """A layout with its parts in place of their descriptions."""
    if isinstance(node, list):
        return [_built(child) for child in node]
    if not isinstance(node, dict):
        return node
    members = {name: _built(child) for name, child in node.items() if name != "$part"}
    return parts.build(node["$part"], members) if "$part" in node else members


def check_version(stored: Any) -> None:
    try:
        version = int(stored["format_version"])
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise damaged("it has no readable `format_version`") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The stored head has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade ccle_torch."
        )
    if version < 1:
        raise damaged(f"format version {version} never existed")


def damaged(reason: str) -> ValueError:
    return ValueError(f"The stored head is damaged ({reason}). Restore the file from a copy, or calibrate again.")


class PackedModule(nn.Module):
    """A module whose `state_dict` and pickle hold its packed state, which no cast reaches and any shape can fill."""

    _kind: ClassVar[str]

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: value for key, value in packed(self).items()})

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing_keys: list[str], *_: Any
    ) -> None:
        stored = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        if not stored:
            missing_keys.append(prefix + "format_version")
            return
        restore(self, stored)

    def __getstate__(self) -> dict[str, Any]:
        return {"packed": packed(self), "training": self.training}

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__init__(self)
        self.training = state["training"]
        self._load_from_state_dict(state["packed"], "", None, True, [])


def packed(module: PackedModule) -> dict[str, Tensor]:
    """The module's whole state, as in its `state_dict`."""
    return pack({"kind": module._kind, **module._state()})


def restore(module: PackedModule, stored: Mapping[str, Any]) -> None:
    """Load what `packed` gave, in this release or an earlier one. A failure leaves the module as it was."""
    state = unpack(stored)
    if state.pop("kind", None) != module._kind:
        raise ValueError(f"`state_dict` is not that of a {module._kind}. Load it into the class that saved it.")
    module._restore(state)
