//! A model, and the commands that take one.

use std::path::PathBuf;
use std::sync::Arc;

use gpssm_model::{Learner, Prediction, Propagation};
use gpssm_report::Report;
use gpssm_workflow::{self as workflow, Data, Failure, Settings, Trial, Update};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use serde_json::{Value, json};

use crate::arguments::{Log, overridden, settings, sources};
use crate::work::{Relay, bad_input, compute, detached, guarded, raised};

type Listener<'a, 'py> = &'a Bound<'py, PyAny>;
type Layers<'py> = Vec<Bound<'py, PyDict>>;
/// Each column's name and values, and the name and the cells of the time column.
type Forecasts = (Vec<(String, Py<PyArray1<f64>>)>, Option<(String, Vec<String>)>);

/// It never changes. An update gives another.
#[pyclass(frozen, module = "gpssm._native")]
pub(crate) struct Model(pub(crate) Arc<(Learner, gpssm_model::Model)>);

/// A `summary` with its report, as JSON.
fn with_report(summary: Value, report: &Report) -> String {
    let page = json!({ "html": report.html(), "verdict": report.verdict, "warnings": report.warnings, "charts": report.charts });
    json!([summary, page]).to_string()
}

impl Model {
    pub(crate) fn new(learner: Learner, model: gpssm_model::Model) -> Self {
        Self(Arc::new((learner, model)))
    }

    /// Its own settings, with those that a caller overrides.
    fn settings(&self, layers: &Layers) -> PyResult<Settings> {
        overridden(Settings::of(self.0.0.setup()).map_err(raised)?, layers)
    }

    fn detached<T: Send + 'static>(
        &self,
        listener: Listener,
        work: impl FnOnce(&Learner, &gpssm_model::Model, &Relay) -> Result<T, Failure> + Send + 'static,
    ) -> PyResult<T> {
        let own = self.0.clone();
        detached(listener, move |relay| work(&own.0, &own.1, relay))
    }
}

#[pymethods]
impl Model {
    #[staticmethod]
    fn fit(
        logs: Vec<Py<Log>>,
        file: Option<PathBuf>,
        layers: Layers,
        listener: Listener,
    ) -> PyResult<(Self, String)> {
        let (settings, mut sources) = (settings(file, &layers)?, sources(&logs));
        detached(listener, move |relay| {
            let config = settings.config()?;
            if sources.is_empty() {
                sources.extend(config.data.files.iter().map(gpssm_log::Source::file));
            }
            let fit = Data::read(&config, &sources, relay)
                .and_then(|data| data.fit(&config, &compute(), relay));
            let fit = fit.map_err(|failure| settings.locate(failure))?;
            let told = with_report(fit.summary(), &fit.report);
            Ok((Self::new(fit.learner, fit.model), told))
        })
    }

    #[staticmethod]
    fn load(path: PathBuf, listener: Listener) -> PyResult<Self> {
        detached(listener, move |_| {
            workflow::load(&path, &compute()).map(|both| Self(Arc::new(both)))
        })
    }

    #[staticmethod]
    fn decode(bytes: &[u8]) -> PyResult<Self> {
        let unreadable = |problem| Failure::Input(format!("the pickled model: {problem}"));
        let both = guarded(|| Learner::decode(bytes, &compute()).map_err(unreadable));
        both.map(|both| Self(Arc::new(both))).map_err(raised)
    }

    fn encode<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = guarded(|| {
            self.0.0.encode(&self.0.1).map_err(|error| Failure::Other(error.to_string()))
        });
        Ok(PyBytes::new(py, &bytes.map_err(raised)?))
    }

    fn save(&self, path: PathBuf, listener: Listener) -> PyResult<()> {
        self.detached(listener, move |learner, model, _| workflow::save(learner, model, &path))
    }

    /// What `inspect` gives, with the period.
    fn describe(&self) -> PyResult<String> {
        let (learner, model) = &*self.0;
        let learned = guarded(|| Ok(model.describe()?)).map_err(raised)?;
        Ok(json!({ "setup": model.setup(), "model": learned, "period": workflow::period(learner), "disturbances": workflow::disturbances(learner) })
            .to_string())
    }

    fn report(&self, listener: Listener) -> PyResult<String> {
        self.detached(listener, |learner, model, _| {
            Ok(with_report(Value::Null, &workflow::report(learner, model)?))
        })
    }

    fn predict(
        &self,
        log: Py<Log>,
        wanted: (usize, bool, bool),
        layers: Layers,
        listener: Listener,
    ) -> PyResult<Forecasts> {
        let (ahead, follows_mean, has_states) = wanted;
        let propagation = if follows_mean { Propagation::Mean } else { Propagation::Samples };
        let wanted = Prediction::new()
            .with_ahead(ahead)
            .with_propagation(propagation)
            .with_states(has_states);
        let (settings, source) = (self.settings(&layers)?, log.get().0.clone());
        let found = self.detached(listener, move |learner, model, relay| {
            Trial::new(learner, model, &settings)?.predict(&source, &wanted, relay)
        })?;
        let column = |(name, values)| (name, PyArray1::from_vec(listener.py(), values).unbind());
        Ok((found.columns.into_iter().map(column).collect(), found.times))
    }

    fn validate(
        &self,
        logs: Vec<Py<Log>>,
        ahead: usize,
        layers: Layers,
        listener: Listener,
    ) -> PyResult<(String, String)> {
        let (settings, sources) = (self.settings(&layers)?, sources(&logs));
        self.detached(listener, move |learner, model, relay| {
            let scores = Trial::new(learner, model, &settings)?.validate(&sources, ahead, relay)?;
            Ok((scores.text(), with_report(scores.summary(), &scores.report)))
        })
    }

    fn update(
        &self,
        log: Py<Log>,
        wanted: (bool, bool),
        layers: Layers,
        listener: Listener,
    ) -> PyResult<(Self, String)> {
        let (is_new_experiment, is_forced) = wanted;
        let (settings, source) = (self.settings(&layers)?, log.get().0.clone());
        self.detached(listener, move |learner, model, relay| {
            let mut update = Update::new(
                (learner.clone(), model),
                &settings,
                &source,
                is_new_experiment,
                relay,
            )?
            .forced(is_forced);
            update.follow(&relay.is_abandoned)?;
            let (learner, model, summary) = update.finish()?;
            Ok((Self::new(learner, model), summary.to_string()))
        })
    }

    fn linearize(&self, at: Vec<(String, f64)>, listener: Listener) -> PyResult<String> {
        self.detached(listener, move |learner, model, relay| {
            let at: Vec<(&str, f64)> =
                at.iter().map(|(name, value)| (name.as_str(), *value)).collect();
            Ok(workflow::linearize(learner, model, &at, relay)?.to_string())
        })
    }

    fn symbolic(&self, variance: bool, drift: bool, listener: Listener) -> PyResult<String> {
        let mut extras = gpssm_export::Extras::default();
        (extras.variance, extras.drift) = (variance, drift);
        let found =
            self.detached(listener, move |_, model, _| Ok(gpssm_export::symbolic(model, extras)?))?;
        serde_json::to_string(&found).map_err(|error| bad_input(error.to_string()))
    }

    fn export_c(
        &self,
        name: String,
        folder: PathBuf,
        listener: Listener,
    ) -> PyResult<[PathBuf; 2]> {
        self.detached(listener, move |learner, model, _| {
            workflow::export_c(learner, model, &name, &folder)
        })
    }
}
