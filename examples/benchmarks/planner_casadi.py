#!/usr/bin/env python3
"""Speed baseline: the UAV's plans on its GP's mean, in CasADi with IPOPT.

    planner_casadi.py MODEL.json STARTS

STARTS is a JSON list of the state that each plan starts from. The problem is posed by multiple
shooting, with exact Hessians. Each solve starts from the last one's solution and multipliers, moved
on by the rows between them. Prints each cost, and the median milliseconds after the first, as JSON.
"""

import json
import statistics
import sys
import time
from typing import Any

import casadi
import numpy as np
from uav_model import DT, HORIZON, INDUCING, SCALES, STATES, WEIGHTS

EXECUTED = 30


def step(x: casadi.SX, u: casadi.SX) -> casadi.SX:
    square = sum((x[i] * SCALES[i] - INDUCING[:, i]) ** 2 for i in range(2))
    wind = casadi.DM(WEIGHTS.T) @ casadi.exp(-0.5 * square)
    rates = [5 * casadi.cos(x[2]), 5 * casadi.sin(x[2]), 9.81 * casadi.tan(x[3]) / 5, u]
    return x + DT * casadi.vertcat(*rates) + casadi.vertcat(wind, 0, 0)


def solver() -> casadi.Function:
    """Its unknowns are each step's control and then the state that follows."""
    start, steps = casadi.SX.sym("start", STATES), casadi.SX.sym("steps", 1 + STATES, HORIZON)
    states = [start, *(steps[1:, k] for k in range(HORIZON))]
    cost = 100 * casadi.sumsqr(steps[0, :])
    cost += sum(1e4 * casadi.fmax(casadi.fabs(x[3]) - 0.6, 0) ** 2 for x in states)
    cost += sum((casadi.norm_2(x[:2]) - 20) ** 2 for x in states[:-1])
    gaps = casadi.vertcat(*(step(states[k], steps[0, k]) - states[k + 1] for k in range(HORIZON)))
    warm = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-9, "mu_init": 1e-6}
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-4, **warm}
    settings: dict[str, Any] = {"ipopt": ipopt, "print_time": False}
    problem = {"x": casadi.vec(steps), "p": start, "f": cost, "g": gaps}
    return casadi.nlpsol("plan", "ipopt", problem, settings)


def main() -> None:
    solve, costs, times = solver(), [], []
    bounds = np.tile([1.0, *[np.inf] * STATES], HORIZON)
    controls, prices = np.zeros(HORIZON), np.zeros((HORIZON, STATES))
    x, u = casadi.SX.sym("x", STATES), casadi.SX.sym("u")
    run = casadi.Function("step", [x, u], [step(x, u)]).mapaccum(HORIZON)
    for start in json.loads(sys.argv[2]):
        guess = np.vstack([controls, run(start, controls)]).T.ravel()
        began = time.perf_counter()
        found = solve(
            x0=guess, lam_g0=prices.ravel(), p=start, lbx=-bounds, ubx=bounds, lbg=0, ubg=0
        )
        times.append(1e3 * (time.perf_counter() - began))
        costs.append(float(found["f"]))
        controls, prices = (
            np.concatenate([own[EXECUTED:], 0 * own[:EXECUTED]])
            for own in (found["x"].full()[:: 1 + STATES, 0], found["lam_g"].full().reshape(-1, 4))
        )
    print(json.dumps({"costs": costs, "ms": statistics.median(times[1:])}))


if __name__ == "__main__":
    main()
