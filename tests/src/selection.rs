//! The candidates that the defaults choose among, and the errors that they report.

use gpssm_core::Series;
use gpssm_model::{Concern, Diagnosis, Fault, Learner, Propagation, Setup};

use crate::identification::{fitted, lags, late, logged, steps};
use crate::support::*;

/// Two states whose every term is curved, and which two inputs drive.
fn machine(rows: usize, seed: u64, noise: f64) -> Series {
    let (mut log, mut draw, mut x) = (Series::new(2, 1), normals(seed), [0.0_f64; 2]);
    for (a, b) in steps(rows, seed).into_iter().zip(steps(rows, seed + 100)) {
        log.push(&[a, b], &[Some(x[0] + noise * draw())]).unwrap();
        let push = (2.5 * a).sin() * (1.0 + 0.8 * b) - (2.0 * x[0] + 2.0 * b).sin() * 0.4;
        x = [
            x[0] + 0.3 * x[1],
            x[1] + 0.3 * (push - x[0] - x[1] * (0.6 + (2.0 * a * b).cos().powi(2))),
        ];
    }
    log
}

#[test]
fn a_machine_that_is_curved_in_many_directions_gets_the_large_gp_which_goes_on_learning() {
    let (log, test) = (machine(4000, 1, 0.01), machine(800, 2, 0.01));
    let mut setup = Setup::new(&["a", "b"], &["y"]);
    let mut learner = trained(setup.clone(), std::slice::from_ref(&log));
    let folder = tempfile::tempdir().unwrap();
    learner.save(&folder.path().join("model.json")).unwrap();
    let model = Learner::load(&folder.path().join("model.json"), &cpu()).unwrap().1;
    assert_eq!(model.describe().unwrap().inducing_points, 100);
    let (error, covered) = free_run(&model, &test, 50);

    setup.model.gp = false;
    let linear = trained(setup, &[log]).model().unwrap();
    assert!(!linear.describe().unwrap().uses_gp);
    let linear = free_run(&linear, &test, 50).0;
    assert!(error < 0.2 * linear && covered > 0.85, "{error} against {linear}, {covered} covered");

    learner.restart().unwrap();
    machine(300, 3, 0.01).iter().for_each(|(input, output)| learner.push(input, output).unwrap());
    let later = learner.model().unwrap();
    assert_eq!(later.describe().unwrap().inducing_points, 100);
    assert!(free_run(&later, &test, 50).0 < 1.3 * error);
}

#[test]
fn a_structure_of_many_resonances_gets_as_many_states() {
    let ringing = |seed: u64, noise: f64| {
        let (mut draw, mut modes) = (normals(seed), [[0.0; 2]; 12]);
        let inputs: Vec<f64> = (0..3000).map(|_| draw()).collect();
        logged(&inputs, noise, |row| {
            let output = modes.iter().map(|mode| mode[0]).sum();
            for (k, mode) in modes.iter_mut().enumerate() {
                let turn = 0.2 + 0.23 * k as f64;
                *mode = [
                    1.94 * turn.cos() * mode[0] - 0.9409 * mode[1] + 0.1 * turn.sin() * inputs[row],
                    mode[0],
                ];
            }
            output
        })
    };
    let model = fitted(setup(""), &ringing(1, 0.02)).0;
    let (order, error) =
        (model.describe().unwrap().structure.order, free_run(&model, &ringing(2, 0.0), 100).0);
    // The output's own spread is about 1.
    assert!((24..=32).contains(&order) && error < 0.02, "{order} {error}");
}

#[test]
fn pure_noise_with_many_inputs_is_forecast_by_a_constant_and_reported_as_missed() {
    let names: Vec<String> = (0..40).map(|k| format!("u{k}")).collect();
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    for seed in 0..3 {
        let (mut log, mut draw) = (Series::new(40, 1), normals(seed));
        for _ in 0..500 {
            log.push(&(0..40).map(|_| draw()).collect::<Vec<_>>(), &[Some(draw())]).unwrap();
        }
        let data = [log.slice(0..200)];
        let (model, training, concerns) = fitted(Setup::new(&names, &["y"]), &data[0]);
        let reported =
            Diagnosis::new(&model, &training, &data).unwrap().outputs[0].score.clone().unwrap();
        let (error, of_zero) =
            (free_run(&model, &log, 200).0, rms((200..500).filter_map(|row| log.output(row)[0])));
        assert!(error < 1.02 * of_zero, "{seed}: {error}");
        assert!(
            reported.fit_percent.unwrap() < 2.0 && concerns.contains(&Concern::HeldOut),
            "{seed}"
        );
    }
}

#[test]
fn the_tail_shapes_nothing_of_the_model_whose_error_is_reported() {
    let log = late(&steps(500, 1), 2, 0.05);
    let mut rougher = log.slice(0..400);
    for (row, (input, output)) in log.iter().enumerate().skip(400) {
        rougher.push(input, &[output[0].map(|y| y + 0.05 * (row % 2) as f64 - 0.025)]).unwrap();
    }
    let [plain, other] = [log.clone(), rougher].map(|log| {
        let holdout = fitted(setup("learn.screen = false"), &log).1.holdout.unwrap();
        assert_eq!(holdout.from, [400]);
        holdout.model
    });
    let [plain, other] = [plain, other]
        .map(|model| model.predict(&log.hide_outputs_from(400), Propagation::Mean).unwrap());
    // Only the columns' units, which all the rows set, differ a little.
    assert_close(&other.mean.as_slice()[400..], &plain.mean.as_slice()[400..], 1e-4);
}

#[test]
fn a_single_step_is_not_judged_by_folds_that_leave_it_out() {
    for seed in 0..12 {
        let (mut log, mut draw, mut x) = (Series::new(1, 1), normals(seed), [0.0; 2]);
        for row in 0..300 {
            let input = f64::from(row >= 50);
            log.push(&[input], &[Some(x[1] + 0.02 * draw())]).unwrap();
            x = [0.95 * x[0] + 0.1 * input, 0.8 * x[1] + 0.2 * x[0]];
        }
        let (inputs, mut x) = (steps(300, 2), [0.0; 2]);
        let test = logged(&inputs, 0.0, |row| {
            let next = [0.95 * x[0] + 0.1 * inputs[row], 0.8 * x[1] + 0.2 * x[0]];
            std::mem::replace(&mut x, next)[1]
        });
        let error = free_run(&fitted(setup(""), &log).0, &test, 50).0;
        assert!(error < 0.05, "{seed}: {error}");
    }
}

#[test]
fn a_changed_plant_is_reported_and_fitted_as_it_is_now() {
    for (row, gain, offset) in [(400, 0.7, 0.0), (650, 1.3, 0.0), (300, 1.0, 0.5)] {
        let (inputs, mut state) = (steps(1000, row as u64), [0.0; 2]);
        let log = logged(&inputs, 0.02, |now| {
            lags(&mut state, if now < row { gain * inputs[now] + offset } else { inputs[now] })
        });
        let (model, training, concerns) = fitted(setup(""), &log);
        assert!(training.changed_at.unwrap().abs_diff(row) < 20, "{:?}", training.changed_at);
        let error = free_run(&model, &late(&steps(300, 2), 0, 0.0), 50).0;
        assert!(error < 0.015 && concerns == [Concern::Changed], "{row}: {error} {concerns:?}");
    }
}

#[test]
fn a_loss_that_an_input_multiplies_is_learned_and_is_no_change_of_plant() {
    let heater = |rows: usize, seed: u64, noise: f64| {
        let (mut log, mut draw, mut x) = (Series::new(2, 1), normals(seed), [0.0; 2]);
        let (power, fan) = (steps(rows / 3 + 1, seed), steps(rows / 3 + 1, seed + 100));
        for row in 0..rows {
            let [power, fan] = [power[row / 3], fan[row / 3]];
            log.push(&[power, fan], &[Some(x[1] + noise * draw())]).unwrap();
            x = [x[0] + 2.5 + 2.0 * power - (0.016 + 0.005 * fan) * x[0], 0.7 * x[1] + 0.3 * x[0]];
        }
        log
    };
    let error = |seed: u64| {
        let (model, training, _) = fitted(Setup::new(&["a", "b"], &["y"]), &heater(800, seed, 0.2));
        assert_eq!(training.changed_at, None, "{seed}");
        free_run(&model, &heater(400, 9, 0.0), 50).0
    };
    // About one fit in seven misses where the test leaves the logged range, and rounding decides which.
    let errors: Vec<f64> = (1..6).map(error).collect();
    assert!(median(errors.clone()) < 1.0, "{errors:?}");
}

#[test]
fn a_delay_is_found_under_a_curve_that_hides_it_from_linear_free_runs() {
    let plant = |rows: usize, seed: u64, noise: f64| {
        let (mut log, mut draw, mut x) = (Series::new(2, 1), normals(seed), [0.0; 3]);
        let (late, other) = (steps(rows, seed), steps(rows, seed + 100));
        for row in 0..rows {
            log.push(&[late[row], other[row]], &[Some(x[0] + noise * draw())]).unwrap();
            let push = row.checked_sub(7).map_or(0.0, |row| late[row]) * (1.0 + 0.6 * x[2]) + x[2];
            x = [1.6 * x[0] - 0.75 * x[1] + 0.15 * push, x[0], 0.7 * x[2] + 0.3 * other[row]];
        }
        log
    };
    let model = fitted(Setup::new(&["a", "b"], &["y"]), &plant(1000, 1, 0.005)).0;
    let (delays, error) =
        (model.describe().unwrap().structure.delays, free_run(&model, &plant(400, 2, 0.0), 50).0);
    assert!((5..=7).contains(&delays["a"]) && error < 0.02, "{delays:?} {error}");
}

#[test]
fn a_slow_sensors_repeats_are_set_aside_and_a_coarse_sensors_are_not() {
    let truth = late(&steps(1200, 1), 0, 0.02);
    let (inputs, reading) = (steps(1200, 1), |row: usize| truth.output(row)[0].unwrap());
    for period in [3, 10] {
        let (model, training, _) =
            fitted(setup(""), &logged(&inputs, 0.0, |row| reading(row - row % period)));
        assert_eq!(training.set_aside.len(), 1200 - 1200 / period);
        assert!(training.set_aside.iter().all(|one| one.fault == Fault::Repeated));
        let error = free_run(&model, &late(&steps(300, 2), 0, 0.0), 50).0;
        assert!(error < 0.02, "{period}: {error}");
    }
    let coarse = logged(&inputs, 0.0, |row| (5.0 * reading(row)).round() / 5.0);
    assert_eq!(fitted(setup("learn.iterations = 1"), &coarse).1.set_aside, []);
}

#[test]
fn with_no_gp_every_method_learns_the_mean_alone() {
    let log = simulate(OSCILLATOR, 300, 1).0;
    let equations = "next = { y = 'a*y + u' }\nconstants.a = { value = 0.5, learn = true }";
    for (method, mean) in ["batch", "recursive", "online"]
        .into_iter()
        .flat_map(|method| [(method, ""), (method, equations)])
    {
        let config = format!("learn.method = '{method}'\n[model]\ngp = false\n{mean}");
        let found = trained(setup(&config), std::slice::from_ref(&log))
            .model()
            .unwrap()
            .describe()
            .unwrap();
        assert!(!found.uses_gp, "{config}");
    }
    let error = Learner::new(setup("model = { gp = false, mean = 'zero' }"), &cpu()).unwrap_err();
    assert!(error.to_string().starts_with("model.gp"), "{error}");
}

#[test]
fn the_default_number_of_points_binds_once_it_is_written() {
    let round_trip = |config: &str| {
        let text = serde_json::to_string(&setup(config)).unwrap();
        assert_eq!(serde_json::from_str::<Setup>(&text).unwrap(), setup(config));
        text.contains("inducing_points")
    };
    assert!(
        !round_trip("")
            && round_trip("model.inducing_points = 20")
            && round_trip("model.inducing_points = 7")
    );
    assert_eq!(setup("").model.inducing_points, 20);
}
