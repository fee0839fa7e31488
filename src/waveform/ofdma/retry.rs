//! Where a packet failed: detects again with what the decoders know, and decodes again.
//!
//! An intact packet is cancelled exactly, and a failed one as far as its code can tell. This turbo
//! loop is what parts two users whose offsets have put them on almost the same subcarriers. It
//! costs nothing on a frame whose packets all arrived.

use super::detection::Detection;
use super::format::Format;
use super::settings::Design;
use super::values::{Burst, Windows};
use crate::link::Decoder;
use crate::waveform::{Frame, Packets, Stage};
use std::sync::Arc;

/// The prior of a bit that is certain: more than any observation can outweigh.
const CERTAIN: f32 = 1e12;
/// Another round is made only if the last raised the mean confidence in some user's bits by this
/// factor.
const PROGRESS: f32 = 1.1;

/// The stage `retry`: a loop of detection and decoding, on frames with a packet that failed.
pub struct Retry {
    format: Arc<Format>,
    rounds: usize,
    detection: Detection,
    decoder: Decoder,
    /// By user: a soft bit for each coded bit, and their mean magnitude.
    priors: Vec<Vec<f32>>,
    confidences: Vec<f32>,
    bits: Vec<u8>,
}

impl Retry {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let (codec, users) = (format.layout.codec.clone(), format.link.users);
        Self {
            rounds: design.settings.retries,
            detection: Detection::thorough(design),
            priors: vec![vec![0.0; codec.coded_bits()]; users],
            confidences: vec![0.0; users],
            decoder: Decoder::new(codec),
            bits: Vec::new(),
            format,
        }
    }

    /// Renews the priors, and tells whether they know clearly more than before.
    fn consult_decoders(&mut self, frame: &Frame) -> bool {
        let mut progress = false;
        for (index, user) in frame.users.iter().enumerate().filter(|(_, user)| user.present) {
            let (priors, confidence) = (&mut self.priors[index], &mut self.confidences[index]);
            let before = *confidence;
            if !user.packet.is_intact() {
                priors.copy_from_slice(&user.llrs);
                self.decoder.extrinsic(priors);
                *confidence = priors.iter().map(|llr| llr.abs()).sum::<f32>() / priors.len() as f32;
            } else if before < CERTAIN {
                self.format.layout.codec.encode(index, &user.packet, &mut self.bits);
                priors
                    .iter_mut()
                    .zip(&self.bits)
                    .for_each(|(prior, &bit)| *prior = CERTAIN * (1.0 - 2.0 * f32::from(bit)));
                *confidence = CERTAIN;
            }
            progress |= *confidence > PROGRESS * before;
        }
        progress
    }

    fn retry(&mut self, frame: &mut Frame, burst: &Burst) {
        self.confidences.fill(0.0);
        for round in 0..self.rounds {
            let settled = frame.users.iter().all(|user| !user.present || user.packet.is_intact());
            if settled || !(self.consult_decoders(frame) || round == 0) {
                break;
            }
            self.detection.run(frame, burst, &self.priors);
            for (index, user) in frame.users.iter_mut().enumerate() {
                if user.present && !user.packet.is_intact() {
                    self.decoder.decode(index, &user.llrs, &mut user.packet);
                }
            }
        }
    }
}

impl Stage for Retry {
    type Input = Packets<Windows>;
    type Output = Packets<Windows>;

    fn process(&mut self, Packets(Windows(mut work)): Packets<Windows>) -> Packets<Windows> {
        self.retry(&mut work.frame, &work.state);
        Packets(Windows(work))
    }
}
