"""Controlling a plant while learning it."""

import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpssm import _logs, _native, _settings
from gpssm._errors import GpssmWarning, InputError
from gpssm._listener import Listener
from gpssm._logs import Array, Path
from gpssm._model import Model, load
from gpssm._settings import Config

if TYPE_CHECKING:
    import pandas as pd

# In the config's order, or by name.
Values: TypeAlias = ArrayLike | Mapping[str, Any] | None

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_native.note_fork)


@dataclass(frozen=True, eq=False)
class Run:
    """What happened in an environment."""

    returns: Array
    """The sum of each episode's rewards."""
    log: "pd.DataFrame" = field(repr=False)
    """A row for each step: its signals, `episode`, `reward`, `cost`, and who was the `controller`.
    `fit` reads it, with `data={"recording": "episode"}`."""


class Controller:
    """Controls a plant from inside your own loop, and learns it on the way.

    Each step waits for any learning and planning that is due, so a seed gives the same run every
    time. Under `run.real_time` those have their own threads, and a step takes microseconds.

    Args:
        config: A dict with the keys of a TOML config, or the path of one. `[plant]` is not used.
        model: A model to start from, or the path of one. It is copied, and does not change.
        **tables: Tables that override the config, such as `control={"horizon": 20}`.
    """

    def __init__(self, config: Config, model: Model | Path | None = None, **tables: Any) -> None:
        file, layers = _settings.split(config)
        if isinstance(model, Mapping):
            raise InputError(
                "`model` is a fitted model here; give the `[model]` table in the config"
            )
        start = model if model is None or isinstance(model, Model) else load(model)
        with Listener() as listener:
            native = None if start is None else start._native
            self._native = _native.Controller(file, [*layers, tables], native, listener)
        self._step = self._native.step

    def step(
        self,
        y: Values,
        r: Values = None,
        d: Values = None,
        *,
        u: Values = None,
        manual: bool = False,
    ) -> Array:
        """Takes a row's readings, and returns the controls to apply now.

        Args:
            y: The outputs. Here and below, NaN, None or a masked value is missing.
            r: The references. Each is a number, or a list of its present value and those to come.
            d: The measured disturbances, in the same way.
            u: The controls that really acted since the last step, if not those that were sent.
            manual: Whether an operator has the plant.

        Raises:
            InputError: If a value is of the wrong size or infinite, or if the control would be
                random without `control.random_start`. The step is then not taken.
            Error: If a reading is outside `run.trip`, or if a sensor is lost and no estimate of it
                is safe. Send `parting()` then.
        """
        controls, news = self._step(y, r, d, u, bool(manual))
        if news:
            for text in news:
                warnings.warn(text, GpssmWarning, stacklevel=2)
        return controls

    def reset(self) -> None:
        """The next step starts a new episode, from an unknown state. What was learned stays."""
        self._native.restart()

    def parting(self) -> Array | None:
        """The controls to leave the plant with: `control.parting`, or else the fallback's."""
        controls = self._native.parting()
        return None if controls is None else np.array(controls)

    @property
    def driver(self) -> str | None:
        """Who chose the last controls: `plan`, `fallback`, `random` or `manual`."""
        driver: str | None = json.loads(self._native.last()).get("driver")
        return driver

    @property
    def reason(self) -> str | None:
        """Why they did, such as `start-up`, `trusted` or `jam`."""
        reason: str | None = json.loads(self._native.last()).get("reason")
        return reason

    @property
    def advice(self) -> Array | None:
        """Under `control.advisory`, what a plan would have sent at the last step."""
        advice = json.loads(self._native.last()).get("advice")
        return None if advice is None else np.array(advice)

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the control so far, each with what to do about it."""
        return self._native.warnings()

    @property
    def model(self) -> Model:
        """A copy of the model, with every row so far. It waits for work that is under way."""
        with Listener() as listener:
            return Model(self._native.model(listener))

    def run(
        self,
        env: Any,
        episodes: int | None = None,
        rows: int | None = None,
        *,
        observe: Callable[[Any], Values] | None = None,
        r: Values = None,
        progress: bool = True,
    ) -> Run:
        """Controls a Gymnasium environment with continuous actions. Rewards are only recorded.

        With no fallback it starts with random controls, and needs no `control.random_start`.

        Args:
            env: The environment. Its action space must hold `control.min` and `control.max`.
            episodes: By default `run.episodes`.
            rows: The most steps in each. By default `run.rows`.
            observe: Makes the outputs from an observation. By default they are its entries.
            r: The references, as for `step`.
        """
        if not hasattr(env, "action_space"):
            raise InputError(
                f"`env` must be an environment, as gymnasium.make gives, and not {env!r}"
            )
        native, space = self._native, env.action_space
        episodes = native.length[0] if episodes is None else _settings.whole("episodes", episodes)
        rows = native.length[1] if rows is None else _settings.whole("rows", rows)
        if not hasattr(space, "low") or space.low.size != len(native.controls):
            raise InputError(f"the controls are {native.controls}, but the actions are {space}")
        returns, steps = np.zeros(episodes), []
        with Listener("running" if progress else None) as listener, _simulated(native):
            for episode in range(episodes):
                seen, _ = env.reset(seed=native.restart())
                for row in range(rows):
                    y = seen if observe is None else observe(seen)
                    controls, news = self._step(y, r, None, None, False)
                    for text in news or ():
                        warnings.warn(text, GpssmWarning, stacklevel=2)
                    readings = [y[name] for name in native.outputs] if isinstance(y, Mapping) else y
                    # An environment may use its observation's memory again.
                    signals = [*controls, *np.ma.array(readings, dtype=float).filled(np.nan).flat]
                    seen, reward, *ends, _ = env.step(_action(space, controls))
                    last = json.loads(native.last())
                    steps.append(
                        [*signals, episode + 1, float(reward), last["cost"], last["driver"]]
                    )
                    returns[episode] += reward
                    listener.progress((episode + row / rows) / episodes)
                    if any(ends):
                        break
        names = [*native.controls, *native.outputs]
        for name in ("episode", "reward", "cost", "controller"):
            names.append(f"run_{name}" if name in names else name)
        columns = zip(names, zip(*steps, strict=True), strict=True)
        return Run(returns, _logs.table({name: _column(cells) for name, cells in columns}))


@contextmanager
def _simulated(native: _native.Controller) -> Iterator[None]:
    native.set_simulated(True)
    try:
        yield
    finally:
        native.set_simulated(False)


def _column(cells: tuple[Any, ...]) -> Any:
    return np.array([np.nan if cell is None else cell for cell in cells])


def _action(space: Any, controls: Array) -> Any:
    action = np.array(controls, dtype=space.dtype).reshape(space.low.shape)
    if (action < space.low).any() or (action > space.high).any():
        raise InputError(
            f"the actions are from {space.low} to {space.high}, and the controls were {action}; "
            "set control.min and control.max within those"
        )
    return action
