"""Fitting a model, and asking it."""

import json
import pathlib
import threading
from collections.abc import Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

from gpssm import _casadi, _logs, _native, _settings
from gpssm._errors import InputError
from gpssm._linear import LinearModel
from gpssm._listener import Listener
from gpssm._logs import Log, Names, Path
from gpssm._report import Report, Validation
from gpssm._settings import Columns, Config

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def fit(
    log: "Log | list[Log] | None" = None,
    inputs: Columns = None,
    outputs: Columns = None,
    *,
    time: str | None = None,
    period: float | timedelta | None = None,
    method: Literal["batch", "online", "recursive", "none"] | None = None,
    seed: int | None = None,
    config: Config | None = None,
    progress: bool = True,
    **tables: Any,
) -> "Model":
    """Learns a model, as `gpssm train` does. The same rows and seed give the same model.

    Args:
        log: A DataFrame, a dict of arrays, a pair of arrays `(u, y)`, an array whose columns are
            the inputs and then the outputs, or a path. Each of a list is a separate experiment.
            NaN is a missing reading. With none, the config's files or simulated plant are used.
        inputs: The columns that act on the plant. A row's act after its outputs are measured.
        outputs: The columns that are measured.
        time: The column of times. A DataFrame's index is that, if it holds dates or durations.
        period: The seconds between rows. A log that has times is resampled to it.
        method: How to learn. The default, `batch`, forecasts best.
        seed: The source of every random choice.
        config: A dict with the keys of a TOML config, or the path of one.
        progress: Whether a long fit shows its progress on standard error.
        **tables: Tables that override the config, such as `model={"delay": 3}`.

    Raises:
        InputError: If the log or a setting is at fault.
    """
    logs = [] if log is None else _logs.several(log)
    file, layers = _settings.split(config)
    layers += [tables, _settings.columns(inputs, outputs, time)]
    data = {"period": _settings.seconds(period)}
    layers.append({"data": data, "learn": {"method": method}, "seed": seed})
    given_inputs, given_outputs, given_time = _native.named_columns(file, layers)
    names: Names = (given_inputs or None, given_outputs or None)
    if logs:
        names = _logs.pair_names(logs[0], names)
        timed = _logs.time_index(logs[0]) if given_time is None else None
        layers.append(
            _settings.columns(
                None if given_inputs else names[0], None if given_outputs else names[1], timed
            )
        )
    with Listener("training" if progress else None) as listener:
        native, told = _native.Model.fit(_logs.native(logs, names), file, layers, listener)
    summary, report = json.loads(told)
    return Model(native, summary, Report(**report))


def load(path: Path) -> "Model":
    """Reads a model file, or the folder that holds one, as Python or the command saved it."""
    with Listener() as listener:
        return Model(_native.Model.load(path, listener))


class Model:
    """A learned plant. `fit`, `load` and `Controller.model` give one. It can be pickled.

    Its methods read later logs as its own were read. They take `inputs`, `outputs` and `time` where
    the columns have other names, with `time=""` for a log that has no times, and `data` for any
    other key of that table.
    """

    summary: dict[str, Any] | None
    """What the command's `--json` gives for the fit or the update that made it, if one did."""

    def __init__(
        self,
        native: _native.Model,
        summary: dict[str, Any] | None = None,
        report: Report | None = None,
    ) -> None:
        self._updating = threading.Lock()
        self._become(native, summary, report)

    def _become(
        self, native: _native.Model, summary: dict[str, Any] | None, report: Report | None
    ) -> None:
        self._native, self.summary, self._report = native, summary, report
        self._facts: dict[str, Any] = json.loads(native.describe())

    @property
    def inputs(self) -> list[str]:
        """The inputs' names, any disturbances included."""
        return list(self._facts["setup"]["inputs"])

    @property
    def disturbances(self) -> list[str]:
        """The inputs that are only measured, and that a controller will not set."""
        return list(self._facts["disturbances"])

    @property
    def outputs(self) -> list[str]:
        """The outputs' names."""
        return list(self._facts["setup"]["outputs"])

    @property
    def dt(self) -> float | None:
        """The time between rows, if the config or the log gave one."""
        period: float | None = self._facts["period"]
        return period

    @property
    def description(self) -> dict[str, Any]:
        """What it has learned, as `gpssm inspect --json` has it: `constants`, `structure`…"""
        return dict(self._facts["model"])

    @property
    def report(self) -> Report:
        """The report of its fit. After `load` or `update`, only of its dynamics and structure."""
        if self._report is None:
            with Listener() as listener:
                self._report = Report(**json.loads(self._native.report(listener))[1])
        return self._report

    def plot(self, *kinds: str) -> "Figure":
        """Draws the report's plots with Matplotlib: all, or kinds such as `forecast`, `step`."""
        return self.report.plot(*kinds)

    def _later(
        self, logs: "list[Log]", *layers: dict[str, Any], is_forecast: bool = False
    ) -> tuple[list[_native.Log], _settings.Layers]:
        names = _settings.names(list(layers), (self.inputs, self.outputs))
        return _logs.native(logs, names, is_forecast), list(layers)

    def predict(
        self,
        log: Log,
        ahead: int = 1,
        propagate: Literal["samples", "mean"] = "samples",
        *,
        states: bool = False,
        inputs: Columns = None,
        outputs: Columns = None,
        time: str | None = None,
        data: Mapping[str, Any] | None = None,
        progress: bool = True,
    ) -> "pd.DataFrame":
        """Predicts each row of a log from the rows before it, as `gpssm predict` does.

        Where the outputs are NaN, that is a free run: a simulation from the inputs alone.

        Args:
            log: As for `fit`. With the inputs alone, it is a free run from an unknown state.
            ahead: Row t is predicted from the outputs up to row t − `ahead`.
            propagate: Whether a free run samples rollouts, or follows the mean alone.
            states: Whether to add each state's mean and standard deviation.

        Returns:
            `<output>_mean` and `<output>_sd`, and the log's time column, under the log's index.
            Without pandas it is a dict of arrays.
        """
        if propagate not in ("samples", "mean"):
            raise InputError(f"`propagate` must be 'samples' or 'mean', and not {propagate!r}")
        wanted = (_settings.whole("ahead", ahead), propagate == "mean", bool(states))
        [rows], layers = self._later(
            [log], {"data": data}, _settings.columns(inputs, outputs, time), is_forecast=True
        )
        with Listener("predicting" if progress else None) as listener:
            found, times = self._native.predict(rows, wanted, layers, listener)
        columns: dict[str, Any] = dict(found)
        if times is not None:
            columns[times[0]] = _logs.times(*times, log)
        return _logs.table(columns, log)

    def validate(
        self,
        log: "Log | list[Log]",
        ahead: int = 10,
        *,
        inputs: Columns = None,
        outputs: Columns = None,
        time: str | None = None,
        data: Mapping[str, Any] | None = None,
        progress: bool = True,
    ) -> Validation:
        """Scores it on other logs: one row ahead, `ahead` rows ahead, and in a free run."""
        logs, layers = self._later(
            _logs.several(log), {"data": data}, _settings.columns(inputs, outputs, time)
        )
        with Listener("validating" if progress else None) as listener:
            text, told = self._native.validate(
                logs, _settings.whole("ahead", ahead), layers, listener
            )
        summary, report = json.loads(told)
        return Validation(summary["outputs"], summary["rows"], Report(**report), text)

    def update(
        self,
        rows: Log,
        *,
        new_experiment: bool = False,
        force: bool = False,
        inputs: Columns = None,
        outputs: Columns = None,
        time: str | None = None,
        progress: bool = True,
        **tables: Any,
    ) -> "Model":
        """Goes on learning, as `gpssm update` does, and returns this same model.

        If it fails or is interrupted, the model stays as it was. Threads take turns.

        Args:
            rows: Those that follow the model's last, or one as a dict of numbers. With times, any
                that it has seen are skipped.
            new_experiment: Whether they start afresh instead.
            force: Whether to keep what is learned even if it makes the model worse.
            **tables: Keys that may change, such as `learn={"forgetting_time": 600}`.

        Raises:
            Error: If the rows make the model worse.
        """
        [log], layers = self._later([rows], tables, _settings.columns(inputs, outputs, time))
        wanted = (bool(new_experiment), bool(force))
        with Listener("updating" if progress else None) as listener, self._updating:
            native, summary = self._native.update(log, wanted, layers, listener)
            self._become(native, json.loads(summary), None)
        return self

    def linearize(self, at: Mapping[str, float] | None = None) -> LinearModel:
        """The linear model at a steady state, as `gpssm linearize` gives it.

        Args:
            at: Values of inputs, which are otherwise at their training means. It may also name
                states to search from.
        """
        try:
            point = [
                (str(name), float(value)) for name, value in dict({} if at is None else at).items()
            ]
        except (TypeError, ValueError) as error:
            raise InputError(f"`at` must give a number for each name: {error}") from error
        with Listener() as listener:
            return LinearModel._from(json.loads(self._native.linearize(point, listener)))

    def to_casadi(self, variance: bool = False, drift: bool = False) -> tuple[Any, ...]:
        """The whole nonlinear model as CasADi functions: x′ = step(x, u) and y = read(x, u).

        They are in the log's units, and x is the state of `linearize`, dead time included.

        Args:
            variance: Whether to return a third function too: the GP's variance of each entry of x′.
            drift: Whether x ends with the model's drifting loads, if it has any. Otherwise they are
                held at their training means, as in `linearize`, and you are warned.
        """
        with Listener() as listener:
            found = json.loads(self._native.symbolic(bool(variance), bool(drift), listener))
            if found["held"]:
                listener.warn(
                    f"the drifting loads {found['held']} are held at their training means, so "
                    "a forecast differs from that of `predict`; drift=True makes them states"
                )
        results = {"step": "x_next", "read": "y"} | ({"variance": "v"} if variance else {})
        sizes = (found["states"], len(self.inputs))
        return tuple(
            _casadi.function(name, result, found[name], sizes) for name, result in results.items()
        )

    def to_c(self, folder: Path = ".", name: str = "model") -> list[pathlib.Path]:
        """Writes `name.h` and `name.c`, as `gpssm export --to c` does, and returns their paths."""
        with Listener() as listener:
            return [pathlib.Path(path) for path in self._native.export_c(name, folder, listener)]

    def save(self, path: Path) -> None:
        """Writes the model file, atomically. In a folder that exists, it is `model.json`.

        It replaces a model that is there, and no other file.
        """
        with Listener() as listener:
            self._native.save(path, listener)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._native.encode(), self.summary, self._report)

    def __repr__(self) -> str:
        learned = self.description
        kind = "with a GP" if learned["uses_gp"] else "with no GP"
        return (
            f"<gpssm.Model from {self.inputs} to {self.outputs}: "
            f"{len(learned['states'])} states, {kind}, from {learned['rows']} rows>"
        )

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def _unpickle(file: bytes, summary: dict[str, Any] | None, report: Report | None) -> Model:
    return Model(_native.Model.decode(file), summary, report)
