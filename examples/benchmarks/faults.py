#!/usr/bin/env python3
"""Random plants with a measured load, each with one random fault or with none.

    python3 faults.py SEED faulty|healthy SCORE_FILE

serves one to `gpssm run`. A healthy one may have a coarse sensor, which rests between changes.
"""

import json
import math
import random
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from hazards import KINDS, draw_hazard, under_fallback
from processes import PREVIEW, Process, Row, Run
from vehicles import ship, vehicle

SENSOR_FAULTS = ["gap", "spikes", "code", "freeze", "zero"]
# Each fault, with the signal that has it: a reading, the load, a set-point or a reported control.
FAULTS = [
    *((fault, signal) for signal in "yyydu" for fault in SENSOR_FAULTS),
    *((fault, "r") for fault in SENSOR_FAULTS[:3]),
    *[("jam", "u")] * 7,
]


@dataclass
class Trial:
    seed: int
    kind: str
    process: Process
    fault: str
    signal: str
    index: int
    """Which of the signals of that sort."""
    rows: range
    reports: bool
    resolution: float

    def name(self) -> str:
        """Of the signal at fault."""
        return f"{self.signal}{self.index}"

    def config(self, command: list[str]) -> str:
        text = self.process.config(command)
        return text.replace("references =", 'disturbances = ["d0"], references =')


def draw_trial(seed: int, is_faulty: bool) -> Trial:
    draw, place = random.Random(f"fault {seed}"), seed % (len(KINDS) + 2)
    if place < len(KINDS):
        kind, process = draw_hazard(seed * len(KINDS) + place)
    else:
        make = [ship, vehicle][place - len(KINDS)]
        kind, process = make.__name__, make(draw)
    (fault, signal), start = draw.choice(FAULTS), draw.randrange(30, 750)
    rows = range(start, start + draw.randrange(20, 300) if is_faulty else start)
    index = 0 if signal == "d" else draw.randrange(len(process.rest))
    reports = draw.random() < 0.5 or (signal == "u" and fault != "jam")
    resolution = process.noise * draw.choice([0, 0, 0.5, 3])
    if resolution > process.noise:
        process = replace(process, noise=process.noise * draw.choice([0, 0.3]))
    fault = fault if is_faulty else "none"
    return Trial(seed, kind, process, fault, signal, index, rows, reports, resolution)


class FaultyRun(Run):
    def __init__(self, trial: Trial) -> None:
        super().__init__(trial.process, 0)
        self.trial, self.acted, self.frozen = trial, trial.process.rest, 0.0

    def load(self) -> float:
        """It adds to the first control."""
        row = len(self.controls)
        return 0.2 * self.process.excitation * (math.sin(row / 45) + math.sin(row / 17))

    def measure(self) -> Row:
        step = self.trial.resolution
        return [step * round(y / step) if step else y for y in super().measure()]

    def step(self, control: Row) -> None:
        trial, acted = self.trial, list(control)
        if trial.fault == "jam" and len(self.controls) in trial.rows:
            acted[trial.index] = self.acted[trial.index]
        self.acted = acted
        super().step([acted[0] + self.load(), *acted[1:]])

    def spoil(self, value: float) -> float | None:
        row, trial = len(self.controls), self.trial
        if row not in trial.rows or trial.fault == "jam":
            self.frozen = value
            return value
        spike = self.random.choice([-1, 1]) * self.random.uniform(5, 50) * (row % 15 == 0)
        faults = {"spikes": value + spike, "code": -9999, "freeze": self.frozen, "zero": 0}
        return faults.get(trial.fault)

    def answer(self) -> dict[str, object]:
        row, trial, size = len(self.controls), self.trial, self.process.excitation
        coming = [self.process.set_point(row + ahead) for ahead in range(PREVIEW)]
        previews: list[list[float | None]] = [list(own) for own in zip(*coming, strict=True)]
        # The load is read about a level of its own, as a room's temperature is.
        load = size * self.random.gauss(2, 0.005) + self.load()
        clean = {"y": self.measure(), "d": [load], "u": self.acted, "r": coming[0]}
        now: dict[str, list[float | None]] = {key: list(own) for key, own in clean.items()}
        now[trial.signal][trial.index] = self.spoil(clean[trial.signal][trial.index])
        for preview, value in zip(previews, now["r"], strict=True):
            preview[0] = value
        reported = {"u": now["u"]} if trial.reports and row else {}
        return {"y": now["y"], "d": now["d"], "r": previews, **reported}

    def breach(self) -> int | None:
        """The first row past the limit."""
        rows = (row for row, truth in enumerate(self.truths) if max(truth) > self.process.limit)
        return next(rows, None)

    def outcome(self) -> dict[str, float | None]:
        """Against a fallback with no fault, over the last two thirds as far as the run got.

        A jam's own rows, and one set-point's after it, are left out. No control can answer a breach
        in a jam if there is no other control, or if the fallback has one under that jam too.
        """
        trial, process, breach = self.trial, self.process, self.breach()
        fallback = under_fallback(FaultyRun(replace(trial, rows=range(0))))
        jam = range(trial.rows.start, trial.rows.stop + 100) if trial.fault == "jam" else range(0)
        is_hopeless = len(process.rest) == 1 and breach in trial.rows
        if jam and not is_hopeless:
            truths = under_fallback(FaultyRun(trial)).truths
            is_wrecked = max(abs(y[0]) for y in truths) > 5 and process.limit < math.inf
            is_hopeless = is_wrecked or max(map(max, truths)) > process.limit
        own, theirs = self.errors(), fallback.errors()
        rows = [row for row in range(300, min(len(own), process.rows)) if row not in jam]
        if jam and is_hopeless or len(rows) < 30:
            return {"ratio": None, "breach": None if jam else breach}
        ratio = fmean(own[row] for row in rows) / fmean(theirs[row] for row in rows)
        is_kept = max(map(max, fallback.truths)) <= process.limit
        return {"ratio": ratio, "breach": breach if is_kept else None}


def serve(trial: Trial, score_file: str) -> None:
    run = FaultyRun(trial)
    for line in sys.stdin:
        request = json.loads(line)
        if "u" in request:
            run.step(request["u"])
        print(json.dumps(run.answer()), flush=True)
    Path(score_file).write_text(json.dumps(run.outcome()))


if __name__ == "__main__":
    serve(draw_trial(int(sys.argv[1]), sys.argv[2] == "faulty"), sys.argv[3])
