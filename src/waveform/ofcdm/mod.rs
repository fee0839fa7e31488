//! OFCDM: users share every subcarrier and differ by Walsh-Hadamard codes across frequency.
//!
//! In time-division duplex a terminal has just heard its own channel `h`, and weights its chips by
//! `conj(w)` so that they arrive in phase. One group of chips then reaches the base station as
//! `r = Σ a_k ∘ c_k · d_k + noise`, with `c_k` a code, `d_k` a symbol and `a_k = h_k ∘ conj(w_k)`.
//! The `a_k` start real and nearly flat, which keeps the codes nearly orthogonal, and drift apart
//! as the channels age.
//!
//! `paper` follows Mottier and Castelain, "Channel Pre- and Post-Equalization in Uplink OFCDM
//! Systems with Mobility".

mod acquisition;
mod alignment;
mod arrays;
mod cancellation;
mod carrier_smoother;
mod cells;
mod chain;
mod despreader;
mod downlink;
mod format;
mod linear;
mod locks;
mod pre_equaliser;
mod prefix;
mod removal;
mod retry;
mod settings;
mod soft_output;
mod transform;
mod transmitter;
mod values;

pub use acquisition::Acquisition;
pub use alignment::Alignment;
pub use cancellation::Cancellation;
pub use linear::LinearDetection;
pub use prefix::PrefixRemoval;
pub use retry::Retry;
pub use settings::Design;
pub use transform::Transform;
pub use values::{Acquired, Aligned, Spectra, Windows};

use super::front_end::OwnSignal;
use super::stage::Catalogue;
use super::{FrameSearch, Knowledge, Layout, Link, Modulator, Waveform};
use crate::Result;
use crate::settings::Section;
use format::Format;
use std::sync::Arc;

pub(crate) fn read(frame: &mut Section, link: &Link) -> Result<Arc<dyn Waveform>> {
    Ok(Arc::new(Ofcdm(Arc::new(Format::read(frame, link)?))))
}

struct Ofcdm(Arc<Format>);

impl Waveform for Ofcdm {
    fn layout(&self) -> &Layout {
        &self.0.layout
    }

    fn modulator(&self) -> Box<dyn Modulator> {
        Box::new(transmitter::Transmitter::new(self.0.clone()))
    }

    fn frame_search(&self) -> Option<Box<dyn FrameSearch>> {
        Some(self.0.chirp?.frame_search(self.0.prefix_samples, self.0.layout.frame_samples))
    }

    /// The chirp is not pre-equalised, so it can arrive several times as strong as its slot.
    fn own_signal(&self) -> OwnSignal {
        let chirp_samples = self.0.chirp.map_or(0, |chirp| 3 * chirp.samples);
        OwnSignal { frame_samples: self.0.layout.frame_samples, chirp_samples, has_impulses: false }
    }

    fn receiver(&self, section: &mut Section, known: Knowledge) -> Result<Box<dyn Catalogue>> {
        Ok(Box::new(Design::read(section, self.0.clone())?.within(known, section)?))
    }
}
