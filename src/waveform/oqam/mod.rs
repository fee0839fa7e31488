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
mod demodulator;
mod detector;
mod equalisation;
mod estimation;
mod filter_bank;
mod format;
mod interpolation;
mod multitone;
mod receiver;
mod spreading;
mod tone_search;
mod tracker;
mod transmitter;

use super::{Detector, Knowledge, Layout, Link, Modulator, StageFactory, Waveform};
use crate::Result;
use crate::settings::Section;
use format::Format;
use std::sync::Arc;

pub fn read(frame: &mut Section, link: &Link) -> Result<Arc<dyn Waveform>> {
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

    fn detector(&self) -> Option<Box<dyn Detector>> {
        Some(Box::new(detector::MultitoneDetector::new(self.0.clone())))
    }

    fn users_share_timing(&self) -> bool {
        false
    }

    fn receiver(&self, section: &mut Section, known: Knowledge) -> Result<StageFactory> {
        receiver::read(section, self.0.clone(), known)
    }
}
