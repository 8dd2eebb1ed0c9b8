"""Finding things by key or name in batches, outputs and models, with errors that say what is there."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from torch import Tensor, nn

from ccle_torch.integration.reading.structures import describe

Function: TypeAlias = Callable[..., Any]
Picker: TypeAlias = int | str | Function | None

_LISTED_LAYERS = 30  # a few lines of an error message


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
    """Find the submodule or method at a dotted path."""
    found: Any = model
    for part in name.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        layers = [path for path, _ in model.named_modules() if path]
        if len(layers) > _LISTED_LAYERS:
            layers[_LISTED_LAYERS:] = ["..."]
        builtin = '"auto", "input", "prediction", None, ' if option == "features" else ""
        raise ValueError(
            f"`{option}={name!r}` names nothing in {type(model).__name__}. Give {builtin}a method's name, or one of "
            f"its layers: {', '.join(layers)}."
        )
    return found


def function(model: nn.Module, option: str, value: Any) -> Function:
    return find(model, option, value) if isinstance(value, str) else value
