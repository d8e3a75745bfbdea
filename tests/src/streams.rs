//! Learning that never ends: physics, resuming, forgetting and failures.

use gpssm_core::Series;
use gpssm_model::{Error, Learner, Method, Model, Propagation};

use crate::support::*;

/// A cart with a known spring of unknown stiffness, and a drag that the model is not told of.
const CART: &str = r#"
[plant]
dt = 0.1
next = { p = "p + dt*v", v = "v + dt*(-2*p - 0.6*v*abs(v) + u)" }
measure.y = "p"
measurement_noise = 1e-4
drive.u = "1.5*sin(0.9*t) + 1.2*sin(2.1*t) + sin(0.23*t)"

[model]
dt = 0.1
constants.k = { value = 1.2, learn = true }
next = { p = "p + dt*v", v = "v + dt*(-k*p + u)" }
measure.y = "p"
gp_inputs = ["v"]
gp_outputs = ["v"]
"#;

/// A first-order plant whose state is all but measured.
const LAG: &str = r#"
[plant]
next.x = "0.7*x + u + GAIN*sin(x)"
measure.y = "x"
process_noise = 1e-4
measurement_noise = 1e-3
drive.u = "DRIVE"

[model]
next.x = "0.7*x + u"
measure.y = "x"
gp_inputs = ["x"]
lengthscale = 1.5
signal_sd = 0.5
process_noise.variance = 1e-4
measurement_noise.variance = 1e-3
initial = { mean = 0, variance = 1 }
"#;
const SWEEP: &str = "0.6*sin(0.21*t) + 0.5*sin(0.047*t)";

fn lag(gain: &str, drive: &str) -> String {
    LAG.replace("GAIN", gain).replace("DRIVE", drive)
}

fn pushed(mut learner: Learner, log: &Series) -> Learner {
    log.iter().for_each(|(input, output)| learner.push(input, output).unwrap());
    learner
}

fn stream(config: &str, learn: &str, log: &Series) -> Model {
    trained(setup(&format!("{config}\n[learn]\n{learn}")), std::slice::from_ref(log))
        .model()
        .unwrap()
}

#[test]
fn a_constant_and_an_unknown_term_are_recovered() {
    let log = simulate(CART, 1800, 1).0;
    for learn in
        ["method = 'batch'\niterations = 1000", "method = 'online'", "method = 'recursive'"]
    {
        let model = stream(CART, learn, &log.slice(0..1500));
        let stiffness = model.describe().unwrap().constants["k"].0;
        assert!((stiffness - 2.0).abs() < 0.05, "{learn}: {stiffness}");
        let drag = rms([-1.0, -0.5, 0.5, 1.0]
            .map(|v: f64| 10.0 * model.gp_at(&[v]).unwrap().mean[0] + 0.6 * v * v.abs()));
        // The drag itself is 0.44 there.
        assert!(drag < 0.11, "{learn}: {drag}");
        let error = free_run(&model, &log, 1500).0;
        assert!(error < 0.05, "{learn}: {error}");
    }
    let without = free_run(
        &stream(
            &CART.replace("1.2, learn = true", "2.0, learn = false"),
            "method = 'none'",
            &log.slice(0..1500),
        ),
        &log,
        1500,
    )
    .0;
    assert!(without > 0.5, "{without}");
}

#[test]
fn with_a_forgetting_time_the_model_follows_a_change() {
    let changing = lag("(0.5 - step(t - 1200))", SWEEP);
    let (log, after) = (simulate(&changing, 1800, 1).0, simulate(&lag("-0.5", SWEEP), 200, 2).0);
    for method in ["online", "recursive"] {
        let error = |extra: &str| {
            free_run(&stream(&changing, &format!("method = '{method}'\n{extra}"), &log), &after, 10)
                .0
        };
        let (following, remembering) = (error("forgetting_time = 100"), error(""));
        assert!(
            following < 0.12 && remembering > 3.0 * following,
            "{method}: {following} {remembering}"
        );
    }
}

#[test]
fn a_region_seen_only_at_the_start_is_remembered_through_a_long_rest() {
    let early = format!("1.5 + {SWEEP}");
    let config = lag(
        "0.5",
        &format!(
            "step(300 - t)*({early}) + step(t - 300.5)*(-1.5 + step(abs(t - 3000) - 1500)*({SWEEP}))"
        ),
    );
    let (log, test) = (simulate(&config, 6000, 1).0, simulate(&lag("0.5", &early), 200, 2).0);
    for method in ["online", "recursive"] {
        let error = |rows| {
            free_run(
                &stream(&config, &format!("method = '{method}'"), &log.slice(0..rows)),
                &test,
                20,
            )
            .0
        };
        let (then, now) = (error(300), error(6000));
        assert!(now < 0.1 && now < 1.5 * then + 0.01, "{method}: {then} {now}");
    }
}

#[test]
fn a_stream_that_is_saved_and_resumed_equals_one_that_never_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.json");
    let log = simulate(OSCILLATOR, 230, 1).0;
    let physics = "model = { next.x = '0.9*x + k*u', measure.y = 'x', constants.k = { value = 0.1, learn = true } }\n";
    for model in ["", physics] {
        for learn in [
            "method = 'recursive'",
            "method = 'recursive', forgetting_time = 80",
            "method = 'online', iterations = 8, memory = 60",
        ] {
            let fresh =
                Learner::new(setup(&format!("{model}learn = {{ {learn} }}")), &cpu()).unwrap();
            pushed(fresh.clone(), &log).save(&path).unwrap();
            let unbroken = std::fs::read(&path).unwrap();
            for stop in [17, 127, 128, 129, 150, 158, 229] {
                pushed(fresh.clone(), &log.slice(0..stop)).save(&path).unwrap();
                pushed(Learner::load(&path, &cpu()).unwrap().0, &log.slice(stop..230))
                    .save(&path)
                    .unwrap();
                assert!(
                    std::fs::read(&path).unwrap() == unbroken,
                    "{model}{learn}, stopped at {stop}"
                );
            }
        }
    }
}

#[test]
fn a_batch_fit_goes_on_as_either_stream() {
    let log = simulate(OSCILLATOR, 900, 1).0;
    let fitted = trained(setup("learn.iterations = 600"), &[log.slice(0..200)]);
    let before = free_run(&fitted.model().unwrap(), &log, 700).0;
    for method in [Method::Online, Method::Recursive] {
        let (mut learner, mut setup) = (fitted.clone(), fitted.setup().clone());
        (setup.learn.method, setup.learn.iterations) = (method, None);
        learner.reconfigure(setup).unwrap();
        let after = free_run(&pushed(learner, &log.slice(200..700)).model().unwrap(), &log, 700).0;
        assert!(after < 1.1 * before, "{method}: {before} {after}");
    }
}

#[test]
fn a_failed_update_keeps_the_last_good_model() {
    let config = lag("0.5", SWEEP);
    let log = simulate(&config, 400, 1).0;
    for method in ["online", "recursive"] {
        let mut learner = trained(
            setup(&format!("{config}[learn]\nmethod = '{method}'\nbatch_size = 1")),
            &[log.slice(0..100)],
        );
        let forecast =
            |learner: &Learner| learner.model().unwrap().predict(&log, Propagation::Mean).unwrap();
        let before = forecast(&learner);
        assert!(matches!(
            learner.push(&[0.0], &[Some(1e200)]),
            Err(Error::Update { row: 101, .. })
        ));
        assert_eq!(forecast(&learner), before);
        let error = free_run(&pushed(learner, &log.slice(100..300)).model().unwrap(), &log, 300).0;
        assert!(error < 0.15, "{method}: {error}");
    }
}

#[test]
fn the_budget_bounds_the_inducing_points() {
    let config = lag("0.5", "0.004*t").replace("lengthscale", "inducing_points = 6\nlengthscale");
    for method in ["online", "recursive"] {
        let model = stream(&config, &format!("method = '{method}'"), &simulate(&config, 1500, 1).0);
        assert_eq!(model.describe().unwrap().inducing_points, 6);
    }
}

#[test]
fn without_physics_online_does_not_drift_over_many_updates() {
    let plant = lag("0.5", &format!("0.6 + {SWEEP}")).replace("1e-3", "0.01");
    let log = simulate(&plant, 3300, 1).0;
    let error =
        free_run(&stream("", "method = 'online'\nrestarts = 2", &log.slice(0..3000)), &log, 3000).0;
    assert!(error < 0.16, "{error}");
}

#[test]
fn a_model_forecasts_and_learns_the_same_with_its_inputs_in_another_order() {
    let (mut log, mut turned, mut draw) = (Series::new(3, 1), Series::new(3, 1), normals(1));
    let (mut level, mut late) = (0.0_f64, [0.0; 3]);
    for row in 0..500 {
        let u = [0.31, 0.113, 0.057].map(|rate: f64| (rate * f64::from(row)).sin() + 0.3 * draw());
        let (u, y) = ([u[0], 5.0 + u[1], 20.0 * u[2]], [Some(level + 0.01 * draw())]);
        log.push(&u, &y).unwrap();
        turned.push(&[u[2], u[0], u[1]], &y).unwrap();
        late = [u[1] - 5.0, late[0], late[1]];
        level = 0.7 * level + (2.0 * u[0]).tanh() + 0.5 * late[2] - 0.01 * u[2];
    }
    let equations = "next.y = '0.7*y + k*a - 0.01*c', constants.k = { value = 1, learn = true }";
    for (model, learn, is_controlled) in [
        ("delay = [0, 2, 0]".to_owned(), "method = 'batch'", false),
        ("delay = [0, 2, 0], gp_directions = 1".to_owned(), "method = 'batch'", false),
        ("delay = [0, 2, 0]".to_owned(), "method = 'online', iterations = 10", false),
        (format!("{equations}, lengthscale = [3, 1, 2, 50]"), "method = 'recursive'", false),
        (String::new(), "method = 'recursive'", true),
    ] {
        let mut setup = setup(&format!("model = {{ {model} }}\nlearn = {{ {learn} }}"));
        setup.inputs = ["a", "b", "c"].map(String::from).into();
        let mut learner = Learner::new(setup, &cpu()).unwrap();
        if is_controlled {
            learner.enter_control(false).unwrap();
        }
        learner.train(&[log.slice(0..400)], &|_| ()).unwrap();
        let other = learner.with_input_order(&[2, 0, 1]).unwrap();
        assert_eq!(other.setup().inputs, ["c", "a", "b"]);
        let forecast = |model: Model, log: &Series| {
            let all = model.predict(&log.hide_outputs_from(450), Propagation::Samples).unwrap();
            [all.mean.as_slice(), all.sd.as_slice()].concat()
        };
        let bytes = other.encode(&other.model().unwrap()).unwrap();
        let loaded = Learner::decode(&bytes, &cpu()).unwrap().1;
        assert_close(&forecast(loaded, &turned), &forecast(learner.model().unwrap(), &log), 1e-6);

        let mut back = other.with_input_order(&[1, 2, 0]).unwrap();
        assert_eq!(back.setup(), learner.setup());
        // Under `online`, the fused rollout reads the weights too.
        let mut other = other;
        for learner in [&mut back, &mut other].into_iter().filter(|_| model.contains("directions"))
        {
            let mut setup = learner.setup().clone();
            (setup.learn.method, setup.learn.iterations) = (Method::Online, Some(5));
            learner.reconfigure(setup).unwrap();
        }
        let [back, other] = [(back, &log), (other, &turned)].map(|(learner, log)| {
            forecast(pushed(learner, &log.slice(400..440)).model().unwrap(), log)
        });
        assert_close(&other, &back, 1e-4);
    }
}
