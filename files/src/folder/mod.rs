//! Writes a set of result files without harm to anything else in their folder.

mod record;
mod staging;
mod version_1;

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use rkopt::{Error, Result};

pub use record::Record;
use staging::Staging;
pub use staging::remove_unfinished;

/// A command that writes results. Each keeps a record of its own, so they can share a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Command {
    Analyze,
    Paper,
    Solve,
}

impl Command {
    fn record_name(self) -> String {
        format!(".written-by-rkopt-{self:?}.json").to_lowercase()
    }
}

/// A folder that takes the results of one run.
///
/// The files gather in a temporary folder, and take their places only on [`commit`](Self::commit).
/// Dropped before that, it leaves the folder as it was.
#[derive(Debug)]
pub struct ResultFolder {
    target: PathBuf,
    command: Command,
    /// With all links resolved.
    inputs: Vec<PathBuf>,
    /// `None` on a rank that goes through the same steps as the one that writes, and keeps nothing.
    staging: Option<Staging>,
    names: BTreeSet<String>,
}

impl ResultFolder {
    /// Call it before the work, so that a folder that cannot be written is found at once.
    #[doc(hidden)]
    pub fn open(target: &Path, command: Command, inputs: &[PathBuf]) -> Result<Self> {
        let staging = fs::create_dir_all(target).and_then(|()| Staging::new(target));
        let staging = staging.map_err(|cause| {
            Error::unsupported(format!("cannot write to {}: {cause}", target.display()))
        })?;
        let inputs = inputs.iter().filter_map(|input| input.canonicalize().ok()).collect();
        Ok(Self {
            target: target.into(),
            command,
            inputs,
            staging: Some(staging),
            names: BTreeSet::new(),
        })
    }

    pub(crate) fn unwritten(target: &Path, command: Command) -> Self {
        Self {
            target: target.into(),
            command,
            inputs: Vec::new(),
            staging: None,
            names: BTreeSet::new(),
        }
    }

    /// Fails if a result of this name would take the place of an input or of a folder.
    #[doc(hidden)]
    pub fn claim(&self, name: &str) -> Result<()> {
        let path = self.target.join(name);
        if self.is_input(name) {
            return Err(Error::unsupported(format!(
                "{} is an input, and a result would overwrite it. Rename it, or choose another \
                 folder for the results",
                path.display()
            )));
        }
        if path.is_dir() {
            return Err(self.failure(name, io::ErrorKind::IsADirectory.into()));
        }
        Ok(())
    }

    /// Whether one of the results written so far will take the place of this file.
    #[doc(hidden)]
    pub fn replaces(&self, file: &Path) -> bool {
        let folder = file.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref());
        let mut names = self.names.iter().cloned().chain([self.command.record_name()]);
        folder.canonicalize().ok() == self.target.canonicalize().ok()
            && names.any(|name| file.file_name().is_some_and(|own| own.eq_ignore_ascii_case(name)))
    }

    pub(crate) fn create(&mut self, name: &str) -> io::Result<Box<dyn Write>> {
        let Some(staging) = &self.staging else { return Ok(Box::new(io::sink())) };
        self.names.insert(name.into());
        Ok(Box::new(staging.create(name)?))
    }

    pub(crate) fn write(
        &mut self,
        name: &str,
        content: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let written = self.create(name).and_then(|file| {
            let mut writer = BufWriter::new(file);
            content(&mut writer)?;
            writer.flush()
        });
        written.map_err(|cause| self.failure(name, cause))
    }

    #[doc(hidden)]
    pub fn write_text(&mut self, name: &str, text: &str) -> Result<()> {
        self.write(name, |out| out.write_all(text.as_bytes()))
    }

    /// Moves the files to their places, and removes those that an earlier run recorded and nobody
    /// has changed since. Any other file in the way is kept under a new name.
    ///
    /// Returns a warning for each such file, and for results that no run has recorded.
    pub fn commit(self) -> Result<Vec<String>> {
        let Some(staged) = self.staging.as_ref().map(Staging::path) else { return Ok(Vec::new()) };
        let _alone = staging::lock_folder(&self.target);
        self.names.iter().try_for_each(|name| self.claim(name))?;
        let written = Record::of_files(staged, &self.names);
        let written = written.map_err(|cause| self.failure("", cause))?;
        let (own, replaceable) = self.earlier_results();

        let _uninterrupted = staging::hold_off_endings();
        let mut warnings = Vec::new();
        for name in self.names.iter().filter(|name| !replaceable.contains(*name)) {
            warnings.extend(self.set_aside(name).map_err(|cause| self.failure(name, cause))?);
        }
        // If the run is killed from here on, the next one still knows every file.
        self.put_record(staged, &own.joined(&written))?;
        for name in own.names().filter(|name| !self.names.contains(*name)) {
            fs::remove_file(self.target.join(name)).map_err(|cause| self.failure(name, cause))?;
        }
        self.names.iter().try_for_each(|name| self.put_in_place(staged, name))?;
        self.put_record(staged, &written)?;

        let is_left =
            |name: &&String| !self.names.contains(*name) && self.target.join(name).exists();
        let left: Vec<&str> = replaceable.iter().filter(is_left).map(String::as_str).collect();
        if !left.is_empty() {
            warnings.push(format!(
                "{} still holds {} from an earlier run that kept no record of its files",
                self.target.display(),
                left.join(", ")
            ));
        }
        Ok(warnings)
    }

    /// The files that may be removed, and the names of all that may be replaced.
    fn earlier_results(&self) -> (Record, BTreeSet<String>) {
        let (mut own, mut replaceable) =
            match Record::read(&self.target.join(self.command.record_name())) {
                Some(record) => (record.unchanged_in(&self.target), BTreeSet::new()),
                None => version_1::results(&self.target, self.command),
            };
        own.retain(|name| !self.is_input(name));
        replaceable.extend(own.names().map(String::from));
        (own, replaceable)
    }

    fn is_input(&self, name: &str) -> bool {
        self.target.join(name).canonicalize().is_ok_and(|path| self.inputs.contains(&path))
    }

    /// Renames `state.csv` to `state.kept-1.csv`, if it exists.
    fn set_aside(&self, name: &str) -> io::Result<Option<String>> {
        let exists = |path: &Path| path.symlink_metadata().is_ok();
        let path = self.target.join(name);
        if !exists(&path) {
            return Ok(None);
        }
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        let mut candidates =
            (1..u32::MAX).map(|n| path.with_extension(format!("kept-{n}.{extension}")));
        let kept = candidates.find(|path| !exists(path)).ok_or(io::ErrorKind::AlreadyExists)?;
        fs::rename(&path, &kept)?;
        Ok(Some(format!(
            "{} is no recorded result or has changed since, so it is kept as {}",
            path.display(),
            kept.display()
        )))
    }

    fn put_record(&self, staged: &Path, record: &Record) -> Result<()> {
        let name = self.command.record_name();
        fs::write(staged.join(&name), record.to_string())
            .map_err(|cause| self.failure(&name, cause))?;
        self.put_in_place(staged, &name)
    }

    fn put_in_place(&self, staged: &Path, name: &str) -> Result<()> {
        fs::rename(staged.join(name), self.target.join(name))
            .map_err(|cause| self.failure(name, cause))
    }

    pub(crate) fn failure(&self, name: &str, cause: io::Error) -> Error {
        let file = self.target.join(name).display().to_string();
        Error::NotWritten { file, cause: cause.to_string() }
    }
}
