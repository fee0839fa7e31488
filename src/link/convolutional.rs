//! The K = 7 convolutional code with generators 133 and 171 (octal), and its puncturing.

use crate::settings::choices;

/// Zero bits that return the encoder to its first state.
pub const TAIL_BITS: usize = 6;

/// The generators with the newest bit lowest, as the register holds them.
const GENERATORS: [u8; 2] = [0o133u8.reverse_bits() >> 1, 0o171u8.reverse_bits() >> 1];

choices! {
    /// Forward error correction.
    pub enum Code {
        None = "none",
        Half = "1/2",
        ThreeQuarters = "3/4",
    }
}

impl Code {
    /// Information bits per coded bit, leaving the tail aside.
    pub fn rate(self) -> f64 {
        match self {
            Self::None => 1.0,
            Self::Half => 0.5,
            Self::ThreeQuarters => 0.75,
        }
    }

    /// The positions in the encoder's output that are sent, in order and without end.
    pub(super) fn kept_positions(self) -> impl Iterator<Item = usize> {
        (0..).filter(move |position| self != Self::ThreeQuarters || !matches!(position % 6, 3 | 4))
    }
}

/// The two output bits for a register of seven input bits, the newest lowest.
pub const fn outputs(register: u8) -> [u8; 2] {
    [(register & GENERATORS[0]).count_ones() as u8 & 1, (register & GENERATORS[1]).count_ones() as u8 & 1]
}

/// Encodes `bits` from the zero state, two bits out for each bit in.
pub fn encode(bits: impl Iterator<Item = u8>) -> impl Iterator<Item = [u8; 2]> {
    const OUTPUTS: [[u8; 2]; 256] = {
        let (mut table, mut register) = ([[0; 2]; 256], 0);
        while register < table.len() {
            table[register] = outputs(register as u8);
            register += 1;
        }
        table
    };
    bits.scan(0u8, |register, bit| {
        *register = *register << 1 | bit;
        Some(OUTPUTS[usize::from(*register)])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The SIGNAL field of the worked example in IEEE 802.11a, annex G, which uses this code.
    #[test]
    fn the_encoder_matches_a_published_example() {
        let bits = |text: &str| text.bytes().map(|digit| digit - b'0').collect::<Vec<_>>();
        let coded: Vec<u8> = encode(bits("101100010011000000000000").into_iter()).flatten().collect();
        assert_eq!(coded, bits("110100011010000100000010001111100111000000000000"));
    }
}
