//! Where a packet failed: detects again with what the decoders know, and decodes again.
//!
//! An intact packet is cancelled exactly, and a failed one as far as its code can tell. This turbo
//! loop is what parts two users whose offsets have put them on almost the same subcarriers. It
//! costs nothing on a frame whose packets all arrived, and little on one whose users are too weak.

use super::detection::Detection;
use super::format::Format;
use super::relock::Relock;
use super::scrubber;
use super::settings::Design;
use super::values::{Burst, Windows};
use crate::link::{self, Decoder};
use crate::waveform::common::tracking::SlipRepair;
use crate::waveform::stage::Effort;
use crate::waveform::{Frame, Packets, Stage, UserFrame};
use std::sync::Arc;

/// The prior of a bit that is certain: more than any observation can outweigh.
const CERTAIN: f32 = 1e12;
/// A round must cut a packet's doubt to this share to earn another. This and the next two are the
/// strictest values that lost no packet on recordings at 4 and 9 dB, and of close neighbours.
const PROGRESS: f32 = 0.97;
/// Another user's passing earns one too, for a user whose noise has risen by this factor.
const NOTABLE_RISE: f32 = 1.1;
/// Below this share of the information that its code needs, a decoder has nothing to add.
const USEFUL_INFORMATION: f32 = 0.6;

/// What the retry keeps of one user.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// Its priors are its packet's bits.
    is_known: bool,
    /// The doubt that its soft bits left after the round before: 1 less their information.
    doubt: f32,
}

/// The stage `retry`: a loop of detection and decoding, on frames with a packet that failed.
pub struct Retry {
    format: Arc<Format>,
    rounds: usize,
    slip_repair: SlipRepair,
    relock: Relock,
    detection: Detection,
    decoder: Decoder,
    /// By user: a soft bit for each coded bit.
    priors: Vec<Vec<f32>>,
    progress: Vec<Progress>,
    bits: Vec<u8>,
}

impl Retry {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let codec = format.layout.codec.clone();
        Self {
            rounds: design.settings.retries,
            slip_repair: SlipRepair::new(
                codec.clone(),
                format.symbols,
                format.link.modulation.bits_per_symbol(),
            ),
            relock: Relock::default(),
            detection: Detection::thorough(design),
            priors: vec![vec![0.0; codec.coded_bits()]; format.link.users],
            progress: vec![Progress::default(); format.link.users],
            decoder: Decoder::new(codec),
            bits: Vec::new(),
            format,
        }
    }

    /// Whether some failed packet could pass with its interference gone, and is getting closer.
    fn is_worth_a_round(&mut self, users: &[UserFrame], burst: &Burst, round: usize) -> bool {
        let has_news =
            burst.active.iter().any(|&it| users[it].packet.is_intact() && !self.progress[it].is_known);
        let has_failure = burst.active.iter().any(|&it| !users[it].packet.is_intact());
        let most_doubt = 1.0 - self.format.layout.codec.least_information();
        let mut is_worth = false;
        for &index in burst.active.iter().filter(|&&index| !users[index].packet.is_intact()) {
            let doubt = 1.0 - link::information(&users[index].llrs);
            let earlier_doubt = std::mem::replace(&mut self.progress[index].doubt, doubt);
            // Doubt falls about exponentially with the SINR, and more slowly on a fading channel.
            let noise_rise = burst.estimates[index].noise_rise;
            let least_doubt = doubt.powf(noise_rise);
            let is_hopeful = least_doubt < most_doubt;
            let is_closer =
                round == 0 || doubt < PROGRESS * earlier_doubt || (has_news && noise_rise > NOTABLE_RISE);
            tracing::trace!(user = index, round, doubt, least_doubt, is_hopeful, is_closer, "failed");
            is_worth |= is_hopeful && is_closer;
        }
        // Scrubbing lowers the noise itself.
        is_worth || (has_news && has_failure && scrubber::is_due(users))
    }

    fn consult_decoders(&mut self, users: &[UserFrame], burst: &Burst) {
        for &index in &burst.active {
            let user = &users[index];
            let priors = &mut self.priors[index];
            let progress = &mut self.progress[index];
            if !user.packet.is_intact() {
                if 1.0 - progress.doubt < USEFUL_INFORMATION * self.format.layout.codec.least_information() {
                    priors.fill(0.0);
                } else {
                    priors.copy_from_slice(&user.llrs);
                    self.decoder.extrinsic(priors);
                }
            } else if !std::mem::replace(&mut progress.is_known, true) {
                self.format.layout.codec.encode(index, &user.packet, &mut self.bits);
                for (prior, &bit) in priors.iter_mut().zip(&self.bits) {
                    *prior = CERTAIN * (1.0 - 2.0 * f32::from(bit));
                }
            }
        }
    }

    fn retry(&mut self, frame: &mut Frame, burst: &mut Burst) {
        self.slip_repair.repair(&mut frame.users);
        self.relock.run(&self.format.layout.codec, &mut self.detection, &mut self.decoder, frame, burst);
        self.progress.fill(Progress::default());
        let mut rounds = 0;
        while rounds < self.rounds && self.is_worth_a_round(&frame.users, burst, rounds) {
            self.consult_decoders(&frame.users, burst);
            self.detection.run(frame, burst, &self.priors);
            for (index, user) in frame.users.iter_mut().enumerate() {
                if user.present
                    && !user.packet.is_intact()
                    && !self.format.layout.codec.is_hopeless(&user.llrs)
                {
                    self.decoder.decode(index, &user.llrs, &mut user.packet);
                }
            }
            rounds += 1;
        }
        if rounds > 0 {
            self.slip_repair.repair(&mut frame.users);
            tracing::trace!(rounds, "retried");
        }
    }
}

impl Stage for Retry {
    type Input = Packets<Windows>;
    type Output = Packets<Windows>;

    fn process(&mut self, Packets(Windows(mut work)): Packets<Windows>) -> Packets<Windows> {
        if work.frame.effort == Effort::Full && self.rounds > 0 {
            self.retry(&mut work.frame, &mut work.state);
        }
        Packets(Windows(work))
    }
}
