"""From keywords to the keys of a config."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from gpssm._errors import InputError
from gpssm._logs import Names, Path

Config: TypeAlias = Mapping[str, Any] | Path
Columns: TypeAlias = str | Iterable[Any] | None
Layers: TypeAlias = list[dict[str, Any]]


def split(config: Config | None) -> tuple[Path | None, Layers]:
    """A config as its file, or as its keys."""
    if config is None or isinstance(config, str | os.PathLike):
        return config, []
    if not isinstance(config, Mapping):
        raise InputError(
            f"a config is a dict or a path, and not of the type {type(config).__name__}"
        )
    return None, [dict(config)]


def listed(names: Columns) -> list[str] | None:
    """One name, or several."""
    if names is None:
        return None
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    return [str(names)] if is_one else [str(name) for name in names]


def columns(inputs: Columns, outputs: Columns, time: str | None) -> dict[str, Any]:
    """The keys that the command's flags of the same names set."""
    return {"data": {"inputs": listed(inputs), "outputs": listed(outputs), "time": time}}


def given(layers: Layers, key: str) -> Any:
    """The last value that the layers give to a key of `[data]`."""
    tables = [layer["data"] for layer in layers if isinstance(layer.get("data"), Mapping)]
    return next((data[key] for data in reversed(tables) if data.get(key) is not None), None)


def names(layers: Layers, otherwise: Names = (None, None)) -> Names:
    """The inputs and the outputs that the layers name."""
    inputs, outputs = (listed(given(layers, key)) for key in ("inputs", "outputs"))
    return otherwise[0] if inputs is None else inputs, otherwise[1] if outputs is None else outputs


def whole(name: str, value: Any) -> int:
    """A count of 1 or more."""
    if not hasattr(value, "__index__") or not 1 <= value < 2**31:
        raise InputError(f"`{name}` must be a whole number, 1 or more, and not {value!r}")
    return int(value)
