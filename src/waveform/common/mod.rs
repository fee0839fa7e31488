//! Parts that several waveforms are built from.

pub mod erasure;
pub mod ofdm;
pub mod tracking;
