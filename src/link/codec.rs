//! Scrambling, coding and interleaving between a packet and one user's bits in a frame.

use super::bcjr::Bcjr;
use super::convolutional::{self, TAIL_BITS};
use super::viterbi::{MAX_SOFT, Viterbi};
use super::{Code, Packet};
use crate::dsp::random::{Purpose, Sequence};
use crate::dsp::simd::*;
use std::sync::Arc;

/// Soft bits are scaled to this mean magnitude for the decoder: fine enough for the weak ones,
/// with room for those four times the mean.
const MEAN_SOFT: f32 = 32.0;

/// Max-log decoding is surer than it should be, by about the inverse of this.
const EXTRINSIC_TRUST: f32 = 0.75;

/// The tables for one size of frame.
pub struct Codec {
    code: Code,
    packet_bytes: usize,
    /// For each bit of the frame, its position in the encoder's output.
    sources: Vec<u32>,
    /// The length of the encoder's output, before puncturing.
    output_bits: usize,
    scramblers: Vec<Vec<u8>>,
}

impl Codec {
    /// The codec whose packets fill `coded_bits`, or why there is none.
    pub fn new(code: Code, coded_bits: usize, users: usize) -> Result<Self, String> {
        let tail_bits = if code == Code::None { 0 } else { TAIL_BITS };
        let packet_bytes = ((coded_bits as f64 * code.rate()) as usize).saturating_sub(tail_bits) / 8;
        let allowed = Packet::OVERHEAD_BYTES + 1..=Packet::OVERHEAD_BYTES + Packet::MAX_PAYLOAD_BYTES;
        if !allowed.contains(&packet_bytes) {
            let (least, most) = allowed.into_inner();
            return Err(format!(
                "gives each user {packet_bytes} bytes a frame; a packet takes {least} to {most}"
            ));
        }
        let kept: Vec<usize> = code.kept_positions().take(coded_bits).collect();
        let order = Sequence::new(Purpose::Interleaver, 0).permutation(coded_bits);
        let scrambler = |user| {
            let mut sequence = Sequence::new(Purpose::Scrambler, user);
            (0..packet_bytes).map(|_| sequence.byte()).collect()
        };
        Ok(Self {
            code,
            packet_bytes,
            sources: order.iter().map(|&index| kept[index as usize] as u32).collect(),
            output_bits: (kept[coded_bits - 1] + 1).next_multiple_of(2),
            scramblers: (0..users).map(scrambler).collect(),
        })
    }

    pub fn code(&self) -> Code {
        self.code
    }

    pub fn coded_bits(&self) -> usize {
        self.sources.len()
    }

    pub fn payload_bytes(&self) -> usize {
        self.packet_bytes - Packet::OVERHEAD_BYTES
    }

    /// Replaces `bits` with the [`Self::coded_bits`] that carry `packet`.
    pub fn encode(&self, user: usize, packet: &Packet, bits: &mut Vec<u8>) {
        let scrambled = packet.bytes.iter().zip(&self.scramblers[user]).map(|(byte, mask)| byte ^ mask);
        let input = scrambled.flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1));
        // The encoder's output lies behind the frame's bits while they are gathered from it.
        bits.clear();
        bits.resize(self.coded_bits() + self.output_bits, 0);
        let (frame, output) = bits.split_at_mut(self.coded_bits());
        if self.code == Code::None {
            output.iter_mut().zip(input).for_each(|(slot, bit)| *slot = bit);
        } else {
            let pairs = convolutional::encode(input.chain([0; TAIL_BITS]));
            output.as_chunks_mut().0.iter_mut().zip(pairs).for_each(|(slot, pair)| *slot = pair);
        }
        frame.iter_mut().zip(&self.sources).for_each(|(bit, &source)| *bit = output[source as usize]);
        bits.truncate(self.coded_bits());
    }
}

/// Turns soft bits into packets.
pub struct Decoder {
    codec: Arc<Codec>,
    viterbi: Viterbi,
    bcjr: Bcjr,
    levels: Vec<i32>,
    /// In the encoder's order; punctured positions stay zero.
    soft: Vec<i16>,
}

impl Decoder {
    pub fn new(codec: Arc<Codec>) -> Self {
        let viterbi = Viterbi::new(8 * codec.packet_bytes + TAIL_BITS);
        let levels = vec![0; codec.coded_bits().next_multiple_of(LANES)];
        Self { viterbi, bcjr: Bcjr::default(), levels, soft: vec![0; codec.output_bits], codec }
    }

    /// Decodes the [`Codec::coded_bits`] soft bits `llrs`, whose common scale does not matter.
    pub fn decode(&mut self, user: usize, llrs: &[f32], packet: &mut Packet) {
        packet.bytes.resize(self.codec.packet_bytes, 0);
        if self.codec.code == Code::None {
            for (&source, &llr) in self.codec.sources.iter().zip(llrs) {
                self.soft[source as usize] = i16::from(llr < 0.0);
            }
            for (byte, bits) in packet.bytes.iter_mut().zip(self.soft.as_chunks::<8>().0) {
                *byte = bits.iter().fold(0, |byte, &bit| byte << 1 | bit as u8);
            }
        } else {
            self.load(llrs);
            let steps = 8 * packet.bytes.len() + TAIL_BITS;
            self.viterbi.decode(&self.soft.as_chunks().0[..steps], &mut packet.bytes);
        }
        packet.bytes.iter_mut().zip(&self.codec.scramblers[user]).for_each(|(byte, mask)| *byte ^= mask);
        packet.verify();
    }

    /// Replaces each of `llrs` by what the code and all the others say of that bit: nothing,
    /// without a code.
    pub fn extrinsic(&mut self, llrs: &mut [f32]) {
        if self.codec.code == Code::None {
            return llrs.fill(0.0);
        }
        let (unit, steps) = (EXTRINSIC_TRUST / self.load(llrs), 8 * self.codec.packet_bytes + TAIL_BITS);
        let (trellis, padding) = self.soft.split_at_mut(2 * steps);
        self.bcjr.extrinsic(trellis.as_chunks_mut().0);
        // What follows the tail is always 0.
        padding.fill(4 * MAX_SOFT);
        let unit = if unit.is_finite() { unit } else { 0.0 };
        llrs.iter_mut()
            .zip(&self.codec.sources)
            .for_each(|(llr, &source)| *llr = unit * f32::from(self.soft[source as usize]));
        self.soft.fill(0);
    }

    /// Puts `llrs` in the encoder's order, and returns the factor by which they were scaled.
    fn load(&mut self, llrs: &[f32]) -> f32 {
        let scale = quantise(llrs, &mut self.levels);
        let soft = self.soft.as_mut_slice();
        self.codec
            .sources
            .iter()
            .zip(&self.levels)
            .for_each(|(&source, &level)| soft[source as usize] = level as i16);
        scale
    }
}

fn quantise(llrs: &[f32], levels: &mut [i32]) -> f32 {
    vectorised!(move |simd| {
        let mut total = Reals::splat(simd, 0.0);
        for at in steps(llrs.len()) {
            total += load_reals(simd, llrs, at).abs();
        }
        let scale = MEAN_SOFT * llrs.len() as f32 / total.reduce_sum();
        for (at, levels) in steps(llrs.len()).zip(levels.as_chunks_mut().0) {
            let scaled: fearless_simd::i32x16<_> =
                (load_reals(simd, llrs, at) * scale).round_ties_even().to_int();
            scaled.max(-i32::from(MAX_SOFT)).min(i32::from(MAX_SOFT)).store_array(levels);
        }
        scale
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{from_db, random};
    use crate::link::{Header, bit_errors};
    use rand::RngExt;

    /// Sends random packets as BPSK through white noise; returns bit errors per bit.
    fn ber(code: Code, coded_bits: usize, ebn0_db: f64, packets: u32) -> f64 {
        let codec = Arc::new(Codec::new(code, coded_bits, 2).unwrap());
        let mut decoder = Decoder::new(codec.clone());
        let mut rng = random::stream(1, &[]);
        let deviation = (0.5 / (code.rate() * from_db(ebn0_db))).sqrt();
        let (mut sent, mut received, mut bits, mut errors) =
            (Packet::default(), Packet::default(), Vec::new(), 0);
        for seq in 0..packets {
            let payload: Vec<u8> = (0..codec.payload_bytes()).map(|_| rng.random()).collect();
            sent.assemble(Header { seq, test_pattern: false, last: false }, &payload, payload.len());
            codec.encode(1, &sent, &mut bits);
            let mut llr =
                |bit: &u8| (1.0 - 2.0 * f64::from(*bit) + deviation * random::normal(&mut rng)) as f32;
            decoder.decode(1, &bits.iter().map(&mut llr).collect::<Vec<_>>(), &mut received);
            assert_eq!(received.is_intact(), received.bytes() == sent.bytes());
            errors += bit_errors(received.bytes(), sent.bytes());
        }
        errors as f64 / f64::from(packets) / (8 * sent.bytes().len()) as f64
    }

    #[test]
    fn every_size_of_frame_is_filled_and_decoded() {
        for code in [Code::None, Code::Half, Code::ThreeQuarters] {
            for coded_bits in 204..260 {
                assert_eq!(ber(code, coded_bits, 30.0, 2), 0.0, "{code:?} in {coded_bits} bits");
            }
        }
    }

    /// Uncoded: Q(√(2·Eb/N0)). Coded: below the union bound from the code's published distance
    /// spectrum, and within a factor of three of it.
    #[test]
    fn error_rates_follow_theory() {
        let q = |distance: f64, rate: f64, ebn0_db: f64| {
            0.5 * libm::erfc((distance * rate * from_db(ebn0_db)).sqrt())
        };
        assert!((ber(Code::None, 8000, 4.0, 50) / q(1.0, 1.0, 4.0) - 1.0).abs() < 0.05);

        let half = [(10., 36.), (12., 211.), (14., 1404.), (16., 11633.), (18., 77433.), (20., 502690.)];
        let punctured = [(5., 42.), (6., 201.), (7., 1492.), (8., 10469.), (9., 62935.), (10., 379644.)];
        for (code, spectrum, period, ebn0_db) in
            [(Code::Half, half, 1.0, 3.0), (Code::ThreeQuarters, punctured, 3.0, 4.0)]
        {
            let bound: f64 =
                spectrum.iter().map(|(d, weight)| weight * q(*d, code.rate(), ebn0_db) / period).sum();
            let measured = ber(code, 8000, ebn0_db, 500);
            assert!(measured < bound && measured > bound / 3.0, "{code:?}: {measured} against {bound}");
        }
    }

    #[test]
    fn soft_bits_that_say_nothing_give_no_packet() {
        let mut decoder = Decoder::new(Arc::new(Codec::new(Code::Half, 400, 1).unwrap()));
        let mut packet = Packet::default();
        for llr in [0.0, f32::NAN, f32::INFINITY, -1.0] {
            decoder.decode(0, &[llr; 400], &mut packet);
            assert!(!packet.is_intact());
        }
    }
}
