//! The checks on an output's name, and the two ways to write one: as a stream, or all at once.

use super::{describe, in_use, is_dash, is_stderr, is_stdout, is_stream};
use crate::{Error, Result};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

/// Refuses a name that is in use, or that is taken unless the user asked to overwrite it.
/// `-` is standard output.
pub fn check_free(path: &Path, overwrite: bool) -> Result<()> {
    check(path, overwrite, "give --force to overwrite it")
}

fn check(path: &Path, overwrite: bool, advice: &str) -> Result<()> {
    if let Some(objection) = in_use::objection(path) {
        Err(Error::file(path, objection))
    } else if is_stdout(path) || is_stream(path) {
        Ok(())
    } else if path.is_dir() {
        Err(Error::file(path, "is a folder; name a file"))
    } else if !overwrite && path.symlink_metadata().is_ok() {
        Err(Error::file(path, format!("already exists; {advice}")))
    } else {
        Ok(())
    }
}

/// Refuses, before any work, a name that [`replace`] could not or must not write.
pub fn check_writable(path: &Path, overwrite: bool, advice: &str) -> Result<()> {
    if is_dash(path) {
        return Err(Error::file(path, "standard output carries the results; name a file or a pipe"));
    }
    check(path, overwrite, advice)?;
    if is_stdout(path) || is_stderr(path) || is_stream(path) {
        return Ok(());
    }
    Replacement::begin(path).map(drop).map_err(|cause| Error::file(path, describe(&cause)))
}

/// Opens an empty file, or a stream, for writing.
pub fn create(path: &Path, overwrite: bool) -> Result<File> {
    check_free(path, overwrite)?;
    let created = if overwrite || is_stream(path) { File::create(path) } else { File::create_new(path) };
    created.map_err(|cause| Error::file(path, describe(&cause)))
}

/// Writes the whole file or leaves the old one, wherever the program is stopped. A stream is written to.
pub fn replace(path: &Path, content: &str) -> Result<()> {
    let written = if is_stdout(path) {
        io::stdout().write_all(content.as_bytes())
    } else if is_stderr(path) {
        io::stderr().write_all(content.as_bytes())
    } else if is_stream(path) {
        fs::write(path, content)
    } else {
        Replacement::begin(path).and_then(|mut draft| {
            draft.contents.write_all(content.as_bytes())?;
            draft.commit()
        })
    };
    written.map_err(|cause| Error::file(path, describe(&cause)))
}

/// A file's next contents, which take its place all at once or not at all.
pub struct Replacement {
    target: PathBuf,
    draft: PathBuf,
    pub contents: BufWriter<File>,
}

impl Replacement {
    /// Starts a draft beside `path`, or beside the file that `path` links to.
    pub fn begin(path: &Path) -> io::Result<Self> {
        let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let mut attempt = 0;
        let (draft, file) = loop {
            let draft = target.with_file_name(format!(".tutti-{}-{attempt}.tmp", std::process::id()));
            match File::create_new(&draft) {
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => attempt += 1,
                created => break (draft, created?),
            }
        };
        if let Ok(status) = target.metadata() {
            // FAT and some network file systems have no permissions to keep.
            file.set_permissions(status.permissions()).ok();
        }
        Ok(Self { target, draft, contents: BufWriter::new(file) })
    }

    /// Waits until the draft is on the disk, so that a power cut cannot lose both versions.
    pub fn sync(&mut self) -> io::Result<()> {
        self.contents.flush()?;
        self.contents.get_ref().sync_all()
    }

    /// Puts the draft in the file's place.
    pub fn commit(mut self) -> io::Result<()> {
        self.contents.flush()?;
        fs::rename(&self.draft, &self.target)?;
        self.draft.clear();
        Ok(())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if !self.draft.as_os_str().is_empty() {
            fs::remove_file(&self.draft).ok();
        }
    }
}
