"""The package against the command, and as a notebook's user meets it."""

import copy
import io
import json
import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from plants import dead_time, machine, model, saturating

import gpssm

QUICK = {"iterations": 30}
pytestmark = pytest.mark.filterwarnings("ignore:no rows were kept out")


def command(folder, *arguments):
    program = [sys.executable, "-m", "gpssm", *arguments]
    return subprocess.run(program, cwd=folder, capture_output=True, text=True)


def frame(seed):
    u, y = saturating(seed)
    return pd.DataFrame({"u": u[:, 0], "y": y[:, 0]})


def read(text):
    return pd.read_csv(io.StringIO(text), dtype=str).astype(float).astype({"t (ms)": int})


def test_the_same_rows_and_seed_give_the_commands_model_and_each_opens_the_others(tmp_path):
    log, test = frame(0), frame(1)
    log["t (ms)"], test["t (ms)"] = 250 * log.index, 250 * test.index
    test.loc[100:, "y"] = np.nan
    log.to_csv(tmp_path / "log.csv", index=False)
    test.to_csv(tmp_path / "test.csv", index=False)
    flags = ["--inputs", "u", "--outputs", "y", "--time", "t (ms)", "--seed", "3"]
    summary = json.loads(
        command(tmp_path, "train", "--data", "log.csv", *flags, "--out", "fit", "--json").stdout
    )
    fitted = gpssm.fit(log, inputs=["u"], outputs=["y"], time="t (ms)", seed=3)
    fitted.save(tmp_path / "own.json")
    assert (tmp_path / "own.json").read_bytes() == (tmp_path / "fit/model.json").read_bytes()
    assert fitted.dt == 0.25 and fitted.summary["held_out"] == summary["held_out"]

    wanted = read(command(tmp_path, "predict", "own.json", "--data", "test.csv", "--states").stdout)
    for own in (fitted, gpssm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted))):
        for rows in (test, tmp_path / "test.csv"):
            pd.testing.assert_frame_equal(own.predict(rows, states=True), wanted, check_exact=True)
    scores = json.loads(command(tmp_path, "validate", "fit", "--data", "test.csv", "--json").stdout)
    assert fitted.validate(test).scores == scores["outputs"]

    test["t (ms)"] += 100_000
    test.to_csv(tmp_path / "later.csv", index=False)
    command(tmp_path, "update", "fit", "--data", "later.csv")
    fitted.update(test).save(tmp_path / "own.json")
    assert (tmp_path / "own.json").read_bytes() == (tmp_path / "fit/model.json").read_bytes()


def test_every_form_of_a_log_gives_the_same_model():
    log = frame(0)
    log.loc[50, "y"] = np.nan
    tags = log.reset_index(names="t (s)").melt("t (s)")
    forms = [
        (log.to_dict("list"), "u", "y"),
        ((log["u"], log["y"]), None, None),
        (log.to_numpy(), "u", "y"),
        (log.to_records(index=False), "u", "y"),
        (log.convert_dtypes(), "u", "y"),
        ({"u": log[["u"]].to_numpy(), "y": np.ma.masked_invalid(log["y"].to_numpy())}, "u", "y"),
        (log.set_axis([2, 1], axis=1), 2, 1),
        ([log.assign(**{f"other {k}": 1.0 for k in range(20)}, note="fine")], "u", "y"),
        (tags, "u", "y"),
        ((log["u"], np.ma.masked_equal(log["y"].fillna(7).to_numpy(), 7)), None, None),
        ({"u": log[["u"]].T.to_numpy(), "y": log["y"], "gain": 2, "A": np.eye(2)}, "u", "y"),
        (log.assign(lists=[[0] * (k % 3) for k in log.index], raw=b"\xff"), "u", "y"),
    ]
    wanted = gpssm.fit(log, "u", "y", learn=QUICK).linearize().A
    for form in forms:
        np.testing.assert_array_equal(gpssm.fit(*form, learn=QUICK).linearize().A, wanted)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2026-03-29", periods=400, freq="1min", tz="Europe/Berlin"),
        pd.date_range("2026-01-01", periods=400, freq="1min", name="taken"),
        pd.timedelta_range(0, periods=400, freq="1min"),
        pd.period_range("2026-01-01", periods=400, freq="1min"),
        pd.MultiIndex.from_product([["rig"], pd.date_range("2026", periods=400, freq="1min")]),
    ],
)
def test_an_index_of_times_gives_the_period_and_comes_back_on_the_forecast(index):
    log = frame(0).set_index(index)
    fitted = gpssm.fit(log, "u", "y", learn=QUICK)
    assert fitted.dt == 60 and fitted.predict(log).index.equals(index)
    with pytest.raises(gpssm.InputError, match="name an empty time column"):
        fitted.predict(frame(0))
    assert list(fitted.predict(frame(0), time="")) == ["y_mean", "y_sd"]


def test_a_config_file_names_a_pairs_columns_and_leaves_it_its_times(tmp_path):
    (tmp_path / "own.toml").write_text('data = { inputs = ["valve"], outputs = ["level"] }')
    log = frame(0).set_index(pd.timedelta_range(0, periods=400, freq="2s"))
    fitted = gpssm.fit((log["u"], log["y"]), config=tmp_path / "own.toml", learn=QUICK)
    assert (fitted.inputs, fitted.outputs, fitted.dt) == (["valve"], ["level"], 2)


def test_the_inputs_alone_give_a_free_run_and_pandas_columns_go_by_their_names():
    u, y = dead_time(1)
    own, inputs = model("dead time"), pd.DataFrame({"u2": u[:, 1], "u1": u[:, 0]})
    wanted = own.predict((u, np.nan * y))
    for log in (u, inputs, (inputs, None), inputs.to_dict("list")):
        pd.testing.assert_frame_equal(own.predict(log), wanted)
    with pytest.raises(gpssm.InputError, match="no column is named `y`"):
        own.predict(inputs.assign(yy=y))
    assert gpssm.fit((inputs, y), learn=QUICK).inputs == ["u2", "u1"]


def test_an_update_takes_rows_one_at_a_time():
    rows, (whole, single) = frame(1)[:3], (copy.copy(model("narrow GP")) for _ in range(2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpssm.GpssmWarning)
        whole.update(rows, new_experiment=True)
        for place, row in enumerate(rows.to_dict("records")):
            single.update(row, new_experiment=place == 0)
    assert single.description == whole.description and whole.description["rows"] == 403


@pytest.mark.filterwarnings("ignore::gpssm.GpssmWarning")
def test_threads_that_update_one_model_keep_each_others_rows():
    shared = copy.copy(model("narrow GP"))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: shared.update(frame(seed), new_experiment=True), range(1, 5)))
    assert shared.description["rows"] == 5 * 400


@pytest.mark.filterwarnings("ignore::gpssm.GpssmWarning")
def test_a_harmful_update_raises_and_a_save_replaces_only_a_model(tmp_path):
    own, rows = copy.copy(model("narrow GP")), frame(1)
    rows["y"] = np.random.default_rng(0).permutation(rows["y"].to_numpy())
    with pytest.raises(gpssm.Error, match="made the model worse"):
        own.update(rows)
    assert own.description == model("narrow GP").description
    assert own.update(rows, force=True).description["rows"] == 800
    rows.to_csv(tmp_path / "log.csv")
    with pytest.raises(gpssm.InputError, match="would be lost"):
        own.save(tmp_path / "log.csv")


def test_a_logs_columns_are_listed():
    found = gpssm.columns(frame(0).assign(t=lambda log: 20 * log.index), data={"time_unit": "ms"})
    assert found[["name", "values", "period"]].values.tolist() == [[n, 400, 0.02] for n in "uyt"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gpssm.fit(frame(0), "uu", "y"), "no column is named `uu`; did you mean `u`"),
        (lambda: gpssm.fit(frame(0), "u"), "no output column is named"),
        (lambda: gpssm.fit(frame(0)[:5], "u", "y"), "the log: too few rows"),
        (lambda: gpssm.fit({"u": [1, 2], "y": [1]}, "u", "y"), "`u` has 2 values, but `y` has 1"),
        (lambda: gpssm.fit({"u": [1, np.inf], "y": [1, 2]}, "u", "y"), "row 1: column `u`: `inf`"),
        (lambda: gpssm.fit({"u": [1, 1j], "y": [1, 2]}, "u", "y"), "column `u`"),
        (lambda: gpssm.fit((np.ones((1, 9)), np.ones(9))), "a row for each sample"),
        (lambda: gpssm.fit((np.ones(9), np.full(9, 1j))), "column `y`"),
        (lambda: gpssm.fit(*saturating(0)), "as in gpssm.fit((u, y))"),
        (lambda: gpssm.fit(frame(0), "u", "y", seed=-1), "seed: invalid value"),
        (lambda: gpssm.fit(3, "u", "y"), "not of the type int"),
        (lambda: gpssm.fit("absent.csv", "u", "y"), "absent.csv: cannot read it"),
        (lambda: gpssm.fit(frame(0), "u", "y", model={"dely": 3}), "did you mean `delay`"),
        (
            lambda: gpssm.fit(frame(0), "u", "y", learn={"budget": "x"}),
            "learn.budget: invalid type",
        ),
        (
            lambda: gpssm.fit(frame(0), "u", "y", model={"dt": object()}),
            "model.dt: a setting cannot",
        ),
        (lambda: gpssm.load(__file__), "not a gpssm model file"),
        (lambda: model("linear").predict(frame(0), ahead=0), "1 or more"),
        (lambda: model("linear").predict(frame(0), propagate="median"), "'samples' or 'mean'"),
        (lambda: model("linear").linearize({"v": 1}), "no input or state is named `v`"),
        (lambda: model("linear").update(frame(0), model={"states": 3}), "can change"),
        (lambda: model("linear").plot("bode"), "there are: forecast, step"),
    ],
)
def test_bad_input_raises_with_its_cause(call, message):
    with pytest.raises(gpssm.InputError) as raised:
        call()
    assert message in str(raised.value) and isinstance(raised.value, ValueError)


def test_a_warning_is_pythons_and_points_at_the_caller():
    log = frame(0)
    log.loc[200, "y"] = 9999
    with pytest.warns(gpssm.GpssmWarning, match="set aside") as caught:
        gpssm.fit(log, "u", "y", learn=QUICK)
    assert caught[0].filename == __file__
    with pytest.raises(gpssm.Error, match="diverged"):
        gpssm.fit(frame(0), "u", "y", learn={"iterations": 50, "learning_rate": 1e6})


def test_a_notebook_shows_the_report_and_matplotlib_draws_it():
    import matplotlib

    matplotlib.use("Agg")
    fitted = gpssm.fit(frame(0).rename(columns={"y": "$<y>^$"}), "u", "$<y>^$", learn=QUICK)
    assert (
        fitted.report.verdict["headline"] in fitted._repr_html_()
        and "<y>" not in fitted._repr_html_()
    )
    figure = fitted.plot()
    figure.savefig(io.BytesIO())
    assert len(figure.axes) == len(fitted.report.charts)
    [step] = pickle.loads(pickle.dumps(fitted)).update(frame(1), outputs="y").plot("step").axes
    assert step.lines[0].get_ydata()[-1] == pytest.approx(fitted.linearize().gains[0, 0], rel=0.1)


def test_other_threads_run_during_a_fit_and_ctrl_c_ends_it():
    log, fits = machine(0), []
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        fits.append(gpssm.fit(log))
    assert not fits


def gain(seed):
    return gpssm.fit(frame(seed), "u", "y", learn=QUICK).linearize().gains.item()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_child_can_fit_after_its_parent_has():
    wanted = gain(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(gain, [0]).get(120) == wanted


def test_numpy_is_all_that_it_needs():
    script = """
import sys
sys.modules["pandas"] = sys.modules["casadi"] = None
import numpy as np, gpssm
u = np.sin(np.arange(200) ** 1.3 / 9)
model = gpssm.fit((u, np.convolve(u, 0.8 ** np.arange(50))[:200]), learn={"iterations": 5})
print(list(model.predict((u, None))))
model.to_casadi()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "['y_mean', 'y_sd']\n" and "pip install 'gpssm[casadi]'" in done.stderr
