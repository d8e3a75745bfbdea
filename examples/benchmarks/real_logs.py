#!/usr/bin/env python3
"""Free-run RMSE and band coverage of `gpssm train` on public plant logs.

    python3 examples/benchmarks/real_logs.py DATA_FOLDER

docs/figures.md lists the files that the folder must hold. Everything goes through the command
line, and no scored row is ever shown to `train`.
"""

import argparse
import csv
import json
import math
import os
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HALVED = ["actuator", "ballbeam", "drive", "dryer", "gas_furnace", "tank"]
LOGS = [*HALVED[:5], "cascaded_tanks", "tank", "silverbox"]
# One pass of the recursive GP-SSM, from the results saved in TengjieZheng/rgpssm.
RECURSIVE_PEER = dict(zip(HALVED[:5], [1.048, 0.046, 0.801, 0.103, 1.373], strict=True))
Rows = list[list[str]]


@dataclass
class Task:
    header: list[str]
    train: Rows
    test: Rows
    shown: int
    """The test rows whose outputs set the state. The rest are scored."""


@dataclass
class Score:
    rmse: float
    covered: float
    seconds: float
    megabytes: float


def read(path: Path) -> Rows:
    with path.open(newline="") as file:
        return list(csv.reader(file))


def write(path: Path, rows: Rows) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def load(folder: Path, name: str) -> Task:
    if name == "cascaded_tanks":
        header, *train = read(folder / f"{name}_train.csv")
        return Task(header, train, read(folder / f"{name}_test.csv")[1:], 50)
    header, *rows = read(folder / f"{name}.csv")
    if name in HALVED:
        return Task(header, rows[: len(rows) // 2], rows, len(rows) // 2)
    return Task(header, rows[40_650:105_712], rows[105_712:127_400], 50)


def score(program: str, task: Task, seed: int, flags: list[str]) -> Score:
    outputs = task.header[1:]
    hidden = [row[:1] + [""] * len(outputs) for row in task.test[task.shown :]]
    with tempfile.TemporaryDirectory() as folder:
        train, test = Path(folder, "train.csv"), Path(folder, "test.csv")
        write(train, [task.header, *task.train])
        write(test, [task.header, *task.test[: task.shown], *hidden])
        command = [program, "train", "--data", str(train), "--inputs", "u", "--json"]
        command += ["--outputs", ",".join(outputs), "--seed", str(seed), "--out", folder, *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            usage = os.wait4(process.pid, 0)[2]
            summary, messages = process.communicate()
        if not summary:
            raise SystemExit(messages.decode())
        command = [program, "predict", folder, "--data", str(test)]
        forecast = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    predicted = list(csv.reader(forecast.splitlines()))[1:]
    errors = [
        (float(truth) - float(guess[2 * i]), float(guess[2 * i + 1]))
        for row, guess in list(zip(task.test, predicted, strict=True))[task.shown :]
        for i, truth in enumerate(row[1:])
    ]
    return Score(
        rmse=math.sqrt(statistics.fmean(error**2 for error, _ in errors)),
        covered=statistics.fmean(abs(error) <= 1.96 * sd for error, sd in errors),
        seconds=json.loads(summary)["seconds"],
        megabytes=usage.ru_maxrss / 1024,
    )


def build() -> str:
    command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics"]
    lines = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    programs = [json.loads(line).get("executable") for line in lines.splitlines()]
    return next(str(program) for program in programs if program)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to gpssm train.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--logs", nargs="+", default=LOGS, choices=LOGS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--gpssm", help="the program to run; by default it is built")
    args, flags = parser.parse_known_args()
    program = args.gpssm or build()
    print("| log | RMSE | range over seeds | in the 95% band | fit, s | peak MB |")
    print("|---|---|---|---|---|---|")
    ratios = []
    for name in args.logs:
        task = load(args.folder, name)
        scores = [score(program, task, seed, flags) for seed in range(args.seeds)]
        errors = sorted(s.rmse for s in scores)
        rmse = statistics.median(errors)
        covered = statistics.median(s.covered for s in scores)
        seconds = statistics.median(s.seconds for s in scores)
        print(
            f"| {name} | {rmse:.3g} | {errors[0]:.3g} to {errors[-1]:.3g} | {covered:.0%} "
            f"| {seconds:.1f} | {max(s.megabytes for s in scores):.0f} |",
            flush=True,
        )
        ratios += [rmse / RECURSIVE_PEER[name]] if name in RECURSIVE_PEER else []
    if len(ratios) == len(RECURSIVE_PEER):
        ratio = statistics.geometric_mean(ratios)
        print(f"\nGeometric mean of RMSE over the recursive GP-SSM's, five logs: {ratio:.2f}")


if __name__ == "__main__":
    main()
