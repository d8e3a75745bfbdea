#!/usr/bin/env python3
"""Processes to control, each with the config that an engineer would write first.

    python3 processes.py NAME SCORE_FILE

serves one to `gpssm run`, and writes its score when its input closes.
"""

import json
import math
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean

Row = list[float]
PREVIEW = 60
# The inputs as they were sent so many rows ago.
Sent = Callable[[int], Row]
# The rates of change, from the state, those inputs and the row.
Rates = Callable[[Row, Sent, int], Row]


@dataclass
class Process:
    """Its outputs are its first states, unless `read` says otherwise. Time is in rows."""

    rates: Rates
    start: Row
    rest: Row
    """The controls before the first row."""
    set_points: list[Row]
    hold: int
    noise: float
    bounds: tuple[float, float]
    max_step: float
    limit: float
    move_weight: float
    horizon: int
    gain: float
    """The fallback is `rest` plus this times each output's error."""
    excitation: float
    rows: int = 1500
    read: Callable[[Row], Row] | None = None

    def set_point(self, row: int) -> Row:
        return self.set_points[row // self.hold % len(self.set_points)]

    def fallback(self, readings: Row, row: int) -> Row:
        errors = self.errors(readings, row)
        return [rest + self.gain * error for rest, error in zip(self.rest, errors, strict=True)]

    def errors(self, outputs: Row, row: int) -> Row:
        return [goal - y for goal, y in zip(self.set_point(row), outputs, strict=False)]

    def config(self, command: list[str]) -> str:
        places = range(len(self.rest))
        limited = places if self.limit < math.inf else []
        inputs, outputs, goals = (json.dumps([f"{x}{i}" for i in places]) for x in "uyr")
        lines = [
            f"data = {{ inputs = {inputs}, outputs = {outputs}, references = {goals} }}",
            f"plant.command = {json.dumps(command)}",
            f"run.rows = {self.rows}",
            "[cost]",
            'state = "' + " + ".join(f"(y{i} - r{i})^2" for i in places) + '"',
            f"move_weight = {self.move_weight}",
            *(f"limits.y{i} = {{ max = {self.limit}, risk = 0.01 }}" for i in limited),
            f"[control]\nhorizon = {self.horizon}\nexecute = 1",
            f"min = {self.bounds[0]}\nmax = {self.bounds[1]}\nmax_step = {self.max_step}",
            *(f'fallback.u{i} = "{self.rest[i]} + {self.gain}*(r{i} - y{i})"' for i in places),
            f"excitation = {self.excitation}",
        ]
        return "\n".join(lines) + "\n"


class Run:
    """A process under way."""

    def __init__(self, process: Process, seed: int) -> None:
        self.process, self.random, self.state = process, random.Random(seed), list(process.start)
        self.controls: list[Row] = []
        self.truths: list[Row] = []

    def outputs(self) -> Row:
        read = self.process.read
        return read(self.state) if read else self.state[: len(self.process.rest)]

    def measure(self) -> Row:
        return [y + self.random.gauss(0, self.process.noise) for y in self.outputs()]

    def step(self, control: Row) -> None:
        row = len(self.controls)
        self.truths.append(self.outputs())
        self.controls.append(control)

        def sent(ago: int) -> Row:
            return self.controls[row - ago] if ago <= row else self.process.rest

        for _ in range(10):
            rates = self.process.rates(self.state, sent, row)
            self.state = [x + 0.1 * rate for x, rate in zip(self.state, rates, strict=True)]

    def errors(self) -> Row:
        return [fmean(map(abs, self.process.errors(y, row))) for row, y in enumerate(self.truths)]

    def score(self) -> dict[str, float]:
        """The mean error and move over the last two thirds, and the breaches over the whole run."""
        process, first = self.process, self.process.rows // 3
        # The parting control is not bound by the largest move.
        controls = self.controls[: process.rows]
        moves = [max(map(lambda a, b: abs(a - b), *pair)) for pair in pairwise(controls)]
        errors = self.errors()
        return {
            "error": fmean(errors[first:] or errors),
            "moves": fmean(moves[first:] or [0]),
            "rows_over_limit": sum(max(truth) > process.limit for truth in self.truths),
            "moves_too_large": sum(move > process.max_step * 1.000001 for move in moves),
        }


def tanks(x: Row, sent: Sent, row: int) -> Row:
    """Johansson's four tanks: each pump feeds one lower tank, and the other by an upper one."""
    flow, (a, b) = [0.1 * math.sqrt(max(level, 0)) for level in x], sent(0)
    leak = 0.2 * flow[0] if row > 1000 else 0
    lower = [0.065 * a + flow[2] - flow[0] - leak, 0.06 * b + flow[3] - flow[1]]
    return [2 * rate for rate in [*lower, 0.04 * b - flow[2], 0.035 * a - flow[3]]]


def level(x: Row, sent: Sent, row: int) -> Row:
    """A drum behind a slow valve and four rows of pipe. It integrates, and its draw changes."""
    draw = [50, 58, 44][row // 430 % 3]
    return [0.02 * (x[1] - draw), (sent(4)[0] - x[1]) / 3]


def servo(x: Row, sent: Sent, row: int) -> Row:
    """A load on a springy shaft, driven by a motor with dry friction."""
    twist = x[2] - x[0]
    drive = 0.02 * sent(0)[0] - 0.25 * x[3] - 0.002 * math.tanh(50 * x[3]) - 0.05 * twist
    return [x[1], 0.12 * twist - 0.06 * x[1], x[3], drive]


def boiler(x: Row, sent: Sent, row: int) -> Row:
    """A slow path and a quick one that opposes it, so that the output first goes the wrong way."""
    feed = sent(1)[0]
    return [(2 * feed * (1 + 0.1 * feed) + 0.3 * (row > 900) - x[0]) / 20, (0.7 * feed - x[1]) / 3]


def column(x: Row, sent: Sent, row: int) -> Row:
    """Wood and Berry's distillation column, whose four paths have four dead times."""
    feed = 0.1 * (row > 950)
    paths = [(12.8, 16.7, sent(1)[0] + feed), (18.9, 21, sent(3)[1])]
    paths += [(-6.6, 10.9, sent(7)[0]), (-19.4, 14.4, sent(3)[1])]
    return [(gain * u - state) / lag for (gain, lag, u), state in zip(paths, x, strict=True)]


def acid(x: Row, sent: Sent, row: int) -> Row:
    """A mixing tank whose pH probe reads a steep curve of the excess of base."""
    ph = 7 + 1.6 * math.asinh(4 * x[1])
    return [(ph - x[0]) / 3, (sent(2)[0] / 50 - 1 - 0.1 * (row > 1100) - x[1]) / 12]


def magnet(x: Row, sent: Sent, row: int) -> Row:
    """A ball that hangs under a magnet, in oil. It is unstable at every height."""
    pull = (sent(0)[0] / (2 - 0.1 * x[0])) ** 2
    return [x[1], 0.3 * (pull - 1 - 0.05 * (row > 1000)) - 0.7 * x[1]]


def single(*values: float) -> list[Row]:
    return [[value] for value in values]


# fmt: off
PROCESSES = {
    "tanks": Process(
        tanks, [11, 9, 1.44, 1.1], [3.1, 3.1], [[11, 9], [14, 9], [14, 13], [9, 11], [12, 8]],
        hold=150, noise=0.03, bounds=(0, 8), max_step=1, limit=18, move_weight=0.3, horizon=30,
        gain=0.4, excitation=0.6,
    ),
    "level": Process(
        level, [50, 50], [50], single(50, 60, 45, 66, 52),
        hold=160, noise=0.1, bounds=(0, 100), max_step=10, limit=75, move_weight=0.05, horizon=40,
        gain=1.5, excitation=10,
    ),
    "servo": Process(
        servo, [0, 0, 0, 0], [0], single(0, 2, -1, 3, 0.5, -2),
        hold=90, noise=0.005, bounds=(-5, 5), max_step=2, limit=4, move_weight=0.02, horizon=30,
        gain=0.4, excitation=0.8,
    ),
    "boiler": Process(
        boiler, [0, 0], [0], single(0, 1, -0.8, 1.5, 0.4),
        hold=140, noise=0.02, bounds=(-2, 2), max_step=0.4, limit=2.5, move_weight=1, horizon=50,
        gain=0.5, excitation=0.4, read=lambda x: [x[0] - x[1]],
    ),
    "column": Process(
        column, [0, 0, 0, 0], [0, 0], [[0, 0], [1, 0], [1, 1], [-0.5, 0.5], [0.5, -1]],
        hold=150, noise=0.02, bounds=(-1, 1), max_step=0.1, limit=2.5, move_weight=20, horizon=40,
        gain=0.04, excitation=0.05, read=lambda x: [x[0] - x[1], x[2] - x[3]],
    ),
    "acid": Process(
        acid, [7, 0], [50], single(7, 8.5, 6, 9.5, 7.3, 5),
        hold=120, noise=0.02, bounds=(0, 100), max_step=10, limit=10.5, move_weight=0.01,
        horizon=30, gain=6, excitation=6,
    ),
    "magnet": Process(
        magnet, [0, 0], [2], single(0, 1.5, -1, 2.5, 0.5, -2),
        hold=100, noise=0.01, bounds=(0, 4), max_step=0.5, limit=5, move_weight=2, horizon=20,
        gain=0.5, excitation=0.1,
    ),
}
# fmt: on


def serve(process: Process, score_file: str) -> None:
    run = Run(process, 0)
    for line in sys.stdin:
        request = json.loads(line)
        if "reset" in request:
            run = Run(process, request["reset"]["seed"])
        else:
            run.step(request["u"])
        coming = [process.set_point(len(run.controls) + ahead) for ahead in range(PREVIEW)]
        print(json.dumps({"y": run.measure(), "r": list(zip(*coming, strict=True))}), flush=True)
    Path(score_file).write_text(json.dumps(run.score()))


if __name__ == "__main__":
    serve(PROCESSES[sys.argv[1]], sys.argv[2])
