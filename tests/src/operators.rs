//! Control through real actuators, and beside an operator.

use gpssm_runner::{Action, ControlConfig, Controller, Driver, Observation};

use crate::lag::{TRACKING, assert_warns, controller};
use crate::support::*;

/// y′ = 0.9 y + 0.1 u, whose actuator says what acted.
struct Rig {
    controller: Controller<'static>,
    level: f64,
    draw: Box<dyn FnMut() -> f64>,
    reports: bool,
    /// Each row's true output, action, and the control that acted.
    rows: Vec<(f64, Action, f64)>,
}

impl Rig {
    fn new(config: &str) -> Self {
        let (controller, draw) = (controller(config), Box::new(normals(4)));
        Self { controller, level: 0.0, draw, reports: true, rows: Vec::new() }
    }

    fn step(&mut self, goal: f64, manual: bool, actuator: impl Fn(f64) -> f64) {
        let mut seen = Observation::new(vec![Some(self.level + 0.01 * (self.draw)())]);
        seen.applied = self.rows.last().filter(|_| self.reports).map(|row| vec![row.2]);
        let action =
            self.controller.step(&seen.with_reference(&[goal]).with_manual(manual)).unwrap();
        let acted = actuator(action.control[0]);
        self.rows.push((self.level, action, acted));
        self.level = 0.9 * self.level + 0.1 * acted;
    }

    fn run(&mut self, rows: usize, goal: f64) {
        (0..rows).for_each(|_| self.step(goal, false, |sent| sent));
    }

    /// The RMS distance of the last 30 rows from `goal`.
    fn miss(&self, goal: f64) -> f64 {
        rms(self.rows.iter().rev().take(30).map(|row| row.0 - goal))
    }

    fn gain(&mut self) -> f64 {
        let model = self.controller.learner().model().unwrap();
        let mut log = gpssm_core::Series::new(1, 1);
        (0..200).for_each(|row| log.push(&[0.4 + 0.2 * f64::from(row >= 100)], &[None]).unwrap());
        let forecast = model.predict(&log, gpssm_model::Propagation::Mean).unwrap();
        (forecast.mean[199] - forecast.mean[99]) / 0.2
    }
}

#[test]
fn the_model_is_of_the_control_that_acted() {
    let mut rig = Rig::new(TRACKING);
    (0..200).for_each(|_| rig.step(1.0, false, |sent| 0.25 + 0.5 * sent));
    assert!((rig.gain() - 1.0).abs() < 0.1, "{}", rig.gain());
    let is_near = |pair: &[(f64, Action, f64)]| (pair[1].1.control[0] - pair[0].2).abs() <= 0.5;
    assert!(rig.rows.windows(2).all(is_near));
}

#[test]
fn an_operator_gives_the_plant_back_without_a_bump_or_a_windup() {
    // The second operator goes past the controller's own limit.
    for held in [-1.0, -3.2] {
        let mut rig = Rig::new(&TRACKING.replace("max_step = 0.5", ""));
        rig.run(300, 1.0);
        (0..100).for_each(|_| rig.step(1.0, true, |_| held));
        assert!(
            rig.rows[301..]
                .iter()
                .all(|row| row.1.driver == Driver::Manual && row.1.control == [held.max(-3.0)])
        );
        rig.run(80, 1.0);
        let (_, first, acted) = &rig.rows[400];
        assert_eq!(first.driver, Driver::Plan);
        // The transfer takes six rows, whatever the plan wants.
        assert!((acted - held).abs() <= (3.0 - held) / 6.0, "{acted}");
        assert!(
            rig.rows[400..].iter().all(|row| row.0 < 1.15) && rig.miss(1.0) < 0.03,
            "{}",
            rig.miss(1.0)
        );
        assert_eq!((rig.controller.record().failed_plans, rig.controller.warnings()), (0, vec![]));
    }
}

#[test]
fn nothing_is_learned_under_an_operator_who_does_not_say_what_acted() {
    let mut rig = Rig { reports: false, ..Rig::new(TRACKING) };
    rig.run(300, 1.0);
    (0..100).for_each(|row| rig.step(1.0, true, |_| f64::from(row / 20 % 2) - 2.0));
    assert!((rig.gain() - 1.0).abs() < 0.15, "{}", rig.gain());
    rig.run(150, 1.0);
    assert!(rig.miss(1.0) < 0.03, "{}", rig.miss(1.0));
    assert_warns(&rig.controller, "nothing was learned from 100 rows");
}

#[test]
fn advice_never_reaches_the_plant_and_points_towards_the_goal() {
    let mut rig = Rig::new(&format!("{TRACKING}advisory = true"));
    rig.run(300, 1.0);
    rig.run(30, -1.0);
    assert!(
        rig.rows.iter().all(|row| row.1.driver == Driver::Fallback && (row.2 - 0.5).abs() <= 0.4)
    );
    assert!(rig.rows[250..].iter().all(|row| row.2 == 0.5) && rig.rows[0].1.advice.is_none());
    let advice = |row: usize| rig.rows[row].1.advice.as_ref().unwrap()[0];
    assert!((0.8..=1.0).contains(&advice(299)) && advice(329) == 0.0, "{}", advice(299));
}

#[test]
fn advisory_mode_probes_only_if_it_is_asked_to() {
    let mut rig = Rig::new(&TRACKING.replace("excitation = 0.4", "advisory = true"));
    rig.run(200, 1.0);
    assert!(rig.rows.iter().all(|row| row.2 == 0.5));
}

#[test]
fn a_staged_actuator_gets_only_its_levels_and_holds_a_goal_between_them() {
    let config = TRACKING.replace(
        "fallback.u = 0.5",
        "fallback.u = 'goal + 3*(goal - y)'\nlevels.u = [1.5, 0, 1, 0.5]",
    );
    let mut rig = Rig::new(&config);
    [0.3, 1.2, 0.8].into_iter().for_each(|goal| rig.run(150, goal));
    assert!(rig.rows.iter().all(|row| [0.0, 0.5, 1.0, 1.5].contains(&row.2)));
    assert!(rig.rows.windows(2).all(|pair| (pair[1].2 - pair[0].2).abs() <= 0.5));
    // One row at the next level moves the output by 0.05.
    assert!(rig.rows[449].1.driver == Driver::Plan && rig.miss(0.8) < 0.04, "{}", rig.miss(0.8));
}

#[test]
fn a_ramp_with_no_preview_is_followed_without_lag() {
    let mut rig = Rig::new(TRACKING);
    rig.run(300, 0.0);
    (1..=80).for_each(|row| rig.run(1, 0.02 * f64::from(row)));
    let lag = (41..=80).map(|row| 0.02 * row as f64 - rig.rows[299 + row].0).sum::<f64>() / 40.0;
    assert!(lag.abs() < 0.01, "{} rows", lag / 0.02);
}

#[test]
fn a_ramp_with_no_preview_is_not_carried_far_past_its_end() {
    let mut rig = Rig::new(TRACKING);
    rig.run(300, 0.0);
    (1..=10).for_each(|row| rig.run(1, 0.1 * f64::from(row)));
    rig.run(60, 1.0);
    let peak = rig.rows[300..].iter().map(|row| row.0).fold(0.0, f64::max);
    assert!(peak < 1.2 && rig.miss(1.0) < 0.03, "{peak}");
}

#[test]
fn a_bad_report_of_the_control_is_set_aside_and_a_jam_is_seen_in_good_ones() {
    let mut rig = Rig::new(TRACKING);
    rig.run(300, 1.0);
    for code in [f64::NAN, -9999.0] {
        rig.rows.last_mut().unwrap().2 = code;
        rig.run(30, 1.0);
        assert!(rig.miss(1.0) < 0.02, "{}", rig.miss(1.0));
    }
    assert_warns(&rig.controller, "1 wild reading of `u`");
    (0..30).for_each(|_| rig.step(0.0, false, |_| 1.0));
    assert_warns(&rig.controller, "`u` seemed jammed");
    rig.run(100, 0.0);
    assert!(rig.miss(0.0) < 0.03 && (rig.gain() - 1.0).abs() < 0.1, "{}", rig.miss(0.0));
}

#[test]
fn a_report_of_the_wrong_size_is_refused() {
    let seen = Observation::new(vec![Some(0.0)]).with_reference(&[0.0]);
    for (applied, words) in
        [(&[0.0, 0.0][..], "2 entries in `u`"), (&[f64::INFINITY], "not a finite")]
    {
        let error = controller(TRACKING).step(&seen.clone().with_applied(applied)).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn two_starts_are_made_under_a_fallback_once_they_are_written() {
    let iterations = |config: &str| {
        let mut rig = Rig::new(config);
        rig.run(220, 1.0);
        rig.controller.record().iterations
    };
    let [usual, one, two] =
        ["", "starts = 1", "starts = 2"].map(|key| iterations(&format!("{TRACKING}{key}")));
    assert!(usual == one && two > one, "{usual} {one} {two}");
    assert_eq!(section::<ControlConfig>("control.starts = 2", "control").starts, 2);
}
