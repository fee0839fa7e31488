//! A CSV file of numbers that grows by rows.

use super::Growing;
use crate::{Error, Result};
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

pub struct Table {
    path: PathBuf,
    file: File,
    uncommitted: String,
}

/// Empty where there is no value.
pub fn cell(value: Option<impl ToString>) -> String {
    value.map_or(String::new(), |value| value.to_string())
}

impl Table {
    /// `file` is new and empty; `path` is for errors.
    pub fn new(path: PathBuf, file: File, columns: &[&str]) -> Result<Self> {
        let mut table = Self { path, file, uncommitted: columns.join(",") + "\n" };
        table.commit()?;
        Ok(table)
    }

    pub fn push(&mut self, cells: &[String]) {
        self.uncommitted += &(cells.join(",") + "\n");
    }
}

impl Growing for Table {
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.uncommitted);
        self.file.write_all(rows.as_bytes()).map_err(|cause| Error::file(&self.path, cause))
    }
}
