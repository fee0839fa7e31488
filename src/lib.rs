//! A real-time receiver for multi-user multicarrier uplinks.

mod error;
mod radio;
mod recording;
mod settings;
mod stream;

pub use error::{Error, Result};
