//! Creating and replacing files so that nothing is lost by accident.

use super::bytes::describe;
use crate::{Error, Result};
use std::fs::{self, File, TryLockError};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

/// Whether `path` is a FIFO or a device, where writing destroys nothing.
pub fn is_stream(path: &Path) -> bool {
    path.metadata().is_ok_and(|status| !status.is_file() && !status.is_dir())
}

/// Refuses a name that is taken, unless the user asked to overwrite it.
pub fn check_free(path: &Path, overwrite: bool) -> Result<()> {
    if path.is_dir() {
        Err(Error::file(path, "is a folder; name a file"))
    } else if !overwrite && path.symlink_metadata().is_ok() && !is_stream(path) {
        Err(Error::file(path, "already exists; give --force to overwrite it"))
    } else if is_being_read(path) {
        Err(Error::file(path, "is being read; write to another file"))
    } else {
        Ok(())
    }
}

/// Keeps tutti from overwriting `file` while it is open, under whatever name, where locks work.
pub fn protect(file: &File) {
    file.try_lock_shared().ok();
}

fn is_being_read(path: &Path) -> bool {
    path.is_file()
        && File::open(path).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
}

/// Opens an empty file, or a stream, for writing.
pub fn create(path: &Path, overwrite: bool) -> Result<File> {
    check_free(path, overwrite)?;
    let created = if overwrite || is_stream(path) { File::create(path) } else { File::create_new(path) };
    created.map_err(|cause| Error::file(path, describe(&cause)))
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
