//! Belief-space iLQG, against LQG, a quadratic program and a light-dark problem.

use gpssm_control::{Error, Plan, Planner, Start, Stop};
use gpssm_core::{Compute, Gaussian, HostLinearization, HostMap, Linearization, Stage, Transition};
use gpssm_expr::{EquationCost, NoisyFunction};
use nalgebra::{DMatrix, DVector, dmatrix};

use crate::support::{assert_close, both_paths, cpu, graph, noisy};

/// `names` are the states, the controls and the row. Q is the same at both stages.
pub(crate) fn cost(
    names: &str,
    states: usize,
    [running, terminal]: [&str; 2],
    uncertainty: &[f64],
) -> EquationCost {
    let (mut graph, weights) =
        (graph(names), uncertainty.iter().map(|&w| w.into()).collect::<Vec<_>>());
    let [running, terminal] = [running, terminal].map(|text| graph.parse(text).unwrap());
    let cost = EquationCost::new(states, names.split(' ').count() - states - 1);
    cost.with(Stage::Running, &mut graph, running, &weights).with(
        Stage::Terminal,
        &mut graph,
        terminal,
        &weights,
    )
}

const HORIZON: usize = 12;

/// x′ = A x + B u, with the cost xᵀ Q x + uᵀ R u.
struct Linear {
    a: DMatrix<f64>,
    b: DMatrix<f64>,
    q: DMatrix<f64>,
    r: DMatrix<f64>,
    transition: NoisyFunction,
    sensor: NoisyFunction,
    cost: EquationCost,
    start: Gaussian,
}

impl Linear {
    fn new() -> Self {
        Self {
            a: dmatrix![1.0, 0.2; -0.1, 0.95],
            b: dmatrix![0.05, 0.1; 0.3, -0.2],
            q: dmatrix![2.0, 0.0; 0.0, 0.5],
            r: dmatrix![0.3, 0.1; 0.1, 0.2],
            transition: noisy(
                "p v a b",
                &["p + 0.2*v + 0.05*a + 0.1*b", "-0.1*p + 0.95*v + 0.3*a - 0.2*b"],
                dmatrix![0.01, 0.0; 0.0, 0.04],
            ),
            sensor: noisy("p v", &["p"], dmatrix![0.3]),
            cost: cost(
                "p v a b row",
                2,
                ["2*p^2 + 0.5*v^2 + 0.3*a^2 + 0.2*a*b + 0.2*b^2", "2*p^2 + 0.5*v^2"],
                &[2.0, 0.5],
            ),
            start: Gaussian::diagonal(&[3.0, -1.0], &[0.5, 0.8]).unwrap(),
        }
    }

    fn planner(&self, compute: &Compute) -> Planner<'_> {
        Planner::new(&self.transition, &self.sensor, &self.cost, HORIZON, compute)
            .with_tolerance(1e-14)
    }
}

#[test]
fn on_a_linear_gaussian_problem_it_is_lqg() {
    let problem = Linear::new();
    let Linear { a, b, q, r, start, .. } = &problem;
    let (mut values, mut gains) = (vec![q.clone()], Vec::new());
    for _ in 0..HORIZON {
        let s = &values[0];
        let gain = -(r + b.transpose() * s * b).try_inverse().unwrap() * b.transpose() * s * a;
        values.insert(0, q + a.transpose() * s * (a + b * &gain));
        gains.insert(0, gain);
    }
    for compute in both_paths() {
        let plan = problem.planner(&compute).plan(start, 0, Start::Zero).unwrap();
        assert_eq!((plan.stop(), plan.iterations()), (Stop::Converged, 1));
        let (mut mean, mut covariance) = (start.mean.clone(), start.covariance.clone());
        let mut expected = mean.dot(&(&values[0] * &mean)) + (q * &covariance).trace();
        for (step, gain) in gains.iter().enumerate() {
            assert_close(plan.gain(step).as_slice(), gain.as_slice(), 1e-9);
            assert_close(plan.control(step), (gain * &mean).as_slice(), 1e-9);
            assert_close(
                plan.belief(step).unwrap().covariance.as_slice(),
                covariance.as_slice(),
                1e-10,
            );
            mean = (a + b * gain) * mean;
            let predicted = a * covariance * a.transpose() + problem.transition.noise();
            let learned = predicted.column(0) * predicted.row(0) / (predicted[0] + 0.3);
            covariance = predicted - &learned;
            expected += (&values[step + 1] * learned).trace() + (q * &covariance).trace();
        }
        assert_close(&[plan.expected_cost()], &[expected], 1e-9);
    }
}

#[test]
fn with_limits_it_equals_a_quadratic_programs_solution() {
    let problem = Linear::new();
    let limits = [(-1.0, 0.4), (-0.7, 2.0)];
    // The cost as ½ Uᵀ H U + gᵀ U in all the controls, minimised by projected coordinate descent.
    let (mut free, mut forced) =
        (problem.start.mean.clone(), DMatrix::<f64>::zeros(2, 2 * HORIZON));
    let (mut hessian, mut gradient) = (
        DMatrix::<f64>::identity(HORIZON, HORIZON).kronecker(&problem.r),
        DVector::<f64>::zeros(2 * HORIZON),
    );
    for step in 0..HORIZON {
        (free, forced) = (&problem.a * free, &problem.a * forced);
        forced.columns_mut(2 * step, 2).copy_from(&problem.b);
        hessian += forced.transpose() * &problem.q * &forced;
        gradient += forced.transpose() * &problem.q * &free;
    }
    let mut controls = DVector::<f64>::zeros(2 * HORIZON);
    for i in (0..2 * HORIZON).cycle().take(100_000) {
        let moved =
            controls[i] - (hessian.column(i).dot(&controls) + gradient[i]) / hessian[(i, i)];
        controls[i] = moved.clamp(limits[i % 2].0, limits[i % 2].1);
    }
    assert!((4..20).contains(&controls.iter().filter(|&&u| u == -1.0 || u == -0.7).count()));
    for compute in both_paths() {
        let plan = problem
            .planner(&compute)
            .with_limits(limits.into())
            .plan(&problem.start, 0, Start::Zero)
            .unwrap();
        assert_close(
            &(0..HORIZON).flat_map(|step| plan.control(step).to_vec()).collect::<Vec<_>>(),
            controls.as_slice(),
            1e-6,
        );
    }
}

/// A robot must reach x = 0 from x = 2 and know its y, which a sensor shows only near x = 5.
pub(crate) fn light_dark(compute: &Compute, mean_only: bool, iterations: usize) -> Plan {
    let transition = noisy("x y a b", &["x + a", "y + b"], DMatrix::identity(2, 2) * 1e-4);
    let sensor = noisy("x y", &["(y + 10)/(1 + (x - 5)^2)", "x"], dmatrix![0.2, 0.0; 0.0, 1e-4]);
    let cost = cost("x y a b row", 2, ["a^2 + b^2", "200*(x^2 + y^2)"], &[0.0, 10.0]);
    let planner = Planner::new(&transition, &sensor, &cost, 20, compute)
        .with_mean_only(mean_only)
        .with_iterations(iterations);
    planner.plan(&Gaussian::diagonal(&[2.0, 2.0], &[0.01, 4.0]).unwrap(), 0, Start::Zero).unwrap()
}

#[test]
fn it_detours_to_where_the_sensor_is_good_and_a_mean_only_planner_does_not() {
    let [belief, mean] = [false, true].map(|mean_only| light_dark(&cpu(), mean_only, 100));
    let furthest =
        |plan: &Plan| (0..=20).map(|step| plan.belief(step).unwrap().mean[0]).fold(0.0, f64::max);
    assert!(
        furthest(&belief) > 4.0 && furthest(&mean) <= 2.0,
        "{} {}",
        furthest(&belief),
        furthest(&mean)
    );
    let [belief, mean] = [belief, mean].map(|plan| plan.belief(20).unwrap());
    assert!(belief.mean.norm() < 0.1 && belief.covariance[3] < 0.1 * mean.covariance[3]);
}

#[test]
fn the_fused_plan_equals_the_tensor_plan() {
    let [fused, tensor] = both_paths().map(|compute| light_dark(&compute, false, 6));
    for step in 0..20 {
        assert_close(fused.control(step), tensor.control(step), 1e-7);
        assert_close(fused.gain(step).as_slice(), tensor.gain(step).as_slice(), 1e-6);
    }
}

#[test]
fn a_warm_start_follows_the_old_feedback_law() {
    let problem = Linear::new();
    let old = problem.planner(&cpu()).plan(&problem.start, 10, Start::Zero).unwrap();
    let moved = Gaussian::diagonal(&[-1.0, 2.0], &[0.1, 0.1]).unwrap();
    let new =
        problem.planner(&cpu()).with_iterations(0).plan(&moved, 13, Start::Warm(&old)).unwrap();
    assert_eq!(new.stop(), Stop::IterationLimit);
    assert_close(new.control(0), (old.gain(3) * &moved.mean).as_slice(), 1e-9);
    assert_close(&old.act(13, Some(moved.mean.as_slice())), new.control(0), 1e-12);
    assert_eq!(old.act(13, Some(&[f64::NAN, 0.0])), old.control(3));
    assert_eq!(old.act(500, Some(&[9.0, 9.0])), old.control(HORIZON - 1));
}

#[test]
fn bad_problems_are_errors() {
    let problem = Linear::new();
    let crossed = problem.planner(&cpu()).with_limits(vec![(0.0, 1.0), (1.0, f64::NAN)]).plan(
        &problem.start,
        0,
        Start::Zero,
    );
    assert!(matches!(crossed, Err(Error::Limits { input: 1 })));
    let endless =
        Planner::new(&problem.transition, &problem.sensor, &problem.cost, usize::MAX, &cpu());
    assert!(matches!(endless.plan(&problem.start, 0, Start::Zero), Err(Error::TooLarge { .. })));
    let undefined = cost("p v a b row", 2, ["sqrt(2.5 - row) + a^2 + b^2", "0"], &[]);
    let planner = Planner::new(&problem.transition, &problem.sensor, &undefined, 5, &cpu());
    assert!(matches!(
        planner.plan(&problem.start, 0, Start::Zero),
        Err(Error::Undefined { step: 3 })
    ));
}

#[test]
fn known_inputs_and_limits_on_moves_give_the_optimum_of_the_quadratic_program() {
    // The last state remembers the control, and the second input is known.
    let noise = DMatrix::from_diagonal(&DVector::from_vec(vec![0.01, 0.0]));
    let transition = noisy("x last u d", &["0.8*x + u + d", "u"], noise);
    let sensor = noisy("x last", &["x"], dmatrix![0.1]);
    let cost = cost("x last u d row", 2, ["(x - 3)^2 + 0.1*(u - last)^2", "(x - 3)^2"], &[]);
    let known: Vec<f64> = (0..HORIZON).map(|step| if step < 6 { 0.0 } else { -1.0 }).collect();
    let total = |moves: &[f64]| {
        let (mut x, mut u, mut sum) = (0.0_f64, 0.0, 0.0);
        for (change, d) in moves.iter().zip(&known) {
            sum += (x - 3.0).powi(2) + 0.1 * change * change;
            u += change;
            x = 0.8 * x + u + d;
        }
        sum + (x - 3.0).powi(2)
    };
    // In the moves the limits are a box, so exact steps along one move at a time find the optimum.
    let mut moves = vec![0.0; HORIZON];
    for k in (0..HORIZON).cycle().take(40_000) {
        let [down, here, up] = [-1.0, 0.0, 1.0].map(|value| {
            moves[k] = value;
            total(&moves)
        });
        moves[k] = (0.5 * (down - up) / (down - 2.0 * here + up)).clamp(-0.3, 0.3);
    }
    assert!(moves.iter().filter(|change| change.abs() == 0.3).count() >= 3);

    let start = Gaussian::diagonal(&[0.0, 0.0], &[0.1, 0.0]).unwrap();
    for (compute, certain) in
        both_paths().into_iter().flat_map(|compute| [0, 1, 2].map(|count| (compute.clone(), count)))
    {
        let plan = Planner::new(&transition, &sensor, &cost, HORIZON, &compute)
            .with_known_inputs(known.iter().flat_map(|&d| [None, Some(d)]).collect())
            .with_largest_move(0, 1, 0.3)
            .with_certain_states(certain)
            .with_tolerance(1e-12)
            .plan(&start, 0, Start::Zero)
            .unwrap();
        let found: Vec<f64> =
            (0..HORIZON).map(|step| plan.control(step)[0] - plan.mean(step)[1]).collect();
        assert_close(&found, &moves, 1e-4);
    }
}

#[test]
fn a_cost_that_bends_the_wrong_way_at_the_start_takes_few_iterations() {
    // Inside the circle the distance from it has negative curvature, which adds up over a long horizon.
    let next = ["x + 0.5*cos(a)", "y + 0.5*sin(a)", "a + 0.1*w"];
    let transition = noisy("x y a w", &next, DMatrix::identity(3, 3) * 1e-4);
    let sensor = noisy("x y a", &["x", "y"], DMatrix::identity(2, 2));
    let cost = cost("x y a w row", 3, ["(hypot(x, y) - 20)^2 + 10*(w - 0.25)^2", "0"], &[]);
    let start = Gaussian::diagonal(&[20.0, 0.0, 1.6], &[0.1; 3]).unwrap();
    let tight = DMatrix::from_element(1, 300, 0.3);
    let plan = Planner::new(&transition, &sensor, &cost, 300, &cpu())
        .plan(&start, 0, Start::Controls(&tight))
        .unwrap();
    assert_eq!(plan.stop(), Stop::Converged);
    assert!(plan.iterations() < 20 && plan.cost() < 1.0, "{} {}", plan.iterations(), plan.cost());
}

#[test]
fn on_the_mean_alone_it_asks_for_no_noise_and_no_curvature() {
    /// A map that gives only its mean and its Jacobian.
    struct Bare(NoisyFunction);
    impl HostMap for Bare {
        fn linearize_into(&self, _: &[f64], _: &mut HostLinearization) {
            panic!("the noise was asked for");
        }
        fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
            self.0.linearize_into(point, out);
        }
    }
    impl Transition for Bare {
        fn states(&self) -> usize {
            self.0.states()
        }
        fn inputs(&self) -> usize {
            self.0.inputs()
        }
        fn linearize(&self, _: burn::tensor::Tensor<2>) -> Linearization {
            panic!("the tensor path was taken");
        }
        fn host(&self) -> Option<&dyn HostMap> {
            Some(self)
        }
    }
    let problem = Linear::new();
    let bare = Bare(problem.transition.clone());
    let planner = Planner::new(&bare, &problem.sensor, &problem.cost, HORIZON, &cpu());
    let plan = planner.with_certain_states(2).plan(&problem.start, 0, Start::Zero).unwrap();
    let whole = problem.planner(&cpu()).plan(&problem.start, 0, Start::Zero).unwrap();
    assert_close(plan.control(0), whole.control(0), 1e-9);
}
