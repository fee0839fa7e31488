//! Scrambling, coding and interleaving between a packet and one user's bits in a frame.

use super::ldpc::Transport;
use super::{Code, Modulation, Packet, convolutional, information};
use crate::dsp::random::{Purpose, Sequence};

/// The tables for one size of frame.
pub struct Codec {
    code: Code,
    modulation: Modulation,
    pub(super) packet_bytes: usize,
    pub(super) scheme: Scheme,
    pub(super) scramblers: Vec<Vec<u8>>,
}

/// Each holds, for each bit of the frame, its position in the encoder's output.
pub(super) enum Scheme {
    Uncoded(Vec<u32>),
    Convolutional(Vec<u32>),
    Ldpc(Transport),
}

impl Codec {
    /// The codec whose packets fill `coded_bits`, a whole number of symbols, or why there is none.
    pub fn new(code: Code, modulation: Modulation, coded_bits: usize, users: usize) -> Result<Self, String> {
        let packet_bytes = code.packet_bytes(coded_bits);
        let allowed = Packet::OVERHEAD_BYTES + 1..=Packet::OVERHEAD_BYTES + Packet::MAX_PAYLOAD_BYTES;
        if !allowed.contains(&packet_bytes) {
            let (least, most) = allowed.into_inner();
            return Err(format!(
                "gives each user {packet_bytes} bytes a frame; a packet takes {least} to {most}"
            ));
        }
        let permutation = |len| Sequence::new(Purpose::Interleaver, 0).permutation(len);
        let scheme = if code.is_ldpc() {
            // Whole symbols are interleaved, since rate matching chooses each bit's place in its symbol.
            let bits_per_symbol = modulation.bits_per_symbol();
            let mut transport = Transport::new(8 * packet_bytes, coded_bits, bits_per_symbol);
            transport.interleave_symbols(&permutation(coded_bits / bits_per_symbol));
            Scheme::Ldpc(transport)
        } else if code == Code::None {
            Scheme::Uncoded(permutation(coded_bits))
        } else {
            let kept: Vec<usize> =
                convolutional::kept_positions(code == Code::ThreeQuarters).take(coded_bits).collect();
            let sources = permutation(coded_bits).into_iter().map(|index| kept[index as usize] as u32);
            Scheme::Convolutional(sources.collect())
        };
        let scrambler = |user| {
            let mut sequence = Sequence::new(Purpose::Scrambler, user);
            (0..packet_bytes).map(|_| sequence.byte()).collect()
        };
        Ok(Self { code, modulation, packet_bytes, scheme, scramblers: (0..users).map(scrambler).collect() })
    }

    pub fn modulation(&self) -> Modulation {
        self.modulation
    }

    pub fn code(&self) -> Code {
        self.code
    }

    pub fn coded_bits(&self) -> usize {
        self.sources().len()
    }

    pub fn payload_bytes(&self) -> usize {
        self.packet_bytes - Packet::OVERHEAD_BYTES
    }

    /// Replaces `bits` with the [`Self::coded_bits`] that carry `packet`.
    pub fn encode(&self, user: usize, packet: &Packet, bits: &mut Vec<u8>) {
        let scrambled = packet.bytes.iter().zip(&self.scramblers[user]).map(|(byte, mask)| byte ^ mask);
        // The encoder's output lies behind the frame's bits while they are gathered from it.
        bits.clear();
        bits.resize(self.coded_bits() + self.output_bits(), 0);
        let (frame, output) = bits.split_at_mut(self.coded_bits());
        match &self.scheme {
            Scheme::Uncoded(_) => serialise(scrambled, output),
            Scheme::Convolutional(_) => convolutional::encode_bytes(scrambled, output),
            Scheme::Ldpc(transport) => {
                serialise(scrambled, frame);
                transport.encode(&frame[..transport.message_bits], output);
            }
        }
        frame.iter_mut().zip(self.sources()).for_each(|(bit, &source)| *bit = output[source as usize]);
        bits.truncate(self.coded_bits());
    }

    /// The [`information`] in a packet's soft bits below which next to none decodes.
    pub fn least_information(&self) -> f32 {
        let packet_bits = (8 * self.packet_bytes) as f32;
        // A trellis fails wherever the noise is locally strong, so a longer packet needs more.
        // Fitted in white noise, for 96 to 11520 bits: 0.03 below where one packet in 300 decodes.
        let trellis = |ceiling: f32, slope: f32| ceiling - slope / packet_bits.cbrt();
        match self.code {
            Code::None => 0.0,
            Code::Half => trellis(0.69, 1.85),
            Code::ThreeQuarters => trellis(0.89, 1.9),
            // No code works above capacity, but a short block may be lucky with its noise.
            _ => self.code.rate() as f32 - 1.8 / (self.coded_bits() as f32).sqrt(),
        }
    }

    /// Whether `llrs`, taken as true log-likelihood ratios, show that they cannot decode.
    pub fn is_hopeless(&self, llrs: &[f32]) -> bool {
        information(llrs) < self.least_information()
    }

    pub(super) fn sources(&self) -> &[u32] {
        match &self.scheme {
            Scheme::Uncoded(sources) | Scheme::Convolutional(sources) => sources,
            Scheme::Ldpc(transport) => &transport.sources,
        }
    }

    /// Room for the encoder's output, before puncturing.
    pub(super) fn output_bits(&self) -> usize {
        match &self.scheme {
            Scheme::Uncoded(sources) => sources.len(),
            // The tail and what follows it take under two bytes' steps.
            Scheme::Convolutional(_) => 16 * (self.packet_bytes + 2),
            Scheme::Ldpc(transport) => transport.word_bits(),
        }
    }
}

/// Multiplying by this gathers the low bits of eight bytes in the top byte, the first highest, and
/// spreads a byte's bits over the top bits of eight.
const BIT_SPREADER: u64 = 0x8040_2010_0804_0201;

/// Writes the bits of `bytes`, each from its highest.
fn serialise(bytes: impl Iterator<Item = u8>, bits: &mut [u8]) {
    const LOW_BITS: u64 = 0x0101_0101_0101_0101;
    for (byte, bits) in bytes.zip(bits.as_chunks_mut().0) {
        *bits = (u64::from(byte).wrapping_mul(BIT_SPREADER) >> 7 & LOW_BITS).to_le_bytes();
    }
}

/// The inverse of [`serialise`].
pub(super) fn pack(bits: &[u8], bytes: &mut [u8]) {
    for (byte, bits) in bytes.iter_mut().zip(bits.as_chunks().0) {
        *byte = (u64::from_le_bytes(*bits).wrapping_mul(BIT_SPREADER) >> 56) as u8;
    }
}
