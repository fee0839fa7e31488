//! Parts that several waveforms are built from.

pub mod delays;
pub mod erasure;
pub mod ofdm;
pub mod tracking;
