//! Complex exponentials. Phases are in turns, kept in double precision so that they stay exact
//! over hours of samples.

use super::Complex32;
use super::simd::*;

/// A recurrence in single precision is restarted this often, before its error passes 1e-5.
const RESTART_SAMPLES: usize = 1024;

/// `exp(j·2π·turns)`.
pub fn phasor(turns: f64) -> Complex32 {
    Complex32::cis(std::f32::consts::TAU * fraction(turns))
}

#[inline(always)]
fn fraction(turns: f64) -> f32 {
    (turns - turns.round_ties_even()) as f32
}

/// The sequence `exp(j·2π·(start_turns + n·step_turns))`.
#[derive(Clone, Copy, Debug)]
pub struct Tone {
    pub start_turns: f64,
    pub step_turns: f64,
}

impl Tone {
    pub fn new(start_turns: f64, step_turns: f64) -> Self {
        Self { start_turns, step_turns }
    }

    pub fn conj(self) -> Self {
        Self::new(-self.start_turns, -self.step_turns)
    }

    /// The same tone from item `n` on.
    #[inline(always)]
    pub fn skip(self, n: usize) -> Self {
        Self { start_turns: self.start_turns + n as f64 * self.step_turns, ..self }
    }

    /// For kernels: the tone, a vector at a time. Good for a few thousand items.
    #[inline(always)]
    pub fn lanes<S: Simd>(self, simd: S) -> ToneLanes<S> {
        self.lanes_from(lane_indices(simd))
    }

    /// The same to go with [`Lanes::load_jumbled`].
    #[inline(always)]
    pub fn jumbled_lanes<S: Simd>(self, simd: S) -> ToneLanes<S> {
        self.lanes_from(jumbled_indices(simd))
    }

    #[inline(always)]
    fn lanes_from<S: Simd>(self, indices: Reals<S>) -> ToneLanes<S> {
        let turns = indices.mul_add(fraction(self.step_turns), fraction(self.start_turns));
        let advance = Reals::splat(indices.simd, fraction(self.step_turns * LANES as f64));
        ToneLanes { current: Lanes::phasors(turns), advance: Lanes::phasors(advance) }
    }

    /// `x *= tone`.
    pub fn rotate(self, x: &mut [Complex32]) {
        vectorised!(move |simd| for (index, part) in x.chunks_mut(RESTART_SAMPLES).enumerate() {
            let mut tone = self.skip(index * RESTART_SAMPLES).jumbled_lanes(simd);
            for at in steps(part.len()) {
                (Lanes::load_jumbled(simd, part, at) * tone.advance()).store_jumbled(part, at);
            }
        })
    }

    /// `out = x · tone`.
    pub fn rotate_from(self, out: &mut [Complex32], x: &[Complex32]) {
        vectorised!(move |simd| for (index, part) in out.chunks_mut(RESTART_SAMPLES).enumerate() {
            let mut tone = self.skip(index * RESTART_SAMPLES).jumbled_lanes(simd);
            let x = &x[index * RESTART_SAMPLES..];
            for at in steps(part.len()) {
                (Lanes::load_jumbled(simd, x, at) * tone.advance()).store_jumbled(part, at);
            }
        })
    }

    /// `sum += amplitude · tone`.
    pub fn add_to(self, sum: &mut [Complex32], amplitude: Complex32) {
        vectorised!(move |simd| for (index, part) in sum.chunks_mut(RESTART_SAMPLES).enumerate() {
            let mut tone = self.skip(index * RESTART_SAMPLES).jumbled_lanes(simd);
            for at in steps(part.len()) {
                Lanes::load_jumbled(simd, part, at)
                    .add_product(tone.advance(), Lanes::splat(simd, amplitude))
                    .store_jumbled(part, at);
            }
        })
    }
}

/// See [`Tone::lanes`].
#[derive(Clone, Copy)]
pub struct ToneLanes<S: Simd> {
    current: Lanes<S>,
    advance: Lanes<S>,
}

impl<S: Simd> ToneLanes<S> {
    /// The next [`LANES`] items.
    #[inline(always)]
    pub fn advance(&mut self) -> Lanes<S> {
        let items = self.current;
        self.current = items * self.advance;
        items
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, error_db};

    #[test]
    fn a_tone_stays_exact_far_from_phase_zero() {
        let tone = Tone::new(1e7 + 0.123, -0.3217);
        let expected: Vec<_> = (0..5003).map(|n| phasor(0.123 - 0.3217 * f64::from(n))).collect();
        let mut samples = vec![ZERO; expected.len()];
        tone.add_to(&mut samples, Complex32::ONE);
        assert!(error_db(&samples, &expected) < -95.0);
        let mut copy = vec![ZERO; samples.len()];
        tone.conj().rotate_from(&mut copy, &samples);
        tone.conj().rotate(&mut samples);
        assert_eq!(copy, samples);
        assert!(error_db(&samples, &vec![Complex32::ONE; expected.len()]) < -90.0);
    }
}
