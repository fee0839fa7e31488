//! OFDM-IDMA: every user is on every subcarrier, told apart only by its chip interleaver.
//!
//! With `c` the middle of a window of `K` samples, a user's part of symbol `m` is
//!
//! ```text
//! exp(j2π·(turns[m] + offset·(n - c)/K)) · IFFT(gains · exp(-j2π·f·slips[m]) · chips[m])[n]
//! ```
//!
//! No one correction suits all users' offsets, so a receiver either bears the inter-carrier
//! interference or rebuilds each user in time and subtracts it.
//!
//! `paper` follows Poveda, Ferré and Grivel, "Frequency synchronization and channel equalization
//! for an OFDM-IDMA uplink system".

mod acquisition;
mod arrays;
mod chain;
mod delays;
mod detection;
mod estimation;
mod format;
mod genie;
mod preamble_search;
mod preamble_spectra;
mod prefix;
mod residual;
mod sage;
mod settings;
mod spkf;
mod spreading;
mod transform;
mod transmitter;
mod values;

pub use acquisition::Acquisition;
pub use detection::{EseDetection, ResynthesisDetection};
pub use estimation::Estimation;
pub use prefix::PrefixRemoval;
pub use settings::Design;
pub use transform::Transform;
pub use values::{Acquired, Estimated, Spectra, Windows};

use super::stage::Catalogue;
use super::{FrameSearch, Knowledge, Layout, Link, Modulator, Waveform};
use crate::Result;
use crate::settings::Section;
use format::Format;
use std::sync::Arc;

pub(crate) fn read(frame: &mut Section, link: &Link) -> Result<Arc<dyn Waveform>> {
    Ok(Arc::new(Idma(Arc::new(Format::read(frame, link)?))))
}

struct Idma(Arc<Format>);

impl Waveform for Idma {
    fn layout(&self) -> &Layout {
        &self.0.layout
    }

    fn modulator(&self) -> Box<dyn Modulator> {
        Box::new(transmitter::Transmitter::new(self.0.clone()))
    }

    fn frame_search(&self) -> Option<Box<dyn FrameSearch>> {
        Some(self.0.chirp?.frame_search(self.0.prefix_samples, self.0.layout.frame_samples))
    }

    fn overlap_search(&self) -> Option<Box<dyn FrameSearch>> {
        Some(self.0.chirp?.overlap_search(self.0.prefix_samples, self.0.layout.frame_samples))
    }

    fn receiver(&self, section: &mut Section, known: Knowledge) -> Result<Box<dyn Catalogue>> {
        Ok(Box::new(Design::read(section, self.0.clone(), known)?))
    }

    /// From the preamble alone, for a user with an unknown channel of its mean power. A receiver
    /// that also learns from the data can pass it.
    fn cfo_bound_subcarriers(&self, snr: f64) -> Option<f64> {
        Some(self.0.offset_information(snr).sqrt().recip())
    }
}
