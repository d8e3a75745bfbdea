//! Replacing a file so that it is always whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// The file that `path` leads to, which need not exist yet.
fn followed(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..40 {
        let Ok(target) = path.read_link() else { return Ok(path) };
        path = path.with_file_name("").join(target);
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

/// Writes `bytes` beside `path` and then renames them onto it, so that a crash or a full disk leaves
/// any earlier file whole. That file's permissions stay, a symbolic link is followed, and missing
/// folders are made.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = followed(path)?;
    let earlier = path.metadata().ok();
    if earlier.as_ref().is_some_and(|earlier| !earlier.is_file()) {
        // A device or a pipe must not be replaced by a file.
        return fs::write(path, bytes);
    }
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    // Opened as any other file is, so that it gets the usual permissions and not private ones.
    let mut file = tempfile::Builder::new()
        .prefix(".gpssm-")
        .make_in(folder, |path| File::create_new(path))?;
    if let Some(earlier) = earlier {
        // Only root may give a file away, and some file systems have no modes.
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            let _ = fchown(file.as_file(), Some(earlier.uid()), Some(earlier.gid()))
                .or_else(|_| fchown(file.as_file(), None, Some(earlier.gid())));
        }
        let _ = file.as_file().set_permissions(earlier.permissions());
    }
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(&path).map_err(|error| error.error)?;
    // The new name lasts through a power cut only once its folder is on disk. Not every system can be asked.
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => Err(error),
        _ => Ok(()),
    }
}
