//! What the stages hand to each other.

use super::format::Format;
use crate::dsp::{Complex32, DelayWindow};
use crate::waveform::stage::{Work, values};

values! {
    Work<Format, Burst>;
    /// One user's frame, with its timing and offset found and its sub-band at zero frequency.
    Acquired = "an acquired sub-band";
    /// The same with its channel.
    Estimated = "a sub-band with a channel estimate";
    /// The same with the analysis bank's output for every data symbol.
    Cells = "analysed cells";
}

/// One symbol's cells. The real parts of the first row carry the constellation's real axis and
/// those of the second its imaginary axis, once the channel is undone. The rows run on to whole
/// vectors, with cells that mean nothing.
pub type Rows = [Vec<Complex32>; 2];

/// One user's frame between stages.
#[derive(Default)]
pub struct Burst {
    /// The frame with [`Format::max_slip_samples`] on each side, mixed by [`Format::mixer`].
    pub baseband: Vec<Complex32>,
    pub cfo_cycles: f64,
    /// How fast the frame slips against the receiver's clock, in samples per sample.
    pub slip_rate: f64,
    pub noise_power: f32,
    /// The gains at the multitone's tones.
    pub tones: Vec<Complex32>,
    /// The gains at the subcarriers.
    pub gains: Vec<Complex32>,
    /// The delays that `gains` hold.
    pub window: DelayWindow,
    /// For each data symbol, where the bank is a stage of its own.
    pub cells: Vec<Rows>,
}
