//! A real-time receiver for multi-user multicarrier uplinks.

mod dsp;
mod error;
mod link;
mod radio;
mod recording;
mod settings;
mod stream;

pub use error::{Error, Result};
