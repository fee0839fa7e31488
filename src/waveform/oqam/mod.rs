//! OFDM/OQAM: a filter bank in place of the cyclic prefix, with each user on a sub-band of its own.
//!
//! Every subcarrier carries one real number each half-symbol, shaped by the PHYDYAS filter. The
//! pulses are orthogonal only in their real parts: behind a channel `H`, the analysis bank gives
//! `H·(a + ju)`, where `u` comes from the neighbouring cells. A pulse's spectrum ends one
//! subcarrier from its centre, so users need no common timing, and each is received on its own.
//!
//! `paper` follows Savaux, Louët and Bader, "Estimation de canal MMSE pour la modulation
//! OFDM/OQAM".

mod acquisition;
mod arrays;
mod chain;
mod demodulator;
mod equalisation;
mod estimation;
mod fading;
mod filter_bank;
mod format;
mod frame_search;
mod full_mmse;
mod hit_weights;
mod interpolation;
mod mending;
mod multitone;
mod phase_grid;
mod polyphase;
mod settings;
mod spreading;
mod tone_search;
mod tracker;
mod transmitter;
mod values;
mod watch;

pub use acquisition::Acquisition;
pub use equalisation::{Equalisation, OneTap, Retry};
pub use estimation::Estimation;
pub use polyphase::Polyphase;
pub use settings::Design;
pub use values::{Acquired, Cells, Estimated};

use super::front_end::OwnSignal;
use super::stage::Catalogue;
use super::{FrameSearch, Knowledge, Layout, Link, Modulator, Waveform};
use crate::Result;
use crate::settings::Section;
use format::Format;
use std::sync::Arc;

pub(crate) fn read(frame: &mut Section, link: &Link) -> Result<Arc<dyn Waveform>> {
    Ok(Arc::new(Oqam(Arc::new(Format::read(frame, link)?))))
}

struct Oqam(Arc<Format>);

impl Waveform for Oqam {
    fn layout(&self) -> &Layout {
        &self.0.layout
    }

    fn modulator(&self) -> Box<dyn Modulator> {
        Box::new(transmitter::Transmitter::new(self.0.clone()))
    }

    fn frame_search(&self) -> Option<Box<dyn FrameSearch>> {
        Some(Box::new(frame_search::MultitoneSearch::new(self.0.clone())))
    }

    fn own_signal(&self) -> OwnSignal {
        OwnSignal {
            frame_samples: self.0.layout.frame_samples,
            chirp_samples: 0,
            has_impulses: self.0.icm_pilot,
        }
    }

    fn users_share_timing(&self) -> bool {
        false
    }

    fn receiver(&self, section: &mut Section, known: Knowledge) -> Result<Box<dyn Catalogue>> {
        Ok(Box::new(Design::read(section, self.0.clone(), known)?))
    }
}
