//! The phase of a QAM symbol that the tracker has lost, on a grid.
//!
//! An oscillator of 5 Hz linewidth wanders by about 0.15 rad between the multitone and the data, and
//! now and then by 0.1 rad from one symbol to the next. At high SNR that is beyond what 64-QAM's
//! decisions pull in, since most of them are then wrong.

use super::values::Rows;
use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::link::Modulation;

/// The grid has this many steps each way, each well inside 64-QAM's pull-in range.
const STEPS: i8 = 9;
const STEP_RADIANS: f32 = 0.05;
/// The search needs levels that stand clear of the noise: half their distance, squared, must be this
/// many times the noise's power. Below that, soft decisions pull in widely enough by themselves.
const LEAST_CLEARANCE: f32 = 2.5;
/// Noise alone leaves a misfit of 1 for each subcarrier at most.
const LOST_MISFIT: f32 = 1.0;

/// Turns `rows`, which are behind their taps, to their likeliest phase, and returns the rotation
/// that the gains have lacked; None where the tracker needs no help.
pub fn align(modulation: Modulation, snrs: &[f32], rows: &mut Rows) -> Option<Complex32> {
    let bits = modulation.bits_per_symbol();
    let half_distance_squared = 1.5 / ((1 << bits) - 1) as f32;
    let mean_snr = || snrs.iter().sum::<f32>() / snrs.len() as f32;
    if bits <= 2 || mean_snr() * half_distance_squared < LEAST_CLEARANCE {
        return None;
    }
    if misfit(modulation, snrs, rows, Complex32::ONE) < LOST_MISFIT * snrs.len() as f32 {
        return None;
    }
    let grid = (-STEPS..=STEPS).map(|step| Complex32::cis(f32::from(step) * STEP_RADIANS));
    let misfits = grid.map(|turn| (turn, misfit(modulation, snrs, rows, turn)));
    let (turn, _) = misfits.min_by(|a, b| a.1.total_cmp(&b.1))?;
    rows.iter_mut().flatten().for_each(|cell| *cell *= turn.conj());
    Some(turn)
}

/// The squared decision errors over the noise, if the gains are `turn` times what was thought.
fn misfit(modulation: Modulation, snrs: &[f32], [first, second]: &Rows, turn: Complex32) -> f32 {
    vectorised!(|simd| {
        let turn = Lanes::splat(simd, turn);
        let mut total = Reals::splat(simd, 0.0);
        for at in steps(snrs.len()) {
            let snr = load_jumbled_reals(simd, snrs, at);
            let axes = Lanes {
                re: Lanes::load_jumbled(simd, first, at).mul_conj(turn).re,
                im: Lanes::load_jumbled(simd, second, at).mul_conj(turn).re,
            };
            total += (modulation.soften(axes, snr).mean.scale(snr) - axes).norm_sqr() / (snr + 1.0);
        }
        total.reduce_sum()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    const CARRIERS: usize = 176;
    const SNR: f32 = 500.0;

    /// Two half-symbols of 64-QAM behind their taps, with Gaussian interference, turned by `radians`.
    fn rows(radians: f32) -> Rows {
        let mut rng = random::stream(1, &[]);
        let level = |index: usize| (2.0 * (index * 5 % 8) as f32 - 7.0) / 42f32.sqrt();
        [0, 3].map(|first| {
            let cells = random::noise(&mut rng, CARRIERS).into_iter().zip(first..);
            let cell = |(noise, index): (Complex32, usize)| {
                Complex32::new(level(index) + noise.re / SNR.sqrt(), noise.im)
            };
            cells.map(|it| SNR * cell(it) * Complex32::cis(radians)).collect()
        })
    }

    #[test]
    fn a_lost_phase_is_found_and_a_held_one_left_alone() {
        for radians in [-0.31, 0.14] {
            let turn = align(Modulation::Qam64, &[SNR; CARRIERS], &mut rows(radians)).unwrap();
            assert!((turn.arg() - radians).abs() < STEP_RADIANS, "{turn} for {radians}");
        }
        assert_eq!(align(Modulation::Qam64, &[SNR; CARRIERS], &mut rows(0.0)), None);
    }
}
