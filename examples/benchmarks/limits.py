"""The parts of `control.py` in which limits bind, or the goal is economic."""

import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from runs import Bench, Outcome
from scoring import line, table

# For each plant: the keys of its score, and what they should reach.
LIMITED = {
    "typo": (["peak", "after"], "60.5; 0.25"),
    "lowered": (["over", "error"], "15; 0.04"),
    "margin": (["over", "below"], "0.015; 0.12"),
    "one_fuse": (["error", "rows_over_fuse"], "0.8; 0"),
    "compressor": (["error", "refused"], "0.47; 0"),
    "corner": (["second", "out_of_zone"], "−0.34 on ten seeds of ten; 0.05"),
    "fractionator": (["duty", "travel", "out_of_zone", "overdrawn"], "−0.24; 15; 0.05; 0"),
    "heat_pump": (["bill", "cold"], "97.5; 1"),
    "car": (["error"], "1.0"),
}
FRACTIONATOR = {
    "data.inputs": '["top_draw", "side_draw", "reflux_duty"]',
    "data.disturbances": '["inter_duty"]',
    "data.outputs": '["top_ep", "side_ep", "bottom_temp"]',
}
# The car's plant, held to its period.
PACED = """import runpy, sys, time
from bench import Plant
step, due = Plant.step, []
def paced(self, u):
    due[:] = [(due or [time.monotonic()])[0] + 0.02]
    step(self, u)
    time.sleep(max(0, due[0] - time.monotonic()))
Plant.step = paced
sys.argv[1:] = ['score.json']
runpy.run_path('car.py', run_name='__main__')"""

Row = dict[str, float]


def fractionator(bench: Bench, folder: Path, seed: int) -> Outcome:
    """Each seed has its own log, and a model that is fitted to it."""
    with tempfile.TemporaryDirectory() as name:
        log, script = Path(name, "history.csv"), folder / "fractionator.py"
        log.write_bytes(
            subprocess.check_output([sys.executable, "-B", script, "--log", f"{seed + 1}"])
        )
        flags = [word for pair in FRACTIONATOR.items() for word in ("--set", "=".join(pair))]
        command = [bench.program, "train", "--data", str(log), "--out", name, *flags]
        subprocess.run(command, check=True, capture_output=True)
        fitted = replace(bench, flags=[*bench.flags, "--model", name])
        return fitted.run(script.with_suffix(".toml").read_text(), seed, folder)


def limited(bench: Bench, folder: Path, names: list[str]) -> None:
    """The plants of `folder` whose limits bind, with their configs unchanged."""
    table("plant", "keys", "median", "to reach", "worst seed", "CPU s", "unconverged runs")
    for name in names:
        keys, target = LIMITED[name]
        if name == "fractionator":
            outcomes = [fractionator(bench, folder, seed) for seed in range(bench.seeds)]
        else:
            own = replace(bench, seeds=10 if name == "corner" else bench.seeds)
            outcomes = own.runs((folder / f"{name}.toml").read_text(), folder)
        values = [[outcome.score[key] for outcome in outcomes] for key in keys]
        warnings = [text for outcome in outcomes for text in outcome.summary["warnings"]]
        line(
            name,
            "; ".join(keys),
            "; ".join(f"{statistics.median(each):.3g}" for each in values),
            target,
            "; ".join(f"{max(each):.3g}" for each in values),
            f"{statistics.median(outcome.seconds for outcome in outcomes):.2f}",
            sum("before they converged" in text for text in warnings),
        )


def real_time(bench: Bench, folder: Path) -> None:
    """The car at 50 Hz, one run at a time."""
    table("seed", "late plans", "plans", "overruns", "longest plan, ms", "error")
    command = f"command = ['{sys.executable}', '-c', '''{PACED}''']"
    config = (folder / "car.toml").read_text().replace("[run]", '[run]\nreal_time = "plant"')
    config = config.replace('command = ["python3", "car.py", "score.json"]', command)
    for seed in range(bench.seeds):
        outcome = bench.run(config, seed, folder)
        counts = (outcome.summary[key] for key in ("late_plans", "cycles", "overruns"))
        longest = 1e3 * outcome.summary["planning"]["max_seconds"]
        line(seed, *counts, f"{longest:.1f}", f"{outcome.score['error']:.2f}")


def rover(rows: list[Row]) -> tuple[float, list[float]]:
    """The RMS distance from the point in the later half, and each row's depth in an obstacle."""

    def depth(row: Row) -> float:
        discs = [(-5.9, 0.4, 0.7), (-3, -2.5, 0.6), (-2, row["trolley"], 0.8)]
        place = row["true_east"], row["true_north"]
        return max(radius - math.dist(place, centre) for *centre, radius in discs)

    misses = [
        math.hypot(r["true_east"] - r["to_east"], r["true_north"] - r["to_north"]) for r in rows
    ]
    return math.sqrt(statistics.fmean(m * m for m in misses[len(rows) // 2 :])), list(
        map(depth, rows)
    )


def batch(rows: list[Row]) -> tuple[float, list[float]]:
    """The last batch's profit, and the degrees by which each row is past a limit."""
    last = [row for row in rows if row["episode"] == rows[-1]["episode"]]
    spent = sum(0.06 * row["feed"] + 0.01 * row["cooling"] for row in last)
    over = [max(r["true_heat"] - 75, r["true_heat"] + 12 * r["true_reactant"] - 90) for r in rows]
    return last[-1]["true_product"] - spent, over


def fresh(bench: Bench) -> None:
    """Simulated plants with limits on equations, beside their fallbacks with no probing."""
    alone = Bench(
        bench.program, 1, ["--set", "control.advisory=true", "--set", "control.excitation=0"]
    )
    scores: dict[str, Callable[[list[Row]], tuple[float, list[float]]]] = {
        "rover": rover,
        "batch": batch,
    }
    table("plant", "driver", "score", "share of rows past a limit", "furthest past")
    for name, score in scores.items():
        config = Path(__file__).with_name("limited").joinpath(f"{name}.toml").read_text()
        for driver, outcomes in [("gpssm", bench.runs(config)), ("fallback", alone.runs(config))]:
            logs = [outcome.log for outcome in outcomes]
            numbers = (
                [{k: float(v) for k, v in r.items() if v[-1:].isdigit()} for r in log]
                for log in logs
            )
            results = [score(rows) for rows in numbers]
            shares = (statistics.fmean(excess > 0 for excess in over) for _, over in results)
            line(
                name,
                driver,
                ", ".join(f"{value:.3g}" for value, _ in results),
                ", ".join(f"{share:.1%}" for share in shares),
                ", ".join(f"{max(0, *over):.2f}" for _, over in results),
            )
