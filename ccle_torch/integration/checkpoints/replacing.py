"""The one way in which a checkpoint or a saved head is replaced, so that a good copy of it exists at every moment.

The new contents are first written beside the file, as a spare, and read back. A plain local file is then renamed into
place. A remote store has no safe rename, and a checkpoint plugin may keep companion files or tie a file to its path, so
there the file is written a second time. The spare is deleted only once the file itself reads.

A plain local file is mapped. Through a plugin, from a remote store or on Windows, the whole of it is held in memory.
"""

from __future__ import annotations

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import torch

from ccle_torch.integration.checkpoints.reading import local_path, main_file, read_checkpoint
from ccle_torch.integration.checks.setup import is_a

DAMAGED = "The file was cut short, and could not be written again"  # as text, this also reaches other ranks


def plugin_for(trainer: Any, path: str) -> Any:
    """The checkpoint plugin that reads and writes this file at once, or None if it is a plain file of `torch.save`'s.

    Lightning's own plugin is passed over on a local disk, since it would hold the whole checkpoint in memory twice.
    """
    plugin = trainer.strategy.checkpoint_io
    while is_a(plugin, "AsyncCheckpointIO"):
        plugin = plugin.checkpoint_io
    is_folder = main_file(path) != path
    if is_folder or (type(plugin).__name__ == "TorchCheckpointIO" and local_path(path)):
        return None
    return plugin


def read(path: str, plugin: Any = None) -> dict[str, Any]:
    """Read a file that the user's own run wrote, and whose objects may therefore be unpickled."""
    if plugin is None:
        return read_checkpoint(path, weights_only=False)
    try:
        return plugin.load_checkpoint(path, weights_only=False)
    except TypeError:  # plugins from before Lightning 2.6 have no such argument
        return plugin.load_checkpoint(path)


def replace(path: str, contents: dict[str, Any], plugin: Any = None) -> None:
    """Write a file anew, through a plugin if there is one. If that fails, the file is left as it was.

    Only a store that cuts the file short twice running leaves it damaged. The error then says where the spare is.
    """
    local = local_path(path)
    renames = local is not None and plugin is None
    if renames:
        path = str(local)  # a link stays a link
    # The folder takes any companion files. The name differs too, since a plugin may go by that alone.
    name = Path(path).name
    token = uuid.uuid4().hex[:8]
    folder = f"{path.removesuffix(name)}.ccle-{token}"
    spare = f"{folder}/{token}-{name}"
    system, inner_folder = fsspec.core.url_to_fs(folder)

    spare_is_needed = False
    try:
        system.makedirs(inner_folder, exist_ok=True)
        contents = _write(spare, contents, plugin)  # what came may be mapped from the file that is to be overwritten
        if renames:
            _rename(Path(spare), Path(path))
            return
        spare_is_needed = True
        try:
            _write(path, contents, plugin)
        except Exception:
            if _is_readable(path, plugin):
                spare_is_needed = False
                raise
            try:
                _write(path, contents, plugin)
            except Exception as error:
                raise OSError(f"{DAMAGED} ({error}). Move the whole copy {spare!r} to {path!r}.") from error
        spare_is_needed = False
    finally:
        if not spare_is_needed:
            with suppress(Exception):  # there may be no plugin, or no spare
                plugin.remove_checkpoint(spare)
            with suppress(OSError):
                system.rm(inner_folder, recursive=True)


def _write(path: str, contents: dict[str, Any], plugin: Any) -> dict[str, Any]:
    """Write a file, and return what reading it back gives."""
    if plugin is not None:
        plugin.save_checkpoint(contents, path)
    else:
        try:
            with fsspec.open(path, "wb") as file:
                torch.save(contents, file)
        except RuntimeError as error:  # torch hides the disk's own error behind one about offsets
            raise error.__context__ or error from None
    written = read(path, plugin)
    missing = contents.keys() - written.keys()
    if missing:
        raise OSError(f"The checkpoint plugin did not store {sorted(missing)}.")
    return written


def _is_readable(path: str, plugin: Any) -> bool:
    try:
        read(path, plugin)
    except Exception:
        return False
    return True


def _rename(spare: Path, path: Path) -> None:
    with spare.open("rb+") as file:
        os.fsync(file.fileno())  # else a power cut could leave the new name with no contents
    if path.is_file():
        shutil.copymode(path, spare)
    spare.replace(path)
