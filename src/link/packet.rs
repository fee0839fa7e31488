//! A packet's bytes: header, payload, zero padding and CRC-32.

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 7;
const CRC_BYTES: usize = 4;
const TEST_PATTERN_FLAG: u8 = 0x01;
const LAST_FLAG: u8 = 0x02;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Counts this user's packets from 0.
    pub seq: u32,
    /// The payload is the test pattern.
    pub test_pattern: bool,
    /// No packet of this transfer follows.
    pub last: bool,
}

/// The bytes of one packet, sent or received, whether or not they are intact.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub(super) bytes: Vec<u8>,
    intact: bool,
}

impl Packet {
    pub const OVERHEAD_BYTES: usize = HEADER_BYTES + CRC_BYTES;
    pub const MAX_PAYLOAD_BYTES: usize = u16::MAX as usize;

    /// Makes this a packet with room for `capacity_bytes`, which `payload` must not exceed.
    pub fn assemble(&mut self, header: Header, payload: &[u8], capacity_bytes: usize) {
        let flags = u8::from(header.test_pattern) * TEST_PATTERN_FLAG + u8::from(header.last) * LAST_FLAG;
        self.bytes.clear();
        self.bytes.push(VERSION << 4 | flags);
        self.bytes.extend(header.seq.to_be_bytes());
        self.bytes.extend((payload.len() as u16).to_be_bytes());
        self.bytes.extend(payload);
        self.bytes.resize(HEADER_BYTES + capacity_bytes, 0);
        self.bytes.extend(crc32fast::hash(&self.bytes).to_be_bytes());
        self.intact = true;
    }

    /// Makes this no packet at all.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.intact = false;
    }

    /// Checks received bytes.
    pub(super) fn verify(&mut self) {
        self.intact = self.bytes.split_last_chunk().is_some_and(|(body, crc)| {
            crc32fast::hash(body) == u32::from_be_bytes(*crc)
                && body[0] >> 4 == VERSION
                && self.length_field() <= self.payload_field().len()
        });
    }

    pub fn is_intact(&self) -> bool {
        self.intact
    }

    /// Every byte, header and CRC included; none before decoding.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The header and payload of an intact packet.
    pub fn contents(&self) -> Option<(Header, &[u8])> {
        let [flags, seq @ ..] = *self.bytes.first_chunk::<5>().filter(|_| self.intact)?;
        let (test_pattern, last) = (flags & TEST_PATTERN_FLAG != 0, flags & LAST_FLAG != 0);
        Some((
            Header { seq: u32::from_be_bytes(seq), test_pattern, last },
            &self.payload_field()[..self.length_field()],
        ))
    }

    /// All that lies between header and CRC, intact or not.
    pub fn payload_field(&self) -> &[u8] {
        self.bytes.get(HEADER_BYTES..self.bytes.len().saturating_sub(CRC_BYTES)).unwrap_or_default()
    }

    fn length_field(&self) -> usize {
        u16::from_be_bytes([self.bytes[HEADER_BYTES - 2], self.bytes[HEADER_BYTES - 1]]).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Packet {
        let mut packet = Packet::default();
        packet.assemble(Header { seq: 0x0102_0304, test_pattern: false, last: true }, b"hi", 3);
        packet
    }

    #[test]
    fn any_flipped_bit_is_caught() {
        for bit in 0..8 * sample().bytes.len() {
            let mut packet = sample();
            packet.bytes[bit / 8] ^= 1 << (bit % 8);
            packet.verify();
            assert_eq!(packet.contents(), None);
        }
    }

    #[test]
    fn a_length_beyond_the_packet_is_refused_even_with_a_good_crc() {
        let mut packet = sample();
        packet.bytes[6] = 4;
        packet.bytes.truncate(10);
        packet.bytes.extend(crc32fast::hash(&packet.bytes).to_be_bytes());
        packet.verify();
        assert!(!packet.is_intact());
    }
}
