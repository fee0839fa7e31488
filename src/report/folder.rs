//! A folder that a run fills with files of its own.

use crate::recording::check_free;
use crate::{Error, Result};
use std::fs;
use std::path::{Path, PathBuf};

pub struct Folder<'a> {
    pub path: &'a Path,
    /// Whether a name is of the kind that the run writes.
    pub is_ours: fn(&str) -> bool,
}

impl Folder<'_> {
    /// Refuses a folder that holds an earlier run's files, unless they may be overwritten.
    pub fn check(&self, overwrite: bool) -> Result<()> {
        self.earlier_files()?.iter().try_for_each(|path| check_free(path, overwrite))
    }

    /// Makes the folder, and removes an earlier run's files so that none can pass for this run's.
    pub fn prepare(&self, overwrite: bool) -> Result<()> {
        self.check(overwrite)?;
        fs::create_dir_all(self.path).map_err(|cause| Error::file(self.path, cause))?;
        self.earlier_files()?
            .iter()
            .try_for_each(|path| fs::remove_file(path).map_err(|cause| Error::file(path, cause)))
    }

    fn earlier_files(&self) -> Result<Vec<PathBuf>> {
        if !self.path.exists() {
            return Ok(Vec::new());
        }
        if !self.path.is_dir() {
            return Err(Error::file(self.path, "is not a folder"));
        }
        let entries = fs::read_dir(self.path).map_err(|cause| Error::file(self.path, cause))?.flatten();
        Ok(entries
            .filter(|entry| entry.file_name().to_str().is_some_and(self.is_ours))
            .map(|entry| entry.path())
            .collect())
    }
}
