//! What the stages hand to each other.

use super::format::Format;
use crate::dsp::simd::LANES;
use crate::dsp::strip::{PerLane, Tones};
use crate::dsp::{Complex32, vector};
use crate::waveform::stage::{Work, values};

values! {
    Work<Format, Burst>;
    /// A frame whose users have been found, each with a rough offset.
    Acquired = "acquired users";
    /// The same with its symbols cut out, without their prefixes.
    Windows = "symbol windows";
    /// The same with every user's offset and channel.
    Estimated = "windows with channel estimates";
    /// The same with the data symbols' spectra, taken at the users' common offset.
    Spectra = "spectra";
}

/// Of a frame's unit power. Below it the models' own errors matter more than the noise.
pub const MIN_NOISE_POWER: f32 = 1e-5;
/// Users whose offsets are closer than this are taken to follow one reference.
pub const NEIGHBOURS_SUBCARRIERS: f64 = 2.0;
/// A tile is this many neighbouring subcarriers of one symbol: one vector of them.
pub const TILE_CARRIERS: usize = LANES;

#[derive(Default)]
pub struct Burst {
    /// The users that are present.
    pub active: Vec<usize>,
    /// By user; meaningful for the active ones.
    pub estimates: Vec<Estimate>,
    pub noise_power: f32,
    /// The offset around which the users' own lie.
    pub common_subcarriers: f64,
    /// How far before each symbol's body its window opens.
    pub advance_samples: isize,
    /// Every symbol's window, the preamble's first.
    pub windows: Vec<Complex32>,
    /// The data symbols' cells, where one FFT serves all users.
    pub cells: Vec<Complex32>,
    /// By strip of data symbols and tile, the power of the error that blanking and filtering have
    /// left in a cell. Empty on clean air.
    pub damage: Vec<PerLane>,
}

/// What is known of one user. Phases count from the middle of the preamble, and delays from the
/// start of a window.
#[derive(Default)]
pub struct Estimate {
    pub offset_subcarriers: f64,
    pub gains: Vec<Complex32>,
    /// The earliest and the latest path.
    pub paths_samples: (f64, f64),
    pub preamble: PreambleEstimate,
    /// The offset as it shows within symbols. From one symbol to the next it shows far more finely,
    /// but only up to the constellation's rotations.
    pub coarse_offset: Belief,
    /// For each data symbol, the phase in its window's middle and how late the clock makes it.
    pub turns: Vec<f64>,
    pub slips_samples: Vec<f64>,
}

/// What the preamble alone says, kept so that each iteration can weigh it against the data anew.
#[derive(Default)]
pub struct PreambleEstimate {
    pub offset: Belief,
    /// Before smoothing.
    pub gains: Vec<Complex32>,
    pub noise_power: f32,
}

/// A Gaussian belief about an offset, in subcarriers.
#[derive(Clone, Copy, Default)]
pub struct Belief {
    pub centre: f64,
    pub variance: f64,
}

impl Belief {
    /// This belief about the common offset, as it holds for a user that was seen at `offset`. A
    /// terminal far from the others has a crystal of its own.
    pub fn for_user_at(self, offset: f64) -> Self {
        let is_apart = (offset - self.centre).abs() > NEIGHBOURS_SUBCARRIERS;
        if is_apart { Self { centre: offset, ..self } } else { self }
    }

    /// Together with an independent one, whose variance may be infinite.
    pub fn and(self, other: Self) -> Self {
        let gain = self.variance / (self.variance + other.variance);
        Self {
            centre: self.centre + gain * (other.centre - self.centre),
            variance: (1.0 - gain) * self.variance,
        }
    }
}

impl Burst {
    /// Sets the common offset to the middle of the users', unless it is known to be zero.
    pub fn centre_offsets(&mut self, format: &Format) {
        let offsets = self.active.iter().map(|&user| self.estimates[user].offset_subcarriers);
        let middle = (offsets.clone().fold(f64::MAX, f64::min) + offsets.fold(f64::MIN, f64::max)) / 2.0;
        self.common_subcarriers = if format.link.max_offset_hz > 0.0 { middle } else { 0.0 };
    }

    /// The preamble's windows, and the data's.
    pub fn split_windows(&self, format: &Format) -> (&[Complex32], &[Complex32]) {
        self.windows.split_at(format.preamble_symbols * format.fft_size)
    }
}

impl Estimate {
    /// The mean energy of a cell.
    pub fn power(&self) -> f32 {
        vector::energy(&self.gains) / self.gains.len() as f32
    }

    /// Gives the data symbols no slip, and the phases that an offset alone would.
    pub fn extrapolate(&mut self, format: &Format, offset_subcarriers: f64) {
        let rate_turns = offset_subcarriers * format.symbol_turns();
        self.turns.clear();
        self.turns.extend((0..format.symbols).map(|symbol| rate_turns * format.data_since_reference(symbol)));
        self.slips_samples.clear();
        self.slips_samples.resize(format.symbols, 0.0);
    }

    /// What the phase and the slip do to the subcarriers of each symbol in `strip`.
    pub fn rotation(&self, format: &Format, strip: usize) -> Tones {
        let mut tones = Tones::default();
        for (lane, symbol) in (strip * LANES..format.symbols).take(LANES).enumerate() {
            let delay = format.delay(self.slips_samples[symbol]);
            tones.start_turns[lane] = (delay.start_turns + self.turns[symbol]).fract() as f32;
            tones.step_turns[lane] = delay.step_turns as f32;
        }
        tones
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Users with these `gains` and no offsets, and the windows of a silent preamble.
    pub fn burst(format: &Format, gains: &[&[Complex32]], noise_power: f32) -> Burst {
        let estimate = |gains: &&[Complex32]| Estimate { gains: gains.to_vec(), ..Estimate::default() };
        Burst {
            active: (0..gains.len()).collect(),
            estimates: gains.iter().map(estimate).collect(),
            noise_power,
            windows: vec![Complex32::ZERO; format.preamble_symbols * format.fft_size],
            ..Burst::default()
        }
    }
}
