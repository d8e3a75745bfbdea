//! A model as plain numbers and functions, to be written in another language.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Error as CoreError, Gaussian, dense};
use gpssm_expr::Function;

use crate::fitted::blend::{self, Blend};
use crate::fitted::forecast::ROWS_PER_PASS;
use crate::fitted::{bands, gate, locate};
use crate::gp::parameters::factor;
use crate::gp::{JITTER, kernel::LEAST_SQUARE};
use crate::spec::scaling::Affine;
use crate::{Error, KernelKind, Model};

/// A state, an input or an output. Its value for the user is `centre` + `scale` × the model's own.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Variable {
    pub name: String,
    pub centre: f64,
    pub scale: f64,
    /// One full turn in the user's units, if it is an angle.
    pub period: Option<f64>,
}

/// With k the kernel between φ(x, u) and the inducing points, and a = `whiten` k, it adds `weights`ᵀ k to the
/// step. That has the covariance max(1 + `jitter` − |a|² + |`spread`ᵀ a|², `jitter` / 2) `signal` `signal`ᵀ.
#[allow(missing_docs)]
pub struct Gp<'a> {
    /// φ(x, u).
    pub features: &'a Function,
    pub kernel: KernelKind,
    /// The least square of a Matérn kernel's distance.
    pub least_square: f64,
    /// The reciprocals of the lengthscales, and the points times those, one in each column.
    pub scales: &'a [f64],
    pub points: &'a DMatrix<f64>,
    /// `points × outputs`, and `states × outputs`, which puts the GP's outputs on the states.
    pub weights: DMatrix<f64>,
    pub placement: DMatrix<f64>,
    /// Both are lower triangular.
    pub whiten: &'a DMatrix<f64>,
    pub spread: DMatrix<f64>,
    pub jitter: f64,
    /// `states × outputs`
    pub signal: DMatrix<f64>,
}

/// What an output has been known to read, in the user's units.
#[derive(Clone, Default)]
#[allow(missing_docs)]
pub struct Screen {
    pub range: Option<(f64, f64)>,
    pub sentinels: Vec<f64>,
    /// Whether the logger repeats its readings.
    pub repeats: bool,
    /// The least step after which it can have frozen, and the least step to zero that is a dropout.
    pub pace: Option<[f64; 2]>,
}

/// All that `predict` follows the mean by. It is in the model's own units unless it says otherwise.
#[allow(missing_docs)]
pub struct Parts<'a> {
    pub states: Vec<Variable>,
    pub inputs: Vec<Variable>,
    pub outputs: Vec<Variable>,
    /// The last so many states are loads that drift.
    pub loads: usize,
    /// The rows by which each input is late. With −1 it is a row early, which is feedthrough.
    pub delays: Vec<isize>,
    /// The inputs' means in training, in the user's units.
    pub usual_inputs: Vec<f64>,
    /// m(x, u, θ), g(x, θ) and θ.
    pub mean: &'a Function,
    pub measurement: &'a Function,
    pub constants: &'a [f64],
    /// `None` if it has learned nothing. Its prior variance is then part of the process noise.
    pub gp: Option<Gp<'a>>,
    /// G, where G Gᵀ is the process noise. The first rows have their own, for as long as the longest delay.
    pub noise: DMatrix<f64>,
    pub early_noise: Option<DMatrix<f64>>,
    pub measurement_sd: Vec<f64>,
    /// The first row's mean, and the Cholesky factor of its covariance.
    pub initial: (DVector<f64>, DMatrix<f64>),
    /// One for each output, or none if every reading is believed.
    pub screens: Vec<Screen>,
    /// The range of each input, or of none if every value is believed.
    pub input_ranges: &'a [(f64, f64)],
    /// What loggers write for "no reading".
    pub codes: Vec<f64>,
    /// The factor on each output's band in a free run.
    pub widening: &'a [f64],
    pub blend: Option<&'a Blend>,
    /// The constants of the screen, of the widening, of the blend, and of the search for a first state, by name.
    pub thresholds: Vec<(&'static str, f64)>,
    pub starts: [f64; 4],
}

impl Model {
    /// The model taken apart.
    #[doc(hidden)]
    pub fn parts(&self) -> Result<Parts<'_>, Error> {
        let (compiled, host, setup) =
            (&*self.context.compiled, &self.dynamics().host, self.setup());
        let (layout, scaling) = (&compiled.layout, &compiled.scaling);
        let variables = |names: &[String], units: &[Affine], periods: &[Option<f64>]| {
            let variable =
                |(at, (name, &Affine { centre, scale })): (usize, (&String, _))| Variable {
                    name: name.clone(),
                    centre,
                    scale,
                    period: periods.get(at).copied().flatten(),
                };
            names.iter().zip(units).enumerate().map(variable).collect()
        };
        let signal = compiled.placement() * &host.output_factor;
        let has_gp = (host.has_mean || host.has_variance) && signal.amax() > 0.0;
        let noise = |shared: &DMatrix<f64>| {
            let own = DMatrix::from_diagonal(&DVector::from_column_slice(&host.process_sd));
            let prior = &signal * if has_gp { 0.0 } else { (1.0 + JITTER).sqrt() };
            let entries = [own.as_slice(), shared.as_slice(), prior.as_slice()].concat();
            DMatrix::from_vec(own.nrows(), entries.len() / own.nrows(), entries)
        };
        let (points, height) = (host.basis.len(), host.height());
        let gp = has_gp.then(|| Gp {
            features: &compiled.features,
            kernel: host.basis.kind,
            least_square: LEAST_SQUARE,
            scales: &host.basis.scales,
            points: &host.basis.points,
            weights: DMatrix::from_fn(points, signal.ncols(), |p, g| host.weights[g * height + p]),
            placement: compiled.placement(),
            whiten: &host.basis.whiten,
            spread: factor(&self.estimate.parameters.q_factor),
            jitter: JITTER,
            signal: signal.clone(),
        });
        let Gaussian { mean, covariance, .. } = &self.estimate.initial;
        CoreError::check_finite("the model", &host.constants)?;
        let screen = |gate: &gate::Gate| Screen {
            range: gate.range,
            sentinels: gate.sentinels.clone(),
            repeats: gate.repeats,
            pace: gate.pace.map(|pace| [pace.settling, pace.dropout]),
        };
        Ok(Parts {
            states: variables(&layout.states, &scaling.states, &layout.state_periods),
            inputs: variables(&setup.inputs, &scaling.inputs, &[]),
            outputs: variables(&setup.outputs, &scaling.outputs, &layout.output_periods),
            loads: compiled.form.loads,
            delays: (0..setup.inputs.len())
                .map(|i| compiled.form.delays.get(i).copied().unwrap_or(0))
                .collect(),
            usual_inputs: self.input_means(),
            mean: &compiled.mean,
            measurement: &compiled.measurement,
            constants: &host.constants,
            noise: noise(&host.shared),
            early_noise: self.before_delays_end()?.map(|early| noise(&early.host.shared)),
            measurement_sd: self
                .dynamics()
                .sensor
                .noise()
                .diagonal()
                .iter()
                .map(|v| v.sqrt())
                .collect(),
            initial: (mean.clone(), dense::cholesky(covariance)?),
            screens: self.seen.gates.iter().map(screen).collect(),
            input_ranges: if setup.learn.screen { &self.seen.input_ranges } else { &[] },
            codes: gate::codes().collect(),
            widening: &self.estimate.widening,
            blend: self.estimate.blend.as_ref(),
            thresholds: vec![
                ("LEAP", gate::LEAP),
                ("INPUT_LEAP", gate::INPUT_LEAP),
                ("HUGE_INPUT", gate::HUGE_INPUT),
                ("CONVINCING", gate::CONVINCING as f64),
                ("BLEND_ROWS", blend::BLEND_ROWS),
                ("SMALL_PRODUCT", blend::SMALL),
                ("WILDEST", blend::WILDEST),
                ("WIDENING_ROWS", bands::WIDENING_ROWS),
                ("TOLERATED", locate::TOLERATED),
                ("ITERATIONS", locate::ITERATIONS as f64),
                ("ROWS_PER_SEARCH", ROWS_PER_PASS as f64),
            ],
            starts: locate::OFFSETS,
            gp,
        })
    }
}
