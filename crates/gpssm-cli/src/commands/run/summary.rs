//! What a run tells when it has ended.

use std::time::Duration;

use gpssm_runner::{Cycle, Episode, Record};
use serde_json::{Value, json};

use crate::output::{brief, say};

/// `period` is the time for which one plan executes, and so the time there is to make the next.
pub(super) fn summary(record: &Record, period: f64) -> Value {
    let episode = |episode: &Episode| {
        json!({
            "rows": episode.rows,
            "planned_rows": episode.planned_rows,
            "mean_cost": episode.mean_cost(),
            "return": episode.total_reward(),
            "first_plan_seconds": episode.first_plan.map(|time| time.as_secs_f64()),
        })
    };
    let times = |part: fn(&Cycle) -> Duration, longest: Duration| {
        let mut seconds: Vec<f64> =
            record.cycles.iter().map(|cycle| part(cycle).as_secs_f64()).collect();
        seconds.sort_by(f64::total_cmp);
        let (median, max) =
            (seconds.get(seconds.len() / 2).copied().unwrap_or(0.0), longest.as_secs_f64());
        json!({ "median_seconds": median, "max_seconds": max, "median_share": median / period, "max_share": max / period })
    };
    let handovers = record.handovers.iter().map(|((driver, reason), count)| {
        json!({ "to": driver.to_string(), "reason": reason.to_string(), "count": count })
    });
    json!({
        "handovers": handovers.collect::<Vec<_>>(),
        "rows_past_a_limit": record.breaches.0,
        "episodes": record.episodes.iter().map(episode).collect::<Vec<_>>(),
        "cycles": record.cycle_count,
        "control_period": period,
        "learning": times(|cycle| cycle.learning, record.longest[0]),
        "planning": times(|cycle| cycle.planning, record.longest[1]),
        "planner_iterations": record.iterations,
        "late_plans": record.late_plans,
        "overruns": record.overruns,
        "stray_answers": record.stray_answers,
        "failed_plans": record.failed_plans,
        "failed_updates": record.failed_updates,
    })
}

pub(super) fn tell(summary: &Value, timed: bool) {
    let number = |value: &Value| value.as_f64().map(brief);
    for (index, episode) in
        summary["episodes"].as_array().into_iter().flatten().enumerate().take(50)
    {
        let figures = [("mean cost", &episode["mean_cost"]), ("return", &episode["return"])];
        let figures: String = figures
            .iter()
            .filter_map(|(name, value)| Some(format!(", {name} {}", number(value)?)))
            .collect();
        say(format_args!("episode {}: {} rows{figures}", index + 1, episode["rows"]));
    }
    for part in ["learning", "planning"] {
        let figure = |key: &str| summary[part][key].as_f64().unwrap_or(0.0);
        let share = format!(
            " ({:.2}% and {:.2}% of the control period)",
            100.0 * figure("median_share"),
            100.0 * figure("max_share")
        );
        let (median, max) = (1e3 * figure("median_seconds"), 1e3 * figure("max_seconds"));
        say(format_args!(
            "{part} per cycle: median {median:.2} ms, longest {max:.2} ms{}",
            if timed { &share } else { "" }
        ));
    }
}
