//! The files that this run reads, and those that another tutti is reading.

use super::identity::{is_same_file, is_stdin};
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The inputs so far. None in a library, whose process is not one run.
type Noted = Option<Vec<PathBuf>>;

static NOTED: Mutex<Noted> = Mutex::new(None);

const IS_INPUT: &str = "is being read by this run, so not even --force overwrites it; write to another file";

fn noted() -> MutexGuard<'static, Noted> {
    NOTED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Declares that the process is one run, whose files are remembered from now on.
pub fn start_noting() {
    noted().get_or_insert_default();
}

/// No output of this run may take the place of `path`.
pub fn note_input(path: &Path) {
    noted().iter_mut().for_each(|files| files.push(path.to_owned()));
}

/// Keeps any tutti from overwriting `file` while it is open, where locks work.
pub fn protect(file: &File) {
    file.try_lock_shared().ok();
}

/// Why `output` must not be written, whatever the flags say.
pub(super) fn objection(output: &Path) -> Option<&'static str> {
    let is_input =
        |inputs: &Vec<PathBuf>| is_stdin(output) || inputs.iter().any(|input| is_same_file(output, input));
    if noted().as_ref().is_some_and(is_input) {
        return Some(IS_INPUT);
    }
    is_locked(output).then_some("is being read; write to another file")
}

fn is_locked(path: &Path) -> bool {
    path.is_file()
        && File::open(path).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
}
