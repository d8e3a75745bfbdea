"""A controller in the user's own loop, and on a Gymnasium environment."""

import multiprocessing
import subprocess
import sys
import time
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest

import gpssm

ROOT = Path(__file__).parents[3]


def test_its_controls_are_the_commands(tmp_path):
    config = ROOT / "configs/heater.toml"
    settings = ["--set", "run.rows=260", "--set", "plant.preview=0", "--out", tmp_path]
    subprocess.run([sys.executable, "-m", "gpssm", "run", config, *settings], check=True)
    log = pd.read_csv(tmp_path / "log.csv", dtype=str).set_index(["controller", "reason"])
    log = log.astype(float)
    controller = gpssm.Controller(config)
    for (driver, reason), row in log.iterrows():
        control = controller.step(row, r=[row["goal"]], d={"room": row["room"]})
        assert (control.item(), controller.driver) == (row["power"], driver)
        assert controller.reason == reason
    assert controller.driver == "plan" and controller.model.inputs == ["power", "room"]


def test_bad_readings_are_refused_and_a_trip_raises():
    controller = gpssm.Controller(ROOT / "configs/heater.toml", control={"excitation": 0})
    for arguments, message in [
        (([1, 2], 40, 21), r"`y` needs an entry for each of \[temperature\], but has 2"),
        ((30, None, 21), r"`r` needs an entry for each of \[goal\]"),
        ((np.inf, 40, 21), "not a finite number"),
        ((30, [], 21), "no finite value for `goal`"),
        (("hot", 40, 21), "`y` needs"),
    ]:
        with pytest.raises(gpssm.InputError, match=message):
            controller.step(*arguments)
    # The fallback is 35 + 2 (goal − temperature), and works from the last reading.
    assert controller.step(np.float32(30), np.array([40, 45, 50]), 21) == [55]
    assert controller.step(np.nan, [[40, 45]], [21]) == controller.step(None, 40, 21) == [55]
    assert controller.step(np.array([[30.0]]), np.array([[40.0], [45]]), 21, manual=0) == [55]
    with pytest.raises(gpssm.Error, match="tripped at row 5"):
        controller.step(71, 40, 21)
    assert controller.parting() == [0]


@pytest.mark.filterwarnings("ignore::gpssm.GpssmWarning")
@pytest.mark.parametrize("signal", ["y", "r", "d", "u"])
def test_a_masked_value_is_missing(signal):
    def second_control(value):
        controller = gpssm.Controller(ROOT / "configs/heater.toml", control={"excitation": 0})
        controller.step(30, 40, 21)
        return controller.step(**{"y": 30, "r": 40, "d": 21, signal: value}).item()

    masked = np.ma.masked_equal([-999.0], -999)
    for value in (masked, masked[0], [masked], masked.astype(int), [None], None, [pd.NA], np.nan):
        assert second_control(value) == 55


def test_a_warning_comes_at_the_row_where_it_arises():
    controller = gpssm.Controller(ROOT / "configs/heater.toml", control={"excitation": 0})
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for row in range(100):
            controller.step(30 + 0.1 * np.sin(row**2) if row < 20 else np.nan, 40, 21)
            if controller.warnings:
                break
    assert [str(warning.message) for warning in told] == controller.warnings != []


@pytest.mark.filterwarnings("ignore::gpssm.GpssmWarning")
def test_a_models_signals_are_matched_by_name():
    random, state, rows = np.random.default_rng(0), np.zeros(2), []

    def moved(state, a, b, load):
        return state * [0.8, 0.5] + [0.2 * a + 0.1 * load, -2 * b]

    for inputs in random.uniform(-2, 2, (400, 3)):
        rows.append([*inputs, *state + random.normal(0, 0.003, 2)])
        state = moved(state, *inputs)
    log = pd.DataFrame(rows, columns=["a", "b", "load", "y", "z"])
    model = gpssm.fit(log, ["load", "b", "a"], ["z", "y"], model={"gp": False})
    config = {
        "data": {"inputs": ["a", "b"], "outputs": ["y", "z"], "disturbances": ["load"]},
        "cost": {"state": "(y - 1)^2 + (z + 2)^2", "move_weight": 0.01},
        "control": {"min": [0, -1], "max": [3, 1], "parting": {"a": 3, "b": -1}, "horizon": 15},
    }
    controller, state = gpssm.Controller(config, model), np.zeros(2)
    for _ in range(80):
        state = moved(state, *controller.step(state + random.normal(0, 0.003, 2), d=1), 1)
    assert state == pytest.approx([1, -2], abs=0.1) and list(controller.parting()) == [3, -1]
    assert controller.model.disturbances == ["load"]


@pytest.mark.filterwarnings("ignore::gpssm.GpssmWarning")
def test_in_real_time_a_plan_arrives_from_another_thread():
    config = {
        "data": {"inputs": ["u"], "outputs": ["y"]},
        "cost": {"state": "(y - 1)^2", "move_weight": 0.1},
        "control": {"min": -1, "max": 1, "fallback": {"u": 0}, "excitation": 0.3, "horizon": 10},
        "run": {"real_time": "plant"},
    }
    controller, level, noise = gpssm.Controller(config), 0.0, np.random.default_rng(0)
    planned = 0
    for _ in range(100_000):
        level = 0.8 * level + controller.step(level + noise.normal(0, 0.01)).item()
        planned += controller.driver == "plan"
        if planned == 200:
            break
        time.sleep(1e-3)
    assert controller.driver == "plan" and level == pytest.approx(1, abs=0.1)


def controls(controller=None):
    """Those of a run that is long enough to fit a model and to plan."""
    controller = controller or gpssm.Controller(ROOT / "configs/heater.toml")
    temperature, sent = 21.0, []
    for row in range(200):
        sent.append(controller.step(temperature + 0.1 * np.sin(row**2), 40, 21).item())
        temperature += 0.05 * (21 - temperature + 0.6 * sent[-1])
    return sent


@pytest.mark.filterwarnings("ignore:.*fork", "ignore::gpssm.GpssmWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_child_runs_its_own_controller_and_refuses_its_parents():
    parents, context = (
        gpssm.Controller(ROOT / "configs/heater.toml"),
        multiprocessing.get_context("fork"),
    )
    wanted, (results, sender) = controls(parents), context.Pipe()
    assert parents.driver == "plan"

    def child():
        with pytest.raises(gpssm.InputError, match="make one in the child"):
            controls(parents)
        sender.send(controls())

    context.Process(target=child, daemon=True).start()
    assert results.poll(120) and results.recv() == wanted


def test_an_environment_is_seeded_logged_and_held_to_its_action_space():
    config = {
        "data": {"inputs": ["torque"], "outputs": ["cos", "sin", "speed"]},
        "cost": {"state": "-cos"},
        "control": {"min": -2, "max": 2},
    }

    def run(**tables):
        return gpssm.Controller(config, **tables).run(
            gymnasium.make("Pendulum-v1"), episodes=2, rows=20
        )

    with pytest.raises(gpssm.InputError, match="control.random_start"):
        gpssm.Controller(config).step([1, 0, 0])
    with pytest.warns(gpssm.GpssmWarning, match="random"):
        first, second = run(), run()
    pd.testing.assert_frame_equal(first.log, second.log)
    np.testing.assert_allclose(first.log.groupby("episode")["reward"].sum(), first.returns)
    with pytest.raises(gpssm.InputError, match="set control.min and control.max within"):
        run(control={"min": -9, "max": 9})
    with pytest.raises(gpssm.InputError, match="Discrete"):
        gpssm.Controller(config).run(gymnasium.make("CartPole-v1"))


@pytest.mark.parametrize(
    ("name", "label", "least", "most"),
    [
        ("oven", "Mean error under the plan:", 0, 0.3),
        ("pendulum", "Mean of the last five:", -350, 0),
    ],
)
def test_the_examples_run_as_written(name, label, least, most, tmp_path):
    script = ROOT / f"examples/python/{name}.py"
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert least < float(done.stdout.split(label)[1].split()[0]) < most, done.stdout
