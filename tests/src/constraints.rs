//! The planner under constraints, against optimality conditions, enumeration and closed forms.

use gpssm_control::{HalfSpace, Plan, Planner, Polytope, Start, Stop, Workspace};
use gpssm_core::{Constraints, Gaussian, Transition};
use gpssm_expr::{EquationConstraints, NoisyFunction};
use nalgebra::{DMatrix, DVector, dmatrix};
use proptest::prelude::*;

use crate::planner::cost;
use crate::support::*;

/// `names` are as for [`cost`].
fn constraints(names: &str, states: usize, all: &[(&str, i64)]) -> EquationConstraints {
    let mut graph = graph(names);
    let all: Vec<_> = all.iter().map(|&(text, rank)| (graph.parse(text).unwrap(), rank)).collect();
    EquationConstraints::new(&mut graph, states, names.split(' ').count() - states - 1, &all)
}

/// A transition, and a sensor of its first state.
fn plant(names: &str, next: &[&str]) -> [NoisyFunction; 2] {
    let (size, states) = (next.len(), names.split(' ').take(next.len()).collect::<Vec<_>>());
    let step = noisy(names, next, DMatrix::identity(size, size) * 1e-4);
    [step, noisy(&states.join(" "), &states[..1], dmatrix![0.01])]
}

fn at(state: &[f64]) -> Gaussian {
    Gaussian::diagonal(state, &vec![0.01; state.len()]).unwrap()
}

fn controls(plan: &Plan) -> Vec<f64> {
    (0..plan.horizon()).flat_map(|step| plan.control(step).to_vec()).collect()
}

/// Minimises ½ uᵀ H u + gᵀ u where A u ≤ b, by trying every set of active rows.
fn enumerate(
    h: &DMatrix<f64>,
    g: &DVector<f64>,
    a: &DMatrix<f64>,
    b: &DVector<f64>,
) -> Option<DVector<f64>> {
    let size = g.len();
    (0..1_u32 << b.len()).filter(|set| set.count_ones() as usize <= size).find_map(|set| {
        let active: Vec<usize> = (0..b.len()).filter(|row| set >> row & 1 == 1).collect();
        let (rows, count) = (a.select_rows(&active), active.len());
        let mut system = h.clone().resize(size + count, size + count, 0.0);
        system.view_mut((size, 0), (count, size)).copy_from(&rows);
        system.view_mut((0, size), (size, count)).copy_from(&rows.transpose());
        let right = g.iter().map(|slope| -slope).chain(active.iter().map(|&row| b[row]));
        let found = system.lu().solve(&DVector::from_iterator(size + count, right))?;
        let point = found.rows(0, size).into_owned();
        let is_optimal = (a * &point - b).max() < 1e-9
            && found.rows(size, count).iter().all(|&it| (0.0..1e9).contains(&it));
        is_optimal.then_some(point)
    })
}

/// A random polytope, which may be empty, and the same as A u ≤ b.
fn polytope(size: usize, sums: usize, seed: u64) -> (Polytope, DMatrix<f64>, DVector<f64>) {
    let (weights, mut draw) = (random_matrix(sums, size, seed), normals(seed + 1));
    let bounds: Vec<_> = (0..size).map(|_| (-draw().abs(), draw().abs())).collect();
    let sums: Vec<_> = weights
        .row_iter()
        .map(|row| HalfSpace { weights: row.iter().copied().collect(), most: 0.5 * draw() })
        .collect();
    let side = |row: usize, i: usize| match row.checked_sub(2 * size) {
        Some(sum) => weights[(sum, i)],
        None => f64::from(row / 2 == i) * [-1.0, 1.0][row % 2],
    };
    let most = bounds
        .iter()
        .flat_map(|&(least, most)| [-least, most])
        .chain(sums.iter().map(|sum| sum.most));
    let most = DVector::from_vec(most.collect());
    (Polytope { bounds, sums }, DMatrix::from_fn(most.len(), size, side), most)
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_projection_is_the_nearest_point_or_finds_that_there_is_none(size in 1..4_usize, sums in 1..4_usize, seed in 0..1_000_000_u64) {
        let ((polytope, a, b), mut draw) = (polytope(size, sums, seed), normals(seed + 2));
        let [wanted, sizes] = [(); 2].map(|()| DVector::from_fn(size, |_, _| 2.0 * draw()));
        let (sizes, mut found) = (sizes.map(|it| it.exp().sqrt()), wanted.as_slice().to_vec());
        let h = DMatrix::from_diagonal(&sizes.map(|size| size.powi(-2)));
        let expected = enumerate(&h, &(-&h * wanted), &a, &b);
        assert_eq!(polytope.project(&mut found, sizes.as_slice()), expected.is_some());
        assert!(found.iter().zip(&polytope.bounds).all(|(it, (least, most))| least <= it && it <= most));
        expected.into_iter().for_each(|expected| assert_close(&found, expected.as_slice(), 1e-9));
    }

    #[test]
    fn one_step_solves_the_quadratic_program_of_its_polytope(seed in 0..1_000_000_u64) {
        let ((polytope, a, b), root) = (polytope(3, 2, seed), random_matrix(3, 4, seed + 2));
        let square = |row: usize| format!("({}*a + {}*b + {}*c + 3*{})^2", root[(row, 0)], root[(row, 1)], root[(row, 2)], root[(row, 3)]);
        let cost = cost("x a b c row", 1, [&[0, 1, 2].map(square).join(" + "), "0"], &[]);
        let (weights, [step, sensor]) = (root.columns(0, 3), plant("x a b c", &["x"]));
        if let Some(expected) = enumerate(&weights.tr_mul(&weights), &(weights.tr_mul(&root.column(3)) * 3.0), &a, &b) {
            let planner = Planner::new(&step, &sensor, &cost, 1, &cpu()).with_polytopes(vec![polytope]).with_tolerance(1e-14);
            assert_close(planner.plan(&at(&[0.0]), 0, Start::Zero).unwrap().control(0), expected.as_slice(), 1e-6);
        }
    }

    /// x′ = p x + u for three steps, with x ≤ `most` and |u| ≤ 1.
    #[test]
    fn a_horizon_solves_its_quadratic_program_or_finds_that_it_is_infeasible(
        pole in 0.3..1.3_f64, start in -2.0..4.0_f64, goal in -9.0..9.0_f64, most in -1.0..2.0_f64, price in -3..7_i32,
    ) {
        let ([step, sensor], miss) = (plant("x u", &[&format!("{pole}*x + u")]), format!("1e{price}*(x - {goal})^2"));
        let cost = cost("x u row", 1, [&format!("{miss} + 1e{price}*0.1*u^2"), &miss], &[]);
        let limit = constraints("x u row", 1, &[(&format!("x - {most}"), 0)]);
        let planner = Planner::new(&step, &sensor, &cost, 3, &cpu()).with_limits(vec![(-1.0, 1.0)]);
        let plan = planner.with_constraints(&limit).with_tolerance(1e-11).plan(&at(&[start]), 0, Start::Zero).unwrap();

        let forced = DMatrix::from_fn(3, 3, |k, j| if j <= k { f64::powi(pole, (k - j) as i32) } else { 0.0 });
        let (free, unit) = (DVector::from_fn(3, |k, _| start * f64::powi(pole, k as i32 + 1)), DMatrix::identity(3, 3));
        let a = DMatrix::from_fn(9, 3, |row, j| [&forced, &unit, &-&unit][row / 3][(row % 3, j)]);
        let b = DVector::from_fn(9, |row, _| if row < 3 { most - free[row] } else { 1.0 });
        match enumerate(&(forced.tr_mul(&forced) + unit * 0.1), &forced.tr_mul(&free.add_scalar(-goal)), &a, &b) {
            Some(expected) => {
                assert_eq!(plan.stop(), Stop::Converged);
                assert_close(&controls(&plan), expected.as_slice(), 1e-4);
                assert!((1..=3).all(|step| plan.excesses(step)[0] <= 1e-8));
            }
            None => {
                // Full control makes every step's breach least.
                let least: f64 = (&free - forced.column_sum()).iter().map(|x| (x - most).max(0.0)).sum();
                let breach: f64 = (1..=3).map(|step| plan.excesses(step)[0].max(0.0)).sum();
                assert!(plan.stop() == Stop::Infeasible && breach <= 1.02 * least + 1e-7, "{breach} {least}");
            }
        }
    }
}

#[test]
fn no_cost_buys_a_breach_and_the_multiplier_is_its_price() {
    let ([step, sensor], limit) =
        (plant("x u", &["x + u"]), constraints("x u row", 1, &[("x - 1", 0)]));
    for (compute, price) in
        both_paths().into_iter().flat_map(|path| [1e-6, 1.0, 1e12].map(|it| (path.clone(), it)))
    {
        let miss = format!("{price}*(x - 5)^2");
        let cost = cost("x u row", 1, [&miss, &miss], &[]);
        let planner = Planner::new(&step, &sensor, &cost, 5, &compute).with_constraints(&limit);
        let plan = planner.with_tolerance(1e-10).plan(&at(&[0.0]), 0, Start::Zero).unwrap();
        for step in 1..=5 {
            assert!(
                (-1e-6..=1e-8).contains(&plan.excesses(step)[0]),
                "{price} {:?}",
                plan.excesses(step)
            );
            assert_close(&[plan.multipliers(step)[0] / price], &[8.0], 1e-4);
        }
    }
}

#[test]
fn a_control_with_no_range_keeps_a_limit_whatever_its_unit() {
    for unit in [1e-4, 1.0, 1e4] {
        let ([step, sensor], limit) = (
            plant("x u", &[&format!("0.9*x + u/{unit}")]),
            constraints("x u row", 1, &[("2 - x", 0)]),
        );
        let cost = cost("x u row", 1, [&format!("(u/{unit})^2"), "0"], &[]);
        let planner = Planner::new(&step, &sensor, &cost, 4, &cpu()).with_constraints(&limit);
        let plan = planner.with_tolerance(1e-10).plan(&at(&[0.0]), 0, Start::Zero).unwrap();
        assert_eq!(plan.stop(), Stop::Converged);
        assert_close(
            &Vec::from_iter(controls(&plan).iter().map(|u| u / unit)),
            &[2.0, 0.2, 0.2, 0.2],
            1e-4,
        );
    }
}

#[test]
fn the_lower_priority_gives_way_whatever_the_cost_prefers() {
    let [step, sensor] = plant("x u", &["0.5*x + u"]);
    let cost = cost("x u row", 1, ["1e6*(x - 2)^2 + u^2", "0"], &[]);
    for (ranks, kept) in [([1, 0], 1.0), ([-5, 0], 3.0)] {
        // The second is written in far larger units, which must not matter either.
        let limits = constraints("x u row", 1, &[("x - 1", ranks[0]), ("100*(3 - x)", ranks[1])]);
        let planner = Planner::new(&step, &sensor, &cost, 6, &cpu()).with_limits(vec![(-5.0, 5.0)]);
        let plan = planner.with_constraints(&limits).plan(&at(&[2.0]), 0, Start::Zero).unwrap();
        let held = usize::from(kept == 3.0);
        assert_eq!(plan.stop(), Stop::Infeasible);
        assert!(
            (1..=6).all(|step| plan.excesses(step)[held] <= 1e-8
                && (plan.mean(step)[0] - kept).abs() < 0.03),
            "{plan:?}"
        );
    }
}

#[test]
fn a_linear_cost_finds_the_tangent_of_a_disc_on_both_paths() {
    let [step, sensor] = plant("x y a b", &["a", "b"]);
    let cost = cost("x y a b row", 2, ["3*x + 4*y", "3*x + 4*y"], &[]);
    let disc = constraints("x y a b row", 2, &[("x^2 + y^2 - 1", 0), ("a - 7", 0)]);
    assert_eq!(disc.count(), 2);
    for compute in both_paths() {
        let planner =
            Planner::new(&step, &sensor, &cost, 3, &compute).with_limits(vec![(-2.0, 2.0); 2]);
        let plan = planner
            .with_constraints(&disc)
            .with_tolerance(1e-10)
            .plan(&at(&[0.0, 0.0]), 0, Start::Zero)
            .unwrap();
        assert!(plan.stop() == Stop::Converged && plan.iterations() < 20, "{plan:?}");
        assert_close(&controls(&plan), &[-0.6, -0.8].repeat(3), 1e-4);
        assert_eq!(plan.excesses(3)[1], f64::NEG_INFINITY);
    }
}

#[test]
fn a_start_that_is_optimal_but_for_a_curved_constraint_does_not_cycle() {
    // The disc has no slope at the start, so the first step goes to a corner of the bounds, far outside it.
    let [step, sensor] = plant("x y a b", &["0.9*x + a", "0.8*y + b"]);
    let disc = constraints("x y a b row", 2, &[("x^2 + y^2 - 1", 0)]);
    for price in [1e-3, 150.0, 1e6] {
        let cost =
            cost("x y a b row", 2, [&format!("{price}*(3*x + 4*y)"); 2].map(String::as_str), &[]);
        let planner =
            Planner::new(&step, &sensor, &cost, 12, &cpu()).with_limits(vec![(-1.0, 1.0); 2]);
        let plan = planner.with_constraints(&disc).plan(&at(&[0.0; 2]), 0, Start::Zero).unwrap();
        assert_eq!(plan.stop(), Stop::Converged);
        assert_close(&[plan.cost() / price], &[-60.0], 1e-4);
    }
}

#[test]
fn an_optimum_on_a_corner_of_the_cost_is_reached_at_once() {
    // Buying costs 1 and selling earns nothing. It pays to buy exactly what is lost, until the last step.
    let [step, sensor] = plant("x u", &["0.5*x + u"]);
    let cost = cost("x u row", 1, ["3*abs(x - 2) + max(0, u)", "0.1*abs(x - 2)"], &[]);
    for compute in both_paths() {
        let planner =
            Planner::new(&step, &sensor, &cost, 6, &compute).with_limits(vec![(-4.0, 4.0)]);
        let plan = planner.with_tolerance(1e-9).plan(&at(&[0.0]), 0, Start::Zero).unwrap();
        assert!(plan.stop() == Stop::Converged && plan.iterations() < 8, "{plan:?}");
        assert_close(&controls(&plan), &[2.0, 1.0, 1.0, 1.0, 1.0, 0.0], 1e-5);
    }
}

#[test]
fn a_bound_that_will_fall_is_met_by_moving_early() {
    let [step, sensor] = plant("last u", &["u"]);
    let cost = cost("last u row", 1, ["(u - 9)^2", "0"], &[]);
    let polytopes = [5.0, 5.0, 5.0, 5.0, 1.0].map(|most| Polytope::boxed(vec![(0.0, most)]));
    for compute in both_paths() {
        let planner =
            Planner::new(&step, &sensor, &cost, 6, &compute).with_polytopes(polytopes.to_vec());
        let start = Start::Controls(&DMatrix::from_element(1, 6, 5.0));
        let plan = planner
            .with_largest_move(0, 0, 1.5)
            .with_tolerance(1e-10)
            .plan(&at(&[5.0]), 0, start)
            .unwrap();
        assert_close(&controls(&plan), &[5.0, 5.0, 4.0, 2.5, 1.0, 1.0], 1e-5);
    }
}

#[test]
fn a_solve_in_a_workspace_allocates_nothing_and_does_not_depend_on_it() {
    let [step, sensor] = plant("x y a v w", &["x + 0.1*v*cos(a)", "y + 0.1*v*sin(a)", "a + 0.1*w"]);
    let cost = cost("x y a v w row", 3, ["(x - 2)^2 + y^2 + 0.1*abs(v) + 0.1*w^2", "0"], &[1.0; 3]);
    let obstacle =
        constraints("x y a v w row", 3, &[("0.1 - (x - 1)^2 - (y + 0.05)^2", 1), ("x - row", 0)]);
    let sums = [1.0, -1.0].map(|side| HalfSpace { weights: vec![1.0, 0.5 * side], most: 1.0 });
    let wheels = Polytope { bounds: vec![(-2.0, 2.0); step.inputs()], sums: sums.into() };
    let planner = Planner::new(&step, &sensor, &cost, 30, &cpu())
        .with_polytopes(vec![wheels])
        .with_constraints(&obstacle);
    let (mut workspace, [first, second]) =
        (Workspace::default(), [at(&[0.0; 3]), at(&[0.2, -0.1, 0.3])]);
    let old = planner.plan_in(&mut workspace, &first, 0, Start::Zero).unwrap().clone();
    let (fresh, mut cost) = (planner.plan(&second, 2, Start::Warm(&old)).unwrap(), 0.0);
    let counted = allocation_counter::measure(|| {
        cost = planner.plan_in(&mut workspace, &second, 2, Start::Warm(&old)).unwrap().cost();
    });
    assert_eq!((counted.count_total, cost), (0, fresh.cost()));
    assert!(
        fresh.iterations() > 2 && (0..30).any(|step| fresh.multipliers(step)[0] > 0.01),
        "{} {:?}",
        fresh.iterations(),
        fresh.mean(30)
    );
}
