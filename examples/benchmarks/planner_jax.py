#!/usr/bin/env python3
"""Speed baseline: one belief-space iLQG iteration for the UAV, in jit-compiled JAX.

It is the iteration that gpssm's planner repeats, in f64: the belief dynamics' Jacobians at all 100
steps at once, a backward sweep with the innovation terms and the control limit, and one rollout.
The model is the windless aircraft plus a GP of 20 inducing points; the GP's values do not change
the work. The 2x2 factorisation and the 1x1 solve are written out, which is faster in XLA than its
general routines. Prints the best and the median milliseconds per iteration as JSON.
"""

import json
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call]

STATES, BELIEF, HORIZON, POINTS, DT = 4, 14, 100, 20, 0.1
ROWS, COLUMNS = np.tril_indices(STATES)
UNPACK = np.zeros((STATES, STATES), dtype=int)
UNPACK[ROWS, COLUMNS] = UNPACK[COLUMNS, ROWS] = STATES + np.arange(len(ROWS))
PROCESS = np.diag([0.01, 0.01, 1.745e-5, 1.745e-5])
SIGNAL = np.diag([0.02, 0.02, 0.0, 0.0])
GENERATOR = np.random.default_rng(0)
INDUCING = GENERATOR.normal(size=(POINTS, 2))
WEIGHTS = 0.02 * GENERATOR.normal(size=(POINTS, 2))
ROOT = GENERATOR.normal(size=(POINTS, POINTS))
EXPLAINED = 1e-3 * ROOT @ ROOT.T


def times(a: Array, b: Array) -> Array:
    """A small matrix product that XLA can fuse with its neighbours."""
    return (a[:, :, None] * b[None, :, :]).sum(1)


def transition(x: Array, u: Array) -> tuple[Array, tuple[Array, Array]]:
    k = jnp.exp(-0.5 * ((x[:2] / 20 - INDUCING) ** 2).sum(1))
    rates = [5 * jnp.cos(x[2]), 5 * jnp.sin(x[2]), 9.81 * jnp.tan(x[3]) / 5, u[0]]
    mean = x + DT * jnp.stack(rates) + jnp.pad(k @ WEIGHTS, (0, 2))
    return mean, (mean, 1 - k @ EXPLAINED @ k)


def step(point: Array) -> Array:
    """From (belief, control) to the next belief and W, column by column."""
    a, (mean, variance) = jax.jacfwd(transition, has_aux=True)(point[:STATES], point[BELIEF:])
    predicted = times(times(a, point[UNPACK]), a.T) + PROCESS + variance * SIGNAL
    first = jnp.sqrt(predicted[0, 0] + 1)
    below = predicted[1, 0] / first
    w0 = predicted[:, 0] / first
    w1 = (predicted[:, 1] - below * w0) / jnp.sqrt(predicted[1, 1] + 1 - below**2)
    updated = predicted - jnp.outer(w0, w0) - jnp.outer(w1, w1)
    return jnp.concatenate([mean, updated[ROWS, COLUMNS], w0, w1])


def cost(point: Array) -> Array:
    off_circle = jnp.hypot(point[0], point[1]) - 20
    banked = jnp.maximum(jnp.abs(point[3]) - 0.6, 0)
    spread = point[np.diag(UNPACK)].sum()
    return off_circle**2 + 1e4 * banked**2 + 100 * point[BELIEF] ** 2 + 2 * spread


def backward(
    value: tuple[Array, Array], at: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (slope, curvature), (control, results, jacobian, gradient, hessian) = value, at
    in_mean = curvature[:STATES, :STATES]
    of_spread = jacobian[BELIEF:].reshape(2, STATES, -1)
    weighted = jnp.concatenate([curvature @ jacobian[:BELIEF], *(in_mean @ of_spread)])
    pulls = results[BELIEF:].reshape(2, STATES) @ in_mean
    q = gradient + jnp.concatenate([slope, pulls.ravel()]) @ jacobian
    qq = hessian + jacobian.T @ weighted
    quu, qub = qq[-1, -1], qq[-1, :-1]
    free = -q[-1] / quu
    change = jnp.clip(free, -1 - control, 1 - control)
    gain = jnp.where(change == free, -qub / quu, 0.0)
    slope = q[:-1] + gain * (quu * change + q[-1]) + qub * change
    curvature = qq[:-1, :-1] + jnp.outer(gain, quu * gain + qub) + jnp.outer(qub, gain)
    return (slope, 0.5 * (curvature + curvature.T)), (change, gain)


def roll(points: Array, changes: Array, gains: Array) -> tuple[Array, Array]:
    def advance(belief: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        point, change, gain = at
        control = jnp.clip(point[BELIEF] + change + gain @ (belief - point[:BELIEF]), -1, 1)
        moved = jnp.append(belief, control)
        return step(moved)[:BELIEF], moved

    _, moved = jax.lax.scan(advance, points[0, :BELIEF], (points, changes, gains))
    return moved, jax.vmap(cost)(moved).sum()


def iterate(points: Array, _: None) -> tuple[Array, Array]:
    maps = [step, jax.jacfwd(step), jax.grad(cost), jax.hessian(cost)]
    along = (points[:, BELIEF], *(jax.vmap(f)(points) for f in maps))
    end = jnp.zeros(BELIEF).at[np.diag(UNPACK)].set(2.0), jnp.zeros((BELIEF, BELIEF))
    changes, gains = jax.lax.scan(backward, end, along, reverse=True)[1]
    return roll(points, changes, gains)


def main() -> None:
    count = 20
    start = np.r_[20, 0, np.pi / 2, 0.127, np.diag([1, 1, 0.01, 0.001])[ROWS, COLUMNS], 0]
    guess = jnp.tile(start, (HORIZON, 1))
    points, before = roll(guess, jnp.zeros(HORIZON), jnp.zeros((HORIZON, BELIEF)))
    run = jax.jit(lambda points: jax.lax.scan(iterate, points, length=count)[1][-1])
    if not float(run(points)) < float(before):
        sys.exit("the baseline did not lower the cost")
    spans = []
    for _ in range(7):
        began = time.perf_counter()
        float(run(points))
        spans.append((time.perf_counter() - began) * 1e3 / count)
    print(json.dumps({"best_ms": min(spans), "median_ms": statistics.median(spans)}))


if __name__ == "__main__":
    main()
