"""From tables, arrays and paths to the library's logs, and from its columns back to a table."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpssm import _native
from gpssm._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Array: TypeAlias = NDArray[np.float64]
Path: TypeAlias = str | os.PathLike[str]
Pair: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
Log: TypeAlias = "Path | pd.DataFrame | Mapping[str, Any] | NDArray[Any] | Pair"
# The inputs' and the outputs' names, as far as they are known.
Names: TypeAlias = tuple[Sequence[str] | None, Sequence[str] | None]


def several(logs: "Log | list[Log]") -> "list[Log]":
    """Each of a list is a separate experiment."""
    if isinstance(logs, list) and not logs:
        raise InputError("the list of logs is empty")
    return logs if isinstance(logs, list) else [logs]


def _is_frame(log: object) -> bool:
    return hasattr(log, "columns") and hasattr(log, "index")


def time_index(log: Any) -> str | None:
    """What a DataFrame's index is called as a column, if it holds times."""
    if not _is_frame(log) or log.index.dtype.kind not in "mM":
        return None
    name = str(log.index.name or "time")
    return None if name in map(str, log.columns) else name


def _cells(name: str, values: Any) -> Array | list[str]:
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        # With its zone it is an instant, which no change of the clocks disturbs.
        instants = np.asarray(values, dtype="datetime64[ns]")
        return list(np.datetime_as_string(instants, timezone="UTC"))
    try:
        array = values.filled(np.nan) if np.ma.isMA(values) else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"column `{name}`: {error}") from error
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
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
    return [str(cell) for cell in array.astype(str)]


def _side(given: ArrayLike | None, names: Sequence[str] | None, letter: str) -> dict[str, Any]:
    """The columns of one of a pair of arrays, which has a row for each sample."""
    if given is None:
        return {}
    try:
        array = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{letter}` must be an array of numbers: {error}") from error
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] > max(array.shape[0], len(names or ())):
        raise InputError(f"`{letter}` needs a row for each sample, but has the shape {array.shape}")
    count = array.shape[1]
    if names is None:
        names = [letter] if count == 1 else [f"{letter}{k + 1}" for k in range(count)]
    if len(names) != count:
        raise InputError(f"`{letter}` needs a column for each of {list(names)}, but has {count}")
    return dict(zip(names, array.T, strict=True))


def pair_names(log: object, names: Names) -> Names:
    """The names, with those of a pair of arrays made up where they are not given."""
    if not isinstance(log, tuple) or len(log) != 2:
        return names
    return list(_side(log[0], names[0], "u")), list(_side(log[1], names[1], "y"))


def _columns(log: Any, names: Names) -> list[tuple[Any, Any]]:
    if _is_frame(log):
        index = time_index(log) or log.index.name
        return [*log.items(), *([(index, log.index)] if index not in (None, *log.columns) else [])]
    if isinstance(log, Mapping):
        return list(log.items())
    if isinstance(log, tuple) and len(log) == 2:
        columns = _side(log[0], names[0], "u") | _side(log[1], names[1], "y")
        rows = len(next(iter(columns.values()), ()))
        unmeasured = {name: np.full(rows, np.nan) for name in names[1] or ()}
        return list((unmeasured | columns).items())
    if isinstance(log, np.ndarray) and log.dtype.names:
        return [(name, log[name]) for name in log.dtype.names]
    if isinstance(log, np.ndarray):
        return list(_side(log, [*(names[0] or ()), *(names[1] or ())], "log").items())
    raise InputError(
        "a log is a DataFrame, a dict of arrays, an array, a pair of arrays (u, y) or a path, "
        f"and not of the type {type(log).__name__}"
    )


def native(logs: "list[Log]", names: Names) -> list[_native.Log]:
    """The logs as the library reads them. Arrays with no names of their own take the `names`."""

    def one(place: int, log: Log) -> _native.Log:
        if isinstance(log, str | os.PathLike):
            return _native.Log.file(log)
        columns = [(str(name), _cells(name, values)) for name, values in _columns(log, names)]
        return _native.Log.table(f"log[{place}]" if len(logs) > 1 else "the log", columns)

    return [one(place, log) for place, log in enumerate(logs)]


def table(columns: dict[str, Any], like: Any = None) -> "pd.DataFrame":
    """A DataFrame, with the index of the one that it is `like`. Without pandas, the dict itself."""
    try:
        import pandas as pd
    except ImportError:
        return columns  # type: ignore[return-value]
    frame = pd.DataFrame(columns)
    if _is_frame(like) and len(like) == len(frame):
        frame.index = like.index
    return frame


def times(name: str, cells: list[str], log: Any) -> Any:
    """A forecast's time column: the log's own values if it is in memory, or else its cells."""
    if _is_frame(log) or isinstance(log, Mapping):
        own = dict(_columns(log, (None, None))).get(name)
        if own is not None and len(own) == len(cells):
            return getattr(own, "array", own)
    for kind in (np.int64, np.float64):
        with suppress(ValueError, OverflowError):
            return np.array(cells).astype(kind)
    return np.array(cells)
