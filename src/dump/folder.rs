//! The folder of a dump, which never mixes two runs' files.

use super::npy::{Element, Npy};
use super::table::Table;
use crate::{Error, Result, files};
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

const FIXED_NAMES: [&str; 9] = [
    "dump.json",
    "packets.csv",
    "llr.npy",
    "symbols.npy",
    "channel.npy",
    "frequencies_hz.npy",
    "truth.csv",
    "truth_bits.npy",
    "truth_channel.npy",
];
pub const TAP_PREFIX: &str = "tap.";
pub const TRAJECTORY_PREFIX: &str = "trajectory.";

pub struct Folder(PathBuf);

fn belongs_to_a_dump(name: &str) -> bool {
    let is_array = [TAP_PREFIX, TRAJECTORY_PREFIX].iter().any(|prefix| name.starts_with(prefix));
    FIXED_NAMES.contains(&name) || (is_array && name.ends_with(".npy"))
}

/// The place of a dump among a user's other files.
pub fn place(path: &Path) -> files::Folder<'_> {
    files::Folder { path, is_ours: belongs_to_a_dump }
}

impl Folder {
    /// Creates the folder. An earlier dump in it is refused, or with `overwrite` removed.
    pub fn prepare(path: &Path, overwrite: bool) -> Result<Self> {
        place(path).prepare(overwrite)?;
        Ok(Self(path.to_owned()))
    }

    pub fn npy<T: Element>(&self, stem: &str) -> Result<Npy<T>> {
        let (path, file) = self.create(&format!("{stem}.npy"))?;
        Npy::new(path, file)
    }

    pub fn table(&self, name: &str, columns: &[&str]) -> Result<Table> {
        let (path, file) = self.create(name)?;
        Table::new(path, file, columns)
    }

    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        let (path, mut file) = self.create(name)?;
        file.write_all(text.as_bytes()).map_err(|cause| Error::file(path, cause))
    }

    fn create(&self, name: &str) -> Result<(PathBuf, File)> {
        let path = self.0.join(name);
        let file = File::create_new(&path).map_err(|cause| Error::file(&path, cause))?;
        Ok((path, file))
    }
}
