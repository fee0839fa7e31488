//! The frame: a sync chirp, preamble symbols with a double prefix, then data symbols.

use crate::Result;
use crate::dsp::Complex32;
use crate::dsp::random::{Purpose, Sequence};
use crate::dsp::simd::LANES;
use crate::settings::Section;
use crate::waveform::sync::chirp::Chirp;
use crate::waveform::{Knowledge, Layout, Link};
use std::ops::Range;

/// A vector has a lane for each user.
const MAX_USERS: usize = LANES;
pub const MAX_COMBS: usize = 2 * MAX_USERS;
/// A user is recognised by products of pilots in neighbouring symbols; this many make that
/// reliable down to an SNR of 0 dB.
const PILOT_PRODUCTS: usize = 96;
const MIN_CHIRP_SAMPLES: usize = 512;
/// A lone user has 1/combs of the power, so the chirp grows with the combs.
const CHIRP_SAMPLES_PER_COMB: usize = 64;

pub struct Format {
    pub link: Link,
    pub layout: Layout,
    pub fft_size: usize,
    pub prefix_samples: usize,
    /// The step between a user's subcarriers: the least divisor of `fft_size` with room for all.
    pub combs: usize,
    /// `fft_size / combs`.
    pub period: usize,
    /// Subcarriers per user.
    pub carriers: usize,
    pub preamble_symbols: usize,
    pub symbols: usize,
    /// None without a preamble.
    pub chirp: Option<Chirp>,
    /// How far from zero a user's whole offset is searched for.
    pub search_subcarriers: usize,
    /// Per user, symbol after symbol.
    pub pilots: Vec<Vec<Complex32>>,
}

impl Format {
    pub fn read(frame: &mut Section, link: &Link) -> Result<Self> {
        if link.users > MAX_USERS {
            return Err(crate::Error::setting(
                "users",
                format!("{} is outside 1 to {MAX_USERS} for OFDMA", link.users),
            ));
        }
        let fft_size = frame.count("fft_size", 64..=8192, 512)?;
        let Some(combs) = (link.users..=MAX_COMBS).find(|combs| fft_size % combs == 0) else {
            let problem = format!("{fft_size} has no divisor from {} to {MAX_COMBS}", link.users);
            return Err(frame.error("fft_size", problem));
        };
        let prefix_samples = frame.count("prefix_samples", 1..=fft_size / 4, fft_size / 8)?;
        let active = frame.count("active_subcarriers", fft_size / 2..=fft_size, fft_size * 7 / 8)?;
        let carriers = active / combs;
        if carriers < 3 {
            return Err(
                frame.error("fft_size", format!("{fft_size} leaves each user fewer than 3 subcarriers"))
            );
        }
        let symbols = frame.count("symbols", 1..=4096, 32)?;
        let preamble_symbols =
            frame.count("preamble_symbols", 0..=64, 1 + PILOT_PRODUCTS.div_ceil(carriers))?;
        if preamble_symbols < 2 && (preamble_symbols == 1 || link.known < Knowledge::Channel) {
            return Err(frame.error("preamble_symbols", "must be 2 or more, or 0 with known = \"channel\""));
        }

        let bandwidth = (carriers * combs) as f64 / fft_size as f64;
        let chirp_samples = fft_size.max(MIN_CHIRP_SAMPLES).max(CHIRP_SAMPLES_PER_COMB * combs);
        let chirp =
            (preamble_symbols > 0).then_some(Chirp { samples: chirp_samples, bandwidth, users: link.users });
        let search_subcarriers = (link.max_offset_cycles() * fft_size as f64).ceil() as usize + 1;
        let worst_bias = chirp.map_or(0.0, |chirp| {
            chirp.bias_samples(link.users, -(search_subcarriers as f64) / fft_size as f64)
        });
        let frame_samples = chirp.map_or(0, |chirp| chirp.samples)
            + preamble_symbols * (fft_size + 2 * prefix_samples)
            + symbols * (fft_size + prefix_samples);
        let bits = link.modulation.bits_per_symbol();
        let layout = Layout {
            frame_samples,
            margin_samples: if chirp.is_some() { worst_bias.ceil() as usize + 2 * prefix_samples } else { 0 },
            fft_size,
            bandwidth,
            user_power: carriers as f64 / fft_size as f64,
            coded_bits_per_cell: bits as f64,
            codec: link.codec(frame, frame_samples, symbols * carriers * bits)?,
        };
        let pilots = |user| {
            let mut sequence = Sequence::new(Purpose::Preamble, user);
            (0..preamble_symbols * carriers).map(|_| sequence.qpsk()).collect()
        };
        Ok(Self {
            link: *link,
            layout,
            fft_size,
            prefix_samples,
            combs,
            period: fft_size / combs,
            carriers,
            preamble_symbols,
            symbols,
            chirp,
            search_subcarriers,
            pilots: (0..link.users).map(pilots).collect(),
        })
    }

    /// A user's subcarriers, and as much of the guard behind them as fills the last vector.
    pub fn padded_carriers(&self) -> usize {
        self.carriers.next_multiple_of(LANES).min(self.period)
    }

    /// The lowest of `user`'s subcarriers, counted from the carrier.
    pub fn first_subcarrier(&self, user: usize) -> f64 {
        user as f64 - (self.carriers * self.combs / 2) as f64
    }

    /// The first frequency of `user` and the step between them, in cycles per sample.
    pub fn frequencies(&self, user: usize) -> (f64, f64) {
        (self.first_subcarrier(user) / self.fft_size as f64, 1.0 / self.period as f64)
    }

    pub fn sync_samples(&self) -> usize {
        self.chirp.map_or(0, |chirp| chirp.samples)
    }

    pub fn preamble_symbol_samples(&self) -> usize {
        self.fft_size + 2 * self.prefix_samples
    }

    pub fn symbol_samples(&self) -> usize {
        self.fft_size + self.prefix_samples
    }

    /// Where the body of a preamble symbol starts, behind its prefix.
    pub fn preamble_body(&self, symbol: usize) -> usize {
        self.sync_samples() + (symbol + 1) * self.preamble_symbol_samples() - self.fft_size
    }

    /// Where the body of a data symbol starts, behind its prefix.
    pub fn data_body(&self, symbol: usize) -> usize {
        self.layout.frame_samples - (self.symbols - 1 - symbol) * self.symbol_samples() - self.fft_size
    }

    /// Where in a frame's samples the window lies that opens `advance` before `body`.
    pub fn window_span(&self, body: usize, advance: isize) -> Range<usize> {
        let start = (self.layout.margin_samples + body).saturating_add_signed(-advance);
        start..start + self.fft_size
    }

    pub fn window<'a>(&self, samples: &'a [Complex32], body: usize, advance: isize) -> &'a [Complex32] {
        &samples[self.window_span(body, advance)]
    }
}

#[cfg(test)]
impl Format {
    /// Four users with uncoded QPSK, and `keys` for the `[frame]` table.
    pub fn example(keys: &str) -> Self {
        let link = Link {
            sample_rate: 10e6,
            users: 4,
            modulation: crate::link::Modulation::Qpsk,
            code: crate::link::Code::None,
            max_offset_hz: 100e3,
            known: Knowledge::Nothing,
        };
        Self::read(&mut Section::root(keys.parse().unwrap()), &link).unwrap()
    }

    /// A frame's samples up to the end of `user`'s preamble, on two paths of unit power, and its gains.
    pub fn example_preamble(
        &self,
        user: usize,
        offset_subcarriers: f64,
        noise_power: f32,
        rng: &mut crate::dsp::random::Rng,
    ) -> (Vec<Complex32>, Vec<Complex32>) {
        use crate::dsp::{Tone, phasor, random, vector};
        use crate::waveform::common::ofdm::{OfdmSynthesis, Subcarriers};
        let gains: Vec<_> =
            (0..self.carriers).map(|carrier| phasor(-0.03 * carrier as f64) * 0.6 + 0.8).collect();
        let comb = Subcarriers { first: self.first_subcarrier(user) as isize, step: self.combs };
        let mut samples = vec![Complex32::ZERO; self.layout.margin_samples + self.sync_samples()];
        for pilots in self.pilots[user].chunks_exact(self.carriers) {
            let cells = pilots.iter().zip(&gains).map(|(pilot, gain)| pilot * gain);
            OfdmSynthesis::new(self.fft_size).append(cells, comb, 2 * self.prefix_samples, &mut samples);
        }
        let cfo_cycles = offset_subcarriers / self.fft_size as f64;
        Tone::new(-cfo_cycles * self.layout.margin_samples as f64, cfo_cycles).rotate(&mut samples);
        let noise = random::noise(rng, samples.len());
        vector::add_scaled(&mut samples, &noise, noise_power.sqrt().into());
        (samples, gains)
    }
}
