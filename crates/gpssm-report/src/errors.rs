//! The parts of a report that set predictions against readings.

use gpssm_core::text::brief;
use gpssm_model::{Horizon, OutputCheck, Score, Setup};

use crate::chart::{Chart, Mark};
use crate::{HALF, MOST_PLOTS, Report, TimeUnit, caption};

/// The RMSE, the fit and the coverage.
pub(crate) fn cells(score: Option<&Score>) -> [String; 3] {
    let fit = score.and_then(|score| score.fit_percent).map(|fit| format!("{fit:.1}%"));
    [
        score.map(|score| brief(score.rmse)),
        fit,
        score.map(|score| format!("{:.0}%", 100.0 * score.covered)),
    ]
    .map(|cell| cell.unwrap_or("–".into()))
}

fn plotted<'a>(
    setup: &'a Setup,
    checks: &'a [OutputCheck],
) -> impl Iterator<Item = (usize, (&'a String, &'a OutputCheck))> {
    (1..=MOST_PLOTS).zip(setup.outputs.iter().zip(checks))
}

pub(crate) fn free_runs(
    report: &mut Report,
    setup: &Setup,
    checks: &[OutputCheck],
    time: TimeUnit,
) {
    for (number, (name, check)) in plotted(setup, checks) {
        let Some(score) = &check.score else { continue };
        let baseline = check
            .linear
            .iter()
            .flat_map(|linear| &linear.path)
            .map(|&(row, mean, _)| (time.of(row), mean));
        let path: Vec<_> =
            score.path.iter().map(|&(row, mean, sd)| (time.of(row), mean, sd)).collect();
        let chart = Chart::new(name, &time.axis("time"), "")
            .with(Mark::Line, 1, "linear model", baseline)
            .with_band(0, "forecast and 95% band", &path)
            .with(
                Mark::Dots,
                Chart::BLACK,
                "measured",
                check.measured.iter().map(|&(row, y)| (time.of(row), y)),
            );
        report.plot(format!("forecast-{number}"), &chart);
    }
}

/// The horizons at which holding the last reading is within three times the model's worst error. A line needs two.
fn held(check: &OutputCheck) -> &[Horizon] {
    let horizons = &check.residuals.horizons;
    let top = 3.0 * horizons.iter().map(|one| one.rmse).fold(0.0, f64::max);
    let count = horizons.iter().take_while(|one| one.held_rmse <= top).count();
    &horizons[..if count > 1 { count } else { 0 }]
}

/// `rows` says which rows they are of.
pub(crate) fn short_runs(
    report: &mut Report,
    setup: &Setup,
    checks: &[OutputCheck],
    time: TimeUnit,
    rows: &str,
) {
    if checks.iter().all(|check| check.residuals.horizons.is_empty()) {
        return;
    }
    let text = format!(
        "The RMS error so far ahead of the last reading, on {rows}. The band is that figure's own 95% interval."
    );
    let has_rival = plotted(setup, checks).any(|(_, (_, check))| !held(check).is_empty());
    let rival = " Holding the last reading is drawn beside it, for as long as that is within three times as bad.";
    report.section("Error against horizon", &caption(&[(true, &text), (has_rival, rival)]));
    for (number, (name, check)) in plotted(setup, checks) {
        let horizons = &check.residuals.horizons;
        let own: Vec<_> = horizons
            .iter()
            .map(|one| (time.of(one.rows), one.rmse, one.sd.min(one.rmse / 1.96)))
            .collect();
        let chart = Chart::new(name, &time.axis("horizon"), "RMSE").sized(HALF.0, HALF.1).with(
            Mark::Area,
            0,
            "",
            [(0.0, 0.0)],
        );
        let held = held(check).iter().map(|one| (time.of(one.rows), one.held_rmse));
        report.plot(
            format!("horizon-{number}"),
            &chart.with_band(0, "model", &own).with(Mark::Line, 1, "last reading held", held),
        );
    }

    let text = "The correlations of the errors one row ahead, on the same rows. If the model has caught the dynamics, about 95% of each is in the shaded band.";
    let inputs = " Correlation with an input's past shows a response that it misses.";
    report.section("Residuals", &caption(&[(true, text), (!setup.inputs.is_empty(), inputs)]));
    for (number, (name, check)) in plotted(setup, checks) {
        let (residuals, lagged) = (&check.residuals, |first: usize, values: &[f64]| {
            (first..).map(|lag| time.of(lag)).zip(values.to_vec()).collect::<Vec<_>>()
        });
        let (chance, end) = (residuals.chance, time.of(residuals.autocorrelation.len()));
        let blank = |title: String| {
            Chart::new(&title, &time.axis("lag"), "correlation").sized(HALF.0, HALF.1).with(
                Mark::Area,
                Chart::BLACK,
                "",
                [(0.0, chance), (end, chance), (end, -chance), (0.0, -chance)],
            )
        };
        let own = lagged(1, &residuals.autocorrelation);
        report.plot(
            format!("residuals-{number}"),
            &blank(format!("{name}: errors with their past"))
                .with(Mark::Line, 0, "", own.clone())
                .with(Mark::Dots, 0, "", own),
        );
        let inputs = setup.inputs.iter().zip(&residuals.with_inputs).enumerate().take(Chart::BLACK);
        let chart = inputs.fold(
            blank(format!("{name}: errors with the inputs")),
            |chart, (colour, (input, values))| {
                chart.with(Mark::Line, colour, input, lagged(0, values))
            },
        );
        if !setup.inputs.is_empty() {
            report.plot(format!("residuals-inputs-{number}"), &chart);
        }
    }
}
