//! From a setup to a burn module, and from a trained module back to a learner.

use std::sync::Arc;

use burn::tensor::Device;
use gpssm_core::{Compute, Gaussian, Series};
use serde::{Deserialize, Serialize};

use super::Learner;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::seen::Seen;
use crate::learn::conclude::adopt;
use crate::learn::data::record::aligned;
use crate::learn::data::screen::screen;
use crate::learn::init::start::{Start, sized};
use crate::learn::init::stiffness::stiffened;
use crate::learn::phase::Phase;
use crate::spec::compiled::CompiledSetup;
use crate::spec::form::Form;
use crate::spec::scaling::Scaling;
use crate::{
    ConfigError, Error, GpSsm, Kernel, MeanFunction, Model, NoMean, OwnModel, Setup, Stationary,
    Window, random,
};

/// What a [`GpSsm`] has beside its record: its setup, its units, and the values that it starts from.
///
/// It is a burn [`Config`](burn::config::Config), so it can be saved and loaded. Unlike a [`Learner`],
/// it searches for no structure: the states and the dead times are the setup's.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Saved", try_from = "Saved")]
pub struct GpSsmConfig {
    compiled: Arc<CompiledSetup>,
    start: Estimate,
    seen: Seen,
}

impl burn::config::Config for GpSsmConfig {}

/// Its parts are those of a model file, and change only as that format does.
#[derive(Serialize, Deserialize)]
struct Saved {
    setup: Setup,
    scaling: Scaling,
    structure: Form,
    start: Estimate,
    seen: Seen,
}

impl From<GpSsmConfig> for Saved {
    fn from(GpSsmConfig { compiled, start, seen }: GpSsmConfig) -> Self {
        Self {
            setup: compiled.setup.clone(),
            scaling: compiled.scaling.clone(),
            structure: compiled.form.clone(),
            start,
            seen,
        }
    }
}

impl TryFrom<Saved> for GpSsmConfig {
    type Error = Error;

    fn try_from(Saved { setup, scaling, structure, start, seen }: Saved) -> Result<Self, Error> {
        let compiled = Arc::new(CompiledSetup::stored(&setup, scaling, structure)?);
        start.check(&compiled)?;
        seen.check(compiled.inputs(), compiled.outputs())?;
        Ok(Self { compiled, start, seen })
    }
}

impl Model {
    /// The config of this model's [`module`](Self::module).
    pub fn config(&self) -> GpSsmConfig {
        GpSsmConfig {
            compiled: self.context.compiled.clone(),
            start: self.estimate.clone(),
            seen: self.seen.clone(),
        }
    }
}

impl GpSsmConfig {
    /// A model in the user's own units, which should be of about unit size.
    pub fn new(setup: &Setup) -> Result<Self, Error> {
        let plain = CompiledSetup::unscaled(setup)?;
        let stiff = stiffened(&plain, &[])?.map(|form| plain.reformed(form)).transpose()?;
        let compiled = Arc::new(stiff.unwrap_or(plain));
        let start = Start::without_rows(&compiled, &mut random::stream(setup.seed, 1))?;
        Self::woken(compiled, &start, Seen::default())
    }

    /// One whose units, linear mean and inducing points suit these recordings.
    pub fn sized_for(setup: &Setup, data: &[Series], compute: &Compute) -> Result<Self, Error> {
        data.iter().try_for_each(|series| series.check(setup.inputs.len(), setup.outputs.len()))?;
        let (prepared, mut seen) =
            (Learner::new(setup.clone(), compute)?.prepare(data)?, Seen::default());
        data.iter().flat_map(Series::iter).for_each(|(input, _)| seen.add(input));
        Learner::open_gates(&mut seen, &prepared);
        let rows = aligned(&prepared.context, &prepared.scaled);
        let context = sized(&prepared.context, &rows)?;
        Self::woken(context.compiled.clone(), &Start::new(&context, &rows, 10)?, seen)
    }

    fn woken(compiled: Arc<CompiledSetup>, start: &Start, seen: Seen) -> Result<Self, Error> {
        let mut estimate = start.loosened(&compiled);
        estimate.noise.process = estimate.parameters.log_process_sd.map(f64::exp).data.into();
        estimate.noise.measurement =
            estimate.parameters.log_measurement_sd.map(f64::exp).data.into();
        start.wake(
            &compiled,
            &mut estimate.parameters,
            &mut random::stream(compiled.setup.seed, 0),
        )?;
        Ok(Self { compiled, start: estimate, seen })
    }

    /// The module at its starting values, in the device's own precision, as burn's layers are.
    pub fn init(&self, device: &Device) -> GpSsm<Stationary, NoMean> {
        let compute = Compute::new(device.clone()).with_dtype(device.settings().float_dtype.into());
        GpSsm::new(&self.compiled, &self.start.parameters, &compute)
    }

    /// The settings.
    pub fn setup(&self) -> &Setup {
        &self.compiled.setup
    }

    /// p(x₀) in the module's units.
    pub fn scaled_prior(&self) -> &Gaussian {
        &self.start.initial
    }

    /// The built-in model with the values of `module`, and whether that is all of it.
    fn twin<K: Kernel, M: MeanFunction>(
        &self,
        module: &GpSsm<K, M>,
    ) -> Result<(Model, bool), Error> {
        let (own, mut estimate) = (module.compiled(), self.start.clone());
        if (&own.setup.model, &own.scaling, &own.form)
            != (&self.compiled.setup.model, &self.compiled.scaling, &self.compiled.form)
        {
            return Err(ConfigError::new("the module", "it was made from another config").into());
        }
        let (mut parameters, is_built_in) =
            module.parameters(&estimate.parameters.log_lengthscale)?;
        parameters.blocks().iter().try_for_each(|block| {
            gpssm_core::Error::check_finite("the module's parameters", block.as_slice())
        })?;
        // Weight decay moves even what has no gradient.
        (0..own.constants)
            .filter(|&k| !own.is_learned(k))
            .for_each(|k| parameters.constants[k] = estimate.parameters.constants[k]);
        let (noise, before) = (&mut estimate.noise, &estimate.parameters);
        let both = [
            (&mut noise.process, &parameters.log_process_sd, &before.log_process_sd),
            (&mut noise.measurement, &parameters.log_measurement_sd, &before.log_measurement_sd),
        ];
        // The filter's noise may differ from the bound's. It moves by as much as training has moved that.
        for (sds, now, before) in both {
            sds.iter_mut().zip((now - before).iter()).for_each(|(sd, change)| *sd *= change.exp());
        }
        // The blend was weighed against the parameters that it was fitted with.
        estimate.blend.take_if(|_| parameters != estimate.parameters);
        estimate.parameters = parameters;
        estimate.check(own)?;
        let context = Context {
            compiled: self.compiled.clone(),
            compute: module.compute().with_autodiff(true),
        };
        Ok((Model::new(context, estimate, self.seen.clone())?, is_built_in))
    }

    /// `module` as it now stands, in the user's units, whatever its kernel and its mean.
    pub fn model<K: Kernel + 'static, M: MeanFunction + 'static>(
        &self,
        module: &GpSsm<K, M>,
    ) -> Result<OwnModel, Error> {
        let (twin, is_built_in) = self.twin(module)?;
        Ok(OwnModel::new(twin, (!is_built_in).then(|| module.posterior()).transpose()?))
    }

    /// A recording in the user's units, cut into windows of so many `rows` in the module's. Each starts
    /// from what the filter believes once it has read its first row, under `module`, so cut them again as training moves it.
    pub fn windows<K: Kernel, M: MeanFunction>(
        &self,
        module: &GpSsm<K, M>,
        series: &Series,
        rows: usize,
    ) -> Result<Vec<Window>, Error> {
        ConfigError::check_range("a window's rows", rows, 1..=usize::MAX)?;
        let ((twin, is_built_in), prior) = (self.twin(module)?, &self.start.initial);
        let scaled = aligned(&twin.context, &[self.compiled.scaling.series(series)?]).remove(0);
        let filtered = if is_built_in {
            twin.dynamics().filter(prior, &scaled)?
        } else {
            let posterior = module.posterior()?;
            gpssm_control::Ekf::new(&posterior, &posterior, &module.compute())
                .filter(prior, &scaled)?
        };
        let window = |first: usize| {
            Window::new(scaled.slice(first..first.saturating_add(rows)), &filtered.updated[first])
        };
        (0..scaled.len()).step_by(rows).map(window).collect()
    }

    /// A learner that holds a trained `module`, to save, to go on with, or to give to a controller.
    ///
    /// The filter's noise and the bands are fitted to `data`, the recordings that it was trained on. None
    /// of those rows are held out, so check it with [`Model::validate`]. With no recordings, the noise is
    /// the module's own.
    pub fn learner(
        &self,
        module: &GpSsm<Stationary, NoMean>,
        data: &[Series],
    ) -> Result<Learner, Error> {
        let Model { context, mut estimate, mut seen, .. } = self.twin(module)?.0;
        let context =
            context.reformed(Form { candidates: Vec::new(), ..context.compiled.form.clone() })?;
        let compiled = &context.compiled;
        data.iter().try_for_each(|series| series.check(compiled.inputs(), compiled.outputs()))?;
        let data: Vec<Series> = data.iter().filter(|series| !series.is_empty()).cloned().collect();
        if !data.is_empty() {
            let (believed, set_aside) = if compiled.setup.learn.screen {
                screen(&data, &compiled.layout.output_periods)
            } else {
                (data, Vec::new())
            };
            seen = Seen::default();
            seen.set_aside = set_aside.len() as u64;
            believed.iter().flat_map(Series::iter).for_each(|(input, _)| seen.add(input));
            if compiled.setup.learn.screen {
                seen.open_gates(&believed, &set_aside);
            }
            believed.last().into_iter().for_each(|last| seen.follow(last, &compiled.form.delays));
            let scaled: Vec<Series> = believed
                .iter()
                .map(|series| compiled.scaling.series(series))
                .collect::<Result<_, _>>()?;
            adopt(&context, &mut estimate, &aligned(&context, &scaled))?;
        }
        Ok(Learner {
            context,
            phase: Phase::Settled(Box::new(estimate)),
            seen,
            notes: Default::default(),
            archive: None,
            latest: Default::default(),
            tallies: Default::default(),
            defers: false,
            is_hurried: false,
        })
    }
}
