//! The frame: a sync chirp, then preamble and data symbols of one length.

use super::spreading::Spreader;
use crate::dsp::random::{Purpose, Sequence};
use crate::dsp::simd::LANES;
use crate::dsp::{Complex32, Tone};
use crate::link::Modulation;
use crate::settings::Section;
use crate::waveform::sync::chirp::Chirp;
use crate::waveform::{Knowledge, Layout, Link};
use crate::{Error, Result};
use std::f64::consts::TAU;
use std::ops::Range;

const MAX_USERS: usize = 128;
/// A receiver holds every user's copy of the frame; this is 256 MiB of them.
const MAX_USER_SAMPLES: usize = 1 << 25;
const MIN_CHIRP_SAMPLES: usize = 1024;
const MAX_CHIRP_SAMPLES: usize = 1 << 16;
/// By default the chirp holds the energy of this many coded bits, and the preamble of at least
/// that many: whatever the spreading, a user that could be decoded is also found.
const CHIRP_BITS: usize = 256;
const PREAMBLE_BITS: usize = 224;
/// The preamble also grows to this many cells a user, so that all channels can be told apart.
const PILOTS_PER_USER: usize = 112;
const MAX_PREAMBLE_SYMBOLS: usize = 32;

pub struct Format {
    pub link: Link,
    pub layout: Layout,
    pub fft_size: usize,
    pub prefix_samples: usize,
    /// The subcarriers in use: a multiple of `spreading`.
    pub carriers: usize,
    /// Chips for each point of the constellation.
    pub spreading: usize,
    pub preamble_symbols: usize,
    pub symbols: usize,
    /// None where the timing is known.
    pub chirp: Option<Chirp>,
    /// The length of every channel, in an experiment that tells it to the receivers.
    pub taps: Option<usize>,
    /// Per user, symbol after symbol.
    pilots: Vec<Vec<Complex32>>,
    pub spreaders: Vec<Spreader>,
}

impl Format {
    pub fn read(frame: &mut Section, link: &Link) -> Result<Self> {
        check(link)?;
        let fft_size = frame.count("fft_size", 64..=8192, 1024)?;
        let prefix_samples = frame.count("prefix_samples", 1..=fft_size / 4, fft_size / 8)?;
        let active = frame.count("active_subcarriers", fft_size / 2..=fft_size, fft_size * 7 / 8)?;
        let spreading = frame.count("spreading", 2..=active, 16)?;
        let carriers = active / spreading * spreading;
        let symbols = frame.count("symbols", 1..=4096, 64)?;

        let bits = link.modulation.bits_per_symbol();
        let pilots = (PREAMBLE_BITS * spreading / bits).max(PILOTS_PER_USER * link.users);
        let usual_preamble = pilots.div_ceil(carriers).min(MAX_PREAMBLE_SYMBOLS);
        let preamble_symbols = frame.count("preamble_symbols", 1..=MAX_PREAMBLE_SYMBOLS, usual_preamble)?;
        let usual_chirp = (CHIRP_BITS * spreading / bits).clamp(MIN_CHIRP_SAMPLES, MAX_CHIRP_SAMPLES);
        let chirp_samples = frame.count("chirp_samples", 0..=MAX_CHIRP_SAMPLES, usual_chirp)?;
        if chirp_samples < 256 && (chirp_samples > 0 || link.known == Knowledge::Nothing) {
            return Err(frame.error("chirp_samples", "must be 256 or more, or 0 with known = \"timing\""));
        }

        let taps = Some(frame.count("taps", 0..=prefix_samples, 0)?).filter(|&taps| taps > 0);
        if taps.is_some() && (link.known == Knowledge::Nothing || carriers < fft_size) {
            return Err(frame.error("taps", "needs known = \"timing\" and every subcarrier in use"));
        }

        let bandwidth = carriers as f64 / fft_size as f64;
        let chirp =
            (chirp_samples > 0).then_some(Chirp { samples: chirp_samples, bandwidth, users: link.users });
        let worst_offset_cycles = link.max_offset_cycles() + 2.0 / fft_size as f64;
        let worst_bias = chirp.map_or(0.0, |chirp| chirp.bias_samples(link.users, -worst_offset_cycles));
        let frame_samples = chirp_samples + (preamble_symbols + symbols) * (fft_size + prefix_samples);
        let layout = Layout {
            frame_samples,
            margin_samples: worst_bias.ceil() as usize + 2 * prefix_samples,
            fft_size,
            bandwidth,
            user_power: bandwidth,
            coded_bits_per_cell: bits as f64 / spreading as f64,
            codec: link.codec(frame, frame_samples, symbols * carriers / spreading * bits)?,
        };
        if link.users * frame_samples > MAX_USER_SAMPLES {
            let users = link.users;
            let most = MAX_USER_SAMPLES / users;
            let problem =
                format!("makes a frame of {frame_samples} samples; the limit for {users} users is {most}");
            return Err(frame.error("symbols", problem));
        }
        let pilots = |user| {
            let mut sequence = Sequence::new(Purpose::Preamble, user);
            (0..preamble_symbols * carriers).map(|_| sequence.qpsk()).collect()
        };
        // Users that one radio plays arrive in phase, and their BPSK would all crowd onto one axis.
        let in_quadrature = chirp.is_some() && link.modulation == Modulation::Bpsk;
        let axis = |user: usize| if in_quadrature && user % 2 == 1 { Complex32::I } else { Complex32::ONE };
        Ok(Self {
            link: *link,
            layout,
            fft_size,
            prefix_samples,
            carriers,
            spreading,
            preamble_symbols,
            symbols,
            chirp,
            taps,
            pilots: (0..link.users).map(pilots).collect(),
            spreaders: (0..link.users)
                .map(|user| Spreader::new(user, carriers, spreading, axis(user)))
                .collect(),
        })
    }

    /// `user`'s cells in one preamble symbol.
    pub fn pilots(&self, user: usize, symbol: usize) -> &[Complex32] {
        &self.pilots[user][symbol * self.carriers..][..self.carriers]
    }

    /// The points of the constellation that a user sends in one symbol.
    pub fn points(&self) -> usize {
        self.carriers / self.spreading
    }

    /// The data symbols make this many [strips](crate::dsp::strip).
    pub fn strips(&self) -> usize {
        self.symbols.div_ceil(LANES)
    }

    pub fn symbol_samples(&self) -> usize {
        self.fft_size + self.prefix_samples
    }

    /// The turns that an offset of one subcarrier makes from one symbol to the next.
    pub fn symbol_turns(&self) -> f64 {
        self.symbol_samples() as f64 / self.fft_size as f64
    }

    /// The symbols from the middle of the preamble to `symbol`, which counts the preamble too.
    pub fn since_reference(&self, symbol: usize) -> f64 {
        symbol as f64 - (self.preamble_symbols - 1) as f64 / 2.0
    }

    /// The symbols from the middle of the preamble to data symbol `symbol`.
    pub fn data_since_reference(&self, symbol: usize) -> f64 {
        self.since_reference(self.preamble_symbols + symbol)
    }

    /// The middle of a window, in samples from its start.
    pub fn window_middle(&self) -> f64 {
        (self.fft_size - 1) as f64 / 2.0
    }

    /// The middle of the preamble's windows, in samples from the frame's start.
    pub fn reference_sample(&self, advance: isize) -> f64 {
        let first_middle = self.body(0) as f64 - advance as f64 + self.window_middle();
        first_middle - self.since_reference(0) * self.symbol_samples() as f64
    }

    fn body(&self, symbol: usize) -> usize {
        self.chirp.map_or(0, |chirp| chirp.samples) + symbol * self.symbol_samples() + self.prefix_samples
    }

    /// Where among a frame's samples, margin included, the window of `symbol` lies.
    pub fn window(&self, symbol: usize, advance: isize) -> Range<usize> {
        let margin = self.layout.margin_samples as isize;
        let start = (margin - advance.clamp(-margin, margin)) as usize + self.body(symbol);
        start..start + self.fft_size
    }

    /// Replaces `windows` with those of the first `symbols` of a frame, each opening `advance`
    /// samples before its symbol's body.
    pub fn cut(&self, samples: &[Complex32], symbols: usize, advance: isize, windows: &mut Vec<Complex32>) {
        windows.resize(symbols * self.fft_size, Complex32::ZERO);
        for (symbol, window) in windows.chunks_exact_mut(self.fft_size).enumerate() {
            window.copy_from_slice(&samples[self.window(symbol, advance)]);
        }
    }

    /// The lowest subcarrier, counted from the carrier.
    fn first_subcarrier(&self) -> f64 {
        -((self.carriers / 2) as f64)
    }

    /// The first frequency and the step between them, in cycles per sample.
    pub fn frequencies(&self) -> (f64, f64) {
        (self.first_subcarrier() / self.fft_size as f64, 1.0 / self.fft_size as f64)
    }

    /// What takes a window from bins `0..carriers` to where a user's subcarriers arrive, given
    /// its phase in the window's middle.
    pub fn carrier(&self, offset_subcarriers: f64, turns: f64) -> Tone {
        let (first_cycles, step_cycles) = self.frequencies();
        let offset_cycles = offset_subcarriers * step_cycles;
        Tone::new(turns - offset_cycles * self.window_middle(), first_cycles + offset_cycles)
    }

    /// What a delay does to the subcarriers.
    pub fn delay(&self, samples: f64) -> Tone {
        let (first_cycles, step_cycles) = self.frequencies();
        Tone::new(-first_cycles * samples, -step_cycles * samples)
    }

    /// The preamble's Fisher information on an offset in subcarriers, at `snr` (a ratio).
    pub fn offset_information(&self, snr: f64) -> f64 {
        let symbols = self.preamble_symbols as f64;
        let time_variance = (1.0 + (symbols * symbols - 1.0) * self.symbol_turns().powi(2)) / 12.0;
        2.0 * snr * symbols * self.carriers as f64 * TAU * TAU * time_variance
    }
}

fn check(link: &Link) -> Result<()> {
    if link.users > MAX_USERS {
        Err(Error::setting("users", format!("{} is outside 1 to {MAX_USERS} for IDMA", link.users)))
    } else if link.modulation.bits_per_symbol() > 2 {
        Err(Error::setting("link.modulation", "IDMA takes bpsk or qpsk; less spreading gives a higher rate"))
    } else if link.known == Knowledge::Channel {
        Err(Error::setting(
            "known",
            "IDMA estimates channel and offset together, so it takes nothing or timing",
        ))
    } else {
        Ok(())
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::link::Code;

    /// Four QPSK users, with these keys in `[frame]`.
    pub fn format(keys: &str) -> Format {
        let link = Link {
            sample_rate: 1e7,
            users: 4,
            modulation: Modulation::Qpsk,
            code: Code::Half,
            max_offset_hz: 1e5,
            known: Knowledge::Nothing,
        };
        Format::read(&mut Section::root(keys.parse().unwrap()), &link).unwrap()
    }

    #[test]
    fn the_information_on_an_offset_is_the_sum_over_the_preamble_samples() {
        let format = format("preamble_symbols = 3");
        let times = (0..3).flat_map(|symbol| (0..1024).map(move |n| f64::from(symbol * 1152 + n)));
        let sum: f64 = times.map(|time| (TAU * (time - 1152.0 - 511.5) / 1024.0).powi(2)).sum();
        assert!((format.offset_information(0.5) / (0.875 * sum) - 1.0).abs() < 1e-6);
    }
}
