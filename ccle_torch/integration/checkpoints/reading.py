"""Finding and reading a checkpoint or a saved head, if need be without running any code that the file names."""

from __future__ import annotations

import os
import pickle
import zipfile
from collections import OrderedDict
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import fsspec
import torch
from fsspec.implementations.local import LocalFileSystem


def check_path(path: Any, what: str) -> str:
    if not isinstance(path, str | PathLike) or not str(path):
        raise ValueError(f"`path` must name {what}, got {path!r:.60}.")
    return str(path)


def local_path(path: str) -> Path | None:
    """Where a path or a `file://` URL leads on this machine, through any links; None if it is a remote store's."""
    system, inner = fsspec.core.url_to_fs(path)
    return Path(inner).resolve() if isinstance(system, LocalFileSystem) else None


def main_file(path: str) -> str:
    """The file itself or, for a folder of shards, the one in it that holds all but weights and optimisers."""
    local = local_path(path)
    return str(local / "meta.pt") if local and (local / "meta.pt").is_file() else path


def read_checkpoint(path: str, weights_only: bool, **options: Any) -> Any:
    """Read a file with `torch.load`. Where they can, its tensors stay on disk until they are used."""
    path = main_file(path)
    local = local_path(path)
    if local and os.name == "posix" and zipfile.is_zipfile(local):  # Windows would not let a mapped file be replaced
        return torch.load(str(local), "cpu", weights_only=weights_only, mmap=True, **options)
    with fsspec.open(path, "rb") as file:
        return torch.load(file, "cpu", weights_only=weights_only, **options)


def read_tensors(path: str) -> Any:
    """Read a file's tensors, numbers and containers. Any other object, such as a library's settings, is left out."""
    return read_checkpoint(path, False, pickle_module=SimpleNamespace(__name__=__name__, Unpickler=_TensorsOnly))


class _LeftOut:
    """Stands for any class or function, and for what it would have built."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def _ignore(self, *_: Any, **__: Any) -> _LeftOut:
        return self

    __call__ = __setstate__ = __setitem__ = append = extend = add = _ignore


class _TensorsOnly(pickle.Unpickler):
    """Never imports. What it hands out is built afresh, so that a file cannot set attributes on the real thing."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda storage, offset, size, stride, *_: torch._utils._rebuild_tensor(storage, offset, size, stride)
        return type("LeftOut", (_LeftOut,), {})
