//! Forecasts further ahead, scores, and the linear model with its responses, against closed forms.

use gpssm_core::Series;
use gpssm_model::{Error, LinearModel, Model, Prediction, Propagation};
use nalgebra::{Complex, DVector};

use crate::support::*;

/// y[t] = Σ `b`ₖ u[t − k] + Σ `a`ₖ y[t − 1 − k].
struct Filter(Vec<f64>, &'static [f64]);

impl Filter {
    fn new(delay: usize, b: &[f64], a: &'static [f64]) -> Self {
        Self([&vec![0.0; delay], b].concat(), a)
    }

    fn run(&self, inputs: &[f64]) -> Vec<f64> {
        let mut outputs = Vec::new();
        for row in 0..inputs.len() {
            let pushes = self.0.iter().zip(inputs[..=row].iter().rev());
            outputs.push(
                pushes.chain(self.1.iter().zip(outputs.iter().rev())).map(|(w, v)| w * v).sum(),
            );
        }
        outputs
    }

    /// Around u = 40 and y = 200.
    fn log(&self, rows: usize, seed: u64, noise: f64) -> Series {
        let (mut draw, mut log) = (normals(seed), Series::new(1, 1));
        let inputs: Vec<f64> =
            (0..rows).flat_map(|k| vec![draw(); 5 + k * k % 23]).take(rows).collect();
        for (input, output) in inputs.iter().zip(self.run(&inputs)) {
            log.push(&[40.0 + input], &[Some(200.0 + output + noise * draw())]).unwrap();
        }
        log
    }

    fn model(&self, seed: u64, noise: f64) -> Model {
        trained(setup("model.dt = 0.5"), &[self.log(800, seed, noise)]).model().unwrap()
    }
}

fn step_response(linear: &LinearModel, rows: usize) -> Vec<f64> {
    let next = |state: &DVector<f64>| Some(&linear.a * state + linear.b.column(0));
    let states = std::iter::successors(Some(DVector::zeros(linear.a.nrows())), next);
    states.take(rows).map(|state| (&linear.c * state)[0] + linear.d[0]).collect()
}

/// A model that is just its equations.
fn written(equations: &str) -> Model {
    let config = format!(
        "learn.method = 'none'\n[model]\nprocess_noise.variance = 1e-4\nmeasurement_noise.variance = 1e-2\n{equations}"
    );
    trained(setup(&config), &[]).model().unwrap()
}

#[test]
fn the_linear_model_has_the_plants_step_response() {
    let plants = [
        Filter::new(8, &[0.3], &[0.9]),
        Filter::new(13, &[0.05, 0.04], &[1.8, -0.9]),
        Filter::new(0, &[0.5, 0.2], &[0.8]),
        Filter::new(3, &[0.02], &[1.7, -0.7]),
    ];
    for (index, plant) in plants.iter().enumerate() {
        let (linear, truth) =
            (plant.model(1, 0.02).linearize(&[]).unwrap(), plant.run(&[1.0; 120]));
        let worst = step_response(&linear, 120)
            .iter()
            .zip(&truth)
            .map(|(a, b)| (a - b).abs())
            .fold(0.0, f64::max);
        assert!(worst < 0.02 * truth[119], "plant {index}: {worst}");
        let gain = linear.gains()[0][0];
        assert!(
            gain.map_or(index == 3, |gain| (gain / truth[119] - 1.0).abs() < 0.02),
            "plant {index}: {gain:?}"
        );
    }
}

#[test]
fn the_point_and_the_figures_are_in_the_logs_units() {
    let plant = Filter::new(8, &[0.3], &[0.9]);
    let (model, log) = (plant.model(1, 0.02), plant.log(800, 1, 0.02));
    assert_close(
        &model.linearize(&[]).unwrap().u,
        &[log.iter().map(|row| row.0[0] / 800.0).sum()],
        1e-12,
    );
    let linear = model.linearize(&[("u", 41.0)]).unwrap();
    assert_close(
        &[linear.y[0] - 200.0, linear.time_constants()[0]],
        &[3.0, -0.5 / 0.9_f64.ln()],
        0.01,
    );
    assert_eq!((linear.dead_times(), linear.dt, linear.warnings.len()), (vec![3.5], 0.5, 0));
    // The point is one where the whole model rests.
    assert_close(&[(&linear.c * DVector::from_vec(linear.x.clone()))[0]], &linear.y, 1e-12);
    assert!(model.linearize(&[("u", 90.0)]).unwrap().warnings[0].message.contains("`u` is 90"));
    assert!(model.linearize(&[("uu", 1.0)]).unwrap_err().to_string().contains("`uu`"));
}

#[test]
fn a_nonlinear_model_is_linearised_where_it_rests() {
    let tank = written("next.y = 'y + 0.1*(u - sqrt(y))'\ninitial = { mean = 1, variance = 1 }");
    let linear = tank.linearize(&[("u", 3.0)]).unwrap();
    assert_close(
        &[linear.y[0], linear.a[0], linear.gains()[0][0].unwrap()],
        &[9.0, 1.0 - 0.1 / 6.0, 6.0],
        1e-7,
    );

    let pendulum = written(
        "dt = 0.05\nrates = { y = 'v', v = 'u + 4*sin(y) - 0.4*v' }\nangles = ['y']\ninitial = { mean = [0.3, 0], variance = 1 }",
    );
    let (hanging, upright) =
        (pendulum.linearize(&[]).unwrap(), pendulum.linearize(&[("y", 0.0)]).unwrap());
    let pole = hanging.poles()[0];
    assert_close(
        &[hanging.y[0].abs(), pole.frequency, pole.damping.unwrap(), pole.time_constant.unwrap()],
        &[std::f64::consts::PI, 2.0, 0.1, 5.0],
        1e-4,
    );
    assert!(upright.y[0].abs() < 1e-9 && upright.poles()[0].damping == Some(-1.0));

    // A cart never rests under a force, but its speed does.
    let cart = written(
        "dt = 0.1\nrates = { y = 'v', v = 'u - v^3' }\ninitial = { mean = [0, 1], variance = 1 }",
    );
    let moving = cart.linearize(&[("u", 8.0)]).unwrap();
    assert!((moving.x[1] - 2.0).abs() < 1e-6 && moving.gains()[0][0].is_none());
    assert!(moving.warnings[0].message.contains("does not rest"));
    let restless = written("next.y = 'y + 0.1 + y^2 + 0*u'\ninitial = { mean = 1, variance = 1 }");
    assert!(matches!(restless.linearize(&[]), Err(Error::NoSteadyState)));
}

#[test]
fn the_responses_are_the_plants_and_their_bands_match_their_errors() {
    let plant = Filter::new(5, &[0.3], &[0.9]);
    let (truth, mut distances) = (plant.run(&[1.0; 400]), [(); 4].map(|()| Vec::new()));
    for seed in 0..8 {
        let model = plant.model(seed, 0.3);
        let response = model.responses(&model.linearize(&[]).unwrap()).unwrap().remove(0);
        let answer = |frequency: f64| {
            0.3 / (1.0 - 0.9 * Complex::new((0.5 * frequency).cos(), -(0.5 * frequency).sin()))
        };
        let truths: [(_, &dyn Fn(f64) -> f64); 4] = [
            (&response.step, &|time| truth[(2.0 * time) as usize]),
            (&response.magnitude, &|w| 20.0 * answer(w).re.hypot(answer(w).im).log10()),
            (&response.phase, &|w| (answer(w).im.atan2(answer(w).re) - 2.5 * w).to_degrees()),
            (&response.steady, &|input| 200.0 + 3.0 * (input - 40.0)),
        ];
        for ((curve, truth), distances) in truths.into_iter().zip(&mut distances) {
            distances.push(rms(curve
                .iter()
                .filter(|point| point.2 > 0.0)
                .map(|&(x, y, sd)| (y - truth(x)) / sd)));
        }
    }
    for distance in distances.map(median) {
        assert!((0.2..2.0).contains(&distance), "{distance}");
    }
}

#[test]
fn a_row_far_ahead_is_the_forecast_with_the_later_outputs_hidden() {
    let curved =
        trained(setup("model.delay = 3\nlearn.iterations = 60"), &[simulate(OSCILLATOR, 200, 1).0])
            .model()
            .unwrap();
    let mut log = Series::new(1, 1);
    for (row, (input, output)) in simulate(OSCILLATOR, 50, 2).0.iter().enumerate() {
        log.push(input, &[output[0].filter(|_| !(20..27).contains(&row))]).unwrap();
    }
    for (propagation, ahead) in [
        (Propagation::Samples, 2),
        (Propagation::Samples, 7),
        (Propagation::Mean, 7),
        (Propagation::Samples, 99),
    ] {
        let wanted = Prediction::new().with_propagation(propagation).with_states(true);
        let found = curved.predict_with(&log, &wanted.with_ahead(ahead), &|_| ()).unwrap();
        for row in 0..log.len() {
            let hidden = curved
                .predict_with(
                    &log.hide_outputs_from((row + 1).saturating_sub(ahead)),
                    &wanted,
                    &|_| (),
                )
                .unwrap();
            let parts = |forecast: &gpssm_model::Forecast| {
                [&forecast.mean, &forecast.sd, &forecast.state_mean, &forecast.state_sd]
                    .map(|part| part.row(row).into_owned())
            };
            assert_eq!(parts(&found), parts(&hidden), "row {row}, {ahead} ahead");
        }
    }
    assert!(curved.predict_with(&log, &Prediction::new().with_ahead(0), &|_| ()).is_err());
}

#[test]
fn a_state_that_is_not_measured_is_predicted() {
    let model = written(
        "next = { p = 'p + 0.3*v', v = '0.8*v - 0.3*p + 0.4*tanh(2*u)' }\nmeasure.y = 'p'\ninitial = { mean = 0, variance = 1 }",
    );
    let (log, truth) = simulate(OSCILLATOR, 100, 1);
    let forecast = model
        .predict_with(&log.hide_outputs_from(60), &Prediction::new().with_states(true), &|_| ())
        .unwrap();
    assert_eq!(model.state_names(), ["p", "v"]);
    assert!((20..100).all(|row| (forecast.state_mean[(row, 1)] - truth[row][1]).abs()
        < 3.0 * forecast.state_sd[(row, 1)]));
    // The output's band has the sensor's noise on top of its state's.
    assert_close(
        &[forecast.sd[(90, 0)].powi(2) - forecast.state_sd[(90, 0)].powi(2)],
        &[1e-2],
        1e-9,
    );
}

#[test]
fn the_scores_are_those_of_the_forecasts() {
    let plant = Filter::new(1, &[0.3], &[0.9]);
    let (model, log) = (plant.model(1, 0.1), plant.log(300, 2, 0.1));
    let found = model.validate(std::slice::from_ref(&log), 10, &|_| ()).unwrap();
    let (score, (rmse, covered)) =
        (found.outputs[0].score.as_ref().unwrap(), free_run(&model, &log, 50));
    let readings = || (50..300).map(|row| log.output(row)[0].unwrap());
    let spread = rms(readings().map(|y| y - readings().sum::<f64>() / 250.0));
    assert_close(
        &[score.rmse, score.covered, score.fit_percent.unwrap()],
        &[rmse, covered, 100.0 * (1.0 - rmse / spread)],
        1e-9,
    );
    assert!(found.rows == 250 && found.warnings.is_empty() && found.ahead[0].is_some());
    assert!(found.outputs[0].residuals.horizons.iter().all(|one| (one.rmse - 0.1).abs() < 0.03));

    let changed =
        model.validate(&[Filter::new(4, &[0.2], &[0.9]).log(300, 2, 0.1)], 10, &|_| ()).unwrap();
    let residuals = &changed.outputs[0].residuals;
    assert!(changed.warnings.iter().any(|warning| warning.message.contains("is missed")));
    assert!(residuals.with_inputs[0][1] < -2.0 * residuals.chance);
    assert!(matches!(
        model.validate(&[log.hide_outputs_from(10)], 10, &|_| ()),
        Err(Error::NothingToScore)
    ));
}
