//! Where a transfer's bytes are kept.

use crate::files::describe;
use crate::{Error, Result};
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

/// Without a file, so many packets of a transfer can be told from others with their numbers.
const MAX_DIGESTS: usize = 1 << 14;

pub enum Store {
    /// Closed while the user's packets go elsewhere.
    File { path: PathBuf, open: Option<File> },
    /// By offset, for a run that only checks transfers.
    Digests(HashMap<u64, u32>),
}

impl Store {
    pub fn create(path: Option<PathBuf>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::Digests(HashMap::new())) };
        let file = File::create_new(&path).map_err(|cause| Error::file(&path, describe(&cause)))?;
        Ok(Self::File { path, open: Some(file) })
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::File { path, .. } => Some(path),
            Self::Digests(_) => None,
        }
    }

    pub fn write(&mut self, offset: u64, payload: &[u8]) -> Result<()> {
        match self {
            Self::File { path, open } => at(path, open, offset)
                .and_then(|file| file.write_all(payload))
                .map_err(|cause| Error::file(path, describe(&cause))),
            Self::Digests(digests) => {
                if digests.len() < MAX_DIGESTS {
                    digests.insert(offset, crc32fast::hash(payload));
                }
                Ok(())
            }
        }
    }

    /// Whether what was written at `offset` is `payload`. A file that the user has taken away is not.
    pub fn holds(&mut self, offset: u64, payload: &[u8]) -> bool {
        match self {
            Self::File { path, open } => {
                let mut written = vec![0; payload.len()];
                at(path, open, offset).and_then(|file| file.read_exact(&mut written)).is_ok()
                    && written == payload
            }
            Self::Digests(digests) => digests.get(&offset).is_none_or(|&crc| crc == crc32fast::hash(payload)),
        }
    }

    /// Gives the file's descriptor back until it is needed again.
    pub fn rest(&mut self) {
        if let Self::File { open, .. } = self {
            *open = None;
        }
    }
}

fn at<'a>(path: &Path, open: &'a mut Option<File>, offset: u64) -> io::Result<&'a mut File> {
    let file = match open {
        Some(file) => file,
        None => open.insert(File::options().read(true).write(true).open(path)?),
    };
    file.seek(SeekFrom::Start(offset))?;
    Ok(file)
}
