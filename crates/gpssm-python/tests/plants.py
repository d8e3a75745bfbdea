"""Logs of simulated plants, and a model of each kind that a file can hold."""

import functools
import warnings

import numpy as np

import gpssm


def steps(rows, seed, hold=7, count=1):
    levels = np.random.default_rng(seed).uniform(-1, 1, (rows // hold + 1, count))
    return np.repeat(levels, hold, axis=0)[:rows]


def record(step, read, start, u, seed, noise=0.01):
    """`step` and `read` get the state, and all the inputs so far with the newest last."""
    x, y, padded = np.array(start, dtype=float), [], np.vstack([u[:1]] * 10 + [u])
    for row in range(len(u)):
        y.append(read(x, padded[: row + 11]))
        x = np.array(step(x, padded[: row + 11]))
    return u, np.array(y) + np.random.default_rng([seed, 1]).normal(0, noise, np.shape(y))


def lags(seed, rows=400, push=lambda u: u[-1, 0], read=lambda x, u: [20 + x[0]], count=1):
    def step(x, u):
        return [0.85 * x[0] + 0.3 * x[1], 0.6 * x[1] + 0.4 * push(u)]

    return record(step, read, [0, 0], steps(rows, seed, count=count), seed)


def dead_time(seed):
    return lags(seed, push=lambda u: u[-7, 0] + 0.5 * u[-3, 1], count=2)


def saturating(seed):
    return lags(seed, push=lambda u: np.tanh(2 * u[-1, 0]))


def feedthrough(seed):
    def push(u):
        return np.tanh(2 * u[-1, 0]) + u[-3, 1]

    return lags(seed, push=push, read=lambda x, u: [x[0] + 0.7 * u[-1, 0]], count=2)


def drifting(seed):
    u, y = lags(seed, push=lambda u: u[-4, 0])
    return u, y + np.cumsum(np.random.default_rng(seed).normal(0, 0.02, y.shape), axis=0)


def machine(seed):
    def step(x, u):
        (a, b, c, d), (p, q) = x, u[-1]
        return [
            a + 0.2 * b,
            0.85 * b - 0.25 * np.sin(1.5 * a) - 0.1 * a + 0.3 * p * (1 + 0.5 * np.cos(2 * c)),
            c + 0.2 * d,
            0.8 * d - 0.3 * c * (1 + 0.4 * a * a) + 0.3 * np.tanh(2 * q) + 0.15 * a * b,
        ]

    return record(step, lambda x, u: x[::2], [0] * 4, steps(2400, seed, 5, 2), seed)


def ship(seed):
    def step(x, u):
        return [x[0] + x[1], 0.8 * x[1] + 2 * np.tanh(u[-1, 0]) + 0.6]

    u, y = record(step, lambda x, u: x[:1], [150, 0], steps(400, seed), seed, noise=0.1)
    return u, (y + 180) % 360 - 180


def pendulum(seed):
    def step(x, u):
        return [x[0] + 0.05 * x[1], x[1] + 0.05 * (4 * np.sin(x[0]) - x[1] + 2 * u[-1, 0])]

    return record(step, lambda x, u: [np.cos(x[0]), np.sin(x[0])], [2.9, 0], steps(400, seed), seed)


def cart(seed):
    def step(x, u):
        speed = x[1] + 0.1 * (u[-1, 0] - 2 * x[0] - 0.5 * x[1] - 0.6 * x[1] * abs(x[1]))
        return [x[0] + 0.1 * speed, speed]

    return record(step, lambda x, u: x[:1], [0, 0], 2 * steps(400, seed), seed)


def flow(seed):
    def step(x, u):
        return [
            0.7 * x[0] + 0.3 * x[1],
            0.7 * x[1] + 0.3 * np.log(u[-1, 0]) - 0.1 * np.sin(2 * x[0]),
        ]

    return record(step, lambda x, u: x[:1], [0, 0], np.exp(2 * steps(400, seed)), seed, noise=0.002)


PENDULUM = {
    "dt": 0.05,
    "next": {"angle": "angle + dt*speed", "speed": "speed"},
    "measure": {"y1": "cos(angle)", "y2": "sin(angle)"},
    "angles": ["angle"],
    "gp_outputs": ["speed"],
    "kernel": "matern32",
    "initial": {"mean": 0, "variance": [4, 0.5]},
}
CART = {
    "dt": 0.1,
    "constants": {"k": {"value": 1.2, "learn": True}},
    "rates": {"p": "v", "v": "clamp(u, -5, 5) - k*p - 0.2*v*abs(v) - 0.01*sign(v)*step(p + 9)"},
    "measure": {"y": "p"},
    "gp_inputs": ["v"],
    "gp_outputs": ["v"],
    "kernel": "matern52",
}
QUICK = {"iterations": 150}
KINDS = {
    "linear": (lags, {"model": {"gp": False}}),
    "no inputs": (lambda seed: (None, lags(seed)[1]), {"model": {"gp": False}}),
    "dead time": (dead_time, {"model": {"gp": False}}),
    "drift": (drifting, {"model": {"drift": True, "integrators": [], "gp": False}}),
    "narrow GP": (saturating, {"model": {"gp_directions": 1}}),
    "feedthrough": (
        feedthrough,
        {"model": {"gp_directions": 1, "feedthrough": True, "delay": {"u2": 2}}},
    ),
    "large GP": (machine, {"learn": {"budget": 60}}),
    "angle": (ship, {"model": {"angles_in_degrees": ["y"]}, "learn": QUICK}),
    "curved sensor": (pendulum, {"model": PENDULUM, "method": "recursive"}),
    "equations": (cart, {"model": CART, "learn": QUICK}),
    "plain": (flow, None),
}


def _controlled(log):
    """The model of a controller that watched an operator."""
    config = {
        "data": {"inputs": ["u"], "outputs": ["y"]},
        "cost": {"state": "y^2"},
        "control": {"min": 0.1, "max": 8, "fallback": {"u": 1}, "horizon": 10},
    }
    controller, (u, y) = gpssm.Controller(config), log
    for row in range(len(y)):
        controller.step(y[row], u=u[max(row - 1, 0)], manual=True)
    return controller.model


@functools.cache
def model(kind):
    plant, settings = KINDS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpssm.GpssmWarning)
        return _controlled(plant(0)) if settings is None else gpssm.fit(plant(0), **settings)


def forecast(kind, u, y, **more):
    """`predict --propagate mean`, as arrays of the means and the deviations."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpssm.GpssmWarning)
        table = model(kind).predict((u, y), propagate="mean", **more).to_numpy()
    return table[:, ::2], table[:, 1::2]
