//! The link layer of every waveform: packets to coded bits, and soft bits back to packets.
//!
//! A packet is a header, a payload and a CRC-32. It is scrambled, coded and interleaved to fill
//! exactly the bits that one user has in one frame. Bits are bytes holding 0 or 1; soft bits are
//! log-likelihood ratios, positive for 0.

mod bcjr;
mod code;
mod codec;
mod convolutional;
mod decoder;
pub mod ldpc;
mod modulation;
mod packet;
pub mod pattern;
mod soft_bits;
#[cfg(test)]
mod tests;
mod trellis_decoder;
#[cfg(test)]
mod vectors;
mod viterbi;

pub use code::Code;
pub use codec::Codec;
pub use decoder::Decoder;
pub use modulation::{Modulation, Priors};
pub use packet::{Header, Packet, TransferId};
pub use soft_bits::information;

/// How many bits differ between two byte strings, over the length of the shorter.
pub fn bit_errors(a: &[u8], b: &[u8]) -> u64 {
    a.iter().zip(b).map(|(a, b)| u64::from((a ^ b).count_ones())).sum()
}
