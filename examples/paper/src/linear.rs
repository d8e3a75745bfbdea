//! The first study: five methods learn a linear system from five batches of twenty rows. After each
//! batch, each rebuilds the states so far from the start and the inputs alone.

use std::path::Path;
use std::time::Instant;

use gpssm_core::Series;
use gpssm_model::{InitialConfig, Learner, Method, Model, Numbers, Propagation, Setup};
use gpssm_runner::SimulatedPlant;

use crate::regression::Regression;
use crate::{Result, cpu, linear_figures, median, rms, setup};

pub(crate) const BATCH: usize = 20;
pub(crate) const STEPS: usize = 5;
pub(crate) const METHODS: [&str; 5] =
    ["streaming GP regression", "streaming VB", "PR-SSM, last batch", "PR-SSM, all data", "online"];
/// The paper's Table I: for each method the old, new and total RMSE at each step. The first step has
/// no old rows.
const PUBLISHED: [[&[f64]; 3]; 5] = [
    [
        &[0.5657, 1.8235, 1.5026, 1.8905],
        &[0.6829, 1.5884, 0.6164, 0.6380, 0.1183],
        &[0.6829, 1.1923, 1.5308, 1.3398, 1.6918],
    ],
    [
        &[0.5552, 1.0874, 1.0842, 1.1856],
        &[0.2584, 0.4187, 0.5501, 0.2032, 0.2195],
        &[0.2584, 0.4917, 0.9429, 0.9445, 1.0650],
    ],
    [
        &[2.3956, 7.0378, 9.0272, 10.1632],
        &[0.2584, 0.3532, 0.3431, 0.3179, 0.2958],
        &[0.2584, 1.7122, 5.7498, 7.8194, 9.0912],
    ],
    [
        &[0.4049, 0.5458, 0.4484, 0.7023],
        &[0.2584, 0.3121, 0.3720, 0.1507, 0.3682],
        &[0.2584, 0.3765, 0.4546, 0.3860, 0.6421],
    ],
    [
        &[0.3868, 0.5398, 0.4367, 0.6915],
        &[0.2584, 0.3316, 0.3826, 0.1538, 0.3505],
        &[0.2584, 0.3557, 0.4703, 0.3859, 0.6381],
    ],
];

/// One noise seed's data.
pub(crate) struct Experiment {
    setup: Setup,
    pub(crate) log: Series,
    pub(crate) states: Vec<f64>,
}

/// A method after one step.
pub(crate) struct Outcome {
    pub(crate) path: Vec<f64>,
    seconds: f64,
}

impl Experiment {
    pub(crate) fn new(seed: u64) -> Result<Self> {
        let config = crate::config("toy.toml")?;
        let setup = setup(&config, seed)?;
        let (log, states) = SimulatedPlant::new(
            &config["plant"].clone().try_into()?,
            &setup.inputs,
            &setup.outputs,
        )?
        .record(BATCH * STEPS, seed)?;
        Ok(Self { setup, log, states: states.concat() })
    }

    /// `online` before its first batch; with fixed hyperparameters it is streaming VB.
    pub(crate) fn learner(&self, hyperparameters: bool) -> Result<Learner> {
        let mut setup = self.setup.clone();
        setup.learn.hyperparameters = hyperparameters;
        Ok(Learner::new(setup, &cpu())?)
    }

    /// Gives `learner` the batch of this step, from 1.
    pub(crate) fn update(&self, learner: &mut Learner, step: usize) -> Result<Model> {
        self.log
            .slice((step - 1) * BATCH..step * BATCH)
            .iter()
            .try_for_each(|(input, output)| learner.push(input, output))?;
        Ok(learner.model()?)
    }

    /// PR-SSM: the ELBO of one rollout over `rows`, from `initial` or else from the known start.
    pub(crate) fn fit(
        &self,
        rows: std::ops::Range<usize>,
        initial: Option<InitialConfig>,
        iterations: Option<usize>,
    ) -> Result<Model> {
        let mut setup = self.setup.clone();
        (setup.learn.method, setup.learn.window, setup.learn.hold_out) =
            (Method::Batch, BATCH * STEPS, 0.0);
        (setup.learn.particles, setup.learn.iterations) = (Some(16), iterations);
        setup.model.initial = initial.or(setup.model.initial);
        let mut learner = Learner::new(setup, &cpu())?;
        learner.train(&[self.log.slice(rows)], &|_| ())?;
        Ok(learner.model()?)
    }

    /// The mean's path from the known start, over the batches so far.
    pub(crate) fn rebuild(
        &self,
        step: usize,
        next: impl Fn(f64, f64) -> Result<f64>,
    ) -> Result<Vec<f64>> {
        let mut path = vec![self.states[0]];
        for row in 1..step * BATCH {
            path.push(next(path[row - 1], self.log.input(row - 1)[0])?);
        }
        Ok(path)
    }

    pub(crate) fn rebuild_by(&self, step: usize, model: &Model) -> Result<Vec<f64>> {
        self.rebuild(step, |state, input| Ok(model.gp_at(&[state, input])?.mean[0]))
    }

    pub(crate) fn error(&self, path: &[f64], rows: std::ops::Range<usize>) -> f64 {
        rms(rows.map(|row| path[row] - self.states[row]))
    }

    /// The measurements' mean log-density under a free run.
    pub(crate) fn log_likelihood(&self, step: usize, model: &Model) -> Result<f64> {
        let log = self.log.slice(0..step * BATCH);
        let forecast = model.predict(&log.hide_outputs_from(0), Propagation::Samples)?;
        let white = (0..log.len())
            .filter_map(|row| Some((log.output(row)[0]? - forecast.mean[row]) / forecast.sd[row]));
        Ok(-0.5 * (rms(white).powi(2) + std::f64::consts::TAU.ln())
            - forecast.sd.map(f64::ln).mean())
    }

    /// For each step, each method's outcome.
    fn compare(&self) -> Result<Vec<Vec<Outcome>>> {
        let (mut regression, mut fixed, mut online) =
            (Regression::new(), self.learner(false)?, self.learner(true)?);
        let (mut outcomes, mut carried) = (Vec::new(), None);
        for step in 1..=STEPS {
            let (first, end) = ((step - 1) * BATCH, step * BATCH);
            let measured = |row: usize| self.log.output(row)[0].unwrap_or_default();
            let (inputs, targets): (Vec<_>, Vec<_>) = (first.max(1)..end)
                .map(|row| ([measured(row - 1), self.log.input(row - 1)[0]], measured(row)))
                .unzip();
            let began = Instant::now();
            regression.update(&inputs, &targets)?;
            let seconds = began.elapsed().as_secs_f64();
            let by_regression = Outcome {
                path: self.rebuild(step, |state, input| Ok(regression.predict([state, input])))?,
                seconds,
            };

            let timed = |learn: &mut dyn FnMut() -> Result<Model>| -> Result<Outcome> {
                let began = Instant::now();
                let (model, seconds) = (learn()?, began.elapsed().as_secs_f64());
                Ok(Outcome { path: self.rebuild_by(step, &model)?, seconds })
            };
            let mut last_batch = || {
                let model = self.fit(first..end, carried.take(), None)?;
                let belief = model.belief()?;
                carried = Some(InitialConfig::new(
                    Numbers::All(belief.mean[0]),
                    Numbers::All(belief.covariance[0]),
                ));
                Ok(model)
            };
            outcomes.push(vec![
                by_regression,
                timed(&mut || self.update(&mut fixed, step))?,
                timed(&mut last_batch)?,
                timed(&mut || self.fit(0..end, None, None))?,
                timed(&mut || self.update(&mut online, step))?,
            ]);
        }
        Ok(outcomes)
    }
}

pub(crate) fn study(seeds: u64, folder: &Path) -> Result<()> {
    let experiments: Vec<Experiment> = (0..seeds).map(Experiment::new).collect::<Result<_>>()?;
    let results: Vec<_> = experiments.iter().map(Experiment::compare).collect::<Result<_>>()?;
    let error = |method: usize, step: usize, rows: std::ops::Range<usize>| {
        median(experiments.iter().zip(&results).map(|(experiment, result)| {
            experiment.error(&result[step - 1][method].path, rows.clone())
        }))
    };
    println!(
        "RMSE against the true states, median of {seeds} seeds. The paper's single run is in brackets.\n"
    );
    println!(
        "| method | rows | step 1 | step 2 | step 3 | step 4 | step 5 |\n|---|---|---|---|---|---|---|"
    );
    for (method, name) in METHODS.iter().enumerate() {
        for (part, published) in ["old", "new", "total"].into_iter().zip(PUBLISHED[method]) {
            let cell = |step: usize| {
                let Some(paper) = published.get((step + published.len()).wrapping_sub(STEPS + 1))
                else {
                    return "–".into();
                };
                let (first, end) = (
                    if part == "new" { step - 1 } else { 0 },
                    if part == "old" { step - 1 } else { step },
                );
                format!("{:.2} ({paper:.2})", error(method, step, first * BATCH..end * BATCH))
            };
            println!(
                "| {name} | {part} | {} |",
                (1..=STEPS).map(cell).collect::<Vec<_>>().join(" | ")
            );
        }
    }
    let total = |method: usize| error(method, STEPS, 0..STEPS * BATCH);
    let order = |key: &dyn Fn(usize) -> f64| {
        let mut methods = [0, 1, 2, 3, 4];
        methods.sort_by(|&a, &b| key(a).total_cmp(&key(b)));
        methods.map(|method| METHODS[method]).join(" < ")
    };
    println!(
        "\nOrder here:         {}\nOrder in the paper: {}",
        order(&total),
        order(&|method| PUBLISHED[method][2][STEPS - 1])
    );
    let milliseconds = |method: usize| {
        1e3 * median(results.iter().map(|result| result[STEPS - 1][method].seconds))
    };
    println!("\nonline's total RMSE is {:.2} times the all-data fit's.", total(4) / total(3));
    println!(
        "Its fifth update takes {:.0} ms, and that fit {:.0} ms.",
        milliseconds(4),
        milliseconds(3)
    );
    linear_figures::draw(&experiments, &results[0][STEPS - 1], folder)
}
