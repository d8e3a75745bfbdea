//! From Python's values to logs and settings.

use std::path::PathBuf;

use gpssm_log::{Cells, Source};
use gpssm_workflow::Settings;
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyFloat, PyInt, PyList, PyMapping, PyString, PyTuple};
use toml::{Table, Value};

use crate::work::{bad_input, detached, raised};

/// Settings may lie this deep within each other. A dict that holds itself goes on for ever.
const DEEPEST: usize = 16;

/// A file, or a table in memory.
#[pyclass(frozen, module = "gpssm._native")]
pub(crate) struct Log(pub(crate) Source);

#[pymethods]
impl Log {
    #[staticmethod]
    fn file(path: PathBuf) -> Self {
        Self(Source::file(path))
    }

    /// Each column is an array of floats, or a list of strings.
    #[staticmethod]
    fn table(name: &str, columns: Vec<(String, Bound<'_, PyAny>)>) -> PyResult<Self> {
        let column = |(name, cells): (String, Bound<'_, PyAny>)| match floats(&cells) {
            Some(values) => Ok((name, Cells::Numbers(values))),
            None => Ok((name, Cells::Text(cells.extract()?))),
        };
        let columns = columns.into_iter().map(column).collect::<PyResult<_>>()?;
        Source::table(name, columns).map(Self).map_err(raised)
    }

    /// What it holds, as JSON.
    fn columns(
        &self,
        layers: Vec<Bound<'_, PyDict>>,
        listener: &Bound<'_, PyAny>,
    ) -> PyResult<String> {
        let (settings, source) = (settings(None, &layers)?, self.0.clone());
        detached(listener, move |_| {
            let columns = gpssm_log::columns(&source, &settings.config()?.format()?)?;
            Ok(serde_json::json!(columns).to_string())
        })
    }
}

/// The values of a NumPy vector of doubles, if it is one. A subclass, such as a masked array, is not.
pub(crate) fn floats(given: &Bound<'_, PyAny>) -> Option<Vec<f64>> {
    let array = given.cast_exact::<PyArray1<f64>>().ok()?;
    array.to_vec().ok()
}

pub(crate) fn sources(logs: &[Py<Log>]) -> Vec<Source> {
    logs.iter().map(|log| log.get().0.clone()).collect()
}

/// The keys of a dict, without those that are `None`.
fn table(dict: &Bound<'_, PyDict>, path: &str, depth: usize) -> PyResult<Table> {
    let entry = |(key, item): (Bound<'_, PyAny>, Bound<'_, PyAny>)| {
        let key = key.str()?.to_string();
        let item = value(&item, &format!("{path}{key}"), depth + 1)?;
        Ok((key, item))
    };
    dict.iter().filter(|(_, item)| !item.is_none()).map(entry).collect()
}

fn value(item: &Bound<'_, PyAny>, key: &str, depth: usize) -> PyResult<Value> {
    let refuse = |why: String| bad_input(format!("{key}: {why}"));
    Ok(if depth > DEEPEST {
        return Err(refuse("it is nested too deep".into()));
    } else if item.is_instance_of::<PyBool>() {
        item.is_truthy()?.into()
    } else if item.is_instance_of::<PyInt>() {
        item.extract::<i64>().map_err(|_| refuse(format!("{item} is too large")))?.into()
    } else if item.is_instance_of::<PyFloat>() {
        item.extract::<f64>()?.into()
    } else if item.is_instance_of::<PyString>() || item.hasattr("__fspath__")? {
        item.str()?.to_string().into()
    } else if let Ok(mapping) = item.cast::<PyMapping>() {
        let dict = PyDict::from_sequence(mapping.items()?.as_any())?;
        table(&dict, &format!("{key}."), depth)?.into()
    } else if item.is_instance_of::<PyList>() || item.is_instance_of::<PyTuple>() {
        let items = item.try_iter()?.map(|item| value(&item?, key, depth + 1));
        Value::Array(items.collect::<PyResult<_>>()?)
    } else if item.hasattr("tolist")? {
        value(&item.call_method0("tolist")?, key, depth + 1)?
    } else {
        return Err(refuse(format!("a setting cannot be of the type {}", item.get_type().name()?)));
    })
}

/// `settings`, with the keys of each of the `layers` over those before.
pub(crate) fn overridden(
    mut settings: Settings,
    layers: &[Bound<'_, PyDict>],
) -> PyResult<Settings> {
    for layer in layers {
        settings.merge(table(layer, "", 0)?).map_err(raised)?;
    }
    Ok(settings)
}

/// The inputs, the outputs and the time column that the settings name.
#[pyfunction]
pub(crate) fn named_columns(
    file: Option<PathBuf>,
    layers: Vec<Bound<'_, PyDict>>,
) -> PyResult<(Vec<String>, Vec<String>, Option<String>)> {
    let settings = settings(file, &layers)?;
    let format = settings.config().and_then(|config| config.format());
    let format = format.map_err(|failure| raised(settings.locate(failure)))?;
    Ok((format.inputs, format.outputs, format.time))
}

/// The settings of a config file, if there is one, under the `layers`.
pub(crate) fn settings(file: Option<PathBuf>, layers: &[Bound<'_, PyDict>]) -> PyResult<Settings> {
    overridden(Settings::read(file.as_deref()).map_err(raised)?, layers)
}
