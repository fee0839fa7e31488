//! Fits a known transmission to what was heard of it.
//!
//! With `x` the samples that were sent, a terminal is heard as
//!
//! ```text
//! gain(n) · exp(j2π·cfo·n) · Σ (tap[l] + n·change[l]) · x(n - delay - l - slip·n)
//! ```
//!
//! The whole frame serves as a pilot, so even a user below the noise is fitted well. The sum is a
//! linear convolution, by overlap-save: it also holds between symbols, where an OFDM receiver's
//! windows never look, and for any waveform. For a strong terminal, `x` includes its own faults.

mod blocks;
mod drift;
mod faults;
mod gain;
mod taps;

use crate::dsp::{Complex32, ZERO, vector};
use blocks::Blocks;
use drift::DriftEstimator;
use faults::Fault;
use gain::GainTrack;
use std::ops::Range;
use taps::TapFit;

/// A terminal's faults lie 25 dB or more below it. They are fitted only if all else that is heard
/// is 20 dB below it, since that takes twice as long as the rest of the fit.
const STRONG_SNR: f32 = 100.0;

/// Roughly how a transmission arrives; the fit refines both.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// Where its first sample lies in what was heard, by the middle of its paths.
    pub delay_samples: isize,
    /// Good to a twentieth of a subcarrier.
    pub cfo_cycles: f64,
}

pub struct Replica {
    blocks: Blocks,
    drift: DriftEstimator,
    taps: TapFit,
    gain: GainTrack,
    /// What the copy leaves, and one fault as it is sent and as it is heard.
    rest: Vec<Complex32>,
    fault: Vec<Complex32>,
    fault_copy: Vec<Complex32>,
}

impl Replica {
    /// For paths within `reach_samples` of the arrival, and oscillators of `linewidth_cycles`.
    pub fn new(reach_samples: usize, linewidth_cycles: f64) -> Self {
        let blocks = Blocks::new(reach_samples);
        Self {
            drift: DriftEstimator::default(),
            taps: TapFit::new(blocks.shape()),
            gain: GainTrack::new(blocks.shape().size / 4, linewidth_cycles),
            rest: Vec::new(),
            fault: Vec::new(),
            fault_copy: Vec::new(),
            blocks,
        }
    }

    /// Replaces `copy` with what `heard` holds of `sent`. Its `blanked` samples hold nothing.
    pub fn rebuild(
        &mut self,
        sent: &[Complex32],
        arrival: Arrival,
        blanked: &[Range<usize>],
        heard: &[Complex32],
        copy: &mut Vec<Complex32>,
    ) {
        let blank = |copy: &mut [Complex32]| blanked.iter().for_each(|part| copy[part.clone()].fill(ZERO));
        self.blocks.compare(sent, heard, arrival);
        let drift = self.drift.estimate(&self.blocks);
        let channel = self.taps.fit(&self.blocks, drift);
        self.blocks.synthesise(channel, drift, arrival.cfo_cycles, copy);
        blank(copy);
        if self.gain.follow(copy, heard) > STRONG_SNR {
            self.rest.clear();
            vector::append(&mut self.rest, copy);
            self.gain.apply(&mut self.rest);
            self.rest.iter_mut().zip(heard).for_each(|(rest, heard)| *rest = heard - *rest);
            for fault in Fault::ALL {
                fault.shape(sent, &mut self.fault);
                self.blocks.send(&self.fault, arrival);
                self.blocks.synthesise(channel, drift, arrival.cfo_cycles, &mut self.fault_copy);
                blank(&mut self.fault_copy);
                // The wandering gain has a mean of one, and so can be left out here.
                let factor =
                    vector::correlate(&self.rest, &self.fault_copy) / vector::energy(&self.fault_copy);
                if factor.is_finite() {
                    vector::add_scaled(copy, &self.fault_copy, factor);
                }
            }
            self.gain.follow(copy, heard);
        }
        self.gain.apply(copy);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, from_db, phasor, random, windowed_sinc};
    use crate::waveform::common::ofdm::{OfdmSynthesis, Subcarriers};
    use std::f64::consts::TAU;

    const DELAY: f64 = 300.0;
    const CFO_CYCLES: f64 = -8.3e-3;

    #[derive(Clone, Copy, Default)]
    struct Terminal {
        clock_error: f64,
        linewidth_cycles: f64,
        /// Of the second path against the first.
        doppler_cycles: f64,
        /// An image and a leak at -30 dB, and a soft limiter that errs by about as much.
        is_faulty: bool,
        /// The front end has zeroed some of it.
        is_blanked: bool,
    }

    impl Terminal {
        /// The module's model, term by term, with two paths between samples.
        fn heard(self, sent: &[Complex32]) -> Vec<Complex32> {
            let spoil = |x: &Complex32| x / (1.0 + 0.05 * x.norm_sqr()).sqrt() + x.conj() * 0.03 + 0.03;
            let sent: Vec<_> = sent.iter().map(|x| if self.is_faulty { spoil(x) } else { *x }).collect();
            let at = |time: f64| -> Complex32 {
                let near = (time as isize - 16..=time as isize + 16).filter(|&index| index >= 0);
                near.filter_map(|index| {
                    Some(sent.get(index as usize)? * windowed_sinc(time - index as f64) as f32)
                })
                .sum()
            };
            let mut rng = random::stream(2, &[]);
            let mut noise_turns = 0.0;
            let sample = |n: f64| {
                noise_turns += random::normal(&mut rng) * (self.linewidth_cycles / TAU).sqrt();
                let time = (n - DELAY) * (1.0 + self.clock_error);
                let paths = at(time + 4.3) * 0.8 + at(time - 11.6) * 0.6 * phasor(self.doppler_cycles * n);
                paths * phasor(CFO_CYCLES * n + noise_turns)
            };
            (0..sent.len() + 2 * DELAY as usize).map(|n| n as f64).map(sample).collect()
        }
    }

    /// How far below the terminal's own power its remains lie.
    fn depth_db(terminal: Terminal, snr_db: f64) -> f64 {
        let mut rng = random::stream(1, &[]);
        let mut synthesis = OfdmSynthesis::new(1024);
        let mut sent = Vec::new();
        for _ in 0..34 {
            let cells = random::noise(&mut rng, 896).into_iter().map(|cell| cell / cell.norm());
            synthesis.append(cells, Subcarriers::centred(896), 128, &mut sent);
        }
        let mut alone = terminal.heard(&sent);
        let blanked = if terminal.is_blanked { vec![9000..10_100, 30_000..30_020] } else { Vec::new() };
        blanked.iter().for_each(|part| alone[part.clone()].fill(ZERO));
        let mut heard = alone.clone();
        let noise = random::noise(&mut rng, heard.len());
        vector::add_scaled(&mut heard, &noise, (from_db(-snr_db).sqrt() as f32).into());

        let mut taken = Vec::new();
        let arrival = Arrival { delay_samples: DELAY as isize + 2, cfo_cycles: CFO_CYCLES + 2e-5 };
        Replica::new(128, 1e-6).rebuild(&sent, arrival, &blanked, &heard, &mut taken);
        -error_db(&taken, &alone)
    }

    #[test]
    fn a_terminal_is_removed_as_deeply_as_noise_and_its_own_wandering_allow() {
        let free = Terminal { clock_error: 40e-6, linewidth_cycles: 5e-7, ..Terminal::default() };
        let cases = [
            (Terminal::default(), 40.0, 33.0),
            (free, 40.0, 30.0),
            (Terminal { clock_error: -200e-6, ..free }, 40.0, 20.0),
            (Terminal { doppler_cycles: 2e-6, ..free }, 40.0, 27.0),
            (Terminal { is_faulty: true, ..free }, 40.0, 29.0),
            (Terminal { is_blanked: true, ..free }, 40.0, 27.0),
            (free, -6.0, 16.0),
        ];
        for (index, (terminal, snr_db, least_db)) in cases.into_iter().enumerate() {
            let depth_db = depth_db(terminal, snr_db);
            assert!(depth_db > least_db, "case {index}: {depth_db} dB");
        }
    }

    #[test]
    fn silence_and_a_frame_that_was_never_sent_are_left_nearly_alone() {
        let mut rng = random::stream(3, &[]);
        let sent = random::noise(&mut rng, 20_000);
        let other = random::noise(&mut rng, 20_500);
        let mut replica = Replica::new(128, 1e-6);
        let arrival = Arrival { delay_samples: 250, cfo_cycles: 0.0 };

        let mut taken = Vec::new();
        replica.rebuild(&sent, arrival, &[], &vec![ZERO; other.len()], &mut taken);
        assert!(taken.iter().all(|&sample| sample == ZERO));

        replica.rebuild(&sent, arrival, &[], &other, &mut taken);
        assert!(vector::energy(&taken) < from_db(-25.0) as f32 * vector::energy(&other));
    }
}
