"""Finding things by key or name in batches, outputs and models, with errors that say what is there."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

Function: TypeAlias = Callable[..., Any]
Picker: TypeAlias = int | str | Function | None

_INPUT_KEYS = ("x", "input", "inputs", "features", "image", "images", "data")
_TARGET_KEYS = ("y", "target", "targets", "label", "labels")


def leaves(values: Any) -> list[Any]:
    return [values] if isinstance(values, Tensor) else tree_leaves(values)


def cloned(values: Any) -> Any:
    return None if values is None else apply_to_collection(values, Tensor, Tensor.clone)


def unpack_by_convention(batch: Any, groups: Picker, labelled: bool) -> tuple[Any, Any]:
    if isinstance(batch, tuple | list):
        taken = groups % len(batch) if isinstance(groups, int) else None
        if len(items := [item for position, item in enumerate(batch) if position != taken]) == 2:
            return items[0], items[1]
    elif isinstance(batch, Mapping):
        targets = [key for key in batch if str(key).lower() in _TARGET_KEYS]
        others = [key for key in batch if key not in targets and key != groups]
        named = [key for key in others if str(key).lower() in _INPUT_KEYS] or others
        if len(named) == 1 and (len(targets) == 1 or not labelled):
            return batch[named[0]], batch[targets[0]] if labelled else None
    raise ValueError(
        f"Cannot tell the inputs from the target in a batch that is {describe(batch)}. Pass `unpack`: a pair of "
        "keys or indices, such as `unpack=(0, 2)`, or a function from the batch to (inputs, target)."
    )


def pick(option: str, picker: Any, container: Any) -> Any:
    if callable(picker):
        return picker(container)
    try:
        if isinstance(container, Tensor):
            raise TypeError
        by_attribute = isinstance(picker, str) and not isinstance(container, Mapping)
        return getattr(container, picker) if by_attribute else container[picker]
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(
            f"`{option}` asks for {picker!r} from {describe(container)}. Give one of its keys, or a function."
        ) from error


def find(model: nn.Module, option: str, name: str) -> Any:
    """The submodule or method at a dotted path."""
    found: Any = model
    for part in name.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        layers = [path for path, _ in model.named_modules() if path]
        builtin = '"input", "prediction", None, ' if option == "features" else ""
        raise ValueError(
            f"`{option}={name!r}` names nothing in {type(model).__name__}. Give {builtin}a method's name, or one of "
            f"its layers: {', '.join(layers[:30])}{', ...' if len(layers) > 30 else ''}."
        )
    return found


def function(model: nn.Module, option: str, value: Any) -> Function:
    return find(model, option, value) if isinstance(value, str) else value


def describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a dict with keys {list(value)}"
    size = f" of {len(value)} items" if isinstance(value, tuple | list) else ""
    return f"a {type(value).__name__}{size}"
