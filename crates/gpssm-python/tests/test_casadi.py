"""Models in CasADi, python-control and do-mpc."""

import casadi
import numpy as np
import pytest
from plants import KINDS, forecast, model

import gpssm

pytestmark = pytest.mark.filterwarnings("ignore::gpssm.GpssmWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_casadis_free_run_is_that_of_predict(kind):
    u, y = KINDS[kind][0](1)
    u, y, start = None if u is None else u[:300], y[:300].copy(), 100
    spread, names = y.std(axis=0), model(kind).description["states"]
    y[start - 1 :] = np.nan
    means = forecast(kind, u, y, states=True)[0]
    inputs = np.zeros((300, 0)) if u is None else u

    def value(name):
        if name in names:
            return means[start - (kind == "feedthrough"), y.shape[1] + names.index(name)]
        source, age = name.removesuffix("]").split("[t-")
        return inputs[start - int(age), model(kind).inputs.index(source)]

    own = model(kind).linearize().states
    order = [*own, *(name for name in names if name not in own)]
    x = [value(name) for name in order]
    step, read = model(kind).to_casadi(drift=True)
    # An angle's state wraps in `predict`. These kinds have no blend, so all outputs count.
    has_angle, misses = kind in ("angle", "curved sensor"), []
    for row in range(start, 300):
        misses.append(read(x, inputs[row]).full().ravel() - means[row, : y.shape[1]])
        states = means[row - (kind == "feedthrough"), y.shape[1] :]
        found = np.array(x).ravel()[[order.index(name) for name in names]]
        assert has_angle or np.allclose(found, states, rtol=1e-8, atol=1e-8)
        x = step(x, inputs[row])
    # The ARX model has a share in the first 32 rows' outputs, and CasADi gets the plant alone.
    misses = misses if has_angle else misses[31:]
    print(f"{kind}: {np.max(np.abs(misses) / spread):.1e}")
    assert np.max(np.abs(misses) / spread) < 1e-8


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "no inputs"])
def test_the_linear_model_is_its_jacobian_over_the_same_state(kind):
    linear, (step, read) = (
        model(kind).linearize({model(kind).inputs[0]: 0.3}),
        model(kind).to_casadi(),
    )
    x, u = casadi.SX.sym("x", len(linear.x)), casadi.SX.sym("u", len(linear.u))
    both = casadi.vertcat(step(x, u), read(x, u))
    maps = casadi.Function("f", [x, u], [both, casadi.jacobian(both, casadi.vertcat(x, u))])
    values, slopes = (result.full() for result in maps(linear.x, linear.u))
    np.testing.assert_allclose(
        slopes, np.block([[linear.A, linear.B], [linear.C, linear.D]]), atol=1e-8
    )
    if kind != "angle":
        np.testing.assert_allclose(values.ravel(), [*linear.x, *linear.y], atol=1e-5)


def test_a_drift_that_is_held_is_warned_of():
    with pytest.warns(gpssm.GpssmWarning, match="drift=True makes them states"):
        step, _ = model("drift").to_casadi()
    assert step.size1_in(0) == len(model("drift").linearize().x)
    assert "[t-" in model("drift").linearize().states[-1]


def test_the_variance_is_small_in_the_data_and_the_priors_far_from_it():
    linear, (_, _, variance) = (
        model("equations").linearize(),
        model("equations").to_casadi(variance=True),
    )
    prior = model("equations").description["signal_sd"]["v"] ** 2
    near, far = (float(variance([0, speed], linear.u)[1]) for speed in (0, 1e3))
    assert 0 < near < 0.1 * prior and far == pytest.approx(prior, rel=1e-4)


def test_python_control_has_the_gains_and_the_dead_time():
    import control

    plant = model("dead time").linearize().to_control()
    assert plant.input_labels == ["u1", "u2"]
    np.testing.assert_allclose(control.dcgain(plant), [[2, 1]], atol=0.02)
    response = control.step_response(plant, 12).outputs[0, 0]
    assert np.abs(response[:8]).max() < 0.01 and response[8] == pytest.approx(0.12, abs=0.01)
    assert model("no inputs").linearize().to_control().noutputs == 1


@pytest.mark.filterwarnings("ignore:The .* feature")
def test_do_mpc_closes_a_loop_on_the_true_plant():
    import do_mpc

    linear, (step, read, variance) = (
        model("narrow GP").linearize(),
        model("narrow GP").to_casadi(variance=True),
    )
    plant = do_mpc.model.Model("discrete", "SX")
    x, u = plant.set_variable("_x", "x", len(linear.x)), plant.set_variable("_u", "u")
    plant.set_rhs("x", step(x, u))
    plant.setup()
    mpc, miss = do_mpc.controller.MPC(plant), (read(x, 0) - 21.5) ** 2
    mpc.settings.n_horizon, mpc.settings.t_step = 15, 1
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=miss + casadi.sum1(variance(x, u)), mterm=miss)
    mpc.set_rterm(u=0.1)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
    mpc.setup()
    mpc.x0 = linear.x
    mpc.set_initial_guess()

    true, inputs, outputs = np.zeros(2), [], []
    for _ in range(40):
        outputs.append(20 + true[0])
        # The library's filter gives the state.
        state = forecast("narrow GP", [*inputs, 0], outputs, states=True)[0][-1, 1:]
        inputs.append(mpc.make_step(state[:, None]).item())
        true = np.array(
            [0.85 * true[0] + 0.3 * true[1], 0.6 * true[1] + 0.4 * np.tanh(2 * inputs[-1])]
        )
    assert outputs[-1] == pytest.approx(21.5, abs=0.03)
