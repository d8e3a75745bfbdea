//! The parser, the derivatives and the integrator.

use gpssm_core::to_values;
use gpssm_expr::{Function, Order};
use proptest::prelude::*;

use crate::support::{assert_close, cpu, function, graph, seeded};

#[test]
fn operators_bind_as_in_mathematics() {
    let cases = [
        ("-x^2", -9.0),
        ("2^x^2", 512.0),
        ("2**-1", 0.5),
        ("1 - x - 1", -3.0),
        ("12/x/2", 2.0),
        ("1e-3*x + .5E+1", 5.003),
        ("(-x)^3", -27.0),
        ("x^-2 * 9", 1.0),
        ("clamp(x, 0, 2) + hypot(x, 4) + step(x - 3) + wrap(2*pi + 1)", 9.0),
    ];
    for (text, value) in cases {
        assert_close(&function("x", &[text]).call(&[3.0]), &[value], 1e-14);
    }
}

#[test]
fn a_typo_is_pointed_at() {
    let cases = [
        ("1 + sped*2", "sped", "did you mean `speed`?"),
        ("sine(speed)", "sine", "did you mean `sin"),
        ("atan2(speed)", "atan2", "takes 2 argument(s), not 1"),
        ("2 speed", "s", "expected an operator"),
        ("(speed + 1", "", "expected `)`"),
        ("1.2.3", "1.2.3", "not a finite number"),
        ("speed × 2", "×", "found `×`"),
    ];
    for (text, marked, message) in cases {
        let error = graph("speed").parse(text).unwrap_err();
        assert_eq!(&text[error.span.clone()], marked);
        assert!(error.message.contains(message), "{text}: {error}");
    }
}

#[test]
fn any_name_can_stand_between_backticks() {
    let mut graph = gpssm_expr::Graph::new();
    graph.provide("t", 7.0);
    for (name, value) in
        [("Oven temp [°C]", 2.0), ("a`b", 3.0), ("t", 5.0), ("a", 1.0), ("a-a", 9.0)]
    {
        graph.declare("test", name, value).unwrap();
    }
    let mut value = |text: &str| {
        graph.parse(text).map(|expr| expr.as_number().unwrap()).map_err(|error| error.message)
    };
    assert_eq!(
        value("(`Oven temp [°C]` - 150)^2 + `a``b`*`t` + (a-a) + `a-a`"),
        Ok(148.0 * 148.0 + 24.0)
    );
    for (text, cause) in [
        ("(Oven temp [°C] - 150)^2", "between backticks: `Oven temp [°C]`"),
        ("`Oven temp [C]`", "did you mean `Oven temp [°C]`?"),
        ("2*`a", "never closed"),
        ("t + 1", "write yours between backticks"),
    ] {
        assert!(value(text).unwrap_err().contains(cause), "{text}");
    }
}

#[test]
fn depth_and_length_are_limited() {
    let message = |text: String| graph("x").parse(&text).unwrap_err().message;
    assert!(message("(".repeat(5000) + "x").contains("nest"));
    assert!(message("-".repeat(5000) + "x").contains("nest"));
    assert!(message("x+".repeat(100_000) + "x").contains("characters"));
    assert_eq!(function("x", &[&("x+".repeat(4000) + "x")]).call(&[1.0]), [4001.0]);
}

#[test]
fn every_function_has_the_same_exact_derivative_on_every_path() {
    let unary = [
        "abs", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh",
        "tanh", "floor", "sign", "step", "wrap",
    ];
    let binary = ["pow", "atan2", "min", "max", "hypot"];
    let texts = unary
        .map(|f| format!("{f}(a*b)"))
        .into_iter()
        .chain(binary.map(|f| format!("{f}(a, b)")))
        .chain(["a/b - (-a)^3".into()]);
    let point = [0.4, 0.7];
    for text in texts {
        let f = function("a b", &[&text]);
        let slope = |da: f64, db: f64| {
            (f.call(&[point[0] + da, point[1] + db])[0]
                - f.call(&[point[0] - da, point[1] - db])[0])
                / 2e-6
        };
        let expected = [slope(1e-6, 0.0), slope(0.0, 1e-6)];
        let points = cpu().with_autodiff(true).tensor(point.to_vec(), [1, 2]).require_grad();
        let (value, jacobian) = f.forward_with_jacobian(points.clone(), 2);
        assert_close(&to_values(value).unwrap(), &f.call(&point), 1e-14);
        assert_close(&to_values(jacobian).unwrap(), &expected, 1e-8);
        let gradients = (f.forward(points.clone()).sum() + points.clone().sum() * 0.0).backward();
        assert_close(&to_values(points.grad(&gradients).unwrap()).unwrap(), &expected, 1e-8);
        let mut lanes = vec![[0.0; 4]; f.registers()];
        (lanes[0], lanes[1]) = ([point[0]; 4], [point[1]; 4]);
        f.run(&mut lanes, Order::First);
        f.partials().iter().for_each(|partial| {
            assert_close(&lanes[partial.register][3..], &[expected[partial.input]], 1e-8)
        });
    }
}

#[test]
fn runge_kutta_is_of_fourth_order() {
    let error = |dt: f64| {
        let mut graph = graph("x");
        let rate = graph.parse("x^2").unwrap();
        let next = graph.runge_kutta(&[rate], dt);
        (Function::new(&mut graph, 1, &next).call(&[1.0])[0] - 1.0 / (1.0 - dt)).abs()
    };
    let ratio = error(0.02) / error(0.01);
    assert!((30.0..36.0).contains(&ratio), "{ratio}");
}

#[test]
fn the_stiff_step_is_of_fourth_order_and_follows_a_mode_of_any_speed() {
    let step = |rates: &[&str], dt: f64, start: &[f64]| {
        let mut graph = graph(&"x y"[..2 * start.len() - 1]);
        let rates: Vec<_> = rates.iter().map(|text| graph.parse(text).unwrap()).collect();
        let next = graph.stiff_step(&rates, dt);
        Function::new(&mut graph, start.len(), &next).call(start)
    };
    let error = |dt: f64| (step(&["-x^3"], dt, &[1.0])[0] - (1.0 + 2.0 * dt).powf(-0.5)).abs();
    let ratio = error(0.01) / error(0.005);
    assert!((27.0..36.0).contains(&ratio), "{ratio}");
    for fast in [3.0_f64, 30.0, 1e3, 1e8] {
        let (first, second) = ((-fast).exp(), (-0.2_f64).exp());
        let exact = [first, second + 0.2 * (first - second) / (0.2 - fast)];
        assert_close(
            &step(&[&format!("-{fast}*x"), "0.2*(x - y)"], 1.0, &[1.0, 1.0]),
            &exact,
            3e-3,
        );
    }
}

/// The text of an expression in `x`, and its value at x = 0.7.
fn expressions() -> impl Strategy<Value = (String, f64)> {
    let leaf = prop_oneof![
        Just(("x".to_owned(), 0.7)),
        (0.0..3.0).prop_map(|value: f64| (format!("{value:e}"), value))
    ];
    leaf.prop_recursive(5, 40, 2, |inner| {
        (inner.clone(), inner, 0..6).prop_map(|((a, x), (b, y), kind)| match kind {
            0 => (format!("({a} + {b})"), x + y),
            1 => (format!("({a}-{b})"), x - y),
            2 => (format!("{a} * {b}"), x * y),
            3 => (format!("sin( {a} )"), x.sin()),
            4 => (format!("max({a}, -{b})"), x.max(-y)),
            _ => (format!("tanh({a})^2"), x.tanh().powi(2)),
        })
    })
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_written_expression_has_its_value((text, value) in expressions()) {
        assert_close(&function("x", &[&text]).call(&[0.7]), &[value], 1e-9);
    }

    #[test]
    fn any_text_is_read_or_has_a_place_at_fault(text in "(x|sin|max|[-+*/^(), .e0-9é×`]){0,24}") {
        let mut graph = graph("x");
        match graph.parse(&text) {
            Ok(expr) => prop_assert_eq!(Function::new(&mut graph, 1, &[expr]).call(&[1.0]).len(), 1),
            Err(error) => prop_assert!(text.get(error.span).is_some()),
        }
    }
}

#[test]
fn a_definition_is_read_where_it_is_used() {
    let definitions = [
        ("slip", "steer - side/speed"),
        ("force", "2*slip + slip"),
        ("loop", "1 + loop"),
        ("taken", "1"),
        ("odd", "1 + mass"),
    ];
    let mut own = gpssm_expr::Graph::with_definitions(
        &definitions.map(|(name, text)| (name.into(), text.into())).into(),
    );
    for (index, name) in ["steer", "side", "speed", "taken"].into_iter().enumerate() {
        own.define(name, own.input(index));
    }
    let force = own.parse("force^2").unwrap();
    assert_eq!(gpssm_expr::Function::new(&mut own, 3, &[force]).call(&[1.0, 1.0, 2.0]), [2.25]);
    for (text, words) in [
        ("3*loop", "`loop` is defined by itself"),
        ("odd", "in define.odd: unknown name `mass`"),
        ("taken", "another meaning"),
        ("slipp", "did you mean `slip`?"),
    ] {
        assert!(own.parse(text).unwrap_err().message.contains(words), "{:?}", own.parse(text));
    }
}
