//! A model's structure in words, for `inspect` and the report.

use gpssm_core::text::brief;
use gpssm_model::Description;

/// A share, such as an error over its output's spread.
pub fn percent(share: f64) -> String {
    format!("{:.*}%", if share < 0.01 { 3 } else { 1 }, 100.0 * share)
}

/// A label and a text for each part of the structure that the model has.
pub fn structure(description: &Description) -> Vec<(&'static str, String)> {
    let found = &description.structure;
    let delayed = found.delays.iter().filter(|(_, rows)| **rows > 0);
    let mut delays: Vec<String> = delayed.map(|(name, rows)| format!("{name} {rows}")).collect();
    if !found.pair_delays.is_empty() {
        let pairs = found.pair_delays.iter().flat_map(|(output, inputs)| {
            inputs.iter().map(move |(input, rows)| format!("{input} to {output} {rows:.1}"))
        });
        delays = pairs.collect();
    }
    let text = |holds: bool, text: &str| if holds { text.to_owned() } else { String::new() };
    let lines = [
        ("order", found.order.to_string()),
        ("dead time, rows", delays.join(", ")),
        ("feedthrough", found.feedthrough.join(", ")),
        ("integrators", found.integrators.join(", ")),
        ("slowest mode, rows", found.slowest_mode.map(brief).unwrap_or_default()),
        ("stability", text(found.unstable, "a mode grows, so free runs diverge")),
        ("load", text(found.drift, "drifts")),
        (
            "log",
            text(found.under_feedback, "under feedback, so judged by the errors one row ahead"),
        ),
        ("GP", text(!description.uses_gp, "off; the mean alone predicts")),
        ("GP directions", text(found.gp_directions > 0, &found.gp_directions.to_string())),
        ("readings set aside", text(description.set_aside > 0, &description.set_aside.to_string())),
    ];
    lines.into_iter().filter(|(_, text)| !text.is_empty()).collect()
}
