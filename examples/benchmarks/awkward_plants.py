"""Fresh draws of the awkward plants: other inputs, other noise, and a test free of noise."""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from random_plants import steps
from scoring import LEAD, Rows, Task

Inputs = Sequence[float]
Response = Callable[[list[Inputs]], list[float]]


@dataclass
class Case:
    limit: float
    """The most RMSE that passes."""
    constants: dict[str, float] = field(default_factory=dict)
    """The true ones, where a config gives equations."""


CASES = {
    "integrator": Case(0.05),
    "dead_time": Case(0.02),
    "feedthrough": Case(0.01),
    "spikes": Case(0.02),
    "sentinel": Case(0.02),
    "single_step": Case(0.05),
    "fan_on_heater": Case(1.0),
    "changed_plant": Case(0.03),
    "held_reading": Case(0.03),
    "input_spikes": Case(0.05),
    "open_window": Case(0.1),
    "lab_code": Case(0.03),
    "heater_constants": Case(0.3, {"capacity": 16, "loss": 0.09, "fan": 0.07, "sensor": 0.2}),
    "stiff_equations": Case(0.5, {"J": 2e-4, "b": 2e-4}),
}


def lags(inputs: list[Inputs], delay: int = 0, direct: float = 0, change: int = 0) -> list[float]:
    """Two lags with a gain of 2, which is 30% less before the row of a `change`."""
    first, second, outputs = 0.0, 0.0, []
    for row, (now,) in enumerate(inputs):
        outputs.append(second + direct * now)
        acting = inputs[row - delay][0] * (0.7 if row < change else 1) if row >= delay else 0
        first, second = 0.95 * first + 0.1 * acting, 0.8 * second + 0.2 * first
    return outputs


def level(inputs: list[Inputs]) -> list[float]:
    outputs = [0.0]
    for (flow,) in inputs[:-1]:
        outputs.append(outputs[-1] + 0.05 * flow)
    return outputs


def heater(inputs: list[Inputs]) -> list[float]:
    block, sensor, outputs = 25.0, 25.0, []
    for power, fan in inputs:
        outputs.append(sensor)
        for _ in range(200):
            block += 0.01 * (40 * power - (0.09 + 0.07 * fan) * (block - 25)) / 16
            sensor += 0.01 * 0.2 * (block - sensor)
    return outputs


def motor(inputs: list[Inputs]) -> list[float]:
    current, speed, outputs = 0.0, 0.0, []
    for (volts,) in inputs:
        outputs.append(speed)
        for _ in range(200):
            current += 5e-5 * (volts - 2 * current - 0.05 * speed) / 0.002
            speed += 5e-5 * (0.05 * current - 2e-4 * speed) / 2e-4
    return outputs


def as_rows(inputs: list[Inputs], outputs: list[float]) -> Rows:
    return [[f"{v:.7g}" for v in (*u, y)] for u, y in zip(inputs, outputs, strict=True)]


def draw_room(name: str, rng: random.Random) -> Task:
    """A heated room at ten minutes a row, with a faulty outdoor sensor or a daily draught."""

    def record(rows: int, is_test: bool) -> Rows:
        radiator, air, weather, inputs, outputs = 5.0, 17.0, 0.0, list[Inputs](), []
        draughts = {day + rng.randrange(140) for day in range(0, rows, 144)}
        for row, power in enumerate(steps(rng, rows, 25)):
            weather = 0.98 * weather + rng.gauss(0, 0.2)
            outdoors = 5 + 4 * math.sin(math.tau * row / 144) + weather
            inputs.append((0.5 + 0.5 * power, outdoors))
            outputs.append(air + rng.gauss(0, 0.05) * (not is_test or row < LEAD))
            is_open = (
                name == "open_window"
                and not is_test
                and not draughts.isdisjoint(range(row - 3, row + 1))
            )
            air += 0.07 * radiator - (0.025 + 0.08 * is_open) * (air - outdoors)
            radiator += 0.4 * (5 + 5 * power - radiator)
        for row in rng.sample(range(rows), 5) if name == "input_spikes" and not is_test else []:
            inputs[row] = (inputs[row][0], -127)
        return as_rows(inputs, outputs)

    return Task(["u1", "u2", "y"], record(1440, False), record(400, True))


def draw_case(name: str, seed: int) -> Task:
    rng = random.Random(f"{name} {seed}")
    if name in ("input_spikes", "open_window"):
        return draw_room(name, rng)
    is_heater, is_motor = "heater" in name, name == "stiff_equations"
    responses: dict[str, Response] = {
        "integrator": level,
        "dead_time": lambda inputs: lags(inputs, delay=40),
        "feedthrough": lambda inputs: lags(inputs, direct=0.8),
        "single_step": lambda inputs: [20 + y for y in lags(inputs)],
    }
    respond: Response = heater if is_heater else motor if is_motor else responses.get(name, lags)
    noise = 0.2 if is_heater else 0.5 if is_motor else 0.02

    def drive(rows: int) -> list[Inputs]:
        if is_heater:
            pairs = zip(steps(rng, rows, 35), steps(rng, rows, 45), strict=True)
            return [(0.5 + 0.4 * power, 0.5 + 0.5 * fan) for power, fan in pairs]
        return [(value * (6 if is_motor else 1),) for value in steps(rng, rows, 12)]

    inputs = drive(1500 if name in ("held_reading", "lab_code") else 800)
    if name == "single_step":
        inputs = [(float(row >= 50),) for row in range(300)]
    truth = lags(inputs, change=400) if name == "changed_plant" else respond(inputs)
    read = [y + rng.gauss(0, noise) for y in truth]
    if name == "spikes":
        read = [85 if rng.random() < 0.01 else y for y in read]
    elif name == "sentinel":
        for first in rng.sample(range(780), 3):
            read[first : first + 12] = [-9999] * 12
    elif name == "held_reading":
        read = [read[row - row % 10] for row in range(len(read))]
    elif name == "lab_code":
        read = [y if row % 10 == 9 else 999 for row, y in enumerate(read)]
    later = drive(400)
    test = [y + rng.gauss(0, noise) * (row < LEAD) for row, y in enumerate(respond(later))]
    return Task(
        ["u1", "u2", "y"] if is_heater else ["u", "y"], as_rows(inputs, read), as_rows(later, test)
    )


def draw_noise(seed: int, inputs: int = 40) -> tuple[Task, float]:
    """A log whose output owes nothing to its inputs, and the test RMSE of its training mean."""
    rng = random.Random(seed)
    rows = [[rng.gauss(0, 1) for _ in range(inputs + 1)] for _ in range(700)]
    mean = sum(row[-1] for row in rows[:200]) / 200
    misses = [(row[-1] - mean) ** 2 for row in rows[200 + LEAD :]]
    cells = [[f"{value:.6g}" for value in row] for row in rows]
    header = [f"u{k}" for k in range(inputs)] + ["y"]
    return Task(header, cells[:200], cells[200:]), math.sqrt(sum(misses) / len(misses))
