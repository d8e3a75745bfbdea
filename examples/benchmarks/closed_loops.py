"""Gains from logs of plants with several outputs, taken under their own PI loops."""

import json
import math
import random
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from limits import FRACTIONATOR
from random_plants import steps
from scoring import Rows, line, table, write

Gains = list[list[float]]
# Prett and Morari's, from the three controls and the measured load.
FRACTIONATOR_GAINS = [[4.05, 1.77, 5.88, 1.20], [5.39, 5.72, 6.90, 1.52], [4.38, 4.42, 7.20, 1.14]]
# Gains that are this far off on average are wrong.
WRONG = 0.2


def draw_loops(seed: int) -> tuple[Gains, Rows]:
    """Each pair has one or two lags and a dead time. One unlogged load reaches all the outputs."""
    rng = random.Random(f"loops {seed}")
    size, rows = rng.choice([2, 2, 3]), rng.choice([1500, 3000])
    pairs = [(i, j) for i in range(size) for j in range(size + 1)]
    gain = {(i, j): 1 if i == j else rng.choice([-1, 1]) * rng.uniform(0.2, 0.5) for i, j in pairs}
    lags = {pair: (rng.uniform(4, 20), rng.choice([0.1, rng.uniform(1, 3)])) for pair in pairs}
    delay = {pair: rng.randint(0, 8) for pair in pairs}
    parts, past = {pair: [0.0, 0.0] for pair in pairs}, [[0.0] * (size + 1)] * 9
    goals = [steps(rng, rows, 120) for _ in range(size)]
    sums, load, log = [0.0] * size, 0.0, []
    for row in range(rows):
        outputs = [
            sum(parts[i, j][1] for j in range(size + 1)) + rng.gauss(0, 0.02) for i in range(size)
        ]
        inputs = []
        for i, output in enumerate(outputs):
            step = 0.25 * (goals[i][row] - output) / (delay[i, i] + lags[i, i][1] + 2)
            sums[i] += step
            inputs.append(sums[i] + lags[i, i][0] * step)
        log.append([f"{value:.6g}" for value in inputs + outputs])
        load = 0.99 * load + rng.gauss(0, 0.05)
        past = [[*inputs, load], *past[:-1]]
        for (i, j), part in parts.items():
            value = gain[i, j] * past[delay[i, j]][j]
            for k, lag in enumerate(lags[i, j]):
                part[k] = value = value + math.exp(-1 / lag) * (part[k] - value)
    header = [f"{kind}{k}" for kind in "uy" for k in range(size)]
    return [[gain[i, j] for j in range(size)] for i in range(size)], [header, *log]


def fit(program: str, log: Path, flags: Sequence[str], truth: Gains) -> tuple[float, bool, str]:
    """The gains' mean relative error, whether the fit was warned of, and what was chosen."""
    train = [program, "train", "--data", str(log), "--out", str(log.parent), "--json", *flags]
    summary = json.loads(subprocess.run(train, capture_output=True, check=True).stdout)
    linear = subprocess.run([program, "linearize", log.parent], capture_output=True, check=True)
    a, b, c, d = (np.array(json.loads(linear.stdout)[name]) for name in "ABCD")
    gains = c @ sum(np.linalg.matrix_power(a, row) for row in range(300)) @ b + d
    chosen = summary["model"]["structure"]["candidates"][0]["description"]
    return float(abs(gains / truth - 1).mean()), summary["verdict"]["grade"] != "good", chosen


def loops(program: str, folder: Path, seeds: range) -> None:
    def column(seed: int) -> tuple[float, bool, str]:
        with tempfile.TemporaryDirectory() as name:
            log, script = Path(name, "log.csv"), folder / "plants/fractionator.py"
            log.write_bytes(
                subprocess.check_output([sys.executable, "-B", script, "--log", str(seed)])
            )
            flags = [word for pair in FRACTIONATOR.items() for word in ("--set", "=".join(pair))]
            return fit(program, log, flags, FRACTIONATOR_GAINS)

    def drawn(seed: int) -> tuple[float, bool, str]:
        gains, rows = draw_loops(seed)
        inputs, outputs = (",".join(name for name in rows[0] if name[0] == kind) for kind in "uy")
        with tempfile.TemporaryDirectory() as name:
            write(Path(name, "log.csv"), rows)
            return fit(
                program, Path(name, "log.csv"), ["--inputs", inputs, "--outputs", outputs], gains
            )

    for words, work, draws in [("fractionator", column, seeds[:5]), ("random loops", drawn, seeds)]:
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(work, draws))
        table(words, "gains off by", "warned", "chosen")
        for seed, (error, warned, chosen) in zip(draws, results, strict=True):
            line(seed, f"{error:.1%}", "yes" if warned else "", chosen)
        unwarned = sum(error > WRONG and not warned for error, warned, _ in results)
        print(f"\nThe mean is {statistics.fmean(own[0] for own in results):.1%}.", end=" ")
        print(f"{unwarned} of {len(results)} are wrong and unwarned.")
