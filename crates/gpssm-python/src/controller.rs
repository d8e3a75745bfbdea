//! A controller in the caller's own loop.

use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use gpssm_runner::{Action, Error as RunError, Observation, Runner};
use gpssm_workflow::{Failure, OutputOrder, Told};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFloat, PyInt, PyList};
use serde_json::json;

use crate::arguments::{floats, settings};
use crate::fork::Threads;
use crate::model::Model;
use crate::work::{bad_input, compute, detached, guarded, raised};

type News = Option<Vec<String>>;

#[pyclass(frozen, module = "gpssm._native")]
pub(crate) struct Controller {
    state: Mutex<State>,
    threads: Threads,
    order: OutputOrder,
    /// Whether it has taken a step.
    has_begun: AtomicBool,
    #[pyo3(get)]
    controls: Vec<String>,
    #[pyo3(get)]
    outputs: Vec<String>,
    #[pyo3(get)]
    references: Vec<String>,
    #[pyo3(get)]
    disturbances: Vec<String>,
    /// `run.episodes` and `run.rows`.
    #[pyo3(get)]
    length: (usize, usize),
}

struct State {
    runner: Runner<'static>,
    /// The row in this episode.
    row: usize,
    last: Option<Action>,
    told: Told,
}

/// A number, with NaN for `None`, a masked value or pandas' `NA`. It may be a row of a column vector.
fn number(item: &Bound<'_, PyAny>, what: &str) -> PyResult<f64> {
    if let Ok(float) = item.cast::<PyFloat>() {
        return Ok(float.value());
    }
    // NumPy gives `None` for what is masked.
    let convert = item.getattr_opt(pyo3::intern!(item.py(), "tolist"))?;
    let item = &convert.map_or(Ok(item.clone()), |convert| convert.call0())?;
    let row = item.cast::<PyList>().ok().filter(|row| row.len() == 1);
    let item = &row.map_or(Ok(item.clone()), |row| row.get_item(0))?;
    if matches!(&*item.get_type().name()?.to_cow()?, "NoneType" | "NAType" | "MaskedConstant") {
        return Ok(f64::NAN);
    }
    item.extract().map_err(|_| bad_input(format!("`{what}` needs numbers, and has {item:?}")))
}

/// The items of a list or an array; `None` for anything that has none.
fn items<'py>(given: &Bound<'py, PyAny>) -> PyResult<Option<Vec<Bound<'py, PyAny>>>> {
    if given.is_instance_of::<PyFloat>() {
        return Ok(None);
    }
    if let Ok(list) = given.cast::<PyList>() {
        return Ok(Some(list.iter().collect()));
    }
    match given.getattr_opt(pyo3::intern!(given.py(), "tolist"))? {
        Some(convert) => {
            Ok(convert.call0()?.cast::<PyList>().ok().map(|list| list.iter().collect()))
        }
        None => given.try_iter().ok().map(Iterator::collect).transpose(),
    }
}

/// An entry for each of the `names`, from a mapping, a sequence or a lone value. If there is one name, and an
/// entry `may_be_list`, a longer sequence is that entry.
fn entries<'py>(
    given: &Bound<'py, PyAny>,
    (what, names): (&str, &[String]),
    may_be_list: bool,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let is_plain = given.is_instance_of::<PyFloat>() || given.is_instance_of::<PyList>();
    if !is_plain && given.hasattr(pyo3::intern!(given.py(), "keys"))? {
        let lacking = |name| bad_input(format!("`{what}` has no entry named `{name}`"));
        return names.iter().map(|name| given.get_item(name).map_err(|_| lacking(name))).collect();
    }
    let found = match items(given)? {
        Some(found) if found.len() == names.len() || !(may_be_list && names.len() == 1) => found,
        _ if given.is_none() => Vec::new(),
        _ => vec![given.clone()],
    };
    if found.len() == names.len() {
        return Ok(found);
    }
    Err(bad_input(format!(
        "`{what}` needs an entry for each of [{}], but has {}",
        names.join(", "),
        found.len()
    )))
}

/// The values of a number or of a vector of doubles. Those are the usual arguments, and take no call of Python's.
fn plain(given: &Bound<'_, PyAny>) -> Option<Vec<f64>> {
    if given.is_instance_of::<PyFloat>() || given.is_instance_of::<PyInt>() {
        return Some(vec![given.extract().ok()?]);
    }
    floats(given)
}

fn numbers(given: &Bound<'_, PyAny>, what: &str, names: &[String]) -> PyResult<Vec<f64>> {
    if given.is_none() {
        return Ok(vec![f64::NAN; names.len()]);
    }
    if let Some(values) = plain(given).filter(|values| values.len() == names.len()) {
        return Ok(values);
    }
    entries(given, (what, names), false)?.iter().map(|item| number(item, what)).collect()
}

/// For each name, its present value and any that are known to come.
fn previews(given: &Bound<'_, PyAny>, what: &str, names: &[String]) -> PyResult<Vec<Vec<f64>>> {
    let preview = |entry: Bound<'_, PyAny>| match plain(&entry) {
        Some(values) => Ok(values),
        None => {
            items(&entry)?.unwrap_or(vec![entry]).iter().map(|value| number(value, what)).collect()
        }
    };
    if given.is_none() && names.is_empty() {
        return Ok(Vec::new());
    }
    match plain(given) {
        Some(values) if names.len() == 1 => Ok(vec![values]),
        Some(values) if names.len() == values.len() => {
            Ok(values.into_iter().map(|value| vec![value]).collect())
        }
        _ => entries(given, (what, names), true)?.into_iter().map(preview).collect(),
    }
}

impl Controller {
    /// Does `work` without the GIL. A second thread that comes meanwhile waits its turn.
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut State) -> Result<T, Failure> + Send,
    ) -> PyResult<T> {
        let broken = || Failure::Other("the controller has failed before, and cannot go on".into());
        let locked = || {
            self.threads.check()?;
            let state = &mut *self.state.lock().map_err(|_| broken())?;
            self.threads.run(|| work(state))
        };
        py.detach(|| guarded(locked)).map_err(raised)
    }
}

#[pymethods]
impl Controller {
    #[new]
    fn new(
        file: Option<PathBuf>,
        layers: Vec<Bound<'_, PyDict>>,
        model: Option<Py<Model>>,
        listener: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let (settings, saved) =
            (settings(file, &layers)?, model.map(|model| model.get().0.0.clone()));
        let threads = Threads::new()?;
        detached(listener, move |relay| {
            let config = settings.config()?;
            let made = gpssm_workflow::controller(&config, saved, &compute(), relay);
            let (mut controller, setup, signals) =
                made.map_err(|failure| settings.locate(failure))?;
            // The caller keeps the time. In real time a step only must not wait for a plan.
            let (order, mut run) = (OutputOrder::new(&config, &setup), config.run);
            if std::mem::take(&mut run.real_time) | std::mem::take(&mut run.plant_keeps_time) {
                controller = controller.in_background();
            }
            let (controller, length) =
                (controller.with_latency(run.latency.unwrap_or(0)), (run.episodes, run.rows));
            let runner = Runner::with_controller(controller, run)
                .map_err(|error| settings.locate(error.into()))?;
            Ok(Self {
                state: Mutex::new(State {
                    runner: runner.without_rows(),
                    row: 0,
                    last: None,
                    told: Told::default(),
                }),
                threads,
                controls: setup.inputs[..setup.inputs.len() - signals.disturbances.len()].to_vec(),
                outputs: order.names().to_vec(),
                order,
                has_begun: AtomicBool::new(false),
                references: signals.references,
                disturbances: signals.disturbances,
                length,
            })
        })
    }

    /// The controls, and any warnings that are new.
    fn step<'py>(
        &self,
        y: &Bound<'py, PyAny>,
        r: &Bound<'_, PyAny>,
        d: &Bound<'_, PyAny>,
        u: &Bound<'_, PyAny>,
        manual: bool,
    ) -> PyResult<(Bound<'py, PyArray1<f64>>, News)> {
        let readings =
            numbers(y, "y", &self.outputs)?.into_iter().map(|y| Some(y).filter(|y| !y.is_nan()));
        let mut seen = self.order.arrange(Observation::new(readings.collect())).with_manual(manual);
        // At the first step, `None` for all of them is an argument that was forgotten.
        let previews = |given: &Bound<'_, PyAny>, what, names: &[String]| {
            if given.is_none() && self.has_begun.load(Ordering::Relaxed) {
                return Ok(vec![vec![f64::NAN]; names.len()]);
            }
            previews(given, what, names)
        };
        (seen.references, seen.disturbances) =
            (previews(r, "r", &self.references)?, previews(d, "d", &self.disturbances)?);
        seen.applied = (!u.is_none()).then(|| numbers(u, "u", &self.controls)).transpose()?;
        let (controls, news) = self.with(y.py(), |state| {
            let action = state.runner.step(&seen, state.row).map_err(|error| match error {
                RunError::Observation(_) => Failure::Input(error.to_string()),
                other => other.into(),
            })?;
            state.row += 1;
            let news = Some(state.news()).filter(|news| !news.is_empty());
            Ok((state.last.insert(action).control.clone(), news))
        })?;
        self.has_begun.store(true, Ordering::Relaxed);
        Ok((PyArray1::from_slice(y.py(), &controls), news))
    }

    /// Starts an episode, and returns its seed.
    fn restart(&self, py: Python<'_>) -> PyResult<u64> {
        self.with(py, |state| {
            (state.row, state.last) = (0, None);
            Ok(state.runner.restart())
        })
    }

    /// Says whether the plant is a simulation, which random controls cannot harm.
    fn set_simulated(&self, py: Python<'_>, is_simulated: bool) -> PyResult<()> {
        self.with(py, |state| {
            state.runner.set_simulated(is_simulated);
            Ok(())
        })
    }

    fn warnings(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        self.with(py, |state| Ok(state.warnings()))
    }

    fn parting(&self, py: Python<'_>) -> PyResult<Option<Vec<f64>>> {
        self.with(py, |state| Ok(state.runner.controller().parting()))
    }

    /// The last step's driver, reason, cost and advice, as JSON.
    fn last(&self, py: Python<'_>) -> PyResult<String> {
        let told = |action: &Action| json!({ "driver": action.driver.to_string(), "reason": action.reason.to_string(), "cost": action.cost, "advice": action.advice });
        self.with(py, |state| Ok(state.last.as_ref().map_or(json!({}), told).to_string()))
    }

    fn model(&self, listener: &Bound<'_, PyAny>) -> PyResult<Model> {
        let learner = self.with(listener.py(), |state| Ok(state.runner.latest_learner()))?;
        detached(listener, move |_| {
            let model = learner.model()?;
            Ok(Model::new(learner, model))
        })
    }
}

impl State {
    fn warnings(&self) -> Vec<String> {
        [self.runner.controller().warnings(), self.runner.record().failures.clone()].concat()
    }

    fn news(&mut self) -> Vec<String> {
        self.warnings().into_iter().filter(|warning| self.told.is_news(warning)).collect()
    }
}
