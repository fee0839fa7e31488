//! Soft bits to packets, and to better soft bits, for every code.

use super::codec::{Scheme, pack};
use super::ldpc::{DEFAULT_ITERATIONS, Propagation};
use super::trellis_decoder::TrellisDecoder;
use super::{Codec, Packet};
use std::sync::Arc;

/// Soft outputs feed a loop that will ask again, so they get fewer iterations than a decision.
const EXTRINSIC_ITERATIONS: usize = 10;

/// Turns soft bits into packets.
pub struct Decoder {
    codec: Arc<Codec>,
    /// Only the one for the codec's scheme is ever made.
    trellis: Option<TrellisDecoder>,
    propagation: Option<Propagation>,
    bits: Vec<u8>,
}

impl Decoder {
    pub fn new(codec: Arc<Codec>) -> Self {
        let mut decoder = Self { trellis: None, propagation: None, bits: Vec::new(), codec: codec.clone() };
        match &codec.scheme {
            Scheme::Uncoded(sources) => decoder.bits = vec![0; sources.len()],
            Scheme::Convolutional(sources) => {
                decoder.trellis = Some(TrellisDecoder::new(codec.packet_bytes, codec.output_bits(), sources));
            }
            Scheme::Ldpc(transport) => {
                decoder.propagation = Some(Propagation::new(transport));
                decoder.bits = vec![0; transport.message_bits];
            }
        }
        decoder
    }

    /// Decodes the [`Codec::coded_bits`] soft bits `llrs`, whose common scale does not matter. A
    /// packet that fails holds the decoder's best guess, so that its bit errors can be counted.
    pub fn decode(&mut self, user: usize, llrs: &[f32], packet: &mut Packet) {
        let Self { codec, trellis, propagation, bits } = self;
        packet.bytes.resize(codec.packet_bytes, 0);
        match (&codec.scheme, trellis, propagation) {
            (Scheme::Convolutional(_), Some(trellis), _) => trellis.decode(llrs, &mut packet.bytes),
            (Scheme::Ldpc(transport), _, Some(propagation)) => {
                propagation.decode(transport, llrs, DEFAULT_ITERATIONS, bits);
                pack(bits, &mut packet.bytes);
            }
            _ => {
                let bits = bits.as_mut_slice();
                let places = codec.sources().iter().zip(llrs);
                places.for_each(|(&source, &llr)| bits[source as usize] = u8::from(llr < 0.0));
                pack(bits, &mut packet.bytes);
            }
        }
        packet.bytes.iter_mut().zip(&codec.scramblers[user]).for_each(|(byte, mask)| *byte ^= mask);
        packet.verify();
    }

    /// For a receiver's loop: [`Self::decode`], unless [`Codec::is_hopeless`], which leaves no
    /// packet. The last stage decodes whatever is left, so no packet goes without a guess.
    pub fn attempt(&mut self, user: usize, llrs: &[f32], packet: &mut Packet) {
        if self.codec.is_hopeless(llrs) { packet.clear() } else { self.decode(user, llrs, packet) }
    }

    /// Replaces each of `llrs` by what the code and all the others say of that bit: nothing,
    /// without a code. They should be true log-likelihood ratios.
    pub fn extrinsic(&mut self, llrs: &mut [f32]) {
        match (&self.codec.scheme, &mut self.trellis, &mut self.propagation) {
            (Scheme::Convolutional(sources), Some(trellis), _) => trellis.extrinsic(sources, llrs),
            (Scheme::Ldpc(transport), _, Some(propagation)) => {
                propagation.extrinsic(transport, llrs, EXTRINSIC_ITERATIONS);
            }
            _ => llrs.fill(0.0),
        }
    }
}
