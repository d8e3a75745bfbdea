"""Seeded random plants, each with a training log, and a test with no noise after its lead."""

import cmath
import math
import random
import statistics
from collections import deque
from dataclasses import dataclass

from scoring import LEAD, Rows, Task


@dataclass
class Plant:
    poles: list[complex]
    """Of a chain of unit-gain sections. A complex pole stands for its pair."""
    zero: float
    delay: int
    integrates: bool
    input_bend: float
    output_bend: float
    pace: float
    """The rows in a unit of the plant's own time."""
    second: float = 0
    """The gain of a second input, if there is one. It passes through a lag of its own first."""
    product: float = 0
    """How much that input also scales the first."""
    wander: float = 0
    """The share by which the dead time swings about its mean, over some hundred rows."""

    @property
    def order(self) -> int:
        return (
            sum(2 if pole.imag else 1 for pole in self.poles) + self.integrates + bool(self.second)
        )


class Simulation:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.line = deque([0.0] * (2 * plant.delay + 2), maxlen=2 * plant.delay + 2)
        self.row = 0
        self.sections = [[0.0, 0.0] for _ in plant.poles]
        self.level = self.other = 0.0

    def step(self, control: float, other: float = 0) -> float:
        """The output at the next row."""
        plant, bend = self.plant, self.plant.input_bend
        self.line.append(math.tanh(bend * control) / bend if bend else control)
        self.row += 1
        late = round(plant.delay * (1 + plant.wander * math.sin(self.row / 70)))
        value = (self.line[-1 - late] - plant.zero * self.line[-2 - late]) / (1 - plant.zero)
        value = value * (1 + plant.product * self.other) + plant.second * self.other
        self.other += (other - self.other) / (3 * plant.pace)
        for pole, past in zip(plant.poles, self.sections, strict=True):
            a, b = (2 * pole.real, -(abs(pole) ** 2)) if pole.imag else (pole.real, 0.0)
            value = a * past[0] + b * past[1] + (1 - a - b) * value
            past[:] = value, past[0]
        self.level = self.level + 0.03 * value / plant.pace if plant.integrates else value
        return self.level + plant.output_bend * math.log(math.cosh(min(abs(self.level), 50)))


def draw_plant(rng: random.Random) -> Plant:
    order, pace = rng.randint(1, 6), rng.choice([1, 1, 1, 4])
    integrates = rng.random() < 0.2
    poles: list[complex] = []
    left = order - integrates
    while left:
        if left > 1 and rng.random() < 0.4:
            speed, damping = rng.uniform(0.15, 1.0) / pace, rng.uniform(0.08, 0.6)
            poles.append(cmath.exp(speed * complex(-damping, math.sqrt(1 - damping**2))))
        else:
            poles.append(complex(math.exp(-1 / (pace * math.exp(rng.uniform(0, 2.7))))))
        left -= 2 if poles[-1].imag else 1
    bent = rng.random() if not integrates else 1
    has_second = rng.random() < 0.3
    return Plant(
        poles=poles,
        zero=rng.choice([0, rng.uniform(-0.8, 0.7)]) if order > 1 else 0,
        delay=rng.choice([0, 0, rng.randint(1, 8), rng.randint(9, 30)]),
        integrates=integrates,
        input_bend=rng.uniform(0.4, 0.9) if bent < 0.15 else 0,
        output_bend=rng.uniform(0.1, 0.3) if 0.15 <= bent < 0.3 else 0,
        pace=pace,
        second=rng.choice([-1, 1]) * rng.uniform(0.3, 1) if has_second else 0,
        product=rng.choice([0, rng.uniform(0.2, 0.6)]) if has_second and not integrates else 0,
    )


def steps(rng: random.Random, rows: int, hold: float) -> list[float]:
    values = [rng.uniform(-1, 1)]
    while len(values) < rows:
        values.append(rng.uniform(-1, 1) if rng.random() < 1 / hold else values[-1])
    return values


def stable_gain(plant: Plant) -> float:
    """Half the greatest of a few proportional gains under which a kick dies away."""
    for gain in (4, 2, 1, 0.5, 0.25, 0.12):
        simulation, outputs = Simulation(plant), [0.0]
        for row in range(int(1500 * plant.pace)):
            outputs.append(
                simulation.step(0.1 * (row < 5) - gain * max(-1e3, min(1e3, outputs[-1])))
            )
        if max(map(abs, outputs[-200:])) < 0.01 * max(map(abs, outputs[:200])):
            return gain / 2
    return 0.03


def draw_task(seed: int) -> tuple[Plant, Task, str]:
    """A plant, its logs, and words for what kind it is."""
    rng = random.Random(seed)
    plant = draw_plant(rng)
    plant.wander = 0.3 * (plant.delay > 3 and seed % 4 == 0)
    rows = rng.choice([300, 1000, 1000, 3000]) if plant.pace == 1 else rng.choice([1000, 3000])
    hold, feedback = rng.uniform(5, 20) * plant.pace, rng.random() < 0.2
    gain = stable_gain(plant) if feedback else 0
    free = Simulation(plant)
    spread = statistics.pstdev(free.step(u) for u in steps(rng, 500, hold))
    noise, colour = (
        spread * rng.choice([0.01, 0.03, 0.1]),
        0.9 if feedback or rng.random() < 0.25 else 0,
    )
    unit, offset = 10 ** rng.uniform(-2, 2), rng.uniform(-20, 20)

    def record(count: int, gain: float, noisy: int) -> Rows:
        simulation, log, truth, load = Simulation(plant), [], 0.0, 0.0
        others = steps(rng, count, 1.5 * hold)
        for row, reference in enumerate(steps(rng, count, hold)):
            load = colour * load + math.sqrt(1 - colour**2) * rng.gauss(0, noise)
            reading = truth + (load if row < noisy else 0)
            control = reference - gain * reading
            inputs = [control, others[row]] if plant.second else [control]
            log.append([*(f"{u:.7g}" for u in inputs), f"{unit * (offset + reading):.9g}"])
            truth = simulation.step(*inputs)
        return log

    kinds = {
        "integrator": plant.integrates,
        "delay": plant.delay > 0,
        "that varies": plant.wander > 0,
        "resonance": any(pole.imag for pole in plant.poles),
        "nonlinear": bool(plant.input_bend or plant.output_bend),
        "two inputs": bool(plant.second),
        "multiplicative": bool(plant.product),
        "oversampled": plant.pace > 1,
        "feedback": feedback,
        "coloured": colour > 0,
    }
    words = f"order {plant.order}, {rows} rows" + "".join(
        f", {k}" for k, holds in kinds.items() if holds
    )
    header = ["u1", "u2", "y"] if plant.second else ["u", "y"]
    return plant, Task(header, record(rows, gain, rows), record(550, 0, LEAD)), words
