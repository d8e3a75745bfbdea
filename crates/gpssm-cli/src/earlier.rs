//! An earlier command's results in an `--out` folder. A model or a log is never lost: they go to `earlier/N`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use gpssm_workflow::{Failure, Listener};

use crate::folder::{Folder, LOG, MODEL, REPORT, SEAL};
use crate::output::{say, unwritable};

/// Files that are about to be replaced. If this is dropped with none of them touched, it leaves no trace.
pub(crate) struct Earlier<'a> {
    folder: &'a Folder,
    names: Vec<&'static str>,
    /// Where they go. There is no such place if they are only reports.
    place: Option<PathBuf>,
}

/// Makes the folder in `parent` whose number follows those that are there.
fn next_folder(parent: &Path) -> io::Result<PathBuf> {
    fs::create_dir_all(parent)?;
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse::<u32>().ok();
    let last = fs::read_dir(parent)?.flatten().filter_map(number).max().unwrap_or(0);
    let place = parent.join((u64::from(last) + 1).to_string());
    fs::create_dir(&place).map(|()| place)
}

impl<'a> Earlier<'a> {
    /// The model is copied at once, since a checkpoint may replace it at any time.
    pub(crate) fn new(folder: &'a Folder, names: Vec<&'static str>) -> Result<Self, Failure> {
        let parent = folder.file("earlier");
        let is_precious = names.contains(&MODEL) || names.contains(&LOG);
        let place = is_precious.then(|| next_folder(&parent)).transpose();
        let place = place.map_err(|error| unwritable(&parent, error))?;
        if let Some(copy) =
            place.as_ref().filter(|_| names.contains(&MODEL)).map(|at| at.join(MODEL))
        {
            fs::copy(folder.file(MODEL), &copy).map_err(|error| unwritable(&copy, error))?;
            // The copy is on disk before the model is replaced. Not every system can be asked.
            let _ = fs::File::open(&copy).and_then(|file| file.sync_all());
        }
        Ok(Self { folder, names, place })
    }

    /// Clears the way for the new results. The model's own file stays, for a save to replace.
    pub(crate) fn move_aside(mut self, listener: &dyn Listener) -> Result<(), Failure> {
        let (folder, place) = (self.folder, self.place.take());
        if self.names.contains(&REPORT) {
            folder.clear_plots();
        }
        let seal = (self.names.contains(&LOG) && folder.file(SEAL).exists()).then_some(SEAL);
        for name in self.names.iter().copied().filter(|&name| name != MODEL).chain(seal) {
            let file = folder.file(name);
            let moved = match &place {
                Some(place) => fs::rename(&file, place.join(name)),
                None => fs::remove_file(&file),
            };
            moved.map_err(|error| unwritable(&file, error))?;
        }
        if let Some(place) = place {
            listener.note(&format!(
                "moved the earlier {} to {}",
                self.names.join(", "),
                place.display()
            ));
        }
        Ok(())
    }
}

impl Drop for Earlier<'_> {
    fn drop(&mut self) {
        let Some(place) = &self.place else { return };
        let copy = place.join(MODEL);
        if copy.exists() && fs::read(&copy).ok() != fs::read(self.folder.file(MODEL)).ok() {
            return say(format_args!("moved the earlier {MODEL} to {}", place.display()));
        }
        let _ = fs::remove_file(copy);
        let _ = place.ancestors().take(2).try_for_each(fs::remove_dir);
    }
}
