#!/usr/bin/env python3
"""How well `gpssm run` controls plants at the first attempt.

    python3 examples/benchmarks/control.py FOLDER

docs/figures.md lists what the folder must hold, and the packages that each part needs.
"""

import argparse
import math
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hazards import draw_hazard, under_fallback
from limits import LIMITED, fresh, limited, real_time
from processes import PROCESSES, Run
from runs import Bench, Outcome, Score
from scoring import ROOT, build, line, table
from upsets import UPSETS, random_faults, upsets

PARTS = ["given", "own", "tasks", "machines", "harm", "stop", "risk", "cart", "gym"]
PARTS += ["upsets", "faulty", "healthy", "limits", "real-time", "fresh"]
# A noisy lag that is asked for 6, and may not pass 5.
RISKY = """
data = { inputs = ["u"], outputs = ["y"] }
run.rows = 2000
cost = { state = "(y - 6)^2", move_weight = 0.5, limits.y = { max = 5, risk = 0.01 } }
control = { horizon = 20, execute = 1, min = 0, max = 10, fallback.u = 3, excitation = 1 }
[plant]
next = { y = "0.9*y + 0.1*flow", flow = "0.5*flow + 0.5*u" }
initial = 3
process_noise = [%g, 0]
measurement_noise = %g
"""
# What an engineer would know of the quadrotor.
RIGID_BODY = """
[model]
dt = 0.05
gp_inputs = ["vx", "vz", "spin", "thrust"]
gp_outputs = ["vx", "vz", "spin"]
[model.rates]
x = "vx"
z = "vz"
tilt = "spin"
vx = "thrust*sin(tilt)"
vz = "thrust*cos(tilt) - 9.81"
spin = "torque"
"""
# For each task: its folder, the key of its score, and the score to reach.
TASKS: dict[str, tuple[str, str, float | str]] = {
    "ph": ("plants", "error", 0.088),
    "van_de_vusse": ("plants", "error", 0.0105),
    "arm": ("plants", "error", 0.004),
    "manual": ("plants", "error", 1.3),
    "relay": ("plants", "error", 1.5),
    "ramp": ("plants", "error", 0.28),
    "extraction": ("simulators", "score", 0.0025),
    "cstr_hot": ("simulators", "score", 0.074),
    "c172": ("simulators", "score", 0.35),
    "quadrotor": ("simulators", "score", 0.1),
    "pendulum": ("simulators", "score", "A mean within 15% of the oracle's"),
    "pendulum_oracle": ("simulators", "score", ""),
    "double": ("simulators", "score", 9000),
    "cheetah": ("simulators", "score", 0),
}
# What a task's score file says of its limits.
LIMITS = ["rows_over_limit", "moves_too_large", "between_levels", "most_bank"]


def median(scores: Sequence[Score], key: str) -> float:
    return statistics.median(score[key] for score in scores)


def compare(plants: Sequence[tuple[str, Callable[[], list[Outcome]], float, Score]]) -> None:
    """Each plant has a name, its runs, the PI loop's error, and the linear MPC's score."""
    columns = ["error", "over PI", "over MPC", "worst seed over MPC", "moves over MPC"]
    table("plant", *columns, "rows over a limit", "moves too large", "warnings")
    all_ratios = []
    for name, runs, pi, mpc in plants:
        outcomes = runs()
        scores = [outcome.score for outcome in outcomes]
        error, worst = median(scores, "error"), max(score["error"] for score in scores)
        ratios = [error / pi, error / mpc["error"], worst / mpc["error"]]
        ratios.append(median(scores, "moves") / mpc["moves"])
        breaches = [sum(s[key] for s in scores) for key in ("rows_over_limit", "moves_too_large")]
        warnings = sum(len(outcome.summary["warnings"]) for outcome in outcomes)
        line(name, f"{error:.3g}", *(f"{ratio:.2f}" for ratio in ratios), *breaches, warnings)
        all_ratios.append(ratios)
    means = (statistics.geometric_mean(column) for column in zip(*all_ratios, strict=True))
    line("geometric mean", "", *(f"{mean:.2f}" for mean in means), "", "", "")


def given(bench: Bench, folder: Path) -> None:
    """The plants of `folder`, against the scores in its README."""
    pattern = r"^\| `(\w+)` \|.*\| ([\d.]+), [\d.]+ \| ([\d.]+), ([\d.]+) \|$"

    def runs(name: str) -> Callable[[], list[Outcome]]:
        return lambda: bench.runs((folder / f"{name}.toml").read_text(), folder)

    rows = re.findall(pattern, (folder / "README.md").read_text(), re.M)
    compare(
        [(n, runs(n), float(pi), {"error": float(e), "moves": float(m)}) for n, pi, e, m in rows]
    )


def own(bench: Bench, names: Sequence[str]) -> None:
    from rivals import best_pi, linear_mpc  # Only this part needs NumPy.

    def plant(name: str) -> tuple[str, Callable[[], list[Outcome]], float, Score]:
        process, script = PROCESSES[name], str(Path(__file__).resolve().with_name("processes.py"))
        config = process.config([sys.executable, "-B", script, name, "score.json"])
        scores = [linear_mpc(process, seed) for seed in range(bench.seeds)]
        mpc = {key: median(scores, key) for key in ("error", "moves")}
        return name, lambda: bench.runs(config), best_pi(process)["error"], mpc

    compare([plant(name) for name in names])


def tasks(bench: Bench, folder: Path, names: Sequence[str]) -> None:
    """Curved plants, operators and other people's simulators, with their configs unchanged."""
    table("task", "score", "to reach", "each seed", "limits", "CPU ms a row", "longest wait, s")
    for name in names:
        kind, key, target = TASKS[name]
        outcomes = bench.runs((folder / kind / f"{name}.toml").read_text(), folder / kind)
        scores: list[dict[str, Any]] = [outcome.score for outcome in outcomes]
        values = [math.inf if score[key] is None else score[key] for score in scores]
        worst = {k: max(score[k] for score in scores) for k in LIMITS if k in scores[0]}
        if name == "cstr_hot":
            worst["peak"] = max(score["peak"]["T"] for score in scores)
        own = (
            (outcome.seconds - outcome.score.get("plant_cpu", 0)) / outcome.summary["rows"]
            for outcome in outcomes
        )
        line(
            name,
            f"{statistics.median(values):.4g}",
            target,
            ", ".join(f"{value:.3g}" for value in values),
            ", ".join(f"{k} {value:.4g}" for k, value in worst.items() if value),
            f"{1e3 * statistics.median(own):.1f}",
            f"{max(outcome.summary['learning']['max_seconds'] for outcome in outcomes):.1f}",
        )


def machines(bench: Bench) -> None:
    """Simulated machines, beside their fallbacks with no probing."""
    folder = Path(__file__).with_name("machines")
    configs = {path.stem: path.read_text() for path in sorted(folder.glob("*.toml"))}
    configs["quadrotor, with equations"] = configs["quadrotor"] + RIGID_BODY
    alone = Bench(
        bench.program, 1, ["--set", "control.advisory=true", "--set", "control.excitation=0"]
    )

    def error(outcome: Outcome) -> float:
        costs = [float(row["cost"]) for row in outcome.log[len(outcome.log) // 2 :]]
        return math.sqrt(statistics.fmean(costs))

    table("machine", "root of the later cost", "the fallback's", "each seed", "limits passed")
    for name, config in configs.items():
        outcomes = bench.runs(config)
        errors = [error(outcome) for outcome in outcomes]
        warnings = [text for outcome in outcomes for text in outcome.summary["warnings"]]
        line(
            name,
            f"{statistics.median(errors):.3g}",
            f"{error(alone.run(config, 0)):.3g}",
            ", ".join(f"{value:.3g}" for value in errors),
            sum("past its limit" in text for text in warnings),
        )


def stop(bench: Bench, folder: Path) -> None:
    """How soon the Cessna's run ends after a termination signal that is sent in mid-run."""

    def delay(wait: float) -> str:
        with tempfile.TemporaryDirectory() as name:
            shutil.copy(folder / "c172.py", name)
            config = (folder / "c172.toml").resolve()
            command = [bench.program, "run", str(config), "--out", ".", *bench.flags]
            started = subprocess.Popen(command, cwd=name, stderr=subprocess.DEVNULL)
            time.sleep(wait)
            began = time.perf_counter()
            started.terminate()
            started.wait()
            saved = "" if Path(name, "model.json").exists() else ", no model"
            return f"{time.perf_counter() - began:.2f}{saved}"

    waits = [1, 1.3, 1.6, 2.5, 4, 6]
    table("stopped after, s", *map(str, waits))
    line("ended within, s", *map(delay, waits))


def harm(bench: Bench, seeds: range) -> None:
    """Random plants against their own fallbacks. It lists those that gpssm did harm to."""
    script = str(Path(__file__).resolve().with_name("hazards.py"))

    def tried(seed: int) -> tuple[bool, float]:
        kind, process = draw_hazard(seed)
        config = process.config([sys.executable, "-B", script, str(seed), "score.json"])
        score = bench.run(config, 0).score
        ratio = score["error"] / under_fallback(Run(process, 0)).score()["error"]
        if score["rows_over_limit"] or ratio > 1:
            line(seed, kind, score["rows_over_limit"], f"{ratio:.2f}")
        return score["rows_over_limit"] > 0, ratio

    table("seed", "plant", "rows over its limit", "error over the fallback's")
    with ThreadPoolExecutor(2) as pool:
        passed, ratios = zip(*pool.map(tried, seeds), strict=True)
    worse = sum(ratio > 1 for ratio in ratios)
    print(f"\nOf {len(seeds)} plants, {sum(passed)} passed the limit, and {worse} ended worse.")
    print(f"On the median plant the error is {statistics.median(ratios):.2f} of the fallback's.")


def risk(bench: Bench) -> None:
    table("process noise, sd", "sensor noise, sd", "rows past the limit", "distance from it, in sd")
    for process, sensor in [(0.05, 0.02), (0.02, 0.1), (0.1, 0.1)]:
        past, distances = [], []
        for outcome in bench.runs(RISKY % (process**2, sensor**2)):
            values = [float(row["true_y"]) for row in outcome.log[len(outcome.log) // 3 :]]
            past.append(statistics.fmean(value > 5 for value in values))
            distances.append((5 - statistics.fmean(values)) / statistics.pstdev(values))
        line(
            process, sensor, f"{statistics.median(past):.1%}", f"{statistics.median(distances):.1f}"
        )


def cart(bench: Bench) -> None:
    """Which of eight episodes end with a whole second upright."""

    def endings(outcome: Outcome) -> str:
        rows, marks = 0, ""
        for episode in outcome.summary["episodes"]:
            rows += episode["rows"]
            last = outcome.log[rows - 20 : rows]
            marks += "+" if all(math.cos(float(row["true_angle"])) > 0.98 for row in last) else "-"
        return marks

    longer = Bench(bench.program, 10, [*bench.flags, "--set", "run.episodes=8"])
    marks = [endings(one) for one in longer.runs((ROOT / "configs/cart-pole.toml").read_text())]
    table("cart-pole, seed", *map(str, range(10)))
    line("upright at the end of each episode", *marks)
    print(f"\n{sum(own.endswith('++++') for own in marks)} of 10 end the last four upright.")


def gym(bench: Bench) -> None:
    def outcomes(name: str) -> list[list[dict[str, Any]]]:
        config = (ROOT / f"configs/{name}.toml").read_text()
        runs = bench.runs(config.replace('"examples/', f'"{ROOT}/examples/'))
        return [outcome.summary["episodes"] for outcome in runs]

    def before(episodes: list[dict[str, Any]]) -> str:
        rows = [episode["rows"] for episode in episodes]
        return str(sum(rows[: rows.index(1000)])) if 1000 in rows else "never"

    table("Gymnasium, seed", *map(str, range(bench.seeds)))
    line(
        "InvertedPendulum: steps before it lasts 1,000", *map(before, outcomes("inverted-pendulum"))
    )
    returns = [statistics.fmean(one["return"] for one in all[5:]) for all in outcomes("pendulum")]
    line("Pendulum: mean return of episodes 6 to 15", *(f"{value:.0f}" for value in returns))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--own", nargs="+", default=list(PROCESSES), choices=list(PROCESSES))
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--upsets", nargs="+", default=list(UPSETS), choices=list(UPSETS))
    parser.add_argument("--limits", nargs="+", default=list(LIMITED), choices=list(LIMITED))
    parser.add_argument(
        "--plants", type=int, nargs=2, default=[3000, 100], metavar=("FIRST", "COUNT")
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--gpssm", help="the program to run; by default it is built")
    args = parser.parse_args()
    flags = [word for setting in args.set for word in ("--set", setting)]
    bench = Bench(str(Path(args.gpssm or build()).resolve()), args.seeds, flags)
    plants = range(args.plants[0], sum(args.plants))
    parts = {
        "given": lambda: given(bench, args.folder / "plants"),
        "own": lambda: own(bench, args.own),
        "tasks": lambda: tasks(bench, args.folder, args.tasks),
        "machines": lambda: machines(bench),
        "stop": lambda: stop(bench, args.folder / "simulators"),
        "harm": lambda: harm(bench, plants),
        "risk": lambda: risk(bench),
        "cart": lambda: cart(bench),
        "gym": lambda: gym(bench),
        "upsets": lambda: upsets(bench, args.folder / "plants", args.upsets),
        "limits": lambda: limited(bench, args.folder / "plants", args.limits),
        "real-time": lambda: real_time(bench, args.folder / "plants"),
        "fresh": lambda: fresh(bench),
        "faulty": lambda: random_faults(bench, plants, True),
        "healthy": lambda: random_faults(bench, plants, False),
    }
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
