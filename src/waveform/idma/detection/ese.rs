//! The paper's modified elementary signal estimator, after one FFT with no user's offset corrected.
//!
//! This is the vector form of [`crate::dsp::ElementarySignalEstimator`], which has the equations. It
//! keeps the sums of (16) and mends them after each user's turn.

use super::canceller::{Canceller, Channels, Precisions, View};
use crate::dsp::kept_amplitude;
use crate::dsp::simd::*;
use crate::dsp::strip::{self, PerLane};
use crate::waveform::idma::format::Format;
use crate::waveform::idma::values::Burst;
use std::ops::Range;
use std::sync::Arc;

/// The mean and the variance of some part of every data cell, strip after strip.
#[derive(Clone, Default)]
struct Moments {
    means: Vec<Block>,
    variances: Vec<PerLane>,
}

pub struct Ese {
    format: Arc<Format>,
    /// Of noise and inter-carrier interference: `σ_Z²`.
    floor_power: f32,
    /// The cells less all users' means, and the sum of their variances.
    rest: Moments,
    shares: Vec<Moments>,
    user: usize,
    ones: Vec<f32>,
    by_cell: Vec<PerLane>,
    by_symbol: Vec<PerLane>,
}

impl Ese {
    pub fn new(format: Arc<Format>) -> Self {
        Self {
            floor_power: 0.0,
            rest: Moments::default(),
            shares: vec![Moments::default(); format.link.users],
            user: 0,
            ones: vec![1.0; format.carriers],
            by_cell: vec![PerLane::default(); format.strips() * format.carriers],
            by_symbol: vec![PerLane::default(); format.strips()],
            format,
        }
    }

    fn kept_amplitude(&self, burst: &Burst, user: usize) -> f32 {
        kept_amplitude(
            burst.estimates[user].offset_subcarriers - burst.common_subcarriers,
            self.format.fft_size,
        )
    }

    fn cells(&self, strip: usize) -> Range<usize> {
        strip * self.format.carriers..(strip + 1) * self.format.carriers
    }
}

impl Canceller for Ese {
    fn start(&mut self, burst: &Burst, _: Channels) {
        let carriers = self.format.carriers;
        let cells = self.by_cell.len();
        self.rest.means.resize(cells, Block::default());
        for (rows, means) in burst.cells.chunks(LANES * carriers).zip(self.rest.means.chunks_mut(carriers)) {
            strip::gather(rows, means);
        }
        self.rest.variances.clear();
        self.rest.variances.resize(cells, PerLane::default());
        self.floor_power = burst.noise_power;
        for &user in &burst.active {
            let estimate = &burst.estimates[user];
            let kept_power = self.kept_amplitude(burst, user).powi(2);
            self.floor_power += estimate.power() * (1.0 - kept_power);
            let Moments { means, variances } = &mut self.shares[user];
            means.clear();
            means.resize(cells, Block::default());
            variances.clear();
            variances.extend(estimate.gains.iter().map(|gain| [kept_power * gain.norm_sqr(); LANES]));
            (1..self.format.strips()).for_each(|_| variances.extend_from_within(..carriers));
            let sums = self.rest.variances.as_flattened_mut();
            sums.iter_mut().zip(variances.as_flattened()).for_each(|(sum, own)| *sum += *own);
        }
    }

    fn select(&mut self, burst: &Burst, user: usize) -> f32 {
        self.user = user;
        self.kept_amplitude(burst, user)
    }

    fn observe(&mut self, view: &View, cells: &mut [Block]) {
        let range = self.cells(view.strip);
        let share = &self.shares[self.user];
        let rest = &self.rest.means[range.clone()];
        let all_variances = &self.rest.variances[range.clone()];
        let own_means = &share.means[range.clone()];
        let own_variances = &share.variances[range.clone()];
        let precisions = &mut self.by_cell[range];
        self.by_symbol[view.strip] = vectorised!(|simd| {
            let live = first_lanes(simd, view.symbols);
            let mut total = Reals::splat(simd, 0.0);
            for (k, cell) in cells.iter_mut().enumerate() {
                cell.set(rest[k].get(simd) + own_means[k].get(simd)); // (15)
                let own = Reals::load_array_ref(simd, &own_variances[k]);
                let others = (Reals::load_array_ref(simd, &all_variances[k]) - own).max(0.0); // (15)
                precisions[k] = (live / (others + self.floor_power)).to_array();
                total += others;
            }
            (live / (total / cells.len() as f32 + self.floor_power)).to_array()
        });
        view.rotation.undo(cells);
    }

    fn precisions(&self, strip: usize) -> Precisions<'_> {
        Precisions {
            by_carrier: &self.ones,
            by_tile: &self.by_cell[self.cells(strip)],
            tile_bits: 0,
            by_symbol: &self.by_symbol[strip],
        }
    }

    fn replace(&mut self, view: &View, chips: &[Block], _: bool) {
        let range = self.cells(view.strip);
        let share = &mut self.shares[self.user];
        let rest = &mut self.rest.means[range.clone()];
        let all_variances = &mut self.rest.variances[range.clone()];
        let own_means = &mut share.means[range.clone()];
        let own_variances = &mut share.variances[range];
        vectorised!(|simd| {
            let step = view.rotation.step(simd);
            let mut tone = step;
            for (k, chip) in chips.iter().enumerate() {
                tone = if k % strip::RUN_ITEMS == 0 { view.rotation.at(simd, k) } else { tone * step };
                let gain = view.gains.at(simd, k);
                let mean = gain * chip.get(simd) * tone;
                let variance = (gain.norm_sqr() - mean.norm_sqr()).max(0.0); // (14)
                let new_rest = rest[k].get(simd) + own_means[k].get(simd) - mean; // (16)
                let change = variance - Reals::load_array_ref(simd, &own_variances[k]);
                all_variances[k] = (Reals::load_array_ref(simd, &all_variances[k]) + change).to_array(); // (16)
                rest[k].set(new_rest);
                own_means[k].set(mean);
                own_variances[k] = variance.to_array();
            }
        })
    }

    fn unexplained(&self) -> f32 {
        strip::energies(&self.rest.means).iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::super::canceller::Gains;
    use super::*;
    use crate::dsp::strip::{Tones, strips_of};
    use crate::dsp::{Complex32, ElementarySignalEstimator, phasor, random};
    use crate::waveform::idma::format::tests::format;
    use crate::waveform::idma::values::tests::burst;

    const SIZE: usize = 70;
    const SYMBOLS: usize = 3;
    const OFFSETS: [f64; 3] = [0.4, -0.25, 0.0];
    const NOISE_POWER: f32 = 0.2;

    fn turns(user: usize, symbol: usize) -> f32 {
        0.13 * (user * symbol) as f32
    }

    fn view(user: usize, gains: &[Complex32]) -> View<'_> {
        let start_turns = std::array::from_fn(|symbol| turns(user, symbol));
        let rotation = Tones { start_turns, ..Tones::default() };
        View {
            strip: 0,
            symbols: SYMBOLS,
            offset_subcarriers: OFFSETS[user],
            rotation,
            gains: Gains::Still(gains),
        }
    }

    /// Users 0 and 1 have had a turn, and user 2 has not.
    #[test]
    fn the_vector_form_is_the_plain_one() {
        let format =
            format(&format!("fft_size = {SIZE}\nactive_subcarriers = {SIZE}\nspreading = 2\nsymbols = 3"));
        let mut rng = random::stream(1, &[]);
        let gains = [(); 3].map(|()| random::noise(&mut rng, SIZE));
        let mut priors =
            [(); 3].map(|()| random::noise(&mut rng, SYMBOLS * SIZE).iter().map(|x| 3.0 * x.re).collect());
        priors[2] = vec![0.0; SYMBOLS * SIZE];
        let mut burst = burst(&format, &[&gains[0], &gains[1], &gains[2]], NOISE_POWER);
        burst.cells = random::noise(&mut rng, SYMBOLS * SIZE);
        burst
            .estimates
            .iter_mut()
            .zip(OFFSETS)
            .for_each(|(estimate, offset)| estimate.offset_subcarriers = offset);

        let mut ese = Ese::new(Arc::new(format));
        ese.start(&burst, Channels::HoldStill);
        let select = |ese: &mut Ese, user: usize| -> Vec<Complex32> {
            let kept = ese.select(&burst, user);
            gains[user].iter().map(|gain| gain * kept).collect()
        };
        for (user, priors) in priors.iter().enumerate().take(2) {
            let chips: Vec<Complex32> = priors.iter().map(|llr| (llr / 2.0).tanh().into()).collect();
            let kept_gains = select(&mut ese, user);
            ese.replace(&view(user, &kept_gains), &strips_of(&chips, SIZE), false);
        }
        let kept_gains = select(&mut ese, 1);
        let mut cells = vec![Block::default(); SIZE];
        ese.observe(&view(1, &kept_gains), &mut cells);

        let mut plain = ElementarySignalEstimator::new(3, SIZE).unwrap();
        for symbol in 0..SYMBOLS {
            for user in 0..3 {
                let turned = gains[user].iter().map(|gain| gain * phasor(turns(user, symbol).into()));
                plain.set_channel(user, &turned.collect::<Vec<_>>(), OFFSETS[user]).unwrap();
                plain.set_prior(user, &priors[user][symbol * SIZE..][..SIZE]).unwrap();
            }
            let mut llrs = [0.0; SIZE];
            plain.estimate(1, &burst.cells[symbol * SIZE..][..SIZE], NOISE_POWER, &mut llrs).unwrap();
            for (k, expected) in llrs.into_iter().enumerate() {
                let matched =
                    cells[k].lane(symbol) * kept_gains[k].conj() * ese.precisions(0).by_tile[k][symbol];
                assert!((4.0 * matched.re - expected).abs() < 1e-4, "symbol {symbol}, subcarrier {k}");
            }
        }
    }
}
