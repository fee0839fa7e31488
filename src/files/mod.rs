//! Creating and replacing files so that nothing is lost by accident.
//!
//! Every output passes [`check_free`], which knows files by what they are and not by their names.

mod folder;
mod identity;
mod in_use;
mod output;

pub use folder::Folder;
pub use identity::{is_dash, is_same_place, is_stderr, is_stdout, is_stream, stdin_file};
pub use in_use::{note_input, protect, start_noting};
pub use output::{Replacement, check_free, check_writable, create, replace};

use std::io::{self, ErrorKind};

/// An I/O error in words, without its number where the words are plain.
pub fn describe(cause: &io::Error) -> String {
    match cause.kind() {
        ErrorKind::NotFound => "no such file or folder".into(),
        ErrorKind::BrokenPipe => "the program reading the pipe has closed it".into(),
        _ => cause.to_string(),
    }
}
