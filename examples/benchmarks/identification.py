#!/usr/bin/env python3
"""How well `gpssm train` identifies plants, with its defaults.

    python3 examples/benchmarks/identification.py FOLDER

docs/figures.md lists what the folder must hold. The study of random plants needs none of it.
"""

import argparse
import re
import statistics
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from random_plants import draw_task
from scoring import LEAD, Score, Task, build, line, read, score, table

PARTS = ["logs", "large", "cases", "emps", "study"]
CASES = ["integrator", "dead_time", "feedthrough", "spikes", "sentinel", "single_step"]
# The constants start at three times or a third of what the drive's makers measured.
EMPS = """
[model]
dt = 0.005
rates = { p = "v", v = "gain*u - viscous*v - coulomb*tanh(v/5) - offset" }
measure.y = "p"
constants.gain = { value = %g, learn = true }
constants.viscous = { value = %g, learn = true }
constants.coulomb = { value = %g, learn = true }
constants.offset = { value = %g, learn = true }
"""
EMPS_NAMES = ("gain", "viscous", "coulomb", "offset")
EMPS_CONSTANTS = (370, 2.14, 214, -33)
# A forecast that is this share of the output's spread out is wrong, whatever a told fit scores.
WRONG = 0.25


@dataclass
class Bench:
    program: str
    folder: Path
    seeds: int

    def median(self, task: Task, flags: Sequence[str] = ()) -> Score:
        """The score of the seed whose error is the median."""
        with ThreadPoolExecutor(2) as pool:
            scores = list(
                pool.map(lambda seed: score(self.program, task, seed, flags), range(self.seeds))
            )
        return sorted(scores, key=lambda one: one.error)[len(scores) // 2]

    def load(self, name: str, kind: str = "data") -> Task:
        folder = self.folder / kind
        if (folder / f"{name}_train.csv").exists():
            header, *train = read(folder / f"{name}_train.csv")
            return Task(header, train, read(folder / f"{name}_test.csv")[1:])
        header, *rows = read(folder / f"{name}.csv")
        if name == "silverbox":
            return Task(header, rows[40_650:105_712], rows[105_712:127_400])
        return Task(header, rows[: len(rows) // 2], rows, len(rows) // 2)


def band(result: Score) -> str:
    return f"{result.covered:.0%}" + (", warned" if result.warned else "")


def logs(bench: Bench) -> None:
    rows = re.findall(
        r"^\| `(\w+)` \| ([\d.]+) \|.* ([\d.]+) \|$",
        (bench.folder / "data/SOURCES.md").read_text(),
        re.M,
    )
    table(
        "log",
        "`batch`",
        "over linear",
        "over best",
        "in the band",
        "`recursive` over `batch`",
        "in its band",
    )
    results = []
    for name, linear, best in rows:
        task = bench.load(name)
        batch, stream = bench.median(task), bench.median(task, ["--method", "recursive"])
        ratios = [
            batch.error / float(linear),
            batch.error / float(best),
            stream.error / batch.error,
        ]
        line(
            name,
            f"{batch.error:.3g}",
            *(f"{r:.2f}" for r in ratios[:2]),
            band(batch),
            f"{ratios[2]:.2f}",
            band(stream),
        )
        results.append([*ratios, batch.covered, stream.covered])
    columns = list(zip(*results, strict=True))
    means = [f"{statistics.geometric_mean(column):.2f}" for column in columns[:3]]
    medians = [f"{statistics.median(column):.0%}" for column in columns[3:]]
    line("geometric mean, or median", "", means[0], means[1], medians[0], means[2], medians[1])


def singles(bench: Bench, names: list[str], kind: str) -> None:
    table("log", "RMSE", "in the band", "peak MB", "chosen")
    for name in names:
        result = bench.median(bench.load(name, kind))
        chosen = result.summary["model"]["structure"]["candidates"][0]["description"]
        line(name, f"{result.error:.3g}", band(result), f"{result.megabytes:.0f}", chosen)


def emps(bench: Bench) -> None:
    table("start", "RMSE, mm", "in the band", *EMPS_NAMES)
    for words, powers in {
        "× 3": (1, 1, 1, 1),
        "÷ 3": (-1, -1, -1, -1),
        "mixed": (-1, 1, 1, -1),
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            config = Path(folder, "emps.toml")
            config.write_text(
                EMPS % tuple(c * 3.0**p for c, p in zip(EMPS_CONSTANTS, powers, strict=True))
            )
            result = bench.median(bench.load("emps"), [str(config)])
        constants = [result.summary["model"]["constants"][name] for name in EMPS_NAMES]
        line(
            words,
            f"{result.error:.3g}",
            band(result),
            *(f"{value:.4g} ± {sd:.2g}" for value, sd in constants),
        )


def study(program: str, seeds: range) -> None:
    """Each plant with no settings, against the same command told its structure."""

    def compare(seed: int) -> tuple[bool, bool, bool]:
        plant, task, words = draw_task(seed)
        told = [f"states={plant.order}", f"delay={plant.delay}", "feedthrough=false", "drift=false"]
        told += ["integrators=" + ('["y"]' if plant.integrates else "[]")]
        found = score(program, task, 0)
        peer = score(program, task, 0, [word for key in told for word in ("--set", f"model.{key}")])
        spread = statistics.pstdev(float(row[1]) for row in task.test[LEAD:])
        near = found.error <= 2 * peer.error
        wrong = not near or found.error > WRONG * spread
        if wrong or found.warned:
            chosen = found.summary["model"]["structure"]["candidates"][0]["description"]
            shares = (f"{result.error / spread:.2%}" for result in (found, peer))
            line(
                seed, words, *shares, "yes" if wrong else "", "yes" if found.warned else "", chosen
            )
        return near, wrong, found.warned

    table("seed", "plant", "error over spread", "told", "wrong", "warned", "chosen")
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(compare, seeds))
    close = sum(near for near, _, _ in results)
    print(f"\nOf {len(results)} plants, {close} are within twice the told fit's error.")
    print(f"{sum(wrong and not warned for _, wrong, warned in results)} are wrong and unwarned.")
    print(f"{sum(warned and not wrong for _, wrong, warned in results)} are right and warned.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--plants", type=int, nargs=2, default=[4000, 100], metavar=("FIRST", "COUNT")
    )
    parser.add_argument("--gpssm", help="the program to run; by default it is built")
    args = parser.parse_args()
    bench = Bench(args.gpssm or build(), args.folder, args.seeds)
    parts = {
        "logs": lambda: logs(bench),
        "large": lambda: singles(bench, ["silverbox", "wiener_hammerstein"], "data"),
        "cases": lambda: singles(bench, CASES, "cases"),
        "emps": lambda: emps(bench),
        "study": lambda: study(bench.program, range(args.plants[0], sum(args.plants))),
    }
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
