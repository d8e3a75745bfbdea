#!/usr/bin/env python3
"""gpssm's speed beside its peers, under each instruction set that this machine has. It needs Linux.

    pip install numpy scipy jax optax crocoddyl casadi
    python3 examples/benchmarks/speed.py FOLDER

docs/figures.md lists what the folder must hold. Each round times both sides in turn, and the round
whose ratio is the median is printed.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scoring import LEAD, ROOT, build, line, read, table, write

RELEASE = "635b16b"
SILVERBOX = 40_650
COLUMNS = ["--inputs", "u", "--outputs", "y"]
ONE_CORE, TWO_CORES = (set(sorted(os.sched_getaffinity(0))[:count]) for count in (1, 2))


def build_release() -> str:
    folder = ROOT / "target" / RELEASE
    if not folder.exists():
        files = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=files.stdout, check=True)
    return build(root=folder)


@dataclass
class Bench:
    gpssm: str
    units: str
    released: str
    folder: Path
    scratch: Path
    rounds: int
    simd: str

    def run(self, *words: object, cores: set[int] = ONE_CORE) -> tuple[float, str]:
        """The seconds that a command takes, and what it prints."""
        # NumPy's own threads only slow linear.py down.
        settings = {"GPSSM_SIMD": self.simd, "OMP_NUM_THREADS": "1"}
        if self.simd == "avx2":
            settings["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
        command = ["taskset", "-c", ",".join(map(str, cores)), *map(str, words)]
        began = time.perf_counter()
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return time.perf_counter() - began, done.stdout

    def ask(self, *words: object, cores: set[int] = ONE_CORE) -> Any:  # noqa: ANN401
        return json.loads(self.run(*words, cores=cores)[1])

    def compare(self, work: str, peer: str, both: Callable[[], tuple[float, float]]) -> None:
        """`both` gives our milliseconds, and the peer's."""
        pairs = sorted((both() for _ in range(self.rounds)), key=lambda pair: pair[1] / pair[0])
        ours, theirs = pairs[len(pairs) // 2]
        line(work, self.simd, f"{ours:.3g}", peer, f"{theirs:.3g}", f"{theirs / ours:.1f}")

    def silverbox(self, rows: int, shown: int | None = None) -> Path:
        header, *body = read(self.folder / "data/silverbox.csv")
        body, path = body[SILVERBOX:][:rows], self.scratch / f"silverbox-{rows}-{shown}.csv"
        hidden = [[u, ""] for u, _ in body[shown:]] if shown else []
        write(path, [header, *body[:shown], *hidden])
        return path

    def released_model(self) -> Path:
        """Four states and 20 inducing points, in a file that both programs open."""
        out, flags = self.scratch / "released", ["--set", "learn.iterations=300"]
        self.run(
            self.released, "train", "--data", self.silverbox(3000), *COLUMNS, *flags, "--out", out
        )
        return out


def online(bench: Bench) -> None:
    command = [
        bench.gpssm,
        "train",
        "--data",
        bench.silverbox(3000),
        *COLUMNS,
        "--method",
        "online",
    ]
    command += ["--set", "learn.memory=120", "--out", bench.scratch, "--json", "--set"]

    def both() -> tuple[float, float]:
        few, many = (bench.ask(*command, f"learn.iterations={steps}") for steps in (20, 220))
        step = (many["seconds"] - few["seconds"]) / (many["iterations"] - few["iterations"])
        jax = bench.ask(sys.executable, bench.folder / "peers/online_step.py", "jax")
        return 1e3 * step, jax["best_ms"]

    bench.compare("`online` step", "JAX's best", both)


def whole_solve(bench: Bench, name: str, work: str, rival: str, tolerance: float) -> None:
    """The two costs must agree within `tolerance`. A run's leaves out the terminal term."""

    def both() -> tuple[float, float]:
        config = bench.folder / f"peers/{name}.toml"
        run = bench.ask(bench.gpssm, "run", config, "--out", bench.scratch, "--json")
        peer = bench.ask(sys.executable, config.with_suffix(".py"))
        if abs(100 * run["episodes"][0]["mean_cost"] / peer["cost"] - 1) > tolerance:
            raise SystemExit(f"{rival} found another optimum")
        return 1e3 * statistics.median(e["first_plan_seconds"] for e in run["episodes"]), peer["ms"]

    bench.compare(work, rival, both)


def unicycle(bench: Bench) -> None:
    # The terminal term is 5e-6 of the whole.
    whole_solve(bench, "unicycle", "the unicycle's whole solve", "Crocoddyl", 1e-5)


def wheels(bench: Bench) -> None:
    # FATROP stops a little above the optimum.
    whole_solve(bench, "wheels", "the same, with a top speed for each wheel", "FATROP", 1e-3)


def uav(bench: Bench) -> None:
    model, baseline = bench.scratch / "uav.json", Path(__file__).with_name("planner_jax.py")

    def both() -> tuple[float, float]:
        ours = bench.ask(bench.units, "planner", model)
        jax = bench.ask(sys.executable, baseline, model, ours["iterations"])
        numbers = zip(
            [ours["cost"], *ours["controls"]], [jax["cost"], *jax["controls"]], strict=True
        )
        if max(abs(a - b) for a, b in numbers) > 1e-8:
            raise SystemExit("JAX found another plan")
        return ours["ms"], jax["median_ms"]

    def horizons() -> tuple[float, float]:
        ours = bench.ask(bench.units, "planner", model)
        return ours["ms"], ours["ms_at_ten_times"]

    bench.compare("UAV planner iteration", "JAX", both)
    bench.compare("the same", "itself, at 10 × the horizon", horizons)


def replan(bench: Bench) -> None:
    model, baseline = bench.scratch / "uav.json", Path(__file__).with_name("planner_casadi.py")
    ours = bench.ask(bench.units, "replans", model)
    peer = bench.ask(sys.executable, baseline, model, json.dumps(ours["starts"]))
    if any(a > 1.01 * b for a, b in zip(ours["costs"], peer["costs"], strict=True)):
        raise SystemExit(f"IPOPT found cheaper plans: {peer['costs']} against {ours['costs']}")
    for kind, key in [("on the mean", "ms"), ("in belief space", "belief_ms")]:
        work, ratio = f"a warm plan on 100 points, {kind}", f"{peer['ms'] / ours[key]:.1f}"
        line(work, bench.simd, f"{ours[key]:.3g}", "IPOPT", f"{peer['ms']:.3g}", ratio)


def train(bench: Bench) -> None:
    def seconds() -> Iterator[tuple[float, float]]:
        for log in sorted((bench.folder / "data").glob("*_train.csv")):
            inputs, outputs = (",".join(n for n in read(log)[0] if n[0] == kind) for kind in "uy")
            flags = [
                "--data",
                log,
                "--inputs",
                inputs,
                "--outputs",
                outputs,
                "--out",
                bench.scratch,
            ]
            peer = [bench.folder / "peers/linear.py", log, str(log).replace("_train.", "_test.")]
            yield (
                bench.run(bench.gpssm, "train", *flags, cores=TWO_CORES)[0],
                bench.run(sys.executable, *peer, cores=TWO_CORES)[0],
            )

    def both() -> tuple[float, float]:
        ours, theirs = map(statistics.geometric_mean, zip(*seconds(), strict=True))
        return 1e3 * ours, 1e3 * theirs

    bench.compare("`train`, on two cores", "`linear.py`", both)


def forecast(bench: Bench) -> None:
    flags = ["predict", bench.released_model(), "--data", bench.silverbox(20_000, LEAD)]

    def both() -> tuple[float, float]:
        return 1e3 * bench.run(bench.gpssm, *flags)[0], 1e3 * bench.run(bench.released, *flags)[0]

    bench.compare("`predict`, 20,000 sampled rows", f"release {RELEASE}", both)


def recursive(bench: Bench) -> None:
    flags = ["update", bench.released_model(), "--set", "learn.method=recursive"]
    flags += ["--out", bench.scratch / "updated", "--data"]
    logs = [bench.silverbox(rows) for rows in (10_000, 60_000)]

    def row(program: str) -> float:
        few, many = (bench.run(program, *flags, log)[0] for log in logs)
        return 1e3 * (many - few) / 50_000

    bench.compare(
        "`recursive` row", f"release {RELEASE}", lambda: (row(bench.gpssm), row(bench.released))
    )


def controller(bench: Bench) -> None:
    runs = [bench.ask(bench.units, "controller", cores=TWO_CORES) for _ in range(bench.rounds)]
    for share, name in [("median", "median"), ("99.9", "99.9th percentile")]:
        pairs = ((run["step"][share] / 1e3, run["fixed_sum"][share] / 1e3) for run in runs)
        bench.compare(f"`Controller` step, {name}", "a fixed sum", pairs.__next__)


WORKS = (online, unicycle, wheels, uav, replan, train, forecast, recursive, controller)
PARTS = {work.__name__: work for work in WORKS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--gpssm", help="the program to run, with gpssm-benchmarks beside it")
    parser.add_argument("--released", help=f"gpssm as of {RELEASE}; by default both are built")
    args = parser.parse_args()
    gpssm = args.gpssm or build("--workspace", "--bin", "gpssm-benchmarks", "--bin", "gpssm")
    needs_release = {"forecast", "recursive"} & set(args.parts)
    released = args.released or (build_release() if needs_release else "")
    table("work", "set", "gpssm, ms", "peer", "peer, ms", "peer over gpssm")
    with tempfile.TemporaryDirectory() as scratch:
        benches = {}
        for cap in ("avx512", "avx2"):
            bench = Bench(
                gpssm, f"{gpssm}-benchmarks", released, args.folder, Path(scratch), args.rounds, cap
            )
            summary = bench.ask(
                gpssm, "train", ROOT / "configs/toy.toml", "--out", scratch, "--json"
            )
            bench.simd = summary["device"]["simd"]
            benches[bench.simd] = bench
        for part in args.parts:
            for bench in benches.values():
                PARTS[part](bench)


if __name__ == "__main__":
    main()
