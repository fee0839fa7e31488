//! A packet's bytes: header, payload, padding and CRC-32.
//!
//! The two versions of the air interface differ in the header's last two bytes. Version 1 has the
//! payload's length there. Version 2 has the transfer's identity, and ends a short payload with a mark.

const HEADER_BYTES: usize = 7;
const CRC_BYTES: usize = 4;
const TEST_PATTERN_FLAG: u8 = 0x01;
const LAST_FLAG: u8 = 0x02;
/// Of version 2: [`END_MARK`] and zeros follow the payload.
const SHORT_FLAG: u8 = 0x04;
const END_MARK: u8 = 0x80;

/// Tells one user's transfers apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransferId(pub u16);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Counts a transfer's packets from 0.
    pub seq: u32,
    /// The payload is the test pattern.
    pub test_pattern: bool,
    /// No packet of this transfer follows.
    pub last: bool,
    /// A packet with an identity is of version 2, one without of version 1.
    pub transfer: Option<TransferId>,
}

/// The bytes of one packet, sent or received, whether or not they are intact.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub(super) bytes: Vec<u8>,
    intact: bool,
}

impl Packet {
    /// The newest version of the air interface.
    pub const VERSION: usize = 2;
    pub const OVERHEAD_BYTES: usize = HEADER_BYTES + CRC_BYTES;
    pub const MAX_PAYLOAD_BYTES: usize = u16::MAX as usize;

    /// Makes this a packet with room for `capacity_bytes`, which `payload` must not exceed.
    pub fn assemble(&mut self, header: Header, payload: &[u8], capacity_bytes: usize) {
        let is_marked = header.transfer.is_some() && payload.len() < capacity_bytes;
        let flags = u8::from(header.test_pattern) * TEST_PATTERN_FLAG
            + u8::from(header.last) * LAST_FLAG
            + u8::from(is_marked) * SHORT_FLAG;
        let (version, word) = match header.transfer {
            None => (1, payload.len() as u16),
            Some(TransferId(identity)) => (2, identity),
        };
        self.bytes.clear();
        self.bytes.push(version << 4 | flags);
        self.bytes.extend(header.seq.to_be_bytes());
        self.bytes.extend(word.to_be_bytes());
        self.bytes.extend(payload);
        self.bytes.extend(is_marked.then_some(END_MARK));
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
        let crc_holds = |(body, crc): (&[u8], &[u8; 4])| crc32fast::hash(body) == u32::from_be_bytes(*crc);
        self.intact = self.bytes.split_last_chunk().is_some_and(crc_holds) && self.parse().is_some();
    }

    pub fn is_intact(&self) -> bool {
        self.intact
    }

    /// Whether it is intact and only fills a frame: marked as the test pattern, with no payload.
    pub fn is_filler(&self) -> bool {
        self.contents().is_some_and(|(header, payload)| header.test_pattern && payload.is_empty())
    }

    /// Every byte, header and CRC included; none before decoding.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The header and payload of an intact packet.
    pub fn contents(&self) -> Option<(Header, &[u8])> {
        if self.intact { self.parse() } else { None }
    }

    /// All that lies between header and CRC, intact or not.
    pub fn payload_field(&self) -> &[u8] {
        self.bytes.get(HEADER_BYTES..self.bytes.len().saturating_sub(CRC_BYTES)).unwrap_or_default()
    }

    /// None for an unknown version, or a payload with no proper end.
    fn parse(&self) -> Option<(Header, &[u8])> {
        let [flags, seq @ .., high, low] = *self.bytes.first_chunk::<HEADER_BYTES>()?;
        let word = u16::from_be_bytes([high, low]);
        let field = self.payload_field();
        let (transfer, payload) = match flags >> 4 {
            1 => (None, field.get(..word.into())?),
            2 if flags & SHORT_FLAG == 0 => (Some(TransferId(word)), field),
            2 => (Some(TransferId(word)), before_end_mark(field)?),
            _ => return None,
        };
        let header = Header {
            seq: u32::from_be_bytes(seq),
            test_pattern: flags & TEST_PATTERN_FLAG != 0,
            last: flags & LAST_FLAG != 0,
            transfer,
        };
        Some((header, payload))
    }
}

fn before_end_mark(field: &[u8]) -> Option<&[u8]> {
    let end = field.iter().rposition(|&byte| byte != 0)?;
    (field[end] == END_MARK).then(|| &field[..end])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Packet {
        let mut packet = Packet::default();
        packet.assemble(Header { seq: 0x0102_0304, last: true, ..Header::default() }, b"hi", 3);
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

    #[test]
    fn a_payload_of_any_length_and_ending_comes_back_in_both_versions() {
        for transfer in [None, Some(TransferId(0xBEEF))] {
            for payload in [&b""[..], b"\0", b"\x80", b"a\x80\0", b"abc\x80", b"\0\0\0\0"] {
                let header = Header { seq: 7, last: true, transfer, ..Header::default() };
                let mut packet = Packet::default();
                packet.assemble(header, payload, 4);
                packet.verify();
                assert_eq!(packet.contents(), Some((header, payload)));
                assert_eq!(packet.bytes.len(), 4 + Packet::OVERHEAD_BYTES);
            }
        }
    }

    #[test]
    fn an_unknown_version_or_a_missing_end_mark_is_refused_even_with_a_good_crc() {
        for body in [b"\x30\0\0\0\0\0\0ab", b"\x24\0\0\0\0\0\0a\0", b"\x24\0\0\0\0\0\0\0\0"] {
            let bytes = [&body[..], &crc32fast::hash(body).to_be_bytes()].concat();
            let mut packet = Packet { bytes, intact: false };
            packet.verify();
            assert!(!packet.is_intact());
        }
    }
}
