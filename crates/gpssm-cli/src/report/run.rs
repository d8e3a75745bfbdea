//! The report of a run.

use gpssm_control::Stop;
use gpssm_model::Setup;
use gpssm_runner::{ControlConfig, Cycle, Episode, Record};

use super::chart::{Chart, Mark};
use super::{MOST_PLOTS, Report};
use crate::failure::Failure;
use crate::output::brief;

pub(crate) fn run(
    record: &Record,
    setup: &Setup,
    control: &ControlConfig,
    failure: Option<&Failure>,
) -> Report {
    let mut report =
        Report { title: "gpssm run", warnings: warnings(record, failure), ..Report::default() };
    let (dt, unit) = setup.model.dt.map_or((1.0, "row"), |dt| (dt, "time"));
    let rows = || {
        record
            .episodes
            .iter()
            .flat_map(|episode| (0..episode.log.len()).map(move |row| (episode, row)))
    };
    let over_time = |title: &str, mark, value: &dyn Fn(&Episode, usize) -> Option<f64>| {
        let points = rows()
            .enumerate()
            .filter_map(|(index, (episode, row))| Some((index as f64 * dt, value(episode, row)?)));
        Chart::new(title, unit, "").sized(940, 260).with(mark, 0, "", points)
    };

    report.section("Episodes", "The cost is the running cost at the filter's estimate. The return is the sum of the plant's own rewards.");
    let line = |(index, episode): (usize, &Episode)| {
        let figures = [episode.mean_cost(), episode.total_reward()]
            .map(|figure| figure.map_or("–".into(), brief));
        [(index + 1).to_string(), episode.log.len().to_string()]
            .into_iter()
            .chain(figures)
            .collect()
    };
    report.table(
        &["episode", "rows", "mean cost", "return"],
        record.episodes.iter().enumerate().take(200).map(line),
    );

    report.section("Trajectory", "The measurements, with the episodes one after another.");
    if let [first, second, ..] = &setup.outputs[..] {
        let total = rows().count();
        let half = |later: bool| {
            let chosen = rows().enumerate().filter(move |(index, _)| (2 * index >= total) == later);
            chosen.filter_map(|(_, (episode, row))| {
                episode.log.output(row)[0].zip(episode.log.output(row)[1])
            })
        };
        // Outputs of like range, such as two coordinates, are drawn to one scale.
        let range = |i: usize| {
            let values = || rows().filter_map(|(episode, row)| episode.log.output(row)[i]);
            values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min)
        };
        let chart = Chart::new("The first two outputs", first, second)
            .sized(560, 560)
            .equal_axes((0.5..2.0).contains(&(range(0) / range(1))));
        report.plot(
            "trajectory".into(),
            &chart.with(Mark::Dots, 4, "first half", half(false)).with(
                Mark::Dots,
                0,
                "second half",
                half(true),
            ),
        );
    }
    for (i, name) in setup.outputs.iter().enumerate().take(MOST_PLOTS) {
        report.plot(
            format!("output-{}", i + 1),
            &over_time(name, Mark::Dots, &|episode, row| episode.log.output(row)[i]),
        );
    }
    report.section(
        "Controls",
        if control.feedback {
            "As sent, with the plans' feedback."
        } else {
            "As sent, in open loop."
        },
    );
    for (i, name) in setup.inputs.iter().enumerate().take(MOST_PLOTS) {
        report.plot(
            format!("control-{}", i + 1),
            &over_time(name, Mark::Line, &|episode, row| Some(episode.log.input(row)[i])),
        );
    }
    report.section("Cost", "It should fall as the model learns.");
    report.plot(
        "cost".into(),
        &over_time("Running cost", Mark::Line, &|episode, row| episode.costs[row]),
    );

    let budget = setup.model.dt.map_or(String::new(), |dt| {
        format!(", which takes {} ms in real time", brief(1e3 * dt * control.execute as f64))
    });
    report.section(
        "Solver times",
        &format!(
            "Each cycle learns and plans while {} steps of the last plan execute{budget}.",
            control.execute
        ),
    );
    let times = |part: fn(&Cycle) -> std::time::Duration| {
        record
            .cycles
            .iter()
            .enumerate()
            .map(move |(i, cycle)| (i as f64, 1e3 * part(cycle).as_secs_f64()))
    };
    let chart = Chart::new("Time per cycle", "cycle", "ms").with(
        Mark::Line,
        0,
        "planning",
        times(|cycle| cycle.planning),
    );
    report.plot(
        "solver-times".into(),
        &chart.with(Mark::Line, 1, "learning", times(|cycle| cycle.learning)),
    );
    report
}

fn warnings(record: &Record, failure: Option<&Failure>) -> Vec<String> {
    let stops: Vec<Stop> = record.cycles.iter().filter_map(|cycle| cycle.stop).collect();
    let unfinished = stops.iter().filter(|&&stop| stop == Stop::IterationLimit).count();
    let counts = [
        (
            record.late_plans,
            "times a plan was late, and the one before went on; raise control.execute or shorten control.horizon",
        ),
        (record.failed_plans, "plans failed, and the one before went on"),
        (record.failed_updates, "updates failed, and the last good model was kept"),
        (
            if 2 * unfinished > stops.len() { unfinished } else { 0 },
            "plans stopped at control.iterations before they converged",
        ),
    ];
    let counted = counts
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("{count} {what}"));
    let unplanned = stops.is_empty().then(|| {
        "no plan was made, so every control was random; the run was shorter than its start-up"
            .into()
    });
    failure
        .map(|_| "the run ended early, on an error that summary.json holds".into())
        .into_iter()
        .chain(unplanned)
        .chain(counted)
        .collect()
}
