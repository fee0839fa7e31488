//! Detects again for a user whose tracker has run away at the start of a frame.
//!
//! Where an LDPC code begins to work, decisions say little of the phase, and the tracker pulls in
//! only about 2.5 standard deviations of the preamble's offset. Past that the constellation turns
//! on and on, so the soft bits are ample and yet the packet fails. One of two starts beside the
//! estimate is then within reach.

use super::detection::Detection;
use super::values::Burst;
use crate::link::{self, Codec, Decoder};
use crate::waveform::{Frame, UserFrame};

/// The other starts, in standard deviations from the estimate.
const STARTS: [f64; 2] = [2.5, -2.5];
/// With this much more than the least information, an LDPC code hardly ever fails for noise alone.
const AMPLE_MARGIN: f32 = 0.09;

#[derive(Default)]
pub struct Relock {
    /// The users that have run away, with the offsets that their preambles gave.
    lost: Vec<(usize, f64)>,
}

impl Relock {
    /// A user that is mended keeps the offset that mended it.
    pub fn run(
        &mut self,
        codec: &Codec,
        detection: &mut Detection,
        decoder: &mut Decoder,
        frame: &mut Frame,
        burst: &mut Burst,
    ) {
        // The convolutional code needs an SNR at which the tracker holds.
        if !codec.code().is_ldpc() || frame.hints.as_ref().is_some_and(|hints| hints.knows_channel()) {
            return;
        }
        let ample = codec.least_information() + AMPLE_MARGIN;
        let has_run_away =
            |user: &UserFrame| !user.packet.is_intact() && link::information(&user.llrs) > ample;
        let lost = burst.active.iter().filter(|&&index| has_run_away(&frame.users[index]));
        self.lost.clear();
        self.lost.extend(lost.map(|&index| (index, burst.estimates[index].offset_subcarriers)));

        for deviations in STARTS {
            if self.lost.is_empty() {
                return;
            }
            for &(index, offset_subcarriers) in &self.lost {
                let estimate = &mut burst.estimates[index];
                estimate.offset_subcarriers =
                    offset_subcarriers + deviations * estimate.offset_variance.sqrt();
            }
            detection.run(frame, burst, &[]);
            for &(index, _) in &self.lost {
                let user = &mut frame.users[index];
                decoder.decode(index, &user.llrs, &mut user.packet);
            }
            self.lost.retain(|&(index, _)| !frame.users[index].packet.is_intact());
            tracing::trace!(deviations, still_lost = self.lost.len(), "restarted");
        }
        if !self.lost.is_empty() {
            // Later steps and the report should see the likeliest start.
            for &(index, offset_subcarriers) in &self.lost {
                burst.estimates[index].offset_subcarriers = offset_subcarriers;
            }
            detection.run(frame, burst, &[]);
        }
    }
}
