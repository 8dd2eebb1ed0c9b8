"""Replacing a checkpoint file whole or not at all, through the Trainer's own checkpoint plugin."""

from __future__ import annotations

import inspect
import os
import posixpath
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ccle_torch.integration.checks import is_a


def read(trainer: Any, path: str) -> dict[str, Any]:
    """A checkpoint that this Trainer wrote, and which is therefore trusted."""
    load = _plugin(trainer).load_checkpoint
    parameters = inspect.signature(load).parameters.values()
    takes = any(parameter.name == "weights_only" or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return load(path, weights_only=False) if takes and _is_configurable(trainer) else load(path)


def rewrite(trainer: Any, path: str, checkpoint: dict[str, Any]) -> None:
    """Write into a folder beside the file, check that the result reads, and rename it with any companion files."""
    plugin, (system, inner) = _plugin(trainer), fsspec.core.url_to_fs(path)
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
        _check(trainer, staged, checkpoint)
        files = [posixpath.relpath(file, new) for file in system.find(new)]
        for file in files:
            _keep(system, posixpath.join(parent, file), posixpath.join(old, file), posixpath.join(new, file))
        for file in files:
            _rename(system, posixpath.join(new, file), posixpath.join(parent, file))
            replaced.append(file)
        if type(plugin).__name__ != "TorchCheckpointIO":  # it may tie a file to its path
            _check(trainer, path, checkpoint)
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


def _plugin(trainer: Any) -> Any:
    """The one that does the writing, so that a file is complete, or its error raised, when the call returns."""
    plugin = trainer.strategy.checkpoint_io
    while is_a(plugin, "AsyncCheckpointIO"):
        plugin = plugin.checkpoint_io
    return plugin


def _is_configurable(trainer: Any) -> bool:
    """Early versions of Lightning 2.5 have no `weights_only`, and a plugin's `**kwargs` may lead there."""
    return "weights_only" in inspect.signature(trainer.strategy.load_checkpoint).parameters


def _check(trainer: Any, path: str, checkpoint: dict[str, Any]) -> None:
    if missing := checkpoint.keys() - read(trainer, path).keys():
        raise OSError(f"The checkpoint plugin did not store {sorted(missing)}.")


def _keep(system: Any, file: str, spare: str, successor: str) -> None:
    """Give a file a second name to be restored from, and make its successor ready to take its place."""
    if not system.exists(file):
        return
    system.makedirs(posixpath.dirname(spare), exist_ok=True)
    if not isinstance(system, LocalFileSystem):
        system.copy(file, spare)
        return
    with Path(successor).open("rb+") as opened:
        os.fsync(opened.fileno())
    shutil.copymode(file, successor)
    try:
        os.link(file, spare)
    except OSError:  # a file system without links
        shutil.copy2(file, spare)


def _rename(system: Any, source: str, destination: str) -> None:
    if isinstance(system, LocalFileSystem):
        Path(destination).parent.mkdir(parents=True, exist_ok=True)
        Path(source).replace(destination)
    else:
        system.mv(source, destination)
