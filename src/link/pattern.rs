//! The test pattern: payloads that a receiver can check without being told what was sent.
//!
//! Each user cycles through a few fixed payloads. That a damaged packet is compared with the
//! nearest of them means that its errors can be counted even when its header is lost.

use super::{Packet, bit_errors};
use crate::dsp::random::{Purpose, Sequence};

const VARIANTS: usize = 16;

pub struct Pattern {
    payloads: Vec<Vec<u8>>,
}

impl Pattern {
    pub fn new(user: usize, payload_bytes: usize) -> Self {
        let payload = |variant| {
            let mut sequence = Sequence::new(Purpose::TestPattern, user * VARIANTS + variant);
            (0..payload_bytes).map(|_| sequence.byte()).collect()
        };
        Self { payloads: (0..VARIANTS).map(payload).collect() }
    }

    pub fn payload(&self, seq: u32) -> &[u8] {
        &self.payloads[seq as usize % VARIANTS]
    }

    /// The payload bits in which `packet` differs from the pattern that it carries.
    pub fn bit_errors(&self, packet: &Packet) -> u64 {
        match packet.contents() {
            Some((header, payload)) => bit_errors(payload, self.payload(header.seq)),
            None => {
                self.payloads.iter().map(|sent| bit_errors(sent, packet.payload_field())).min().unwrap_or(0)
            }
        }
    }
}
