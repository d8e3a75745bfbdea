//! The native half of the Python package: each call hands its arguments to `gpssm-workflow`.

// An extension cannot be linked into a test binary.
#![cfg(not(test))]

mod arguments;
mod controller;
mod fork;
mod model;
mod work;

use pyo3::prelude::*;

/// Runs the command line, and returns its exit code.
#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| gpssm_cli::main(arguments))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<arguments::Log>()?;
    module.add_class::<controller::Controller>()?;
    module.add_class::<model::Model>()?;
    module.add_function(wrap_pyfunction!(arguments::named_columns, module)?)?;
    module.add_function(wrap_pyfunction!(fork::note_fork, module)?)?;
    module.add_function(wrap_pyfunction!(command, module)?)
}
