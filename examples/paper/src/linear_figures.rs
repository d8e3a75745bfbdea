//! The first study's figures.

use std::path::Path;
use std::time::Instant;

use gpssm_model::Model;
use gpssm_report::chart::{Chart, Mark};
use plotters::prelude::*;

use crate::linear::{BATCH, Experiment, METHODS, Outcome, STEPS};
use crate::{Result, median, save};

/// The optimiser steps that each point of a curve against time is given.
const BUDGETS: [usize; 7] = [10, 25, 50, 100, 200, 400, 800];
/// The seeds that those curves are the median of.
const CURVE_SEEDS: usize = 5;

pub(crate) fn draw(experiments: &[Experiment], outcomes: &[Outcome], folder: &Path) -> Result<()> {
    reconstruction(&experiments[0], outcomes, folder)?;
    against_time(&experiments[..experiments.len().min(CURVE_SEEDS)], folder)?;
    surfaces(&experiments[0], folder)
}

fn reconstruction(experiment: &Experiment, outcomes: &[Outcome], folder: &Path) -> Result<()> {
    let indexed = |values: &[f64]| {
        values.iter().enumerate().map(|(row, &value)| (row as f64, value)).collect::<Vec<_>>()
    };
    let measured: Vec<f64> = experiment.log.iter().filter_map(|(_, output)| output[0]).collect();
    let panel = |methods: &[usize]| {
        let chart = Chart::new("Reconstruction after five batches", "row", "x").with(
            Mark::Dots,
            5,
            "measured",
            indexed(&measured),
        );
        let chart = chart.with(Mark::Line, Chart::BLACK, "true state", indexed(&experiment.states));
        methods
            .iter()
            .fold(chart, |chart, &method| {
                chart.with(Mark::Line, 4 - method, METHODS[method], indexed(&outcomes[method].path))
            })
            .svg()
    };
    save(
        &folder.join("linear-reconstruction.svg"),
        &[panel(&[0, 1, 2])?, panel(&[3, 4])?],
        (940, 320),
        1,
    )
}

fn against_time(experiments: &[Experiment], folder: &Path) -> Result<()> {
    let mut panels = [Vec::new(), Vec::new()];
    for step in 2..=STEPS {
        // Milliseconds, RMSE and log-likelihood of `online` or the all-data fit, on one budget.
        let point = |online: bool, budget: usize| -> Result<[f64; 3]> {
            let measure = |experiment: &Experiment| -> Result<[f64; 3]> {
                let mut learner = experiment.learner(true)?;
                (1..step)
                    .filter(|_| online)
                    .try_for_each(|earlier| experiment.update(&mut learner, earlier).map(drop))?;
                let mut setup = learner.setup().clone();
                setup.learn.iterations = Some(budget);
                learner.reconfigure(setup)?;
                let began = Instant::now();
                let model = if online {
                    experiment.update(&mut learner, step)?
                } else {
                    experiment.fit(0..step * BATCH, None, Some(budget))?
                };
                let milliseconds = 1e3 * began.elapsed().as_secs_f64();
                Ok([
                    milliseconds,
                    experiment.error(&experiment.rebuild_by(step, &model)?, 0..step * BATCH),
                    experiment.log_likelihood(step, &model)?,
                ])
            };
            let points: Vec<[f64; 3]> = experiments.iter().map(measure).collect::<Result<_>>()?;
            Ok([0, 1, 2].map(|part| median(points.iter().map(|point| point[part]))))
        };
        let curve = |online| {
            BUDGETS.iter().map(|&budget| point(online, budget)).collect::<Result<Vec<_>>>()
        };
        let curves = [(METHODS[4], curve(true)?), (METHODS[3], curve(false)?)];
        for (part, name) in ["RMSE", "mean log-likelihood"].into_iter().enumerate() {
            let chart = curves.iter().enumerate().fold(
                Chart::new(&format!("Step {step}"), "training time, ms", name).sized(470, 320),
                |chart, (colour, (method, curve))| {
                    let points = curve.iter().map(|point| (point[0], point[part + 1]));
                    chart.with(Mark::Line, colour, method, points.clone()).with(
                        Mark::Dots,
                        colour,
                        "",
                        points,
                    )
                },
            );
            panels[part].push(chart.svg()?);
        }
    }
    save(&folder.join("linear-rmse.svg"), &panels[0], (470, 320), 2)?;
    save(&folder.join("linear-likelihood.svg"), &panels[1], (470, 320), 2)
}

fn surfaces(experiment: &Experiment, folder: &Path) -> Result<()> {
    let mut learner = experiment.learner(true)?;
    let models: Vec<Model> =
        (1..=STEPS).map(|step| experiment.update(&mut learner, step)).collect::<Result<_>>()?;
    let mut panels = Vec::new();
    for (name, range) in [("mean", [-15.0, 15.0]), ("variance", [0.0, 20.0])] {
        for (step, model) in (1..).zip(&models).skip(1) {
            let value = |x: f64, u: f64| {
                model
                    .gp_at(&[x, u])
                    .map(|next| if name == "mean" { next.mean[0] } else { next.covariance[0] })
            };
            let visited =
                (0..step * BATCH).map(|row| (experiment.states[row], experiment.log.input(row)[0]));
            panels.push(heat_map(
                &format!("Step {step}: {name}, {} (blue) to {} (red)", range[0], range[1]),
                range,
                &value,
                visited,
            )?);
        }
    }
    save(&folder.join("linear-surfaces.svg"), &panels, (340, 300), STEPS - 1)
}

/// `value` over states and inputs, with a dot at each one that was `visited`.
fn heat_map(
    title: &str,
    [low, high]: [f64; 2],
    value: &dyn Fn(f64, f64) -> std::result::Result<f64, gpssm_model::Error>,
    visited: impl Iterator<Item = (f64, f64)>,
) -> Result<String> {
    let mut text = String::new();
    {
        let area = SVGBackend::with_string(&mut text, (340, 300)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder
            .caption(title, ("sans-serif", 16))
            .margin(8)
            .x_label_area_size(34)
            .y_label_area_size(40);
        let mut plot = builder.build_cartesian_2d(-16.0..20.0, -6.0..6.0)?;
        plot.configure_mesh()
            .disable_mesh()
            .x_desc("x")
            .y_desc("u")
            .x_labels(6)
            .y_labels(6)
            .draw()?;
        for (x, u) in
            (0..36 * 24).map(|cell| (f64::from(cell % 36) - 16.0, f64::from(cell / 36) * 0.5 - 6.0))
        {
            let share = ((value(x + 0.5, u + 0.25)? - low) / (high - low)).clamp(0.0, 1.0);
            plot.draw_series([Rectangle::new(
                [(x, u), (x + 1.0, u + 0.5)],
                HSLColor(0.62 * (1.0 - share), 0.7, 0.6).filled(),
            )])?;
        }
        plot.draw_series(visited.map(|point| Circle::new(point, 2, BLACK.filled())))?;
        area.present()?;
    }
    Ok(text)
}
