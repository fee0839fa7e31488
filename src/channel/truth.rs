//! What the channel really did to one frame: for scoring, and for the genie.

use super::carrier::PhaseTrack;
use super::steps::{Steps, multiply};
use super::terminal::Terminal;
use crate::dsp::{Complex32, Tone, vector};

/// Positions and frequencies are by the receiver's clock, and levels those of its samples. Where
/// terminals have their own starts, each frame has one user.
#[derive(Clone, Debug)]
pub struct Truth {
    /// Where the frame of a user with no delay begins, to the nearest sample.
    pub start_sample: i64,
    pub noise_power: f32,
    /// None for a user that is silent in this frame.
    pub(super) terminals: Vec<Option<Terminal>>,
    /// The frame's start by the terminals' clock.
    pub(super) start_time: f64,
    /// The terminals' samples per sample of the receiver.
    pub(super) clock_step: f64,
    pub(super) common_cfo_cycles: f64,
    pub(super) common_phase: PhaseTrack,
    pub(super) gain: f32,
    pub(super) steps: Option<Steps>,
}

impl Truth {
    pub fn without_precoding(&self) -> Self {
        let mut truth = self.clone();
        truth.terminals.iter_mut().flatten().for_each(|terminal| terminal.precoding = None);
        truth
    }

    /// The points that an active user sent, if it pre-equalises.
    pub fn precoded_points(&self, user: usize) -> Option<&[Complex32]> {
        Some(&self.terminals[user].as_ref()?.precoding.as_ref()?.points)
    }

    pub fn is_active(&self, user: usize) -> bool {
        self.terminals[user].is_some()
    }

    /// How long after [`Self::start_sample`] the first path of an active user arrives.
    pub fn delay_samples(&self, user: usize) -> Option<f64> {
        Some(self.terminals[user].as_ref()?.delay_samples() / self.clock_step)
    }

    /// The whole offset of an active user, as its mean over the frame, in cycles per sample.
    pub fn cfo_cycles(&self, user: usize) -> Option<f64> {
        Some(self.terminals[user].as_ref()?.mean_cfo_cycles() * self.clock_step + self.common_cfo_cycles)
    }

    /// Writes `user`'s gains as they are `at` samples after [`Self::start_sample`], from
    /// `first_cycles` per sample upwards in steps of `step_cycles`. They hold everything: precoding,
    /// paths, delay, power, the clocks' slip, and the carriers' phase and the radio's gain at that moment.
    pub fn response(
        &self,
        user: usize,
        at: f64,
        first_cycles: f64,
        step_cycles: f64,
        response: &mut [Complex32],
    ) {
        let Some(terminal) = &self.terminals[user] else { return response.fill(Complex32::ZERO) };
        let sample = self.start_sample as f64 + at;
        let time = sample * self.clock_step;
        let mut lead_samples = time - self.start_time - at;
        let mut turns = terminal.oscillator(self.start_time, time).start_turns
            + self.common_phase.tone(sample).start_turns;
        // The paths' gains are those of the moment at which the samples were sent.
        let delay_samples = terminal.multipath.delay_samples();
        let sent_time = time - delay_samples;
        match &terminal.radio {
            None => terminal.multipath.response(sent_time, first_cycles, step_cycles, response),
            Some(radio) => {
                // The paths meet the frequencies that leave the radio.
                let sent_cycles = first_cycles * radio.clock_rate + radio.cfo_cycles;
                terminal.multipath.response(sent_time, sent_cycles, step_cycles * radio.clock_rate, response);
                turns += radio.carrier_turns(sent_time) + radio.cfo_cycles * delay_samples;
                lead_samples = (time - self.start_time - radio.lateness_samples) * radio.clock_rate - at;
            }
        }
        if let Some(precoding) = &terminal.precoding {
            precoding.apply(at, first_cycles, step_cycles, response);
        }
        Tone::new(turns + first_cycles * lead_samples, step_cycles * lead_samples).rotate(response);
        vector::scale(response, self.gain);
        if let Some(steps) = &self.steps {
            multiply(response, steps.at(sample as u64).0);
        }
    }
}
