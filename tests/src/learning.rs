//! What the learners find, on simulated plants whose truth is known.

use gpssm_core::Series;
use gpssm_model::{Error, Learner, Method, Propagation, Setup, States};

use crate::support::*;

const TOY: &str = include_str!("../../configs/toy.toml");

fn quick(mut setup: Setup) -> Setup {
    setup.learn.iterations = Some(600);
    setup
}

fn remade(
    log: &Series,
    inputs: usize,
    outputs: usize,
    row: impl Fn(usize, f64, f64) -> (Vec<f64>, Vec<Option<f64>>),
) -> Series {
    let mut remade = Series::new(inputs, outputs);
    for (index, (input, output)) in log.iter().enumerate() {
        let (input, output) = row(index, input[0], output[0].unwrap());
        remade.push(&input, &output).unwrap();
    }
    remade
}

#[test]
fn batch_forecasts_a_nonlinear_plant_with_an_honest_band() {
    let log = simulate(OSCILLATOR, 700, 1).0;
    let mut learner = Learner::new(setup("learn.restarts = 2"), &cpu()).unwrap();
    assert!(!learner.train(&[log.slice(0..400)], &|_| ()).unwrap().linear_only);
    let (error, covered) = free_run(&learner.model().unwrap(), &log, 400);
    assert!(error < 0.09 && covered > 0.85, "{error} {covered}");
    let noise = learner.model().unwrap().describe().unwrap().measurement_noise_sd["y"];
    assert!((0.035..0.065).contains(&noise), "{noise}");
}

#[test]
fn online_learns_the_papers_linear_system() {
    let error = median((0..15).map(|seed| {
        let (log, states) = simulate(TOY, 100, seed);
        let model = trained(setup(TOY), std::slice::from_ref(&log)).model().unwrap();
        let path = model.predict(&log.hide_outputs_from(0), Propagation::Mean).unwrap().mean;
        rms(path.iter().zip(&states).map(|(found, truth)| found - truth[0]))
    }));
    assert!(error <= 0.64, "{error}");
}

#[test]
fn online_learns_from_batches_of_one_row() {
    let (log, mut setup) = (simulate(TOY, 100, 1).0, setup(TOY));
    (setup.learn.batch_size, setup.learn.memory) = (1, 4);
    let model = trained(setup, std::slice::from_ref(&log)).model().unwrap();
    // The outputs' own spread is 8.
    let error = free_run(&model, &log, 0).0;
    assert!(error < 2.5, "{error}");
}

#[test]
fn every_kernel_and_mean_learns() {
    let log = simulate(OSCILLATOR, 450, 1).0;
    for model in
        ["kernel = 'matern32'", "kernel = 'matern52'", "mean = 'zero'", "mean = 'identity'"]
    {
        let learner =
            trained(quick(setup(&format!("[model]\nstates = 2\n{model}"))), &[log.slice(0..300)]);
        let error = free_run(&learner.model().unwrap(), &log, 300).0;
        // The outputs' own spread is 1.2.
        assert!(error < 0.35, "{model}: {error}");
    }
}

#[test]
fn iterations_are_exact_and_a_seed_repeats_a_run() {
    let log = simulate(OSCILLATOR, 200, 1).0;
    let run = |seed: u64| {
        let mut setup = setup("learn.iterations = 37");
        setup.seed = seed;
        let mut learner = Learner::new(setup, &cpu()).unwrap();
        assert_eq!(learner.train(std::slice::from_ref(&log), &|_| ()).unwrap().iterations, 37);
        learner.model().unwrap().predict(&log, Propagation::Samples).unwrap()
    };
    assert_eq!(run(5), run(5));
    assert_ne!(run(5), run(6));
}

#[test]
fn training_on_the_tensor_path_gives_the_fused_paths_model() {
    let log = simulate(OSCILLATOR, 120, 1).0;
    let [fused, tensor] = both_paths().map(|compute| {
        let mut learner = Learner::new(setup("learn.iterations = 12"), &compute).unwrap();
        learner.train(std::slice::from_ref(&log), &|_| ()).unwrap();
        learner.model().unwrap().predict(&log.hide_outputs_from(60), Propagation::Mean).unwrap()
    });
    assert_close(fused.mean.as_slice(), tensor.mean.as_slice(), 1e-6);
    assert_close(fused.sd.as_slice(), tensor.sd.as_slice(), 1e-6);
}

#[test]
fn a_row_is_predicted_before_its_own_measurement() {
    let log = simulate(OSCILLATOR, 150, 1).0;
    let model =
        trained(setup("learn.iterations = 20"), std::slice::from_ref(&log)).model().unwrap();
    let changed = remade(&log, 1, 1, |row, u, y| {
        if row == 100 { (vec![u + 1.0], vec![Some(y + 1.0)]) } else { (vec![u], vec![Some(y)]) }
    });
    let [before, after] =
        [&log, &changed].map(|log| model.predict(log, Propagation::Samples).unwrap().mean);
    assert_eq!(before.rows(0, 101), after.rows(0, 101));
    assert_ne!(before[101], after[101]);
}

#[test]
fn a_plant_with_no_inputs_is_forecast() {
    let mut draw = normals(1);
    let mut log = Series::new(0, 1);
    (0..360)
        .for_each(|row| log.push(&[], &[Some((0.3 * row as f64).sin() + 0.02 * draw())]).unwrap());
    let model = trained(Setup::new(&[], &["y"]), &[log.slice(0..300)]).model().unwrap();
    let error = free_run(&model, &log, 300).0;
    assert!(error < 0.05, "{error}");
}

#[test]
fn too_few_rows_and_a_diverged_fit_are_errors() {
    let log = simulate(OSCILLATOR, 60, 1).0;
    let fail = |config: &str, rows| {
        Learner::new(setup(config), &cpu())
            .unwrap()
            .train(&[log.slice(0..rows)], &|_| ())
            .unwrap_err()
    };
    assert!(matches!(fail("", 8), Error::TooFewRows { found: 8, .. }));
    assert!(matches!(
        fail("learn = { iterations = 50, learning_rate = 1e6 }", 60),
        Error::Diverged { .. }
    ));
}

/// Trains on `log`'s first `rows` by each method, and holds the free run on the rest to its limit.
fn assert_sound(setup: &Setup, log: &Series, rows: usize, limits: [f64; 2]) {
    for (method, limit) in [Method::Batch, Method::Recursive].into_iter().zip(limits) {
        let mut setup = quick(setup.clone());
        setup.learn.method = method;
        let error = free_run(&trained(setup, &[log.slice(0..rows)]).model().unwrap(), log, rows).0;
        assert!(error < limit, "{method}: {error}");
    }
}

#[test]
fn a_plant_that_rests_for_hundreds_of_rows() {
    for rest in ["step(abs(t - 600) - 300)", "step(t - 500)"] {
        let config = OSCILLATOR
            .replace("\"sin(0.13", &format!("\"{rest} * (sin(0.13"))
            .replace("0.029*t)", "0.029*t))");
        assert_sound(&setup(""), &simulate(&config, 1300, 1).0, 1100, [0.2, 0.4]);
    }
}

#[test]
fn a_log_with_no_noise() {
    assert_sound(
        &setup(""),
        &simulate(&OSCILLATOR.replace("0.0025", "0"), 700, 1).0,
        500,
        [0.1, 0.3],
    );
}

#[test]
fn a_column_near_a_billion_beside_one_near_one() {
    let log = remade(&simulate(OSCILLATOR, 700, 1).0, 1, 1, |_, u, y| {
        (vec![1.0 + 1e-3 * u], vec![Some(1e9 + y)])
    });
    assert_sound(&setup(""), &log, 500, [0.15, 0.3]);
}

#[test]
fn an_input_that_is_constant_in_training_and_moves_later() {
    let log = remade(&simulate(OSCILLATOR, 700, 1).0, 2, 1, |row, u, y| {
        (vec![u, if row < 500 { 0.1 } else { 50.0 }], vec![Some(y)])
    });
    // The outputs' own spread is 1.2.
    assert_sound(&Setup::new(&["u", "idle"], &["y"]), &log, 500, [1.0, 1.0]);
}

#[test]
fn a_fast_and_a_slow_sensor() {
    let (log, states) = simulate(OSCILLATOR, 700, 1);
    let log = remade(&log, 1, 2, |row, u, y| {
        (vec![u], vec![(row % 10 == 3).then(|| states[row][1]), Some(y)])
    });
    // The slow output's own spread is 0.8.
    assert_sound(&Setup::new(&["u"], &["slow", "fast"]), &log, 500, [0.25, 0.4]);
}

#[test]
fn a_heading_that_wraps() {
    let config = "[plant]\nnext = { h = 'h + 3*r', r = '0.7*r + 0.3*u' }\nmeasure.y = 'wrap(h*pi/180)*180/pi'\n\
                  measurement_noise = 0.04\ndrive.u = '0.7 + sin(0.11*t) + sin(0.37*t)'";
    let log = simulate(config, 560, 1).0;
    for method in ["batch", "recursive"] {
        let setup =
            quick(setup(&format!("model.angles_in_degrees = ['y']\nlearn.method = '{method}'")));
        let model = trained(setup, &[log.slice(0..400)]).model().unwrap();
        let forecast = model.predict(&log.hide_outputs_from(400), Propagation::Samples).unwrap();
        let error = rms((400..560).map(|row| {
            gpssm_core::wrap(forecast.mean[row] - log.output(row)[0].unwrap(), Some(360.0))
        }));
        assert!(error < 8.0 && forecast.mean.amax() <= 180.0, "{method}: {error}");
    }
}

#[test]
fn five_recordings_and_a_test_log_that_starts_elsewhere() {
    let recording = |k: usize, start: f64| {
        simulate(
            &(OSCILLATOR.replace("3*t", &format!("3*(t + {})", 77 * k))
                + &format!("initial = [{start}, 0]")),
            100,
            k as u64,
        )
        .0
    };
    let data: Vec<Series> = (0..5).map(|k| recording(k, 0.4 * k as f64 - 1.0)).collect();
    let mut setup = quick(setup(""));
    setup.model.states = Some(States::Count(3));
    let error = free_run(&trained(setup, &data).model().unwrap(), &recording(9, 4.0), 15).0;
    assert!(error < 0.2, "{error}");
}

#[test]
fn an_outage_and_an_unmeasured_tail_do_not_spoil_the_fit() {
    let log = simulate(OSCILLATOR, 1200, 1).0;
    let holed = remade(&log, 1, 1, |row, u, y| {
        (vec![u], vec![(row < 200 || (500..750).contains(&row)).then_some(y)])
    });
    let mut learner = Learner::new(setup("learn.restarts = 2"), &cpu()).unwrap();
    assert_eq!(learner.train(&[holed], &|_| ()).unwrap().holdout.unwrap().from, [600]);
    let error = free_run(&learner.model().unwrap(), &log, 900).0;
    assert!(error < 0.15, "{error}");
}
