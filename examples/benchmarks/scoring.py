"""Trains and scores one model through the command line. No scored row is shown to `train`."""

import csv
import json
import math
import os
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
LEAD = 50
Rows = list[list[str]]


@dataclass
class Task:
    header: list[str]
    """The inputs, whose names start with `u`, and then the outputs."""
    train: Rows
    test: Rows
    shown: int = LEAD
    """The test rows whose outputs set the state. The rest are scored."""


@dataclass
class Ahead:
    """Forecasts from the outputs up to some rows before."""

    error: float
    held: float
    """The error of holding the last of those outputs."""
    covered: float


@dataclass
class Score:
    error: float
    """The RMSE. With several outputs, the mean of each one's RMSE over its spread."""
    relative: float
    """The mean of each output's RMSE over its spread."""
    covered: float
    width: float
    """The mean of each output's RMS band, as a standard deviation, over its RMSE."""
    warned: bool
    """Whether `train` or `predict` doubted the model. Setting readings aside is no doubt."""
    megabytes: float
    seconds: float
    """The CPU time of `train`, on all cores together."""
    summary: dict[str, Any]
    ahead: dict[int, "Ahead"] = field(default_factory=dict)
    """By the rows ahead, if those were asked for."""

    @property
    def chosen(self) -> str:
        candidates = self.summary["model"]["structure"]["candidates"]
        return str(candidates[0]["description"]) if candidates else ""


def read(path: Path) -> Rows:
    with path.open(newline="") as file:
        return list(csv.reader(file))


def write(path: Path, rows: Rows) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def table(*header: str) -> None:
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")


def line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def build(*flags: str, root: Path = ROOT) -> str:
    command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics", *flags]
    lines = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout
    programs = [json.loads(line).get("executable") for line in lines.splitlines()]
    return next(str(program) for program in programs if program and Path(program).stem == "gpssm")


def score(
    program: str, task: Task, seed: int, flags: Sequence[str] = (), horizons: Sequence[int] = ()
) -> Score:
    count = sum(name.startswith("u") for name in task.header)
    inputs, outputs = task.header[:count], task.header[count:]
    hidden = [row[:count] + [""] * len(outputs) for row in task.test[task.shown :]]
    with tempfile.TemporaryDirectory() as folder:
        train, test, out = (Path(folder, name) for name in ("train.csv", "test.csv", "out.json"))
        write(train, [task.header, *task.train])
        write(test, [task.header, *task.test[: task.shown], *hidden])
        command = [program, "train", *flags, "--data", str(train), "--inputs", ",".join(inputs)]
        command += ["--outputs", ",".join(outputs), "--seed", str(seed), "--out", folder, "--json"]
        with out.open("w") as file, tempfile.TemporaryFile("w+") as messages:
            _, status, usage = os.wait4(
                subprocess.Popen(command, stdout=file, stderr=messages).pid, 0
            )
            if status:
                messages.seek(0)
                raise SystemExit(messages.read())
        summary = json.loads(out.read_text())
        command = [program, "predict", folder, "--data", str(test)]
        forecast = subprocess.run(command, capture_output=True, text=True)
        write(test, [task.header, *task.test])
        ahead = {rows: score_ahead(command, task, count, rows) for rows in horizons}
    doubts = summary["warnings"] + [
        line for line in forecast.stderr.splitlines() if "warning" in line
    ]
    warned = any("set aside" not in doubt for doubt in doubts)
    cost = usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime
    if forecast.returncode:
        return Score(math.inf, math.inf, 0, 0, True, *cost, summary)
    return Score(*measures(task, count, cells(forecast.stdout)), warned, *cost, summary, ahead)


def cells(text: str) -> Rows:
    return list(csv.reader(text.splitlines()))[1:]


def score_ahead(predict: list[str], task: Task, inputs: int, rows: int) -> Ahead:
    command = [*predict, "--ahead", str(rows), "--propagate", "mean"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    error, _, covered, _ = measures(task, inputs, cells(printed))
    late = [task.test[max(row - rows, 0)][inputs:] for row in range(len(task.test))]
    held = [[cell for reading in row for cell in (reading, "1")] for row in late]
    return Ahead(error, measures(task, inputs, held)[0], covered)


def measures(task: Task, inputs: int, predicted: Rows) -> tuple[float, float, float, float]:
    """The first four fields of a `Score`. `predicted` has each output's mean and sd."""
    scored = list(zip(task.test, predicted, strict=True))[task.shown :]
    errors, shares, widths, inside = [], [], [], []
    for i in range(len(task.header) - inputs):
        truth = [float(row[inputs + i]) for row, _ in scored]
        misses = [y - float(guess[2 * i]) for y, (_, guess) in zip(truth, scored, strict=True)]
        sds = [float(guess[2 * i + 1]) for _, guess in scored]
        inside += [abs(miss) <= 1.96 * sd for miss, sd in zip(misses, sds, strict=True)]
        errors.append(root_mean_square(misses))
        shares.append(errors[-1] / statistics.pstdev(truth))
        widths.append(root_mean_square(sds) / errors[-1])
    relative, covered, width = (statistics.fmean(each) for each in (shares, inside, widths))
    return errors[0] if len(errors) == 1 else relative, relative, covered, width


def root_mean_square(values: Sequence[float]) -> float:
    return math.sqrt(statistics.fmean(value**2 for value in values))
