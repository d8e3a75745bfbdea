"""From tables, arrays and paths to the library's logs, and from its columns back to a table."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpssm import _native
from gpssm._errors import InputError
from gpssm._listener import Listener

if TYPE_CHECKING:
    import pandas as pd

Array: TypeAlias = NDArray[np.float64]
Path: TypeAlias = str | os.PathLike[str]
Pair: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
Log: TypeAlias = "Path | pd.DataFrame | Mapping[str, Any] | NDArray[Any] | Pair"
# The inputs' and the outputs' names, as far as they are known.
Names: TypeAlias = tuple[Sequence[str] | None, Sequence[str] | None]
Named: TypeAlias = list[tuple[str, Any]]


def several(logs: "Log | list[Log]") -> "list[Log]":
    """Each of a list is a separate experiment."""
    if isinstance(logs, list) and not logs:
        raise InputError("the list of logs is empty")
    return logs if isinstance(logs, list) else [logs]


def _is_frame(log: object) -> bool:
    return hasattr(log, "columns") and hasattr(log, "index")


def _is_pair(log: object) -> bool:
    return isinstance(log, tuple) and len(log) == 2


def _index(log: Any) -> Any:
    """That of a pandas table, or of the first in a pair."""
    indexes = (getattr(part, "index", None) for part in (log if _is_pair(log) else [log]))
    return next((index for index in indexes if hasattr(index, "nlevels")), None)


def _levels(log: Any) -> Named:
    """The levels of its index that have a name or hold times."""
    index, levels = _index(log), []
    for place in range(0 if index is None else index.nlevels):
        level = index.get_level_values(place)
        level = level.to_timestamp() if hasattr(level, "to_timestamp") else level
        if level.name is not None or level.dtype.kind in "mM":
            levels.append(("time" if level.name is None else str(level.name), level))
    return levels


def time_index(log: Any) -> str | None:
    """What the index is called as a column, if it holds times."""
    return next((name for name, level in _levels(log) if level.dtype.kind in "mM"), None)


def _array(name: str, values: Any) -> NDArray[Any]:
    """With NaN where it is masked."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` is no array: {error}") from error


def _cells(name: str, values: Any) -> Array | list[str]:
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        # With its zone it is an instant, which no change of the clocks disturbs.
        instants = np.asarray(values, dtype="datetime64[ns]")
        return list(np.datetime_as_string(instants, timezone="UTC"))
    array = _array(name, values)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim != 1:
        raise InputError(
            f"column `{name}` needs one value for each row, but has the shape {array.shape}"
        )
    if array.dtype.kind in "biuf":
        return np.array(array, dtype=np.float64, order="C")
    if array.dtype.kind == "m":
        return [f"{seconds!r} s" for seconds in (array / np.timedelta64(1, "s")).tolist()]
    if array.dtype.kind == "M":
        return list(np.datetime_as_string(array))
    if array.dtype.kind == "c":
        # In brackets, or `2j` would be a number with a unit.
        return [f"({cell.real}{cell.imag:+}j)" for cell in array]
    return [
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in array
    ]


def _side(given: Any, names: Sequence[str] | None, letter: str) -> Named:
    """The columns of an array with a row for each sample. Those of pandas go by their own names."""
    if given is None:
        return []
    array = _array(letter, given)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] > max(array.shape[0], len(names or ())):
        raise InputError(f"`{letter}` needs a row for each sample, but has the shape {array.shape}")
    count = array.shape[1]
    own = list(getattr(given, "columns", [getattr(given, "name", None)]))
    is_named = all(isinstance(name, str) for name in own)
    if is_named and (names is None or sorted(own) == sorted(names)):
        names = own
    elif names is None:
        names = [letter] if count == 1 else [f"{letter}{k + 1}" for k in range(count)]
    if len(names) != count:
        raise InputError(f"`{letter}` needs a column for each of {list(names)}, but has {count}")
    return list(zip(names, array.T, strict=True))


def pair_names(log: Any, names: Names) -> Names:
    """The names, with those of a pair of arrays made up where they are not given."""
    if not _is_pair(log):
        return names
    sides = (_side(*side) for side in zip(log, names, "uy", strict=True))
    inputs, outputs = ([name for name, _ in side] for side in sides)
    return names[0] or inputs, names[1] or outputs


def _entries(log: Any, wanted: list[str]) -> Named:
    """A mapping's columns, without the settings that may lie beside them. It may be one row."""
    entries = [(str(name), values) for name, values in log.items()]
    if all(
        values is None or not np.iterable(values) or np.isscalar(values) for _, values in entries
    ):
        return [(name, [value]) for name, value in entries]

    def is_column(name: str, values: Any) -> bool:
        with suppress(InputError):
            return sum(size != 1 for size in _array(name, values).shape) == 1
        return False

    return [entry for entry in entries if entry[0] in wanted or is_column(*entry)]


def _own_columns(log: Any, names: Names) -> Named:
    inputs, outputs = (list(side or ()) for side in names)
    if _is_frame(log):
        return [(str(name), values) for name, values in log.items()]
    if isinstance(log, Mapping):
        return _entries(log, inputs + outputs)
    if _is_pair(log):
        return _side(log[0], names[0], "u") + _side(log[1], names[1], "y")
    if isinstance(log, np.ndarray) and log.dtype.names:
        return [(name, log[name]) for name in log.dtype.names]
    if isinstance(log, np.ndarray):
        has_inputs_alone = (log.shape[1:] or (1,)) == (len(inputs),)
        return _side(log, inputs if has_inputs_alone else inputs + outputs, "log")
    raise InputError(
        "a log is a DataFrame, a dict of arrays, an array, a pair of arrays (u, y) or a path, "
        f"and not of the type {type(log).__name__}"
    )


def _columns(log: Any, names: Names, is_forecast: bool) -> list[tuple[str, Array | list[str]]]:
    columns = [(name, _cells(name, values)) for name, values in _own_columns(log, names)]
    own = [name for name, _ in columns]
    # Beside any other column, an absent output is more likely a slip of its name.
    if is_forecast and own and set(own) == set(names[0] or ()):
        columns += [(name, np.full(len(columns[0][1]), np.nan)) for name in names[1] or ()]
    return columns + [
        (name, _cells(name, level)) for name, level in _levels(log) if name not in own
    ]


def native(logs: "list[Log]", names: Names, is_forecast: bool = False) -> list[_native.Log]:
    """The logs as the library reads them. Arrays with no names of their own take the `names`.

    A log that `is_forecast` may hold the inputs alone.
    """

    def one(place: int, log: Log) -> _native.Log:
        if isinstance(log, str | os.PathLike):
            return _native.Log.file(log)
        name = f"log[{place}]" if len(logs) > 1 else "the log"
        return _native.Log.table(name, _columns(log, names, is_forecast))

    return [one(place, log) for place, log in enumerate(logs)]


def columns(
    log: Log, *, time: str | None = None, data: Mapping[str, Any] | None = None
) -> "pd.DataFrame":
    """Lists what a log holds, as `gpssm columns` does: its columns, tags or topics' fields.

    Args:
        log: As for `fit`.
        time: The column of times, if that is not plain to see.
        data: Further keys of that table, such as `sheet` or `time_unit`.

    Returns:
        Each one's `name` and `sheet`, its number of `values`, their `period` in seconds, their
        `range`, and any `note`. Without pandas it is a dict of lists.
    """
    [source] = native([log], (None, None))
    with Listener() as listener:
        found = json.loads(source.columns([{"data": data}, {"data": {"time": time}}], listener))
    keys = ("name", "sheet", "values", "period", "range", "note")
    return table({key: [column[key] for column in found] for key in keys})


def table(columns: dict[str, Any], like: Any = None) -> "pd.DataFrame":
    """A DataFrame, with the index of the log that it is `like`. Without pandas, the dict itself."""
    try:
        import pandas as pd
    except ImportError:
        return columns  # type: ignore[return-value]
    frame, index = pd.DataFrame(columns), _index(like)
    if index is not None and len(index) == len(frame):
        frame.index = index
    return frame


def times(name: str, cells: list[str], log: Any) -> Any:
    """A forecast's time column: the log's own values if it is in memory, or else its cells."""
    is_named = _is_frame(log) or isinstance(log, Mapping)
    own = dict(_levels(log) + (_own_columns(log, (None, None)) if is_named else [])).get(name)
    if own is not None and np.shape(own) == (len(cells),):
        return getattr(own, "array", own)
    for kind in (np.int64, np.float64):
        with suppress(ValueError, OverflowError):
            return np.array(cells).astype(kind)
    return np.array(cells)
