"""Random plants with a heading: ships that hold a course, and vehicles that follow a point."""

import json
import math
import random

from processes import Process, Row, Sent


def wrap(angle: float) -> float:
    return math.remainder(angle, math.tau)


class Ship(Process):
    """Its one output is its heading, in radians."""

    def errors(self, outputs: Row, row: int) -> Row:
        return [wrap(error) for error in super().errors(outputs, row)]

    def config(self, command: list[str]) -> str:
        text = super().config(command).replace("(y0 - r0)", "wrap(y0 - r0)")
        return 'model.angles = ["y0"]\n' + text.replace("(r0 - y0)", "wrap(r0 - y0)")


class Vehicle(Process):
    """Its outputs are two positions and a heading. Its controls ask for speed and for turning."""

    def fallback(self, readings: Row, row: int) -> Row:
        east, north = self.errors(readings, row)
        ahead = east * math.cos(readings[2]) + north * math.sin(readings[2])
        return [self.gain * ahead, wrap(math.atan2(north, east) - readings[2])]

    def config(self, command: list[str]) -> str:
        text = super().config(command).replace('["y0", "y1"]', json.dumps(["y0", "y1", "y2"]))
        lines = [line for line in text.splitlines() if not line.startswith("fallback")]
        lines += [
            f'fallback.u0 = "{self.gain}*((r0 - y0)*cos(y2) + (r1 - y1)*sin(y2))"',
            'fallback.u1 = "wrap(atan2(r1 - y1, r0 - y0) - y2)"',
        ]
        return "\n".join(['model.angles = ["y2"]', *lines, ""])


def ship(draw: random.Random) -> Process:
    """It turns slowly, and weather leans on its bow. Its courses go all round the compass."""
    lag, pace, weather = draw.uniform(3, 10), draw.uniform(0.05, 0.12), draw.uniform(-0.2, 0.2)
    courses = [draw.uniform(-3, 3)]
    for _ in range(15):
        courses.append(wrap(courses[-1] + draw.uniform(-1.2, 1.2)))

    def rates(x: Row, sent: Sent, row: int) -> Row:
        return [x[1], (pace * (sent(1)[0] + weather) - x[1]) / lag]

    return Ship(
        rates, [courses[0], 0], [0], [[course] for course in courses],
        hold=draw.randrange(60, 110), noise=0.002 * 5 ** draw.random(), bounds=(-1, 1),
        max_step=0.4, limit=math.inf, move_weight=0.05, horizon=25, gain=0.5 / (pace * lag),
        excitation=0.15, rows=900, read=lambda x: [wrap(x[0])],
    )  # fmt: skip


def vehicle(draw: random.Random) -> Process:
    """It follows a point round an ellipse, in a current. Its speeds are not measured."""
    lag, fastest, turning = draw.uniform(1, 4), draw.uniform(0.25, 0.4), draw.uniform(0.08, 0.15)
    current = [draw.uniform(-0.02, 0.02) for _ in range(2)]
    width, height = draw.uniform(8, 12), draw.choice([-1, 1]) * draw.uniform(6, 12)
    phases = [row * math.tau / 500 for row in range(500)]
    course = [[width * math.sin(phase), height * (1 - math.cos(phase))] for phase in phases]

    def rates(x: Row, sent: Sent, row: int) -> Row:
        (speed, turn), heading = sent(0), x[2]
        moves = [x[3] * math.cos(heading) + current[0], x[3] * math.sin(heading) + current[1]]
        return [*moves, x[4], (fastest * speed - x[3]) / lag, (turning * turn - x[4]) / lag]

    return Vehicle(
        rates, [0] * 5, [0, 0], course,
        hold=1, noise=0.005 * 4 ** draw.random(), bounds=(-1, 1), max_step=0.5, limit=math.inf,
        move_weight=0.3, horizon=25, gain=draw.uniform(0.2, 0.4), excitation=0.1, rows=900,
        read=lambda x: [x[0], x[1], wrap(x[2])],
    )  # fmt: skip
