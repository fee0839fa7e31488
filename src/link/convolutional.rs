//! The K = 7 convolutional code with generators 133 and 171 (octal), and its puncturing.

/// Zero bits that return the encoder to its first state.
pub const TAIL_BITS: usize = 6;

/// The generators with the newest bit lowest, as the register holds them.
const GENERATORS: [u8; 2] = [0o133u8.reverse_bits() >> 1, 0o171u8.reverse_bits() >> 1];

/// The positions in the encoder's output that are sent, in order and without end.
pub fn kept_positions(punctured: bool) -> impl Iterator<Item = usize> {
    (0..).filter(move |position| !punctured || !matches!(position % 6, 3 | 4))
}

/// The two output bits for a register of seven input bits, the newest lowest.
pub const fn outputs(register: u8) -> [u8; 2] {
    [(register & GENERATORS[0]).count_ones() as u8 & 1, (register & GENERATORS[1]).count_ones() as u8 & 1]
}

/// For each value of a byte: its share in the 16 output bits of its own steps, and of the next
/// byte's. The code is linear, so the two shares add up to the output.
static BYTE_OUTPUTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut at = 0;
    while at < 256 * 16 {
        let byte = at / 16;
        let step = at % 16;
        let [first, second] = outputs((byte << (step + 1) >> 8) as u8);
        table[byte][step / 8][2 * (step % 8)] = first;
        table[byte][step / 8][2 * (step % 8) + 1] = second;
        at += 1;
    }
    table
};

/// Writes 16 bits for each of `bytes`, each read from its highest bit, and 16 more for the tail.
pub fn encode_bytes(bytes: impl Iterator<Item = u8>, output: &mut [u8]) {
    let mut carried = [0; 16];
    for (byte, output) in bytes.chain([0]).zip(output.as_chunks_mut::<16>().0) {
        let [own, next] = BYTE_OUTPUTS[usize::from(byte)];
        *output = std::array::from_fn(|bit| own[bit] ^ carried[bit]);
        carried = next;
    }
}

/// The plain form: encodes `bits` from the zero state, two bits out for each bit in.
#[cfg(test)]
pub fn encode(bits: impl Iterator<Item = u8>) -> impl Iterator<Item = [u8; 2]> {
    bits.scan(0u8, |register, bit| {
        *register = *register << 1 | bit;
        Some(outputs(*register))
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
        let mut from_bytes = [1; 48];
        encode_bytes([0b1011_0001, 0b0011_0000].into_iter(), &mut from_bytes);
        assert_eq!(coded, from_bytes);
    }
}
