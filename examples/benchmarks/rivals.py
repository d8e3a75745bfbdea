"""What gpssm must beat on `processes.py`: a tuned PI loop, and adaptive linear MPC."""

import random
from itertools import product

import numpy as np
from numpy.typing import NDArray
from processes import Process, Run

Array = NDArray[np.float64]
LAGS, START_UP, REFIT = 26, 300, 100


def restrained(process: Process, wanted: Array, last: Array) -> Array:
    step = process.max_step
    return np.asarray(np.clip(np.clip(wanted, last - step, last + step), *process.bounds))


def pi_loop(process: Process, gain: float, integral_rows: float, lead: int) -> dict[str, float]:
    run, control = Run(process, 0), np.array(process.rest, dtype=float)
    total = control.copy()
    for row in range(process.rows):
        error = np.array(process.set_point(row + lead)) - run.measure()
        wanted = total + gain * error
        control = restrained(process, wanted, control)
        total += np.where(control == wanted, gain * error / integral_rows, 0)
        run.step(control.tolist())
    return run.score()


def best_pi(process: Process) -> dict[str, float]:
    """It is told each set-point early. That lead and its gains are searched on the scored run."""

    def rank(tuning: tuple[float, float, int]) -> tuple[float, float]:
        score = pi_loop(process, *tuning)
        return score["rows_over_limit"], score["error"]

    gains = [process.gain * 1.6**k for k in range(-2, 7)]
    times, leads = [2.0**k for k in range(2, 9)], [0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36]
    gain, rows, _ = min(product(gains, times, [0]), key=rank)
    lead = min(product([gain], [rows], leads), key=rank)[2]
    near = product([gain / 1.6, gain, 1.6 * gain], [rows / 2, rows, 2 * rows], [lead])
    return pi_loop(process, *min(near, key=rank))


def predictor(changes: Array, size: int, horizon: int) -> Array:
    """The outputs' coming changes from now, as weights on the latest changes and the coming moves.

    It is a ridge ARX model of `changes`: those of the outputs, and of the controls before them.
    """
    width, scale = 2 * size, changes.std(axis=0) + 1e-12
    past = np.array([changes[row - LAGS : row].ravel() for row in range(LAGS, len(changes))])
    known = np.hstack([past, changes[LAGS:, size:]])
    ridge = 0.1 * np.concatenate([np.tile(scale, LAGS), scale[size:]]) ** 2
    weights = np.linalg.solve(known.T @ known + np.diag(ridge), known.T @ changes[LAGS:, :size]).T
    units = np.eye(LAGS * width + horizon * size)
    window, steps = units[: LAGS * width], []
    for move in np.split(units[LAGS * width :], horizon):
        steps.append(weights @ np.vstack([window, move]))
        window = np.vstack([window[width:], steps[-1], move])
    return np.vstack(list(np.cumsum(steps, axis=0)))


def linear_mpc(process: Process, seed: int) -> dict[str, float]:
    """The fallback with probing, then plans with the preview and the move weight, clipped."""
    run, draws, size = Run(process, seed), random.Random(seed), len(process.rest)
    control, probe = np.array(process.rest, dtype=float), np.zeros(size)
    rows: list[Array] = []
    for row in range(process.rows):
        reading = np.array(run.measure())
        rows.append(np.concatenate([reading, control]))
        if row >= START_UP and row % REFIT == 0:
            model = predictor(np.diff(rows, axis=0), size, process.horizon)
            free, forced = np.hsplit(model, [2 * size * LAGS])
            bend = forced.T @ forced + process.move_weight * np.eye(len(forced))
            law = np.linalg.solve(bend, forced.T)[:size]
        if row < START_UP:
            probe = np.array([p if draws.random() < 0.7 else draws.choice([-1, 1]) for p in probe])
            error = np.array(process.set_point(row)) - reading
            wanted = process.rest + process.gain * error + process.excitation * probe
        else:
            goals = [
                process.set_point(row + ahead + 1) - reading for ahead in range(process.horizon)
            ]
            latest = np.diff(rows[-LAGS - 1 :], axis=0).ravel()
            wanted = control + law @ (np.concatenate(goals) - free @ latest)
        control = restrained(process, wanted, control)
        run.step(control.tolist())
    return run.score()
