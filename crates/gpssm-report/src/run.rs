//! The report of a run.

use gpssm_control::Stop;
use gpssm_core::text::brief;
use gpssm_model::Setup;
use gpssm_runner::{ControlConfig, Cycle, Driver, Episode, Record};

use crate::chart::{Chart, Mark};
use crate::trace::{Point, Trace};
use crate::{MOST_PLOTS, Report, caption};

/// Of the run that `origin` names. It has ended, on an error if it `has_failed`.
pub fn run(
    record: &Record,
    trace: &Trace,
    setup: &Setup,
    control: &ControlConfig,
    origin: String,
    has_failed: bool,
) -> Report {
    let mut report = Report::new("gpssm run", &[origin]);
    report.warnings = warnings(record, control, has_failed);
    let (dt, unit) = setup.model.dt.map_or((1.0, "row"), |dt| (dt, "time"));
    let over_time = |value: &dyn Fn(&Point) -> Option<f64>| -> Vec<(f64, f64)> {
        trace
            .points
            .iter()
            .filter_map(|point| Some((point.row as f64 * dt, value(point)?)))
            .collect()
    };
    let blank = |title: &str| Chart::new(title, unit, "").sized(940, 260);
    let by_driver = |chart: Chart, value: &dyn Fn(&Point) -> Option<f64>| {
        [(Driver::Plan, 0), (Driver::Fallback, 4), (Driver::Random, 3), (Driver::Manual, 2)]
            .into_iter()
            .fold(chart, |chart, (driver, colour)| {
                let points =
                    over_time(&|point| value(point).filter(|_| point.action.driver == driver));
                if points.is_empty() {
                    chart
                } else {
                    chart.with(Mark::Dots, colour, &driver.to_string(), points)
                }
            })
    };

    let has_rewards = record.episodes.iter().any(|episode| episode.total_reward().is_some());
    let notes = [
        (true, "The cost is the running cost at the filter's estimate."),
        (has_rewards, " The return is the sum of the plant's own rewards."),
    ];
    report.section("Episodes", &caption(&notes));
    let line = |(index, episode): (usize, &Episode)| {
        let figures = [episode.mean_cost(), episode.total_reward()]
            .map(|figure| figure.map_or("–".into(), brief));
        [(index + 1).to_string(), episode.rows.to_string(), episode.planned_rows.to_string()]
            .into_iter()
            .chain(figures)
            .take(4 + usize::from(has_rewards))
            .collect()
    };
    report.table(
        &["episode", "rows", "under a plan", "mean cost", "return"][..4 + usize::from(has_rewards)],
        record.episodes.iter().enumerate().take(200).map(line),
    );

    if !record.handovers.is_empty() {
        report.section("Changes of driver", "Who took the plant, why, and how often.");
        let lines = record.handovers.iter().map(|((driver, reason), count)| {
            vec![driver.to_string(), reason.to_string(), count.to_string()]
        });
        report.table(&["to", "reason", "times"], lines);
    }

    report.section(
        "Trajectory",
        &caption(&[
            (true, "The measurements. Over time, their colour says who was in control."),
            (record.episodes.len() > 1, " The episodes follow one another."),
        ]),
    );
    if let [first, second, ..] = &setup.outputs[..] {
        let half = |later: bool| {
            let (first, second) = trace.points.split_at(trace.points.len() / 2);
            if later { second } else { first }
                .iter()
                .filter_map(|point| point.outputs[0].zip(point.outputs[1]))
        };
        // Outputs of like range, such as two coordinates, are drawn to one scale.
        let range = |i: usize| {
            let values = || trace.points.iter().filter_map(|point| point.outputs[i]);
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
        let marks = [
            (Chart::BLACK, "set-point", over_time(&|point| point.action.set_points[i])),
            (1, "lower limit", over_time(&|point| point.action.limits[i][0])),
            (1, "upper limit", over_time(&|point| point.action.limits[i][1])),
        ];
        let chart = marks
            .into_iter()
            .filter(|mark| !mark.2.is_empty())
            .fold(blank(name), |chart, (colour, label, points)| {
                chart.with(Mark::Line, colour, label, points)
            });
        report.plot(format!("output-{}", i + 1), &by_driver(chart, &|point| point.outputs[i]));
    }
    report.section(
        "Controls",
        if trace.points.iter().any(|point| point.action.advice.is_some()) {
            "As they acted, beside what a plan would have sent."
        } else if trace.points.iter().all(|point| point.action.driver != Driver::Plan) {
            "As they acted."
        } else if control.feedback {
            "As they acted, with the plans' feedback."
        } else {
            "As they acted, in open loop."
        },
    );
    for (i, name) in setup.inputs.iter().enumerate().take(MOST_PLOTS) {
        let value = |point: &Point| point.inputs.get(i).copied();
        let is_set = trace.points.first().is_some_and(|point| i < point.action.control.len());
        let title = if is_set { name.clone() } else { format!("{name}, a disturbance") };
        let advice = over_time(&|point| point.action.advice.as_ref()?.get(i).copied());
        let chart = match advice.is_empty() {
            true => blank(&title).with(Mark::Line, 0, "", over_time(&value)),
            false => blank(&title).with(Mark::Line, 4, "acted", over_time(&value)).with(
                Mark::Line,
                0,
                "advised",
                advice,
            ),
        };
        report.plot(format!("control-{}", i + 1), &chart);
    }
    report.section("Cost", "It should fall as the model learns.");
    report.plot(
        "cost".into(),
        &blank("Running cost").with(Mark::Line, 0, "", over_time(&|point| point.action.cost)),
    );

    let budget = setup.model.dt.map_or(String::new(), |dt| {
        format!(", which takes {} ms in real time", brief(1e3 * dt * control.execute as f64))
    });
    report.section(
        "Solver times",
        &format!(
            "Each cycle learns and plans anew after {}{budget}.",
            gpssm_core::text::counted(control.execute, "row")
        ),
    );
    let times = |part: fn(&Cycle) -> std::time::Duration| {
        record.cycles.iter().enumerate().map(move |(i, cycle)| {
            ((i * record.cycle_count / record.cycles.len()) as f64, 1e3 * part(cycle).as_secs_f64())
        })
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

fn warnings(record: &Record, control: &ControlConfig, has_failed: bool) -> Vec<String> {
    let stops: Vec<Stop> = record.cycles.iter().filter_map(|cycle| cycle.stop).collect();
    let unfinished = stops.iter().filter(|&&stop| stop == Stop::IterationLimit).count();
    let counts = [
        (
            record.late_plans,
            "times a plan was late, and the one before went on; raise control.execute or shorten control.horizon",
        ),
        (record.overruns, "controls went out late; lengthen model.dt, or free a core"),
        (
            record.stray_answers,
            "lines from the plant answered no request, and were dropped; it must send one line for each",
        ),
        (
            record.episodes.iter().filter(|episode| episode.rows <= 1).count()
                * usize::from(!has_failed),
            "episodes were `done` within a row; check when the plant sends `done`",
        ),
        (record.failed_plans, "plans failed"),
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
    let unplanned =
        !control.advisory && record.episodes.iter().all(|episode| episode.planned_rows == 0);
    let unplanned =
        unplanned.then(|| "no plan was ever in control; the run ended within its start-up".into());
    has_failed
        .then(|| "the run ended early, on an error that summary.json holds".into())
        .into_iter()
        .chain(unplanned)
        .chain(counted)
        .collect()
}
