//! A `Controller` inside a loop of your own: an oven whose door is opened, with no model given.

use gpssm_library::{Result, cpu};
use gpssm_model::{Learner, Numbers, Setup};
use gpssm_runner::{
    ControlConfig, Controller, CostConfig, Formula, Observation, Signals, SoftLimit,
};

fn main() -> Result<()> {
    // The model's inputs are the controls, and then the disturbances.
    let learner = Learner::new(Setup::new(&["power", "room"], &["temperature"]), &cpu())?;
    let signals = Signals::new(&["room"], &["goal"]);

    let mut cost = CostConfig::default();
    cost.state = Some("(temperature - goal)^2".into());
    cost.move_weight = Some(Numbers::All(2000.0));
    cost.limits.insert(
        "temperature".into(),
        SoftLimit::with_risk(None, Some(Formula::Number(230.0)), 0.01),
    );

    let mut control = ControlConfig::default();
    (control.min, control.max) = (Some(Numbers::All(0.0)), Some(Numbers::All(1.0)));
    control.max_step = Some(Numbers::All(0.1));
    control
        .fallback
        .insert("power".into(), Formula::Text("0.4 + 0.003*(goal - temperature)".into()));
    control.excitation = Some(Numbers::All(0.1));

    // For a plant that cannot wait, add `.in_background()`.
    let mut controller = Controller::new(learner, &cost, control, signals)?;

    let (mut element, mut air) = (20.0, 20.0);
    for row in 0..600 {
        let room = 20.0 + 3.0 * (f64::from(row) / 17.0).sin();
        let goal = if row < 300 { 160.0 } else { 200.0 };
        let seen =
            Observation::new(vec![Some(air)]).with_disturbance(&[room]).with_reference(&[goal]);
        let action = controller.step(&seen)?;
        if row % 100 == 99 {
            println!("row {row}: {air:.1} °C for a goal of {goal}, under the {}", action.driver);
        }
        let loss = if row < 450 { 0.05 } else { 0.06 };
        air += 0.2 * (element - air) - loss * (air - room);
        element += 40.0 * action.control[0].powf(1.5) - 0.3 * (element - air);
    }
    controller.warnings().iter().for_each(|warning| println!("warning: {warning}"));
    if (air - 200.0).abs() < 1.0 { Ok(()) } else { Err("the oven missed its set-point".into()) }
}
