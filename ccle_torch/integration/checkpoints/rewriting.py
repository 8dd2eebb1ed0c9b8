"""Adding to a checkpoint file, which is replaced whole or not at all, through the Trainer's own checkpoint plugin."""

from __future__ import annotations

import inspect
import os
import posixpath
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import torch
from fsspec.implementations.local import LocalFileSystem

from ccle_torch.integration.checkpoints.reading import can_be_mapped, main_file
from ccle_torch.integration.checks.setup import is_a


def read(trainer: Any, path: str) -> dict[str, Any]:
    """A checkpoint that this Trainer wrote, and whose objects may therefore be unpickled. Of a folder, no shards."""
    return _read(trainer, _plugin(trainer, path), main_file(path))


def add(trainer: Any, path: str, entries: dict[str, Any]) -> None:
    """Write into a folder beside the file, check that the result reads, and rename it with any companion files."""
    plugin, checkpoint, path = _plugin(trainer, path), read(trainer, path) | entries, main_file(path)
    keys, (system, inner) = set(checkpoint), fsspec.core.url_to_fs(path)
    if not system.exists(inner):  # the plugin keeps it elsewhere, where only it can write
        plugin.save_checkpoint(checkpoint, path)
        return
    parent, name = posixpath.split(inner)
    folder = posixpath.join(parent, f".ccle-{uuid.uuid4().hex[:8]}")
    new, old = posixpath.join(folder, "new"), posixpath.join(folder, "old")
    staged = posixpath.join(new if isinstance(system, LocalFileSystem) else system.unstrip_protocol(new), name)
    replaced: list[str] = []
    try:
        system.makedirs(new, exist_ok=True)
        system.makedirs(old, exist_ok=True)
        plugin.save_checkpoint(checkpoint, staged)
        del checkpoint
        _check(keys, _read(trainer, plugin, staged))
        files = [posixpath.relpath(file, new) for file in system.find(new)]
        for file in files:
            _keep(system, posixpath.join(parent, file), posixpath.join(old, file), posixpath.join(new, file))
        for file in files:
            _rename(system, posixpath.join(new, file), posixpath.join(parent, file))
            replaced.append(file)
        if type(plugin).__name__ != "TorchCheckpointIO":  # it may tie a file to its path
            _check(keys, _read(trainer, plugin, path))
    except BaseException:
        for file in replaced:
            if system.exists(posixpath.join(old, file)):
                _rename(system, posixpath.join(old, file), posixpath.join(parent, file))
        raise
    finally:
        with suppress(Exception):
            plugin.remove_checkpoint(staged)  # with any copy that it made elsewhere
        with suppress(OSError):
            system.rm(folder, recursive=True)


def target_of(path: str) -> str:
    """The file itself where `save_last="link"` made a link to it."""
    return str(Path(path).resolve()) if "://" not in path and Path(path).is_symlink() else path


class _LocalFiles:
    """Lightning's own format, without the two copies in memory that its plugin would make of a whole checkpoint."""

    def load_checkpoint(self, path: str) -> Any:
        return torch.load(path, map_location="cpu", weights_only=False, mmap=can_be_mapped(path))

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str) -> None:
        torch.save(checkpoint, path)

    def remove_checkpoint(self, path: str) -> None:
        Path(path).unlink(missing_ok=True)


def _plugin(trainer: Any, path: str) -> Any:
    """The one that does the writing, so that a file is complete, or its error raised, when the call returns."""
    plugin = trainer.strategy.checkpoint_io
    while is_a(plugin, "AsyncCheckpointIO"):
        plugin = plugin.checkpoint_io
    usual = type(plugin).__name__ == "TorchCheckpointIO" and can_be_mapped(path)
    return _LocalFiles() if usual or main_file(path) != path else plugin  # no plugin has a part in a folder


def _read(trainer: Any, plugin: Any, path: str) -> dict[str, Any]:
    load: Callable[..., dict[str, Any]] = plugin.load_checkpoint
    parameters = inspect.signature(load).parameters.values()
    takes = any(parameter.name == "weights_only" or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return load(path, weights_only=False) if takes and _is_configurable(trainer) else load(path)


def _is_configurable(trainer: Any) -> bool:
    """Early versions of Lightning 2.5 have no `weights_only`, and a plugin's `**kwargs` may lead there."""
    return "weights_only" in inspect.signature(trainer.strategy.load_checkpoint).parameters


def _check(keys: set[str], checkpoint: dict[str, Any]) -> None:
    if missing := keys - checkpoint.keys():
        raise OSError(f"The checkpoint plugin did not store {sorted(missing)}.")


def _keep(system: Any, file: str, backup: str, successor: str) -> None:
    """Give a file a second name to be restored from, and make its successor ready to take its place."""
    if not system.exists(file):
        return
    system.makedirs(posixpath.dirname(backup), exist_ok=True)
    if not isinstance(system, LocalFileSystem):
        system.copy(file, backup)
        return
    with Path(successor).open("rb+") as opened:
        os.fsync(opened.fileno())
    shutil.copymode(file, successor)
    try:
        os.link(file, backup)
    except OSError:  # a file system without links
        shutil.copy2(file, backup)


def _rename(system: Any, source: str, destination: str) -> None:
    if isinstance(system, LocalFileSystem):
        Path(destination).parent.mkdir(parents=True, exist_ok=True)
        Path(source).replace(destination)
    else:
        system.mv(source, destination)
