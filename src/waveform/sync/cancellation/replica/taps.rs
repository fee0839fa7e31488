//! The channel's taps, and their steady change, by least squares over the whole frame.
//!
//! Dividing spectra would not do: the guard band holds too little to divide by, and leaving it
//! empty would smear every path over all delays.

use super::blocks::{Blocks, Channel, Drift, Shape};
use crate::dsp::matrix::Complex64;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO};
use crate::waveform::common::delays::{KEEP_ABOVE_NOISE, copy_delays, richest_run};
use std::ops::Range;

/// What lies this far below the whole is taken for the sidelobes of stronger paths.
const DYNAMIC_RANGE: f32 = 1e-4;
/// Of the power sent, added as white noise to keep the guard band's taps small.
const LOADING: f64 = 1e-4;

/// Over all blocks, for one vector of bins.
#[derive(Clone, Copy, Default)]
struct Sums {
    plain: Block,
    timed: Block,
    sent_power: [f32; LANES],
}

pub struct TapFit {
    shape: Shape,
    fft: Fft,
    channel: Channel,
    sums: Vec<Sums>,
    /// The weighted spectrum of what was sent, and then its autocorrelation.
    sent: Vec<Complex32>,
    /// A correlation at the delays within reach.
    near: Vec<Complex32>,
    powers: Vec<f32>,
    solver: Levinson,
}

impl TapFit {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            fft: Fft::new(shape.size),
            channel: Channel { response: vec![ZERO; shape.size], change: vec![ZERO; shape.size] },
            sums: vec![Sums::default(); shape.size / LANES],
            sent: vec![ZERO; shape.size],
            near: vec![ZERO; 2 * shape.reach],
            powers: vec![0.0; 2 * shape.reach],
            solver: Levinson::default(),
        }
    }

    pub fn fit(&mut self, blocks: &Blocks, drift: Drift) -> &Channel {
        self.correlate(blocks, drift);
        let delays = self.find_paths();
        let weight: f64 = blocks.iter().map(|block| f64::from(block.weight)).sum();
        let inertia: f64 = blocks.iter().map(|block| f64::from(block.weight) * block.time.powi(2)).sum();

        // Time counts from the weighted middle, so the two fits do not disturb each other.
        let Channel { response, change } = &mut self.channel;
        for (correlation, information) in [(response, 1.0), (change, inertia / weight)] {
            self.solver.load(&self.sent[..delays.len()], information);
            let near = &mut self.near[..delays.len()];
            copy_delays(correlation, delays.start, near);
            let taps = self.solver.solve(near);

            // The weights give noise a power of one, and so it explains one for each tap.
            let explained: f64 =
                taps.iter().zip(&*near).map(|(tap, &seen)| (tap.conj() * widen(seen)).re).sum();
            let trust = 1.0 - taps.len() as f64 / explained;
            correlation.fill(ZERO);
            if trust > 0.0 && trust < 1.0 {
                for (delay, tap) in delays.clone().zip(taps) {
                    let tap = tap * trust / self.shape.size as f64;
                    let index = delay.rem_euclid(self.shape.size as isize) as usize;
                    correlation[index] = Complex32::new(tap.re as f32, tap.im as f32);
                }
            }
            self.fft.forward(correlation);
        }
        &self.channel
    }

    /// Leaves in `channel` the correlation of heard and sent, plain and times the time.
    fn correlate(&mut self, blocks: &Blocks, drift: Drift) {
        let Shape { size, hop, .. } = self.shape;
        self.sums.fill(Sums::default());
        for block in blocks.iter() {
            let weight = block.weight / size as f32;
            // A block's spectrum of what was sent spans more samples than were heard in it.
            let sent_weight = weight * hop as f32 / size as f32;
            let sums = &mut self.sums[..];
            vectorised!(move |simd| {
                let mut ramp = drift.ramp(block.time, size).jumbled_lanes(simd);
                for (sums, cross) in sums.iter_mut().zip(block.cross) {
                    let cross = cross.get(simd).mul_conj(ramp.advance());
                    sums.plain.set(sums.plain.get(simd).add_scaled(cross, Reals::splat(simd, weight)));
                    let timed_weight = Reals::splat(simd, weight * block.time as f32);
                    sums.timed.set(sums.timed.get(simd).add_scaled(cross, timed_weight));
                }
                for (sums, sent) in sums.iter_mut().zip(block.sent) {
                    let before = Reals::load_array_ref(simd, &sums.sent_power);
                    sums.sent_power = sent.get(simd).norm_sqr().mul_add(sent_weight, before).to_array();
                }
            });
        }
        let Self { channel: Channel { response, change }, sent, sums, .. } = self;
        vectorised!(|simd| for (at, sums) in steps(size).zip(&*sums) {
            sums.plain.get(simd).store_jumbled(response, at);
            sums.timed.get(simd).store_jumbled(change, at);
            let power = Reals::load_array_ref(simd, &sums.sent_power);
            Lanes { re: power, im: Reals::splat(simd, 0.0) }.store_jumbled(sent, at);
        });
        [response, change, sent].into_iter().for_each(|sum| self.fft.inverse(sum));
    }

    fn find_paths(&mut self) -> Range<isize> {
        let first = -(self.shape.reach as isize);
        copy_delays(&self.channel.response, first, &mut self.near);
        crate::dsp::vector::powers(&mut self.powers, &self.near);
        let noise_power = self.sent[0].re;
        let price = (KEEP_ABOVE_NOISE * noise_power).max(DYNAMIC_RANGE * self.powers.iter().sum::<f32>());
        let (run, _) = richest_run(&self.powers, price);
        first + run.start as isize..first + run.end as isize
    }
}

fn widen(value: Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

/// Levinson's recursion, for a Hermitian Toeplitz matrix.
#[derive(Default)]
struct Levinson {
    column: Vec<Complex64>,
    /// The solution for a one in the first row, which mirrored is that for a one in the last.
    forward: Vec<Complex64>,
    backward: Vec<Complex64>,
    solution: Vec<Complex64>,
}

impl Levinson {
    /// Takes the matrix's first column, as `scale` times `autocorrelation`.
    fn load(&mut self, autocorrelation: &[Complex32], scale: f64) {
        self.column.clear();
        self.column.extend(autocorrelation.iter().map(|&value| widen(value) * scale));
        self.column[0] = (self.column[0].re * (1.0 + LOADING)).into();
    }

    fn solve(&mut self, right: &[Complex32]) -> &[Complex64] {
        let Self { column, forward, backward, solution } = self;
        forward.clear();
        forward.push(column[0].inv());
        solution.clear();
        solution.push(widen(right[0]) * forward[0]);
        for row in 1..right.len() {
            let times_row = |vector: &[Complex64]| {
                vector.iter().zip(column[1..=row].iter().rev()).map(|(a, b)| a * b).sum()
            };
            let reflection: Complex64 = times_row(forward);
            let lacking = widen(right[row]) - times_row(solution);

            forward.push(Complex64::ZERO);
            backward.clear();
            backward.extend(forward.iter().rev().map(Complex64::conj));
            let growth = (1.0 - reflection.norm_sqr()).recip();
            forward.iter_mut().zip(&*backward).for_each(|(f, b)| *f = (*f - reflection * b) * growth);

            solution.push(Complex64::ZERO);
            solution.iter_mut().zip(forward.iter().rev()).for_each(|(x, f)| *x += lacking * f.conj());
        }
        solution
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{matrix, random, vector};

    #[test]
    fn levinson_agrees_with_elimination() {
        const SIZE: usize = 23;
        let mut rng = random::stream(1, &[]);
        let samples = random::noise(&mut rng, 60);
        let right = random::noise(&mut rng, SIZE);
        let lags: Vec<_> = (0..SIZE).map(|lag| vector::correlate(&samples[lag..], &samples)).collect();
        let mut solver = Levinson::default();
        solver.load(&lags, 2.0);

        let entry = |row: usize, at: usize| {
            if row >= at { solver.column[row - at] } else { solver.column[at - row].conj() }
        };
        let mut full: Vec<_> = (0..SIZE * SIZE).map(|index| entry(index / SIZE, index % SIZE)).collect();
        let mut expected: Vec<_> = right.iter().copied().map(widen).collect();
        matrix::solve(&mut full, &mut expected, SIZE);
        assert!(
            solver.solve(&right).iter().zip(expected).all(|(ours, theirs)| (ours - theirs).norm() < 1e-12)
        );
    }
}
