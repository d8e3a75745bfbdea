#!/usr/bin/env python3
"""The planner beside IPOPT, on seeded random constrained problems.

    pip install numpy casadi
    python3 examples/benchmarks/constrained.py

Both start from zero controls. Each plan's cost and breaches are worked out here, from its controls
alone. A problem is infeasible if the least total breach that IPOPT finds, as Σ g + 5 g², is
above zero.
"""

import argparse
import json
import statistics
import subprocess
import time
from dataclasses import asdict, dataclass, field
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray
from scoring import build, line, table

Array = NDArray[np.float64]
KINDS = ["quadratic", "linear cost", "cost with corners", "obstacles", "curved plant"]
CONVEX = KINDS[:3]
FUNCTIONS = {name: getattr(casadi, name) for name in ("sin", "cos", "tanh")}


@dataclass
class Problem:
    """Equations in x0, x1, …, u0, u1, … and the step k."""

    start: list[float]
    horizon: int
    next: list[str]
    costs: list[str]
    """At each step, and at the end."""
    constraints: list[str]
    bounds: list[tuple[float, float]]
    sums: list[tuple[list[float], float]] = field(default_factory=list)
    moves: list[tuple[int, float]] = field(default_factory=list)


def combination(weights: Array, names: list[str]) -> str:
    return "(" + " + ".join(f"{w:.4f}*{n}" for w, n in zip(weights, names, strict=True)) + ")"


def draw_obstacles(rng: np.random.Generator) -> Problem:
    goal, turn = rng.uniform([3, -2], [5, 2]), rng.uniform(0.8, 2)
    discs = [
        (*(goal * share + rng.normal(0, 0.4, 2)), rng.uniform(0.3, 0.7))
        for share in rng.uniform(0.35, 0.8, rng.integers(1, 4))
    ]
    limits = [f"{r * r:.3f} - (x0 - {x:.3f})**2 - (x1 - {y:.3f})**2" for x, y, r in discs]
    # A wall that closes faster than the vehicle can flee.
    limits += ["0.25*k - 2 - x0"] * (rng.random() < 0.15)
    miss = f"(x0 - {goal[0]:.3f})**2 + (x1 - {goal[1]:.3f})**2"
    steps = ["x0 + 0.15*u0*cos(x2)", "x1 + 0.15*u0*sin(x2)", "x2 + 0.15*u1"]
    costs = [f"{miss} + 0.3*u0**2 + 0.3*u1**2", f"5*({miss})"]
    sums = [([1.0, sign * 0.3], 1.1) for sign in (-1, 1)]
    return Problem(
        [0, 0, rng.uniform(-1, 1)], 40, steps, costs, limits, [(-0.3, 1), (-turn, turn)], sums
    )


def draw(seed: int) -> tuple[str, Problem]:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "obstacles":
        return kind, draw_obstacles(rng)
    n, m, horizon = int(rng.integers(2, 7)), int(rng.integers(1, 4)), int(rng.integers(10, 41))
    xs, us = [f"x{i}" for i in range(n)], [f"u{i}" for i in range(m)]
    a = np.eye(n) + rng.normal(0, 0.25, (n, n))
    a *= rng.uniform(0.8, 1.03) / max(abs(np.linalg.eigvals(a)))
    # The controls' units differ, and so do the costs'.
    units, price = 10 ** rng.uniform(-1.5, 1.5, m), 10 ** rng.uniform(-3, 4)
    scaled = [f"({name}/{unit:.4f})" for name, unit in zip(us, units, strict=True)]
    steps = [combination(row, xs) + " + " + combination(rng.normal(0, 0.3, m), scaled) for row in a]
    if kind == "curved plant":
        steps = [f"{s} + 0.1*sin(2*{rng.choice(xs)})*tanh(1 + {rng.choice(scaled)})" for s in steps]
    misses = [f"({name} - {goal:.3f})" for name, goal in zip(xs, rng.normal(0, 2, n), strict=True)]
    if kind == "linear cost":
        end = combination(rng.normal(0, 1, n), xs)
        cost = f"{end} + {combination(rng.normal(0, 1, m), scaled)}"
    elif kind == "cost with corners":
        end = " + ".join(f"abs({miss})" for miss in misses[:3])
        cost = end + "".join(f" + {rng.uniform(0.1, 1):.3f}*max(0, {u})" for u in scaled)
    else:
        end = " + ".join(f"{rng.uniform(0.1, 2):.3f}*{miss}**2" for miss in misses)
        cost = end + "".join(f" + {10 ** rng.uniform(-3, 0):.4f}*{u}**2" for u in scaled)
    limits = [
        f"{combination(rng.normal(0, 1, n), xs)} - {rng.uniform(0.2, 1.5):.3f} + 0.2*sin(0.3*k)"
        for _ in range(rng.integers(1, 4))
    ]
    mixed = f"{combination(rng.normal(0, 1, n + m), xs + scaled)} - {rng.uniform(0.3, 1.5):.3f}"
    ball = f"{xs[0]}**2 + {xs[1]}**2 - {rng.uniform(0.5, 3):.3f}"
    limits += [limit for limit in (mixed, ball) if rng.random() < 0.4]
    bounds = [(-unit * rng.uniform(0.3, 1), unit * rng.uniform(0.3, 1)) for unit in units]
    sums = [(list(rng.normal(0, 1, m) / units), rng.uniform(0.1, 0.6)) for _ in range(m - 1)]
    costs = [f"{price:.4g}*({each})" for each in (cost, end)]
    problem = Problem(list(rng.normal(0, 0.25, n)), horizon, steps, costs, limits, bounds, sums)
    if rng.random() < 0.5:
        problem.moves = [(n + i, unit * rng.uniform(0.05, 0.5)) for i, unit in enumerate(units)]
        problem.start, problem.next = problem.start + [0.0] * m, steps + us
    return kind, problem


class Transcription:
    """The problem by multiple shooting. Each corner of the cost is a further unknown."""

    def __init__(self, problem: Problem) -> None:
        n, m, self.problem = len(problem.start), len(problem.bounds), problem
        self.controls = casadi.SX.sym("u", m, problem.horizon)
        self.states = casadi.SX.sym("x", n, problem.horizon)
        self.corners: list[tuple[Any, Any, Any]] = []
        self.cost, self.gaps, self.hard, self.limits = 0, [], [], []
        for k in range(problem.horizon + 1):
            x = self.states[:, k - 1] if k else casadi.SX(casadi.DM(problem.start))
            u = self.controls[:, k] if k < problem.horizon else None
            self.cost += self.evaluate(problem.costs[u is None], x, u, k)
            due = [g for g in problem.constraints if (u is not None if "u" in g else k > 0)]
            self.limits += [self.evaluate(g, x, u, k) for g in due]
            if u is None:
                break
            after = casadi.vertcat(*(self.evaluate(text, x, u, k) for text in problem.next))
            self.gaps.append(self.states[:, k] - after)
            for i, (least, most) in enumerate(problem.bounds):
                self.hard += [least - u[i], u[i] - most]
            self.hard += [casadi.dot(casadi.DM(w), u) - most for w, most in problem.sums]
            for i, (state, most) in enumerate(problem.moves):
                self.hard += [u[i] - x[state] - most, x[state] - u[i] - most]

    def evaluate(self, text: str, x: Any, u: Any, k: int) -> Any:  # noqa: ANN401
        def larger(a: Any, b: Any) -> Any:  # noqa: ANN401
            self.corners.append((casadi.SX.sym("t"), a, b))
            return self.corners[-1][0]

        names = {f"x{i}": x[i] for i in range(x.numel())}
        names |= {f"u{i}": u[i] for i in range(0 if u is None else u.numel())}
        return eval(
            text, {**FUNCTIONS, **names, "k": k, "max": larger, "abs": lambda a: larger(a, -a)}
        )

    def simulate(self, controls: Array) -> Array:
        x, states = casadi.DM(self.problem.start), []
        for k, u in enumerate(controls):
            x = casadi.vertcat(
                *(self.evaluate(text, x, casadi.DM(u), k) for text in self.problem.next)
            )
            states.append(x.full().ravel())
        return np.array(states)

    def score(self, controls: Array) -> tuple[float, float, Array]:
        """The cost, the furthest beyond a hard limit, and each constraint's breach."""
        tops = casadi.vertcat(*(top for top, _, _ in self.corners))
        exact = casadi.vertcat(*(casadi.fmax(a, b) for _, a, b in self.corners))
        cost = casadi.substitute(self.cost, tops, exact) if self.corners else self.cost
        parts = [cost, casadi.vertcat(*self.hard), casadi.vertcat(*self.limits)]
        function = casadi.Function("score", [self.controls, self.states], parts)
        values = function(controls.T, self.simulate(controls).T)
        cost, hard, limits = (value.full().ravel() for value in values)
        return float(cost[0]), max(0.0, float(hard.max())), np.maximum(limits, 0)

    def solve(self, is_elastic: bool) -> tuple[float, float]:
        """The least cost, or if it `is_elastic` the least breach, and IPOPT's milliseconds."""
        slacks = casadi.SX.sym("s", len(self.limits) * is_elastic)
        tops = [] if is_elastic else [top for top, _, _ in self.corners]
        under = [side - top for top, *sides in self.corners[: len(tops)] for side in sides]
        limits = casadi.vertcat(*self.limits) - (slacks if is_elastic else 0)
        gaps, rows = casadi.vertcat(*self.gaps), casadi.vertcat(*self.hard, *under, limits, -slacks)
        unknowns = casadi.vertcat(casadi.vec(self.states), casadi.vec(self.controls), slacks, *tops)
        goal = casadi.sum1(slacks + 5 * slacks**2) if is_elastic else self.cost
        settings: dict[str, Any] = {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-9,
            "bound_relax_factor": 0,
        }
        program = {"x": unknowns, "f": goal, "g": casadi.vertcat(gaps, rows)}
        solver = casadi.nlpsol("peer", "ipopt", program, {"ipopt": settings, "print_time": False})
        guess = np.zeros(unknowns.numel())
        guess[: self.states.numel()] = self.simulate(np.zeros(self.controls.shape).T).ravel()
        least, began = [0] * gaps.numel() + [-np.inf] * rows.numel(), time.perf_counter()
        result = solver(x0=guess, lbg=least, ubg=0)
        value = float(result["f"]) if solver.stats()["success"] else np.nan
        return value, 1e3 * (time.perf_counter() - began)


@dataclass
class Result:
    seed: int
    kind: str
    plan: dict[str, Any]
    is_feasible: bool
    loss: float
    """The share by which the cost is above IPOPT's, or if it is infeasible the total breach."""
    hard: float
    breach: float
    speed: float

    def is_told(self) -> bool:
        return bool(self.plan["stop"] == ("Converged" if self.is_feasible else "Infeasible"))


def compare(seed: int, kind: str, problem: Problem, plan: dict[str, Any]) -> Result:
    peer = Transcription(problem)
    cost, hard, breaches = peer.score(np.array(plan["controls"]))
    least, ms = peer.solve(is_elastic=True)
    if least > 1e-5 and breaches.max() > 1e-8:
        loss = (breaches + 5 * breaches**2).sum() / least - 1
        return Result(seed, kind, plan, False, loss, hard, 0, ms / plan["ms"])
    best, ms = peer.solve(is_elastic=False)
    loss = (cost - best) / abs(best)
    return Result(seed, kind, plan, True, loss, hard, breaches.max(), ms / plan["ms"])


def report(results: list[Result]) -> None:
    losses = ["cost within 0.5%", "worst cost", "worst least breach"]
    worst = ["past a hard limit", "past a constraint"]
    table("kind", "feasible, infeasible", "status right", *losses, *worst, "IPOPT's time over ours")
    for kind in KINDS:
        own = [result for result in results if result.kind == kind]
        costs, least = (
            [r.loss for r in own if r.is_feasible == wanted] for wanted in (True, False)
        )
        line(
            kind,
            f"{len(costs)}, {len(least)}",
            sum(result.is_told() for result in own),
            sum(not loss > 0.005 for loss in costs),
            *(f"{np.nanmax([0, *each]):+.3%}" for each in (costs, least)),
            f"{max(result.hard for result in own):.0e}",
            f"{max(result.breach for result in own):.0e}",
            f"{statistics.median(result.speed for result in own):.0f}",
        )
    for r in results:
        if not r.is_told() or r.loss > (0.005 if r.is_feasible else 0.02) or np.isnan(r.loss):
            state, stop = "feasible" if r.is_feasible else "infeasible", r.plan["stop"]
            print(
                f"\nSeed {r.seed}, {r.kind}, {state}: {r.loss:+.2%} beside IPOPT, {stop}.", end=""
            )
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=[1000, 200], metavar=("FIRST", "COUNT")
    )
    parser.add_argument("--units", help="the program gpssm-benchmarks; by default it is built")
    args = parser.parse_args()
    both = ["--workspace", "--bin", "gpssm-benchmarks", "--bin", "gpssm"]
    program = args.units or build(*both) + "-benchmarks"
    drawn = [(seed, *draw(seed)) for seed in range(args.seeds[0], sum(args.seeds))]
    asked = "".join(json.dumps(asdict(problem)) + "\n" for _, _, problem in drawn)
    told = subprocess.run(
        [program, "constrained"], input=asked, stdout=subprocess.PIPE, text=True, check=True
    )
    plans = map(json.loads, told.stdout.splitlines())
    report([compare(*each, plan) for each, plan in zip(drawn, plans, strict=True)])


if __name__ == "__main__":
    main()
