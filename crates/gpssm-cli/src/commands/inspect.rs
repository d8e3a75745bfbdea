//! `gpssm inspect`.

use gpssm_workflow::Failure;
use serde_json::json;

use crate::args::Inspect;
use crate::device::Chosen;
use crate::output::{brief, print, print_json};

pub(super) fn execute(args: &Inspect, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = gpssm_workflow::load(&args.model, &device.compute)?;
    let (setup, learned) = (model.setup(), model.describe()?);
    let disturbances = gpssm_workflow::disturbances(&learner);
    if args.json {
        return print_json(
            &json!({ "setup": setup, "model": learned, "disturbances": disturbances }),
        );
    }
    let list = |items: &mut dyn Iterator<Item = (&String, &f64)>| {
        items.map(|(name, &value)| format!("{name} {}", brief(value))).collect::<Vec<_>>()
    };
    let word = |value: serde_json::Value| value.as_str().map(str::to_owned);
    let defined = setup.model.define.iter().map(|(name, text)| format!("{name} = {text}"));
    let written =
        defined.chain(setup.model.next.iter().map(|(name, text)| format!("{name}' = {text}")));
    let written: Vec<String> = written
        .chain(setup.model.rates.iter().map(|(name, text)| format!("d{name}/dt = {text}")))
        .collect();
    let built_in = || vec![word(json!(setup.model.mean)).unwrap_or("linear".into())];
    let of_gp = |items: Vec<String>| if learned.uses_gp { items } else { Vec::new() };
    let mut lines = vec![
        ("method", vec![setup.learn.method.to_string()]),
        ("rows", vec![learned.rows.to_string()]),
        (
            "inputs",
            learned
                .input_ranges
                .iter()
                .map(|(name, &(a, b))| format!("{name} ({} to {})", brief(a), brief(b)))
                .collect(),
        ),
        ("disturbances", disturbances),
        ("outputs", setup.outputs.clone()),
        ("states", learned.states.clone()),
        (
            "mean",
            if written.is_empty() {
                built_in()
            } else {
                vec![written.join(&format!("\n{:22}", ""))]
            },
        ),
        (
            "measurement",
            setup.model.measure.iter().map(|(name, text)| format!("{name} = {text}")).collect(),
        ),
        (
            "constants",
            learned
                .constants
                .iter()
                .map(|(name, &(value, sd))| format!("{name} {} ± {}", brief(value), brief(sd)))
                .collect(),
        ),
        ("undetermined", learned.undetermined.clone()),
        ("kernel", of_gp(word(json!(setup.model.kernel)).into_iter().collect())),
        ("inducing points", of_gp(vec![learned.inducing_points.to_string()])),
        ("lengthscales", of_gp(list(&mut learned.lengthscales.iter()))),
        ("signal sd", of_gp(list(&mut learned.signal_sd.iter()))),
        ("process noise sd", list(&mut learned.process_noise_sd.iter())),
        ("measurement noise sd", list(&mut learned.measurement_noise_sd.iter())),
    ];
    let candidates = learned.structure.candidates.iter();
    let candidates: Vec<String> = candidates
        .map(|one| {
            format!(
                "{} held-out error: {}",
                gpssm_report::percent(one.held_out_error),
                one.description
            )
        })
        .collect();
    lines.splice(
        6..6,
        gpssm_report::structure(&learned).into_iter().map(|(label, text)| (label, vec![text])),
    );
    lines.extend(candidates.first().map(|chosen| ("chosen", vec![chosen.clone()])));
    lines.extend(
        candidates
            .get(1..)
            .filter(|rest| !rest.is_empty())
            .map(|rest| ("runners-up", vec![rest.join(&format!("\n{:22}", ""))])),
    );
    let filled = lines.iter().filter(|(_, items)| !items.is_empty());
    print(
        filled
            .map(|(label, items)| format!("{label:22}{}\n", items.join(", ")))
            .collect::<String>(),
    )
}
