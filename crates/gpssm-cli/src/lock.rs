//! One command at a time may change a model.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use gpssm_workflow::Failure;

use crate::output::say;

/// How long a command that may never end is waited for. Any other is waited for until it does.
const PATIENCE: Duration = Duration::from_secs(10);

/// It is on a file beside the model, since each save replaces the model's own.
pub(crate) struct Lock {
    path: PathBuf,
    file: File,
}

impl Lock {
    /// A holder that `may_last`, such as one that follows a stream, says so by writing to the lock.
    pub(crate) fn on(model: &Path, may_last: bool) -> Result<Self, Failure> {
        let real = model.canonicalize().unwrap_or(model.to_owned());
        let path = real
            .with_file_name(format!(".{}.lock", real.file_name().unwrap_or_default().display()));
        let (began, mut has_told) = (Instant::now(), false);
        loop {
            // Another user's lock file may only be readable, which is enough.
            let file = File::options()
                .write(true)
                .truncate(false)
                .create(true)
                .open(&path)
                .or_else(|error| File::open(&path).map_err(|_| error));
            let file = file.map_err(|error| {
                Failure::Input(format!(
                    "{}: its folder cannot be written: {error}",
                    model.display()
                ))
            })?;
            match file.try_lock() {
                Ok(()) if is_at(&file, &path) => {
                    let _ = file.set_len(may_last.into());
                    return Ok(Self { path, file });
                }
                // The file system has no locks.
                Err(TryLockError::Error(_)) => return Ok(Self { path, file }),
                _ if began.elapsed() > PATIENCE
                    && file.metadata().is_ok_and(|lock| lock.len() > 0) =>
                {
                    return Err(Failure::Other(format!(
                        "{}: another gpssm command is changing it, so this one did nothing; run it again later, or with another --out",
                        model.display()
                    )));
                }
                _ if !std::mem::replace(&mut has_told, true) => say(format_args!(
                    "waiting for another gpssm command to finish with {}",
                    model.display()
                )),
                _ => std::thread::sleep(Duration::from_millis(20)),
            }
        }
    }
}

/// Whether `file` is still there, and was not removed by the command that held it before.
#[cfg(unix)]
fn is_at(file: &File, path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((file.metadata(), path.metadata()), (Ok(own), Ok(named)) if own.ino() == named.ino())
}

#[cfg(not(unix))]
fn is_at(_: &File, _: &Path) -> bool {
    true
}

impl Drop for Lock {
    fn drop(&mut self) {
        if cfg!(unix) {
            let _ = std::fs::remove_file(&self.path);
        }
        let _ = self.file.unlock();
    }
}
