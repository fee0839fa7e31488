//! The frame: a multitone preamble, the paper's ICM pilot if asked for, then the data.
//!
//! Positions count samples from the frame's start, and a user's subcarriers count from its lowest.

use super::filter_bank::OVERLAP;
use super::multitone;
use crate::dsp::Tone;
use crate::settings::Section;
use crate::waveform::{Layout, Link};
use crate::{Error, Result};

/// Empty half-symbols behind the multitone and the pilot. One alone would leave data in the
/// channel estimate at -17 dB.
const GUARD_HALVES: usize = 3;
/// With fewer, a user's preamble has too few tones to be told from its neighbour's.
const MIN_CARRIERS: usize = 32;
/// How many half-symbols the detector's timing may be off, either way.
pub const TIMING_REACH_HALVES: usize = 6;
/// A clock that is off by one part in this many can be followed through the longest frame.
const SAMPLES_PER_SLIP: usize = 4096;

pub struct Format {
    pub link: Link,
    pub layout: Layout,
    pub fft_size: usize,
    /// Subcarriers per user, an even number.
    pub carriers: usize,
    guard_subcarriers: usize,
    pub symbols: usize,
    pub icm_pilot: bool,
    /// Set where pilot and data are CP-OFDM, for comparison.
    pub ofdm_prefix_samples: Option<usize>,
    /// How far the symbols' windows may follow the sample clock.
    pub max_slip_samples: usize,
    /// Per user, the signs of its preamble's tones.
    pub signs: Vec<Vec<f32>>,
}

impl Format {
    pub fn read(frame: &mut Section, link: &Link) -> Result<Self> {
        let fft_size = frame.count("fft_size", 64..=4096, 256)?;
        if fft_size % 16 != 0 {
            return Err(frame.error("fft_size", format!("{fft_size} is not a multiple of 16")));
        }
        let active = frame.count("active_subcarriers", MIN_CARRIERS..=fft_size, fft_size * 45 / 64)?;
        let guard_subcarriers = frame.count("guard_subcarriers", 0..=fft_size / 2, 2)?;
        let carriers = active.saturating_sub((link.users - 1) * guard_subcarriers) / link.users / 2 * 2;
        if carriers < MIN_CARRIERS {
            let problem = format!(
                "{} get {carriers} subcarriers each, but need {MIN_CARRIERS}; raise frame.fft_size and frame.active_subcarriers",
                link.users
            );
            return Err(Error::setting("users", problem));
        }
        let symbols = frame.count("symbols", 1..=4096, 64)?;
        let icm_pilot = frame.flag("icm_pilot", false)?;
        let ofdm_prefix_samples =
            Some(frame.count("ofdm_prefix_samples", 0..=fft_size / 2, 0)?).filter(|&prefix| prefix > 0);

        let pilots = usize::from(icm_pilot);
        let frame_samples = match ofdm_prefix_samples {
            Some(prefix) => {
                span_samples(fft_size, multitone::HALVES) + (pilots + symbols) * (prefix + fft_size)
            }
            None => span_samples(fft_size, first_data_half(icm_pilot) + 2 * symbols),
        };
        let max_slip_samples = (fft_size / 4).max(frame_samples / SAMPLES_PER_SLIP);
        let occupied = link.users * (carriers + guard_subcarriers) - guard_subcarriers;
        let bits = link.modulation.bits_per_symbol();
        let layout = Layout {
            frame_samples,
            margin_samples: TIMING_REACH_HALVES * fft_size / 2 + max_slip_samples,
            fft_size,
            bandwidth: ((occupied + 2) as f64 / fft_size as f64).min(1.0),
            user_power: carriers as f64 / fft_size as f64,
            coded_bits_per_cell: bits as f64,
            codec: link.codec(frame, frame_samples, symbols * carriers * bits)?,
        };
        Ok(Self {
            link: *link,
            layout,
            fft_size,
            carriers,
            guard_subcarriers,
            symbols,
            icm_pilot,
            ofdm_prefix_samples,
            max_slip_samples,
            signs: (0..link.users).map(|user| multitone::signs(user, carriers / 2)).collect(),
        })
    }

    /// The lowest of `user`'s subcarriers, counted from the carrier.
    pub fn first_subcarrier(&self, user: usize) -> isize {
        let pitch = self.carriers + self.guard_subcarriers;
        (user * pitch) as isize - ((self.link.users * pitch - self.guard_subcarriers) / 2) as isize
    }

    /// The same in cycles per sample.
    pub fn first_cycles(&self, user: usize) -> f64 {
        self.first_subcarrier(user) as f64 * self.spacing_cycles()
    }

    pub fn spacing_cycles(&self) -> f64 {
        (self.fft_size as f64).recip()
    }

    /// From one half-symbol to the next.
    pub fn hop_samples(&self) -> usize {
        self.fft_size / 2
    }

    pub fn tones(&self) -> usize {
        self.carriers / 2
    }

    /// The length of `halves` half-symbols in a row, with the filter's tails.
    pub fn span_samples(&self, halves: usize) -> usize {
        span_samples(self.fft_size, halves)
    }

    /// The middle of the multitone: the moment at which offsets leave the phase alone.
    pub fn reference_sample(&self) -> f64 {
        self.span_samples(multitone::HALVES) as f64 / 2.0
    }

    /// What takes the samples from `position` on to where `user`'s lowest subcarrier lies at zero.
    pub fn mixer(&self, user: usize, cfo_cycles: f64, position: isize) -> Tone {
        let step_turns = -self.first_cycles(user) - cfo_cycles;
        Tone::new(cfo_cycles * self.reference_sample() + step_turns * position as f64, step_turns)
    }

    pub fn pilot_half(&self) -> usize {
        first_data_half(false)
    }

    /// The first of the two half-symbols that carry data symbol `symbol`.
    pub fn data_half(&self, symbol: usize) -> usize {
        first_data_half(self.icm_pilot) + 2 * symbol
    }

    /// Where the prefix of a CP-OFDM symbol starts; the pilot, if there is one, has `index` 0.
    pub fn ofdm_start(&self, index: usize, prefix_samples: usize) -> usize {
        self.span_samples(multitone::HALVES) + index * (prefix_samples + self.fft_size)
    }

    /// The middle of data symbol `symbol`.
    pub fn symbol_centre(&self, symbol: usize) -> f64 {
        let centre = match self.ofdm_prefix_samples {
            Some(prefix) => {
                let index = usize::from(self.icm_pilot) + symbol;
                self.ofdm_start(index, prefix) + prefix - prefix / 4 + self.fft_size / 2
            }
            None => self.data_half(symbol) * self.hop_samples() + self.span_samples(2) / 2,
        };
        centre as f64
    }
}

fn span_samples(fft_size: usize, halves: usize) -> usize {
    (halves - 1) * fft_size / 2 + OVERLAP * fft_size
}

fn first_data_half(icm_pilot: bool) -> usize {
    multitone::HALVES + GUARD_HALVES + usize::from(icm_pilot) * (1 + GUARD_HALVES)
}
