//! Physical constants: found from poor guesses, kept within limits, or marked as undetermined.

use gpssm_core::Series;
use gpssm_model::{Concern, Learner};

use crate::identification::{fitted, logged, steps};
use crate::support::*;

/// x′ = a (b u − x) and y′ = c (x − y), from its exact solution over rows of 0.1.
fn two_lags([a, b, c]: [f64; 3], seed: u64, noise: f64) -> Series {
    let (inputs, mut x, mut y) = (steps(600, seed), 0.0, 0.0);
    let [first, second] = [a, c].map(|rate| (-0.1 * rate).exp());
    logged(&inputs, noise, |row| {
        let (output, goal) = (y, b * inputs[row]);
        y = goal + (y - goal) * second + (x - goal) * c * (first - second) / (c - a);
        x = goal + (x - goal) * first;
        output
    })
}

fn config(rates: &str, constants: &str) -> String {
    format!("[model]\ndt = 0.1\nrates = {{ {rates} }}\n[model.constants]\n{constants}")
}

#[test]
fn constants_that_are_guessed_a_hundred_times_out_are_found() {
    let guesses = "a = { value = 0.02, learn = true }\nb = { value = 1, learn = true }";
    let model = config("x = 'a*(b*u - x)', y = '0.5*(x - y)'", guesses);
    let (model, _, concerns) = fitted(setup(&model), &two_lags([2.0, 80.0, 0.5], 1, 0.2));
    let found = model.describe().unwrap().constants;
    for (name, truth) in [("a", 2.0), ("b", 80.0)] {
        let (value, sd) = found[name];
        assert!((value - truth).abs() < (4.0 * sd).min(0.03 * truth), "{name}: {value} ± {sd}");
    }
    assert_eq!(concerns, []);
}

#[test]
fn stiff_rates_need_no_setting_by_any_method() {
    for (method, fast) in
        [("batch", 100.0), ("batch", 1e5), ("recursive", 300.0), ("online", 300.0)]
    {
        let model = config(
            &format!("x = '{fast}*(2*u - x)', y = 'c*(x - y)'"),
            "c = { value = 0.7, learn = true }",
        );
        let model =
            model.replace("dt =", "gp = false\ndt =") + &format!("\n[learn]\nmethod = '{method}'");
        let model = fitted(setup(&model), &two_lags([fast, 2.0, 1.0], 1, 0.02)).0;
        let (found, error) = (
            model.describe().unwrap().constants["c"].0,
            free_run(&model, &two_lags([fast, 2.0, 1.0], 2, 0.0), 50).0,
        );
        assert!((found - 1.0).abs() < 0.03 && error < 0.02, "{method} {fast}: {found} {error}");
    }
}

#[test]
fn constants_that_only_act_together_or_that_a_limit_holds_are_marked() {
    let log = two_lags([2.0, 3.0, 0.5], 1, 0.02);
    let guess = |name: &str, more: &str| format!("{name} = {{ value = 1, learn = true{more} }}\n");
    let product = config(
        "x = 'a*(p*q*u - x)', y = '0.5*(x - y)'",
        &["a", "p", "q"].map(|name| guess(name, "")).concat(),
    );
    let (model, _, concerns) = fitted(setup(&product), &log);
    assert_eq!(model.describe().unwrap().undetermined, ["p", "q"]);
    assert_eq!(concerns, [Concern::Constant]);

    let bounded = |limits: &str| {
        config("x = '2*(b*u - x)', y = '0.5*(x - y)'", &guess("b", limits))
            .replace("dt =", "gp = false\ndt =")
    };
    let found = fitted(setup(&bounded(", min = 0, max = 2.5")), &log).0.describe().unwrap();
    assert_eq!((found.constants["b"].0, &found.undetermined[..]), (2.5, &["b".to_owned()][..]));
    let error = Learner::new(setup(&bounded(", min = 2")), &cpu()).unwrap_err();
    assert!(error.to_string().starts_with("model.constants.b"), "{error}");
}
