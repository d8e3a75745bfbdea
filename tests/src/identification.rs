//! What the defaults find of a plant's structure, and what they say when they cannot be trusted.

use gpssm_core::Series;
use gpssm_model::{
    Concern, Diagnosis, Fault, Learner, Method, Model, Prediction, Propagation, Setup, Training,
};

use crate::support::*;

/// Random steps within ±1, each held for about ten rows.
pub(crate) fn steps(rows: usize, seed: u64) -> Vec<f64> {
    let (mut draw, mut held) = (normals(seed), 0.0);
    let step = |_| {
        held = if draw() > 1.3 { (0.7 * draw()).clamp(-1.0, 1.0) } else { held };
        held
    };
    (0..rows).map(step).collect()
}

/// Two lags with a gain of 2: `lags`(state, input) moves the state, and returns the output before.
pub(crate) fn lags(state: &mut [f64; 2], input: f64) -> f64 {
    let output = state[1];
    state[0] = 0.9 * state[0] + 0.2 * input;
    state[1] = 0.6 * state[1] + 0.4 * state[0];
    output
}

/// The log of `plant`, which is given the row and returns its output, with this much sensor noise.
pub(crate) fn logged(inputs: &[f64], noise: f64, mut plant: impl FnMut(usize) -> f64) -> Series {
    let (mut log, mut draw) = (Series::new(1, 1), normals(99));
    for (row, input) in inputs.iter().enumerate() {
        log.push(&[*input], &[Some(plant(row) + noise * draw())]).unwrap();
    }
    log
}

pub(crate) fn late(inputs: &[f64], delay: usize, noise: f64) -> Series {
    let mut state = [0.0; 2];
    logged(inputs, noise, |row| {
        lags(&mut state, row.checked_sub(delay).map_or(0.0, |row| inputs[row]))
    })
}

pub(crate) fn fitted(setup: Setup, log: &Series) -> (Model, Training, Vec<Concern>) {
    let (mut learner, data) = (Learner::new(setup, &cpu()).unwrap(), std::slice::from_ref(log));
    let training = learner.train(data, &|_| ()).unwrap();
    let model = learner.model().unwrap();
    let warnings = Diagnosis::new(&model, &training, data).unwrap().warnings;
    (model, training, warnings.iter().map(|warning| warning.concern).collect())
}

#[test]
fn dead_time_is_found_by_every_method_and_a_good_fit_gets_no_warning() {
    let (log, test) = (late(&steps(700, 1), 25, 0.02), late(&steps(300, 2), 25, 0.0));
    for method in ["batch", "recursive", "online"] {
        let (model, _, concerns) = fitted(setup(&format!("learn.method = '{method}'")), &log);
        let found = model.describe().unwrap().structure;
        assert!((24..=26).contains(&found.delays["u"]) && found.order <= 3, "{method}: {found:?}");
        let error = free_run(&model, &test, 50).0;
        assert!(error < 0.02 && concerns.is_empty(), "{method}: {error} {concerns:?}");
    }
}

#[test]
fn a_delayed_models_filter_agrees_with_its_forecast_on_both_paths() {
    let (log, folder) = (late(&steps(300, 1), 3, 0.02), tempfile::tempdir().unwrap());
    let learner = trained(setup("model = { delay = 3, states = 2 }"), &[log.slice(0..250)]);
    assert_eq!(learner.states(), ["x1", "x2", "u[t-1]", "u[t-2]", "u[t-3]"]);
    let path = folder.path().join("model.json");
    let wanted = Prediction::new().with_propagation(Propagation::Mean).with_states(true);
    let hidden = log.hide_outputs_from(250);
    let whole = learner.save(&path).unwrap().predict_with(&hidden, &wanted, &|_| ()).unwrap();
    for compute in both_paths() {
        let model = Learner::load(&path, &compute).unwrap().1;
        let rest = model
            .filter(&model.belief().unwrap(), &log.slice(250..300).hide_outputs_from(0))
            .unwrap();
        let means: Vec<f64> = rest.outputs.iter().map(|output| output.mean[0]).collect();
        let states: Vec<f64> = rest.predicted.iter().map(|state| state.mean[0]).collect();
        assert_close(&states, &whole.state_mean.as_slice()[250..300], 1e-3);
        // The ARX model has a share in the outputs of a forecast's first 32 rows, and none in its states.
        assert_close(&means[32..], &whole.mean.as_slice()[282..], 1e-3);
    }
}

#[test]
fn an_integrator_and_feedthrough_are_found() {
    let summed = |inputs: &[f64], noise| {
        let mut level = 0.0;
        logged(inputs, noise, |row| {
            let next = level + 0.1 * inputs[row];
            std::mem::replace(&mut level, next)
        })
    };
    let model = fitted(setup(""), &summed(&steps(600, 1), 0.02)).0;
    assert_eq!(model.describe().unwrap().structure.integrators, ["y"]);
    let error = free_run(&model, &summed(&steps(500, 2), 0.0), 50).0;
    assert!(error < 0.03, "{error}");

    let direct = |inputs: &[f64], noise| {
        let mut state = [0.0; 2];
        logged(inputs, noise, |row| 0.8 * inputs[row] + lags(&mut state, inputs[row]))
    };
    for method in ["batch", "recursive"] {
        let model =
            fitted(setup(&format!("learn.method = '{method}'")), &direct(&steps(600, 1), 0.02)).0;
        assert_eq!(model.describe().unwrap().structure.feedthrough, ["u"]);
        let error = free_run(&model, &direct(&steps(300, 2), 0.0), 50).0;
        assert!(error < 0.015, "{method}: {error}");
    }
}

/// x′ = `pole` x + 0.2 u, read with coloured noise, under u = r − `gain` y.
fn closed_loop(pole: f64, gain: f64) -> Series {
    let (mut log, mut draw, mut state, mut noise) = (Series::new(1, 1), normals(3), 0.0, 0.0);
    for reference in steps(2000, 1) {
        noise = 0.9 * noise + 0.08 * draw();
        let input = reference - gain * (state + noise);
        log.push(&[input], &[Some(state + noise)]).unwrap();
        state = pole * state + 0.2 * input;
    }
    log
}

#[test]
fn a_log_under_feedback_gives_the_plants_own_response() {
    let model = fitted(setup(""), &closed_loop(0.8, 2.0)).0;
    let found = model.describe().unwrap().structure;
    assert!(found.under_feedback && found.feedthrough.is_empty(), "{found:?}");
    let (inputs, mut state) = (steps(400, 2), 0.0);
    let open = logged(&inputs, 0.0, |row| {
        let next = 0.8 * state + 0.2 * inputs[row];
        std::mem::replace(&mut state, next)
    });
    // The response's own spread is 0.45.
    let error = free_run(&model, &open, 50).0;
    assert!(error < 0.04, "{error}");
}

#[test]
fn a_controller_that_passes_on_sensor_noise_is_not_taken_for_feedthrough() {
    let (goals, mut state, mut draw) = (steps(250, 3), [0.0; 2], normals(8));
    let mut log = Series::new(1, 1);
    for goal in goals.into_iter().flat_map(|goal| [goal; 4]) {
        let reading = state[0] + 0.02 * draw();
        let input = 0.4 * (goal - reading);
        log.push(&[input], &[Some(reading)]).unwrap();
        state = [state[0] + 0.3 * state[1], 0.8 * state[1] - 0.3 * state[0] + 0.3 * input];
    }
    let found = fitted(setup(""), &log).0.describe().unwrap().structure;
    assert!(found.order == 2 && found.feedthrough.is_empty(), "{found:?}");
}

#[test]
fn a_growing_mode_is_found_unless_it_is_ruled_out() {
    let log = closed_loop(1.1, 2.0);
    let (model, _, concerns) = fitted(setup(""), &log);
    assert!(model.describe().unwrap().structure.unstable && concerns.contains(&Concern::HeldOut));
    assert!(
        !fitted(setup("model.unstable = false"), &log).0.describe().unwrap().structure.unstable
    );
}

#[test]
fn a_drifting_load_does_not_pass_for_the_plant() {
    let (inputs, mut state, mut load, mut draw) = (steps(1500, 1), [0.0; 2], 0.0, normals(5));
    let log = logged(&inputs, 0.02, |row| {
        load += 0.02 * draw();
        load + lags(&mut state, inputs[row])
    });
    let model = fitted(setup(""), &log).0;
    let forecast = |input: f64| {
        let step = logged(&[input; 80], 0.0, |_| 0.0).hide_outputs_from(0);
        model.predict(&step, Propagation::Mean).unwrap().mean[79]
    };
    let gain = forecast(0.5) - forecast(-0.5);
    assert!((gain - 2.0).abs() < 0.06, "{gain}");
}

#[test]
fn spikes_sentinels_and_a_frozen_sensor_are_set_aside() {
    let (inputs, mut state, mut draw, mut last) = (steps(900, 1), [0.0; 2], normals(4), 0.0);
    let log = logged(&inputs, 0.0, |row| {
        let reading = lags(&mut state, inputs[row]) + 0.02 * draw();
        last = if (601..640).contains(&row) { last } else { reading };
        match row {
            300..320 => -9999.0,
            _ if row % 100 == 50 => reading + if row < 500 { 80.0 } else { 0.6 },
            _ => last,
        }
    });
    for method in ["batch", "recursive"] {
        let (model, training, concerns) =
            fitted(setup(&format!("learn.method = '{method}'")), &log);
        let count =
            |fault| training.set_aside.iter().filter(|reading| reading.fault == fault).count();
        assert_eq!(
            [Fault::Spike, Fault::Sentinel, Fault::Frozen].map(count),
            [9, 20, 39],
            "{method}"
        );
        let error = free_run(&model, &late(&steps(300, 2), 0, 0.0), 50).0;
        assert!(error < 0.02 && concerns == [Concern::SetAside], "{method}: {error} {concerns:?}");
        assert_eq!(
            model.predict(&log.slice(280..330), Propagation::Mean).unwrap().set_aside.len(),
            20
        );
    }
}

#[test]
fn a_true_transient_and_a_saturated_sensor_are_believed() {
    let pulses: Vec<f64> =
        (0..600).map(|row| f64::from(row % 83 == 7) * (1.0 + row as f64 / 300.0)).collect();
    let echo =
        logged(&pulses, 0.01, |row| row.checked_sub(12).map_or(0.0, |row| 3.0 * pulses[row]));
    let (inputs, mut kicked, mut clipped) = (steps(600, 1), [0.0; 2], [0.0; 2]);
    let kicks = logged(&inputs, 0.01, |row| {
        kicked[1] += 2.0 * f64::from(row % 150 == 70);
        lags(&mut kicked, inputs[row])
    });
    let mut draw = normals(1);
    let clips =
        logged(&inputs, 0.0, |row| (lags(&mut clipped, inputs[row]) + 0.01 * draw()).min(0.7));
    for log in [echo, kicks, clips] {
        assert_eq!(fitted(setup("learn.iterations = 1"), &log).1.set_aside, []);
    }
}

#[test]
fn poor_experiments_are_warned_of() {
    let concerns = |log: &Series| fitted(setup(""), log).2;
    let sine: Vec<f64> = (0..400).map(|row| (0.05 * f64::from(row)).sin()).collect();
    assert!(concerns(&late(&sine, 0, 0.02)).contains(&Concern::Excitation));

    let (inputs, mut state) = (steps(300, 1), 0.0);
    let slow = logged(&inputs, 0.001, |row| {
        let next = 0.996 * state + 0.02 * (inputs[row] + 1.0);
        std::mem::replace(&mut state, next)
    });
    assert!(concerns(&slow).contains(&Concern::ShortLog));

    let (inputs, mut state) = (steps(500, 1), [0.0; 2]);
    let changed = logged(&inputs, 0.02, |row| {
        lags(&mut state, inputs[row] * if row < 400 { 1.0 } else { -0.5 })
    });
    assert!(concerns(&changed).contains(&Concern::HeldOut));

    let (mut twins, mut draw) = (Series::new(2, 1), normals(2));
    late(&inputs, 0, 0.02)
        .iter()
        .for_each(|(u, y)| twins.push(&[u[0], 2.0 * u[0] + 0.01 * draw()], y).unwrap());
    assert!(fitted(Setup::new(&["a", "b"], &["y"]), &twins).2.contains(&Concern::Collinear));
}

#[test]
fn a_band_widens_with_the_weights_uncertainty_and_a_new_region_is_warned_of() {
    let log = late(&steps(200, 1), 0, 0.1);
    for method in [Method::Batch, Method::Recursive, Method::Online] {
        let mut setup = setup("");
        setup.learn.method = method;
        let model = fitted(setup, &log).0;
        let at = |input: f64| {
            let rows = logged(&[input; 100], 0.0, |_| 0.0).hide_outputs_from(0);
            let forecast = model.predict(&rows, Propagation::Mean).unwrap();
            (forecast.mean[99], forecast.sd[99], model.doubts(&rows, &forecast).len())
        };
        let ((_, near, calm), (mean, far, doubts)) = (at(0.0), at(30.0));
        assert!(
            far > 3.0 * near && (mean - 60.0).abs() < 3.0 * far,
            "{method}: {near} {mean} {far}"
        );
        assert_eq!((calm, doubts), (0, 2));
    }
}

#[test]
fn a_stream_outgrows_the_structure_of_its_first_rows() {
    // For 300 rows the input is too faint to show the dead time.
    let inputs: Vec<f64> = steps(900, 1)
        .iter()
        .enumerate()
        .map(|(row, u)| u * if row < 300 { 1e-3 } else { 1.0 })
        .collect();
    let log = late(&inputs, 15, 0.02);
    let mut learner = Learner::new(setup("learn.method = 'recursive'"), &cpu()).unwrap();
    log.iter().for_each(|(input, output)| learner.push(input, output).unwrap());
    let test = late(&steps(300, 2), 15, 0.0);
    let error = free_run(&learner.model().unwrap(), &test, 50).0;
    assert!(error < 0.02, "{error}");
    // `train` skips the revisions that later ones replace, and ends in the same place.
    let at_once = trained(setup("learn.method = 'recursive'"), &[log]).model().unwrap();
    assert_eq!(free_run(&at_once, &test, 50).0, error);
}

const CART: &str = r#"
[plant]
dt = 0.1
rates = { p = "v", v = "3*u - 2*p - 0.6*v*abs(v) - 0.3*v" }
measure.y = "p"
measurement_noise = 1e-4
drive.u = "0.5*sin(0.9*t) + 0.4*sin(2.1*t) + 0.3*sin(0.23*t)"

[model]
dt = 0.1
"#;

#[test]
fn an_unknown_term_does_not_bias_the_constants_and_their_band_covers_them() {
    let model = "constants = { k = { value = 0.7, learn = true }, b = { value = 9, learn = true } }\n\
                 rates = { p = 'v', v = 'b*u - k*p' }\nmeasure.y = 'p'\ngp_inputs = ['v']\ngp_outputs = ['v']";
    let found =
        fitted(setup(&format!("{CART}{model}")), &simulate(CART, 1000, 1).0).0.describe().unwrap();
    for (name, truth) in [("k", 2.0), ("b", 3.0)] {
        let (value, sd) = found.constants[name];
        assert!((value - truth).abs() < (3.0 * sd).min(0.01 * truth), "{name}: {value} ± {sd}");
    }
}

#[test]
fn what_the_equations_leave_out_is_learned() {
    let (log, states) = simulate(CART, 900, 1);
    let mut both = Series::new(1, 2);
    log.iter()
        .zip(&states)
        .for_each(|((u, y), x)| both.push(u, &[y[0], Some(40.0 + 5.0 * x[1])]).unwrap());
    for method in ["batch", "recursive"] {
        let partial = format!(
            "{CART}states = ['p', 'v']\nrates.p = 'v'\nmeasure.y = 'p'\n[learn]\nmethod = '{method}'"
        );
        let mut setup = setup(&partial);
        setup.outputs.push("tacho".into());
        let forecast = fitted(setup, &both.slice(0..700))
            .0
            .predict(&both.hide_outputs_from(700), Propagation::Mean)
            .unwrap();
        let errors = [0, 1].map(|o| {
            rms((700..900).map(|row| forecast.mean[(row, o)] - both.output(row)[o].unwrap()))
        });
        // The outputs' own spreads are 1 and 5.
        assert!(errors[0] < 0.1 && errors[1] < 0.5, "{method}: {errors:?}");
    }
}

#[test]
fn a_plant_that_only_noise_drives_is_predicted_one_row_ahead() {
    let (mut log, mut draw, mut state) = (Series::new(0, 1), normals(1), 0.0);
    for _ in 0..400 {
        log.push(&[], &[Some(state)]).unwrap();
        state = 0.9 * state + draw();
    }
    let forecast =
        fitted(Setup::new(&[], &["y"]), &log).0.predict(&log, Propagation::Mean).unwrap();
    let error = rms((1..400).map(|row| forecast.mean[row] - 0.9 * log.output(row - 1)[0].unwrap()));
    assert!(error < 0.15, "{error}");
}

#[test]
fn each_part_of_the_structure_can_be_set() {
    let told =
        "[model]\nstates = 4\ndelay.u = 2\nintegrators = ['y']\ndrift = true\ngp_directions = 2";
    let found = fitted(setup(told), &late(&steps(300, 1), 2, 0.02)).0.describe().unwrap().structure;
    assert_eq!(
        (found.order, found.delays["u"], found.integrators.len(), found.drift, found.gp_directions),
        (3, 2, 1, true, 2)
    );
    for (config, key) in [
        ("delay = [1, 2]", "model.delay"),
        ("integrators = ['z']", "model.integrators"),
        ("mean = 'zero'\ndrift = true", "model.drift"),
    ] {
        let error = Learner::new(setup(&format!("[model]\n{config}")), &cpu()).unwrap_err();
        assert!(error.to_string().starts_with(key), "{error}");
    }
}

#[test]
fn a_transient_at_the_start_or_among_gaps_is_no_spike() {
    let (mut log, mut level, mut draw) = (Series::new(1, 1), 100.0_f64, normals(3));
    for row in 0..400_u32 {
        let pump = f64::from(20 + (row / 12).pow(2) * 37 % 61);
        let reading = if row == 301 { 900.0 } else { level + 0.3 * draw() };
        log.push(&[pump], &[(row < 100 || row % 12 < 3 || row % 6 == 0).then_some(reading)])
            .unwrap();
        level += 0.5 * pump - 2.5 * level.sqrt();
    }
    let mut learner = Learner::new(setup("learn.iterations = 1"), &cpu()).unwrap();
    let doubted = learner.train(&[log], &|_| ()).unwrap().set_aside;
    assert_eq!(doubted.iter().map(|reading| reading.row).collect::<Vec<_>>(), [301]);
}
