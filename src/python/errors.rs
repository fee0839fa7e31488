//! From tutti's errors to Python's exceptions.

use crate::Error;
use pyo3::prelude::*;

// Declared in Python, where a class may have two bases.
pyo3::import_exception!(tutti._errors, SettingError);
pyo3::import_exception!(tutti._errors, FileError);
pyo3::import_exception!(tutti._errors, RunError);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Setting { .. } => SettingError::new_err(message),
            Error::File { .. } => FileError::new_err(message),
            _ => RunError::new_err(message),
        }
    }
}

/// Runs `step` without the GIL until it returns false, and lets Ctrl-C in between.
pub fn interruptible(py: Python<'_>, mut step: impl FnMut() -> crate::Result<bool> + Send) -> PyResult<()> {
    while py.detach(&mut step)? {
        py.check_signals()?;
    }
    Ok(())
}
