"""Trains and scores one model through the command line. No scored row is shown to `train`."""

import csv
import json
import math
import os
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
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
class Score:
    error: float
    """The RMSE. With several outputs, the mean of each one's RMSE over its spread."""
    covered: float
    warned: bool
    """Whether `train` or `predict` doubted the model. Setting readings aside is no doubt."""
    megabytes: float
    summary: dict[str, Any]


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


def score(program: str, task: Task, seed: int, flags: Sequence[str] = ()) -> Score:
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
    doubts = summary["warnings"] + [
        line for line in forecast.stderr.splitlines() if "warning" in line
    ]
    warned = any("set aside" not in doubt for doubt in doubts)
    if forecast.returncode:
        return Score(math.inf, 0, True, usage.ru_maxrss / 1024, summary)
    predicted = list(csv.reader(forecast.stdout.splitlines()))[1:]
    scored = list(zip(task.test, predicted, strict=True))[task.shown :]
    errors, inside = [], []
    for i in range(len(outputs)):
        truth = [float(row[count + i]) for row, _ in scored]
        misses = [y - float(guess[2 * i]) for y, (_, guess) in zip(truth, scored, strict=True)]
        bands = [1.96 * float(guess[2 * i + 1]) for _, guess in scored]
        inside += [abs(miss) <= band for miss, band in zip(misses, bands, strict=True)]
        unit = statistics.pstdev(truth) if len(outputs) > 1 else 1
        errors.append(math.sqrt(statistics.fmean(miss**2 for miss in misses)) / unit)
    return Score(
        statistics.fmean(errors), statistics.fmean(inside), warned, usage.ru_maxrss / 1024, summary
    )
