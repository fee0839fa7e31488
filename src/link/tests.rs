//! Packets through every code.

use super::*;
use crate::dsp::{from_db, random};
use crate::settings::Choice;
use rand::RngExt;
use std::sync::Arc;

/// Random packets through white noise, with each bit sent as BPSK.
struct Wire {
    codec: Arc<Codec>,
    decoder: Decoder,
    rng: random::Rng,
    sent: Packet,
    bits: Vec<u8>,
    received: Packet,
}

impl Wire {
    fn new(code: Code, modulation: Modulation, coded_bits: usize) -> Self {
        let codec = Arc::new(Codec::new(code, modulation, coded_bits, 2).unwrap());
        let (decoder, rng) = (Decoder::new(codec.clone()), random::stream(1, &[]));
        Self { codec, decoder, rng, sent: Packet::default(), bits: Vec::new(), received: Packet::default() }
    }

    /// The true soft bits of a new packet.
    fn send(&mut self, ebn0_db: f64) -> Vec<f32> {
        let payload: Vec<u8> = (0..self.codec.payload_bytes()).map(|_| self.rng.random()).collect();
        self.sent.assemble(Header::default(), &payload, payload.len());
        self.codec.encode(1, &self.sent, &mut self.bits);
        let variance = 0.5 / (self.codec.code().rate() * from_db(ebn0_db));
        let received =
            |bit: &u8| 1.0 - 2.0 * f64::from(*bit) + variance.sqrt() * random::normal(&mut self.rng);
        self.bits.iter().map(received).map(|received| (2.0 * received / variance) as f32).collect()
    }

    /// Bit errors per bit.
    fn ber(&mut self, ebn0_db: f64, packets: u32) -> f64 {
        let mut errors = 0;
        for _ in 0..packets {
            let llrs = self.send(ebn0_db);
            self.decoder.decode(1, &llrs, &mut self.received);
            assert_eq!(self.received.is_intact(), self.received.bytes() == self.sent.bytes());
            errors += bit_errors(self.received.bytes(), self.sent.bytes());
        }
        errors as f64 / f64::from(packets) / (8 * self.sent.bytes().len()) as f64
    }
}

fn codes() -> impl Iterator<Item = Code> {
    Code::NAMES.iter().map(|&(_, code)| code)
}

#[test]
fn every_size_of_frame_is_filled_and_decoded() {
    for code in codes() {
        let least = (204..).find(|&bits| Codec::new(code, Modulation::Bpsk, bits, 1).is_ok()).unwrap();
        for coded_bits in least..least + 56 {
            assert_eq!(
                Wire::new(code, Modulation::Bpsk, coded_bits).ber(30.0, 1),
                0.0,
                "{code:?} in {coded_bits}"
            );
        }
        for coded_bits in [384, 7164, 25_356] {
            assert_eq!(
                Wire::new(code, Modulation::Qam16, coded_bits).ber(30.0, 1),
                0.0,
                "{code:?} in {coded_bits}"
            );
        }
    }
}

/// Uncoded: Q(√(2·Eb/N0)). Coded: below the union bound from the code's published distance
/// spectrum, and within a factor of three of it.
#[test]
fn error_rates_follow_theory() {
    let ber = |code, ebn0_db, packets| Wire::new(code, Modulation::Bpsk, 8000).ber(ebn0_db, packets);
    let q = |distance: f64, rate: f64, ebn0_db: f64| {
        0.5 * libm::erfc((distance * rate * from_db(ebn0_db)).sqrt())
    };
    assert!((ber(Code::None, 4.0, 50) / q(1.0, 1.0, 4.0) - 1.0).abs() < 0.05);

    let half = [(10., 36.), (12., 211.), (14., 1404.), (16., 11633.), (18., 77433.), (20., 502690.)];
    let punctured = [(5., 42.), (6., 201.), (7., 1492.), (8., 10469.), (9., 62935.), (10., 379644.)];
    for (code, spectrum, period, ebn0_db) in
        [(Code::Half, half, 1.0, 3.0), (Code::ThreeQuarters, punctured, 3.0, 4.0)]
    {
        let bound: f64 =
            spectrum.iter().map(|(d, weight)| weight * q(*d, code.rate(), ebn0_db) / period).sum();
        let measured = ber(code, ebn0_db, 500);
        assert!(measured < bound && measured > bound / 3.0, "{code:?}: {measured} against {bound}");
    }
}

/// The limits are the Eb/N0 at which the capacity of BPSK equals the rate.
#[test]
fn ldpc_works_one_decibel_above_the_shannon_limit_and_not_below_it() {
    for (code, limit_db) in [
        (Code::LdpcThird, -0.50),
        (Code::LdpcHalf, 0.19),
        (Code::LdpcTwoThirds, 1.06),
        (Code::LdpcThreeQuarters, 1.63),
        (Code::LdpcFiveSixths, 2.36),
    ] {
        let mut wire = Wire::new(code, Modulation::Qpsk, 12_000);
        assert_eq!(wire.ber(limit_db + 1.0, 6), 0.0, "{code:?}");
        assert!((0.03..0.3).contains(&wire.ber(limit_db - 0.3, 2)), "{code:?}");
    }
}

#[test]
fn soft_bits_that_say_nothing_give_no_packet() {
    for code in codes() {
        let Wire { mut decoder, mut received, .. } = Wire::new(code, Modulation::Bpsk, 400);
        for llr in [0.0, f32::NAN, f32::INFINITY, -1.0] {
            decoder.decode(0, &[llr; 400], &mut received);
            assert!(!received.is_intact());
            let mut soft = [llr; 400];
            decoder.extrinsic(&mut soft);
            assert!(soft.iter().all(|llr| llr.is_finite()), "{code:?}, from {llr}");
        }
    }
}

#[test]
fn soft_outputs_name_the_bits_that_were_sent() {
    for code in codes().filter(|&code| code != Code::None) {
        let mut wire = Wire::new(code, Modulation::Qam16, 2400);
        let mut llrs = wire.send(6.0);
        wire.decoder.extrinsic(&mut llrs);
        let right = llrs.iter().zip(&wire.bits).filter(|&(&llr, &bit)| llr * (0.5 - f32::from(bit)) > 0.0);
        assert!(right.count() > 2350, "{code:?}");
    }
}

/// Across the whole waterfall, giving up costs next to no packet, and 3 dB below it one is given up.
#[test]
fn only_hopeless_packets_are_given_up() {
    for (code, half_lost_db) in
        [(Code::Half, 2.2), (Code::ThreeQuarters, 3.2), (Code::LdpcHalf, 0.7), (Code::LdpcFiveSixths, 2.7)]
    {
        let mut wire = Wire::new(code, Modulation::Bpsk, 1800);
        let (mut decoded, mut missed) = (0, 0);
        for step in -50..50 {
            let llrs = wire.send(half_lost_db + f64::from(step) / 40.0);
            wire.decoder.decode(1, &llrs, &mut wire.received);
            let decodes = wire.received.is_intact();
            wire.decoder.attempt(1, &llrs, &mut wire.received);
            decoded += usize::from(decodes);
            missed += usize::from(decodes && !wire.received.is_intact());
        }
        assert!(decoded > 30 && missed <= 1, "{code:?}: {missed} of {decoded}");
        let llrs = wire.send(half_lost_db - 3.0);
        assert!(wire.codec.is_hopeless(&llrs), "{code:?}");
    }
}
