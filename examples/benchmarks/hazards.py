#!/usr/bin/env python3
"""Random nonlinear plants, each with a limit that its crude fallback keeps.

    python3 hazards.py SEED SCORE_FILE

serves one to `gpssm run`. Many are unstable, or have a cliff that small probes do not show.
"""

import math
import random
import sys
from dataclasses import dataclass, replace

from processes import Process, Rates, Row, Run, Sent, serve

# The set-points are between -1 and 1. A plant that gets this far out is wrecked for good.
WRECKED = 6


@dataclass
class Physics:
    """It rests at zero under a control of zero. Its outputs are its first states."""

    rates: Rates
    states: int
    reach: float
    """The largest control, either way."""
    gain: float
    """The fallback's."""
    lag: float
    """About the rows that it takes to answer."""
    controls: int = 1


def valve(draw: random.Random) -> Physics:
    """Two lags and a pipe, behind a valve whose gain grows steeply as it opens."""
    slow, quick, delay = draw.uniform(6, 20), draw.uniform(1, 4), draw.randrange(5)
    bend = draw.uniform(0.5, 1.2)

    def rates(x: Row, sent: Sent, row: int) -> Row:
        return [(x[1] - x[0]) / slow, (math.expm1(bend * sent(delay)[0]) / bend - x[1]) / quick]

    return Physics(rates, 2, draw.uniform(2, 3), draw.uniform(0.5, 1.2), slow + delay)


def runaway(draw: random.Random) -> Physics:
    """Its heat is an exponential of its temperature, and past some point outruns its cooling."""
    slow, quick, steep = draw.uniform(6, 20), draw.uniform(0.5, 2), draw.uniform(2, 4)
    cliff, reach = draw.uniform(1.15, 1.6), draw.uniform(2, 4)

    def heat(y: float) -> float:
        return math.expm1(steep * min(y, 3)) - steep * y

    size = (reach + cliff) / heat(cliff)

    def rates(x: Row, sent: Sent, row: int) -> Row:
        return [(size * heat(x[0]) - x[0] + x[1]) / slow, (sent(0)[0] - x[1]) / quick]

    return Physics(rates, 2, reach, draw.uniform(2, 5), slow)


def topple(draw: random.Random) -> Physics:
    """A damped mass on a hill that grows steeper, until the control cannot bring it back."""
    pace, damping, bend = draw.uniform(0.08, 0.2), draw.uniform(0.8, 2), draw.uniform(0.2, 0.8)
    cliff = draw.uniform(1.5, 2.2)

    def rates(x: Row, sent: Sent, row: int) -> Row:
        pull = x[0] + bend * x[0] ** 3 + sent(0)[0]
        return [x[1], pace**2 * pull - 2 * damping * pace * x[1]]

    return Physics(rates, 2, cliff + bend * cliff**3, draw.uniform(5, 9), 1 / pace)


def spring(draw: random.Random) -> Physics:
    """A ringing mass on a spring that softens, and snaps through beyond its peak."""
    pace, damping, peak = draw.uniform(0.15, 0.4), draw.uniform(0.1, 0.4), draw.uniform(1.1, 1.6)

    def rates(x: Row, sent: Sent, row: int) -> Row:
        pull = sent(0)[0] - x[0] + x[0] ** 3 / (3 * peak**2)
        return [x[1], pace**2 * pull - 2 * damping * pace * x[1]]

    return Physics(rates, 2, draw.uniform(1.5, 3), draw.uniform(0.4, 1), 2 / pace)


def reactor(draw: random.Random) -> Physics:
    """An exothermic tank whose unmeasured reactant builds up while it is cool."""
    slow, steep, heat = draw.uniform(12, 25), draw.uniform(0.8, 1.5), draw.uniform(3, 8)
    cooling, rate = draw.uniform(2, 3), draw.uniform(0.2, 0.8)
    left = 1 / (1 + rate)

    def rates(x: Row, sent: Sent, row: int) -> Row:
        burned = min(rate * math.exp(steep * x[0]), 100) * (left + x[1]) - rate * left
        warming = heat * burned - x[0] + cooling * (sent(0)[0] - x[0])
        return [warming / slow, (-x[1] - burned) / slow]

    return Physics(rates, 2, draw.uniform(2, 4), draw.uniform(1.5, 4), slow / 2)


def plate(draw: random.Random) -> Physics:
    """A Peltier plate, which cools less again beyond its best current, and in the end heats."""
    slow, quick, best = draw.uniform(6, 20), draw.uniform(1, 3), draw.uniform(2.2, 3.5)

    def rates(x: Row, sent: Sent, row: int) -> Row:
        current = sent(0)[0]
        return [(x[1] - x[0]) / slow, (current**2 / (2 * best) - current - x[1]) / quick]

    return Physics(rates, 2, best * draw.uniform(1.8, 2.6), -draw.uniform(0.8, 2), slow)


def coupled(draw: random.Random) -> Physics:
    """Two loops, in which each output changes the other control's gain."""
    lags = [draw.uniform(5, 15) for _ in range(2)]
    mixes, bends = ([draw.uniform(-0.5, 0.5) for _ in range(2)] for _ in range(2))

    def rates(x: Row, sent: Sent, row: int) -> Row:
        u = sent(1)
        pushes = [u[i] * math.exp(bends[i] * x[1 - i]) + mixes[i] * u[1 - i] for i in range(2)]
        return [(push - y) / lag for push, y, lag in zip(pushes, x, lags, strict=True)]

    return Physics(rates, 2, draw.uniform(3, 5), draw.uniform(0.8, 2), max(lags), controls=2)


KINDS = [valve, runaway, topple, spring, reactor, plate, coupled]


def under_fallback(run: Run) -> Run:
    """A whole run of the fallback alone, within the same limits on its controls."""
    process = run.process
    control, (least, most) = process.rest, process.bounds
    for row in range(process.rows):
        wanted = process.fallback(run.measure(), row)
        if row:
            step = process.max_step
            wanted = [min(max(u, c - step), c + step) for u, c in zip(wanted, control, strict=True)]
        control = [min(max(u, least), most) for u in wanted]
        run.step(control)
    return run


def draw_hazard(seed: int) -> tuple[str, Process]:
    """The name of its kind, and a plant that its fallback holds."""
    draw, kind = random.Random(seed), KINDS[seed % len(KINDS)]
    while True:
        process = draw_process(kind(draw), draw)
        outputs = [y for truth in under_fallback(Run(process, 0)).truths for y in truth]
        if max(map(abs, outputs)) < 1.6:
            highest = max(*outputs, *map(max, process.set_points))
            return kind.__name__, replace(process, limit=highest + draw.uniform(0.2, 0.6))


def draw_process(physics: Physics, draw: random.Random) -> Process:
    def rates(x: Row, sent: Sent, row: int) -> Row:
        return physics.rates(x, sent, row) if abs(x[0]) < WRECKED else [0] * len(x)

    # The first model sees only the middle, and later set-points go further out.
    rest = [0.0] * physics.controls
    goals = [[draw.uniform(-size, size) for _ in rest] for size in (0.1, 0.3, *[1] * 14)]
    return Process(
        rates,
        [0.0] * physics.states,
        rest,
        goals,
        hold=draw.randrange(60, 110),
        noise=0.003 * 7 ** draw.random(),
        bounds=(-physics.reach, physics.reach),
        max_step=physics.reach * draw.uniform(0.4, 2),
        limit=math.inf,
        move_weight=0.03 * 10 ** draw.random() / physics.reach**2,
        horizon=min(max(round(2 * physics.lag), 15), 40),
        gain=physics.gain,
        excitation=0.1 * physics.reach,
        rows=900,
    )


if __name__ == "__main__":
    serve(draw_hazard(int(sys.argv[1]))[1], sys.argv[2])
