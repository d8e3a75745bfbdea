//! Writing a model as C.

use std::path::{Path, PathBuf};

use gpssm_export::{CSource, to_c};
use gpssm_model::{Learner, Model, write_atomically};

use crate::failure::Failure;
use crate::stored;

/// Writes `NAME.h` and `NAME.c` in `folder`, and returns their paths. It replaces only files that were exported.
pub fn export_c(
    learner: &Learner,
    model: &Model,
    name: &str,
    folder: &Path,
) -> Result<[PathBuf; 2], Failure> {
    let code = to_c(model, name, stored::period(learner))?;
    let paths = ["h", "c"].map(|kind| folder.join(format!("{name}.{kind}")));
    let is_own = |bytes: Vec<u8>| CSource::is_exported(&String::from_utf8_lossy(&bytes));
    if let Some(other) =
        paths.iter().find(|path| path.exists() && !std::fs::read(path).is_ok_and(is_own))
    {
        return Err(Failure::Input(format!(
            "{} was not exported by gpssm, and would be lost; move it, or choose another folder or name",
            other.display()
        )));
    }
    let failed = |path: &Path, error| format!("{}: cannot write it: {error}", path.display());
    std::fs::create_dir_all(folder).map_err(|error| Failure::Input(failed(folder, error)))?;
    for (path, text) in paths.iter().zip([code.header, code.source]) {
        write_atomically(path, text.as_bytes())
            .map_err(|error| Failure::Other(failed(path, error)))?;
    }
    Ok(paths)
}
