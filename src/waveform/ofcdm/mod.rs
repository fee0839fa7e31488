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
mod cancellation;
mod carrier_smoother;
mod cells;
mod demodulation;
mod downlink;
mod format;
mod linear;
mod pre_equaliser;
mod receiver;
mod soft_output;
mod transmitter;

use super::{Detector, Knowledge, Layout, Link, Modulator, StageFactory, Waveform};
use crate::Result;
use crate::settings::Section;
use format::Format;
use std::sync::Arc;

pub fn read(frame: &mut Section, link: &Link) -> Result<Arc<dyn Waveform>> {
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

    fn detector(&self) -> Option<Box<dyn Detector>> {
        Some(self.0.chirp?.detector(self.0.prefix_samples, self.0.layout.frame_samples))
    }

    fn receiver(&self, section: &mut Section, _: Knowledge) -> Result<StageFactory> {
        receiver::read(section, self.0.clone())
    }
}
