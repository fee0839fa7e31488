//! Interleaved OFDMA: each user has every `combs`-th subcarrier, and its own carrier offset.
//!
//! With `θ` a user's first subcarrier plus its offset, and `M = fft_size / combs`, its part of a
//! symbol is `exp(j2πθn/fft_size)` times a signal of period `M`. The symbol, laid out in `combs`
//! rows of `M`, is therefore a small matrix times one row per user, and no receiver here needs a
//! matrix larger than users × users.
//!
//! `paper` follows Poveda, Ferré and Grivel, "Estimation aveugle itérative par filtrage H∞ des
//! décalages Doppler d'un système OFDMA entrelacé en liaison montante".

mod acquisition;
mod arrays;
mod blanking;
mod care;
mod chain;
mod channel_tracker;
mod combs;
mod demapper;
mod detection;
mod exact_mmse;
mod fit;
mod format;
mod grid_start;
mod hits;
mod mixture;
mod offset_filter;
mod preamble_fit;
mod preamble_search;
mod prefix;
mod relock;
mod residual;
mod retry;
mod rows;
mod scrubber;
mod settings;
mod soft_detector;
mod successive;
mod tracker;
mod transmitter;
mod values;

pub use acquisition::Acquisition;
pub use detection::Detection;
pub use prefix::PrefixRemoval;
pub use retry::Retry;
pub use settings::Design;
pub use values::{Acquired, Expected, Windows};

use super::stage::Catalogue;
use super::{FrameSearch, Knowledge, Layout, Link, Modulator, Waveform};
use crate::Result;
use crate::settings::Section;
use format::Format;
use std::f64::consts::TAU;
use std::sync::Arc;

pub(crate) fn read(frame: &mut Section, link: &Link) -> Result<Arc<dyn Waveform>> {
    Ok(Arc::new(Ofdma(Arc::new(Format::read(frame, link)?))))
}

struct Ofdma(Arc<Format>);

impl Waveform for Ofdma {
    fn layout(&self) -> &Layout {
        &self.0.layout
    }

    fn modulator(&self) -> Box<dyn Modulator> {
        Box::new(transmitter::Transmitter::new(self.0.clone()))
    }

    fn frame_search(&self) -> Option<Box<dyn FrameSearch>> {
        Some(self.0.chirp?.frame_search(self.0.prefix_samples, self.0.layout.frame_samples))
    }

    fn receiver(&self, section: &mut Section, known: Knowledge) -> Result<Box<dyn Catalogue>> {
        Ok(Box::new(Design::read(section, self.0.clone(), known)?))
    }

    /// For a user alone, with known symbols and a channel of its mean power.
    fn cfo_bound_subcarriers(&self, snr: f64) -> Option<f64> {
        let format = &self.0;
        let per_symbol = 2.0 * snr * format.carriers as f64 * TAU * TAU;
        let information = if format.link.known >= Knowledge::Channel {
            // The phase is known at each symbol's first sample.
            per_symbol / 3.0 * format.symbols as f64
        } else {
            let span = (format.layout.frame_samples - format.sync_samples()) as f64 / format.fft_size as f64;
            per_symbol * span * span / 12.0 * (format.symbols + format.preamble_symbols) as f64
        };
        Some(information.sqrt().recip())
    }
}
