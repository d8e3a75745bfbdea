"""Exported C against the library's own filter, on this machine and on an emulated Cortex-M4."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from plants import KINDS, forecast, model

STRICT = "-std=c99 -pedantic -O2 -Wall -Wextra -Werror -Wshadow".split()
CORTEX = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16".split()
QEMU = (
    "qemu-system-arm -M mps2-an386 -nographic -monitor none -serial none -semihosting -kernel a.out"
)
# Each precision's flags, and its limit as a share of the output's spread.
PRECISIONS = {"double": ([], 1e-8), "float": (["-DMODEL_FLOAT"], 1e-3)}


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def rows_of(kind):
    """A fresh log with a gap, a spike, one sensor missing, and then a free run."""
    u, y = KINDS[kind][0](1)
    u, y = None if u is None else u[:300], y[:300].copy()
    spread = y.std(axis=0)
    y[30:40], y[50:60, 0], y[200:] = np.nan, np.nan, np.nan
    y[100] += 0 if kind == "angle" else 100 * spread
    return u, y, spread


def filtered(folder, kind, log, compiler, program):
    """What `driver.c` writes, by name, and the figures that it prints."""
    u, y = log
    model(kind).to_c(folder)
    shutil.copy(Path(__file__).with_name("driver.c"), folder)
    np.hstack([y] if u is None else [u, y]).tofile(folder / "rows.bin")
    run(folder, *compiler, *STRICT, "-Wdouble-promotion", "-Wconversion", "-c", "model.c")
    run(folder, *compiler, "-O2", "driver.c", "model.o", "-lm")
    figures = [int(figure) for figure in run(folder, *program).split()]
    n, m, p = len(model(kind).description["states"]), len(model(kind).inputs), y.shape[1]
    sizes = {"mean": p, "sd": p, "x": n, "next": n, "a": n * n, "b": n * m, "y": p, "c": p * n}
    results = np.fromfile(folder / "results.bin").reshape(len(y), -1)
    return dict(
        zip(sizes, np.split(results, np.cumsum([*sizes.values()])[:-1], 1), strict=True)
    ), figures


def error(found, kind, log, spread):
    misses = found["mean"] - forecast(kind, *log)[0]
    return np.max(np.abs((misses + 180) % 360 - 180 if kind == "angle" else misses) / spread)


def test_the_models_are_of_the_kinds_that_they_are_named():
    def chosen(kind):
        return model(kind).description["structure"]["candidates"][0]["description"]

    assert "8 directions, fitted to the rollout bound" in chosen("large GP")
    assert "points, fitted one row ahead" in chosen("plain")
    assert model("dead time").description["structure"]["delays"]["u1"] >= 5
    assert model("feedthrough").description["structure"]["feedthrough"] == ["u1"]
    assert all(
        model(kind).description["uses_gp"]
        for kind in ("narrow GP", "feedthrough", "angle", "equations")
    )


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_filters_means_are_those_of_predict(kind, precision, tmp_path):
    (*log, spread), (flags, limit) = rows_of(kind), PRECISIONS[precision]
    found, (*_, is_lost) = filtered(tmp_path, kind, log, ["cc", *flags], ["./a.out"])
    print(f"{kind}, {precision}: {error(found, kind, log, spread):.1e}")
    assert error(found, kind, log, spread) < limit and not is_lost
    # The band lacks only the uncertainty of the learned values. A drift leaves much of that.
    assert (found["sd"] <= forecast(kind, *log)[1] * (1 + 10 * limit)).all()
    assert kind == "drift" or np.median(found["sd"][:200] / forecast(kind, *log)[1][:200]) > 0.8


@pytest.mark.parametrize("kind", ["narrow GP", "large GP", "curved sensor", "equations", "plain"])
def test_the_jacobians_are_casadis(kind, tmp_path):
    import casadi

    *log, _ = rows_of(kind)
    found, _ = filtered(tmp_path, kind, log, ["cc"], ["./a.out"])
    step, read = model(kind).to_casadi()
    x, u = casadi.SX.sym("x", step.size1_in(0)), casadi.SX.sym("u", step.size1_in(1))
    after, seen = step(x, u), read(x, u)
    maps = {"next": after, "a": casadi.jacobian(after, x), "b": casadi.jacobian(after, u)}
    maps |= {"y": seen, "c": casadi.jacobian(seen, x)}
    for name, value in maps.items():
        wanted = casadi.Function("f", [x, u], [value])(found["x"][150], log[0][150]).full()
        np.testing.assert_allclose(found[name][150], wanted.ravel(), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("kind", ["dead time", "feedthrough", "equations"])
def test_faulty_values_are_ignored_as_predict_ignores_them(kind, tmp_path):
    u, y, spread = rows_of(kind)
    u = u.copy()
    u[0, 0], u[70:75, 0], u[90, 0] = 9999, -9999, 200 * np.ptp(u[:, 0]) + 1.5
    y[120:140], y[160:170] = y[119], 0
    found, _ = filtered(tmp_path, kind, (u, y), ["cc"], ["./a.out"])
    assert error(found, kind, (u, y), spread) < 1e-8
    assert (np.abs(found["mean"] - np.nanmedian(y, axis=0)) < 20 * spread).all()


def test_a_missing_input_is_held_and_a_state_that_overflows_is_told(tmp_path):
    u, y, spread = rows_of("dead time")
    gaps = np.where(np.arange(300)[:, None] % 7 == 0, u, np.nan)
    found, _ = filtered(tmp_path, "dead time", (gaps, y), ["cc"], ["./a.out"])
    assert error(found, "dead time", (u, y), spread) < 1e-8
    u, y, _ = rows_of("equations")
    y[150:156] = 1e30 * np.arange(1, 7)[:, None]
    found, (*_, is_lost) = filtered(
        tmp_path, "equations", (u, y), ["cc", "-DMODEL_FLOAT"], ["./a.out"]
    )
    assert is_lost and np.isnan(found["mean"][160:]).all()


@pytest.mark.skipif(
    not (shutil.which(CORTEX[0]) and shutil.which("qemu-system-arm")), reason="needs Arm's tools"
)
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_runs_on_a_cortex_m4(kind, precision, tmp_path):
    (*log, spread), (flags, limit) = rows_of(kind), PRECISIONS[precision]
    board = ["-DCORTEX_M4", "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
    found, (size, stack, *_) = filtered(
        tmp_path, kind, log, [*CORTEX, *flags, *board], QEMU.split()
    )
    assert error(found, kind, log, spread) < limit

    # Linked alone, with what it takes from libm and libgcc.
    run(
        tmp_path,
        *CORTEX,
        "--specs=nano.specs",
        "-nostartfiles",
        "-Wl,-e,model_step",
        "model.o",
        "-lm",
    )
    assert "alloc" not in run(tmp_path, "arm-none-eabi-nm", "a.out")
    flash = sum(map(int, run(tmp_path, "arm-none-eabi-size", "a.out").split()[6:8]))
    learned = model(kind).description
    sizes = (
        f"{len(learned['states'])} states, {learned['inducing_points'] * learned['uses_gp']} points"
    )
    print(f"{kind}, {sizes}, {precision}: flash {flash}, filter {size}, stack {stack} bytes")
