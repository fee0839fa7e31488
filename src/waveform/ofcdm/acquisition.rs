//! Acquisition: the carrier offset and the delay that all users share.
//!
//! The prefixes give the offset modulo a subcarrier, and a rough delay. The first two preamble
//! symbols are then matched against one user's pilots after another at every whole offset, until
//! one offset stands out. All users together give the delay; pre-equalisation makes that peak sharp.

use super::format::Format;
use super::settings::Design;
use super::values::{Acquired, Arrival, Slot};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, ZERO, phasor, vector};
use crate::pool::Pool;
use crate::waveform::stage::Work;
use crate::waveform::{Frame, Hints, Samples, Stage};
use std::f64::consts::TAU;
use std::sync::Arc;

/// The prefixes' correlation must have this multiple of the power that chance gives it.
const PREFIX_SIGNIFICANCE: f32 = 8.0;

/// What a sum of `users` scores passes by chance about once in 1e13: eight standard deviations, with
/// the usual allowance for the skew of a gamma law.
fn chance_limit(users: f32) -> f32 {
    const DEVIATIONS: f32 = 8.0;
    users + DEVIATIONS * users.sqrt() + (DEVIATIONS * DEVIATIONS - 1.0) / 3.0
}

/// The stage `acquisition`: finds the offset and the delay that all users share.
pub struct Acquisition {
    format: Arc<Format>,
    slots: Pool<Slot>,
    /// Each user's cells in the first two symbols.
    pilot_cells: Vec<Vec<Complex32>>,
    /// `x[n + fft_size]·conj(x[n])` summed over the symbols, for one symbol's worth of `n`.
    folded: Vec<Complex32>,
    fft: Fft,
    spectra: Vec<Complex32>,
    /// The same from the lowest subcarrier at the lowest offset upwards.
    bands: Vec<Complex32>,
    response: Vec<Complex32>,
    /// For each offset and delay, summed over the users tried; chance adds 1 a user.
    scores: Vec<f32>,
}

impl Acquisition {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let grid = format.grid;
        let cells = |(user, pilots): (usize, &Vec<Complex32>)| {
            let mut cells = Vec::new();
            let mut chips = Vec::new();
            for pilots in pilots.chunks_exact(grid.groups).take(2) {
                grid.spread(user, pilots, &mut chips);
                vector::multiply(&mut chips, &format.cover);
                cells.extend_from_slice(&chips);
            }
            cells
        };
        Self {
            slots: Pool::default(),
            pilot_cells: format.pilots.iter().enumerate().map(cells).collect(),
            folded: vec![ZERO; format.symbol_samples()],
            fft: Fft::new(format.fft_size),
            spectra: Vec::new(),
            bands: Vec::new(),
            response: vec![ZERO; format.fft_size],
            scores: Vec::new(),
            format,
        }
    }

    /// The offset within half a subcarrier, and a delay somewhere among the paths.
    fn match_prefixes(&mut self, samples: &[Complex32]) -> Option<Arrival> {
        let Self { format, folded, .. } = self;
        let Format { fft_size: size, prefix_samples: prefix, .. } = **format;
        let period = format.symbol_samples();
        folded.fill(ZERO);
        vectorised!(|simd| for symbol in 0..format.symbols {
            let from = &samples
                [format.layout.margin_samples + format.symbol_start(symbol) - format.search_samples..];
            for at in steps(period.min(from.len().saturating_sub(size))) {
                let product =
                    Lanes::load_jumbled(simd, from, at + size).mul_conj(Lanes::load_jumbled(simd, from, at));
                (Lanes::load_jumbled(simd, folded, at) + product).store_jumbled(folded, at);
            }
        });
        // A tone correlates alike at every delay.
        let mean = folded.iter().sum::<Complex32>() / period as f32;
        Tone::new(0.0, 0.0).add_to(folded, -mean);

        let mut sum: Complex32 = folded[..prefix].iter().sum();
        let mut best = (sum, 0);
        for start in 1..=2 * format.search_samples {
            sum += folded[(start + prefix - 1) % period] - folded[start - 1];
            if sum.norm_sqr() > best.0.norm_sqr() {
                best = (sum, start);
            }
        }
        let chance = vector::energy(folded) * prefix as f32 / period as f32;
        (best.0.norm_sqr() > PREFIX_SIGNIFICANCE * chance).then(|| Arrival {
            cfo_cycles: f64::from(best.0.arg()) / TAU / size as f64,
            delay_samples: best.1 as f64 - format.search_samples as f64,
        })
    }

    /// Fills `bands` from windows that open half a prefix early, with room for `reach` subcarriers
    /// of offset each way.
    fn transform_pilots(&mut self, samples: &[Complex32], rough: Arrival, reach: usize) {
        let format = &*self.format;
        let size = format.fft_size;
        let carriers = format.grid.carriers();
        self.bands.clear();
        for symbol in 0..2 {
            let start =
                format.layout.margin_samples + format.symbol_start(symbol) + format.prefix_samples / 2;
            let start = start.saturating_add_signed(rough.whole_samples());
            self.spectra.clear();
            vector::append(&mut self.spectra, &samples[start..start + size]);
            Tone::new(0.0, -rough.cfo_cycles).skip(start).rotate(&mut self.spectra);
            self.fft.forward(&mut self.spectra);
            self.spectra.rotate_right(carriers / 2 + reach);
            self.spectra.extend_from_within(..(carriers + 2 * reach).saturating_sub(size));
            vector::append(&mut self.bands, &self.spectra[..carriers + 2 * reach]);
        }
    }

    fn match_pilots(&mut self, samples: &[Complex32], rough: Arrival, reach: usize) -> Arrival {
        self.transform_pilots(samples, rough, reach);
        let format = &*self.format;
        let Format { fft_size: size, prefix_samples: prefix, .. } = *format;
        let carriers = format.grid.carriers();
        // The earliest path, to which terminals align, lies up to a prefix before the rough delay.
        let lags = prefix + prefix / 2;
        let first_lag = size - prefix / 2;
        let (first, second) = self.bands.split_at(carriers + 2 * reach);
        let chance = vector::energy(&self.bands) * carriers as f32 / first.len() as f32 + f32::MIN_POSITIVE;
        self.scores.clear();
        self.scores.resize((2 * reach + 1) * lags, 0.0);
        let mut shifts = 0..2 * reach + 1;
        for (tried, cells) in (1u16..).map(f32::from).zip(&self.pilot_cells) {
            for (shift, scores) in
                self.scores.chunks_exact_mut(lags).enumerate().take(shifts.end).skip(shifts.start)
            {
                let turn = phasor((reach as f64 - shift as f64) * prefix as f64 / size as f64);
                let (response, guard) = self.response.split_at_mut(carriers);
                guard.fill(ZERO);
                vectorised!(|simd| for at in steps(carriers) {
                    let early = Lanes::load_jumbled(simd, first, shift + at)
                        .mul_conj(Lanes::load_jumbled(simd, cells, at));
                    let late = Lanes::load_jumbled(simd, second, shift + at).mul_conj(Lanes::load_jumbled(
                        simd,
                        cells,
                        carriers + at,
                    ));
                    early.add_product(late, Lanes::splat(simd, turn)).store_jumbled(response, at);
                });
                self.fft.inverse(&mut self.response);
                vectorised!(|simd| for (from, to) in
                    [(first_lag, 0..size - first_lag), (0, size - first_lag..lags)]
                {
                    let scores = &mut scores[to];
                    for at in steps(scores.len()) {
                        let power = Lanes::load_jumbled(simd, &self.response, from + at).norm_sqr();
                        store_jumbled_reals(
                            power.mul_add(1.0 / chance, load_jumbled_reals(simd, scores, at)),
                            scores,
                            at,
                        );
                    }
                })
            }
            // The offset is then settled, but not the delay: one user's pilots, matched against another
            // user, gather their chance on a few delays.
            let peak = vector::peak(&self.scores);
            if self.scores[peak] > chance_limit(tried) {
                shifts = peak / lags..peak / lags + 1;
            }
        }
        let peak = vector::peak(&self.scores);
        let shift = peak / lags;
        let lag = (peak % lags).clamp(1, lags - 2);
        let [before, at, after] = [lag - 1, lag, lag + 1].map(|lag| self.scores[shift * lags + lag].sqrt());
        let between = 0.5 * (after - before) / (2.0 * at - before - after).max(f32::MIN_POSITIVE);
        Arrival {
            cfo_cycles: rough.cfo_cycles + (shift as f64 - reach as f64) / size as f64,
            delay_samples: rough.delay_samples + lag as f64 - prefix as f64
                + f64::from(between.clamp(-0.5, 0.5)),
        }
    }

    /// The mean of the users' offsets, if they are told.
    fn told_cfo_cycles(&self, hints: &Hints) -> Option<f64> {
        let offsets = (0..self.format.link.users).filter_map(|user| hints.cfo_cycles(user));
        let (sum, count) = offsets.fold((0.0, 0.0), |(sum, count), offset| (sum + offset, count + 1.0));
        (count > 0.0).then(|| sum / count)
    }

    fn acquire(&mut self, frame: &Frame, slot: &mut Slot) {
        let told = frame.hints.as_ref().and_then(|hints| self.told_cfo_cycles(hints));
        let on_time = Arrival { cfo_cycles: told.unwrap_or(0.0), delay_samples: 0.0 };
        slot.arrival = if told.is_some() || self.format.preamble_symbols == 0 {
            Some(on_time)
        } else {
            let reach = self.format.search_subcarriers;
            self.match_prefixes(&frame.samples).map(|rough| self.match_pilots(&frame.samples, rough, reach))
        };
        match slot.arrival {
            Some(Arrival { cfo_cycles, delay_samples }) => {
                tracing::trace!(cfo_cycles, delay_samples, "acquired")
            }
            None => tracing::trace!("dropped: the prefixes do not repeat"),
        }
    }
}

impl Stage for Acquisition {
    type Input = Samples;
    type Output = Acquired;

    fn process(&mut self, samples: Samples) -> Acquired {
        let mut work = Work::begin(samples, &self.format, &mut self.slots);
        self.acquire(&work.frame, &mut work.state);
        Acquired(work)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;
    use crate::waveform::common::ofdm::{OfdmSynthesis, Subcarriers};

    #[test]
    fn a_lone_users_offset_and_delay_are_found_and_noise_is_dropped() {
        const USER: usize = 5;
        const LATE_SAMPLES: usize = 9;
        const OFFSET_SUBCARRIERS: f64 = -2.3;
        let design = Design::example("fft_size = 256\nsymbols = 12", "");
        let format = &design.format;
        let mut samples = vec![ZERO; format.layout.margin_samples + format.symbol_start(0) + LATE_SAMPLES];
        let mut cells = Vec::new();
        for symbols in format.example_symbols(USER).chunks(format.grid.groups) {
            format.grid.spread(USER, symbols, &mut cells);
            vector::multiply(&mut cells, &format.cover);
            let subcarriers = Subcarriers::centred(cells.len());
            OfdmSynthesis::new(256).append(
                cells.iter().copied(),
                subcarriers,
                format.prefix_samples,
                &mut samples,
            );
        }
        samples.resize(format.layout.frame_samples + 2 * format.layout.margin_samples, ZERO);
        Tone::new(0.0, OFFSET_SUBCARRIERS / 256.0).rotate(&mut samples);
        let noise = random::noise(&mut random::stream(1, &[]), samples.len());
        vector::add_scaled(&mut samples, &noise, 0.5.into());

        let mut acquisition = Acquisition::new(&design);
        let mut slot = Slot::default();
        acquisition.acquire(&Frame { samples, ..Frame::default() }, &mut slot);
        let arrival = slot.arrival.unwrap();
        assert!((arrival.cfo_cycles * 256.0 - OFFSET_SUBCARRIERS).abs() < 0.03);
        assert!((arrival.delay_samples - LATE_SAMPLES as f64).abs() < 0.1);
        acquisition.acquire(&Frame { samples: noise, ..Frame::default() }, &mut slot);
        assert!(slot.arrival.is_none());
    }
}
