//! Writes a set of result files so that a failed run leaves the earlier ones whole.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tempfile::TempDir;

use crate::failure::{Failure, Result};

/// The temporary folder. Whoever holds the lock is not cut short by Ctrl-C.
fn staging_in_use() -> MutexGuard<'static, Option<PathBuf>> {
    static PATH: Mutex<Option<PathBuf>> = Mutex::new(None);
    PATH.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Makes Ctrl-C remove the unfinished files and exit with the shell's status for it.
pub fn clean_up_on_interrupt() {
    // Without the handler, Ctrl-C still ends the program and earlier results stay whole.
    let _ = ctrlc::set_handler(|| {
        let staging = staging_in_use();
        let _ = staging.as_ref().map(fs::remove_dir_all);
        crate::console::note("interrupted");
        std::process::exit(130);
    });
}

/// Files gather in a temporary folder, and move to their places only when all are complete.
pub struct Folder {
    target: PathBuf,
    staging: TempDir,
    names: Vec<String>,
    stale: Vec<String>,
}

impl Folder {
    /// Call it before the work, so that a folder that cannot be written is found at once.
    pub fn new(target: &Path) -> Result<Self> {
        let mut in_use = staging_in_use();
        let staging = fs::create_dir_all(target)
            .and_then(|()| TempDir::with_prefix_in(".rkopt-", target))
            .map_err(|cause| {
                Failure::BadInput(format!("cannot write to {}: {cause}", target.display()))
            })?;
        *in_use = Some(staging.path().into());
        Ok(Self { target: target.into(), staging, names: Vec::new(), stale: Vec::new() })
    }

    pub fn create(&mut self, name: &str) -> io::Result<File> {
        let _uninterrupted = staging_in_use();
        self.names.push(name.into());
        File::create(self.staging.path().join(name))
    }

    pub fn write(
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

    pub fn write_text(&mut self, name: &str, text: &str) -> Result<()> {
        self.write(name, |out| out.write_all(text.as_bytes()))
    }

    /// Whether an earlier run left this file.
    pub fn holds(&self, name: &str) -> bool {
        self.target.join(name).exists()
    }

    /// Removes a file of an earlier run that would not match the new ones.
    pub fn remove(&mut self, name: &str) {
        self.stale.push(name.into());
    }

    pub fn commit(self) -> Result<()> {
        let _uninterrupted = staging_in_use();
        if let Some(name) = self.names.iter().find(|name| self.target.join(name).is_dir()) {
            return Err(self.failure(name, io::ErrorKind::IsADirectory.into()));
        }
        for name in &self.stale {
            // Most often there is no such file.
            let _ = fs::remove_file(self.target.join(name));
        }
        self.names.iter().try_for_each(|name| {
            fs::rename(self.staging.path().join(name), self.target.join(name))
                .map_err(|cause| self.failure(name, cause))
        })
    }

    pub fn failure(&self, name: &str, cause: io::Error) -> Failure {
        Failure::Write(self.target.join(name).display().to_string(), cause)
    }
}
