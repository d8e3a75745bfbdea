#!/usr/bin/env python3
"""How well `gpssm train` identifies plants, with its defaults.

    python3 examples/benchmarks/identification.py FOLDER

docs/figures.md lists what the folder must hold. The study of random plants needs none of it.
"""

import argparse
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from awkward_plants import CASES, draw_case, draw_noise
from closed_loops import loops
from random_plants import draw_task
from scoring import LEAD, Score, Task, build, line, read, score, table, write

PARTS = "logs ahead swapped cpu prefix streams large cases noise emps study loops".split()
HORIZONS = (1, 10)
# The larger logs.
MACHINES = "bouc_wen disk evaporator mirror pick_place race_car soft_robot steam_generator".split()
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
# A log that is forecast within this share of its spread, and covered, needs no warning.
GOOD, COVERED = 0.15, 0.85


@dataclass
class Bench:
    program: str
    folder: Path
    seeds: int

    def __post_init__(self) -> None:
        self.done: dict[str, list[Score]] = {}

    def scores(
        self, task: Task, flags: Sequence[str] = (), horizons: Sequence[int] = ()
    ) -> list[Score]:
        """One for each seed, from the least error to the greatest."""
        with ThreadPoolExecutor(2) as pool:
            scores = pool.map(
                lambda seed: score(self.program, task, seed, flags, horizons), range(self.seeds)
            )
            return sorted(scores, key=lambda one: one.error)

    def median(self, task: Task, flags: Sequence[str] = ()) -> Score:
        """The score of the seed whose error is the median."""
        return self.scores(task, flags)[self.seeds // 2]

    def batch(self, name: str) -> list[Score]:
        """A log's scores with the defaults, which several tables share."""
        if name not in self.done:
            self.done[name] = self.scores(self.load(name), (), HORIZONS)
        return self.done[name]

    def references(self) -> list[tuple[str, float, float]]:
        """Each log's name, a linear fit's error, and the best error known."""
        text = (self.folder / "data/SOURCES.md").read_text()
        rows = re.findall(r"^\| `(\w+)` \| ([\d.]+) \|[^|]+\|[^|]+\| ([\d.]+) \|", text, re.M)
        return [(name, float(linear), float(best)) for name, linear, best in rows]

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


def mean(values: Sequence[float]) -> str:
    return f"{statistics.geometric_mean(values):.2f}"


def logs(bench: Bench) -> None:
    columns = ["over linear", "over best", "worst seed over median", "band over RMSE"]
    table("log", "error", *columns, "in the band", "CPU s", "chosen")
    ratios, results = [], []
    for name, linear, best in bench.references():
        scores = bench.batch(name)
        own = scores[len(scores) // 2]
        results.append(own)
        ratios.append(
            [own.error / linear, own.error / best, scores[-1].error / own.error, own.width]
        )
        shares = (f"{ratio:.2f}" for ratio in ratios[-1])
        line(name, f"{own.error:.3g}", *shares, band(own), f"{own.seconds:.1f}", own.chosen)
    over_linear, over_best, _, widths = zip(*ratios, strict=True)
    covered = statistics.median(own.covered for own in results)
    medians = f"{statistics.median(widths):.2f}", f"{covered:.0%}"
    line("geometric mean, or median", "", mean(over_linear), mean(over_best), "", *medians, "", "")
    good = [own.warned for own in results if own.relative < GOOD and own.covered >= COVERED]
    uncovered = [own.warned for own in results if own.covered < 0.6]
    print(f"\nOf {len(good)} logs that are forecast well and covered, {sum(good)} are warned.")
    print(f"Of {len(uncovered)} that are under 60% covered, {sum(uncovered)} are warned.")


def arx(bench: Bench, task: Task, rows: int) -> float:
    """`arx.py`'s error on the rows that gpssm is scored on."""
    with tempfile.TemporaryDirectory() as folder:
        train, test = Path(folder, "train.csv"), Path(folder, "test.csv")
        write(train, [task.header, *task.train])
        write(test, [task.header, *task.test[task.shown - LEAD :]])
        command = [sys.executable, "-B", str(bench.folder / "peers/arx.py"), train, test, str(rows)]
        return float(subprocess.check_output(list(map(str, command))))


def swapped(task: Task) -> Task:
    later = task.test if task.shown == LEAD else task.test[task.shown :]
    return Task(task.header, later, task.train)


def ahead(bench: Bench, is_swapped: bool) -> None:
    """No default may be tuned on the table with the halves swapped."""
    kinds = ["over `arx.py`", "over holding", "in the band"]
    table("log", *(f"{kind}, {rows} ahead" for kind in kinds for rows in HORIZONS))
    ratios = []
    for name, _, _ in bench.references():
        task = swapped(bench.load(name)) if is_swapped else bench.load(name)
        scores = bench.scores(task, (), HORIZONS) if is_swapped else bench.batch(name)
        each = [
            sorted((own.ahead[rows] for own in scores), key=lambda it: it.error)
            for rows in HORIZONS
        ]
        own = [seeds[len(seeds) // 2] for seeds in each]
        peers = [it.error / arx(bench, task, rows) for it, rows in zip(own, HORIZONS, strict=True)]
        ratios.append([*peers, *(it.error / it.held for it in own)])
        line(name, *(f"{ratio:.2f}" for ratio in ratios[-1]), *(f"{it.covered:.0%}" for it in own))
    line("geometric mean", *map(mean, zip(*ratios, strict=True)), "", "")


def cpu(bench: Bench) -> None:
    """The machines beside `windows.py`, which is told the order of `mirror`."""
    table("log", "CPU s", "`windows.py`'s", "ratio", "error over its error")
    ratios = []
    for name in MACHINES:
        files = [str(bench.folder / f"data/{name}_{part}.csv") for part in ("train", "test")]
        command = [sys.executable, str(bench.folder / "peers/windows.py"), *files]
        printed = subprocess.run(
            command + ["28"] * (name == "mirror"), stdout=subprocess.PIPE, check=True
        )
        error, peer = map(float, printed.stdout.split())
        scores = bench.batch(name)
        seconds = statistics.median(own.seconds for own in scores)
        ratios.append([seconds / peer, scores[len(scores) // 2].error / error])
        line(name, f"{seconds:.1f}", peer, *(f"{ratio:.2f}" for ratio in ratios[-1]))
    line("geometric mean", "", "", *map(mean, zip(*ratios, strict=True)))


def prefix(bench: Bench) -> None:
    """Each log's first 60% of training rows. No default may be tuned on this table."""
    table("log", "error", "over the best of all its rows", "in the band")
    ratios = []
    for name, _, best in bench.references():
        task = bench.load(name)
        result = bench.median(replace(task, train=task.train[: len(task.train) * 3 // 5]))
        ratios.append(result.error / best)
        line(name, f"{result.error:.3g}", f"{ratios[-1]:.2f}", band(result))
    line("geometric mean", "", mean(ratios), "")


def streams(bench: Bench) -> None:
    table("log", "`recursive` over `batch`", "in its band")
    ratios = []
    for name in [name for name, *_ in bench.references() if name not in MACHINES]:
        stream = bench.median(bench.load(name), ["--method", "recursive"])
        ratios.append(stream.error / bench.batch(name)[bench.seeds // 2].error)
        line(name, f"{ratios[-1]:.2f}", band(stream))
    line("geometric mean", mean(ratios), "")


def large(bench: Bench) -> None:
    table("log", "RMSE", "in the band", "peak MB", "CPU s", "chosen")
    for name in ("silverbox", "wiener_hammerstein"):
        own = bench.median(bench.load(name))
        line(
            name,
            f"{own.error:.3g}",
            band(own),
            f"{own.megabytes:.0f}",
            f"{own.seconds:.1f}",
            own.chosen,
        )


def cases(bench: Bench, first: int) -> None:
    """The folder's own log of each awkward plant, and five fresh draws."""
    table("plant", "limit", "RMSE", "on fresh draws", "worst constant")
    for name, case in CASES.items():
        flags = [str(bench.folder / f"cases/{name}.toml")] if case.constants else []
        tasks = [bench.load(name, "cases"), *(draw_case(name, first + k) for k in range(5))]
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(partial(score, bench.program, seed=0, flags=flags), tasks))
        errors = [f"{own.error:.2g}" for own in results]
        misses = [
            abs(own.summary["model"]["constants"][constant][0] / truth - 1)
            for own in results
            for constant, truth in case.constants.items()
        ]
        line(
            name,
            case.limit,
            errors[0],
            ", ".join(errors[1:]),
            f"{max(misses):.1%}" if misses else "",
        )


def noise(program: str, first: int) -> None:
    table("seed", "grade", "error over a constant's", "reported error", "chosen")
    for seed in range(first, first + 6):
        task, constant = draw_noise(seed)
        own = score(program, task, 0)
        grade, reported = own.summary["verdict"]["grade"], own.summary["held_out"]["y"]["rmse"]
        line(seed, grade, f"{own.error / constant:.3f}", f"{reported:.2f}", own.chosen)


def emps(bench: Bench) -> None:
    table("start", "RMSE, mm", "in the band", *EMPS_NAMES)
    for words, powers in {
        "× 3": (1, 1, 1, 1),
        "÷ 3": (-1, -1, -1, -1),
        "mixed": (-1, 1, 1, -1),
        "mixed the other way": (1, -1, -1, 0),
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
        told = [
            f"states={plant.order}",
            f"delay={[plant.delay, 0] if plant.second else plant.delay}",
            "feedthrough=false",
            "drift=false",
        ]
        told += ["integrators=" + ('["y"]' if plant.integrates else "[]")]
        found = score(program, task, 0)
        peer = score(program, task, 0, [word for key in told for word in ("--set", f"model.{key}")])
        spread = statistics.pstdev(float(row[-1]) for row in task.test[LEAD:])
        near = found.error <= 2 * peer.error
        wrong = not near or found.error > WRONG * spread
        if wrong or found.warned:
            shares = (f"{result.error / spread:.2%}" for result in (found, peer))
            line(
                seed,
                words,
                *shares,
                "yes" if wrong else "",
                "yes" if found.warned else "",
                found.chosen,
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
        "--plants", type=int, nargs=2, default=[7000, 100], metavar=("FIRST", "COUNT")
    )
    parser.add_argument("--gpssm", help="the program to run; by default it is built")
    args = parser.parse_args()
    bench = Bench(args.gpssm or build(), args.folder, args.seeds)
    parts = {
        "logs": lambda: logs(bench),
        "ahead": lambda: ahead(bench, is_swapped=False),
        "swapped": lambda: ahead(bench, is_swapped=True),
        "loops": lambda: loops(
            bench.program, bench.folder, range(args.plants[0], args.plants[0] + args.plants[1] // 5)
        ),
        "cpu": lambda: cpu(bench),
        "prefix": lambda: prefix(bench),
        "streams": lambda: streams(bench),
        "large": lambda: large(bench),
        "cases": lambda: cases(bench, args.plants[0]),
        "noise": lambda: noise(bench.program, args.plants[0]),
        "emps": lambda: emps(bench),
        "study": lambda: study(bench.program, range(args.plants[0], sum(args.plants))),
    }
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
