//! What the stages hand to each other.

use super::format::Format;
use crate::dsp::{Complex32, DelayWindow, Tone, ZERO};
use crate::waveform::stage::{Work, values};

values! {
    Work<Format, Burst>;
    /// A frame whose users have been found, each with its offset and channel.
    Acquired = "acquired users";
    /// The same with its data symbols cut out, without their prefixes.
    Windows = "symbol windows";
}

impl Windows {
    /// The users that are present.
    pub fn users(&self) -> &[usize] {
        &self.0.state.active
    }

    /// In each sample.
    pub fn noise_power(&self) -> f32 {
        self.0.state.noise_power
    }

    /// The first antenna's data symbols, each of `fft_size` samples; none if nobody is present.
    pub fn symbols(&self) -> impl ExactSizeIterator<Item = &[Complex32]> {
        self.0.state.symbols.chunks_exact(self.0.format.fft_size)
    }

    /// What the preamble, or the truth that the receiver is told, leads one to expect of `user` in
    /// data symbol `symbol`; None if it is not present.
    pub fn expected(&self, user: usize, symbol: usize) -> Option<Expected> {
        let Work { frame, format, state: burst } = &self.0;
        if !burst.active.contains(&user) || symbol >= format.symbols {
            return None;
        }
        let size = format.fft_size as f64;
        let body = format.data_body(symbol) as f64;
        let (first_cycles, step_cycles) = format.frequencies(user);
        let mut gains = vec![ZERO; format.carriers];
        if let Some(hints) = frame.hints.as_ref().filter(|hints| hints.knows_channel()) {
            hints.response(user, body, first_cycles, step_cycles, &mut gains);
            return Some(Expected {
                offset_subcarriers: hints.cfo_cycles(user).unwrap_or(0.0) * size,
                gains,
            });
        }
        let Estimate { offset_subcarriers, gains: at_preamble, .. } = &burst.estimates[user];
        let advance = burst.advance_samples as f64;
        let turns_since_preamble = offset_subcarriers / size * (body - advance - burst.reference_sample);
        Tone::new(turns_since_preamble - first_cycles * advance, -step_cycles * advance)
            .rotate_from(&mut gains, at_preamble);
        Some(Expected { offset_subcarriers: *offset_subcarriers, gains })
    }
}

/// One user's part of one window, but for its data: sample `n` holds
/// `Σ gain · symbol · exp(j2π·(subcarrier + offset)·n / fft_size) / √fft_size`.
#[derive(Clone, Debug)]
pub struct Expected {
    offset_subcarriers: f64,
    gains: Vec<Complex32>,
}

impl Expected {
    /// The user's whole carrier offset.
    pub fn offset_subcarriers(&self) -> f64 {
        self.offset_subcarriers
    }

    /// One for each of its subcarriers, at the first antenna.
    pub fn gains(&self) -> &[Complex32] {
        &self.gains
    }
}

/// A frame's state between stages.
#[derive(Default)]
pub struct Burst {
    /// The users that are present.
    pub active: Vec<usize>,
    /// By user; meaningful for the active ones, unless the channel is known.
    pub estimates: Vec<Estimate>,
    /// The moment, in samples from the frame's start, at which the estimates' phases hold.
    pub reference_sample: f64,
    pub noise_power: f32,
    /// How far before each data symbol's body its window opens.
    pub advance_samples: isize,
    /// The data symbols' windows, one after another.
    pub symbols: Vec<Complex32>,
}

/// What is known of one user: from the preamble, and from the last detection.
#[derive(Default)]
pub struct Estimate {
    pub offset_subcarriers: f64,
    pub offset_variance: f64,
    /// Per subcarrier, before smoothing, with delays counted from the frame's start.
    pub raw_gains: Vec<Complex32>,
    pub raw_noise_power: f32,
    pub gains: Vec<Complex32>,
    pub window: DelayWindow,
    /// The disturbance that the last detection left it with, over the noise.
    pub noise_rise: f32,
    /// That detection found the channel to move.
    pub is_moving: bool,
}
