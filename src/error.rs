//! The one error type. Every message is a single line that names the cause.

use std::fmt::Display;
use std::path::{Path, PathBuf};

/// A result whose error is tutti's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation was refused or failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A key of a flowgraph or radio profile, or a flag, has an unusable value.
    #[error("{key}: {problem}")]
    #[non_exhaustive]
    Setting {
        /// The dotted key, or the flag.
        key: String,
        /// What is wrong, and what is allowed.
        problem: String,
    },
    /// A file cannot be read, written or understood.
    #[error("{}: {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// The file as the user named it.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// A radio is missing, refused a setting or stopped streaming.
    #[error("radio: {0}")]
    Radio(String),
    /// The run itself could not start or go on.
    #[error("{0}")]
    Run(String),
}

impl Error {
    pub(crate) fn setting(key: impl Into<String>, problem: impl Display) -> Self {
        Self::Setting { key: key.into(), problem: problem.to_string() }
    }

    pub(crate) fn file(path: impl AsRef<Path>, problem: impl Display) -> Self {
        Self::File { path: path.as_ref().to_owned(), problem: problem.to_string() }
    }
}
