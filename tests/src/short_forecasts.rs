//! Forecasts a few rows ahead, and logs with feedback, upsets and faulty values.

use gpssm_core::Series;
use gpssm_model::{Concern, Learner, Model, Prediction, Propagation, Setup, Standing};

use crate::identification::{fitted, lags, logged, steps};
use crate::support::*;

/// Two lags, under a smooth disturbance whose innovations have a standard deviation of `SURPRISE`.
fn disturbed(rows: usize, seed: u64) -> Series {
    let (inputs, mut draw, mut state, mut past) =
        (steps(rows, seed), normals(seed + 50), [0.0; 2], [0.0; 2]);
    logged(&inputs, 0.0, |row| {
        past = [1.8 * past[0] - 0.82 * past[1] + SURPRISE * draw(), past[0]];
        lags(&mut state, inputs[row]) + past[0]
    })
}
const SURPRISE: f64 = 0.01;

/// The RMSE so far `ahead` from row 100 on, and the share of readings in the 95% band.
fn ahead(model: &Model, log: &Series, ahead: usize) -> (f64, f64) {
    let wanted = Prediction::new().with_ahead(ahead).with_propagation(Propagation::Mean);
    let forecast = model.predict_with(log, &wanted, &|_| ()).unwrap();
    let (mut squares, mut inside, rows) = (0.0, 0.0, (log.len() - 100) as f64);
    for row in 100..log.len() {
        let error = log.output(row)[0].unwrap() - forecast.mean[(row, 0)];
        squares += error * error;
        inside += f64::from(error.abs() < 1.96 * forecast.sd[(row, 0)]);
    }
    ((squares / rows).sqrt(), inside / rows)
}

#[test]
fn short_forecasts_come_near_the_best_possible_and_their_bands_hold() {
    let (model, test) =
        (fitted(setup("model.gp = false"), &disturbed(2000, 1)).0, disturbed(3000, 2));
    // The best forecast misses by the innovations that are yet to come, each times the disturbance's impulse response.
    let (mut response, mut variance) = ([1.0_f64, 0.0], 0.0);
    for rows in 1..=10 {
        variance += (SURPRISE * response[0]).powi(2);
        response = [1.8 * response[0] - 0.82 * response[1], response[0]];
        if [1, 3, 10].contains(&rows) {
            let (error, covered) = ahead(&model, &test, rows);
            assert!(
                error < 1.1 * variance.sqrt(),
                "{rows} ahead: {error} against {}",
                variance.sqrt()
            );
            assert!((0.9..0.99).contains(&covered), "{rows} ahead: {covered}");
        }
    }
}

#[test]
fn a_forecast_some_rows_ahead_is_the_one_with_those_readings_hidden() {
    let (model, whole) =
        (fitted(setup("model.gp = false"), &disturbed(600, 1)).0, disturbed(200, 2));
    let mut log = Series::new(1, 1);
    for (row, (input, output)) in whole.iter().enumerate() {
        log.push(input, &[output[0].filter(|_| !(90..93).contains(&row))]).unwrap();
    }
    for rows in [2, 7, 20, 40] {
        let wanted = Prediction::new().with_ahead(rows).with_propagation(Propagation::Mean);
        let all = model.predict_with(&log, &wanted, &|_| ()).unwrap();
        for row in [45, 92, 96, 101, 150, 199] {
            let one =
                model.predict(&log.hide_outputs_from(row + 1 - rows), Propagation::Mean).unwrap();
            let both = |own: &gpssm_model::Forecast| [own.mean[(row, 0)], own.sd[(row, 0)]];
            assert_close(&both(&all), &both(&one), 1e-7);
        }
    }
}

#[test]
fn short_forecasts_outlive_a_model_that_has_gone_wrong() {
    let (inputs, mut state) = (steps(1500, 1), [0.0; 2]);
    let model =
        fitted(setup(""), &logged(&inputs[..700], 0.02, |row| lags(&mut state, inputs[row]))).0;
    let test = logged(&inputs, 0.02, |row| {
        lags(&mut state, inputs[row]) + 0.5 * (row as f64 / 200.0).sin()
    });
    let (error, filtered) =
        (ahead(&model, &test, 1).0, model.filter(&model.initial_belief().unwrap(), &test).unwrap());
    let misses = (100..1500)
        .map(|row| (test.output(row)[0].unwrap() - filtered.outputs[row].mean[0]).powi(2));
    assert!(error < 0.5 * (misses.sum::<f64>() / 1400.0).sqrt(), "{error}");
}

#[test]
fn each_pair_gets_its_gain_and_its_dead_time_under_feedback() {
    let (gains, delays) = ([[1.0, 0.4, 0.6], [-0.5, 1.0, 0.8]], [[2, 9, 6], [7, 1, 0]]);
    let (goals, mut draw) = ([steps(400, 3), steps(400, 4)], normals(5));
    let (mut log, mut parts, mut sums) = (Series::new(2, 2), [[0.0_f64; 3]; 2], [0.0; 2]);
    let mut past = vec![[0.0; 3]; 10];
    for row in 0..3000 {
        let y = parts.map(|own| own.iter().sum::<f64>() + 0.01 * draw());
        let mut now = [0.0, 0.0, 0.995 * past[0][2] + 0.02 * draw()];
        for i in 0..2 {
            let error = goals[i][row / 8] - y[i];
            sums[i] += 0.04 * error;
            now[i] = sums[i] + 0.5 * error;
        }
        log.push(&now[..2], &y.map(Some)).unwrap();
        past.rotate_right(1);
        past[0] = now;
        for (i, j) in (0..2).flat_map(|i| (0..3).map(move |j| (i, j))) {
            parts[i][j] +=
                (gains[i][j] * past[delays[i][j]][j] - parts[i][j]) / (8 + 3 * (i + j)) as f64;
        }
    }
    let model = fitted(Setup::new(&["a", "b"], &["y", "z"]), &log).0;
    let (found, linear) = (model.describe().unwrap().structure, model.linearize(&[]).unwrap());
    assert!(found.under_feedback && found.feedthrough.is_empty(), "{found:?}");
    for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        assert_close(&[linear.gains()[i][j].unwrap() / gains[i][j]], &[1.0], 0.05);
        assert!((found.pair_delays[i][j] - delays[i][j] as f64).abs() < 0.5, "{found:?}");
    }
}

#[test]
fn rare_kicks_are_set_aside_and_do_not_bend_the_model() {
    let (inputs, later) = (steps(1200, 1), steps(300, 2));
    let log = |inputs: &[f64], noise: f64, kick: f64| {
        let mut state = [0.0; 2];
        logged(inputs, noise, |row| {
            state[1] -= kick * f64::from(row % 170 / 3 == 30);
            state[0] -= kick * f64::from(row % 170 / 3 == 30);
            lags(&mut state, inputs[row])
        })
    };
    let (model, training, concerns) = fitted(setup(""), &log(&inputs, 0.02, 0.6));
    assert!(training.upsets == 7 && concerns.contains(&Concern::SetAside), "{training:?}");
    assert!(free_run(&model, &log(&later, 0.0, 0.0), 50).0 < 0.03);
    assert_eq!(fitted(setup(""), &log(&inputs, 0.02, 0.0)).1.upsets, 0);
}

#[test]
fn an_inputs_leap_is_set_aside_only_if_it_leaves_no_trace() {
    for is_real in [false, true] {
        let (mut inputs, mut state) = (steps(600, 1), [0.0; 2]);
        let calm = inputs.clone();
        [100, 101, 350].into_iter().for_each(|row| inputs[row] = 12.3);
        let log = logged(&inputs, 0.02, |row| {
            lags(&mut state, if is_real { inputs[row] } else { calm[row] })
        });
        let mut learner = Learner::new(setup("model.gp = false"), &cpu()).unwrap();
        learner.train(&[log], &|_| ()).unwrap();
        assert_eq!(learner.set_aside().0, if is_real { 0 } else { 3 });
        let gain = learner.model().unwrap().linearize(&[]).unwrap().gains()[0][0].unwrap();
        assert_close(&[gain], &[2.0], 0.01);
    }
}

#[test]
fn a_code_that_fills_most_rows_and_a_sensor_that_freezes_to_the_end_are_set_aside() {
    let (mut inputs, mut state) = (steps(900, 1), [0.0; 2]);
    // The sensor freezes while the plant rests, so that its last steps are small.
    inputs[640..700].fill(0.2);
    let sound = logged(&inputs, 0.001, |row| lags(&mut state, inputs[row]));
    let (mut coded, mut frozen) = (Series::new(1, 1), Series::new(1, 1));
    for (row, (input, output)) in sound.iter().enumerate() {
        coded.push(input, &[output[0].filter(|_| row % 10 == 9).or(Some(777.0))]).unwrap();
        frozen.push(input, sound.output(row.min(699))).unwrap();
    }
    for (log, count) in [(coded, 810), (frozen, 200)] {
        let (model, training, _) = fitted(setup("model.gp = false"), &log);
        assert_eq!(training.set_aside.len(), count);
        assert_close(&[model.linearize(&[]).unwrap().gains()[0][0].unwrap()], &[2.0], 0.01);
    }
}

#[test]
fn the_holdout_has_the_saved_models_structure() {
    for seed in 1..4 {
        let (model, training, _) = fitted(setup(""), &disturbed(500, seed));
        let holdout = training.holdout.unwrap();
        assert_ne!(holdout.standing, Standing::Forerunner);
        let [saved, scored] = [&model, &holdout.model].map(|own| own.describe().unwrap());
        assert_eq!((saved.states, saved.uses_gp), (scored.states, scored.uses_gp));
        assert_eq!(saved.structure.delays, scored.structure.delays);
    }
}
