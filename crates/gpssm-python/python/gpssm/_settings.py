"""From keywords to the keys of a config."""

import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np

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
    every = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if any(isinstance(name, float | np.floating | np.ndarray) for name in every):
        raise InputError(
            "`inputs` and `outputs` are the columns' names; give arrays as one pair, "
            "as in gpssm.fit((u, y))"
        )
    return [str(name) for name in every]


def columns(inputs: Columns, outputs: Columns, time: str | None) -> dict[str, Any]:
    """The keys that the command's flags of the same names set."""
    return {"data": {"inputs": listed(inputs), "outputs": listed(outputs), "time": time}}


def names(layers: Layers, otherwise: Names) -> Names:
    """The inputs and the outputs that the layers name last."""
    tables = [layer["data"] for layer in layers if isinstance(layer.get("data"), Mapping)]

    def last(key: str, default: Sequence[str] | None) -> Sequence[str] | None:
        given = [data[key] for data in tables if data.get(key) is not None]
        return listed(given[-1]) if given else default

    return last("inputs", otherwise[0]), last("outputs", otherwise[1])


def seconds(period: float | timedelta | np.timedelta64 | None) -> Any:
    """A duration as a number. Anything else is left for the library to judge."""
    if isinstance(period, timedelta):
        return period.total_seconds()
    return period / np.timedelta64(1, "s") if isinstance(period, np.timedelta64) else period


def whole(name: str, value: Any) -> int:
    """A count of 1 or more."""
    if not hasattr(value, "__index__") or not 1 <= value < 2**31:
        raise InputError(f"`{name}` must be a whole number, 1 or more, and not {value!r}")
    return int(value)
