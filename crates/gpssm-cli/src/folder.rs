//! An `--out` folder. gpssm replaces only the files that it wrote there itself.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use gpssm_report::Report;
use gpssm_workflow::Failure;

use crate::earlier::Earlier;
use crate::lock::Lock;
use crate::output::{self, warn};

pub(crate) const MODEL: &str = gpssm_workflow::MODEL_FILE;
pub(crate) const LOG: &str = "log.csv";
pub(crate) const SUMMARY: &str = "summary.json";
pub(crate) const REPORT: &str = "report.html";
/// A CSV file has no room for its maker's name, so this holds the log's length and checksum.
pub(crate) const SEAL: &str = ".log.csv.sum";

pub(crate) struct Folder {
    path: PathBuf,
    /// The files that this command reads.
    inputs: Vec<PathBuf>,
    /// The folders that were made for it, the innermost first.
    made: Vec<PathBuf>,
    lock: Option<Lock>,
}

/// What a plot's file starts with.
fn plot_mark(name: &str) -> String {
    format!("<!-- gpssm plot {name} -->\n")
}

/// The length and the checksum of at most so many of a file's first bytes.
fn checksum(path: &Path, most: u64) -> io::Result<String> {
    let (mut file, mut hasher, mut buffer, mut length) =
        (File::open(path)?.take(most), crc32fast::Hasher::new(), [0; 1 << 14], 0);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(format!("{length} {:08x}", hasher.finalize())),
            count => {
                hasher.update(&buffer[..count]);
                length += count;
            }
        }
    }
}

/// The start of a plain file, as text.
fn opening(path: &Path, most: u64) -> String {
    let mut bytes = Vec::new();
    if path.is_file() {
        let _ = File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

impl Folder {
    /// Fails now, before any work, unless these files can be written there and nothing be lost by it.
    pub(crate) fn claim<'a>(
        path: &Path,
        names: &[&str],
        inputs: impl IntoIterator<Item = &'a PathBuf>,
    ) -> Result<Self, Failure> {
        if let Some(file) =
            path.ancestors().find(|path| path.exists()).filter(|path| !path.is_dir())
        {
            return Err(Failure::Input(format!(
                "--out needs a folder, but {} is a file",
                file.display()
            )));
        }
        let made = path.ancestors().take_while(|path| !path.exists()).map(Path::to_owned).collect();
        let inputs: Vec<&PathBuf> = inputs.into_iter().collect();
        let found = inputs.iter().filter_map(|input| input.canonicalize().ok()).collect();
        let mut folder = Self { path: path.to_owned(), inputs: found, made, lock: None };
        let failed = |path: &Path, error: io::Error| {
            Failure::Input(format!("--out: {} cannot be written: {error}", path.display()))
        };
        let trial = path.join(format!(".gpssm-{}", std::process::id()));
        fs::create_dir_all(path)
            .and_then(|()| fs::write(&trial, "\n").and(fs::remove_file(&trial)))
            .map_err(|error| failed(path, error))?;
        // A run may last, and so may a command that reads a stream.
        let may_last = names.contains(&SUMMARY) || inputs.iter().any(|input| !input.is_file());
        folder.lock =
            names.contains(&MODEL).then(|| Lock::on(&path.join(MODEL), may_last)).transpose()?;
        for (name, file) in
            names.iter().map(|name| (name, path.join(name))).filter(|(_, file)| file.exists())
        {
            let refuse = |why: &str| {
                Failure::Input(format!(
                    "--out: {} {why}, and would be lost; move it, or choose another folder",
                    file.display()
                ))
            };
            if folder.is_input(&file) {
                return Err(refuse("is an input of this command"));
            }
            if file.is_dir() || *name == LOG {
                File::options().append(true).open(&file).map_err(|error| failed(&file, error))?;
            }
            if !folder.is_own(name) {
                return Err(refuse("is not as gpssm wrote it"));
            }
        }
        Ok(folder)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn is_input(&self, file: &Path) -> bool {
        file.canonicalize().is_ok_and(|file| self.inputs.contains(&file))
    }

    fn is_own(&self, name: &str) -> bool {
        let text = opening(&self.file(name), 1 << 20);
        match name {
            _ if text.is_empty() => true,
            MODEL => gpssm_workflow::is_model_file(&self.file(name)),
            REPORT => text.contains("<title>gpssm "),
            SUMMARY => ["\"episodes\"", "\"mean_cost\""].iter().all(|key| text.contains(key)),
            _ => self.is_sealed().unwrap_or_else(|| self.is_released_log(&text)),
        }
    }

    fn is_sealed(&self) -> Option<bool> {
        let seal = fs::read_to_string(self.file(SEAL)).ok()?;
        let (sum, most) = match seal.strip_suffix(" growing") {
            Some(sum) => (sum, sum.split(' ').next()?.parse().ok()?),
            None => (&seal[..], u64::MAX),
        };
        Some(checksum(&self.file(LOG), most).is_ok_and(|found| found == sum))
    }

    /// Release 635b16b left no seal. It wrote a run's log before its report, and a simulation's between
    /// its model and its report.
    fn is_released_log(&self, text: &str) -> bool {
        let [model, log, report] = [MODEL, LOG, REPORT]
            .map(|name| self.file(name).metadata().and_then(|file| file.modified()).ok());
        let page = opening(&self.file(REPORT), 1000);
        let is_run = page.contains("<title>gpssm run<")
            && text.lines().next().is_some_and(|header| header.contains("episode,"));
        let is_simulation =
            page.contains("<title>gpssm training<") && model.is_some() && model <= log;
        !page.contains("name=\"generator\"") && log <= report && (is_run || is_simulation)
    }

    /// Marks the log, as it now stands, as gpssm's own. One that `grows` is known by its start.
    pub(crate) fn seal_log(&self, grows: bool) {
        let sum = checksum(&self.file(LOG), u64::MAX);
        // With no seal, the next command only refuses to replace the log.
        let _ = sum
            .and_then(|sum| fs::write(self.file(SEAL), sum + if grows { " growing" } else { "" }));
    }

    /// Prepares to replace or remove these files, where an earlier command left them and this one does not read them.
    pub(crate) fn earlier(&self, names: &[&'static str]) -> Result<Earlier<'_>, Failure> {
        let is_stale = |name: &&str| {
            self.file(name).is_file() && self.is_own(name) && !self.is_input(&self.file(name))
        };
        Earlier::new(self, names.iter().copied().filter(is_stale).collect())
    }

    /// Release 635b16b left no mark in a plot, but has the same text in its report.
    pub(crate) fn clear_plots(&self) {
        let mut page = None;
        for file in fs::read_dir(self.file("plots"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
        {
            let Some(name) = file.file_name().and_then(|name| name.to_str()?.strip_suffix(".svg"))
            else {
                continue;
            };
            let text = opening(&file, 1 << 24);
            let mut is_shown = || {
                text.len() > 100
                    && page
                        .get_or_insert_with(|| opening(&self.file(REPORT), 1 << 28))
                        .contains(&text)
            };
            if text.starts_with(&plot_mark(name)) || text.starts_with("<svg") && is_shown() {
                let _ = fs::remove_file(&file);
            }
        }
        let _ = fs::remove_dir(self.file("plots"));
    }

    /// It fails if a file of that name is there, which after [`clear_plots`](Self::clear_plots) is the user's.
    fn add_plot(&self, name: &str, svg: &str) -> io::Result<()> {
        fs::create_dir_all(self.file("plots"))?;
        File::create_new(self.file("plots").join(format!("{name}.svg")))?
            .write_all((plot_mark(name) + svg).as_bytes())
    }

    /// Writes the page and its plots, in place of any earlier ones. The results are already saved, so
    /// failing to is only a warning.
    pub(crate) fn publish(&self, report: &Report) {
        self.clear_plots();
        if let Err(failure) = self.write(REPORT, report.html()) {
            return warn(format_args!("there is no report: {failure}"));
        }
        for (name, svg) in report.plots() {
            if let Err(error) = self.add_plot(name, svg) {
                warn(format_args!("the plot {name} is only in the report: {error}"));
            }
        }
    }

    /// Replaces a file atomically.
    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
        let path = self.file(name);
        gpssm_model::write_atomically(&path, bytes.as_ref())
            .map_err(|error| output::unwritable(&path, error))
    }
}

/// A command that wrote nothing leaves no empty folder.
impl Drop for Folder {
    fn drop(&mut self) {
        self.lock = None;
        let _ = self.made.iter().try_for_each(fs::remove_dir);
    }
}
