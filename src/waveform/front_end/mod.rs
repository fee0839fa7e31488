//! From a source's samples to clean ones at the waveform's rate.
//!
//! In order: samples that are not numbers become zero; DC and I/Q imbalance are removed; the
//! spectrum is mirrored and shifted if asked; the rate is converted; the [`Defences`] remove
//! interference. The work is done in blocks at fixed places in the stream, so the output does not
//! depend on how the input is cut.

mod bands;
mod blanker;
mod defences;
mod findings;
mod hits;
mod leveller;
mod line;
mod notch;
mod tone_search;

pub use blanker::OwnSignal;
pub use defences::{DefenceSettings, Defences, Ward};
pub use findings::Findings;
pub use hits::{Hit, Hits};

use crate::dsp::simd::*;
use crate::dsp::{Complex32, Resampler, Tone, vector};

const BLOCK_SAMPLES: usize = 2048;
/// Anything larger is taken for corruption: its square would overflow later sums.
const MAX_MAGNITUDE: f32 = 1e12;
/// DC and imbalance are averaged over about this many blocks.
const MEMORY_BLOCKS: f32 = 256.0;
/// An estimate counts as real, and a change in it as a jump, at this many times its variance.
/// A signal without DC or imbalance thus passes untouched.
const SIGNIFICANCE: f32 = 16.0;
/// An image stronger than -16 dB is a real-valued interferer rather than the radio's imbalance.
const MAX_IMAGE: f32 = 0.16;

/// How a source's samples relate to the waveform's.
#[derive(Clone, Copy, Debug)]
pub struct Input {
    pub sample_rate: f64,
    /// Where the signal's centre lies in the source's band, once any swap is undone.
    pub offset_hz: f64,
    /// I and Q are swapped, which mirrors the spectrum.
    pub swapped: bool,
}

impl Input {
    pub fn centred(sample_rate: f64) -> Self {
        Self { sample_rate, offset_hz: 0.0, swapped: false }
    }
}

/// A nearly constant value seen through noise: a scalar Kalman filter that restarts at a jump.
#[derive(Default)]
struct Level {
    mean: Complex32,
    variance: Option<f32>,
}

impl Level {
    fn prior_variance(&self) -> Option<f32> {
        self.variance.map(|variance| variance * (1.0 + 1.0 / MEMORY_BLOCKS))
    }

    fn has_jumped(&self, observed: Complex32, noise: f32) -> bool {
        self.prior_variance()
            .is_some_and(|prior| (observed - self.mean).norm_sqr() >= SIGNIFICANCE * (prior + noise))
    }

    /// The estimate, or zero while that could be chance.
    fn get(&self) -> Complex32 {
        let significant =
            self.variance.is_some_and(|variance| self.mean.norm_sqr() > SIGNIFICANCE * variance);
        if significant { self.mean } else { Complex32::ZERO }
    }

    fn update(&mut self, observed: Complex32, noise: f32) {
        let prior = self.prior_variance().filter(|_| !self.has_jumped(observed, noise));
        let weight = prior.map_or(1.0, |prior| prior / (prior + noise));
        self.mean = if weight < 1.0 { self.mean + (observed - self.mean) * weight } else { observed };
        self.variance = Some(weight * noise);
    }
}

/// The means of `x`, `|x|²` and `x²` over some samples.
struct Moments {
    count: f32,
    mean: Complex32,
    power: f32,
    square: Complex32,
    /// The largest `|x - dc|²`.
    peak: f32,
}

impl Moments {
    fn variance(&self) -> f32 {
        // Rounding leaves about this much of a strong DC in it.
        (self.power - self.mean.norm_sqr()).max(1e-6 * self.power)
    }

    /// The variance of `mean`. Too few samples for a variance of their own must not look certain.
    fn mean_noise(&self) -> f32 {
        if self.count < 64.0 { self.power } else { self.variance() / self.count }
    }
}

pub struct FrontEnd {
    input: Input,
    output_rate: f64,
    shift: Option<Tone>,
    resampler: Option<Resampler>,
    /// The start of a block that is not complete yet.
    held: Vec<Complex32>,
    resampled: Vec<Complex32>,
    dc: Level,
    image: Level,
    defences: Option<Defences>,
}

impl FrontEnd {
    /// `output_rate` must be within [`Resampler::MAX_RATIO`] of the input's.
    pub fn new(input: Input, output_rate: f64, defences: Option<Defences>) -> Self {
        Self {
            input,
            output_rate,
            shift: (input.offset_hz != 0.0).then(|| Tone::new(0.0, -input.offset_hz / input.sample_rate)),
            resampler: (input.sample_rate != output_rate)
                .then(|| Resampler::new(input.sample_rate, output_rate)),
            held: Vec::new(),
            resampled: Vec::new(),
            dc: Level::default(),
            image: Level::default(),
            defences,
        }
    }

    /// Starts a new stream.
    pub fn restart(&mut self) {
        self.defences.iter_mut().for_each(Defences::restart);
        *self = Self::new(self.input, self.output_rate, self.defences.take());
    }

    /// Hands over what has been removed since the last call. It covers all output so far.
    pub fn take_hits(&mut self) -> Vec<Hit> {
        self.defences.as_mut().map(|defences| std::mem::take(&mut defences.hits)).unwrap_or_default()
    }

    /// None without defences.
    pub fn findings(&self) -> Option<&Findings> {
        self.defences.as_ref().map(|defences| &defences.findings)
    }

    /// Output samples per input sample.
    pub fn rate_ratio(&self) -> f64 {
        self.output_rate / self.input.sample_rate
    }

    /// Replaces `samples` by all the output that they settle.
    pub fn process(&mut self, samples: &mut Vec<Complex32>) {
        self.take_held(samples);
        let whole = samples.len() - samples.len() % BLOCK_SAMPLES;
        vector::append(&mut self.held, &samples[whole..]);
        samples.truncate(whole);
        self.convert(samples);
        if let Some(defences) = &mut self.defences {
            defences.process(samples, false);
        }
    }

    /// Ends the stream: replaces `samples` by what was still held.
    pub fn finish(&mut self, samples: &mut Vec<Complex32>) {
        samples.clear();
        self.take_held(samples);
        self.convert(samples);
        if let Some(resampler) = &mut self.resampler {
            resampler.finish(samples);
        }
        if let Some(defences) = &mut self.defences {
            defences.process(samples, true);
        }
    }

    /// Moves what was held to the front of `samples`.
    fn take_held(&mut self, samples: &mut Vec<Complex32>) {
        if !self.held.is_empty() {
            let len = samples.len();
            vector::append(samples, &self.held);
            samples.copy_within(..len, self.held.len());
            samples[..self.held.len()].copy_from_slice(&self.held);
            self.held.clear();
        }
    }

    fn convert(&mut self, samples: &mut Vec<Complex32>) {
        samples.chunks_mut(BLOCK_SAMPLES).for_each(|block| self.process_block(block));
        if let Some(resampler) = &mut self.resampler {
            self.resampled.clear();
            resampler.process(samples, &mut self.resampled);
            std::mem::swap(samples, &mut self.resampled);
        }
    }

    fn process_block(&mut self, block: &mut [Complex32]) {
        let swapped = self.input.swapped;
        let mut moments = clean_and_measure(block, self.dc.mean);
        // DC steps when a transmitter starts or a gain changes, which is just when frames come.
        let mut step = 0;
        if self.dc.has_jumped(moments.mean, moments.mean_noise()) {
            step = likeliest_step(block, self.dc.mean);
            correct(&mut block[..step], self.dc.get(), self.image.get(), swapped);
            moments = clean_and_measure(&mut block[step..], self.dc.mean);
        }
        self.dc.update(moments.mean, moments.mean_noise());
        // For y = x + w·conj(x) with circular x, E[y²] = 2w·E|y|².
        let image = (moments.square - moments.mean * moments.mean) / (2.0 * moments.variance());
        if image.norm() < MAX_IMAGE {
            // An impulse has one phase, so it is not circular: it adds up to its share of the energy.
            let impulse = moments.peak / (moments.count * moments.variance());
            self.image.update(image, (impulse * impulse).max(0.5 / moments.count));
        }
        correct(&mut block[step..], self.dc.get(), self.image.get(), swapped);

        if let Some(shift) = &mut self.shift {
            shift.rotate(block);
            *shift = shift.skip(block.len());
            shift.start_turns %= 1.0;
        }
    }
}

/// Where in `block` the mean most likely left `level`.
fn likeliest_step(block: &[Complex32], level: Complex32) -> usize {
    let mut sum = Complex32::ZERO;
    let mut best = (0.0, 0);
    for (at, sample) in block.iter().enumerate().rev() {
        sum += sample - level;
        let evidence = sum.norm_sqr() / (block.len() - at) as f32;
        if evidence >= best.0 {
            best = (evidence, at);
        }
    }
    best.1
}

fn correct(samples: &mut [Complex32], dc: Complex32, image: Complex32, swapped: bool) {
    if (dc, image, swapped) == (Complex32::ZERO, Complex32::ZERO, false) {
        return;
    }
    vectorised!(|simd| for at in steps(samples.len()) {
        let centred = Lanes::load_jumbled(simd, samples, at) - Lanes::splat(simd, dc);
        let Lanes { re, im } = centred - Lanes::splat(simd, image).mul_conj(centred);
        if swapped { Lanes { re: im, im: re } } else { Lanes { re, im } }.store_jumbled(samples, at);
    })
}

/// Zeroes what is not a usable number, and measures the result.
fn clean_and_measure(block: &mut [Complex32], dc: Complex32) -> Moments {
    let moments = measure(block, dc);
    // One sample that is not usable shows in the power.
    if moments.power * moments.count < MAX_MAGNITUDE * MAX_MAGNITUDE {
        return moments;
    }
    vectorised!(|simd| for at in steps(block.len()) {
        let raw = Lanes::load(simd, block, at);
        let zero = Reals::splat(simd, 0.0);
        let usable = raw.re.abs().simd_lt(MAX_MAGNITUDE) & raw.im.abs().simd_lt(MAX_MAGNITUDE);
        Lanes { re: usable.select(raw.re, zero), im: usable.select(raw.im, zero) }.store(block, at);
    });
    measure(block, dc)
}

fn measure(block: &[Complex32], dc: Complex32) -> Moments {
    let count = block.len() as f32;
    vectorised!(|simd| {
        let zero = Reals::splat(simd, 0.0);
        let mut sum = Lanes::zero(simd);
        let mut squares = Lanes::zero(simd);
        let mut cross = zero;
        let mut peak = zero;
        for at in steps(block.len()) {
            let x = Lanes::load_jumbled(simd, block, at);
            peak = peak.max((x - Lanes::splat(simd, dc)).norm_sqr());
            squares = Lanes { re: x.re.mul_add(x.re, squares.re), im: x.im.mul_add(x.im, squares.im) };
            (sum, cross) = (sum + x, x.re.mul_add(x.im, cross));
        }
        let squares = squares.sum() / count;
        Moments {
            count,
            mean: sum.sum() / count,
            power: squares.re + squares.im,
            square: Complex32::new(squares.re - squares.im, 2.0 * cross.reduce_sum() / count),
            peak: peak.reduce_max(),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, random};

    fn run(input: Input, samples: &[Complex32]) -> Vec<Complex32> {
        let (mut front_end, mut last) = (FrontEnd::new(input, 1.0, None), Vec::new());
        let mut pieces: Vec<_> = samples.chunks(1000).map(<[_]>::to_vec).collect();
        pieces.iter_mut().for_each(|piece| front_end.process(piece));
        front_end.finish(&mut last);
        [pieces.concat(), last].concat()
    }

    fn signal() -> Vec<Complex32> {
        random::noise(&mut random::stream(1, &[]), 200_001)
    }

    #[test]
    fn a_clean_signal_passes_untouched() {
        assert_eq!(run(Input::centred(1.0), &signal()), signal());
    }

    #[test]
    fn an_impulse_is_not_taken_for_imbalance() {
        let mut input = signal();
        input[1000] = Complex32::new(24.0, 7.0);
        assert_eq!(run(Input::centred(1.0), &input), input);
    }

    #[test]
    fn dc_and_imbalance_are_removed_and_a_burst_of_garbage_leaves_no_trace() {
        let mut input: Vec<_> =
            signal().iter().map(|x| x + x.conj() * Complex32::new(0.02, -0.03) + 3.0).collect();
        input[5000..5004].copy_from_slice(&[f32::NAN.into(), f32::INFINITY.into(), 1e30.into(), 1e9.into()]);
        let output = run(Input::centred(1.0), &input);
        assert!(output.iter().all(|sample| sample.is_finite()));
        assert!(error_db(&output[6144..9000], &signal()[6144..9000]) < -26.0);
        assert!(error_db(&output[150_000..], &signal()[150_000..]) < -45.0);
    }

    #[test]
    fn a_step_in_dc_is_followed_from_where_it_happens() {
        let mut input = signal();
        input[9000..].iter_mut().for_each(|sample| *sample += Complex32::I);
        assert!(error_db(&run(Input::centred(1.0), &input)[8000..11_000], &signal()[8000..11_000]) < -22.0);
    }

    #[test]
    fn a_mirrored_off_centre_signal_at_another_rate_comes_out_centred() {
        let input: Vec<_> = (0..25_000).map(|n| phasor((0.6 + 0.1) / 2.5 * f64::from(n))).collect();
        let swapped: Vec<_> = input.iter().map(|x| Complex32::new(x.im, x.re)).collect();
        let output = run(Input { sample_rate: 2.5, offset_hz: 0.6, swapped: true }, &swapped);
        let expected: Vec<_> = (50..9950).map(|n| phasor(0.1 * f64::from(n))).collect();
        assert!(error_db(&output[50..9950], &expected) < -50.0);
    }
}
