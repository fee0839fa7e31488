//! The test vectors of `docs/air-interface.md` are true. They were computed from that page's text alone.

use super::pattern::Pattern;
use super::{Code, Codec, Header, Modulation, Packet, TransferId};
use crate::dsp::random::{Purpose, Sequence};

const PAYLOAD_BYTES: usize = 5;

#[track_caller]
fn assert_stated(what: &str, bytes: impl IntoIterator<Item = u8>) {
    let hex: String = bytes.into_iter().map(|byte| format!("{byte:02x}")).collect();
    let row = format!("| {what} | `{hex}` |");
    assert!(include_str!("../../docs/air-interface.md").contains(&row), "the manual lacks {row}");
}

fn packet(seq: u32, transfer: Option<TransferId>) -> Packet {
    let payload = b"tuttihi".chunks(PAYLOAD_BYTES).nth(seq as usize).unwrap();
    let mut packet = Packet::default();
    packet.assemble(Header { seq, last: seq == 1, transfer, ..Header::default() }, payload, PAYLOAD_BYTES);
    packet
}

#[test]
fn sequences() {
    assert_stated(
        "First word of `sequence(1, 0)`",
        Sequence::new(Purpose::Scrambler, 0).word().to_be_bytes(),
    );
    let mut scrambler = Sequence::new(Purpose::Scrambler, 1);
    assert_stated("Scrambler of user 1, first bytes", (0..8).map(|_| scrambler.byte()));
    let permutation = Sequence::new(Purpose::Interleaver, 0).permutation(8);
    assert_stated("Interleaver's permutation of 8", permutation.into_iter().map(|index| index as u8));
    assert_stated("Test pattern of user 1, `seq` 18, first bytes", Pattern::new(1, 8).payload(18).to_vec());
}

#[test]
fn packets_and_their_frame_bits() {
    let identity = Some(TransferId(0xBEEF));
    assert_stated("Version 2, packet 0", packet(0, identity).bytes);
    assert_stated("Version 2, packet 1", packet(1, identity).bytes);
    assert_stated("Version 1, packet 1", packet(1, None).bytes);
    for (code, name, count) in
        [(Code::None, "none", 128), (Code::Half, "1/2", 272), (Code::ThreeQuarters, "3/4", 184)]
    {
        let mut bits = Vec::new();
        Codec::new(code, Modulation::Qpsk, count, 2).unwrap().encode(1, &packet(1, identity), &mut bits);
        let bytes = bits.chunks(8).map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit));
        assert_stated(&format!("Frame bits, code `{name}`, `B` = {count}"), bytes);
    }
}
