//! A folder that a run fills with files of its own.

use super::{check_free, is_dash, is_same_place, is_stderr, is_stdout, is_stream};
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
        if is_dash(self.path) {
            return Err(Error::file(
                self.path,
                "standard output is not a folder; write ./- for one of that name",
            ));
        }
        self.earlier_files()?.iter().try_for_each(|path| {
            if is_stream(path) || is_stdout(path) || is_stderr(path) {
                return Err(Error::file(
                    path,
                    "is a pipe, a device or this run's own output, and is in the way",
                ));
            }
            check_free(path, overwrite)
        })
    }

    /// Refuses another output that would pass for one of the folder's own files.
    pub fn check_foreign(&self, output: &Path) -> Result<()> {
        let is_inside = is_same_place(&output.with_file_name("."), self.path);
        if is_inside && output.file_name().and_then(|name| name.to_str()).is_some_and(self.is_ours) {
            return Err(Error::file(output, "is named for two purposes"));
        }
        Ok(())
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
