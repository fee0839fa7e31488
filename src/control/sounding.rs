//! Measuring a terminal's channel for its pre-equaliser, which takes no reciprocity or calibration.
//!
//! One terminal in turn ends a slot with a known symbol, alone and not pre-equalised. The base
//! station keeps the mean of a terminal's soundings, each moved to the delay and phase of those
//! before. That mean is fed back, and the move is the terminal's timing error: once it is steered
//! to zero, the channel that the terminal inverts is the one that it has.

use super::message::{Channel, MAX_DB, MAX_TAPS};
use crate::dsp::random::{Purpose, Sequence};
use crate::dsp::{Complex32, Fft, Tone, ZERO, to_db, vector};
use crate::waveform::Layout;
use std::f64::consts::TAU;
use std::ops::Range;

/// The mean forgets over this many soundings.
const MEMORY_SOUNDINGS: u32 = 32;
/// A sounding counts if its paths stand out of the noise by this many standard deviations.
const PRESENCE_DEVIATIONS: f32 = 6.0;
/// A tap is kept from this multiple of its noise.
const TAP_THRESHOLD: f32 = 2.5;
/// The strongest tap's magnitude in a message.
const TAP_SCALE: f32 = 999.0;
const NEWTON_STEPS: usize = 3;

#[derive(Clone, Copy)]
pub struct Sounding {
    pub fft_size: usize,
    carriers: usize,
}

impl Sounding {
    pub fn new(layout: &Layout) -> Self {
        let carriers = (layout.bandwidth * layout.fft_size as f64).round() as usize;
        Self { fft_size: layout.fft_size, carriers }
    }

    fn prefix_samples(self) -> usize {
        self.fft_size / 4
    }

    /// How early a path may be.
    fn advance_samples(self) -> usize {
        self.prefix_samples() / 4
    }

    pub fn samples(self) -> usize {
        self.prefix_samples() + self.fft_size
    }

    /// Where in the symbol the base station's window opens.
    pub fn window_start(self) -> usize {
        self.prefix_samples() - self.advance_samples()
    }

    /// The paths' centre is steered this late, since the receiver has little room for early ones.
    pub fn centre_samples(self) -> f64 {
        self.fft_size as f64 / 64.0
    }

    fn cells(self, user: usize) -> Vec<Complex32> {
        let mut sequence = Sequence::new(Purpose::Sounding, user);
        (0..self.carriers).map(|_| sequence.qpsk()).collect()
    }

    /// `user`'s symbol, with unit energy in each cell.
    pub fn symbol(self, user: usize) -> Vec<Complex32> {
        let mut body = self.cells(user);
        body.resize(self.fft_size, ZERO);
        body.rotate_left(self.carriers / 2);
        Fft::new(self.fft_size).inverse(&mut body);
        vector::scale(&mut body, (self.fft_size as f32).sqrt().recip());
        [&body[self.fft_size - self.prefix_samples()..], &body].concat()
    }

    /// The gains of the subcarriers, from the lowest up, that `channel` stands for. Their mean power
    /// is 1. None if it has no path.
    pub fn gains(self, channel: &Channel) -> Option<Vec<Complex32>> {
        let mut gains = vec![ZERO; self.fft_size];
        for &(index, re, im) in &channel.taps {
            *gains.get_mut(usize::from(index))? = Complex32::new(re.into(), im.into());
        }
        Fft::new(self.fft_size).forward(&mut gains);
        gains.truncate(self.carriers);
        let power = Some(vector::energy(&gains) / self.carriers as f32).filter(|power| power.is_normal())?;
        vector::scale(&mut gains, power.sqrt().recip());
        Some(gains)
    }

    /// The turn of each subcarrier that makes a symbol `samples` earlier.
    fn advance_by(self, samples: f64) -> Tone {
        let step = samples / self.fft_size as f64;
        Tone::new(-((self.carriers / 2) as f64) * step, step)
    }
}

/// What one sounding told.
#[derive(Clone, Copy, Debug)]
pub struct Sounded {
    pub late_samples: f64,
    pub level_db: f64,
    pub noise_db: f64,
}

/// One terminal's channel, as the base station knows it.
pub struct Estimate {
    sounding: Sounding,
    cells: Vec<Complex32>,
    symbol_fft: Fft,
    taps_fft: Fft,
    /// Of gains with unit mean power.
    mean: Vec<Complex32>,
    soundings: u32,
    snr_db: f64,
}

impl Estimate {
    pub fn new(sounding: Sounding, user: usize) -> Self {
        Self {
            sounding,
            cells: sounding.cells(user),
            symbol_fft: Fft::new(sounding.fft_size),
            taps_fft: Fft::new(sounding.carriers),
            mean: vec![ZERO; sounding.carriers],
            soundings: 0,
            snr_db: 0.0,
        }
    }

    /// Takes a `window` that opened `early_samples` before its place. None if it holds no sounding.
    pub fn update(&mut self, window: &[Complex32], early_samples: f64) -> Option<Sounded> {
        let Sounding { fft_size, carriers } = self.sounding;
        let mut gains = window.to_vec();
        self.symbol_fft.forward(&mut gains);
        gains.rotate_right(carriers / 2);
        gains.truncate(carriers);
        vector::multiply_conj(&mut gains, &self.cells);
        vector::scale(&mut gains, (fft_size as f32).sqrt().recip());
        self.sounding.advance_by(self.sounding.advance_samples() as f64 + early_samples).rotate(&mut gains);

        let (taps, tap_noise) = self.taps(&gains);
        let noise = tap_noise * carriers as f32;
        let level = vector::energy(&gains) / carriers as f32 - noise;
        // The noise is measured on half of the taps, and stands for the other half's too.
        if !(level.is_normal() && level > PRESENCE_DEVIATIONS * noise / (carriers as f32).sqrt()) {
            return None;
        }
        let reference = self.sounding.gains(&self.channel());
        let late_samples = match &reference {
            Some(reference) => self.delay_against(&gains, reference),
            None => self.centre(&taps, tap_noise) - self.sounding.centre_samples(),
        };
        self.sounding.advance_by(late_samples).rotate(&mut gains);
        let turn = reference.map_or(0.0, |reference| vector::correlate(&gains, &reference).arg());

        self.soundings = self.soundings.saturating_add(1);
        let weight = (self.soundings.min(MEMORY_SOUNDINGS) as f32).recip();
        vector::scale(&mut self.mean, 1.0 - weight);
        vector::add_scaled(&mut self.mean, &gains, Complex32::from_polar(weight / level.sqrt(), -turn));
        let level_db = to_db(level.into());
        let noise_db = to_db(noise.into()).max(level_db - f64::from(MAX_DB) / 2.0);
        self.snr_db += f64::from(weight) * (level_db - noise_db - self.snr_db);
        Some(Sounded { late_samples, level_db, noise_db })
    }

    /// The mean's strongest taps.
    pub fn channel(&mut self) -> Channel {
        let mut taps = bridged(&self.mean, self.sounding.fft_size);
        self.symbol_fft.inverse(&mut taps);
        let far = far_taps(taps.len());
        let noise = vector::energy(&taps[far.clone()]) / far.len() as f32;
        let near = (0..taps.len()).filter(|index| !far.contains(index));
        let mut kept: Vec<_> = near.filter(|&index| taps[index].norm_sqr() > TAP_THRESHOLD * noise).collect();
        kept.sort_by(|&a, &b| taps[b].norm_sqr().total_cmp(&taps[a].norm_sqr()));
        kept.truncate(MAX_TAPS);
        let entry = |&index: &usize| {
            let wiener = 1.0 - noise / taps[index].norm_sqr();
            let tap = taps[index] * (wiener * TAP_SCALE / taps[kept[0]].norm());
            (index as u16, tap.re.round() as i16, tap.im.round() as i16)
        };
        Channel {
            soundings: self.soundings,
            snr_db: self.snr_db as f32,
            taps: kept.iter().map(entry).collect(),
        }
    }

    /// The taps behind `gains`, and the power of the noise in each.
    fn taps(&mut self, gains: &[Complex32]) -> (Vec<Complex32>, f32) {
        let mut taps = gains.to_vec();
        self.taps_fft.inverse(&mut taps);
        vector::scale(&mut taps, (gains.len() as f32).recip());
        let far = &taps[far_taps(gains.len())];
        let noise = vector::energy(far) / far.len() as f32;
        (taps, noise)
    }

    /// The centre of gravity of the taps that stand out, in samples.
    fn centre(&self, taps: &[Complex32], noise: f32) -> f64 {
        let powers = taps.iter().map(|tap| (tap.norm_sqr() - 2.0 * TAP_THRESHOLD * noise).max(0.0));
        let turn = |index: usize| (TAU * index as f64 / taps.len() as f64) as f32;
        let sum: Complex32 =
            powers.enumerate().map(|(index, power)| Complex32::from_polar(power, turn(index))).sum();
        f64::from(sum.arg()) / TAU * self.sounding.fft_size as f64
    }

    /// The delay `δ` that maximises `|Σ gains·conj(reference)·exp(jωδ)|²`.
    fn delay_against(&mut self, gains: &[Complex32], reference: &[Complex32]) -> f64 {
        let size = self.sounding.fft_size;
        let mut products = gains.to_vec();
        vector::multiply_conj(&mut products, reference);

        let on_grid = |half: f64| {
            let mut lags = products.clone();
            self.sounding.advance_by(half).rotate(&mut lags);
            lags.resize(size, ZERO);
            self.symbol_fft.inverse(&mut lags);
            let best =
                (0..size).max_by(|&a, &b| lags[a].norm_sqr().total_cmp(&lags[b].norm_sqr())).unwrap_or(0);
            let signed = if best < size / 2 { best as f64 } else { best as f64 - size as f64 };
            (lags[best].norm_sqr(), signed + half)
        };
        let [whole, half] = [0.0, 0.5].map(on_grid);
        let mut delay_samples = if whole.0 >= half.0 { whole.1 } else { half.1 };

        for _ in 0..NEWTON_STEPS {
            let [mut sum, mut slope, mut curve] = [num_complex::Complex64::ZERO; 3];
            for (index, product) in products.iter().enumerate() {
                let omega = TAU * (index as f64 - (products.len() / 2) as f64) / size as f64;
                let turn = num_complex::Complex64::cis(omega * delay_samples);
                let term = num_complex::Complex64::new(product.re.into(), product.im.into()) * turn;
                sum += term;
                slope += term * num_complex::Complex64::new(0.0, omega);
                curve -= term * omega * omega;
            }
            let bend = (slope.norm_sqr() + (sum.conj() * curve).re).min(-f64::MIN_POSITIVE);
            delay_samples -= ((sum.conj() * slope).re / bend).clamp(-0.5, 0.5);
        }
        delay_samples
    }
}

/// No path lies in the middle half of the taps.
fn far_taps(taps: usize) -> Range<usize> {
    taps / 4..taps * 3 / 4
}

/// `gains`, and a straight line from the last back to the first, `len` values in all. A jump between
/// the band's edges would spread over more taps than a message holds.
fn bridged(gains: &[Complex32], len: usize) -> Vec<Complex32> {
    let last = gains[gains.len() - 1];
    let gap = len - gains.len();
    let step = (gains[0] - last) / (gap + 1) as f32;
    gains.iter().copied().chain((1..=gap).map(|steps| last + step * steps as f32)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, random};

    const SOUNDING: Sounding = Sounding { fft_size: 512, carriers: 384 };
    const PATHS: [(usize, Complex32); 3] =
        [(2, Complex32::new(0.6, 0.0)), (8, Complex32::new(0.0, 0.53)), (14, Complex32::new(-0.6, 0.0))];

    /// The window at 6 dB, when the terminal is `late` whole samples.
    fn window(user: usize, late: usize, rng: &mut random::Rng) -> Vec<Complex32> {
        let (symbol, turn) = (SOUNDING.symbol(user), phasor(random::within(rng, 0.5)));
        let mut window = random::noise(rng, SOUNDING.fft_size);
        for (delay, gain) in PATHS {
            vector::add_scaled(
                &mut window,
                &symbol[SOUNDING.window_start() - delay - late..],
                2.0 * gain * turn,
            );
        }
        window
    }

    #[test]
    fn soundings_give_the_timing_and_a_channel_good_to_20_db() {
        let (mut estimate, mut rng) = (Estimate::new(SOUNDING, 5), random::stream(1, &[]));
        let bias_samples = estimate.update(&window(5, 0, &mut rng), 0.0).unwrap().late_samples;
        assert!(bias_samples.abs() < 1.0, "these paths are centred where they belong");
        for round in 0..20 {
            let sounded = estimate.update(&window(5, round % 7, &mut rng), 0.3).unwrap();
            assert!(
                (sounded.late_samples - bias_samples - (round % 7) as f64 + 0.3).abs() < 0.1,
                "{sounded:?}"
            );
            assert!((sounded.level_db - 6.0).abs() < 1.0 && sounded.noise_db.abs() < 1.0, "{sounded:?}");
        }
        let gain = |carrier: usize| -> Complex32 {
            let cycles = (carrier as f64 - 192.0) / 512.0;
            PATHS.iter().map(|&(delay, gain)| gain * phasor(-cycles * (delay as f64 - bias_samples))).sum()
        };
        let expected: Vec<_> = (0..384).map(gain).collect();
        let mut gains = SOUNDING.gains(&estimate.channel()).unwrap();
        let turn = Complex32::cis(vector::correlate(&expected, &gains).arg());
        gains.iter_mut().for_each(|gain| *gain *= turn);
        assert!(error_db(&gains, &expected) < -20.0, "{}", error_db(&gains, &expected));
    }

    #[test]
    fn noise_silence_and_another_users_symbol_are_no_sounding() {
        let (mut estimate, mut rng) = (Estimate::new(SOUNDING, 5), random::stream(2, &[]));
        for window in [random::noise(&mut rng, 512), vec![ZERO; 512], window(4, 0, &mut rng)] {
            assert!(estimate.update(&window, 0.0).is_none());
        }
    }
}
