"""A stand-in for an accelerator, which computes on the CPU but refuses to mix with it and counts what is read back."""

import traceback

import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
DEVICE = torch.device("meta")
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default}
_COPYING = {aten._to_copy.default, aten.copy_.default}


class Remote(torch.Tensor):
    """A tensor that says it is on DEVICE, and has values."""

    @staticmethod
    def __new__(cls, values):
        return torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )

    def __init__(self, values):
        self.values_on_host = values

    def __repr__(self):
        return f"Remote({self.values_on_host})"

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("used outside `with Accelerator()`")


class _Readers(TorchFunctionMode):
    """Routes through the dispatcher what would go to a tensor's storage directly."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if args and isinstance(args[0], Remote):
            if func is torch.Tensor.tolist or (func is torch.Tensor.numpy and kwargs.get("force")):
                return func(args[0].detach().cpu())
            if func == torch.Tensor.is_meta.__get__:
                return False
            if func is torch.Tensor.new_tensor:
                return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
            if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
                index = args[1] if isinstance(args[1], tuple) else (args[1],)
                index = tuple(torch.tensor(part) if isinstance(part, list) else part for part in index)
                scalar = args[2:] and not isinstance(args[2], torch.Tensor)
                args = (args[0], index, *([args[0].new_full((), args[2])] if scalar else args[2:]))
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **{**kwargs, "device": None}).to(DEVICE)
        return func(*args, **kwargs)


class Accelerator(TorchDispatchMode):
    """While active, DEVICE holds values. `reads` lists the lines at which the host would have waited for it.

    `fetched` counts the bytes that have come back.

    With `float64=False` it refuses that dtype, as MPS does. `refused` lists those lines, in case the error was caught.
    """

    def __init__(self, float64=True):
        super().__init__()
        self.float64, self._readers = float64, _Readers()
        self.reads, self.refused, self.fetched = [], [], 0

    def __enter__(self):
        self._readers.__enter__()
        return super().__enter__()

    def __exit__(self, *failure):
        super().__exit__(*failure)
        self._readers.__exit__(*failure)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote = any(isinstance(tensor, Remote) for tensor in tensors)
        if not remote and kwargs.get("device") != DEVICE:
            return func(*args, **kwargs)
        stays = isinstance(args[0], Remote) if func is aten.copy_.default else kwargs.get("device") in (None, DEVICE)
        waits = not stays or bool(_WAITING & set(func.tags))
        if func in _INDEXING:  # positions may come from the host, and booleans on the device must be counted first
            tensors = [args[0], *args[2:3]]
            fills = len(tensors) == 2 and tensors[1].ndim == 0
            waits = not fills and any(isinstance(i, Remote) and i.dtype == torch.bool for i in args[1])
        if func not in _COPYING and any(tensor.ndim and not isinstance(tensor, Remote) for tensor in tensors):
            raise RuntimeError(f"{func} mixes the device with the host")
        if waits:
            self.reads.append(_place(func))
        plain, options = tree_map_only(Remote, lambda tensor: tensor.values_on_host, (args, kwargs))
        result = func(*plain, **{**options, **({"device": torch.device("cpu")} if "device" in options else {})})
        if not stays:
            self.fetched += result.nbytes
            return result
        if not self.float64 and any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves(result)):
            self.refused.append(_place(func))
            raise TypeError("this device has no float64")
        return return_and_correct_aliasing(func, args, kwargs, tree_map_only(torch.Tensor, Remote, result))


def _place(func):
    line = next((f for f in reversed(traceback.extract_stack()) if "/ccle_torch/" in f.filename), None)
    return f"{func} in {line and line.name}: {line and line.line}"


def on_device(model):
    """Move a module's tensors to DEVICE, within `Accelerator`. Parameters become buffers."""
    for module in model.modules():
        for name, values in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]:
            delattr(module, name)
            module.register_buffer(name, values.detach().to(DEVICE))
        if hasattr(module, "_device"):
            module._device = DEVICE
    return model


class OnDevice(SingleDeviceStrategy):
    """Runs a model that is already `on_device`, and leaves it there."""

    def __init__(self):
        super().__init__(DEVICE)

    def setup_environment(self):
        pass

    def model_to_device(self):
        pass

    def teardown(self):
        pass


class DeviceOnlyReduction(SingleDeviceStrategy):
    """Claims a second rank, and like NCCL reduces only what is on the model's device. `reduced` counts the calls."""

    def __init__(self):
        super().__init__()
        self.world_size, self.is_distributed, self.reduced = 2, True, 0

    def reduce(self, tensor, *_, **__):
        if tensor.device != self.lightning_module.device:
            raise RuntimeError(f"no backend for a tensor on {tensor.device}")
        self.reduced += 1
        return tensor
