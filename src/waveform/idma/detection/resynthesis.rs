//! Cancellation in time: each user is rebuilt at its own offset, so its inter-carrier interference
//! goes with it, and each is seen through an FFT of its own.

use super::canceller::{Canceller, Channels, Precisions, View};
use super::interference::{Interference, Seen, TilePowers};
use crate::dsp::simd::*;
use crate::dsp::strip::{self, PerLane, RUN_ITEMS, ShortBlock, StripFft};
use crate::dsp::{Complex32, ZERO, vector};
use crate::waveform::idma::format::Format;
use crate::waveform::idma::values::{Belief, Burst, Estimate, TILE_CARRIERS};
use std::f64::consts::TAU;
use std::sync::Arc;

/// Soft chips are worse pilots than their energy says, and one Newton step is not exact.
const DISTRUST: f64 = 2.0;

/// What is subtracted for one user.
#[derive(Clone, Default)]
struct Share {
    /// Rounded, since a crowd's shares outgrow the caches. The residual has lost just these values.
    samples: Vec<ShortBlock>,
    /// By strip, whether `samples` hold anything of this frame.
    subtracted: Vec<bool>,
}

pub struct Resynthesis {
    format: Arc<Format>,
    fft: StripFft,
    /// Strip after strip, the windows less all shares, and their energies. Here and in the shares
    /// and the carrier, samples are in the FFT's own order.
    residual: Vec<Block>,
    energies: Vec<PerLane>,
    shares: Vec<Share>,
    interference: Interference,
    user: usize,
    /// What takes a window to the selected user's subcarriers, with the factor of a unitary FFT.
    carrier: Vec<Complex32>,
    carrier_offset: f64,
    tone: Vec<Complex32>,
    spectrum: Vec<Block>,
    tiles: Vec<TilePowers>,
}

impl Resynthesis {
    pub fn new(format: Arc<Format>) -> Self {
        let share = Share { samples: Vec::new(), subtracted: vec![false; format.strips()] };
        Self {
            fft: StripFft::new(format.fft_size),
            residual: vec![Block::default(); format.strips() * format.fft_size],
            energies: vec![PerLane::default(); format.strips()],
            shares: vec![share; format.link.users],
            interference: Interference::new(&format),
            user: 0,
            carrier: vec![ZERO; format.fft_size],
            carrier_offset: f64::NAN,
            tone: vec![ZERO; format.fft_size],
            spectrum: vec![Block::default(); format.fft_size],
            tiles: vec![TilePowers::default(); format.carriers.div_ceil(TILE_CARRIERS)],
            format,
        }
    }

    fn tune(&mut self, offset_subcarriers: f64) {
        if offset_subcarriers != self.carrier_offset {
            let unitary = (self.format.fft_size as f32).sqrt().recip();
            self.carrier_offset = offset_subcarriers;
            self.tone.fill(ZERO);
            self.format.carrier(offset_subcarriers, 0.0).add_to(&mut self.tone, unitary.into());
            self.carrier
                .iter_mut()
                .zip(self.fft.places())
                .for_each(|(item, &n)| *item = self.tone[usize::from(n)]);
        }
    }

    /// Fills `spectrum` with the residual and the user's own share, moved to bins `0..carriers`.
    fn transform(&mut self, strip: usize) {
        let size = self.format.fft_size;
        let windows = &self.residual[strip * size..][..size];
        let share = &self.shares[self.user];
        let own = share.subtracted[strip].then(|| &share.samples[strip * size..][..size]);
        let carrier = &self.carrier[..size];
        let spectrum = &mut self.spectrum[..size];
        vectorised!(move |simd| for n in 0..size {
            let mut alone = windows[n].get(simd);
            if let Some(own) = own {
                alone += own[n].get(simd);
            }
            spectrum[n].set(alone.mul_conj(Lanes::splat(simd, carrier[n])));
        });
        self.fft.forward(&mut self.spectrum);
    }

    /// Makes the samples in `spectrum`, moved to the user's carrier, its share of `strip`.
    fn subtract(&mut self, strip: usize, for_good: bool) {
        let size = self.format.fft_size;
        let share = &mut self.shares[self.user];
        share.samples.resize(self.residual.len(), ShortBlock::default());
        let had_share = std::mem::replace(&mut share.subtracted[strip], !for_good);
        let own = &mut share.samples[strip * size..][..size];
        let windows = &mut self.residual[strip * size..][..size];
        let carrier = &self.carrier[..size];
        let body = &self.spectrum[..size];
        self.energies[strip] = vectorised!(move |simd| {
            let mut energy = Reals::splat(simd, 0.0);
            for n in 0..size {
                let mut new = body[n].get(simd) * Lanes::splat(simd, carrier[n]);
                let mut rest = windows[n].get(simd);
                if had_share {
                    rest += own[n].get(simd);
                }
                if !for_good {
                    own[n].set(new);
                    new = own[n].get(simd);
                }
                rest = rest - new;
                windows[n].set(rest);
                energy += rest.norm_sqr();
            }
            energy.to_array()
        });
    }

    /// For each symbol of `strip`, how fast its energy would fall, by the subcarrier, if the user's
    /// share had a higher offset and the same phase in the window's middle.
    fn offset_slopes(&self, strip: usize) -> PerLane {
        let size = self.format.fft_size;
        let middle = self.format.window_middle() as f32;
        let windows = &self.residual[strip * size..][..size];
        let own = &self.shares[self.user].samples[strip * size..][..size];
        let times = self.fft.places();
        vectorised!(move |simd| {
            let mut moment = Reals::splat(simd, 0.0);
            for item in 0..size {
                moment += windows[item].get(simd).mul_conj(own[item].get(simd)).im
                    * (f32::from(times[item]) - middle);
            }
            (moment * (2.0 * TAU as f32 / size as f32)).to_array()
        })
    }
}

impl Canceller for Resynthesis {
    fn start(&mut self, burst: &Burst, channels: Channels) {
        let size = self.format.fft_size;
        let windows = burst.split_windows(&self.format).1.chunks(LANES * size);
        for ((windows, strip), energies) in
            windows.zip(self.residual.chunks_mut(size)).zip(&mut self.energies)
        {
            strip::gather(windows, &mut self.spectrum);
            *energies = strip::energies(&self.spectrum);
            strip::pick(&self.spectrum, self.fft.places(), strip);
        }
        self.shares.iter_mut().for_each(|share| share.subtracted.fill(false));
        self.interference.start(burst, channels);
    }

    fn select(&mut self, burst: &Burst, user: usize) -> f32 {
        self.user = user;
        self.interference.select(burst, user);
        1.0
    }

    fn observe(&mut self, view: &View, cells: &mut [Block]) {
        self.tune(view.offset_subcarriers);
        self.transform(view.strip);
        let (bins, guard) = self.spectrum.split_at(cells.len());
        let tiles = &mut self.tiles[..];
        let View { rotation, gains, .. } = *view;
        vectorised!(move |simd| {
            let step = rotation.step(simd);
            for (index, tile) in tiles.iter_mut().enumerate() {
                let carriers = index * TILE_CARRIERS..cells.len().min((index + 1) * TILE_CARRIERS);
                let share = (carriers.len() as f32).recip();
                let mut tone = rotation.at(simd, carriers.start);
                let [mut all, mut own] = [Reals::splat(simd, 0.0); 2];
                for k in carriers {
                    let bin = bins[k].get(simd);
                    cells[k].set(bin.mul_conj(tone));
                    tone = tone * step;
                    all += bin.norm_sqr();
                    own += gains.at(simd, k).norm_sqr();
                }
                *tile = TilePowers { all: (all * share).to_array(), own: (own * share).to_array() };
            }
        });
        let guard_energies = strip::energies(guard);
        let unexplained = std::array::from_fn(|lane| self.energies[view.strip][lane] - guard_energies[lane]);
        self.interference.measure(view, &Seen { tiles: &self.tiles, unexplained });
    }

    fn precisions(&self, strip: usize) -> Precisions<'_> {
        self.interference.precisions(strip)
    }

    fn replace(&mut self, view: &View, chips: &[Block], for_good: bool) {
        self.tune(view.offset_subcarriers);
        let (bins, guard) = self.spectrum.split_at_mut(chips.len());
        strip::clear(guard);
        let View { rotation, gains, .. } = *view;
        let [power, certainty] = vectorised!(move |simd| {
            let step = rotation.step(simd);
            let [mut power, mut certainty] = [Reals::splat(simd, 0.0); 2];
            for run in 0..chips.len().div_ceil(RUN_ITEMS) {
                let mut tone = rotation.at(simd, run * RUN_ITEMS);
                for k in run * RUN_ITEMS..chips.len().min((run + 1) * RUN_ITEMS) {
                    let gain = gains.at(simd, k);
                    let chip = chips[k].get(simd);
                    bins[k].set(gain * chip * tone);
                    tone = tone * step;
                    power += gain.norm_sqr();
                    certainty += chip.norm_sqr();
                }
            }
            let share = (chips.len() as f32).recip();
            [(power * share).to_array(), (certainty * share).to_array()]
        });
        self.interference.note(view.strip, power, certainty);
        self.fft.inverse(&mut self.spectrum);
        self.subtract(view.strip, for_good);
    }

    fn offset_within_symbols(&self, estimate: &Estimate) -> Option<Belief> {
        let mut slope = 0.0;
        let mut snr = 0.0;
        for strip in 0..self.format.strips() {
            let precisions = self.precisions(strip).by_symbol;
            let doubts = self.interference.own_doubts(strip);
            for (lane, own_slope) in self.offset_slopes(strip).into_iter().enumerate() {
                slope += f64::from(own_slope * precisions[lane]);
                snr += f64::from((1.0 - doubts[lane]) * precisions[lane]);
            }
        }
        let information = snr * f64::from(vector::energy(&estimate.gains)) * TAU * TAU / 6.0;
        let centre = estimate.offset_subcarriers + slope / information;
        centre.is_finite().then_some(Belief { centre, variance: DISTRUST / information })
    }

    fn unexplained(&self) -> f32 {
        self.energies.as_flattened().iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::super::canceller::Gains;
    use super::*;
    use crate::dsp::strip::{rows_of, strips_of};
    use crate::dsp::{error_db, phasor, random};
    use crate::waveform::idma::format::tests::format;
    use crate::waveform::idma::values::tests::burst;

    const OFFSET: f64 = -3.37;
    const SYMBOLS: usize = 13;

    /// A window by the signal model, summed term by term.
    fn window(format: &Format, cells: &[Complex32], turns: f64, slip: f64) -> Vec<Complex32> {
        let size = format.fft_size as f64;
        let sample = |n: f64| {
            let lowest = -((cells.len() / 2) as i32);
            let terms =
                cells.iter().zip(lowest..).map(|(cell, k)| cell * phasor(f64::from(k) * (n - slip) / size));
            terms.sum::<Complex32>() * phasor(turns + OFFSET * (n - (size - 1.0) / 2.0) / size)
                / size.sqrt() as f32
        };
        (0..format.fft_size).map(|n| sample(n as f64)).collect()
    }

    /// For both kinds of transform, and fewer symbols and subcarriers than whole vectors have.
    #[test]
    fn a_user_is_seen_and_removed_as_the_model_says() {
        for size in [64, 100] {
            let format = Arc::new(format(&format!("fft_size = {size}\nspreading = 5\nsymbols = {SYMBOLS}")));
            let carriers = format.carriers;
            let mut rng = random::stream(1, &[]);
            let gains = random::noise(&mut rng, carriers);
            let [chips, guesses] = [(); 2].map(|()| random::noise(&mut rng, SYMBOLS * carriers));
            let cells: Vec<_> =
                chips.iter().zip(gains.iter().cycle()).map(|(chip, gain)| chip * gain).collect();

            let mut burst = burst(&format, &[&gains], 0.01);
            let estimate = &mut burst.estimates[0];
            estimate.offset_subcarriers = OFFSET;
            estimate.turns = (0..SYMBOLS).map(|symbol| 0.21 * symbol as f64).collect();
            estimate.slips_samples = (0..SYMBOLS).map(|symbol| 1.4 - 0.3 * symbol as f64).collect();
            let rotation = estimate.rotation(&format, 0);
            for (symbol, cells) in cells.chunks(carriers).enumerate() {
                let estimate = &burst.estimates[0];
                burst.windows.extend(window(
                    &format,
                    cells,
                    estimate.turns[symbol],
                    estimate.slips_samples[symbol],
                ));
            }

            let view_at = |offset_subcarriers| View {
                strip: 0,
                symbols: SYMBOLS,
                offset_subcarriers,
                rotation,
                gains: Gains::Still(&gains),
            };
            let mut canceller = Resynthesis::new(format.clone());
            canceller.start(&burst, Channels::HoldStill);
            canceller.select(&burst, 0);
            let whole = canceller.unexplained();
            let mut seen = vec![Block::default(); carriers];
            for guess in [&guesses, &chips] {
                canceller.replace(&view_at(OFFSET), &strips_of(guess, carriers), false);
                canceller.observe(&view_at(OFFSET), &mut seen);
                assert!(error_db(&rows_of(&seen, carriers, SYMBOLS), &cells) < -90.0, "{size}");
            }
            assert!(canceller.unexplained() < 1e-5 * whole, "{size}");

            // Rebuilt a little too low, one Newton step finds the offset.
            canceller.replace(&view_at(OFFSET - 0.02), &strips_of(&chips, carriers), false);
            burst.estimates[0].offset_subcarriers = OFFSET - 0.02;
            let found = canceller.offset_within_symbols(&burst.estimates[0]).unwrap().centre;
            assert!((found - OFFSET).abs() < 0.005, "{size}: {found}");

            canceller.replace(&view_at(OFFSET), &strips_of(&chips, carriers), true);
            assert!(canceller.unexplained() < 1e-9 * whole, "{size}");
        }
    }
}
