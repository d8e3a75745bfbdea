#!/usr/bin/env python3
"""Speed baseline: the UAV's belief-space iLQG iteration, in jit-compiled JAX.

    planner_jax.py MODEL.json ITERATIONS

It is gpssm's own iteration on the model in that file, in f64: the derivatives at all 100 steps at
once, a backward sweep with the control limit, and the line search. The 2x2 factorisation and the
1x1 solve are written out, which is faster in XLA than its general routines. Prints the plan's cost
and controls, and the best and the median milliseconds per iteration, as JSON.
"""

import json
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from uav_model import DT, EXPLAINED, HORIZON, INDUCING, JITTER, SCALES, SIGNAL, STATES, WEIGHTS

jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call]

PROCESS = np.diag([0.01, 0.01, 1.745e-5, 1.745e-5])
UNCERTAINTY = 2 * jnp.eye(STATES)
START = np.array([20, 0, np.pi / 2, 0.127]), np.diag([1, 1, 0.01, 0.001])
Parts = tuple[Array, ...]


def times(a: Array, b: Array) -> Array:
    """A small matrix product that XLA can fuse with its neighbours."""
    return (a[:, :, None] * b[None, :, :]).sum(1)


def transition(point: Array) -> tuple[Array, tuple[Array, Array]]:
    """The next mean, and the same again with the GP's variance."""
    k = jnp.exp(-0.5 * ((point[:2] * SCALES - INDUCING) ** 2).sum(1))
    rates = [5 * jnp.cos(point[2]), 5 * jnp.sin(point[2]), 9.81 * jnp.tan(point[3]) / 5, point[4]]
    mean = point[:STATES] + DT * jnp.stack(rates) + jnp.pad((k[:, None] * WEIGHTS).sum(0), (0, 2))
    return mean, (mean, 1 + JITTER - (k * (EXPLAINED * k).sum(1)).sum())


def slope_and_variance(point: Array) -> tuple[Array, Array]:
    jacobian, (_, variance) = jax.jacfwd(transition, has_aux=True)(point)
    return jacobian[:, :STATES], variance


def cost(point: Array) -> Array:
    off_circle = jnp.hypot(point[0], point[1]) - 20
    return off_circle**2 + banked(point) + 100 * point[4] ** 2


def banked(point: Array) -> Array:
    return 1e4 * jnp.maximum(jnp.abs(point[3]) - 0.6, 0) ** 2


def roll(points: Array, changes: Array, gains: Array) -> Parts:
    """The cost, the last mean, and each step's point, covariance, Jacobian, gain and spread."""

    def advance(belief: Parts, at: Parts) -> tuple[Parts, Parts]:
        (mean, covariance), (old, change, gain) = belief, at
        control = jnp.clip(old[4] + change + (gain * (mean - old[:STATES])).sum(), -1, 1)
        point = jnp.append(mean, control)
        jacobian, (mean, variance) = jax.jacfwd(transition, has_aux=True)(point)
        a = jacobian[:, :STATES]
        predicted = times(times(a, covariance), a.T) + PROCESS + variance * SIGNAL
        p, q, r = predicted[0, 0] + 1, predicted[0, 1], predicted[1, 1] + 1
        kalman = times(predicted[:, :2], jnp.array([[r, -q], [-q, p]]) / (p * r - q * q))
        spread = times(kalman, predicted[:2])
        return (mean, predicted - spread), (point, covariance, jacobian, kalman, spread)

    start = tuple(map(jnp.asarray, START))
    (mean, last), along = jax.lax.scan(advance, start, (points, changes, gains))
    total = jax.vmap(cost)(along[0]).sum() + banked(mean)
    return total + ((along[1].sum(0) + last) * UNCERTAINTY).sum(), mean, *along


def backward(value: Parts, at: Parts) -> tuple[Parts, Parts]:
    slope, curvature, by_covariance, damping = value
    point, covariance, jacobian, kalman, _, gradient, hessian, bend, variance_slope = at
    a, kept = jacobian[:, :STATES], jnp.eye(STATES) - jnp.pad(kalman, ((0, 0), (0, 2)))
    by_predicted = times(kept.T, times(by_covariance - curvature / 2, kept)) + curvature / 2
    pushed = times(by_predicted, a)
    q = gradient + (jacobian * slope[:, None]).sum(0)
    q += (2 * times(pushed, covariance)[:, :, None] * bend).sum((0, 1))
    q += (by_predicted * SIGNAL).sum() * variance_slope
    qq = hessian + times(jacobian.T, times(curvature, jacobian))
    quu, qux = qq[4, 4], qq[4, :4]
    damped = quu + damping * jnp.abs(quu)
    change = jnp.clip(-q[4] / damped, -1 - point[4], 1 - point[4])
    gain = jnp.where(change == -q[4] / damped, -qux / damped, 0.0)
    slope = q[:4] + gain * (quu * change + q[4]) + qux * change
    new = qq[:4, :4] + jnp.outer(gain, quu * gain + 2 * qux)
    found = change, gain, curvature, change * q[4], change * quu * change, damped
    return (slope, (new + new.T) / 2, UNCERTAINTY + times(a.T, pushed), damping), found


def convexify(matrix: Array) -> Array:
    """With its diagonal raised until it has no negative curvature."""
    rest, raised = matrix, []
    while len(rest):
        corner, below, rest = rest[0, 0], rest[1:, 0], rest[1:, 1:]
        needed = below**2 / jnp.maximum(jnp.maximum(jnp.diag(rest), jnp.abs(below)), 1e-300)
        pivot = jnp.maximum(corner, needed.max(initial=0.0))
        raised.append(pivot - corner)
        rest -= jnp.outer(below, below) / jnp.maximum(pivot, 1e-300)
    return matrix + jnp.diag(jnp.stack(raised))


# The path, whether the cost is made convex, the damping, and the first length to try.
State = tuple[Parts, Array, Array, Array]


def iterate(state: State, _step: None) -> tuple[State, None]:
    nominal, is_convex, damping, first = state
    points = nominal[2]
    maps = [jax.grad(cost), jax.hessian(cost), jax.jacfwd(slope_and_variance)]
    gradients, hessians, bends = (jax.vmap(f)(points) for f in maps)
    end = jax.grad(banked)(nominal[1]), jax.hessian(banked)(nominal[1]), UNCERTAINTY

    def sweep(is_convex: Array, damping: Array) -> tuple[Array, Array, Parts]:
        used = jax.lax.cond(is_convex, jax.vmap(convexify), lambda same: same, hessians)
        along: Parts = (*nominal[2:], gradients, used, *bends)
        value: Parts = (*end, damping)
        return is_convex, damping, jax.lax.scan(backward, value, along, reverse=True)[1]

    def retry(tried: tuple[Array, Array, Parts]) -> tuple[Array, Array, Parts]:
        raised = jnp.maximum(10 * tried[1], 1e-4)
        return sweep(jnp.asarray(True), jnp.where(tried[0], raised, tried[1]))

    is_convex, damping, (changes, gains, curvatures, slopes, bent, _) = jax.lax.while_loop(
        lambda tried: tried[2][-1].min() <= 0, retry, sweep(is_convex, damping)
    )

    def expected(path: Parts) -> Array:
        return path[0] + 0.5 * (curvatures * path[-1]).sum()

    def is_short(tried: tuple[Array, Parts]) -> Array:
        length, path = tried
        promised = -length * (slopes.sum() + 0.5 * length * bent.sum())
        return ~(expected(nominal) - expected(path) > 0.05 * promised) & (length > 2**-9)

    def halve(tried: tuple[Array, Parts]) -> tuple[Array, Parts]:
        return tried[0] / 2, roll(points, tried[0] / 2 * changes, gains)

    length, moved = jax.lax.while_loop(is_short, halve, halve((2 * first, nominal)))
    damping = jnp.where(damping > 1e-4, damping / 10, 0.0)
    return (moved, is_convex, damping, jnp.clip(2 * length, 1 / 8, 1)), None


def main() -> None:
    count, zeros = int(sys.argv[2]), jnp.zeros((HORIZON, STATES + 1))
    first = roll(zeros, zeros[:, 0], zeros[:, :STATES]), *map(jnp.asarray, (False, 0.0, 1.0))
    run = jax.jit(lambda state: jax.lax.scan(iterate, state, length=count)[0][0])
    total, _, points, *_ = run(first)
    spans = []
    for _ in range(41):
        began = time.perf_counter()
        run(first)[0].block_until_ready()
        spans.append((time.perf_counter() - began) * 1e3 / count)
    speed = {"best_ms": min(spans), "median_ms": statistics.median(spans)}
    print(json.dumps({"cost": float(total), "controls": points[:, 4].tolist(), **speed}))


if __name__ == "__main__":
    main()
